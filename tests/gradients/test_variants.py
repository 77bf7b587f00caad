"""Gradients through `stratify`, unequal stages, calendar repeats and several periods."""

import pytest

from compartmental.fitting.likelihoods.base import NoGradient
from tests.gradients.differences import assert_same_gradient, likelihood_of

MODEL = """
extends:
  extends: seir
  start: 2020-01-01
  parameters: {N: 1e4, I0: 10, spread: 0.7, opens: 31.3, first: 10.5}
  stages: {recovery: {distribution: lognorm, cv: spread}}
  events:
    dose: {at: first, every: 1 month, move: S -> R, share: 0.1}
    seed: {at: 3, move: -> E, count: 5}
  interventions:
    holidays: {from: [5, 20, 50], to: [12, opens, 60], scale: {beta: 0.5}}
stratify:
  age: {size: 2, split: [p, 1 - p], mixing: [[1, 0.2], [0.2, 0.5]]}
parameters: {p: 0.4}
"""
SERIES = "y: {incidence: recovery, noise: poisson}"
DATA = {"time": [20, 40, 60, 80], "y": [15, 12, 9, 20]}


@pytest.mark.long
def test_the_gradient_of_a_derived_model(tmp_path):
    point = {"gamma": 0.25, "p": 0.4, "opens": 31.3}
    options = {"rtol": 1e-11, "atol": 1e-11}
    likelihood = likelihood_of(tmp_path, MODEL, SERIES, point, DATA, options=options)
    assert_same_gradient(likelihood, point, tolerance=1e-4)


@pytest.mark.long
def test_there_is_no_gradient_by_cv(tmp_path):
    likelihood = likelihood_of(tmp_path, MODEL, SERIES, {"spread": 0.7}, DATA)
    with pytest.raises(NoGradient, match="spread"):
        likelihood.differentiate(["spread"])
