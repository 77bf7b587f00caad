"""Each faulty model gets its own message, at its own place, with a remedy."""

import re
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import compartmental as cm
from compartmental.plugin import compile_model
from compartmental.spec.bundled import bundled

SIR = "extends: sir\n"
AGE = "dimensions: {age: [a1, a2], place: [p1]}\ncompartments:\n  X[age]: 1\n  Y[age, place]: 1\n"

MISTAKES = [
    ("", "1:1", "empty"),
    ("- 1", "1:1", "must be a mapping"),
    ("```yaml\ncompartments: {S: 1}\n```", "1:1", "Delete the ``` lines"),
    ("name: x", "1:1", "no compartments"),
    ("format: 2\nnew_section: 1", "1:9", "Upgrade"),
    ("compartments:\n  S: 1\n  S: 2", "3:3", "on line 2 and on line 3"),
    ("compartments:\n  S: 1\n\tI: 2", "3:1", "tab"),
    ("compartments:\n  S:1", "2:3", "space after the colon"),
    ("compartments:\n  S:", "2:5", "has no value"),
    ("compartments: {S: 0,5}", "1:21", "decimal comma"),
    ("compartments: {S: min(1, 2)}", "1:26", "quote a formula"),
    ("compartments: {S[age]: 1}", "1:17", "put quotes"),
    ("compartments: {S: !!python/object/apply:os.getcwd []}", "1:19", "tag"),
    ("compartments: {S: 1}\n---\nname: b", "3:1", "second YAML document"),
    ("compartments: {S: N - 1}", "1:19", "Define `N`"),
    ("compartments: {t: 1}", "1:16", "reserved"),
    ("compartments: {peak: 1}", "1:16", "results use it"),
    ("compartments: {my name: 1}", "1:19", "not a name"),
    ("extends: sri", "1:10", "Did you mean 'sir'"),
    (SIR + "paramters: {a: 1}", "2:1", "Did you mean 'parameters'"),
    (SIR + "parameters: {gama: null}", "2:14", "Did you mean 'gamma'"),
    (SIR + "parameters: {a: b, b: a}", "2:", "in terms of itself"),
    (SIR + "parameters: {a: 1/0}", "2:17", "is inf"),
    (SIR + "parameters: {a: 2 * t}", "2:21", "Move 'a' to `variables`"),
    (SIR + "parameters: {a: {times: [1, 0], values: [1, 2]}}", "2:25", "must increase"),
    (SIR + "parameters: {a: {times: [0, 1], values: [1]}}", "2:41", "2 times but 1 values"),
    (SIR + "variables: {beta: I}", "2:13", "in both `parameters`"),
    (SIR + "reactions: {S: S -> R @ S}", "2:13", "in both `compartments`"),
    (SIR + "reactions: {a: S -> R}", "2:22", "then `@`"),
    (SIR + "reactions: {a: S <-> R @ S}", "2:18", "two rules"),
    (SIR + "reactions: {a: S -> V @ S}", "2:21", "'V' is not a compartment"),
    (SIR + 'reactions: {a: "S -> R @ S * gama"}', "2:30", "Did you mean 'gamma'"),
    (SIR + "reactions:\n  a: >\n    S -> R @ S\n      * gama", "5:9", "Did you mean 'gamma'"),
    (SIR + "infected: I, R", "2:11", "must be a list"),
    (SIR + "until: -1", "2:8", "positive"),
    (SIR + "stages: {I: 2}", "2:13", "names reactions"),
    (SIR + "stages: {recovery: 2.5}", "2:20", "an integer"),
    (SIR + "reactions: {b: -> S @ 1}\nstages: {b: 2}", "2:16", "cannot have stages"),
    (SIR + "events: {e: {set: {beta: 1}}}", "2:13", "`at` or `when`"),
    (SIR + "events: {e: {at: 1, set: {bta: 1}}}", "2:27", "Did you mean 'beta'"),
    (SIR + "events: {e: {at: I, set: {beta: 1}}}", "2:18", "changes during a run"),
    (SIR + "events: {e: {at: -1, set: {beta: 1}}}", "2:13", "starts at 0"),
    (AGE + "  Z[age]: [1, 2, 3]", "5:11", "3 values here, but 'age' has 2"),
    (AGE + "  Z[age]: {a1: 1}", "5:11", "no value for a2"),
    (AGE + "  Z[aeg]: 1", "5:5", "Did you mean 'age'"),
    (AGE + "reactions:\n  r: X -> @ X", "6:6", "needs one subscript"),
    (AGE + "reactions:\n  r: X[a3] -> @ X", "6:8", "neither an index nor a label"),
    (AGE + "variables:\n  v[a in age, p in place]: Y[p, a]", "6:30", "runs over place"),
]


