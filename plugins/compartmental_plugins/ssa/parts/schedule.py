"""Fire the rows of a schedule within a step, and retime only the parts that they touch."""

from __future__ import annotations

import math

from compartmental.native import Run, System, kernel, uniform
from compartmental.native._bundled import (
    fire_pending,
    first_after,
    pointer_to,
    set_pending,
    source_slot,
    target_slot,
    timetable,
)
from compartmental_plugins.ssa.parts.clocks import compute_part, reschedule, retime
from compartmental_plugins.ssa.parts.workspace import PartsWorkspace

TIMES, ENTRIES = timetable.QUEUE_TIMES, timetable.QUEUE_ENTRIES
LENGTH, EVENT = timetable.QUEUE_LENGTH, timetable.QUEUE_EVENT
FIRST_MOVE, END_OF_MOVES = timetable.FIRST_MOVE, timetable.END_OF_MOVES
AMOUNT, STAGES, KEEPS_STAGE = timetable.AMOUNT, timetable.STAGES, timetable.KEEPS_STAGE
SOURCE, SOURCE_SHIFTS = timetable.SOURCE, timetable.SOURCE_SHIFTS
TARGET, TARGET_SHIFTS = timetable.TARGET, timetable.TARGET_SHIFTS
INFECTS, COLUMNS = timetable.INFECTS, timetable.MOVE_COLUMNS
_MOST_SINGLE_MOVES = 16


@kernel(inner=True)
def start_schedule(run: Run, work: PartsWorkspace) -> None:
    """Find the first row of each queue that is later than the frame's time."""
    for queue in range(len(work.queues)):
        times, length = work.queues[queue, TIMES], work.queues[queue, LENGTH]
        work.positions[queue] = first_after(run.frame, times, length, run.frame[0])


@kernel(inner=True)
def next_rows(run: Run, work: PartsWorkspace) -> float:
    """The time at which the next rows are due."""
    soonest = math.inf
    for queue in range(len(work.queues)):
        if work.positions[queue] < work.queues[queue, LENGTH]:
            soonest = min(soonest, run.frame[work.queues[queue, TIMES] + work.positions[queue]])
    return soonest


@kernel(inner=True)
def fire_rows(system: System, run: Run, work: PartsWorkspace) -> float:
    """Fire the rows of the frame's time.

    Returns:
        The sum of the new rates of the parts that they changed, or NaN after an error.
    """
    frame, touched = pointer_to(run.frame), 0
    is_valid = True
    for queue in range(len(work.queues)):
        times, entries = work.queues[queue, TIMES], work.queues[queue, ENTRIES]
        event, position = work.queues[queue, EVENT], work.positions[queue]
        first, last = system.events[event, FIRST_MOVE], system.events[event, END_OF_MOVES]
        end = position
        while end < work.queues[queue, LENGTH] and frame[times + end] == frame[0]:
            end += 1
        work.positions[queue] = end
        while position < end and work.moves_singly[queue]:
            after = _move_singly(
                system, run, work, first, last, int(frame[entries + position]), touched
            )
            if after < 0:
                break
            touched = after
            position += 1
        if position < end and is_valid:
            set_pending(system, run.frame, event, end - position)
            is_valid = fire_pending(system, run.frame, run.stream, event, event) >= 0
            for k in range(position, end):
                touched = _touch_ends(system, work, first, last, int(frame[entries + k]), touched)
    everything = 0.0 if is_valid else math.nan
    for k in range(touched):
        part = pointer_to(work.touched)[k]
        pointer_to(work.is_touched)[part] = 0
        if not math.isnan(everything):
            before = pointer_to(work.due)[part]
            compute_part(system, run, work, part)
            everything += retime(system, run, work, part)
            if pointer_to(work.due)[part] != before:
                reschedule(work, part)
    return everything


@kernel(inline=True)
def _touch(work: PartsWorkspace, slot: int, touched: int) -> int:
    """List the part of a state once. Returns the new length of the list."""
    part, flags = pointer_to(work.part_of)[slot], pointer_to(work.is_touched)
    pointer_to(work.touched)[touched] = part
    touched += 1 - flags[part]
    flags[part] = 1
    return touched


@kernel(inner=True)
def _touch_ends(
    system: System, work: PartsWorkspace, first: int, last: int, row: int, touched: int
) -> int:
    for move in range(first, last):
        source, target = source_slot(system, move, row), target_slot(system, move, row)
        for stage in range(system.moves[move, STAGES]):
            if source >= 0:
                touched = _touch(work, source + stage, touched)
            if target >= 0:
                touched = _touch(work, target + stage * system.moves[move, KEEPS_STAGE], touched)
    return touched


@kernel(inline=True)
def _add(system: System, run: Run, slot: int, change: float) -> None:
    frame, holders = pointer_to(run.frame), pointer_to(system.holders)
    frame[slot] += change
    state = slot - system.first_state
    for k in range(holders[state], holders[state + 1]):
        frame[holders[k]] += change


@kernel(inline=True)
def _move_singly(
    system: System, run: Run, work: PartsWorkspace, first: int, last: int, row: int, touched: int
) -> int:
    """Move a row's few individuals one at a time.

    Returns:
        The new number of touched parts. It is -1, and nothing has changed, if the count is large,
        is no integer or is more than are there.
    """
    frame, moves, shifts = (
        pointer_to(run.frame),
        pointer_to(system.moves),
        pointer_to(system.shifts),
    )
    first, last = first * COLUMNS, last * COLUMNS
    count = frame[moves[first + AMOUNT] + row]
    has_source = moves[first + SOURCE] >= 0
    there = 0.0 if has_source else math.inf
    for move in range(first, last if has_source else first, COLUMNS):
        source = moves[move + SOURCE] + shifts[moves[move + SOURCE_SHIFTS] + row]
        for stage in range(moves[move + STAGES]):
            there += frame[source + stage]
    if not (0 <= count <= min(there, _MOST_SINGLE_MOVES) and count == int(count)):
        return -1
    for _ in range(int(count)):
        move, stage = first, 0
        if has_source:
            pick = min(uniform(run.stream) * there, there - 0.5)
            source = moves[move + SOURCE] + shifts[moves[move + SOURCE_SHIFTS] + row]
            while pick >= frame[source + stage]:
                pick -= frame[source + stage]
                stage += 1
                if stage == moves[move + STAGES]:
                    move, stage = move + COLUMNS, 0
                    source = moves[move + SOURCE] + shifts[moves[move + SOURCE_SHIFTS] + row]
            target = moves[move + TARGET] + shifts[moves[move + TARGET_SHIFTS] + row]
            if moves[move + TARGET] >= 0 and target == source:
                continue
            there -= 1
            _add(system, run, source + stage, -1.0)
            touched = _touch(work, source + stage, touched)
        if moves[move + TARGET] >= 0:
            target = moves[move + TARGET] + shifts[moves[move + TARGET_SHIFTS] + row]
            target += stage * moves[move + KEEPS_STAGE]
            _add(system, run, target, 1.0)
            touched = _touch(work, target, touched)
        if moves[move + INFECTS]:
            frame[system.moved_in] += 1
    return touched
