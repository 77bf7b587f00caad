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
