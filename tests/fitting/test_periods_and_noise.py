"""Days gathered into periods, forecasts of periods, and noise at the edge of its range."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import compartmental as cm
from compartmental.fitting.estimate import Estimate
from compartmental.fitting.read.fit_file import read_fit
from compartmental.fitting.results.fit import Fit
from tests.fitting.test_posterior import quantiles_agree

ARRIVALS = {
    "start": "2030-01-07",  # a Monday
    "parameters": {"rate": 1},
    "compartments": {"X": 0},
    "reactions": {"arrival": "-> X @ rate"},
}
COUNTED = {"incidence": "arrival", "noise": "poisson"}
DAYS = {"date": pd.date_range("2030-01-10", "2030-01-30").strftime("%Y-%m-%d")}
"""From a Thursday to a Wednesday."""


def source(columns, series=COUNTED, data=(), **more):
    data = {"file": pd.DataFrame(columns), **dict(data)}
    estimate = {"rate": [0.01, 100]}
    return {"model": ARRIVALS, "estimate": estimate, "data": data, "series": {"y": series}} | more


def fit_at(rate, file):
    return Fit(read_fit(file), Estimate({"rate": rate}, {}, 0.0))


def observed(*arguments):
    return read_fit(source(*arguments)).likelihood.series[0].observed.tolist()


@pytest.mark.parametrize(
    ("dates", "until", "ends", "days"),
    [
        (["2030-02"], "2030-06-01", ["2030-04-01", "2030-05-01", "2030-06-01"], [31, 30, 31]),
        (["2031"], "2034-01-01", ["2033-01-01", "2034-01-01"], [366, 365]),
    ],
)
def test_a_forecast_of_months_or_years_follows_the_calendar(dates, until, ends, days):
    series = {"incidence": "arrival", "noise": "normal", "sd": 1e-6}
    data = {"dates": "months" if "-" in dates[0] else "years"}
    file = source(
        {"date": dates, "y": 1}, series, data, forecast={"until": until, "quantiles": 0.5}
    )
    fit = fit_at(1, file)
    assert fit.forecast["date"].dt.strftime("%Y-%m-%d").tolist() == ends
    assert fit.forecast["value"].tolist() == pytest.approx(days)
    (median,) = (line for line in fit.plot().axes[0].lines if "median" in line.get_label())
    assert median.get_ydata() == pytest.approx(days)


def test_a_forecast_too_short_for_one_row_is_refused():
    with pytest.raises(cm.CompartmentalError, match="ends before the next row of 'y'"):
        read_fit(source({"t": [7, 14], "y": 1}, forecast={"until": 20}))


@pytest.mark.parametrize(
    ("columns", "series", "data"),
    [
        (DAYS | {"y": 1}, COUNTED, {"rows": "sum", "dates": "iso-weeks"}),
        (DAYS | {"id": 1}, COUNTED, {"rows": "count", "dates": "iso-weeks"}),
        (DAYS | {"id": 1}, COUNTED | {"interval": 7}, {"rows": "count", "dates": "days"}),
    ],
)
def test_a_first_week_that_is_counted_in_part_is_warned_of(columns, series, data):
    data = data | {"to": "2030-01-27"}
    with pytest.warns(cm.CompartmentalWarning, match="(?s)only 4 left.*2030-01-14.*2030-01-07"):
        observed(columns, series, data | {"from": "2030-01-10"})
    assert observed(columns, series, data | {"from": "2030-01-14"}) == [7, 7]
    assert observed(columns, series, data | {"from": "2030-01-07"}) == [4, 7, 7]


def test_a_last_week_that_to_cuts_is_warned_of():
    cases, data = DAYS | {"id": 1}, {"rows": "count", "dates": "iso-weeks"}
    for to, days in (("2030-01-30", 3), ("2030-02-12", 2)):
        with pytest.warns(cm.CompartmentalWarning, match=f"end at {to}, only {days} into"):
            observed(cases, COUNTED, data | {"to": to})
    assert observed(cases, COUNTED, data | {"to": "2030-W05"}) == [4, 7, 7, 3]
    assert observed(cases, COUNTED, data | {"to": "2030-01-23"}) == [4, 7, 7]


@pytest.mark.parametrize(
    ("series", "data", "message"),
    [
        (COUNTED, {}, "each taken as the count of the whole week"),
        ({"prevalence": "X", "noise": "poisson"}, {"rows": "sum"}, "are added up"),
        (COUNTED | {"cumulative": True}, {"rows": "sum", "to": "2030-01-27"}, "are added up"),
    ],
)
def test_days_that_a_week_would_misread_are_warned_of(series, data, message):
    with pytest.warns(cm.CompartmentalWarning, match=message):
        observed(DAYS | {"y": 1}, series, data | {"dates": "iso-weeks"})


def test_a_line_list_whose_first_month_begins_before_the_model_is_refused():
    with pytest.raises(cm.CompartmentalError, match="before the model starts"):
        observed(DAYS | {"id": 1}, COUNTED, {"rows": "count", "dates": "months"})


def test_a_series_own_file_is_among_the_inputs(table):
    """Or a fit into the same folder would reuse the chains of the file's old content."""
    own = table(t=[1, 2], y=[3, 4])
    assert own in read_fit(source({"t": [1], "z": 1}, COUNTED | {"data": own})).inputs


def test_a_dispersion_in_proportion_to_a_mean_of_zero_gives_zero():
    series = {"prevalence": "X", "noise": "negative-binomial", "dispersion": "2 * expected"}
    file = source({"t": [0, 1], "y": [0, 4]}, series, forecast={"until": 2})
    assert cm.log_likelihood(file)([3]) == pytest.approx(stats.nbinom.logpmf(4, 6, 2 / 3))
    fit = fit_at(3, file)
    assert fit.predictions["high"].tolist() == [0, stats.nbinom.ppf(0.975, 6, 2 / 3)]
    assert quantiles_agree(fit.forecast, stats.nbinom(12, 2 / 3).cdf, 4000)
    assert not quantiles_agree(fit.forecast, stats.poisson(6).cdf, 4000)


def test_draws_with_a_chance_above_one_are_left_out_with_a_warning():
    series = {"prevalence": "X / 2.5", "noise": "binomial", "trials": 20}
    fit = fit_at(1, source({"t": [1], "y": 8}, series, forecast={"until": 3}))
    with pytest.warns(cm.CompartmentalWarning, match=r"at t = 3: .* expects 1\.2"):
        forecast = fit.forecast
    assert np.unique(forecast["time"]).tolist() == [2]
    assert quantiles_agree(forecast, stats.binom(20, 0.8).cdf, 4000)
    assert not quantiles_agree(forecast, stats.binom(20, 0.7).cdf, 4000)


def test_noise_for_whole_counts_refuses_a_delay_with_a_distribution():
    series = COUNTED | {"noise": "none", "delay": {"distribution": "gamma", "a": 2}}
    with pytest.raises(cm.CompartmentalError, match="gives their mean"):
        read_fit(source({"t": [1, 2], "y": 1}, series, backend="ssa"))


def test_an_sd_reads_a_mean_that_is_rounded_below_zero_as_zero():
    series = {"prevalence": "X - 1e-12", "noise": "rounded-normal", "sd": "sqrt(expected)"}
    value = cm.log_likelihood(source({"t": [0, 1], "y": [0, 4]}, series))([4])
    assert value == pytest.approx(np.log(stats.norm.cdf(0.25) - stats.norm.cdf(-0.25)))
