"""Record small networks many runs at once, each in its lane.

`lanes.sweep`, compiled for each model, makes the events. The kernel here serves every model: it
writes the outputs of lanes that are due, and gives a lane a new run when its own has ended. For a
model with no time and no events `system`, `run` and `store` are None, and Numba leaves their code
out.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from compartmental.native import (
    Floats,
    Integers,
    Record,
    Results,
    Run,
    System,
    call,
    kernel,
    select,
    start_stream,
    stopped,
    uniform,
)
from compartmental.native._bundled import (
    TICKS,
    VECTOR_WIDTH,
    bits_of_float,
    float_of_bits,
    highest_bit,
    minus_log,
    pointer_to,
)
from compartmental_plugins.ssa.lanes import (
    CHOSEN,
    DUE,
    DURATION,
    FAILED,
    HALTED,
    HOLDS_UNTIL,
    LANES,
    LEVEL,
    MODEL,
    NOTHING,
    PAUSE,
    PAUSE_AT,
    PEAK,
    PEAK_TIME,
    ROW,
    SHOWN,
    STORED_ROW,
    STREAM,
    SWEEPS,
    TIME,
    WAIT,
    to_int,
)
from compartmental_plugins.ssa.service import FrameStore, service_lane, store_new_frame

_SWEEPS_A_REVIEW = 4096
_TRUSTED_EVENTS = 2**20


@dataclass(frozen=True, eq=False)
class Lanes(Record):
    """One thread's memory."""

    sweep: int
    """The address of the model's `lanes.sweep`."""
    seed: int
    first_run: int
    max_events: int
    # Numba takes long to compile each use of an array's shape, so these stand in for them.
    n_rows: int
    n_states: int
    n_channels: int
    n_times: int
    until: float
    initial: Floats
    """What a lane holds when its run begins."""
    lanes: Floats
    tally: Integers
    failed: Floats
    """A copy of the lane of a run that failed."""


@kernel(compact=True)
def simulate(
    system: System,
    run: Run,
    store: FrameStore | None,
    work: Lanes,
    results: Results,
    first: int,
    last: int,
    stream: Integers,
    control: Integers,
) -> None:
    """Fill the rows from `first` up to `last`, or put the first to fail in `work.failed`."""
    lanes, tally = pointer_to(work.lanes), pointer_to(work.tally)
    following = first
    busy = 0
    trusted = _TRUSTED_EVENTS
    scouting = False
    while (busy > 0 or following < last) and not stopped(control):
        due, spent = 0, 0
        if tally[SWEEPS] == tally[PAUSE]:
            spent, events, oldest, remaining = _review(work, lanes, busy)
            allowed = select(events < work.max_events, work.max_events - events, 1)
            tally[PAUSE] += select(allowed < _SWEEPS_A_REVIEW, allowed, _SWEEPS_A_REVIEW)
            pointer_to(control)[1] = (following - first - remaining) * TICKS
            due = ~(-2 << (busy - 1)) if busy else 0
            if not spent and (scouting or events > trusted):
                # A run that is longer than any so far may be growing without end. Only its own
                # vector goes on for now, so that it reaches `max_events` eight times sooner.
                _swap(work, lanes, 0, oldest)
                trusted = 2 * events
                scouting = True
        elif busy < LANES and following < last:
            _begin(work, lanes, busy, following, stream)
            if store is not None:
                store_new_frame(system, store, results, lanes, busy)
                due = 1 << busy
            following, busy = following + 1, busy + 1
        else:
            width = VECTOR_WIDTH if scouting and busy > VECTOR_WIDTH else busy
            call(work.sweep, work.lanes, work.lanes, tally, width)
            due = tally[DUE]
        while due:
            lane = highest_bit(due)
            due ^= 1 << lane
            if lanes[ROW + lane] < last:
                is_over = _serve(system, run, store, work, results, lanes, lane)
                if lanes[CHOSEN + lane] <= HALTED or ((spent >> lane) & 1):
                    last = to_int(lanes[ROW + lane])
                    for k in range(work.n_rows):
                        pointer_to(work.failed)[k] = lanes[LANES * k + lane]
                elif not is_over:
                    continue
            busy -= 1
            _swap(work, lanes, lane, busy)
            scouting &= lane != 0


