"""All that one thread needs to evaluate a log-likelihood and its gradient."""

from __future__ import annotations

from dataclasses import dataclass

from compartmental.native.gradient.methods import Tableau
from compartmental.native.jit.pointers import record_reader
from compartmental.native.jit.records import FloatRows, Floats, IntegerRows, Integers, Record

LOG, STEPS, OUTPUT, FIRST_STEP, FAILED = range(5)
"""The entries of `Workspace.cursors`: the end of the log; the number of steps on the tape; the next
output; for the backward pass, the first step of the segment; and whether the solver has failed."""
START, END, START_ADJOINT, END_ADJOINT, NEXT_STEP, ABSOLUTE_TOLERANCE, ROUGH_UNTIL = range(7)
"""The entries of `Workspace.clock`. The first four are the times at which the segment starts and
ends, and their adjoints."""
TIME_SLOT, FIRST_COPY, END_OF_COPIES, FIRST_PHASE, SECOND_PHASE = range(5)
"""The columns of `Workspace.stops`, which holds the members of each `Stop`."""
STEP_TIME, STEP_LENGTH, STEP_OUTPUT, STEP_STAGES, STEP_HEADER = range(5)
"""A step on the tape begins with its time, its length, its first output and its number of
derivatives. After this header, each stage has its point and then its derivative."""
VELOCITY, PULL_BACK = range(2)
"""What `Workspace.probe` computes: the flows at `point`, or `direction` times their Jacobian."""

tableau_at = record_reader(Tableau)


@dataclass(frozen=True, eq=False)
class Workspace(Record):
    """The frame begins with the time and then the states."""

    # The frame.
    frame: Floats
    adjoints: Floats
    initial: Floats
    """The start of the frame before an evaluation, as far as an evaluation changes it."""
    first_datum: int
    """The first slot after the blocks."""
    first_logged: int
    valid: int
    """The slot that is 0 if a value was out of its range."""
    inputs: IntegerRows
    """Rows of (number of an unknown, slot that is set to it)."""
    n_unknowns: int
    n_states: int
    cursors: Integers
    clock: Floats
    exhausted: Integers
    """Its one entry counts the points that were refused because they needed too many steps."""

    # The stops.
    stops: IntegerRows
    offsets: FloatRows
    """For each stop, its `time` and `until`."""
    copies: IntegerRows
    times: Floats
    order: Integers
    """The stops, by time and then by number."""
    marks: IntegerRows
    """For each position in `order`, the steps and outputs that precede the segment before it."""

    # The solver.
    tableau: int
    """The address of a `Tableau`."""
    dt: float
    """0 for adaptive steps."""
    rtol: float
    atol: float
    longest_step: float
    """The limit on the step times the fastest rate of the linearised equations."""
    tape: Floats
    most_steps: int
    scratch: Floats
    """Room for the local arrays that are too long for the stack."""
    stage_adjoints: Floats
    dense: Floats
    """The coefficients of one step's dense output, or their adjoints."""
    point: Floats
    """The time and the states, for `probe`."""
    direction: Floats
    result: Floats
    mode: Floats
    """The estimate of the direction that changes fastest."""
    ignored: Floats
    """Receives the adjoints that are not wanted."""
    least_values: Floats
    """For an equilibrium: 0 for a count, -inf for a real number, and NaN for a reaction's count."""
    matrix: FloatRows
    pivots: Integers
    vectors: FloatRows

    # The observations.
    grid: Floats
    outputs: FloatRows
    """The states at each time of the grid and then at the segment's end, or their adjoints."""
    recorded: Integers
    """The slots of the observed variables."""
    first_record: int
    """Their values go from this slot on, one time of the grid after another."""
    stages: IntegerRows
    """`RowStages.stages`, in which a kernel has the address of its code as the last column."""
    table: Integers
    sum_targets: Integers
    sum_starts: Integers
    sum_slots: Integers
    sum_weights: Floats
    total: int
    """The slot of the log-likelihood."""

    # The addresses of generated code. Each function takes the frame and the adjoints.
    run_phase: int
    reverse_phase: int
    run_segment: int
    reverse_segment: int
    run_formula: int
    reverse_formula: int
    probe: int
    run_equilibrium: int
    reverse_equilibrium: int
