"""The gradient through estimated delays, stays, truncation and weekday factors."""

import numpy as np
import pytest

from tests.gradients.differences import assert_same_gradient, likelihood_of

MODEL = """
start: 2024-03-01
parameters: {r: 0.1, m: 4, s: 2, d: 3, w: 0.7}
compartments: {X: 50}
reactions: {case: "X -> 2 X @ r * X"}
"""
DATA = {"day": range(1, 21), "y": np.arange(20) % 7 + np.arange(20)}
POINT = {"r": 0.1, "m": 4.1, "s": 2.3, "d": 3.2, "w": 0.7}


def by_moments(name):
    return {"distribution": name, "mean": "m", "sd": "s"}


def gradient_agrees(folder, *entries):
    common = {"incidence": "case", "column": "y", "noise": "poisson", "data": {"as_of": 21}}
    series = {f"y{k}": common | entry for k, entry in enumerate(entries)}
    options = {"options": {"method": "rk4", "dt": 0.0625}}
    likelihood = likelihood_of(folder, MODEL, series, POINT, DATA, **options)
    assert np.all(assert_same_gradient(likelihood, POINT) != 0)


@pytest.mark.long
def test_each_kind_of_wait(tmp_path):
    gradient_agrees(
        tmp_path,
        {"delay": by_moments("gamma"), "truncation": by_moments("lognorm")},
        {"delay": by_moments("weibull_min"), "weekday": [1, 1, 1, 1, 1, "w", "w ^ 2"]},
        {"delay": {"distribution": "gamma", "a": "w", "scale": "m", "loc": "s / 10"}},
        {"delay": by_moments("lognorm"), "history": "steady", "truncation": by_moments("gamma")},
        {"delay": "d", "history": "steady", "truncation": [0.2, 0.3, 0.5]},
        {"delay": 2, "stay": by_moments("weibull_min"), "history": "steady"},
        {"delay": by_moments("gamma"), "stay": 3, "history": "steady", "read_time": "average"},
        {"stay": {"distribution": "expon", "scale": "d"}},
    )
