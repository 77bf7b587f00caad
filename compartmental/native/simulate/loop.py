"""The loop under every stochastic backend: fire events, record, and take a step."""

from __future__ import annotations

import math
from dataclasses import dataclass

from compartmental.compiler.passes.lowering import FAULT_CODE
from compartmental.expressions.evaluation import Array
from compartmental.native.jit.intrinsics import call_step, pointer_to, stopped
from compartmental.native.jit.kernel import kernel
from compartmental.native.jit.records import Floats, Record
from compartmental.native.model.events import tests_changed
from compartmental.native.model.frames import refresh
from compartmental.native.model.stops import next_stop
from compartmental.native.model.system import System
from compartmental.native.random.streams import start_stream
from compartmental.native.simulate.results import Results, finish, record
from compartmental.native.simulate.runs import (
    CHECKED,
    DURATION,
    FRAME_ERROR,
    OVERSHOT,
    PEAK,
    PEAK_TIME,
    STATUS,
    TOO_MANY_EVENTS,
    TOO_MANY_STEPS,
    UNCOUNTABLE,
    VALID,
    Run,
    fire_due_events,
    observe,
)
from compartmental.native.simulate.threads import TICKS
from compartmental.native.simulate.triggers import TriggerWatch, catch_triggers, start_watch

LARGEST = 2.0**53
"""Counts are floats during a run, and from here on floats skip integers."""


@dataclass(frozen=True, eq=False)
class StepMethod(Record):
    """A backend's step and its limits, for one thread."""

    step: int
    workspace: int
    """The addresses of the step's code and of its record."""
    whole: bool
    """Whether the states that are not `continuous` are integers."""
    only_jumps: bool
    """Whether the state stands still between reactions."""
    jumps: Floats
    """For each channel, 1 if it counts towards `max_events`, and 0 if it flows."""
    max_events: float
    max_steps: int
    initial: Floats
    """The row of a run that has not started."""
    seed: int
    first_run: int


@kernel(compact=True)
def simulate(
    system: System,
    run: Run,
    method: StepMethod,
    watch: TriggerWatch | None,
    results: Results,
    rows: Array,
    first: int,
    last: int,
    control: Array,
) -> int:
    """Take the runs from `first` up to `last` through `results.times`.

    With `rows`, those runs go on in place and nothing is recorded. Without, each run is started
    and recorded, and the first that fails is left in `run`. Returns where it stopped.
    """
    row = pointer_to(run.row)
    width = rows.shape[1] if len(rows) else len(method.initial)
    for number in range(first, last):
        start = pointer_to(rows[number]) if len(rows) else pointer_to(method.initial)
        if start[STATUS] != VALID:
            continue
        for k in range(width):
            row[k] = start[k]
        if not len(rows):
            begin(system, run, method, results, number)
        line = -1 if len(rows) else number * len(results.times)
        row[STATUS] = _advance(system, run, method, watch, results, line, control, number - first)
        if len(rows):
            for k in range(width):
                start[k] = row[k]
        elif row[STATUS] == VALID:
            end(system, run, results, number)
        if stopped(control) or (row[STATUS] != VALID and not len(rows)):
            return number
    return last


@kernel(inline=True)
def begin(system: System, run: Run, method: StepMethod, results: Results, number: int) -> None:
    """Give a copy of `method.initial` the stream and the frame of this row of the results."""
    start_stream(run.stream, method.seed, method.first_run + number)
    for slot in range(results.frames.shape[1]):
        run.frame[slot] = results.frames[number, slot]


@kernel(inline=True)
def end(system: System, run: Run, results: Results, number: int) -> None:
    seen = run.epidemic
    results.peak[number], results.peak_time[number] = seen[PEAK], seen[PEAK_TIME]
    results.duration[number] = seen[DURATION]
    finish(system, results, number, run.frame)


@kernel(inline=True)
def settle(system: System, run: Run, whole: bool, until: float) -> float:
    """Fire the events that are due, and note the number infected after them.

    Args:
        system: The model.
        run: With a fresh frame, at the start, at a stop, or when `tests_changed`.
        whole: Whether states are integers.
        until: The horizon.

    Returns:
        The next stop, or NaN if the run has failed.
    """
    frame = run.frame
    if fire_due_events(system, frame, run.epidemic, whole, run.stream) < 0:
        run.row[STATUS] = FRAME_ERROR
    elif whole and _is_uncountable(system, run):
        run.row[STATUS] = UNCOUNTABLE
    if run.row[STATUS] != VALID:
        return math.nan
    observe(run, frame[0], frame[system.infected])
    run.carry[0] = 0
    return next_stop(system, frame, run.bounds, until, False)


@kernel(inline=True)
def _advance(
    system: System,
    run: Run,
    method: StepMethod,
    watch: TriggerWatch | None,
    results: Results,
    line: int,
    control: Array,
    done: int,
) -> float:
    """Take one run through the output times, recording from `line` on. Returns its status."""
    frame, times = run.frame, results.times
    stop = frame[0]
    output = 0
    until = times[len(times) - 1]
    refresh(system, frame)
    for _ in range(method.max_steps + 1):
        observe(run, frame[0], frame[system.infected])
        if frame[0] >= stop or tests_changed(system, frame):
            stop = settle(system, run, method.whole, until)
            if math.isnan(stop):
                return float(run.row[STATUS])
        events = _events(run, method)
        if not events <= method.max_events:
            return TOO_MANY_EVENTS
        if method.whole and _is_uncountable(system, run):
            return UNCOUNTABLE
        if frame[0] >= times[output]:
            if line >= 0:
                record(system, results, line + output, frame, run.counts)
            output += 1
            if output == len(times):
                return VALID
        target = min(stop, times[output])
        if watch is not None:
            start_watch(watch, frame)
            run.row[CHECKED] = False
            if method.only_jumps:  # the time at which a trigger turns is then known in advance
                target = next_stop(system, frame, watch.bounds, target, True)
        call_step(method.step, system, run, method.workspace, target)
        control[1] = (done + frame[0] / until) * TICKS
        if frame[system.memory + FAULT_CODE]:
            return FRAME_ERROR
        if run.row[STATUS] != VALID or stopped(control):
            return float(run.row[STATUS])
        if not frame[0] <= target:
            return OVERSHOT
        if watch is not None:  # noqa: SIM102 (Numba drops this whole branch where it is None)
            # Nothing lies between the two ends of a single reaction.
            if not (run.row[CHECKED] or (method.only_jumps and _events(run, method) <= events + 1)):
                catch_triggers(system, watch, frame)
    return TOO_MANY_STEPS


@kernel(inline=True)
def _events(run: Run, method: StepMethod) -> float:
    events = 0.0
    for channel in range(len(run.counts)):
        events += method.jumps[channel] * run.counts[channel]
    return events


@kernel(inline=True)
def _is_uncountable(system: System, run: Run) -> bool:
    too_large, has_continuous = False, False
    for k in range(system.n_states):
        is_count = system.continuous[k] == 0
        too_large |= is_count & (run.frame[system.first_state + k] >= LARGEST)
        has_continuous |= not is_count
    return bool(too_large or (run.epidemic[PEAK] >= LARGEST and not has_continuous))