@pytest.mark.parametrize(("text", "where", "message"), MISTAKES, ids=[m[2] for m in MISTAKES])
def test_mistake(text, where, message):
    with pytest.raises(cm.CompartmentalError, match=re.escape(message)) as caught:
        cm.loads(text)
    (problem,) = (p for p in caught.value.problems if message in str(p))
    assert str(problem).startswith(f"<text>:{where}") and problem.remedy


def test_all_faults_come_at_once_and_none_causes_another():
    with pytest.raises(cm.CompartmentalError) as caught:
        cm.loads(
            "parameters:\n  a: 0,5\n  b: 2 * a\n  b: 1\ncompartments: {S: -1}\n"
            "reactions:\n  r: S -> E @ c * a * S\nuntill: 3"
        )
    assert [p.place.line for p in caught.value.problems] == [2, 4, 5, 7, 7, 8]


def test_a_cycle_of_bases(tmp_path):
    (tmp_path / "a.yaml").write_text("extends: b.yaml")
    (tmp_path / "b.yaml").write_text("extends: a.yaml")
    with pytest.raises(cm.CompartmentalError, match="cycle: a.yaml -> b.yaml -> a.yaml"):
        cm.load(tmp_path / "a.yaml")


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{k}: &a{k} [{f'*a{k - 1}, ' * 9}]\n" for k in range(1, 30))
HUGE = "dimensions: {d: {size: 3000}}\n"
OVERSIZED = {
    "aliases": BOMB,
    "nesting": "a: " + "[" * 100_000,
    "bytes": "#" * 17_000_000,
    "strata": HUGE + "compartments:\n  X[d, d, d]: 1",
    "values": HUGE + "compartments:\n" + "".join(f"  X{k}[d, d]: 1\n" for k in range(999)),
    "stages": HUGE
    + "compartments:\n  X[d, d]: 1\nreactions:\n  r: X[1, 1] -> @ X\nstages: {r: 999}",
    "sums": HUGE
    + "compartments:\n  X[d]: 1\nvariables:\n  v[a in d]: sum("
    + " + ".join(["X[a] * X[b]"] * 99)
    + " for b in d)",
    "formulas": HUGE + "compartments:\n  X[d, d]: [" + "1 + 1, " * 3000 + "]",
}


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory with setrlimit")
def test_oversized_files_are_refused_under_a_cap_on_memory_and_processor_time(tmp_path):
    for name, text in OVERSIZED.items():
        (tmp_path / f"{name}.yaml").write_text(text)
    script = """
import os, pathlib, resource
os.environ["OPENBLAS_NUM_THREADS"] = "1"
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
import compartmental as cm
for path in sorted(pathlib.Path().glob("*.yaml")):
    try:
        cm.load(path)
    except cm.CompartmentalError as error:
        print(path.stem, "limit" in str(error))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.splitlines() == [f"{name} True" for name in sorted(OVERSIZED)], done.stderr


PIECES = [*"[]{}:,-@*&!|>#'\"\n\t .0", "null", " in ", "t", "N", "[age]", "1e400", "sum(", "->"]


@st.composite
def damaged_models(draw):
    text = cm.load(draw(st.sampled_from(list(bundled())))).to_yaml()
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(text)))
        text = (
            text[:start] + draw(st.sampled_from(PIECES)) + text[start + draw(st.integers(0, 6)) :]
        )
    return text


def compiles_or_explains(text):
    try:
        network = compile_model(cm.loads(text))
    except cm.CompartmentalError as error:
        assert error.problems and all(problem.remedy for problem in error.problems)
    else:
        assert network.rates(network.initial()).shape == (network.stoichiometry.shape[1],)


@given(damaged_models())
@pytest.mark.filterwarnings("ignore::compartmental.CompartmentalWarning")
def test_a_damaged_model_compiles_or_is_a_user_error(text):
    compiles_or_explains(text)


@pytest.mark.long
@settings(max_examples=20_000)
@given(damaged_models())
@pytest.mark.filterwarnings("ignore::compartmental.CompartmentalWarning")
def test_many_damaged_models(text):
    compiles_or_explains(text)
