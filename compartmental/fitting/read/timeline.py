"""The times of a fit's `data`, and the rows that `from`, `to` and `as_of` keep."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property

import numpy as np

from compartmental.errors import CompartmentalError
from compartmental.expressions.dates import UNKNOWN_START
from compartmental.expressions.evaluation import Array
from compartmental.files.nodes import Node
from compartmental.files.tables import Table, open_table
from compartmental.files.tables.dates import is_date
from compartmental.files.tables.periods import period_start
from compartmental.files.tables.timed import (
    TimedTable,
    Times,
    find_times,
    in_time_order,
    read_times,
)
from compartmental.fitting.read.vintages import read_vintages
from compartmental.spec.numbers import read_number
from compartmental.times import Calendar, Period, calendar_of

_LAST_SECOND = 1 - 0.5 / 86_400
"""The time from a midnight to just before the next, so that a whole day is included."""


@dataclass(frozen=True)
class Timeline:
    """The rows of a table, earliest first. The time of a week, month or year is its end."""

    timed: TimedTable
    read: Times
    """The times of every row of the table, in the order of the file."""
    rows: Array
    """Positions in the table, in order of time."""
    calendar: Calendar | None
    """That of the table if its times are dates, or else that of the model."""
    window: tuple[float, float]
    """The first and last time to fit, which may be infinite."""
    named: tuple[float, float]
    """The times of the days that `from` and `to` name. `window` widens them to whole periods."""
    as_of: float | None = None
    """The time up to which reports are in the data, if the file says."""
    vintages: Array | None = None
    """When each row of the table was published, if the file says."""

    @property
    def table(self) -> Table:
        return self.timed.table

    @cached_property
    def times(self) -> Array:
        return self.read.ends[self.rows]

    @cached_property
    def distinct_times(self) -> Array:
        return np.unique(self.times)

    @property
    def period(self) -> Period | None:
        return self.read.period

    def is_by_period(self, interval: Node | None) -> bool:
        """Whether each row covers just its own period. Days can be put into longer intervals."""
        return bool(self.period and not (self.period.name == "day" and interval))

    @property
    def kept(self) -> Array:
        return self.inside(self.times)

    def inside(self, times: Array) -> Array:
        """Marks the times that are to be fitted."""
        last = self.window[1] if self.as_of is None else min(self.window[1], self.as_of)
        return (times >= self.window[0]) & (times <= last)

    def only(self, rows: Array) -> Timeline:
        """The timeline of some rows of the table."""
        return replace(self, rows=rows[np.argsort(self.read.ends[rows], kind="stable")])

    def written(self, row: int) -> str:
        """The time of a row of the table, as the file has it."""
        return self.table.row(row)[self.timed.column]

    def text(self, time: float) -> str:
        """How `from` or `to` names the row at this time. A period is named by its last day."""
        if self.read.calendar is None:
            return f"{time + self.read.offset:.12g}"
        return self.read.calendar.text(time - 1 if self.period else time)

    def numbers(self, column: Node | str | int) -> Array:
        return self.table.numbers(column)[self.rows]


def read_timeline(
    fields: dict[str, Node], needs_start: bool = True, start: date | None = None
) -> Timeline:
    """The rows of a table that has one for each time. `start` is the model's."""
    for key in ("rows", "absent", "bands", "vintage"):
        if key in fields:
            fields[key].fail(f"`{key}` is for `series` alone", "Remove it.")
    timed = find_times(open_table(fields), fields.get("time"))
    timeline = timeline_of(timed, fields, needs_start, start)
    in_time_order(timeline.timed, timeline.read.ends)
    return timeline


def timeline_of(
    timed: TimedTable, fields: dict[str, Node], needs_start: bool, model_start: date | None
) -> Timeline:
    """`model_start` is `UNKNOWN_START` if the model could not be read."""
    is_model_read = model_start != UNKNOWN_START
    model_start = model_start if is_model_read else None
    read = read_times(timed, fields.get("start"), model_start, read_number)
    limits = [fields[key].as_text(key) for key in ("from", "to", "as_of") if key in fields]
    has_dates = read.calendar or any(map(_looks_like_date, limits))
    if has_dates and not is_model_read and "start" not in fields:
        # The model may well have a `start`. Its own error is reported, and the rows must wait.
        error = CompartmentalError("the date of time 0 is unknown")
        error.problems = ()
        raise error
    _check_start(timed, read, fields, needs_start, model_start)
    calendar = read.calendar or calendar_of(model_start)
    first, first_day = _limit(fields, "from", timed.table, read, calendar)
    last, last_day = _limit(fields, "to", timed.table, read, calendar)
    rows = np.argsort(read.ends, kind="stable")
    timeline = Timeline(timed, read, rows, calendar, (first, last), (first_day, last_day))
    if not timeline.kept.any():
        (fields.get("from") or fields["to"]).fail(
            "no row lies between `from` and `to`",
            f"The rows run from {timeline.written(rows[0])} to {timeline.written(rows[-1])}.",
        )
    if fields.keys() & {"vintage", "as_of"}:
        return _as_published(timeline, fields)
    return timeline


