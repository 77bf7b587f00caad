"""The samplers on targets where they are likely to fail, against the exact posteriors."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray
from arviz_stats.base import array_stats
from pytest import approx
from scipy import signal, stats

import compartmental as cm
from compartmental.fitting.driver import estimate
from compartmental.fitting.read.fit_file import read_fit
from compartmental.fitting.results import output
from compartmental.fitting.results.posterior_file import write_posterior
from compartmental.fitting.sample.ensemble import _mixing
from compartmental.fitting.summarise import summarise
from compartmental.fitting.target import FitTarget
from compartmental.plugin import Inference
from tests.agreement import FALSE_ALARM

Z = stats.norm.isf(FALSE_ALARM / 2)
IDLE = {"compartments": {"X": 0}, "parameters": {"k": 1}, "reactions": {"arrival": "-> X @ k"}}


@pytest.fixture
def without_gradient(monkeypatch):
    monkeypatch.setattr(FitTarget, "has_gradient", False)


def has_quantiles(draws, cdf, ess=400):
    """Whether the draws' 5%, 50% and 95% quantiles could come from that distribution."""
    shares = np.array([0.05, 0.5, 0.95])
    errors = np.sqrt(shares * (1 - shares) / (ess / np.array([2, 1, 2])))
    return bool((np.abs(cdf(np.quantile(draws, shares)) - shares) < Z * errors).all())


def ridge(**more):
    """The data fix beta - gamma = 0.2 closely, so gamma is uniform between its bounds."""
    days = np.arange(1, 31)
    counts = np.random.default_rng(0).poisson(10 * np.exp(0.2 * days))
    model = {"parameters": {"beta": 1, "gamma": 0.5}, "compartments": {"I": 10}}
    return {
        "model": model | {"reactions": {"a": "I -> 2 I @ beta * I", "b": "I -> @ gamma * I"}},
        "method": "posterior",
        "estimate": {"beta": [0.1, 5], "gamma": [0.05, 2]},
        "data": pd.DataFrame({"t": days, "y": counts}),
        "series": {"y": {"prevalence": "I", "noise": "poisson"}},
    } | more


def test_emcee_covers_a_ridge(without_gradient):
    fit = cm.fit(ridge(starts=1, chains=2), workers=1)
    assert has_quantiles(fit.draws["gamma"], stats.uniform(0.05, 1.95).cdf)
    assert not has_quantiles(fit.draws["gamma"], stats.uniform(1.1, 0.9).cdf)


def test_arviz_sees_in_the_stored_draws_that_emcee_has_not_mixed(without_gradient, tmp_path):
    setup, found = estimate(read_fit(ridge(starts=1, chains=2, max_iterations=20)))
    assert "too short to be trusted" in found.warnings[0].problem.message
    write_posterior(setup, found, tmp_path / "posterior.nc")
    with xarray.open_dataset(tmp_path / "posterior.nc", group="posterior") as posterior:
        ess = array_stats.ess(posterior["gamma"].values)
    assert ess == approx(output.estimates_table(setup, found)["ess"][1]) and ess < 64


def running_sums(count=30, **more):
    """Standard normal unknowns, whose running sums times 0.1 are seen with noise of sd 0.03."""
    random = np.random.default_rng(1)
    design = 0.1 * np.tri(count)
    seen = design @ random.standard_normal(count) + 0.03 * random.standard_normal(count)
    covariance = np.linalg.inv(np.eye(count) + design.T @ design / 0.03**2)
    exact = stats.norm(covariance @ design.T @ seen / 0.03**2, np.sqrt(covariance.diagonal()))
    total = " + ".join(f"if(t > {k + 0.5}, z{k}, 0)" for k in range(count))
    prior = {"between": [-8, 8], "prior": {"distribution": "norm"}}
    source = {
        "model": IDLE,
        "method": "posterior",
        "estimate": {f"z{k}": prior for k in range(count)},
        "data": pd.DataFrame({"t": np.arange(1, count + 1), "y": seen}),
        "series": {"y": {"prevalence": f"0.1 * ({total})", "noise": "normal", "sd": 0.03}},
    }
    return source | more, exact


def agrees_with_normals(draws, exact):
    errors = (draws.mean(axis=0) - exact.mean()) / exact.std()
    ratios = draws.std(axis=0) / exact.std()
    limit = stats.norm.isf(FALSE_ALARM / 4 / len(errors)) / np.sqrt(400)
    return np.abs(errors).max() < limit and np.abs(np.log(ratios)).max() < limit