@kernel(inline=True)
def _serve(
    system: System,
    run: Run,
    store: FrameStore | None,
    work: Lanes,
    results: Results,
    lanes: Floats,
    lane: int,
) -> bool:
    """Record the outputs that a lane has passed, and service it if it needs that. True if its run
    is over."""
    while not _record(system, store, work, results, lanes, lane):
        if store is not None:
            waits = lanes[CHOSEN + lane] == HALTED or lanes[LEVEL + lane] >= 0
            waits |= lanes[TIME + lane] >= lanes[HOLDS_UNTIL + lane]
            if waits and lanes[CHOSEN + lane] != FAILED:
                service_lane(system, run, store, results, lanes, lane)
                continue
        return False
    return True


@kernel(inline=True)
def _begin(work: Lanes, lanes: Floats, lane: int, row: int, stream: Integers) -> None:
    stored_row = lanes[STORED_ROW + lane]
    for k in range(work.n_rows):
        lanes[LANES * k + lane] = pointer_to(work.initial)[k]
    start_stream(stream, work.seed, work.first_run + row)
    lanes[WAIT + lane] = minus_log(uniform(stream))
    for k in range(4):
        lanes[STREAM + LANES * k + lane] = float_of_bits(pointer_to(stream)[k])
    lanes[ROW + lane], lanes[STORED_ROW + lane] = row, stored_row


@kernel(inline=True)
def _swap(work: Lanes, lanes: Floats, one: int, other: int) -> None:
    for k in range(0, LANES * work.n_rows, LANES):
        lanes[k + one], lanes[k + other] = lanes[k + other], lanes[k + one]


@kernel(inline=True)
def _record(
    system: System,
    store: FrameStore | None,
    work: Lanes,
    results: Results,
    lanes: Floats,
    lane: int,
) -> bool:
    """Write the outputs that come before the lane's next event or stop. True if none are left."""
    times = pointer_to(results.times)
    n_times = work.n_times
    n_states, n_channels = work.n_states, work.n_channels
    row, shown = to_int(lanes[ROW + lane]), to_int(lanes[SHOWN + lane])
    start = end = row * n_times + shown
    now, limit = lanes[TIME + lane], lanes[HOLDS_UNTIL + lane]
    while shown < n_times and times[shown] < select(now < limit, now, limit):
        shown, end = shown + 1, end + 1
    _repeat(lanes, MODEL + lane, pointer_to(results.whole_states), n_states, start, end)
    counts = pointer_to(results.whole_counts)
    _repeat(lanes, MODEL + LANES * n_states + lane, counts, n_channels, start, end)
    if store is not None:
        stored_row = to_int(lanes[STORED_ROW + lane])
        first = len(store.initial) - system.compact_size
        for line in range(start, end):
            for k in range(system.n_settings):
                results.settings[line, k] = store.rows[stored_row, first + system.first_setting + k]
    if shown < n_times:
        # The lane is due when its time passes the next output, or reaches the limit.
        limit = float_of_bits(bits_of_float(limit) - np.uint64(1))
        lanes[SHOWN + lane] = shown
        lanes[PAUSE_AT + lane] = select(times[shown] < limit, times[shown], limit)
        return False
    pointer_to(results.peak)[row] = lanes[PEAK + lane]
    pointer_to(results.peak_time)[row] = lanes[PEAK_TIME + lane]
    pointer_to(results.duration)[row] = lanes[DURATION + lane]
    return True


@kernel(inline=True)
def _repeat(lanes: Floats, cell: int, table: Integers, width: int, start: int, end: int) -> None:
    """Write the same `width` counts of one lane to each row of `table` in `range(start, end)`.

    The counts are `lanes[cell]`, `lanes[cell + LANES]` and so on. `table` is flat, row after row.
    """
    for k in range(width):
        count = to_int(lanes[cell + LANES * k])
        place = start * width + k
        while place < end * width:
            table[place] = count
            place += width


@kernel(inline=True)
def _review(work: Lanes, lanes: Floats, busy: int) -> tuple[int, int, int, float]:
    """Survey the busy lanes, for the limit on events and for the progress bar.

    Returns:
        A mask of the lanes that are about to pass `max_events`; the most events in any other lane;
        the lane of the earliest run; and the time that is left in all lanes, in units of one run.
    """
    spent, most, oldest, remaining = 0, 0.0, 0, 0.0
    for lane in range(busy):
        events = 0.0
        for k in range(work.n_states, work.n_states + work.n_channels):
            events += lanes[MODEL + LANES * k + lane]
        is_spent = (events >= work.max_events) & (lanes[CHOSEN + lane] > NOTHING)
        spent |= to_int(is_spent) << lane
        most = select((events > most) & ~is_spent, events, most)
        oldest = select(lanes[ROW + lane] < lanes[ROW + oldest], lane, oldest)
        remaining += 1 - lanes[TIME + lane] / work.until
    return spent, to_int(most), oldest, remaining
