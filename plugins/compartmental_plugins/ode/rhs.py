"""The right-hand side of the equations, and its Jacobian."""

from __future__ import annotations

import math

import numpy as np

from compartmental.native import Floats, System, differentiate, kernel, refresh
from compartmental_plugins.ode import workspace
from compartmental_plugins.ode.switching import ALL, NONE, Conditions, hold, margin_of
from compartmental_plugins.ode.workspace import (
    OTHER_SIDE,
    SPARE,
    TRIAL,
    OdeWorkspace,
    Scalars,
)


@kernel(inline=True)
def load(system: System, work: OdeWorkspace, t: float, point: int, clip: bool) -> None:
    """Make the frame fresh for a row of `y`. With `clip`, a count that has never been plainly
    negative is taken as at least 0."""
    frame, y = work.frame, work.y
    frame[0] = t
    for i in range(system.n_states):
        undershot = clip and y[point, i] < 0 and not work.signed[i]
        frame[system.first_state + i] = 0.0 if undershot else y[point, i]
    refresh(system, frame)


@kernel(inline=True)
def _collect(system: System, work: OdeWorkspace, frame: Floats, out: int) -> bool:
    """Turn the rates of a frame into a row of `k`, and tell whether they are finite."""
    k = work.k
    check = 0.0
    for channel in range(system.n_channels):
        k[out, system.n_states + channel] = rate = frame[system.first_rate + channel]
        check += rate - rate
    for i in range(system.n_states):
        total = 0.0
        for j in range(np.uint32(work.starts[i]), np.uint32(work.starts[i + 1])):
            total += work.changes[j] * frame[np.uint32(system.first_rate + work.channels[j])]
        k[out, i] = total
    return check == 0


@kernel(inner=True)
def rhs(
    system: System,
    work: OdeWorkspace,
    ode: Scalars,
    conditions: Conditions | None,
    t: float,
    at: int,
    out: int,
) -> bool:
    """k[out] = f(t, y[at]). False if a rate is not finite; the frame is then left as it failed.

    A trial state may lie where a root is not defined: just below 0, or just past the condition that
    guards it. It is then clipped, or its conditions are no longer held.
    """
    for attempt in range(2 if conditions is None else 4):
        load(system, work, min(t, ode.last), at, attempt % 2 == 1)
        if conditions is not None:  # noqa: SIM102 (Numba drops this branch only if the `if` stands alone)
            if attempt < 2:
                hold(system, work, conditions, NONE)
        if _collect(system, work, work.frame, out):
            ode.clipped |= attempt % 2
            if conditions is not None:
                return not ode.sliding or _blend(system, work, ode, conditions, out)
            return True
    return False


@kernel(inner=True)
def move_margins(system: System, work: OdeWorkspace, conditions: Conditions, row: int) -> None:
    """Put in `conditions.change` how fast the margins move if the states follow a row of `k`."""
    for i in range(system.n_states):
        conditions.change[system.first_state + i] = work.k[row, i]
    differentiate(system, work.frame, conditions.change)


@kernel(inline=True)
def _blend(
    system: System, work: OdeWorkspace, ode: Scalars, conditions: Conditions, out: int
) -> bool:
    """Mix in a share of the other side of each threshold, so that the path stays on them all
    (Filippov 1988). The shares solve one linear equation for each margin."""
    k = work.k
    thresholds = conditions.thresholds[: ode.sliding]
    move_margins(system, work, conditions, out)
    for condition in thresholds:
        conditions.held_derivative[condition] = margin_of(conditions, conditions.change, condition)
    for condition in range(len(conditions.held)):
        conditions.held_margin[condition] = margin_of(conditions, work.frame, condition)
    ode.overdrawn = False
    for j, flipped in enumerate(thresholds):
        hold(system, work, conditions, flipped)
        for condition in range(
            len(conditions.held)
        ):  # a condition that turns with the flip cannot be held
            ode.overdrawn |= (
                conditions.held_margin[condition] * margin_of(conditions, work.frame, condition) < 0
            )
        if not _collect(system, work, work.frame, OTHER_SIDE):
            return False
        move_margins(system, work, conditions, OTHER_SIDE)
        for i, condition in enumerate(thresholds):
            conditions.equations[i, j] = (
                margin_of(conditions, conditions.change, condition)
                - conditions.held_derivative[condition]
            )
        for i in range(work.size):
            conditions.effects[j, i] = k[OTHER_SIDE, i] - k[out, i]
    total = _solve_shares(conditions, thresholds)
    ode.overdrawn |= total > 1 and ode.sliding > 1 and _interact(system, work, ode, conditions, out)
    for j, condition in enumerate(thresholds):
        share = _share(conditions, condition)
        for i in range(work.size):
            k[out, i] += share * conditions.effects[j, i]
    return math.isfinite(total)


@kernel(inline=True)
def _share(conditions: Conditions, condition: int) -> float:
    held, other = conditions.held_derivative[condition], conditions.other_derivative[condition]
    return held / (held - other) if held != other else 0.0


@kernel(inline=True)
def _solve_shares(conditions: Conditions, thresholds: Floats) -> float:
    """Gaussian elimination. It leaves each margin's derivatives on its two sides, given the sliding
    along the other thresholds, and returns the sum of the shares."""
    matrix = conditions.equations
    held = conditions.held_derivative
    count = len(thresholds)
    total = 0.0
    for j in range(count):
        for i in range(j + 1, count):
            if matrix[i, j] and matrix[j, j]:
                factor = matrix[i, j] / matrix[j, j]
                held[thresholds[i]] -= factor * held[thresholds[j]]
                for column in range(j + 1, count):
                    matrix[i, column] -= factor * matrix[j, column]
    for j in range(count - 1, -1, -1):
        conditions.other_derivative[thresholds[j]] = held[thresholds[j]] + matrix[j, j]
        share = _share(conditions, thresholds[j])
        total += share
        for i in range(j):
            held[thresholds[i]] += matrix[i, j] * share
    return total


@kernel(inline=True)
def _interact(
    system: System, work: OdeWorkspace, ode: Scalars, conditions: Conditions, held: int
) -> bool:
    """Whether the effects of the switches fail to add up, as when they share one supply. They
    cannot then be on their other sides at the same time, so their shares must not pass 1."""
    hold(system, work, conditions, ALL)
    adds_up = _collect(system, work, work.frame, OTHER_SIDE)
    for i in range(system.n_states, work.size):
        expected = work.k[held, i]
        size = abs(work.k[held, i])
        for j in range(ode.sliding):
            expected = expected + conditions.effects[j, i]
            size = size + abs(conditions.effects[j, i])
        adds_up &= abs(work.k[OTHER_SIDE, i] - expected) <= 1e-12 * size
    return not adds_up


@kernel(compact=True)
def trial_rhs(
    system: System, work: OdeWorkspace, ode: Scalars, conditions: Conditions | None, t: float
) -> bool:
    """`rhs` for Python: k[LAST] = f(t, y[TRIAL])."""
    return rhs(system, work, ode, conditions, t, TRIAL, workspace.LAST)


@kernel(compact=True)
def jacobian_rows(
    system: System, work: OdeWorkspace, change: Floats, first: int, out: Floats
) -> None:
    """In each row of `out`, the derivative of the derivatives by one state, at the frame as it
    is."""
    for row in range(len(out)):
        change[system.first_state + first + row] = 1.0
        differentiate(system, work.frame, change)
        change[system.first_state + first + row] = 0.0
        _collect(system, work, change, SPARE)
        for i in range(work.size):
            out[row, i] = work.k[SPARE, i] if math.isfinite(work.k[SPARE, i]) else 0.0
