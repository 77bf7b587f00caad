"""Find which events are pending: those whose time has come, or whose condition has turned true.

A *window* is a pair (first, last) of event numbers, outside which no event is pending. In a model
with many events, each firing computes again only what `System.readers` lists for the slots that it
changed, and tests only the triggers among those.
"""

from __future__ import annotations

import numpy as np

from compartmental.compiler.passes.lowering import (
    LAST_SCHEDULED,
    PENDING,
    PER_EVENT,
    SPENT,
    WAS_TRUE,
)
from compartmental.compiler.timetable import (
    AMOUNT,
    DUE_EVENT,
    END_OF_MOVES,
    FIRST_MOVE,
    IS_COMPUTED,
    KEEPS_STAGE,
    QUEUE,
    QUEUE_ENTRIES,
    QUEUE_EVENT,
    QUEUE_LENGTH,
    QUEUE_TIMES,
    RECHECK,
    SNAPSHOT,
    STAGES,
    TAKEN,
    TEST,
)
from compartmental.expressions.evaluation import Array
from compartmental.native.jit.intrinsics import pointer_to
from compartmental.native.jit.kernel import kernel
from compartmental.native.model.frames import first_after, next_due, recompute
from compartmental.native.model.moves import (
    source_slot,
    target_slot,
)
from compartmental.native.model.system import System

Window = tuple[int, int]


@kernel(inline=True)
def memory_of(system: System, event: int) -> int:
    return int(system.memory + PER_EVENT + 3 * event)


@kernel(inline=True)
def is_due(system: System, frame: Array, event: int) -> bool:
    own, slots = memory_of(system, event), pointer_to(frame)
    return bool(slots[own + PENDING] > 0 and slots[own + SPENT] == 0)


@kernel(inline=True)
def set_pending(system: System, frame: Array, event: int, count: int) -> None:
    """Make so many firings of an event pending. Those of an event over rows are its last rows."""
    frame[memory_of(system, event) + PENDING] = count


@kernel(inline=True)
def note_schedule_done(system: System, frame: Array) -> None:
    """Record that the scheduled events up to the frame's time have fired."""
    frame[system.memory + LAST_SCHEDULED] = frame[0]


@kernel(inner=True)
def due_entries(system: System, frame: Array, queue: int) -> tuple[int, int]:
    """The first entry of a queue that is due now, and the one after the last."""
    times, length = system.queues[queue, QUEUE_TIMES], system.queues[queue, QUEUE_LENGTH]
    start = first_after(frame, times, length, np.nextafter(frame[0], -1.0))
    return start, first_after(frame, times, length, frame[0])


@kernel(inline=True)
def queue_scheduled(system: System, frame: Array) -> Window:
    """Make the events of this time pending, unless that has been done."""
    if not frame[0] > frame[system.memory + LAST_SCHEDULED]:
        return 0, len(system.events) - 1  # a run that is resumed may have any event pending
    frame[system.memory + LAST_SCHEDULED] = frame[0]
    first, last = len(system.events), -1
    just_before = np.nextafter(frame[0], -1.0)
    for row in range(system.n_unqueued):
        if next_due(frame, system.schedule, row, just_before) == frame[0]:
            event = system.schedule[row, DUE_EVENT]
            _make_pending(system, frame, event)
            first, last = min(first, event), max(last, event)
    for queue in range(len(system.queues)):
        start, end = due_entries(system, frame, queue)
        event = system.queues[queue, QUEUE_EVENT]
        if event >= 0:
            frame[memory_of(system, event) + PENDING] = end - start
            first, last = min(first, event), max(last, event)
            continue
        for position in range(start, end):
            event = int(frame[system.queues[queue, QUEUE_ENTRIES] + position])
            _make_pending(system, frame, event)
            first, last = min(first, event), max(last, event)
    return first, last


