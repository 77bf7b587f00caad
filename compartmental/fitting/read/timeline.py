"""The times of a fit's `data`, and the window that `from` and `to` keep."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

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
from compartmental.spec.numbers import read_number
from compartmental.times import Calendar, Period, calendar_of, time_tolerance


@dataclass(frozen=True)
class Timeline:
    """The rows of a table, earliest first. The time of a week, month or year is its end."""

    timed: TimedTable
    read: Times
    """In the order of the file."""
    rows: Array
    window: tuple[float, float]
    """The first and last time to fit, which may be infinite."""
    calendar: Calendar | None
    """That of the table if its times are dates, or else that of the model."""
    named: tuple[float, float]
    """The times of the days that `from` and `to` name. `window` widens them to whole periods."""

    @property
    def table(self) -> Table:
        return self.timed.table

    @property
    def times(self) -> Array:
        return self.read.ends[self.rows]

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
        return (times >= self.window[0]) & (times <= self.window[1])

    def only(self, chosen: Array) -> Timeline:
        """`chosen` marks rows of the table."""
        return replace(self, rows=self.rows[chosen[self.rows]])

    def written(self, row: int) -> str:
        """The time of a row of the table, as the file has it."""
        return self.table.rows[row][self.timed.column]

    def date(self, position: int) -> str:
        """Year first; empty if the times are plain numbers."""
        return self._date(self.times[position])

    def text(self, time: float) -> str:
        """How `from` or `to` names the row at this time. A period is named by its last day."""
        return self._date(time - bool(self.period)) or f"{time + self.read.offset:.12g}"

    def _date(self, time: float) -> str:
        origin = self.read.calendar
        return origin.text(time) if origin else ""

    def numbers(self, column: Node | str | int) -> Array:
        return self.table.numbers(column)[self.rows]


def read_timeline(
    fields: dict[str, Node], needs_start: bool = True, start: date | None = None
) -> Timeline:
    """The rows of a table that has one for each time. `start` is the model's."""
    for key in ("rows", "absent"):
        if key in fields:
            fields[key].fail(f"`{key}` is for `series` alone", "Remove it.")
    timed = find_times(open_table(fields), fields.get("time"))
    timeline = timeline_of(timed, fields, needs_start, start)
    in_time_order(timed, timeline.read.ends)
    return timeline


def timeline_of(
    timed: TimedTable, fields: dict[str, Node], needs_start: bool, calendar: date | None
) -> Timeline:
    start = fields.get("start")
    read = read_times(timed, start, calendar, read_number)
    if read.calendar and needs_start and not (start or calendar):
        day = read.calendar.day_text(0 if read.period else -1)
        which = f"the first {read.period.name}" if read.period else "the day before the first row"
        fields["file"].fail(
            "the times are dates, but nothing says on which date the model starts",
            "Add the date of the initial counts beside `file`, as in "
            f"`start: {day}` (the beginning of {which}).",
        )
    if start and read.is_shifted_from(calendar):
        start.fail(
            f"this `start` is not the model's, {calendar}, from which its own dates count",
            "Remove it. To start on another day, change `start` in the model, as in "
            "`model: {extends: FILE, start: DATE}`.",
        )
    if start and not read.calendar and is_date(start.as_text("`start`")):
        start.fail(
            f"`start` is a date, but column '{timed.heading}' holds plain numbers",
            "Remove `start`: the model starts at time 0. Or name the column of dates as `time`.",
        )
    origin = read.calendar or calendar_of(calendar)
    first, first_day = _limit(fields, "from", timed.table, read, origin)
    last, last_day = _limit(fields, "to", timed.table, read, origin)
    rows = np.argsort(read.ends, kind="stable")
    timeline = Timeline(timed, read, rows, (first, last), origin, (first_day, last_day))
    if not timeline.kept.any():
        (fields.get("from") or fields["to"]).fail(
            "no row lies between `from` and `to`",
            f"The rows run from {timeline.written(rows[0])} to {timeline.written(rows[-1])}.",
        )
    return timeline


def _limit(
    fields: dict[str, Node], key: str, table: Table, read: Times, origin: Calendar | None
) -> tuple[float, float]:
    """`from` or `to` as a time that takes in its whole day or period, and as that of its day."""
    if key not in fields:
        return (np.inf, np.inf) if key == "to" else (-np.inf, -np.inf)
    node = fields[key]
    text = node.as_text(f"`{key}`")
    looks_like_date = text.strip("-").replace("/", "-").count("-") > 1
    if looks_like_date and origin is None:
        node.fail(f"`{key}` is a date, but the times are plain numbers", "Write a number.")
    if origin is None or not (read.calendar or looks_like_date):
        time = read_number(node, f"`{key}`") - read.offset
        return time, time
    moment = table.date_of(node, read.period, key)
    if read.period:
        end = origin.time(read.period.after(moment))
        return end, end if key == "to" and period_start(read.period, text) else origin.time(
            moment
        ) + 1
    time = origin.time(moment) + (1 - time_tolerance(1) if key == "to" and ":" not in text else 0)
    return time, time
