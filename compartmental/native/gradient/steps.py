"""Runge-Kutta steps over one segment, recorded on a tape, and their exact adjoint.

`native.specialise` compiles these kernels for each model, with its own `N` and the two functions
below. The states are then local arrays of a known length, which stay in registers if they are few.
"""

from __future__ import annotations

import math

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.native.gradient import workspace as at
from compartmental.native.gradient.workspace import STEP_HEADER, Workspace, tableau_at
from compartmental.native.jit.intrinsics import call, pointer_to
from compartmental.native.jit.kernel import kernel
from compartmental.native.jit.pointers import advanced, local_array, multiply_add

N = 1
"""The number of states."""
LOCAL_ARRAYS = 6
"""The most arrays of length `N` in a kernel. `Workspace.scratch` begins with room for them."""

_SAME_STEP = 1e-6
"""A fixed step is stretched by up to this fraction, so as not to leave a sliver before a stop."""
_SAME_OUTPUT = 1e-9
_KINK_ERROR = 30
"""An error this many times the tolerance suggests a kink, where only the plain estimate holds."""


def velocity(f: Array, spare: Array, t: float, x: Array, k: Array) -> None:
    """Put in `k` the flows at the time `t` and the states `x`."""


def pull_back(f: Array, g: Array, spare: Array, t: float, x: Array, k: Array, out: Array) -> float:
    """Given the adjoint `k` of the flows, put that of `x` in `out`, and add those of the constants
    to `g`. The result is the adjoint of `t`."""
    return 0.0


@kernel(inline=True)
def run_segment(f: Array, work: Workspace) -> None:
    """Step from the states of the frame to the end of the segment, and fill `work.outputs`."""
    method = tableau_at(work.tableau)
    clock, cursors, grid = pointer_to(work.clock), pointer_to(work.cursors), pointer_to(work.grid)
    scratch = pointer_to(work.scratch)
    spare = advanced(scratch, LOCAL_ARRAYS * N)
    y = local_array(N, scratch)
    x = local_array(N, advanced(scratch, N))
    k = local_array(N, advanced(scratch, 2 * N))
    new_y = local_array(N, advanced(scratch, 3 * N))
    for i in range(N):
        y[i] = x[i] = new_y[i] = f[1 + i]
        k[i] = 0.0
    t, end = clock[at.START], clock[at.END]
    steps, output = cursors[at.STEPS], cursors[at.OUTPUT]
    is_adaptive = work.dt == 0
    is_new_point = True
    count = np.floor(t / work.dt + _SAME_STEP)
    while True:
        if steps == work.most_steps:
            cursors[at.FAILED] = 1
            work.exhausted[0] += 1
            return
        step = advanced(pointer_to(work.tape), steps * (STEP_HEADER + 2 * N * method.n_stages))
        stages = advanced(step, STEP_HEADER)
        if is_adaptive:
            for i in range(N):
                work.point[1 + i] = y[i]
            reached = _next_time(f, work, t, is_new_point)
        else:
            count += 1
            reached = count * work.dt if (count + _SAME_STEP) * work.dt < end else end
        h = reached - t
        last_output = output
        while grid[last_output] < (end if reached == end else reached - _SAME_OUTPUT * h):
            last_output += 1
        is_dense = last_output > output and grid[last_output - 1] > t + _SAME_OUTPUT * h
        n_derivatives = method.n_stages if is_dense else method.final
        is_accepted = True
        s = 0
        while True:
            for i in range(N):
                x[i] = y[i]
            for term in range(
                pointer_to(method.row_starts)[s], pointer_to(method.row_starts)[s + 1]
            ):
                earlier = advanced(stages, (2 * pointer_to(method.row_stages)[term] + 1) * N)
                weight = h * pointer_to(method.row_weights)[term]
                for i in range(N):
                    x[i] = multiply_add(weight, earlier[i], x[i])
            if s:
                weight = h * pointer_to(method.subdiagonal)[s]
                for i in range(N):
                    x[i] = multiply_add(weight, k[i], x[i])
            if s == method.final:
                for i in range(N):
                    new_y[i] = x[i]
                if is_adaptive:
                    for i in range(N):
                        work.result[i] = x[i]
                    is_accepted = _control_error(work, stages, t, h)
                if not is_accepted or s == n_derivatives:
                    break
            velocity(f, spare, multiply_add(pointer_to(method.nodes)[s], h, t), x, k)
            for i in range(N):
                stages[2 * s * N + i] = x[i]
                stages[(2 * s + 1) * N + i] = k[i]
            s += 1
            if s > method.final and s == n_derivatives:
                break
        is_new_point = is_accepted
        if not is_accepted:
            if cursors[at.FAILED]:
                return
            continue
        step[at.STEP_TIME], step[at.STEP_LENGTH] = t, h
        step[at.STEP_OUTPUT], step[at.STEP_STAGES] = output, n_derivatives
        if last_output > output:
            _interpolate(work, step, last_output)
        for i in range(N):
            y[i] = new_y[i]
        t, steps, output = reached, steps + 1, last_output
        if reached == end:
            break
    last = advanced(pointer_to(work.outputs), (len(work.outputs) - 1) * N)
    for i in range(N):
        last[i] = y[i]
    cursors[at.STEPS], cursors[at.OUTPUT] = steps, output


