"""Split a model whose strata never interact into one small model, with a case for each stratum."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compartmental.compiler.frames import sort_queue
from compartmental.compiler.network import Network, compile_model, structure_of
from compartmental.compiler.passes.lowering import PER_EVENT
from compartmental.compiler.passes.rewriting import LITERALS
from compartmental.compiler.program import Block, Kind
from compartmental.compiler.structure import Structure
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import (
    Expr,
    Loop,
    Position,
    Sum,
    map_subscripts,
    subscripts_of,
    transform,
    walk,
)
from compartmental.spec.definition import Definition, Dimension, Entries, Quantity
from compartmental.spec.formulas import map_formulas
from compartmental.spec.model import Model


@dataclass(frozen=True)
class Separation:
    """The network of one stratum, and where each stratum lies in the full network."""

    network: Network
    slots: Array
    """By stratum and slot of a compact frame of `network`: the slot of the full network's frame
    that it stands for, or -1 if it keeps its own value."""

    def frames(self, frame: Array) -> Array:
        """A frame of `network` for each stratum, from a frame of the full network."""
        frames = np.tile(self.network.frame(), (len(self.slots), 1))
        own = np.flatnonzero(self.slots[0] >= 0)
        frames[:, own] = frame[self.slots[:, own]]
        program = structure_of(self.network).program
        for queue in program.queues:
            sort_queue(program, queue, frames)
        return frames


def separation(network: Network, fewest: int) -> Separation | None:
    """Split a network along a dimension whose strata each have their own conditions.

    Args:
        network: The model.
        fewest: The least number of strata for which it is worth it.

    Returns:
        None unless there is such a dimension, its strata are independent, and no event changes the
        number infected.
    """
    structure = structure_of(network)
    program, written = structure.program, structure.written
    if program.supports or written.has_sparse_parts or structure.lowered.kept:
        return None
    if not program.stateful.intersection(program.jumps):
        return None
    if (structure.set_by_events * network.infected).any():
        return None
    for name, dimension in written.dimensions.items():
        is_large = len(dimension.labels) >= fewest and not dimension.group
        if is_large and _are_independent(structure, name):
            single = compile_model(Model(_with_one_stratum(written, name)))
            slots = _slot_map(structure, structure_of(single), name)
            return None if slots is None else Separation(single, slots)
    return None


def _axes(loops: Iterable[Loop], dimension: str) -> list[int]:
    return [axis for axis, loop in enumerate(loops) if loop.dimension == dimension]


def _are_independent(structure: Structure, dimension: str) -> bool:
    """Whether every state belongs to one stratum, and reads and changes only that stratum."""
    program, lowered = structure.program, structure.lowered
    for block in program.of_kind(Kind.STATE, Kind.RATE):
        if len(_axes(block.loops, dimension)) != 1:
            return False
    for name in program.live & program.stateful:
        if not _axes(program.blocks[name].loops, dimension):
            return False
    if any(q.is_table and dimension in q.dimensions for q in structure.written.parameters.values()):
        return False
    uses: list[tuple[tuple[Loop, ...], Expr]] = []
    for statement in (s for s in program.statements if s.target.name in program.live):
        uses += [(statement.loops, statement.target), (statement.loops, statement.value)]
    for each in lowered.reactions.values():
        uses += [(each.reaction.loops, ref) for ref in each.reaction.compartments]
    for event in lowered.events:
        ends = (ref for move in event.event.moves for ref in (move.source, move.target) if ref)
        uses += [(event.event.loops, ref) for ref in ends]
        for name, target in event.writes:
            loops = program.blocks[name].loops
            if len(_axes(loops, dimension)) != len(
                _axes(program.blocks[target.name].loops, dimension)
            ):
                return False
            uses.append((loops, target))
    return all(_stays_in_stratum(expr, loops, dimension) for loops, expr in uses)


def _stays_in_stratum(expr: Expr, loops: tuple[Loop, ...], dimension: str) -> bool:
    own = [loop.variable for loop in loops if loop.dimension == dimension]
    for node in walk(expr):
        if isinstance(node, Sum) and node.loop.dimension == dimension:
            return False
        for subscript in (s for s in subscripts_of(node) if s.dimension == dimension):
            if isinstance(node, Position) or subscript.offset or [subscript.variable] != own:
                return False
    return len(own) <= 1


def _with_one_stratum(definition: Definition, dimension: str) -> Definition:
    """A model of the same form, in which a dimension has one label. Its values are arbitrary."""

    def narrowed(loop: Loop) -> Loop:
        return replace(loop, size=1) if loop.dimension == dimension else loop

    def formula(expr: Expr) -> Expr:
        expr = transform(
            expr, lambda n: replace(n, loop=narrowed(n.loop)) if isinstance(n, Sum) else n
        )
        return map_subscripts(
            expr, lambda s: replace(s, size=1, offset=0) if s.dimension == dimension else s
        )

    def entry(each: Any) -> Any:
        changes: dict[str, Any] = {"loops": tuple(map(narrowed, each.loops))}
        for key in ("assignments", "scales"):
            if hasattr(each, key):
                changes[key] = tuple(map(entry, getattr(each, key)))
        if isinstance(each, Quantity) and isinstance(each.value, Entries):
            first = tuple(slice(loop.size) for loop in changes["loops"])
            axes = _axes(each.loops, dimension)
            kept = {k: f for k, f in each.value.formulas.items() if not any(k[a] for a in axes)}
            changes["value"] = Entries(each.value.numbers[first], kept)
        return replace(each, **changes)

    sections: dict[str, Any] = {
        key: {name: entry(each) for name, each in getattr(definition, key).items()}
        for key in (
            "parameters",
            "compartments",
            "variables",
            "reactions",
            "events",
            "interventions",
        )
    }
    dimensions = definition.dimensions | {dimension: Dimension((f"one {dimension}",))}
    single = replace(
        definition, **sections, dimensions=dimensions, stage_shares={}, starts_at_equilibrium=False
    )
    return map_formulas(single, formula)


def _slot_map(full: Structure, single: Structure, dimension: str) -> Array | None:
    """`Separation.slots`, or None if the two programs do not have the same blocks."""
    program = single.program
    count = len(full.written.dimensions[dimension].labels)
    if program.size > program.compact_size:
        return None

    def by_stratum(slots: Array, loops: tuple[Loop, ...]) -> Array:
        shaped = slots.reshape([loop.size for loop in loops])
        if not (axes := _axes(loops, dimension)):
            return shaped.reshape(1, -1)
        return np.moveaxis(shaped, axes[0], 0).reshape(count, -1)

    slots = np.full((count, program.size), -1)
    own = {LITERALS, *(name for q in program.queues for name in (q.times, q.entries))}
    kinds = Kind.TIME, Kind.CONSTANT, Kind.SETTING, Kind.STATE, Kind.RATE, Kind.CELLS
    for block in (each for each in program.of_kind(*kinds) if each.name not in own):
        other: Block | None = full.program.blocks.get(block.name)
        if other is None or other.kind != block.kind:
            return None
        is_unused = block.kind == Kind.CONSTANT and block.name not in program.live
        if is_unused and len(_axes(other.loops, dimension)) > 1:
            continue
        found = by_stratum(np.r_[other.span], other.loops)
        if found.shape[1] != block.size:
            return None
        slots[:, block.span] = found
    first, source = single.memory.start + PER_EVENT, full.memory.start + PER_EVENT
    slots[:, single.memory.start : first] = np.arange(full.memory.start, source)
    for each in full.lowered.events:
        found = by_stratum(source + np.arange(3 * each.size), (*each.event.loops, Loop("", "", 3)))
        slots[:, first : first + found.shape[1]] = found
        first += found.shape[1]
        source += 3 * each.size
    return slots
