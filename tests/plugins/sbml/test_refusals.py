"""What cannot be honoured is refused by name, at its line; nothing crashes or hangs."""

import subprocess
import sys

import pytest

import compartmental as cm
from compartmental.loading import save_model
from tests.plugins.sbml.building import (
    assign,
    compartment,
    document,
    event,
    function,
    initial,
    math,
    parameter,
    rate,
    reaction,
    species,
    tag,
)

BASE = compartment(constant=False), species("A", 1), parameter("p", 1), parameter("q", 1)
RANDOM = '<annotation><distribution xmlns="http://sbml.org/annotations/distribution"/></annotation>'

# The message, the element at fault, and any others that it needs.
FAULTS = [
    ("algebraic rule", tag("algebraicRule", math("p - 1"))),
    ("constraint", tag("constraint", math("p > 0"))),
    ("delay function", assign("q", "delay(p, 1)")),
    ("delay of event 'e'", event("e", "time > 1", {"p": "2"}, delay="0.5")),
    ("delay of event 'e'", event("e", "time > 1", {"p": "2"}, delay="q - 1")),
    ("'2.5' is not written as an integer", assign("p", '<cn type="integer">2.5</cn>')),
    ("'1e3' is not written as an integer", assign("p", '<cn type="integer">1e3</cn>')),
    ("'1.5' is not written as an integer", assign("p", '<cn type="rational">1.5<sep/>2</cn>')),
    ("'0.5' is not written as an integer", assign("p", '<cn type="e-notation">1<sep/>0.5</cn>')),
    ("type 'real' has 2 parts", assign("p", "<cn>1<sep/>2</cn>")),
    ("no kinetic law", reaction("J", ["A"], [], None)),
    ("id 'N' is not defined", assign("p", "N")),
    ("'x', which is not a species", reaction("J", ["x"], [], "1")),
    ("'x', which is not a quantity", assign("x", "1")),
    ("'p' is given twice", parameter("p", 2)),
    ("'p' is determined twice", rate("p", "1"), assign("p", "2")),
    ("event and a rule", event("e", "time > 1", {"p": "2"}), assign("p", "1")),
    ("changes 'A'", reaction("J", ["A"], [], "1"), rate("A", "1")),
    ("'B' has no initial value", species("B")),
    ("'B' starts at inf", species("B", "INF")),
    ("'k' has no value", parameter("k"), assign("p", "k")),
    ("in terms of itself", assign("p", "q"), initial("q", "p")),
    ("function 'f' is not defined", assign("p", "f(1)")),
    ("takes 1 arguments, not 2", assign("p", "f(1, 2)"), function("f", "lambda(x, x)")),
    (
        "'f' is recursive",
        assign("p", "f(1)"),
        function("f", "lambda(x, g(x))"),
        function("g", "lambda(x, f(x))"),
    ),
    (
        "random number",
        assign("p", "f(1)"),
        tag("functionDefinition", RANDOM + math("lambda(x, x)"), id="f"),
    ),
    ("rateOf", assign("p", "rateOf(q)"), assign("q", "time")),
    ("'sin' with 0 operands", assign("p", "<apply><sin/></apply>")),
    ("not valid SBML", assign("p", "<apply><gcd/><cn>2</cn></apply>")),
    ("not valid SBML", parameter("k", "1,5")),
    ("'1,5' is not a number", assign("p", "<cn>1,5</cn>")),
    ("base other than 10", assign("p", '<cn type="integer" base="2">11</cn>')),
    (
        "priorities .* are equal",
        event("b", "time > 1", {"p": "3"}, "1"),
        event("a", "q > 1", {"p": "2"}, "1"),
    ),
    (
        "priorities .* can change",
        event("b", "time > 1", {"p": "3"}, "A"),
        event("a", "time > 1", {"p": "2"}, "1"),
    ),
    (
        "rate rule for the concentration of 'A'",
        rate("A", "1"),
        assign("C", "q"),
        event("e", "time > 1", {"q": "2"}),
    ),
]


def doubling(body):
    steps = [function(f"f{k + 1}", f"lambda(x, {body.replace('f', f'f{k}')})") for k in range(60)]
    return document(*BASE, function("f0", "lambda(x, x + x)"), *steps, assign("p", "f60(q)"))


