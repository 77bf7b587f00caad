"""Iterate the map, and explain what went wrong."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

from compartmental import CompartmentalError, native
from compartmental.native import (
    Case,
    FloatRows,
    Floats,
    Record,
    Results,
    StepResult,
    System,
    kernel,
)
from compartmental.plugin import Network, PathOptions, Paths, warn

_ROUNDING = 1e-9
"""Times that differ by this fraction of a step belong to one instant."""
_NEARLY_UNDERFLOWED = 1e-250
_HUGE = 1e100

Clock = Any
"""One element of a record array of `_CLOCK`, whose fields kernels can set."""
_CLOCK = np.dtype(
    [
        ("steps", np.int64),  # the number of the step in progress
        ("t", float),  # its start; the frame's time may be a rounding error later
        ("stop", float),  # the next scheduled event or jump
        ("horizon", float),
    ]
)


@dataclass(frozen=True, eq=False)
class MapWorkspace(Record):
    numerator: float
    denominator: float
    """The step `dt` as a fraction, so that three steps of 0.1 end at exactly 0.3."""
    before: Floats
    """The states at the start of the step."""
    rates: Floats
    output_states: Floats
    output_counts: Floats
    """The values at an output time inside the step."""
    negative_times: FloatRows
    """By case and state: when a step first took it below 0, or else 0."""


def solve(
    network: Network, frames: Floats, options: PathOptions, dt: float, max_steps: int
) -> Paths:
    negative_times = np.zeros((len(frames), network.n_states))
    paths = native.solve_batch(
        network,
        frames,
        options,
        lambda: MapSolver(network, dt, negative_times),
        dt=dt,
        max_steps=max_steps,
    )
    if negative_times.any():
        negative_times[list(paths.failures)] = 0
        _warn_of_negative_counts(network, negative_times * ~network.continuous, dt)
    return paths


class MapSolver(native.Solver):
    def __init__(self, network: Network, dt: float, negative_times: FloatRows) -> None:
        super().__init__(network, _begin, _step, _after_events, straight=True)
        numerator, denominator = _as_fraction(dt)
        self.dt = dt
        self.work = MapWorkspace(
            numerator=numerator,
            denominator=denominator,
            before=np.zeros(network.n_states),
            rates=np.zeros(network.n_channels),
            output_states=np.zeros(network.n_states),
            output_counts=np.zeros(network.n_channels),
            negative_times=negative_times,
        )
        self.workspace = self.work, np.zeros(1, _CLOCK)[0]

    def explain(self, network: Network) -> CompartmentalError:
        state, frame = self.work.before, self.case.frame
        largest = int(np.abs(state).argmax())
        try:
            if abs(state[largest]) < _HUGE:
                native.raise_fault(network, frame)
        except CompartmentalError as error:
            return error.with_traceback(None)
        return CompartmentalError(
            f"'{network.labels.state(largest)}' grows without bound by t = {frame[0]:.6g}, "
            f"where {network.labels.describe(state, [largest])}",
            f"Use a `dt` under {self.dt:g}, or look for growth that nothing limits.",
        )


@lru_cache(maxsize=64)
def _as_fraction(dt: float) -> tuple[float, float]:
    fraction = Fraction(dt).limit_denominator(10**6)
    return fraction.as_integer_ratio() if float(fraction) == dt else (dt, 1)


def _warn_of_negative_counts(network: Network, negative_times: FloatRows, dt: float) -> None:
    rows = np.flatnonzero(negative_times.any(axis=1))
    if not len(rows):
        return
    times = negative_times[rows[0]]
    state = int(np.where(times > 0, times, np.inf).argmin())
    others = f" (and so in {len(rows) - 1:,} more cases)" if len(rows) > 1 else ""
    name = network.labels.state(state)
    warn(
        f"the step to t = {times[state]:.6g} drives '{name}' below 0{others}",
        f"The values are left as the map gives them. Use a `dt` under {dt:g}, so that no step "
        "takes more from a compartment than it holds.",
    )


@kernel(inline=True)
def _begin(system: System, case: Case, results: Results, work: MapWorkspace, clock: Clock) -> None:
    clock.t = clock.stop = case.frame[0]
    clock.horizon = results.times[-1]
    clock.steps = math.floor(clock.t * work.denominator / work.numerator + _ROUNDING)
    for i in range(system.n_states):
        work.before[i] = 0


@kernel(inline=True)
def _after_events(
    system: System, case: Case, fired: int, work: MapWorkspace, clock: Clock
) -> StepResult:
    """Read the states and rates for the next step, and find the next stop."""
    frame = case.frame
    if fired or frame[0] == clock.t:
        for channel in range(system.n_channels):
            work.rates[channel] = frame[system.first_rate + channel]
        for i in range(system.n_states):
            work.before[i] = frame[system.first_state + i]
    if fired or frame[0] >= clock.stop:
        clock.stop = native.next_stop(system, frame, case.bounds, clock.horizon, False)
    return StepResult.CONTINUE


@kernel(inline=True)
def _step(
    system: System, case: Case, results: Results, work: MapWorkspace, clock: Clock
) -> StepResult:
    """Add the rates times `dt`, or times the part of `dt` that comes before the next stop.

    A jump a rounding error later, as in `t <= 3`, belongs to the present instant. Its events fire,
    but the step takes its rates from the instant itself, as the difference equation says.
    """
    frame = case.frame
    dt = work.numerator / work.denominator
    infected_before = frame[system.infected]
    if clock.stop - clock.t <= _ROUNDING * min(dt, clock.stop):
        frame[0] = clock.stop
    elif not _add_rates(system, case, results, work, clock):
        return StepResult.FAIL
    native.refresh(system, frame)
    # An infection that has only underflowed to 0 has not ended.
    if max(infected_before, frame[system.infected]) > _NEARLY_UNDERFLOWED:
        native.observe(case, clock.t, frame[system.infected])
    return StepResult.BREAK


@kernel(inline=True)
def _add_rates(
    system: System, case: Case, results: Results, work: MapWorkspace, clock: Clock
) -> bool:
    """Move the frame to the end of the step. False if a rate or a new state is not finite."""
    frame = case.frame
    dt = work.numerator / work.denominator
    start = clock.steps * work.numerator / work.denominator
    end = (clock.steps + 1) * work.numerator / work.denominator
    clock.steps += clock.stop > end - _ROUNDING * dt
    reached = min(end, clock.stop)
    h = dt if clock.t == start and reached == end else reached - clock.t
    for channel in range(system.n_channels):
        if not math.isfinite(work.rates[channel]):
            native.blame_rate(system, frame, channel)
            return False
    for channel in range(system.n_channels):
        native.fire(system, frame, channel, h * work.rates[channel])
    while results.times[case.output[0]] < reached:
        _record_inside(system, case, results, work, results.times[case.output[0]] - clock.t, h)
    for channel in range(system.n_channels):
        case.counts[channel] += h * work.rates[channel]
    finite = True
    for i in range(system.n_states):
        value = frame[system.first_state + i]
        finite &= math.isfinite(value)
        if native.drop_underflow(case, i, work.before[i], value, reached):
            frame[system.first_state + i] = 0
        is_driven_negative = value < -_ROUNDING * abs(work.before[i]) and value < work.before[i]
        if is_driven_negative and not work.negative_times[case.number[0], i]:
            work.negative_times[case.number[0], i] = reached
    frame[0] = clock.t = reached
    return finite


@kernel(inline=True)
def _record_inside(
    system: System, case: Case, results: Results, work: MapWorkspace, elapsed: float, h: float
) -> None:
    """Record the point on the straight line that is `elapsed` into a step of length `h`."""
    fraction = elapsed / h
    for i in range(system.n_states):
        change = case.frame[system.first_state + i] - work.before[i]
        work.output_states[i] = work.before[i] + fraction * change
    for channel in range(system.n_channels):
        work.output_counts[channel] = case.counts[channel] + fraction * h * work.rates[channel]
    native.record_output(system, case, results, work.output_states, work.output_counts)
