"""Faults of a fit file: each with its place and remedy, and all at once."""

import re

import pytest

import compartmental as cm
from compartmental.fitting.api import check_fit
from compartmental.schemas.fit import FIT_KEYS, FORECAST_KEYS, SIZE_KEYS
from compartmental.schemas.inference import UNKNOWN_KEYS
from compartmental.schemas.series import FIT_SERIES_KEYS
from tests.conftest import ROOT

SOUND = """\
model: sir
estimate:
  beta: [0.1, 2]
data:
  file: cases.csv
  start: 2024-03-01
series:
  cases:
    incidence: infection
    noise: poisson
"""
CASES = "date,cases,n\n2024-03-02,1,1\n2024-03-03,0,2\n2024-03-04,3,3\n"
NOISE = "noise: poisson"


@pytest.fixture
def saved(tmp_path):
    def save(text=SOUND, cases=CASES):
        (tmp_path / "cases.csv").write_text(cases)
        (tmp_path / "fit.yaml").write_text(text)
        return tmp_path / "fit.yaml"

    return save


def faults(file):
    with pytest.raises(cm.CompartmentalError) as caught:
        check_fit(file)
    return caught.value.problems


def test_paths_are_relative_to_the_file(saved, tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / "mine.yaml").write_text("extends: sir")
    assert "'mine' to 3 observations" in check_fit(saved(SOUND.replace("sir", r"models\mine.yaml")))


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("model: sir", "format: 2\nmodle: 1", 1, "format 2.*Upgrade"),
        ("model: sir", "model: sri", 1, "Did you mean 'sir'"),
        ("model: sir", "model: sir\nlevel: 95", 2, "95% is written 0.95"),
        ("model: sir", "model: sir\nstarts: 0", 2, "`starts` cannot be 0"),
        ("model: sir", "model: sir\nbackend: final-size", 2, "cannot fit time series.*ode"),
        ("model: sir", "model: sir\nbackend: odd", 2, "Did you mean 'ode'"),
        ("model: sir", "model: sir\noptions: {rtoll: 1}", 2, "Did you mean 'rtol'"),
        ("model: sir", "model: sir\noptions: {until: 9}", 2, "the data give the times"),
        ("model: sir", "model: sir\nset: {beta: 1}", 4, "also given under `set`"),
        (NOISE, NOISE + "\nstates: [S]", 11, "one kind of data"),
        ("model: sir", "model: sir\nset: {gama: 1}", 2, "Did you mean 'gamma'"),
        ("beta:", "betta:", 3, "Did you mean 'beta'"),
        ("beta: [0.1", "I: [-1", 3, "negative bound"),
        ("[0.1, 2]", "[0,1, 2]", 3, "a point for decimals"),
        ("[0.1, 2]", "0.5", 3, "needs a lower and an upper bound"),
        ("[0.1, 2]", "[2, 0.1]", 3, "leave no room"),
        ("[0.1, 2]", "[0, .inf]", 3, "infinite"),
        ("[0.1, 2]", "{between: [0.1, 2], guess: 3}", 3, "outside its bounds"),
        ("cases.csv", "case.csv", 5, "Did you mean 'cases.csv'"),
        ("  start: 2024-03-01\n", "", 5, "`start: 2024-03-01`"),
        ("2024-03-01", "01/03/2024", 6, "ambiguous"),
        ("2024-03-01", "2024-03-01\n  from: 2025-01-01", 7, "run from 2024-03-02 to 2024-03-04"),
        ("2024-03-01", "2024-03-01\n  to: 7", 7, "`to` is not a date"),
        ("2024-03-01", "2024-03-01\n  time: n", 6, "holds plain numbers"),
        ("start: 2024-03-01", "time: n\n  to: 2024-03-03", 7, "`to` is a date"),
        ("  cases:", "  casos:", 8, "Did you mean 'cases'"),
        ("infection", "infections", 9, "Did you mean 'infection'"),
        ("infection", "infection[child]", 9, "'infection' has no strata"),
        ("incidence: infection", "prevalence: I + Q", 9, "unknown name 'Q'"),
        ("incidence: infection", "reporting: 1", 8, "either `prevalence` or `incidence`"),
        ("incidence: infection", "prevalence: I\n    interval: 1", 10, "for incidence alone"),
        (NOISE, "", 8, "what `noise`"),
        (NOISE, "noise: negative binomial", 10, "Did you mean 'negative-binomial'"),
        (NOISE, "noise: negative-binomial", 10, "needs `dispersion`"),
        (NOISE, "noise: normal\n    sd: 0", 11, "`sd` cannot be 0"),
        (NOISE, NOISE + "\n    dispersion: 3", 11, "poisson noise has no `dispersion`"),
        (NOISE, NOISE + "\n    reporting: 30", 11, "It is a fraction"),
        (NOISE, "noise: none", 10, "needs whole counts.*such as `ssa`"),
        (NOISE, "noise: binomial", 10, "needs whole counts"),
        (NOISE, "noise: binomial\n    trials: 2.5", 11, "`trials` cannot be 2.5"),
        (NOISE, "noise: binomial\n    trials: tested", 11, "unknown name 'tested'"),
        (NOISE, NOISE + "\n    reporting: expected", 11, "unknown name 'expected'"),
        (
            NOISE,
            NOISE + "\n    delay: 2\nbackend: master",
            11,
            "cannot fit a series with a `delay`",
        ),
        (NOISE, NOISE + "\nforecast: {until: 2024-03-03}", 11, "ends at t = 2, and the data at"),
        (NOISE, NOISE + "\nforecast: {until: 9, quantiles: [5, 95]}", 11, "from 0 to 1"),
        (NOISE, NOISE + "\nmethod: posteroir", 11, "Did you mean 'posterior'"),
        (NOISE, NOISE + "\nbackend: ssa\noptions: {runs: 9}", 12, "Give `particles`"),
        ("[0.1, 2]", "{between: [0, 2], prior: {distribution: poisson, mu: 1}}", 3, "discrete"),
        ("[0.1, 2]", "{between: [0, 2], prior: {distribution: expon, loc: 3}}", 3, "no weight"),
        (NOISE, NOISE + "\n    interval: 7", 11, "intervals of 7 overlap"),
        (NOISE, NOISE + "\n    interval: weekly", 11, "or `since-previous`"),
    ],
)
def test_a_fault_has_its_line_and_remedy(saved, old, new, line, message):
    (problem,) = faults(saved(SOUND.replace(old, new)))
    assert problem.place.line == line and problem.remedy
    assert re.search(message, str(problem), re.DOTALL)


