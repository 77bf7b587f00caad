"""The recursion of Black and Ross (2015), level by level. It is compiled once for all models.

With q_j(x) the rate of move j in state x, and q(x) their sum, each state of a level gets

    p(x) = sum over j of flow_j(x - change_j)     the probability of passing through x
    flow_j(x) = p(x) q_j(x) / q(x)                the probability of leaving x by move j

and adds p(x) / q(x) to the expected duration. Where a path ends, p(x) is added to the distribution
of the size. `merge_level` finds the states of a level, and the model's inner loop computes their
flows.

A level is split into chunks by its size alone, and the chunks' sums are added in order. The result
is therefore identical, bit for bit, whichever thread computes a chunk.
"""

from __future__ import annotations

import math

from compartmental.native import call, kernel, stopped
from compartmental.native._bundled import pointers
from compartmental_plugins.final_size.records import (
    LONGEST_CALL,
    MOST_CHUNKS,
    PADDING,
    Cursor,
    Extent,
    LoopInput,
    RowEntry,
    Scratch,
    Status,
    Store,
    SweepPlan,
    Tally,
    Total,
)
from compartmental_plugins.final_size.reduction import Counts

_IDLE, _TAKEN = 0, -1
_LEAST_SHARED = 5000
"""A level with fewer transitions than this is faster on one thread."""
_CHUNK_WORK = 32_000
_MOST_POLLS = 200_000
_FAR = 2**62


@kernel(compact=True)
def sweep_levels(
    plan: SweepPlan, store: Store, level: int, work: int, pace: float, threads: int, control: Counts
) -> int:
    """Continue up to this level or this much work. `pace` is the progress shown for one level."""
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
def assist(plan: SweepPlan, store: Store, thread: int, threads: int, control: Counts) -> bool:
    """Compute this thread's part of each level until idle. Returns whether it did any work."""
    mailbox = _mailbox(store, thread)
    waited = 0
    helped = False
    while waited < _MOST_POLLS:
        chunks = pointers.atomic_load(mailbox)
        waited += 1
        if chunks > 0 and pointers.compare_and_swap(mailbox, chunks, _TAKEN):
            _fill_part(plan, store, thread, threads, chunks, thread, control)
            pointers.atomic_store(mailbox, _IDLE)
            waited, helped = 0, True
    return helped


@kernel(inline=True)
def _mailbox(store: Store, thread: int) -> int:
    return store.mailboxes.ctypes.data + 8 * PADDING * thread


@kernel(inline=True)
def _fill_level(plan: SweepPlan, store: Store, threads: int, control: Counts) -> int:
    """Compute the flows of the new level, sharing its chunks among the threads."""
    work = store.extent[store.tally[Tally.SLOT], Extent.STATES] * plan.state_cost
    chunks = 1
    if work >= _LEAST_SHARED:
        chunks = 2
        while chunks < MOST_CHUNKS and work > chunks * _CHUNK_WORK:
            chunks *= 2
    parts = min(threads, chunks)
    for part in range(1, parts):
        pointers.atomic_store(_mailbox(store, part), chunks)
    for part in range(parts):
        # Take back any part that its thread has not started, as that thread may have no core.
        if part == 0 or pointers.compare_and_swap(_mailbox(store, part), chunks, _IDLE):
            _fill_part(plan, store, part, threads, chunks, 0, control)
    for part in range(1, parts):
        while pointers.atomic_load(_mailbox(store, part)) != _IDLE:
            pass
    for chunk in range(chunks):
        if math.isnan(store.times[chunk, 0]) and not stopped(control):
            store.times[chunk, 0] = _fill_chunk(plan, store, chunk, chunks, 0, True)
            if math.isnan(store.times[chunk, 0]):
                return Status.BAD_RATE
        store.sums[Total.DURATION] += store.times[chunk, 0]
    return Status.PAUSED if stopped(control) else Status.READY


