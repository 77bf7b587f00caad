"""One step: follow the flow until the next jump, a change of a condition, or the step's end.

The next jump comes when the hazard reaches an exponential variate. `run.carry[0]` holds what is
left of that variate. The stepper clears it at stops and events, and drawing again there is exact,
because their times do not depend on the variate.
"""

from __future__ import annotations

import math

import numpy as np

from compartmental import native
from compartmental.native import Run, System, kernel
from compartmental_plugins.hybrid import flow
from compartmental_plugins.hybrid.crossings import first_crossing, note_conditions
from compartmental_plugins.hybrid.workspace import (
    END,
    FIRST_STATE,
    HAZARD,
    INFECTED,
    POINT,
    START,
    HybridWorkspace,
)

UNBOUNDED, CHATTER = range(2)
REASONS = [
    (
        "has a state or a rate that grows without bound",
        "Look for growth that nothing limits, or a division by something that reaches 0.",
    ),
    (
        "has a condition on the flow that turns true and false ever faster",
        "The rates on both sides push the flow back to a threshold. Replace the switch by a steep "
        "ramp, such as `W / (W + small)` for `if(W > 0, 1, 0)`.",
    ),
]

_OVERSHOOT = 1.2
"""A step is at most this many times the wait for the next jump at the present rates."""
_SHORTEST = 1e-13
"""The shortest step, as a fraction of the time."""
_UNDERSHOOT = 1e-9
"""A state is 0 if it is below 0 by this fraction of all that has flowed through it."""
_HUGE = 1e150
_INSTANT = 1e-9
"""A step this short, as a fraction of the time or of the step that was tried, has stalled."""
_MOST_STALLS = 100


@kernel(compact=True)
def step(system: System, run: Run, work: HybridWorkspace, end: float) -> None:
    if not _take_valid_rates(system, run, work):
        return
    if not run.carry[0]:
        run.carry[0] = _exponential(run)
        work.next_step[0] = math.inf
        work.stalls[0] = 0
    if work.is_static:
        jumps = _wait(system, run, work, end)
    else:
        jumps = _follow_flow(system, run, work, end)
    if jumps:
        _jump(system, run, work)


@kernel(inline=True)
def _exponential(run: Run) -> float:
    """Never 0, which in `run.carry` means that there is no variate."""
    return max(-math.log(native.uniform(run.stream)), 1e-300)


@kernel(inner=True)
def _take_valid_rates(system: System, run: Run, work: HybridWorkspace) -> bool:
    """Take the derivatives at a point on the path. False, with the error, if a rate is invalid."""
    if _first_invalid_rate(system, run, work) >= 0:
        _clear_undershoots(system, run, work)
        channel = _first_invalid_rate(system, run, work)
        if channel >= 0:
            _blame(system, run, work, channel)
            return False
    if not flow.take_derivatives(system, run, work, 0):
        native.give_up(run, UNBOUNDED)
        return False
    return True


@kernel(inner=True, compact=True)
def _first_invalid_rate(system: System, run: Run, work: HybridWorkspace) -> int:
    """A channel whose rate is not finite, or is negative for a jump; or else -1."""
    for channel in work.jumps:
        if not 0 <= flow.rate_of(system, run.frame, work, channel) < math.inf:
            return channel
    for channel in work.flows:
        if not math.isfinite(flow.rate_of(system, run.frame, work, channel)):
            return channel
    return -1


@kernel(inner=True)
def _clear_undershoots(system: System, run: Run, work: HybridWorkspace) -> None:
    """Set to 0 the states that have drained, and are negative only by the solver's error."""
    for i in range(len(work.slots)):
        flowed = 0.0
        for j in range(len(work.flows)):
            for entry in range(work.starts[j], work.starts[j + 1]):
                if work.targets[entry] == FIRST_STATE + i:
                    flowed += abs(work.changes[entry] * run.counts[work.flows[j]])
        if -max(_UNDERSHOOT, work.rtol) * flowed < run.frame[work.slots[i]] < 0:
            run.frame[work.slots[i]] = 0
    native.refresh(system, run.frame)


@kernel(inline=True)
def _blame(system: System, run: Run, work: HybridWorkspace, channel: int) -> None:
    is_huge = channel < 0
    for slot in work.slots:
        is_huge |= not abs(run.frame[slot]) < _HUGE
    if is_huge:
        native.give_up(run, UNBOUNDED)
    else:
        native.blame_rate(system, run.frame, channel)


@kernel(inline=True)
def _wait(system: System, run: Run, work: HybridWorkspace, end: float) -> bool:
    """Go to the next jump or to `end`, at constant rates. Returns whether a jump is due."""
    now, total = run.frame[0], work.k[0, HAZARD]
    native.triggers_checked(run)
    if run.carry[0] < total * (end - now):
        run.frame[0] = min(now + run.carry[0] / total, np.nextafter(end, now))
        return True
    run.carry[0] = max(run.carry[0] - total * (end - now), 1e-300)
    native.move_to(system, run.frame, end)
    return False


