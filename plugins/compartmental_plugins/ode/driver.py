"""The loop that every method shares: from break to break, one inspected step at a time.

A *break* is the start, a stop or a crossing. All that a solution remembers is in its arguments, so
the loop can return to Python at any step: for Ctrl-C, or to let SciPy take the step. `tests` and
`pulses` are None for a model that has no use for them, and Numba then leaves their code out.
"""

from __future__ import annotations

import math

import numpy as np

from compartmental import native
from compartmental.native import Results, System, kernel, next_stop
from compartmental.native._bundled import finish, moved_in, next_kink
from compartmental_plugins.ode import crossings, dense, switching, tolerances, workspace
from compartmental_plugins.ode.dense import infected
from compartmental_plugins.ode.pulses import Pulses, safe_end
from compartmental_plugins.ode.rhs import load, rhs
from compartmental_plugins.ode.runge_kutta import try_step
from compartmental_plugins.ode.switching import Tests
from compartmental_plugins.ode.workspace import FIRST, NEXT, NOW, TRIAL, Array, Scalars, Workspace

_NOISE_EVERY = 8
_SLIVER = 1e-12
"""SciPy is not asked to cross a span this short, as a share of the time."""
_SAME_INSTANT = 1e-10


@kernel(compact=True)
def advance(
    system: System,
    work: Workspace,
    ode: Scalars,
    tests: Tests | None,
    pulses: Pulses | None,
    results: Results,
    lost_at: Array,
    budget: int,
) -> bool:
    """Work until the rows are done, one fails or the budget of steps is spent; or else return True
    for SciPy to take a step."""
    while budget > 0 and ode.phase < workspace.FINISHED:
        if ode.phase == workspace.NEW_ROW:
            _begin(system, work, ode, results)
            if tests is not None:
                switching.forget(tests)
        elif ode.phase == workspace.AT_BREAK:
            ode.phase = _restart(system, work, ode, tests, results)
        elif ode.phase == workspace.STEPPED:
            end, ode.phase = ode.reached, workspace.STEPPING
            if pulses is not None:
                end = safe_end(system, work, ode, pulses)
            if end < ode.reached:
                ode.end, ode.is_cut = end, True
            else:
                _accept(system, work, ode, tests, results, lost_at[ode.row])
        elif ode.steps >= ode.max_steps:
            ode.phase = workspace.TOO_MANY_STEPS
        else:
            ode.steps, budget, left = ode.steps + 1, budget - 1, ode.end - ode.t
            if ode.method != workspace.RK4 and (ode.rejected or ode.steps % _NOISE_EVERY == 0):
                tolerances.measure_noise(system, work, ode, tests)
            tolerances.set_scale(work, ode, min(ode.h, left))
            if ode.method == workspace.SCIPY and not ode.native_steps and left > _SLIVER * ode.t:
                return True
            ode.native_steps, ode.is_cut = max(ode.native_steps - 1, 0), True
            ode.phase = try_step(system, work, ode, tests, results.times[ode.output])
    return False


@kernel(inline=True)
def _begin(system: System, work: Workspace, ode: Scalars, results: Results) -> None:
    for slot in range(system.size):
        work.frame[slot] = results.frames[ode.row, slot]
    for i in range(work.size):
        work.y[NOW, i] = work.noise[i] = work.largest[i] = work.signed[i] = 0
        for stage in range(workspace.STAGES):
            work.k[stage, i] = 0
    ode.phase, ode.method = workspace.AT_BREAK, ode.first_method
    ode.steps = ode.output = ode.rejected = ode.stiffness = ode.native_steps = ode.sliding = 0
    ode.crossed = ode.clipped = False
    ode.t = ode.start = ode.rough_until = ode.peak_time = work.frame[0]
    ode.h, ode.unit, ode.duration = 0.0, math.inf, math.nan
    for i in range(system.n_states):
        tolerances.set_count(work, ode, i, work.frame[system.first_state + i])
    ode.peak = infected(work, work.y[NOW])


