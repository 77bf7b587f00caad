"""Decides from a whole file how its numbers and dates are written, and reads them."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from datetime import MAXYEAR, MINYEAR, datetime
from functools import cached_property

from compartmental.files.tables.cells import Row, Stored, fold, quoted
from compartmental.files.tables.dates import from_serial, is_date, possible_orders, to_date
from compartmental.files.tables.numerals import (
    is_ambiguous,
    is_missing,
    is_number,
    marks_shown,
    to_number,
)
from compartmental.files.tables.periods import PERIODS, WEEK_REMEDY, likely_periods, period_start
from compartmental.files.tables.settings import Settings
from compartmental.schemas.tables import DATE_ORDERS
from compartmental.times import Period

_MARK_NAMES = {".": "point", ",": "comma"}
_DATE_HEADING = re.compile(r"(?<![a-z])(date|data|fecha|datum)(?![a-z])")
_SERIAL_RANGE = (20_000, 80_000)


class Spelling:
    """The evidence of every row of data, before any filter."""

    def __init__(self, rows: list[Row], settings: Settings, delimiter: str) -> None:
        self.rows, self.settings, self.delimiter = rows, settings, delimiter

    def is_missing(self, cell: str) -> bool:
        return is_missing(cell) or cell.casefold() in self.settings.missing

    def numbers(self, rows: list[Row], column: int, name: str) -> list[float]:
        """The column's numbers in `rows`, with NaN where one is missing."""
        mark = self.settings.decimal or self._mark(rows, column)
        codes = {to_number(text, ".") for text in self.settings.missing}
        values = []
        for row in rows:
            value = math.nan if self.is_missing(row[column]) else to_number(row[column], mark)
            if value is None:
                message = f"{quoted([row[column]])} in column '{name}' is not a number"
                self.settings.fail(message, self._number_remedy(row[column], mark), row.line)
            values.append(math.nan if value in codes else value)  # -999 is also saved as -999.0
        return values

    def dates(self, rows: list[Row], column: int, name: str) -> list[datetime] | None:
        """The column's dates in `rows`, or None if it holds plain numbers.

        A period is given by its beginning.
        """
        period = self.period(column, name)
        if period is None:
            return self._days(rows, column, name, self.settings.dates)
        if any(map(is_date, self._cells(column))):
            days = self._days(rows, column, name, None) or []
            for row, day in zip(rows, days, strict=False):
                if day.year in (MINYEAR, MAXYEAR):  # its period may pass the calendar's end
                    message = f"{quoted([row[column]])} in column '{name}' is out of range"
                    remedy = "If it stands for an unknown date, remove the row."
                    self.settings.fail(message, remedy, row.line)
            return [period.holding(day) for day in days]
        known = {cell: period_start(period, cell) for cell in self._cells(column)}
        for row in (row for row in rows if not known.get(row[column])):
            remedy = "Write them all one way. If the line is not data (units, a note), remove it."
            if period.name == "week":
                remedy += f" Which years have a week 53 depends on the calendar. {WEEK_REMEDY}"
            message = f"{quoted([row[column]])} in column '{name}' is not a {period.name}"
            self.settings.fail(message, remedy, row.line)
        return [begin for row in rows if (begin := known[row[column]])]

    def period(self, column: int, name: str) -> Period | None:
        """The kind of period that each cell names, if the setting or the spelling says so."""
        setting, cells = self.settings.dates or "", self._cells(column)
        if setting in PERIODS or "%" in setting or all(map(is_number, cells)):
            return PERIODS.get(setting)
        likely = likely_periods(cells, name)
        if len(likely) > 1:
            self.settings.fail(
                f"the times in column '{name}', such as {cells[0]}, seem to be weeks",
                f"{WEEK_REMEDY} For months, add `dates: months`.",
                self.rows[0].line,
            )
        return PERIODS[likely[0]] if likely else None

    def _days(
        self, rows: list[Row], column: int, name: str, order: str | None
    ) -> list[datetime] | None:
        cells = self._cells(column)
        if order == "spreadsheet" or (_DATE_HEADING.search(fold(name)) and self.is_serial(column)):
            mark = self.settings.decimal or self._mark(rows, column)
            found = [
                to_date(row[column], "year-first")
                or from_serial(to_number(row[column], mark) or 0, self.settings.epoch)
                for row in rows
            ]
        elif (order and "%" in order) or any(map(is_date, cells)):
            self._refuse_half_converted(column)
            order = order or self._order(rows, column)
            known = {cell: to_date(cell, order) for cell in cells}
            found = [known.get(row[column]) for row in rows]
        else:
            return None
        for row, moment in zip(rows, found, strict=True):
            if moment is None:
                self.settings.fail(
                    f"{quoted([row[column]])} in column '{name}' is not a date"
                    + (f" ({order})" if is_date(row[column]) else ""),
                    "Write every date one way, such as 2020-03-31, or give their form, as in "
                    '`dates: "%d/%m/%Y"`. If the line is not data (units, a note), remove it.',
                    row.line,
                )
        return [moment for moment in found if moment]

    def is_serial(self, column: int) -> bool:
        """Whether the column could be dates from 1954 to 2119 in a spreadsheet's numbering."""
        low, high = _SERIAL_RANGE
        values = (to_number(cell, ".") or to_number(cell, ",") for cell in self._cells(column))
        return all(value is not None and low <= value <= high for value in values)

    def _cells(self, column: int) -> list[str]:
        distinct = dict.fromkeys(row[column] for row in self.rows)
        return [cell for cell in distinct if not self.is_missing(cell)]

    @cached_property
    def _width(self) -> int:
        return max(len(row.cells) for row in self.rows)

    @cached_property
    def _file_marks(self) -> set[str]:
        return {mark for column in range(self._width) for mark in marks_shown(self._cells(column))}

    def _mark(self, rows: list[Row], column: int) -> str:
        own = marks_shown(self._cells(column))
        if len(own) == 2:
            self.settings.fail(
                f"one column has both '{own['.']}' and '{own[',']}', whose decimal marks differ",
                "Write all its numbers with the same mark.",
                max(next(r.line for r in self.rows if r[column] == cell) for cell in own.values()),
            )
        if own:
            return next(iter(own))
        doubtful = next((row for row in rows if is_ambiguous(row[column])), None)
        if doubtful is None:
            return "."
        cell, marks = doubtful[column], self._file_marks
        if self.delimiter in (",", " ") and not any("," in text for text in self._cells(column)):
            marks = marks | {"."}
        if len(marks) != 1:
            self.settings.fail(
                f"'{cell}' is ambiguous: its mark may be a decimal mark or separate thousands",
                f"Add `decimal: point` to read it as {to_number(cell, '.'):g}, "
                f"or `decimal: comma` to read it as {to_number(cell, ','):g}.",
                doubtful.line,
            )
        return next(iter(marks))

    def _order(self, rows: list[Row], column: int) -> str:
        cells = self._cells(column)
        if all(isinstance(cell, Stored) for cell in cells):
            return DATE_ORDERS[0]
        orders = possible_orders(cells)
        if not orders:
            self._refuse_mixed_orders(column)
        if self._doubtful(rows, column, orders):
            for other in set(range(self._width)) - {column}:
                shown = possible_orders(self._cells(other))
                orders = [order for order in orders if order in shown]
            orders = orders or possible_orders(cells)
        if doubtful := self._doubtful(rows, column, orders):
            choices = [
                f"`dates: {order}` for {moment.day} {moment:%B %Y}"
                for order in orders
                if (moment := to_date(doubtful[column], order))
            ]
            self.settings.fail(
                f"the date '{doubtful[column]}' is ambiguous, and no other in the file settles it",
                f"Add {', or '.join(choices)}.",
                doubtful.line,
            )
        return orders[0]

    @staticmethod
    def _doubtful(rows: list[Row], column: int, orders: Sequence[str]) -> Row | None:
        cells = {row[column] for row in rows}
        doubtful = {cell for cell in cells if len({to_date(cell, order) for order in orders}) > 1}
        return next((row for row in rows if row[column] in doubtful), None)

    def _refuse_half_converted(self, column: int) -> None:
        """A spreadsheet set to the other order swaps what it can, and leaves the rest as text."""
        stored = [to_date(r[column], "year-first") for r in self.rows if type(r[column]) is Stored]
        if not any(stored) or any(moment and moment.day > 12 for moment in stored):
            return
        for row in self.rows:
            if bool(to_date(row[column], "day-first")) != bool(to_date(row[column], "month-first")):
                self.settings.fail(
                    f"the date '{row[column]}' is text while others are stored as dates, "
                    "which may have had their day and month swapped",
                    "Import the original file again, telling the spreadsheet the order of dates.",
                    row.line,
                )

    def _refuse_mixed_orders(self, column: int) -> None:
        orders = set(DATE_ORDERS)
        for row in self.rows:
            orders &= {order for order in DATE_ORDERS if to_date(row[column], order)} or orders
            if not orders:
                self.settings.fail(
                    f"'{row[column]}' has its day and month in another order than the dates above",
                    "Write every date one way, such as 2020-03-31.",
                    row.line,
                )

    def _number_remedy(self, cell: str, mark: str) -> str:
        if any(to_number(cell, other) is not None for other in _MARK_NAMES):
            return f"The decimal mark is taken to be a {_MARK_NAMES[mark]}; check `decimal`."
        if cell.startswith("#"):
            return "Mend the formula that gave this error, or empty the cell."
        return (
            "Write a plain number. If this marks a missing value, list it under `missing`; "
            "if the line is not data (units, a note), remove it."
        )
