"""A table kept column by column, for a dimension that has one stratum for each row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime
from typing import NoReturn

import numpy as np

from compartmental.errors import CompartmentalError, Place, Problem
from compartmental.files.tables.table import Table


@dataclass(frozen=True, eq=False)
class RowColumn:
    """The distinct cells of a column, and which of them each row has."""

    texts: tuple[str, ...]
    codes: np.ndarray
    """For each row, the position of its cell in `texts`."""
    numbers: np.ndarray | None = None
    moments: tuple[datetime, ...] | None = None
    """The value of each of `texts`, if they are all numbers or all dates."""
    problem: Problem | None = None
    """If they are neither, why not. It is an error only where a formula needs a number."""


@dataclass(frozen=True, eq=False)
class RowTable:
    """The rows of a table, with the lines that they came from."""

    columns: dict[str, RowColumn]
    file: str = ""
    lines: np.ndarray | None = None

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())).codes)

    def place(self, row: int) -> Place | None:
        """The file and line of a row, or None for a table that is written in the model."""
        return None if self.lines is None else Place(self.file, int(self.lines[row]))

    def fail(self, message: str, remedy: str, row: int, otherwise: Place | None) -> NoReturn:
        """Raise an error at the line of a row, or else name the row and point at `otherwise`."""
        if place := self.place(row):
            raise CompartmentalError(message, remedy, place)
        raise CompartmentalError(f"in row {row + 1}, {message}", remedy, otherwise)


def encode(cells: Sequence[str]) -> tuple[tuple[str, ...], np.ndarray]:
    """The distinct cells in order of first use, and the position of each cell among them."""
    known = {text: code for code, text in enumerate(dict.fromkeys(cells))}
    return tuple(known), np.fromiter(map(known.__getitem__, cells), np.int32, len(cells))


def row_table(table: Table, start: date | None) -> RowTable:
    """Keep every named column. Dates that have no year take theirs from `start`."""
    columns = {name: parsed_column(table, name, start) for name in table.columns if name}
    lines = np.array([row.line for row in table.rows], np.int32)
    return RowTable(columns, str(table.path), lines)


def parsed_column(table: Table, column: str | int, start: date | None) -> RowColumn:
    """Read a column as dates or as numbers, if it is either."""
    cells = table.cells(column)
    texts, codes = tuple(map(str, cells.distinct)), cells.codes.astype(np.int32)
    first_rows = np.unique(codes, return_index=True)[1]
    sample = table.subset(first_rows)
    try:
        if moments := sample.dates(column, start):
            return RowColumn(texts, codes, moments=moments)
        return RowColumn(texts, codes, numbers=sample.numbers(column, complete=True))
    except CompartmentalError as error:
        return RowColumn(texts, codes, problem=error.problems[0])
