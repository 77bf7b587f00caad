"""The unknowns of the flow, and the memory of the kernels.

The unknowns are the *hazard*, which is the total rate of the jumps integrated since the start of
the step; the number infected; the states that flows change; and the count of each flow.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from compartmental.native import (
    Discontinuities,
    FloatRows,
    Floats,
    Integers,
    Record,
    system_of,
)
from compartmental.plugin import Network, flowing_channels

HAZARD, INFECTED, FIRST_STATE = range(3)
"""Positions among the unknowns. The counts follow the states."""
START, END, POINT = range(3)
"""The rows of `HybridWorkspace.y`: the two ends of the step, and any other point."""
STAGES, DEGREE = 7, 4
SAMPLES = 4
"""Conditions are looked at after each of this many equal parts of a step."""


@dataclass(frozen=True, eq=False)
class HybridWorkspace(Record):
    rtol: float
    is_static: bool
    """Whether nothing changes between jumps, so that there is nothing to integrate."""
    stops_follow_state: bool
    jumps: Integers
    flows: Integers
    """The channels of each kind."""
    slots: Integers
    """Where a frame holds the states that flow."""
    is_continuous: Integers
    """For each slot of a frame, whether it holds a `continuous` state."""
    starts: Integers
    targets: Integers
    changes: Floats
    """Flow `j` changes the unknown `targets[k]` by `changes[k]`, for `k` from `starts[j]` up to
    `starts[j + 1]`."""
    conditions: Integers
    margins: Integers
    """The slots of the conditions that can change between jumps, and of their margins or -1."""
    followers: Integers
    """The other computed slots, in order."""

    y: FloatRows
    k: FloatRows
    """The derivative of each unknown at each stage."""
    dense: FloatRows
    """For each unknown, the coefficients of x to x^4, where x is the fraction of the step."""
    held: Floats
    """Each condition's value at the start of the step."""
    sampled: FloatRows
    """Each condition's margin at the start of the step and at each sample."""
    next_step: Floats
    """One number: the length that the error control proposes."""
    stalls: Integers
    """One number: how many steps in a row a condition has ended almost at once."""


def workspaces(network: Network, rtol: float) -> Callable[[], HybridWorkspace]:
    system = system_of(network)
    is_flow = flowing_channels(network)
    flows = np.flatnonzero(is_flow)
    stoichiometry = network.stoichiometry[:, flows]
    states = np.unique(stoichiometry.indices).astype(np.int64)
    slots = network.state_slots.start + states
    rows = [
        sparse.csr_array((1, len(flows))),
        sparse.csr_array((network.infected @ stoichiometry)[None]),
        stoichiometry.tocsr()[states],
        sparse.eye_array(len(flows)),
    ]
    effects = sparse.vstack(rows, format="csc")
    is_continuous = np.zeros(system.size, np.int64)
    is_continuous[network.state_slots] = network.continuous
    jumps = Discontinuities.of(network)
    moves = _can_change_between_jumps(network, jumps, slots)
    system_of(network, compute=bool(moves.any()))
    size = effects.shape[0]
    return lambda: HybridWorkspace(
        rtol=rtol,
        is_static=not (len(flows) or system.drifts or jumps.stops_follow_state),
        stops_follow_state=jumps.stops_follow_state,
        jumps=np.flatnonzero(~is_flow),
        flows=flows,
        slots=slots,
        is_continuous=is_continuous,
        starts=effects.indptr.astype(np.int64),
        targets=effects.indices.astype(np.int64),
        changes=effects.data.astype(float),
        conditions=jumps.conditions[moves],
        margins=jumps.margins[moves],
        followers=network.computed_slots[~np.isin(network.computed_slots, jumps.conditions[moves])],
        y=np.zeros((POINT + 1, size)),
        k=np.zeros((STAGES, size)),
        dense=np.zeros((size, DEGREE)),
        held=np.zeros(moves.sum()),
        sampled=np.zeros((moves.sum(), SAMPLES + 1)),
        next_step=np.zeros(1),
        stalls=np.zeros(1, np.int64),
    )


def _can_change_between_jumps(network: Network, jumps: Discontinuities, slots: Integers) -> Floats:
    """For each condition on the state, whether it may read time or a state that flows."""
    if not len(jumps.conditions):
        return np.zeros(0, bool)
    # What is neither computed nor a setting is the time, a table, a state or a total of states.
    moves = np.ones(network.reads.shape[0], bool)
    moves[network.computed_slots] = moves[network.setting_slots] = False
    moves[network.state_slots] = False
    moves[slots] = True
    while (more := (network.reads @ moves) & ~moves).any():
        moves |= more
    return moves[jumps.conditions]
