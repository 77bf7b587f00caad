"""The recursion of Black and Ross (2015), level by level. It is compiled once for all models.

With q_j(x) the rate of move j in state x, and q(x) their sum, each state of a level gets

    p(x) = sum over j of flow_j(x - change_j)     the probability of passing through x
    flow_j(x) = p(x) q_j(x) / q(x)                that of leaving it by move j

and adds p(x) / q(x) to the expected duration. Where a path ends, p(x) goes to the law of the size.
`merge_level` finds the states of a level, and the model's inner loop computes their flows.

A level is cut into pieces by its size alone, and their sums are added in order, so the result has
the same bits whichever thread does a piece.
"""

from __future__ import annotations

import math

from compartmental.native import call, kernel, stopped
from compartmental.native._bundled import pointers
from compartmental_plugins.final_size.merging import mass_at, merge_level, source, value_at
from compartmental_plugins.final_size.records import (
    MOST_PIECES,
    PADDING,
    STRETCH,
    Extent,
    Job,
    Plan,
    Row,
    Scratch,
    Status,
    Store,
    Sum,
    Tally,
)
from compartmental_plugins.final_size.reduction import Counts

_IDLE, _TAKEN = 0, -1
_LEAST_SHARED = 5000
"""Transitions in a level below which handing over half of it takes longer than doing it."""
_PIECE = 32_000
_MOST_POLLS = 200_000


@kernel(compact=True)
def sweep_levels(
    plan: Plan, store: Store, level: int, work: int, pace: float, threads: int, control: Counts
) -> int:
    """Go on to this level or this much work. `pace` is the progress that one level makes."""
    tally, slots = store.tally, len(store.extent)
    while tally[Tally.BEGUN] or (tally[Tally.LEVEL] < level and tally[Tally.WORK] < work):
        status = merge_level(plan, store, control)
        if status == Status.READY:
            status = _fill_level(plan, store, threads, control)
        if status != Status.READY:
            return status
        tally[Tally.LEVEL] += 1
        tally[Tally.BEGUN] = 0
        tally[Tally.SLOT] = tally[Tally.SLOT] + 1 if tally[Tally.SLOT] + 1 < slots else 0
        rows = store.extent[tally[Tally.SLOT], Extent.ROWS] = 0
        for slot in range(slots):
            rows += store.extent[slot, Extent.ROWS]
        if not rows:
            return Status.FINISHED
        control[1] = int(tally[Tally.LEVEL] * pace)
    return Status.PAUSED


@kernel(compact=True)
def assist(plan: Plan, store: Store, thread: int, threads: int, control: Counts) -> bool:
    """Do this thread's part of each level until none is offered for a while. Was there any?"""
    mailbox, waited, helped = _mailbox(store, thread), 0, False
    while waited < _MOST_POLLS:
        pieces = pointers.atomic_load(mailbox)
        waited += 1
        if pieces > 0 and pointers.compare_and_swap(mailbox, pieces, _TAKEN):
            _fill_part(plan, store, thread, threads, pieces, thread, control)
            pointers.atomic_store(mailbox, _IDLE)
            waited, helped = 0, True
    return helped


@kernel(inline=True)
def _mailbox(store: Store, thread: int) -> int:
    return store.mailboxes.ctypes.data + 8 * PADDING * thread


@kernel(inline=True)
def _fill_level(plan: Plan, store: Store, threads: int, control: Counts) -> int:
    work, pieces = store.extent[store.tally[Tally.SLOT], Extent.STATES] * plan.state_cost, 1
    if work >= _LEAST_SHARED:
        pieces = 2
        while pieces < MOST_PIECES and work > pieces * _PIECE:
            pieces *= 2
    parts = min(threads, pieces)
    for part in range(1, parts):
        pointers.atomic_store(_mailbox(store, part), pieces)
    for part in range(parts):
        # A part that its thread has not taken by now is done here: that thread may have no core.
        if part == 0 or pointers.compare_and_swap(_mailbox(store, part), pieces, _IDLE):
            _fill_part(plan, store, part, threads, pieces, 0, control)
    for part in range(1, parts):
        while pointers.atomic_load(_mailbox(store, part)) != _IDLE:
            pass
    for piece in range(pieces):
        if math.isnan(store.times[piece, 0]) and not stopped(control):
            store.times[piece, 0] = _fill_piece(plan, store, piece, pieces, 0, True)
            if math.isnan(store.times[piece, 0]):
                return Status.BAD_RATE
        store.sums[Sum.DURATION] += store.times[piece, 0]
    return Status.PAUSED if stopped(control) else Status.READY


