"""Approximate a waiting time of mean 1 by a Coxian distribution with the same mean and variance.

A Coxian distribution is a row of stages. Everyone starts in the first, and at the end of each stage
either leaves or goes on to the next. Its CDF is therefore a mixture of the CDFs of the time to get
through the first 1, 2, ... stages. The weights of the mixture are free, and the stage rates come
from a family with three parameters. They are fitted by least squares and then by minimax, and
stages are added until the error is small enough.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from compartmental.expressions.evaluation import Array

MOST_SEARCHED_STAGES = 64
_FIRST_TIME = 2.0**-18
_DOUBLINGS = 26
_FASTEST_RATE = 2000.0
_MOMENT_WEIGHT = 30.0
"""How much an error in a moment counts beside one in the CDF, in the first fit."""
_STIFFNESS_COST = 0.006
"""The error that is worth accepting to make the fastest stage e times slower, for the solvers."""


@dataclass(frozen=True)
class Coxian:
    """The rates at which one individual leaves each stage, for a mean waiting time of 1."""

    onward: tuple[float, ...]
    """To the next stage. The last is 0."""
    out: tuple[float, ...]
    """Out of the compartment."""
    distance: float = 0.0
    """The largest difference between its CDF and that of the distribution that it stands for."""

    @property
    def stages(self) -> int:
        return len(self.out)

    @property
    def is_erlang(self) -> bool:
        return self.onward[:-1] == (self.stages,) * (self.stages - 1) and not any(self.out[:-1])


def erlang(stages: int) -> Coxian:
    """Stages with equal rates, which people leave only from the last."""
    rate = float(stages)
    return Coxian((rate,) * (stages - 1) + (0.0,), (0.0,) * (stages - 1) + (rate,))


def fewest_stages(cv: float) -> int:
    """No phase-type distribution has a smaller `cv` than the Erlang with as many stages."""
    return max(1, math.ceil(cv**-2 - 1e-9))


@lru_cache(maxsize=256)
def approximate(distribution: str, cv: float, tolerance: float) -> Coxian | None:
    """The shortest Coxian that was found within `tolerance` of a distribution, or None."""
    fewest = fewest_stages(cv)
    is_gamma = distribution == "gamma" or (distribution == "weibull_min" and cv == 1)
    if is_gamma and abs(cv**-2 - fewest) < 1e-9:
        return erlang(fewest)
    target = _TargetDistribution(distribution, cv, tolerance)
    for rates, weights in _candidates(target, fewest, tolerance):
        distance = target.distance(rates, weights)
        if distance <= 0.999 * tolerance:  # the margin covers the gaps in the grid of times
            remaining = np.cumsum(weights[::-1])[::-1]
            out = rates * weights / remaining
            onward = np.append((rates - out)[:-1], 0.0)
            return Coxian(tuple(onward.tolist()), tuple(out.tolist()), distance)
    return None


def _candidates(
    target: _TargetDistribution, fewest: int, tolerance: float
) -> Iterator[tuple[Array, Array]]:
    """Stage rates and the probability of leaving after each stage, with ever more stages."""
    if fewest > 1:
        yield _two_erlangs(target.cv, fewest)
    stages = max(fewest, 2)
    shape = np.zeros(3)
    while stages <= MOST_SEARCHED_STAGES:
        shape, weights, error = _least_squares(target, stages, shape)
        if error < (4 if stages < 5 else 2) * tolerance and (
            refined := _refine(target, shape, weights)
        ):
            yield refined
        stages += max(1, stages // 8)


def _two_erlangs(cv: float, stages: int) -> tuple[Array, Array]:
    """The mixture of two Erlangs, of one rate and one stage apart, with this `cv` (Tijms 2003)."""
    variance = cv**2
    root = math.sqrt(max(stages * (1 + variance) - stages**2 * variance, 0))
    early = max((stages * variance - root) / (1 + variance), 0)
    weights = np.zeros(stages)
    weights[-2:] = early, 1 - early
    return np.full(stages, stages - early), weights


class _TargetDistribution:
    """A distribution with mean 1, on a coarse grid of times for the search and on a fine one."""

    def __init__(self, distribution: str, cv: float, tolerance: float) -> None:
        self.distribution = distribution
        self.cv = cv
        self.tolerance = tolerance
        self.density = 2 + 4 * math.ceil(1 / cv)
        """The number of times in each doubling of the coarse grid."""
        cdf = self.cdf(_times(self.density))
        self.rows = np.flatnonzero(np.minimum(cdf, 1 - cdf) > tolerance / 4)
        self.wanted = np.append(np.ones(3), cdf[self.rows])

    def basis(self, rates: Array) -> Array:
        """The matrix that takes weights to `wanted`: three relative moments, and then the CDF."""
        moments = _passage_moments(rates) / np.array([[1], [1], [1 + self.cv**2]])
        return np.vstack([moments, _passage_cdfs(rates, self.density)[self.rows]])

    def cdf(self, times: Array) -> Array:
        from scipy import optimize, special

        variance = self.cv**2
        if self.distribution == "gamma":
            return np.asarray(special.gammainc(1 / variance, times / variance))
        if self.distribution == "lognorm":
            sigma = math.sqrt(math.log1p(variance))
            return np.asarray(special.ndtr(np.log(times) / sigma + sigma / 2))

        def excess(shape: float) -> float:
            return (
                math.lgamma(1 + 2 / shape) - 2 * math.lgamma(1 + 1 / shape) - math.log1p(variance)
            )

        shape = optimize.brentq(excess, 0.02, 1e4)
        with np.errstate(over="ignore"):
            return np.asarray(-np.expm1(-((times * math.gamma(1 + 1 / shape)) ** shape)))

    def distance(self, rates: Array, weights: Array) -> float:
        """The largest error of the CDF, on the fine grid."""
        from scipy import special

        density = 8 * self.density
        times = _times(density)
        if np.ptp(rates) == 0:
            used = np.flatnonzero(weights)
            cdf = special.gammainc(used + 1, rates[0] * times[:, None]) @ weights[used]
        else:
            cdf = _passage_cdfs(rates, density) @ weights
        return float(np.abs(cdf - self.cdf(times)).max())


def _times(density: int) -> Array:
    return np.asarray(_FIRST_TIME * 2 ** (np.arange(_DOUBLINGS * density) / density))


def _passage_cdfs(rates: Array, density: int) -> Array:
    """Times by stages: the probability of having got through each stage, at `_times(density)`."""
    stages = len(rates)
    generator = np.diag(-rates) + np.diag(rates[:-1], 1)
    step = _times(density)[:density, None, None] * generator
    transition = np.eye(stages)
    for order in range(6, 0, -1):  # the Taylor series of the matrix exponential
        transition = np.eye(stages) + step @ transition / order
    occupied = []
    for _ in range(_DOUBLINGS):
        occupied.append(transition[:, 0])
        transition = transition @ transition
    return np.asarray(1 - np.cumsum(np.concatenate(occupied), axis=1))


def _passage_moments(rates: Array) -> Array:
    """Three rows: the moments of order 0, 1 and 2 of the time to get through each stage."""
    means = np.cumsum(1 / rates)
    return np.array([np.ones(len(rates)), means, means**2 + np.cumsum(1 / rates**2)])


def _rates(shape: Array, stages: int) -> Array:
    """Stage rates from three numbers: the mean of the whole row, and how the stages lengthen."""
    log_mean, linear, cubic = np.clip(shape, -12, 12)
    position = np.linspace(0, 1, stages)
    lengths = np.exp(linear * position + cubic * position**3)
    return np.minimum(lengths.sum() / lengths / math.exp(log_mean), _FASTEST_RATE)


def _least_squares(
    target: _TargetDistribution, stages: int, previous: Array
) -> tuple[Array, Array, float]:
    """A first fit: the arguments of `_rates`, the weights, and the largest error that is left."""
    from scipy import optimize

    scales = np.append(np.full(3, _MOMENT_WEIGHT), np.ones(len(target.wanted) - 3))

    def fit(shape: Array) -> tuple[Array, Array]:
        matrix = scales[:, None] * target.basis(_rates(shape, stages))
        weights = optimize.nnls(matrix, scales * target.wanted, maxiter=50 * stages)[0]
        return weights, matrix @ weights - scales * target.wanted

    spread = target.cv**2
    starts = [previous] + [
        np.array([math.log1p(k * spread), linear * spread, cubic * spread])
        for k in (0.3, 1, 2)
        for linear, cubic in ((0, 0), (2, 0), (0, 2), (3, -1.5))
    ]
    best = min(starts, key=lambda shape: float(np.square(fit(shape)[1]).sum()))
    # The search is by offsets from 1, since SciPy scales its first step by the starting point.
    found = optimize.least_squares(
        lambda x: fit(best + x - 1)[1], np.ones(3), ftol=1e-3, xtol=1e-3, max_nfev=20
    )
    shape = best + found.x - 1
    return shape, fit(shape)[0], float(np.abs(found.fun).max())


def _refine(
    target: _TargetDistribution, shape: Array, weights: Array
) -> tuple[Array, Array] | None:
    """Minimise the largest error of the CDF with the moments held exact.

    Returns:
        The rates and the weights, without any stages that nobody reaches; None if it fails.
    """
    from scipy import optimize

    stages = len(weights)

    @cache
    def basis(*shape: float) -> Array:
        return target.basis(_rates(np.array(shape), stages))

    # The unknowns are the three arguments of `_rates`, the weights, and a bound on the error.
    def errors(x: Array) -> Array:
        return np.asarray(basis(*x[:3]) @ x[3:-1] - target.wanted)

    def jacobian(x: Array) -> Array:
        by_shape = [(errors(x + 1e-7 * step) - errors(x)) / 1e-7 for step in np.eye(3, len(x))]
        return np.column_stack([*by_shape, basis(*x[:3]), np.zeros(len(target.wanted))])

    def margins(x: Array) -> Array:
        return np.append(x[-1] - errors(x)[3:], x[-1] + errors(x)[3:])

    def margins_jacobian(x: Array) -> Array:
        rows = jacobian(x)[3:]
        return np.asarray(np.vstack([-rows, rows]) + np.eye(len(x))[-1])

    x = optimize.minimize(
        lambda x: x[-1] + _STIFFNESS_COST * math.log(_rates(x[:3], stages).max()),
        np.concatenate([shape, weights, [0.97 * target.tolerance]]),
        method="SLSQP",
        bounds=[(None, None)] * 3 + [(0, 1)] * stages + [(0, 0.97 * target.tolerance)],
        constraints=[
            {"type": "eq", "fun": lambda x: errors(x)[:3], "jac": lambda x: jacobian(x)[:3]},
            {"type": "ineq", "fun": margins, "jac": margins_jacobian},
        ],
        options={"maxiter": 30, "ftol": 1e-6},
    ).x
    x[3:-1] = np.where(x[3:-1] > 1e-5, x[3:-1], 0)
    used = np.flatnonzero(x[3:-1])
    free = np.append(np.arange(3), 3 + used)
    for _ in range(4):  # Newton's method, since SLSQP meets its constraints only roughly
        x[free] -= np.linalg.lstsq(jacobian(x)[:3, free], errors(x)[:3])[0]
    if not (x[3:-1].min() >= 0 and np.abs(errors(x)[:3]).max() < 1e-13):
        return None
    return _rates(x[:3], stages)[: used[-1] + 1], x[3 : 4 + used[-1]]
