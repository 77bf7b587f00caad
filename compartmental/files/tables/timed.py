"""A table over time: finds its times, which may run down a column or across the header."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from datetime import date
from typing import NoReturn

import numpy as np

from compartmental.errors import Place, warn
from compartmental.files.nodes import Node, Sequence
from compartmental.files.tables.cells import NameIndex, fold
from compartmental.files.tables.dates import is_date
from compartmental.files.tables.numerals import is_number
from compartmental.files.tables.periods import (
    PERIODS,
    WEEK_REMEDY,
    is_named_for,
    is_period,
    likely_periods,
    suggests_sunday_weeks,
)
from compartmental.files.tables.table import Table
from compartmental.files.tables.yearless import likely_formats
from compartmental.times import Calendar, Period

_TIME_NAMES = NameIndex(["t", "time", "times", "date", "day", "days", "tempo", "data", "dia"])
_UNITS = "time|date|hour|day|week|wk|month|year|yr|semana|woche|m[eê]s|monat|a[nñ]o|jahr"
_TIME_WORD = re.compile(rf"(?:{_UNITS}|step|generation)s?(?![a-z])")
_TIME_HEADING = re.compile(rf"(?:epi|iso|mmwr|year)?[-_ ]?(?:{_UNITS})s?(?:[-_ ]?(?:no|number))?")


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
    written: np.ndarray
    """The time of each row's own date, which may lie anywhere in its period."""
    period: Period | None = None
    calendar: Calendar | None = None
    """None if the times are plain numbers."""
    offset: float = 0.0
    """The number that is time 0, if the times are plain numbers."""

    def is_shifted_from(self, start: date | None) -> bool:
        """Whether a date is another time here than it is in a model with this `start`."""
        return bool(start and self.calendar not in (None, Calendar.of(start)))

    def subset(self, rows: np.ndarray) -> Times:
        return replace(
            self, begins=self.begins[rows], ends=self.ends[rows], written=self.written[rows]
        )


def find_times(
    table: Table, time: Node | None, wanted: Collection[str] = (), ignored: Collection[int] = ()
) -> TimedTable:
    """Find the column of times.

    Args:
        table: The table.
        time: Names the column of times, or several that make up a date.
        wanted: The columns of values. A table with none of them may have a column for each time.
        ignored: Columns that are known not to be the time.
    """
    if isinstance(time, Sequence):
        parts = [table.index(item) for item in time.items]
        rows = [
            replace(row, cells=["-".join(row[part] for part in parts), *row.cells])
            for row in table.rows
        ]
        heading = "-".join(table.columns[part] for part in parts)
        joined = table.with_columns([heading, *table.columns], rows)
        return TimedTable(joined, 0, parts=tuple(part + 1 for part in parts))
    if time is not None:
        return TimedTable(table, table.index(time))
    free = [column for column in table.free if column not in ignored]
    named = [column for column in free if _TIME_NAMES.matches(table.columns[column])]
    across = [k for k, name in enumerate(table.columns) if is_date(name) or is_period(name)]
    if len(across) > 1 and not named and not any(name in table for name in wanted):
        return _lengthened(table, across)
    if len(named) > 1:
        _refuse_choice(table, named)
    if named or len(free) < 2:
        return TimedTable(table, (named or free or [0])[0])
    return TimedTable(table, _unnamed_time_column(table, free, wanted))


def _unnamed_time_column(table: Table, free: list[int], wanted: Collection[str]) -> int:
    """The first column if it can be the time, or else the only other column that looks like it."""
    first, heading = free[0], table.columns[free[0]]
    if len(free) > 2 and not heading:
        table.fail(
            "it is unclear which column is the time, as the first has no name",
            "Name it `time`, or choose another with `time:`.",
        )
    values = {table.index(name) for name in wanted if name in table}
    if _holds_dates(table, first) or (_TIME_WORD.search(fold(heading)) and first not in values):
        return first
    others = [column for column in free[1:] if column not in values]
    likely = [column for column in others if _holds_dates(table, column)]
    if not likely:
        named = (
            column for column in others if _TIME_HEADING.fullmatch(fold(table.columns[column]))
        )
        likely = list(filter(table.has_numbers, named))
    if table.has_numbers(first) and not (likely and first in values):
        if likely:
            name = table.columns[likely[0]]
            warn(
                f"the first column, '{heading}', is taken as the time, although '{name}' may be",
                f"Add `time: {name}`, or confirm this with `time: {heading}`.",
                Place(str(table.path), table.header_line),
            )
        return first
    if len(likely) > 1:
        _refuse_choice(table, likely)
    if not likely and not any(map(str.isdecimal, "".join(table.cells(first).distinct[:20]))):
        table.fail(
            f"no column seems to hold the times, and the first, '{heading}', holds words",
            "Name the column of times, as in `time: date`.",
        )
    return likely[0] if likely else first


