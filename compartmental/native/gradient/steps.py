"""Runge-Kutta steps over one segment, recorded on a tape, and their exact adjoint.

A *record* on the tape is either one step of any method, with the point and derivative of every
stage, or a series of *plain* steps: fixed steps of equal length, with no output inside them and no
stop that moves at either end. Plain steps are left to the faster kernels of `inlined`.
"""

from __future__ import annotations

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.native.gradient import dense, step_size
from compartmental.native.gradient import workspace as at
from compartmental.native.gradient.methods import ROW, add_rows
from compartmental.native.gradient.workspace import HEADER, Workspace, tableau_at
from compartmental.native.jit.intrinsics import call, copy, pointer_to, view
from compartmental.native.jit.kernel import kernel
from compartmental.native.jit.pointers import advanced, multiply_add

_SAME_STEP = 1e-6
"""A fixed step is stretched by up to this fraction, so as not to leave a sliver before a stop."""
_SAME_OUTPUT = 1e-9
"""An output within this fraction of a step from its start or end is taken to be there."""


@kernel(inner=True, compact=True)
def run_segment(work: Workspace) -> None:
    """Advance `work.states` from the start of the segment to its end, and fill `work.outputs`."""
    cursors, grid, states = pointer_to(work.cursors), pointer_to(work.grid), pointer_to(work.states)
    t, end = work.clock[at.START], work.clock[at.END]
    is_new_point = True
    while True:
        if cursors[at.TAPE] > work.last_record:
            cursors[at.FAILED] = 1
            work.exhausted[0] += 1
            return
        record = advanced(pointer_to(work.tape), cursors[at.TAPE])
        if work.dt:
            reached = (np.floor(t / work.dt + _SAME_STEP) + 1) * work.dt
            reached = reached if reached < end - _SAME_STEP * work.dt else end
        else:
            copy(advanced(record, HEADER), states, work.width)
            reached = step_size.next_time(work, advanced(record, HEADER), t, is_new_point)
        h = reached - t
        inner = cursors[at.OUTPUT]
        while grid[inner] < end and grid[inner] <= t + _SAME_OUTPUT * h:
            copy(advanced(pointer_to(work.outputs), inner * work.n_states), states, work.n_states)
            inner += 1
        later = inner
        while grid[later] < (end if reached == end else reached - _SAME_OUTPUT * h):
            later += 1
        record[at.STEP_TIME], record[at.STEP_LENGTH] = t, h
        record[at.FIRST_OUTPUT], record[at.INNER_OUTPUT] = cursors[at.OUTPUT], inner
        is_at_a_stop = reached == end or t == work.clock[at.START]
        if work.dt and later == inner and not (is_at_a_stop and work.stops_move):
            reached, size = _take_plain_steps(work, record, reached, min(grid[later], end))
        else:
            size = _take_step(work, record, later > inner)
        is_new_point = size > 0
        if cursors[at.FAILED]:
            return
        if is_new_point:
            if later > inner:
                dense.interpolate(work, record, later)
            record[size] = size  # so that the tape can be read backwards
            cursors[at.TAPE] += size + 1
            cursors[at.OUTPUT] = later
            t = reached
            if t == end:
                return


@kernel(inline=True)
def _take_plain_steps(
    work: Workspace, record: Array, reached: float, limit: float
) -> tuple[float, int]:
    """Take the step to `reached`, and further steps of `dt` that end by `limit`.

    Returns:
        The time that is reached, and the size of the record.
    """
    t, dt, end = record[at.STEP_TIME], work.dt, work.clock[at.END]
    count = 1
    if abs(record[at.STEP_LENGTH] - dt) <= _SAME_OUTPUT * dt:
        more = np.floor((limit - reached) / dt + _SAME_OUTPUT)
        last = (np.rint(reached / dt) + more) * dt
        # A step that ends at a moving stop is not plain, nor is one that must be stretched.
        if last >= end - _SAME_STEP * dt and (
            work.stops_move or abs(last - end) > _SAME_OUTPUT * dt
        ):
            more, last = more - 1, last - dt
        if more > 0:
            count += int(more)
            reached = last if last < end - _SAME_STEP * dt else end
            record[at.STEP_LENGTH] = (reached - t) / count
    record[at.STEP_COUNT], record[at.STEP_STAGES] = count, 0
    call(work.run_plain_steps, work.frame, view(record, 1), work, 0)
    return reached, HEADER + count * tableau_at(work.tableau).final * work.n_states


