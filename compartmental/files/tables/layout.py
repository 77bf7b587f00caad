"""Finds the table among the titles, notes and totals around it."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace

from compartmental.files.tables.cells import TableRow, fold
from compartmental.files.tables.dates import is_date
from compartmental.files.tables.numerals import is_missing, is_number
from compartmental.files.tables.settings import TableSettings

_MOST_TITLES = 50
_COMMENT = re.compile(r"#+(\s|$)")
_NOTE = re.compile(r"[*†©]|[^\W\d][^:]{0,40}:(?!\d)")
_UNIT = re.compile(r"\(\D*\)|\[\D*\]")
_DASH = re.compile("[-‐‑‒–—−]+")
_TOTALS = frozenset({"total", "totals", "totais", "grand total", "total geral", "sum", "soma"})


def find_table(rows: list[TableRow], settings: TableSettings) -> list[TableRow]:
    """The header, if there is one, and the rows of data, without empty columns."""
    rows = [row for row in rows if not row.cells[0].startswith("```")]
    if not rows:
        settings.fail("the file is empty", "Check that it was saved.")
    top = _given_top(rows, settings) if settings.header else _top(rows)
    head = rows[top]
    body = [row for row in rows[top + 1 :] if not _COMMENT.match(row.cells[0])]
    if head[0].startswith("# "):
        head = replace(head, cells=[head[0][2:].strip(), *head.cells[1:]])
    if body and _is_units(body[0], head):
        del body[0]
    rows = [head, *_without_total(_without_notes(body))]
    width = max(len(row.cells) for row in rows)
    used = {column for column in range(width) if any(row[column] for row in rows)}
    if unused := set(range(max(used, default=0))) - used:
        for row in rows:
            row.cells = [cell for column, cell in enumerate(row.cells) if column not in unused]
    return rows


def _is_units(row: TableRow, head: TableRow) -> bool:
    """Whether a row holds units in brackets, with a dash for each column that has no unit."""
    if all(map(_UNIT.fullmatch, row.filled)):
        return True
    is_plain = all(_UNIT.fullmatch(cell) or _DASH.fullmatch(cell) for cell in row.filled)
    # In a table of one column, a dash is more likely a missing value.
    return is_plain and len(row.filled) > 1 and not _has_values(head)


def is_value(cell: str) -> bool:
    """Whether the cell is a number, a date or a mark for a missing one, and so not a name."""
    return bool(cell) and (is_number(cell) or is_missing(cell) or is_date(cell))


def _has_values(row: TableRow) -> bool:
    return any(map(is_value, row.cells))


def _given_top(rows: list[TableRow], settings: TableSettings) -> int:
    top = next((at for at, row in enumerate(rows) if row.line == settings.header), None)
    if top is None:
        settings.fail(
            f"line {settings.header} is empty or past the end, so it cannot be the header",
            "Give `header` the line that names the columns, counting from 1.",
        )
    return top


def _top(rows: list[TableRow]) -> int:
    """The position of the table's first row, below any titles."""
    widths = Counter(len(row.filled) for row in rows[:1000] if len(row.filled) > 1)
    width = max(widths, key=lambda count: (widths[count], count), default=1)
    wide = [
        position
        for position, row in enumerate(rows[:_MOST_TITLES])
        if len(row.filled) > width / 2 or (width == 2 and not row[0] and row[1])
    ]
    if not wide:
        return 0
    top, numeric = wide[0], 0
    for count, position in enumerate(wide[1:], 1):
        above, row = rows[wide[count - 1]], rows[position]
        numeric += any(map(is_number, above.cells))
        if numeric > 1 and numeric * 2 >= count:
            break
        if _displaces(row, rows[top], rows[position + 1 : position + 4], width, count == 1):
            top = position
    return top


def _displaces(
    row: TableRow, top: TableRow, below: list[TableRow], width: int, adjacent: bool
) -> bool:
    """Whether `row` starts the table, and `top`, though wide enough, is only a caption."""
    if _COMMENT.match(row[0]) and _has_values(row):
        return False
    names = not _has_values(row) and any(map(_has_values, below))
    if _NOTE.match(top.filled[0]) or _COMMENT.match(top[0]):
        if below and all(_NOTE.match(other.filled[0]) for other in below):
            return False
        return names or row.after_gap or len(top.filled) < width or width == 1 or top.prose
    if adjacent and row.after_gap and _is_title(top, row):
        return True
    if row.filled == top.filled:
        return False
    if not names or len(row.filled) < width - (not row[0]) or _is_units(row, top):
        return False
    if row.after_gap:
        return True
    if width == 1:
        return adjacent and all(map(_has_values, below))
    has_fewer_names = len(set(top.filled)) < len(row.filled) - (not top[0])
    return adjacent and (has_fewer_names or (top.prose and not row.prose))


def _is_title(top: TableRow, row: TableRow) -> bool:
    if len(row.filled) == 1:
        return len(top.filled[0].split()) > 2 and not _has_values(top)
    return top.prose and not row.prose


def _without_notes(body: list[TableRow]) -> list[TableRow]:
    if not body:
        return body
    numeric, noted = any(map(_has_values, body[:20])), bool(_NOTE.match(body[0].filled[0]))
    end = len(body)
    for position in range(len(body) - 1, 0, -1):
        row = body[position]
        apart = row.after_gap or row.prose or not any(map(is_number, row.cells[1:]))
        if _NOTE.match(row.filled[0]) and not noted and (apart or row.filled[0].endswith(":")):
            end = position
        elif not numeric or _has_values(row):
            break
        elif row.after_gap or _is_sentence(row, body[0]):
            end = position
    return body[:end]


def _is_sentence(row: TableRow, first: TableRow) -> bool:
    lone = len(row.cells) == 1 < len(first.cells) or (row.prose and not first.prose)
    return len(row.filled[0].split()) > (1 if lone else 4)


def _without_total(body: list[TableRow]) -> list[TableRow]:
    """Drop a last row of totals, unless `total` is a category that other rows have too."""
    for column, cell in enumerate(body[-1].cells if len(body) > 1 else ()):
        if fold(cell).rstrip(":") in _TOTALS and all(row[column] != cell for row in body[:-1]):
            return body[:-1]
    return body
