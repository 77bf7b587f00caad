"""Every Python name that the manual mentions exists, and takes the arguments that it shows."""

import ast
import builtins
import importlib
import inspect
import keyword
import re
from dataclasses import fields, is_dataclass
from functools import cache
from typing import get_args

import pytest

import compartmental as cm
from compartmental import native, plugin, testing
from compartmental.plugin.contract import Hooks
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```.*?^```", re.MULTILINE | re.DOTALL)
MENTION = re.compile(r"`([A-Za-z_]\w*(?:\.\w+)*)(\([^`]*\))?`")
FILE = re.compile(r".*\.(yaml|csv|nc|py|json|xml|html|md|png|toml)")
MODULES = (cm, plugin, native, testing)
NOT_PYTHON = {"X", "X_mean", "X_sd", "convert"}
"""Words on the page about plug-ins that are commands, or that stand for a user's compartment."""


@cache
def owners():
    """What may stand before a dot. An instance stands for its class, to show its attributes."""
    network = plugin.compile_model(cm.load("sir"))
    classes = {n: getattr(m, n) for m in MODULES for n in m.__all__ if n[0].isupper()}
    return classes | {
        "cm": cm,
        "compartmental": cm,
        "plugin": plugin,
        "native": native,
        "Network": network,
        "network": network,
        "Model": network.model,
        "system": native.System,
    }


def member(owner, name):
    if inspect.ismodule(owner) and not hasattr(owner, name):
        try:
            return importlib.import_module(f"{owner.__name__}.{name}")
        except ModuleNotFoundError:
            raise AttributeError(name) from None
    if is_dataclass(owner) and name in {each.name for each in fields(owner)}:
        return getattr(owner, name, None)
    return getattr(owner, name)


def accepts(function, call):
    """Whether a call such as `(states, t=0)` fits. One that names no argument is not judged."""
    try:
        parsed = ast.parse("f" + re.sub(r"=(?=[,)])", "=0", call), mode="eval").body
        signature = inspect.signature(getattr(function, "py_func", function))
    except (SyntaxError, TypeError, ValueError):
        return True
    arguments = [each for each in parsed.args if not isinstance(each, ast.Starred)]
    keywords = {each.arg: 0 for each in parsed.keywords if each.arg}
    is_complete = bool(arguments) and not re.search(r"\.\.\.|\*", call)
    if "..." in call:
        arguments = []
    if "self" in signature.parameters:
        arguments = [None, *arguments]
    try:
        (signature.bind if is_complete else signature.bind_partial)(*arguments, **keywords)
    except TypeError:
        return False
    return True


def wrong_dotted_names(text):
    wrong = []
    for name, call in MENTION.findall(BLOCK.sub("", text)):
        first, *rest = name.split(".")
        if not rest or first not in owners() or FILE.fullmatch(name):
            continue
        value = owners()[first]
        try:
            for part in rest:
                value = member(value, part)
        except AttributeError:
            wrong.append(name)
            continue
        if call and not accepts(value, call):
            wrong.append(name + call)
    return wrong


@cache
def plugin_vocabulary():
    """Each public name, member and argument, with all that it may stand for."""
    meanings = {}
    network = owners()["network"]
    public = [(name, getattr(module, name)) for module in MODULES for name in module.__all__]
    holders = [value for _, value in public if inspect.isclass(value)]
    for holder in [*holders, network, network.labels, Hooks]:
        names = dir(holder)
        if is_dataclass(holder):
            names += [each.name for each in fields(holder)]
        public += [(name, getattr(holder, name, None)) for name in names if name[0] != "_"]
    for name, value in public:
        meanings.setdefault(name, []).append(value)
    for _, value in public:
        function = getattr(value, "py_func", value)
        if callable(function) and "compartmental" in str(getattr(function, "__module__", "")):
            try:
                arguments = inspect.signature(function).parameters
            except (TypeError, ValueError):
                continue
            for argument in arguments:
                meanings.setdefault(argument, [])
    result = cm.run("sir", "ode", until=1)
    words = [*testing.CHECKS, *testing.installed_backends(), *get_args(plugin.AnyFeature)]
    words += [*result.variables, "probability", "size", "lost_mass", *keyword.kwlist]
    return {word: [] for word in [*words, *dir(builtins), "math", *NOT_PYTHON]} | meanings


def wrong_plain_names(text):
    """Names that neither the API nor the page's own examples define, and calls that do not fit."""
    in_examples = set(re.findall(r"\w+", " ".join(BLOCK.findall(text))))
    wrong = []
    for name, call in MENTION.findall(BLOCK.sub("", text)):
        first, *rest = name.split(".")
        if first in ("run", "case") and rest:
            record = native.Run if first == "run" else native.Case
            is_real = rest[0] in {each.name for each in fields(record)}
        elif rest:
            continue
        elif name in plugin_vocabulary():
            functions = [each for each in plugin_vocabulary()[name] if callable(each)]
            is_real = not (call and functions) or any(accepts(each, call) for each in functions)
        else:
            is_real = name in in_examples
        if not is_real:
            wrong.append(name + call)
    return wrong


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_names_with_an_owner_exist(page):
    assert wrong_dotted_names(page.read_text("utf-8")) == []


def test_every_name_on_the_page_about_plug_ins_exists():
    assert wrong_plain_names((ROOT / "docs" / "plugins.md").read_text("utf-8")) == []


def test_the_checks_can_fail():
    text = "`native.refresh`, `native.end`, `Network.rates(x, t)`, `Network.frames(a, b, c, d, e)`"
    assert wrong_dotted_names(text) == ["native.end", "Network.frames(a, b, c, d, e)"]
    text = "`refresh(system, frame)`, `refresh(frame)`, `freshen`, `run.frame`, `run.state`"
    assert wrong_plain_names(text) == ["refresh(frame)", "freshen", "run.state"]
