"""One step of the weak trapezoidal rule (Anderson and Mattingly 2011), of weak order 2.

Each channel has its own Brownian motion, so the covariance is the sum of rate x change x change
transposed without a matrix root, and the states move only by what the channels count.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from compartmental.native import (
    Discontinuities,
    Floats,
    Integers,
    Record,
    Run,
    System,
    blame_rate,
    can_fire,
    kernel,
    refresh,
    step_end,
    system_of,
)
from compartmental.plugin import Network
from compartmental_plugins.sde.boundary import move

_TURNOVER = 0.05
"""The part of a state that may enter and leave in a step of the default length."""


@dataclass(frozen=True, eq=False)
class LangevinWorkspace(Record):
    dt: float
    """0 for the default."""
    switches: Integers
    """The slots of the comparisons and roundings of the state."""
    switched: Integers
    """For each channel, whether its rate reads one of them."""
    held: Floats
    """Their values at the start of the step."""
    at_start: Floats
    means: Floats
    cover: Floats
    change: Floats


def workspace(network: Network, dt: float | None) -> LangevinWorkspace:
    jumps = Discontinuities.of(network)
    switched = np.zeros(network.n_channels, np.int64)
    if len(jumps.conditions):  # the search is slow for a large model
        switched[:] = jumps.switched_channels(network)
    return LangevinWorkspace(
        dt=dt or 0.0,
        switches=jumps.conditions,
        switched=switched,
        held=np.zeros(len(jumps.conditions)),
        at_start=np.zeros(network.n_channels),
        means=np.zeros(network.n_channels),
        cover=np.zeros(system_of(network).size),
        change=np.zeros(system_of(network).size),
    )


@kernel(compact=True)
def step(system: System, run: Run, work: LangevinWorkspace, end: float) -> None:
    if not _take_rates(system, run):
        return
    end = step_end(system, run, end, work.dt, _TURNOVER)
    half = (end - run.frame[0]) / 2
    for second in range(2):
        if second or system.drifts:
            # Both halves take the rates at the middle time, and the second at the middle state.
            run.frame[0] += half if system.drifts and not second else 0.0
            refresh(system, run.frame)
            if not _take_rates(system, run):
                return
        has_switched = False
        for k in range(len(work.switches)):
            has_switched |= run.frame[work.switches[k]] != work.held[k]
            work.held[k] = run.frame[work.switches[k]]
        for channel in range(system.n_channels):
            rate = mean = run.rates[channel]
            # Extrapolating across a jump would double a rate that comes on. One that goes off
            # cannot fall below 0 to make up for that.
            if second and not (has_switched and work.switched[channel]):
                mean = max(2 * rate - work.at_start[channel], 0.0)
            work.means[channel] = half * mean
            work.at_start[channel] = rate
        move(system, run, work.means, work.cover, work.change)
    run.frame[0] = end
    refresh(system, run.frame)


@kernel(compact=True)
def _take_rates(system: System, run: Run) -> bool:
    """Like `take_rates`, but a part of an individual can react. False if a rate is invalid."""
    frame = run.frame
    for channel in range(system.n_channels):
        rate = frame[system.first_rate + channel]
        # A rate for pairs, such as X * (X - 1), is negative where there is less than one.
        if not rate >= 0 and not can_fire(system, frame, channel):
            rate = 0.0
        for k in range(system.guarded[channel], system.guarded[channel + 1]):
            rate = rate if frame[system.guarded[k]] > 0 else 0.0
        if not 0 <= rate < math.inf:
            blame_rate(system, frame, channel)
            return False
        run.rates[channel] = rate
    return True
