"""Outputs that fall inside a step, from the method's polynomial, and their adjoint."""

from __future__ import annotations

from compartmental.expressions.evaluation import Array
from compartmental.native.gradient import workspace as at
from compartmental.native.gradient.methods import add_rows
from compartmental.native.gradient.workspace import HEADER, Workspace, tableau_at
from compartmental.native.jit.intrinsics import pointer_to
from compartmental.native.jit.kernel import kernel
from compartmental.native.jit.pointers import advanced


@kernel(inner=True, compact=True)
def interpolate(work: Workspace, record: Array, later: int) -> None:
    """Fill the outputs of a step that lie after its start, up to the number `later`."""
    degrees, terms = tableau_at(work.tableau).degrees, pointer_to(work.dense)
    t, h = record[at.STEP_TIME], record[at.STEP_LENGTH]
    _compute_terms(work, record)
    for output in range(int(record[at.INNER_OUTPUT]), later):
        states = advanced(pointer_to(work.outputs), output * work.n_states)
        fraction = (work.grid[output] - t) / h
        for i in range(work.n_states):
            change = 0.0
            for degree in range(degrees - 1, -1, -1):
                change = (change + terms[degree * work.width + i]) * fraction
            states[i] = record[HEADER + i] + h * change


@kernel(inner=True, compact=True)
def reverse_interpolation(
    work: Workspace, record: Array, later: int, needs_times: bool
) -> tuple[float, float]:
    """The adjoint of `interpolate`, which fills `work.dense_adjoints`.

    Returns:
        If it `needs_times`, the adjoints of the step's time and length that come from the fraction
        of the step at which each output falls.
    """
    method, width, terms = tableau_at(work.tableau), work.width, pointer_to(work.dense)
    t, h = record[at.STEP_TIME], record[at.STEP_LENGTH]
    outputs = range(int(record[at.INNER_OUTPUT]), later)
    of_t = of_h = 0.0
    if needs_times:
        _compute_terms(work, record)
        for output in outputs:
            fraction = (work.grid[output] - t) / h
            for i in range(work.n_states):
                derivative = 0.0
                for degree in range(method.degrees - 1, -1, -1):
                    derivative = derivative * fraction + (degree + 1) * terms[degree * width + i]
                of_t -= derivative * work.outputs[output, i]
                of_h -= derivative * work.outputs[output, i] * fraction
    of_start = advanced(pointer_to(work.dense_adjoints), method.n_stages * width)
    for i in range(width):
        of_start[i] = 0.0
    for entry in range(method.degrees * width):
        terms[entry] = 0.0
    for output in outputs:
        adjoints = advanced(pointer_to(work.outputs), output * work.n_states)
        fraction = (work.grid[output] - t) / h
        for i in range(work.n_states):
            part = adjoints[i]
            of_start[i] += part
            for degree in range(method.degrees):
                part *= fraction
                terms[degree * width + i] += part
    for s in range(method.n_stages):
        weights = method.dense_columns[s * method.degrees : (s + 1) * method.degrees]
        of_stage = advanced(pointer_to(work.dense_adjoints), s * width)
        add_rows(of_stage, pointer_to(work.zeros), 1.0, weights, terms, width, width)
    return of_t, of_h


@kernel(inline=True)
def _compute_terms(work: Workspace, record: Array) -> None:
    """Put the coefficients of the polynomial in `work.dense`."""
    method, width = tableau_at(work.tableau), work.width
    derivatives = advanced(record, HEADER + width)
    for degree in range(method.degrees):
        weights = method.dense_rows[degree * method.n_stages : (degree + 1) * method.n_stages]
        term = advanced(pointer_to(work.dense), degree * width)
        add_rows(term, pointer_to(work.zeros), 1.0, weights, derivatives, 2 * width, width)
