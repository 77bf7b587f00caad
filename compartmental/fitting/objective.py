"""The function that a search minimises: the negative log-likelihood, within a box of points."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.fitting.likelihoods.base import Gradient, Likelihood, Terms, as_noisy
from compartmental.fitting.unknowns import Unknown, first_guess


class Derivatives(NamedTuple):
    """The cost at a point, with its derivatives along some of the axes."""

    cost: float
    gradient: Array
    curvature: Array
    """The second derivative along each axis."""


class Objective:
    """The cost of a *point*, whose coordinates are asinh(value / unit).

    That scale is logarithmic away from 0 and linear near it. It keeps the bounds at finite points,
    so a maximum-likelihood estimate can lie exactly on one.

    Attributes:
        low: The lower corner of the box of points.
        high: The upper corner.
        scales: For each axis, the length of a large step: 1, or less in a narrow box.
    """

    def __init__(self, likelihood: Likelihood, unknowns: Sequence[Unknown]) -> None:
        self.likelihood = likelihood
        self.unknowns = unknowns
        self.keys = tuple(each.key for each in unknowns)
        self._bounds = np.array([(each.low, each.high) for each in unknowns]).T
        self._units = np.array([search_unit(each.low, each.high) for each in unknowns])
        self.low, self.high = self.points(self._bounds)
        self.scales = np.minimum((self.high - self.low) / 4, 1)

    def with_particles(self, particles: int) -> Self:
        """A copy whose noisy likelihood has another number of particles."""
        other = copy.copy(self)
        other.likelihood = as_noisy(self.likelihood).with_particles(particles)
        return other

    def points(self, values: Array) -> Array:
        return np.arcsinh(values / self._units)

    def values(self, points: Array) -> Array:
        """The inverse of `points`. A point on a face of the box gives exactly that bound."""
        low, high = self._bounds
        values = np.where(points <= self.low, low, np.sinh(points) * self._units)
        return np.where(points >= self.high, high, values)

    def named(self, point: Array) -> dict[str, float]:
        """The values at one point, by key."""
        return dict(zip(self.keys, self.values(point).tolist(), strict=True))

    def terms(self, points: Array) -> Terms:
        return self.likelihood.terms(self.keys, self.values(points))

    def __call__(self, points: Array) -> Array:
        """The cost of each row, which is infinite where the data are impossible."""
        return -self.terms(points).logs.sum(axis=1)

    def log_prior(self, points: Array) -> Array:
        """The part of minus the cost that does not come from the likelihood."""
        return np.zeros(len(points))

    def candidates(self, first_shares: Array, second_shares: Array) -> Array:
        """Points from which a search might start: the guess, and one for each row of shares.

        The first shares are spread evenly on the scale of the search, and the second on the scale
        of the values.
        """
        guess = np.array([first_guess(self.likelihood.model, each) for each in self.unknowns])
        low, high = self._bounds
        return np.vstack(
            [
                self.points(guess),
                self.low + first_shares * (self.high - self.low),
                self.points(low + second_shares * (high - low)),
            ]
        )

    def reflected(self, points: Array) -> Array:
        """The points, with each coordinate that is beyond a bound mirrored in that bound."""
        width = self.high - self.low
        folded = self.high - np.abs((points - self.low) % (2 * width) - width)
        return np.where((points < self.low) | (points > self.high), folded, points)

    def cost_and_gradient(self, point: Array, free: Array, steps: Array) -> tuple[float, Array]:
        """As `derivatives`, without the curvature."""
        cost, gradient, _ = self.derivatives(point, free, steps)
        return cost, gradient

    def derivatives(self, point: Array, free: Array, steps: Array) -> Derivatives:
        """Differentiate the cost along the axes in `free`, by finite differences of size `steps`.

        Differences are central, or one-sided beside a bound or an impossible point. All the points
        are evaluated in one batch.
        """
        count = len(free)
        here, low, high = (each[free] for each in (point, self.low, self.high))
        steps = np.minimum(steps, (high - low) / 4)
        up = np.where(here + steps > high, -2 * steps, steps)
        down = np.where(here - steps < low, 2 * steps, -steps)
        points = np.tile(point, (2 * count + 1, 1))
        points[1 + np.arange(2 * count), np.tile(free, 2)] += np.concatenate([up, down])
        costs = self(points)
        with np.errstate(invalid="ignore"):
            upward, downward = (costs[1:].reshape(2, count) - costs[0]) / (up, down)
            curvature = 2 * (upward - downward) / (up - down)
            gradient = upward - curvature * up / 2
        is_finite = np.isfinite(gradient)
        if not is_finite.all():
            one_sided = np.where(np.isfinite(downward), downward, 0)
            one_sided = np.where(np.isfinite(upward), upward, one_sided)
            gradient = np.where(is_finite, gradient, one_sided)
            curvature = np.where(is_finite, curvature, 0)
        return Derivatives(float(costs[0]), gradient, curvature)

    def rough_covariance(self, point: Array, scales: Array) -> Array:
        """The inverse Hessian at a minimum, by forward differences. It suits first guesses only.

        `scales` holds about one standard error for each axis. An axis that is on a bound is taken
        to be independent of the others.
        """
        steps = np.minimum(scales / 100, (self.high - self.low) / 4)
        steps = np.where(point + 2 * steps > self.high, -steps, steps)
        moves = np.diag(steps)
        rows, columns = np.triu_indices(len(point))
        costs = self(np.vstack([point, point + moves, point + moves[rows] + moves[columns]]))
        single = costs[1 : len(point) + 1]
        with np.errstate(invalid="ignore"):
            mixed = costs[len(point) + 1 :] - single[rows] - single[columns] + costs[0]
        hessian = np.zeros(moves.shape)
        hessian[rows, columns] = hessian[columns, rows] = np.where(np.isfinite(mixed), mixed, 0)
        hessian *= np.outer(scales / steps, scales / steps)
        on_bound = (point <= self.low) | (point >= self.high)
        hessian[np.logical_or.outer(on_bound, on_bound) & ~np.eye(len(point), dtype=bool)] = 0
        eigenvalues, eigenvectors = np.linalg.eigh(hessian)
        inverse = eigenvectors / np.maximum(np.abs(eigenvalues), 1e-8) @ eigenvectors.T
        return np.asarray(inverse * np.outer(scales, scales))


def search_unit(low: float, high: float) -> float:
    """The size of value below which the scale of a search is linear, for these bounds."""
    near, far = sorted((abs(low), abs(high)))
    if low < 0 < high:
        return far / 10
    return max(near / 1000, far * 1e-300) if near else min(far / 1000, 1.0)


class DifferentiatedObjective(Objective):
    """The same cost, computed and differentiated by the compiled `gradient` of the likelihood."""

    def __init__(
        self, likelihood: Likelihood, unknowns: Sequence[Unknown], gradient: Gradient
    ) -> None:
        super().__init__(likelihood, unknowns)
        self.gradient = gradient

    def __call__(self, points: Array) -> Array:
        return np.array([-self.gradient(values)[0] for values in self.values(points)])

    def cost_and_gradient(self, point: Array, free: Array, steps: Array) -> tuple[float, Array]:
        log_likelihood, by_value = self.gradient(self.values(point))
        return -log_likelihood, -(by_value * np.cosh(point) * self._units)[free]

    def derivatives(self, point: Array, free: Array, steps: Array) -> Derivatives:
        """The gradient is exact, and the curvature comes from forward differences of it."""
        cost, gradient = self.cost_and_gradient(point, free, steps)
        curvature = np.zeros(len(free))
        for k, axis in enumerate(free):
            step = steps[k] if point[axis] + steps[k] < self.high[axis] else -steps[k]
            moved = point.copy()
            moved[axis] += step
            moved_cost, moved_gradient = self.cost_and_gradient(moved, free, steps)
            if moved_cost < np.inf:
                curvature[k] = (moved_gradient[k] - gradient[k]) / step
        return Derivatives(cost, gradient, curvature)
