"""The interval of time that each row of incidence covers."""

from __future__ import annotations

import math

import numpy as np

from compartmental.errors import Problems, warn
from compartmental.expressions.evaluation import Array
from compartmental.files.nodes import Node
from compartmental.fitting.read.timeline import Timeline
from compartmental.spec.numbers import read_number
from compartmental.times import time_tolerance

SINCE_PREVIOUS = "since-previous"
_MOST_INTERVALS = 1_000_000
_HALF_SECOND = 0.5 / 86_400
_TYPED_ERROR = 1e-6
"""A typed time, such as 0.3333333, may miss its interval's end by this fraction of its length."""


def is_since_previous(interval: Node | None) -> bool:
    return interval is not None and interval.as_text("`interval`") == SINCE_PREVIOUS


def period_remedy(timeline: Timeline, period: str) -> str:
    """The `dates` setting that names this period, and keeps the file's way of writing dates."""
    spelling = timeline.table.settings.dates
    if spelling and "%" in spelling:
        spelling = f'"{spelling}"'
    return f"`dates: [{spelling}, {period}]`" if spelling else f"`dates: {period}`"


def interval_starts(timeline: Timeline, interval: Node | None, incidence: Node) -> Array:
    """When the interval of each row begins."""
    times, first, position = np.unique(timeline.times, return_index=True, return_inverse=True)
    previous = np.append(0.0, times[:-1])
    if is_since_previous(interval):
        return previous[position]
    if timeline.is_by_period(interval):
        _refuse_length(timeline, interval)
        return timeline.read.begins[timeline.rows]
    kept = timeline.inside(times)
    gaps = np.diff(times[kept])
    after_gap = timeline.rows[first[kept][1:]]
    tolerance = time_tolerance(times[kept])
    advice = _calendar_advice(timeline, times[kept])
    if interval is not None:
        length = _length(interval)
        if (gaps < length - tolerance).any():
            close = np.argmax(gaps < length - tolerance)
            interval.fail(
                f"intervals of {length:g} overlap: the row at {timeline.written(after_gap[close])} "
                f"is {gaps[close]:g} after the one before",
                f"Remove `interval`. {advice}"
                if advice
                else f"Give the time that a row covers, or write `interval: {SINCE_PREVIOUS}`.",
            )
        if advice and 0.85 * np.median(gaps) < length < np.median(gaps):
            warn(
                f"intervals of {length:g} leave out a little of the time between most rows",
                f"Remove `interval`. {advice}",
                interval.place,
            )
    elif len(gaps) and np.ptp(gaps) <= tolerance:
        length = gaps[0]
    else:
        row = f"the row at {timeline.written(after_gap[gaps.argmax()])}" if len(gaps) else "a row"
        incidence.fail(
            f"the rows are not evenly spaced, so it is not clear what time {row} covers",
            advice or _gap_advice(gaps, tolerance),
        )
    since = times - length
    # A start that differs from the previous end only by rounding must be that same time.
    for mark in (previous, 0.0):
        since = np.where(np.abs(since - mark) <= tolerance, mark, since)
    return np.asarray(since[position])


def _calendar_advice(timeline: Timeline, times: Array) -> str:
    """The remedy for dated rows that are uneven only because the clock or the calendar is."""
    calendar, gaps = timeline.read.calendar, np.diff(times)
    if not calendar or timeline.period or not len(gaps) or np.ptp(gaps) <= time_tolerance(times):
        return ""
    days = np.diff(calendar.dates(times).astype("datetime64[D]")).astype(int)
    step = int(days.min())
    for period, shortest, longest in (("months", 28, 31), ("years", 365, 366)):
        if shortest <= step and np.median(days) <= longest and (days % step).any():
            return (
                f"If each row counts the {period[:-1]} of its date, add "
                f"{period_remedy(timeline, period)} under `data`. If it counts all since the row "
                f"before, add `interval: {SINCE_PREVIOUS}`."
            )
    if step < 1 or np.abs(gaps - days).max() <= time_tolerance(times):
        return ""
    advice = f"The time of day varies. Add {period_remedy(timeline, 'days')} under `data`"
    if step > 1:
        return (
            f"{advice}, and give the series the number of days in a row, as in `interval: {step}`."
        )
    return f"{advice}, so that each row covers its own day."


