"""Priors against SciPy, their tapes against NumPy, and the errors in writing them."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import compartmental as cm
from compartmental.fitting.read.fit_file import read_fit
from compartmental.fitting.target import FitTarget
from tests.agreement import FALSE_ALARM
from tests.fitting.linear_gaussian import use_linear_gradient

MODEL = {
    "dimensions": {"age": ["0-4", "5 to 9", "old, frail"]},
    "parameters": {"k": 1, "base[age]": [1, 2, 3], "season": {"times": [0, 1], "values": [1, 2]}},
    "compartments": {"X": 0},
    "reactions": {"arrival": "-> X @ k * season"},
}
POSITIVE = {"prior": {"distribution": "gamma", "a": 30, "scale": 0.05}}


def source(estimate, prevalence="k", **more):
    return {
        "model": MODEL,
        "method": "posterior",
        "estimate": estimate,
        "data": pd.DataFrame({"t": [1, 2, 3], "y": [1.0, 2, 3]}),
        "series": {"y": {"prevalence": prevalence, "noise": "normal", "sd": 1}},
    } | more


def target_of(*arguments, **more):
    setup = read_fit(source(*arguments, **more))
    return FitTarget(setup.likelihood, setup.unknowns)


FAMILIES = [
    ("norm", {"loc": "a", "scale": "b"}, None),
    ("norm", {"mean": "-20 * a", "sd": "b"}, [0, 2]),
    ("norm", {"loc": "a", "scale": "b"}, [0, np.inf]),
    ("cauchy", {"loc": "a", "scale": "b"}, [-1, 3]),
    ("logistic", {"loc": "a", "scale": "b"}, [-np.inf, 3]),
    ("laplace", {"loc": "a", "scale": "b"}, None),
    ("t", {"df": "3 * a", "scale": "b"}, None),
    ("halfnorm", {"scale": "a * b"}, [0.5, 3]),
    ("halfcauchy", {"scale": "a ^ b"}, [0, 3]),
    ("expon", {"loc": "a", "scale": "b"}, [0, 9]),
    ("lognorm", {"s": "b", "scale": "a / 10"}, [0, 1]),
    ("lognorm", {"mean": "a", "sd": "b"}, None),
    ("gamma", {"mean": "a", "sd": "b / 2"}, None),
    ("invgamma", {"a": "3 * a", "scale": "b"}, None),
    ("weibull_min", {"mean": "a", "sd": "b"}, [0.1, 5]),
    ("beta", {"a": "a", "b": "max(b, 1)"}, None),
    ("uniform", {"low": "-a", "high": "b"}, [-1, 9]),
    ("triang", {"c": "a / (a + b)", "scale": "b"}, None),
    ("loguniform", {"a": "a / 10", "b": "10 * b"}, [0.3, 99]),
    ("truncnorm", {"a": "-a", "b": "b"}, None),
]


def scipy_prior(name, arguments, a, b):
    """The distribution of k, with any mean and sd converted by a root finder."""
    from scipy.optimize import brentq

    values = {k: eval(v.replace("^", "**"), {"a": a, "b": b}) for k, v in arguments.items()}
    family = getattr(stats, name)
    if "low" in values:
        return family(values["low"], values["high"] - values["low"])
    if "sd" not in values:
        return family(**values)
    if name == "norm":
        return family(values["mean"], values["sd"])
    ratio = values["sd"] / values["mean"]
    shape = brentq(lambda x: family.std(x) / family.mean(x) - ratio, 0.2, 15, xtol=1e-13)
    return family(shape, scale=values["mean"] / family.mean(shape))


@pytest.mark.parametrize(("name", "arguments", "bounds"), FAMILIES)
def test_a_prior_that_reads_unknowns_is_normalised_and_differentiated(
    monkeypatch, name, arguments, bounds
):
    use_linear_gradient(monkeypatch, {"k": np.ones(3)}, [1, 2, 3], 1)
    entry = {"prior": {"distribution": name, **arguments}} | ({"between": bounds} if bounds else {})
    target = target_of({"k": entry, "a": POSITIVE, "b": POSITIVE})
    point = np.array([0.4, 0.3, 0.6])
    k, a, b = values = target.values(point)
    assert target.points(values) == approx(point)
    prior = scipy_prior(name, arguments, a, b)
    low, high = bounds or (-np.inf, np.inf)
    expected = prior.logpdf(k) - np.log(prior.sf(low) - prior.sf(high))
    expected += stats.gamma.logpdf([a, b], 30, scale=0.05).sum()
    assert target.prior.log_density_of_values(values) == approx(expected)

    moves = 1e-6 * np.eye(3)
    jacobian = (target.values(point + moves) - target.values(point - moves)) / 2e-6
    expected += np.linalg.slogdet(jacobian)[1] + stats.norm.logpdf([1, 2, 3], k).sum()
    (log_density,), (gradient,) = target.gradient(point)
    assert log_density == approx(expected)
    differences = (target.log_prior(point + moves) - target.log_prior(point - moves)) / 2e-6
    assert gradient == approx(differences + jacobian[:, 0] * (6 - 3 * k), rel=1e-5, abs=1e-6)


def test_a_prior_that_only_scipy_has_is_evaluated_but_has_no_gradient(monkeypatch):
    use_linear_gradient(monkeypatch, {"k": np.ones(3)}, [1, 2, 3], 1)
    target = target_of({"k": {"prior": {"distribution": "rayleigh", "scale": "a"}}, "a": POSITIVE})
    assert target.why_no_gradient == "the prior of 'k' cannot be differentiated"
    expected = stats.rayleigh.logpdf(0.7, scale=2) + stats.gamma.logpdf(2, 30, scale=0.05)
    assert target.prior.log_density_of_values(np.array([0.7, 2])) == approx(expected)


def test_strata_are_unknowns_whose_priors_read_constants_and_derived_parameters():
    prior = {"distribution": "norm", "loc": "base[x] + twice", "scale": 'if(x == "0-4", 1, 2)'}
    estimate = {"rho[x in age]": {"prior": prior}, "k": [0, 4]}
    target = target_of(estimate, "sum(rho[x] for x in age)", set={"twice": "2 * k"})
    assert target.names == ("rho[0-4]", "rho[5 to 9]", 'rho["old, frail"]', "k")
    values = np.array([1.0, 2, 4, 1.5])
    expected = stats.norm.logpdf(values[:3], [4, 5, 6], [1, 2, 2]).sum() - np.log(4)
    assert target.prior.log_density_of_values(values) == approx(expected)
    assert target.log_likelihood(target.points(values)) == approx(
        stats.norm.logpdf([1, 2, 3], 7).sum()
    )


def test_method_prior_draws_a_walk_and_its_forecast_and_ignores_the_data():
    walk = {"every": 1, "sd": 0.5, "persistence": 0.6, "mean": 0.2, "scale": "logit"}
    estimate = {"k": {"prior": {"distribution": "beta", "a": 2, "b": 5}, "walk": walk}}
    fit = cm.fit(source(estimate, method="prior", forecast={"until": 5}), workers=1)
    assert list(fit.draws) == list(fit.estimates) == ["k(0)", "k(1)", "k(2)"]
    draws = fit._found.draws
    assert draws.keys[3:] == ("k(3)", "k(4)")
    logits = np.log(draws.rows / (1 - draws.rows)) - np.log(0.25)
    innovations = (logits[:, 1:] - 0.6 * logits[:, :-1]).ravel()
    assert stats.kstest(draws.rows[:, 0], stats.beta(2, 5).cdf).pvalue > FALSE_ALARM
    assert stats.kstest(innovations, stats.norm(0, 0.5).cdf).pvalue > FALSE_ALARM
    assert stats.kstest(np.diff(logits).ravel(), stats.norm(0, 0.5).cdf).pvalue < FALSE_ALARM


def walking(**walk):
    return {"k": {"between": [0, 9], "walk": {"every": 1, "sd": 0.1} | walk}}


def normal(**arguments):
    return {"prior": {"distribution": "norm", **arguments}}


@pytest.mark.parametrize(
    ("estimate", "more", "message"),
    [
        ({"k": {"guess": 1}}, {}, "needs a lower and an upper bound"),
        ({"k": POSITIVE}, {"method": "maximum-likelihood"}, "needs finite bounds"),
        ({"k": POSITIVE | {"guess": -1}}, {}, "outside the support"),
        ({"X": normal()}, {}, "the count 'X' has a negative bound"),
        ({"k": normal(loc="a"), "a": normal(loc="k")}, {}, "read each other in a circle"),
        ({"k": normal(scale="a"), "a": normal()}, {}, "the prior of 'k' is not valid where a = -"),
        ({"k": normal(loc="season")}, {}, "cannot read 'season', which changes over time"),
        ({"k": normal(loc="X")}, {}, "cannot read 'X'"),
        ({"k": normal(loc="kk")}, {}, "unknown name 'kk'"),
        ({"k[x in town]": [0, 1]}, {}, "unknown dimension 'town'"),
        ({"k[x in age]": [0, 1]}, {}, "'k' has no strata"),
        ({"base[age]": [0, 1], "base[0-4]": [0, 1]}, {}, r"also given as 'base\[0-4\]'"),
        (walking(), {"method": "maximum-likelihood"}, "follows a walk.*\n.*laplace"),
        (walking(), {"method": "laplace", "backend": "ssa"}, "cannot use the noisy likelihood"),
        (walking(sd=0), {}, "the `sd` of this walk cannot be 0"),
        (walking(sd="a") | {"a": normal()}, {}, "the walk of 'k' is not valid where a = -"),
        (walking(every=0), {}, "`every` cannot be 0"),
        (walking(every=1e-9), {}, "steps, and the limit"),
        (walking(persistence=0.5), {}, "has a `persistence` but no `mean`"),
        (walking(persistence=7, mean=1), {}, "`persistence` cannot be 7"),
        (walking(scale="logit"), {}, "stays between 0 and 1"),
        (walking(**{"from": 3}), {}, "begins at t = 3, and the data end at t = 3"),
        (walking() | {"X": normal(loc="k") | {"between": [0, 9]}}, {}, "cannot read 'k'"),
        ({"X": walking()["k"]}, {}, "initial count, so it cannot follow a walk"),
        ({"base": walking()["k"]}, {}, "has strata, so its walk needs an index"),
    ],
)
def test_what_cannot_be_estimated_is_refused(estimate, more, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        read_fit(source(estimate, **more))


def test_a_reporting_walk_that_is_read_at_the_end_of_each_row_is_warned_of():
    entry = {"incidence": "arrival", "reporting": "seen", "noise": "poisson"}
    estimate = {"seen": {"between": [0, 1], "walk": {"every": 1, "sd": 0.1, "scale": "logit"}}}
    with pytest.warns(cm.CompartmentalWarning, match="Add `read_time: average`"):
        read_fit(source(estimate, series={"y": entry}))
    log_p = cm.log_likelihood(source(estimate, series={"y": entry | {"read_time": "average"}}))
    expected = stats.poisson.logpmf([1, 2, 3], [0.2 * 1, 0.5 * 2, 0.9 * 2]).sum()
    assert log_p([0.2, 0.5, 0.9]) == approx(expected)
