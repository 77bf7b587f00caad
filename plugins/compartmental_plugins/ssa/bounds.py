"""Keep a range for each count, and bounds on the rates and triggers over those ranges.

A bound is *sound* if it shows that a rate is finite and not negative, or that a trigger does not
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
from compartmental_plugins.ssa.windows import DOUBTS, DOUBTS_A_WINDOW, END, next_window
from compartmental_plugins.ssa.workspace import (
    ENCLOSED,
    INPUTS,
    RATE,
    READERS,
    SOURCES,
    TEST,
    TIMED,
    Workspace,
)


@kernel(inner=True)
def bound_all(system: System, run: Run, work: Workspace) -> bool:
    """Start a window at a fresh frame, with new ranges. False if the run cannot go on."""
    frame, window = run.frame, work.window
    if not next_window(system, run, work.channels, window, work.doubts):
        return False
    window[DOUBTS] = DOUBTS_A_WINDOW * work.doubts if work.doubts else math.inf
    last = np.nextafter(window[END], 0.0) if work.doubts else frame[0]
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
            if work.roles[slot] & TEST:
                window[END] = next_stop(system, frame, work.look_ahead, window[END], True)
            elif not run.bounds[2 * slot + 1] < math.inf:
                window[END] = np.nextafter(frame[0], math.inf)
                put(work.tree, slot - system.first_rate, 0.0)
    if not work.tree[TOTAL] < math.inf:
        give_up(run, OVERFLOW)
    return bool(work.tree[TOTAL] < math.inf)


@kernel(inner=True)
def move_ranges(system: System, run: Run, work: Workspace, channel: int) -> bool:
    """Centre the ranges that a firing has left. False if a bound cannot be made sound."""
    frame, bounds, changed = pointer_to(run.frame), pointer_to(run.bounds), system.changed
    first, last, is_sound = changed[channel], changed[channel + 1], True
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
                    is_sound &= _narrow(system, run, work, work.lists[position])
    return is_sound


@kernel(inner=True)
def true_rate(system: System, run: Run, work: Workspace, channel: int, t: float) -> float:
    """A channel's propensity at the present state and this time; NaN with a fault."""
    pointer_to(run.frame)[0] = t
    if work.doubts:
        read_tables(system, run.frame)
    _compute(system, run, work, system.first_rate + channel)
    return propensity(system, run.frame, channel)


@kernel(inner=True)
def tighten(system: System, run: Run, work: Workspace, slot: int) -> bool:
    """Halve the ranges that a slot reads. False if they are all single counts already."""
    frame, bounds, narrowed = run.frame, run.bounds, False
    first, last = _list(work, slot, SOURCES)
    for k in range(first, last):
        source = work.lists[k]
        count, low, high = frame[source], bounds[2 * source], bounds[2 * source + 1]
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
def _list(work: Workspace, slot: int, kind: int) -> tuple[int, int]:
    spans = pointer_to(work.spans)
    return spans[6 * slot + kind], spans[6 * slot + kind + 1]


@kernel(inline=True)
def _centre(system: System, run: Run, work: Workspace, slot: int, widest: float) -> None:
    """Put a range about a count. That of 0 is 0 alone and no other holds 0, so a rate that needs
    someone has a bound of 0 exactly when nobody is there, and a divisor is safe."""
    count, spread = pointer_to(run.frame)[slot], pointer_to(work.spreads)[slot - system.first_state]
    reach = min(np.floor(spread * math.sqrt(abs(count))), np.ceil(abs(count) / 3), widest)
    low, high = max(count - reach, min(count, 1.0)), count + reach
    pointer_to(run.bounds)[2 * slot], pointer_to(run.bounds)[2 * slot + 1] = low, high


@kernel(inner=True)
def _bound(system: System, run: Run, work: Workspace, start: int, stop: int) -> bool:
    """Bound the slots of a list, and return whether all are sound."""
    lists, roles, is_sound = pointer_to(work.lists), pointer_to(work.roles), True
    for k in range(start, stop):
        slot = lists[k]
        if roles[slot] & ENCLOSED:
            enclose(system, run.frame, run.bounds, slot)
        if roles[slot] & RATE:
            is_sound &= _set_rate(system, run, work, slot - system.first_rate)
        elif roles[slot] & TEST:
            is_sound &= _is_sound(system, run, work, slot)
    return is_sound


@kernel(inline=True)
def _set_rate(system: System, run: Run, work: Workspace, channel: int) -> bool:
    """Take a channel's bounds into the tree, and return whether they are sound."""
    bounds, guarded = pointer_to(run.bounds), pointer_to(system.guarded)
    slot = system.first_rate + channel
    least, most, surely, maybe = bounds[2 * slot], bounds[2 * slot + 1], True, True
    for k in range(guarded[channel], guarded[channel + 1]):
        needed = pointer_to(system.guarded_by)[k]
        surely &= bounds[2 * guarded[k]] >= needed
        maybe &= bounds[2 * guarded[k] + 1] >= needed
    pointer_to(work.least)[channel] = least if surely else 0.0
    # A total of -0.0 would turn time round.
    put(work.tree, channel, most if maybe and most > 0 else 0.0)
    return not maybe or (least >= 0 and most < math.inf)


@kernel(inner=True)
def _is_sound(system: System, run: Run, work: Workspace, slot: int) -> bool:
    if work.roles[slot] & RATE:
        return _set_rate(system, run, work, slot - system.first_rate)
    if not work.roles[slot] & TEST:
        return True
    least, most = run.bounds[2 * slot], run.bounds[2 * slot + 1]
    return least > 0 or most < 0 if run.frame[slot] else least == 0 == most


@kernel(inner=True)
def _narrow(system: System, run: Run, work: Workspace, slot: int) -> bool:
    """Narrow ranges until the bounds of a rate or test are sound. False if they never are."""
    while True:
        if _is_sound(system, run, work, slot):
            return True
        if not tighten(system, run, work, slot):
            break
    if work.roles[slot] & TIMED and work.doubts:
        return False
    # Intervals allow for rounding, so even those of single counts can be too wide.
    before = run.frame[slot]
    _compute(system, run, work, slot)
    run.bounds[2 * slot] = run.bounds[2 * slot + 1] = run.frame[slot]
    run.frame[slot] = before
    return _is_sound(system, run, work, slot)


@kernel(inline=True)
def _compute(system: System, run: Run, work: Workspace, slot: int) -> None:
    start, stop = _list(work, slot, INPUTS)
    for k in range(start, stop):
        recompute(system, run.frame, pointer_to(work.lists)[k])
    recompute(system, run.frame, slot)
