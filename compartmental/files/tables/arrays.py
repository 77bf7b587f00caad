"""Arrays over labelled axes: decides how a file lays one out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from compartmental.files.nodes import Node
from compartmental.files.tables.cells import TableRow
from compartmental.files.tables.labels import Axis
from compartmental.files.tables.long_form import (
    Listed,
    as_array,
    label_columns,
    list_long,
    read_bands,
    read_long,
)
from compartmental.files.tables.numerals import is_number
from compartmental.files.tables.settings import NO_HEADER, file_fields
from compartmental.files.tables.table import Grid, Table, open_grid
from compartmental.files.tables.wide_form import read_matrix, read_row, wrong_shape
from compartmental.schemas.tables import ARRAY_FILE_KEYS


def read_array(
    node: Node, axes: Sequence[tuple[str, Sequence[str]]], partial: bool = False
) -> np.ndarray:
    """The array that a `{file: ...}` mapping holds, in the order of the labels of `axes`.

    In long form, `column` names the column of values and `by` those of the labels. With
    `partial`, a file with labels may leave strata out, and they are NaN.
    """
    found = _read(node, axes, partial)
    if isinstance(found, np.ndarray):
        return found
    return as_array(found, [Axis(name, labels) for name, labels in axes])


def read_entries(node: Node, axes: Sequence[tuple[str, Sequence[str]]]) -> Listed:
    """As `read_array`, but only the rows of a long table, or the cells that are not 0."""
    found = _read(node, axes, True)
    if not isinstance(found, np.ndarray):
        return found
    positions = np.nonzero(np.nan_to_num(found))
    return positions, found[positions]


def _read(
    node: Node, axes: Sequence[tuple[str, Sequence[str]]], partial: bool
) -> np.ndarray | Listed:
    fields = file_fields(node, ARRAY_FILE_KEYS)
    if not axes:
        node.fail("a single value cannot come from a table", "Write the number itself.")
    grid, dimensions = open_grid(fields), [Axis(name, labels, partial) for name, labels in axes]
    if "bands" in fields:
        fields["bands"].as_choice("`bands`", ["sum"])
        return read_bands(Table(grid, grid.has_header), dimensions, fields)
    if len(axes) == 1:
        return _vector(grid, dimensions[0], fields)
    if len(axes) == 2 and not fields.keys() & {"column", "by"}:
        return _matrix(grid, dimensions[0], dimensions[1])
    return list_long(Table(grid, _has_header(grid, dimensions)), dimensions, fields)


def _has_header(grid: Grid, axes: Sequence[Axis]) -> bool:
    """As `Grid.has_header`, but a label beside a value is data."""
    if grid.settings.header is not None or grid.where:
        return grid.has_header
    head = grid.rows[0]
    labelled = any(axis.find(head[0]) is not None for axis in axes)
    return grid.has_header and not (labelled and any(map(is_number, head.cells)))


def _is_heading(row: TableRow, axis: Axis) -> bool:
    """Whether the row is mostly labels of the axis, with no values among them."""
    others = [cell for cell in row.filled[1:] if axis.find(cell) is None]
    if not axis.is_numeric and any(map(is_number, others)):
        return False
    return 2 * axis.hits(row.filled) >= max(len(row.filled), min(len(axis), 2) + 1)


def _vector(grid: Grid, axis: Axis, fields: dict[str, Node]) -> np.ndarray:
    head, across = grid.rows[0], not fields.keys() & {"column", "by"}
    if across and len(grid.rows) == 1 and all(map(is_number, head.filled)):
        return read_row(Table(grid, header=False), axis)
    if (
        across
        and grid.settings.header != NO_HEADER
        and _is_heading(head, axis)
        and (len(head.filled) > 1 or not is_number(head[0]))
        and (not axis.is_numeric or len(grid.rows) == 2 or grid.where)
        and axis.hits([row[0] for row in grid.rows]) < max(2, axis.hits(head.cells))
    ):
        return read_row(Table(grid, header=True), axis)
    table = Table(grid, _has_header(grid, [axis]))
    columns = table.free
    if len(columns) > 1 or "by" in fields:
        return read_long(table, [axis], fields)
    values = table.numbers(fields.get("column") or next(iter(columns), 0), complete=True)
    if len(values) != len(axis):
        wrong_shape(table, (len(values),), [axis])
    return values


def _matrix(grid: Grid, rows: Axis, columns: Axis) -> np.ndarray | Listed:
    head, axes = grid.rows[0], [rows, columns]
    if grid.settings.header is not None or grid.where:
        header = grid.has_header
    elif all(map(is_number, head.filled)):
        corner = not head[0] and any(axis.is_numeric for axis in axes)
        header = corner or _has_numeric_header(grid, rows, columns)
    else:
        named = any(_is_heading(head, axis) for axis in axes)
        spare = columns.is_numeric and len(grid.rows) == len(rows) + 1
        header = named or spare or not any(map(is_number, head.cells))
    if header and len(grid.rows) > 1 and _lacks_corner(head, grid.rows[1], axes):
        grid = replace(
            grid, rows=[replace(head, cells=["", *head.cells]), *grid.rows[1:]], spellings={}
        )
    table = Table(grid, header)
    wide = header and any(_is_heading(head, axis) for axis in axes)
    if not wide and len(table.free) > 2 and label_columns(table, axes, None):
        return list_long(table, axes, {})
    return read_matrix(table, rows, columns)


def _has_numeric_header(grid: Grid, rows: Axis, columns: Axis) -> bool:
    """Where labels are numbers too, only the shape tells them from values."""
    head = grid.rows[0]
    if len(grid.rows) == len(rows) + 1 and columns.is_numeric:
        return True
    side = [row[0] for row in grid.rows]
    exact = len(grid.rows) == len(rows) and len(head.filled) == len(columns)
    for cells, axis in ((head.filled, columns), (side, rows)):
        if exact and len(axis) > 2 and list(map(axis.find, cells)) == list(range(len(axis))):
            grid.settings.fail(
                f"the first row or column repeats the labels of {axis.name}, "
                "and without it the matrix is too small",
                "Complete the matrix, or add `header: none` if these are values.",
                head.line,
            )
    return False


def _lacks_corner(head: TableRow, below: TableRow, axes: Sequence[Axis]) -> bool:
    """R writes nothing above the row labels, not even a delimiter."""
    return len(below.filled) == len(head.filled) + 1 and any(
        len(axis) == len(head.filled) and axis.find(head[0]) is not None for axis in axes
    )
