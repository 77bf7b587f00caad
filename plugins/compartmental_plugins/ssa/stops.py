"""Take a run out of its lane for what lanes cannot do: fire events, and follow functions of time.

Each run has a *seat*, which keeps its frame while its counts are in the lane.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from compartmental.native import (
    FloatRows,
    Floats,
    Integers,
    Record,
    Results,
    Run,
    System,
    finish,
    give_up,
    kernel,
    observe,
    propensity,
    refresh,
    tests_changed,
)
from compartmental.native._bundled import bits_of_float, float_of_bits, pointer_to, settle
from compartmental_plugins.ssa.failures import OVERFLOW
from compartmental_plugins.ssa.lanes import (
    CHOSEN,
    FAILED,
    FLOOR,
    HALTED,
    HOLDS_UNTIL,
    LANES,
    LEVEL,
    MODEL,
    NOTHING,
    PEAK,
    ROW,
    SEAT,
    STREAM,
    TIME,
    to_int,
)
from compartmental_plugins.ssa.windows import DOUBTS, DOUBTS_A_WINDOW, END, next_window

STOP, STALLS, NOTES = 3, 4, 5
"""A seat's notes are those of its window, then the next stop, and how many times in a row the lane
has halted without moving."""
_MOST_STALLS = 100


@dataclass(frozen=True, eq=False)
class Seats(Record):
    """One thread's memory for a model with time or events."""

    rows: FloatRows
    notes: FloatRows
    initial: Floats
    """The row of a run that has not started."""
    points: Integers
    ranges: Integers
    """The inputs of a lane: see `Inlined`."""
    channels: Integers
    doubts: float


@kernel(inline=True)
def take_seat(system: System, seats: Seats, results: Results, lanes: Floats, lane: int) -> None:
    """Give the lane's new run its frame, and make it due at once."""
    seat, row = to_int(lanes[SEAT + lane]), to_int(lanes[ROW + lane])
    first = len(seats.initial) - system.size
    _copy(seats.initial, seats.rows[seat])
    if len(results.frames):
        _copy(results.frames[row], seats.rows[seat, first:])
    for k in range(system.n_states):
        lanes[MODEL + LANES * k + lane] = seats.rows[seat, first + system.first_state + k]
    for k in range(NOTES):
        seats.notes[seat, k] = 0
    lanes[TIME + lane] = lanes[HOLDS_UNTIL + lane] = seats.rows[seat, first]


@kernel(inner=True)
def attend(
    system: System, run: Run, seats: Seats, results: Results, lanes: Floats, lane: int
) -> None:
    """Settle a lane that has halted, whose inputs have expired, or whose candidate is in doubt."""
    seat, frame = to_int(lanes[SEAT + lane]), run.frame
    notes, t = seats.notes[seat], min(lanes[TIME + lane], lanes[HOLDS_UNTIL + lane])
    _copy(seats.rows[seat], run.row)
    _exchange(system, run, lanes, lane, False)
    has_stalled = lanes[CHOSEN + lane] == HALTED and t == frame[0]
    notes[STALLS] = notes[STALLS] + 1 if has_stalled else 0
    if has_stalled and lanes[HOLDS_UNTIL + lane] == np.nextafter(t, math.inf):
        t = lanes[HOLDS_UNTIL + lane]  # a window with no bound, which has no room for an event
    frame[0] = t
    refresh(system, frame)
    if t < lanes[HOLDS_UNTIL + lane] and lanes[CHOSEN + lane] != HALTED:
        is_sound = _decide(system, run, notes, lanes, lane)
    else:
        is_sound = _go_on(system, run, seats, results, notes, lanes, lane)
        _exchange(system, run, lanes, lane, True)
    _copy(run.row, seats.rows[seat])
    lanes[LEVEL + lane] = -1
    if not is_sound:
        lanes[CHOSEN + lane] = FAILED


@kernel(inline=True)
def _decide(system: System, run: Run, notes: Floats, lanes: Floats, lane: int) -> bool:
    rate = propensity(system, run.frame, to_int(lanes[CHOSEN + lane]))
    if not lanes[LEVEL + lane] < rate:
        lanes[CHOSEN + lane] = NOTHING
    notes[DOUBTS] -= 1
    if notes[DOUBTS] <= 0:
        lanes[HOLDS_UNTIL + lane] = np.nextafter(run.frame[0], math.inf)
    return not math.isnan(rate)


@kernel(inline=True)
def _go_on(
    system: System,
    run: Run,
    seats: Seats,
    results: Results,
    notes: Floats,
    lanes: Floats,
    lane: int,
) -> bool:
    """Fire what is due, and give the lane new inputs. At the horizon, end its run."""
    frame, until = run.frame, results.times[len(results.times) - 1]
    observe(run, frame[0], frame[system.infected])
    if frame[0] >= notes[STOP] or tests_changed(system, frame):
        notes[STOP] = settle(system, run, True, until)
        if math.isnan(notes[STOP]):
            return False
    lanes[CHOSEN + lane], lanes[TIME + lane] = NOTHING, frame[0]
    if frame[0] >= until:
        finish(system, results, to_int(lanes[ROW + lane]), frame)
        lanes[TIME + lane] = lanes[HOLDS_UNTIL + lane] = math.inf
        return True
    if not next_window(system, run, seats.channels, notes, seats.doubts):
        return False
    if notes[STALLS] > _MOST_STALLS:
        give_up(run, OVERFLOW)
        return False
    notes[DOUBTS] = DOUBTS_A_WINDOW * seats.doubts
    lanes[HOLDS_UNTIL + lane] = min(notes[END], notes[STOP])
    # A bound that is still negative is that of a window too short for the dip to matter.
    lanes[FLOOR + lane] = -math.inf if notes[STALLS] else 0.0
    cell = MODEL + LANES * (system.n_states + system.n_channels) + lane
    for slot in seats.points:
        lanes[cell], cell = frame[slot], cell + LANES
    for slot in seats.ranges:
        lanes[cell], lanes[cell + LANES] = run.bounds[2 * slot], run.bounds[2 * slot + 1]
        cell += 2 * LANES
    return True


@kernel(inline=True)
def _exchange(system: System, run: Run, lanes: Floats, lane: int, to_lane: bool) -> None:
    """Copy what both a run and a lane hold, one way or the other."""
    frame, seen, stream = pointer_to(run.frame), pointer_to(run.epidemic), pointer_to(run.stream)
    for k in range(system.n_states):
        if to_lane:
            lanes[MODEL + LANES * k + lane] = frame[system.first_state + k]
        else:
            frame[system.first_state + k] = lanes[MODEL + LANES * k + lane]
    for k in range(3):
        if to_lane:
            lanes[PEAK + LANES * k + lane] = seen[k]
        else:
            seen[k] = lanes[PEAK + LANES * k + lane]
    for k in range(4):
        if to_lane:
            lanes[STREAM + LANES * k + lane] = float_of_bits(stream[k])
        else:
            stream[k] = bits_of_float(lanes[STREAM + LANES * k + lane])


@kernel(inline=True)
def _copy(source: Floats, target: Floats) -> None:
    for k in range(len(source)):
        pointer_to(target)[k] = pointer_to(source)[k]
