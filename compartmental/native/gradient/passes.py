"""The forward pass from the unknowns to the log-likelihood, and the backward pass to its gradient.

These kernels are compiled once for all models, and call a model's own code by address. The backward
pass undoes the forward one step by step, so each adjoint sees the frame as its step left it.
"""

from __future__ import annotations

import math

from compartmental.compiler.phases.rows import StageKind
from compartmental.compiler.phases.schedule import (
    EQUILIBRIUM,
    FIXED,
    NO_PHASE,
    RECORD,
    SEGMENT,
    SETUP,
)
from compartmental.expressions.evaluation import Array
from compartmental.native.gradient import workspace as at
from compartmental.native.gradient.steps import reverse_segment, run_segment
from compartmental.native.gradient.workspace import Workspace, tableau_at
from compartmental.native.jit.intrinsics import call, copy, pointer_to
from compartmental.native.jit.kernel import kernel
from compartmental.native.jit.pointers import advanced

_SUM, _FORMULA, _KERNEL = map(int, StageKind)
_RESOLUTION = 1e-3
"""The default absolute tolerance, as a fraction of `rtol` times the smallest initial count."""


def evaluate(values: Array, out: Array, work: Workspace, unused: int) -> None:
    """Put in `out` the gradient and then the log-likelihood: 0 and -inf if the model fails."""
    f, g = pointer_to(work.frame), pointer_to(work.adjoints)
    for unknown in range(work.n_unknowns):
        out[unknown] = 0.0
    out[work.n_unknowns] = -math.inf
    copy(f, pointer_to(work.initial), len(work.initial))
    for row in range(len(work.inputs)):
        f[work.inputs[row, 1]] = values[work.inputs[row, 0]]
    n_stops = _run_model(work)
    if n_stops < 0:
        return
    _observe(work)
    if not abs(f[work.total]) < math.inf:
        return
    total = f[work.total]
    for slot in range(len(work.initial)):
        g[slot] = 0.0
    for slot in range(work.first_datum, work.first_logged):
        g[slot] = 0.0
    g[work.total] = 1.0
    _reverse_observations(work)
    _reverse_model(work, n_stops)
    size = 0.0
    for row in range(len(work.inputs)):
        out[work.inputs[row, 0]] += g[work.inputs[row, 1]]
        size += abs(g[work.inputs[row, 1]])
    if size < math.inf:
        out[work.n_unknowns] = total
    else:
        for unknown in range(work.n_unknowns):
            out[unknown] = 0.0


@kernel(inner=True, compact=True)
def _run_model(work: Workspace) -> int:
    """Record the observed variables. The result is the number of stops made, or -1 on failure."""
    f, cursors, horizon = work.frame, work.cursors, work.grid[-1]
    cursors[at.LOG] = work.first_logged
    cursors[at.TAPE] = cursors[at.OUTPUT] = cursors[at.FAILED] = 0
    _phase(work, SETUP)
    if not f[work.valid]:
        return -1
    _start_solver(work)
    n_stops = _sort_stops(work)
    t, slot = 0.0, FIXED
    for position in range(n_stops + 1):
        time, next_slot = _time_at(work, position, n_stops)
        work.marks[position, 0], work.marks[position, 1] = cursors[at.TAPE], cursors[at.OUTPUT]
        # Between stops that only happen to coincide, an empty step separates their derivatives.
        if time > t or next_slot != slot:
            _run_segment(work, t, time)
        t, slot = time, next_slot
        f[0] = t
        if position < n_stops and not cursors[at.FAILED]:
            _make_stop(work, work.order[position])
        if cursors[at.FAILED] or not f[work.valid]:
            return -1
    work.marks[n_stops + 1, 0], work.marks[n_stops + 1, 1] = cursors[at.TAPE], cursors[at.OUTPUT]
    f[0] = horizon
    _record(work, len(work.grid) - 1)
    return n_stops


@kernel(inner=True, compact=True)
def _reverse_model(work: Workspace, n_stops: int) -> None:
    f, g, clock = work.frame, work.adjoints, work.clock
    _reverse_record(work, len(work.grid) - 1)
    for position in range(n_stops, -1, -1):
        time, slot = _time_at(work, position, n_stops)
        if position < n_stops:
            f[0], g[0] = time, 0.0
            _reverse_stop(work, work.order[position])
            if slot != FIXED:
                g[slot] += g[0]
        if work.marks[position + 1, 0] == work.marks[position, 0]:
            continue
        start, start_slot = _time_at(work, position - 1, n_stops)
        _reverse_segment(work, position, start, time)
        if slot != FIXED:
            g[slot] += clock[at.END_ADJOINT]
        if start_slot != FIXED:
            g[start_slot] += clock[at.START_ADJOINT]
    f[0] = 0.0
    _reverse_phase(work, SETUP)


