"""Choose which channels leap, and for how long.

The bound of Cao, Gillespie and Petzold (2006) on the change of each state gives a first length.
Their step from states to rates assumes mass action, so here the rates themselves are then tried at
states that the leap could reach. Nothing depends on the leap's own draws, which would bias it.
"""

from __future__ import annotations

import math

import numpy as np

from compartmental.native import (
    Floats,
    Run,
    System,
    can_fire,
    kernel,
    refresh,
    steady_span,
    tests_changed,
    turnover_time,
    uniform,
)
from compartmental_plugins.tau_leap.workspace import LeapWorkspace

SCARCE = 10
"""A channel is critical if it changes a state that holds less than this many times the change."""
TURNOVER = 4
"""In tolerances: the part of a state that may enter and leave in a leap. Near an equilibrium the
net change says nothing, and a leap longer than the relaxation time gets the variance wrong."""
_RATE_CHANGE = 2.5
"""In tolerances: how far a rate may move in a leap. A product of two states moves by 2."""
_STRIDES, _DEVIATIONS = 2, 4
"""How far the trials reach: in mean changes of a leap, and in its standard deviations."""
_GROWTH, _FIRST_TRIALS = 1.25, 6


@kernel(compact=True)
def choose_leap(system: System, run: Run, work: LeapWorkspace, span: float) -> float:
    """Mark the critical channels, and return a length that divides `span`; 0 if none would pay."""
    leaping = _classify(system, run, work)
    shortest = (20 + system.n_channels / 32) / leaping
    limit = run.carry[0]
    run.carry[0] = 0
    if span < shortest:
        return 0.0
    tau = min(_state_bound(system, run, work), limit if limit else math.inf)
    if tau < shortest:
        return 0.0
    tau = min(tau, TURNOVER * work.tolerance * turnover_time(system, run))
    tau = span / max(1.0, np.ceil(span / tau))
    if system.drifts:
        tau = steady_span(system, run, tau, _RATE_CHANGE * work.tolerance)
    # A trial in a random direction can miss a steep rate. So the length grows slowly from one leap
    # to the next, and a first leap must pass several trials.
    trials = 1 if limit else _FIRST_TRIALS
    while trials and tau >= shortest:
        excess = _excess(system, run, work, tau)
        if excess > 1:
            tau = tau * max(0.3, 0.9 / excess)
            limit = 0.0
        else:
            trials -= 1
    if trials:
        return 0.0
    run.carry[0] = max(limit, _GROWTH * tau)
    return tau


@kernel(inline=True)
def _classify(system: System, run: Run, work: LeapWorkspace) -> float:
    """Fill `critical`, `drift` and `variance`, and return the total rate of those that leap."""
    changed = system.changed
    last = system.first_state + system.n_states
    total = 0.0
    for slot in range(system.first_state, system.first_rate):
        work.drift[slot] = work.variance[slot] = 0
    for channel in range(system.n_channels):
        rate = run.rates[channel]
        critical = rate == 0
        for k in range(changed[channel], changed[channel + 1]):
            scarce = run.frame[changed[k]] < SCARCE * abs(system.changed_by[k])
            critical |= scarce & (changed[k] < last)
        work.critical[channel] = critical
        if not critical:
            total += rate
            for k in range(changed[channel], changed[channel + 1]):
                change = system.changed_by[k]
                work.drift[changed[k]] += change * rate
                work.variance[changed[k]] += change * change * rate
    return total


@kernel(inline=True)
def _state_bound(system: System, run: Run, work: LeapWorkspace) -> float:
    tau = math.inf
    for slot in range(system.first_state, system.first_state + system.n_states):
        room = max(work.tolerance * run.frame[slot], 1.0)
        tau = min(tau, room / abs(work.drift[slot]), room * room / work.variance[slot])
    return tau


@kernel(inline=True)
def _excess(system: System, run: Run, work: LeapWorkspace, tau: float) -> float:
    """The largest change of a rate in the trials, as a multiple of what is allowed.

    The trials follow the drift, then the noise, and then, if there are thresholds, its opposite.
    """
    frame = run.frame
    trial = work.trial
    worst = 0.0
    first = system.first_state
    last = system.first_state + system.n_states
    for slot in range(system.size):
        trial[slot] = frame[slot]
    for kind in range(3 if work.has_conditions else 2):
        signs = 0
        for slot in range(first, last):
            if kind == 0:
                change = _STRIDES * tau * work.drift[slot]
            elif kind == 1:
                signs = signs >> 1 if (slot - first) % 32 else int(uniform(run.stream) * 2.0**32)
                change = (2 * (signs & 1) - 1) * _DEVIATIONS * math.sqrt(tau * work.variance[slot])
            else:
                change = frame[slot] - trial[slot]
            trial[slot] = max(frame[slot] + np.rint(change), 0.0)
        refresh(system, trial)
        if tests_changed(system, trial) or _passes_equality(work, frame):
            return 1.8
        worst = max(worst, _rates_excess(system, run, work, tau, kind > 0))
    return worst


@kernel(inline=True)
def _passes_equality(work: LeapWorkspace, frame: Floats) -> bool:
    """Whether the two sides of a comparison change places between the frame and the trial. Its
    value may be the same in both, as that of `I == 300` is."""
    passes = False
    for slot in work.margins:
        passes |= frame[slot] * work.trial[slot] < 0
    return passes


@kernel(inline=True)
def _rates_excess(system: System, run: Run, work: LeapWorkspace, tau: float, noise: bool) -> float:
    """Drift may move a channel's expected count by a part of itself. Noise may move it by a part
    of its own standard deviation, which bounds the leap by the relaxation time of any formula."""
    part = work.tolerance * (_DEVIATIONS * TURNOVER if noise else _STRIDES * _RATE_CHANGE)
    negligible = work.tolerance * 1e-3
    worst = 0.0
    for channel in range(system.n_channels):
        expected = tau * run.rates[channel]
        tried = 0.0
        if can_fire(system, work.trial, channel):
            tried = tau * work.trial[system.first_rate + channel]
        scale = min(expected, math.sqrt(expected)) if noise else expected
        change = abs(tried - expected)
        allowed = part * scale + negligible
        if not change <= allowed:
            worst = max(worst, change / allowed if change < math.inf else math.inf)
    return worst
