"""Check that the parameters and initial counts have valid values."""

from __future__ import annotations

import math
from collections.abc import Collection
from graphlib import CycleError

import numpy as np

from compartmental.errors import Problems
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Expr, Number, Ref, walk
from compartmental.spec.definition import (
    TIME,
    Definition,
    Entries,
    FormulaTable,
    Quantity,
    SparseValue,
)
from compartmental.spec.order import in_order, inputs
from compartmental.spec.settings import check_settings
from compartmental.spec.strata import stratum_name
from compartmental.spec.values import Values, stored_numbers


def check_values(definition: Definition, problems: Problems, broken: Collection[str] = ()) -> None:
    """Note each constant that has no valid value, unless an earlier error is the cause."""
    graph = inputs(definition)
    values = Values(definition)
    try:
        order = in_order(graph)
    except CycleError:
        return
    for name in order:
        is_table = name in definition.parameters and definition.parameters[name].is_table
        known = all(read in values and (read != TIME or is_table) for read in graph[name])
        if known and name not in broken and name not in definition.variables:
            before = len(problems.found)
            check_constant(values.compute([name]), name, problems)
            if len(problems.found) > before:
                del values[name]
    check_settings(values, problems)


def check_constant(values: Values, name: str, problems: Problems, given: bool = False) -> None:
    """Note a value that is invalid. `given` says that it was set in place of its formulas."""
    definition = values.definition
    value = stored_numbers(values[name])
    pattern = values.pattern_of(name)
    quantity = definition.parameters.get(name) or definition.compartments[name]
    if name in definition.compartments:
        least = -math.inf if name in definition.continuous else 0
        bad = ~np.isfinite(value) | (value < least)
        what = "the initial count of"
        remedy = "It must be a finite number, and not negative; check the values that it uses."
    else:
        # Infinity is a fine value ('never', 'no limit') unless it is made from finite numbers.
        bad = np.isnan(value)
        what = "the parameter"
        if not given and np.isinf(value).any() and not isinstance(quantity.value, SparseValue):
            bad = bad | (np.isinf(value) & _has_finite_inputs(quantity, values))
        remedy = "Look for a division by zero, or a logarithm or root of a negative number."
    if bad.any():
        *index, case = np.argwhere(bad)[0]
        position = [each[index[0]] for each in pattern.index] if pattern else index
        stratum = stratum_name(name, quantity.loops, position, definition.dimensions)
        problems.add(f"{what} '{stratum}' is {value[(*index, case)]:g}", remedy, quantity.place)
    elif quantity.table and not given:
        _check_table(name, quantity.table, values, problems)


def _check_table(name: str, table: FormulaTable, values: Values, problems: Problems) -> None:
    """Check that the times do not decrease. Equal times let a sweep give a period no length."""
    place = values.definition.parameters[name].place

    def value_of(cell: Expr) -> Array:
        return np.array([cell.value]) if isinstance(cell, Number) else values.of(cell)

    times = np.array(np.broadcast_arrays(*map(value_of, table.times)))
    if len(crossings := np.argwhere(~(times[1:] >= times[:-1]))):
        row, case = crossings[0]
        problems.add(
            f"the times of '{name}' must increase, but {times[row + 1, case]:g} comes after "
            f"{times[row, case]:g}",
            "List them earliest first, and keep the parameters among them in that order.",
            place,
        )
    if not all(np.isfinite(value_of(cell)).all() for cells in table.columns for cell in cells):
        problems.add(f"a value of the table '{name}' is not finite", "Use finite numbers.", place)


def _has_finite_inputs(quantity: Quantity, values: Values) -> Array:
    """For each stratum and case, whether the value comes from a formula with only finite inputs."""

    def finite(formula: Expr) -> Array:
        found = np.ones(1, bool)
        for node in walk(formula):
            if isinstance(node, Number | Ref):
                read = (
                    np.array([node.value])
                    if isinstance(node, Number)
                    else stored_numbers(values.lookup(node))
                )
                found = found & np.isfinite(read).reshape(-1, read.shape[-1]).all(axis=0)
        return found

    if not isinstance(quantity.value, Entries):
        return finite(*quantity.formulas)
    flags = np.zeros((*quantity.shape, 1), bool)
    for index, formula in quantity.value.formulas.items():
        flags[index] = finite(formula).all()
    return flags
