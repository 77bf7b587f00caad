"""Look ahead in time: bounds on the rates, and the next instant at which anything jumps.

`bounds` is scratch space of three times a frame's length.
"""

from __future__ import annotations

import math

import numpy as np

from compartmental.compiler.timetable import QUEUE_LENGTH, QUEUE_TIMES
from compartmental.expressions.evaluation import Array
from compartmental.native.jit.intrinsics import call, view
from compartmental.native.jit.kernel import kernel
from compartmental.native.model.frames import (
    first_after,
    move_to,
    next_due,
    table_data,
    table_value,
)
from compartmental.native.model.system import (
    CROSSING_SLOT,
    CROSSING_TIMED,
    KINK_SLOT,
    KINK_STATEFUL,
    TABLE_LENGTH,
    TABLE_SLOT,
    TABLE_START,
    System,
)

_FROZEN, _KINKS = 1, 2
_MOST_UNSETTLED = 64
_FINEST_SCAN = 1e-6


@kernel(inline=True)
def bound(system: System, frame: Array, bounds: Array, start: float, end: float) -> None:
    """Bound whatever depends on time over a span, while the state stands still.

    Args:
        system: The model.
        frame: A fresh frame, which gives the state.
        bounds: Scratch space of three times the length of a frame. For each slot `k` of
            `system.timed`, it gets the least and greatest value at `2 k` and `2 k + 1`.
        start, end: The span. It must not pass a `next_stop`.
    """
    bounds[0], bounds[1] = start, end
    for row in range(len(system.series)):
        slot = system.series[row, TABLE_SLOT]
        first = table_value(system, frame, row, start)
        last = table_value(system, frame, row, end)
        bounds[2 * slot], bounds[2 * slot + 1] = min(first, last), max(first, last)
    for slot in system.timed:
        rebound(system, frame, bounds, slot)


@kernel(inline=True)
def rebound(system: System, frame: Array, bounds: Array, slot: int) -> None:
    """Bound one slot again, over the span of the last `bound`.

    Args:
        system: The model.
        frame: Gives the new state.
        bounds: As `bound` left it.
        slot: One of `system.timed`.
    """
    call(system.bound, frame, bounds, system.table, slot)


@kernel(inline=True)
def enclose(system: System, frame: Array, bounds: Array, slot: int) -> None:
    """Bound one computed slot over ranges of the state and of time. See `system_with_enclose`.

    Args:
        system: The model.
        frame: Gives the constants and settings, and whatever follows from them alone.
        bounds: Holds the range of slot `k` at `2 k` and `2 k + 1`. It must hold those of the time,
            tables, states, totals and computed slots that `slot` reads, and gets that of `slot`.
        slot: A slot that depends on the state or on time. For any other, nothing is defined.
    """
    call(system.enclose, frame, bounds, system.table, slot)


@kernel(inline=True)
def next_stop(system: System, frame: Array, bounds: Array, until: float, frozen: bool) -> float:
    """Find when an event is next scheduled, a table has a row, or a function of time jumps.

    Args:
        system: The model.
        frame: A fresh frame.
        bounds: Scratch space of three times the length of a frame.
        until: How far to look.
        frozen: Whether the state is taken to stand still, so that conditions on state and time
            count too.

    Returns:
        The first such time after the frame's, or else `until`. The new values hold from that very
        time on.
    """
    return _find_stop(system, frame, bounds, until, _FROZEN * frozen)


@kernel(inline=True)
def next_kink(system: System, frame: Array, bounds: Array, until: float, frozen: bool) -> float:
    """As `next_stop`, but also where a `min`, `max` or `abs` makes a rate's time derivative jump.

    Args:
        system: The model.
        frame: A fresh frame.
        bounds: Scratch space of three times the length of a frame.
        until: How far to look.
        frozen: Whether the state is taken to stand still, so that conditions on state and time
            count too.

    Returns:
        The first such time after the frame's, or else `until`.
    """
    return _find_stop(system, frame, bounds, until, _FROZEN * frozen + _KINKS)


@kernel(inline=True)
def _find_stop(system: System, frame: Array, bounds: Array, until: float, flags: int) -> float:
    if not system.next_stop:
        return until
    bounds[0] = until
    call(system.next_stop, frame, bounds, system, flags)
    return float(bounds[0])


