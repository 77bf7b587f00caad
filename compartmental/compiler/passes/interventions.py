"""Write interventions as parameters and events, which every backend with events can run.

For the intervention `x`, the parameter `#on x` is 1 while it is in force, and the events `#start x`
and `#end x` set it. A scaled parameter `p` keeps the value that the file, a table or an event gives
it. Formulas read `#scaled p` in its place, which is `p` times the factors in force.
"""

from __future__ import annotations

import math
from dataclasses import replace

from compartmental.expressions.tree import (
    ONE,
    ZERO,
    Expr,
    Loop,
    Number,
    Position,
    Ref,
    Subscript,
    Sum,
    add,
    call,
    free_loops,
    joined,
    map_refs,
    multiply,
    over,
    strata,
)
from compartmental.spec.definition import (
    TIME,
    Assignment,
    Definition,
    Event,
    Intervention,
    Quantity,
)
from compartmental.spec.formulas import Holder, map_formulas

_MOST_FACTORS = 32
"""The factors of more rows than this are multiplied as a sum of logarithms over matching rows."""
_NOW = Ref(TIME)
_NEVER = Number(math.inf)


def in_force(name: str) -> str:
    """The parameter that says whether an intervention is in force."""
    return f"#on {name}"


def without_interventions(definition: Definition) -> Definition:
    """The same model, in which parameters and events do what its interventions say."""
    if not definition.interventions:
        return definition
    added: dict[str, Quantity] = {}
    events: dict[str, Event] = {}
    factors: dict[str, list[Expr]] = {}
    scaled = {s.target.name for each in definition.interventions.values() for s in each.scales}
    for name, each in definition.interventions.items():
        on = _declare(added, in_force(name), each.loops, ZERO)
        if each.when is None:
            events |= _dated(name, each, on)
        else:
            events |= _triggered(name, each, on, added)
        for k, scale in enumerate(each.scales):
            value = call("if", on, scale.value, ONE)
            factor = _declare(added, f"#factor {name} {k + 1}", free_loops(value), value)
            loops = _own_loops(definition.parameters[scale.target.name])
            factors.setdefault(scale.target.name, []).extend(
                _factors_on(scale.target, loops, factor)
            )
    for name, own in factors.items():
        loops = _own_loops(definition.parameters[name])
        _declare(added, _scaled(name), loops, multiply(Ref(name, tuple(map(over, loops))), *own))
    # They come first, so that the other events of an instant see what is in force at that instant.
    events = {name: _event(each, scaled) for name, each in (events | definition.events).items()}
    changed = _reading_scaled(replace(definition, events={}, interventions={}), scaled)
    return replace(
        changed,
        parameters=changed.parameters | added,
        events=events,
        interventions=definition.interventions,
    )


def _scaled(name: str) -> str:
    return f"#scaled {name}"


def _declare(added: dict[str, Quantity], name: str, loops: tuple[Loop, ...], value: Expr) -> Ref:
    added[name] = Quantity(loops, value)
    return Ref(name, tuple(map(over, loops)))


def _dated(name: str, each: Intervention, on: Ref) -> dict[str, Event]:
    """The events that switch an intervention with fixed times on and off."""

    def event(times: tuple[Expr, ...], value: Expr) -> Event:
        return Event(each.loops, times, None, (Assignment(on, (), value),), place=each.place)

    starts = tuple(call("max", time, ZERO) for time in each.starts) or (ZERO,)
    ends = tuple(call("max", time, ZERO) for time in each.ends)
    if not ends:
        return {f"#start {name}": event(starts, ONE)}
    if len(ends) == 1:
        after_start: Expr = call("<", starts[0], each.ends[0])
        after_end: Expr = ZERO
    else:
        # Periods may overlap, so the end of one need not end the intervention.
        after_start = after_end = within_periods(each, _NOW)
    return {f"#end {name}": event(ends, after_end), f"#start {name}": event(starts, after_start)}


def within_periods(each: Intervention, time: Expr) -> Expr:
    """The condition that a time is in any of the periods of an intervention."""
    inside = [call("and", call(">=", time, a), call("<", time, b)) for a, b in each.periods]
    return joined("or", inside)


