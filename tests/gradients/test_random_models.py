"""Gradients on the random models, against differences of the backends' own likelihoods."""

import random
from dataclasses import replace

import pytest

from tests.gradients.differences import assert_same_gradient, likelihood_of
from tests.random_models import BEHAVIOURS, Design

SMOOTH = [formula for formula in BEHAVIOURS if not formula.startswith("if")]
DATA = {"day": [0.6, 1.2, 1.8, 2.4, 3.0], "y": [25, 31, 12, 6, 0], "z": [33, 41, 30, 28, 14]}
POINT = {"beta": 2.3, "gamma": 0.8, "C[a, a]": 0.9, "I[a]": 13, "n": 10.5, "p": 0.8, "sd": 4}


@pytest.mark.long
@pytest.mark.parametrize("seed", range(16))
def test_a_random_model(tmp_path, seed):
    pick = random.Random(seed).choice
    design = replace(Design.draw(seed), trigger=None, behaviour=pick(SMOOTH))
    model = design.model(10, pick(["plain", "reordered", "split"]))
    model["parameters"] |= {"p": 1, "sd": 1}
    series = {
        "y": {"incidence": "infection", "reporting": "p", "noise": "poisson"},
        "z": {"prevalence": "I + p * V", "noise": "normal", "sd": "sd"},
    }
    series["y"] |= pick([{}, {"delay": 0.25}, {"delay": {"distribution": "expon", "scale": 0.3}}])

    def likelihood(**keys):
        return likelihood_of(tmp_path, model, series, POINT, DATA, **keys)

    # At a kink, a difference is only of first order.
    tolerance = 1e-3 if "min" in design.behaviour else 1e-6
    assert_same_gradient(likelihood(options={"method": "rk4", "dt": 0.07}), POINT, tolerance)
    assert_same_gradient(likelihood(backend="discrete", options={"dt": 0.125}), POINT, tolerance)
    exact = likelihood(options={"rtol": 1e-13})
    adaptive = likelihood(options={"rtol": 1e-7})
    assert_same_gradient(adaptive, POINT, 1e-5, reference=exact)
