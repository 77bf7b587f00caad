"""Decides from a whole file how its numbers and dates are written, and parses them."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import MAXYEAR, MINYEAR, datetime
from functools import cached_property
from typing import NoReturn

import numpy as np

from compartmental.files.tables.cells import Stored, TableRow, fold, quoted
from compartmental.files.tables.columns import NO_ROWS, CodedColumn, Indices, code_column
from compartmental.files.tables.dates import (
    from_serial,
    is_date,
    is_iso_date,
    possible_orders,
    to_date,
)
from compartmental.files.tables.numerals import (
    is_ambiguous,
    is_missing,
    is_number,
    marks_shown,
    to_number,
)
from compartmental.files.tables.periods import PERIODS, WEEK_REMEDY, likely_periods, period_start
from compartmental.files.tables.settings import TableSettings
from compartmental.files.tables.yearless import has_no_year, likely_formats
from compartmental.schemas.tables import DATE_ORDERS
from compartmental.times import Period

_MARK_NAMES = {".": "point", ",": "comma"}
_DATE_HEADING = re.compile(r"(?<![a-z])(date|data|fecha|datum)(?![a-z])")
_SERIAL_RANGE = (20_000, 80_000)
_NOT_DATA = "If the line is not data (units, a note), remove it."


@dataclass(frozen=True)
class Selection:
    """The cells of one column, in the rows that a table's filter keeps."""

    column: int
    name: str
    cells: CodedColumn[str]
    rows: Indices
    """The position of each kept row among all the rows of data."""