@kernel(inline=True)
def _fill_part(
    plan: SweepPlan,
    store: Store,
    part: int,
    threads: int,
    chunks: int,
    thread: int,
    control: Counts,
) -> None:
    parts = min(threads, chunks)
    for chunk in range(part * chunks // parts, (part + 1) * chunks // parts):
        if not stopped(control):
            store.times[chunk, 0] = _fill_chunk(plan, store, chunk, chunks, thread, False)


@kernel(compact=True)
def _fill_chunk(
    plan: SweepPlan, store: Store, chunk: int, chunks: int, thread: int, bisect: bool
) -> float:
    """Compute the flows of one chunk, and return the expected time spent in it.

    The result is NaN if a state has no exit or an invalid rate. With `bisect`, such states are
    located and absorbed, and NaN then means an invalid rate in a state that can be reached.
    """
    slot = store.tally[Tally.SLOT]
    rows = store.rows
    job = store.jobs[thread]
    states = store.extent[slot, Extent.STATES]
    moves = len(plan.delays)
    first = slot * store.most_rows
    at, stop = states * chunk // chunks, states * (chunk + 1) // chunks
    number = _row_holding(store, first, store.extent[slot, Extent.ROWS], at)
    time = 0.0
    flows = store.flows.ctypes.data
    stride = 8 * store.flows.shape[1]
    longest = LONGEST_CALL
    while at < stop:
        row = first + number
        t = rows[row, RowEntry.LOW] + at - rows[row, RowEntry.OFFSET]
        count = min(rows[row, RowEntry.HIGH] - t, stop - at, longest)
        for j in range(moves):
            low, high, stream, offset = source(plan, store, number, j)
            job[LoopInput.SOURCES + j] = store.zeros.ctypes.data
            if t < low:
                count = min(count, low - t)
            elif t < high:
                count = min(count, high - t)
                job[LoopInput.SOURCES + j] = flows + stream * stride + 8 * (offset + t - low)
        job[LoopInput.TARGET], job[LoopInput.STRIDE] = (
            flows + slot * moves * stride + 8 * at,
            stride,
        )
        for k in range(plan.first_stop - RowEntry.STATES):
            job[LoopInput.SOURCES + moves + k] = value_at(plan, store, row, RowEntry.STATES + k, t)
        scratch = store.scratch[thread]
        call(plan.inner_loop, plan.values, scratch, job, count)
        if scratch[Scratch.VALID] and scratch[Scratch.TIME] < math.inf:
            time += scratch[Scratch.TIME]
            longest = min(2 * longest, LONGEST_CALL)
        elif bisect and count > 1:
            longest, count = count // 2, 0
        elif not (bisect and _end_here(plan, store, number, t, at, scratch[Scratch.VALID])):
            return math.nan
        at += count
        number += t + count == rows[row, RowEntry.HIGH]
    return time


@kernel(inline=True)
def _row_holding(store: Store, first: int, count: int, at: int) -> int:
    low, high = 0, count
    while high - low > 1:
        middle = (low + high) // 2
        if store.rows[first + middle, RowEntry.OFFSET] <= at:
            low = middle
        else:
            high = middle
    return low


@kernel(inline=True)
def _end_here(plan: SweepPlan, store: Store, number: int, t: int, at: int, valid: float) -> bool:
    """Absorb a state that has no exit. False if it has an invalid rate and can be reached."""
    slot = store.tally[Tally.SLOT]
    moves = len(plan.delays)
    row = slot * store.most_rows + number
    mass = mass_at(plan, store, number, t)
    for j in range(moves):
        store.flows[slot * moves + j, at] = 0.0
    if mass > 0 and not valid:
        store.tally[Tally.BAD_ROW], store.tally[Tally.BAD_T] = row, t
        return False
    if mass > 0:
        store.distribution[value_at(plan, store, row, RowEntry.SIZE, t)] += mass
        store.sums[Total.STUCK] += mass
    return True


@kernel(compact=True)
def merge_level(plan: SweepPlan, store: Store, control: Counts) -> int:
    """Find the rows of a new level, by merging the shifted rows of the levels that lead to it.

    If it returns to ask for more memory, the next call continues from the same row.
    """
    tally = store.tally
    slot = tally[Tally.SLOT]
    if not tally[Tally.BEGUN]:
        tally[Tally.BEGUN] = 1
        store.extent[slot, Extent.ROWS] = store.extent[slot, Extent.STATES] = 0
        for j in range(len(plan.delays)):
            origin = slot - plan.delays[j]
            store.cursors[j, Cursor.ORIGIN] = origin if origin >= 0 else origin + len(store.extent)
            store.cursors[j, Cursor.NEXT] = 0
    while not stopped(control):
        number, offset = store.extent[slot, Extent.ROWS], store.extent[slot, Extent.STATES]
        if number == store.most_rows:
            tally[Tally.WANTED] = number + 1
            return Status.NEEDS_ROWS
        row = slot * store.most_rows + number
        if not _gather(plan, store, row, number):
            return Status.READY
        low, high = store.rows[row, RowEntry.LOW], store.rows[row, RowEntry.HIGH]
        tally[Tally.WANTED] = offset + high - low
        if tally[Tally.WANTED] > store.flows.shape[1]:
            return Status.NEEDS_STATES
        end = high - 1 if plan.direction[RowEntry.SIZE] > 0 else low
        tally[Tally.WANTED] = value_at(plan, store, row, RowEntry.SIZE, end) + 1
        if low < high and tally[Tally.WANTED] > len(store.distribution):
            return Status.NEEDS_SIZES
        width = _trim(plan, store, row, number)
        store.rows[row, RowEntry.OFFSET] = offset
        store.extent[slot, Extent.ROWS] += width > 0
        store.extent[slot, Extent.STATES] += width
        tally[Tally.WORK] += plan.row_cost + plan.state_cost * width
        for j in range(len(plan.delays)):
            store.cursors[j, Cursor.NEXT] += store.parents[number, j] >= 0
    return Status.PAUSED


@kernel(inline=True)
def _gather(plan: SweepPlan, store: Store, row: int, number: int) -> bool:
    """Create the row with the smallest key that any move leads to next. False if there is none."""
    rows = store.rows
    shifts = plan.shifts
    first = -1
    first_row = 0
    for j in range(len(shifts)):
        store.parents[number, j] = -1
        origin, head = store.cursors[j, Cursor.ORIGIN], store.cursors[j, Cursor.NEXT]
        if head == store.extent[origin, Extent.ROWS]:
            continue
        parent = origin * store.most_rows + head
        order = -1
        if first >= 0:
            order = 0
            for key in plan.keys:
                order = rows[parent, key] + shifts[j, key] - rows[first_row, key]
                order -= shifts[first, key]
                if order:
                    break
        if order < 0:
            first, first_row = j, parent
        if order <= 0:
            store.parents[number, j] = head
    if first < 0:
        return False
    for j in range(first):
        store.parents[number, j] = -1
    rows[row, RowEntry.LOW], rows[row, RowEntry.HIGH] = _span(plan, store, number)
    for column in range(RowEntry.SIZE, rows.shape[1]):
        rows[row, column] = rows[first_row, column] + shifts[first, column]
    return True


@kernel(inline=True)
def _span(plan: SweepPlan, store: Store, number: int) -> tuple[int, int]:
    """The range of `t` in a new row that receives any flow. Some moves mostly have none."""
    least, most = _FAR, -_FAR
    for j in range(len(plan.delays)):
        low, high, stream, offset = source(plan, store, number, j)
        offset -= low
        while low < min(high, least) and store.flows[stream, offset + low] == 0:
            low += 1
        while high > max(low, most) and store.flows[stream, offset + high - 1] == 0:
            high -= 1
        if low < high:
            least, most = min(least, low), max(most, high)
    return (least, most) if least < most else (0, 0)


@kernel(inline=True)
def _trim(plan: SweepPlan, store: Store, row: int, number: int) -> int:
    """Remove finished and unlikely states from both ends of a row, and return how many are left.

    A stop is linear along a row, so if it is positive at both ends it is positive between them.
    """
    rows = store.rows
    end = RowEntry.LOW
    while end <= RowEntry.HIGH and rows[row, RowEntry.LOW] < rows[row, RowEntry.HIGH]:
        t = rows[row, end] - (end == RowEntry.HIGH)  # `HIGH` is one past the last
        mass = mass_at(plan, store, number, t)
        trapped = value_at(plan, store, row, RowEntry.TRAPPED, t) > 0
        finished = trapped
        for stop in range(plan.first_stop, rows.shape[1]):
            finished |= value_at(plan, store, row, stop, t) <= 0
        if finished and mass > 0:
            store.distribution[value_at(plan, store, row, RowEntry.SIZE, t)] += mass
            store.sums[Total.STUCK] += mass if trapped else 0.0
        elif mass <= plan.floor:
            store.sums[Total.LOST] += mass
        else:
            end += 1
            continue
        rows[row, end] += 1 if end == RowEntry.LOW else -1
    return rows[row, RowEntry.HIGH] - rows[row, RowEntry.LOW]


@kernel(inline=True)
def value_at(plan: SweepPlan, store: Store, row: int, column: int, t: int) -> int:
    return store.rows[row, column] + t * plan.direction[column]


@kernel(inline=True)
def mass_at(plan: SweepPlan, store: Store, number: int, t: int) -> float:
    """The probability of passing through one state of the new level."""
    mass = 0.0
    for j in range(len(plan.delays)):
        low, high, stream, offset = source(plan, store, number, j)
        if low <= t < high:
            mass += store.flows[stream, offset + t - low]
    return mass


@kernel(inline=True)
def source(plan: SweepPlan, store: Store, number: int, j: int) -> tuple[int, int, int, int]:
    """The range of `t` that a move feeds in a row of the new level, and where that flow starts."""
    if store.parents[number, j] < 0:
        return _FAR, _FAR, 0, 0
    origin = store.cursors[j, Cursor.ORIGIN]
    shift = plan.shifts[j, RowEntry.LOW]
    parent = origin * store.most_rows + store.parents[number, j]
    low, high = (
        store.rows[parent, RowEntry.LOW] + shift,
        store.rows[parent, RowEntry.HIGH] + shift,
    )
    return low, high, origin * len(plan.delays) + j, store.rows[parent, RowEntry.OFFSET]