@kernel(inline=True)
def _follow_flow(system: System, run: Run, work: HybridWorkspace, end: float) -> bool:
    """Take one step of the flow, and keep it up to the first jump or crossing in it. Returns
    whether a jump is due. If the run has failed, none is."""
    now = run.frame[0]
    flow.start_step(system, run, work)
    note_conditions(run.frame, work)
    reached = _accepted_step(system, run, work, end)
    if math.isnan(reached):
        return False
    h = reached - now
    last = np.nextafter(reached, now)  # what jumps at the end of a step has its new value there
    flow.fit_polynomials(work, h)
    kept, crosses = 1.0, False
    if len(work.conditions):
        kept, crosses = first_crossing(system, run, work, now, h, last)
        has_stalled = crosses and kept * h <= _INSTANT * max(now, h)
        work.stalls[0] = work.stalls[0] + 1 if has_stalled else 0
        if work.stalls[0] > _MOST_STALLS:
            native.give_up(run, CHATTER)
    hazard = work.y[END, HAZARD] if kept == 1 else flow.value_at(work, HAZARD, kept)
    jumps = hazard > run.carry[0]
    if jumps:
        kept = flow.fraction_at(work, HAZARD, run.carry[0], kept)
    else:
        run.carry[0] = max(run.carry[0] - hazard, 1e-300)
    if jumps or not crosses:  # after a crossing, the stepper looks for an `==` that was passed
        native.triggers_checked(run)
    _observe_flow(run, work, now, h, kept)
    t = reached if kept == 1 and not jumps else min(now + kept * h, last)
    flow.load_point(system, run, work, t, kept)
    for j in range(len(work.flows)):
        run.counts[work.flows[j]] = work.y[POINT, FIRST_STATE + len(work.slots) + j]
    return jumps and _take_valid_rates(system, run, work)


@kernel(inline=True)
def _accepted_step(system: System, run: Run, work: HybridWorkspace, end: float) -> float:
    """Shorten a step until it meets the tolerance. Returns its end, or NaN if the run fails."""
    now = run.frame[0]
    shortest = max(_SHORTEST * now, 1e-300)
    h = min(work.next_step[0], _OVERSHOOT * run.carry[0] / work.k[0, HAZARD], end - now)
    if system.drifts:
        h = flow.span_without_pulse(system, run, work, h)
    reached = end if h == end - now else min(now + max(h, shortest), end)
    if system.drifts or work.stops_follow_state:
        reached = native.next_kink(system, run.frame, run.bounds, reached, work.stops_follow_state)
    is_limited = reached - now < 0.99 * work.next_step[0]
    while True:
        h = reached - now
        error = flow.try_step(system, run, work, now, h, np.nextafter(reached, now))
        factor = min(max(0.9 / math.sqrt(math.sqrt(error)), 0.1), 10.0)
        if error <= 1 or h <= 2 * shortest:
            break
        reached = now + max(h * factor, shortest)
        is_limited = False
    if not error < math.inf or (error > 1 and _is_diverging(work)):
        _blame(system, run, work, _first_invalid_rate(system, run, work))
        return math.nan
    # A step that a jump or a stop has cut short says little about how long the next may be.
    is_informative = not is_limited or factor < 10 or work.next_step[0] == math.inf
    work.next_step[0] = h * factor if is_informative else max(h * factor, work.next_step[0])
    return reached


@kernel(inline=True)
def _is_diverging(work: HybridWorkspace) -> bool:
    """Whether the shortest step, which has missed the tolerance, changes the largest unknown by a
    noticeable fraction. At a switch in a rate it does not, and the step is accepted."""
    largest = change = 0.0
    for i in range(FIRST_STATE, work.k.shape[1]):
        largest = max(largest, abs(work.y[START, i]))
        change = max(change, abs(work.y[END, i] - work.y[START, i]))
    return change > 1e-3 * largest > 0


@kernel(inline=True)
def _observe_flow(run: Run, work: HybridWorkspace, now: float, h: float, kept: float) -> None:
    """Note where the flow takes the number infected to a maximum, or to 0, within the step."""
    if flow.derivative_at(work, INFECTED, 0.0) > 0 > flow.derivative_at(work, INFECTED, kept):
        low, high = 0.0, kept
        for _ in range(40):
            middle = (low + high) / 2
            if flow.derivative_at(work, INFECTED, middle) > 0:
                low = middle
            else:
                high = middle
        native.observe(run, now + low * h, flow.value_at(work, INFECTED, low))
    if work.y[START, INFECTED] > 0 >= flow.value_at(work, INFECTED, kept):
        native.observe(run, now + h * flow.fraction_at(work, INFECTED, 0.0, kept), 0.0)


@kernel(inline=True)
def _jump(system: System, run: Run, work: HybridWorkspace) -> None:
    """Fire one channel, chosen in proportion to `run.rates`, and draw the next variate."""
    native.observe(run, run.frame[0], run.frame[system.infected])
    left, chosen = native.uniform(run.stream) * work.k[0, HAZARD], -1
    for channel in work.jumps:
        if run.rates[channel] > 0:
            chosen = channel
            left -= run.rates[channel]
            if left <= 0:
                break
    if chosen >= 0:
        native.fire(system, run.frame, chosen, 1.0)
        run.counts[chosen] += 1
    native.refresh(system, run.frame)
    run.carry[0] = _exponential(run)
