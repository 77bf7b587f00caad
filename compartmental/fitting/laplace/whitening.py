"""A map from standard normal coordinates to points, which rescales as the dispersions change.

Neither textbook form of a hierarchical model suits every fit: the centred form is a funnel when the
data are weak, and the non-centred form when they are strong. Usually they are strong in some
directions and weak in others. So each *group* of effects or innovations that share a dispersion is
rotated until both its prior and its likelihood are diagonal. Each rotated coordinate is then
standardised by its conditional mean and precision at the current dispersion. That is non-centred
where the prior dominates, and centred where the likelihood does.

The unknowns are handled in blocks, each conditional on those before it: first the unknowns that set
the dispersions, then each group, and then the rest. Without groups the map is linear.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.fitting.priors.families import Real
from compartmental.fitting.target import FitTarget


@dataclass(frozen=True)
class Whitening:
    """Apart from `starts` and `reference`, the arrays have an entry for each axis in `order`."""

    order: Array
    """The axes of a point, block after block."""
    starts: Array
    """Where each block begins in `order`, and then where the last one ends."""
    reference: Array
    """For each block, the logarithm of its dispersion at the origin; 0 if it is not a group."""
    origin: Array
    """The point at which the map was fitted."""
    centre: Array
    """The rotated coordinates there."""
    precision: Array
    """Their conditional precisions there."""
    prior_precision: Array
    """The part of `precision` that is proportional to the inverse square of the dispersion."""
    matrix: Array
    """Each diagonal block takes rotated coordinates to a point. The entries to its left regress
    those coordinates on the rotated coordinates of earlier blocks."""

    def points(self, target: FitTarget, whitened: Array) -> Array:
        """Map each row of standard normal coordinates to a point."""
        return self._map(target, whitened, is_inverse=False)

    def whitened(self, target: FitTarget, points: Array) -> Array:
        """The inverse of `points`."""
        return self._map(target, points, is_inverse=True)

    def _map(self, target: FitTarget, rows: Array, is_inverse: bool) -> Array:
        points = np.array(rows) if is_inverse else np.zeros(rows.shape)
        whitened = np.array(rows)
        offsets = np.zeros(rows.shape)
        growths = np.zeros((len(rows), len(self.reference)))
        for number, (start, stop) in enumerate(pairwise(self.starts)):
            own = slice(start, stop)
            precision = self.precision[own] + growths[:, number, None] * self.prior_precision[own]
            mean = self.centre[own] + offsets[:, :start] @ self.matrix[own, :start].T
            mean = mean * self.precision[own] / precision - self.centre[own]
            if is_inverse:
                changes = points[:, self.order[own]] - self.origin[own]
                offsets[:, own] = np.linalg.solve(self.matrix[own, own], changes.T).T
                whitened[:, own] = (offsets[:, own] - mean) * np.sqrt(precision)
            else:
                offsets[:, own] = mean + whitened[:, own] / np.sqrt(precision)
                changes = offsets[:, own] @ self.matrix[own, own].T
                points[:, self.order[own]] = self.origin[own] + changes
            if number == 0:
                growths = np.expm1(2 * (self.reference - self._log_dispersions(target, points)))
        return whitened if is_inverse else points

    def log_dispersions(self, target: FitTarget, known: dict[str, Real]) -> list[Real]:
        """The logarithm of each block's dispersion, given the values of the unknowns by key."""
        return [
            np.log(target.prior.dispersion(self.order[start], known)) if is_group else 0.0
            for start, is_group in zip(self.starts, self._are_groups(), strict=False)
        ]

    def _are_groups(self) -> list[bool]:
        return [0 < number < len(self.reference) - 1 for number in range(len(self.reference))]

    def _log_dispersions(self, target: FitTarget, points: Array) -> Array:
        """By row of `points` and by block."""
        if not any(self._are_groups()):
            return np.zeros((len(points), len(self.reference)))
        known = dict(zip(target.keys, target.values(points).T, strict=True))
        logs = self.log_dispersions(target, known)
        return np.stack([np.broadcast_to(each, len(points)) for each in logs], axis=1)


def fit_whitening(target: FitTarget, point: Array, covariance: Array) -> Whitening:
    """The whitening that matches a normal approximation, with this mean and covariance."""
    blocks = _blocks(target)
    order = np.array([axis for block in blocks for axis in block], np.int64)
    starts = np.cumsum([0, *map(len, blocks)], dtype=np.int64)
    size = len(order)
    known = target.named(point)
    # With covariance = L Lᵀ, the diagonal blocks of L are roots of the conditional covariances.
    lower = np.linalg.cholesky(covariance[np.ix_(order, order)])
    rotation = np.zeros((size, size))
    precision = np.ones(size)
    prior_precision = np.zeros(size)
    for number, block in enumerate(blocks):
        own = slice(starts[number], starts[number + 1])
        rotation[own, own] = lower[own, own]
        if 0 < number < len(blocks) - 1:
            spreads = np.array([target.prior.spread(axis, known) for axis in block])
            directions, sds, _ = np.linalg.svd(lower[own, own] / spreads[:, None])
            rotation[own, own] = spreads[:, None] * directions
            precision[own] = sds**-2
            prior_precision[own] = np.minimum(precision[own], 1)
    rotated_lower = np.linalg.solve(rotation, lower)
    matrix = rotation.copy()
    for start, stop in pairwise(starts[1:]):
        earlier = rotated_lower[:start, :start]
        matrix[start:stop, :start] = np.linalg.solve(
            earlier.T, rotated_lower[start:stop, :start].T
        ).T
    whitening = Whitening(
        order=order,
        starts=starts,
        reference=np.zeros(len(blocks)),
        origin=point[order],
        centre=np.where(prior_precision > 0, np.linalg.solve(rotation, point[order]), 0),
        precision=precision,
        prior_precision=prior_precision,
        matrix=matrix,
    )
    _set_dispersions(whitening, target, point)
    return whitening


def _set_dispersions(whitening: Whitening, target: FitTarget, point: Array) -> None:
    """Fill in `reference`, and correct the regression on the first block.

    The map already shrinks each group's mean as its dispersion falls. The normal approximation
    includes that effect to first order, so it is taken out of the regression.
    """
    count = whitening.starts[1]
    step = 1e-5
    points = np.tile(point, (count + 1, 1))
    points[1:, whitening.order[:count]] += step * whitening.matrix[:count, :count].T
    logs = whitening._log_dispersions(target, points)
    whitening.reference[:] = logs[0]
    by_axis = np.repeat((logs[1:] - logs[0]) / step, np.diff(whitening.starts), axis=1).T
    shrinkage = 2 * whitening.centre * whitening.prior_precision / whitening.precision
    whitening.matrix[count:, :count] -= (shrinkage[:, None] * by_axis)[count:]


def _blocks(target: FitTarget) -> list[list[int]]:
    """The axes that set a dispersion, those of each group, and the others. Any may be empty."""
    dependent = [axis for axis, each in enumerate(target.unknowns) if each.parents]
    groups: dict[int, list[int]] = {}
    first: set[int] = set()
    for axis in dependent:
        recorder = target.traced_prior.recorder
        dispersion = target.prior.dispersion(axis, target.traced_prior.known)
        number = recorder.number(dispersion)
        if number in groups:
            groups[number].append(axis)
        elif inputs := recorder.inputs_of(dispersion):
            groups[number] = [axis]
            first |= inputs
    members = [[axis for axis in group if axis not in first] for group in groups.values()]
    taken = first.union(*members)
    rest = [axis for axis in range(len(target.keys)) if axis not in taken]
    return [sorted(first), *filter(None, members), rest]
