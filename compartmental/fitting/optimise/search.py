"""Maximum likelihood: L-BFGS-B from several starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartmental.errors import Problems
from compartmental.expressions.evaluation import Array
from compartmental.fitting.likelihoods.base import Terms, why_impossible
from compartmental.fitting.objective import Objective
from compartmental.fitting.unknowns import first_guess

CANDIDATES = 16
"""Points that are tried for each start."""
_FLAT = 1e-4
"""A slope, in log-likelihood for each standard error, that ends a search."""
_STEEP = 0.05
"""A slope at which a search that has stopped gaining has not found a maximum."""
_NO_GAIN = 1e-6
_MOST_ROUNDS = 12
_ROUND = 60
_MEMBERS, _GENERATIONS = 8, 40
"""Of differential evolution. The members are for each unknown."""


@dataclass(frozen=True)
class Optimum:
    point: Array
    cost: float
    converged: bool
    scales: Array
    """For each axis, about one standard error with the others held still."""


def choose_starts(objective: Objective, count: int, seed: int) -> Array:
    """The guess, then the likeliest points of two Latin hypercubes: one even in ratio, where
    the bounds allow, and one even in value. Points at which the data are impossible are left out.
    """
    from scipy.stats import qmc

    guess = np.array([first_guess(objective.likelihood.model, each) for each in objective.unknowns])
    cube = qmc.LatinHypercube(len(guess), rng=seed)
    shares = [cube.random(count * CANDIDATES // 2) for _ in range(2)]
    low, high = objective.values(objective.low), objective.values(objective.high)
    points = np.vstack(
        [
            objective.points(guess),
            objective.low + shares[0] * (objective.high - objective.low),
            objective.points(low + shares[1] * (high - low)),
        ]
    )
    terms = objective.terms(points)
    costs = -terms.logs.sum(axis=1) - objective.log_prior(points)
    ranked = [row for row in (0, *np.argsort(costs[1:], kind="stable") + 1) if costs[row] < np.inf]
    if not ranked:
        _explain(objective, points, terms)
    return points[ranked[:count]]


def _explain(objective: Objective, points: Array, terms: Terms) -> None:
    """Raise the reason why no point is possible."""
    if len(terms.failures) == len(points):
        raise terms.failures[0]
    ran = np.delete(np.arange(len(points)), list(terms.failures))
    problems, impossible = Problems(), np.isinf(terms.logs[ran])
    if not impossible.any(axis=1).all():
        message = "the priors give no weight to any point at which the data are possible"
        problems.add(message, "Widen them, or give a `guess`.", objective.unknowns[0].place)
        problems.raise_any()
    always = np.flatnonzero(impossible.all(axis=0))
    # A filter stops at its first impossible row, and leaves the later terms at 0.
    best = (~impossible & (terms.logs[ran] != 0)).sum(axis=1).argmax()
    for column in always[:5] if len(always) else [impossible[best].argmax()]:
        values = objective.named(points[ran[best]])
        problems.add(
            f"the model cannot give this row at {'any' if len(always) else 'the best'} of the "
            f"{len(points)} points that were tried within the bounds"
            + why_impossible(objective.likelihood, values, int(column)),
            "Check the row, the initial counts and the start. If they are right, narrow the "
            "bounds or give a `guess`."
            + " More `particles` may help."
            * hasattr(objective.likelihood, "particles"),
            objective.likelihood.places[column],
        )
    problems.raise_any()


def descend(
    objective: Objective, point: Array, max_iterations: int, held: Sequence[int] = ()
) -> Optimum:
    """The nearest minimum of the cost, with the axes in `held` kept where they are.

    Each round rescales the axes by their curvature, which changes by orders of magnitude on the
    way down. A round that gains nothing confirms the one before.
    """
    free = np.setdiff1d(np.arange(len(point)), held)
    scales, previous = np.ones(len(point)), np.inf
    for remaining in range(max(_MOST_ROUNDS, 2 * max_iterations // _ROUND), -1, -1):
        cost, slope, bend = objective.slopes(point, free, _steps(scales[free]))
        if not len(free) or cost == np.inf:
            return Optimum(point, cost, cost < np.inf, scales)
        scales[free] = np.maximum(np.maximum(np.abs(bend), np.abs(slope)), 1) ** -0.5
        blocked = np.where(
            slope > 0, point[free] <= objective.low[free], point[free] >= objective.high[free]
        )
        steepness = np.abs(slope * scales[free])[~blocked].max(initial=0)
        if steepness < _FLAT or previous - cost < _NO_GAIN:
            return Optimum(point, cost, bool(steepness < _STEEP), scales)
        if max_iterations <= 0 or not remaining:
            break
        point, used = _round(objective, point, free, scales[free], (cost, slope), max_iterations)
        max_iterations, previous = max_iterations - used, cost
    return Optimum(point, cost, False, scales)


def evolve(objective: Objective, starts: Array, axis: int, most: int) -> Optimum:
    """As `descend` with one axis held, for a cost with jumps, which slopes do not show.

    Differential evolution begins from `starts` and from points scattered about the first, which
    also says where the axis is held. `most` limits the iterations of the descent that follows.
    """
    from scipy.optimize import differential_evolution

    free, random = np.delete(np.arange(starts.shape[1]), axis), np.random.default_rng(0)

    def whole(parts: Array) -> Array:
        return np.insert(parts, axis, starts[0, axis], axis=-1)

    sizes = np.geomspace(3e-3, 2, _MEMBERS * starts.shape[1])[:, None] * objective.scales
    scattered = starts[0] + sizes * random.standard_normal(sizes.shape)
    found = differential_evolution(
        lambda parts: np.minimum(objective(whole(parts.T)), 1e100),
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
    return descend(objective, whole(found.x), most, [axis])


def _steps(scales: Array) -> Array:
    return np.clip(scales / 100, 1e-8, 1e-4)


def _round(
    objective: Objective,
    origin: Array,
    free: Array,
    scales: Array,
    known: tuple[float, Array],
    max_iterations: int,
) -> tuple[Array, int]:
    from scipy.optimize import minimize

    lower, upper = ((end - origin)[free] / scales for end in (objective.low, objective.high))
    steps, least, best = _steps(scales), 0.0, origin

    def change(move: Array) -> tuple[float, Array]:
        nonlocal least, best
        if not move.any():
            return 0.0, known[1] * scales
        point = origin.copy()
        point[free] += move * scales
        point[free[move <= lower]] = objective.low[free[move <= lower]]
        point[free[move >= upper]] = objective.high[free[move >= upper]]
        cost, slope, _ = objective.slopes(point, free, steps)
        if cost == np.inf:
            # The line search can back away from a finite value only.
            return 1 + abs(least), np.zeros(len(free))
        if cost - known[0] < least:
            least, best = cost - known[0], point
        return cost - known[0], slope * scales

    options = {
        "maxiter": min(max_iterations, _ROUND),
        "ftol": 1e-11,
        "gtol": _FLAT / 2,
        "maxcor": 20,
    }
    bounds = list(zip(lower, upper, strict=True))
    start = np.zeros(len(free))
    found = minimize(change, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best, max(found.nit, 1)


def settle(objective: Objective, optimum: Optimum, max_iterations: int) -> Optimum:
    """Move to a bound if that is likelier: a search only creeps along a slope that flattens out."""
    for _ in optimum.point:
        count = len(optimum.point)
        points = np.tile(optimum.point, (2 * count, 1))
        points[np.arange(2 * count), np.tile(np.arange(count), 2)] = [
            *objective.low,
            *objective.high,
        ]
        costs = objective(points)
        costs[(points == optimum.point).all(axis=1)] = np.inf
        if not costs.min() < optimum.cost - 1e-10:
            break
        optimum = descend(objective, points[costs.argmin()], max_iterations)
    return optimum
