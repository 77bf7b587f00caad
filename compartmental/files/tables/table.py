"""A table whose columns are found by name."""

from __future__ import annotations

import gc
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from pathlib import Path
from typing import NoReturn

import numpy as np

from compartmental.errors import CompartmentalError, Place, suggest, warn
from compartmental.files.nodes import Node
from compartmental.files.tables.cells import (
    MOST_BYTES,
    NameIndex,
    TableRow,
    check_size,
    fold,
    quoted,
)
from compartmental.files.tables.columns import CodedColumn, Indices
from compartmental.files.tables.data_frames import MARK
from compartmental.files.tables.dates import to_date
from compartmental.files.tables.delimited import split_text
from compartmental.files.tables.layout import find_table, is_value
from compartmental.files.tables.numerals import is_number
from compartmental.files.tables.periods import period_start
from compartmental.files.tables.reuse import read_once
from compartmental.files.tables.settings import NO_HEADER, TableSettings, read_settings
from compartmental.files.tables.spelling import Selection, Spelling
from compartmental.files.tables.workbook import is_workbook, read_sheet
from compartmental.files.tables.yearless import has_no_year, in_year, years_of
from compartmental.files.text import decode, read_bytes
from compartmental.schemas.tables import DATE_ORDERS
from compartmental.times import Period, midnight

Column = str | int | Node
"""A column's name, its position from 0, or the node that names it, where errors then point."""


_DATA_FRAME = Path("the data frame")


@dataclass(frozen=True)
class Grid:
    """The rows of a table, before it is known whether the first is a header."""

    rows: list[TableRow]
    settings: TableSettings
    delimiter: str
    where: Node | None = None
    spellings: dict[bool, Spelling] = field(default_factory=dict)
    """The parser of the rows with a header and without, shared by tables that differ in `where`."""

    @property
    def has_header(self) -> bool:
        """The setting, or else whether the first row has a name or an empty corner."""
        if self.settings.header is not None:
            return self.settings.header != NO_HEADER
        return not self.rows[0][0] or not all(map(is_value, self.rows[0].filled))


def open_grid(fields: dict[str, Node]) -> Grid:
    settings = read_settings(fields)
    text = fields["file"].as_scalar("file").text
    frame = text if text.startswith(MARK) else None
    if frame:
        settings = replace(settings, path=_DATA_FRAME, delimiter=",", decimal=".")
    try:
        with _without_garbage_collection():
            grid = read_once(_parse, frame, settings)
    except CompartmentalError as error:
        problem = error.problems[0]
        place = problem.place or fields["file"].place
        raise CompartmentalError(problem.message, problem.remedy, place) from None
    if settings.sheet is not None and grid.delimiter:
        fields["sheet"].fail(f"'{settings.path}' is not a workbook", "Remove `sheet`.")
    return replace(grid, where=fields.get("where"))


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Python's collector would scan the growing list of rows many times, and find nothing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _parse(frame: str | None, settings: TableSettings) -> Grid:
    """Read the file of `settings`, or the text of a data frame."""
    if frame:
        return Grid(split_text(frame.removeprefix(MARK), settings)[0], settings, "")
    data = read_bytes(settings.path, MOST_BYTES)
    if is_workbook(data):
        rows, settings = read_sheet(data, settings)
        delimiter = ""
    else:
        rows, delimiter = split_text(decode(data, str(settings.path), settings.encoding), settings)
    rows = find_table(rows, settings)
    check_size(len(rows) * max(len(row.cells) for row in rows), settings)
    return Grid(rows, settings, delimiter)


def open_table(fields: dict[str, Node]) -> Table:
    """The table that the entries of a `{file: ...}` mapping describe, filtered by its `where`."""
    grid = open_grid(fields)
    return Table(grid, grid.has_header)


