"""The files that a study writes, and the bundled studies."""

import base64
import json
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import compartmental as cm
from compartmental.cli import main
from tests.agreement import mean_agrees

UNIT = {"distribution": "uniform", "low": 0, "high": 1}


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.links, self.words = set(), [], []
        self.feed((folder / "report.html").read_text("utf-8"))
        images = [base64.b64decode(x.split(",")[1]) for x in self.links if "image/svg" in x[:20]]
        self.figures = [" ".join(ElementTree.fromstring(each).itertext()) for each in images]
        self.text = " ".join(self.words)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if re.search("src|href", name)]

    def handle_data(self, data):
        self.words.append(data)


def command(*arguments):
    with pytest.raises(SystemExit) as leaving:
        main(["study", *map(str, arguments)])
    return leaving.value.code


def test_distancing_answers_the_exercise_sheet(tmp_path, capsys, no_images):
    assert command("distancing", "--out", tmp_path) == 0
    found = pd.read_csv(tmp_path / "found.csv", index_col="name").value
    assert_allclose(found[["alpha_20", "t_open_20"]], [0.112623648, 96.543321], rtol=1e-6)
    peaks = pd.read_csv(tmp_path / "summary.csv").peak
    expected = [40.593899368, 15.845157765, 26.494084498, 15.845157765, 41.614535458, 16.037770863]
    assert_allclose(peaks[:6], expected, rtol=1e-6)
    for shown in (capsys.readouterr().out, Page(tmp_path).text):
        assert "0.112624" in shown
        assert "96.5433" in shown


@pytest.mark.long
def test_ilha_grande_has_the_dissertations_figures(tmp_path, capsys):
    assert command("ilha_grande", "--out", tmp_path) == 0
    rows = re.findall(r"^  (\S+) +\d", capsys.readouterr().out, re.MULTILINE)
    assert rows == ["ode", "ssa", "tau-leap", "final-size"]
    result = xr.load_dataset(tmp_path / "results.nc")
    exact = {"final_size": 135.248039158, "duration": 62.4536174, "large": 0.655039381993}
    for name, value in exact.items():
        assert_allclose(result[name].sel(backend="final-size"), value, rtol=1e-8)
        for runs in result[f"{name}_runs"].sel(backend=["ssa", "tau-leap"]):
            assert mean_agrees(runs, value)
            assert not mean_agrees(runs, 1.06 * value)
    assert abs(result.peak.sel(backend="final-size") - 47.09) < 3 * 0.03
    page = Page(tmp_path)
    assert "infected, ode" in page.figures[0]
    assert all(x in page.figures[1] for x in ("final size", "time of the peak", "duration"))
    assert {"math", "svg", "table"} <= page.tags


@pytest.mark.long
def test_siqr_sweeps_the_rate_of_isolation():
    result = cm.study("siqr").sel(backend="final-size")
    as_sir = cm.run("sir", "final-size", set={"gamma": 0.1 + result.eta_safe.item()})
    assert_allclose(as_sir.probability.sel(size=slice(11, None)).sum(), 0.1, rtol=1e-7)
    assert (np.diff(result.final_size) < 0).all()


@pytest.mark.long
def test_rio_covid_takes_off_as_the_branching_process_says():
    result = cm.study("rio_covid").sel(backend="tau-leap")
    large = result.large_runs == 1
    assert mean_agrees(large, 1 - 1 / 2.83)
    assert mean_agrees(result.peak_time_runs[large], 133.67)
    assert not mean_agrees(result.peak_time_runs[large], 133.67 * 1.05)


def test_a_study_with_every_section(write, tmp_path, capsys, no_images):
    """Where recovery is slowest, even the lowest alpha gives a peak over 20."""
    study = {
        "model": "distancing",
        "backend": "ode",
        "options": {"until": 365},
        "seed": 1,
        "scenarios": {"strict": {"alpha": 0.1}, "lax": {"alpha": 0.2}},
        "sweep": {"gamma": {"from": 0.04, "to": 0.06, "count": 5}},
        "sample": {
            "draws": 200,
            "parameters": {"I0": {"distribution": "randint", "low": 1, "high": 5}},
        },
        "find": {"alpha_20": {"vary": "alpha", "between": [0.1, 0.2], "where": "peak == 20"}},
    }

    def peak(table):
        threshold = 100 * table.gamma / table.alpha
        return 100 - threshold * (1 + np.log((100 - table.I0) / threshold))

    out = tmp_path / "out"
    assert command(write(study), "--out", out) == 1
    assert "600 of 2,000 searches for 'alpha_20' failed" in capsys.readouterr().err
    summary, found = (pd.read_csv(out / name) for name in ("summary.csv", "found.csv"))
    assert len(summary) == len(found) == 2000
    assert_allclose(summary.peak, peak(summary), rtol=1e-6)
    assert list(found.value.isna()) == list(peak(found.assign(alpha=0.1)) > 20)
    assert_allclose(peak(found.dropna(subset="value")), 20, rtol=1e-6)
    means = summary.groupby(["scenario", "gamma"]).peak.mean()
    gaps = pd.read_csv(out / "differences.csv").query("outcome == 'peak'").set_index("gamma")
    assert_allclose(gaps.difference, means["lax"] - means["strict"])
    ranking = pd.read_csv(out / "sensitivity.csv").query("outcome == 'peak_time'")
    assert_allclose(ranking.prcc, [-1] * 10)
    assert "600 of 2,000" in Page(out).text


