"""A table whose columns are found by name."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from compartmental.errors import CompartmentalError, Place, suggest
from compartmental.files.nodes import Node
from compartmental.files.tables.cells import MOST_BYTES, Names, Row, check_size, fold, quoted
from compartmental.files.tables.data_frames import MARK
from compartmental.files.tables.dates import to_date
from compartmental.files.tables.delimited import split_text
from compartmental.files.tables.layout import find_table, is_value
from compartmental.files.tables.numerals import is_number
from compartmental.files.tables.periods import PERIODS, period_start
from compartmental.files.tables.settings import NO_HEADER, Settings, read_settings
from compartmental.files.tables.spelling import Spelling
from compartmental.files.tables.workbook import is_workbook, read_sheet
from compartmental.files.text import decode, read_bytes
from compartmental.schemas.tables import DATE_ORDERS
from compartmental.times import Period

Column = str | int | Node
"""A column's name, its position from 0, or the node that names it, where errors then point."""


@dataclass(frozen=True, slots=True)
class Grid:
    """The rows of a table, before it is known whether the first is a header."""

    rows: list[Row]
    settings: Settings
    delimiter: str
    where: Node | None

    @property
    def has_header(self) -> bool:
        """The setting, or else whether the first row has a name or an empty corner."""
        if self.settings.header is not None:
            return self.settings.header != NO_HEADER
        return not self.rows[0][0] or not all(map(is_value, self.rows[0].filled))


def open_grid(fields: dict[str, Node]) -> Grid:
    settings = read_settings(fields)
    if (text := fields["file"].as_scalar("file").text).startswith(MARK):
        settings = replace(settings, path=Path("the data frame"), delimiter=",", decimal=".")
        return Grid(
            split_text(text.removeprefix(MARK), settings)[0], settings, "", fields.get("where")
        )
    try:
        data = read_bytes(settings.path, MOST_BYTES)
    except CompartmentalError as error:
        problem = error.problems[0]
        place = problem.place or fields["file"].place
        raise CompartmentalError(problem.message, problem.remedy, place) from None
    if is_workbook(data):
        (rows, settings), delimiter = read_sheet(data, settings), ""
    elif settings.sheet is not None:
        fields["sheet"].fail(f"'{settings.path}' is not a workbook", "Remove `sheet`.")
    else:
        rows, delimiter = split_text(decode(data, str(settings.path), settings.encoding), settings)
    rows = find_table(rows, settings)
    check_size(len(rows) * max(len(row.cells) for row in rows), settings)
    return Grid(rows, settings, delimiter, fields.get("where"))


def open_table(fields: dict[str, Node]) -> Table:
    """The table that the entries of a `{file: ...}` mapping describe, filtered by its `where`."""
    grid = open_grid(fields)
    return Table(grid, grid.has_header)


