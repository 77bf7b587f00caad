"""The command, the output folder, the fitted model and the bundled example."""

import json
import runpy
import shutil

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import compartmental as cm
from compartmental.cli.fit import fit as command
from compartmental.fitting.api import check_fit
from tests.conftest import ROOT
from tests.fitting.independent import negative_binomial, sir_path

EXAMPLE = ROOT / "examples" / "fit"
DAYS = np.arange(1, 31)


@pytest.fixture(scope="module")
def example():
    return cm.fit(EXAMPLE / "fit.yaml")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_example_recovers_the_truth_of_its_labelled_table(example):
    script, text = (
        runpy.run_path(EXAMPLE / "simulate.py"),
        (EXAMPLE / "simulated_cases.csv").read_text(),
    )
    assert text == script["table"]() and text.startswith("# SIMULATED")
    truth = script["TRUTH"] | {"reported": script["REPORTED"], "k": script["DISPERSION"]}
    ratio = 2 * (
        example.log_likelihood
        - cm.log_likelihood(EXAMPLE / "fit.yaml")({name: truth[name] for name in example.estimates})
    )
    assert 0 < ratio < stats.chi2.isf(1e-4, 4)


def test_the_command_prints_and_writes(example, tmp_path, capsys):
    command(EXAMPLE / "fit.yaml", tmp_path / "a" / "out")
    printed, out = capsys.readouterr().out, tmp_path / "a" / "out"
    low, high = example.intervals["beta"]
    assert f"{low:.4g} to {high:.4g}" in printed and f"AIC {example.aic:.3f}" in printed

    record = json.loads((out / "fit.json").read_text())
    assert {*record["files"], "fit.json"} == set(contents(out)) > {"fit.png", "model-whole.yaml"}
    assert (record["format"], record["start"], record["observations"]) == (1, "2030-01-01", 88)
    assert str(EXAMPLE / "simulated_cases.csv") in record["inputs"]
    estimates = pd.read_csv(out / "estimates.csv", index_col="name")
    assert estimates["estimate"].to_dict() == approx(example.estimates) == record["estimates"]

    # The model file alone gives the expected values again, and the band is the noise about them.
    rows, values = pd.read_csv(out / "predictions.csv"), example.estimates
    daily = np.diff(cm.run(out / "model.yaml", until=90, step=1)["infection"])
    expected = values["reported"] * daily[rows["time"].astype(int) - 1]
    assert rows["expected"].values == approx(expected, rel=1e-6)
    band = negative_binomial(expected, values["k"]).interval(0.95)
    assert np.array_equal([rows["low"], rows["high"]], band)
    assert set(cm.load(out / "model.yaml").parameters) == {
        "N",
        "I0",
        "beta",
        "gamma",
        "k",
        "reported",
    }


def test_the_record_repeats_the_fit(example, tmp_path, monkeypatch):
    example.save(tmp_path)
    monkeypatch.chdir(EXAMPLE)
    record = json.loads((tmp_path / "fit.json").read_text())
    assert cm.log_likelihood(record["fit"])(record["estimates"]) == approx(record["log_likelihood"])


def outbreak(table, estimate, first, **more):
    """Noise-free prevalence in a town of 1,000."""
    return cm.fit(
        {
            "model": "sir",
            "set": {"N": 1000} | more,
            "estimate": {"beta": [0.1, 2], **estimate},
            "data": table(t=DAYS, y=sir_path(DAYS, 0.6, 0.25, 1000, first)[1]),
            "series": {"y": {"prevalence": "I", "noise": "normal", "sd": 1}},
            "starts": 1,
            "intervals": False,
        }
    )


@pytest.mark.parametrize(("first", "whole"), [(0.3, 1), (4.6, 5)])
def test_whole_counts_keep_a_case_and_fit_the_rest_again(table, first, whole):
    fit = outbreak(table, {"I0": [0.01, 50]}, first)
    assert fit.model.compartments["I"] == approx(first, rel=1e-4)
    assert dict(fit.whole_model.compartments) == {"S": 1000 - whole, "I": whole, "R": 0}
    fixed = outbreak(table, {}, first, I0=whole)
    assert fixed.whole_model is fixed.model
    assert fit.whole_model.parameters["beta"] == approx(fixed.estimates["beta"], rel=1e-5)
    assert fit.whole_model.with_values(I0=9).compartments["I"] == 9


@pytest.mark.parametrize(("first", "whole"), [(0.3, 1), (4.3, 4)])
def test_counts_made_from_a_fraction_are_rounded_in_their_formulas(table, first, whole):
    model = outbreak(table, {"share": [1e-6, 0.1]}, first, I0="share * N").whole_model
    assert model.parameters["share"] == approx(first / 1000, rel=1e-4)
    assert (model.compartments["I"], model.compartments["S"] % 1) == (whole, 0)
    assert model.with_values(share=0.02).compartments["I"] == 20