def _gap_advice(gaps: Array, tolerance: float) -> str:
    """The remedies for uneven rows. The shortest gap is offered only if it divides the others."""
    since_previous = f"If each row counts all since the last, add `interval: {SINCE_PREVIOUS}`."
    shortest = gaps.min() if len(gaps) else 1.0
    multiples = np.round(gaps / shortest)
    if (np.abs(gaps - multiples * shortest) > tolerance * multiples).any():
        return (
            f"{since_previous} Otherwise give the length of time that each row covers as "
            "`interval`, and add `absent: zero` under `data` if times with no cases are left out."
        )
    return (
        "If times with no cases are left out, add `absent: zero` under `data`. "
        f"If their counts are unknown, add `interval: {shortest:.12g}`. {since_previous}"
    )


def case_times(timeline: Timeline, interval: Node | None, times: Array | None = None) -> Array:
    """For a line list, the end of the interval that holds each case, or each of `times`.

    The intervals follow one another from time 0.
    """
    times = timeline.times if times is None else times
    if timeline.is_by_period(interval):
        return times
    length = _length(interval) if interval else 1.0
    tolerance = time_tolerance(times)
    if (calendar := timeline.read.calendar) and length % 1 == 0:
        # A case counts under its date, whether or not the time of day is given.
        times = np.floor(times - calendar.time(calendar.start) + min(tolerance, _HALF_SECOND))
    return np.asarray(np.ceil((times - tolerance) / length) * length)


def all_edges(timeline: Timeline, times: Array, interval: Node | None, key: Node) -> Array:
    """The edges of the intervals from time 0 to `to`, or else to the last of `times`.

    Each of `times` is the end of an interval, and is among the edges as it is.
    """
    times, calendar = np.unique(times), timeline.read.calendar
    last = timeline.window[1] if math.isfinite(timeline.window[1]) else times[-1]
    if timeline.period and timeline.is_by_period(interval) and calendar:
        _refuse_length(timeline, interval)
        _refuse_too_many(last, 1, key)
        return calendar.period_ends(timeline.period, -2 * _HALF_SECOND, max(last, times[0]))
    times = times[timeline.inside(times)] if timeline.inside(times).any() else times
    length = _length(interval) if interval else _common_step(np.diff(times))
    advice = _calendar_advice(timeline, times)
    if advice and not interval and len(times) > 3 and length < 0.5 * np.diff(times).min():
        warn(f"the rows are uneven, so each is taken to cover {length:g}", advice, key.place)
    steps = (times - times[0]) / length
    if not np.allclose(steps, np.round(steps), rtol=0, atol=_TYPED_ERROR):
        (interval or key).fail(
            f"the rows are not multiples of {length:g} apart, so the absent ones are unclear",
            advice or "Give the length of time that each row covers as `interval`.",
        )
    _refuse_too_many(last, length, interval or key)
    before, after = (
        math.floor(span / length + _TYPED_ERROR) for span in (times[0], last - times[0])
    )
    edges = times[0] + length * np.arange(-before, after + 1)
    shown = (np.round(steps) + before).astype(int)
    on_grid = (shown >= 0) & (shown < len(edges))
    edges[shown[on_grid]] = times[on_grid]
    return np.where(np.abs(edges) < _TYPED_ERROR * length, 0.0, edges)


def _refuse_too_many(last: float, length: float, node: Node) -> None:
    if last / length > _MOST_INTERVALS:
        node.fail(
            f"there would be over {_MOST_INTERVALS:,} intervals of {length:g}",
            "Check `interval`, `start` and `to`.",
        )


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
