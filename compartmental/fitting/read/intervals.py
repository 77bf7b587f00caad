"""The interval of time that each row of incidence covers."""

from __future__ import annotations

import math

import numpy as np

from compartmental.errors import Problems
from compartmental.expressions.evaluation import Array
from compartmental.files.nodes import Node
from compartmental.fitting.read.timeline import Timeline
from compartmental.spec.numbers import read_number
from compartmental.times import SAME_TIME, midnight

SINCE_PREVIOUS = "since-previous"
_MOST_INTERVALS = 1_000_000


def interval_starts(timeline: Timeline, interval: Node | None, incidence: Node) -> Array:
    """When the interval of each row begins."""
    times, first, position = np.unique(timeline.times, return_index=True, return_inverse=True)
    previous = np.append(0.0, times[:-1])
    if interval is not None and interval.as_text("`interval`") == SINCE_PREVIOUS:
        return previous[position]
    if timeline.is_by_period(interval):
        _refuse_length(timeline, interval)
        return timeline.read.begins[timeline.rows]
    kept = timeline.inside(times)
    gaps, after_gap = np.diff(times[kept]), timeline.rows[first[kept][1:]]
    if interval is not None:
        length = _length(interval)
        for close in np.flatnonzero(gaps < length * (1 - SAME_TIME))[:1]:
            interval.fail(
                f"intervals of {length:g} overlap: the row at {timeline.written(after_gap[close])} "
                f"is {gaps[close]:g} after the one before",
                f"Shorten it, or write `interval: {SINCE_PREVIOUS}`.",
            )
    elif len(gaps) and np.ptp(gaps) <= SAME_TIME * gaps[0]:
        length = gaps[0]
    else:
        uneven = (
            f"the row at {timeline.written(after_gap[gaps.argmax()])}" if len(gaps) else "a row"
        )
        incidence.fail(
            f"the rows are not evenly spaced, so it is not clear what time {uneven} covers",
            "If times with no cases are left out, add `absent: zero` under `data`. "
            f"If their counts are unknown, add `interval: {min(gaps, default=1):g}`. "
            f"If each row counts all since the last, add `interval: {SINCE_PREVIOUS}`.",
        )
    since = times - length
    # Rounding must not leave two output times a hair apart.
    for mark in (previous, 0.0):
        since = np.where(np.abs(since - mark) <= SAME_TIME * length, mark, since)
    return np.asarray(since[position])


def case_times(timeline: Timeline, interval: Node | None) -> Array:
    """For a line list, the end of the interval that holds each case. They follow on from time 0."""
    if timeline.is_by_period(interval):
        return timeline.times
    length, times = _length(interval) if interval else 1.0, timeline.times
    if (origin := timeline.read.calendar) and length % 1 == 0:
        # A case counts under its date, whether or not the time of day is given.
        since_midnight = -origin.time(midnight(origin.origin))
        times = np.floor(times + since_midnight + SAME_TIME)
    return np.ceil(times / length - SAME_TIME) * length


def all_edges(timeline: Timeline, times: Array, interval: Node | None, key: Node) -> Array:
    """The edges of the intervals from time 0 to `to`, or else to the last of `times`.

    Each of `times` is the end of an interval, and is among the edges as it is.
    """
    times, origin = np.unique(times), timeline.read.calendar
    last = timeline.window[1] if math.isfinite(timeline.window[1]) else times[-1]
    if timeline.period and timeline.is_by_period(interval) and origin:
        _refuse_length(timeline, interval)
        return origin.period_ends(timeline.period, -1 / 86400, max(last, times[0]))
    times = times[timeline.inside(times)] if timeline.inside(times).any() else times
    length = _length(interval) if interval else _common_step(np.diff(times))
    steps = (times - times[0]) / length
    if not np.allclose(steps, np.round(steps), rtol=0, atol=1e-6):
        (interval or key).fail(
            f"the rows are not whole intervals of {length:g} apart, so the absent ones are unclear",
            "Give the length of time that each row covers as `interval`.",
        )
    if last / length > _MOST_INTERVALS:
        (interval or key).fail(
            f"there would be over {_MOST_INTERVALS:,} intervals of {length:g}",
            "Check `interval`, `start` and `to`.",
        )
    before, after = (math.floor(span / length + 1e-6) for span in (times[0], last - times[0]))
    edges = times[0] + length * np.arange(-before, after + 1)
    shown = (np.round(steps) + before).astype(int)
    on_grid = (shown >= 0) & (shown < len(edges))
    edges[shown[on_grid]] = times[on_grid]
    return np.where(np.abs(edges) < 1e-6 * length, 0.0, edges)


def _common_step(gaps: Array) -> float:
    if (gaps % 1 == 0).all():
        return float(math.gcd(*map(int, gaps)) or 1)
    return float(gaps.min())


def _length(node: Node) -> float:
    length = 0.0
    with Problems().gather():
        length = read_number(node, "`interval`")
    if not 0 < length < np.inf:
        node.fail(
            f"`interval` cannot be '{node.as_text('`interval`')}'",
            f"Give a length of time above 0, or `{SINCE_PREVIOUS}` if no zeros are filled in.",
        )
    return length


def _refuse_length(timeline: Timeline, interval: Node | None) -> None:
    if interval is not None and timeline.period:
        name = timeline.period.name
        if name != "week" or _length(interval) != 7:
            interval.fail(f"each row covers its own {name}", "Remove `interval`.")
