"""Keys such as `R0(21)`, which name one value of a table over time."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from compartmental.errors import CompartmentalError, Place
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Expr, Number
from compartmental.spec.definition import Definition, FormulaTable, NumberTable, Quantity
from compartmental.spec.time_tables import as_formula

_CELL_KEY = re.compile(r"(?P<target>.+?)\(\s*(?P<time>[-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*\)\s*")
_TIME_TOLERANCE = 1e-9
"""A key may round the time of its row by this fraction."""


class Cell(NamedTuple):
    """One value of a table over time."""

    column: int
    row: int


def cell_key(target: str, time: float) -> str:
    """The key of the value that `target`, such as `R0` or `R0[north]`, takes from `time` on."""
    return f"{target}({time:.12g})"


def split_cell_key(key: str) -> tuple[str, float | None]:
    """The reverse of `cell_key`. The time is None if the key names no cell."""
    match = _CELL_KEY.fullmatch(key)
    try:
        return (match["target"], float(match["time"])) if match else (key, None)
    except ValueError:
        return key, None


def values_name(table: str) -> str:
    """The compiler's parameter for the values of a table, by stratum and then by row."""
    return f"#values {table}"


def times_name(table: str) -> str:
    """The compiler's parameter for the times of a table."""
    return f"#times {table}"


def row_at(name: str, quantity: Quantity, time: float, place: Place | None) -> int:
    """The row of a table that has this time."""
    if isinstance(quantity.value, NumberTable):
        times = quantity.value.times
    elif quantity.table:
        times = np.array([getattr(each, "value", np.nan) for each in quantity.table.times])
    else:
        raise CompartmentalError(
            f"cannot set '{name}' at time {time:g}: it is not a table over time",
            "Give it `times` and `values`, or leave out the time.",
            place,
        )
    rows = np.flatnonzero(np.abs(times - time) <= _TIME_TOLERANCE * abs(time))
    if not len(rows):
        raise CompartmentalError(
            f"the table '{name}' has no row at time {time:g}",
            "Use one of its `times` that is a plain number.",
            place,
        )
    return int(rows[-1])


def with_cells(quantity: Quantity, cells: Mapping[Cell, Expr], definition: Definition) -> Quantity:
    """A table in which these cells have new values."""
    table = quantity.table
    if table is None:
        assert isinstance(quantity.value, NumberTable)
        table = _table_of(quantity.value.times, quantity.value.values, quantity.value.interpolate)
    columns = [list(column) for column in table.columns]
    for cell, value in cells.items():
        columns[cell.column][cell.row] = value
    return _holding(quantity, replace(table, columns=tuple(map(tuple, columns))), definition)


def as_step_table(
    quantity: Quantity, times: Sequence[float], value: Array, definition: Definition
) -> Quantity:
    """A parameter as a step function that has the same `value`, by stratum, at each of `times`."""
    values = np.broadcast_to(value, (len(times), *quantity.shape))
    return _holding(quantity, _table_of(np.array(times, float), values, "step"), definition)


def _table_of(times: Array, values: Array, interpolate: str) -> FormulaTable:
    columns = values.reshape(len(times), -1).T.tolist()
    return FormulaTable(
        tuple(map(Number, times.tolist())),
        tuple(tuple(map(Number, column)) for column in columns),
        "linear" if interpolate == "linear" else "step",
    )


def _holding(quantity: Quantity, table: FormulaTable, definition: Definition) -> Quantity:
    loops = quantity.loops
    labels = definition.dimensions[loops[0].dimension].labels if loops else ()
    return replace(quantity, value=as_formula(table, loops, labels), table=table)
