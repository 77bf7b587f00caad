"""How large an error each unknown may have.

An outbreak can grow again from any trough, so errors are relative however small a count gets. That
cannot hold for an unknown that is still rising from exactly 0, nor below the rounding error of its
derivative; `OdeWorkspace.floor` and `OdeWorkspace.noise` allow for those.
"""

from __future__ import annotations

import math

from compartmental.native import Case, System, drop_underflow, kernel
from compartmental_plugins.ode import workspace
from compartmental_plugins.ode.rhs import rhs
from compartmental_plugins.ode.switching import Conditions
from compartmental_plugins.ode.workspace import (
    FIRST,
    NEXT,
    NOW,
    SPARE,
    TRIAL,
    OdeWorkspace,
    Scalars,
)

_LOWEST_FLOOR, _FLOOR_AT_ZERO = 1e-305, 1e-150
_ESTABLISHED = 1e-6
"""An unknown that has left 0 is followed relatively once it reaches this share of the unit."""
_NUDGE, _ROUNDING = 1e-10, 1e-15
_GOLDEN = (math.sqrt(5) - 1) / 2


@kernel(inline=True)
def set_count(work: OdeWorkspace, ode: Scalars, i: int, value: float) -> None:
    """Take a count that is given, not computed: at the start, or by an event."""
    work.y[NOW, i] = value
    work.floor[i] = ode.atol or _LOWEST_FLOOR
    work.largest[i] = max(work.largest[i], abs(value))
    if value != 0:
        ode.unit = min(ode.unit, abs(value))
    if value < -ode.undershoot * work.largest[i]:
        work.signed[i] = 1


@kernel(inline=True)
def reset_floors(work: OdeWorkspace, ode: Scalars) -> None:
    """Give a floor to each unknown that is 0. Call it after a break, once k[FIRST] is known."""
    resting = ode.rtol * _ESTABLISHED * ode.unit if ode.unit < math.inf else _FLOOR_AT_ZERO
    for i in range(work.size):
        if work.y[NOW, i] == 0:
            floor = resting if work.k[FIRST, i] == 0 else min(resting, _FLOOR_AT_ZERO)
            work.floor[i] = ode.atol or max(floor, _LOWEST_FLOOR)


@kernel(inline=True)
def move_on(system: System, case: Case, work: OdeWorkspace, ode: Scalars) -> bool:
    """Make the end of the step the present. True if a count has underflowed, and is now 0."""
    lost = False
    for i in range(work.size):
        value = work.y[NEXT, i]
        may_drop = i < system.n_states and not ode.atol
        if may_drop and drop_underflow(case, i, work.y[NOW, i], value, ode.reached):
            value = 0.0
            lost = True
        work.y[NOW, i], work.k[FIRST, i] = value, work.k[workspace.LAST, i]
        work.largest[i] = max(work.largest[i], abs(value))
        if not ode.atol and ode.rtol * abs(value) > work.floor[i]:
            work.floor[i] = _LOWEST_FLOOR
        if value < -ode.undershoot * work.largest[i] - 100 * work.floor[i]:
            work.signed[i] = 1
    return lost


@kernel(inline=True)
def known_unit(ode: Scalars) -> float:
    return ode.unit if ode.unit < math.inf else 1.0


@kernel(inline=True)
def set_scale(work: OdeWorkspace, ode: Scalars, h: float) -> None:
    """The absolute part of each tolerance. Time is rounded too, which matters to an unknown that
    has only just left 0. That allowance has a cap, or a step across a pole would pass."""
    cap = ode.rtol * _ESTABLISHED * known_unit(ode)
    for i in range(work.size):
        of_time = min(20 * _ROUNDING * ode.t * abs(work.k[FIRST, i]), cap)
        work.scale[i] = work.floor[i] + h * work.noise[i] + of_time


@kernel(inline=True)
def measure_noise(
    system: System, work: OdeWorkspace, ode: Scalars, conditions: Conditions | None
) -> None:
    """Find how far rounding of the states moves each derivative, as in `N - S - R` when that is
    tiny. On a threshold, the flows of the two sides cancel, and leave their rounding in the
    state."""
    cancelled = work.scale  # free until `set_scale`
    for i in range(work.size):
        cancelled[i] = 0
        if conditions is not None:
            for j in range(ode.sliding):
                cancelled[i] += abs(conditions.effects[j, i])
    for i in range(system.n_states):
        spread = (i + 1) * _GOLDEN
        size = work.y[NOW, i] + ode.h * cancelled[i]
        work.y[TRIAL, i] = work.y[NOW, i] + size * _NUDGE * (0.5 + spread - int(spread))
    if rhs(system, work, ode, conditions, ode.t, TRIAL, SPARE):
        for i in range(work.size):
            response = abs(work.k[SPARE, i] - work.k[FIRST, i]) / _NUDGE
            work.noise[i] = _ROUNDING * (response + cancelled[i])
