"""Backends without vector lanes use only what the manual offers to any plug-in.

import-linter checks their imports. It cannot see the attributes that they read.
"""

import ast
import re

import pytest

from tests.conftest import ROOT

PLUGINS = ROOT / "plugins" / "compartmental_plugins"
WITH_LANES = {"ssa", "chain_binomial", "final_size"}
PACKAGES = sorted({file.parent.name for file in PLUGINS.glob("*/*.py")} - WITH_LANES)
MANUAL = (ROOT / "docs" / "plugins.md").read_text("utf-8")
DOCUMENTED = set(re.findall(r"`((?:system|run)\.\w+)", MANUAL))


def private_uses(source):
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute):
            owner = ast.unparse(node.value).rpartition(".")[2]
            name = f"{owner}.{node.attr}"
            if owner in ("system", "run") and name not in DOCUMENTED:
                found.append(name)
            if owner in ("native", "plugin", "network", "super()") and re.match(
                "_[a-z]", node.attr
            ):
                found.append(name)
    return found


@pytest.mark.parametrize("package", PACKAGES)
def test_a_plug_in_reads_only_documented_fields(package):
    files = (PLUGINS / package).glob("*.py")
    assert [use for file in files for use in private_uses(file.read_text("utf-8"))] == []


def test_the_check_can_fail():
    source = "system.crossings, system.n_states, run.row, run.frame, network._frame"
    assert private_uses(source) == ["system.crossings", "run.row", "network._frame"]
