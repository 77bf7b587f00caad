"""New values for parameters and initial counts."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from compartmental.errors import CompartmentalError, Place, Problems, suggest
from compartmental.expressions.parser import parse_key
from compartmental.expressions.tree import Expr, Number
from compartmental.files.nodes import Node
from compartmental.spec.definition import Definition, Entries, SparseValue
from compartmental.spec.dimensions import check_strata
from compartmental.spec.expansion import expanded
from compartmental.spec.names import Names
from compartmental.spec.quantities import check_formula_count, read_quantity
from compartmental.spec.rules import check_rules
from compartmental.spec.sparse_parameters import with_entry
from compartmental.spec.strata import as_entries
from compartmental.spec.table_cells import (
    Cell,
    as_step_table,
    row_at,
    split_cell_key,
    values_name,
    with_cells,
)
from compartmental.spec.value_checks import check_values
from compartmental.spec.values import Values
from compartmental.spec.waiting_times import with_stages_chosen


def settable(
    definition: Definition, key: str, place: Place | None = None
) -> tuple[str, tuple[int, ...]]:
    """The name and the stratum (empty for all) that a key such as `S[child]` sets.

    For one value of a table, such as `R0(21)`, they are `values_name("R0")` and (*stratum, row).
    """
    name, index, row = _target(definition, key, place)
    return (name, index) if row is None else (values_name(name), (*index, row))


def _target(
    definition: Definition, key: str, place: Place | None
) -> tuple[str, tuple[int, ...], int | None]:
    """The name, the stratum and the row of a table, if any, that a key sets."""
    key, time = split_cell_key(key)
    ref = parse_key(key, lambda _: place)
    known = definition.parameters | definition.compartments
    ref = replace(ref, name=definition.spelling(ref.name))
    if ref.name not in known:
        remedy = suggest(ref.name, known, "parameters and compartments")
        if ref.name in definition.variables:
            remedy = "It is a variable; set the parameters that it uses."
        elif ref.name in definition.events | definition.interventions:
            remedy = "To vary one of its times or factors, make that a parameter."
        raise CompartmentalError(
            f"cannot set '{ref.name}': it is not a parameter or a compartment", remedy, place
        )
    quantity = known[ref.name]
    row = None if time is None else row_at(ref.name, quantity, time, place)
    if not ref.subscripts and (row is None or not quantity.loops):
        return ref.name, (), row
    if not ref.subscripts:
        raise CompartmentalError(
            f"the table '{ref.name}' has a value for each stratum at time {time:g}",
            f"Name the stratum, as in `{ref.name}[label]({time:g})`.",
            place,
        )
    if quantity.is_table and row is None:
        raise CompartmentalError(
            f"cannot set one stratum of '{ref.name}', a table over time", "Set all of it.", place
        )
    resolved = Names(definition, Problems()).ref(ref, (), single=True)
    return ref.name, tuple(subscript.offset for subscript in resolved.subscripts), row


def with_values(definition: Definition, values: Mapping[str, Node]) -> Definition:
    """A copy with these values, each written in any way that the model file allows."""
    changed = replace(
        definition,
        parameters=dict(definition.parameters),
        compartments=dict(definition.compartments),
    )
    problems = Problems()
    names = Names(changed, problems)
    # Whole arrays first, so that single strata are laid over them.
    cells: dict[str, dict[Cell, Expr]] = {}
    for key, node in sorted(values.items(), key=lambda item: "[" in item[0] or "(" in item[0]):
        with problems.gather():
            name, index, row = _target(changed, key, node.place if node.place.line else None)
            if row is not None:
                cell = Cell(index[0] if index else 0, row)
                cells.setdefault(name, {})[cell] = names.formula(node, f"'{key}'")
                continue
            section = changed.parameters if name in changed.parameters else changed.compartments
            old = section[name]
            if not index:
                new = read_quantity(name, old.loops, node, changed)
                section[name] = names.quantity(new)
                continue
            if not isinstance(old.value, Entries | Number):
                check_formula_count(name, math.prod(old.shape), node)
            formula = names.formula(node, f"'{key}'")
            if isinstance(old.value, SparseValue) and isinstance(formula, Number):
                section[name] = replace(old, value=with_entry(old.value, index, formula.value))
                continue
            check_strata(old.loops)
            entries = as_entries(old, changed.dimensions)
            entries.formulas[index] = formula
            if isinstance(formula, Number) and not formula.date:
                entries.numbers[index] = formula.value
                del entries.formulas[index]
            section[name] = replace(old, value=entries)
    problems.raise_any()
    for name, own in cells.items():
        changed.parameters[name] = with_cells(changed.parameters[name], own, changed)
    return _checked(changed)


def with_step_table(definition: Definition, name: str, times: Sequence[float]) -> Definition:
    """A copy in which a parameter is a step function, with its value at time 0 in every step.

    `Network.frames` can then set each step, by the key that `cell_key` gives.
    """
    quantity = definition.parameters[name]
    if len(quantity.loops) > 1:
        raise CompartmentalError(
            f"'{name}' cannot change over time, because it has more than one dimension",
            "Multiply it by a new parameter with at most one dimension, and let that one change.",
            quantity.place,
        )
    value = Values.constants(expanded(definition))[name][..., 0]
    table = as_step_table(quantity, times, value, definition)
    return _checked(replace(definition, parameters=definition.parameters | {name: table}))


def _checked(changed: Definition) -> Definition:
    problems = Problems()
    changed = with_stages_chosen(changed, problems)
    problems.raise_any()
    plain = expanded(changed)
    check_rules(plain, problems)
    check_values(plain, problems)
    problems.raise_any()
    return changed
