"""Fire the events that are due, in the same way for every backend.

The pending event with the lowest number fires next. A *window* is a pair (first, last) of event
numbers, outside which no event is pending. In a model with many events, each firing computes again
only what `System.readers` lists for the slots that it changed, and tests only those triggers.
"""

from __future__ import annotations

import math

import numpy as np

from compartmental.compiler.passes.lowering import (
    FAULT_CODE,
    FAULT_EVENT,
    FAULT_SLOT,
    FIRED,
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
    END_OF_STRATA,
    FIRST_MOVE,
    IS_COMPUTED,
    KEEPS_STAGE,
    ONCE,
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
from compartmental.native.jit.intrinsics import call, view
from compartmental.native.jit.kernel import kernel
from compartmental.native.model.faults import BAD_VALUE, ENDLESS_EVENTS
from compartmental.native.model.frames import first_after, next_due, recompute, refresh
from compartmental.native.model.moves import (
    DRAWN,
    INTEGER,
    REAL,
    REPLAYED,
    add_to_totals,
    deliver,
    forget_shares,
    source_slot,
    take,
    target_slot,
)
from compartmental.native.model.system import System

Window = tuple[int, int]
_MOST_ROUNDS = 1000
_MODES = 8
"""An entry point takes one integer: the length of `draws` times this, plus the mode."""
_ONLY_PENDING = 4
"""Added to the mode by `fire_pending`."""


@kernel(inline=True)
def tests_changed(system: System, frame: Array) -> bool:
    """Tell whether events must be fired because a trigger has turned.

    Args:
        system: The model.
        frame: A fresh frame.

    Returns:
        Whether any trigger differs from what `fire_events` last saw.
    """
    changed = False
    for event in system.triggered:
        test, own = system.events[event, TEST], _memory_of(system, event)
        if frame[own + SPENT] == 0:
            changed |= (frame[test] != 0) != (frame[own + WAS_TRUE] != 0)
    return changed


@kernel(inline=True)
def fire_events(system: System, frame: Array, whole: bool) -> int:
    """Fire what is due, and what that triggers, in the order of the file.

    Call it at time 0, at each `next_stop`, and when `tests_changed`.

    Args:
        system: The model.
        frame: A fresh frame, which is left fresh.
        whole: Whether counts must stay integers. A move that needs a random draw is then an
            error: only a `Stepper` makes those.

    Returns:
        The number of events fired, or -1 if the frame records an error.
    """
    return _fire(system, frame, frame, INTEGER if whole else REAL)


@kernel(inline=True)
def fire_random_events(system: System, frame: Array, whole: bool, stream: Array) -> int:
    """As `fire_events`, for a backend that supports `moves`. With `whole`, who moves is drawn.

    Args:
        system: The model.
        frame: A fresh frame.
        whole: Whether counts must stay integers.
        stream: The run's random stream. A model without moves takes nothing from it.

    Returns:
        The number of events fired, or -1 if the frame records an error.
    """
    return _fire(system, frame, stream, DRAWN if whole else REAL)


@kernel(inline=True)
def replay_events(system: System, frame: Array, script: Array) -> int:
    """As `fire_events` with integer counts, where a script gives the outcome of each random draw.

    Args:
        system: The model.
        frame: A fresh frame.
        script: Floats. The first is set to the number of draws made. Draw `j` has the four from
            `1 + 4 j`: its outcome, which is read and brought within the possible ones, and then
            its distribution, which is written: `n, p, -1` for a binomial, and `picks, good, bad`
            for a hypergeometric. A draw for which there is no room takes its least outcome.

    Returns:
        The number of events fired, or -1 if the frame records an error.
    """
    script[0] = 0
    return _fire(system, frame, script, REPLAYED)


@kernel(inline=True)
def fire_pending(system: System, frame: Array, stream: Array, first: int, last: int) -> int:
    """Fire the events in a window that are already pending, and those that they trigger.

    This is for a step that follows the dependencies itself. Counts are integers. Whatever events
    read must be up to date, and it stays so, but the rates are not computed again.

    Returns:
        The number of events fired, or -1 if the frame records an error.
    """
    # The entry point has no other arguments. It overwrites both of these slots.
    frame[system.memory + FAULT_EVENT], frame[system.memory + FIRED] = first, last
    return _fire(system, frame, stream, DRAWN + _ONLY_PENDING)


@kernel(inline=True)
def set_pending(system: System, frame: Array, event: int, count: int) -> None:
    """Make so many firings of an event pending. Those of an event over rows are its last rows."""
    frame[_memory_of(system, event) + PENDING] = count


@kernel(inline=True)
def note_schedule_done(system: System, frame: Array) -> None:
    """Record that the scheduled events up to the frame's time have fired."""
    frame[system.memory + LAST_SCHEDULED] = frame[0]


@kernel(inline=True)
def moved_in(system: System, frame: Array) -> float:
    """Count the cases that moves have brought. When they rise, `duration` starts afresh.

    Args:
        system: The model.
        frame: Any frame of a run.

    Returns:
        How many people events have so far moved into the infected compartments from outside them.
    """
    return float(frame[system.moved_in]) if system.moved_in >= 0 else 0.0


@kernel(inline=True)
def _fire(system: System, frame: Array, draws: Array, mode: int) -> int:
    if not system.fire_events:
        return 0
    call(system.fire_events, frame, draws, system, len(draws) * _MODES + mode)
    return int(frame[system.memory + FIRED])


def entry_point(frame: Array, unused: Array, system: System, packed: int) -> None:
    """For a model with no moves, which saves compiling them."""
    fired = _fire_all(system, view(frame, system.size), packed % _MODES, None)
    frame[system.memory + FIRED] = fired


def moving_entry_point(frame: Array, draws: Array, system: System, packed: int) -> None:
    source = view(draws, packed // _MODES)
    fired = _fire_all(system, view(frame, system.size), packed % _MODES, source)
    frame[system.memory + FIRED] = fired


@kernel(inline=True)
def _fire_all(system: System, frame: Array, mode: int, draws: Array | None) -> int:
    events, memory = system.events, system.memory
    only_pending = mode >= _ONLY_PENDING
    if only_pending:
        mode -= _ONLY_PENDING
        first, last = int(frame[memory + FAULT_EVENT]), int(frame[memory + FIRED])
    else:
        first, last = _queue_scheduled(system, frame)
    fired = 0
    since_last_row = 0
    is_fresh, must_test_all = True, not only_pending
    queued_event, end_of_rows = -1, 0
    while True:
        if must_test_all:
            first, last = check_triggers(system, frame, system.triggered, first, last)
            must_test_all = False
        while first <= last and not _is_due(system, frame, first):
            first += 1
        if first > last and (is_fresh or only_pending):
            return fired
        if first <= last:
            row = 0
            queue = events[first, QUEUE]
            if queue >= 0:
                if first != queued_event:
                    queued_event, end_of_rows = first, _due_entries(system, frame, queue)[1]
                position = end_of_rows - int(frame[_memory_of(system, first) + PENDING])
                row = int(frame[system.queues[queue, QUEUE_ENTRIES] + position])
                since_last_row = 0
            fired += 1
            since_last_row += 1
            frame[memory + FAULT_EVENT] = first + len(events) * row
            if since_last_row > _MOST_ROUNDS * len(events):
                frame[memory + FAULT_CODE] = ENDLESS_EVENTS
                return -1
            together = range(first, min(events[first, END_OF_STRATA], last + 1))
            for event in together:
                if _is_due(system, frame, event) and not events[event, SNAPSHOT]:
                    _new_values(system, frame, event, row)
            if draws is not None and not _move(system, frame, together, row, mode, draws):
                return -1
            for event in together:
                if _is_due(system, frame, event) and not _set(system, frame, event, row, mode):
                    frame[memory + FAULT_CODE] = BAD_VALUE
                    return -1
            is_fresh = False
            if len(system.readers):
                first, last = _follow_changes(system, frame, together, row, last)
                continue
        refresh(system, frame)
        is_fresh, must_test_all = True, True


@kernel(inline=True)
def _memory_of(system: System, event: int) -> int:
    return int(system.memory + PER_EVENT + 3 * event)


@kernel(inline=True)
def _is_due(system: System, frame: Array, event: int) -> bool:
    own = _memory_of(system, event)
    return bool(frame[own + PENDING] > 0 and frame[own + SPENT] == 0)


@kernel(inner=True)
def _due_entries(system: System, frame: Array, queue: int) -> tuple[int, int]:
    """The first entry of a queue that is due now, and the one after the last."""
    times, length = system.queues[queue, QUEUE_TIMES], system.queues[queue, QUEUE_LENGTH]
    start = first_after(frame, times, length, np.nextafter(frame[0], -1.0))
    return start, first_after(frame, times, length, frame[0])


@kernel(inline=True)
def _queue_scheduled(system: System, frame: Array) -> Window:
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
        start, end = _due_entries(system, frame, queue)
        event = system.queues[queue, QUEUE_EVENT]
        if event >= 0:
            frame[_memory_of(system, event) + PENDING] = end - start
            first, last = min(first, event), max(last, event)
            continue
        for position in range(start, end):
            event = int(frame[system.queues[queue, QUEUE_ENTRIES] + position])
            _make_pending(system, frame, event)
            first, last = min(first, event), max(last, event)
    return first, last


@kernel(inner=True)
def check_triggers(system: System, frame: Array, numbers: Array, first: int, last: int) -> Window:
    """Make pending those of these events whose conditions have turned true."""
    for event in numbers:
        own = _memory_of(system, event)
        is_true = frame[system.events[event, TEST]] != 0
        if is_true and frame[own + WAS_TRUE] == 0:
            _make_pending(system, frame, event)
        if not is_true and system.events[event, RECHECK]:
            frame[own + PENDING] = 0
        frame[own + WAS_TRUE] = is_true
        if _is_due(system, frame, event):
            first, last = min(first, event), max(last, event)
    return first, last


@kernel(inline=True)
def _make_pending(system: System, frame: Array, event: int) -> None:
    frame[_memory_of(system, event) + PENDING] += 1
    if system.events[event, SNAPSHOT]:
        _new_values(system, frame, event, 0)


@kernel(inline=True)
def _writes_of(system: System, event: int, row: int) -> range:
    """The positions in `System.writes` of an event's pairs (new value, target)."""
    start, end = system.writes[2 * event], system.writes[2 * event + 1]
    queue = system.events[event, QUEUE]
    if queue >= 0 and start < end:
        each_row = (end - start) // system.queues[queue, QUEUE_LENGTH]
        start, end = start + row * each_row, start + (row + 1) * each_row
    return range(start, end, 2)


@kernel(inner=True)
def _new_values(system: System, frame: Array, event: int, row: int) -> None:
    for k in _writes_of(system, event, row):
        recompute(system, frame, system.writes[k])
    for move in _moves_if_due(system, frame, event):
        if system.moves[move, IS_COMPUTED]:
            recompute(system, frame, system.moves[move, AMOUNT] + row)


@kernel(inline=True)
def _moves_if_due(system: System, frame: Array, event: int) -> range:
    first, end = system.events[event, FIRST_MOVE], system.events[event, END_OF_MOVES]
    return range(first, end if _is_due(system, frame, event) else first)


@kernel(inline=True)
def _move(system: System, frame: Array, strata: range, row: int, mode: int, draws: Array) -> bool:
    """Make the moves of those of these events that are due. False if there is an error."""
    for event in strata:
        for move in _moves_if_due(system, frame, event):
            forget_shares(system, frame, move, row)
    for event in strata:
        for move in _moves_if_due(system, frame, event):
            error = take(system, frame, move, row, mode, draws)
            if error:
                # The amount may be shared, and a run that has failed keeps only a compact frame.
                scratch = system.moves[move, TAKEN]
                frame[scratch] = frame[system.moves[move, AMOUNT] + row]
                frame[system.memory + FAULT_CODE] = error
                frame[system.memory + FAULT_SLOT] = scratch
                return False
    for event in strata:
        for move in _moves_if_due(system, frame, event):
            deliver(system, frame, move, row)
    return True


@kernel(inline=True)
def _set(system: System, frame: Array, event: int, row: int, mode: int) -> bool:
    """Write an event's new values, and note that it has fired. False if a value is invalid."""
    own, writes = _memory_of(system, event), system.writes
    frame[own + PENDING] -= 1
    frame[own + SPENT] = system.events[event, ONCE]
    for k in _writes_of(system, event, row):
        value, target = frame[writes[k]], writes[k + 1]
        is_valid = not math.isnan(value)
        if target >= system.first_state:
            before = frame[target]
            is_valid = math.isfinite(value)
            if not system.continuous[target - system.first_state]:
                slack = 1e-9 + 1e-13 * max(abs(before), abs(value))
                if mode != REAL and abs(value - np.rint(value)) <= slack:
                    value = np.rint(value) + 0.0
                if -slack <= value < 0:
                    value = 0.0
                # A solver's own undershoot below 0 is not the event's doing.
                is_valid &= value >= min(before, 0.0) - slack
                is_valid &= mode == REAL or value == np.rint(value)
            add_to_totals(system, frame, target, value - before)
        frame[target] = value
        if not is_valid:
            frame[system.memory + FAULT_SLOT] = target
            return False
    for k in range(writes[2 * event + 1], writes[2 * event + 2]):
        recompute(system, frame, writes[k])
    return True


@kernel(inline=True)
def _follow_changes(system: System, frame: Array, strata: range, row: int, last: int) -> Window:
    """Compute again what events read of the slots that these have changed, then test triggers."""
    window = strata.start, last
    if system.readers[0] == len(system.readers):  # no event reads anything that is computed
        return window
    writes, moves = system.writes, system.moves
    for is_testing in range(2):
        for event in strata:
            for k in _writes_of(system, event, row):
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
