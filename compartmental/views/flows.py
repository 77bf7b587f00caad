"""The arrows of a flow diagram: what moves between compartments, and who infects whom."""

from __future__ import annotations

from dataclasses import dataclass, field

from compartmental.expressions.tree import Expr, Ref, children, is_call
from compartmental.spec.definition import TOTAL, Definition
from compartmental.spec.expansion import expanded


@dataclass
class Arrow:
    """The reactions, or else the events, that lead from one compartment to another."""

    source: str
    """Empty for the outside of the model, as is `target`."""
    target: str
    is_event: bool
    names: list[str] = field(default_factory=list)
    infectors: list[str] = field(default_factory=list)
    """If they are infections, the infected compartments that drive them."""


def arrows_of(definition: Definition) -> list[Arrow]:
    definition = expanded(definition)
    arrows: dict[tuple[str, str, bool], Arrow] = {}

    def add(key: tuple[str, str, bool], name: str, infectors: list[str]) -> None:
        arrow = arrows.setdefault(key, Arrow(*key))
        arrow.names = list(dict.fromkeys([*arrow.names, name.partition("[")[0]]))
        arrow.infectors = list(dict.fromkeys([*arrow.infectors, *infectors]))

    for name, reaction in definition.reactions.items():
        changes = reaction.net_changes
        sources = [ref.name for ref, change in changes.items() if change < 0] or [""]
        targets = [ref.name for ref, change in changes.items() if change > 0] or [""]
        new_cases = sum(n for ref, n in changes.items() if ref.name in definition.infected)
        infectors = _infectors(reaction.rate, definition) if new_cases > 1e-12 else []
        for source, target in ((s, t) for s in sources for t in targets if s or t):
            add((source, target, False), name, infectors if target in definition.infected else [])
    for name, event in definition.events.items():
        for move in event.moves:
            source, target = move.names
            if source == target and (source, target, False) in arrows:  # two loops would overlap
                add((source, target, False), f"{name} (event)", [])
            else:
                add((source, target, True), name, [])
    return list(arrows.values())


def _infectors(rate: Expr, definition: Definition) -> list[str]:
    """The infected compartments that a rate reads, other than in a divisor or a condition."""
    formulas, found = [rate], set[str]()
    for expr in formulas:
        if is_call(expr, "/", "if"):
            formulas += expr.arguments[:1] if expr.function == "/" else expr.arguments[1:]
        elif isinstance(expr, Ref) and expr.name not in found and expr.name != TOTAL:
            found.update([expr.name, *definition.members(expr)])
            if expr.name in definition.variables:
                formulas += definition.variables[expr.name].formulas
        else:
            formulas += children(expr)
    return [name for name in definition.infected if name in found]
