"""Forecasts, nowcasts and derived quantities of a model whose expected count is `k` a day."""

import shutil

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import compartmental as cm
from compartmental.fitting.api import check_fit
from compartmental.fitting.estimate import Estimate
from compartmental.fitting.read.fit_file import read_fit
from compartmental.fitting.results.derived import derive
from compartmental.fitting.results.output import checked_folder
from compartmental.fitting.results.predictions import Predictions
from tests.conftest import ROOT
from tests.fitting.clock import CLOCK

WEEKENDS = "if(mod(t, 7) > 5 or mod(t, 7) == 0, 0.5, 1)"


def source(columns, forecast=None, data=(), series=(), **more):
    return {
        "model": CLOCK,
        "estimate": {"k": [1, 1000]},
        "intervals": False,
        "starts": 1,
        "data": {"file": pd.DataFrame(columns), **dict(data)},
        "series": {"cases": {"incidence": "case", "noise": "poisson", **dict(series)}},
        **({"forecast": forecast} if forecast else {}),
        **more,
    }


def fit(*arguments, **more):
    return cm.fit(source(*arguments, **more), workers=1)


def quantile(table, level=0.5):
    return table[table["quantile"] == level].set_index("time")["value"]


def dates(first, count, step="D"):
    return pd.date_range(first, periods=count, freq=step).strftime("%Y-%m-%d")


def test_a_longer_row_is_the_sum_of_rows_like_those_of_the_data():
    columns = {"t": range(1, 29), "cases": [100, 100, 100, 100, 100, 50, 50] * 4}
    series = {"reporting": WEEKENDS, "read_time": "end"}
    series |= {"noise": "negative-binomial", "dispersion": 20}
    forecast = fit(columns, {"until": 42, "every": 7}, series=series).forecast
    assert quantile(forecast).to_dict() == approx({35: 600, 42: 600}, rel=0.02)
    # Seven independent days, and the estimate from four such weeks. One draw for the whole week
    # would have twice this standard deviation.
    variance = 1.25 * (600 + (5 * 100**2 + 2 * 50**2) / 20)
    width = quantile(forecast, 0.95) - quantile(forecast, 0.05)
    assert width.to_numpy() == approx(2 * 1.645 * variance**0.5, rel=0.1)


SHARES = {"t": range(1, 11), "cases": [100] * 5 + [90, 60, 30, None, None]}
SHARES["share"] = [1] * 5 + [0.9, 0.6, 0.3, 1, 0.5]


def test_future_rows_supply_their_columns():
    forecast = fit(SHARES, {"until": 10}, series={"reporting": "share"}).forecast
    assert quantile(forecast).to_dict() == approx({9: 100, 10: 50}, abs=2)


def test_a_column_that_varies_and_has_no_future_value_is_warned_of():
    with pytest.warns(cm.CompartmentalWarning, match="'share' varies.*t = 11.*holds it at 0.5"):
        check_fit(source(SHARES, {"until": 11}, series={"reporting": "share"}))
    check_fit(source(SHARES | {"share": 0.5}, {"until": 11}, series={"reporting": "share"}))


def forecast_ends(*arguments, **more):
    setup = read_fit(source(*arguments, **more))
    ends = setup.forecast.rows(setup.likelihood.series[0]).reported[0]
    return [setup.calendar.day_text(end - 1) for end in ends]


@pytest.mark.parametrize(
    ("forecast", "count"),
    [
        ({"until": "2025-03-15"}, 4),
        ({"until": "2025-03-14"}, 3),
        ({"until": "2025-03-16"}, 4),
        ({"until": "2025-W11"}, 4),
        ({"ahead": 4}, 4),
    ],
)
def test_a_week_is_forecast_if_until_is_its_last_day(forecast, count):
    columns = {"date": dates("2025-01-11", 6, "7D"), "cases": 700}
    data = {"dates": "sunday-weeks", "start": "2025-01-05"}
    assert forecast_ends(columns, forecast, data) == list(dates("2025-02-22", count, "7D"))


