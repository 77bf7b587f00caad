"""SBML events with no delay, in the order of their priorities."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

from compartmental.plugin import Call, Expr, FlatEvent, FlatModel, Number, Ref
from compartmental_plugins.sbml.algebra import ZERO, in_amounts
from compartmental_plugins.sbml.symbols import Symbols, has_math

_MOST_EVENTS = 2000
_MIRRORED = {"<": ">", "<=": ">="}


@dataclass
class SbmlEvent:
    element: Any
    name: str
    flat: FlatEvent
    priority: Expr | None
    sizes: dict[str, Expr]
    """For each new value that is a concentration, the size that turns it into an amount."""
    resized: bool = False
    """Whether another event of the same instant can change one of those sizes."""
    tested: set[str] = field(default_factory=set)
    computed_from: set[str] = field(default_factory=set)
    scaled_by: set[str] = field(default_factory=set)

    def disturbs(self, other: SbmlEvent) -> bool:
        reach = other.tested, other.computed_from, other.scaled_by, other.flat.changes
        return any(not self.flat.changes.keys().isdisjoint(names) for names in reach)


def read_events(symbols: Symbols) -> list[SbmlEvent]:
    events = []
    elements = symbols.model.getListOfEvents()
    if len(elements) > _MOST_EVENTS:
        message = f"the model has {len(elements):,} events; the limit is {_MOST_EVENTS:,}"
        symbols.source.fail(elements, message, "Use fewer.")
    for position, element in enumerate(elements, 1):
        with symbols.problems.gather():
            if has_math(element.getTrigger()):
                events.append(_read(symbols, element, element.getId() or f"event_{position}"))
    return [event for event in events if event.flat.changes]


def _read(symbols: Symbols, element: Any, name: str) -> SbmlEvent:
    read = symbols.math.read
    trigger = element.getTrigger()
    delay = read(element.getDelay()) if has_math(element.getDelay()) else ZERO
    if FlatModel.reads(delay) or FlatModel.value(delay, {}) != 0:
        symbols.source.fail(
            element.getDelay(),
            f"the delay of event '{name}' is not supported",
            "Only a delay of 0 is. If the trigger is a time, add the delay to that.",
        )
    changes = {}
    sizes: dict[str, Expr] = {}
    for assignment in filter(has_math, element.getListOfEventAssignments()):
        symbol = symbols.lookup(assignment, assignment.getVariable())
        value = read(assignment)
        if symbol.size and not symbol.holds_concentration:
            symbol.size.used = True
            sizes[symbol.state] = Ref(symbol.size.name)
        changes[symbol.state] = value
    when = read(trigger)
    match when:
        case Call(sign, (time, Ref("t"))) if sign in _MIRRORED:
            when = Call(_MIRRORED[sign], (Ref("t"), time))
    flat = FlatEvent(
        when,
        changes,
        at_start=element.getLevel() > 2 and not trigger.getInitialValue(),
        snapshot=element.getUseValuesFromTriggerTime(),
        recheck=element.getLevel() > 2 and not trigger.getPersistent(),
    )
    priority = read(element.getPriority()) if has_math(element.getPriority()) else None
    return SbmlEvent(element, name, flat, priority, sizes)


def write_events(symbols: Symbols, events: list[SbmlEvent], values: dict[str, float]) -> None:
    """Add the events in order, each with only the flags that can matter."""
    flat, source = symbols.flat, symbols.source
    for event in events:
        event.tested = _inputs(flat, event.flat.when)
        event.computed_from = _inputs(flat, *event.flat.changes.values())
        event.scaled_by = _inputs(flat, *event.sizes.values())
    changed = {name for event in events for name in event.flat.changes}
    for event in events:
        own = event.flat
        rivals = {name for e in events if _may_coincide(e, event) for name in e.flat.changes}
        own.snapshot &= not rivals.isdisjoint(event.computed_from)
        own.recheck &= not rivals.isdisjoint(event.tested)
        own.at_start |= (_fixed_time(event) or 0) > 0
        event.resized = not rivals.isdisjoint(event.scaled_by)
    for symbol in symbols.values():
        size = symbol.size if symbol.holds_concentration and symbol.integrated else None
        if size and not changed.isdisjoint(_inputs(flat, Ref(size.name))):
            source.fail(
                symbol.rule,
                f"a rate rule for the concentration of '{symbol.id}' is not supported while "
                f"events change the assignment rule of its compartment '{size.id}'",
                "Write the rate rule for the amount.",
            )
    for event in _in_order(symbols, events, values, changed):
        _write(flat, event)


def _write(flat: FlatModel, event: SbmlEvent) -> None:
    """Add one event, converting its concentrations to amounts.

    The conversion uses the compartment's size just before the event takes effect. That holds even
    if the event sets that size (SBML Test Suite, case 1779), or uses values from its trigger time.
    """
    own = event.flat
    written = {event.name: own}
    if own.snapshot and event.resized:
        held = {target: flat.claim(f"{event.name}_{target}") for target in own.changes}
        flat.parameters |= dict.fromkeys(held.values(), ZERO)
        noted = replace(own, changes={held[target]: new for target, new in own.changes.items()})
        own.changes = {target: Ref(name) for target, name in held.items()}
        own.snapshot = False
        written = {f"{event.name}_values": noted, event.name: own}
    for target, size in event.sizes.items():
        own.changes[target] = in_amounts(own.changes[target], size)
    for name, each in written.items():
        while name in flat.events:
            name += "_"
        flat.events[name] = each


def _in_order(
    symbols: Symbols, events: list[SbmlEvent], values: dict[str, float], changed: set[str]
) -> list[SbmlEvent]:
    flat = symbols.flat
    ranks: dict[int, float] = {}
    constants = flat.parameters.keys() - changed
    for event in events:
        if event.priority is not None and _inputs(flat, event.priority) <= constants:
            ranks[id(event)] = flat.value(event.priority, values)
    ranked = [event for event in events if event.priority is not None]
    for pair in combinations(ranked, 2):
        first, second = (ranks.get(id(event), math.nan) for event in pair)
        interfere = pair[0].disturbs(pair[1]) or pair[1].disturbs(pair[0])
        if interfere and _may_coincide(*pair) and not (first < second or second < first):
            kind = "are equal, so their order is random" if first == second else "can change"
            symbols.source.fail(
                pair[1].element.getPriority(),
                f"the priorities of events '{pair[0].name}' and '{pair[1].name}' {kind}; "
                "that is not supported",
                "Give them different, constant priorities.",
            )
    return sorted(events, key=lambda event: (id(event) not in ranks, -ranks.get(id(event), 0)))


def _inputs(flat: FlatModel, *formulas: Expr) -> set[str]:
    """What formulas read, directly or through variables."""
    found: set[str] = set()
    waiting = list(formulas)
    while waiting:
        new = set(flat.reads(waiting.pop())) - found
        found |= new
        waiting += [flat.variables[name] for name in new if name in flat.variables]
    return found - flat.variables.keys()


def _fixed_time(event: SbmlEvent) -> float | None:
    match event.flat.when:
        case Call(">" | ">=", (Ref("t"), Number(time))):
            return max(time, 0.0)
    return None


def _may_coincide(one: SbmlEvent, other: SbmlEvent) -> bool:
    first, second = _fixed_time(one), _fixed_time(other)
    return one is not other and (first is None or second is None or first == second)
