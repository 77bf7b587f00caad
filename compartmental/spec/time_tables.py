"""Parameters that are tables over time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Expr, Loop, Ref, add, call, negate, over, refs
from compartmental.files import tables
from compartmental.files.nodes import Mapping, Node
from compartmental.schemas.model import TIME_TABLE_KEYS
from compartmental.schemas.tables import INTERPOLATE
from compartmental.spec.definition import TIME, FormulaTable, NumberTable
from compartmental.spec.dimensions import Axes, by_label
from compartmental.spec.numbers import plain_numbers, read_formula, read_number
from compartmental.spec.strata import chosen_by

MOST_FORMULA_ROWS = 1000


@dataclass(frozen=True, eq=False)
class FileTable(NumberTable):
    """A table that was read from a file."""

    has_interpolate: bool
    """Whether `interpolate` was given. If not, the rows may be meant as single occasions."""


def read_table(
    name: str, axes: Axes, node: Mapping, start: date | None
) -> NumberTable | FormulaTable:
    """A table of numbers, written out or in a file, or a table that holds parameters."""
    if len(axes) > 1:
        node.fail(
            f"'{name}' is a table over time with more than one dimension",
            "Tabulate one dimension, and multiply by the others in the rate.",
        )
    interpolate: Literal["step", "linear"] = "step"
    how = node.entries.get("interpolate")
    if how and how.as_choice("`interpolate`", INTERPOLATE.choices) == "linear":
        interpolate = "linear"
    if "file" in node.entries:
        times, values = tables.read_series(node, axes[0][1] if axes else None, start, read_number)
        table = _series(times, values, interpolate)
        return FileTable(table.times, table.values, interpolate, has_interpolate=bool(how))
    known = [*TIME_TABLE_KEYS, "file", "default"] if axes else [*TIME_TABLE_KEYS, "file"]
    fields = node.as_fields(f"the table '{name}'", known)
    rows, columns = _cells(name, axes, node, fields)
    formulas = [_formulas(rows, "a time", start)]
    formulas += [_formulas(column, "a tabulated value", start) for column in columns]
    if any(refs(cell) for cells in formulas for cell in cells):
        if len(rows) > MOST_FORMULA_ROWS:
            node.fail(
                f"'{name}' holds parameters, and passes the limit of {MOST_FORMULA_ROWS:,} times",
                "Tabulate plain numbers, and multiply the table by a parameter.",
            )
        written = [tuple(read_formula(c, "a cell", start) for c in row) for row in (rows, *columns)]
        return FormulaTable(written[0], tuple(written[1:]), interpolate)
    times = _numbers(rows, "a time", start)
    if (np.diff(times) <= 0).any():
        fields["times"].fail("the times must increase", "List each time once, earliest first.")
    values = np.stack([_numbers(column, "a tabulated value", start) for column in columns], axis=1)
    return _series(times, values if axes else values[:, 0], interpolate)


def as_formula(table: FormulaTable, loops: tuple[Loop, ...], labels: Sequence[str]) -> Expr:
    """The table as a formula of time. `labels` are those of its dimension, if it has one."""
    times, now = table.times, Ref(TIME)
    rows = [
        chosen_by(over(loops[0]), row, labels) if loops else row[0]
        for row in zip(*table.columns, strict=True)
    ]
    # Segment k holds from times[k - 1] to times[k]; the first and the last hold for ever.
    segments = [rows[0], *rows]
    for k in range(1, len(times)) if table.interpolate == "linear" else ():
        gone = call("/", add(now, negate(times[k - 1])), add(times[k], negate(times[k - 1])))
        segments[k] = add(rows[k - 1], call("*", add(rows[k], negate(rows[k - 1])), gone))

    def among(first: int, last: int) -> Expr:
        if first == last:
            return segments[first]
        middle = (first + last) // 2
        is_early = call("<", now, times[middle])
        return call("if", is_early, among(first, middle), among(middle + 1, last))

    return among(0 if table.interpolate == "linear" else 1, len(times))


def _cells(
    name: str, axes: Axes, node: Node, fields: dict[str, Node]
) -> tuple[Sequence[Node], list[Sequence[Node]]]:
    """The times, and a column of values for each stratum."""
    if "times" not in fields or "values" not in fields or not fields["times"].as_list():
        node.fail(
            f"the table '{name}' needs `times` and `values`, or a `file`",
            "Write `{times: [0, 30], values: [1, 0.4]}`.",
        )
    rows, given, default = fields["times"].as_list(), fields["values"], fields.get("default")
    columns: list[Sequence[Node]] = []
    for each in (
        by_label(name, *axes[0], given.as_mapping("`values`"), default) if axes else [given]
    ):
        column = each.as_list()
        columns.append(column * len(rows) if each is default and len(column) == 1 else column)
        if len(columns[-1]) != len(rows):
            each.fail(
                f"'{name}' has {len(rows)} times but {len(column)} values",
                "Give one value for each time, with a point for decimals.",
            )
    return rows, columns


def _formulas(cells: Sequence[Node], what: str, start: date | None) -> list[Expr]:
    """The cells as formulas; none if they are all plain numbers."""
    return [] if plain_numbers(cells) else [read_formula(cell, what, start) for cell in cells]


def _numbers(cells: Sequence[Node], what: str, start: date | None) -> Array:
    numbers = np.array(plain_numbers(cells) or [read_number(cell, what, start) for cell in cells])
    if np.isinf(numbers).any():
        cells[int(np.isinf(numbers).argmax())].fail(
            f"{what} is infinite", "Use finite numbers; the ends of a table hold for ever."
        )
    return numbers


def _series(times: Array, values: Array, interpolate: Literal["step", "linear"]) -> NumberTable:
    times.flags.writeable = values.flags.writeable = False
    return NumberTable(times, values, interpolate)