@kernel(inline=True)
def _take_step(work: Workspace, record: Array, is_dense: bool) -> int:
    """Take one step. The result is the size of its record, or 0 if its error is too large."""
    method, width, states = tableau_at(work.tableau), work.width, pointer_to(work.states)
    t, h = record[at.STEP_TIME], record[at.STEP_LENGTH]
    stages, starts = advanced(record, HEADER), pointer_to(method.row_starts)
    n_derivatives = method.n_stages if is_dense else method.final
    n_points = max(n_derivatives, method.final + 1)
    branches = 0.0
    for s in range(n_points):
        point = advanced(stages, 2 * s * width)
        terms = method.rows[starts[s] : starts[s + 1]]
        add_rows(point, states, h, terms, advanced(stages, width), 2 * width, width)
        if s == method.final and not work.dt and not step_size.is_accepted(work, record):
            return 0
        if s < n_derivatives:
            work.clock[at.STAGE_TIME] = multiply_add(pointer_to(method.nodes)[s], h, t)
            call(work.velocity_at, work.frame, view(point, 1), work, 0)
            if s == 0:
                branches = work.clock[at.BRANCHES]
            elif s < method.final and not work.dt and work.clock[at.BRANCHES] != branches:
                if not step_size.may_cross_kink(work, t, h):
                    return 0
                branches = work.clock[at.BRANCHES]
    copy(states, advanced(stages, 2 * method.final * width), width)
    record[at.STEP_STAGES] = n_derivatives
    return HEADER + 2 * n_points * width


@kernel(inner=True, compact=True)
def reverse_segment(work: Workspace, first_record: int) -> None:
    """Take the adjoints in `work.states` and `work.outputs` back to the start of the segment."""
    cursors, clock, adjoints = pointer_to(work.cursors), work.clock, pointer_to(work.states)
    tape, position, later = pointer_to(work.tape), cursors[at.TAPE], cursors[at.OUTPUT]
    while position > first_record:
        is_last = position == cursors[at.TAPE]
        position -= int(tape[position - 1]) + 1
        record = advanced(tape, position)
        if record[at.STEP_STAGES]:
            # The steps between stops begin and end at times that are taken as fixed.
            needs_times = work.stops_move and (is_last or position == first_record)
            of_t, of_h = _reverse_step(work, record, later, needs_times)
            clock[at.START_ADJOINT] = of_t - of_h
            if is_last:
                clock[at.END_ADJOINT] = of_h
        else:
            call(work.reverse_plain_steps, work.adjoints, view(record, 1), work, 0)
        later = int(record[at.FIRST_OUTPUT])
        for output in range(later, int(record[at.INNER_OUTPUT])):
            for i in range(work.n_states):
                adjoints[i] += pointer_to(work.outputs)[output * work.n_states + i]


@kernel(inline=True)
def _reverse_step(
    work: Workspace, record: Array, later: int, needs_times: bool
) -> tuple[float, float]:
    """Take `work.states` back over one step, whose outputs end before the number `later`.

    Returns:
        If it `needs_times`, the adjoints of the step's time and of its length.
    """
    method, width = tableau_at(work.tableau), work.width
    t, h = record[at.STEP_TIME], record[at.STEP_LENGTH]
    n_derivatives = int(record[at.STEP_STAGES])
    of_y, of_points = pointer_to(work.states), pointer_to(work.stage_adjoints)
    of_k, starts = pointer_to(work.direction), pointer_to(method.column_starts)
    of_outputs, zeros = pointer_to(work.dense_adjoints), pointer_to(work.zeros)
    n_points = max(n_derivatives, method.final + 1)
    of_final = advanced(of_points, method.final * width)
    is_dense = later > int(record[at.INNER_OUTPUT])
    of_t = of_h = 0.0
    if is_dense:
        of_t, of_h = dense.reverse_interpolation(work, record, later, needs_times)
    for s in range(n_points - 1, -1, -1):
        if s < n_derivatives:
            first = starts[s]
            while first < starts[s + 1] and method.columns[first, ROW] >= n_points:
                first += 1
            # This is the adjoint of h k[s], which gives those of both h and k[s].
            terms = method.columns[first : starts[s + 1]]
            base = advanced(of_outputs, s * width) if is_dense else zeros
            add_rows(of_k, base, 1.0, terms, of_points, width, width)
            point, node = advanced(record, HEADER + 2 * s * width), pointer_to(method.nodes)[s]
            for i in range(work.n_states if needs_times else 0):
                of_h += of_k[i] * point[width + i]
            work.clock[at.STAGE_TIME] = multiply_add(node, h, t)
            work.clock[at.SCALE] = h
            call(work.pull_back_at, work.adjoints, view(point, 1), work, s)
            of_t += work.clock[at.TIME_ADJOINT]
            of_h += node * work.clock[at.TIME_ADJOINT]
        if s == method.final:
            for i in range(width):
                of_final[i] = of_y[i] + (of_final[i] if s < n_derivatives else 0.0)
    base = advanced(of_outputs, method.n_stages * width) if is_dense else zeros
    add_rows(of_y, base, 1.0, method.every_stage[:n_points], of_points, width, width)
    return of_t, of_h
