"""The draws behind the predictions of a maximum-likelihood fit, against exact posteriors."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

from compartmental.fitting.estimate import Estimate
from compartmental.fitting.read.fit_file import read_fit
from compartmental.fitting.sample.plausible import add_plausible_draws
from compartmental.fitting.target import FitTarget
from tests.fitting.clock import CLOCK
from tests.fitting.independent import DEATH, DEATHS, deaths_log_likelihood

LEVELS = [0.05, 0.5, 0.95]


def draws_at(values, estimate, counts, series, **more):
    data = pd.DataFrame({"t": np.arange(1, len(counts) + 1), "y": counts})
    setup = read_fit({"estimate": estimate, "data": data, "series": {"y": series}} | more)
    found = Estimate(values, {}, 0.0)
    add_plausible_draws(found, FitTarget(setup.likelihood, setup.unknowns), setup.settings)
    return found.draws


def test_a_skewed_likelihood_is_followed_without_chains():
    """With 6 cases in 3 days and a flat prior on its logarithm, the rate is gamma-distributed."""
    series = {"incidence": "case", "noise": "poisson"}
    draws = draws_at({"k": 2.0}, {"k": [0.01, 1000]}, [1, 3, 2], series, model=CLOCK)
    assert not draws.diagnostics
    exact = stats.gamma(6, scale=1 / 3)
    assert exact.cdf(np.quantile(draws.rows, LEVELS)) == approx(LEVELS, abs=0.025)


@pytest.mark.long
def test_a_ridge_is_covered_from_end_to_end():
    """Only the product of two unknowns is known, so the logarithm of each is uniform."""
    series = {"incidence": "case", "reporting": "rho", "noise": "poisson"}
    estimate = {"k": [10, 1e5], "rho": [0.01, 1]}
    draws = draws_at({"k": 200.0, "rho": 0.5}, estimate, [100] * 20, series, model=CLOCK)
    assert np.quantile(1 + np.log10(draws.rows[:, 1]) / 2, LEVELS) == approx(LEVELS, abs=0.08)


@pytest.mark.long
def test_a_few_filters_give_nearly_the_exact_posterior():
    series = {"incidence": "death", "noise": "none"}
    draws = draws_at({"mu": 0.3}, {"mu": [0.01, 3]}, DEATHS, series, model=DEATH, backend="ssa")
    assert not draws.diagnostics
    rates = np.geomspace(0.01, 3, 2000)
    cdf = np.cumsum(np.exp([deaths_log_likelihood(rate) for rate in rates]))
    reached = np.interp(np.quantile(draws.rows, LEVELS), rates, cdf / cdf[-1])
    assert reached == approx(LEVELS, abs=0.05)
