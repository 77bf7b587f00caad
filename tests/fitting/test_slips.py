"""Slips in a fit file that must be reported before anything is fitted."""

import pandas as pd
import pytest

import compartmental as cm
from compartmental.fitting.read.fit_file import read_fit

# Reading a fit file compiles its model.
pytestmark = pytest.mark.long

SIR = {"extends": "sir", "start": "2024-11-03"}
BY_R0 = SIR | {"parameters": {"R0": 2, "beta": "R0 * gamma"}}
PRIOR = {"prior": {"distribution": "lognorm", "s": 0.3}}
WALK = PRIOR | {"walk": {"every": 7, "sd": 0.1}}


def source(model, estimate, **more):
    return {
        "model": model,
        "method": "laplace",
        "estimate": estimate,
        "data": {
            "file": pd.DataFrame({"date": ["2024-11-09", "2024-11-16"], "y": [5, 9]}),
            "dates": "sunday-weeks",
        },
        "series": {"y": {"incidence": "infection", "noise": "poisson"}},
    } | more


@pytest.mark.parametrize("unknown", [PRIOR, WALK])
def test_set_that_cuts_off_an_unknown_is_reported(unknown):
    with pytest.warns(cm.CompartmentalWarning, match="(?s)depends on 'R0'.*`set` replaces"):
        read_fit(source(BY_R0, {"R0": unknown}, set={"beta": 0.3}))


def test_a_walk_that_only_a_derived_quantity_reads_is_reported():
    with pytest.warns(cm.CompartmentalWarning, match="(?s)depends on 'R0'.*Define a rate"):
        read_fit(source(SIR, {"R0": WALK}, derived={"Rt": "R0 * S / N"}))


def test_a_walk_that_only_initial_counts_read_is_reported():
    with pytest.warns(cm.CompartmentalWarning, match="only the initial counts depend on 'I0'"):
        read_fit(source(SIR, {"I0": WALK}))


@pytest.mark.filterwarnings("error::compartmental.CompartmentalWarning")
def test_unknowns_with_an_indirect_or_deliberate_use_are_not_reported():
    walk = PRIOR | {"walk": {"every": 7, "sd": "s"}}
    estimate = {"R0": walk, "s": PRIOR, "I0": PRIOR, "cost": PRIOR}
    setup = read_fit(source(BY_R0, estimate, derived={"spent": "cost * R"}))
    assert {each.key for each in setup.unknowns} == {"R0(0)", "R0(7)", "s", "I0", "cost"}


@pytest.mark.parametrize(("until", "time"), [("2024-11-02", -1), ("2024-11-05", 2)])
def test_a_forecast_that_ends_before_weekly_data_is_refused(until, time):
    with pytest.raises(cm.CompartmentalError, match=f"ends at t = {time}, and the data at t = 14"):
        read_fit(source(BY_R0, {"R0": PRIOR}, forecast={"until": until}))
