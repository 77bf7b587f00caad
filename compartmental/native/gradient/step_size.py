"""The length of adaptive steps: short enough for the solution, and also for its perturbations."""

from __future__ import annotations

import math

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.native.gradient import workspace as at
from compartmental.native.gradient.methods import add_rows
from compartmental.native.gradient.workspace import HEADER, Workspace, tableau_at
from compartmental.native.jit.intrinsics import call, copy, pointer_to, view
from compartmental.native.jit.kernel import kernel
from compartmental.native.jit.pointers import advanced

_MOST_KINKS = 500
"""More than this suggests rounding error, as in `max(0, N - S - I - R)`, and they are ignored."""
_FIRST_ROUNDS = 6


@kernel(inline=True)
def next_time(work: Workspace, point: Array, t: float, is_new_point: bool) -> float:
    """Where a step from this point should end. Steps divide the rest of the segment evenly."""
    clock = pointer_to(work.clock)
    if is_new_point:
        clock[at.STAGE_TIME], clock[at.SCALE] = t, 1.0
        rate = _fastest_rate(work, point, 1 if t else _FIRST_ROUNDS)
        if rate < math.inf:
            clock[at.NEXT_STEP] = min(clock[at.NEXT_STEP], work.longest_step / rate)
        time_scale = min(1 / rate, work.grid[-1]) if rate < math.inf else 0.0
        clock[at.SHORT_STEP] = max(10 * work.rtol * time_scale, 1e-12 * work.grid[-1])
    longest = clock[at.NEXT_STEP]
    if t < clock[at.KINK_BEFORE]:
        longest = min(longest, max((clock[at.KINK_BEFORE] - t) / 2, clock[at.SHORT_STEP] / 2))
    left = clock[at.END] - t
    count = np.ceil(left / longest)
    return t + left / count if count > 1 else clock[at.END]


@kernel(inline=True)
def may_cross_kink(work: Workspace, t: float, h: float) -> bool:
    """Whether a step may go on although a kink lies before its present stage.

    The Jacobian jumps there, so the error of the gradient is in proportion to the step. If the step
    is too long, the next ones close in on the kink by bisection.
    """
    work.cursors[at.KINKS] += t >= work.clock[at.KINK_BEFORE]
    if h <= work.clock[at.SHORT_STEP] or work.cursors[at.KINKS] > _MOST_KINKS:
        work.clock[at.KINK_BEFORE] = t
        return True
    work.clock[at.KINK_BEFORE] = work.clock[at.STAGE_TIME]
    return False


@kernel(inline=True)
def _fastest_rate(work: Workspace, point: Array, rounds: int) -> float:
    """Estimate the spectral radius of the Jacobian, by a power iteration that goes on from the last
    step. A round is two products, so that a pair of complex eigenvalues is measured well."""
    mode, direction = pointer_to(work.mode), pointer_to(work.direction)
    growth = 0.0
    for _ in range(rounds):
        for i in range(work.n_states):
            # A little of every direction, since another one may have become the fastest.
            direction[i] = mode[i] + 1e-4 * (((i * 5) & 7) - 3.5)
        before = _norm(direction, work.n_states)
        for _ in range(2):
            call(work.pull_back_at, work.ignored, view(point, 1), work, 0)
            copy(direction, pointer_to(work.stage_adjoints), work.n_states)
        after = _norm(direction, work.n_states)
        growth = after / before
        for i in range(work.n_states):
            mode[i] = direction[i] / after if 0 < after < math.inf else 0.0
    return math.sqrt(growth)


@kernel(inline=True)
def _norm(vector: Array, size: int) -> float:
    largest = 0.0
    for i in range(size):
        largest = max(largest, abs(vector[i]))
    return largest


@kernel(inline=True)
def is_accepted(work: Workspace, record: Array) -> bool:
    """Whether a step meets the tolerance. This also proposes the length of the next one."""
    method, clock, width = tableau_at(work.tableau), pointer_to(work.clock), work.width
    h = record[at.STEP_LENGTH]
    old = advanced(record, HEADER)
    new, derivatives = advanced(old, 2 * method.final * width), advanced(old, width)
    of_fifth, of_third = pointer_to(work.dense), advanced(pointer_to(work.dense), width)
    zeros = pointer_to(work.zeros)
    add_rows(of_fifth, zeros, h, method.fifth_order_error, derivatives, 2 * width, width)
    add_rows(of_third, zeros, h, method.third_order_error, derivatives, 2 * width, width)
    fifth = third = 0.0
    for i in range(work.n_states):
        scale = 1 / (clock[at.ABSOLUTE_TOLERANCE] + work.rtol * max(abs(old[i]), abs(new[i])))
        is_finite = abs(of_fifth[i]) + abs(new[i]) < math.inf
        fifth = max(fifth, abs(of_fifth[i]) * scale if is_finite else math.inf)
        third = max(third, abs(of_third[i]) * scale)
    error = fifth
    if 0 < fifth < math.inf:
        error /= math.sqrt(1 + 0.01 * min(third / fifth, 1e9) ** 2)  # Hairer's estimate
    factor = min(max(0.2, 0.9 / math.sqrt(math.sqrt(math.sqrt(error)))), 10.0)
    if error <= 1:
        # A step that a stop has cut short says little about the longest that would do.
        clock[at.NEXT_STEP] = max(h * factor, clock[at.NEXT_STEP] if factor > 1 else 0.0)
        return True
    clock[at.NEXT_STEP] = h * factor
    work.cursors[at.FAILED] = not h > 1e-14 * clock[at.END]
    return False
