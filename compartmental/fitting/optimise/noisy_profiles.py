"""Profile intervals that allow for a particle filter's Monte Carlo error (Ionides, Bretó, Park,
Smith and King 2017). A point of a profile is a result of `climb`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from compartmental.errors import Problem
from compartmental.expressions.evaluation import Array
from compartmental.fitting.estimate import Estimate, FitWarning
from compartmental.fitting.objective import Objective
from compartmental.fitting.optimise.diagnosis import of_bounds
from compartmental.fitting.optimise.iterated_filtering import (
    climb,
)
from compartmental.fitting.read.settings import FitSettings
from compartmental.fitting.work import Data, Work
from compartmental.progress import steady_progress

_PASSES, _SPREAD, _PROFILE_POINTS = 20, 0.12, 16
_BEYOND = 2.0
"""How much further than an interval's end a profile goes, in log-likelihood."""
_SPAN = 0.75
"""The share of a profile's points that each local parabola is fitted to."""


def noisy_profiles(
    objective: Objective, settings: FitSettings, work: Work, best: Data
) -> list[list[Data]]:
    """First find how far each profile must reach, and then fill it with evenly spaced points."""
    axes, fall = range(len(objective.keys)), _chi_square(settings.level) / 2 + _BEYOND
    sides = [
        {"best": best, "axis": axis, "sign": sign, "fall": fall, "seed": settings.seed}
        for axis in axes
        for sign in (-1, 1)
    ]
    with steady_progress("profiles", len(sides) * 4 + len(axes) * _PROFILE_POINTS) as report:
        reached = work.map(reach, objective, sides, lambda done: report(4 * done), later=50)
        tasks, known = [], []
        for axis, below, above in zip(axes, reached[::2], reached[1::2], strict=True):
            ends = [*below["ends"][::-1], best, *above["ends"]]
            known.append([e for e in ends if below["reach"] <= e["point"][axis] <= above["reach"]])
            path = np.array([end["point"] for end in ends if end["cost"] < np.inf])
            for k, x in enumerate(np.linspace(below["reach"], above["reach"], _PROFILE_POINTS)):
                start = np.array([np.interp(x, path[:, axis], column) for column in path.T])
                start[axis] = x
                tasks.append(_profile_point(start, axis, [settings.seed, 3, axis, k]))
        filled = work.map(climb, objective, tasks, lambda done: report(4 * len(sides) + done))
    return [
        [*(end for end in known[axis] if end is not best), *filled[first : first + _PROFILE_POINTS]]
        for axis, first in zip(axes, range(0, len(filled), _PROFILE_POINTS), strict=True)
    ]


def _profile_point(start: Array, axis: int, seed: list[int]) -> Data:
    effort = {"passes": _PASSES, "spread": _SPREAD, "repeats": 4}
    return effort | {"start": start, "held": [axis], "seed": seed}


def reach(objective: Objective, best: Data, axis: int, sign: int, fall: float, seed: int) -> Data:
    """Walk along a profile in growing steps, until it has fallen so far or meets a bound."""
    bound = (objective.high if sign > 0 else objective.low)[axis]
    ends, step = [best], 0.1 * objective.scales[axis]
    while (last := ends[-1])["point"][axis] != bound and last["cost"] < best["cost"] + fall:
        start = last["point"].copy()
        start[axis] = np.clip(start[axis] + sign * step, objective.low[axis], objective.high[axis])
        if len(ends) > 1:  # the others go on as they went
            before = last["point"] - ends[-2]["point"]
            trend = before * (start[axis] - last["point"][axis]) / before[axis]
            trials = np.array(
                [start, np.clip(last["point"] + trend, objective.low, objective.high)]
            )
            trials[:, axis] = start[axis]
            start = trials[objective(trials).argmin()]
        ends.append(
            climb(objective, **_profile_point(start, axis, [seed, 4, axis, sign + 1, len(ends)]))
        )
        step *= 1.5
    # The root of the fall is nearly linear in the distance.
    roots = [np.sqrt(np.clip(end["cost"] - best["cost"], 0, 1e6)) for end in ends[-2:]]
    where = [end["point"][axis] for end in ends[-2:]]
    far = (
        where[-1] if not np.sqrt(fall) < roots[-1] < 1e3 else np.interp(np.sqrt(fall), roots, where)
    )
    return {"ends": ends[1:], "reach": float(far)}


