"""How long a step can be, for backends that advance by steps. `run.rates` must hold the rates."""

from __future__ import annotations

import numpy as np

from compartmental.native.jit.kernel import kernel
from compartmental.native.model.frames import can_fire, propensity
from compartmental.native.model.stops import bound
from compartmental.native.model.system import CROSSING_TIMED, System
from compartmental.native.simulate.runs import Run

_FEWEST_STEPS = 1000
"""A step of the default length is at most the horizon divided by this."""
SAME_STEP_END = 1e-6
"""A time within this fraction of a step from the step's end is taken to be that end."""


@kernel(compact=True)
def take_rates(system: System, run: Run) -> float:
    """Put the propensities of `system` in the `rates` of a `run` whose frame is fresh.

    Returns:
        Their sum, or NaN if one is invalid.
    """
    total = 0.0
    for channel in range(system.n_channels):
        rate = run.rates[channel] = propensity(system, run.frame, channel)
        total += rate
    return total


@kernel(compact=True)
def turnover_time(system: System, run: Run) -> float:
    """Find how fast the states of `system` change in a `run`, whose `rates` must be filled.

    Returns:
        The least time in which as many enter and leave a state as it holds, or one reaction's worth
        if that is more.
    """
    flow, first = run.bounds, system.first_state
    for slot in range(first, system.first_rate):
        flow[slot] = 0
    for channel in range(system.n_channels):
        for k in range(system.changed[channel], system.changed[channel + 1]):
            slot = system.changed[k]
            size = abs(system.changed_by[k])
            flow[slot] += run.rates[channel] * size / max(run.frame[slot], size, 1.0)
    fastest = 0.0
    for slot in range(first, first + system.n_states):
        fastest = max(fastest, flow[slot])
    return 1 / fastest


@kernel(compact=True)
def steady_span(system: System, run: Run, span: float, fraction: float) -> float:
    """Halve a `span` until time alone cannot move any rate in it by more than a `fraction`.

    A change too small to matter is allowed, so that a rate can rise from 0.

    Args:
        system, run: The model, and a run with a fresh frame.

    Returns:
        The span.
    """
    now = run.frame[0]
    bounds = run.bounds
    finest = 1e-12 * run.until
    while system.drifts and span > finest:
        bound(system, run.frame, bounds, now, np.nextafter(now + span, now))
        steady = True
        for slot in system.timed:
            channel = slot - system.first_rate
            if 0 <= channel < system.n_channels and can_fire(system, run.frame, channel):
                low = bounds[2 * slot]
                high = bounds[2 * slot + 1]
                steady &= (high - low - fraction * abs(low)) * span <= 1e-3 * fraction
        if steady:
            break
        span /= 2
    return span


@kernel(inline=True)
def step_end(system: System, run: Run, end: float, dt: float, fraction: float) -> float:
    """Choose when a fixed step ends.

    Args:
        system, run: The model, and a run whose `rates` are filled.
        end: The latest that it may end.
        dt: Steps end at its multiples. With 0 their length follows the rates.
        fraction: With a `dt` of 0, the most of the `turnover_time` that a step lasts.

    Returns:
        The time.
    """
    now = run.frame[0]
    idle = not system.drifts
    for rate in run.rates:
        idle &= rate == 0
    for row in range(len(system.crossings)):
        idle &= system.crossings[row, CROSSING_TIMED] == 0
    if idle:
        return end
    if dt:
        later = (np.floor(now / dt + SAME_STEP_END) + 1) * dt
    else:
        dt = min(run.until / _FEWEST_STEPS, fraction * turnover_time(system, run), end - now)
        dt = steady_span(system, run, dt, fraction)
        later = now + dt
    if later >= end - SAME_STEP_END * dt:
        return end
    return float(later if later > now else np.nextafter(now, end))
