"""The step for any network: rejection on bounds (Thanh, Priami and Zunino 2014).

Each count is given a range about its present value, and interval arithmetic bounds every rate over
those ranges and over a window of time. Candidates arrive at the upper bounds. One that falls under
its lower bound is accepted at once, and only the others need a true rate. The bounds are made again
only when a count leaves its range, so a dense contact matrix costs little more than a sparse one.

`run.carry[0]` holds the time of the next candidate. It is kept from one step to the next, so the
output times, at which steps end, change nothing in a path.
"""

from __future__ import annotations

import math

from compartmental.native import (
    Run,
    System,
    give_up,
    kernel,
    observe,
    refresh,
    tests_changed,
    triggers_checked,
    uniform,
)
from compartmental.native._bundled import minus_log, pointer_to
from compartmental_plugins.ssa.bounds import bound_all, move_ranges, tighten, true_rate
from compartmental_plugins.ssa.failures import TOO_MANY
from compartmental_plugins.ssa.tree import TOTAL, choose
from compartmental_plugins.ssa.windows import END, EVALUATIONS_LEFT, SHORT_WINDOWS
from compartmental_plugins.ssa.workspace import RejectionWorkspace

_BURST = 2**16
"""Candidates in one step. Progress is shown, and Ctrl-C is noticed, between steps."""
_STALE = -1.0
"""In place of the next candidate: all the bounds must be made again."""
_LOOSE = 4
"""A bound this many times the true rate wastes candidates."""


@kernel
def step(system: System, run: Run, work: RejectionWorkspace, end: float) -> None:
    frame = run.frame
    window = pointer_to(work.window)
    allowed = work.max_events
    for count in run.counts:
        allowed -= count
    if not run.carry[0]:
        window[SHORT_WINDOWS] = 0
        run.carry[0] = _STALE
    triggers_checked(run)
    t = frame[0]
    following = run.carry[0]
    for _ in range(_BURST):
        if following == _STALE:
            frame[0] = t
            refresh(system, frame)
            if t == end or tests_changed(system, frame):
                break
            if not bound_all(system, run, work):
                return
            following = _next_candidate(run, work, t)
        t = min(following, window[END], end)
        if t == window[END]:
            following = _STALE
            continue
        if t == end:
            break
        channel, level = choose(work.tree, uniform(run.stream))
        accepted = level < pointer_to(work.least)[channel]
        bounds_hold = True
        if not accepted:
            rate = true_rate(system, run, work, channel, t)
            if math.isnan(rate):
                return
            window[EVALUATIONS_LEFT] -= 1
            accepted = level < rate
            bounds_hold = window[EVALUATIONS_LEFT] > 0
            if level > _LOOSE * rate:
                tighten(system, run, work, system.first_rate + channel)
        if accepted:
            if not _fire(run, work, channel):
                bounds_hold &= move_ranges(system, run, work, channel)
            observe(run, t, pointer_to(frame)[system.infected])
            allowed -= 1
            if allowed < 0:
                give_up(run, TOO_MANY)
                break
        bounds_hold &= pointer_to(work.tree)[TOTAL] < math.inf
        following = _next_candidate(run, work, t) if bounds_hold else _STALE
    frame[0] = t
    run.carry[0] = following
    refresh(system, frame)


@kernel(inline=True)
def _next_candidate(run: Run, work: RejectionWorkspace, t: float) -> float:
    return t + minus_log(uniform(run.stream)) / pointer_to(work.tree)[TOTAL]


@kernel(inline=True)
def _fire(run: Run, work: RejectionWorkspace, channel: int) -> bool:
    """Returns whether every count is still within its range."""
    frame, bounds = pointer_to(run.frame), pointer_to(run.bounds)
    changed = pointer_to(work.changed)
    within = True
    for k in range(changed[channel], changed[channel + 1]):
        slot = changed[k]
        count = frame[slot] = frame[slot] + pointer_to(work.changed_by)[k]
        within &= (bounds[2 * slot] <= count) & (count <= bounds[2 * slot + 1])
    pointer_to(run.counts)[channel] += 1
    return within
