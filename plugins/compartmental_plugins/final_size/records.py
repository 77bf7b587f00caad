"""The records that the kernels take: the plan of a sweep, and its memory, which can grow."""

from __future__ import annotations

from collections import namedtuple
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmental.native import FloatRows, Floats, IntegerRows, Integers, Record
from compartmental.native._bundled import pointers
from compartmental_plugins.final_size.reduction import Counts

if TYPE_CHECKING:
    from compartmental_plugins.final_size.inner_loop import InnerLoop


def _numbered(group: str, names: str) -> Any:
    """Names for 0, 1, 2 and so on, which kernels take as constants."""
    return namedtuple(group, names)(*range(len(names.split())))


RowEntry = _numbered("RowEntry", "LOW HIGH OFFSET SIZE TRAPPED STATES")
"""The columns of a row: its range of `t`, where its flows start, and its values at `t = 0`. After
the states come the *stops*: sums of states that end a path when one of them is 0."""
Tally = _numbered("Tally", "LEVEL SLOT BEGUN WORK WANTED BAD_ROW BAD_T")
"""The current level, its slot in the ring and whether it has begun; the work so far; the length to
which an array must grow; and the state that has an invalid rate."""
Total = _numbered("Total", "DURATION LOST STUCK")
"""The expected duration, the probability that was trimmed, and the probability of never ending."""
Extent = _numbered("Extent", "ROWS STATES")
Cursor = _numbered("Cursor", "ORIGIN NEXT")
Status = _numbered("Status", "PAUSED FINISHED NEEDS_ROWS NEEDS_STATES NEEDS_SIZES BAD_RATE READY")
LoopInput = _numbered("LoopInput", "TARGET STRIDE TABLES SOURCES")
"""For the inner loop: the address of the first move's outflow, the bytes from that to the next, and
the addresses of the general loop's tables and of each move's inflow. Then comes the first state."""
Scratch = _numbered("Scratch", "TIME VALID FRAME")
"""From the inner loop: the expected time in its states, and whether all their rates were valid."""
LONGEST_CALL = 4096
"""The largest number of states for one call of the inner loop."""
MOST_CHUNKS = 256
PADDING = 16
"""The words between the data of different threads, so that they share no cache line."""
_FIRST_ROWS = 32
_FIRST_STATES = 584
_FIRST_SIZES = 256
_ZEROS = np.zeros(LONGEST_CALL)


@dataclass(frozen=True, eq=False)
class SweepPlan(Record):
    shifts: IntegerRows
    """For each move, what it adds to the columns of a row."""
    direction: Integers
    """What a step of `t` adds to them."""
    delays: Integers
    keys: Integers
    first_stop: int
    floor: float
    inner_loop: int
    values: Floats
    state_cost: int
    row_cost: int


@dataclass(frozen=True, eq=False)
class Store(Record):
    """A ring buffer of levels: the current one, and as many earlier ones as the longest delay."""

    rows: IntegerRows
    """For each slot of the ring, `most_rows` rows in the order of their keys."""
    most_rows: int
    flows: FloatRows
    """For each slot and then each move: the probability of leaving each state by that move."""
    extent: IntegerRows
    parents: IntegerRows
    """For each row of the new level and each move, the row that it comes from, or -1."""
    cursors: IntegerRows
    """For each move, the slot that it comes from and the next row there."""
    distribution: Floats
    tally: Integers
    sums: Floats
    zeros: Floats
    times: FloatRows
    """For each chunk of the level, the time spent in it, or NaN if it must be bisected."""
    jobs: IntegerRows
    scratch: FloatRows
    mailboxes: IntegerRows
    """One for each thread. Through it, a part of a level is offered, taken and returned."""


def first_store(plan: SweepPlan, start: Counts, inner_loop: InnerLoop, threads: int) -> Store:
    """A store with one dummy state, whose last move leads to the initial state with certainty."""
    moves = len(plan.delays)
    slots = int(plan.delays.max()) + 1
    rows = np.empty((slots * _FIRST_ROWS, len(start)), np.int64)
    flows = np.empty((slots * moves, _FIRST_STATES))
    extent = np.zeros((slots, 2), np.int64)
    origin = slots - plan.delays[-1]
    rows[origin * _FIRST_ROWS] = start - plan.shifts[-1]
    extent[origin] = 1
    flows[:, 0] = np.arange(len(flows)) == (origin + 1) * moves - 1
    scratch = np.zeros((threads, Scratch.FRAME + len(inner_loop.frame) + PADDING))
    scratch[:, Scratch.FRAME : -PADDING] = inner_loop.frame
    jobs = np.zeros((threads, LoopInput.SOURCES + moves + len(start) + PADDING), np.int64)
    if inner_loop.records:
        jobs[:, LoopInput.TABLES] = pointers.record_address(inner_loop.records[0])
    return Store(
        rows=rows,
        most_rows=_FIRST_ROWS,
        flows=flows,
        extent=extent,
        parents=np.empty((_FIRST_ROWS, moves), np.int64),
        cursors=np.empty((moves, 2), np.int64),
        distribution=np.zeros(_FIRST_SIZES),
        tally=np.zeros(PADDING, np.int64),
        sums=np.zeros(PADDING),
        zeros=_ZEROS,
        times=np.empty((MOST_CHUNKS, PADDING)),
        jobs=jobs,
        scratch=scratch,
        mailboxes=np.zeros((threads, PADDING), np.int64),
    )


def room_for(wanted: int) -> int:
    """A length with room to spare, at which no two rows of flows map to the same cache sets."""
    return (wanted + wanted // 3) // 512 * 512 + 512 + 72


def bytes_held(store: Store) -> tuple[int, int, int]:
    """The bytes of the rows, the flows and the distribution, in the order of `Status.NEEDS_...`."""
    return store.rows.nbytes + store.parents.nbytes, store.flows.nbytes, store.distribution.nbytes


def bytes_after(store: Store, request: int, wanted: int) -> float:
    """The peak memory while an array is enlarged, when both the old and the new one exist."""
    lengths = (store.most_rows, store.flows.shape[1], len(store.distribution))
    held = bytes_held(store)
    kind = request - Status.NEEDS_ROWS
    return sum(held) + held[kind] * room_for(wanted) / lengths[kind]


def enlarged(store: Store, request: int, wanted: int) -> Store:
    """A copy of the store in which the array that `request` names has room for `wanted`."""
    room = room_for(wanted)
    # A thread that still waits with the old store must never be offered work.
    store = replace(store, mailboxes=np.zeros_like(store.mailboxes))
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
    distribution = np.zeros(room)
    distribution[: len(store.distribution)] = store.distribution
    return replace(store, distribution=distribution)


def mass_in_flight(plan: SweepPlan, store: Store) -> float:
    """Between two levels: the probability that has left one state and not reached the next."""
    moves = len(plan.delays)
    mass = 0.0
    for age in range(1, len(store.extent)):
        slot = (store.tally[Tally.SLOT] - age) % len(store.extent)
        flows = store.flows[slot * moves : (slot + 1) * moves, : store.extent[slot, Extent.STATES]]
        mass += float(flows.sum(axis=1) @ (plan.delays >= age))
    return mass
