"""The kernels that hold a model's rates inline.

`native.specialise` compiles them for each model, with its own values of the names below. The states
are then local arrays of a known length, which stay in registers if they are few.
"""

from __future__ import annotations

from compartmental.expressions.evaluation import Array
from compartmental.native.gradient import workspace as at
from compartmental.native.gradient.methods import LANES
from compartmental.native.gradient.workspace import Workspace
from compartmental.native.jit.intrinsics import pointer_to
from compartmental.native.jit.kernel import kernel
from compartmental.native.jit.pointers import (
    advanced,
    load_lanes,
    local_array,
    multiply_add,
    store_lanes,
)

N = 1
"""The number of states."""
WIDTH = LANES
"""The same with the padding."""
WEIGHTS = (1.0,)
NODES = (0.0, 0.0)
"""A fixed-step method in which each stage reads only the one before, as in Euler's and RK4: the
weight of each stage in the step; and the fraction of the step at which each lies, followed by 0."""
LOCAL_ARRAYS = 4
"""The most arrays of length `WIDTH` in a kernel. `Workspace.scratch` begins with room for them."""


def velocity(f: Array, spare: Array, t: float, x: Array, k: Array) -> float:
    """Put in `k` the flows at the time `t` and the states `x`, and return their `BRANCHES`."""
    return 0.0


def pull_back(f: Array, g: Array, spare: Array, t: float, x: Array, k: Array, out: Array) -> float:
    """Given the adjoint `k` of the flows, put that of `x` in `out`, and add those of the constants
    to `g`. The result is the adjoint of `t`."""
    return 0.0


@kernel(inline=True)
def velocity_at(f: Array, stage: Array, work: Workspace) -> None:
    """Compute the derivative of a stage of the tape from its point, at `STAGE_TIME`."""
    spare = advanced(pointer_to(work.scratch), LOCAL_ARRAYS * WIDTH)
    k = local_array(WIDTH, pointer_to(work.scratch))
    clock = pointer_to(work.clock)
    clock[at.BRANCHES] = velocity(f, spare, clock[at.STAGE_TIME], stage, k)
    _store(advanced(stage, WIDTH), k, N, WIDTH)


@kernel(inline=True)
def pull_back_at(g: Array, stage: Array, work: Workspace, row: int) -> None:
    """Put `SCALE` times `work.direction` times a stage's Jacobian in `stage_adjoints[row]`."""
    spare = advanced(pointer_to(work.scratch), LOCAL_ARRAYS * WIDTH)
    f, clock = pointer_to(work.frame), pointer_to(work.clock)
    direction = local_array(N, pointer_to(work.scratch))
    for i in range(N):
        direction[i] = clock[at.SCALE] * pointer_to(work.direction)[i]
    out = local_array(WIDTH, advanced(pointer_to(work.scratch), N))
    clock[at.TIME_ADJOINT] = pull_back(f, g, spare, clock[at.STAGE_TIME], stage, direction, out)
    _store(advanced(pointer_to(work.stage_adjoints), row * WIDTH), out, N, WIDTH)


@kernel(inline=True)
def _store(target: Array, values: Array, count: int, width: int) -> None:
    """Pad a vector, and store it in the units in which it is read next, which avoids a stall."""
    for i in range(count, width):
        values[i] = 0.0
    for i in range(0, width, LANES):
        store_lanes(advanced(target, i), load_lanes(advanced(values, i)))


@kernel(inline=True)
def run_plain_steps(f: Array, record: Array, work: Workspace) -> None:
    """Advance `work.states` by the equal steps that a record describes, and add their points."""
    scratch = pointer_to(work.scratch)
    spare = advanced(scratch, LOCAL_ARRAYS * WIDTH)
    y = local_array(N, scratch)
    x = local_array(N, advanced(scratch, N))
    k = local_array(N, advanced(scratch, 2 * N))
    new_y = local_array(N, advanced(scratch, 3 * N))
    states, points = pointer_to(work.states), advanced(record, at.HEADER)
    t, h = record[at.STEP_TIME], record[at.STEP_LENGTH]
    for i in range(N):
        new_y[i] = states[i]
    for step in range(int(record[at.STEP_COUNT])):
        for i in range(N):
            x[i] = y[i] = new_y[i]
        for s in range(len(WEIGHTS)):
            velocity(f, spare, t + (step + NODES[s]) * h, x, k)
            to_end, to_next = h * WEIGHTS[s], h * NODES[s + 1]
            for i in range(N):
                points[i] = x[i]
                new_y[i] = multiply_add(to_end, k[i], new_y[i])
                x[i] = multiply_add(to_next, k[i], y[i])
            points = advanced(points, N)
    for i in range(N):
        states[i] = new_y[i]


@kernel(inline=True)
def reverse_plain_steps(g: Array, record: Array, work: Workspace) -> None:
    """Take the adjoint in `work.states` back over the steps of `run_plain_steps`."""
    f, scratch = pointer_to(work.frame), pointer_to(work.scratch)
    spare = advanced(scratch, LOCAL_ARRAYS * WIDTH)
    of_new_y = local_array(N, scratch)
    of_y = local_array(N, advanced(scratch, N))
    of_x = local_array(N, advanced(scratch, 2 * N))
    of_k = local_array(N, advanced(scratch, 3 * N))
    t, h, count = record[at.STEP_TIME], record[at.STEP_LENGTH], int(record[at.STEP_COUNT])
    adjoints, points = (
        pointer_to(work.states),
        advanced(record, at.HEADER + count * len(WEIGHTS) * N),
    )
    for i in range(N):
        of_y[i] = adjoints[i]
    for step in range(count - 1, -1, -1):
        for i in range(N):
            of_new_y[i] = of_y[i]
            of_x[i] = 0.0
        for s in range(len(WEIGHTS) - 1, -1, -1):
            to_end, to_next = h * WEIGHTS[s], h * NODES[s + 1]
            for i in range(N):
                of_k[i] = multiply_add(to_next, of_x[i], to_end * of_new_y[i])
            points = advanced(points, -N)
            pull_back(f, g, spare, t + (step + NODES[s]) * h, points, of_k, of_x)
            for i in range(N):
                of_y[i] += of_x[i]
    for i in range(N):
        adjoints[i] = of_y[i]
