"""Fire the events that are due, in the same way for every backend."""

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
    ONCE,
    RECHECK,
    SHARE_GONE,
    SNAPSHOT,
    TEST,
)
from compartmental.expressions.evaluation import Array
from compartmental.native.jit.intrinsics import call, view
from compartmental.native.jit.kernel import kernel
from compartmental.native.model.faults import BAD_VALUE, ENDLESS_EVENTS
from compartmental.native.model.frames import next_due, recompute, refresh
from compartmental.native.model.moves import DRAWN, REAL, REPLAYED, WHOLE, deliver, take
from compartmental.native.model.system import System

_MOST_ROUNDS = 1000
_MODES = 4
"""An entry point takes one integer: the length of `chance` times this, plus the mode."""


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
    for event in range(len(system.events)):
        test, own = system.events[event, TEST], system.memory + PER_EVENT + 3 * event
        if test >= 0 and frame[own + SPENT] == 0:
            changed |= (frame[test] != 0) != (frame[own + WAS_TRUE] != 0)
    return changed


@kernel(inline=True)
def fire_events(system: System, frame: Array, whole: bool) -> int:
    """Fire what is due, and what that triggers, in the order of the file.

    Call it at time 0, at each `next_stop`, and when `tests_changed`.

    Args:
        system: The model.
        frame: A fresh frame, which is left fresh.
        whole: Whether counts must stay whole numbers. A move that needs a random draw is then a
            fault: only a `Stepper` makes those.

    Returns:
        The number of events fired, or -1 with a fault.
    """
    return _fire(system, frame, frame, WHOLE if whole else REAL)


@kernel(inline=True)
def fire_random_events(system: System, frame: Array, whole: bool, stream: Array) -> int:
    """As `fire_events`, for a backend that supports `moves`. With `whole`, who moves is drawn.

    Args:
        system: The model.
        frame: A fresh frame.
        whole: Whether counts must stay whole numbers.
        stream: The run's random stream. A model without moves takes nothing from it.

    Returns:
        The number of events fired, or -1 with a fault.
    """
    return _fire(system, frame, stream, DRAWN if whole else REAL)


@kernel(inline=True)
def replay_events(system: System, frame: Array, script: Array) -> int:
    """As `fire_events` with whole counts, where a script gives the outcome of each random draw.

    Args:
        system: The model.
        frame: A fresh frame.
        script: Floats. The first is set to the number of draws made. Draw `j` has the four from
            `1 + 4 j`: its outcome, which is read and brought within the possible ones, and then
            its law, which is written. That is `n, p, -1` for a binomial, and `picks, good, bad`
            for a hypergeometric. A draw for which there is no room takes its least outcome.

    Returns:
        The number of events fired, or -1 with a fault.
    """
    script[0] = 0
    return _fire(system, frame, script, REPLAYED)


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
def _fire(system: System, frame: Array, chance: Array, mode: int) -> int:
    if not system.fire_events:
        return 0
    call(system.fire_events, frame, chance, system, len(chance) * _MODES + mode)
    return int(frame[system.memory + FIRED])


def entry_point(frame: Array, unused: Array, system: System, packed: int) -> None:
    """For a model with no moves, which saves compiling them."""
    fired = _fire_all(system, view(frame, system.size), packed % _MODES, None)
    frame[system.memory + FIRED] = fired


