"""Find triggers that turn true within a step and are false again at its end, as `I == 300` does.

The path within a step is taken to be the straight line between its ends. Interval arithmetic passes
over each part of that line on which a condition cannot turn, and the other parts are halved.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from compartmental.compiler.network import Network, structure_of
from compartmental.compiler.passes.lowering import PENDING, PER_EVENT, SPENT, WAS_TRUE
from compartmental.compiler.program import Kind
from compartmental.compiler.timetable import TEST
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import refs
from compartmental.native.jit.intrinsics import pointer_to
from compartmental.native.jit.kernel import kernel
from compartmental.native.jit.records import Floats, Integers, Record, private
from compartmental.native.model.frames import recompute, refresh
from compartmental.native.model.linking import system_with_enclose
from compartmental.native.model.stops import bound, enclose
from compartmental.native.model.system import (
    CROSSING_IF_EQUAL,
    CROSSING_MARGIN,
    CROSSING_SLOT,
    System,
)

_FINEST = 2.0**-30
"""The shortest part of the line, as a fraction of it."""
_TOUCHING = 1e-6
"""Two sides are equal if they differ by this fraction of their difference at the ends of a step."""
_FEWEST_TRIES, _MOST_TRIES = 16, 400
"""Finding a change takes about 100 tries, and changes that come much sooner are rounding error.
After `_MOST_TRIES`, interval arithmetic is taken to be unable to decide the condition."""


@dataclass(frozen=True, eq=False)
class TriggerWatch(Record):
    """One thread's memory for `start_watch` and `catch_triggers`."""

    slots: Integers
    """The conditions, and the computed slots that they read, in rising order."""
    start: Floats
    point: Floats
    """The frames at the start of the step and at some point within it."""
    bounds: Floats

    @classmethod
    def of(cls, network: Network) -> TriggerWatch | None:
        """Make a watch. Call it before `system_of`, since it adds code to the system.

        Args:
            network: The model.

        Returns:
            The watch, or None if no trigger reads the state.
        """
        program = structure_of(network).program
        conditions = {each.test for each in structure_of(network).lowered.events} & program.stateful
        if not conditions:
            return None
        needed = set(conditions)
        for statement in reversed(program.updates()):
            if statement.target.name in needed:
                needed.update(ref.name for ref in refs(statement.value))
        needed &= program.stateful | program.timed
        computed = [name for name in needed if program.blocks[name].kind >= Kind.VARIABLE]
        system = system_with_enclose(network)
        return cls(
            slots=np.sort(program.slots_of(computed)),
            start=private(system.compact_size),
            point=private(system.size),
            bounds=private(3 * system.size),
        )


@kernel(inline=True)
def start_watch(watch: TriggerWatch, frame: Array) -> None:
    """Remember the fresh `frame` at the start of a step, in `watch`."""
    for slot in range(len(watch.start)):
        pointer_to(watch.start)[slot] = pointer_to(frame)[slot]


@kernel(inner=True)
def catch_triggers(system: System, watch: TriggerWatch, frame: Array) -> None:
    """Make each event due whose condition turned true within a step, once for each time that it
    did.

    Args:
        system: The model.
        watch: As `start_watch` left it.
        frame: Fresh, at the end of the step. Call `fire_events` next, if `tests_changed`.
    """
    is_enclosed = False
    for event in range(len(system.events)):
        condition = system.events[event, TEST]
        own = system.memory + PER_EVENT + 3 * event
        if condition < 0 or frame[own + SPENT] or not _is_watched(watch, condition):
            continue
        if not is_enclosed:
            _enclose_part(system, watch, frame, 0.0, 1.0)
        is_enclosed = _is_settled(watch, condition)
        if not is_enclosed:
            was_true = frame[own + WAS_TRUE] != 0
            turns = _count_turns(system, watch, frame, condition, was_true)
            if turns > (frame[condition] != 0 and not was_true):
                frame[condition] = 1
                frame[own + WAS_TRUE] = 0
                frame[own + PENDING] += turns - 1


@kernel(inline=True)
def _is_watched(watch: TriggerWatch, slot: int) -> bool:
    low = 0
    high = len(watch.slots) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if watch.slots[middle] < slot else (low, middle)
    return bool(watch.slots[low] == slot)


@kernel(inline=True)
def _is_settled(watch: TriggerWatch, condition: int) -> bool:
    least = watch.bounds[2 * condition]
    most = watch.bounds[2 * condition + 1]
    return bool(least > 0 or most < 0 or least == most)


@kernel(inline=True)
def _count_turns(
    system: System, watch: TriggerWatch, frame: Array, condition: int, was: bool
) -> int:
    """How often a condition turns true along the line; 0 if that cannot be told."""
    turns, low, stride, tries = 0, 0.0, 0.5, 0
    while low < 1:
        high = min(low + stride, 1.0)
        tries = tries + 1
        if tries > _MOST_TRIES:
            return 0
        _enclose_part(system, watch, frame, low, high)
        if _is_settled(watch, condition):
            is_true = watch.bounds[2 * condition] != 0
            stride = 2 * stride
            tries = 0 if is_true != was else tries
        elif stride > _FINEST:
            stride /= 2
            continue
        else:
            is_true = _holds_at(system, watch, frame, condition, high)
            tries = 0 if is_true != was and tries > _FEWEST_TRIES else tries
        turns += is_true and not was
        was, low = is_true, high
    return turns + (frame[condition] != 0 and not was)


@kernel(inline=True)
def _along(watch: TriggerWatch, frame: Array, slot: int, fraction: float) -> float:
    start = watch.start[slot]
    end = frame[slot]
    if slot == 0:  # what jumps at the end of a step has its new value there
        end = np.nextafter(end, start)
    return end if fraction == 1 else start + fraction * (end - start)


@kernel(inner=True)
def _enclose_part(
    system: System, watch: TriggerWatch, frame: Array, low: float, high: float
) -> None:
    bounds = watch.bounds
    bound(system, frame, bounds, _along(watch, frame, 0, low), _along(watch, frame, 0, high))
    for slot in range(system.first_state, system.first_state + system.n_states + _totals(system)):
        first, last = _along(watch, frame, slot, low), _along(watch, frame, slot, high)
        bounds[2 * slot] = min(first, last)
        bounds[2 * slot + 1] = max(first, last)
    for slot in watch.slots:
        enclose(system, frame, bounds, slot)


@kernel(inline=True)
def _totals(system: System) -> int:
    return int(system.totals[0] - 1)


@kernel(inline=True)
def _holds_at(system: System, watch: TriggerWatch, frame: Array, condition: int, x: float) -> bool:
    """A condition at a fraction of the line, where sides that nearly meet are taken to be equal."""
    point, crossings = watch.point, system.crossings
    for slot in range(system.size):
        moves = slot == 0 or system.first_state <= slot < system.compact_size
        point[slot] = _along(watch, frame, slot, x) if moves else frame[slot]
    refresh(system, point)
    for slot in watch.slots:
        recompute(system, point, slot)
        for row in range(len(crossings)):
            margin = crossings[row, CROSSING_MARGIN]
            if crossings[row, CROSSING_SLOT] == slot and margin >= 0:
                scale = abs(watch.start[margin]) + abs(frame[margin])
                if abs(point[margin]) <= _TOUCHING * scale:
                    point[slot] = crossings[row, CROSSING_IF_EQUAL]
    return bool(point[condition] != 0)
