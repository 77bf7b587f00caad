"""Integrate the flow and the hazard over one step, by the method of Dormand and Prince (1980)."""

from __future__ import annotations

import math

import numpy as np

from compartmental.native import Floats, Run, System, bound, constant, kernel, recompute, refresh
from compartmental_plugins.hybrid.workspace import (
    DEGREE,
    END,
    FIRST_STATE,
    HAZARD,
    INFECTED,
    POINT,
    STAGES,
    START,
    HybridWorkspace,
)

_NEGLIGIBLE = 1e-6
"""An unknown that starts a step at 0 is not followed relatively under this share of the largest."""
_ROUNDING = 1e-14
_UNDERFLOW = 1e-280
_MOST_DRIFT = 0.5
"""Time alone may change a rate by this fraction in a step."""


def _tableau() -> dict[str, Floats]:
    """The last row of `a` is the weights, so the last stage is at the end of the step."""
    from scipy.integrate import RK45

    a = np.zeros((STAGES, STAGES))
    a[:-1, :-2] = RK45.A
    a[-1, :-1] = RK45.B
    return {"a": a, "c": np.append(RK45.C, 1), "e": RK45.E, "p": np.ascontiguousarray(RK45.P)}


_a = constant(lambda: _tableau()["a"])
_c = constant(lambda: _tableau()["c"])
_e = constant(lambda: _tableau()["e"])
_p = constant(lambda: _tableau()["p"])


@kernel(inline=True)
def rate_of(system: System, frame: Floats, work: HybridWorkspace, channel: int) -> float:
    """A channel's rate, or 0 without the individuals that it needs. A `continuous` reactant may
    be in any unit and of either sign, so no amount of it is required."""
    for k in range(system.guarded[channel], system.guarded[channel + 1]):
        slot = system.guarded[k]
        if frame[slot] < system.guarded_by[k] and not work.is_continuous[slot]:
            return 0.0
    return frame[system.first_rate + channel]


@kernel(inner=True, compact=True)
def take_derivatives(system: System, run: Run, work: HybridWorkspace, stage: int) -> bool:
    """Fill a row of `k`, and the jumps' `run.rates`, from a fresh frame. False if a rate is not
    finite. A negative rate of a jump counts as 0, since a stage need not lie on the path."""
    k = work.k
    for i in range(k.shape[1]):
        k[stage, i] = 0
    hazard = check = 0.0
    for channel in work.jumps:
        rate = rate_of(system, run.frame, work, channel)
        check += rate - rate
        run.rates[channel] = max(rate, 0.0)
        hazard += run.rates[channel]
    k[stage, HAZARD] = hazard
    for j in range(len(work.flows)):
        rate = rate_of(system, run.frame, work, work.flows[j])
        check += rate - rate
        for entry in range(work.starts[j], work.starts[j + 1]):
            k[stage, work.targets[entry]] += work.changes[entry] * rate
    return check == 0 and hazard < math.inf


@kernel(inline=True)
def start_step(system: System, run: Run, work: HybridWorkspace) -> None:
    """Take the unknowns from the run."""
    y = work.y
    y[START, HAZARD] = 0
    y[START, INFECTED] = run.frame[system.infected]
    for j in range(len(work.slots)):
        y[START, FIRST_STATE + j] = run.frame[work.slots[j]]
    for j in range(len(work.flows)):
        y[START, FIRST_STATE + len(work.slots) + j] = run.counts[work.flows[j]]


@kernel(inner=True, compact=True)
def load(system: System, run: Run, work: HybridWorkspace, t: float, row: int, clip: bool) -> None:
    """Make the frame fresh for a row of `y`. With `clip`, a state that has gone below 0 in this
    step is taken as 0."""
    run.frame[0] = t
    for j in range(len(work.slots)):
        value = work.y[row, FIRST_STATE + j]
        has_undershot = value < 0 <= work.y[START, FIRST_STATE + j]
        is_zero = abs(value) < _UNDERFLOW or (clip and has_undershot)
        run.frame[work.slots[j]] = 0.0 if is_zero else value
    refresh(system, run.frame)


@kernel(inline=True)
def _hold_conditions(system: System, frame: Floats, work: HybridWorkspace) -> None:
    """Give the conditions their values from the start of the step, so that the rates stay smooth
    in it. The step is later cut where one of them changes."""
    has_changed = False
    for j in range(len(work.conditions)):
        has_changed |= frame[work.conditions[j]] != work.held[j]
        frame[work.conditions[j]] = work.held[j]
    if has_changed:
        for slot in work.followers:
            recompute(system, frame, slot)


@kernel(inline=True)
def try_step(
    system: System, run: Run, work: HybridWorkspace, now: float, h: float, last: float
) -> float:
    """Compute the stages, at times up to `last`. Returns the error over the tolerance, or
    infinity, with the frame as it failed, if a rate is not finite."""
    y, k = work.y, work.k
    for stage in range(1, STAGES):
        for i in range(k.shape[1]):
            change = 0.0
            for earlier in range(stage):
                change += _a()[stage, earlier] * k[earlier, i]
            y[END, i] = y[START, i] + h * change
        t = min(now + _c()[stage] * h, last)
        load(system, run, work, t, END, False)
        _hold_conditions(system, run.frame, work)
        if not take_derivatives(system, run, work, stage):
            # A root is not defined just below 0, nor just past the condition that guards it.
            load(system, run, work, t, END, True)
            if not take_derivatives(system, run, work, stage):
                return math.inf
    return _error(work, h)


