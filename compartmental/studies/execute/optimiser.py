"""Minimise an expensive function over the unit cube, under constraints, with SciPy's optimisers.

There are two kinds of constraint. Those of a `Region` are cheap, and the function is never
evaluated where one of them fails. The others come with each evaluation of the function.

The search screens a Sobol sequence, runs a local optimiser from the most promising points, and
refines the best result. The answer is the best feasible trial.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from compartmental.expressions.evaluation import Array

CubeFunction = Callable[[Array], Array]
"""Takes points as rows, and gives a row of values for each."""

_STEP = 1e-4
"""The step of finite differences."""
_MARGIN = 1e-7
"""The local optimisers aim this far inside a constraint, so that their trials end up feasible."""
_LEAST_STARTS, _MOST_STARTS = 2, 4
_SAME_BASIN = 0.03
_FAILED = 10.0
"""The scaled value of a trial that failed. The screened values span a range of 1."""


class Region:
    """The part of the unit cube where some cheap constraints hold.

    Args:
        size: The number of dimensions.
        slacks: Gives a column for each constraint, which holds where that is at least 0.
        comparisons: The operator of each constraint. A slack must be 0 for `==`, and positive
            for `<` and `>`.
    """

    def __init__(self, size: int, slacks: CubeFunction, comparisons: list[str]) -> None:
        self.size = size
        self.is_equality = np.array([each == "==" for each in comparisons], bool)
        self.is_strict = np.array([each in ("<", ">") for each in comparisons], bool)
        self._slacks = slacks
        self._scales = _spreads(slacks(_sobol(size, 16))) if comparisons else np.zeros(0)
        self._nearest: dict[bytes, Array | None] = {}

    def slacks(self, point: Array) -> Array:
        """The slack of each constraint, as a fraction of its range over the cube."""
        return self._slacks(point[None])[0] / self._scales if len(self._scales) else np.zeros(0)

    def holds(self, point: Array) -> bool:
        if not ((point >= 0) & (point <= 1)).all():
            return False
        slacks = self.slacks(point)
        inequalities = np.where(self.is_strict, slacks > 0, slacks >= 0)
        return bool(np.where(self.is_equality, np.abs(slacks) < 1e-13, inequalities).all())

    def nearest(self, point: Array) -> Array | None:
        """The closest point of the region, or None if none is found."""
        point = _snapped(point)
        if (key := point.tobytes()) not in self._nearest:
            self._nearest[key] = point if self.holds(point) else self._projected(point)
        return self._nearest[key]

    def constraints(self, margin: float = 0.0) -> list[dict[str, Any]]:
        return _scipy_constraints(self.slacks, self.is_equality, margin)

    def _projected(self, point: Array) -> Array | None:
        # Rounding can leave the projection just outside, so it is tried again with a margin.
        for margin in (0, 1e-13, 1e-9):
            found = optimize.minimize(
                lambda x: ((x - point) @ (x - point) / 2, x - point),
                point,
                jac=True,
                method="SLSQP",
                bounds=[(0, 1)] * self.size,
                constraints=self.constraints(margin),
                options={"ftol": 1e-15, "maxiter": 15},
            )
            for candidate in (_snapped(found.x), found.x.clip(0, 1)):
                if self.holds(candidate):
                    return candidate
            if self.slacks(found.x).min() < -1e-6:
                break
        return None


class Optimiser:
    """One search, with all its trials.

    Args:
        function: Gives the objective and then the slack of each expensive constraint. A row with
            a value that is not finite is a failed trial.
        comparisons: The operators of those constraints, as for `Region`.
        region: Where trials may be made.
        is_noisy: Whether the function is too rough for finite differences.
        tolerance: The precision of the answer, or None for the default.

    Attributes:
        points: Each trial so far.
        values: The function's row for each of them.
    """

    def __init__(
        self,
        function: CubeFunction,
        comparisons: list[str],
        region: Region,
        is_noisy: bool,
        tolerance: float | None,
    ) -> None:
        self.function = function
        self.is_equality = np.array([each == "==" for each in comparisons], bool)
        self.is_strict = np.array([each in ("<", ">") for each in comparisons], bool)
        self.region = region
        self.is_noisy = is_noisy
        self.tolerance = tolerance or (5e-3 if is_noisy else 1e-6)
        self.points: list[Array] = []
        self.values: list[Array] = []
        self.scales = np.ones(1 + len(comparisons))
        self._origin = np.zeros(1 + len(comparisons))
        self._numbers: dict[bytes, int] = {}

    def run(self) -> int | None:
        """The number of the best trial, or None if no trial succeeded.

        If no trial is feasible, the best is the one that violates the constraints least.
        """
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=RuntimeWarning, module="scipy")
            return self._search()

    def violation(self, trial: int) -> float:
        """How far a trial is from feasible: 0 if it is feasible, and infinity if it failed."""
        if not np.isfinite(self.values[trial]).all():
            return math.inf
        slacks = self.values[trial][1:] / self.scales[1:]
        allowed = 1e-2 if self.is_noisy else 1e-6
        misses = np.where(self.is_equality, np.abs(slacks) - allowed, -slacks)
        misses = np.where(self.is_strict & (slacks == 0), 1e-300, misses)
        return float(np.maximum(misses, 0).sum())

    def _search(self) -> int | None:
        size = self.region.size
        screened = [*_sobol(size, 32 if size == 1 else 8 * size), np.ones(size)]
        self._try([x for x in map(self.region.nearest, screened) if x is not None])
        if not any(np.isfinite(row).all() for row in self.values):
            return None
        self.scales = _spreads(np.array(self.values))
        self._origin[0] = self.values[self._best()][0]
        ends: list[Array] = []
        for start in self._starts():
            if self.is_noisy:
                self._without_gradient(start, 0.15, max(self.tolerance, 0.02))
                continue
            with suppress(_KnownBasin):
                ends.append(self._with_gradient(start, ends, is_final=False).x)
        best = self.points[self._best()]
        if self.is_noisy:
            self._without_gradient(best, 0.05, self.tolerance)
        elif self.tolerance < 10 * _STEP:
            found = self._with_gradient(best, [], is_final=True)
            if not found.success or not found.jac[:size].all():  # at a kink, or on a plateau
                self._without_gradient(self.points[self._best()], 0.02, max(self.tolerance, 1e-5))
        return self._best()

    def _rank(self, trial: int) -> tuple[float, float]:
        return self.violation(trial), float(np.nan_to_num(self.values[trial][0], nan=np.inf))

    def _best(self) -> int:
        return min(range(len(self.points)), key=self._rank)

    def _starts(self) -> list[Array]:
        """The best screened points that beat their neighbours, and so may be in other basins."""
        order = sorted(range(len(self.points)), key=self._rank)
        points = np.array([self.points[k] for k in order if self.violation(k) < math.inf])
        distances = np.linalg.norm(points[:, None] - points, axis=-1)
        neighbours = np.argsort(distances, axis=1, kind="stable")[:, : 2 * self.region.size + 1]
        chosen = [k for k, near in enumerate(neighbours) if near.min() == k][:_MOST_STARTS]
        for k in range(len(points)):
            if len(chosen) < _LEAST_STARTS and distances[k, chosen].min() > 0.25:
                chosen.append(k)
        return list(points[chosen])

    def _try(self, points: list[Array]) -> Array:
        """The scaled values at points of the region. Only new points are evaluated."""
        new = {x.tobytes(): x for x in points if x.tobytes() not in self._numbers}
        if new:
            self._numbers |= {key: len(self.points) + k for k, key in enumerate(new)}
            self.points += new.values()
            self.values += list(self.function(np.array(list(new.values()))))
        rows = [self.values[self._numbers[x.tobytes()]] for x in points]
        return (np.reshape(rows, (len(points), len(self.scales))) - self._origin) / self.scales

    def _at(self, point: Array) -> Array:
        """The scaled values at the nearest point of the region. A failure looks very bad."""
        nearest = self.region.nearest(point)
        if nearest is not None and np.isfinite(row := self._try([nearest])[0]).all():
            return np.asarray(row)
        return np.append(_FAILED, np.full(len(self.scales) - 1, -_FAILED))

    def _jacobian(self, point: Array, is_central: bool) -> Array:
        """The gradient of each value, by least squares from nearby points of the region."""
        centre = self.region.nearest(point)
        if centre is None:
            return np.zeros((len(self.scales), len(point)))
        probes: list[Array] = []
        for step in _STEP * np.eye(len(point)):
            sides = [centre + step, centre - step]
            inside = [x for x in sides if self.region.holds(x)]
            projected = (x for x in map(self.region.nearest, sides) if x is not None)
            probes += inside[: 2 if is_central else 1] or projected
        rises = self._try(probes) - self._try([centre])
        valid = np.isfinite(rises).all(axis=1)
        steps = np.reshape(probes, (-1, len(point))) - centre
        return np.asarray(np.linalg.lstsq(steps[valid], rises[valid], rcond=1e-3)[0].T)

    def _with_gradient(self, start: Array, ends: list[Array], is_final: bool) -> Any:
        """Run SLSQP. It is abandoned if it comes close to one of the `ends` of earlier runs."""

        def objective(point: Array) -> float:
            if any(np.linalg.norm(point - end) < _SAME_BASIN for end in ends):
                raise _KnownBasin
            return float(self._at(point)[0])

        expensive = _scipy_constraints(
            lambda x: self._at(x)[1:],
            self.is_equality,
            _MARGIN,
            lambda x: self._jacobian(x, is_final)[1:],
        )
        return optimize.minimize(
            objective,
            start,
            jac=lambda x: self._jacobian(x, is_final)[0].copy(),
            method="SLSQP",
            bounds=[(0, 1)] * len(start),
            constraints=[*self.region.constraints(), *expensive],
            options={"ftol": 1e-10 if is_final else 1e-5, "maxiter": 20 + 5 * len(start)},
        )

    def _without_gradient(self, start: Array, first_radius: float, last_radius: float) -> None:
        """Run COBYQA, which fits quadratic models within a shrinking trust region."""
        expensive = _scipy_constraints(lambda x: self._at(x)[1:], self.is_equality, _MARGIN)
        optimize.minimize(
            lambda x: float(self._at(x)[0]),
            start,
            method="COBYQA",
            bounds=[(0, 1)] * len(start),
            constraints=[*self.region.constraints(), *expensive],
            options={
                "initial_tr_radius": first_radius,
                "final_tr_radius": min(last_radius, first_radius),
                "maxfev": 20 + 20 * len(start),
            },
        )


class _KnownBasin(Exception):
    """A local search has come close to where an earlier one ended."""


def _scipy_constraints(
    slacks: Callable[[Array], Array],
    is_equality: Array,
    margin: float,
    jacobian: Callable[[Array], Array] | None = None,
) -> list[dict[str, Any]]:
    def entry(kind: str, rows: Array, offset: float) -> dict[str, Any]:
        constraint = {"type": kind, "fun": lambda x: slacks(x)[rows] - offset}
        return constraint | ({"jac": lambda x: jacobian(x)[rows]} if jacobian else {})

    kinds = (("eq", is_equality, 0.0), ("ineq", ~is_equality, margin))
    return [entry(kind, rows, offset) for kind, rows, offset in kinds if rows.any()]


def _sobol(size: int, least: int) -> Array:
    return np.asarray(qmc.Sobol(size, scramble=False).random_base2(math.ceil(math.log2(least))))


def _snapped(point: Array) -> Array:
    """The point within the cube, with coordinates that nearly touch a bound put on it."""
    return np.where(point < 1e-9, 0.0, np.where(point > 1 - 1e-9, 1.0, point))


def _spreads(rows: Array) -> Array:
    """The range of each column over the finite rows, or else its size, or else 1."""
    finite = rows[np.isfinite(rows).all(axis=1)]
    if not len(finite):
        return np.ones(rows.shape[1])
    sizes = np.abs(finite).max(axis=0)
    spreads = np.ptp(finite, axis=0)
    return np.where(spreads > 1e-9 * sizes, spreads, np.where(sizes > 0, sizes, 1.0))
