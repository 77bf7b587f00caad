"""Find the rows of a new level, by merging the shifted rows of the levels that lead to it."""

from __future__ import annotations

from compartmental.native import kernel, stopped
from compartmental_plugins.final_size.records import (
    Cursor,
    Extent,
    Plan,
    Row,
    Status,
    Store,
    Sum,
    Tally,
)
from compartmental_plugins.final_size.reduction import Counts

_FAR = 2**62


@kernel(compact=True)
def merge_level(plan: Plan, store: Store, control: Counts) -> int:
    """After a return for more memory, the next call goes on from the same row."""
    tally, slot = store.tally, store.tally[Tally.SLOT]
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
        low, high = store.rows[row, Row.LOW], store.rows[row, Row.HIGH]
        tally[Tally.WANTED] = offset + high - low
        if tally[Tally.WANTED] > store.flows.shape[1]:
            return Status.NEEDS_STATES
        end = high - 1 if plan.direction[Row.SIZE] > 0 else low
        tally[Tally.WANTED] = value_at(plan, store, row, Row.SIZE, end) + 1
        if low < high and tally[Tally.WANTED] > len(store.law):
            return Status.NEEDS_SIZES
        width = _trim(plan, store, row, number)
        store.rows[row, Row.OFFSET] = offset
        store.extent[slot, Extent.ROWS] += width > 0
        store.extent[slot, Extent.STATES] += width
        tally[Tally.WORK] += plan.row_cost + plan.state_cost * width
        for j in range(len(plan.delays)):
            store.cursors[j, Cursor.NEXT] += store.parents[number, j] >= 0
    return Status.PAUSED


@kernel(inline=True)
def _gather(plan: Plan, store: Store, row: int, number: int) -> bool:
    """Make the row with the least key that any move leads to next. False if there is none."""
    rows, shifts, first, first_row = store.rows, plan.shifts, -1, 0
    for j in range(len(shifts)):
        store.parents[number, j] = -1
        origin, head = store.cursors[j, Cursor.ORIGIN], store.cursors[j, Cursor.NEXT]
        if head == store.extent[origin, Extent.ROWS]:
            continue
        parent, order = origin * store.most_rows + head, -1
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
    rows[row, Row.LOW], rows[row, Row.HIGH] = _span(plan, store, number)
    for column in range(Row.SIZE, rows.shape[1]):
        rows[row, column] = rows[first_row, column] + shifts[first, column]
    return True


@kernel(inline=True)
def _span(plan: Plan, store: Store, number: int) -> tuple[int, int]:
    """The range of `t` that gets any flow in a new row. Some moves have none in most states."""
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
def _trim(plan: Plan, store: Store, row: int, number: int) -> int:
    """Take finished and unlikely states off both ends, and return how many states are left.

    A stop is linear along a row, so if it is positive at both ends it is positive between them.
    """
    rows, end = store.rows, Row.LOW
    while end <= Row.HIGH and rows[row, Row.LOW] < rows[row, Row.HIGH]:
        t = rows[row, end] - (end == Row.HIGH)  # `HIGH` is one past the last
        mass = mass_at(plan, store, number, t)
        trapped = value_at(plan, store, row, Row.TRAPPED, t) > 0
        finished = trapped
        for stop in range(plan.first_stop, rows.shape[1]):
            finished |= value_at(plan, store, row, stop, t) <= 0
        if finished and mass > 0:
            store.law[value_at(plan, store, row, Row.SIZE, t)] += mass
            store.sums[Sum.STUCK] += mass if trapped else 0.0
        elif mass <= plan.floor:
            store.sums[Sum.LOST] += mass
        else:
            end += 1
            continue
        rows[row, end] += 1 if end == Row.LOW else -1
    return rows[row, Row.HIGH] - rows[row, Row.LOW]


@kernel(inline=True)
def value_at(plan: Plan, store: Store, row: int, column: int, t: int) -> int:
    return store.rows[row, column] + t * plan.direction[column]


@kernel(inline=True)
def mass_at(plan: Plan, store: Store, number: int, t: int) -> float:
    """The probability of passing through one state of the new level."""
    mass = 0.0
    for j in range(len(plan.delays)):
        low, high, stream, offset = source(plan, store, number, j)
        if low <= t < high:
            mass += store.flows[stream, offset + t - low]
    return mass


@kernel(inline=True)
def source(plan: Plan, store: Store, number: int, j: int) -> tuple[int, int, int, int]:
    """The range of `t` that a move feeds in a row of the new level, and where that flow starts."""
    if store.parents[number, j] < 0:
        return _FAR, _FAR, 0, 0
    origin, shift = store.cursors[j, Cursor.ORIGIN], plan.shifts[j, Row.LOW]
    parent = origin * store.most_rows + store.parents[number, j]
    low, high = store.rows[parent, Row.LOW] + shift, store.rows[parent, Row.HIGH] + shift
    return low, high, origin * len(plan.delays) + j, store.rows[parent, Row.OFFSET]
