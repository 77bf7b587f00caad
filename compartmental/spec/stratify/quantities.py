"""Stratify parameters, initial counts and variables."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from compartmental.errors import Place
from compartmental.expressions.tree import (
    ZERO,
    Expr,
    Ref,
    Sum,
    factors,
    is_call,
    map_children,
    map_refs,
    over,
    refs,
)
from compartmental.spec.definition import (
    TOTAL,
    Definition,
    Entries,
    FormulaTable,
    NumberTable,
    Quantity,
)
from compartmental.spec.formulas import Holder, formulas_in, map_formulas
from compartmental.spec.order import in_order, inputs, variables_behind
from compartmental.spec.strata import at_stratum
from compartmental.spec.stratify.formulas import StratumFormulas, as_formula

_KEEP_SIZES = ("+", "neg", "round", "floor", "ceil", "min", "max")
"""The functions whose arguments are numbers of people if their value is."""


def size_parameters(definition: Definition) -> set[str]:
    """`N`, and each parameter that is a whole term of an initial count or of a move's `count`."""
    waiting = [each for quantity in definition.compartments.values() for each in quantity.formulas]
    waiting += [m.count for event in definition.events.values() for m in event.moves if m.count]
    waiting.append(Ref(TOTAL))
    found: set[str] = set()
    for formula in waiting:
        for term in _terms(formula):
            if isinstance(term, Ref) and term.name in definition.parameters.keys() - found:
                found.add(term.name)
                waiting += definition.parameters[term.name].formulas
    return found


def _terms(expr: Expr) -> Iterator[Expr]:
    if is_call(expr, *_KEEP_SIZES):
        for argument in expr.arguments:
            yield from _terms(argument)
    else:
        yield expr


def find_stratified_names(formulas: StratumFormulas, sizes: set[str]) -> None:
    """Fill in which parameters and variables gain the dimension.

    They are those that the file gives it, and then those that are defined from, set from or scaled
    by something that differs between strata.
    """
    base = formulas.base
    given = formulas.own.dimensions
    in_rates = variables_behind(base, [each.rate for each in base.reactions.values()])
    order = [name for name in in_order(inputs(base)) if name not in base.compartments]
    changed: set[str] = set()
    while True:
        formulas.by_stratum.clear()
        formulas.sizes.clear()
        for name in order:
            quantity = base.quantity(name)
            assert quantity is not None
            is_size = name in sizes
            read = {ref.name for each in quantity.formulas for ref in refs(each)}
            gains = formulas.reads_by_stratum(*quantity.formulas) or name in changed
            if name in given:
                gains = formulas.step.dimension in set(given[name]) - set(quantity.dimensions)
            elif is_size:
                gains |= bool(read & formulas.sizes)
            elif gains and name in base.variables and name not in in_rates:
                formula = as_formula(quantity, base)
                is_size = bool(formulas.proportional(formula, formulas.is_stratified))
            if gains:
                (formulas.sizes if is_size else formulas.by_stratum).add(name)
        formulas.forget_versions()
        found = set(_changed_by_stratum(formulas))
        if found <= changed:
            return
        changed |= found


def _changed_by_stratum(formulas: StratumFormulas) -> Iterator[str]:
    """The parameters that events and interventions change in a way that differs between strata."""
    base = formulas.base
    for name, event in base.events.items():
        timing = (*event.at, event.when, event.every, event.until, event.filter)
        for each in () if formulas.own.replaces("events", name) else event.assignments:
            if each.target.name in base.parameters and formulas.reads_by_stratum(
                *timing, each.value
            ):
                yield each.target.name
    for name, measure in base.interventions.items():
        timing = tuple(formulas_in(replace(measure, scales=())))
        for each in () if formulas.own.replaces("interventions", name) else measure.scales:
            if formulas.reads_by_stratum(*timing, each.value):
                yield each.target.name


def part_of_size(
    formulas: StratumFormulas, expr: Expr, sizes: set[str], what: str, place: Place | None
) -> Expr:
    """The own stratum's part of a number of people, such as an initial count."""
    for term in _terms(expr):
        varying = [ref.name for ref in refs(term) if ref.name in formulas.by_stratum]
        above = [ref for factor in factors(term)[0] for ref in refs(factor)]
        if varying and not any(ref.name in sizes or formulas.base.members(ref) for ref in above):
            formulas.refuse(
                what,
                f"it is not clear whether '{varying[0]}' is a number of people or a fraction",
                "Write this entry by stratum in the file that has `stratify`.",
                place,
            )

    def part(expr: Expr) -> Expr:
        is_given = any(ref.name in formulas.sizes | formulas.by_stratum for ref in refs(expr))
        if is_given and is_call(expr, *_KEEP_SIZES):
            return map_children(expr, part)
        return formulas.divided(expr, formulas.step.split, may_subtract=True)

    return formulas.whole(part(expr))


def stratify_parameter(formulas: StratumFormulas, name: str, sizes: set[str]) -> Quantity:
    quantity = formulas.base.parameters[name]
    if name not in formulas.by_stratum | formulas.sizes:
        return _with_whole_sizes(formulas, quantity)
    loops = (*quantity.loops, formulas.indices.own)
    if name in formulas.own.dimensions:
        return Quantity(loops, ZERO, quantity.place)  # the file's own value replaces this
    if quantity.is_table:
        return _table_by_stratum(formulas, name, quantity)
    value = as_formula(quantity, formulas.base)
    if name in formulas.sizes:
        value = part_of_size(formulas, value, sizes, f"'{name}'", quantity.place)
    return Quantity(loops, formulas.whole(value) if name not in sizes else value, quantity.place)


