"""Warnings about maximum-likelihood estimates that should not be taken at face value."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from compartmental.errors import Problem
from compartmental.fitting.estimate import FitWarning
from compartmental.fitting.objective import Objective
from compartmental.fitting.optimise.profiles import Profile
from compartmental.fitting.optimise.search import Optimum
from compartmental.fitting.unknowns import Unknown

_SAME_MAXIMUM = 0.01
_NO_DROP = 2e-3
_FAR = 0.08
"""A profile is flat if it drops by less than `_NO_DROP` at a distance from the estimate of `_FAR`
times the width of the interval. A parabola drops 25 times as much."""


def count_at_maximum(optima: Sequence[Optimum]) -> int:
    """How many searches ended at the best value."""
    return sum(each.cost < optima[0].cost + _SAME_MAXIMUM for each in optima)


def search_warnings(
    objective: Objective, optima: Sequence[Optimum], profiles: Sequence[Profile], starts: int
) -> Iterator[FitWarning]:
    best = optima[0]
    if not best.converged:
        message = "the search has not converged, so the estimates may not be at the maximum"
        remedy = "Raise `max_iterations`, narrow the bounds or tighten the backend's tolerance."
        yield FitWarning("not-converged", "", Problem(message, remedy))
    elif starts > 1 and count_at_maximum(optima) == 1:
        message = "the searches have not converged on one maximum: only one reached the best"
        remedy = "There may be a better one. Raise `starts`."
        yield FitWarning("not-converged", "", Problem(message, remedy))
    top = [p.point for each in profiles for p in each.points if p.cost < best.cost + _NO_DROP]
    for axis, unknown in enumerate(objective.unknowns):
        ends = (objective.low[axis], objective.high[axis])
        on_bound = np.isclose(best.point[axis], ends, rtol=0, atol=1e-9).tolist()
        if not profiles:
            yield from bound_warnings(unknown, on_bound, [False, False], is_flat=False)
            continue
        profile = profiles[axis]
        is_flat = max(abs(point[axis] - best.point[axis]) for point in top) > _FAR * profile.width
        yield from bound_warnings(unknown, on_bound, profile.is_open, is_flat)
        if profile.at_jump:
            message = "may have too narrow an interval: it ends at a jump in the likelihood"
            remedy = "A trigger or an `if` can make one. `method: posterior` allows for jumps."
            yield _about(unknown, "at-jump", message, remedy)
        elif not all(end.converged for end in profile.ends):
            message = "may have too narrow an interval: the search at one end has not converged"
            remedy = "Raise `max_iterations`, or tighten the tolerance."
            yield _about(unknown, "not-converged", message, remedy)


def bound_warnings(
    unknown: Unknown, on_bound: list[bool], is_open: list[bool], is_flat: bool
) -> Iterator[FitWarning]:
    """Warn if the estimate or the interval of one unknown depends on its bounds.

    Args:
        unknown: Gives the key and the bounds for the messages.
        on_bound: Whether the estimate is its lower bound, and its upper.
        is_open: Whether the interval stops at each of them.
        is_flat: Whether the unknown can move far with no loss of likelihood.
    """
    bounds = f"its lower bound, {unknown.low:g}", f"its upper bound, {unknown.high:g}"
    for bound in compress(bounds, on_bound):
        remedy = "Widen the bound; if it is a true limit, fix the value with `set`."
        yield _about(unknown, "on-bound", f"is on {bound}", remedy)
    if is_flat or all(is_open):
        why = (
            "different values fit the data equally well"
            if is_flat
            else "the data allow every value within its bounds"
        )
        remedy = "Fix it, or another that it trades off against, with `set`; or add data."
        yield _about(unknown, "not-identifiable", f"is not identifiable: {why}", remedy)
        return
    for bound in compress(bounds, np.greater(is_open, on_bound)):
        message = f"is not identifiable on one side: its interval runs into {bound}"
        remedy = "Add data, or widen a bound that is not a true limit."
        yield _about(unknown, "not-identifiable", message, remedy)


def _about(unknown: Unknown, kind: str, message: str, remedy: str) -> FitWarning:
    return FitWarning(
        kind, unknown.key, Problem(f"'{unknown.key}' {message}", remedy, unknown.place)
    )