@kernel(inline=True)
def reverse_segment(f: Array, g: Array, work: Workspace) -> None:
    """Take the adjoints of `work.outputs` back to those of the states and times of the segment."""
    method = tableau_at(work.tableau)
    clock, cursors = pointer_to(work.clock), pointer_to(work.cursors)
    scratch, stored = pointer_to(work.scratch), pointer_to(work.stage_adjoints)
    spare = advanced(scratch, LOCAL_ARRAYS * N)
    of_y = local_array(N, scratch)
    of_x = local_array(N, advanced(scratch, N))
    of_k = local_array(N, advanced(scratch, 2 * N))
    total = local_array(N, advanced(scratch, 3 * N))
    x = local_array(N, advanced(scratch, 4 * N))
    last = advanced(pointer_to(work.outputs), (len(work.outputs) - 1) * N)
    for i in range(N):
        of_y[i] = last[i]
    first_step, end_of_steps = cursors[at.FIRST_STEP], cursors[at.STEPS]
    last_output = cursors[at.OUTPUT]
    for number in range(end_of_steps - 1, first_step - 1, -1):
        step = advanced(pointer_to(work.tape), number * (STEP_HEADER + 2 * N * method.n_stages))
        stages = advanced(step, STEP_HEADER)
        t, h = step[at.STEP_TIME], step[at.STEP_LENGTH]
        n_derivatives = int(step[at.STEP_STAGES])
        is_at_a_stop = number == first_step or number == end_of_steps - 1
        of_t = of_h = 0.0
        is_dense = False
        for i in range(N):
            total[i] = of_x[i] = 0.0
        if last_output > int(step[at.STEP_OUTPUT]):
            is_dense, of_t, of_h = _reverse_interpolation(work, step, last_output, is_at_a_stop)
            last_output = int(step[at.STEP_OUTPUT])
            for i in range(N):
                total[i] = work.result[i]
        top = max(n_derivatives - 1, method.final)
        for s in range(top, -1, -1):
            if s < n_derivatives:
                # First the adjoint of h k[s], which gives those of both h and k[s].
                for i in range(N):
                    of_k[i] = -0.0
                starts = pointer_to(method.column_starts)
                for term in range(starts[s], starts[s + 1]):
                    later = pointer_to(method.column_stages)[term]
                    if later > top:
                        break
                    weight = pointer_to(method.column_weights)[term]
                    for i in range(N):
                        of_k[i] = multiply_add(weight, stored[later * N + i], of_k[i])
                for degree in range(len(method.dense) if is_dense else 0):
                    weight = method.dense[degree, s]
                    for i in range(N):
                        of_k[i] += weight * pointer_to(work.dense)[degree * N + i]
                weight = pointer_to(method.subdiagonal)[s + 1]
                for i in range(N):
                    of_k[i] = multiply_add(weight, of_x[i], of_k[i])
                if is_at_a_stop:
                    for i in range(N):
                        of_h += of_k[i] * stages[(2 * s + 1) * N + i]
                for i in range(N):
                    of_k[i] *= h
                    x[i] = stages[2 * s * N + i]
                node = pointer_to(method.nodes)[s]
                of_time = pull_back(f, g, spare, multiply_add(node, h, t), x, of_k, of_x)
                of_t += of_time
                of_h += node * of_time
            if s == method.final:
                for i in range(N):
                    of_x[i] += of_y[i]
            for i in range(N):
                stored[s * N + i] = of_x[i]
                total[i] += of_x[i]
        for i in range(N):
            of_y[i] = total[i]
        # The steps between stops begin and end at times that are taken as fixed.
        if number == end_of_steps - 1:
            clock[at.END_ADJOINT] = of_h
        clock[at.START_ADJOINT] = of_t - of_h
    for i in range(N):
        g[1 + i] = of_y[i]


