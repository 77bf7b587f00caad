"""Particle MCMC: Metropolis-Hastings on an unbiased estimate of the likelihood (Andrieu, Doucet
and Holenstein 2010), with proposals that adapt to the chains so far.

A chain keeps the estimate of its current point, and so samples the exact posterior.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.fitting.objective import Objective
from compartmental.fitting.sample.target import log_density
from compartmental.fitting.work import Data

_INDEPENDENT = 0.7
_CLEAR_FALL = 8.0
_FREEDOM = 4
"""Of the Student's t that proposes independent points. Its heavy tails cover the posterior's."""


def first_state(objective: Objective, point: Array) -> Data:
    return {"points": point[None, None], "logs": log_density(objective, point[None])[None]}


def measure_scales(objective: Objective, point: Array) -> Data:
    """For each axis, about one standard error at a maximum, with the others held still. It comes
    from a step at which the log-likelihood falls by far more than the noise of a filter."""
    top, scales = log_density(objective, point[None])[0], objective.scales / 10
    for axis, move in enumerate(np.eye(len(point))):
        step = scales[axis]
        for _ in range(5):
            logs = log_density(objective, point + np.outer([-step, step], move))
            fall = top - logs[logs > -np.inf].mean() if logs.max() > -np.inf else np.inf
            fall = np.clip(fall, _CLEAR_FALL / 9, _CLEAR_FALL * 100)
            step = min(step * np.sqrt(_CLEAR_FALL / fall), 4 * objective.scales[axis])
            if _CLEAR_FALL / 2 < fall < _CLEAR_FALL * 4:
                break
        scales[axis] = step / np.sqrt(2 * _CLEAR_FALL)
    return {"scales": scales}


def proposal(objective: Objective, points: Array, scales: Array | None = None) -> Data:
    """The centre and the covariance's root for the next stretch, from the points so far by row.

    Until the chains have moved often, steps are local, and they shrink as that goes on. They
    start at `scales`, if those have been measured.
    """
    count, axes = points.shape
    if len(np.unique(points, axis=0)) < 15 * axes:
        if scales is None:
            return {"centre": None, "root": np.diag(objective.scales * min(0.1, 10 / count))}
        return {"centre": None, "root": np.diag(scales * min(1, 500 / count))}
    covariance = np.cov(points.T).reshape(axes, axes) + np.diag((1e-6 * objective.scales) ** 2)
    return {"centre": points.mean(axis=0), "root": np.linalg.cholesky(covariance)}


def metropolis_steps(
    objective: Objective,
    points: Array,
    logs: Array,
    steps: int,
    seed: Sequence[int],
    centre: Array | None,
    root: Array,
) -> Data:
    """As `ensemble_steps`, for one walker. Given a `centre`, most proposals are independent
    draws about it; the others are steps of a random walk."""
    random, point, log, axes = np.random.default_rng(seed), points[0], logs[0], len(root)
    inverse = np.linalg.inv(root)

    def log_proposal(point: Array) -> float:
        distance = np.sum((inverse @ (point - centre)) ** 2)
        return float(-(_FREEDOM + axes) / 2 * np.log1p(distance / _FREEDOM))

    visited, densities = np.empty((steps, 1, axes)), np.empty((steps, 1))
    for step in range(steps):
        move, correction = root @ random.standard_normal(axes), 0.0
        if centre is not None and random.random() < _INDEPENDENT:
            trial = centre + move * np.sqrt(_FREEDOM / random.chisquare(_FREEDOM))
            correction = log_proposal(point) - log_proposal(trial)
        else:
            # 2.38 / √d suits a normal posterior (Gelman, Roberts and Gilks 1996); others need less.
            trial = point + move * 2.38 / np.sqrt(axes) * 0.3 ** random.random()
        trial_log = log_density(objective, trial[None])[0]
        if trial_log + correction > log - random.standard_exponential():
            point, log = trial, trial_log
        visited[step], densities[step] = point, log
    return {"points": visited, "logs": densities}