@kernel(inline=True)
def _start_solver(work: Workspace) -> None:
    smallest = math.inf
    for i in range(work.n_states):
        work.mode[i] = 0.0
        if work.frame[1 + i]:
            smallest = min(smallest, abs(work.frame[1 + i]))
    unit = smallest if smallest < math.inf else 1e-3
    work.clock[at.ABSOLUTE_TOLERANCE] = work.atol or max(work.rtol * _RESOLUTION * unit, 1e-300)
    work.clock[at.NEXT_STEP] = 0.01 * work.grid[-1] or 1.0
    work.clock[at.KINK_BEFORE] = work.cursors[at.KINKS] = 0


@kernel(inline=True)
def _sort_stops(work: Workspace) -> int:
    """Compute the time of each stop, and return the number up to the horizon.

    The order is that of the last evaluation at first, so an insertion sort has little to do.
    """
    times, order = pointer_to(work.times), pointer_to(work.order)
    count = 0
    for stop in range(len(work.stops)):
        slot, time = work.stops[stop, at.TIME_SLOT], work.offsets[stop, 0]
        if slot != FIXED:
            time += work.frame[slot]
        times[stop] = max(time, 0.0) if time <= work.offsets[stop, 1] else math.inf
        count += times[stop] <= work.grid[-1]
    for first in range(1, len(work.stops)):
        stop, position = order[first], first
        while position and (times[order[position - 1]], order[position - 1]) > (times[stop], stop):
            order[position] = order[position - 1]
            position -= 1
        order[position] = stop
    return count


@kernel(inline=True)
def _time_at(work: Workspace, position: int, n_stops: int) -> tuple[float, int]:
    """The time of a stop, and the slot that gives it. The start and the horizon lie around them."""
    if not 0 <= position < n_stops:
        return 0.0 if position < 0 else work.grid[-1], FIXED
    time = work.times[work.order[position]]
    return time, work.stops[work.order[position], at.TIME_SLOT] if time > 0 else FIXED


@kernel(inline=True)
def _time_within(work: Workspace, start: float, end: float) -> float:
    """When to read the jumps in time: a difference equation reads them at the start of a step."""
    return start if tableau_at(work.tableau).final == 1 else (start + end) / 2


@kernel(inline=True)
def _run_segment(work: Workspace, start: float, end: float) -> None:
    f, first_output = work.frame, work.cursors[at.OUTPUT]
    f[0] = _time_within(work, start, end)
    _phase(work, SEGMENT)
    work.clock[at.START], work.clock[at.END] = start, end
    copy(pointer_to(work.states), advanced(pointer_to(f), 1), work.n_states)
    run_segment(work)
    for output in range(first_output, work.cursors[at.OUTPUT]):
        _load_states(work, advanced(pointer_to(work.outputs), output * work.n_states))
        f[0] = work.grid[output]
        _record(work, output)
    _load_states(work, pointer_to(work.states))


@kernel(inline=True)
def _reverse_segment(work: Workspace, position: int, start: float, end: float) -> None:
    cursors, marks = work.cursors, work.marks
    _unload_states(work, pointer_to(work.states))
    for output in range(marks[position + 1, 1] - 1, marks[position, 1] - 1, -1):
        work.frame[0] = work.grid[output]
        _reverse_record(work, output)
        _unload_states(work, advanced(pointer_to(work.outputs), output * work.n_states))
    cursors[at.TAPE], cursors[at.OUTPUT] = marks[position + 1, 0], marks[position + 1, 1]
    reverse_segment(work, marks[position, 0])
    copy(advanced(pointer_to(work.adjoints), 1), pointer_to(work.states), work.n_states)
    work.frame[0] = _time_within(work, start, end)
    _reverse_phase(work, SEGMENT)


@kernel(inline=True)
def _make_stop(work: Workspace, stop: int) -> None:
    f = pointer_to(work.frame)
    for row in range(work.stops[stop, at.FIRST_COPY], work.stops[stop, at.END_OF_COPIES]):
        source, target = work.copies[row, 0], work.copies[row, 1]
        f[work.cursors[at.LOG]] = f[target]
        work.cursors[at.LOG] += 1
        f[target] = f[source]
    for column in range(at.FIRST_PHASE, at.SECOND_PHASE + 1):
        phase = work.stops[stop, column]
        if phase == EQUILIBRIUM:
            _phase(work, SEGMENT)
            copy(pointer_to(work.point), advanced(f, 1), work.n_states)
            call(work.run_equilibrium, work.frame, work.adjoints, work, 0)
            _load_states(work, pointer_to(work.point))
        elif phase != NO_PHASE:
            _phase(work, phase)


