"""`initial: equilibrium` as a native solve, with its implicit derivative.

Linearly implicit Euler steps, (I - h J) dx = h f, follow the ODE while h is short and become
Newton's method as h grows. They keep every conserved sum without knowing it. A step that would
make a count negative is refused, which keeps them away from an unstable disease-free state.
"""

from __future__ import annotations

import math

from compartmental.expressions.evaluation import Array
from compartmental.native.gradient import workspace as at
from compartmental.native.gradient.workspace import Workspace
from compartmental.native.jit.intrinsics import call
from compartmental.native.jit.kernel import kernel

_LONGEST = 1e7
"""The longest step, times the fastest rate. Rounding error in conserved sums grows with it."""
_MOST_STEPS = 5000
_CHANGE, _SUMMED, _PREVIOUS = range(3)
"""The rows of `Workspace.vectors`."""


def run_equilibrium(f: Array, g: Array, work: Workspace, unused: int) -> None:
    """Move `work.point` to the steady state that it leads to, or set `FAILED`."""
    states, change = work.point[: work.n_states], work.vectors[_CHANGE]
    size = 0.0
    for value in states:
        size = max(size, abs(value))
    length = 0.1
    for _ in range(_MOST_STEPS):
        h = _factorise(work, length)
        call(work.velocity_at, work.frame, work.point, work, 0)
        for i in range(len(states)):
            is_counter = math.isnan(work.least_values[i])
            change[i] = 0.0 if is_counter else h * work.point[work.width + i]
        _solve(work, change)
        is_allowed = is_settled = True
        for i in range(len(states)):
            is_allowed &= not states[i] + change[i] < work.least_values[i] - 1e-14 * size
            is_allowed &= abs(change[i]) <= 0.5 * (abs(states[i]) + 1e-3 * (size or 1.0))
            is_settled &= abs(change[i]) <= 1e-8 * abs(states[i]) + 1e-14 * size
        if not is_allowed:
            length /= 4
            continue
        for i in range(len(states)):
            states[i] += change[i]
            if states[i] < work.least_values[i]:
                states[i] = 0.0
        if is_settled and length == _LONGEST:
            return
        length = min(2 * length, _LONGEST)
    work.cursors[at.FAILED] = 1


def reverse_equilibrium(f: Array, g: Array, work: Workspace, unused: int) -> None:
    """Take the adjoint of the steady state at `work.point` back to the constants and first counts.

    This is the adjoint of further steps at the steady state. What does not decay under them is the
    adjoint of the conserved sums; the rest goes to the constants.
    """
    adjoint, summed = work.vectors[_CHANGE], work.vectors[_SUMMED]
    previous = work.vectors[_PREVIOUS]
    h = _factorise(work, _LONGEST)
    largest = 0.0
    for i in range(len(adjoint)):
        adjoint[i], summed[i] = g[1 + i], 0.0
        largest = max(largest, abs(adjoint[i]))
    for _ in range(_MOST_STEPS):
        for i in range(len(adjoint)):
            previous[i] = adjoint[i]
        _solve_transposed(work, adjoint)
        is_settled = True
        for i in range(len(adjoint)):
            summed[i] += h * adjoint[i]
            is_settled &= abs(adjoint[i] - previous[i]) <= 1e-8 * largest
        if is_settled:
            break
    for i in range(len(adjoint)):
        work.direction[i] = 0.0 if math.isnan(work.least_values[i]) else summed[i]
        g[1 + i] = adjoint[i]
    call(work.pull_back_at, work.adjoints, work.point, work, 0)


@kernel(inner=True, compact=True)
def _factorise(work: Workspace, length: float) -> float:
    """Put the LU factors of I - h J in `work.matrix`. Return h: `length` / the fastest rate."""
    matrix, size = work.matrix, work.n_states
    work.clock[at.STAGE_TIME], work.clock[at.SCALE] = 0.0, 1.0
    fastest = 0.0
    for row in range(size):
        for i in range(size):
            work.direction[i] = i == row and not math.isnan(work.least_values[i])
        call(work.pull_back_at, work.ignored, work.point, work, 0)
        for i in range(size):
            matrix[row, i] = work.stage_adjoints[i]
        fastest = max(fastest, abs(matrix[row, row]))
    h = length / (fastest or 1.0)
    for row in range(size):
        for i in range(size):
            matrix[row, i] = (row == i) - h * matrix[row, i]
    for column in range(size):
        pivot = column
        for row in range(column, size):
            if abs(matrix[row, column]) > abs(matrix[pivot, column]):
                pivot = row
        work.pivots[column] = pivot
        for i in range(size):
            matrix[column, i], matrix[pivot, i] = matrix[pivot, i], matrix[column, i]
        for row in range(column + 1, size):
            matrix[row, column] /= matrix[column, column]
            for i in range(column + 1, size if matrix[row, column] else 0):
                matrix[row, i] -= matrix[row, column] * matrix[column, i]
    return h


@kernel(inner=True, compact=True)
def _solve(work: Workspace, x: Array) -> None:
    matrix, pivots = work.matrix, work.pivots
    for row in range(len(x)):
        x[row], x[pivots[row]] = x[pivots[row]], x[row]
    for row in range(len(x)):
        for i in range(row):
            x[row] -= matrix[row, i] * x[i]
    for row in range(len(x) - 1, -1, -1):
        for i in range(row + 1, len(x)):
            x[row] -= matrix[row, i] * x[i]
        x[row] /= matrix[row, row]


@kernel(inner=True, compact=True)
def _solve_transposed(work: Workspace, x: Array) -> None:
    matrix, pivots = work.matrix, work.pivots
    for row in range(len(x)):
        for i in range(row):
            x[row] -= matrix[i, row] * x[i]
        x[row] /= matrix[row, row]
    for row in range(len(x) - 1, -1, -1):
        for i in range(row + 1, len(x)):
            x[row] -= matrix[i, row] * x[i]
    for row in range(len(x) - 1, -1, -1):
        x[row], x[pivots[row]] = x[pivots[row]], x[row]