def test_a_fit_replaces_its_own_files_and_no_others(example, table, tmp_path):
    out = tmp_path / "out"
    example.save(out)
    (out / "notes.txt").write_text("mine")
    outbreak(table, {}, 1).save(out)
    before = contents(out)
    assert before["notes.txt"] == b"mine" and not {"model-whole.yaml", "profiles.csv"} & set(before)

    (out / "model.yaml").write_bytes(before["model.yaml"] + b"# my change\n")
    with pytest.raises(cm.CompartmentalError, match="model.yaml' .* has changed since"):
        example.save(out)
    (out / "fit.json").write_text("[]")
    with pytest.raises(cm.CompartmentalError, match="was not written by a fit"):
        example.save(out)
    with pytest.raises(cm.CompartmentalError, match="is not a folder"):
        example.save(out / "notes.txt" / "deeper")
    assert contents(out)["estimates.csv"] == before["estimates.csv"]


@pytest.mark.parametrize("model", ["out/model.yaml", "{extends: out/model.yaml}"])
def test_a_fit_does_not_replace_the_model_that_it_reads(example, tmp_path, model):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    example.save(tmp_path / "out")
    file = tmp_path / "fit.yaml"
    file.write_text(file.read_text().replace("model: sir", f"model: {model}"))
    with pytest.raises(cm.CompartmentalError, match="would replace an input"):
        cm.fit(file, tmp_path / "out")


def test_a_failure_while_writing_leaves_the_folder_as_it_was(example, tmp_path, monkeypatch):
    (tmp_path / "notes.txt").write_text("mine")

    def full_disk(figure, path):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("compartmental.fitting.results.fit.save_figure", full_disk)
    with pytest.raises(cm.CompartmentalError, match="No space left"):
        example.save(tmp_path)
    assert contents(tmp_path) == {"notes.txt": b"mine"}


def test_the_line_list_of_the_example_is_labelled_and_is_what_its_script_makes():
    folder = EXAMPLE.with_name("forecast")
    text = (folder / "simulated_line_list.csv").read_text()
    assert text == runpy.run_path(folder / "simulate.py")["table"]() and "SIMULATED" in text
    assert "35 observations" in check_fit(folder / "fit.yaml")


@pytest.mark.long
def test_the_example_goes_from_a_line_list_to_a_forecast_and_two_scenarios(tmp_path):
    shutil.copytree(EXAMPLE.with_name("forecast"), tmp_path, dirs_exist_ok=True)
    fit = cm.fit(tmp_path / "fit.yaml", tmp_path / "fitted")
    assert abs(fit.draws["R0"].mean() - 1.9) < stats.norm.isf(5e-5) * fit.draws["R0"].std() < 0.8
    assert str(fit.forecast["date"].max().date()) == "2030-05-03"
    cm.study(tmp_path / "scenarios.yaml", tmp_path / "scenarios")
    medians = pd.read_csv(tmp_path / "scenarios" / "series.csv").query("quantile == 0.5")
    peaks = medians.groupby("scenario")["value"].max()
    assert peaks["closure"] < 0.8 * peaks["no measures"]


def weekly_by_age(table, **data):
    days = ["2020-01-19", "2020-01-19", "2020-01-26", "2020-01-26"]
    file = table(date=days, age=["young", "old"] * 2, y=[5, 9, 8, 6])
    model = {
        "start": "2020-01-06",
        "dimensions": {"age": ["young", "old"]},
        "parameters": {"rate": 1},
        "compartments": {"X[age]": 0},
        "reactions": {"arrival[a in age]": "-> X[a] @ rate"},
    }
    return {
        "model": model,
        "estimate": {"rate": [0.1, 10]},
        "data": {"file": file, **data},
        "series": {"y[a in age]": {"incidence": "arrival[a]", "noise": "poisson"}},
    }


def test_predictions_end_with_the_date_and_the_stratum(table):
    rows = cm.fit(weekly_by_age(table) | {"starts": 1, "intervals": False}).predictions
    assert list(rows) == ["name", "time", "observed", "expected", "low", "high", "date", "age"]
    seen = rows.set_index(["age", "date"])["observed"]
    assert (seen["old", "2020-01-19"], seen["young", "2020-01-26"]) == (9, 8)


def test_check_says_which_days_the_first_and_last_rows_cover(table):
    assert "last 2020-01-19 to 2020-01-25 inclusive" in check_fit(weekly_by_age(table))
    line = check_fit(weekly_by_age(table, dates="iso-weeks"))
    assert "covers 2020-01-13 to 2020-01-19 inclusive, and the last 2020-01-20 to" in line
