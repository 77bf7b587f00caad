"""The negative log-likelihood on a scale that suits a search."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.fitting.likelihoods.base import Likelihood, Terms
from compartmental.fitting.unknowns import Unknown


class Objective:
    """A *point* is asinh(value / unit): a logarithm, except that it passes through 0."""

    def __init__(self, likelihood: Likelihood, unknowns: Sequence[Unknown]) -> None:
        self.likelihood, self.unknowns = likelihood, unknowns
        self.keys = tuple(each.key for each in unknowns)
        self._bounds = np.array([(each.low, each.high) for each in unknowns]).T
        self._units = np.array([_unit(each.low, each.high) for each in unknowns])
        self.low, self.high = self.points(self._bounds)
        self.scales = np.minimum((self.high - self.low) / 4, 1)
        """For each axis, a large step: a factor of e, unless the bounds are closer than that."""

    def points(self, values: Array) -> Array:
        return np.arcsinh(values / self._units)

    def values(self, points: Array) -> Array:
        """Exactly the bound at either end."""
        low, high = self._bounds
        values = np.where(points <= self.low, low, np.sinh(points) * self._units)
        return np.where(points >= self.high, high, values)

    def named(self, point: Array) -> dict[str, float]:
        return dict(zip(self.keys, self.values(point).tolist(), strict=True))

    def terms(self, points: Array) -> Terms:
        return self.likelihood.terms(self.keys, self.values(points))

    def __call__(self, points: Array) -> Array:
        """The cost of each row: infinite where the data are impossible."""
        return -self.terms(points).logs.sum(axis=1) - self.log_prior(points)

    def log_prior(self, points: Array) -> Array:
        return np.zeros(len(points))

    def reflected(self, points: Array) -> Array:
        """With those beyond a bound mirrored in it."""
        width = self.high - self.low
        folded = self.high - np.abs((points - self.low) % (2 * width) - width)
        return np.where((points < self.low) | (points > self.high), folded, points)

    def slopes(self, point: Array, free: Array, steps: Array) -> tuple[float, Array, Array]:
        """The cost, and its first and second derivatives along each free axis, from one batch.

        Differences are central, or one-sided beside a bound or an impossible point.
        """
        here, low, high, count = point[free], self.low[free], self.high[free], len(free)
        steps = np.minimum(steps, (high - low) / 4)
        near = np.where(here + steps > high, -2 * steps, steps)
        far = np.where(here - steps < low, 2 * steps, -steps)
        points = np.tile(point, (2 * count + 1, 1))
        points[1 + np.arange(2 * count), np.tile(free, 2)] += np.concatenate([near, far])
        costs = self(points)
        with np.errstate(invalid="ignore"):
            first, second = (costs[1:].reshape(2, count) - costs[0]) / (near, far)
            bend = 2 * (first - second) / (near - far)
            slope = first - bend * near / 2
        if not (sound := np.isfinite(slope)).all():
            one_sided = np.where(
                np.isfinite(first), first, np.where(np.isfinite(second), second, 0)
            )
            slope, bend = np.where(sound, slope, one_sided), np.where(sound, bend, 0)
        return float(costs[0]), slope, bend

    def hessian(self, point: Array, steps: Array) -> Array:
        """By forward differences away from the nearer bound; only ever used for first guesses."""
        steps = np.minimum(steps, (self.high - self.low) / 4)
        moves = np.diag(np.where(point + 2 * steps > self.high, -steps, steps))
        rows, columns = np.triu_indices(len(point))
        costs = self(np.vstack([point, point + moves, point + moves[rows] + moves[columns]]))
        single, hessian = costs[1 : len(point) + 1], np.zeros(moves.shape)
        with np.errstate(invalid="ignore"):
            mixed = costs[len(point) + 1 :] - single[rows] - single[columns] + costs[0]
        hessian[rows, columns] = hessian[columns, rows] = np.where(np.isfinite(mixed), mixed, 0)
        return hessian / np.outer(moves.diagonal(), moves.diagonal())


def _unit(low: float, high: float) -> float:
    near, far = sorted((abs(low), abs(high)))
    if low < 0 < high:
        return far / 10
    return max(near / 1000, far * 1e-300) if near else min(far / 1000, 1.0)
