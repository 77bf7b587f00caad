"""Keep a range for each count, and bounds on the rates and triggers over those ranges.

A bound is *valid* if it shows that a rate is finite and not negative, or that a trigger does not
turn. Otherwise the ranges that it reads are narrowed, down to single counts if need be. So a
trigger fires, and a bad rate is reported, at the very reaction that brings it about.
"""

from __future__ import annotations

import math

import numpy as np

from compartmental.native import (
    Run,
    System,
    bound,
    give_up,
    kernel,
    next_stop,
    propensity,
    recompute,
)
from compartmental.native._bundled import enclose, pointer_to, read_tables
from compartmental_plugins.ssa.failures import OVERFLOW
from compartmental_plugins.ssa.tree import TOTAL, put
from compartmental_plugins.ssa.windows import (
    END,
    EVALUATION_ALLOWANCE,
    EVALUATIONS_LEFT,
    next_window,
)
from compartmental_plugins.ssa.workspace import (
    ENCLOSED,
    INPUTS,
    RATE,
    READERS,
    SOURCES,
    TIMED,
    TRIGGER,
    RejectionWorkspace,
)


@kernel(inner=True)
def bound_all(system: System, run: Run, work: RejectionWorkspace) -> bool:
    """Start a window at a fresh frame, with new ranges. False if the run cannot go on."""
    frame, window = run.frame, work.window
    if not next_window(system, run, work.channels, window, work.evaluations):
        return False
    window[EVALUATIONS_LEFT] = (
        EVALUATION_ALLOWANCE * work.evaluations if work.evaluations else math.inf
    )
    last = np.nextafter(window[END], 0.0) if work.evaluations else frame[0]
    bound(system, frame, run.bounds, frame[0], max(last, frame[0]))
    for slot in range(system.first_setting, system.memory):
        if not work.roles[slot] & TIMED:
            run.bounds[2 * slot] = run.bounds[2 * slot + 1] = frame[slot]
    for k in range(len(work.spreads)):
        _centre(system, run, work, system.first_state + k, math.inf)
    for channel in range(system.n_channels):
        _set_rate(system, run, work, channel)
    # Narrowing for one slot may bound another again, so it takes a second pass to be sure.
    for _ in range(0 if _bound(system, run, work, 0, work.n_moving) else 2):
        for k in range(work.n_moving):
            slot = work.lists[k]
            if _narrow(system, run, work, slot):
                continue
            # The counts that it reads are single, so time is to blame.
            if work.roles[slot] & TRIGGER:
                window[END] = next_stop(system, frame, work.look_ahead, window[END], True)
            elif not run.bounds[2 * slot + 1] < math.inf:
                window[END] = np.nextafter(frame[0], math.inf)
                put(work.tree, slot - system.first_rate, 0.0)
    if not work.tree[TOTAL] < math.inf:
        give_up(run, OVERFLOW)
    return bool(work.tree[TOTAL] < math.inf)


@kernel(inner=True)
def move_ranges(system: System, run: Run, work: RejectionWorkspace, channel: int) -> bool:
    """Centre the ranges that a firing has left. False if a bound cannot be made valid."""
    frame = pointer_to(run.frame)
    bounds = pointer_to(run.bounds)
    changed = system.changed
    first = changed[channel]
    last = changed[channel + 1]
    is_valid = True
    left = pointer_to(work.left)
    for k in range(first, last):
        slot = pointer_to(changed)[k]
        left[k - first] = not bounds[2 * slot] <= frame[slot] <= bounds[2 * slot + 1]
        if left[k - first]:
            # A range that had to be narrowed grows back by degrees.
            _centre(system, run, work, slot, bounds[2 * slot + 1] - bounds[2 * slot] + 1)
    for k in range(first, last):
        if left[k - first]:
            start, stop = _list(work, pointer_to(changed)[k], READERS)
            if not _bound(system, run, work, start, stop):
                for position in range(start, stop):
                    is_valid &= _narrow(system, run, work, work.lists[position])
    return is_valid


@kernel(inner=True)
def true_rate(system: System, run: Run, work: RejectionWorkspace, channel: int, t: float) -> float:
    """A channel's propensity at the present state and this time; NaN if it is invalid."""
    pointer_to(run.frame)[0] = t
    if work.evaluations:
        read_tables(system, run.frame)
    _compute(system, run, work, system.first_rate + channel)
    return propensity(system, run.frame, channel)


