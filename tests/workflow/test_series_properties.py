"""Properties of series that hold on any model, tried on random ones."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import compartmental as cm
from compartmental.fitting.read.fit_file import read_fit
from tests.random_models import UNTIL, Design

DAY = UNTIL / 14
"""The random models are short, so two weeks of such days fill their horizon."""
GAMMA = {"distribution": "gamma", "a": 3}
ENTRIES = {
    "plain": {"incidence": "infection"},
    "late": {"incidence": ["infection[a]", "recovery"], "delay": 2 * DAY, "history": "steady"},
    "spread": {"incidence": "recovery", "delay": GAMMA | {"scale": DAY}},
    "varied": {"incidence": "infection", "delay": GAMMA | {"scale": f"C[a, a] * {DAY}"}},
    "seen": {"incidence": "recovery", "reporting": "S / (9 * n)", "read_time": "average"},
}
LEVELS = {
    "ill": {"prevalence": "beta * I", "read_time": "end"},
    "beds": {"incidence": "infection", "delay": DAY, "stay": GAMMA | {"scale": DAY}},
}
designs = pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.long) for k in range(1, 12))]
)


def model_of(seed):
    return Design.draw(seed).model(100_000) | {"variables": {"beta_now": "beta"}}


def spaced(entries, every):
    return {name: entry | {"every": every} for name, entry in entries.items()}


def expected_in_fit(model, entries, table, **data):
    series = {name: entry | {"column": "y", "noise": "poisson"} for name, entry in entries.items()}
    file = {"model": model, "estimate": {"gamma": [0.1, 2]}, "series": series}
    file |= {"data": {"file": pd.DataFrame(table | {"y": 1}), **data}}
    likelihood = read_fit(file, to_fit=False).likelihood
    simulated = likelihood.simulate(["gamma"], np.array([[0.75]]), 1, 0)
    return {name: rows.expected[0] for name, rows in zip(entries, simulated, strict=True)}


@designs
def test_a_fit_a_study_and_a_result_agree_and_a_week_is_the_sum_of_its_days(seed):
    model = model_of(seed)
    entries = ENTRIES | LEVELS
    days = expected_in_fit(model, entries, {"t": DAY * np.arange(1, 15)})
    study = {"model": model, "series": spaced(entries, DAY), "quantiles": [0.5]}
    in_study = cm.study(study, workers=1)
    result = cm.run(cm.Model.from_dict(model), step=DAY / 64)
    in_result = cm.series(result, spaced(entries, DAY))
    weeks = expected_in_fit(model, entries, {"t": DAY * np.array([7, 14])})
    for name, expected in days.items():
        # Only a distribution or an average depends on how finely the path is recorded.
        tolerance = (1e-5 if name in ("plain", "late", "ill") else 5e-3) * expected.max()
        assert_allclose(in_study[name].values.ravel()[-14:], expected, atol=tolerance, err_msg=name)
        assert_allclose(in_result[name].values[-14:], expected, atol=tolerance, err_msg=name)
        if name in ENTRIES:
            summed = expected.reshape(2, 7).sum(axis=1)
            assert_allclose(weeks[name], summed, atol=7 * tolerance, err_msg=name)


@designs
def test_shifting_every_date_changes_nothing(seed):
    def expected(start, factors):
        def day(number):
            return str(start + timedelta(days=number))

        entry = {
            "incidence": "infection",
            "reporting": f"if(t < {day(2)}, 0.3, 0.6)",
            "read_time": "average",
            "weekday": factors,
            "delay": [0.5, 0.5],
            "truncation": GAMMA,
        }
        model = model_of(seed) | {"start": str(start)}
        table = {"date": [day(k) for k in range(4)]}
        return expected_in_fit(model, {"y": entry}, table, dates="days", as_of=day(4))["y"]

    factors = [1, 2, 3, 4, 5, 6, 7]
    first = date(2023, 12, 30)
    # The shift crosses a leap day, and moves each row on by five days of the week.
    shifted = expected(first + timedelta(days=61), np.roll(factors, 5).tolist())
    assert_allclose(shifted, expected(first, factors), rtol=1e-12)
    assert not np.allclose(shifted, expected(first + timedelta(days=61), factors))
