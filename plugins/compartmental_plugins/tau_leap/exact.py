"""Fire the critical channels one reaction at a time: Gillespie's direct method, with thinning
(Lewis and Shedler 1979) where rates drift with time."""

from __future__ import annotations

import math

from compartmental.native import (
    Integers,
    Run,
    System,
    can_fire,
    fire,
    kernel,
    move_to,
    next_stop,
    observe,
    open_window,
    propensity,
    recompute,
    refresh,
    take_rates,
    tests_changed,
    uniform,
)
from compartmental_plugins.tau_leap.selection import TURNOVER
from compartmental_plugins.tau_leap.workspace import LeapWorkspace

_BURST = 64
"""Reactions between two attempts to leap, or more if that is needed to pay for an attempt."""
_RATE_EVALUATIONS = 1.0


@kernel(compact=True)
def fire_singly(system: System, run: Run, work: LeapWorkspace, end: float, tau: float) -> float:
    """Go from the frame's time towards `end`, and return the time reached; NaN if a rate is
    invalid.

    It stops early after a burst, when a trigger turns, or when a reaction upsets the rates of the
    leap of length `tau` that is under way. The frame is fresh, but its time is still before `end`.
    """
    frame = run.frame
    count = 0
    expected = 0.0
    for channel in range(system.n_channels):
        if work.critical[channel]:
            work.singles[count] = channel
            count = count + 1
            expected = expected + tau * run.rates[channel]
    now = frame[0]
    _add_up(system, run, work)
    for _ in range(max(_BURST, len(work.sums) // 2) + int(min(4 * expected, 1e6))):
        ceiling = 0.0
        stop = end
        if system.drifts:
            ceiling, stop = _ceiling(system, run, work.singles[:count])
        elif len(work.sums):
            ceiling = work.sums[1]
        else:
            for k in range(count):
                ceiling += run.rates[work.singles[k]]
        arrival = now - math.log(uniform(run.stream)) / ceiling if ceiling > 0 else math.inf
        now = min(arrival, stop, end)
        if now == end:
            break
        frame[0] = now
        if system.drifts:
            move_to(system, frame, now)
            if math.isnan(take_rates(system, run)):
                return math.nan
        channel = _pick(run, work, count, ceiling) if arrival < stop else -1
        if channel < 0:
            continue
        fire(system, frame, channel, 1.0)
        run.counts[channel] += 1
        upset = _update(system, run, work, channel, tau)
        observe(run, now, frame[system.infected])
        if math.isnan(upset):
            return math.nan
        if upset > 0 or tests_changed(system, frame):
            break
        if work.watches and next_stop(system, frame, run.bounds, end, True) < end:
            break
    return float(now)


@kernel(inline=True)
def _add_up(system: System, run: Run, work: LeapWorkspace) -> None:
    """Fill the tree of sums, if there is one."""
    sums, leaves = work.sums, len(work.sums) // 2
    for channel in range(system.n_channels if leaves else 0):
        sums[leaves + channel] = run.rates[channel] if work.critical[channel] else 0.0
    for node in range(leaves - 1, 0, -1):
        sums[node] = sums[2 * node] + sums[2 * node + 1]


@kernel(inline=True)
def _put(work: LeapWorkspace, channel: int, rate: float) -> None:
    """Change one leaf of the tree of sums."""
    sums, node = work.sums, len(work.sums) // 2 + channel
    sums[node] = rate
    while node > 1:
        rate += sums[node ^ 1]
        node >>= 1
        sums[node] = rate


@kernel(inline=True)
def _pick(run: Run, work: LeapWorkspace, count: int, ceiling: float) -> int:
    """The channel that fires, or -1 if the candidate is thinned out."""
    left = uniform(run.stream) * ceiling
    if len(work.sums):
        node, leaves = 1, len(work.sums) // 2
        while node < leaves:
            goes_right = left >= work.sums[2 * node]
            left -= work.sums[2 * node] * goes_right
            node = 2 * node + goes_right
        return node - leaves if work.sums[node] > 0 else -1
    for k in range(count):
        left -= run.rates[work.singles[k]]
        if left < 0:
            return int(work.singles[k])
    return -1


@kernel(inline=True)
def _ceiling(system: System, run: Run, channels: Integers) -> tuple[float, float]:
    """A bound on the total rate of some channels, and the time until which it holds."""
    stop = open_window(system, run, channels, _RATE_EVALUATIONS, 1e-14 * run.until)
    ceiling, present = 0.0, 0.0
    for channel in channels:
        if can_fire(system, run.frame, channel):
            ceiling += max(run.bounds[2 * (system.first_rate + channel) + 1], 0.0)
            present += run.rates[channel]
    # There is no bound at a removable singularity, such as that of sin(t) / t.
    return ceiling if ceiling < math.inf else 2 * present, stop


@kernel(inline=True)
def _update(system: System, run: Run, work: LeapWorkspace, fired: int, tau: float) -> float:
    """Bring the rates up to date. Returns how many leaping channels are upset; NaN if a rate is
    invalid."""
    upset = 0.0
    if work.sweeps[fired]:
        refresh(system, run.frame)
        for channel in range(system.n_channels):
            upset += _take_rate(system, run, work, channel, tau)
        _add_up(system, run, work)
        return upset
    for k in range(work.starts[fired], work.starts[fired + 1]):
        recompute(system, run.frame, work.dependents[k])
        channel = work.dependents[k] - system.first_rate
        if 0 <= channel < system.n_channels:
            upset += _take_rate(system, run, work, channel, tau)
            if len(work.sums) and work.critical[channel]:
                _put(work, channel, run.rates[channel])
    return upset


@kernel(inline=True)
def _take_rate(system: System, run: Run, work: LeapWorkspace, channel: int, tau: float) -> float:
    rate = run.rates[channel] = propensity(system, run.frame, channel)
    if work.critical[channel] or math.isnan(rate):
        return 0 * rate
    before = work.at_middle[channel]
    beyond = (abs(rate - before) - TURNOVER * work.tolerance * before) * tau
    return 1.0 if beyond > math.sqrt(work.tolerance) else 0.0
