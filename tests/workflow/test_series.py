"""`cm.series`, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import compartmental as cm
from compartmental import series
from tests.agreement import mean_agrees

DECAY = {
    "start": "2020-02-01",
    "dimensions": {"age": ["young", "old"]},
    "parameters": {"k[age]": [0.1, 0.2], "severe[age]": [0.1, 0.5], "rho": 0.5},
    "compartments": {"X[age]": [1000, 500]},
    "reactions": {"onset[a in age]": "X[a] -> @ k[a] * X[a]"},
    "until": 30,
}
MODEL = cm.Model.from_dict(DECAY)


def onsets(t):
    """So far, by time and age."""
    return [1000, 500] * -np.expm1(-np.multiply.outer(np.maximum(t, 0), [0.1, 0.2]))


@pytest.fixture(scope="module")
def path():
    return cm.run(MODEL, step=0.125)


def test_weekly_incidence_by_age_with_reporting_a_delay_and_dates(path):
    entry = {"incidence": "onset[a]", "every": 7, "reporting": "severe[a]", "delay": 3}
    found = series(path, {"cases[a in age]": entry}).cases
    ends = np.array([7, 14, 21, 28])
    assert found.dims == ("time", "age")
    assert found.long_name == "reported incidence of onset"
    assert_array_equal(found.time, ends)
    assert str(found.date.values[0]).startswith("2020-02-08")
    assert_allclose(found, (onsets(ends - 3) - onsets(ends - 10)) * [0.1, 0.5], rtol=1e-6)


def test_series_with_different_times_share_an_axis(path):
    total = {"incidence": "sum(severe[a] * onset[a] for a in age)", "every": 15}
    found = series(path, {"total": total, "share": {"prevalence": "X[old] / N", "every": 10}})
    assert_array_equal(found.time, [0, 10, 15, 20, 30])
    severe = np.diff(onsets([0, 15, 30]) @ [0.1, 0.5])
    assert_allclose(found.total, [np.nan, np.nan, severe[0], np.nan, severe[1]], rtol=1e-6)
    assert_allclose(found.share[[0, 1, 3, 4]], 1 / (1 + 2 * np.exp([0, 1, 2, 3])), rtol=1e-6)


@pytest.mark.parametrize(
    "law", [("gamma", {"a": 4, "scale": 2}), ("lognorm", {"s": 1}), ("poisson", {"mu": 3})]
)
def test_a_distributed_delay_is_the_convolution(path, law):
    entry = {"incidence": "onset[young]", "every": 5, "delay": {"distribution": law[0], **law[1]}}
    cdf = getattr(stats, law[0])(**law[1]).cdf

    def reported(t):
        days = range(1, t) or None
        return integrate.quad(lambda s: 100 * np.exp(-s / 10) * cdf(t - s), 0, t, points=days)[0]

    expected = np.diff([reported(t) for t in range(0, 31, 5)])
    assert_allclose(series(path, {"cases": entry}).cases, expected, rtol=2e-4)


def test_a_stay_counts_those_who_have_come_and_not_left(path):
    t, entry = np.arange(31), {"incidence": "onset[young]", "every": 1, "delay": 2}
    waiting = {"distribution": "expon", "scale": 4}
    found = series(path, {"fixed": entry | {"stay": 5}, "law": entry | {"stay": waiting}})
    assert_allclose(found.fixed, (onsets(t - 2) - onsets(t - 7))[:, 0], rtol=1e-6, atol=1e-6)
    since = np.maximum(t - 2, 0)
    assert_allclose(found.law, 100 / 0.15 * (np.exp(-since / 10) - np.exp(-since / 4)), atol=0.02)


@pytest.mark.parametrize(
    "change",
    [
        {"events": {"testing": {"at": 12, "set": {"rho": 1}}}},
        {"parameters": DECAY["parameters"] | {"rho": {"times": [0, 12], "values": [0.5, 1]}}},
    ],
    ids=["event", "table"],
)
def test_reporting_follows_a_parameter_that_changes(change):
    result = cm.run(cm.Model.from_dict(DECAY | change))
    entry = {"incidence": "onset", "every": 10, "reporting": "rho"}
    with pytest.warns(cm.CompartmentalWarning, match="from t = 10 to 20(?s:.*)read_time: average"):
        found = series(result, {"cases": entry})
    assert_allclose(found.cases, np.diff(onsets([0, 10, 20, 30]).sum(1)) * [0.5, 1, 1], rtol=1e-6)
    assert_array_equal(series(result, {"cases": entry | {"read_time": "end"}}).cases, found.cases)
    a, b, c, d = np.diff(onsets([0, 10, 12, 20, 30]).sum(1))
    found = series(result, {"cases": entry | {"read_time": "average"}})
    assert_allclose(found.cases, [a / 2, b / 2 + c, d], rtol=1e-6)


def test_output_times_that_do_not_start_at_0():
    result = cm.run(MODEL, times=[4, 10])
    assert series(result, {"left": {"prevalence": "X", "every": 10}}).time.values == [10]
    found = series(result, {"cases": {"incidence": "onset"}})
    assert_allclose(found.cases, np.diff(onsets([0, 4, 10]).sum(1)), rtol=1e-6)


def test_the_first_value_of_a_later_part_is_one_period_long(path):
    resumed = cm.run(MODEL, resume=cm.run(MODEL, until=20), until=23, step=1)
    for part in (resumed, path.sel(time=[20, 21, 22, 23])):
        found = series(part, {"cases": {"incidence": "onset"}}).cases
        assert_allclose(found, np.diff(onsets([20, 21, 22, 23]).sum(1)), rtol=1e-6)


@pytest.mark.parametrize("times", [[], [2, 1]])
def test_times_that_are_missing_or_out_of_order(path, times):
    with pytest.raises(cm.CompartmentalError, match="no times, or"):
        series(path.isel(time=times), {"x": {"prevalence": "X"}})


def test_runs_keep_their_counts_and_noise_adds_its_variance():
    result = cm.run(MODEL, "ssa", runs=2000, seed=1, times=[0, 1])
    entry = {"incidence": "onset[young]"}
    found = series(result, {"true": entry, "seen": entry | {"noise": "poisson"}})
    assert_array_equal(found.true[:, 0], result.onset.sel(age="young", time=1))
    squares, mean = ((found.seen - found.true) ** 2).values.ravel(), onsets(1)[0]
    assert mean_agrees(squares, mean)
    assert not mean_agrees(squares, 1.3 * mean)
    alone = series(result.sel(run=7), {"seen": entry | {"noise": "poisson"}})
    assert alone.seen.item() == found.seen.sel(run=7).item()


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({}, "needs either"),
        ({"incidence": "onst"}, "Did you mean 'onset'"),
        ({"incidence": "onset ^ 2"}, "weighted sum"),
        ({"incidence": "onset + 1"}, "weighted sum"),
        ({"incidence": "onset / N"}, "Put it in `reporting`"),
        ({"incidence": "onset[yung]"}, "Did you mean 'young'"),
        ({"incidence": "onset", "every": 0}, "cannot be 0"),
        ({"incidence": "onset", "every": 1e-320}, "longer `every`"),
        ({"incidence": "onset", "every": 50}, "no whole period"),
        ({"incidence": "onset", "delay": 0.3}, "no output at time"),
        ({"incidence": "onset", "delay": {"distribution": "norm"}}, "can be negative"),
        ({"incidence": "onset", "reporting": 5}, "a fraction"),
        ({"incidence": "onset", "noise": "negative-binomial"}, "needs `dispersion`"),
        ({"prevalence": "X", "delay": 1}, "for incidence alone"),
        ({"prevalence": "X", "evry": 1}, "Did you mean 'every'"),
    ],
)
def test_faults(path, entry, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        series(path, {"x": entry})


def test_coarse_output_under_a_narrow_delay_gets_a_warning():
    with pytest.warns(cm.CompartmentalWarning, match="too far"):
        entry = {"incidence": "onset", "delay": {"distribution": "expon"}}
        series(cm.run(MODEL, step=10), {"x": entry})