def with_rule(mathml):
    return document(*BASE, assign("p", mathml))


ENTITIES = "".join(f'<!ENTITY e{k + 1} "{f"&e{k};" * 10}">' for k in range(12))
CHAIN = [function(f"f{k + 1}", f"lambda(x, f{k}(x))") for k in range(2000)]
FILES = {
    "empty": ("not well-formed", ""),
    "cut short": ("not well-formed", document(*BASE)[:300]),
    "other XML": ("not SBML: it starts with <html>", "<html/>"),
    "compressed": ("not text", b"\x1f\x8b\x08\x00\xff"),
    "unknown encoding": ("not text", document(*BASE).replace("UTF-8", "base64")),
    "no model": ("no model", document().replace("<model></model>", "")),
    "level 1": (
        "Level 1",
        '<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model/></sbml>',
    ),
    "level 9": ("not valid SBML", document(*BASE).replace('level="3"', 'level="9"')),
    "entities": ("DOCTYPE", f'<!DOCTYPE sbml [<!ENTITY e0 "x">{ENTITIES}]><sbml>&e12;</sbml>'),
    "deep": ("nested beyond", with_rule("<apply><abs/>" * 50_000 + "</apply>" * 50_000)),
    "wide": ("operands in a row", with_rule(f"<apply><plus/>{'<cn>1</cn>' * 20_000}</apply>")),
    "doubling calls": ("too large|terms", doubling("f(x) * f(x + 1)")),
    "doubling arguments": ("too large|terms", doubling("f(f(x))")),
    "long chain of calls": (
        "nested too deeply",
        document(*BASE, function("f0", "lambda(x, x)"), *CHAIN, assign("p", "f2000(q)")),
    ),
    "fast": (
        "fast reaction 'J'",
        document(*BASE, reaction("J", ["A"], [], "A", fast=True), level=(3, 1)),
    ),
}
for package, required in {"comp": "true", "fbc": "false", "unheard": "true"}.items():
    uri = f"http://www.sbml.org/sbml/level3/version1/{package}/version1"
    root = f'xmlns:x="{uri}" x:required="{required}"'
    text = document(*BASE, root=root).replace("</model>", "<x:objective/></model>")
    FILES[package] = f"package '{package}'", text


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: fault[0])
def test_an_element_is_refused_by_name_at_its_line(load, fault):
    message, culprit, *others = fault
    text = document(*BASE, *others, culprit)
    with pytest.raises(cm.CompartmentalError, match=message) as caught:
        load(text)
    problem = caught.value.problems[0]
    assert problem.place.file.endswith("model.xml") and problem.remedy
    assert text.splitlines()[problem.place.line - 1] == culprit


@pytest.mark.parametrize("name", FILES)
def test_a_file_is_refused(load, name):
    with pytest.raises(cm.CompartmentalError, match=FILES[name][0]):
        load(FILES[name][1])


def test_a_huge_file_is_refused(tmp_path):
    with (tmp_path / "huge.xml").open("wb") as file:
        file.truncate(2**30)
    with pytest.raises(cm.CompartmentalError, match="limit of 64 MB"):
        cm.load(tmp_path / "huge.xml")


def test_every_fault_is_reported_at_once(load):
    with pytest.raises(cm.CompartmentalError) as caught:
        load(document(*BASE, *(fault[1] for fault in FAULTS[:4])))
    assert len(caught.value.problems) == 4


def test_priorities_that_cannot_matter_are_accepted(load):
    apart = event("a", "time > 1", {"p": "2"}, "A"), event("b", "time > 2", {"p": "3"}, "A")
    assert cm.run(load(document(*BASE, *apart)), until=3).p[-1] == 3


def test_the_missing_extra_is_named(load, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(cm.CompartmentalError, match="`sbml` extra"):
        load(document(*BASE))
    with pytest.raises(cm.CompartmentalError, match="`sbml` extra"):
        save_model(cm.load("sir"), tmp_path / "sir.xml")


def test_finding_the_format_does_not_import_libsbml():
    code = "import sys, compartmental_plugins.sbml; sys.exit('libsbml' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