def _holds_dates(table: Table, column: int) -> bool:
    """Whether most cells are dates or periods. Plain numbers, such as 1996, do not count."""
    cells = [cell for cell in table.cells(column).distinct[:50] if not table.is_missing(cell)]
    dated = [cell for cell in cells if is_date(cell) or (is_period(cell) and not is_number(cell))]
    return 2 * len(dated) > len(cells) or likely_formats(cells)[0] is not None


def _refuse_choice(table: Table, columns: list[int]) -> NoReturn:
    first, second = (table.columns[column] for column in columns[:2])
    remedy = f"Choose one, as in `time: {first}`."
    for year, part in ((first, second), (second, first)):
        if is_named_for("years", year) and table.has_numbers(year):
            remedy = f"If they make one time together, write `time: [{year}, {part}]`."
    table.fail(f"both '{first}' and '{second}' could be the time", remedy)


def _lengthened(table: Table, across: list[int]) -> TimedTable:
    """Convert a wide table, with a column for each time, to one with a row for each value."""
    others = sorted(set(range(len(table.columns))) - set(across))
    rows = [
        replace(row, cells=[table.columns[k], row[k], *(row[other] for other in others)])
        for row in table.rows
        for k in across
    ]
    years = likely_periods([table.columns[k] for k in across], "") == ["years"]
    names = ["year" if years else "time", "value", *(table.columns[other] for other in others)]
    return TimedTable(table.with_columns(names, rows), 0, 1)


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
    moments = table.moments(column, calendar)
    if not moments and start is not None and not is_date(start.as_text("`start`")):
        if not np.isfinite(offset := read_number(start, "`start`")):
            start.fail("`start` is infinite", "Give the number that is time 0.")
        numbers = _plain_times(timed) - offset
        return Times(numbers, numbers, numbers, offset=offset)
    if not moments and (guess := _periods_in_numbers(timed, bool(start or calendar))):
        table = table.with_period(guess)
        moments = table.moments(column)
    if not moments:
        if start or calendar:
            table.refuse_serial_dates(column)
        numbers = _plain_times(timed)
        return Times(numbers, numbers, numbers)
    period = table.period(column)
    _warn_of_iso_weeks(timed, period)
    if start:
        calendar = table.date_of(start, period)
        moments = table.moments(column, calendar) or moments
    earliest = min(moments.distinct)
    own = Calendar.of(calendar or (period.holding(earliest) if period else earliest))
    written = moments.spread([own.time(moment) for moment in moments.distinct])
    if not period:
        return Times(written, written, written, None, own)
    begins = moments.spread([own.time(period.holding(moment)) for moment in moments.distinct])
    ends = moments.spread([own.time(period.after(moment)) for moment in moments.distinct])
    return Times(begins, ends, written, period, own)


def _plain_times(timed: TimedTable) -> np.ndarray:
    cells = timed.table.cells(timed.column)
    if "" in cells.distinct:  # `empty: zero` is about values, and must not supply a time.
        row = cells.first_row(cells.distinct.index(""))
        timed.table.fail(f"a value is missing in column '{timed.heading}'", "Fill it in.", row)
    return timed.table.numbers(timed.column, complete=True)


def _warn_of_iso_weeks(timed: TimedTable, period: Period | None) -> None:
    is_guessed = period == PERIODS["iso-weeks"] and not timed.table.settings.period
    if is_guessed and suggests_sunday_weeks(timed.heading):
        warn(
            f"the weeks in column '{timed.heading}' are read as ISO weeks, which start on Monday",
            "For epidemiological (MMWR) weeks, which start on Sunday, add `dates: sunday-weeks`. "
            "Otherwise confirm this with `dates: iso-weeks`.",
            timed.table.place(0),
        )


def _periods_in_numbers(timed: TimedTable, has_calendar: bool) -> str:
    """The `dates` setting that reads numbers such as 1996 or 202052 as periods, if they are."""
    table, heading = timed.table, timed.heading
    cells = table.cells(timed.column).distinct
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
    repeats = np.flatnonzero(np.diff(times[order]) == 0)
    if len(repeats):
        first, second = order[repeats[0]], order[repeats[0] + 1]
        table.fail(
            f"the time '{table.texts(timed.column)[second]}' is given twice, "
            f"here and on line {table.place(first).line}",
            "Choose rows with `where`, or remove the one that is wrong.",
            second,
        )
    return order