class Table:
    """The rows that pass the filter, of which there is at least one.

    Without a header, the columns are named 1, 2, and so on. Rows are counted from 0, among those
    that pass the filter.
    """

    def __init__(self, grid: Grid, header: bool) -> None:
        self.settings = grid.settings
        self.path = grid.settings.path
        self.header_line = grid.rows[0].line if header else 0
        if len(grid.rows) == header:
            self.fail("there are no rows of data below the header", "Check the file.")
        width = _extent(grid.rows[0]) if header else max(map(_extent, grid.rows))
        names = grid.rows[0].cells[:width] if header else map(str, range(1, width + 1))
        self.columns: tuple[str, ...] = tuple(names)
        self._names = NameIndex(self.columns)
        if header not in grid.spellings:
            if header and grid.delimiter:
                _check_widths(grid, width)
            grid.spellings[header] = Spelling(grid.rows[header:], grid.settings, grid.delimiter)
        self._spelling = grid.spellings[header]
        self._select(np.arange(len(self._spelling.rows)))
        filters = grid.where.as_mapping("where").pairs() if grid.where else []
        filtered = [self._keep(column, wanted) for column, wanted in filters]
        fixed = {k for k in filtered if len(set(map(fold, self.cells(k).distinct))) == 1}
        self.free = tuple(column for column in range(width) if column not in fixed)
        """The positions of the columns that `where` has not fixed at one value."""

    def with_columns(self, names: Sequence[str], rows: list[TableRow]) -> Table:
        """A table of other columns and rows, whose errors point into the same file."""
        table = Table(Grid([TableRow(self.header_line, names), *rows], self.settings, ""), True)
        table._spelling.delimiter = self._spelling.delimiter
        return table

    def with_period(self, period: str) -> Table:
        """The same table, as if `dates` named this kind of period."""
        table = self.subset(np.arange(len(self)))
        table.settings = replace(self.settings, period=period)
        table._spelling = replace(self._spelling, settings=table.settings)
        return table

    def subset(self, rows: Indices) -> Table:
        table = copy(self)
        table._select(self._kept[rows])
        return table

    def row(self, row: int) -> TableRow:
        return self._spelling.rows[self._kept[row]]

    @property
    def rows(self) -> list[TableRow]:
        return [self._spelling.rows[row] for row in self._kept.tolist()]

    @property
    def is_data_frame(self) -> bool:
        return self.path == _DATA_FRAME

    def __len__(self) -> int:
        return len(self._kept)

    def __contains__(self, name: str) -> bool:
        return bool(self._names.matches(name))

    def place(self, row: int) -> Place:
        """The file and line of a row."""
        return Place(str(self.path), self.row(row).line)

    def fail(self, message: str, remedy: str, row: int | None = None) -> NoReturn:
        """Raise an error at a row, or else at the header."""
        line = self.header_line if row is None else self.row(row).line
        self.settings.fail(message, remedy, line)

    def index(self, column: Column) -> int:
        """The position of a column."""
        if isinstance(column, int):
            return column
        name = column if isinstance(column, str) else column.as_text("a column's name")
        matches = self._names.matches(name)
        if len(matches) > 1:
            self.fail(f"{len(matches)} columns are named '{name}'", "Rename all but one.")
        if not matches:
            remedy = suggest(name, filter(None, self.columns), "columns")
            if not remedy.startswith("Did"):
                remedy += " If these are not its column names, set `header` or `delimiter`."
            if isinstance(column, Node):
                column.fail(f"'{self.path}' has no column '{name}'", remedy)
            self.fail(f"there is no column '{name}'", remedy)
        return matches[0]

    def cells(self, column: Column) -> CodedColumn[str]:
        """The column as its distinct cells, and which of them each row holds."""
        position = self.index(column)
        if position not in self._cells:
            self._cells[position] = self._spelling.column(position).take(self._kept)
        return self._cells[position]

    def texts(self, column: Column) -> tuple[str, ...]:
        return tuple(map(str, self.cells(column).by_row()))

    def numbers(self, column: Column, *, complete: bool = False) -> np.ndarray:
        """Finite numbers. A missing value is NaN or, if `complete`, an error."""
        values = self._spelling.numbers(self._selection(column))
        if complete and np.isnan(values).any():
            self.fail(
                f"a value is missing in column '{self.columns[self.index(column)]}'",
                "Fill it in. If empty cells mean 0, add `empty: zero`.",
                int(np.isnan(values).argmax()),
            )
        return values

    def has_numbers(self, column: Column) -> bool:
        position = self.index(column)
        if position not in self._has_numbers:
            self._has_numbers[position] = any(map(is_number, self.cells(position).distinct))
        return self._has_numbers[position]

    def moments(self, column: Column, start: date | None = None) -> CodedColumn[datetime] | None:
        """The dates as they are written, or None if the column holds plain numbers.

        A named period gives its beginning. Dates with no year take theirs from `start`.
        """
        chosen = self._selection(column)
        found = self._spelling.dates(chosen)
        if found is None:
            return None
        if form := self._spelling.yearless_format(chosen.column, chosen.name):
            # With no `start` only the differences matter, and 29 February needs a leap year.
            year = max(moment.year for moment in found)
            first = found[0].replace(year=year)
            is_before_leap_day = year > 1900 and first.month > 2
            start = start or (first.replace(year=year - 1) if is_before_leap_day else first)
            return self._with_years(chosen, form, midnight(start))
        return CodedColumn(found, chosen.cells.codes)

    def dates(self, column: Column, start: date | None = None) -> tuple[datetime, ...] | None:
        """The date of each row, or the beginning of its period; None for plain numbers."""
        moments = self.moments(column, start)
        if moments and (period := self.period(column)):
            moments = CodedColumn(list(map(period.holding, moments.distinct)), moments.codes)
        return moments.by_row() if moments else None

    def period(self, column: Column) -> Period | None:
        """The kind of period, if each row of the column names a day, week, month or year."""
        position = self.index(column)
        return self._spelling.period(position, self.columns[position])

    def has_no_years(self, column: int) -> bool:
        """Whether the column holds dates that are written without a year."""
        return self._spelling.yearless_format(column, self.columns[column]) is not None

    def is_missing(self, cell: str) -> bool:
        return self._spelling.is_missing(cell)

    def refuse_serial_dates(self, column: int) -> None:
        if self._spelling.is_serial(column):
            self.fail(
                f"the time '{self.row(0)[column]}' looks like a spreadsheet's number for a date",
                "Add `dates: spreadsheet` if it is one, or else write `start: 0`.",
                0,
            )

    def date_of(
        self,
        node: Node,
        period: Period | None = None,
        key: str = "start",
        after: date | None = None,
    ) -> datetime:
        """A date that is given beside the file's settings, whose order only `dates` can settle.

        It may also name a period like those of the table, and is then its beginning. If it has
        no year, it is the first such date from `after`.
        """
        text, setting = node.as_text(f"`{key}`"), self.settings.dates
        if period and (begin := period_start(period, text)):
            return begin
        if after and setting and has_no_year(setting):
            for year in (after.year, after.year + 1):
                if (day := in_year(text, setting, year)) and day >= midnight(after):
                    return day
        readings = {to_date(text, setting)} - {None} if setting and setting != "spreadsheet" else ()
        found = [day for day in readings or {to_date(text, order) for order in DATE_ORDERS} if day]
        if len(found) != 1:
            problem = "ambiguous" if found else "not a date"
            what = f"the start '{text}'" if key == "start" else f"`{key}`"
            node.fail(f"{what} is {problem}", "Write it year first, as in 2020-03-31.")
        return found[0]

    def _select(self, kept: Indices) -> None:
        self._kept = kept
        self._cells: dict[int, CodedColumn[str]] = {}
        self._has_numbers: dict[int, bool] = {}

    def _selection(self, column: Column) -> Selection:
        position = self.index(column)
        return Selection(position, self.columns[position], self.cells(position), self._kept)

    def _with_years(self, chosen: Selection, form: str, start: datetime) -> CodedColumn[datetime]:
        cells = chosen.cells.by_row()
        others = (k for k in self.free if k != chosen.column and not self.has_numbers(k))
        has_groups = any(len(self.cells(column).distinct) > 1 for column in others)
        keys = list(zip(cells, years_of(cells, form, start, not has_groups), strict=True))
        code_of = {key: code for code, key in enumerate(dict.fromkeys(keys))}
        moments = []
        for cell, year in code_of:
            if (moment := in_year(cell, form, year)) is None:
                self.fail(
                    f"'{cell}' has no year, and the year that `start` gives it, {year}, has no "
                    "such day",
                    "Check `start`, or write the years in the table.",
                    keys.index((cell, year)),
                )
            moments.append(moment)
        return CodedColumn(moments, np.array([code_of[key] for key in keys]))

    def _keep(self, column: Node, wanted: Node) -> int:
        """Apply one entry of `where`, and return the position of its column."""
        position = self.index(column)
        name = self.columns[position]
        kept = []
        for item in wanted.as_list() or (wanted,):
            value = item.as_text(f"the filter on '{name}'")
            rows = self._spelling.rows_with(position, value)
            if len(self) < len(self._spelling.rows):
                rows = np.intersect1d(rows, self._kept, assume_unique=True)
            if not len(rows):
                rows = self._kept[np.flatnonzero(self._rows_dated(position, value))]
            if not len(rows):
                item.fail(
                    f"no row left in '{self.path}' has {quoted([value])} in column '{name}'",
                    suggest(value, filter(None, self.cells(position).distinct), "values"),
                )
            kept.append(rows)
        chosen = np.unique(np.concatenate(kept))
        for item in wanted.as_list():
            self._warn_of_near_misses(position, item.as_text("a filter"), chosen)
        self._select(chosen)
        return position

    def _warn_of_near_misses(self, column: int, value: str, chosen: Indices) -> None:
        """Warn if a filter drops a row whose cell differs from its value by stray punctuation."""
        for spelling in (f"{value}.", f"{value}*", f"**{value}**"):
            rows = self._spelling.rows_with(column, spelling)
            if len(rows) and len(rows := np.setdiff1d(np.intersect1d(rows, self._kept), chosen)):
                row = self._spelling.rows[rows[0]]
                warn(
                    f"`where` keeps '{value}', and leaves out the row with '{row[column]}'",
                    "If they are the same, correct the cell, or list both under `where`.",
                    Place(str(self.path), row.line),
                )

    def _rows_dated(self, column: int, value: str) -> np.ndarray:
        """Marks the rows that spell the date `value` in another way."""
        day = to_date(value, "year-first") if value[:4].isdecimal() else None
        moments = self.dates(column) if day else None
        return np.array([moment == day for moment in moments or ()], bool)


def _check_widths(grid: Grid, width: int) -> None:
    """Refuse a row with too many cells: an unquoted comma shifts the cells that follow it."""
    head, *body = grid.rows
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    room = len(head.cells)
    for row in (row for row in body if len(row.cells) > width):
        has_extra_numbers = any(map(is_number, row.cells[width:]))
        is_shifted = len(row.cells) > max(usual, room) and not row[width - 1].isalpha()
        if _extent(row) > room or (grid.delimiter == "," and (has_extra_numbers or is_shifted)):
            grid.settings.fail(
                f"this row has {len(row.cells)} cells, but the header on line "
                f"{head.line} names {width} columns",
                "Put quotes around a cell that holds the delimiter, such as 1,110 or a decimal "
                "comma. If that line is not the header, give the right one as `header`.",
                row.line,
            )


def _extent(row: TableRow) -> int:
    extent = len(row.cells)
    while extent and not row.cells[extent - 1]:
        extent -= 1
    return extent
