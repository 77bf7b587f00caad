"""The manual's examples run, its links lead somewhere, and it leaves nothing out."""

import re
import shlex
import shutil
from dataclasses import fields
from pathlib import Path
from typing import get_args

import pytest
import typer

import compartmental as cm
from compartmental.cli import application, main
from compartmental.expressions.functions import ALIASES, FUNCTIONS
from compartmental.plugin import AnyFeature, Backend, EnsembleOptions
from compartmental.plugin.contract import Hooks
from compartmental.schemas.events import EVENT_KEYS, INTERVENTION_KEYS
from compartmental.schemas.fit import FIT_KEYS
from compartmental.schemas.model import MODEL_KEYS
from compartmental.schemas.study import STUDY_KEYS
from compartmental.spec.bundled import bundled
from compartmental.spec.names import RESERVED
from compartmental.testing import CHECKS, installed_backends
from tests.conftest import ROOT
from tests.editor import as_json, validate

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def compartmental(*arguments):
    with pytest.raises(SystemExit) as leaving:
        main(list(arguments))
    assert leaving.value.code == 0, arguments


def run_examples(page):
    """Run a page's examples in the current folder.

    A YAML or CSV block that starts with `# name` is saved, and a `$ ` line is a command.
    """
    shutil.copytree(ROOT / "examples", "examples")
    namespace = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        named = re.match(r"# ([\w./-]+\.(?:yaml|csv))\n", code)
        if language == "python":
            # Not the page's path, since Numba would read that file as the source of a kernel.
            exec(compile(code, f"<{page.name}>", "exec"), namespace)
        elif language == "console":
            for line in re.findall(r"^(?:\$ )?compartmental (.*)", code, re.MULTILINE):
                compartmental(*shlex.split(line, comments=True))
        elif named and named[1].startswith("examples/"):
            assert Path(named[1]).read_text("utf-8") == code[named.end() :], named[1]
        elif named:
            Path(named[1]).write_text(code[named.end() :], "utf-8")
        if language == "yaml":
            document = as_json(code)
            if named:
                validate(document)
                compartmental("check", named[1])


SLOW_PAGES = ("tutorial.md", "backtests.md")
"""Their examples run whole fits, so `make test-long` runs them."""


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, marks=pytest.mark.long) if p.name in SLOW_PAGES else p for p in PAGES],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page)


@pages
def test_links(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
    ):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def undocumented(names, *pages):
    text = "".join((ROOT / "docs" / page).read_text("utf-8") for page in pages)
    quoted = " ".join(re.findall(r"`([^`\n]+)`", BLOCK.sub("", text)))
    return [
        name for name in names if not re.search(rf"(?<![\w-]){re.escape(name)}(?![\w-])", quoted)
    ]


def ours(backend):
    return (ROOT / "plugins" / "compartmental_plugins" / backend.replace("-", "_")).exists()


def public(owner):
    return [name for name in dir(owner) if not name.startswith("_")]


@pytest.mark.parametrize("name", sorted(installed_backends()))
def test_every_option_of_a_backend_is_documented(name):
    if not ours(name):
        pytest.skip("a third party's backend")
    own = {each.name for each in fields(installed_backends()[name].options)}
    shared = {each.name for each in fields(EnsembleOptions)}
    assert undocumented(own - shared, f"backends/{name}.md") == []
    assert undocumented([name, *shared], "backends.md") == []


def test_every_command_and_flag_is_documented():
    commands = typer.main.get_command(application()).commands
    flags = [flag for c in commands.values() for p in c.params for flag in p.opts if flag[0] == "-"]
    assert "--scheduler" in flags and undocumented([*commands, *flags], "cli.md") == []


def test_the_model_language_is_documented():
    words = [*MODEL_KEYS, *EVENT_KEYS, *INTERVENTION_KEYS, *FUNCTIONS, *ALIASES, *RESERVED]
    topics = ("models", "formulas", "time", "events", "interventions", "strata", "gallery")
    pages = [f"{name}.md" for name in topics]
    assert undocumented([*words, *bundled()], *pages) == []


def test_the_python_api_is_documented():
    assert undocumented([*cm.__all__, *public(cm.Model)], "python.md") == []
    names = [*public(Hooks), *(each.name for each in fields(Backend))]
    names += [check for check in CHECKS if check.replace("_", "-") not in get_args(AnyFeature)]
    assert undocumented(names, "plugins.md") == []


def test_the_table_of_features_is_what_the_backends_declare():
    """Backends may be the rows of the table or its columns."""
    text = (ROOT / "docs" / "backends.md").read_text("utf-8")
    marked = {}
    for table in re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE):
        head, _, *rows = ([c.strip(" `") for c in row.split("|")] for row in table.splitlines())
        for row in rows:
            for column, cell in zip(head, row, strict=False):
                if cell in ("yes", "no"):
                    marked[frozenset((row[1], column))] = cell == "yes"
    assert marked == {
        frozenset((name, feature)): feature in backend.supports
        for name, backend in installed_backends().items()
        for feature in get_args(AnyFeature)
        if ours(name)
    }


def test_the_check_can_fail():
    assert undocumented(["until", "no_such_key"], "models.md") == ["no_such_key"]


def test_the_keys_of_studies_and_fits_are_documented():
    assert undocumented(STUDY_KEYS, "studies.md") == undocumented(FIT_KEYS, "fitting.md") == []
