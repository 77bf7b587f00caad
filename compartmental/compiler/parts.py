"""Split a network into parts, such as herds, that only scheduled events connect."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from compartmental.compiler.dependencies import reached, reads
from compartmental.compiler.network import Network, structure_of
from compartmental.compiler.passes.lowering import Lowered
from compartmental.compiler.program import Kind, Program
from compartmental.compiler.stoichiometry import matrix
from compartmental.compiler.timetable import (
    END_OF_MOVES,
    FIRST_MOVE,
    KEEPS_STAGE,
    SOURCE,
    STAGES,
    TARGET,
    TEST,
    Timetable,
)
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Ref, is_call, refs
from compartmental.spec.definition import TIME


@dataclass(frozen=True)
class Parts:
    """Sets of slots such that no reaction or trigger of one changes what another reads."""

    count: int
    of_slot: Array
    """For each slot of a compact frame, the number of its part, or -1 if it is in none."""
    deadlines: Array
    """Rows of (slot of a comparison such as `t >= end`, slot of `end`, 1 if it turns only after
    that time), for those whose `end` a trigger sets."""
    has_only_rows: bool
    """Whether nothing happens at set times but moves by row, whose amounts read no variable."""


def independent_parts(network: Network) -> Parts | None:
    """Find the parts. None if anything varies with time, other than by jumps at known times."""
    structure = structure_of(network)
    lowered, program, table = structure.lowered, structure.program, structure.timetable
    size = program.compact_size
    follow_state = program.stateful.intersection(program.jumps)
    computed = {statement.target.name for statement in program.updates()}
    if follow_state & program.timed or computed & program.drifting:
        return None
    followers = [
        s for s in program.statements if program.blocks[s.target.name].kind == Kind.SETTING
    ]
    graph = (network.reads + reads(program, None, followers))[:size, :size]
    triggers, written = _written_by_triggers(table)
    has_only_rows = _has_only_rows(lowered)
    states = np.arange(structure.states.start, structure.states.stop)
    moved = states[structure.set_by_events] if has_only_rows else written[np.isin(written, states)]
    holders = sparse.coo_array(structure.spread[:, moved - structure.states.start])
    changes, guards = structure.changes.tocoo(), structure.sides.guards.tocoo()
    rates = network.rate_slots.start
    links = [
        (changes.col + rates, changes.row),
        (guards.col + rates, guards.row + structure.states.start),
        (moved[holders.col], holders.row),
        (triggers, written),
    ]
    sources = np.concatenate(
        [changes.row, holders.row, written, np.arange(rates, network.rate_slots.stop)]
    )
    is_moving = reached(graph, sources)
    # A total that nothing reads, such as the number infected, connects nothing.
    totals = program.span(Kind.TOTAL)
    is_moving[totals] &= np.bincount(graph.indices, minlength=size)[totals] > 0
    is_moving[triggers] = True
    rows, columns = (np.concatenate(each) for each in zip(graph.nonzero(), *links, strict=True))
    kept = is_moving[rows] & is_moving[columns]
    edges = matrix([(rows[kept], columns[kept], np.ones(kept.sum()))], (size, size))
    components = connected_components(edges, directed=False)[1]
    numbers, moving_parts = np.unique(components[is_moving], return_inverse=True)
    of_slot = np.full(size, -1)
    of_slot[is_moving] = moving_parts
    deadlines = _deadlines(program, is_moving)
    return None if deadlines is None else Parts(len(numbers), of_slot, deadlines, has_only_rows)


def _written_by_triggers(table: Timetable) -> tuple[Array, Array]:
    """Pairs of a trigger's slot and a slot that its event changes, as two arrays."""
    triggers, written = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
    for number in np.flatnonzero(table.events[:, TEST] >= 0):
        test, first, end = table.events[number, [TEST, FIRST_MOVE, END_OF_MOVES]]
        own = [table.writes[number][:, 1]]
        for move in table.moves[first:end]:
            stages = np.arange(move[STAGES])
            own += [move[SOURCE] + stages] if move[SOURCE] >= 0 else []
            own += [move[TARGET] + stages * move[KEEPS_STAGE]] if move[TARGET] >= 0 else []
        written.append(np.concatenate(own))
        triggers.append(np.full(len(written[-1]), test))
    return np.concatenate(triggers), np.concatenate(written)


def _has_only_rows(lowered: Lowered) -> bool:
    program = lowered.program
    if not lowered.events or not all(each.by_row and not each.writes for each in lowered.events):
        return False
    amounts = {move.amount for each in lowered.events for move in each.moves}
    read = (ref for s in program.statements if s.target.name in amounts for ref in refs(s.value))
    is_timed = not program.timed.isdisjoint(program.live)
    return not is_timed and all(program.blocks[ref.name].kind != Kind.VARIABLE for ref in read)


def _deadlines(program: Program, is_moving: Array) -> Array | None:
    """`Parts.deadlines`, or None if a trigger changes any other kind of condition on time."""
    found = [np.zeros((0, 3), np.int64)]
    switches = program.timed.intersection(program.jumps)
    for statement in (s for s in program.statements if s.target.name in switches):
        slots = program.slots(statement.target, statement.loops).ravel()
        if not is_moving[slots].any():
            continue
        value = statement.value
        if not (is_call(value, ">=", ">", "<", "<=") and Ref(TIME) in value.arguments):
            return None
        is_time_first = value.arguments[0] == Ref(TIME)
        end = value.arguments[is_time_first]
        if not isinstance(end, Ref) or program.blocks[end.name].kind != Kind.SETTING:
            return None
        is_after = (value.function in (">", "<=")) == is_time_first
        ends = program.slots(end, statement.loops).ravel()
        found.append(
            np.column_stack([slots, ends, np.full(len(slots), is_after)])[is_moving[slots]]
        )
    return np.vstack(found)
