"""One Euler-multinomial step for a block of runs. Every loop over the lanes is vectorised."""

from __future__ import annotations

import math

import numpy as np

from compartmental.native import Floats, System, kernel, select, track
from compartmental.native._bundled import SAME_STEP_END
from compartmental_plugins.chain_binomial.elementary import exponential
from compartmental_plugins.chain_binomial.plan import (
    DURATION,
    EVENTS,
    INFECTED,
    LARGEST,
    LENGTH,
    LIVE,
    MODEL,
    NEXT,
    OUTPUT,
    PEAK,
    PEAK_TIME,
    READ,
    STOP,
    TARGET,
    TIME,
    TOTAL,
    StepPlan,
)
from compartmental_plugins.chain_binomial.sampler_rows import DRAWN, LOG_NONE, PROBABILITY, SIZE
from compartmental_plugins.chain_binomial.samplers import draw_binomial, draw_gamma, draw_poisson

UNCOUNTABLE = 2.0**53


@kernel(inline=True)
def step_time(steps: float, dt: float) -> float:
    """The time after a number of steps, rounded so that three steps of 0.1 end at exactly 0.3,
    where a table or a condition on time expects them to."""
    time = steps * dt
    decimal = np.rint(time * 1e9) / 1e9
    return float(select(abs(decimal - time) <= 1e-15 * time, decimal, time))


@kernel(inner=True)
def choose_ends(system: System, plan: StepPlan, lanes: Floats, width: int) -> None:
    """A step ends at the next multiple of `dt`, or at a target that cuts or nearly meets it."""
    dt = plan.dt
    near = SAME_STEP_END * plan.dt
    splits = not plan.reads_start
    reach = math.inf if splits else near
    middle = 0.5 if splits and system.drifts else 0.0
    for lane in range(width):
        now = lanes[TIME + lane]
        stop = lanes[STOP + lane]
        output = lanes[OUTPUT + lane]
        target = lanes[TARGET + lane] = select(splits & (output < stop), output, stop)
        steps = np.floor(now * (1 / dt) + SAME_STEP_END) + 1
        end = select(dt > 0, step_time(steps, dt), lanes[NEXT + lane])
        end = select((end >= target - near) & (end <= target + reach), target, end)
        lanes[NEXT + lane] = end
        lanes[READ + lane] = now + middle * (end - now)


@kernel(inner=True)
def check_rates(system: System, plan: StepPlan, lanes: Floats, width: int) -> int:
    """Add up each lane's rates, which are 0 once its run is over. Returns a mask of bad ones."""
    for lane in range(width):
        lanes[TOTAL + lane] = 0.0
    for row in range(plan.rates, plan.rates + system.n_channels * plan.stride, plan.stride):
        for lane in range(width):
            rate = select(lanes[LIVE + lane] != 0, lanes[row + lane] + 0.0, 0.0)
            lanes[row + lane] = rate
            lanes[TOTAL + lane] += select(rate >= 0, rate, math.nan)
    bad = 0
    for lane in range(width):
        bad |= int(not lanes[TOTAL + lane] < math.inf) << lane
    return bad


@kernel(inner=True)
def take_step(system: System, plan: StepPlan, lanes: Floats, width: int) -> None:
    """Replace each rate by a draw of the number of reactions, and then apply all the draws."""
    can_idle = plan.can_idle
    for lane in range(width):
        is_idle = can_idle & (lanes[TOTAL + lane] == 0)
        end = lanes[NEXT + lane]
        lanes[LENGTH + lane] = select(is_idle, 0.0, end - lanes[TIME + lane]) * lanes[LIVE + lane]
        lanes[TIME + lane] = select(is_idle, lanes[TARGET + lane], end)
    for noise in range(len(plan.noise_slots)):
        _add_noise(system, plan, lanes, width, noise)
    for k in range(plan.starts[0]):
        row = plan.rates + plan.channels[k] * plan.stride
        for lane in range(width):
            mean = lanes[row + lane] * lanes[LENGTH + lane]
            lanes[SIZE + lane] = select(mean > 1e18, 1e18, mean)
        draw_poisson(lanes, width)
        for lane in range(width):
            lanes[row + lane] = lanes[DRAWN + lane] + 0.0
    for state in range(system.n_states):
        if plan.starts[state] < plan.starts[state + 1]:
            _draw_exits(plan, lanes, width, state)
    for channel in range(system.n_channels):
        if _is_any(lanes, plan.rates + channel * plan.stride, width):
            _move(system, plan, lanes, width, channel)


@kernel(inline=True)
def _is_any(lanes: Floats, row: int, width: int) -> bool:
    found = False
    for lane in range(width):
        found |= lanes[row + lane] > 0
    return found


