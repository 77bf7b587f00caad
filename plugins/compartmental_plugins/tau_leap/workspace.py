"""The settings and scratch space of the leaping kernels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from compartmental.native import Floats, Integers, Record, system_of
from compartmental.native._bundled import CROSSING_MARGIN, CROSSING_TIMED
from compartmental.plugin import Network

_FEW_CHANNELS = 24
"""Up to here, computing every rate costs less than finding out which have changed."""
_COST_OF_ONE_SLOT = 4
"""Computing a slot alone, against computing it in a sweep over all of them."""


@dataclass(frozen=True, eq=False)
class Workspace(Record):
    tolerance: float
    watches: bool
    """Whether a test compares the state with time, so that any reaction can move the next stop."""
    margins: Integers
    """The slots that hold the difference of the two sides of a comparison of the state."""
    infects: Floats
    """For each channel, its change of the number infected."""
    sweeps: Integers
    """For each channel, whether to compute every rate after it fires, or just its dependents."""
    starts: Integers
    dependents: Integers
    critical: Integers
    """For each channel, whether it fires one reaction at a time in this step."""
    singles: Integers
    """The critical channels."""
    at_start: Floats
    at_middle: Floats
    draws: Floats
    drift: Floats
    """For each slot, the mean change in unit time from the channels that leap."""
    variance: Floats
    trial: Floats
    """A frame in which to try out states that a leap might reach."""


def workspaces(network: Network, tolerance: float) -> Callable[[], Workspace]:
    system, n = system_of(network), network.n_channels
    sweeps, starts, dependents = np.ones(n, np.int64), np.zeros(0, np.int64), np.zeros(0, np.int64)
    computed = len(network.computed_slots)
    if n > _FEW_CHANNELS and not system.drifts and network.fan_out * _COST_OF_ONE_SLOT < computed:
        graph = network.dependents
        starts, dependents = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
        sweeps = (np.diff(starts) * _COST_OF_ONE_SLOT > computed).astype(np.int64)
        system_of(network, compute=True)
    infects = np.asarray(network.infected @ network.stoichiometry, float)
    watches = bool(system.crossings[:, CROSSING_TIMED].any())
    margins = system.crossings[:, CROSSING_MARGIN][system.crossings[:, CROSSING_MARGIN] >= 0]
    return lambda: Workspace(
        tolerance, watches, margins, infects, sweeps, starts, dependents,
        *np.zeros((2, n), np.int64), *np.zeros((3, n)), *np.zeros((3, system.size)),
    )  # fmt: skip
