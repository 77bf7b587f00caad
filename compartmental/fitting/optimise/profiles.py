"""Profile-likelihood intervals.

One unknown is moved away from its estimate while the others are fitted again. Its interval ends
where twice the drop in log-likelihood reaches the chi-square quantile with one degree of freedom.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from compartmental.expressions.evaluation import Array
from compartmental.fitting.objective import Objective
from compartmental.fitting.optimise.search import Optimum, descend, evolve

_BETTER = 1e-3
"""A gain in log-likelihood that shows that the estimate was not the maximum."""
_LONGEST_FIRST_STEP = 0.5
_PRECISION = 1e-3
"""The precision of an interval's end, in standard errors."""
_IMPOSSIBLE = 100.0
"""The value of `ProfileSide.root` where the data are impossible."""
_JUMP = 0.05
"""An end that falls short of the limit by this many standard errors is at a jump."""


class NotTheMaximumError(Exception):
    """A profile has found a point with a higher likelihood than the estimate."""

    def __init__(self, better: Optimum) -> None:
        self.better = better


@dataclass
class ProfileSide:
    """The profile of one unknown on one side of its estimate, as a function of distance from it."""

    objective: Objective
    best: Optimum
    axis: int
    sign: int
    """-1 below the estimate, and 1 above it."""
    trend: Array
    """How far the optimum is expected to move for each unit of distance."""
    max_iterations: int
    solved: dict[float, Optimum] = field(default_factory=dict)
    """The optimum over the other unknowns, at each distance that has been tried."""
    end: float = 0.0
    """The distance at which the interval ends."""
    is_open: bool = False
    """Whether the interval stops at a bound."""
    other_starts: list[Array] = field(default_factory=list)
    """Once a jump has been met, each optimisation also starts from these points."""
    at_jump: bool = False
    """Whether a jump in the likelihood may have cut the interval short."""

    @property
    def bound(self) -> float:
        return float((self.objective.high if self.sign > 0 else self.objective.low)[self.axis])

    @property
    def distance_to_bound(self) -> float:
        return abs(self.bound - float(self.best.point[self.axis]))

    @property
    def last(self) -> Optimum:
        return self.solved[self.end]

    @property
    def _uses_evolution(self) -> bool:
        return bool(self.other_starts) and len(self.best.point) > 1

    def root(self, distance: float) -> float:
        """The square root of the likelihood-ratio statistic, which is nearly linear in distance."""
        if distance not in self.solved:
            start = self._start(distance)
            if self._uses_evolution:
                starts = np.array([start, *self.other_starts])
                found = evolve(self.objective, starts, self.axis, self.max_iterations)
            else:
                found = descend(self.objective, start, self.max_iterations, [self.axis])
            if found.cost < self.best.cost - _BETTER:
                raise NotTheMaximumError(found)
            self.solved[distance] = found
        drop = self.solved[distance].cost - self.best.cost
        return min(float(np.sqrt(2 * max(drop, 0))), _IMPOSSIBLE)

    def _start(self, distance: float) -> Array:
        """The better of the nearest solution and an extrapolation from the nearest two."""
        possible = (known for known, found in self.solved.items() if found.cost < np.inf)
        nearest, *others = sorted(possible, key=lambda known: abs(known - distance))
        point = self.solved[nearest].point
        trend = self.trend
        if others:
            trend = (self.solved[others[0]].point - point) / (others[0] - nearest)
        starts = np.array([point + trend * (distance - nearest), point])
        starts = np.clip(starts, self.objective.low, self.objective.high)
        position = self.best.point[self.axis] + self.sign * distance
        starts[:, self.axis] = self.bound if distance >= self.distance_to_bound else position
        return starts[self.objective(starts).argmin()]

    def trace(self, error: float, limit: float, rivals: Sequence[Optimum]) -> None:
        """Follow the profile until `root` reaches `limit`, and set `end`.

        `error` is a guess at the standard error, and `rivals` are the other local maxima.
        """
        self.solved[0.0] = self.best
        for rival in rivals:
            distance = self.sign * float((rival.point - self.best.point)[self.axis])
            if distance > limit * error / 10 and 2 * (rival.cost - self.best.cost) < limit**2:
                self.solved[distance] = rival
        self._find_end(error, limit)
        if self._stops_short(limit):
            # The optimisations beyond the end may only have started on the wrong side of a jump.
            self.solved = {far: found for far, found in self.solved.items() if far <= self.end}
            self.other_starts = [each.point for each in (self.best, self.last, *rivals)]
            self._find_end(max(error, float(self.objective.scales[self.axis]) / 100), limit)
            self.at_jump = self._stops_short(limit) or not (self.is_open or self.last.converged)
        # An end far from where the curvature predicts may hide a flat top, so evaluate that too.
        if self.end > 10 * self.best.scales[self.axis] and not 0.7 < self.end / limit / error < 1.4:
            self.root(self.end / 3)

    def _stops_short(self, limit: float) -> bool:
        return not self.is_open and self.root(self.end) < limit - _JUMP

    def _find_end(self, error: float, limit: float) -> None:
        inside = max(self.solved)
        trial = min(inside + min(limit * error, _LONGEST_FIRST_STEP), self.distance_to_bound)
        while self.root(trial) < limit - _PRECISION:
            if trial == self.distance_to_bound:
                self.end = trial
                self.is_open = True
                return
            rise = (self.root(trial) - self.root(inside)) / (trial - inside)
            ahead = (limit - self.root(trial)) / rise if rise > 0 else np.inf
            inside = trial
            trial = min(trial + min(1.05 * ahead, 2 * trial), self.distance_to_bound)
        self.end = self._crossing(inside, trial, limit)

    def _crossing(self, inside: float, outside: float, limit: float) -> float:
        from scipy.optimize import brentq

        def excess(distance: float) -> float:
            over = self.root(distance) - limit
            return over if abs(over) > _PRECISION else 0.0

        tolerance = outside * (2e-3 if self._uses_evolution else 1e-6)
        end = float(brentq(excess, inside, outside, xtol=tolerance, disp=False))
        # At a discontinuity, such as a count that would turn negative, keep to the possible side.
        return max(each for each in list(self.solved) if each <= end and excess(each) <= 0)