@kernel(inline=True)
def _add_noise(system: System, plan: StepPlan, lanes: Floats, width: int, noise: int) -> None:
    """One gamma variate, with mean 1 and variance sigma^2 / h, for all channels of a reaction."""
    intensities = plan.rates + (system.n_channels + noise) * plan.stride
    for lane in range(width):
        lanes[SIZE + lane] = lanes[LENGTH + lane] / lanes[intensities + lane] ** 2
    draw_gamma(lanes, width)
    for channel in range(system.n_channels):
        if plan.noise_of[channel] == noise:
            row = plan.rates + channel * plan.stride
            for lane in range(width):
                lanes[row + lane] *= lanes[DRAWN + lane]


@kernel(inline=True)
def _draw_exits(plan: StepPlan, lanes: Floats, width: int, state: int) -> None:
    """Draw how many leave a state, and then share them out from the last exit to the first."""
    first = plan.starts[state]
    last = plan.starts[state + 1]
    held = MODEL + state * plan.stride
    # Running sums are kept, not wound down by subtraction, so that the last share drawn is 1.
    remaining = total = plan.rates + plan.channels[first] * plan.stride
    for k in range(first + 1, last):
        row = plan.rates + plan.channels[k] * plan.stride
        sums = plan.sums + (k - first) * plan.stride
        for lane in range(width):
            lanes[sums + lane] = lanes[total + lane] + lanes[row + lane]
        total = sums
    if not _is_any(lanes, total, width):
        return
    for lane in range(width):
        n, rate = lanes[held + lane], lanes[total + lane]
        log_none = lanes[LOG_NONE + lane] = -rate * lanes[LENGTH + lane]
        probability = -exponential(log_none / n)[1]
        lanes[SIZE + lane] = n
        lanes[PROBABILITY + lane] = select(rate > 0, probability, 0.0)
    draw_binomial(lanes, width, True)
    for lane in range(width):
        lanes[remaining + lane] = lanes[DRAWN + lane] + 0.0
    for k in range(last - 1, first, -1):
        row = plan.rates + plan.channels[k] * plan.stride
        sums = plan.sums + (k - first) * plan.stride
        for lane in range(width):
            lanes[SIZE + lane] = lanes[remaining + lane]
            lanes[PROBABILITY + lane] = lanes[row + lane] / lanes[sums + lane]
        draw_binomial(lanes, width, False)
        for lane in range(width):
            lanes[row + lane] = lanes[DRAWN + lane]
            lanes[remaining + lane] -= lanes[DRAWN + lane]


@kernel(inline=True)
def _move(system: System, plan: StepPlan, lanes: Floats, width: int, channel: int) -> None:
    drawn, counts = plan.rates + channel * plan.stride, plan.counts + channel * plan.stride
    for lane in range(width):
        lanes[counts + lane] += lanes[drawn + lane]
        lanes[EVENTS + lane] += lanes[drawn + lane]
    for k in range(system.changed[channel], system.changed[channel + 1]):
        state = system.changed[k] - system.first_state
        change = system.changed_by[k]
        if state < system.n_states:
            row = MODEL + state * plan.stride
            for lane in range(width):
                lanes[row + lane] += change * lanes[drawn + lane]


@kernel(inner=True)
def observe_lanes(system: System, plan: StepPlan, lanes: Floats, width: int) -> tuple[int, int]:
    """Follow the peak and the duration. Returns masks of the lanes that are at a stop or over a
    limit, and of those with an output due."""
    for lane in range(width):
        lanes[INFECTED + lane] = lanes[LARGEST + lane] = 0.0
    for state in plan.infected:
        for lane in range(width):
            lanes[INFECTED + lane] += lanes[MODEL + state * plan.stride + lane]
    for row in range(MODEL, plan.counts, plan.stride):
        for lane in range(width):
            n, most = lanes[row + lane], lanes[LARGEST + lane]
            lanes[LARGEST + lane] = select(n > most, n, most + 0.0)
    due = 0
    to_show = 0
    max_events = plan.max_events
    for lane in range(width):
        now = lanes[TIME + lane]
        infected = lanes[INFECTED + lane]
        most = lanes[LARGEST + lane]
        lanes[PEAK + lane], lanes[PEAK_TIME + lane], lanes[DURATION + lane] = track(
            lanes[PEAK + lane], lanes[PEAK_TIME + lane], lanes[DURATION + lane], now, infected
        )
        most = lanes[LARGEST + lane] = select(infected > most, infected, most + 0.0)
        is_over_limit = (most >= UNCOUNTABLE) | (lanes[EVENTS + lane] > max_events)
        due |= select((now >= lanes[STOP + lane]) | is_over_limit, 1 << lane, 0)
        to_show |= select(now >= lanes[OUTPUT + lane], 1 << lane, 0)
    return due, to_show
