"""Arrays with a row for each value: a column of labels for each axis, and a column of values."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from compartmental.files.nodes import Node
from compartmental.files.tables.bands import as_bands, containing, tiling_problem, to_band
from compartmental.files.tables.cells import fold, quoted
from compartmental.files.tables.labels import BANDS_REMEDY, Axis
from compartmental.files.tables.table import Table

Listed = tuple[tuple[np.ndarray, ...], np.ndarray]
"""The values that a table lists: their positions along each axis, and then the values."""


def read_long(table: Table, axes: Sequence[Axis], fields: dict[str, Node]) -> np.ndarray:
    return as_array(list_long(table, axes, fields), axes)


def as_array(listed: Listed, axes: Sequence[Axis]) -> np.ndarray:
    """The full array, with NaN where nothing is listed."""
    array = np.full([len(axis) for axis in axes], np.nan)
    array[listed[0]] = listed[1]
    return array


def list_long(table: Table, axes: Sequence[Axis], fields: dict[str, Node]) -> Listed:
    chosen = table.index(fields["column"]) if "column" in fields else None
    columns = _named_columns(table, axes, fields) or label_columns(table, axes, chosen)
    if not columns:
        _suggest_bands(table, axes)
        columns = _fallback(table, axes, chosen)
    return _listed(table, axes, columns, chosen)


def _listed(
    table: Table, axes: Sequence[Axis], columns: Sequence[int], chosen: int | None
) -> Listed:
    """The entries, given the column of labels for each axis and perhaps the column of values."""
    positions = [
        axis.positions(table.texts(column), table.fail)
        for axis, column in zip(axes, columns, strict=True)
    ]
    _check_each_once(table, axes, list(zip(*positions, strict=True)))
    values = value_column(table, columns) if chosen is None else chosen
    return tuple(map(np.array, positions)), table.numbers(values, complete=True)


def read_bands(table: Table, axes: Sequence[Axis], fields: dict[str, Node]) -> np.ndarray:
    """As `read_long`, but rows for single years or narrow bands add up into the axis's bands."""
    bands = [as_bands(axis.labels) for axis in axes]
    if sum(map(bool, bands)) != 1:
        fields["bands"].fail(
            f"`bands` needs exactly one of {_names(axes)} to have labels that are ranges",
            "Write ranges that do not overlap, such as 0-4, 5-9 and 10+. A contact matrix cannot "
            "be added up, since its rows are averages.",
        )
    chosen = table.index(fields["column"]) if "column" in fields else None
    banded = next(number for number, own in enumerate(bands) if own)
    own_bands, axis = bands[banded] or [], axes[banded]
    columns = _named_columns(table, axes, fields)
    if not columns:
        column = _column_of_ranges(table, axis, chosen)
        if column is None:
            table.fail(f"no column holds the years of {axis.name}", "Name it under `by`.")
        fine = [*axes[:banded], Axis(axis.name, table.cells(column).distinct), *axes[banded + 1 :]]
        columns = [column] if len(axes) == 1 else label_columns(table, fine, chosen)
        columns = columns or _fallback(table, axes, chosen)
    cells = table.cells(columns[banded])
    members: list[list[int]] = [[] for _ in own_bands]
    for code, cell in enumerate(cells.distinct):
        if (band := containing(own_bands, cell)) is None:
            table.fail(
                f"{quoted([cell])} does not lie within one band of {axis.name}",
                "Widen the bands, or choose rows with `where`. If the line is not data, remove it.",
                cells.first_row(code),
            )
        members[band].append(code)
    for label, limits, codes in zip(axis.labels, own_bands, members, strict=True):
        problem = tiling_problem(limits, [cells.distinct[code] for code in codes])
        if problem and (codes or not axis.partial):
            remedy = "Give each year one row, or choose rows with `where`."
            table.fail(f"in the band '{label}' of {axis.name}, {problem}", remedy)
    fine = [*axes[:banded], Axis(axis.name, cells.distinct), *axes[banded + 1 :]]
    array = as_array(_listed(table, fine, columns, chosen), fine)
    totals = [array.take(np.array(codes, int), banded).sum(banded) for codes in members]
    # A band with no rows is left out, which only a partial axis allows.
    totals = [
        total if codes else total + np.nan for total, codes in zip(totals, members, strict=True)
    ]
    return np.stack(totals, banded)


def _named_columns(table: Table, axes: Sequence[Axis], fields: dict[str, Node]) -> list[int] | None:
    """The columns of labels that `by` names."""
    if "by" not in fields:
        return None
    values = {table.index(fields["column"])} if "column" in fields else set()
    columns = [table.index(name) for name in fields["by"].as_list()]
    if len(set(columns) - values) != len(axes) or len(columns) != len(axes):
        fields["by"].fail(
            f"`by` must name a different column of labels for each of {_names(axes)}",
            "List them in that order.",
        )
    return columns


