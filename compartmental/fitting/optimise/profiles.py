"""Profile-likelihood intervals.

An unknown is walked away from its estimate while the others are fitted again. Its interval ends
where twice the fall in log-likelihood reaches the chi-square quantile with one degree of freedom.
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

BETTER = 1e-3
"""A gain in log-likelihood that shows that the estimate was not the maximum."""
_LONGEST_FIRST_STEP = 0.5
_PRECISION = 1e-3
"""Of an end, in standard errors."""
_IMPOSSIBLE = 100.0
_JUMP = 0.05
"""An end that falls short of the limit by so many standard errors is at a jump."""


class NotTheMaximumError(Exception):
    def __init__(self, better: Optimum) -> None:
        self.better = better


@dataclass
class ProfileSide:
    """The profile of one unknown on one side of its estimate, by distance from it."""

    objective: Objective
    best: Optimum
    axis: int
    sign: int
    trend: Array
    """How the point is expected to move for each unit of distance."""
    max_iterations: int
    solved: dict[float, Optimum] = field(default_factory=dict)
    end: float = 0.0
    is_open: bool = False
    """Whether the interval stops at a bound."""
    other_starts: list[Array] = field(default_factory=list)
    """Once a jump has been met, each fit starts from these too."""
    at_jump: bool = False
    """Whether the interval may have been cut short by a jump."""

    @property
    def bound(self) -> float:
        return float((self.objective.high if self.sign > 0 else self.objective.low)[self.axis])

    @property
    def room(self) -> float:
        return abs(self.bound - float(self.best.point[self.axis]))

    @property
    def last(self) -> Optimum:
        return self.solved[self.end]

    @property
    def _evolves(self) -> bool:
        return bool(self.other_starts) and len(self.best.point) > 1

    def root(self, distance: float) -> float:
        """The square root of the likelihood-ratio statistic, which is nearly linear in distance."""
        if distance not in self.solved:
            start, most = self._start(distance), self.max_iterations
            if self._evolves:
                found = evolve(
                    self.objective, np.array([start, *self.other_starts]), self.axis, most
                )
            else:
                found = descend(self.objective, start, most, [self.axis])
            if found.cost < self.best.cost - BETTER:
                raise NotTheMaximumError(found)
            self.solved[distance] = found
        fall = self.solved[distance].cost - self.best.cost
        return min(float(np.sqrt(2 * max(fall, 0))), _IMPOSSIBLE)

    def _start(self, distance: float) -> Array:
        """The likelier of the nearest solution and the line through the nearest two."""
        sound = (known for known, found in self.solved.items() if found.cost < np.inf)
        nearest, *others = sorted(sound, key=lambda known: abs(known - distance))
        point, trend = self.solved[nearest].point, self.trend
        if others:
            trend = (self.solved[others[0]].point - point) / (others[0] - nearest)
        starts = np.array([point + trend * (distance - nearest), point])
        starts = np.clip(starts, self.objective.low, self.objective.high)
        position = self.best.point[self.axis] + self.sign * distance
        starts[:, self.axis] = self.bound if distance >= self.room else position
        return starts[self.objective(starts).argmin()]

    def walk(self, error: float, limit: float, rivals: Sequence[Optimum]) -> None:
        """Find the end. `error` is a guess at the standard error; `rivals` are other maxima."""
        self.solved[0.0] = self.best
        for rival in rivals:
            distance = self.sign * float((rival.point - self.best.point)[self.axis])
            if distance > limit * error / 10 and 2 * (rival.cost - self.best.cost) < limit**2:
                self.solved[distance] = rival
        self._find_end(error, limit)
        if self._stops_short(limit):
            # The fits beyond may only have started on the wrong side of the jump.
            self.solved = {far: found for far, found in self.solved.items() if far <= self.end}
            self.other_starts = [each.point for each in (self.best, self.last, *rivals)]
            self._find_end(max(error, float(self.objective.scales[self.axis]) / 100), limit)
            self.at_jump = self._stops_short(limit) or not (self.is_open or self.last.converged)
        # An end far from where the curvature put it may hide a flat top; leave a point on that.
        if self.end > 10 * self.best.scales[self.axis] and not 0.7 < self.end / limit / error < 1.4:
            self.root(self.end / 3)

    def _stops_short(self, limit: float) -> bool:
        return not self.is_open and self.root(self.end) < limit - _JUMP

    def _find_end(self, error: float, limit: float) -> None:
        inside = max(self.solved)
        trial = inside + min(limit * error, _LONGEST_FIRST_STEP)
        while self.root(trial := min(trial, self.room)) < limit - _PRECISION:
            if trial == self.room:
                self.end, self.is_open = trial, True
                break
            rise = (self.root(trial) - self.root(inside)) / (trial - inside)
            ahead = (limit - self.root(trial)) / rise if rise > 0 else np.inf
            inside, trial = trial, trial + min(1.05 * ahead, 2 * trial)
        else:
            self.end = self._crossing(inside, trial, limit)

    def _crossing(self, inside: float, outside: float, limit: float) -> float:
        from scipy.optimize import brentq

        def excess(distance: float) -> float:
            over = self.root(distance) - limit
            return over if abs(over) > _PRECISION else 0.0

        tolerance = outside * (2e-3 if self._evolves else 1e-6)
        end = float(brentq(excess, inside, outside, xtol=tolerance, disp=False))
        # At a cliff, such as a count that would turn negative, keep to the possible side.
        return max(d for d in list(self.solved) if d <= end and excess(d) <= 0)


@dataclass(frozen=True)
class Profile:
    points: list[Optimum]
    """In order along the axis."""
    ends: list[Optimum]
    """Of the interval: the lower, and the upper."""
    is_open: list[bool]
    """Whether each end is a bound."""
    width: float
    at_jump: bool
    """Whether a jump may have cut either end short."""

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Profile:
        points, ends = ([Optimum(**each) for each in data[key]] for key in ("points", "ends"))
        return cls(points, ends, data["is_open"], data["width"], data["at_jump"])


class Profiler:
    def __init__(
        self, objective: Objective, optima: Sequence[Optimum], level: float, max_iterations: int
    ) -> None:
        """`optima` holds the end of every search, best first."""
        self.objective, self.best, self.rivals = objective, optima[0], optima[1:]
        self.limit, self.max_iterations = float(special.ndtri((1 + level) / 2)), max_iterations
        scales = self.best.scales
        hessian = objective.hessian(self.best.point, scales / 100) * np.outer(scales, scales)
        pinned = (self.best.point <= objective.low) | (self.best.point >= objective.high)
        hessian[np.logical_or.outer(pinned, pinned) & ~np.eye(len(scales), dtype=bool)] = 0
        sizes, directions = np.linalg.eigh(hessian)
        inverse = directions / np.maximum(np.abs(sizes), 1e-8) @ directions.T
        self.covariance = inverse * np.outer(scales, scales)

    def profile(self, axis: int) -> Profile:
        """Raises `NotTheMaximumError` if it meets a likelier point."""
        variance, sides = self.covariance[axis, axis], []
        for sign in (-1, 1):
            trend = sign * self.covariance[axis] / variance
            sides.append(
                ProfileSide(self.objective, self.best, axis, sign, trend, self.max_iterations)
            )
            sides[-1].walk(float(np.sqrt(variance)), self.limit, self.rivals)
        below, above = ([side.solved[far] for far in sorted(side.solved)] for side in sides)
        ends, is_open = [side.last for side in sides], [side.is_open for side in sides]
        width, at_jump = float(sum(side.end for side in sides)), any(s.at_jump for s in sides)
        return Profile(below[:0:-1] + above, ends, is_open, width, at_jump)