@kernel(inline=True)
def _error(work: HybridWorkspace, h: float) -> float:
    """The hazard's error is absolute, as it is that of a probability. The others are relative."""
    y, k = work.y, work.k
    largest = worst = 0.0
    for i in range(FIRST_STATE, k.shape[1]):
        largest = max(largest, abs(y[END, i]))
    for i in range(k.shape[1]):
        if i == INFECTED:
            continue
        estimate = 0.0
        for stage in range(STAGES):
            estimate += _e()[stage] * k[stage, i]
        size = max(abs(y[START, i]), abs(y[END, i]))
        if i == HAZARD:
            size = max(size, 1.0)
        elif y[START, i] == 0:
            size = max(size, _NEGLIGIBLE * largest)
        allowed = work.rtol * size + _UNDERFLOW
        if abs(h * estimate) > allowed and i != HAZARD:
            allowed += _ROUNDING * h * _gross_flow(work, i)
        if not allowed < math.inf:
            return math.inf
        worst = max(worst, abs(h * estimate) / allowed)
    return worst


@kernel(inline=True)
def _gross_flow(work: HybridWorkspace, unknown: int) -> float:
    """The flows into and out of an unknown. Where they cancel, they leave their rounding error."""
    gross = 0.0
    for j in range(len(work.flows)):
        for entry in range(work.starts[j], work.starts[j + 1]):
            if work.targets[entry] == unknown:
                gross += abs(work.changes[entry] * work.k[0, FIRST_STATE + len(work.slots) + j])
    return gross


@kernel(inline=True)
def span_without_pulse(system: System, run: Run, work: HybridWorkspace, span: float) -> float:
    """Halve a span until interval arithmetic shows that no rate has a pulse in it, which all the
    stages could miss. A change that is too small to matter is allowed, so a rate can leave 0."""
    now, bounds = run.frame[0], run.bounds
    while span > 1e-12 * now + 1e-300:
        bound(system, run.frame, bounds, now, np.nextafter(now + span, now))
        is_steady = True
        for slot in system.timed:
            channel = slot - system.first_rate
            if 0 <= channel < system.n_channels:
                low, high = bounds[2 * slot], bounds[2 * slot + 1]
                excess = (high - low - _MOST_DRIFT * abs(low)) * span
                # Intervals give no bound at a removable singularity, such as that of sin(t) / t.
                has_no_bound = not excess < math.inf and span < 1e-6 * run.until
                is_small = excess <= work.rtol * max(abs(run.counts[channel]), _NEGLIGIBLE)
                is_steady &= is_small or has_no_bound
        if is_steady:
            break
        span /= 2
    return span


@kernel(inline=True)
def fit_polynomials(work: HybridWorkspace, h: float) -> None:
    """Fill `dense` from the stages of an accepted step."""
    for i in range(work.k.shape[1]):
        for power in range(DEGREE):
            total = 0.0
            for stage in range(STAGES):
                total += _p()[stage, power] * work.k[stage, i]
            work.dense[i, power] = h * total


@kernel(inline=True)
def value_at(work: HybridWorkspace, i: int, x: float) -> float:
    """An unknown at the fraction `x` of the step."""
    c = work.dense
    return work.y[START, i] + x * (c[i, 0] + x * (c[i, 1] + x * (c[i, 2] + x * c[i, 3])))


@kernel(inline=True)
def derivative_at(work: HybridWorkspace, i: int, x: float) -> float:
    """The derivative of `value_at` by `x`."""
    c = work.dense
    return c[i, 0] + x * (2 * c[i, 1] + x * (3 * c[i, 2] + x * 4 * c[i, 3]))


@kernel(inner=True, compact=True)
def load_point(system: System, run: Run, work: HybridWorkspace, t: float, x: float) -> None:
    """Make the frame fresh at the fraction `x` of the step, whose time is `t`."""
    for i in range(work.k.shape[1]):
        work.y[POINT, i] = work.y[END, i] if x == 1 else value_at(work, i, x)
    load(system, run, work, t, POINT, False)


@kernel(inner=True)
def fraction_at(work: HybridWorkspace, i: int, target: float, high: float) -> float:
    """Where an unknown reaches a `target` that lies between its values at 0 and at `high`.
    It uses Newton's method, and bisects where that would leave the bracket."""
    low, first = 0.0, work.y[START, i] - target
    x = high * first / (first - (value_at(work, i, high) - target))
    for _ in range(60):
        miss = value_at(work, i, x) - target
        if abs(miss) <= 1e-13 * abs(first):
            break
        if (miss < 0) == (first < 0):
            low = x
        else:
            high = x
        x -= miss / derivative_at(work, i, x)
        if not low < x < high:
            x = (low + high) / 2
    return x
