"""A table over time: finds its times, which may run down a column or across the header."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from compartmental.errors import warn
from compartmental.files.nodes import Node, Sequence
from compartmental.files.tables.cells import Names
from compartmental.files.tables.dates import is_date
from compartmental.files.tables.periods import (
    WEEK_REMEDY,
    is_named_for,
    is_period,
    likely_periods,
)
from compartmental.files.tables.table import Table
from compartmental.times import Calendar, Period

_TIME_NAMES = Names(["t", "time", "times", "date", "day", "days", "tempo", "data", "dia"])


@dataclass(frozen=True)
class TimedTable:
    """A table with a row for each time, or several."""

    table: Table
    column: int
    """The column of times."""
    values: int | None = None
    """If the file had a column for each time, the one column that now holds all their values."""
    parts: tuple[int, ...] = ()
    """The columns of which the times were put together, such as a year and a week."""

    @property
    def heading(self) -> str:
        return self.table.columns[self.column]


@dataclass(frozen=True)
class Times:
    """The time of each row of a table, counted from time 0."""

    begins: np.ndarray
    ends: np.ndarray
    """The same as `begins`, unless each row is for a whole `period`."""
    period: Period | None = None
    calendar: Calendar | None = None
    """None if the times are plain numbers."""
    offset: float = 0.0
    """The number that is time 0, if the times are plain numbers."""

    def is_shifted_from(self, calendar: date | None) -> bool:
        """Whether a date is another time here than it is in a model with this `start`."""
        return bool(calendar and self.calendar not in (None, Calendar.of(calendar)))


def find_times(table: Table, time: Node | None, wanted: Collection[str] = ()) -> TimedTable:
    """`time` names the column of times, or several that make up a date.

    A table with none of the `wanted` columns of values may have a column for each time instead.
    """
    if isinstance(time, Sequence):
        parts = [table.index(item) for item in time.items]
        rows = [
            replace(row, cells=["-".join(row[part] for part in parts), *row.cells])
            for row in table.rows
        ]
        heading = "-".join(table.columns[part] for part in parts)
        joined = table.rebuilt(rows, [heading, *table.columns])
        return TimedTable(joined, 0, parts=tuple(part + 1 for part in parts))
    if time is not None:
        return TimedTable(table, table.index(time))
    named = [column for column in table.free if _TIME_NAMES.matches(table.columns[column])]
    across = [k for k, name in enumerate(table.columns) if is_date(name) or is_period(name)]
    if len(across) > 1 and not named and not any(name in table for name in wanted):
        return _lengthened(table, across)
    if len(named) > 1:
        first, second = (table.columns[column] for column in named[:2])
        table.fail(
            f"both '{first}' and '{second}' could be the time",
            f"Choose one, as in `time: {first}`.",
        )
    if not named and len(table.free) > 2 and not table.columns[table.free[0]]:
        table.fail(
            "it is unclear which column is the time, as the first has no name",
            "Name it `time`, or choose another with `time:`.",
        )
    return TimedTable(table, (named or table.free or [0])[0])


def _lengthened(table: Table, across: list[int]) -> TimedTable:
    """A row for each row and time of a wide table."""
    others = sorted(set(range(len(table.columns))) - set(across))
    rows = [
        replace(row, cells=[table.columns[k], row[k], *(row[other] for other in others)])
        for row in table.rows
        for k in across
    ]
    years = likely_periods([table.columns[k] for k in across], "") == ["years"]
    names = ["year" if years else "time", "value", *(table.columns[other] for other in others)]
    return TimedTable(table.rebuilt(rows, names), 0, 1)


def read_times(
    timed: TimedTable,
    start: Node | None,
    calendar: date | None,
    read_number: Callable[[Node, str], float],
) -> Times:
    """Dates count from `start`, or else from the model's `calendar`, or else from the earliest.

    Where the times are plain numbers, `start` may be the number that is time 0.
    """
    table, column = timed.table, timed.column
    moments = table.dates(column)
    if not moments and start is not None and not is_date(start.as_text("`start`")):
        if not np.isfinite(offset := read_number(start, "`start`")):
            start.fail("`start` is infinite", "Give the number that is time 0.")
        numbers = table.numbers(column, complete=True) - offset
        return Times(numbers, numbers, offset=offset)
    if not moments and (guess := _periods_in_numbers(timed, bool(start or calendar))):
        table = table.rebuilt(table.rows, dates=guess)
        moments = table.dates(column)
    if not moments:
        if start or calendar:
            table.refuse_serial_dates(column)
        numbers = table.numbers(column, complete=True)
        return Times(numbers, numbers)
    period = table.period(column)
    own = Calendar.of(table.date_of(start, period) if start else calendar or min(moments))
    begins = np.array([own.time(moment) for moment in moments])
    ends = np.array([own.time(period.after(moment)) for moment in moments]) if period else begins
    return Times(begins, ends, period, own)


def _periods_in_numbers(timed: TimedTable, has_calendar: bool) -> str:
    """Numbers such as 1996 and 202052 may be periods. Gives the setting that reads them so."""
    table, heading = timed.table, timed.heading
    cells = list(dict.fromkeys(table.texts(timed.column)))
    likely = likely_periods(cells, heading) if all(map(is_period, cells)) else []
    if not likely:
        return ""
    named = is_named_for(likely[0], heading)
    if has_calendar and named and len(likely) == 1:
        return likely[0]
    remedy = WEEK_REMEDY if "iso-weeks" in likely else ""
    if likely[-1] in ("months", "years"):
        remedy += f" Add `dates: {likely[-1]}` if they are {likely[-1]}."
    remedy += " If they are plain numbers, give the one that is time 0, as in `start: 0`."
    message = f"the times in column '{heading}', such as {cells[0]}, may be weeks, months or years"
    # Days from 1500 to 2199 look like years, and a file that holds them must keep loading.
    is_unlike_days = named or likely != ["years"]
    if has_calendar and is_unlike_days:
        table.fail(message, remedy.strip(), 0)
    if has_calendar or is_unlike_days:
        warn(f"{message}, but are read as plain numbers", remedy.strip(), table.place(0))
    return ""


def in_time_order(timed: TimedTable, times: np.ndarray) -> np.ndarray:
    """The rows, earliest first. A time that is given twice is an error."""
    table, order = timed.table, np.argsort(times, kind="stable")
    for repeat in np.flatnonzero(np.diff(times[order]) == 0)[:1]:
        first, second = order[repeat], order[repeat + 1]
        table.fail(
            f"the time '{table.texts(timed.column)[second]}' is given twice, "
            f"here and on line {table.place(first).line}",
            "Choose rows with `where`, or remove the one that is wrong.",
            second,
        )
    return order