class Table:
    """The rows that pass the filter; never none. Without a header, columns are named 1, 2, ..."""

    def __init__(self, grid: Grid, header: bool) -> None:
        self.path, self._settings = grid.settings.path, grid.settings
        self._delimiter = grid.delimiter
        self.header_line = grid.rows[0].line if header else 0
        self.rows = grid.rows[header:]
        if not self.rows:
            self.fail("there are no rows of data below the header", "Check the file.")
        width = max(_extent(row) for row in grid.rows[: 1 if header else None])
        names = grid.rows[0].cells[:width] if header else map(str, range(1, width + 1))
        self.columns: tuple[str, ...] = tuple(names)
        self._names = Names(self.columns)
        if header:
            self._check_widths(grid)
        self._spelling = Spelling(self.rows, grid.settings, grid.delimiter)
        filters = grid.where.as_mapping("where").pairs() if grid.where else []
        filtered = [self._keep(column, wanted) for column, wanted in filters]
        fixed = {column for column in filtered if len(set(map(fold, self.texts(column)))) == 1}
        self.free = tuple(column for column in range(width) if column not in fixed)
        """The positions of the columns that `where` has not fixed at one value."""

    def rebuilt(self, rows: list[Row], names: Sequence[str] = (), **settings: Any) -> Table:
        """A table from the same file, with other rows and perhaps other columns or settings."""
        head = Row(self.header_line, list(names or self.columns))
        changed = replace(self._settings, **settings)
        table = Table(Grid([head, *rows], changed, "", None), header=True)
        if names:
            table._spelling.delimiter = self._delimiter
        else:
            table.free = self.free
            table._spelling = Spelling(self._spelling.rows, changed, self._delimiter)
        return table

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return bool(self._names.matches(name))

    def place(self, row: int) -> Place:
        """The file and line of a row, counted from 0 among those that pass the filter."""
        return Place(str(self.path), self.rows[row].line)

    def fail(self, message: str, remedy: str, row: int | None = None) -> NoReturn:
        """Raise an error at a row, or else at the header."""
        line = self.header_line if row is None else self.rows[row].line
        self._settings.fail(message, remedy, line)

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

    def texts(self, column: Column) -> tuple[str, ...]:
        position = self.index(column)
        return tuple(str(row[position]) for row in self.rows)

    def numbers(self, column: Column, *, complete: bool = False) -> np.ndarray:
        """Finite numbers. A missing value is NaN or, if `complete`, an error."""
        position = self.index(column)
        values = np.array(self._spelling.numbers(self.rows, position, self.columns[position]))
        if complete and np.isnan(values).any():
            self.fail(
                f"a value is missing in column '{self.columns[position]}'",
                "Fill it in; write 0 if that is what is meant.",
                int(np.isnan(values).argmax()),
            )
        return values

    def has_numbers(self, column: Column) -> bool:
        position = self.index(column)
        return any(is_number(row[position]) for row in self.rows)

    def dates(self, column: Column) -> tuple[datetime, ...] | None:
        """The date of each row, or None if the column holds plain numbers."""
        position = self.index(column)
        found = self._spelling.dates(self.rows, position, self.columns[position])
        return None if found is None else tuple(found)

    def period(self, column: Column) -> Period | None:
        """The kind of period, if each row of the column names a week, a month or a year."""
        position = self.index(column)
        return self._spelling.period(position, self.columns[position])

    def is_missing(self, cell: str) -> bool:
        return self._spelling.is_missing(cell)

    def refuse_serial_dates(self, column: int) -> None:
        if self._spelling.is_serial(column):
            self.fail(
                f"the time '{self.texts(column)[0]}' looks like a spreadsheet's number for a date",
                "Add `dates: spreadsheet` if it is one, or else write `start: 0`.",
                0,
            )

    def date_of(self, node: Node, period: Period | None = None, key: str = "start") -> datetime:
        """A date given beside the file's settings, where only `dates` can settle its order.

        It may also name a period like those of the table, and is then its beginning.
        """
        text, setting = node.as_text(f"`{key}`"), self._settings.dates
        if period and (begin := period_start(period, text)):
            return begin
        has_order = setting and setting != "spreadsheet" and setting not in PERIODS
        readings = {to_date(text, setting)} - {None} if setting and has_order else ()
        found = [day for day in readings or {to_date(text, order) for order in DATE_ORDERS} if day]
        if len(found) != 1:
            fault = "ambiguous" if found else "not a date"
            what = f"the start '{text}'" if key == "start" else f"`{key}`"
            node.fail(f"{what} is {fault}", "Write it year first, as in 2020-03-31.")
        return found[0]

    def _check_widths(self, grid: Grid) -> None:
        """An unquoted comma shifts the cells after it, which must not pass for data."""
        if not grid.delimiter:
            return
        usual = Counter(len(row.cells) for row in self.rows).most_common(1)[0][0]
        room = len(grid.rows[0].cells)
        for position, row in enumerate(self.rows):
            beyond = row.cells[len(self.columns) :]
            shifted = len(row.cells) > max(usual, room) and not row[len(self.columns) - 1].isalpha()
            if _extent(row) > room or (
                grid.delimiter == "," and (any(map(is_number, beyond)) or shifted)
            ):
                self.fail(
                    f"this row has {len(row.cells)} cells, but the header on line "
                    f"{self.header_line} names {len(self.columns)} columns",
                    "Put quotes around a cell that holds the delimiter, such as a decimal comma. "
                    "If that line is not the header, give the right one as `header`.",
                    position,
                )

    def _keep(self, column: Node, wanted: Node) -> int:
        position = self.index(column)
        name, cells = self.columns[position], list(dict.fromkeys(self.texts(position)))
        names, kept = Names(cells), set()
        for item in wanted.as_list() or (wanted,):
            value = item.as_text(f"the filter on '{name}'")
            matches = {cells[match] for match in names.folded(value)} or self._on(position, value)
            if not matches:
                item.fail(
                    f"no row left in '{self.path}' has {quoted([value])} in column '{name}'",
                    suggest(value, cells, "values"),
                )
            kept |= matches
        self.rows = [row for row in self.rows if row[position] in kept]
        return position

    def _on(self, column: int, value: str) -> set[str]:
        """The cells that spell the date `value` in another way."""
        day = to_date(value, "year-first") if value[:4].isdecimal() else None
        moments = self.dates(column) if day else None
        pairs = zip(self.texts(column), moments or (), strict=False)
        return {cell for cell, moment in pairs if moment == day}


def _extent(row: Row) -> int:
    extent = len(row.cells)
    while extent and not row.cells[extent - 1]:
        extent -= 1
    return extent