@pytest.mark.parametrize(
    ("rows", "place", "message"),
    [
        ("03-02,1 03-03,-2", "cases.csv:3", "-2 in column 'cases' is not a count"),
        ("03-02,1.5 03-03,2", "cases.csv:2", "1.5 in column 'cases' is not a count"),
        ("03-01,1 03-02,2", "cases.csv:2", "before the model starts.*`from: 2024-03-02`"),
        ("03-02,1 03-03,2 03-06,1", "fit.yaml:9", "row at 2024-03-06 covers.*`interval: 1`"),
        ("03-02,NA 03-03,NA", "fit.yaml:8", "has no values"),
    ],
)
def test_rows_that_could_mislead_are_refused(saved, rows, place, message):
    cases = "date,cases\n" + "".join(f"2024-{row}\n" for row in rows.split())
    (problem,) = faults(saved(cases=cases))
    assert re.search(f"{place}.*{message}", str(problem), re.DOTALL)


@pytest.mark.parametrize(("to", "count"), [("03-03", 2), ("03-03 12:00", 1), ("03-04", 3)])
def test_a_last_date_takes_in_its_whole_day(saved, to, count):
    text = SOUND.replace("2024-03-01", f"2024-03-01\n  to: 2024-{to}").replace(
        "incidence: infection", "prevalence: I"
    )
    cases = "date,cases\n2024-03-02 17:00,1\n2024-03-03 17:00,2\n2024-03-04 00:00,3\n"
    assert f"to {count} observations" in check_fit(saved(text, cases))


def test_an_unknown_does_not_silently_replace_a_stratum_that_is_set(saved):
    model = "{extends: sir, dimensions: {g: [a, b]}, parameters: {'w[g]': 1}}\nset: {'w[a]': 2}"
    (problem,) = faults(saved(SOUND.replace("sir", model).replace("beta:", "w:")))
    assert "`set` cannot fix 'w[a]'" in problem.message


def test_a_file_may_be_named_after_its_bundled_model(saved):
    file = saved(SOUND)
    assert "'sir' to 3 observations" in check_fit(file.rename(file.with_name("sir")))


@pytest.mark.parametrize("out", [3, ""])
def test_what_is_not_a_folder_is_refused(saved, out):
    with pytest.raises(cm.CompartmentalError, match="the output folder cannot be"):
        cm.fit(saved(), out)


def test_all_faults_come_at_once(saved):
    text = SOUND.replace("sir", "sir\nsed: 1").replace("[0.1, 2]", "[2]").replace("poisson", "x")
    text = text.replace("infection", "onset").replace("  cases:", "  ill:")
    found = faults(saved(text))
    assert [problem.place.line for problem in found] == [2, 4, 9, 10, 11]


@pytest.mark.parametrize("source", [None, 3, "model: sir\n", {}, "no-such-file.yaml"])
def test_what_is_not_a_fit_is_refused(source):
    assert all(problem.remedy for problem in faults(source))


def test_every_key_is_documented():
    page = "".join(each.read_text("utf-8") for each in (ROOT / "docs").glob("*.md"))
    keys = (*FIT_KEYS, *FIT_SERIES_KEYS, *SIZE_KEYS, *UNKNOWN_KEYS, *FORECAST_KEYS)
    assert [key for key in keys if f"`{key}`" not in page] == []