@kernel(inline=True)
def _reverse_stop(work: Workspace, stop: int) -> None:
    f, g = pointer_to(work.frame), pointer_to(work.adjoints)
    for column in range(at.SECOND_PHASE, at.FIRST_PHASE - 1, -1):
        phase = work.stops[stop, column]
        if phase == EQUILIBRIUM:
            copy(pointer_to(work.point), advanced(f, 1), work.n_states)
            call(work.reverse_equilibrium, work.frame, work.adjoints, work, 0)
            work.cursors[at.LOG] -= work.n_states
            copy(advanced(f, 1), advanced(f, work.cursors[at.LOG]), work.n_states)
            _reverse_phase(work, SEGMENT)
        elif phase != NO_PHASE:
            _reverse_phase(work, phase)
    first, end = work.stops[stop, at.FIRST_COPY], work.stops[stop, at.END_OF_COPIES]
    for row in range(end - 1, first - 1, -1):
        source, target = work.copies[row, 0], work.copies[row, 1]
        work.cursors[at.LOG] -= 1
        f[target] = f[work.cursors[at.LOG]]
        g[source] += g[target]
        g[target] = 0.0


@kernel(inline=True)
def _load_states(work: Workspace, states: Array) -> None:
    """Put these states in the frame, and log those that they replace."""
    f, end = pointer_to(work.frame), work.cursors[at.LOG]
    for i in range(work.n_states):
        f[end + i] = f[1 + i]
        f[1 + i] = states[i]
    work.cursors[at.LOG] = end + work.n_states


@kernel(inline=True)
def _unload_states(work: Workspace, adjoints: Array) -> None:
    """Undo `_load_states`, and move the adjoints of the states to `adjoints`."""
    f, g = pointer_to(work.frame), pointer_to(work.adjoints)
    end = work.cursors[at.LOG] - work.n_states
    for i in range(work.n_states):
        f[1 + i] = f[end + i]
        adjoints[i] = g[1 + i]
        g[1 + i] = 0.0
    work.cursors[at.LOG] = end


@kernel(inline=True)
def _record(work: Workspace, output: int) -> None:
    _phase(work, RECORD)
    f, slots = pointer_to(work.frame), pointer_to(work.recorded)
    for k in range(len(work.recorded)):
        f[work.first_record + output * len(work.recorded) + k] = f[slots[k]]


@kernel(inline=True)
def _reverse_record(work: Workspace, output: int) -> None:
    g, slots = pointer_to(work.adjoints), pointer_to(work.recorded)
    for k in range(len(work.recorded)):
        g[slots[k]] += g[work.first_record + output * len(work.recorded) + k]
    _reverse_phase(work, RECORD)


@kernel(inline=True)
def _phase(work: Workspace, number: int) -> None:
    call(work.run_phase, work.frame, work.adjoints, pointer_to(work.cursors), number)


@kernel(inline=True)
def _reverse_phase(work: Workspace, number: int) -> None:
    call(work.reverse_phase, work.frame, work.adjoints, pointer_to(work.cursors), number)


@kernel(inner=True, compact=True)
def _observe(work: Workspace) -> None:
    """Go from the recorded variables to the log-likelihood."""
    f, table = pointer_to(work.frame), pointer_to(work.table)
    starts, slots = pointer_to(work.sum_starts), pointer_to(work.sum_slots)
    for stage in range(len(work.stages)):
        kind, first, last = work.stages[stage, 0], work.stages[stage, 1], work.stages[stage, 2]
        if kind != _SUM:
            call(
                work.run_formula if kind == _FORMULA else last,
                work.frame,
                work.adjoints,
                table,
                first,
            )
            continue
        for row in range(first, last):
            total = 0.0
            for entry in range(starts[row], starts[row + 1]):
                total += pointer_to(work.sum_weights)[entry] * f[slots[entry]]
            f[pointer_to(work.sum_targets)[row]] = total


@kernel(inner=True, compact=True)
def _reverse_observations(work: Workspace) -> None:
    """A `KERNEL` stage is told to run backwards by the complement of its position."""
    g, table = pointer_to(work.adjoints), pointer_to(work.table)
    starts, slots = pointer_to(work.sum_starts), pointer_to(work.sum_slots)
    for stage in range(len(work.stages) - 1, -1, -1):
        kind, first, last = work.stages[stage, 0], work.stages[stage, 1], work.stages[stage, 2]
        if kind == _FORMULA:
            call(work.reverse_formula, work.frame, work.adjoints, table, first)
        elif kind == _KERNEL:
            call(last, work.frame, work.adjoints, table, ~first)
        for row in range(first, last if kind == _SUM else first):
            adjoint = g[pointer_to(work.sum_targets)[row]]
            for entry in range(starts[row], starts[row + 1]):
                g[slots[entry]] += pointer_to(work.sum_weights)[entry] * adjoint