def _check_start(
    timed: TimedTable,
    read: Times,
    fields: dict[str, Node],
    needs_start: bool,
    model_start: date | None,
) -> None:
    start = fields.get("start")
    if read.calendar and needs_start and not (start or model_start):
        day = read.calendar.day_text(0 if read.period else -1)
        which = f"the first {read.period.name}" if read.period else "the day before the first row"
        example = f"`start: {day}` (the beginning of {which})"
        if timed.table.has_no_years(timed.column):
            example = "`start: 2020-03-01`, which also gives the rows their year"
        fields["file"].fail(
            "the times are dates, but nothing says on which date the model starts",
            f"Add the date of the initial counts beside `file`, as in {example}.",
        )
    if start and read.is_shifted_from(model_start):
        start.fail(
            f"this `start` is not the model's, {model_start}, from which its own dates count",
            "Remove it. To start on another day, change `start` in the model, as in "
            "`model: {extends: FILE, start: DATE}`.",
        )
    if start and not read.calendar and is_date(start.as_text("`start`")):
        start.fail(
            f"`start` is a date, but column '{timed.heading}' holds plain numbers",
            "Remove `start`: the model starts at time 0. Or name the column of dates as `time`.",
        )


def _as_published(timeline: Timeline, fields: dict[str, Node]) -> Timeline:
    """Remove from the table every row that was not yet public on `as_of`."""
    read, table = timeline.read, timeline.table
    vintages = None
    if "vintage" in fields:
        vintages = read_vintages(table, fields["vintage"], timeline.calendar, read.offset)
    if "as_of" in fields:
        cut = _limit(fields, "as_of", table, read, timeline.calendar)[1]
    else:
        assert vintages is not None
        cut = float(vintages.max())
        if read.calendar:
            cut = _day_of(read.calendar, cut) + (1 if read.period else _LAST_SECOND)
    if vintages is None:
        is_public = read.ends <= cut
    else:
        # With periods, `cut` is the midnight that ends the day, and so belongs to the next.
        is_public = vintages < cut if read.period else vintages <= cut
    is_over = is_public & (read.ends <= cut)
    if not (is_over & timeline.inside(read.ends)).any():
        (fields.get("as_of") or fields["vintage"]).fail(
            "no row that is to be fitted had been published by then",
            "Give a later `as_of`, and check `from`.",
        )
    as_of = cut
    if timeline.calendar and not read.period and not math.isclose(cut % 1, 0):
        # A row's date is then the instant at which its interval ends, and `as_of` is read alike.
        as_of = max(cut - _LAST_SECOND, float(read.ends[is_over].max()))
    window, named = timeline.window, timeline.named
    if cut < window[1]:
        # A line list has no cases on the days since its last row. Other tables say nothing of them.
        is_line_list = "rows" in fields and fields["rows"].as_text("`rows`") == "count"
        end = cut if is_line_list else math.inf
        window, named = (window[0], end), (named[0], min(named[1], end) if is_line_list else end)
    public = np.flatnonzero(is_public)
    read = read.subset(public)
    return Timeline(
        timed=replace(timeline.timed, table=table.subset(public)),
        read=read,
        rows=np.argsort(read.ends, kind="stable"),
        calendar=timeline.calendar,
        window=window,
        named=named,
        as_of=as_of,
        vintages=None if vintages is None else vintages[public],
    )


def _day_of(calendar: Calendar, time: float) -> float:
    """The time of the midnight at which the day of `time` begins."""
    return calendar.time(calendar.moment(time).date())


def _looks_like_date(text: str) -> bool:
    return text.strip("-").replace("/", "-").count("-") > 1


def _limit(
    fields: dict[str, Node], key: str, table: Table, read: Times, calendar: Calendar | None
) -> tuple[float, float]:
    """Read `from`, `to` or `as_of`.

    Returns:
        The time that includes the whole period of the date, and the time of that day alone.
    """
    is_upper = key != "from"
    if key not in fields:
        return (np.inf, np.inf) if is_upper else (-np.inf, -np.inf)
    node = fields[key]
    text = node.as_text(f"`{key}`")
    if _looks_like_date(text) and calendar is None:
        node.fail(f"`{key}` is a date, but the times are plain numbers", "Write a number.")
    if calendar is None or not (read.calendar or _looks_like_date(text)):
        time = read_number(node, f"`{key}`") - read.offset
        return time, time
    earliest = calendar.moment(min(read.begins.min(), 0)) if read.calendar else None
    moment = table.date_of(node, read.period, key, earliest)
    if read.period:
        try:
            end = calendar.time(read.period.after(moment))
        except OverflowError:
            node.fail(f"`{key}` is at the end of the calendar", "Remove it, or give a real date.")
        names_period = is_upper and period_start(read.period, text)
        return end, end if names_period else calendar.time(moment) + 1
    time = calendar.time(moment) + (_LAST_SECOND if is_upper and ":" not in text else 0)
    return time, time
