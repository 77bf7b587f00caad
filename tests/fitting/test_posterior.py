"""Posteriors and forecasts against conjugate laws and quadrature; their files; resuming."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from pytest import approx
from scipy import stats

import compartmental as cm
from compartmental.fitting.read.fit_file import read_fit
from compartmental.fitting.results.output import checked_folder, publish
from compartmental.fitting.sample import metropolis, nuts
from compartmental.fitting.sample.metropolis import measure_scales
from compartmental.fitting.target import FitTarget
from compartmental.workflow.execution import local
from tests.agreement import FALSE_ALARM, mean_agrees
from tests.conftest import ROOT
from tests.fitting.independent import DEATH, DEATHS, deaths_log_likelihood

COUNTS = [3, 7, 4]
GAMMA = stats.gamma(2 + sum(COUNTS), scale=1 / (1 + len(COUNTS)))
Z = stats.norm.isf(FALSE_ALARM / 2)


def arrivals(folder, **more):
    """A Poisson rate with the prior Gamma(2, 1), whose posterior is `GAMMA`."""
    rows = "".join(f"2030-01-0{day},{count}\n" for day, count in enumerate(COUNTS, 2))
    (folder / "data.csv").write_text("date,y\n" + rows)
    model = {"parameters": {"rate": 1}, "compartments": {"X": 0}, "start": "2030-01-01"}
    return {
        "model": model | {"reactions": {"arrival": "-> X @ rate"}},
        "method": "posterior",
        "estimate": {"rate": {"between": [0, 50], "prior": {"distribution": "gamma", "a": 2}}},
        "data": folder / "data.csv",
        "series": {"y": {"incidence": "arrival", "noise": "poisson"}},
        "forecast": {"until": "2030-01-10", "every": 3},
    } | more


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("posterior")
    return cm.fit(arrivals(folder), folder / "out"), folder


def share_agrees(share, expected, size):
    return abs(share - expected) <= Z * np.sqrt(expected * (1 - expected) / size)


def quantiles_agree(rows, cdf, size):
    """Whether each value of a count could be that quantile in a sample of this size."""
    return all(
        share_agrees(np.clip(share, cdf(value - 1), cdf(value)), share, size)
        for share, value in zip(rows["quantile"], rows["value"], strict=True)
    )


def test_a_conjugate_posterior(fitted):
    fit, _ = fitted
    values = fit.intervals["rate"][0], fit.estimates["rate"], fit.intervals["rate"][1]
    for value, share in zip(values, (0.025, 0.5, 0.975), strict=True):
        assert share_agrees(GAMMA.cdf(value), share, 400)
    error = Z * GAMMA.std() / np.sqrt(400)
    assert abs(fit.draws["rate"].mean() - GAMMA.mean()) < error
    assert abs(fit.draws["rate"].mean() - np.mean(COUNTS)) > error


def test_the_forecast_carries_the_uncertainty_of_the_rate(fitted):
    table = fitted[0].forecast
    assert list(table) == ["series", "time", "date", "quantile", "value"]
    assert table["date"].astype(str).unique().tolist() == ["2030-01-07", "2030-01-10"]
    assert quantiles_agree(table, stats.nbinom(16, 4 / 7).cdf, 1000)
    assert not quantiles_agree(table, stats.poisson(12).cdf, 1000)


def test_the_first_steps_of_a_forecast_are_about_one_standard_error(tmp_path):
    """The log of a Poisson rate has the standard error 1 / √count."""
    source = arrivals(tmp_path, method=None, estimate={"rate": [1, 1e7]})
    source["data"].write_text("date,y\n2030-01-02,5000\n2030-01-03,5000\n")
    setup = read_fit({key: value for key, value in source.items() if value})
    objective = FitTarget(setup.likelihood, setup.unknowns)
    scales = measure_scales(objective, objective.points(np.array([5e3])))["scales"]
    assert scales == approx([0.01], rel=0.05)


def test_the_forecast_of_a_maximum_draws_in_proportion_to_the_likelihood(tmp_path):
    fit = cm.fit(arrivals(tmp_path, method=None, estimate={"rate": [0.1, 50]}))
    assert fit.draws is None and fit.estimates["rate"] == approx(14 / 3, rel=1e-4)
    assert quantiles_agree(fit.forecast, stats.nbinom(14, 3 / 6).cdf, 1000)
    assert not quantiles_agree(fit.forecast, stats.poisson(14).cdf, 1000)


def test_the_files_of_a_posterior(fitted):
    fit, out = fitted[0], fitted[1] / "out"
    draws = pd.read_csv(out / "draws.csv")
    assert draws.values == approx(fit.draws.values) and draws.shape == (2000, 1)
    with xarray.open_dataset(out / "posterior.nc", group="posterior") as posterior:
        assert posterior["rate"].dims == ("chain", "draw") and posterior.sizes["chain"] == 4
        assert np.array_equal(posterior["rate"].values.ravel(), fit.draws["rate"])
    with xarray.open_datatree(out / "posterior.nc") as tree:
        assert not tree["sample_stats"]["diverging"].any()
        assert tree["observed_data"]["y"].dtype == tree["posterior_predictive"]["y"].dtype == int
        expected = stats.poisson.logpmf(COUNTS, fit.draws.values)
        assert tree["log_likelihood"]["y"].values.reshape(-1, 3) == approx(expected)
    assert pd.read_csv(out / "forecast.csv")["value"].tolist() == fit.forecast["value"].tolist()
    row = pd.read_csv(out / "estimates.csv").iloc[0]
    assert (
        row["ess"] >= 400 and row["r_hat"] <= 1.02 and row["mean"] == approx(draws["rate"].mean())
    )
    record = json.loads((out / "fit.json").read_text())
    assert record["settings"]["method"] == "posterior"
    assert record["versions"].keys() >= {"emcee", "arviz-stats"}
    page = (out / "report.html").read_text()
    assert all(title in page for title in ("the forecast", "Priors and posteriors", "Traces"))


def test_a_figure_shows_in_a_notebook_that_has_not_loaded_pyplot(fitted):
    assert fitted[0].plot()._repr_png_().startswith(b"\x89PNG")


def test_a_fit_that_is_stopped_resumes_with_the_same_numbers(fitted, tmp_path, monkeypatch):
    real, calls = nuts.nuts_steps, []

    def nuts_steps(objective, **arguments):
        calls.append(arguments["seed"])
        if len(calls) == 7:
            raise KeyboardInterrupt
        return real(objective, **arguments)

    monkeypatch.setattr(nuts, "nuts_steps", nuts_steps)
    with pytest.raises(KeyboardInterrupt):
        cm.fit(arrivals(tmp_path), tmp_path / "out", workers=1)
    assert cm.fit(arrivals(tmp_path), tmp_path / "out", workers=1).draws.equals(fitted[0].draws)
    assert len(calls) == len({tuple(seed) for seed in calls}) + 1


@pytest.mark.long
def test_other_data_in_the_same_folder_are_fitted_afresh(tmp_path):
    source = arrivals(tmp_path)
    before = cm.fit(source, tmp_path / "out").estimates["rate"]
    source["data"].write_text(source["data"].read_text().replace(",7", ",27"))
    assert cm.fit(source, tmp_path / "out").estimates["rate"] == approx(before + 5, abs=0.5)


def deaths(table, backend, **more):
    return {
        "model": DEATH,
        "backend": backend,
        "method": "posterior",
        "estimate": {"mu": {"between": [0, 3], "prior": {"distribution": "expon", "scale": 0.2}}},
        "data": table(t=[1, 2, 3, 4], y=DEATHS),
        "series": {"y": {"incidence": "death", "noise": "none"}},
        "forecast": {"until": 6, "every": 2},
    } | more


@pytest.mark.parametrize(
    ("backend", "ess"),
    [
        ("ssa", 200),
        pytest.param("ssa", 4000, marks=pytest.mark.long),
        pytest.param("master", 2000, marks=pytest.mark.long),
    ],
)
def test_a_hidden_chain_has_the_posterior_and_forecast_of_quadrature(table, backend, ess):
    mu = np.linspace(1e-3, 3, 3000)
    weights = np.exp(deaths_log_likelihood(mu) - mu / 0.2)
    weights /= weights.sum()
    fit, mean = cm.fit(deaths(table, backend, ess=ess, draws=10 * ess, starts=1)), weights @ mu
    error = Z * np.sqrt(weights @ (mu - mean) ** 2 / ess)
    assert abs(fit.draws["mu"].mean() - mean) < error < abs(fit.draws["mu"].mean() - 1.25 * mean)
    assert share_agrees(weights[mu < fit.intervals["mu"][1]].sum(), 0.975, ess)

    def law(alive):
        return lambda count: weights @ stats.binom.cdf(count, alive, -np.expm1(-2 * mu))

    assert quantiles_agree(fit.forecast, law(6), 1000)
    assert not quantiles_agree(fit.forecast, law(8), 1000)


KILLED_WHILE_MOVING = """
import json, os, pathlib, signal, sys
import compartmental as cm