def moving_entry_point(frame: Array, chance: Array, system: System, packed: int) -> None:
    arrays = view(frame, system.size), view(chance, packed // _MODES)
    frame[system.memory + FIRED] = _fire_all(system, arrays[0], packed % _MODES, arrays[1])


@kernel(inline=True)
def _fire_all(system: System, frame: Array, mode: int, chance: Array | None) -> int:
    events, memory = system.events, system.memory
    if frame[0] > frame[memory + LAST_SCHEDULED]:
        frame[memory + LAST_SCHEDULED], just_before = frame[0], np.nextafter(frame[0], -1.0)
        for row in range(len(system.schedule)):
            if next_due(frame, system.schedule, row, just_before) == frame[0]:
                _queue(system, frame, system.schedule[row, DUE_EVENT])
    fired = 0
    while True:
        chosen = -1
        for event in range(len(events) - 1, -1, -1):
            own = memory + PER_EVENT + 3 * event
            if events[event, TEST] >= 0:
                is_true = frame[events[event, TEST]] != 0
                if is_true and frame[own + WAS_TRUE] == 0:
                    _queue(system, frame, event)
                if not is_true and events[event, RECHECK]:
                    frame[own + PENDING] = 0
                frame[own + WAS_TRUE] = is_true
            if _is_due(system, frame, event):
                chosen = event
        if chosen < 0:
            return fired
        fired += 1
        frame[memory + FAULT_EVENT] = chosen
        if fired > _MOST_ROUNDS * len(events):
            frame[memory + FAULT_CODE] = ENDLESS_EVENTS
            return -1
        together = range(chosen, events[chosen, END_OF_STRATA])
        for event in together:
            if _is_due(system, frame, event) and not events[event, SNAPSHOT]:
                _new_values(system, frame, event)
        if chance is not None and not _move(system, frame, chosen, mode, chance):
            return -1
        for event in together:
            if _is_due(system, frame, event) and not _set(system, frame, event, mode != REAL):
                frame[memory + FAULT_CODE] = BAD_VALUE
                return -1
        refresh(system, frame)


@kernel(inline=True)
def _is_due(system: System, frame: Array, event: int) -> bool:
    own = system.memory + PER_EVENT + 3 * event
    return bool(frame[own + PENDING] > 0 and frame[own + SPENT] == 0)


@kernel(inline=True)
def _queue(system: System, frame: Array, event: int) -> None:
    frame[system.memory + PER_EVENT + 3 * event + PENDING] += 1
    if system.events[event, SNAPSHOT]:
        _new_values(system, frame, event)


@kernel(inline=True)
def _new_values(system: System, frame: Array, event: int) -> None:
    for k in range(system.writes[2 * event], system.writes[2 * event + 1], 2):
        recompute(system, frame, system.writes[k])
    for row in _moves_if_due(system, frame, event):
        recompute(system, frame, system.moves[row, AMOUNT])


@kernel(inline=True)
def _moves_if_due(system: System, frame: Array, event: int) -> range:
    first, end = system.events[event, FIRST_MOVE], system.events[event, END_OF_MOVES]
    return range(first, end if _is_due(system, frame, event) else first)


@kernel(inline=True)
def _move(system: System, frame: Array, first: int, mode: int, chance: Array) -> bool:
    """Make the moves of all the strata that are due, from event `first` on. False with a fault."""
    strata = range(first, system.events[first, END_OF_STRATA])
    for event in strata:
        for row in _moves_if_due(system, frame, event):
            frame[system.moves[row, SHARE_GONE]] = 0
    for event in strata:
        for row in _moves_if_due(system, frame, event):
            fault = take(system, frame, row, mode, chance)
            if fault:
                frame[system.memory + FAULT_CODE] = fault
                frame[system.memory + FAULT_SLOT] = system.moves[row, AMOUNT]
                return False
    for event in strata:
        for row in _moves_if_due(system, frame, event):
            deliver(system, frame, row)
    return True


@kernel(inline=True)
def _set(system: System, frame: Array, event: int, whole: bool) -> bool:
    own, writes = system.memory + PER_EVENT + 3 * event, system.writes
    frame[own + PENDING] -= 1
    frame[own + SPENT] = system.events[event, ONCE]
    for k in range(writes[2 * event], writes[2 * event + 1], 2):
        value, target = frame[writes[k]], writes[k + 1]
        sound = not math.isnan(value)
        if target >= system.first_state:
            before = frame[target]
            slack = 1e-9 + 1e-13 * max(abs(before), abs(value))
            if whole and abs(value - np.rint(value)) <= slack:
                value = np.rint(value) + 0.0
            # A solver's own undershoot below 0 is not the event's doing.
            in_range = value >= min(before, 0.0) - slack
            in_range |= system.continuous[target - system.first_state] != 0
            sound = math.isfinite(value) and in_range and (not whole or value == np.rint(value))
        frame[target] = value
        if not sound:
            frame[system.memory + FAULT_SLOT] = target
            return False
    for k in range(writes[2 * event + 1], writes[2 * event + 2]):
        recompute(system, frame, writes[k])
    return True
