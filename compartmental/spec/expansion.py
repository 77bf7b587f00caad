"""Write out a model's shorthand, so that what follows need not know about it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from math import inf

from compartmental.expressions.functions import SPECTRAL_RADIUS
from compartmental.expressions.tree import (
    Call,
    Expr,
    Loop,
    Number,
    Ref,
    add,
    call,
    is_call,
    map_refs,
    refs,
    transform,
    walk,
)
from compartmental.spec.definition import Definition, Event, Intervention, Quantity, Reaction
from compartmental.spec.formulas import Part, formulas_in, map_formulas
from compartmental.spec.pools import pooled_moves
from compartmental.spec.strata import at_stratum, chosen_by


def expanded(definition: Definition) -> Definition:
    """The same model with its shorthand written out.

    - A reaction over a group becomes one for each member: `death[S]`, `death[I]` and so on.
    - An event over a group makes the changes of all its members at once.
    - A move of a group, or of several strata, becomes one for each state that it draws from.
    - An event or an intervention has no filter: in the strata that fail it, its time is never.
    - `spectral_radius` is only ever the whole value of a parameter.

    A model with none of these is returned as it is.
    """
    definition = _with_radii_as_parameters(definition)
    events = {name: _plain_event(event, definition) for name, event in definition.events.items()}
    if any(events[name] is not event for name, event in definition.events.items()):
        definition = replace(definition, events=events)
    if any(each.filter for each in definition.interventions.values()):
        plain = {name: _plain_intervention(each) for name, each in definition.interventions.items()}
        definition = replace(definition, interventions=plain)
    if any(group_index(each.loops, definition) for each in definition.reactions.values()):
        definition = _with_plain_reactions(definition)
    return definition


def group_index(loops: Iterable[Loop], definition: Definition) -> Loop | None:
    """The loop that runs over a group of compartments, if there is one."""
    return next((loop for loop in loops if definition.group(loop.dimension)), None)


def parts(definition: Definition, name: str) -> tuple[list[str], int | None]:
    """The reactions that one becomes when it is `expanded`, and the axis that they lie along."""
    loops = definition.reactions[name].loops
    if (index := group_index(loops, definition)) is None:
        return [name], None
    return [f"{name}[{member}]" for member in definition.group(index.dimension)], loops.index(index)


def stands_for_compartment(index: Loop, event: Event) -> bool:
    """Whether the event uses this index as a compartment, and not only in subscripts."""
    return any(ref.name == index.variable for each in formulas_in(event) for ref in refs(each))


def _for_member(part: Part, index: Loop, member: int, definition: Definition) -> Part:
    where = {index.variable: member}
    return map_formulas(part, lambda expr: at_stratum(expr, where, definition.dimensions, index))


def _without(loops: tuple[Loop, ...], index: Loop) -> tuple[Loop, ...]:
    return tuple(loop for loop in loops if loop != index)


def _plain_event(event: Event, definition: Definition) -> Event:
    if (test := event.filter) is not None:
        at = tuple(call("if", test, time, Number(inf)) for time in event.at)
        when = event.when and call("and", test, event.when)
        event = replace(event, at=at, when=when, filter=None)
    pooled = [pooled_moves(move, definition) for move in event.moves]
    if any(own[0] is not move for own, move in zip(pooled, event.moves, strict=True)):
        event = replace(event, moves=tuple(each for own in pooled for each in own))
    index = group_index(event.loops, definition)
    if index is None or not stands_for_compartment(index, event):
        return event
    members = [_for_member(event, index, k, definition) for k in range(index.size)]
    return replace(
        event,
        loops=_without(event.loops, index),
        assignments=tuple(dict.fromkeys(each for m in members for each in m.assignments)),
        moves=tuple(each for member in members for each in member.moves),
    )


def _plain_intervention(each: Intervention) -> Intervention:
    if each.filter is None:
        return each
    starts = tuple(call("if", each.filter, start, Number(inf)) for start, _ in each.periods)
    return replace(each, starts=starts, filter=None)


def _with_plain_reactions(definition: Definition) -> Definition:
    names = {name: parts(definition, name) for name in definition.reactions}
    reactions: dict[str, Reaction] = {}
    for name, reaction in definition.reactions.items():
        if (index := group_index(reaction.loops, definition)) is None:
            reactions[name] = reaction
            continue
        reaction = replace(reaction, loops=_without(reaction.loops, index))
        for member, part in enumerate(names[name][0]):
            reactions[part] = _for_member(reaction, index, member, definition)

    def count_of_parts(ref: Ref) -> Expr:
        if not definition.is_count(ref):
            return ref
        own, axis = names[ref.name]
        if axis is None or not ref.subscripts:
            return add(*(replace(ref, name=part) for part in own))
        rest = ref.subscripts[:axis] + ref.subscripts[axis + 1 :]
        return chosen_by(ref.subscripts[axis], [Ref(part, rest, ref.place) for part in own], own)

    plain = replace(
        definition,
        reactions=reactions,
        stages={part: n for name, n in definition.stages.items() for part in names[name][0]},
        noise={part: n for name, n in definition.noise.items() for part in names[name][0]},
    )
    return map_formulas(plain, lambda expr: map_refs(expr, count_of_parts))


def radii_in(part: object) -> list[Call]:
    """Each use of `spectral_radius`."""
    nodes = (node for formula in formulas_in(part) for node in walk(formula))
    return [node for node in nodes if is_call(node, SPECTRAL_RADIUS)]


def _with_radii_as_parameters(definition: Definition) -> Definition:
    if not any(len(each.loops) > 1 for each in definition.parameters.values()):
        return definition
    whole = {
        name: each
        for name, each in definition.parameters.items()
        if is_call(each.value, SPECTRAL_RADIUS) and not each.loops
    }
    radii = radii_in(definition)
    if len(radii) == len(whole):
        return definition
    named: dict[Expr, Ref] = {}
    added = {}
    for radius in dict.fromkeys(radii):
        matrix = refs(radius)[0]
        name = f"{SPECTRAL_RADIUS}_{matrix.name}"
        while definition.quantity(name) or name in definition.reactions | definition.dimensions:
            name += "_"
        named[radius], added[name] = Ref(name), Quantity((), radius, matrix.place)
    plain = map_formulas(definition, lambda expr: transform(expr, lambda n: named.get(n, n)))
    return replace(plain, parameters=plain.parameters | whole | added)
