"""Warnings about tables whose rows are counted or added up, such as line lists."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from compartmental.errors import warn
from compartmental.expressions.evaluation import Array
from compartmental.files.nodes import Scalar
from compartmental.files.tables.dates import is_date
from compartmental.files.tables.timed import TimedTable
from compartmental.fitting.read.timeline import Timeline

_LONG_GAP = 30
"""Intervals with no case, after which a lone last one may be a mistyped date."""


def without_undated_cases(timed: TimedTable) -> TimedTable:
    table = timed.table
    undated = [k for k, cell in enumerate(table.texts(timed.column)) if table.is_missing(cell)]
    if not 0 < len(undated) < len(table):
        return timed
    warn(
        f"{len(undated):,} of {len(table):,} cases have no '{timed.heading}', and are left out",
        "Fill it in, or allow for them with `reporting`.",
        table.place(undated[0]),
    )
    dated = [row for row in table.rows if not table.is_missing(row[timed.column])]
    return replace(timed, table=table.rebuilt(dated))


def warn_of_counts(timeline: Timeline, key: Scalar) -> None:
    name, table = key.text.strip(), timeline.table
    if (
        name in table
        and table.index(name) != timeline.timed.column
        and table.has_numbers(table.index(name))
    ):
        warn(
            f"each row is taken as one case, although the table has a column '{name}'",
            "To add that column up, write `rows: sum`. If not, give the series another name.",
            key.place,
        )


def warn_of_early_dates(timeline: Timeline, key: Scalar) -> None:
    """For a model that depends on time. A date alone is the midnight that ends its interval."""
    if timeline.read.calendar and not timeline.period:
        warn(
            "each case is counted in the time up to its date, which puts it a day early beside "
            "the model's own dates",
            "Add `dates: days` under `data`, so that each date is the day that begins on it.",
            key.place,
        )


def warn_of_stray_date(timeline: Timeline, ends: Array) -> None:
    """`ends` are those of all the intervals."""
    times = timeline.times
    if math.isfinite(timeline.window[1]) or len(times) < 10:
        return
    empty = np.sum((ends > times[-2]) & (ends < times[-1]))
    if empty > max(_LONG_GAP, np.sum(ends <= times[-2])):
        last, before = timeline.rows[-1], timeline.rows[-2]
        warn(
            f"the last case, at {timeline.written(last)}, comes long after the one before, at "
            f"{timeline.written(before)}; all the time between counts as having no cases",
            "Check its date. If it is right, confirm the end with `to`.",
            timeline.table.place(last),
        )


def warn_of_unfinished_interval(timeline: Timeline, start: float, end: float) -> None:
    """Days that have yet to come would count as days with no cases, and so as a decline."""
    if end <= timeline.named[1] < math.inf or (days := _days(timeline)) is None:
        return
    row, to = int(days.argmax()), timeline.named[1]
    last = to if days[row] < to < math.inf else days[row]
    if end - start > 1 and last < end:
        warn(
            f"the rows end at {timeline.text(last)}, only {last - start:g} into a last "
            f"interval of {end - start:g}, which is taken as complete",
            f"If counting stopped there, leave it out with `to: {timeline.text(start)}`. If not, "
            f"confirm this with `to: {timeline.text(end)}`.",
            timeline.table.place(row),
        )


def warn_of_late_first_row(timeline: Timeline, start: float, end: float) -> None:
    """Days before counting began would count as days with no cases, and so as a steep rise."""
    if -math.inf < timeline.named[0] <= start + 1 or (days := _days(timeline)) is None:
        return
    row, since = int(days.argmin()), timeline.named[0]
    first = since if -math.inf < since < days[row] else days[row]
    if start + 1 < first <= end:
        warn(
            f"the rows begin at {timeline.text(first)}, with only {end - first + 1:g} left of "
            f"a first interval of {end - start:g}, which is taken as complete",
            f"If counting began there, leave it out with `from: {timeline.text(end + 1)}`. If not, "
            f"confirm this with `from: {timeline.text(start + 1)}`.",
            timeline.table.place(row),
        )


def warn_of_merged_days(timeline: Timeline, key: Scalar, how: str, is_incidence: bool) -> None:
    """For rows that are not counts to add up. `dates` may have put several days in one period."""
    period = timeline.period
    if not period or period.name == "day" or (days := _days(timeline)) is None:
        return
    if len(set(days[timeline.rows])) == len(set(timeline.times)):
        return
    what, remedy = "taken as replicates", "Remove `dates`, or confirm this with `rows: replicates`."
    if how == "sum":
        what = "added up, although each is a total at its own date"
        remedy = "Give this series `data: {dates: null}`, or keep one date for each period."
    elif is_incidence:
        what = f"each taken as the count of the whole {period.name}"
        remedy = "Add them up with `rows: sum`, or confirm this with `rows: replicates`."
    message = f"rows of '{key.text.strip()}' for different days of one {period.name} are {what}"
    warn(message, remedy, key.place)


def _days(timeline: Timeline) -> Array | None:
    """When the day of each row of the table ends; None unless the rows are by the day."""
    read, table, column = timeline.read, timeline.table, timeline.timed.column
    if not read.calendar:
        return None if (read.ends % 1).any() else read.ends
    if not read.period or read.period.name == "day":
        return np.asarray(np.floor(read.ends))
    if not all(map(is_date, table.texts(column))):
        return None
    moments = table.rebuilt(table.rows, dates="days").dates(column) or ()
    days = np.array([read.calendar.time(moment) + 1 for moment in moments])
    return days if len(set(days)) > len(set(read.ends)) else None
