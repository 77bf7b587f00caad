"""What is done for one run at a time: start it in a lane, fire its events, record it and end it.

A run's counts, stream and time are in its lane, and the rest stays in its row of `Runs`. To fire
events, the two are put together in a `Run`. A *mask* has a bit for each lane.
"""

from __future__ import annotations

import math

import numpy as np

from compartmental.native import (
    FloatRows,
    Floats,
    Results,
    Run,
    System,
    kernel,
    refresh,
    select,
    step_end,
    take_rates,
    tests_changed,
)
from compartmental.native._bundled import (
    SAME_STEP_END,
    TriggerWatch,
    catch_triggers,
    pointer_to,
    pointers,
    run_rows,
    settle,
    start_watch,
)
from compartmental_plugins.chain_binomial.plan import (
    EVENTS,
    LARGEST,
    LIVE,
    MODEL,
    NEXT,
    OUTPUT,
    SHOWN,
    STOP,
    TIME,
    StepPlan,
)
from compartmental_plugins.chain_binomial.sampler_rows import LANES
from compartmental_plugins.chain_binomial.step import (
    UNCOUNTABLE,
    step_time,
)

_TURNOVER = 0.01
"""The part of a state that may enter and leave in a step of the default length."""


@kernel(inner=True)
def begin(
    system: System, plan: StepPlan, lanes: Floats, rows: FloatRows, first_output: float
) -> int:
    """Put runs in their lanes. Returns a mask of those that have not failed before."""
    live = 0
    width = rows.shape[1]
    for lane in range(len(rows)):
        row = pointer_to(rows[lane])
        column = 0
        live |= int(row[run_rows.STATUS] == run_rows.VALID) << lane
        while column < plan.n_columns:  # the next block's rows arrive while this one is stepped
            pointers.prefetch(row, len(rows) * width + column)
            column += 8
    _load(plan, lanes, 0, pointer_to(rows), len(rows), width)
    dt = plan.dt
    output = first_output - plan.early
    has_stops = plan.has_stops
    for lane in range(LANES if plan.reads_start else 0):  # a run may resume inside an unsplit step
        now = lanes[TIME + lane]
        is_inside_step = abs(now / dt - np.rint(now / dt)) > SAME_STEP_END
        lanes[TIME + lane] = select(is_inside_step, step_time(np.floor(now / dt), dt), now + 0.0)
    for lane in range(LANES):
        lanes[STOP + lane] = select(has_stops, lanes[TIME + lane], math.inf)
        lanes[OUTPUT + lane] = output
        lanes[SHOWN + lane] = 0.0
        lanes[LIVE + lane] = select(live >> lane & 1 != 0, 1.0, 0.0)
    return live


@kernel(inner=True)
def retire(
    system: System, plan: StepPlan, lanes: Floats, rows: FloatRows, mask: int, status: float
) -> int:
    """End the runs of a mask, and return it."""
    for lane in range(len(rows)):
        if mask >> lane & 1:
            row = pointer_to(rows[lane])
            _store(plan, lanes, lane, row)
            row[run_rows.STATUS] = status
            lanes[LIVE + lane] = 0.0
    return mask


@kernel(inner=True)
def _load(plan: StepPlan, lanes: Floats, first: int, rows: Floats, count: int, width: int) -> None:
    """Copy `count` rows of `Runs`, each `width` floats long, to the lanes from `first` on."""
    for k in range(len(plan.cells)):
        cell = plan.cells[k] + first
        column = plan.columns[k]
        for row in range(count):
            lanes[cell + row] = rows[column + row * width]
    for lane in range(first, first + count):
        lanes[EVENTS + lane] = 0.0
    for counts in range(plan.counts, plan.rates, plan.stride):
        for lane in range(first, first + count):
            lanes[EVENTS + lane] += lanes[counts + lane]


@kernel(inline=True)
def _store(plan: StepPlan, lanes: Floats, lane: int, row: Floats) -> None:
    """Copy a lane to its row of `Runs`, whose computed slots are then out of date."""
    cells, columns = pointer_to(plan.cells), pointer_to(plan.columns)
    for k in range(plan.n_changing):
        row[columns[k]] = lanes[cells[k] + lane]


@kernel(inner=True)
def service_lanes(
    system: System,
    run: Run,
    plan: StepPlan,
    watch: TriggerWatch | None,
    lanes: Floats,
    rows: FloatRows,
    mask: int,
    until: float,
    has_stepped: bool,
) -> int:
    """Check the limits of some lanes and fire their events. Returns a mask of those that fail."""
    failed = 0
    for lane in range(len(rows)):
        if not mask >> lane & 1:
            continue
        row = pointer_to(rows[lane])
        if lanes[EVENTS + lane] > plan.max_events:
            row[run_rows.STATUS] = run_rows.TOO_MANY_EVENTS
        elif lanes[LARGEST + lane] >= UNCOUNTABLE:
            row[run_rows.STATUS] = run_rows.UNCOUNTABLE
        else:
            _settle(system, run, plan, watch, lanes, lane, row, rows.shape[1], until, has_stepped)
        if row[run_rows.STATUS] != run_rows.VALID:
            failed |= retire(system, plan, lanes, rows, 1 << lane, row[run_rows.STATUS])
        elif not plan.dt:  # a bad rate is reported when the rates are taken again
            is_valid = not math.isnan(take_rates(system, run))
            stop = lanes[STOP + lane]
            end = step_end(system, run, stop, 0.0, _TURNOVER) if is_valid else run.frame[0]
            lanes[NEXT + lane] = end
    return failed


