"""Arrays whose values run across the columns: a matrix, or a vector in one row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from compartmental.files.tables.cells import fold
from compartmental.files.tables.labels import Axis
from compartmental.files.tables.numerals import is_missing, is_number
from compartmental.files.tables.table import Table


def wrong_shape(table: Table, found: Sequence[int], axes: Sequence[Axis]) -> NoReturn:
    remedy = "Give one value for each label, or add the labels to the file."
    if len(found) == 2:
        remedy = f"Give a row for each {axes[0].name} and a column for each {axes[1].name}."
    table.fail(
        f"the file has {' x '.join(map(str, found))} values, but "
        f"[{', '.join(axis.name for axis in axes)}] needs {' x '.join(str(len(a)) for a in axes)}",
        remedy,
    )


def read_row(table: Table, axis: Axis) -> np.ndarray:
    columns = table.free or (0,)
    if table.header_line and axis.find(table.columns[columns[0]]) is None:
        columns = columns if table.has_numbers(columns[0]) else columns[1:]
    order = _column_order(table, columns, axis)
    if len(table) > 1:
        table.fail(f"there is a second row of values for {axis.name}", "Choose with `where`.", 1)
    if len(columns) != len(order or axis):
        wrong_shape(table, (len(columns),), [axis])
    values = np.full(len(axis), np.nan)
    values[order or slice(None)] = _block(table, columns)[0]
    return values


def read_matrix(table: Table, rows: Axis, columns: Axis) -> np.ndarray:
    """A matrix with labels on both sides, on one or on neither."""
    free = list(table.free) or [0]
    labels = _side_column(table, free, rows, columns)
    corner, side = ("", ()) if labels is None else (table.columns[labels], table.texts(labels))
    free = [column for column in free if column != labels]
    if side and table.header_line:
        free = [column for column in free if not _is_remark(table, column, rows, columns)]
    top = [table.columns[column] for column in free] if table.header_line else []
    straight = rows.hits(side) + columns.hits(top)
    turned = columns.hits(side) + rows.hits(top)
    if turned > straight or (
        turned == straight > 0 and fold(corner) == fold(columns.name) != fold(rows.name)
    ):
        return _ordered(table, free, side, columns, rows).T.copy()
    return _ordered(table, free, side, rows, columns)


def _is_remark(table: Table, column: int, *axes: Axis) -> bool:
    name = table.columns[column]
    return not table.has_numbers(column) and all(axis.find(name) is None for axis in axes)


def _side_column(table: Table, free: list[int], rows: Axis, columns: Axis) -> int | None:
    """The column that holds the labels of the rows, if one does."""
    if len(free) == 1:
        return None
    words = [column for column in free if _is_mostly_words(table.texts(column)[:50])]
    for column in words:
        if rows.hits(table.texts(column)) or columns.hits(table.texts(column)):
            return column
    if words:
        return words[0]
    if table.header_line and any(axis.hits(table.columns) for axis in (rows, columns)):
        corner = table.columns[free[0]]
        is_label = any(axis.find(corner) is not None for axis in (rows, columns))
        misspelt = corner and len(free) == len(columns) and not rows.is_numeric
        return None if is_label or misspelt else free[0]
    numbered = rows.is_numeric or rows.hits(table.texts(free[0]))
    return free[0] if numbered and len(free) == len(columns) + 1 else None


def _is_mostly_words(cells: Sequence[str]) -> bool:
    return 2 * sum(not is_number(cell) and not is_missing(cell) for cell in cells) > len(cells)


def _ordered(
    table: Table, free: list[int], side: Sequence[str], rows: Axis, columns: Axis
) -> np.ndarray:
    across = _column_order(table, free, columns)
    down = rows.order(side, table.fail) if side else None
    if (len(table), len(free)) != (len(down or rows), len(across or columns)):
        wrong_shape(table, (len(table), len(free)), [rows, columns])
    if set(rows.labels) == set(columns.labels) and len(table) == len(free):
        # A square matrix labelled on one side runs in that same order on the other.
        if across and not down:
            down = rows.order([columns.labels[position] for position in across], table.fail)
        elif down and not across:
            across = columns.order([rows.labels[position] for position in down], table.fail)
    matrix = np.full((len(rows), len(columns)), np.nan)
    matrix[np.ix_(down or range(len(rows)), across or range(len(columns)))] = _block(table, free)
    return matrix


def _column_order(table: Table, columns: Sequence[int], axis: Axis) -> list[int] | None:
    if not table.header_line:
        return None
    names = [table.columns[column] for column in columns]
    return axis.order(names, lambda message, remedy, _: table.fail(message, remedy))


def _block(table: Table, columns: Sequence[int]) -> np.ndarray:
    return np.column_stack([table.numbers(column, complete=True) for column in columns])
