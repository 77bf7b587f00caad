"""Profile intervals that allow for a particle filter's Monte Carlo error (Ionides, Bretó, Park,
Smith and King 2017). Each point of a profile is a result of `climb`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from compartmental.errors import Problem
from compartmental.expressions.evaluation import Array
from compartmental.fitting.estimate import FitWarning
from compartmental.fitting.objective import Objective
from compartmental.fitting.optimise.diagnosis import bound_warnings
from compartmental.fitting.optimise.iterated_filtering import climb
from compartmental.fitting.work import Data, Work
from compartmental.plugin.method import FitSettings
from compartmental.progress import steady_progress

_PASSES = 20
_SPREAD = 0.12
_PROFILE_POINTS = 16
_BEYOND = 2.0
"""How far a profile continues past the end of its interval, in log-likelihood."""
_SPAN = 0.75
"""The share of a profile's points to which each local parabola is fitted."""


def noisy_profiles(
    objective: Objective, settings: FitSettings, work: Work, best: Data
) -> list[list[Data]]:
    """First find how far each profile must extend, and then fill it with evenly spaced points."""
    axes = range(len(objective.keys))
    drop = _chi_square(settings.level) / 2 + _BEYOND
    sides = [
        {"best": best, "axis": axis, "sign": sign, "drop": drop, "seed": settings.seed}
        for axis in axes
        for sign in (-1, 1)
    ]
    profiles = []
    tasks = []
    with steady_progress("profiles", len(sides) * 4 + len(axes) * _PROFILE_POINTS) as report:
        extents = work.map(find_extent, objective, sides, lambda done: report(4 * done), later=50)
        for axis, below, above in zip(axes, extents[::2], extents[1::2], strict=True):
            low, high = below["extent"], above["extent"]
            ends = [*below["ends"][::-1], best, *above["ends"]]
            profiles.append([e for e in ends if low <= e["point"][axis] <= high and e is not best])
            path = np.array([end["point"] for end in ends if end["cost"] < np.inf])
            for k, x in enumerate(np.linspace(low, high, _PROFILE_POINTS)):
                start = np.array([np.interp(x, path[:, axis], column) for column in path.T])
                start[axis] = x
                tasks.append(_climb_arguments(start, axis, [settings.seed, 3, axis, k]))
        filled = work.map(climb, objective, tasks, lambda done: report(4 * len(sides) + done))
    for axis in axes:
        profiles[axis] += filled[axis * _PROFILE_POINTS : (axis + 1) * _PROFILE_POINTS]
    return profiles


def _climb_arguments(start: Array, axis: int, seed: list[int]) -> Data:
    effort = {"passes": _PASSES, "spread": _SPREAD, "repeats": 4}
    return effort | {"start": start, "held": [axis], "seed": seed}


def find_extent(
    objective: Objective, *, best: Data, axis: int, sign: int, drop: float, seed: int
) -> Data:
    """Follow a profile in growing steps, until it has fallen by `drop` or meets a bound.

    Returns:
        The `ends` of the searches on the way, and the `extent`: the coordinate where it stops.
    """
    bound = (objective.high if sign > 0 else objective.low)[axis]
    ends = [best]
    step = 0.1 * objective.scales[axis]
    while (last := ends[-1])["point"][axis] != bound and last["cost"] < best["cost"] + drop:
        start = last["point"].copy()
        start[axis] = np.clip(start[axis] + sign * step, objective.low[axis], objective.high[axis])
        if len(ends) > 1:
            # Also try extrapolating the other unknowns from the last two points.
            last_move = last["point"] - ends[-2]["point"]
            move = last_move * (start[axis] - last["point"][axis]) / last_move[axis]
            trials = np.array([start, np.clip(last["point"] + move, objective.low, objective.high)])
            trials[:, axis] = start[axis]
            start = trials[objective(trials).argmin()]
        own_seed = [seed, 4, axis, sign + 1, len(ends)]
        ends.append(climb(objective, **_climb_arguments(start, axis, own_seed)))
        step *= 1.5
    # The square root of the drop is nearly linear in the distance.
    roots = [np.sqrt(np.clip(end["cost"] - best["cost"], 0, 1e6)) for end in ends[-2:]]
    positions = [end["point"][axis] for end in ends[-2:]]
    extent = positions[-1]
    if np.sqrt(drop) < roots[-1] < 1e3:
        extent = np.interp(np.sqrt(drop), roots, positions)
    return {"ends": ends[1:], "extent": float(extent)}


