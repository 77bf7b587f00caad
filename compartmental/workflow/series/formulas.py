"""What the formulas of a series read, and their division between the model and the data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Flag, auto
from functools import cached_property

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.expressions.functions import COMPARISONS, EVERYTHING
from compartmental.expressions.tree import (
    ZERO,
    Call,
    Expr,
    Loop,
    Number,
    Position,
    Ref,
    Slot,
    Subscript,
    Sum,
    add,
    call,
    is_call,
    map_refs,
    map_subscripts,
    over,
    refs,
    reindexed,
    transform,
    walk,
)
from compartmental.spec.definition import TIME, Definition, NumberTable
from compartmental.spec.expansion import group_index
from compartmental.spec.order import followers, formulas_behind, tabulated
from compartmental.spec.rules import changing
from compartmental.spec.strata import at_stratum, chosen_by, within_ends
from compartmental.spec.values import Values

EXPECTED = "#expected"
"""The name by which a parameter of the noise reads the expected value."""
COLUMN = "#column "
"""The prefix of a name that stands for a column of the data."""
WEEKDAY = "#weekday"
"""The name of a cell's day of the week, from 0 for Monday."""
PUBLISHED = "#published"
"""The name of the probability that a row's counts have been published."""


@dataclass(frozen=True)
class CellFormulas:
    """The formulas of a series, with the parts that only read the model taken out.

    In the other members, `Slot(k)` stands for `recorded[k]`. Besides slots they hold only numbers,
    calls, and names that start with `#`.
    """

    recorded: tuple[Expr, ...]
    """Resolved formulas of the model. The indices of the series are free in them."""
    signal: Expr
    """The prevalence, or 1 for an incidence."""
    reporting: Expr
    factor: Expr
    """The product of `reporting`, any factor for the day of the week, and any truncation."""
    parameters: Mapping[str, Expr]
    """The parameters of the noise."""
    initial_rate: int | None
    """With `history: steady`, the position in `recorded` of the rate of the incidence."""
    waits: Mapping[str, Mapping[str, Expr]]
    """For each key that holds a `ParametricWait`, its arguments. They are constant in a run."""

    @cached_property
    def slots_read_in_cells(self) -> set[int]:
        formulas = (self.signal, self.factor, *self.parameters.values())
        return {part.index for each in formulas for part in walk(each) if isinstance(part, Slot)}


def reads_data(formula: Expr) -> bool:
    """Whether a formula reads anything that is not part of the model."""
    return any(ref.name.startswith("#") for ref in refs(formula))


def take_out_model(formula: Expr, recorded: dict[Expr, int]) -> Expr:
    """Replace each largest part that reads only the model by a slot, which `recorded` numbers."""
    if isinstance(formula, Number):
        return formula
    if not reads_data(formula):
        return Slot(recorded.setdefault(formula, len(recorded)))
    if isinstance(formula, Call):
        arguments = [take_out_model(each, recorded) for each in formula.arguments]
        return Call(formula.function, tuple(arguments))
    return formula


def value_of(formula: Expr, recorded: Callable[[int], Array], data: Mapping[str, Array]) -> Array:
    """Evaluate a member of `CellFormulas`, given the values of its slots and its names."""
    if isinstance(formula, Slot):
        return recorded(formula.index)
    if isinstance(formula, Number):
        return np.array(formula.value)
    if isinstance(formula, Ref):
        return data[formula.name]
    assert isinstance(formula, Call)
    arguments = [value_of(each, recorded, data) for each in formula.arguments]
    return np.asarray(EVERYTHING[formula.function](*arguments), float)


class Dependence(Flag):
    """The reasons for which the value of a formula can change during a run."""

    TIME = auto()
    """It reads `t` or a table."""
    EVENTS = auto()
    """It reads a parameter that an event or an intervention changes."""
    STATE = auto()
    """It reads a compartment or the count of a reaction."""


CONSTANT = Dependence(0)


def dependence(formulas: Iterable[Expr], definition: Definition) -> Dependence:
    """Why any of these formulas can change during a run."""
    read = [ref for each in formulas_behind(definition, list(formulas)) for ref in refs(each)]
    names = {ref.name for ref in read}
    found = CONSTANT
    if any(definition.members(ref) or definition.is_count(ref) for ref in read):
        found |= Dependence.STATE
    if TIME in names or not names.isdisjoint(tabulated(definition)):
        found |= Dependence.TIME
    if not names.isdisjoint(_set_by_events(definition)):
        found |= Dependence.EVENTS
    return found


