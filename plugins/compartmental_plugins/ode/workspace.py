"""What the kernels of one solution share.

The unknowns are the states and then each channel's count. Every method leaves its step as one
polynomial in `OdeWorkspace.dense`, and whatever inspects a step reads only that.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from compartmental.native import Case, FloatRows, Floats, Integers, Record
from compartmental.plugin import Network

DEGREE = 7
BLOCK = 4
"""Rows are padded to a multiple of this many unknowns."""
NOW, NEXT, TRIAL = range(3)
"""The rows of `OdeWorkspace.y`: the start of the step, its end, and any other point."""
FIRST, LAST, STAGES = 0, 12, 16
SPARE, OTHER_SIDE = STAGES, STAGES + 1
"""The rows of `OdeWorkspace.k`: the stages, of which `LAST` is at the step's end, and two more."""
DOP853, RK4, SCIPY = range(3)
AT_BREAK, RESTARTING, STEPPING, STEPPED = range(4)
"""The phases of a solution."""
BAD_RATE, STALLED, TOO_MANY_STEPS, CHATTER = range(4, 8)
"""The phases in which it has failed."""

_INTEGERS = (
    *("phase", "first_method", "method", "may_switch", "steps", "max_steps"),
    "is_dense",  # whether the step has its polynomial; if not, nothing happens inside it
    "rejected",  # whether the last try at a step failed
    "stiffness",  # how many more of the recent steps were stiff than were not
    "is_cut",  # whether SciPy must start again, as the path has changed since its last step
    "native_steps",  # the steps left to take natively before SciPy resumes
    "climbing",  # whether the number infected is at its peak so far, and rising
    "clipped",  # whether a rate has needed a negative count to be taken as 0
    "crossed",  # whether the last step ended where a condition turned
    "passing",  # whether an `==` is held true, as its two sides have just passed each other
    "sliding",  # the number of thresholds that the path slides along
    "overdrawn",  # whether the switches of those thresholds cannot hold them all
    "culprit",  # the unknown with the worst error
)
_FLOATS = (
    *("t", "horizon", "dt", "rtol", "atol"),
    "reached",  # the end of the step under inspection
    "h",  # the size of the next step
    "start",  # the last discontinuity
    "stop",  # and the next that is known
    "last",  # the float before `stop`: the latest time at which to evaluate rates
    "end",  # where steps must end: `stop`, or the start of a narrow pulse
    "rough_until",  # the end of a step that may hold a kink
    "unit",  # the smallest count that the model has started from
    "undershoot",  # the share of a count's largest value by which it may dip below 0
)
SCALARS = np.dtype([(n, np.int64) for n in _INTEGERS] + [(n, float) for n in _FLOATS], align=True)
Scalars = Any
"""One element of an array of `SCALARS`. Unlike a `Record`, it has fields that kernels can set."""


@dataclass(frozen=True, eq=False)
class OdeWorkspace(Record):
    """The arrays from `y` to `scale` have a column for each unknown."""

    size: int  # the number of unknowns
    y: FloatRows  # values
    k: FloatRows  # derivatives
    dense: FloatRows  # the terms of the step's polynomial
    errors: FloatRows  # the estimates of orders 5 and 3
    floor: Floats  # an error that is always allowed
    noise: Floats  # the rounding error of the derivative
    largest: Floats  # the largest magnitude so far
    signed: Floats  # whether it has been negative by more than the solver's error
    scale: Floats  # the error allowed in this step
    frame: Floats  # this and `bounds` are those of the case
    bounds: Floats
    starts: Integers  # with the next two, the stoichiometry in compressed rows
    channels: Integers
    changes: Floats
    infected: Integers  # the states that count as infected
    curve: Floats  # their sum over the step: the terms of its polynomial, then its first value


def new_workspace(network: Network, case: Case) -> OdeWorkspace:
    size = network.n_states + network.n_channels
    width = -(-size // BLOCK) * BLOCK
    changes = network.stoichiometry.tocsr()
    return OdeWorkspace(
        size=size,
        y=np.zeros((TRIAL + 1, width)),
        k=np.zeros((OTHER_SIDE + 1, width)),
        dense=np.zeros((DEGREE, width)),
        errors=np.zeros((2, width)),
        **{name: np.zeros(width) for name in ("floor", "noise", "largest", "signed", "scale")},
        frame=case.frame,
        bounds=case.bounds,
        starts=changes.indptr.astype(np.int64),
        channels=changes.indices.astype(np.int64),
        changes=changes.data.astype(float),
        infected=np.flatnonzero(network.infected),
        curve=np.zeros(DEGREE + 1),
    )
