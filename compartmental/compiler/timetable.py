"""The events as tables of slots. The kernels fire them from these, and so does `settings_at`."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from compartmental.compiler.passes.lowering import SHARES_GONE, Lowered, LoweredEvent, LoweredMove
from compartmental.compiler.program import Kind, Program
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Ref, Subscript

TEST, ONCE, SNAPSHOT, RECHECK, FIRST_MOVE, END_OF_MOVES, END_OF_STRATA, QUEUE = range(8)
"""The columns of `Timetable.events`: the slot of the trigger or else -1; the flags; the event's
rows of `moves`; the number after the last event that may fire together with this one; and for an
event over rows its row of `queues`, or else -1."""
QUEUE_TIMES, QUEUE_ENTRIES, QUEUE_LENGTH, QUEUE_EVENT = range(4)
"""The columns of `Timetable.queues`. See `program.Queue`."""
DUE_AT, DUE_EVENT, DUE_EVERY, DUE_UNTIL, DUE_MONTHS, DUE_ORIGIN = range(6)
"""The columns of `Timetable.schedule`: the slot of a time; the event that is due then; the slots
of `every` and `until`, or -1 if it does not repeat; the number of calendar months after which it
repeats, or 0; and the date of time 0, in days since 1 March of the year 0."""
_DAYS_BEFORE_YEAR_1 = 305
"""Add this to `date.toordinal` to get the days since 1 March of the year 0."""
AMOUNT, SOURCE, TARGET, TAKEN, SHARE_GONE, SHORTFALL = range(6)
"""The columns of `Timetable.moves` that are slots: the share or count; the first stage of the
source and of the target; two scratch spaces; and the total of those who were not found. A missing
source, target or total is -1."""
STAGES, POOL, SOURCE_SHIFTS, TARGET_SHIFTS = range(6, 10)
"""Its next columns: the number of stages of the source; `Move.pool`; and where `Timetable.shifts`
lists what each row of the event adds to `SOURCE` and to `TARGET`."""
IS_SHARE, KEEPS_STAGE, INFECTS, IS_COMPUTED, IS_CONTINUOUS, MOVE_COLUMNS = range(10, 16)
"""Its flags. `IS_CONTINUOUS` means that no end of the move counts individuals."""


@dataclass(frozen=True)
class Timetable:
    """Each stratum of an event of the file has a number of its own, unless it is `by_row`."""

    written: list[LoweredEvent]
    """For each number, the event of the file that it is a stratum of."""
    events: Array
    schedule: Array
    """The times of all events but those that are `by_row`."""
    n_unqueued: int
    """How many rows of `schedule`, from the first, are in no queue and must be searched."""
    queues: Array
    writes: list[Array]
    """For each event, rows of (slot of a new value, slot that it goes to). An event that is
    `by_row` has as many of them for each of its rows."""
    moves: Array
    shifts: Array


def timetable(lowered: Lowered) -> Timetable:
    program = lowered.program
    start = lowered.definition.start
    origin = start.toordinal() + _DAYS_BEFORE_YEAR_1 if start else 0
    queue_of = {queue.event: number for number, queue in enumerate(program.queues)}
    written: list[LoweredEvent] = []
    events: list[tuple[int, ...]] = []
    unqueued: list[tuple[int, ...]] = []
    queued: list[tuple[int, ...]] = []
    writes: list[Array] = []
    moves: list[Array] = []
    shifts = _Shifts()
    for each in lowered.events:
        event = each.event
        writes += list(_write_pairs(each, program))
        own_moves = [_move_rows(each, move, lowered, shifts) for move in each.moves]
        together = max(each.size // (each.rows or 1), 1) if each.moves else 1
        for k in range(each.size):
            number, first_move = len(written), len(moves)
            repeat = [program.blocks[name].offset + k for name in each.repeat or ()] or [-1, -1]
            for name in () if each.by_row else each.times:
                entry = (program.blocks[name].offset + k, number, *repeat, event.months, origin)
                (queued if each.is_queued else unqueued).append(entry)
            moves += [rows[k] for rows in own_moves]
            test = program.blocks[each.test].offset + k if each.test else -1
            flags = event.once, event.snapshot, event.recheck
            end = number - k % together + together
            events.append((test, *flags, first_move, len(moves), end, queue_of.get(number, -1)))
            written.append(each)
    blocks = program.blocks
    queues = [
        (blocks[q.times].offset, blocks[q.entries].offset, blocks[q.times].size, q.event)
        for q in program.queues
    ]
    return Timetable(
        written=written,
        events=as_rows(events, 8),
        schedule=as_rows(unqueued + queued, 6),
        n_unqueued=len(unqueued),
        queues=as_rows(queues, 4),
        writes=writes,
        moves=as_rows(moves, MOVE_COLUMNS),
        shifts=np.concatenate(shifts.lists),
    )


class _Shifts:
    """Collects `Timetable.shifts`. It begins with a 0, which serves every ordinary move."""

    def __init__(self) -> None:
        self.lists = [np.zeros(1, np.int64)]
        self._starts: dict[bytes, int] = {}

    def add(self, shifts: Array) -> int:
        """Return where the list starts. The members of a group usually share theirs."""
        key = shifts.tobytes()
        if key not in self._starts:
            self._starts[key] = sum(map(len, self.lists))
            self.lists.append(shifts)
        return self._starts[key]


def _write_pairs(each: LoweredEvent, program: Program) -> Array:
    """By event number: rows of (slot of a new value, slot that it goes to)."""
    strata = each.rows if each.by_row else each.size
    pairs = [np.zeros((strata, 0, 2), np.int64)]
    for name, target in each.writes:
        block = program.blocks[name]
        ends = [program.slots(ref, block.loops) for ref in (block.ref, target)]
        pairs.append(np.stack(ends, axis=-1).reshape(strata, -1, 2))
    return np.hstack(pairs).reshape(each.size, -1, 2)


def _move_rows(owner: LoweredEvent, each: LoweredMove, lowered: Lowered, shifts: _Shifts) -> Array:
    """The move's row of `Timetable.moves` for each number of its event."""
    program, move = lowered.program, each.move
    taken = program.blocks[each.taken]
    numbers = np.arange(owner.size)
    rows = np.zeros((owner.size, MOVE_COLUMNS), np.int64)
    ends = (move.source, SOURCE, SOURCE_SHIFTS), (move.target, TARGET, TARGET_SHIFTS)
    for ref, column, shift_column in ends:
        if ref is None:
            rows[:, column] = -1
            continue
        block = program.blocks[ref.name]
        stage = [Subscript("")] * (len(block.loops) - len(ref.subscripts))
        slots = program.slots(Ref(ref.name, (*ref.subscripts, *stage)), owner.event.loops).ravel()
        if owner.by_row:
            rows[:, column] = block.offset
            rows[:, shift_column] = shifts.add(slots - block.offset)
        else:
            rows[:, column] = slots
    rows[:, AMOUNT] = program.blocks[each.amount].offset + numbers
    rows[:, STAGES] = taken.shape[-1]
    rows[:, TAKEN] = taken.offset + numbers * taken.shape[-1]
    state = np.maximum(rows[:, SOURCE] - program.span(Kind.STATE).start, 0)
    rows[:, SHARE_GONE] = program.blocks[SHARES_GONE].offset + state
    rows[:, SHORTFALL] = program.blocks[owner.shortfall].offset if owner.shortfall else -1
    rows[:, POOL] = move.pool
    rows[:, IS_SHARE] = move.share is not None
    rows[:, KEEPS_STAGE] = move.names[0] == move.names[1]
    rows[:, INFECTS] = each.infects
    rows[:, IS_COMPUTED] = each.is_computed
    rows[:, IS_CONTINUOUS] = set(move.names) <= {"", *lowered.definition.continuous}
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


def first_after(frame: Array, start: int, length: int, time: float) -> int:
    """How many of the sorted times at `frame[start:start + length]` are at or before `time`.

    The kernels compile this very function.
    """
    low, high = 0, length
    while low < high:
        middle = (low + high) // 2
        if frame[start + middle] <= time:
            low = middle + 1
        else:
            high = middle
    return low
