"""The events as tables of slots. The kernels fire them from these, and so does `settings_at`."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from compartmental.compiler.passes.lowering import SHARES_GONE, Lowered, LoweredEvent, LoweredMove
from compartmental.compiler.program import Kind, Program
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Ref, Subscript

TEST, ONCE, SNAPSHOT, RECHECK, FIRST_MOVE, END_OF_MOVES, END_OF_STRATA = range(7)
"""The columns of `Timetable.events`: the slot of the trigger or else -1; the flags; the event's
rows of `moves`; and the number after the last event that may fire together with this one."""
DUE_AT, DUE_EVENT, DUE_EVERY, DUE_UNTIL, DUE_MONTHS, DUE_ORIGIN = range(6)
"""The columns of `Timetable.schedule`: the slot of a time; the event that is due then; the slots
of `every` and `until`, or -1 if it does not repeat; the number of calendar months after which it
repeats, or 0; and the date of time 0, in days since 1 March of the year 0."""
_DAYS_BEFORE_YEAR_1 = 305
"""Add this to `date.toordinal` to get the days since 1 March of the year 0."""
AMOUNT, SOURCE, TARGET, TAKEN, SHARE_GONE, STAGES, IS_SHARE, KEEPS_STAGE, INFECTS = range(9)
"""The columns of `Timetable.moves`. The first five are slots: of the share or count, of the first
stage of the source and of the target (or -1), and of two scratch spaces."""


@dataclass(frozen=True)
class Timetable:
    """Each stratum of an event of the file has a number of its own."""

    written: list[LoweredEvent]
    """For each number, the event of the file that it is a stratum of."""
    events: Array
    schedule: Array
    writes: list[Array]
    """For each event, rows of (slot of a new value, slot that it goes to)."""
    moves: Array


def timetable(lowered: Lowered) -> Timetable:
    program, written = lowered.program, list[LoweredEvent]()
    events, schedule, writes, moves = [], [], [], list[Array]()
    start = lowered.definition.start
    origin = start.toordinal() + _DAYS_BEFORE_YEAR_1 if start else 0
    for each in lowered.events:
        event, pairs = each.event, [np.zeros((each.size, 0, 2), np.int64)]
        for name, target in each.writes:
            block = program.blocks[name]
            ends = [program.slots(ref, block.loops) for ref in (block.ref, target)]
            pairs.append(np.stack(ends, axis=-1).reshape(each.size, -1, 2))
        writes += list(np.hstack(pairs))
        own, after = [_move_rows(move, program) for move in each.moves], len(written) + each.size
        for k in range(each.size):
            number, first_move = len(written), len(moves)
            repeat = [program.blocks[name].offset + k for name in each.repeat or ()] or [-1, -1]
            repeat += [event.months, origin]
            schedule += [(program.blocks[name].offset + k, number, *repeat) for name in each.times]
            moves += [rows[k] for rows in own]
            test = program.blocks[each.test].offset + k if each.test else -1
            flags = event.once, event.snapshot, event.recheck
            events.append((test, *flags, first_move, len(moves), after if own else number + 1))
            written.append(each)
    return Timetable(written, as_rows(events, 7), as_rows(schedule, 6), writes, as_rows(moves, 9))


def _move_rows(each: LoweredMove, program: Program) -> Array:
    """One row for each stratum of the event."""
    amount, taken, move = program.blocks[each.amount], program.blocks[each.taken], each.move

    def first_stage(ref: Ref | None) -> Array:
        if ref is None:
            return np.full(amount.size, -1)
        stage = [Subscript("")] * (len(program.blocks[ref.name].loops) - len(ref.subscripts))
        return program.slots(Ref(ref.name, (*ref.subscripts, *stage)), amount.loops).ravel()

    rows, stages = np.zeros((amount.size, 9), np.int64), taken.shape[-1]
    rows[:, AMOUNT] = program.slots_of([amount.name])
    rows[:, SOURCE], rows[:, TARGET] = first_stage(move.source), first_stage(move.target)
    rows[:, TAKEN], rows[:, STAGES] = program.slots_of([taken.name])[::stages], stages
    state = np.maximum(rows[:, SOURCE] - program.span(Kind.STATE).start, 0)
    rows[:, SHARE_GONE] = program.blocks[SHARES_GONE].offset + state
    rows[:, IS_SHARE], rows[:, INFECTS] = move.share is not None, each.infects
    rows[:, KEEPS_STAGE] = move.names[0] == move.names[1]
    return rows


def next_due(frame: Array, schedule: Array, row: int, after: float) -> float:
    """The first time later than `after` at which a row of the schedule is due, or infinity.

    The kernels compile this very function.
    """
    time = first = float(frame[schedule[row, DUE_AT]])
    if schedule[row, DUE_EVERY] < 0:
        return time if time > after else math.inf
    every, last = frame[schedule[row, DUE_EVERY]], frame[schedule[row, DUE_UNTIL]]
    if first <= after and schedule[row, DUE_MONTHS]:

        def first_day(month: int) -> int:
            """The day on which a month begins. Both count from March of the year 0."""
            year = month // 12
            return (
                365 * year + year // 4 - year // 100 + year // 400 + (153 * (month % 12) + 2) // 5
            )

        origin = schedule[row, DUE_ORIGIN]
        day = origin + int(first)
        first_month = int(day / 30.436875) + 1
        while first_day(first_month) > day:
            first_month -= 1
        done = max(int((after - first) / every) - 1, 0)
        for more in range(1, 5):
            month = first_month + (done + more) * schedule[row, DUE_MONTHS]
            due = min(first_day(month) + day - first_day(first_month), first_day(month + 1) - 1)
            time = due - origin + (first - int(first))
            if time > after:
                break
    elif first <= after:
        repeats = max(np.floor((after - first) / every), 1.0)
        for more in range(3):
            time = first + (repeats + more) * every
            # 3 * 0.1 is a little over 0.3, but an output at 0.3 must show the event.
            decimal = np.rint(time * 1e9) / 1e9
            time = decimal if time * (1 - 1e-15) <= decimal < time else time
            if time > after:
                break
        time = max(time, np.nextafter(after, math.inf))
    return time if time <= last * (1 + 1e-12) else math.inf


def as_rows(rows: object, width: int) -> Array:
    return np.array(rows, dtype=np.int64).reshape(-1, width)
