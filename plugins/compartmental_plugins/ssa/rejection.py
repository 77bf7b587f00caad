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
    select,
    tests_changed,
    triggers_checked,
)
from compartmental.native._bundled import (
    bits_of_float,
    float_of_bits,
    pointer_to,
)
from compartmental_plugins.ssa import candidates
from compartmental_plugins.ssa.bounds import bound_all, move_ranges, tighten, true_rate
from compartmental_plugins.ssa.candidates import CHOSEN, CURRENT, LEVELS, WAITS
from compartmental_plugins.ssa.failures import TOO_MANY
from compartmental_plugins.ssa.tree import TOTAL
from compartmental_plugins.ssa.windows import END, EVALUATIONS_LEFT, SHORT_WINDOWS
from compartmental_plugins.ssa.workspace import RejectionWorkspace

_BURST = 2**14
"""Calls of the inner loop in one step. Progress is shown, and Ctrl-C is noticed, between steps."""
_STALE = -1.0
"""In place of the next candidate: all the bounds must be made again."""
_LOOSE = 4
"""A bound this many times the true rate wastes candidates."""
_AT_LIMIT = -1
"""In place of a channel: the candidate comes after the end of the window or of the step."""
_FIRED, _LEFT_RANGE = -1.0, -2.0
"""In place of a candidate's level: it has fired, and in the second case a count left its range."""


@kernel(compact=True)
def step(system: System, run: Run, work: RejectionWorkspace, end: float) -> None:
    frame = run.frame
    window = pointer_to(work.window)
    allowed = int(work.max_events)
    for count in run.counts:
        allowed -= int(count)
    if not run.carry[0]:
        window[SHORT_WINDOWS] = 0
        run.carry[0] = _STALE
        candidates.discard_all(work)
    triggers_checked(run)
    t, following = frame[0], run.carry[0]
    for _ in range(_BURST):
        if following == _STALE:
            frame[0] = t
            refresh(system, frame)
            if t == end or tests_changed(system, frame):
                break
            if not bound_all(system, run, work):
                return
            candidates.discard_choices(work)
        else:
            limit = min(window[END], end)
            t, allowed, channel, level = _fire_within_bounds(
                system, run, work, following, limit, allowed
            )
            if channel == _AT_LIMIT:
                following = t if limit < window[END] else _STALE
                t = limit
                if following == _STALE:
                    continue
                break
            bounds_hold = True
            if level >= 0:  # the candidate is undecided
                rate = true_rate(system, run, work, channel, t)
                if math.isnan(rate):
                    return
                window[EVALUATIONS_LEFT] -= 1
                bounds_hold = window[EVALUATIONS_LEFT] > 0
                if level > _LOOSE * rate:
                    tighten(system, run, work, system.first_rate + channel)
                    candidates.discard_choices(work)
                if level < rate:
                    allowed -= 1
                    level = _FIRED if _fire(run, work, channel) else _LEFT_RANGE
                    observe(run, t, pointer_to(frame)[system.infected])
            if level == _LEFT_RANGE:
                bounds_hold &= move_ranges(system, run, work, channel)
                candidates.discard_choices(work)
            if allowed < 0:
                give_up(run, TOO_MANY)
                break
            if not (bounds_hold and pointer_to(work.tree)[TOTAL] < math.inf):
                following = _STALE
                continue
        following = t + candidates.take_next(run, work)
    frame[0] = t
    run.carry[0] = following
    refresh(system, frame)


@kernel(inline=True, compact=True)
def _fire_within_bounds(
    system: System, run: Run, work: RejectionWorkspace, t: float, limit: float, allowed: int
) -> tuple[float, int, int, float]:
    """Fire the prepared candidates from the time `t` on, until one needs more than its bounds.

    This loop makes nearly all the reactions. It calls nothing, so it runs in registers.

    Returns:
        The last candidate's time; the reactions that are still `allowed`; its channel, or
        `_AT_LIMIT` if it does not come before `limit`; and its level if it is undecided, or else
        `_FIRED` or `_LEFT_RANGE`.
    """
    draws, queue, seen = pointer_to(work.draws), pointer_to(work.queue), pointer_to(run.epidemic)
    current, last = queue[CURRENT], min(queue[CHOSEN] - 1, queue[CURRENT] + allowed)
    mean_wait = 1 / pointer_to(work.tree)[TOTAL]
    peak, peak_time = seen[0], bits_of_float(seen[1])
    while True:
        channel, level = queue[current], draws[LEVELS + current]
        if not t < limit:
            channel = _AT_LIMIT
            break
        if level >= 0:
            break
        is_within = _fire(run, work, channel)
        allowed -= 1
        infected = pointer_to(run.frame)[system.infected]
        peak_time = select(infected > peak, bits_of_float(t), peak_time)  # integers do not branch
        peak = max(peak, infected)
        if infected <= 0 and math.isnan(seen[2]):
            seen[2] = t
        if not is_within or current == last:
            level = _FIRED if is_within else _LEFT_RANGE
            break
        current += 1
        t += draws[WAITS + current] * mean_wait
    seen[0], seen[1] = peak, float_of_bits(peak_time)
    queue[CURRENT] = current
    return t, allowed, channel, level


@kernel(inline=True, compact=True)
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
