"""The step. Its clocks are kept from one step to the next, so output times change no path."""

from __future__ import annotations

import math

from compartmental.native import (
    Run,
    System,
    give_up,
    kernel,
    observe,
    recompute,
    refresh,
    triggers_checked,
    uniform,
)
from compartmental.native._bundled import (
    check_triggers,
    fire_pending,
    moved_in,
    note_schedule_done,
    pointer_to,
    run_rows,
)
from compartmental_plugins.ssa.failures import OVERFLOW, TOO_MANY
from compartmental_plugins.ssa.parts.clocks import (
    compute_part,
    deadline_of,
    draw_due,
    earliest_part,
    find_deadline,
    reschedule,
    retime,
    start_clocks,
    sum_rates,
)
from compartmental_plugins.ssa.parts.schedule import fire_rows, next_rows, start_schedule
from compartmental_plugins.ssa.parts.workspace import PartsWorkspace

_BURST = 2**18
"""Reactions in one step. Progress is shown, and Ctrl-C is heard, between steps."""


@kernel
def step_by_parts(system: System, run: Run, work: PartsWorkspace, end: float) -> None:
    frame = pointer_to(run.frame)
    allowed = work.max_events
    for count in run.counts:
        allowed -= count
    triggers_checked(run)
    total = 0.0  # of the rates that were computed last; NaN after an error
    if not run.carry[0]:
        run.carry[0] = 1
        total = start_clocks(system, run, work)
        start_schedule(run, work)
    rows_due = next_rows(run, work)
    part = earliest_part(work)
    for _ in range(_BURST):
        if not total < math.inf or allowed < 0:
            break
        due, deadline = pointer_to(work.due)[part], deadline_of(work, part)
        time = max(min(due, deadline), frame[0])
        if time >= min(rows_due, end):
            frame[0] = min(rows_due, end)
            if rows_due > end:
                break
            total = _after_rows(system, run, work)
            rows_due = next_rows(run, work)
            part = earliest_part(work)
            continue
        frame[0] = time
        if due < deadline:
            _react(system, run, work, part)
            allowed -= 1
            observe(run, time, frame[system.infected])
        if work.has_triggers:
            total = _follow_triggers(system, run, work, part, due >= deadline)
        else:
            total = sum_rates(system, run, work, part)
        if due < deadline:
            draw_due(run, work, part, total)
        part = reschedule(work, part)
    if total == math.inf:
        give_up(run, OVERFLOW)
    elif allowed < 0:
        give_up(run, TOO_MANY)
    elif not math.isnan(total):
        refresh(system, run.frame)


@kernel(inline=True)
def _react(system: System, run: Run, work: PartsWorkspace, part: int) -> None:
    """Choose one of a part's channels, fire it, and compute what depends on it."""
    frame, rates, channels = pointer_to(run.frame), pointer_to(run.rates), pointer_to(work.channels)
    target = uniform(run.stream) * pointer_to(work.totals)[part]
    chosen, reached = channels[part], 0.0
    # The target is under the total, so it never meets a channel whose rate is 0.
    for k in range(channels[part], channels[part + 1] - 1):
        reached += rates[k - work.n_parts - 1]
        chosen += reached <= target
    channel = channels[chosen]
    changed, dependents = pointer_to(system.changed), pointer_to(work.dependents)
    for k in range(changed[channel], changed[channel + 1]):
        frame[changed[k]] += pointer_to(system.changed_by)[k]
    pointer_to(run.counts)[channel] += 1
    for k in range(dependents[channel], dependents[channel + 1]):
        recompute(system, run.frame, dependents[k])


@kernel(inner=True)
def _after_rows(system: System, run: Run, work: PartsWorkspace) -> float:
    seeded = moved_in(system, run.frame)
    total = fire_rows(system, run, work)
    note_schedule_done(system, run.frame)
    _observe_events(system, run, seeded)
    return total


@kernel(inner=True)
def _follow_triggers(
    system: System, run: Run, work: PartsWorkspace, part: int, is_deadline: bool
) -> float:
    """Fire a part's triggers that have turned. Returns its total rate, or NaN after an error."""
    if is_deadline:
        compute_part(system, run, work, part)
    own = work.triggers[work.triggers[part] : work.triggers[part + 1]]
    first, last = check_triggers(system, run.frame, own, len(system.events), -1)
    if first <= last:
        seeded = moved_in(system, run.frame)
        if fire_pending(system, run.frame, run.stream, first, last) < 0:
            return math.nan
        compute_part(system, run, work, part)
        _observe_events(system, run, seeded)
    if first <= last or is_deadline:
        find_deadline(run, work, part)
    return retime(system, run, work, part) if is_deadline else sum_rates(system, run, work, part)


@kernel(inline=True)
def _observe_events(system: System, run: Run, seeded: float) -> None:
    """Note the number infected after events. If they brought cases, the duration starts again."""
    if moved_in(system, run.frame) > seeded:
        run.epidemic[run_rows.DURATION] = math.nan
    observe(run, run.frame[0], run.frame[system.infected])
