"""Fits, studies and `cm.series` share one observation model. Here it meets closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import compartmental as cm
from compartmental.fitting.api import check_fit
from compartmental.fitting.read.fit_file import read_fit
from tests.fitting.clock import CLOCK
from tests.workflow.test_series import DECAY

TIMES = np.array([7.0, 14, 21, 28])
WAITS = DECAY | {"parameters": DECAY["parameters"] | {"m": 5, "d[age]": [2, 3]}}


def fit_file(model, entry, times=TIMES, estimate=None, data=(), **columns):
    table = pd.DataFrame({"t": times, "y": 1} | columns)
    return {
        "model": model,
        "estimate": estimate or {"rho": [0, 1]},
        "data": {"file": table, **dict(data)},
        "series": {"y": {"noise": "poisson"} | entry},
    }


def by_fit(model, entry, values=None, **more):
    values = values or {"rho": 0.5}
    estimate = {key: [0, 1000] for key in values}
    likelihood = read_fit(fit_file(model, entry, estimate=estimate, **more), False).likelihood
    return likelihood.simulate(list(values), np.array([[*values.values()]]), 1, 0)[0].expected[0]


def by_study(model, entry, every=7):
    study = {"model": model, "series": {"y": entry | {"every": every}}, "quantiles": [0.5]}
    values = cm.study(study, workers=1)["y"].squeeze()
    return values.values[values.time > 0]


def by_series(model, entry, every=7, step=1 / 16):
    values = cm.series(
        cm.run(cm.Model.from_dict(model), step=step), {"y": entry | {"every": every}}
    )
    return values.y.values[values.time > 0]


everywhere = pytest.mark.parametrize("evaluate", [by_fit, by_study, by_series])


def rate(t):
    """That of `onset[young]`."""
    return 100 * np.exp(-t / 10)


def integral(function, first, last):
    days = [day for day in range(-400, 400) if first < day < last][-45:] or None
    return integrate.quad(function, first, last, points=days, limit=200)[0]


def reported(cdf):
    return np.diff([integral(lambda s, t=t: rate(s) * cdf(t - s), 0, t) for t in [0, *TIMES]])


@everywhere
@pytest.mark.parametrize(
    ("entry", "function", "length"),
    [
        ({"reporting": "if(t < 9.3, 0.2, 0.8)"}, lambda t: rate(t) * (0.2 + 0.6 * (t > 9.3)), 1),
        ({"reporting": "X[young] / 1000"}, lambda t: rate(t) ** 2 / 100, 1),
        ({"prevalence": "X[young]"}, lambda t: 10 * rate(t), 7),
        ({"stay": 2}, lambda t: 10 * (rate(max(t - 2, 0)) - rate(t)), 7),
    ],
    ids=["step", "state", "prevalence", "stay"],
)
def test_an_average_applies_throughout_each_row(evaluate, entry, function, length):
    signal = {} if "prevalence" in entry else {"incidence": "onset[young]"}
    found = evaluate(DECAY, signal | entry | {"read_time": "average"})
    points = lambda t: [9.3] if t == 14 else [2] if t == 7 else None  # noqa: E731
    exact = [integrate.quad(function, t - 7, t, points=points(t))[0] / length for t in TIMES]
    assert_allclose(found, exact, rtol=1e-3)


@everywhere
@pytest.mark.parametrize(
    ("delay", "cdf"),
    [
        ([0.5, 0, 0.3, 0.2], stats.rv_discrete(values=([0, 2, 3], [0.5, 0.3, 0.2])).cdf),
        ({"distribution": "gamma", "mean": "m", "sd": 2.5}, stats.gamma(4, scale=1.25).cdf),
        ({"distribution": "lognorm", "s": 0.8, "scale": "m"}, stats.lognorm(0.8, scale=5).cdf),
        ({"distribution": "weibull_min", "c": "m / 3", "loc": 1}, stats.weibull_min(5 / 3, 1).cdf),
        ("m - d[young]", lambda x: x > 3),
    ],
    ids=["list", "gamma", "lognorm", "weibull", "length"],
)
def test_a_delay_may_be_a_list_or_depend_on_parameters(evaluate, delay, cdf):
    found = evaluate(WAITS, {"incidence": "onset[young]", "delay": delay})
    assert_allclose(found, reported(cdf), rtol=1e-4)


@everywhere
@pytest.mark.parametrize("scale", [4, "m - 1"])
def test_a_steady_history_adds_the_reactions_before_time_0(evaluate, scale):
    wait = {"distribution": "expon", "scale": scale}
    entry = {"incidence": "onset[young]", "history": "steady"}

    def present(t):
        """100 a day came before time 0, each of whom stays 4 days on average."""
        return 400 * np.exp(-t / 4) + 100 / 0.15 * (np.exp(-t / 10) - np.exp(-t / 4))

    assert_allclose(evaluate(WAITS, entry | {"delay": 2, "stay": wait}), present(TIMES - 2), 1e-4)
    left = [integral(present, t - 7, t) / 4 for t in TIMES]
    assert_allclose(evaluate(WAITS, entry | {"delay": wait}), left, 1e-4)


def test_the_initial_rate_follows_strata_groups_and_weights():
    model = {
        "dimensions": {"age": ["a", "b", "c"]},
        "groups": {"all": ["X", "Y"]},
        "parameters": {"w[age]": [1, 10, 100]},
        "compartments": {"X[age]": [1, 2, 3], "Y[age]": [4, 5, 6]},
        "reactions": {
            "ageing[Z in all, a in age]": "Z[a] -> Z[a + 1] @ Z[a] * sum(w[b] for b in age)"
        },
        "until": 1,
    }
    entry = {"delay": 5, "every": 1, "history": "steady"}
    found = cm.series(
        cm.run(cm.Model.from_dict(model), step=1),
        {
            "total": entry | {"incidence": "ageing"},
            "each[b in age]": entry | {"incidence": "w[b] * ageing[Y, b]"},
            "one": entry | {"incidence": "ageing[b]"},
        },
    )
    assert_allclose(found.total, [111 * 12])
    assert_allclose(found.each, [[111 * 4, 111 * 50, 0]])
    assert_allclose(found.one, [111 * 7])


@everywhere
def test_weekday_factors_apply_to_the_day_that_is_covered(evaluate):
    entry = {"incidence": "onset[young]", "weekday": [1, 2, 3, 4, 5, 6, 7]}
    days = -10 * np.diff(rate(np.arange(29))) * np.tile([6, 7, 1, 2, 3, 4, 5], 4)  # from a Saturday
    assert_allclose(evaluate(DECAY, entry), days.reshape(4, 7).sum(axis=1), rtol=1e-6)


@pytest.mark.parametrize("mean", [5, "m"])
def test_truncation_is_the_mean_probability_of_having_been_published(mean):
    entry = {
        "incidence": "onset[young]",
        "truncation": {"distribution": "gamma", "mean": mean, "sd": 2.5},
    }
    cdf = stats.gamma(4, scale=1.25).cdf
    published = [integral(lambda s: cdf(30 - s), t - 7, t) / 7 for t in TIMES]
    found = by_fit(WAITS, entry, data={"as_of": 30})
    assert_allclose(found, reported(lambda x: 1) * published, rtol=1e-5)


def test_months_follow_the_calendar():
    model = CLOCK | {"start": "2024-01-15", "until": 110}
    for evaluate in (by_study, lambda *given: by_series(*given, step=1)):
        assert_allclose(evaluate(model, {"incidence": "case"}, "month"), [2900, 3100, 3000])


def test_a_fit_takes_a_reactions_running_total_as_a_prevalence():
    assert_allclose(by_fit(DECAY, {"prevalence": "onset[young]"}), 1000 - 10 * rate(TIMES), 1e-6)


@pytest.mark.parametrize("formula", ["TOTAL PATIENTS", '2 * "TOTAL PATIENTS" / 2', "a-b"])
def test_a_formula_can_name_any_column(formula):
    columns = {"TOTAL PATIENTS": [1, 0.5, 0.2, 0.1], "a-b": [1, 0.5, 0.2, 0.1]}
    found = by_fit(DECAY, {"prevalence": "X[young]", "reporting": formula}, **columns)
    assert_allclose(found, 10 * rate(TIMES) * columns["a-b"], rtol=1e-6)


def check_study(model, entry, name="y", **more):
    cm.study({"model": model, "series": {name: entry | {"every": 7}}} | more, workers=1)


def check_a_fit(model, entry, name="y"):
    file = fit_file(model, entry)
    if name != "y":
        file["data"]["file"] = file["data"]["file"].merge(
            pd.Series(["young", "old"], name="age"), "cross"
        )
    check_fit(file | {"series": {name: file["series"]["y"]}})


def check_series(model, entry, name="y"):
    cm.series(cm.run(cm.Model.from_dict(model), step=1), {name: entry | {"every": 7}})


@pytest.mark.parametrize("check", [check_a_fit, check_study, check_series])
@pytest.mark.parametrize(
    ("name", "entry", "message"),
    [
        ("y[a in age]", {"prevalence": "severe[a] * X"}, "'X' has no index"),
        ("y", {"incidence": "onset", "stay": 2, "reporting": "t / 30"}, "who entered earlier"),
        ("y", {"incidence": "onset", "reporting": "10 * k[old]"}, "reaches 2, but"),
        ("y", {"incidence": "onset", "reporting": "if(t < 14, 1, 0.5)"}, "from t = 7 to 14"),
    ],
)
def test_each_reader_gives_the_same_warnings(check, name, entry, message):
    with pytest.warns(cm.CompartmentalWarning, match=message):
        check(DECAY, entry, name)


def test_a_reporting_that_a_sweep_or_an_estimate_takes_above_1_is_warned_of():
    entry = {"incidence": "onset", "reporting": "rho"}
    with pytest.warns(cm.CompartmentalWarning, match="reaches 1.5"):
        check_study(DECAY, entry, sweep={"rho": [0.5, 1.5]})
    file = fit_file(
        DECAY, {"prevalence": "X[young]", "reporting": "rho"}, [7], {"rho": [0, 5]}, y=993
    )
    with pytest.warns(cm.CompartmentalWarning, match="reaches 2"):
        cm.fit(file | {"intervals": False, "starts": 1}, workers=1)


def test_a_study_refuses_noise_that_needs_whole_counts_when_it_is_read():
    entry = {"incidence": "onset", "noise": "binomial", "delay": {"distribution": "expon"}}
    with pytest.raises(cm.CompartmentalError, match="needs whole counts, and a `delay`"):
        check_study(DECAY, entry, backend="ssa")
    sample = {"draws": 4, "parameters": {"rho": {"distribution": "uniform", "low": 0, "high": 1}}}
    with pytest.raises(cm.CompartmentalError, match="which 'ode' does not give"):
        check_study(DECAY, {"incidence": "onset", "noise": "binomial"}, sample=sample)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"delay": [0.5, 0.2]}, "add up to 0.7"),
        ({"delay": "X"}, "not a constant parameter"),
        ({"delay": {"distribution": "chi2", "df": "m"}}, "cannot depend on parameters"),
        ({"delay": {"distribution": "gamma", "mean": "m", "sd": -1}}, "`sd` cannot be -1"),
        ({"weekday": [1, 2]}, "seven factors"),
        ({"weekday": "estimate"}, "whole weeks"),
        ({"truncation": 2}, "add `as_of`"),
        ({"truncation": 2, "stay": 1}, "no `stay`"),
        ({"read_time": "mean"}, "average"),
    ],
)
def test_errors(entry, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        check_fit(fit_file(WAITS, {"incidence": "onset"} | entry))
