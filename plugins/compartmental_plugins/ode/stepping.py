"""The three kernels that `native.Solver` calls, which every method of integration shares.

A *break* is the start, a stop, or a point at which a condition changes. `conditions` and `pulses`
are None for a model that has no use for them, and Numba then leaves their code out.
"""

from __future__ import annotations

import math

import numpy as np

from compartmental.native import Case, Results, StepResult, System, kernel, next_kink, next_stop
from compartmental_plugins.ode import crossings, dense, switching, tolerances, workspace
from compartmental_plugins.ode.pulses import Pulses, safe_end
from compartmental_plugins.ode.rhs import load, rhs
from compartmental_plugins.ode.runge_kutta import try_step
from compartmental_plugins.ode.switching import Conditions
from compartmental_plugins.ode.workspace import FIRST, NEXT, NOW, TRIAL, OdeWorkspace, Scalars

_NOISE_EVERY = 8
"""The number of steps between two measurements of the rounding error."""
_SHORTEST_FOR_SCIPY = 1e-12
"""SciPy is not asked to cross a span shorter than this fraction of the time."""
_SAME_INSTANT = 1e-10


@kernel(inline=True)
def begin(
    system: System,
    case: Case,
    results: Results,
    work: OdeWorkspace,
    ode: Scalars,
    conditions: Conditions | None,
    pulses: Pulses | None,
) -> None:
    """Forget the last case, and take the initial values from the frame."""
    for i in range(work.size):
        work.y[NOW, i] = work.noise[i] = work.largest[i] = work.signed[i] = 0
        for stage in range(workspace.STAGES):
            work.k[stage, i] = 0
    ode.phase = workspace.AT_BREAK
    ode.method = ode.first_method
    ode.steps = ode.rejected = ode.stiffness = ode.native_steps = ode.sliding = 0
    ode.crossed = ode.clipped = ode.passing = False
    ode.t = ode.start = ode.rough_until = work.frame[0]
    ode.horizon = results.times[len(results.times) - 1]
    ode.h = 0.0
    ode.unit = math.inf
    for i in range(system.n_states):
        tolerances.set_count(work, ode, i, work.frame[system.first_state + i])
    if conditions is not None:
        switching.forget(conditions)
        _hold_conditions(system, work, ode, conditions, False)


@kernel(inline=True)
def after_events(
    system: System,
    case: Case,
    fired: int,
    work: OdeWorkspace,
    ode: Scalars,
    conditions: Conditions | None,
    pulses: Pulses | None,
) -> StepResult:
    """Take the states that events have set. Conditions are held again until no event fires."""
    if fired:
        for i in range(system.n_states):
            if work.frame[system.first_state + i] != work.y[NOW, i]:
                tolerances.set_count(work, ode, i, work.frame[system.first_state + i])
    if conditions is not None:  # noqa: SIM102 (Numba drops this whole branch where it is None)
        if fired or ode.passing:
            ode.passing = False
            load(system, work, ode.t, NOW, False)
            return _hold_conditions(system, work, ode, conditions, False)
    for i in range(system.n_states):
        work.frame[system.first_state + i] = dense.reported(work, ode, i, work.y[NOW, i])
    for channel in range(system.n_channels):
        case.counts[channel] = work.y[NOW, system.n_states + channel]
    ode.climbing = False
    ode.phase = workspace.RESTARTING
    return StepResult.CONTINUE


@kernel(inline=True)
def step(
    system: System,
    case: Case,
    results: Results,
    work: OdeWorkspace,
    ode: Scalars,
    conditions: Conditions | None,
    pulses: Pulses | None,
) -> StepResult:
    """Try one step, or pause for SciPy to take it. Then inspect it, and keep what is valid."""
    if ode.phase == workspace.RESTARTING:
        ode.phase = _restart(system, work, ode, conditions)
    if ode.phase == workspace.STEPPING:
        if ode.steps >= ode.max_steps:
            ode.phase = workspace.TOO_MANY_STEPS
            return StepResult.FAIL
        ode.steps += 1
        left = ode.end - ode.t
        if ode.method != workspace.RK4 and (ode.rejected or ode.steps % _NOISE_EVERY == 0):
            tolerances.measure_noise(system, work, ode, conditions)
        tolerances.set_scale(work, ode, min(ode.h, left))
        is_scipys = ode.method == workspace.SCIPY and not ode.native_steps
        if is_scipys and left > _SHORTEST_FOR_SCIPY * ode.t:
            return StepResult.PAUSE
        ode.native_steps = max(ode.native_steps - 1, 0)
        ode.is_cut = True
        ode.phase = try_step(system, work, ode, conditions, results.times[case.output[0]])
    if ode.phase == workspace.STEPPED:
        ode.phase = workspace.STEPPING
        end = ode.reached
        if pulses is not None:
            end = safe_end(system, work, ode, pulses)
        if end < ode.reached:
            ode.end = end
            ode.is_cut = True
        else:
            _accept(system, case, results, work, ode, conditions)
    if ode.phase == workspace.AT_BREAK:
        return _enter_break(system, work, ode, conditions)
    return StepResult.CONTINUE if ode.phase == workspace.STEPPING else StepResult.FAIL