def _triggered(
    name: str, each: Intervention, on: Ref, added: dict[str, Quantity]
) -> dict[str, Event]:
    """The events that switch an intervention on and off by its conditions."""

    def event(condition: Expr, *changes: tuple[Ref, Expr]) -> Event:
        assignments = tuple(Assignment(target, (), value) for target, value in changes)
        return Event(each.loops, (), condition, assignments, recheck=True, place=each.place)

    assert each.when is not None
    starts = [each.when]
    stops = [each.stop] if each.stop else []
    if len(each.periods) > 1:
        starts.append(within_periods(each, _NOW))
        stops.append(call("not", within_periods(each, _NOW)))
    else:
        starts += [call(">=", _NOW, time) for time in each.starts]
        starts += [call("<", _NOW, time) for time in each.ends]
        stops += [call(">=", _NOW, time) for time in each.ends]
    changes: list[tuple[Ref, Expr]] = [(on, ONE)]
    if each.lasts is not None:
        ends = _declare(added, f"#ends {name}", each.loops, _NEVER)
        changes.append((ends, call("if", on, ends, add(_NOW, each.lasts))))
        stops.append(call(">=", _NOW, ends))
    start = {f"#start {name}": event(joined("and", starts), *changes)}
    if not stops:
        return start
    return {f"#end {name}": event(call("and", on, joined("or", stops)), (on, ZERO))} | start


def _own_loops(quantity: Quantity) -> tuple[Loop, ...]:
    return tuple(replace(loop, variable=f"#{k}") for k, loop in enumerate(quantity.loops))


def _factors_on(target: Ref, loops: tuple[Loop, ...], factor: Ref) -> list[Expr]:
    """The factors on a parameter's stratum `loops`: 1 where the target does not mean that stratum.

    There are several if the intervention has strata that the target does not have.
    """
    bound: dict[str, Subscript] = {}
    conditions: list[Expr] = []
    by_row: list[tuple[Subscript, Subscript]] = []
    for subscript, own in zip(target.subscripts, map(over, loops), strict=True):
        if subscript.column:
            by_row.append((own, subscript))
        elif subscript.variable and subscript.variable not in bound:
            bound[subscript.variable] = own
        else:
            meant = bound.get(subscript.variable, subscript)
            conditions.append(call("==", Position(own), Position(meant)))
    free = [s for s in factor.subscripts if s.variable not in bound]
    if by_row and math.prod(s.size for s in free) > _MOST_FACTORS:
        matches = [call("==", Position(cell), Position(own)) for own, cell in by_row]
        value = Ref(factor.name, tuple(bound.get(s.variable, s) for s in factor.subscripts))
        total: Expr = call("if", joined("and", matches + conditions), call("log", value), ZERO)
        for subscript in free:
            total = Sum(total, subscript.loop)
        return [call("exp", total)]
    found: list[Expr] = []
    for _, where in strata([Loop(s.variable, s.dimension, s.size) for s in free]):
        fixed = {s.variable: replace(s, variable="", offset=where[s.variable]) for s in free}
        value = Ref(factor.name, tuple((bound | fixed)[s.variable] for s in factor.subscripts))
        required = conditions + [
            call("==", Position(own), Position(Subscript("", offset=cell.position(where))))
            for own, cell in by_row
        ]
        found.append(call("if", joined("and", required), value, ONE) if required else value)
    return found


def _reading_scaled(part: Holder, names: set[str]) -> Holder:
    def rename(ref: Ref) -> Ref:
        return replace(ref, name=_scaled(ref.name)) if ref.name in names else ref

    return map_formulas(part, lambda formula: map_refs(formula, rename))


def _event(event: Event, scaled: set[str]) -> Event:
    """In `set: {p: p / 2}` both sides are unscaled, or the factors would count twice."""
    assignments = tuple(
        replace(each, value=_reading_scaled(each.value, scaled - {each.target.name}))
        for each in event.assignments
    )
    return replace(_reading_scaled(event, scaled), assignments=assignments)
