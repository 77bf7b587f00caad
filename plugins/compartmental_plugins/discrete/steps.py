"""Iterate the map. All that a run remembers is in its arguments, so it can pause at any step."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartmental import native
from compartmental.native import FloatRows, Floats, Record, Results, System, kernel
from compartmental.native._bundled import (
    TriggerWatch,
    catch_triggers,
    finish,
    moved_in,
    start_watch,
    underflows,
)

Array = np.ndarray[Any, Any]
Scalars = Any
"""One element of a record array of `SCALARS`, whose fields kernels can set."""

# A step is `ticks / per` long: as a fraction, so that three steps of 0.1 end at 0.3.
SCALARS = np.dtype(
    [(name, np.int64) for name in ("row", "last_row", "begun", "steps", "output")]
    + [(name, np.float64) for name in ("ticks", "per", "t", "stop", "infected")]
)
_ROUNDING = 1e-9
_UNDERFLOW = 1e-250


@dataclass(frozen=True, eq=False)
class Workspace(Record):
    frame: Floats
    bounds: Floats
    before: Floats  # the states at the start of the step
    rates: Floats
    counts: Floats
    negative: FloatRows  # by case and state: when a step first took it below 0, or else 0
    lost_at: FloatRows  # likewise, when it first underflowed


@kernel(compact=True)
def advance(
    system: System,
    work: Workspace,
    case: Scalars,
    watch: TriggerWatch | None,
    results: Results,
    budget: int,
) -> bool:
    """Take up to `budget` steps. False if a row has failed, with the cause in the frame."""
    for _ in range(budget):
        if case.row == case.last_row:
            break
        if not case.begun:
            _begin(system, work, case, results)
        if not _settle(system, work, case, results):
            return False
        if case.output == len(results.times):
            finish(system, results, case.row, work.frame)
            case.row, case.begun = case.row + 1, False
            continue
        if watch is not None:
            start_watch(watch, work.frame)
        if not _step(system, work, case, results):
            return False
        if watch is not None:
            catch_triggers(system, watch, work.frame)
    return True


@kernel(inline=True)
def _begin(system: System, work: Workspace, case: Scalars, results: Results) -> None:
    for slot in range(system.size):
        work.frame[slot] = results.frames[case.row, slot]
    for channel in range(system.n_channels):
        work.counts[channel] = 0
    native.refresh(system, work.frame)
    case.t = case.stop = work.frame[0]
    case.begun, case.output, case.infected, results.peak[case.row] = True, 0, 1.0, -math.inf
    case.steps = math.floor(case.t * case.per / case.ticks + _ROUNDING)


@kernel(inline=True)
def _settle(system: System, work: Workspace, case: Scalars, results: Results) -> bool:
    """In a fresh frame: fire events, record the present and read the rates of the next step.

    A jump a rounding error later, as in `t <= 3`, belongs to this instant: its events fire, but
    the step takes its rates from the instant itself, as the difference equation says.
    """
    frame, horizon, t = work.frame, results.times[-1], case.t
    while True:
        _note(case, results, frame[system.infected], t > 0)
        seeded, fired = moved_in(system, frame), native.fire_events(system, frame, False)
        if fired < 0:
            return False
        if moved_in(system, frame) > seeded:
            results.duration[case.row] = math.nan
        _note(case, results, frame[system.infected], True)
        if fired or t == case.t:
            for channel in range(system.n_channels):
                work.rates[channel] = frame[system.first_rate + channel]
            for i in range(system.n_states):
                work.before[i] = frame[system.first_state + i]
        while case.output < len(results.times) and results.times[case.output] <= t:
            _record(system, work, case, results, 0.0, 0.0)
        if fired or t >= case.stop:
            case.stop = native.next_stop(system, frame, work.bounds, horizon, False)
        if t >= horizon or case.stop - case.t > _ROUNDING * min(case.ticks / case.per, case.stop):
            return True
        frame[0] = t = case.stop
        native.refresh(system, frame)


@kernel(inline=True)
def _note(case: Scalars, results: Results, infected: float, may_end: bool) -> None:
    """Update the peak and the duration. A count that has only underflowed has not ended."""
    row = case.row
    results.peak[row], results.peak_time[row], duration = native.track(
        results.peak[row], results.peak_time[row], results.duration[row], case.t, infected
    )
    if may_end:
        if case.infected > _UNDERFLOW:
            results.duration[row] = duration
        case.infected = infected


@kernel(inline=True)
def _step(system: System, work: Workspace, case: Scalars, results: Results) -> bool:
    frame, dt, finite = work.frame, case.ticks / case.per, True
    start, end = case.steps * case.ticks / case.per, (case.steps + 1) * case.ticks / case.per
    case.steps += case.stop > end - _ROUNDING * dt
    reached = min(end, case.stop)
    h = dt if case.t == start and reached == end else reached - case.t
    for channel in range(system.n_channels):
        if not math.isfinite(work.rates[channel]):
            native.blame_rate(system, frame, channel)
            return False
    for channel in range(system.n_channels):
        native.fire(system, frame, channel, h * work.rates[channel])
    while results.times[case.output] < reached:
        _record(system, work, case, results, (results.times[case.output] - case.t) / h, h)
    for channel in range(system.n_channels):
        work.counts[channel] += h * work.rates[channel]
    for i in range(system.n_states):
        value = frame[system.first_state + i]
        finite &= math.isfinite(value)
        if underflows(work.before[i], value):
            work.lost_at[case.row, i] = work.lost_at[case.row, i] or reached
            frame[system.first_state + i] = 0
        if value < -_ROUNDING * abs(work.before[i]) and work.before[i] > value:
            work.negative[case.row, i] = work.negative[case.row, i] or reached
    frame[0] = case.t = reached
    native.refresh(system, frame)
    return finite


@kernel(inline=True)
def _record(
    system: System, work: Workspace, case: Scalars, results: Results, x: float, h: float
) -> None:
    """Store the point at the fraction `x` of a step of length `h`."""
    frame, line = work.frame, case.row * len(results.times) + case.output
    for i in range(system.n_states):
        change = frame[system.first_state + i] - work.before[i]
        results.states[line, i] = work.before[i] + x * change
    for channel in range(system.n_channels):
        results.counts[line, channel] = work.counts[channel] + (x and x * h * work.rates[channel])
    for k in range(system.n_settings):
        results.settings[line, k] = frame[system.first_setting + k]
    case.output += 1
