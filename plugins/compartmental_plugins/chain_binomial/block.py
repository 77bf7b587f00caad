"""Take runs through time a block at a time. This is compiled once for all models."""

from __future__ import annotations

import math
from dataclasses import dataclass

from compartmental.native import (
    FloatRows,
    Floats,
    Integers,
    Record,
    Results,
    Run,
    System,
    call,
    can_fire,
    finish,
    kernel,
    propensity,
    refresh,
    stopped,
)
from compartmental.native._bundled import (
    TABLE_SLOT,
    TICKS,
    VECTOR_WIDTH,
    TriggerWatch,
    copy,
    highest_bit,
    pointer_to,
    read_tables,
    run_rows,
    table_value,
)
from compartmental_plugins.chain_binomial.plan import (
    MODEL,
    READ,
    TIME,
    StepPlan,
)
from compartmental_plugins.chain_binomial.rows import begin, record, retire, service_lanes
from compartmental_plugins.chain_binomial.step import (
    check_rates,
    choose_ends,
    observe_lanes,
    take_step,
)


@dataclass(frozen=True, eq=False)
class BlockMemory(Record):
    """One thread's memory."""

    lanes: Floats
    addresses: Integers
    """For the loop of `inlining`."""


@kernel(compact=True)
def simulate(
    system: System,
    run: Run,
    plan: StepPlan,
    block: BlockMemory,
    watch: TriggerWatch | None,
    results: Results,
    rows: FloatRows,
    first: int,
    done: int,
    control: Integers,
) -> None:
    """Take rows of `Runs` through `results.times`, in place.

    They are recorded from row `first` of the results on, up to the first block with a failure. With
    a `first` of -1 nothing is recorded, and all go on. `done` runs went before, for the progress.
    """
    lanes = pointer_to(block.lanes)
    until = results.times[len(results.times) - 1]
    for start in range(0, len(rows), plan.lanes):
        own = rows[start : start + plan.lanes]
        number = -1 if first < 0 else first + start
        live = begin(system, plan, lanes, own, results.times[0])
        in_vectors = (len(own) + VECTOR_WIDTH - 1) & -VECTOR_WIDTH
        width = in_vectors if len(own) > 2 else len(own)  # a lone run is quicker without vectors
        for steps in range(plan.max_steps + 1):
            due, to_show = observe_lanes(system, plan, lanes, width)
            due = live if plan.is_watched else due & live
            if due:
                live ^= service_lanes(system, run, plan, watch, lanes, own, due, until, steps > 0)
            if to_show & live:
                live ^= record(system, plan, results, lanes, own, to_show & live, number)
            if steps == plan.max_steps:
                live ^= retire(system, plan, lanes, own, live, float(run_rows.TOO_MANY_STEPS))
            if not live or stopped(control):
                break
            control[1] = (done + start + len(own) * lanes[TIME + highest_bit(live)] / until) * TICKS
            choose_ends(system, plan, lanes, width)
            if plan.rates_loop:
                _read_tables(system, run, plan, lanes, own, width)
                call(plan.rates_loop, block.lanes, block.lanes, block.addresses, width)
            else:
                _rates_by_frame(system, run, plan, lanes, own, live, False)
            bad = check_rates(system, plan, lanes, width)
            if bad:
                live ^= _rates_by_frame(system, run, plan, lanes, own, bad, True)
                check_rates(system, plan, lanes, width)
            take_step(system, plan, lanes, width)
        for lane in range(len(own) if first >= 0 else 0):
            if own[lane, run_rows.STATUS] != run_rows.VALID:
                return
            finish(system, results, number + lane, own[lane, run_rows.HEADER + system.n_channels :])
        if stopped(control):
            return


@kernel(inline=True)
def _read_tables(
    system: System, run: Run, plan: StepPlan, lanes: Floats, rows: FloatRows, width: int
) -> None:
    """Lanes that are at the same time share one look-up, unless each run has its own tables."""
    frame = run.frame
    slots = pointer_to(plan.input_slots)
    frame[0] = math.nan
    for lane in range(width if plan.n_tables else 0):
        if system.has_own_tables and lane < len(rows):
            own = rows[lane, run_rows.HEADER + system.n_channels :]
            for row in range(len(system.series)):
                value = table_value(system, own, row, lanes[READ + lane])
                frame[system.series[row, TABLE_SLOT]] = value
        elif not system.has_own_tables and lanes[READ + lane] != frame[0]:
            frame[0] = lanes[READ + lane]
            read_tables(system, frame)
        for k in range(plan.n_tables):
            lanes[plan.inputs + k * plan.stride + lane] = pointer_to(frame)[slots[k]]


@kernel(inner=True)
def _rates_by_frame(
    system: System,
    run: Run,
    plan: StepPlan,
    lanes: Floats,
    rows: FloatRows,
    mask: int,
    checks: bool,
) -> int:
    """Take the rates of some lanes from their own frames. If it `checks` them, it returns a mask of
    the runs that fail."""
    failed = 0
    for lane in range(len(rows)):
        if not mask >> lane & 1:
            continue
        frame = stored = rows[lane, run_rows.HEADER + system.n_channels :]
        if len(stored) < system.size:  # it lacks the shared constants
            frame = run.frame
            copy(pointer_to(frame), pointer_to(stored), len(stored))
        slots = pointer_to(frame)
        frame[0] = lanes[READ + lane]
        for k in range(system.n_states):
            slots[system.first_state + k] = lanes[MODEL + k * plan.stride + lane]
        refresh(system, frame)
        for k in range(system.n_channels):
            lanes[plan.rates + k * plan.stride + lane] = slots[system.first_rate + k]
        for k in plan.guarded:
            if not can_fire(system, frame, k):
                lanes[plan.rates + k * plan.stride + lane] = 0.0
        for k, slot in enumerate(plan.noise_slots):
            lanes[plan.rates + (system.n_channels + k) * plan.stride + lane] = slots[slot]
        for k in range(system.n_channels if checks else 0):
            if math.isnan(propensity(system, frame, k)):
                lanes[TIME + lane] = frame[0]
                failed = failed | 1 << lane
                break
        frame[0] = lanes[TIME + lane]
        if len(stored) < system.size:
            copy(pointer_to(stored), slots, len(stored))
    return retire(system, plan, lanes, rows, failed, float(run_rows.FRAME_ERROR)) if failed else 0