@dataclass(frozen=True)
class NoisyInterval:
    ends: tuple[float, float]
    profile: list[tuple[str, float, float]]
    """The unknown's key, a value of it, and the log-likelihood, for each point."""
    warnings: list[FitWarning]


def noisy_interval(
    objective: Objective, axis: int, ends: list[Data], level: float
) -> NoisyInterval:
    """The interval of one unknown, from the points of its profile. The last is the maximum."""
    unknown = objective.unknowns[axis]
    best = ends[-1]["point"]
    ends = sorted((e for e in ends if e["cost"] < np.inf), key=lambda end: end["point"][axis])
    x, logs = np.array([(end["point"][axis], -end["cost"]) for end in ends]).T
    adjusted = adjusted_profile(x, logs, level)
    points = np.tile(best, (2, 1))
    points[:, axis] = min(adjusted.low, best[axis]), max(adjusted.high, best[axis])
    low, high = objective.values(points)[:, axis].tolist()
    is_open = [low == unknown.low, high == unknown.high]
    warnings = list(bound_warnings(unknown, [False, False], is_open, is_flat=False))
    if (adjusted.low == x[0] and not is_open[0]) or (adjusted.high == x[-1] and not is_open[1]):
        message = (
            f"'{unknown.key}' may have too narrow an interval: its profile is too noisy to show an "
            "end"
        )
        problem = Problem(message, "Raise `particles`.")
        warnings.append(FitWarning("not-converged", unknown.key, problem))
    profile = [(unknown.key, objective.values(end["point"])[axis], -end["cost"]) for end in ends]
    return NoisyInterval((low, high), profile, warnings)


@dataclass(frozen=True)
class AdjustedProfile:
    low: float
    high: float
    cutoff: float
    """The drop in the smoothed log-likelihood at which the interval ends."""


def adjusted_profile(x: Array, logs: Array, level: float) -> AdjustedProfile:
    """The Monte-Carlo-adjusted interval, from noisy points of a profile in increasing order.

    The profile is smoothed by local parabolas. The one at the top, -a x² + b x + c, gives the
    Monte Carlo variance of the maximum b / 2a, and the cut-off grows by that variance times a.
    """
    grid = np.linspace(x[0], x[-1], 500)
    smooth = np.array([_parabola(x, logs, at)[0][0] for at in grid])
    (_, linear, quadratic), covariance = _parabola(x, logs, grid[smooth.argmax()])
    cutoff = _chi_square(level) / 2
    if quadratic < 0 and 0 < smooth.argmax() < len(grid) - 1:
        gradient = np.array([0, 1, -linear / quadratic]) / (2 * quadratic)
        cutoff += _chi_square(level) * -quadratic * gradient @ covariance @ gradient
    inside = grid[smooth > smooth.max() - cutoff]
    return AdjustedProfile(float(inside[0]), float(inside[-1]), float(cutoff))


def _parabola(x: Array, logs: Array, at: float) -> tuple[Array, Array]:
    """The coefficients of a tricube-weighted parabola about a point, and their covariance."""
    distance = np.abs(x - at)
    neighbours = min(max(int(_SPAN * len(x)), 5), len(x) - 1)
    radius = np.sort(distance)[neighbours] * (1 + 1e-9) + 1e-300
    weights = np.maximum(1 - (distance / radius) ** 3, 0) ** 3
    design = np.vander((x - at) / radius, 3, increasing=True)
    solution = np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)
    coefficients = solution @ logs
    freedom = weights.sum() - weights @ np.einsum("ij,ji->i", design, solution)
    variance = weights @ (logs - design @ coefficients) ** 2 / max(freedom, 1e-9)
    return coefficients, variance * solution @ solution.T


def _chi_square(level: float) -> float:
    return float(special.ndtri((1 + level) / 2) ** 2)