@kernel(inline=True)
def check_triggers(system: System, frame: Array, numbers: Array, first: int, last: int) -> Window:
    """Make pending those of these events whose conditions have turned true."""
    for event in numbers:
        own = memory_of(system, event)
        is_true = frame[system.events[event, TEST]] != 0
        if is_true and frame[own + WAS_TRUE] == 0:
            _make_pending(system, frame, event)
        if not is_true and system.events[event, RECHECK]:
            frame[own + PENDING] = 0
        frame[own + WAS_TRUE] = is_true
        if is_due(system, frame, event):
            first, last = min(first, event), max(last, event)
    return first, last


@kernel(inline=True)
def _make_pending(system: System, frame: Array, event: int) -> None:
    frame[memory_of(system, event) + PENDING] += 1
    if system.events[event, SNAPSHOT]:
        _take_snapshot(system, frame, event)


@kernel(inner=True)
def _take_snapshot(system: System, frame: Array, event: int) -> None:
    compute_new_values(system, frame, event, 0)


@kernel(inline=True)
def writes_of(system: System, event: int, row: int) -> range:
    """The positions in `System.writes` of an event's pairs (new value, target)."""
    start, end = system.writes[2 * event], system.writes[2 * event + 1]
    queue = system.events[event, QUEUE]
    if queue >= 0 and start < end:
        each_row = (end - start) // system.queues[queue, QUEUE_LENGTH]
        start, end = start + row * each_row, start + (row + 1) * each_row
    return range(start, end, 2)


@kernel(inline=True)
def compute_new_values(system: System, frame: Array, event: int, row: int) -> None:
    for k in writes_of(system, event, row):
        recompute(system, frame, system.writes[k])
    for move in moves_if_due(system, frame, event):
        if system.moves[move, IS_COMPUTED]:
            recompute(system, frame, system.moves[move, AMOUNT] + row)


@kernel(inline=True)
def moves_if_due(system: System, frame: Array, event: int) -> range:
    own = pointer_to(system.events[event])
    first, end = own[FIRST_MOVE], own[END_OF_MOVES]
    return range(first, end if is_due(system, frame, event) else first)


@kernel(inner=True)
def follow_changes(system: System, frame: Array, strata: range, row: int, last: int) -> Window:
    """Compute again what events read of the slots that these have changed, then test triggers."""
    window = strata.start, last
    if system.readers[0] == len(system.readers):  # no event reads anything that is computed
        return window
    writes, moves = system.writes, system.moves
    for is_testing in range(2):
        for event in strata:
            for k in writes_of(system, event, row):
                window = _follow_slot(system, frame, writes[k + 1], is_testing, window)
            for k in range(writes[2 * event + 1], writes[2 * event + 2]):
                window = _follow_slot(system, frame, writes[k], is_testing, window)
            for move in range(system.events[event, FIRST_MOVE], system.events[event, END_OF_MOVES]):
                source, target = source_slot(system, move, row), target_slot(system, move, row)
                for stage in range(moves[move, STAGES]):
                    if frame[moves[move, TAKEN] + stage] == 0:
                        continue
                    if source >= 0:
                        window = _follow_slot(system, frame, source + stage, is_testing, window)
                    if target >= 0:
                        slot = target + stage * moves[move, KEEPS_STAGE]
                        window = _follow_slot(system, frame, slot, is_testing, window)
    return window


@kernel(inner=True)
def _follow_slot(
    system: System, frame: Array, slot: int, is_testing: int, window: Window
) -> Window:
    """Compute the readers of a changed slot and of its totals, or else test their triggers."""
    first, last = window
    start = end = 0
    state = slot - system.first_state
    if state >= 0:
        start, end = system.holders[state], system.holders[state + 1]
    for k in range(start, end + 1):
        changed = system.holders[k] if k < end else slot
        if is_testing:
            woken = system.woken[system.woken[changed] : system.woken[changed + 1]]
            first, last = check_triggers(system, frame, woken, first, last)
        else:
            for position in range(system.readers[changed], system.readers[changed + 1]):
                recompute(system, frame, system.readers[position])
    return first, last
