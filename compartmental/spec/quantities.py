"""The ways to write a value: a formula, a list, a mapping by label, a file or a table over time."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import date

import numpy as np

from compartmental.errors import Problems
from compartmental.expressions.tree import ZERO, Loop, Number
from compartmental.files import tables
from compartmental.files.nodes import Mapping, Node, Scalar
from compartmental.schemas.model import TIME_TABLE_KEYS, WITH_DEFAULT_KEYS
from compartmental.spec.definition import Definition, Entries, FormulaTable, Quantity
from compartmental.spec.dimensions import Axes, by_label, check_strata
from compartmental.spec.large_arrays import read_packed_value
from compartmental.spec.numbers import plain_numbers, read_formula
from compartmental.spec.sparse_parameters import read_packed, read_sparse
from compartmental.spec.time_tables import read_table

MOST_FORMULAS = 100_000


def read_quantity(
    name: str, loops: tuple[Loop, ...], node: Node, definition: Definition
) -> Quantity:
    """A quantity as it is written; `Names.quantity` then resolves it."""
    axes = [(loop.dimension, definition.dimensions[loop.dimension].labels) for loop in loops]
    may_be_sparse = name in definition.parameters
    if isinstance(node, Scalar):
        return Quantity(loops, read_formula(node, f"'{name}'", definition.start), node.place)
    # A label may be called `file`, `times` or `default`, and is then not a setting.
    keys = set(node.entries) - set(axes[0][1] if axes else ()) if isinstance(node, Mapping) else ()
    if isinstance(node, Mapping) and "packed" in keys and "default" not in keys:
        return Quantity(loops, read_packed_value(name, axes, node, definition.start), node.place)
    by_stratum = axes and "default" in keys and "times" not in keys and "time" not in keys
    is_table = not axes or {*TIME_TABLE_KEYS, "time"} & {*keys}
    if isinstance(node, Mapping) and is_table and not by_stratum:
        table = read_table(name, axes, node, definition.start)
        if isinstance(table, FormulaTable):
            return Quantity(loops, ZERO, node.place, table)
        return Quantity(loops, table, node.place)
    if not axes:
        node.fail(
            f"'{name}' has a list of values but no dimension",
            f"Write the key as `{name}[age]`, with `age` under `dimensions`.",
        )
    default = None
    given = node
    if isinstance(node, Mapping) and "default" in keys:
        default = node.entries["default"]
        given = node.without("default")
        if "values" in keys:
            node.as_fields(f"'{name}'", WITH_DEFAULT_KEYS)
            given = node.entries["values"].as_mapping("`values`")
        if "packed" in keys:
            return Quantity(loops, read_packed(name, axes, node.entries["packed"]), node.place)
        is_zero = may_be_sparse and plain_numbers([default]) == [0]
        if is_zero and (sparse := read_sparse(name, axes, given, "file" in keys)):
            return Quantity(loops, sparse, node.place)
    check_strata(loops)
    entries = Entries(np.zeros([len(labels) for _, labels in axes]))
    filler = _Filler(name, axes, entries, definition.start, default)
    if "file" in keys:
        filler.from_file(given)
    else:
        filler.fill((), given)
    filler.problems.raise_any()
    entries.numbers.flags.writeable = False
    return Quantity(loops, entries, node.place)


def check_formula_count(name: str, count: int, node: Node) -> None:
    if count > MOST_FORMULAS:
        node.fail(
            f"'{name}' passes the limit of {MOST_FORMULAS:,} separate formulas",
            f"Write one formula with indices, as in `{name}[a in age]: ...`.",
        )


@dataclass
class _Filler:
    """Fills in the value of each stratum."""

    name: str
    axes: Axes
    entries: Entries
    start: date | None
    default: Node | None = None
    """The value of the strata that are left out."""
    problems: Problems = field(default_factory=Problems)

    def from_file(self, node: Node) -> None:
        numbers = tables.read_array(node, self.axes, partial=self.default is not None)
        self.entries.numbers[...] = np.where(absent := np.isnan(numbers), 0, numbers)
        if self.default is None:
            return
        formula = read_formula(self.default, "`default`", self.start)
        if isinstance(formula, Number):
            self.entries.numbers[absent] = formula.value
            return
        check_formula_count(self.name, int(absent.sum()), self.default)
        self.entries.formulas.update({tuple(k): formula for k in np.argwhere(absent).tolist()})

    def fill(self, index: tuple[int, ...], node: Node) -> None:
        """Fill the strata whose first positions are `index`."""
        name = self.name
        axes = self.axes
        entries = self.entries
        if isinstance(node, Scalar) or len(index) == len(axes):
            formula = read_formula(node, f"this entry of '{name}'", self.start)
            if isinstance(formula, Number) and not formula.date:
                entries.numbers[index] = formula.value
                return
            check_formula_count(name, len(entries.formulas) + entries.numbers[index].size, node)
            for rest in np.ndindex(entries.numbers.shape[len(index) :]):
                entries.formulas[index + rest] = formula
            return
        items = by_label(name, *axes[len(index)], node, self.default)
        if len(index) == len(axes) - 1 and (row := plain_numbers(items)) is not None:
            entries.numbers[index] = row
            return
        for position, item in enumerate(items):
            with self.problems.gather():
                self.fill((*index, position), item)