def entry_point(frame: Array, bounds: Array, system: System, flags: int) -> None:
    arrays = view(frame, system.size), view(bounds, 3 * system.size)
    bounds[0] = _look_ahead(system, arrays[0], arrays[1], bounds[0], flags)


def listed_entry_point(frame: Array, bounds: Array, system: System, flags: int) -> None:
    """For a model in which no function of time jumps, which saves compiling the search."""
    bounds[0] = _next_listed(system, view(frame, system.size), bounds[0])


@kernel(inline=True)
def _next_listed(system: System, frame: Array, until: float) -> float:
    now = frame[0]
    for row in range(system.n_unqueued):
        until = min(until, next_due(frame, system.schedule, row, now))
    for row in range(len(system.queues)):
        start, length = system.queues[row, QUEUE_TIMES], system.queues[row, QUEUE_LENGTH]
        passed = first_after(frame, start, length, now)
        if passed < length:
            until = min(until, frame[start + passed])
    for row in range(len(system.series)):
        start, length = system.series[row, TABLE_START], system.series[row, TABLE_LENGTH]
        times = table_data(system, frame, row)
        passed = first_after(times, start, length, now)
        if passed < length:
            until = min(until, times[start + passed])
    return until


@kernel(inline=True)
def _look_ahead(system: System, frame: Array, bounds: Array, until: float, flags: int) -> float:
    """The slots to watch are listed backwards from the end of `bounds`."""
    now = frame[0]
    until = _next_listed(system, frame, until)
    watched = 0
    for slot in system.switches:
        watched += 1
        bounds[-watched] = slot
    for row in range(len(system.crossings) if flags & _FROZEN else 0):
        if system.crossings[row, CROSSING_TIMED]:
            watched += 1
            bounds[-watched] = system.crossings[row, CROSSING_SLOT]
    for row in range(len(system.kinks) if flags & _KINKS else 0):
        if flags & _FROZEN or not system.kinks[row, KINK_STATEFUL]:
            watched += 1
            bounds[-watched] = system.kinks[row, KINK_SLOT]
    if watched and now < until:
        until = _first_jump(system, frame, bounds, watched, until)
    return until


@kernel(inline=True)
def _first_jump(system: System, frame: Array, bounds: Array, watched: int, until: float) -> float:
    """Stride over spans that provably hold no jump, and halve the others down to one float.

    A formula that intervals cannot settle, such as `sin(t) >= sin(t)`, is scanned point by point,
    at a spacing that grows to `_FINEST_SCAN` of the span.
    """
    now = start = frame[0]
    stride = until - now
    spacing = 0.0
    unsettled = 0
    while start < until:
        end = min(max(start + stride, np.nextafter(start, math.inf)), until)
        bound(system, frame, bounds, start, end)
        settled = True
        for k in range(1, watched + 1):
            slot = int(bounds[-k])
            settled &= bounds[2 * slot] == frame[slot] == bounds[2 * slot + 1]
        middle = start + (end - start) / 2
        if settled:
            start, stride = end, 2 * (end - start)
        elif start < middle < end and end - start > spacing:
            stride = (end - start) / 2
        elif _differs(system, frame, bounds, watched, end):
            while np.nextafter(start, math.inf) < end:
                middle = start + (end - start) / 2
                if _differs(system, frame, bounds, watched, middle):
                    end = middle
                else:
                    start = middle
            return end
        else:
            if (unsettled := unsettled + 1) > _MOST_UNSETTLED:
                spacing = min(4 * (end - start), _FINEST_SCAN * (until - now))
            start, stride = end, max(2 * (end - start), spacing)
    return until


@kernel
def _differs(system: System, frame: Array, bounds: Array, watched: int, t: float) -> bool:
    """Whether any watched slot has another value at time `t`. The frame is left as it was."""
    now = frame[0]
    differs = False
    for k in range(1, watched + 1):
        bounds[2 * int(bounds[-k])] = frame[int(bounds[-k])]
    move_to(system, frame, t)
    for k in range(1, watched + 1):
        before, after = bounds[2 * int(bounds[-k])], frame[int(bounds[-k])]
        differs |= before != after and not (math.isnan(before) and math.isnan(after))
    move_to(system, frame, now)
    return differs
