"""The generated JSON Schemas accept what the readers accept, and catch the common mistakes."""

import ast

import jsonschema
import pytest

import compartmental as cm
from compartmental.checking import check_file
from compartmental.spec.bundled import bundled
from tests.conftest import ROOT
from tests.editor import as_json, schema, validate

MODEL = "extends: sir\n"
STUDY = "model: sir\n"
FIT = "model: sir\nestimate: {beta: [0, 1]}\n"
SERIES = "series: {y: {prevalence: I, noise: poisson}}\n"


@pytest.mark.parametrize("kind", ["model", "study", "fit"])
def test_each_schema_is_valid(kind):
    jsonschema.Draft202012Validator.check_schema(schema(kind))


def test_the_bundled_files_are_accepted_and_a_misspelt_key_is_not():
    files = [*bundled().values(), *bundled("studies").values(), *ROOT.glob("examples/**/*.yaml")]
    for file in [*files, *ROOT.glob("tests/fitting/outbreaks/*.yaml")]:
        document = as_json(file.read_text("utf-8"))
        validate(document)
        with pytest.raises(jsonschema.ValidationError):
            validate(document | {"untill": 1})


def test_the_settings_of_a_table_are_offered_wherever_a_file_is_read():
    settings = {"sheet", "encoding", "delimiter", "header", "decimal", "dates", "missing", "where"}

    def mappings_with_a_file(part):
        if isinstance(part, dict) and "file" in part.get("properties", ()):
            yield part["properties"]
        if isinstance(part, dict | list):
            for child in part.values() if isinstance(part, dict) else part:
                yield from mappings_with_a_file(child)

    for kind in ("model", "study", "fit"):
        found = list(mappings_with_a_file(schema(kind)))
        assert len(found) >= 2
        assert all(settings <= set(keys) for keys in found)


@pytest.mark.parametrize(
    "text",
    [
        MODEL + "events: {e: {at: 1, when: null, move: S -> R, share: 1/2}}",
        MODEL + "dimensions: {age: {file: a.csv, column: age, ring: true}}",
        STUDY + "backend: [ode, {ssa: {runs: 1e3}}]\noptions: {until: 2020-03-01}",
        STUDY + "series: {y: {incidence: infection, noise: negative-binomial, dispersion: 5}}",
        FIT + SERIES + "data: {file: a.csv, dates: '%d %b', missing: [-999, '-'], header: none}",
    ],
)
def test_valid_files_are_accepted(text):
    validate(as_json(text))


@pytest.mark.parametrize(
    "text",
    [
        MODEL + "events: {e: {at: 1, when: I > 2, set: {beta: 0}}}",
        MODEL + "events: {e: {at: 1, until: 5, set: {beta: 0}}}",
        MODEL + "events: {e: {at: 1}}",
        MODEL + "interventions: {e: {from: 1}}",
        MODEL + "reactions: {death: I -> }",
        STUDY + "sweep: {beta: {from: 1, to: 2}}",
        STUDY + "sweep: {beta: {from: 1, to: 2, count: 3, scale: cubic}}",
        STUDY + "backend: ssa\noptions: {runs: 0}",
        STUDY + "options: {rtoll: 1}",
        STUDY + "series: {y: {prevalence: I, noise: normal, sdd: 1}}",
        "model: {extends: sir, untill: 3}",
        FIT + SERIES + "data: {file: a.csv, shet: 1}",
        FIT + SERIES + "data: a.csv\nchains: 1",
    ],
)
def test_the_schema_and_the_reader_refuse_the_same_mistakes(text, tmp_path):
    with pytest.raises(jsonschema.ValidationError):
        validate(as_json(text))
    (tmp_path / "a.csv").write_text("t,y\n1,2\n2,3\n")
    (tmp_path / "file.yaml").write_text(text)
    with pytest.raises(cm.CompartmentalError):
        check_file(str(tmp_path / "file.yaml"))


def test_no_reader_keeps_a_list_of_keys_of_its_own():
    """Such a list would be missing from the schemas."""

    def is_list_of_words(node):
        is_listed = isinstance(node, ast.Tuple | ast.List | ast.Set)
        return is_listed and all(isinstance(item, ast.Constant) for item in node.elts)

    found = []
    for path in (ROOT / "compartmental").rglob("*.py"):
        if ".as_fields(" not in (source := path.read_text("utf-8")):
            continue
        tree = ast.parse(source)
        assigned = [node for node in tree.body if isinstance(node, ast.Assign)]
        lists = {ast.unparse(node.targets[0]) for node in assigned if is_list_of_words(node.value)}
        for call in ast.walk(tree):
            if isinstance(call, ast.Call) and getattr(call.func, "attr", "") == "as_fields":
                keys = call.args[1]
                if is_list_of_words(keys) or ast.unparse(keys) in lists:
                    found.append(f"{path.name}:{call.lineno}")
    assert found == []
