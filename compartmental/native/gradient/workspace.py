"""All that one thread needs to evaluate a log-likelihood and its gradient."""

from __future__ import annotations

from dataclasses import dataclass

from compartmental.native.gradient.methods import Tableau
from compartmental.native.jit.pointers import record_reader
from compartmental.native.jit.records import FloatRows, Floats, IntegerRows, Integers, Record

LOG, TAPE, OUTPUT, FAILED, KINKS, N_CURSORS = range(6)
"""The entries of `Workspace.cursors`: the end of the log, the end of the tape, the next output,
whether the solver has failed, and how many kinks it has met."""
START, END, START_ADJOINT, END_ADJOINT = range(4)
"""The entries of `Workspace.clock` for the times of the segment."""
NEXT_STEP, ABSOLUTE_TOLERANCE, SHORT_STEP, KINK_BEFORE = range(4, 8)
"""Its entries for the control of the step size. A step may cross a kink if it is short."""
STAGE_TIME, SCALE, TIME_ADJOINT, BRANCHES, CLOCK_SIZE = range(8, 13)
"""Its entries for `velocity_at` and `pull_back_at`: the time, a factor on `direction`, the
resulting adjoint of the time, and a number that changes at each kink of the flows."""
TIME_SLOT, FIRST_COPY, END_OF_COPIES, FIRST_PHASE, SECOND_PHASE = range(5)
"""The columns of `Workspace.stops`, which holds the members of each `Stop`."""
STEP_TIME, STEP_LENGTH, FIRST_OUTPUT, INNER_OUTPUT, STEP_STAGES, STEP_COUNT = range(6)
"""A record on the tape begins with its time, the length of a step, its first output and the first
that is later than its start. For one step there follow the number of derivatives, and after the
header each stage's point and derivative. For plain steps there follow 0 and their number, and after
the header their points."""
HEADER = 7
"""With the size that ends each record, this keeps the stages of the next one aligned."""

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
    """For each position in `order`, `TAPE` and `OUTPUT` at the start of the segment before it."""

    # The solver.
    tableau: int
    """The address of a `Tableau`."""
    dt: float
    """0 for adaptive steps."""
    rtol: float
    atol: float
    longest_step: float
    """The limit on the step times the fastest rate of the linearised equations."""
    stops_move: bool
    """Whether the time of any stop depends on an unknown."""
    width: int
    """The length of a vector of states, with its padding."""
    states: Floats
    """The solver's states, and in the backward pass their adjoints."""
    tape: Floats
    last_record: int
    """The last position on the tape at which a record is sure to fit."""
    scratch: Floats
    """Room for the local arrays that are too long for the stack."""
    zeros: Floats
    direction: Floats
    stage_adjoints: Floats
    dense: Floats
    """The coefficients of one step's dense output, or their adjoints."""
    dense_adjoints: Floats
    """What the outputs add to the adjoint of h k for each stage, and then to that of y."""
    mode: Floats
    """The estimate of the direction that changes fastest."""
    point: Floats
    """A stage that is not on the tape."""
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
    """The states at each time of the grid, and in the backward pass their adjoints."""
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

    # The addresses of generated code.
    run_phase: int
    reverse_phase: int
    velocity_at: int
    pull_back_at: int
    run_plain_steps: int
    reverse_plain_steps: int
    run_formula: int
    reverse_formula: int
    run_equilibrium: int
    reverse_equilibrium: int