def add_interval(
    found: Estimate, objective: Objective, axis: int, ends: list[Data], level: float
) -> None:
    """Give the estimate one unknown's interval and warnings. The last of `ends` is the maximum."""
    unknown, best = objective.unknowns[axis], ends[-1]["point"]
    ends = sorted((e for e in ends if e["cost"] < np.inf), key=lambda end: end["point"][axis])
    found.profiles += [(unknown.key, objective.values(e["point"])[axis], -e["cost"]) for e in ends]
    x, logs = np.array([(end["point"][axis], -end["cost"]) for end in ends]).T
    profile = adjusted_profile(x, logs, level)
    points = np.tile(best, (2, 1))
    points[:, axis] = min(profile.low, best[axis]), max(profile.high, best[axis])
    low, high = objective.values(points)[:, axis].tolist()
    found.intervals[unknown.key] = low, high
    is_open = [low == unknown.low, high == unknown.high]
    found.warnings += of_bounds(unknown, [False, False], is_open, False)
    found.warnings += _cut_short(unknown.key, profile, x, is_open)


def _cut_short(key: str, profile: Adjusted, x: Array, is_open: list[bool]) -> Iterator[FitWarning]:
    if (profile.low == x[0] and not is_open[0]) or (profile.high == x[-1] and not is_open[1]):
        message = (
            f"'{key}' may have too narrow an interval: its profile is too noisy to show an end"
        )
        yield FitWarning("not-converged", key, Problem(message, "Raise `particles`."))


@dataclass(frozen=True)
class Adjusted:
    low: float
    high: float
    cutoff: float
    """The fall in the smoothed log-likelihood at which the interval ends."""


def adjusted_profile(x: Array, logs: Array, level: float) -> Adjusted:
    """The Monte-Carlo-adjusted interval, from noisy points of a profile in rising order.

    The profile is smoothed by local parabolas. The one at the top, -a x² + b x + c, gives the
    Monte Carlo variance of the maximum b / 2a, and the cut-off grows by that variance times a.
    """
    grid = np.linspace(x[0], x[-1], 500)
    smooth = np.array([_parabola(x, logs, at)[0][0] for at in grid])
    (_, slope, bend), covariance = _parabola(x, logs, grid[smooth.argmax()])
    cutoff = _chi_square(level) / 2
    if bend < 0 and 0 < smooth.argmax() < len(grid) - 1:
        gradient = np.array([0, 1, -slope / bend]) / (2 * bend)
        cutoff += _chi_square(level) * -bend * gradient @ covariance @ gradient
    inside = grid[smooth > smooth.max() - cutoff]
    return Adjusted(float(inside[0]), float(inside[-1]), float(cutoff))


def _parabola(x: Array, logs: Array, at: float) -> tuple[Array, Array]:
    """The coefficients of a tricube-weighted parabola about a point, and their covariance."""
    distance = np.abs(x - at)
    radius = np.sort(distance)[min(max(int(_SPAN * len(x)), 5), len(x) - 1)] * (1 + 1e-9) + 1e-300
    weights = np.maximum(1 - (distance / radius) ** 3, 0) ** 3
    design = np.vander((x - at) / radius, 3, increasing=True)
    solution = np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)
    coefficients = solution @ logs
    freedom = weights.sum() - weights @ np.einsum("ij,ji->i", design, solution)
    variance = weights @ (logs - design @ coefficients) ** 2 / max(freedom, 1e-9)
    return coefficients, variance * solution @ solution.T


def _chi_square(level: float) -> float:
    return float(special.ndtri((1 + level) / 2) ** 2)
