"""Which compartments hold the same population, because individuals can pass between them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection

from compartmental.spec.definition import Definition, Reaction


def net_changes_by_name(reaction: Reaction) -> dict[str, float]:
    """The change in each compartment, over all its strata."""
    net: dict[str, float] = defaultdict(float)
    for ref, change in reaction.net_changes.items():
        net[ref.name] += change
    return {name: change for name, change in net.items() if change}


def connected_compartments(definition: Definition, names: Collection[str]) -> list[str]:
    """These compartments, and all that reactions or moves join to them, in the model's order."""
    neighbours: dict[str, set[str]] = defaultdict(set)
    pairs = [move.names for event in definition.events.values() for move in event.moves]
    for net in map(net_changes_by_name, definition.reactions.values()):
        pairs += [(a, b) for a in net for b in net if net[a] < 0 < net[b]]
    for source, target in filter(all, pairs):
        neighbours[source].add(target)
        neighbours[target].add(source)
    found = set(names)
    waiting = list(names)
    while waiting:
        new = neighbours[waiting.pop()] - found
        found |= new
        waiting += new
    return [name for name in definition.compartments if name in found]
