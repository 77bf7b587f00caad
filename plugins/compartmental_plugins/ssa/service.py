"""Take a run out of its lane for what lanes cannot do: fire events, and follow functions of time.

While a run's counts are in a lane, its frame is kept in a row of a `FrameStore`.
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
    STORED_ROW,
    STREAM,
    TIME,
    to_int,
)
from compartmental_plugins.ssa.windows import (
    END,
    EVALUATION_ALLOWANCE,
    EVALUATIONS_LEFT,
    next_window,
)

STOP, STALLS, NOTES = 3, 4, 5
"""The notes that are stored with a frame: the description of its window, then the next stop, and
how many times in a row the lane has halted without moving."""
_MOST_STALLS = 100


@dataclass(frozen=True, eq=False)
class FrameStore(Record):
    """One thread's memory for a model with time or events."""

    rows: FloatRows
    notes: FloatRows
    initial: Floats
    """The row of a run that has not started."""
    points: Integers
    ranges: Integers
    """The inputs of a lane: see `Inlined`."""
    channels: Integers
    evaluations: float


@kernel(inline=True)
def store_new_frame(
    system: System, store: FrameStore, results: Results, lanes: Floats, lane: int
) -> None:
    """Give the lane's new run its frame, and make it due at once."""
    stored_row, row = to_int(lanes[STORED_ROW + lane]), to_int(lanes[ROW + lane])
    first = len(store.initial) - system.compact_size
    _copy(store.initial, store.rows[stored_row])
    if len(results.frames):
        _copy(results.frames[row], store.rows[stored_row, first:])
    for k in range(system.n_states):
        lanes[MODEL + LANES * k + lane] = store.rows[stored_row, first + system.first_state + k]
    for k in range(NOTES):
        store.notes[stored_row, k] = 0
    lanes[TIME + lane] = lanes[HOLDS_UNTIL + lane] = store.rows[stored_row, first]


@kernel(inner=True)
def service_lane(
    system: System, run: Run, store: FrameStore, results: Results, lanes: Floats, lane: int
) -> None:
    """Fire due events, renew expired rate bounds, or run the thinning acceptance test."""
    stored_row = to_int(lanes[STORED_ROW + lane])
    frame = run.frame
    notes = store.notes[stored_row]
    t = min(lanes[TIME + lane], lanes[HOLDS_UNTIL + lane])
    _copy(store.rows[stored_row], run.row)
    _exchange(system, run, lanes, lane, False)
    has_stalled = lanes[CHOSEN + lane] == HALTED and t == frame[0]
    notes[STALLS] = notes[STALLS] + 1 if has_stalled else 0
    if has_stalled and lanes[HOLDS_UNTIL + lane] == np.nextafter(t, math.inf):
        t = lanes[HOLDS_UNTIL + lane]  # a window with no bound, which has no room for an event
    frame[0] = t
    refresh(system, frame)
    if t < lanes[HOLDS_UNTIL + lane] and lanes[CHOSEN + lane] != HALTED:
        is_valid = _test_candidate(system, run, notes, lanes, lane)
    else:
        is_valid = _renew_inputs(system, run, store, results, notes, lanes, lane)
        _exchange(system, run, lanes, lane, True)
    _copy(run.row, store.rows[stored_row])
    lanes[LEVEL + lane] = -1
    if not is_valid:
        lanes[CHOSEN + lane] = FAILED


@kernel(inline=True)
def _test_candidate(system: System, run: Run, notes: Floats, lanes: Floats, lane: int) -> bool:
    """Accept or reject the lane's candidate by its exact rate. False if that rate is invalid."""
    rate = propensity(system, run.frame, to_int(lanes[CHOSEN + lane]))
    if not lanes[LEVEL + lane] < rate:
        lanes[CHOSEN + lane] = NOTHING
    notes[EVALUATIONS_LEFT] -= 1
    if notes[EVALUATIONS_LEFT] <= 0:
        lanes[HOLDS_UNTIL + lane] = np.nextafter(run.frame[0], math.inf)
    return not math.isnan(rate)


@kernel(inline=True)
def _renew_inputs(
    system: System,
    run: Run,
    store: FrameStore,
    results: Results,
    notes: Floats,
    lanes: Floats,
    lane: int,
) -> bool:
    """Fire what is due, and give the lane new inputs. At the horizon, end its run."""
    frame = run.frame
    until = results.times[len(results.times) - 1]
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
    if not next_window(system, run, store.channels, notes, store.evaluations):
        return False
    if notes[STALLS] > _MOST_STALLS:
        give_up(run, OVERFLOW)
        return False
    notes[EVALUATIONS_LEFT] = EVALUATION_ALLOWANCE * store.evaluations
    lanes[HOLDS_UNTIL + lane] = min(notes[END], notes[STOP])
    # A bound that is still negative is that of a window too short for the dip to matter.
    lanes[FLOOR + lane] = -math.inf if notes[STALLS] else 0.0
    cell = MODEL + LANES * (system.n_states + system.n_channels) + lane
    for slot in store.points:
        lanes[cell] = frame[slot]
        cell = cell + LANES
    for slot in store.ranges:
        lanes[cell], lanes[cell + LANES] = run.bounds[2 * slot], run.bounds[2 * slot + 1]
        cell += 2 * LANES
    return True


@kernel(inline=True)
def _exchange(system: System, run: Run, lanes: Floats, lane: int, to_lane: bool) -> None:
    """Copy what both a run and a lane hold, one way or the other."""
    frame = pointer_to(run.frame)
    seen = pointer_to(run.epidemic)
    stream = pointer_to(run.stream)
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
    """Copy as much as both hold. Stored frames are compact, and others may be full."""
    for k in range(min(len(source), len(target))):
        pointer_to(target)[k] = pointer_to(source)[k]
