"""Make and enlarge the memory of a sweep."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from compartmental.native._bundled import pointers
from compartmental_plugins.final_size.inner_loop import InnerLoop
from compartmental_plugins.final_size.records import (
    MOST_PIECES,
    PADDING,
    STRETCH,
    Extent,
    Job,
    Plan,
    Scratch,
    Status,
    Store,
    Tally,
)
from compartmental_plugins.final_size.reduction import Counts

_FIRST_ROWS, _FIRST_STATES, _FIRST_SIZES = 32, 584, 256
_ZEROS = np.zeros(STRETCH)


def first_store(plan: Plan, start: Counts, inner_loop: InnerLoop, threads: int) -> Store:
    """A store with one made-up state, whose last move leads to the initial state with chance 1."""
    moves, slots = len(plan.delays), int(plan.delays.max()) + 1
    rows = np.empty((slots * _FIRST_ROWS, len(start)), np.int64)
    flows, extent = np.empty((slots * moves, _FIRST_STATES)), np.zeros((slots, 2), np.int64)
    origin = slots - plan.delays[-1]
    rows[origin * _FIRST_ROWS], extent[origin] = start - plan.shifts[-1], 1
    flows[:, 0] = np.arange(len(flows)) == (origin + 1) * moves - 1
    scratch = np.zeros((threads, Scratch.FRAME + len(inner_loop.frame) + PADDING))
    scratch[:, Scratch.FRAME : -PADDING] = inner_loop.frame
    jobs = np.zeros((threads, Job.SOURCES + moves + len(start) + PADDING), np.int64)
    if inner_loop.records:
        jobs[:, Job.TABLES] = pointers.record_address(inner_loop.records[0])
    return Store(
        rows=rows,
        most_rows=_FIRST_ROWS,
        flows=flows,
        extent=extent,
        parents=np.empty((_FIRST_ROWS, moves), np.int64),
        cursors=np.empty((moves, 2), np.int64),
        law=np.zeros(_FIRST_SIZES),
        tally=np.zeros(PADDING, np.int64),
        sums=np.zeros(PADDING),
        zeros=_ZEROS,
        times=np.empty((MOST_PIECES, PADDING)),
        jobs=jobs,
        scratch=scratch,
        mailboxes=np.zeros((threads, PADDING), np.int64),
    )


def room_for(wanted: int) -> int:
    """With room to spare, and such that no two streams of flows fall on the same cache sets."""
    return (wanted + wanted // 3) // 512 * 512 + 512 + 72


def bytes_held(store: Store) -> tuple[int, int, int]:
    """For rows, for flows and for the law, in the order of the kernels' requests."""
    return store.rows.nbytes + store.parents.nbytes, store.flows.nbytes, store.law.nbytes


def bytes_after(store: Store, request: int, wanted: int) -> float:
    """The memory in use while a request is met, when the old array and the new are both alive."""
    lengths = (store.most_rows, store.flows.shape[1], len(store.law))
    held, kind = bytes_held(store), request - Status.NEEDS_ROWS
    return sum(held) + held[kind] * room_for(wanted) / lengths[kind]


def enlarged(store: Store, request: int, wanted: int) -> Store:
    # A thread that still waits with the old store must never be offered work.
    room, store = room_for(wanted), replace(store, mailboxes=np.zeros_like(store.mailboxes))
    if request == Status.NEEDS_ROWS:
        slots, width = len(store.extent), store.rows.shape[1]
        rows = np.empty((slots, room, width), np.int64)
        rows[:, : store.most_rows] = store.rows.reshape(slots, -1, width)
        parents = np.empty((room, store.parents.shape[1]), np.int64)
        parents[: store.most_rows] = store.parents
        return replace(store, rows=rows.reshape(-1, width), most_rows=room, parents=parents)
    if request == Status.NEEDS_STATES:
        flows = np.empty((len(store.flows), room))
        flows[:, : store.flows.shape[1]] = store.flows
        return replace(store, flows=flows)
    law = np.zeros(room)
    law[: len(store.law)] = store.law
    return replace(store, law=law)


def mass_in_flight(plan: Plan, store: Store) -> float:
    """Between two levels: the probability that has left one state and not reached the next."""
    moves, mass = len(plan.delays), 0.0
    for age in range(1, len(store.extent)):
        slot = (store.tally[Tally.SLOT] - age) % len(store.extent)
        flows = store.flows[slot * moves : (slot + 1) * moves, : store.extent[slot, Extent.STATES]]
        mass += float(flows.sum(axis=1) @ (plan.delays >= age))
    return mass