@kernel(inline=True)
def _fill_part(
    plan: Plan, store: Store, part: int, threads: int, pieces: int, thread: int, control: Counts
) -> None:
    parts = min(threads, pieces)
    for piece in range(part * pieces // parts, (part + 1) * pieces // parts):
        if not stopped(control):
            store.times[piece, 0] = _fill_piece(plan, store, piece, pieces, thread, False)


@kernel(compact=True)
def _fill_piece(
    plan: Plan, store: Store, piece: int, pieces: int, thread: int, bisect: bool
) -> float:
    """The time spent in a piece. NaN if a state in it has no way out, or a bad rate. With `bisect`
    such states are found and settled, and NaN means a bad rate in one that is reached."""
    slot, rows, job = store.tally[Tally.SLOT], store.rows, store.jobs[thread]
    states, moves, first = (
        store.extent[slot, Extent.STATES],
        len(plan.delays),
        slot * store.most_rows,
    )
    at, stop = states * piece // pieces, states * (piece + 1) // pieces
    number, time = _row_holding(store, first, store.extent[slot, Extent.ROWS], at), 0.0
    flows, stride = store.flows.ctypes.data, 8 * store.flows.shape[1]
    longest = STRETCH
    while at < stop:
        row = first + number
        t = rows[row, Row.LOW] + at - rows[row, Row.OFFSET]
        count = min(rows[row, Row.HIGH] - t, stop - at, longest)
        for j in range(moves):
            low, high, stream, offset = source(plan, store, number, j)
            job[Job.SOURCES + j] = store.zeros.ctypes.data
            if t < low:
                count = min(count, low - t)
            elif t < high:
                count = min(count, high - t)
                job[Job.SOURCES + j] = flows + stream * stride + 8 * (offset + t - low)
        job[Job.TARGET], job[Job.STRIDE] = flows + slot * moves * stride + 8 * at, stride
        for k in range(plan.first_stop - Row.STATES):
            job[Job.SOURCES + moves + k] = value_at(plan, store, row, Row.STATES + k, t)
        scratch = store.scratch[thread]
        call(plan.inner_loop, plan.values, scratch, job, count)
        if scratch[Scratch.VALID] and scratch[Scratch.TIME] < math.inf:
            time += scratch[Scratch.TIME]
            longest = min(2 * longest, STRETCH)
        elif bisect and count > 1:
            longest, count = count // 2, 0
        elif not (bisect and _end_here(plan, store, number, t, at, scratch[Scratch.VALID])):
            return math.nan
        at += count
        number += t + count == rows[row, Row.HIGH]
    return time


@kernel(inline=True)
def _row_holding(store: Store, first: int, count: int, at: int) -> int:
    low, high = 0, count
    while high - low > 1:
        middle = (low + high) // 2
        if store.rows[first + middle, Row.OFFSET] <= at:
            low = middle
        else:
            high = middle
    return low


@kernel(inline=True)
def _end_here(plan: Plan, store: Store, number: int, t: int, at: int, valid: float) -> bool:
    """Settle a state that nothing leaves. False if the reason is a bad rate, and it is reached."""
    slot, moves = store.tally[Tally.SLOT], len(plan.delays)
    row, mass = slot * store.most_rows + number, mass_at(plan, store, number, t)
    for j in range(moves):
        store.flows[slot * moves + j, at] = 0.0
    if mass > 0 and not valid:
        store.tally[Tally.BAD_ROW], store.tally[Tally.BAD_T] = row, t
        return False
    if mass > 0:
        store.law[value_at(plan, store, row, Row.SIZE, t)] += mass
        store.sums[Sum.STUCK] += mass
    return True