@kernel(inline=True)
def _restart(
    system: System, work: Workspace, ode: Scalars, tests: Tests | None, results: Results
) -> int:
    """Fire what is due, record the present, prepare the next stretch, and return the next phase."""
    load(system, work, ode.t, NOW, False)
    if tests is None:
        failure = workspace.BAD_EVENT if _fire(system, work, ode) < 0 else 0
    else:
        failure = _fire_and_hold(system, work, ode, tests)
    if failure:
        return failure
    ode.climbing = False
    dense.offer_peak(ode, infected(work, work.y[NOW]), ode.t)
    if math.isnan(ode.duration) and infected(work, work.y[NOW]) <= 0 and not ode.steps:
        ode.duration = ode.t
    while ode.output < len(results.times) and results.times[ode.output] <= ode.t:
        dense.record(system, work, ode, results, NOW)
    if ode.t >= ode.horizon:
        results.peak[ode.row], results.peak_time[ode.row] = ode.peak, ode.peak_time
        results.duration[ode.row] = ode.duration
        finish(system, results, ode.row, work.frame)
        ode.row += 1
        return workspace.NEW_ROW if ode.row < ode.last_row else workspace.FINISHED
    load(system, work, ode.t, NOW, False)
    if ode.method == workspace.RK4:
        ode.stop = ode.end = next_stop(system, work.frame, work.bounds, ode.horizon, False)
    else:
        ode.stop = ode.end = next_kink(system, work.frame, work.bounds, ode.horizon, False)
    if ode.crossed:  # the next crossing may come as soon as this one did
        ode.h = min(ode.h, max(100 * (ode.t - ode.start), 1e-6 * ode.h))
    ode.start, ode.last, ode.is_cut = ode.t, np.nextafter(ode.stop, -math.inf), True
    if tests is not None:
        crossings.choose_sides(system, work, ode, tests)
    finite = rhs(system, work, ode, tests, ode.t, NOW, FIRST)
    tolerances.reset_floors(work, ode)
    ode.h, ode.crossed = ode.h or ode.dt or _first_step(work, ode), False
    return workspace.STEPPING if finite else workspace.BAD_RATE


@kernel(inline=True)
def _first_step(work: Workspace, ode: Scalars) -> float:
    h = 0.01 * ode.horizon
    for i in range(work.size):
        if work.y[NOW, i] != 0:
            h = min(h, 0.1 * abs(work.y[NOW, i] / work.k[FIRST, i]))
    return h


@kernel(inline=True)
def _fire(system: System, work: Workspace, ode: Scalars) -> int:
    before, seeded = infected(work, work.y[NOW]), moved_in(system, work.frame)
    fired = native.fire_events(system, work.frame, False)
    if moved_in(system, work.frame) > seeded:
        ode.duration = math.nan
    for i in range(system.n_states if fired > 0 else 0):
        if work.frame[system.first_state + i] != work.y[NOW, i]:
            tolerances.set_count(work, ode, i, work.frame[system.first_state + i])
    if math.isnan(ode.duration) and infected(work, work.y[NOW]) <= 0 < before:
        ode.duration = ode.t
    return fired


@kernel(inline=True)
def _fire_and_hold(system: System, work: Workspace, ode: Scalars, tests: Tests) -> int:
    """Hold the tests and fire the events in turn, until none fires. Returns 0, or a failure."""
    switching.limit_slack(work, ode, tests)
    may_slide = ode.crossed != 0
    passing = may_slide and switching.pass_equalities(work, tests)
    while passing or switching.adopt(work, ode, tests, may_slide):
        switching.hold(system, work, tests, switching.NONE)
        fired = _fire(system, work, ode)
        if fired < 0 or not (fired or passing):
            return workspace.BAD_EVENT if fired else 0
        passing = may_slide = False
        load(system, work, ode.t, NOW, False)
    return workspace.CHATTER


@kernel(inline=True)
def _accept(
    system: System, work: Workspace, ode: Scalars, tests: Tests | None, out: Results, lost: Array
) -> None:
    """Keep the step as far as its first crossing, and read the results off it."""
    h, x, t, early = ode.reached - ode.t, 1.0, ode.reached, 0.0
    if tests is not None:
        crossing = crossings.first_crossing(system, work, ode, tests)
        if crossing != crossings.NOWHERE:
            ode.crossed, x, t = True, crossing, min(ode.t + crossing * h, ode.end)
            early = _SAME_INSTANT * (t - ode.t)  # an output there shows the state after an event
            dense.interpolate(work, x, NEXT)
    while out.times[ode.output] < t - early:
        dense.interpolate(work, (out.times[ode.output] - ode.t) / h, TRIAL)
        dense.record(system, work, ode, out, TRIAL)
    if len(work.infected):
        dense.follow_infection(work, ode, x, t)
    underflowed, ode.t = tolerances.move_on(system, work, ode, lost), t
    if ode.crossed or underflowed or t >= ode.stop:
        ode.phase = workspace.AT_BREAK
    elif t >= ode.end:
        ode.end, ode.is_cut = ode.stop, True