@kernel(inline=True)
def probe(f: Array, g: Array, work: Workspace, mode: int) -> None:
    """Fill `work.result` from `work.point`, for kernels that are compiled once for all models."""
    spare = advanced(pointer_to(work.scratch), LOCAL_ARRAYS * N)
    point, result = pointer_to(work.point), pointer_to(work.result)
    if mode == at.VELOCITY:
        velocity(f, spare, point[0], advanced(point, 1), result)
    else:
        pull_back(f, g, spare, point[0], advanced(point, 1), pointer_to(work.direction), result)


@kernel(inner=True, compact=True)
def _next_time(f: Array, work: Workspace, t: float, is_new_point: bool) -> float:
    """Where an adaptive step should end. Steps divide the rest of the segment evenly."""
    clock = work.clock
    if is_new_point:
        work.point[0] = t
        rate = _fastest_rate(work, 6 if work.cursors[at.STEPS] == 0 and t == 0 else 1)
        if rate < math.inf:
            clock[at.NEXT_STEP] = min(clock[at.NEXT_STEP], work.longest_step / rate)
    left = clock[at.END] - t
    count = np.ceil(left / clock[at.NEXT_STEP])
    return t + left / count if count > 1 else clock[at.END]


@kernel(inline=True)
def _fastest_rate(work: Workspace, rounds: int) -> float:
    """Estimate the spectral radius of the Jacobian by power iteration, which goes on from the last
    step. A round is two products, so that a pair of complex eigenvalues is measured well."""
    mode, direction, result = (
        pointer_to(work.mode),
        pointer_to(work.direction),
        pointer_to(work.result),
    )
    growth = 0.0
    for _ in range(rounds):
        for i in range(work.n_states):
            # A little of every direction, since another one may have become the fastest.
            direction[i] = mode[i] + 1e-4 * (1 + (i * 7 + 3) % 11) * (1 - 2 * (i % 2))
        before = _norm(direction, work.n_states)
        for _ in range(2):
            call(work.probe, work.frame, work.ignored, work, at.PULL_BACK)
            for i in range(work.n_states):
                direction[i] = result[i]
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


@kernel(inner=True, compact=True)
def _control_error(work: Workspace, stages: Array, t: float, h: float) -> bool:
    """Whether the step to `work.result` meets the tolerance. It also proposes the next length."""
    method, clock, size = tableau_at(work.tableau), work.clock, work.n_states
    of_fifth, of_third = (
        pointer_to(method.errors),
        advanced(pointer_to(method.errors), method.final),
    )
    fifth = third = 0.0
    for i in range(size):
        own_fifth = own_third = 0.0
        for s in range(method.final):
            own_fifth += of_fifth[s] * stages[(2 * s + 1) * size + i]
            own_third += of_third[s] * stages[(2 * s + 1) * size + i]
        new = pointer_to(work.result)[i]
        scale = h / (clock[at.ABSOLUTE_TOLERANCE] + work.rtol * max(abs(stages[i]), abs(new)))
        is_finite = abs(own_fifth) < math.inf and abs(new) < math.inf
        fifth = max(fifth, abs(own_fifth) * scale if is_finite else math.inf)
        third = max(third, abs(own_third) * scale)
    error = fifth
    if t >= clock[at.ROUGH_UNTIL] and 0 < fifth < math.inf:
        error /= math.sqrt(1 + 0.01 * min(third / fifth, 1e9) ** 2)  # Hairer's estimate
    factor = min(max(0.2, 0.9 / math.sqrt(math.sqrt(math.sqrt(error)))), 10.0)
    if error <= 1:
        # A step that a stop has cut short says little about the longest that would do.
        clock[at.NEXT_STEP] = max(h * factor, clock[at.NEXT_STEP] if factor > 1 else 0.0)
        return True
    if error > _KINK_ERROR and t > clock[at.START]:
        clock[at.ROUGH_UNTIL] = max(clock[at.ROUGH_UNTIL], t + h)
    clock[at.NEXT_STEP] = h * factor
    work.cursors[at.FAILED] = not h > 1e-14 * clock[at.END]
    return False


