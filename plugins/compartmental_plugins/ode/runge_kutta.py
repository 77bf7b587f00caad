"""Native steps: DOP853 under error control, or classical RK4 on a fixed grid.

A step of length h from (t, y) has the stages k[i] = f(t + c[i] h, y + h sum(a[i, j] k[j])). Row
`LAST` of `a` is the weights b, so that stage's point is the new y, and its derivative starts the
next step. The two error estimates are h e k, and the terms of the dense output are h d k.

E. Hairer, S. P. Nørsett and G. Wanner (1993), Solving Ordinary Differential Equations I, 2nd
edition, Springer, doi:10.1007/978-3-540-78862-1: sections II.4 to II.6, and II.10 for DOP853.
"""

from __future__ import annotations

import math

import numpy as np

from compartmental.native import Floats, System, constant, kernel
from compartmental_plugins.ode import workspace
from compartmental_plugins.ode.dense import infected
from compartmental_plugins.ode.rhs import rhs
from compartmental_plugins.ode.switching import Conditions
from compartmental_plugins.ode.tolerances import known_unit
from compartmental_plugins.ode.workspace import (
    DOP853,
    FIRST,
    LAST,
    NEXT,
    NOW,
    RK4,
    STAGES,
    TRIAL,
    OdeWorkspace,
    Scalars,
)

_FIFTH, _THIRD = range(2)
_SHORTEST = 4e-15
"""The shortest step, as a share of the time: some twenty floats."""
_KINK_ERROR = 30
"""An error this many times the tolerance suggests a kink, such as that of `min(I, beds)`. Across
one, Hairer's estimate is often far too low, so the plain one of order 5 is used."""
_STIFF_STEPS = 25
_WORTH_SWITCHING = 20_000
"""A step by SciPy costs a hundred native ones, so stiffness must cost this many to hand over."""


def _tableaux() -> dict[str, Floats]:
    """The coefficients by method. RK4 uses the stages 0 to 3 and `LAST`."""
    from scipy.integrate import DOP853 as dop

    a = np.zeros((2, STAGES, STAGES))
    d = np.zeros((2, workspace.DEGREE, STAGES))
    a[DOP853, : LAST + 1, :LAST] = [*dop.A, dop.B]
    a[DOP853, LAST + 1 :] = dop.A_EXTRA
    a[RK4, [1, 2, 3], [0, 1, 2]] = 1 / 2, 1 / 2, 1
    a[RK4, LAST, :4] = 1 / 6, 1 / 3, 1 / 3, 1 / 6
    c = np.array([[*dop.C, 1, *dop.C_EXTRA], [0, 1 / 2, 1 / 2, *[1] * (STAGES - 3)]])
    # The first three terms are the cubic that has the values and derivatives of both ends.
    b = a[:, LAST]
    (first, last) = np.eye(STAGES)[[FIRST, LAST]]
    d[:, 0] = b
    d[:, 1] = first - b
    d[:, 2] = 2 * b - first - last
    d[DOP853, 3:] = dop.D
    return {"a": a, "c": c, "d": d, "e": np.array([dop.E5, dop.E3])}


_a, _c = constant(lambda: _tableaux()["a"]), constant(lambda: _tableaux()["c"])
_d, _e = constant(lambda: _tableaux()["d"]), constant(lambda: _tableaux()["e"])


@kernel(inline=True)
def try_step(
    system: System, work: OdeWorkspace, ode: Scalars, conditions: Conditions | None, due: float
) -> int:
    """Try one step from the present, and return the next phase. `due` is the next output time."""
    method = RK4 if ode.method == RK4 else DOP853
    shortest = max(_SHORTEST * ode.t, 1e-300)
    if method == RK4:
        reached = (np.floor(ode.t / ode.dt + 1e-6) + 1) * ode.dt
        ode.reached = reached if reached < ode.end - 1e-6 * ode.dt else ode.end
        if ode.h < ode.dt:  # just after two crossings in quick succession
            ode.reached = min(ode.reached, ode.t + max(ode.h, shortest))
            ode.h = 10 * ode.h
    else:
        ode.h = max(ode.h, shortest)
        ode.reached = min(ode.t + ode.h, ode.end)
    h = ode.reached - ode.t
    error = 0.0
    may_shorten = method == DOP853 and min(h, ode.h) > shortest
    finite = _stages(system, work, ode, conditions, method, 1, LAST + 1)
    if method == DOP853 and finite:
        _multiply(work, _e(), h, work.errors)
        error = _error(work, ode)
    ode.is_dense = conditions is not None or method == RK4 or due < ode.reached or _may_turn(work)
    if finite and ode.is_dense and not (error > 1 and may_shorten):
        finite = method == RK4 or _stages(system, work, ode, conditions, method, LAST + 1, STAGES)
        _multiply(work, _d()[method], h, work.dense)
    error = error if finite else math.inf
    factor = max(0.2, 0.9 / math.sqrt(math.sqrt(math.sqrt(error))))
    if error > 1 and may_shorten:
        ode.h = h * factor
        ode.rejected = True
        if error > _KINK_ERROR and ode.t > ode.start:
            ode.rough_until = max(ode.rough_until, ode.reached)
        return workspace.STEPPING
    if error > 1 and not (finite and _is_negligible(work, ode)):
        return workspace.STALLED if finite else workspace.BAD_RATE
    if method == DOP853:
        proposal = h * min(factor, 1.0 if ode.rejected else 10.0)
        ode.h = max(proposal, ode.h) if ode.reached == ode.end and factor > 1 else proposal
        ode.rejected = False
        _test_stiffness(system, work, ode, h)
    return workspace.STEPPED


