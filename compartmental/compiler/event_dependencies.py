"""What must be computed again after an event, so that an event costs only what it touches."""

from __future__ import annotations

from itertools import groupby

import numpy as np
from scipy import sparse

from compartmental.compiler.dependencies import downstream, downstream_within, reads
from compartmental.compiler.passes.lowering import Lowered
from compartmental.compiler.program import Kind
from compartmental.compiler.timetable import TEST, Timetable
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import work

_FEWEST_FIRINGS = 33
"""With fewer events or rows than this, finding the dependencies costs more than it saves."""
_MOST_EDGES = 5_000_000


def event_readers(
    lowered: Lowered, table: Timetable
) -> tuple[sparse.csc_array, sparse.csc_array] | None:
    """Find what each setting, state and total leads to, among the slots that events read.

    Returns:
        Two matrices with a column for each slot up to the last total. The rows of the first are
        the slots to compute again, and those of the second the events to test again. None if it is
        better to refresh the whole frame after each event.
    """
    program = lowered.program
    if sum(max(each.size, each.rows) for each in lowered.events) < _FEWEST_FIRINGS:
        return None
    roots = {each.test for each in lowered.events if each.test}
    roots.update(block.name for block in program.of_kind(Kind.NEW_VALUE))
    needed = program.needed_by(roots, given=Kind.SETTING)
    statements = [s for s in program.updates() if s.target.name in needed]
    if sum(work(s.value) * s.size for s in statements) > _MOST_EDGES:
        return None
    inputs = sparse.eye_array(program.size, program.span(Kind.TOTAL).stop, format="csc")
    readers = downstream_within(reads(program, None, statements), inputs, _MOST_EDGES)
    if readers is None:
        return None
    triggered = np.flatnonzero(table.events[:, TEST] >= 0)
    entries = np.ones(len(triggered), bool), (triggered, table.events[triggered, TEST])
    triggers = sparse.csr_array(entries, (len(table.events), program.size))
    return readers, sparse.csc_array(triggers @ readers)


def follower_slots(lowered: Lowered, table: Timetable) -> list[Array]:
    """For each event number, the slots of the parameters to compute again, in order.

    A stratum of an event usually changes only its own stratum of these. But a parameter that some
    event also sets is defined afresh in all its strata.
    """
    program = lowered.program
    are_set = {target.name for each in lowered.events for _, target in each.writes}
    found: list[Array] = []
    for each, _ in groupby(table.written):
        slots = program.slots_of(each.followers)
        if each.size < _FEWEST_FIRINGS or not len(slots) or not are_set.isdisjoint(each.followers):
            found += [slots] * each.size
            continue
        targets = np.array([own[:, 1] for own in table.writes[len(found) :][: each.size]])
        strata = np.repeat(np.arange(each.size), targets.shape[1])
        entries = np.ones(targets.size, bool), (targets.ravel(), strata)
        changed = sparse.csc_array(entries, (program.size, each.size))
        statements = [s for s in program.statements if s.target.name in each.followers]
        reached = downstream(reads(program, None, statements), changed)
        ranked = sparse.csc_array(reached[slots]).sorted_indices()
        found += np.split(slots[ranked.indices], ranked.indptr[1:-1])
    return found