@kernel(inner=True, compact=True)
def _interpolate(work: Workspace, step: Array, last_output: int) -> None:
    """Fill the outputs that fall in a step."""
    weights, size = tableau_at(work.tableau).dense, work.n_states
    stages, terms = advanced(step, STEP_HEADER), pointer_to(work.dense)
    t, h = step[at.STEP_TIME], step[at.STEP_LENGTH]
    is_dense = work.grid[last_output - 1] > t + _SAME_OUTPUT * h
    if is_dense:
        _dense_terms(work, stages)
    for output in range(int(step[at.STEP_OUTPUT]), last_output):
        states = advanced(pointer_to(work.outputs), output * size)
        fraction = (work.grid[output] - t) / h
        for i in range(size):
            change = 0.0
            for degree in range(len(weights) - 1 if is_dense else -1, -1, -1):
                change = (change + terms[degree * size + i]) * fraction
            states[i] = stages[i] + h * change


@kernel(inline=True)
def _dense_terms(work: Workspace, stages: Array) -> None:
    weights, size, terms = tableau_at(work.tableau).dense, work.n_states, pointer_to(work.dense)
    for degree in range(len(weights)):
        for i in range(size):
            term = 0.0
            for s in range(weights.shape[1]):
                term += (
                    pointer_to(weights)[degree * weights.shape[1] + s]
                    * stages[(2 * s + 1) * size + i]
                )
            terms[degree * size + i] = term


@kernel(inner=True, compact=True)
def _reverse_interpolation(
    work: Workspace, step: Array, last_output: int, needs_times: bool
) -> tuple[bool, float, float]:
    """The adjoint of `_interpolate`.

    It leaves the adjoint of the step's first point in `work.result`, and those of h times the terms
    of the dense output in `work.dense`.

    Returns:
        Whether the step has dense output, and the adjoints of its time and length that come from
        the fraction of the step at which each output falls.
    """
    degrees, size = len(tableau_at(work.tableau).dense), work.n_states
    terms, total = pointer_to(work.dense), pointer_to(work.result)
    t, h = step[at.STEP_TIME], step[at.STEP_LENGTH]
    is_dense = work.grid[last_output - 1] > t + _SAME_OUTPUT * h
    outputs = range(int(step[at.STEP_OUTPUT]), last_output)
    of_t = of_h = 0.0
    if is_dense and needs_times:
        _dense_terms(work, advanced(step, STEP_HEADER))
        for output in outputs:
            fraction = (work.grid[output] - t) / h
            for i in range(size):
                derivative = 0.0
                for degree in range(degrees - 1, -1, -1):
                    derivative = derivative * fraction + (degree + 1) * terms[degree * size + i]
                of_t -= derivative * work.outputs[output, i]
                of_h -= derivative * work.outputs[output, i] * fraction
    for i in range(size):
        total[i] = 0.0
    for entry in range(degrees * size if is_dense else 0):
        terms[entry] = 0.0
    for output in outputs:
        adjoints = advanced(pointer_to(work.outputs), output * size)
        fraction = (work.grid[output] - t) / h
        for i in range(size):
            part = adjoints[i]
            total[i] += part
            for degree in range(degrees if is_dense else 0):
                part *= fraction
                terms[degree * size + i] += part
    return is_dense, of_t, of_h