def replace(path, target, real=pathlib.Path.replace):
    if pathlib.Path(target) == pathlib.Path(sys.argv[2], "fit.png"):
        os.kill(os.getpid(), signal.SIGKILL)
    return real(path, target)

pathlib.Path.replace = replace
cm.fit(json.loads(sys.argv[1]), sys.argv[2], workers=1)
"""
KILLED = """
import json, os, signal, sys
import compartmental as cm
from compartmental.fitting.sample import metropolis

def metropolis_steps(objective, real=metropolis.metropolis_steps, **arguments):
    if arguments["seed"] == [0, 2, 51]:
        os.kill(os.getpid(), signal.SIGKILL)
    return real(objective, **arguments)

metropolis.metropolis_steps = metropolis_steps
cm.fit(json.loads(sys.argv[1]), sys.argv[2], workers=1)
"""


@pytest.mark.long
def test_a_filters_fit_that_is_killed_resumes_with_the_same_numbers(table, tmp_path, monkeypatch):
    source, out = deaths(table, "ssa", ess=50, starts=2), tmp_path / "out"
    killed = subprocess.run([sys.executable, "-c", KILLED, json.dumps(source), out])
    assert killed.returncode == -signal.SIGKILL
    unbroken, real, seeds = cm.fit(source, workers=1), metropolis.metropolis_steps, []

    def metropolis_steps(objective, **arguments):
        seeds.append(arguments["seed"])
        return real(objective, **arguments)

    monkeypatch.setattr(metropolis, "metropolis_steps", metropolis_steps)
    resumed = cm.fit(source, out, workers=1)
    assert seeds[0] == [0, 2, 51]
    assert resumed.draws.equals(unbroken.draws) and resumed.forecast.equals(unbroken.forecast)


@pytest.mark.long
@pytest.mark.parametrize("backend", ["ssa", "master"])
def test_workers_and_a_cluster_give_the_same_numbers(table, monkeypatch, backend):
    distributed = pytest.importorskip("distributed")
    source = deaths(table, backend, ess=50, starts=2)
    alone = cm.fit(source, workers=1)
    monkeypatch.setattr(local, "_wants_processes", lambda *_: True)
    assert cm.fit(source, workers=2).draws.equals(alone.draws)
    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with distributed.LocalCluster(processes=False, protocol="tcp", **options) as cluster:
        remote = cm.fit(source, scheduler=cluster.scheduler_address)
    assert remote.draws.equals(alone.draws) and remote.forecast.equals(alone.forecast)


@pytest.mark.filterwarnings("ignore:the chains are too short")
def test_chains_in_different_modes_are_warned_of(tmp_path):
    series = {"y": {"prevalence": "a ^ 2", "noise": "normal", "sd": 0.3}}
    source = arrivals(tmp_path, estimate={"a": [-4, 4]}, series=series, max_iterations=30)
    with pytest.warns(cm.CompartmentalWarning, match="the chains disagree about 'a'"):
        cm.fit(source)


def test_a_prior_that_the_method_passes_over_is_warned_of(tmp_path):
    with pytest.warns(cm.CompartmentalWarning, match="no account of the prior of 'rate'"):
        cm.fit(arrivals(tmp_path, method=None, forecast=None, starts=1, intervals=False))


@pytest.mark.long
def test_a_fit_that_is_killed_while_it_moves_its_files_can_replace_them(tmp_path):
    source = arrivals(tmp_path, method=None, forecast=None, estimate={"rate": [1, 50]})
    source["data"] = str(source["data"])
    arguments = [sys.executable, "-c", KILLED_WHILE_MOVING, json.dumps(source), tmp_path / "out"]
    assert subprocess.run(arguments).returncode == -signal.SIGKILL
    assert (tmp_path / "out" / "estimates.csv").exists()
    assert not (tmp_path / "out" / "fit.json").exists()
    assert cm.fit(source, tmp_path / "out").estimates["rate"] == approx(14 / 3, rel=1e-4)
    assert not list((tmp_path / "out").glob(".*"))


def test_files_that_were_moved_before_an_interruption_are_still_ours(fitted, tmp_path, monkeypatch):
    real = Path.replace

    def replace(path, target):
        if target == tmp_path / "fit.png":
            raise KeyboardInterrupt
        return real(path, target)

    out = checked_folder(setup := read_fit(arrivals(fitted[1])), tmp_path)
    writers = dict.fromkeys(["estimates.csv", "fit.png"], lambda path: path.write_text("ours"))
    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(KeyboardInterrupt):
        publish(out, writers)
    checked_folder(setup, tmp_path)
    (tmp_path / "estimates.csv").write_text("edited")
    with pytest.raises(cm.CompartmentalError, match="has changed since"):
        checked_folder(setup, tmp_path)


def test_the_stored_posterior_opens_and_feeds_a_study(tmp_path):
    """Its prior and its four counts, which add up to 20, give the law Gamma(22, rate 5)."""
    stored = shutil.copytree(ROOT / "tests" / "samples" / "posterior", tmp_path / "posterior")
    with xarray.open_dataset(stored / "posterior.nc", group="posterior") as posterior:
        rates = posterior["rate"].values.ravel()
    assert mean_agrees(rates, 4.4) and not mean_agrees(rates, 5)
    study = {"model": str(stored / "model.yaml"), "sample": {"from": str(stored)}}
    result = cm.study(study | {"outcomes": {"early": "at(X, 2)"}})
    assert np.sort(result["early"].values.ravel()) == approx(2 * np.sort(rates))
    # The folder is still known for a fit's own, so a fit may replace its files.
    checked_folder(read_fit(ROOT / "tests" / "samples" / "posterior.yaml"), stored)
