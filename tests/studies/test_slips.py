"""Slips that would give a misleading number: each is put right, refused or warned of."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import compartmental as cm
from tests.studies.test_projections import DECAY

ONSETS = {"cases": {"incidence": "onset"}}


def onsets(*edges):
    return -np.diff(150 * np.exp(-0.1 * np.array(edges)))


def of_study(series, **options):
    result = cm.study({"model": DECAY, "options": options, "series": series})
    return result.cases.sel(quantile=0.5)


def of_run(series, **options):
    return cm.series(cm.run(cm.Model.from_dict(DECAY), **options), series).cases


@pytest.mark.parametrize("cases", [of_study, of_run])
def test_an_unfinished_last_step_is_no_period(cases):
    assert_allclose(cases(ONSETS, step=7, until=23), onsets(0, 7, 14, 21), rtol=1e-5)
    assert_allclose(cases(ONSETS, step=7, until=21), onsets(0, 7, 14, 21), rtol=1e-5)
    assert_allclose(cases(ONSETS, times=[7, 14, 16]), onsets(0, 7, 14, 16), rtol=1e-5)
    assert cases({"cases": {"prevalence": "X"}}, step=7, until=23).time[-1] == 23


@pytest.mark.parametrize("cases", [of_study, of_run])
def test_times_that_begin_late_get_a_warning(cases):
    with pytest.warns(cm.CompartmentalWarning, match="everything from time 0 to 10"):
        assert_allclose(cases(ONSETS, times=[10, 11, 12]), onsets(0, 10, 11, 12), rtol=1e-5)


def test_a_series_with_its_own_spacing_reaches_the_horizon():
    weekly = {"cases": {"incidence": "onset", "every": 7}}
    assert_allclose(of_study(weekly, times=[3, 8], until=21), onsets(0, 7, 14, 21), rtol=1e-5)


RISKS = DECAY | {
    "parameters": DECAY["parameters"]
    | {"risk[age]": [0.1, 0.5], "share": {"times": [0, 10], "values": [0.5, 0.2]}}
}


@pytest.mark.parametrize(
    "written",
    [
        {"series": {"x[a in age]": {"incidence": "onset", "reporting": "risk[a]"}}},
        {"series": {"x[a in age]": {"prevalence": "risk[a] * Y"}}},
        {"series": {"x": {"incidence": "sum(risk[a] * onset for a in age)"}}},
        {"outcomes": {"x": "sum(risk[a] * onset_final for a in age)"}},
        {"outcomes": {"x": "at(sum(risk[a] * Y for a in age), 3)"}},
    ],
)
def test_a_forgotten_index_gets_a_warning(written):
    with pytest.warns(cm.CompartmentalWarning, match="each stratum of age gets the total"):
        cm.study({"model": RISKS, **written})


def test_a_total_beside_a_stratum_is_meant():
    result = cm.study({"model": RISKS, "series": {"x[a in age]": {"prevalence": "X[a] / X"}}})
    assert_allclose(result.x.sel(age="young"), 2 / 3, rtol=1e-5)


def test_a_changing_share_of_a_stay_gets_a_warning():
    beds = {"incidence": "onset", "reporting": "share", "stay": 5}
    with pytest.warns(cm.CompartmentalWarning, match="even those who entered earlier"):
        cm.study({"model": RISKS, "series": {"beds": beds}})


@pytest.mark.parametrize(
    ("counted", "message"),
    [
        ("share * onset", "changes over a run"),
        ("leave / onset", "weighted sum"),
        ("k", "weighted sum"),
        ("k * onsett", "unknown name"),
    ],
)
def test_count_refuses_what_is_no_sum_of_reactions(counted, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        cm.study({"model": RISKS, "outcomes": {"x": f"count({counted}, 5, 15)"}})


def test_a_count_whose_swept_date_passes_its_end_fails():
    study = {"model": RISKS, "sweep": {"t_stop": ["2020-02-06", "2020-02-21"]}}
    study["outcomes"] = {"x": "count(sum(risk[a] * onset[a] for a in age), t_stop, 15)"}
    with pytest.warns(cm.CompartmentalWarning, match="run backwards, from 20 to 15"):
        result = cm.study(study)
    assert_allclose(result.x, [35 / 150 * onsets(5, 15)[0], np.nan], rtol=1e-5)


def test_a_table_over_time_is_not_shown_as_its_first_value():
    faster = {"k": {"times": [0, 10], "values": [0.1, 0.2]}}
    result = cm.study({"model": DECAY, "scenarios": {"as is": {}, "faster": faster}})
    assert_allclose(result.k, [0.1, np.nan])
    assert_allclose(result.X_final, 150 * np.exp([-2.1, -3.2]), rtol=1e-5)


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ({"scenarios": {"slow": {"wait": 20}}}, "the scenario 'slow' gives 'wait'"),
        ({"set": {"wait": 20}}, "`set` gives 'wait'"),
        ({"sweep": {"k": [0.1], "wait": [20]}}, "`sweep` gives 'wait'"),
        (
            {"scenarios": {"few": {"compartments": {"X[age]": [1, 2]}}}, "sweep": {"X": [75]}},
            "the scenario 'few' gives 'X'",
        ),
    ],
)
def test_a_value_that_a_sweep_overrides_gets_a_warning(written, message):
    model = DECAY | {"parameters": {"wait": 10, "k": "1 / wait"}}
    with pytest.warns(cm.CompartmentalWarning, match=message + " has no effect"):
        result = cm.study({"model": model, "sweep": {"k": [0.1]}} | written)
    assert_allclose(result.X_final, 150 * np.exp(-2.1), rtol=1e-5)


def test_a_value_that_still_acts_gets_no_warning():
    model = DECAY | {"parameters": {"wait": 10, "k": "1 / wait"}}
    model |= {"events": {"end": {"at": "wait", "set": {"k": 0}}}}
    result = cm.study({"model": model, "sweep": {"k": [0.1]}, "set": {"wait": 20}})
    assert_allclose(result.X_final, 150 * np.exp(-2), rtol=1e-5)