def _column_of_ranges(table: Table, axis: Axis, values: int | None) -> int | None:
    """The column with the axis's name, or else the leftmost that holds mostly years or bands."""
    if axis.name in table:
        return table.index(axis.name)
    for column in table.free:
        cells = table.cells(column).distinct
        is_mostly_ranges = 2 * sum(to_band(cell) is not None for cell in cells) > len(cells)
        if column != values and table.columns[column] and is_mostly_ranges:
            return column
    return None


def _suggest_bands(table: Table, axes: Sequence[Axis]) -> None:
    """Refuse a table that is finer than an axis of bands, naming the setting that reads it."""
    for axis in (axis for axis in axes if as_bands(axis.labels) and not axis.is_numeric):
        column = _column_of_ranges(table, axis, None)
        cells = [] if column is None else table.cells(column).distinct
        if len(cells) > len(axis) and any(map(axis.contains, cells)):
            table.fail(
                f"the file has {quoted(cells[:3])} and so on, but {axis.name} has the bands "
                f"{quoted(axis.labels[:2])} and so on",
                BANDS_REMEDY,
            )


def value_column(table: Table, taken: Sequence[int]) -> int:
    """The only column of numbers that is left."""
    left = [column for column in table.free if column not in taken]
    numeric = [column for column in left if table.has_numbers(column)] or left
    found = [column for column in numeric if table.columns[column]] or numeric
    if not found:
        table.fail("there is no column of values", "Add one, or check `delimiter`.")
    if len(found) > 1:
        names = [table.columns[column] for column in found]
        table.fail(
            f"several columns could hold the values: {quoted(names)}",
            f"Choose one, as in `column: {names[-1]}`.",
        )
    return found[0]


def label_columns(table: Table, axes: Sequence[Axis], values: int | None) -> list[int] | None:
    """The column of each axis: the one with its name, or else the leftmost with its labels."""
    free = [column for column in range(len(table.columns)) if column != values]
    if sum(map(bool, table.columns)) > len(axes) and not table.columns[0]:
        # An unnamed first column of numbers is the row count that R and pandas write.
        free = [column for column in free if column or not table.has_numbers(column)]
    found: dict[int, int] = {}
    for number, axis in enumerate(axes):
        named = [column for column in free if fold(table.columns[column]) == fold(axis.name)]
        if named:
            found[number] = named[0]
            free.remove(named[0])
    for number, axis in enumerate(axes):
        if number in found:
            continue
        column = _holding(table, axis, free)
        if column is None or (axis.is_numeric and len(axes) > 1 and not table.header_line):
            return None
        found[number] = column
        free.remove(column)
    columns = [found[number] for number in range(len(axes))]
    for (axis, left), (other, right) in itertools.combinations(zip(axes, columns, strict=True), 2):
        if axis.name == other.name and left > right:
            table.fail(
                f"it is unclear which column is the first {axis.name} of {_names(axes)}",
                f"List them in order, as in `by: [{table.columns[left]}, {table.columns[right]}]`.",
            )
    return columns


def _holding(table: Table, axis: Axis, free: list[int]) -> int | None:
    if axis.is_numeric:
        # Values can pass for numeric labels, so only the leftmost numbers are candidates.
        free = [c for c in free if c in table.free and table.has_numbers(c)][:1]
    hits = {column: axis.hits(table.cells(column).distinct) for column in free}
    likely = [column for column in free if 2 * hits[column] > max(hits.values())]
    return likely[0] if likely else None


def _fallback(table: Table, axes: Sequence[Axis], values: int | None) -> list[int]:
    """The column of a vector whose labels are all wrong, so that the error can show one."""
    free = [column for column in table.free if column != values]
    words = [column for column in free if not table.has_numbers(column)]
    if len(axes) > 1 or not words:
        table.fail(
            f"there is not a column of labels for each of {_names(axes)}",
            "Name each such column after its dimension, or list them under `by`. "
            "If commas here are decimal marks, add `decimal: comma`.",
        )
    return words[:1]


def _check_each_once(table: Table, axes: Sequence[Axis], keys: list[tuple[int, ...]]) -> None:
    def show(key: tuple[int, ...]) -> str:
        return ", ".join(f"'{axis.labels[at]}'" for axis, at in zip(axes, key, strict=True))

    rows: dict[tuple[int, ...], int] = {}
    for row, key in enumerate(keys):
        if rows.setdefault(key, row) != row:
            table.fail(
                f"{show(key)} is given twice, here and on line {table.place(rows[key]).line}",
                "Remove one of them, or choose rows with `where`.",
                row,
            )
    if any(axis.partial for axis in axes):
        return
    for key in itertools.product(*(range(len(axis)) for axis in axes)):
        if key not in rows:
            table.fail(f"there is no value for {show(key)}", "Add its row, with 0 if need be.")


def _names(axes: Sequence[Axis]) -> str:
    return f"[{', '.join(axis.name for axis in axes)}]"