def test_the_stored_dataset_is_pythons_and_repeats_the_study(write, tmp_path, no_report):
    sweep = {"beta": [0.4, 0.6, 0.8], "I0": [1, 2, 3]}
    study = {"model": "sir", "backend": ["ode", "ssa"], "options": {"runs": 20}, "sweep": sweep}
    result = cm.study(study, tmp_path)
    stored = xr.load_dataset(tmp_path / "results.nc")
    xr.testing.assert_identical(stored, result)
    assert stored.attrs["format"] == 1
    assert cm.loads(stored.attrs["model"]) == cm.load("sir")
    assert json.loads(stored.attrs["versions"])["numpy"] == np.__version__
    assert cm.study(write(f"{stored.attrs['study']}seed: {stored.attrs['seed']}")).equals(result)


def test_a_grid_with_a_sample_has_curves_a_map_and_sensitivities(tmp_path):
    model = {"parameters": dict.fromkeys("abc", 1), "compartments": {"X": 0}, "until": 1}
    study = {
        "model": model | {"reactions": {"making": "-> X @ a * b * c"}},
        "sweep": {"a": [1, 2, 3], "b": [4, 5, 6]},
        "sample": {"draws": 4, "parameters": {"c": UNIT}},
        "outcomes": {"made": "X_final"},
    }
    cm.study(study, tmp_path)
    page = Page(tmp_path)
    assert all(x in page.text for x in ("Along a", "Along b", "Over a and b", "Partial rank"))
    assert ["made" in each for each in page.figures] == [False, True, True, True, True]


def test_backends_with_different_horizons_say_so(write, tmp_path, capsys, no_report):
    study = {"model": "sir", "backend": ["ode", "final-size"], "options": {"until": 10}}
    assert command(write(study), "--out", tmp_path / "out") == 0
    assert re.search(r"(?s)until\n.* 10\n.* the end\n.*different times", capsys.readouterr().out)
    assert list(pd.read_csv(tmp_path / "out" / "summary.csv").until) == [10, np.inf]


def test_the_users_plot_settings_do_not_reach_the_report(tmp_path):
    cm.study({"model": "sir"}, tmp_path / "plain")
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        cm.study({"model": "sir"}, tmp_path / "styled")
    assert Page(tmp_path / "styled").links == Page(tmp_path / "plain").links


@pytest.mark.filterwarnings("error::xarray.SerializationWarning")
def test_a_setting_with_a_space_is_stored_as_a_coordinate(tmp_path, no_report):
    model = {
        "dimensions": {"city": ["São Paulo", "Rio"]},
        "parameters": {"w[city]": 1},
        "compartments": {"X": 0},
        "reactions": ["-> X @ w[São Paulo]"],
        "until": 1,
    }
    sample = {"draws": 3, "parameters": {"w[São Paulo]": UNIT}}
    cm.study({"model": model, "sample": sample}, tmp_path)
    stored = xr.load_dataset(tmp_path / "results.nc")
    assert_allclose(stored.X_final.coords["w[São_Paulo]"], stored.X_final)
    assert_allclose(stored["w[São Paulo]"], stored.X_final)


def test_users_text_stays_text(tmp_path):
    names = ["=1+1", "<script>alert(1)</script>", r"$\bad$ & {{ 7 * 7 }}", '_São, "Paulo" 東京']
    model = {"extends": "sir", "name": names[1], "description": names[1]}
    scenarios = {name: {"beta": 0.5 + k / 10} for k, name in enumerate(names)}
    words = {"name": f"</title>{names[1]}", "description": "<img src='x.png'>"}
    cm.study({"model": model, "scenarios": scenarios, **words}, tmp_path)
    page = Page(tmp_path)
    assert not page.tags & {"script", "link", "iframe"}
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert all(name in page.text and name in page.figures[0] for name in names)
    assert list(pd.read_csv(tmp_path / "summary.csv").scenario) == ["'=1+1", *names[1:]]
    assert set(pd.read_csv(tmp_path / "differences.csv").baseline) == {"'=1+1"}


