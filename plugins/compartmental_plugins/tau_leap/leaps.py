"""One step: a leap by the weak trapezoidal rule (Anderson and Koyama 2012), or exact reactions.

The first half of a leap draws at the rates of its start, and the second at rates extrapolated
through its middle. The critical channels run between the halves, for the whole length. Means and
variances are then both right to second order.
"""

from __future__ import annotations

import math

import numpy as np

from compartmental.native import (
    Run,
    System,
    binomial,
    can_fire,
    fire,
    kernel,
    move_to,
    next_stop,
    observe,
    poisson,
    recompute,
    refresh,
    take_rates,
    triggers_checked,
    uniform,
)
from compartmental_plugins.tau_leap.exact import fire_singly
from compartmental_plugins.tau_leap.selection import choose_leap
from compartmental_plugins.tau_leap.workspace import LeapWorkspace


@kernel(compact=True)
def step(system: System, run: Run, work: LeapWorkspace, end: float) -> None:
    now = run.frame[0]
    total = take_rates(system, run)
    if math.isnan(total):
        return
    if total == 0 and not (system.drifts or work.watches):
        run.carry[0] = 0
        _move(system, run, end)
        return
    tau = choose_leap(system, run, work, end - now)
    if tau and now + tau * (1 + 1e-9) < end:
        end = now + tau if now + tau > now else np.nextafter(now, end)
    if work.watches:
        end = next_stop(system, run.frame, run.bounds, end, True)
    if tau:
        before = run.frame[system.infected]
        reached = _leap(system, run, work, end)
        _observe_summit(run, work, now, reached, before, run.frame[system.infected])
    else:
        for channel in range(system.n_channels):
            work.critical[channel] = 1
        reached = fire_singly(system, run, work, end, 0.0)
        triggers_checked(run)
    if not math.isnan(reached):
        _move(system, run, reached)


@kernel(inline=True)
def _leap(system: System, run: Run, work: LeapWorkspace, end: float) -> float:
    """Returns the time reached; NaN if a rate is invalid."""
    now = run.frame[0]
    any_critical = False
    half = (end - now) / 2
    if not _rates_at(system, run, now + half):
        return math.nan
    for channel in range(system.n_channels):
        any_critical |= work.critical[channel] != 0
        work.at_start[channel] = 0.0 if work.critical[channel] else run.rates[channel]
        work.draws[channel] = poisson(run.stream, work.at_start[channel] * half)
    if not _apply(system, run, work):
        return math.nan
    for channel in range(system.n_channels):
        work.at_middle[channel] = run.rates[channel]
    if any_critical:
        run.frame[0] = now
        if not _rates_at(system, run, now):
            return math.nan
        reached = fire_singly(system, run, work, end, 2 * half)
        if reached < end:
            _cut_short(system, run, work, reached - now, half)
            return reached if _apply(system, run, work) else math.nan
        if math.isnan(reached) or not _rates_at(system, run, now + half):
            return math.nan
    for channel in range(system.n_channels):
        rate = run.rates[channel] + work.at_middle[channel] - work.at_start[channel]
        work.draws[channel] = 0.0 if work.critical[channel] else poisson(run.stream, rate * half)
    return end if _apply(system, run, work) else math.nan


@kernel(inline=True)
def _observe_summit(
    run: Run, work: LeapWorkspace, start: float, end: float, before: float, after: float
) -> None:
    """Draw the most infected within a leap, as the maximum of a Brownian bridge. The ends alone
    would put the peak too low. Only moves that undo each other count: a pure rise adds none."""
    rises = falls = 0.0
    for channel in range(len(work.infects)):
        change = work.infects[channel]
        rises += work.at_start[channel] * max(change, 0.0) ** 2
        falls += work.at_start[channel] * min(change, 0.0) ** 2
    variance = 2 * min(rises, falls) * (end - start)
    if variance > 0:
        spread = math.sqrt((after - before) ** 2 - 2 * variance * math.log(uniform(run.stream)))
        summit = np.floor((before + after + spread) / 2)
        if summit > max(before, after):
            observe(run, start + (end - start) * (summit - before) / spread, summit)


@kernel(inline=True)
def _cut_short(system: System, run: Run, work: LeapWorkspace, length: float, half: float) -> None:
    """Draw what turns the first half of a leap into a whole leap of another length."""
    for channel in range(system.n_channels):
        if length < half:
            work.draws[channel] = -binomial(run.stream, work.draws[channel], 1 - length / half)
        else:
            work.draws[channel] = poisson(run.stream, work.at_start[channel] * (length - half))


@kernel(compact=True)
def _move(system: System, run: Run, t: float) -> None:
    move_to(system, run.frame, t)


@kernel(inline=True)
def _rates_at(system: System, run: Run, t: float) -> bool:
    if not system.drifts:
        return True
    _move(system, run, t)
    return not math.isnan(take_rates(system, run))


@kernel(compact=True)
def _apply(system: System, run: Run, work: LeapWorkspace) -> bool:
    """Fire the draws and take the new rates. False if a rate is invalid."""
    for channel in range(system.n_channels):
        _fire(system, run, channel, work.draws[channel])
    if _is_possible(system, run):
        return True
    for channel in range(system.n_channels):
        _fire(system, run, channel, -work.draws[channel])
    _is_possible(system, run)
    # The draws overshot what there is, or a capacity that a rate sets. Fire them in turn, for as
    # long as each has a rate: a bad rate that is reached in this way is the model's own.
    for channel in range(system.n_channels):
        left = work.draws[channel]
        work.draws[channel] = 0
        while left > 0 and run.rates[channel] > 0:
            portion = 1.0 if left < 32 else np.floor(left / 2)
            _fire(system, run, channel, portion)
            if _is_possible_after(system, run, work, channel):
                left = left - portion
                work.draws[channel] = work.draws[channel] + portion
            elif portion == 1:
                return not math.isnan(take_rates(system, run))
            else:
                _fire(system, run, channel, -portion)
                _is_possible_after(system, run, work, channel)
                left = portion
    return True


@kernel(inline=True)
def _fire(system: System, run: Run, channel: int, times: float) -> None:
    fire(system, run.frame, channel, times)
    run.counts[channel] += times


@kernel(compact=True)
def _is_possible(system: System, run: Run) -> bool:
    """Refresh the frame and take its rates; whether no state or rate is out of range."""
    frame = run.frame
    possible = True
    refresh(system, frame)
    for k in range(system.n_states):
        possible &= frame[system.first_state + k] >= 0
    for channel in range(system.n_channels):
        rate = frame[system.first_rate + channel] if can_fire(system, frame, channel) else 0.0
        possible &= 0 <= rate < math.inf
        run.rates[channel] = rate
    return possible


@kernel(compact=True)
def _is_possible_after(system: System, run: Run, work: LeapWorkspace, fired: int) -> bool:
    """As `_is_possible`, if only one channel has fired since everything was possible."""
    if work.sweeps[fired]:
        return _is_possible(system, run)
    frame = run.frame
    possible = True
    for k in range(system.changed[fired], system.changed[fired + 1]):
        possible &= frame[system.changed[k]] >= 0
    for k in range(work.starts[fired], work.starts[fired + 1]):
        slot = work.dependents[k]
        recompute(system, frame, slot)
        channel = slot - system.first_rate
        if 0 <= channel < system.n_channels:
            rate = frame[slot] if can_fire(system, frame, channel) else 0.0
            possible &= 0 <= rate < math.inf
            run.rates[channel] = rate
    return possible
