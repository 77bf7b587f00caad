"""Minimise an objective that has no noise, by L-BFGS-B from several starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.fitting.objective import Derivatives, Objective
from compartmental.fitting.starts import choose_starts
from compartmental.fitting.work import Data, Work
from compartmental.plugin.method import FitSettings
from compartmental.progress import progress

MOST_ITERATIONS = 500
_FLAT = 1e-4
"""A search ends when its gradient, in log-likelihood per standard error, is below this."""
_STEEP = 0.05
"""A search that stops improving has converged only if its gradient is below this."""
_NO_GAIN = 1e-6
_MOST_ROUNDS = 12
_ITERATIONS_PER_ROUND = 60
_MEMBERS_PER_UNKNOWN = 8
"""The size of the population of differential evolution."""
_GENERATIONS = 40


@dataclass(frozen=True)
class Optimum:
    """The end of a search."""

    point: Array
    cost: float
    converged: bool
    scales: Array
    """For each axis, about one standard error with the other axes held fixed."""


def search(
    objective: Objective, settings: FitSettings, work: Work, held: Sequence[int] = ()
) -> list[Optimum]:
    """Search from several starts, with the axes in `held` fixed. Return the ends, best first."""
    max_iterations = settings.max_iterations or MOST_ITERATIONS
    starts = choose_starts(objective, settings.starts, settings.seed)
    tasks = [{"start": start, "max_iterations": max_iterations, "held": held} for start in starts]
    with progress("searching", len(starts)) as report:
        ends = work.map(_descend, objective, tasks, report, later=len(objective.keys))
    return sorted((Optimum(**end) for end in ends), key=lambda each: each.cost)


def _descend(objective: Objective, start: Array, max_iterations: int, held: Sequence[int]) -> Data:
    return vars(descend(objective, start, max_iterations, held))


def descend(
    objective: Objective, point: Array, max_iterations: int, held: Sequence[int] = ()
) -> Optimum:
    """Find the nearest minimum of the cost, with the axes in `held` fixed.

    The search runs in rounds. Each round rescales the axes by their curvature, which changes by
    orders of magnitude on the way down. The search ends when a round gains nothing.
    """
    free = np.setdiff1d(np.arange(len(point)), held)
    scales = np.ones(len(point))
    previous_cost = np.inf
    rounds = max(_MOST_ROUNDS, 2 * max_iterations // _ITERATIONS_PER_ROUND)
    for remaining in range(rounds, -1, -1):
        here = objective.derivatives(point, free, _difference_steps(scales[free]))
        cost, gradient, curvature = here
        if not len(free) or cost == np.inf:
            return Optimum(point, cost, cost < np.inf, scales)
        scales[free] = np.maximum(np.maximum(np.abs(curvature), np.abs(gradient)), 1) ** -0.5
        is_blocked = np.where(
            gradient > 0, point[free] <= objective.low[free], point[free] >= objective.high[free]
        )
        steepness = np.abs(gradient * scales[free])[~is_blocked].max(initial=0)
        if steepness < _FLAT or previous_cost - cost < _NO_GAIN:
            return Optimum(point, cost, bool(steepness < _STEEP), scales)
        if max_iterations <= 0 or not remaining:
            break
        point, used = _round(objective, point, free, scales[free], here, max_iterations)
        max_iterations -= used
        previous_cost = cost
    return Optimum(point, cost, False, scales)


def evolve(objective: Objective, starts: Array, axis: int, max_iterations: int) -> Optimum:
    """Like `descend` with one axis held, for a cost with jumps, which gradients do not reveal.

    Differential evolution begins from `starts` and from points scattered about the first of them,
    which also gives the position of the held axis. A descent follows.
    """
    from scipy.optimize import differential_evolution

    random = np.random.default_rng(0)
    free = np.delete(np.arange(starts.shape[1]), axis)

    def with_held_axis(points: Array) -> Array:
        return np.insert(points, axis, starts[0, axis], axis=-1)

    members = _MEMBERS_PER_UNKNOWN * starts.shape[1]
    sizes = np.geomspace(3e-3, 2, members)[:, None] * objective.scales
    scattered = starts[0] + sizes * random.standard_normal(sizes.shape)
    found = differential_evolution(
        lambda columns: np.minimum(objective(with_held_axis(columns.T)), 1e100),
        list(zip(objective.low[free], objective.high[free], strict=True)),
        init=np.vstack([starts, scattered])[:, free],
        maxiter=_GENERATIONS,
        recombination=0.9,
        tol=0,
        atol=1e-3,
        rng=random,
        polish=False,
        updating="deferred",
        vectorized=True,
    )
    return descend(objective, with_held_axis(found.x), max_iterations, [axis])


def _difference_steps(scales: Array) -> Array:
    return np.clip(scales / 100, 1e-8, 1e-4)


def _round(
    objective: Objective,
    origin: Array,
    free: Array,
    scales: Array,
    at_origin: Derivatives,
    max_iterations: int,
) -> tuple[Array, int]:
    """Run L-BFGS-B in units of `scales`. Return the best point, and the iterations used."""
    from scipy.optimize import minimize

    lower, upper = ((end - origin)[free] / scales for end in (objective.low, objective.high))
    steps = _difference_steps(scales)
    best_change = 0.0
    best_point = origin

    def change_and_gradient(move: Array) -> tuple[float, Array]:
        nonlocal best_change, best_point
        if not move.any():
            return 0.0, at_origin.gradient * scales
        point = origin.copy()
        point[free] += move * scales
        point[free[move <= lower]] = objective.low[free[move <= lower]]
        point[free[move >= upper]] = objective.high[free[move >= upper]]
        cost, gradient = objective.cost_and_gradient(point, free, steps)
        if cost == np.inf:
            # The line search can back away from a finite value only.
            return 1 + abs(best_change), np.zeros(len(free))
        if cost - at_origin.cost < best_change:
            best_change = cost - at_origin.cost
            best_point = point
        return cost - at_origin.cost, gradient * scales

    found = minimize(
        change_and_gradient,
        np.zeros(len(free)),
        jac=True,
        method="L-BFGS-B",
        bounds=list(zip(lower, upper, strict=True)),
        options={
            "maxiter": min(max_iterations, _ITERATIONS_PER_ROUND),
            "ftol": 1e-11,
            "gtol": _FLAT / 2,
            "maxcor": 20,
        },
    )
    return best_point, max(found.nit, 1)


def try_bounds(objective: Objective, optimum: Optimum, max_iterations: int) -> Optimum:
    """Move each axis to a bound if that lowers the cost.

    A search stalls where the gradient vanishes towards a bound, and so may never reach it.
    """
    count = len(optimum.point)
    for _ in range(count):
        points = np.tile(optimum.point, (2 * count, 1))
        bounds = np.concatenate([objective.low, objective.high])
        points[np.arange(2 * count), np.tile(np.arange(count), 2)] = bounds
        costs = objective(points)
        costs[(points == optimum.point).all(axis=1)] = np.inf
        if not costs.min() < optimum.cost - 1e-10:
            break
        optimum = descend(objective, points[costs.argmin()], max_iterations)
    return optimum
