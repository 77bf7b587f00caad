"""Fire the events that are due, in the same way for every backend.

The pending event with the lowest number fires next. See `pending` for how they are found.
"""

from __future__ import annotations

import math

import numpy as np

from compartmental.compiler.passes.lowering import (
    FAULT_CODE,
    FAULT_EVENT,
    FAULT_SLOT,
    FIRED,
    PENDING,
    SPENT,
    WAS_TRUE,
)
from compartmental.compiler.timetable import (
    AMOUNT,
    END_OF_STRATA,
    ONCE,
    QUEUE,
    QUEUE_ENTRIES,
    SNAPSHOT,
    TAKEN,
    TEST,
)
from compartmental.expressions.evaluation import Array
from compartmental.native.jit.intrinsics import call, view
from compartmental.native.jit.kernel import kernel
from compartmental.native.model.faults import BAD_VALUE, ENDLESS_EVENTS
from compartmental.native.model.frames import recompute, refresh
from compartmental.native.model.moves import (
    DRAWN,
    INTEGER,
    REAL,
    REPLAYED,
    add_to_totals,
    deliver,
    forget_shares,
    take,
)
from compartmental.native.model.pending import (
    check_triggers,
    compute_new_values,
    due_entries,
    follow_changes,
    is_due,
    memory_of,
    moves_if_due,
    queue_scheduled,
    writes_of,
)
from compartmental.native.model.system import System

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
        test, own = system.events[event, TEST], memory_of(system, event)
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
    """Fire pending events until none is left. Returns their number, or -1 after an error."""
    events, memory = system.events, system.memory
    only_pending = mode >= _ONLY_PENDING
    if only_pending:
        mode -= _ONLY_PENDING
        first, last = int(frame[memory + FAULT_EVENT]), int(frame[memory + FIRED])
    else:
        first, last = queue_scheduled(system, frame)
    fired = 0
    since_last_row = 0
    is_fresh, must_test_all = True, not only_pending
    queued_event, end_of_rows = -1, 0
    while True:
        if must_test_all:
            first, last = check_triggers(system, frame, system.triggered, first, last)
            must_test_all = False
        while first <= last and not is_due(system, frame, first):
            first += 1
        if first > last and (is_fresh or only_pending):
            return fired
        if first <= last:
            row = 0
            queue = events[first, QUEUE]
            if queue >= 0:
                if first != queued_event:
                    queued_event, end_of_rows = first, due_entries(system, frame, queue)[1]
                position = end_of_rows - int(frame[memory_of(system, first) + PENDING])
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
                if is_due(system, frame, event) and not events[event, SNAPSHOT]:
                    compute_new_values(system, frame, event, row)
            if draws is not None and not _move(system, frame, together, row, mode, draws):
                return -1
            for event in together:
                if is_due(system, frame, event) and not _set(system, frame, event, row, mode):
                    frame[memory + FAULT_CODE] = BAD_VALUE
                    return -1
            is_fresh = False
            if len(system.readers):
                first, last = follow_changes(system, frame, together, row, last)
                continue
        refresh(system, frame)
        is_fresh, must_test_all = True, True


@kernel(inline=True)
def _move(system: System, frame: Array, strata: range, row: int, mode: int, draws: Array) -> bool:
    """Make the moves of those of these events that are due. False if there is an error."""
    for event in strata:
        for move in moves_if_due(system, frame, event):
            forget_shares(system, frame, move, row)
    for event in strata:
        for move in moves_if_due(system, frame, event):
            error = take(system, frame, move, row, mode, draws)
            if error:
                # The amount may be shared, and a run that has failed keeps only a compact frame.
                scratch = system.moves[move, TAKEN]
                frame[scratch] = frame[system.moves[move, AMOUNT] + row]
                frame[system.memory + FAULT_CODE] = error
                frame[system.memory + FAULT_SLOT] = scratch
                return False
    for event in strata:
        for move in moves_if_due(system, frame, event):
            deliver(system, frame, move, row)
    return True


@kernel(inline=True)
def _set(system: System, frame: Array, event: int, row: int, mode: int) -> bool:
    """Write an event's new values, and note that it has fired. False if a value is invalid."""
    own, writes = memory_of(system, event), system.writes
    frame[own + PENDING] -= 1
    frame[own + SPENT] = system.events[event, ONCE]
    for k in writes_of(system, event, row):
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
