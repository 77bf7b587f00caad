"""Events that repeat by the calendar, and interventions with several periods."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

import compartmental as cm


def arrivals(timing, start="2019-12-01", more=""):
    events = f"events: {{come: {{{timing}, move: -> X}}}}"
    return cm.loads(f"start: {start}\ncompartments: {{X: 0}}\n{more}\n{events}")


def firing_days(model, days, backend="ode"):
    counts = cm.run(model, backend, until=days, step=1)["X"].values.ravel()
    return np.flatnonzero(np.diff(counts, prepend=0)).tolist()


@pytest.mark.parametrize(
    ("start", "first", "every", "months"),
    [
        ("2019-12-01", "2020-01-31", "month", 1),
        ("2019-12-01", "2020-02-29", "1 year", 12),
        ("1897-01-01", "1897-09-01", "1 year", 12),
        ("2098-01-01", "2098-03-01", "3 months", 3),
    ],
)
def test_an_event_keeps_its_day_of_the_month(start, first, every, months):
    model = arrivals(f"at: {first}, every: {every}", start)
    dates = [pd.Timestamp(first) + pd.DateOffset(months=months * k) for k in range(200)]
    expected = [(each - pd.Timestamp(start)).days for each in dates]
    assert firing_days(model, 3000) == [day for day in expected if day <= 3000]
    assert cm.loads(model.to_yaml()) == model


@pytest.mark.long
@pytest.mark.parametrize("backend", ["discrete", "ssa", "chain-binomial"])
def test_the_first_firing_is_one_interval_after_the_start(backend):
    assert firing_days(arrivals("every: 1 year"), 800, backend) == [366, 731]


def test_the_first_date_can_be_changed():
    model = arrivals("at: first, every: 1 month, until: 2020-04-01", more="parameters: {first: 0}")
    assert firing_days(model.with_values(first=date(2020, 2, 1)), 200) == [62, 91, 122]


def test_weeks_are_seven_days_and_a_parameter_comes_before_a_unit():
    assert firing_days(arrivals("every: 2 weeks"), 30) == [14, 28]
    assert firing_days(arrivals("every: year", more="parameters: {year: 9}"), 20) == [9, 18]


@pytest.mark.parametrize(
    ("every", "start", "message"),
    [
        ("1 year", "null", "needs a calendar"),
        ("1.5 months", "2020-01-01", "not a whole number of months"),
        ("month", "2020-01-31", "no day 31 in 2020-02"),
    ],
)
def test_an_interval_that_has_no_dates_is_refused(every, start, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        arrivals(f"every: {every}", start)


HOLIDAYS = """
parameters: {k: 10, reopens: 5}
compartments: {X: 0}
reactions: {arrival: -> X @ k}
interventions:
  holidays: {from: [-1, 3, 4, 8], to: [1, reopens, 6, .inf], scale: {k: 0.5}}
until: 10
"""
IN_FORCE = np.array([1, 0, 0, 1, 1, 1, 0, 0, 1, 1, 1])


@pytest.mark.parametrize(
    "backend", ["ode", "discrete", pytest.param("ssa", marks=pytest.mark.long)]
)
@pytest.mark.parametrize("trigger", ["", "when: X >= 0, "])
def test_overlapping_periods_scale_once(backend, trigger):
    model = cm.loads(HOLIDAYS.replace("scale", trigger + "scale"))
    result = cm.run(model, backend, step=1)
    assert (result["holidays"] == IN_FORCE).all()
    if backend != "ssa":
        assert result["X"].values[-1] == pytest.approx(70)
    assert cm.loads(model.to_yaml()) == model


@pytest.mark.parametrize("pause", [2, 3.5])
def test_a_resumed_run_knows_which_period_it_is_in(pause):
    model = cm.loads(HOLIDAYS)
    result = cm.run(model.with_values(reopens=5.5), resume=cm.run(model, until=pause))
    assert result["X"].values[-1] == pytest.approx(70)


def test_each_period_needs_both_ends():
    with pytest.raises(cm.CompartmentalError, match="4 times under `from` and 3 under `to`"):
        cm.loads(HOLIDAYS.replace(", .inf", ""))