@kernel(inner=True)
def _stages(
    system: System,
    work: OdeWorkspace,
    ode: Scalars,
    conditions: Conditions | None,
    method: int,
    i: int,
    to: int,
) -> bool:
    """Compute the stages from `i` up to `to`. False at a rate that is not finite."""
    h = ode.reached - ode.t
    while i < to:
        # No rate reads the counts of the channels, so only the new y needs them.
        point, width = (NEXT, work.size) if i == LAST else (TRIAL, system.n_states)
        _add_stages(work, _a()[method, i], i, h, 1.0, work.y[point], width)
        if not rhs(system, work, ode, conditions, ode.t + _c()[method, i] * h, point, i):
            return False
        i = LAST if method == RK4 and i == 3 else i + 1
    return True


@kernel(inner=True)
def _multiply(work: OdeWorkspace, weights: Floats, h: float, out: Floats) -> None:
    """out = h weights k"""
    for row in range(len(weights)):
        _add_stages(work, weights[row], weights.shape[1], h, 0.0, out[row], work.size)


@kernel(inline=True)
def _add_stages(
    work: OdeWorkspace, weights: Floats, stages: int, h: float, of_y: float, out: Floats, width: int
) -> None:
    """out = of_y y + h sum(weights[j] k[j]), for four unknowns at once, which is faster."""
    y, k = work.y, work.k
    for block in range((width + workspace.BLOCK - 1) // workspace.BLOCK):
        i = np.uint32(workspace.BLOCK * block)  # unsigned, to avoid the check for a negative index
        p = q = r = s = 0.0
        for j in range(stages):
            weight = weights[j]
            p = p + weight * k[j, i]
            q = q + weight * k[j, i + 1]
            r, s = r + weight * k[j, i + 2], s + weight * k[j, i + 3]
        out[i], out[i + 1] = of_y * y[NOW, i] + h * p, of_y * y[NOW, i + 1] + h * q
        out[i + 2], out[i + 3] = of_y * y[NOW, i + 2] + h * r, of_y * y[NOW, i + 3] + h * s


@kernel(inline=True)
def _may_turn(work: OdeWorkspace) -> bool:
    """Whether the number infected may have a maximum within the step, or reach 0."""
    rises = falls = False
    for stage in range(LAST + 1):
        derivative = infected(work, work.k[stage])
        rises = rises or derivative > 0
        falls = falls or derivative <= 0
    return falls and (rises or infected(work, work.y[NEXT]) <= 0 < infected(work, work.y[NOW]))


@kernel(inline=True)
def _error(work: OdeWorkspace, ode: Scalars) -> float:
    """Hairer's estimate, for the worst unknown: a mean would let many strata hide one.
    It first adds the relative part of each tolerance to `scale`."""
    y = work.y
    scale = work.scale
    fifth = 0.0
    third = 0.0
    for i in range(work.size):
        scale[i] += ode.rtol * max(abs(y[NOW, i]), abs(y[NEXT, i]))
        own = abs(work.errors[_FIFTH, i]) / scale[i]
        if not (own < math.inf and abs(y[NEXT, i]) < math.inf):
            ode.culprit = i
            return math.inf
        if own > fifth:
            fifth = own
            ode.culprit = i
        third = max(third, abs(work.errors[_THIRD, i]) / scale[i])
    if ode.t < ode.rough_until or not fifth:
        return fifth
    return fifth / math.sqrt(1 + 0.01 * min(third / fifth, 1e9) ** 2)


@kernel(inline=True)
def _is_negligible(work: OdeWorkspace, ode: Scalars) -> bool:
    """Whether the error of the shortest step is small beside each unknown's largest value. A count
    that reaches or leaves 0 at some instant can have no relative accuracy there."""
    small = True
    for i in range(work.size):
        allowed = work.scale[i] + ode.rtol * max(work.largest[i], known_unit(ode))
        small &= abs(work.errors[_FIFTH, i]) <= allowed < math.inf
    return small


@kernel(inline=True)
def _test_stiffness(system: System, work: OdeWorkspace, ode: Scalars, h: float) -> None:
    """Hand over to SciPy if stability, and not accuracy, has limited many steps. The last two
    stages share a time, so they give the fastest rate of decay (Hairer and Wanner 1996, IV.2)."""
    if not ode.may_switch or ode.horizon - ode.t < _WORTH_SWITCHING * h:
        return
    y = work.y
    k = work.k
    response = 0.0
    gap = 0.0
    for i in range(system.n_states):
        apart = y[NEXT, i] - y[NOW, i]
        for j in range(LAST - 1):
            apart -= h * _a()[DOP853, LAST - 1, j] * k[j, i]
        gap = max(gap, abs(apart) / work.scale[i])
        response = max(response, abs(k[LAST, i] - k[LAST - 1, i]) / work.scale[i])
    ode.stiffness = max(0, ode.stiffness + (1 if h * response > 1.5 * gap else -1))
    if ode.stiffness > _STIFF_STEPS:
        ode.method = workspace.SCIPY
