"""Warnings about rates that are probably not what was meant."""

from __future__ import annotations

import numpy as np

from compartmental.errors import warn
from compartmental.expressions.evaluation import Array
from compartmental.expressions.functions import JUMPS
from compartmental.expressions.printer import text
from compartmental.expressions.tree import (
    Call,
    Expr,
    Ref,
    call,
    children,
    factors,
    is_call,
    operands,
    refs,
    transform,
    walk,
)
from compartmental.spec.definition import TIME, Definition, Reaction
from compartmental.spec.formulas import formulas_in
from compartmental.spec.order import formulas_behind, in_order, inputs, variables_behind
from compartmental.spec.stages import stage_counts
from compartmental.spec.strata import within_ends
from compartmental.spec.values import Values

_MOST_PROBES = 200
_MAY_BE_FLAT = JUMPS | {"if", "min", "max", "and", "or", "not", "factorial"}
"""The functions whose value can stay the same while their arguments change."""


def warn_of_rates_per_head(definition: Definition) -> None:
    """Warn of a rate that stays positive when its source is empty: it may be a rate per head."""
    suspects = [
        (name, reaction, source)
        for name, reaction in definition.reactions.items()
        for source, change in reaction.net_changes.items()
        if change < 0
        and source.name not in definition.continuous
        and source not in factors(reaction.rate)[0]
    ]
    if not suspects:
        return
    occupied = Values.constants(definition)
    occupied.update({name: np.abs(occupied[name]) + 3.0 for name in definition.compartments})
    for name, reaction in definition.reactions.items():
        occupied.setdefault(name, np.full((*(loop.size for loop in reaction.loops), 1), 3.0))
    order = in_order(inputs(definition))
    for name, reaction, source in suspects[:_MOST_PROBES]:
        needed = variables_behind(definition, [reaction.rate])
        if _rate_without(source, reaction, occupied, [v for v in order if v in needed]) > 0:
            warn(
                f"the rate of '{name}' stays positive when {text(source)} is empty",
                _likely_rate(reaction.rate, source),
                reaction.place,
            )


def _likely_rate(rate: Expr, source: Ref) -> str:
    indexed = transform(rate, lambda part: source if part == Ref(source.name) else part)
    if indexed != rate:
        return f"A bare {source.name} is the sum over its strata: did you mean `{text(indexed)}`?"
    meant = text(call("*", *operands(rate, "*"), source))
    return f"A rate is the total rate, not the rate per head: did you mean `{meant}`?"


def _rate_without(source: Ref, reaction: Reaction, occupied: Values, variables: list[str]) -> float:
    """The rate in the middle stratum, with the source empty and everything else occupied."""
    definition = occupied.definition
    values = Values(definition)
    values.update(occupied | {source.name: occupied[source.name].copy()})
    where = {loop.variable: (loop.size - 1) // 2 for loop in reaction.loops}
    values[source.name][tuple(s.position(where) for s in source.subscripts)] = 0
    rate = within_ends(reaction.compartments, definition.dimensions, reaction.rate)
    rates: Array = values.compute(variables).of(rate, reaction.loops)
    return float(rates[tuple(where.values())][0])


def warn_of_stages_that_do_not_restart(definition: Definition) -> None:
    """`R -> R` keeps each person's stage, so it does not boost a waning immunity."""
    staged = stage_counts(definition)
    if not staged:
        return
    counted = {ref.name for formula in formulas_in(definition) for ref in refs(formula)}
    loops = [
        (f"'{name}'", each.reactants[0].compartment, each.place)
        for name, each in definition.reactions.items()
        if each.reactants and not each.net_changes and name not in counted
    ]
    loops += [
        (f"event '{name}'", move.source, event.place)
        for name, event in definition.events.items()
        for move in event.moves
        if move.source and move.source == move.target
    ]
    for what, source, place in loops:
        if source.name in staged:
            warn(
                f"{what} has no effect: whoever goes from {text(source)} back to {text(source)} "
                "keeps their stage",
                f"To start the wait again, move people to a new compartment that leads quickly "
                f"back to '{source.name}'. If a reaction is there only to be counted, read its "
                "count in a variable.",
                place,
            )


def warn_of_instants(definition: Definition) -> None:
    """A rate that differs only at single instants, as `if(t == 5, 100, 0)` does, moves nobody."""
    read = formulas_behind(definition, [each.rate for each in definition.reactions.values()])
    conditions = [node for formula in read for node in walk(formula) if is_call(node, "==", "!=")]
    drifting = {TIME}
    for name in in_order(inputs(definition)) if conditions else ():
        formulas = definition.variables[name].formulas if name in definition.variables else ()
        if any(_always_changes(formula, drifting) for formula in formulas):
            drifting.add(name)
    for condition in dict.fromkeys(conditions):
        if sum(_always_changes(side, drifting) for side in condition.arguments) == 1:
            warn(
                f"a rate has the condition `{text(condition)}`, which differs only at single "
                "instants, and so changes nothing in continuous time",
                "For a pulse, add an event, such as `{at: 5, move: S -> V, count: 100}`; `every` "
                "repeats it. For a whole day, write `5 <= t < 6`.",
                refs(condition)[0].place,
            )


def _always_changes(expr: Expr, drifting: set[str]) -> bool:
    """Whether a formula changes all the time, given the names that do."""
    if isinstance(expr, Ref):
        return expr.name in drifting
    if isinstance(expr, Call) and expr.function in _MAY_BE_FLAT:
        return False
    parts = [_always_changes(child, drifting) for child in children(expr)]
    # In `t - mod(t, 1)` the changes cancel.
    return sum(parts) == 1