def test_a_models_names_cannot_collide_with_ours(tmp_path, no_images):
    swept = ["point", "scenario", "draw", "backend", "error", "name", "value", "outcome", "low"]
    model = {
        "parameters": dict.fromkeys([*swept, "X_final", "parameter", "events", "k"], 1),
        "compartments": {"X": 0},
        "reactions": ["-> X @ k * scenario * draw * events * parameter"],
        "until": 1,
    }
    study = {
        "model": model,
        "scenarios": {"a": {"events": 1}, "b": {"events": 2}},
        "sweep": {name: [3] for name in swept},
        "sample": {"draws": 4, "parameters": {"parameter": UNIT}},
        "find": {"best": {"vary": "k", "between": [0, 1e6], "where": "X_final_ == 9"}},
        "seed": 1,
    }
    result = cm.study(study, tmp_path)
    summary, found = (pd.read_csv(tmp_path / name) for name in ("summary.csv", "found.csv"))
    assert (summary[swept] == 3).all(axis=None)
    assert list(summary.scenario_) == [*"aaaabbbb"]
    assert_allclose(summary.X_final_, 9 * summary.events * summary.parameter)
    assert_allclose(found.value, 1 / (found.events * found.parameter), rtol=1e-3)
    assert (found[["name_", "value_"]] == 3).all(axis=None)
    assert {"scenario_", "draw_", "outcome_", "parameter_"} <= set(result.dims)


def test_a_failed_point_sets_the_exit_status(write, tmp_path, capsys, no_images):
    study = write({"model": "sir", "backend": "ssa", "seed": 1, "sweep": {"I0": [1, 2.5, 3]}})
    assert command(study, "--out", tmp_path / "out") == 1
    assert re.search("1 of 3 points failed\n  ssa, I0 = 2.5: .*whole", capsys.readouterr().err)
    summary = pd.read_csv(tmp_path / "out" / "summary.csv")
    assert list(summary.peak.isna()) == list(summary.error.notna()) == [False, True, False]


def test_a_study_in_which_everything_fails_still_has_its_files(write, tmp_path, capsys):
    sample = {"draws": 3, "parameters": {"beta": UNIT}}
    study = {"model": "sir", "sweep": {"I0": [-1, -2]}, "sample": sample}
    assert command(write(study | {"scenarios": {"a": {}, "b": {}}}), "--out", tmp_path / "out") == 1
    assert "12 of 12 points failed" in Page(tmp_path / "out").text
    assert "Outcomes" not in capsys.readouterr().out


def test_a_difference_is_shown_with_its_range_over_the_draws(write, tmp_path, capsys, no_images):
    """The differences are 0, 1, ..., 40, whose middle 95% is from 1 to 39."""
    write("x\n" + "\n".join(map(str, range(41))), "draws.csv")
    study = {
        "model": "sir",
        "sample": {"from": "draws.csv"},
        "scenarios": {name: {"parameters": {"x": 0, "k": k}} for k, name in enumerate("ab")},
        "outcomes": {"cost": "k * x"},
    }
    assert command(write(study), "--out", tmp_path / "out") == 0
    for shown in (capsys.readouterr().out, Page(tmp_path / "out").text):
        assert "+20 (1 to 39)" in " ".join(shown.split())
        assert "confidence interval" not in shown


@pytest.mark.filterwarnings("ignore:the parameter 'N' is 100, but with the new 'I'")
@pytest.mark.parametrize("key", ["I0", "I"])
@pytest.mark.parametrize(("backend", "cases"), [("ssa", [1, 3]), ("ode", [1.2, 2.7])])
def test_sampled_counts_are_rounded_where_individuals_are_counted(write, key, backend, cases):
    table = write(f"{key},gamma\n1.2,0.3\n2.7,0.4\n", "draws.csv")
    study = {"model": "sir", "set": {"beta": 0}, "backend": backend, "sample": {"from": str(table)}}
    result = cm.study(study)
    assert_allclose(result[key], cases)
    assert_allclose(result.final_size, cases)
    assert_allclose(result.gamma, [0.3, 0.4])
