"""Write out a model's shorthand, so that what follows need not know about it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from math import inf
from typing import TypeVar

from compartmental.errors import Place
from compartmental.expressions.functions import SPECTRAL_RADIUS
from compartmental.expressions.tree import (
    Call,
    Expr,
    Loop,
    Number,
    Ref,
    Subscript,
    Sum,
    add,
    call,
    is_call,
    map_refs,
    over,
    refs,
    transform,
    walk,
)
from compartmental.spec.definition import (
    Assignment,
    Definition,
    Event,
    Intervention,
    Move,
    Quantity,
    Reaction,
)
from compartmental.spec.formulas import Holder, formulas_in, map_formulas
from compartmental.spec.pools import pooled_moves
from compartmental.spec.strata import at_stratum, chosen_by

_Rule = TypeVar("_Rule", Reaction, Assignment)


def expanded(definition: Definition) -> Definition:
    """The same model with its shorthand written out.

    - A reaction over a group becomes one for each member: `death[S]`, `death[I]` and so on.
    - An event over a group makes the changes of all its members at once.
    - A move of a group, or of several strata, becomes one for each state that it draws from.
    - An event or an intervention has no filter: in the strata that fail it, its time is never.
    - `spectral_radius` is only ever the entire value of a parameter.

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


def _for_member(part: Holder, index: Loop, member: int, definition: Definition) -> Holder:
    where = {index.variable: member}
    return map_formulas(part, lambda expr: at_stratum(expr, where, definition.dimensions, index))


def _without(loops: tuple[Loop, ...], index: Loop) -> tuple[Loop, ...]:
    return tuple(loop for loop in loops if loop != index)


def _plain_event(event: Event, definition: Definition) -> Event:
    if (condition := event.filter) is not None:
        at = tuple(call("if", condition, time, Number(inf)) for time in event.at)
        when = event.when and call("and", condition, event.when)
        event = replace(event, at=at, when=when, filter=None)
    index = group_index(event.loops, definition)
    if index is not None and stands_for_compartment(index, event):
        event = _event_for_all_members(event, index, definition)
    pooled = [pooled_moves(move, definition) for move in event.moves]
    if any(own[0] is not move for own, move in zip(pooled, event.moves, strict=True)):
        event = replace(event, moves=tuple(each for own in pooled for each in own))
    return event


def _event_for_all_members(event: Event, index: Loop, definition: Definition) -> Event:
    assignments: list[Assignment] = []
    moves: list[Move] = []
    for member in range(index.size):
        for each in event.assignments:
            loops = event.loops + each.loops
            each = _with_all_dimensions(each, [each.target], loops, index, member, definition)
            assignments.append(_for_member(each, index, member, definition))
        moves += _for_member(event.moves, index, member, definition)
    return replace(
        event,
        loops=_without(event.loops, index),
        assignments=tuple(dict.fromkeys(assignments)),
        moves=tuple(moves),
    )


def _with_all_dimensions(
    rule: _Rule,
    changed: list[Ref],
    loops: tuple[Loop, ...],
    index: Loop,
    member: int,
    definition: Definition,
) -> _Rule:
    """Give a rule over a group an index for each dimension of one member that it leaves out.

    For a member I[age, strain], `X[a] -> X[a + 1] @ X[a]` becomes a rule for each strain.

    Args:
        rule: A reaction, or an entry of an event's `set`.
        changed: The references to what it changes.
        loops: The indices that are declared around it.
        index: The loop over the group.
        member: The position of the compartment in the group.
        definition: The model.
    """
    compartment = definition.compartments.get(definition.group(index.dimension)[member])
    own = [ref for ref in changed if ref.name == index.variable]
    if compartment is None or all(len(ref.subscripts) == len(compartment.loops) for ref in own):
        return rule
    taken = {loop.variable for loop in loops}
    for formula in formulas_in(rule):
        taken |= {node.loop.variable for node in walk(formula) if isinstance(node, Sum)}
    axes = []
    for loop in compartment.loops:
        variable = loop.dimension
        while variable in taken:
            variable += "_"
        taken.add(variable)
        axes.append(replace(loop, variable=variable))
    shapes = [{s.dimension for s in ref.subscripts} for ref in own]

    def completed(ref: Ref) -> Ref:
        given = {s.dimension: s for s in ref.subscripts}
        if (
            ref.name != index.variable
            or set(given) not in shapes
            or len(given) < len(ref.subscripts)
        ):
            return ref
        return replace(ref, subscripts=tuple(given.get(x.dimension, over(x)) for x in axes))

    added = tuple(loop for loop in axes if any(loop.dimension not in shape for shape in shapes))
    rule = map_formulas(rule, lambda formula: map_refs(formula, completed))
    return replace(rule, loops=rule.loops + added)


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
        loops = reaction.loops
        reaction = replace(reaction, loops=_without(loops, index))
        for member, part in enumerate(names[name][0]):
            changed = reaction.compartments
            full = _with_all_dimensions(reaction, changed, loops, index, member, definition)
            reactions[part] = _for_member(full, index, member, definition)

    def count_of_part(part: str, subscripts: tuple[Subscript, ...], place: Place | None) -> Expr:
        """The count of one member's reaction, over the dimensions that only that member has."""
        added = reactions[part].loops[len(subscripts) :] if subscripts else ()
        loops = [replace(loop, variable=f"#{loop.variable}") for loop in added]
        total: Expr = Ref(part, (*subscripts, *map(over, loops)), place)
        for loop in loops:
            total = Sum(total, loop)
        return total

    def count_of_parts(ref: Ref) -> Expr:
        if not definition.is_count(ref):
            return ref
        own, axis = names[ref.name]
        if axis is None or not ref.subscripts:
            return add(*(replace(ref, name=part) for part in own))
        rest = ref.subscripts[:axis] + ref.subscripts[axis + 1 :]
        return chosen_by(
            ref.subscripts[axis], [count_of_part(x, rest, ref.place) for x in own], own
        )

    plain = replace(
        definition,
        reactions=reactions,
        stages={part: n for name, n in definition.stages.items() for part in names[name][0]},
        waiting_times={
            part: each for name, each in definition.waiting_times.items() for part in names[name][0]
        },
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
    alone = {
        name: each
        for name, each in definition.parameters.items()
        if is_call(each.value, SPECTRAL_RADIUS) and not each.loops
    }
    radii = radii_in(definition)
    if len(radii) == len(alone):
        return definition
    named: dict[Expr, Ref] = {}
    added = {}
    for radius in dict.fromkeys(radii):
        matrix = refs(radius)[0]
        name = f"{SPECTRAL_RADIUS}_{matrix.name}"
        while definition.quantity(name) or name in definition.reactions | definition.dimensions:
            name += "_"
        named[radius] = Ref(name)
        added[name] = Quantity((), radius, matrix.place)
    plain = map_formulas(definition, lambda expr: transform(expr, lambda n: named.get(n, n)))
    return replace(plain, parameters=plain.parameters | alone | added)
