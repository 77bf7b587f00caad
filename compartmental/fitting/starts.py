"""Choose the points from which searches and chains start."""

from __future__ import annotations

import numpy as np

from compartmental.errors import Problems
from compartmental.expressions.evaluation import Array
from compartmental.fitting.likelihoods.base import Terms, why_impossible
from compartmental.fitting.objective import Objective

CANDIDATES = 16
"""The number of points that are tried for each start."""


def choose_starts(objective: Objective, count: int, seed: int) -> Array:
    """The guess, and then the best of the candidates from two Latin hypercubes.

    Points at which the data are impossible are left out. It is an error if none remains.
    """
    from scipy.stats import qmc

    cube = qmc.LatinHypercube(len(objective.keys), rng=seed)
    points = objective.candidates(*(cube.random(count * CANDIDATES // 2) for _ in range(2)))
    costs = objective(points)
    ranked = [row for row in (0, *np.argsort(costs[1:], kind="stable") + 1) if costs[row] < np.inf]
    if not ranked:
        _raise_why_impossible(objective, points, objective.terms(points))
    return points[ranked[:count]]


def _raise_why_impossible(objective: Objective, points: Array, terms: Terms) -> None:
    if len(terms.failures) == len(points):
        raise terms.failures[0]
    problems = Problems()
    solved = np.delete(np.arange(len(points)), list(terms.failures))
    impossible = np.isinf(terms.logs[solved])
    if not impossible.any(axis=1).all():
        message = "the priors give no weight to any point at which the data are possible"
        problems.add(message, "Widen them, or give a `guess`.", objective.unknowns[0].place)
        problems.raise_any()
    always = np.flatnonzero(impossible.all(axis=0))
    # A filter stops at its first impossible row, and leaves the later terms at 0.
    best = (~impossible & (terms.logs[solved] != 0)).sum(axis=1).argmax()
    values = objective.named(points[solved[best]])
    remedy = (
        "Check the row, the initial counts and the start. If they are right, narrow the bounds or "
        "give a `guess`."
    )
    if objective.likelihood.is_noisy:
        remedy += " More `particles` may help."
    for column in always[:5] if len(always) else [impossible[best].argmax()]:
        message = (
            f"the model cannot give this row at {'any' if len(always) else 'the best'} of the "
            f"{len(points)} points that were tried within the bounds"
        )
        reason = why_impossible(objective.likelihood, values, int(column))
        problems.add(message + reason, remedy, objective.likelihood.places[column])
    problems.raise_any()