@kernel(inline=True)
def _enter_break(
    system: System, work: OdeWorkspace, ode: Scalars, conditions: Conditions | None
) -> StepResult:
    """Make the frame fresh for the events, with the conditions as they are to be held."""
    if not ode.crossed:  # events then see 0, as the output does, where a count has undershot
        for i in range(system.n_states):
            work.y[NOW, i] = dense.reported(work, ode, i, work.y[NOW, i])
    load(system, work, ode.t, NOW, False)
    if conditions is None:
        return StepResult.BREAK
    switching.limit_slack(work, ode, conditions)
    ode.passing = ode.crossed != 0 and switching.pass_equalities(work, conditions)
    return _hold_conditions(system, work, ode, conditions, ode.crossed != 0)


@kernel(inner=True)
def _hold_conditions(
    system: System, work: OdeWorkspace, ode: Scalars, conditions: Conditions, may_slide: bool
) -> StepResult:
    """Hold the conditions at their values in the fresh frame. Fails if one of them chatters."""
    if not (ode.passing or switching.adopt(work, ode, conditions, may_slide)):
        ode.phase = workspace.CHATTER
        return StepResult.FAIL
    switching.hold(system, work, conditions, switching.NONE)
    return StepResult.BREAK


@kernel(inline=True)
def _restart(
    system: System, work: OdeWorkspace, ode: Scalars, conditions: Conditions | None
) -> int:
    """Prepare the integration from this break to the next stop, and return the next phase."""
    load(system, work, ode.t, NOW, False)
    if ode.method == workspace.RK4:
        ode.stop = ode.end = next_stop(system, work.frame, work.bounds, ode.horizon, False)
    else:
        ode.stop = ode.end = next_kink(system, work.frame, work.bounds, ode.horizon, False)
    if ode.crossed:  # the next crossing may come as soon as this one did
        ode.h = min(ode.h, max(100 * (ode.t - ode.start), 1e-6 * ode.h))
    ode.start = ode.t
    ode.last = np.nextafter(ode.stop, -math.inf)
    ode.is_cut = True
    if conditions is not None:
        crossings.choose_sides(system, work, ode, conditions)
    finite = rhs(system, work, ode, conditions, ode.t, NOW, FIRST)
    tolerances.reset_floors(work, ode)
    ode.h = ode.h or ode.dt or _first_step(work, ode)
    ode.crossed = False
    return workspace.STEPPING if finite else workspace.BAD_RATE


@kernel(inline=True)
def _first_step(work: OdeWorkspace, ode: Scalars) -> float:
    h = 0.01 * ode.horizon
    for i in range(work.size):
        if work.y[NOW, i] != 0:
            h = min(h, 0.1 * abs(work.y[NOW, i] / work.k[FIRST, i]))
    return h


@kernel(inline=True)
def _accept(
    system: System,
    case: Case,
    results: Results,
    work: OdeWorkspace,
    ode: Scalars,
    conditions: Conditions | None,
) -> None:
    """Keep the step as far as its first crossing, and record the outputs that it passes."""
    h = ode.reached - ode.t
    kept = 1.0
    t = last_output = ode.reached
    if conditions is not None:
        crossing = crossings.first_crossing(system, work, ode, conditions)
        if crossing != crossings.NOWHERE:
            ode.crossed = True
            kept = crossing
            t = min(ode.t + crossing * h, ode.end)
            # An output at the crossing waits, so that it shows the state after any event.
            last_output = t - _SAME_INSTANT * (t - ode.t)
            dense.interpolate(work, kept, NEXT)
    while results.times[case.output[0]] < last_output:
        dense.interpolate(work, (results.times[case.output[0]] - ode.t) / h, TRIAL)
        dense.record(system, case, results, work, ode, TRIAL)
    if len(work.infected):
        dense.follow_infection(work, ode, case.epidemic, kept, t)
    underflowed = tolerances.move_on(system, case, work, ode)
    ode.t = t
    if ode.crossed or underflowed or t >= ode.stop:
        ode.phase = workspace.AT_BREAK
    elif t >= ode.end:
        ode.end = ode.stop
        ode.is_cut = True