@dataclass
class Spelling:
    """Parses cells by the evidence of every row of data, including those that a filter drops."""

    rows: list[TableRow]
    settings: TableSettings
    delimiter: str
    coded: dict[int, CodedColumn[str]] = field(default_factory=dict)
    """The columns that have been read so far."""
    _marks: dict[int, dict[str, str]] = field(default_factory=dict, init=False)
    _known: dict[int, list[str]] = field(default_factory=dict, init=False)
    _groups: dict[int, dict[str, Indices]] = field(default_factory=dict, init=False)
    _periods: dict[int, Period | None] = field(default_factory=dict, init=False)

    def column(self, column: int) -> CodedColumn[str]:
        if column not in self.coded:
            self.coded[column] = code_column(self.rows, column)
        return self.coded[column]

    def rows_with(self, column: int, value: str) -> Indices:
        """The positions of the rows whose cell is `value`, apart from letter case and spacing."""
        if column not in self._groups:
            cells = self.column(column)
            self._groups[column] = cells.groups([fold(cell) for cell in cells.distinct])
        return self._groups[column].get(fold(value), NO_ROWS)

    def is_missing(self, cell: str) -> bool:
        return is_missing(cell) or cell.casefold() in self.settings.missing

    def numbers(self, chosen: Selection) -> np.ndarray:
        """A number for each row, with NaN where it is missing."""
        mark = self.settings.decimal or self._mark(chosen)
        # A code such as -999 may also be saved as -999.0.
        missing_codes = {to_number(text, ".") for text in self.settings.missing}
        values = []
        for code, cell in enumerate(chosen.cells.distinct):
            if not cell and self.settings.empty == "zero":
                values.append(0.0)
                continue
            value = math.nan if self.is_missing(cell) else to_number(cell, mark)
            if value is None:
                self._refuse(chosen, code, "is not a number", _number_remedy(cell, mark))
            values.append(math.nan if value in missing_codes else value)
        return chosen.cells.spread(values)

    def dates(self, chosen: Selection) -> list[datetime] | None:
        """The date of each distinct cell, as written, or None if the column holds plain numbers.

        A cell that names a week, a month or a year gives the beginning of that period.
        """
        period = self.period(chosen.column, chosen.name)
        order = self.settings.dates or self.yearless_format(chosen.column, chosen.name)
        if period is None:
            return self._days(chosen, order)
        if order or any(map(is_date, self._cells(chosen.column))):
            days = self._days(chosen, order)
            for code, day in enumerate(days or ()):
                if day.year in (MINYEAR, MAXYEAR):  # Its period may pass the calendar's end.
                    remedy = "If it stands for an unknown date, remove the row."
                    self._refuse(chosen, code, "is out of range", remedy)
            if days is not None:
                return days
        begins = []
        for code, cell in enumerate(chosen.cells.distinct):
            if (begin := period_start(period, cell)) is None:
                remedy = f"Write them all one way. {_NOT_DATA}"
                if period.name == "week":
                    remedy += f" Which years have a week 53 depends on the calendar. {WEEK_REMEDY}"
                self._refuse(chosen, code, f"is not a {period.name}", remedy)
            begins.append(begin)
        return begins

    def period(self, column: int, name: str) -> Period | None:
        """The kind of period that each cell names, if the setting or the spelling says so."""
        if column not in self._periods:
            self._periods[column] = self._period(column, name)
        return self._periods[column]

    def yearless_format(self, column: int, name: str) -> str | None:
        """The `strptime` format of the column, if its dates have no year."""
        if self.settings.dates:
            return self.settings.dates if has_no_year(self.settings.dates) else None
        if self.settings.period == "months":
            return None
        cells = self._cells(column)
        form, may_be_months = likely_formats(cells)
        if may_be_months:
            self.settings.fail(
                f"'{cells[0]}' in column '{name}' may be a day, or a month with its year",
                f'Add `dates: "{form}"` if the number is the day, or `dates: months` if it is '
                "the year.",
                self.rows[0].line,
            )
        return form

    def is_serial(self, column: int) -> bool:
        """Whether the column could be dates from 1954 to 2119 in a spreadsheet's numbering."""
        low, high = _SERIAL_RANGE
        values = (to_number(cell, ".") or to_number(cell, ",") for cell in self._cells(column))
        return all(value is not None and low <= value <= high for value in values)

    def _refuse(self, chosen: Selection, code: int, problem: str, remedy: str) -> NoReturn:
        """Raise an error at the first row that holds one of the distinct cells."""
        message = f"{quoted([chosen.cells.distinct[code]])} in column '{chosen.name}' {problem}"
        self.settings.fail(message, remedy, self._line(chosen, code))

    def _line(self, chosen: Selection, code: int) -> int:
        return self.rows[chosen.rows[chosen.cells.first_row(code)]].line

    def _period(self, column: int, name: str) -> Period | None:
        if self.settings.period == "instants":
            return None
        if self.settings.period:
            return PERIODS[self.settings.period]
        cells = self._cells(column)
        if "%" in (self.settings.dates or "") or all(map(is_number, cells)):
            return None
        likely = [] if all(map(is_iso_date, cells)) else likely_periods(cells, name)
        if len(likely) > 1:
            self.settings.fail(
                f"the times in column '{name}', such as {cells[0]}, seem to be weeks",
                f"{WEEK_REMEDY} For months, add `dates: months`.",
                self.rows[0].line,
            )
        return PERIODS[likely[0]] if likely else None

    def _days(self, chosen: Selection, order: str | None) -> list[datetime] | None:
        cells, column = chosen.cells.distinct, chosen.column
        is_named_date = _DATE_HEADING.search(fold(chosen.name))
        if order == "spreadsheet" or (is_named_date and self.is_serial(column)):
            mark = self.settings.decimal or self._mark(chosen)
            found = [
                to_date(cell, "year-first")
                or from_serial(to_number(cell, mark) or 0, self.settings.epoch)
                for cell in cells
            ]
        elif (order and "%" in order) or any(map(is_date, self._cells(column))):
            self._refuse_half_converted(column)
            order = order or self._order(chosen)
            found = [to_date(cell, order) for cell in cells]
        else:
            return None
        if None in found:
            code = found.index(None)
            self._refuse(
                chosen,
                code,
                f"is not a date ({order})" if is_date(cells[code]) else "is not a date",
                "Write every date one way, such as 2020-03-31, or give their form, as in "
                f'`dates: "%d/%m/%Y"`. {_NOT_DATA}',
            )
        return [moment for moment in found if moment]

    def _cells(self, column: int) -> list[str]:
        """The distinct cells of the whole column, apart from the missing ones."""
        if column not in self._known:
            cells = self.column(column).distinct
            self._known[column] = [cell for cell in cells if not self.is_missing(cell)]
        return self._known[column]

    def _first_line(self, column: int, cell: str) -> int:
        return next(row.line for row in self.rows if row[column] == cell)

    @cached_property
    def _width(self) -> int:
        return max(len(row.cells) for row in self.rows)

    def _marks_shown(self, column: int) -> dict[str, str]:
        if column not in self._marks:
            self._marks[column] = marks_shown(self._cells(column))
        return self._marks[column]

    def _mark(self, chosen: Selection) -> str:
        """The decimal mark, by the evidence of the column or else of the other columns."""
        column, cells = chosen.column, chosen.cells.distinct
        own = self._marks_shown(column)
        if len(own) == 2:
            self.settings.fail(
                f"one column has both '{own['.']}' and '{own[',']}', whose decimal marks differ",
                "Write all its numbers with the same mark.",
                max(self._first_line(column, cell) for cell in own.values()),
            )
        if own:
            return next(iter(own))
        cell = next(filter(is_ambiguous, cells), None)
        if cell is None:
            return "."
        marks = {mark for other in range(self._width) for mark in self._marks_shown(other)}
        if self.delimiter in (",", " ") and not any("," in text for text in self._cells(column)):
            marks.add(".")
        if len(marks) != 1:
            self.settings.fail(
                f"'{cell}' is ambiguous: its mark may be a decimal mark or separate thousands",
                f"Add `decimal: point` to read it as {to_number(cell, '.'):g}, "
                f"or `decimal: comma` to read it as {to_number(cell, ','):g}.",
                self._line(chosen, cells.index(cell)),
            )
        return marks.pop()

    def _order(self, chosen: Selection) -> str:
        """The order of day and month, by the evidence of the column or else of the others."""
        column, kept = chosen.column, chosen.cells.distinct
        cells = self._cells(column)
        if all(isinstance(cell, Stored) or is_iso_date(cell) for cell in cells):
            return DATE_ORDERS[0]
        orders = possible_orders(cells)
        if not orders:
            self._refuse_mixed_orders(column)
        if _first_ambiguous(kept, orders):
            for other in set(range(self._width)) - {column}:
                shown = possible_orders(self._cells(other))
                orders = [order for order in orders if order in shown]
            orders = orders or possible_orders(cells)
        if cell := _first_ambiguous(kept, orders):
            period = self.settings.period
            choices = [
                f"`dates: {f'[{order}, {period}]' if period else order}` "
                f"for {moment.day} {moment:%B %Y}"
                for order in orders
                if (moment := to_date(cell, order))
            ]
            self.settings.fail(
                f"the date '{cell}' is ambiguous, and no other in the file settles it",
                f"Add {', or '.join(choices)}.",
                self._line(chosen, kept.index(cell)),
            )
        return orders[0]

    def _refuse_half_converted(self, column: int) -> None:
        """Detect dates that a spreadsheet imported with day and month in the wrong order.

        It stores those that are valid in its own order, swapped, and leaves the rest as text.
        """
        cells = self.column(column).distinct
        stored = [to_date(cell, "year-first") for cell in cells if type(cell) is Stored]
        if not any(stored) or any(moment and moment.day > 12 for moment in stored):
            return
        for cell in cells:
            if bool(to_date(cell, "day-first")) != bool(to_date(cell, "month-first")):
                self.settings.fail(
                    f"the date '{cell}' is text while others are stored as dates, "
                    "which may have had their day and month swapped",
                    "Import the original file again, telling the spreadsheet the order of dates.",
                    self._first_line(column, cell),
                )

    def _refuse_mixed_orders(self, column: int) -> None:
        orders = set(DATE_ORDERS)
        for cell in self.column(column).distinct:
            orders &= {order for order in DATE_ORDERS if to_date(cell, order)} or orders
            if not orders:
                self.settings.fail(
                    f"'{cell}' has its day and month in another order than the dates above",
                    "Write every date one way, such as 2020-03-31.",
                    self._first_line(column, cell),
                )


def _first_ambiguous(cells: Sequence[str], orders: Sequence[str]) -> str | None:
    """The first cell whose date depends on which of the orders is used."""
    return next((cell for cell in cells if len({to_date(cell, o) for o in orders}) > 1), None)


def _number_remedy(cell: str, mark: str) -> str:
    if is_number(cell):
        return f"The decimal mark is taken to be a {_MARK_NAMES[mark]}; check `decimal`."
    if cell.startswith("#"):
        return "Correct the formula that gave this error, or empty the cell."
    return (
        f"Write a plain number. If this marks a missing value, list it under `missing`. {_NOT_DATA}"
    )