MONTHS = {"month": ["2024-10", "2024-11", "2024-12"], "cases": 3000}
FROM_OCTOBER = {"dates": "months", "start": "2024-10-01"}


@pytest.mark.parametrize("forecast", [{"until": "2025-02-28"}, {"until": "2025-02"}, {"ahead": 2}])
def test_a_month_is_forecast_if_until_is_its_last_day(forecast):
    assert forecast_ends(MONTHS, forecast, FROM_OCTOBER) == ["2025-01-31", "2025-02-28"]


@pytest.mark.parametrize(
    ("columns", "forecast", "data", "message"),
    [
        (SHARES, {"until": 1e9}, {}, "over 100,000 rows"),
        (SHARES, {"until": 1e9, "every": 1e6}, {}, "over 100,000 rows"),
        (SHARES, {"ahead": 3, "every": 1e300}, {}, "over 100,000 rows"),
        (MONTHS, {"until": 20300601}, FROM_OCTOBER, "(?s)after the year.*as in 2030-06-01"),
        (MONTHS, {"until": "9999-12-31"}, FROM_OCTOBER, "after the year"),
        (SHARES, {"until": 12, "ahead": 2}, {}, "either `until` or `ahead`"),
        (SHARES, {"ahead": 0}, {}, "`ahead` cannot be 0"),
    ],
)
def test_a_forecast_that_cannot_be_made_is_refused(columns, forecast, data, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        check_fit(source(columns, forecast, data))


DEATHS = {
    "parameters": {"k": 0.2},
    "compartments": {"X": 30},
    "reactions": {"case": "X -> @ k * X"},
}


@pytest.mark.parametrize("backend", ["master", pytest.param("ssa", marks=pytest.mark.long)])
def test_samples_are_whole_trajectories(backend):
    """Of the 12 who are left, each dies once: so no trajectory has more than 12 deaths."""
    columns = {"t": [1, 2, 3], "cases": [8, 6, 4]}
    more = {"model": DEATHS, "backend": backend, "estimate": {"k": [0.01, 1]}}
    file = source(columns, {"ahead": 3, "samples": 10}, series={"noise": "none"}, **more)
    found = Estimate({"k": 0.3}, {}, 0.0)
    (forecast,) = Predictions(read_fit(file), found).forecasts
    totals = forecast.draws.sum(axis=1)
    exact = stats.binom(12, -np.expm1(-0.9))
    assert totals.max() <= 12
    assert (totals.mean(), totals.var()) == approx((exact.mean(), exact.var()), rel=0.1)
    assert forecast.draws.var(axis=0).sum() > 1.5 * exact.var()


def test_a_fit_gives_a_nowcast_derived_quantities_and_samples(tmp_path):
    published = np.append(np.ones(17), [0.9, 0.6, 0.2])
    columns = {"date": dates("2025-01-06", 20), "cases": np.round(200 * published).astype(int)}
    data = {"dates": "days", "start": "2025-01-06", "as_of": "2025-01-25"}
    series = {"truncation": [0.2, 0.4, 0.3, 0.1]}
    derived = {"Rt": "k / 199", "total": "X"}
    file = source(columns, {"ahead": 2, "samples": 50}, data, series, derived=derived)
    result = cm.fit(file, out=tmp_path, workers=1)
    assert result.estimates["k"] == approx(200, rel=1e-4)
    sd = 200 / np.sqrt(200 * published.sum())

    nowcast = pd.read_csv(tmp_path / "nowcast.csv")
    assert list(nowcast) == ["series", "time", "date", "quantile", "value"]
    assert quantile(nowcast).to_dict() == approx({18: 200, 19: 200, 20: 200}, abs=2)
    missing = np.array([0.1, 0.4, 0.8])
    widths = quantile(nowcast, 0.95) - quantile(nowcast, 0.05)
    expected = 2 * 1.645 * np.sqrt(200 * missing + (sd * missing) ** 2)
    assert widths.to_numpy() == approx(expected, rel=0.12)
    assert quantile(result.forecast).to_dict() == approx({21: 200, 22: 200}, abs=2)

    table = pd.read_csv(tmp_path / "derived.csv")
    assert list(table) == list(nowcast)
    total = table[table.series == "total"]
    assert quantile(total).to_numpy() == approx(200 * np.arange(23), rel=0.005)
    assert quantile(total, 0.975)[10] - quantile(total, 0.025)[10] == approx(39.2 * sd, rel=0.2)

    samples = pd.read_csv(tmp_path / "forecast_samples.csv")
    assert list(samples) == ["series", "time", "date", "sample", "value"] and len(samples) == 100
    page = (tmp_path / "report.html").read_text("utf-8")
    growing = int(page.partition("epidemic was growing is ")[2].partition("%")[0])
    assert growing == approx(100 * stats.norm.cdf(1 / sd), abs=8)


def test_the_nowcast_of_overdispersed_counts_adds_a_thinned_count():
    """Half of a negative binomial count is still to come."""
    series = {"truncation": [0.5, 0.5], "noise": "negative-binomial", "dispersion": 4}
    file = source({"t": [1, 2], "cases": [100, 90]}, data={"as_of": 2}, series=series)
    (nowcast,) = Predictions(read_fit(file), Estimate({"k": 100.0}, {}, 0.0)).nowcasts
    counts = np.arange(900)
    weights = stats.binom.pmf(counts[:, None], counts, 0.5) @ stats.nbinom.pmf(counts, 4, 4 / 104)
    exact = stats.rv_discrete(values=(90 + counts, weights / weights.sum()))
    assert nowcast.ends.tolist() == [2]
    assert nowcast.draws.mean() == approx(exact.mean(), rel=0.01)
    assert nowcast.draws.std() == approx(exact.std(), rel=0.05)


@pytest.mark.parametrize("scale", [1, pytest.param(0.5, marks=pytest.mark.long)])
def test_the_derived_reproduction_number_is_that_of_the_formula(scale):
    lockdown = {"from": 3, "scale": {"beta": scale}}
    changes = {"interventions": {"lockdown": lockdown}} if scale < 1 else {}
    more = {"model": {"extends": "sir"} | changes}
    more |= {"estimate": {"beta": [0.1, 2]}}
    more |= {"derived": {"general": "reproduction_number", "written": "beta / gamma * S / N"}}
    file = source({"t": [2, 4, 6], "cases": 2}, series={"incidence": "infection"}, **more)
    general, written = derive(read_fit(file), Estimate({"beta": 0.8}, {}, 0.0))
    assert general.draws[0] == approx(written.draws[0], rel=1e-6)
    assert general.draws[0, 0] == approx(0.8 / 0.25 * 0.99)
    assert general.draws[0, 3] < 0.8 / 0.25 * scale


def test_weekday_factors_are_recovered():
    factors = np.array([1.3, 1.2, 1.1, 1.1, 1.0, 0.8, 0.5])
    # The data begin on a Thursday, and are the expected values themselves.
    cases = np.round(np.tile(np.roll(200 * factors, -3), 3)).astype(int)
    columns = {"date": dates("2025-01-02", 21), "cases": cases}
    data = {"dates": "days", "start": "2025-01-02"}
    result = fit(columns, data=data, series={"weekday": "estimate"})
    assert result.estimates["k"] == approx(200, rel=1e-3)
    assert result.weekday["factor"].to_numpy() == approx(factors, rel=1e-3)
    assert result.weekday["day"].iloc[[0, 6]].tolist() == ["Monday", "Sunday"]


def test_the_stored_nowcast_opens(tmp_path):
    """Its counts are 200 a day, times the factors of the days and the shares that are published."""
    samples = ROOT / "tests" / "samples"
    stored = shutil.copytree(samples / "nowcast", tmp_path / "nowcast")
    checked_folder(read_fit(samples / "nowcast.yaml"), stored)
    assert quantile(pd.read_csv(stored / "nowcast.csv"))[21] == approx(100, rel=0.1)
    assert pd.read_csv(stored / "weekday.csv")["factor"].iloc[-1] == approx(0.5, rel=0.05)
    assert cm.load(stored / "model.yaml").parameters["k"] == approx(200, rel=0.01)