@pytest.mark.long
def test_emcee_in_thirty_dimensions_is_right_but_warns(without_gradient):
    source, exact = running_sums(starts=1)
    with pytest.warns(cm.CompartmentalWarning, match="emcee is not reliable with 30 unknowns"):
        fit = cm.fit(source, workers=1)
    assert agrees_with_normals(fit.draws.values, exact)
    assert not agrees_with_normals(fit.draws.values + 0.33 * exact.std(), exact)


def test_walkers_that_have_not_mixed_are_not_counted_as_independent():
    """An AR(1) series with the coefficient r has the autocorrelation time (1 + r) / (1 - r)."""
    noise = np.random.default_rng(0).standard_normal((4, 700, 32, 1))
    walkers = signal.lfilter([1], [1, -0.8], noise, axis=1)[:, 200:]
    time, independent = _mixing(walkers)
    assert time == approx(9, rel=0.15) and independent > 20
    assert _mixing(walkers[:, :, :1] + 0.01 * noise[:, 200:])[1] < 2
    assert _mixing(noise[:, :1] + 0.01 * noise[:, :150])[0] > 50


def test_chains_that_end_short_of_the_stopping_rule_are_warned_of():
    setup = read_fit(ridge(ess=400))
    draws = 1 + 0.1 * np.random.default_rng(0).standard_normal((4, 500, 2))
    draws[0, :, 1] += 0.06
    assert 1.02 < array_stats.rhat(draws[..., 1]) < 1.05
    target = FitTarget(setup.likelihood, setup.unknowns)
    found = summarise(target, setup.settings, Inference(draws=draws))
    assert [(each.kind, each.name) for each in found.warnings] == [("chains-disagree", "gamma")]


def is_calibrated(shares):
    """Whether the posterior probabilities below the true values are uniform, in each column."""
    level = FALSE_ALARM / 2 / shares.shape[1]
    shape = [stats.kstest(column, "uniform").pvalue for column in shares.T]
    squares = (stats.norm.ppf(shares) ** 2).sum(axis=0)
    width = 2 * np.minimum(*(f(squares, len(shares)) for f in (stats.chi2.cdf, stats.chi2.sf)))
    return min(*shape, *width) > level


def calibration(simulate, count):
    """Simulation-based calibration (Talts and others 2018), with a negative control.

    `simulate(random)` gives a fit file whose data come from its prior, and the true values.
    """
    shares, narrowed = [], []
    for number in range(count):
        source, truth = simulate(np.random.default_rng([7, number]))
        with warnings.catch_warnings(action="ignore", category=cm.CompartmentalWarning):
            draws = cm.fit(source | {"seed": number}, workers=1).draws[list(truth)].values
        narrow = np.median(draws, axis=0) + 0.5 * (draws - np.median(draws, axis=0))
        for found, each in ((shares, draws), (narrowed, narrow)):
            found.append(((each < list(truth.values())).sum(axis=0) + 0.5) / (len(each) + 1))
    assert is_calibrated(np.array(shares))
    assert not is_calibrated(np.array(narrowed))


@pytest.mark.long
def test_emcee_is_calibrated(without_gradient):
    def simulate(random):
        """Arrivals at the rate k that leave at the rate mu, whose mean number has a closed form."""
        k, mu = random.lognormal([3, -1], 0.7)
        times = np.arange(1.0, 7)
        counts = random.poisson(k / mu * -np.expm1(-mu * times))
        prior = {"distribution": "lognorm", "s": 0.7}
        model = IDLE | {"parameters": {"k": 1, "mu": 1}}
        source = {
            "model": model | {"reactions": {"arrival": "-> X @ k", "exit": "X -> @ mu * X"}},
            "method": "posterior",
            "estimate": {
                "k": {"between": [0, 1e4], "prior": prior | {"scale": np.exp(3)}},
                "mu": {"between": [0, 50], "prior": prior | {"scale": np.exp(-1)}},
            },
            "data": pd.DataFrame({"t": times, "y": counts}),
            "series": {"y": {"prevalence": "X", "noise": "poisson"}},
        }
        return source | {"chains": 2, "starts": 1, "ess": 100}, {"k": k, "mu": mu}

    calibration(simulate, 60)