def _set_by_events(definition: Definition) -> set[str]:
    """The parameters that events and interventions change, and those that follow them."""
    targets = definition.parameters_set_by(*definition.events.values())
    for intervention in definition.interventions.values():
        targets |= {scale.target.name for scale in intervention.scales}
    return {*targets, *followers(definition, targets)}


def jump_times(formulas: Iterable[Expr], definition: Definition) -> tuple[float, ...]:
    """Times at which these formulas may jump: those in tables, and constants compared with `t`."""
    behind = formulas_behind(definition, list(formulas))
    constant = definition.parameters.keys() - changing(definition)
    written = [
        side
        for formula in behind
        for part in walk(formula)
        if is_call(part, *COMPARISONS) and Ref(TIME) in part.arguments
        for side in part.arguments
    ]
    read = {ref.name for formula in behind for ref in refs(formula)}
    times: list[float] = []
    for name, parameter in definition.parameters.items():
        if not parameter.is_table or read.isdisjoint([name, *followers(definition, [name])]):
            continue
        if parameter.table is not None:
            written += parameter.table.times
        elif isinstance(parameter.value, NumberTable) and parameter.value.interpolate == "step":
            times += parameter.value.times.tolist()
    known = [
        each
        for each in written
        if all(ref.name in constant and not ref.subscripts for ref in refs(each))
    ]
    if known:
        values = Values.constants(definition)
        times += [float(values.of(each)[0]) for each in known]
    return tuple(sorted(set(times)))


def rate_of_incidence(formula: Expr, definition: Definition) -> Expr:
    """An incidence with each reaction's count replaced by its rate, as the model writes it."""
    return map_refs(
        formula, lambda ref: _rate(ref, definition) if ref.name in definition.reactions else ref
    )


def _rate(count: Ref, definition: Definition) -> Expr:
    """The rate of the strata that a reference names, added up over the other dimensions."""
    reaction = definition.reactions[count.name]
    rate = within_ends(reaction.compartments, definition.dimensions, reaction.rate)
    if reaction.filter is not None:
        rate = call("if", reaction.filter, rate, ZERO)
    if len(count.subscripts) == len(reaction.loops):
        named = dict(zip(reaction.loops, count.subscripts, strict=True))
    else:
        by_dimension = {subscript.dimension: subscript for subscript in count.subscripts}
        named = {
            loop: by_dimension[loop.dimension]
            for loop in reaction.loops
            if loop.dimension in by_dimension
        }
    if group := group_index(reaction.loops, definition):
        members = [
            at_stratum(rate, {group.variable: k}, definition.dimensions, group)
            for k in range(group.size)
        ]
        labels = definition.group(group.dimension)
        rate = chosen_by(over(group), members, labels) if group in named else add(*members)
        if group in named and not named[group].variable:
            rate = members[named.pop(group).offset]
    for loop in reaction.loops:
        subscript = named.get(loop)
        if subscript is not None and not subscript.variable:  # it is one label
            rate = call("if", call("==", Position(over(loop)), Position(subscript)), rate, ZERO)
            rate = Sum(rate, loop)
        elif subscript is None and loop != group:
            rate = Sum(rate, loop)
    rate = _with_private_indices(rate)
    following = {}
    for loop, subscript in named.items():
        if subscript.column:
            rate = reindexed(rate, subscript.variable, {_private(loop).variable: subscript.column})
        elif subscript.variable:
            following[_private(loop).variable] = subscript

    def follow(inner: Subscript) -> Subscript:
        if (outer := following.get(inner.variable)) is None:
            return inner
        return _indexed(inner, outer.variable, inner.offset + outer.offset)

    return within_ends([count], definition.dimensions, map_subscripts(rate, follow))


def _private(loop: Loop) -> Loop:
    return replace(loop, variable=f"{loop.variable}_of_rate")


def _with_private_indices(rate: Expr) -> Expr:
    """Rename the indices of a rate, so that they cannot clash with those of the series."""

    def rename(subscript: Subscript) -> Subscript:
        if not subscript.variable:
            return subscript
        return _indexed(subscript, f"{subscript.variable}_of_rate", subscript.offset)

    return transform(
        map_subscripts(rate, rename),
        lambda part: replace(part, loop=_private(part.loop)) if isinstance(part, Sum) else part,
    )


def _indexed(subscript: Subscript, variable: str, offset: int) -> Subscript:
    text = f"{variable} {offset:+d}" if offset else variable
    return replace(subscript, text=text, variable=variable, offset=offset)