@dataclass(frozen=True)
class Profile:
    points: list[Optimum]
    """In order along the axis."""
    ends: list[Optimum]
    """The lower and the upper end of the interval."""
    is_open: list[bool]
    """Whether each end is a bound."""
    width: float
    at_jump: bool
    """Whether a jump in the likelihood may have cut either end short."""

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Profile:
        """The inverse of `dataclasses.asdict`."""
        points, ends = ([Optimum(**each) for each in data[key]] for key in ("points", "ends"))
        return cls(points, ends, data["is_open"], data["width"], data["at_jump"])


class Profiler:
    """Computes profiles about the first of `optima`, which holds the end of every search."""

    def __init__(
        self, objective: Objective, optima: Sequence[Optimum], level: float, max_iterations: int
    ) -> None:
        self.objective = objective
        self.best, *self.rivals = optima
        self.limit = float(special.ndtri((1 + level) / 2))
        self.max_iterations = max_iterations
        self.covariance = objective.rough_covariance(self.best.point, self.best.scales)

    def profile(self, axis: int) -> Profile:
        """Raises `NotTheMaximumError` if it meets a higher likelihood than the estimate's."""
        variance = self.covariance[axis, axis]
        sides = []
        for sign in (-1, 1):
            trend = sign * self.covariance[axis] / variance
            side = ProfileSide(self.objective, self.best, axis, sign, trend, self.max_iterations)
            side.trace(float(np.sqrt(variance)), self.limit, self.rivals)
            sides.append(side)
        below, above = ([side.solved[far] for far in sorted(side.solved)] for side in sides)
        return Profile(
            points=below[:0:-1] + above,
            ends=[side.last for side in sides],
            is_open=[side.is_open for side in sides],
            width=float(sum(side.end for side in sides)),
            at_jump=any(side.at_jump for side in sides),
        )