@kernel(inner=True)
def tighten(system: System, run: Run, work: RejectionWorkspace, slot: int) -> bool:
    """Halve the ranges that a slot reads. False if they are all single counts already."""
    frame = run.frame
    bounds = run.bounds
    narrowed = False
    first, last = _list(work, slot, SOURCES)
    for k in range(first, last):
        source = work.lists[k]
        count = frame[source]
        low = bounds[2 * source]
        high = bounds[2 * source + 1]
        if low < high:
            bounds[2 * source] = count - np.floor((count - low) / 2)
            bounds[2 * source + 1] = count + np.floor((high - count) / 2)
            narrowed = True
            if last - first <= work.few_sources:
                start, stop = _list(work, source, READERS)
                _bound(system, run, work, start, stop)
    if narrowed and last - first > work.few_sources:
        _bound(system, run, work, 0, work.n_moving)
    return narrowed


@kernel(inline=True)
def _list(work: RejectionWorkspace, slot: int, kind: int) -> tuple[int, int]:
    spans = pointer_to(work.spans)
    return spans[6 * slot + kind], spans[6 * slot + kind + 1]


@kernel(inline=True)
def _centre(system: System, run: Run, work: RejectionWorkspace, slot: int, widest: float) -> None:
    """Put a range around a count. A count of 0 gets the range [0, 0], and no other range holds 0.
    So a rate is bounded by 0 exactly when its reactant is absent, and a divisor is safe."""
    count = pointer_to(run.frame)[slot]
    spread = pointer_to(work.spreads)[slot - system.first_state]
    reach = min(np.floor(spread * math.sqrt(abs(count))), np.ceil(abs(count) / 3), widest)
    low = max(count - reach, min(count, 1.0))
    high = count + reach
    pointer_to(run.bounds)[2 * slot] = low
    pointer_to(run.bounds)[2 * slot + 1] = high


@kernel(inner=True)
def _bound(system: System, run: Run, work: RejectionWorkspace, start: int, stop: int) -> bool:
    """Bound the slots of a list, and return whether all are valid."""
    lists = pointer_to(work.lists)
    roles = pointer_to(work.roles)
    is_valid = True
    for k in range(start, stop):
        slot = lists[k]
        if roles[slot] & ENCLOSED:
            enclose(system, run.frame, run.bounds, slot)
        if roles[slot] & RATE:
            is_valid &= _set_rate(system, run, work, slot - system.first_rate)
        elif roles[slot] & TRIGGER:
            is_valid &= _is_valid(system, run, work, slot)
    return is_valid


@kernel(inline=True)
def _set_rate(system: System, run: Run, work: RejectionWorkspace, channel: int) -> bool:
    """Take a channel's bounds into the tree, and return whether they are valid."""
    bounds, guarded = pointer_to(run.bounds), pointer_to(system.guarded)
    slot = system.first_rate + channel
    least = bounds[2 * slot]
    most = bounds[2 * slot + 1]
    surely = True
    maybe = True
    for k in range(guarded[channel], guarded[channel + 1]):
        needed = pointer_to(system.guarded_by)[k]
        surely &= bounds[2 * guarded[k]] >= needed
        maybe &= bounds[2 * guarded[k] + 1] >= needed
    pointer_to(work.least)[channel] = least if surely else 0.0
    # A total of -0.0 would turn time round.
    put(work.tree, channel, most if maybe and most > 0 else 0.0)
    return not maybe or (least >= 0 and most < math.inf)


@kernel(inner=True)
def _is_valid(system: System, run: Run, work: RejectionWorkspace, slot: int) -> bool:
    if work.roles[slot] & RATE:
        return _set_rate(system, run, work, slot - system.first_rate)
    if not work.roles[slot] & TRIGGER:
        return True
    least = run.bounds[2 * slot]
    most = run.bounds[2 * slot + 1]
    return least > 0 or most < 0 if run.frame[slot] else least == 0 == most


@kernel(inner=True)
def _narrow(system: System, run: Run, work: RejectionWorkspace, slot: int) -> bool:
    """Narrow ranges until the bounds of a rate or trigger are valid. False if they never are."""
    while True:
        if _is_valid(system, run, work, slot):
            return True
        if not tighten(system, run, work, slot):
            break
    if work.roles[slot] & TIMED and work.evaluations:
        return False
    # Intervals allow for rounding, so even those of single counts can be too wide.
    before = run.frame[slot]
    _compute(system, run, work, slot)
    run.bounds[2 * slot] = run.bounds[2 * slot + 1] = run.frame[slot]
    run.frame[slot] = before
    return _is_valid(system, run, work, slot)


@kernel(inline=True)
def _compute(system: System, run: Run, work: RejectionWorkspace, slot: int) -> None:
    start, stop = _list(work, slot, INPUTS)
    for k in range(start, stop):
        recompute(system, run.frame, pointer_to(work.lists)[k])
    recompute(system, run.frame, slot)