def _with_whole_sizes(formulas: StratumFormulas, quantity: Quantity) -> Quantity:
    """A quantity that does not gain the dimension. It is returned itself if nothing changes."""
    if formulas.reads_by_stratum(*quantity.formulas):
        return quantity  # the file gives its own value
    if all(formulas.whole(each) == each for each in quantity.formulas):
        return quantity
    changed = map_formulas(quantity, formulas.whole)
    if table := quantity.table:
        columns = tuple(tuple(map(formulas.whole, column)) for column in table.columns)
        changed = replace(changed, table=replace(table, columns=columns))
    return changed


def _table_by_stratum(formulas: StratumFormulas, name: str, quantity: Quantity) -> Quantity:
    index = formulas.indices.own
    table = quantity.table
    if (
        quantity.loops
        or name in formulas.sizes
        or (table and formulas.reads_by_stratum(*table.times))
    ):
        formulas.refuse(
            f"the table '{name}'",
            "a table over time has one dimension at most, and the same times in all its strata",
            "Multiply the table by another parameter, and let that one differ between strata.",
            quantity.place,
        )
    if isinstance(quantity.value, NumberTable):
        values = np.repeat(quantity.value.values[:, None], index.size, axis=1)
        return Quantity((index,), replace(quantity.value, values=values), quantity.place)
    assert table is not None
    cells = [formulas.whole(cell) for cell in table.columns[0]]
    dimensions = formulas.base.dimensions
    columns = tuple(
        tuple(at_stratum(cell, {index.variable: k}, dimensions) for cell in cells)
        for k in range(index.size)
    )
    table = FormulaTable(table.times, columns, table.interpolate)
    return Quantity((index,), formulas.whole(quantity.formulas[0]), quantity.place, table)


def stratify_count(
    formulas: StratumFormulas, name: str, sizes: set[str], parameters: dict[str, Quantity]
) -> Quantity:
    """An initial count. Counts that are listed by stratum become a new entry of `parameters`."""
    quantity = formulas.base.compartments[name]
    what = f"the initial count of '{name}'"
    is_given = formulas.own.replaces("compartments", name)
    if name not in formulas.members:
        if formulas.reads_by_stratum(*quantity.formulas) and not is_given:
            formulas.refuse(
                what,
                "it reads a parameter that differs between strata, but it has no strata",
                f"Give '{name}' a value in the file that has `stratify`.",
                quantity.place,
            )
        return _with_whole_sizes(formulas, quantity)
    loops = (*quantity.loops, formulas.indices.own)
    if is_given:
        return Quantity(loops, ZERO, quantity.place)
    read = {ref.name for each in quantity.formulas for ref in refs(each)}
    plain = formulas.base.parameters.keys() - formulas.by_stratum - formulas.sizes
    if isinstance(quantity.value, Entries) and read <= plain:
        total = formulas.own.claim(f"{name}_total")
        parameters[total] = quantity
        value: Expr = Ref(total, tuple(map(over, quantity.loops)))
    else:
        value = as_formula(quantity, formulas.base)
    return Quantity(
        loops, part_of_size(formulas, value, sizes, what, quantity.place), quantity.place
    )


def stratify_variables(formulas: StratumFormulas, rates: list[Expr]) -> dict[str, Quantity]:
    """The variables of the base. Call it once the `rates` have been stratified."""
    base = formulas.base
    index = formulas.indices.other
    read = chain(rates, (each.quantity.formulas[0] for each in formulas.versions.values()))
    read_whole = {ref.name for each in read for ref in refs(each)}
    variables = {}
    for name in (name for name in in_order(inputs(base)) if name in base.variables):
        quantity = base.variables[name]
        loops = (*quantity.loops, formulas.indices.own)
        parts = [n for n, v in formulas.versions.items() if v.original == name and v.is_part]
        if len(parts) == 1 and name not in read_whole:
            formulas.by_stratum.discard(name)
            part = Ref(parts[0], (*map(over, quantity.loops), over(index)))
            variables[name] = Quantity(quantity.loops, Sum(part, index), quantity.place)
        elif name in formulas.sizes or name in formulas.by_stratum:
            value = as_formula(quantity, base)
            if name in formulas.sizes:
                value = formulas.divided(value, formulas.step.split)
            variables[name] = Quantity(loops, formulas.whole(value), quantity.place)
        else:
            variables[name] = _with_whole_sizes(formulas, quantity)
    return {name: variables[name] for name in base.variables}


def with_variable_versions(formulas: StratumFormulas, model: Definition) -> Definition:
    """Add the versions of variables. A version takes the name of a variable that it displaces."""
    versions = dict(formulas.versions)
    model = replace(model, variables=model.variables | {n: v.quantity for n, v in versions.items()})
    originals = {each.original for each in versions.values()}
    unread: set[str] = set()
    while True:
        kept = {name: each for name, each in model.variables.items() if name not in unread}
        read = {r.name for each in formulas_in(replace(model, variables=kept)) for r in refs(each)}
        displaced = {each.original for name, each in versions.items() if name in read}
        found = (versions.keys() | (originals & displaced)) - read
        if found <= unread:
            break
        unread |= found
    names: dict[str, str] = {}
    for name, each in versions.items():
        if name not in unread and each.original in unread - set(names.values()):
            names[name] = each.original
    variables = {names.get(name, name): each for name, each in kept.items()}

    def rename(ref: Ref) -> Ref:
        return replace(ref, name=names.get(ref.name, ref.name))

    def renamed(entries: dict[str, Holder]) -> dict[str, Holder]:
        return {
            name: map_formulas(each, lambda formula: map_refs(formula, rename))
            if any(ref.name in names for formula in formulas_in(each) for ref in refs(formula))
            else each
            for name, each in entries.items()
        }

    return replace(
        model,
        variables=renamed(variables),
        reactions=renamed(model.reactions),
        events=renamed(model.events),
    )