@kernel(inline=True)
def _settle(
    system: System,
    run: Run,
    plan: StepPlan,
    watch: TriggerWatch | None,
    lanes: Floats,
    lane: int,
    row: Floats,
    width: int,
    until: float,
    has_stepped: bool,
) -> None:
    """Fire the events up to the lane's time, in order, and leave its fresh frame in `run`."""
    own = pointer_to(run.row)
    frame = run.frame
    events = lanes[EVENTS + lane]
    for k in range(width):
        own[k] = row[k]
    for count in run.counts:
        events -= count
    if watch is not None:
        start_watch(watch, frame)
    now, stop = lanes[TIME + lane], lanes[STOP + lane]
    _store(plan, lanes, lane, own)
    frame[0] = min(stop, now)
    refresh(system, frame)
    if watch is not None:  # noqa: SIM102 (Numba drops this whole branch where it is None)
        # Nothing lies between the two ends of a single reaction, unless time passes a test.
        if has_stepped and (events > 1 or len(system.timed) > 0):
            catch_triggers(system, watch, frame)
    while True:
        if frame[0] >= stop or tests_changed(system, frame):
            stop = settle(system, run, True, np.nextafter(until + 2 * plan.dt, math.inf))
        if frame[0] == now or math.isnan(stop):
            break
        frame[0] = min(stop, now)
        refresh(system, frame)
    for k in range(run_rows.PEAK_TIME, run_rows.DURATION + 1):
        if plan.reads_start and now - plan.dt * (1 - SAME_STEP_END) < own[k] < now:
            own[k] = now  # an event inside a step that is not split counts at its end
    for k in range(width):
        row[k] = own[k]
    _load(plan, lanes, lane, own, 1, 0)
    lanes[TIME + lane], lanes[STOP + lane] = now, stop


@kernel(inner=True)
def record(
    system: System,
    plan: StepPlan,
    results: Results,
    lanes: Floats,
    rows: FloatRows,
    mask: int,
    first: int,
) -> int:
    """Write the outputs that are due in some lanes. Returns a mask of the runs that are over.

    With a `first` of -1 nothing is written, and the one output time is the end of each run.
    """
    times = pointer_to(results.times)
    n_times = len(results.times)
    over = 0 if first >= 0 else mask
    for lane in range(len(rows) if first >= 0 else 0):
        if not mask >> lane & 1:
            continue
        now = lanes[TIME + lane]
        shown = int(lanes[SHOWN + lane])
        while shown < n_times and now >= times[shown] - plan.early:
            _write(system, plan, results, lanes, rows, lane, (first + lane) * n_times + shown)
            shown += 1
        if shown < n_times:
            lanes[SHOWN + lane], lanes[OUTPUT + lane] = shown, times[shown] - plan.early
        else:
            over |= 1 << lane
    until = times[n_times - 1]
    near = SAME_STEP_END * plan.dt
    for lane in range(LANES if over else 0):
        is_there = (over >> lane & 1 != 0) & (abs(lanes[TIME + lane] - until) <= near)
        lanes[TIME + lane] = select(is_there, until, lanes[TIME + lane] + 0.0)
    return retire(system, plan, lanes, rows, over, float(run_rows.VALID)) if over else 0


@kernel(inline=True)
def _write(
    system: System,
    plan: StepPlan,
    results: Results,
    lanes: Floats,
    rows: FloatRows,
    lane: int,
    line: int,
) -> None:
    states, counts = pointer_to(results.whole_states), pointer_to(results.whole_counts)
    # The runs write to more places at once than the processor can foresee.
    for k in range(0, system.n_states, 8):
        pointers.prefetch(states, (line + 1) * system.n_states + k + 8)
    for k in range(0, system.n_channels, 8):
        pointers.prefetch(counts, (line + 1) * system.n_channels + k + 8)
    cell = MODEL + lane
    place = line * system.n_states
    while cell < plan.counts:  # a `for` would be unrolled, which slows it for a few states
        states[place] = np.int64(lanes[cell])
        cell = cell + plan.stride
        place = place + 1
    place = line * system.n_channels
    while cell < plan.rates:
        counts[place] = np.int64(lanes[cell])
        cell = cell + plan.stride
        place = place + 1
    first = run_rows.HEADER + system.n_channels + system.first_setting
    for k in range(system.n_settings):
        pointer_to(results.settings)[line * system.n_settings + k] = rows[lane, first + k]
