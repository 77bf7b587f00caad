"""The labels of a dimension: read from a file, or matched against one."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import NoReturn

from compartmental.errors import suggest
from compartmental.files.nodes import Node
from compartmental.files.tables.bands import as_bands, containing
from compartmental.files.tables.cells import NameIndex, fold, quoted
from compartmental.files.tables.numerals import is_missing, is_number
from compartmental.files.tables.settings import file_fields
from compartmental.files.tables.table import Grid, Table, open_grid
from compartmental.schemas.tables import LABELS_FILE_KEYS

Fail = Callable[[str, str, int | None], NoReturn]
"""Raises a message and a remedy at one of the cells being matched, or at none of them."""

BANDS_REMEDY = "To add up the rows that lie within each band, add `bands: sum`."
_SPREADSHEET_DATE = re.compile(r"\d\d?-[A-Z][a-z]{2}|[A-Z][a-z]{2}-\d\d")
_HEADINGS = NameIndex(
    ["label", "labels", "name", "names", "group", "groups", "age", "age group", "region", "state"]
)


class Axis:
    """One axis of an array. If it is `partial`, a file may leave some of its labels out."""

    def __init__(self, name: str, labels: Sequence[str], partial: bool = False) -> None:
        self.name, self.labels, self.partial = name, tuple(labels), partial
        self.find = NameIndex(self.labels).find
        self.is_numeric = all(map(is_number, self.labels))

    def __len__(self) -> int:
        return len(self.labels)

    def contains(self, cell: str) -> bool:
        """Whether the labels are bands such as 0-4, and the cell lies within one of them."""
        return containing(as_bands(self.labels) or (), cell) is not None

    def hits(self, cells: Sequence[str]) -> int:
        """How many of the labels are among the cells."""
        return len({self.find(cell) for cell in set(cells)} - {None})

    def positions(self, cells: Sequence[str], fail: Fail) -> list[int]:
        """The position along the axis of each cell, which must be a label."""
        known: dict[str, int] = {}
        for number, cell in enumerate(cells):
            if cell in known:
                continue
            position = self.find(cell)
            if position is None:
                remedy = suggest(cell, self.labels, f"labels of {self.name}")
                if self.contains(cell):
                    remedy = BANDS_REMEDY
                if _SPREADSHEET_DATE.fullmatch(cell):
                    remedy += " A spreadsheet turns a label such as 5-9 into a date; retype it."
                if not cell.isascii():
                    remedy += " If the letters look wrong, set `encoding`."
                if not number:
                    remedy += " If this line is not data, remove it or set `header`."
                shown = quoted([cell]) if cell else "an empty cell"
                fail(f"{shown} is not a label of {self.name}", remedy, number)
            known[cell] = position
        if not self.partial and (absent := sorted(set(range(len(self))) - set(known.values()))):
            names = quoted([self.labels[position] for position in absent])
            fail(f"there is no value for {names} of {self.name}", "Give every label one.", None)
        return [known[cell] for cell in cells]

    def order(self, cells: Sequence[str], fail: Fail) -> list[int]:
        """As `positions`, where each label must come just once."""
        positions, seen = self.positions(cells, fail), set()
        for number, position in enumerate(positions):
            if position in seen:
                remedy = "Remove one of them, or choose rows with `where`."
                fail(f"the label '{cells[number]}' of {self.name} is given twice", remedy, number)
            seen.add(position)
        return positions


def read_labels(node: Node) -> tuple[str, ...]:
    """The distinct cells of `column` (default: the first), in order."""
    fields = file_fields(node, LABELS_FILE_KEYS)
    grid = open_grid(fields)
    named = "column" in fields or "where" in fields or grid.settings.header is not None
    table = Table(grid, grid.has_header if named else _starts_with_header(grid))
    cells = table.texts(fields.get("column") or next(iter(table.free), 0))
    if "" in cells:
        table.fail("a label is missing", "Fill it in, or remove the row.", cells.index(""))
    if table.header_line and grid.settings.header is None and _is_second_header(table):
        table.fail(
            f"{quoted(cells[:1])} may be a label or part of a second header",
            "Give the line that names the columns as `header`, and remove a row of units.",
            0,
        )
    return tuple(dict.fromkeys(cells))


def _is_second_header(table: Table) -> bool:
    """Whether the first row has a word wherever the others have numbers."""
    above = [table.texts(column)[0] for column in table.free if table.has_numbers(column)]
    return bool(above) and not any(is_number(cell) or is_missing(cell) for cell in above)


def _starts_with_header(grid: Grid) -> bool:
    """Whether the first cell names the column. An unclear case is an error, not a guess."""
    head, *body = grid.rows
    first, others = head[0], [row[0] for row in body]
    if not first or (len(others) > 1 and set(map(fold, head.filled[1:])) == set(map(fold, others))):
        return True
    if any(
        head[column] and not is_number(head[column]) and is_number(row[column])
        for row in body[:20]
        for column in range(len(head.cells))
    ):
        return True
    if any(map(str.isdigit, first[:2])):
        return False
    if not _HEADINGS.matches(first.replace("_", " ")):
        grid.settings.fail(
            f"{quoted([first])} may be the first label or the name of the column",
            f"Add `header: none` if it is a label, or `header: {head.line}` if it is not.",
            head.line,
        )
    return True
