"""The joint prior of all the unknowns, as a density over unconstrained points."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from graphlib import TopologicalSorter

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.fitting.priors.coordinates import (
    Conditional,
    DistributedCoordinate,
    Known,
    StepCoordinate,
)
from compartmental.fitting.priors.families import NotTraceableError, Real
from compartmental.fitting.unknowns import Unknown

_ONE_SD_BELOW_AND_ABOVE = np.array([0.16, 0.84])


class JointPrior:
    """Transforms, evaluates and samples the unknowns, each after those that its prior reads.

    The last axis of an array of points or values runs over the unknowns. A point holds the
    coordinates of `coordinates.py`, shifted and scaled so that the prior has a width near 1.
    """

    def __init__(self, unknowns: Sequence[Unknown]) -> None:
        self.keys = tuple(each.key for each in unknowns)
        axes = {key: axis for axis, key in enumerate(self.keys)}
        graph = {axes[each.key]: [axes[key] for key in each.parents] for each in unknowns}
        self._order = list(TopologicalSorter(graph).static_order())
        self._is_standardised = False
        self._offsets = np.zeros(len(unknowns))
        self._units = np.ones(len(unknowns))
        with np.errstate(all="ignore"):
            self._coordinates = [
                StepCoordinate(each) if each.previous else DistributedCoordinate(each)
                for each in unknowns
            ]
            self._choose_units(unknowns)

    def _choose_units(self, unknowns: Sequence[Unknown]) -> None:
        if all(each.has_natural_unit for each in self._coordinates):
            return
        medians = dict(zip(self.keys, self.quantiles(np.full(len(self.keys), 0.5)), strict=True))
        for axis, each in enumerate(self._coordinates):
            if unknowns[axis].parents:
                self._units[axis] = np.ravel(each.spread(medians))[0]
            elif not each.has_natural_unit:
                low, high = each.quantile(_ONE_SD_BELOW_AND_ABOVE, medians)
                self._offsets[axis] = (low + high) / 2
                self._units[axis] = (high - low) / 2

    def standardised(self) -> JointPrior:
        """The non-centred form, with effects and innovations divided by their current spread."""
        other = copy.copy(self)
        other._is_standardised = True
        return other

    def conditionals(self, columns: Sequence[Real]) -> list[Conditional]:
        """Each unknown at a point, given as one number, array or traced number for each axis."""
        known: dict[str, Real] = {}
        found: dict[int, Conditional] = {}
        for axis in self._order:
            unit = self._unit(axis, known)
            try:
                own = self._coordinates[axis].at(self._offsets[axis] + unit * columns[axis], known)
            except NotTraceableError:
                raise NotTraceableError(self.keys[axis]) from None
            log_unit = np.log(unit)
            found[axis] = Conditional(
                own.value, own.log_density + log_unit, own.log_jacobian + log_unit
            )
            known[self.keys[axis]] = own.value
        return [found[axis] for axis in range(len(self.keys))]

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """The values at the points, and the log prior density of the points."""
        with np.errstate(all="ignore"):
            found = self.conditionals(list(self._by_key(points).values()))
            logs = sum(each.log_density for each in found)
        values = np.stack([each.value for each in found], axis=-1)
        is_valid = np.isfinite(logs) & np.isfinite(values).all(axis=-1)
        logs = np.where(is_valid, logs, -np.inf)
        return values.reshape(np.shape(points)), logs.reshape(np.shape(points)[:-1])

    def points(self, values: Array) -> Array:
        """The inverse of the transform. A value on a bound gets a large finite coordinate."""
        known = self._by_key(values)
        with np.errstate(all="ignore"):
            columns = [
                (each.coordinate(known[key], known) - self._offsets[axis]) / self._unit(axis, known)
                for axis, (key, each) in enumerate(zip(self.keys, self._coordinates, strict=True))
            ]
        return np.stack(columns, axis=-1).reshape(np.shape(values))

    def log_density_of_values(self, values: Array) -> Array:
        """The log prior density in the units of the file; -inf outside the bounds."""
        known = self._by_key(values)
        logs = np.zeros(1)
        with np.errstate(all="ignore"):
            for key, each in zip(self.keys, self._coordinates, strict=True):
                own = each.at(each.coordinate(known[key], known), known)
                is_inside = each.contains(known[key], known)
                logs = logs + np.where(is_inside, own.log_density - own.log_jacobian, -np.inf)
        return np.where(np.isfinite(logs), logs, -np.inf).reshape(np.shape(values)[:-1])

    def quantiles(self, shares: Array, given: Mapping[str, Real] | None = None) -> Array:
        """Each unknown at a quantile of its prior, conditional on the unknowns that it reads.

        Uniform random `shares` give draws from the prior. Unknowns in `given` keep those values.
        """
        known = dict(given or {})
        rows = shares.reshape(-1, len(self.keys))
        with np.errstate(all="ignore"):
            for axis in self._order:
                if self.keys[axis] not in known:
                    known[self.keys[axis]] = self._coordinates[axis].quantile(rows[:, axis], known)
        columns = [np.broadcast_to(known[key], len(rows)) for key in self.keys]
        return np.stack(columns, axis=-1).reshape(shares.shape)

    def spread(self, axis: int, known: Known) -> float:
        """Roughly the prior standard deviation along the axis of an effect or an innovation."""
        return float(np.ravel(self._coordinates[axis].spread(known) / self._unit(axis, known))[0])

    def dispersion(self, axis: int, known: Known) -> Real:
        """The factor of `spread` that the unknown shares with those that it is pooled with."""
        return self._coordinates[axis].dispersion(known)

    def _unit(self, axis: int, known: Known) -> Real:
        if self._is_standardised and not self._coordinates[axis].has_natural_unit:
            spread = self._coordinates[axis].spread(known)
            return self._units[axis] if isinstance(spread, float) and spread == 1 else spread
        return self._units[axis]

    def _by_key(self, values: Array) -> dict[str, Array]:
        """The columns of an array with any leading axes, each flattened."""
        rows = np.asarray(values, float).reshape(-1, np.shape(values)[-1])
        return dict(zip(self.keys, rows.T, strict=True))


def prior_density(unknown: Unknown, values: Array) -> Array | None:
    """The prior density of one unknown at some values; None if it depends on other unknowns."""
    if unknown.parents:
        return None
    return np.exp(JointPrior([unknown]).log_density_of_values(values[:, None]))
