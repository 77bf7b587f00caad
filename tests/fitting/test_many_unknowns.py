"""The German deaths with a weekly walk, against values on which Numba, JAX and Stan agree."""

import numpy as np
import pytest
import yaml
from pytest import approx

import compartmental as cm
from compartmental.fitting.read.fit_file import read_fit
from compartmental.fitting.target import FitTarget
from tests.conftest import ROOT
from tests.fitting.test_samplers import Z
from tests.gradients.germany import BETA, FILE

pytestmark = pytest.mark.long
RK4 = {"method": "rk4", "dt": 1}
QUANTILES = {
    "s": (0.254, 0.340, 0.468),
    "phi": (85.5, 167.8, 316),
    "i0": (1855, 3107, 4833),
    "beta(0)": np.array([2.49, 3.527, 4.84]) / 5,
    "beta(28)": np.array([0.400, 0.551, 0.729]) / 5,
    "beta(133)": np.array([0.862, 1.211, 1.710]) / 5,
    "beta(217)": np.array([1.423, 1.866, 2.403]) / 5,
    "beta(273)": np.array([0.794, 1.085, 1.414]) / 5,
}


def source(data, name="germany", **more):
    content = yaml.safe_load(
        (ROOT / "tests" / "fitting" / "outbreaks" / f"{name}.yaml").read_text()
    )
    content["data"]["file"] = str(data / FILE)
    return content | {"options": RK4} | more


def daily(data, **more):
    content = source(data, **more)
    content["estimate"]["beta"]["walk"]["every"] = 1
    content["estimate"]["s"]["prior"]["scale"] = 0.3 / np.sqrt(7)
    return content


def test_the_log_density_and_its_gradient_at_a_test_point(shared_data):
    """The reference values are those of the logarithms of the unknowns."""
    values = np.array([*BETA, 0.2, 1e4, 20])
    setup = read_fit(source(shared_data))
    prior = FitTarget(setup.likelihood, setup.unknowns).prior

    def log_prior(logs):
        return prior.log_density_of_values(np.exp(logs)) + logs.sum(axis=-1)

    log_p = cm.log_likelihood(source(shared_data))
    assert log_p.names[::51] == ("beta(0)", "beta(357)") and log_p.names[52:] == ("s", "i0", "phi")
    logs = np.log(values)
    assert log_prior(logs) == approx(9.68882810, abs=1e-7)
    assert log_p(values) + log_prior(logs) == approx(-546.50621030, abs=1e-6)
    moves = 1e-5 * np.eye(len(values))
    gradient = (log_prior(logs + moves) - log_prior(logs - moves)) / 2e-5
    gradient += log_p.gradient(values) * values
    expected = [-24.46774557, 227.23693291, -6.20079034, -26.73930441, -226.02320629]
    assert gradient[[0, 29, 52, 53, 54]] == approx(expected, abs=1e-5)


@pytest.mark.parametrize("method", ["posterior", "laplace"])
def test_the_posterior(shared_data, method):
    draws = cm.fit(source(shared_data, method=method), workers=1).draws
    shares = np.array([0.05, 0.5, 0.95])
    errors = Z * np.sqrt(shares * (1 - shares) / 400)
    for key, quantiles in QUANTILES.items():
        found = (draws[key].values[:, None] < quantiles).mean(axis=0)
        assert (np.abs(found - shares) < errors).all(), key
    assert abs((1.1 * draws["s"] < QUANTILES["s"][1]).mean() - 0.5) > errors[1]


def test_fatality_by_age_follows_the_deaths_per_head(shared_data):
    """The ages share one curve, so the ratio of two fatalities is nearly that of their totals."""
    fit = cm.fit(source(shared_data, "germany_by_age", method="laplace"), workers=1)
    totals = fit.predictions.groupby("age")["observed"].sum()
    ratio = (fit.draws["fatality[80+]"] / fit.draws["fatality[60-79]"]).median()
    assert ratio == approx(totals["80+"] / 0.07 / (totals["60-79"] / 0.22), rel=0.25)
