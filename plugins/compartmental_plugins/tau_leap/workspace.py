"""The settings and scratch space of the leaping kernels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from compartmental.native import Discontinuities, Floats, Integers, Record, system_of
from compartmental.plugin import Network

_FEW_CHANNELS = 24
"""Up to here, computing every rate costs less than finding out which have changed."""
_MANY_CHANNELS = 100
_COST_OF_ONE_SLOT = 4
"""Computing a slot alone, against computing it in a sweep over all of them."""


@dataclass(frozen=True, eq=False)
class LeapWorkspace(Record):
    tolerance: float
    watches: bool
    """Whether a condition compares the state with time, so that a reaction can move a stop."""
    has_conditions: bool
    """Whether a rate or a trigger compares or rounds the state."""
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
    sums: Floats
    """A binary tree of sums over the rates of the critical channels, with a leaf for each channel.
    It is empty where a search through `singles` is as quick."""
    at_start: Floats
    at_middle: Floats
    draws: Floats
    drift: Floats
    """For each slot, the mean change in unit time from the channels that leap."""
    variance: Floats
    trial: Floats
    """A frame in which to try out states that a leap might reach."""


def workspaces(network: Network, tolerance: float) -> Callable[[], LeapWorkspace]:
    system = system_of(network)
    n = network.n_channels
    sweeps = np.ones(n, np.int64)
    starts = np.zeros(0, np.int64)
    dependents = np.zeros(0, np.int64)
    computed = len(network.computed_slots)
    if n > _FEW_CHANNELS and not system.drifts and network.fan_out * _COST_OF_ONE_SLOT < computed:
        graph = network.dependents
        starts, dependents = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
        sweeps = (np.diff(starts) * _COST_OF_ONE_SLOT > computed).astype(np.int64)
        system_of(network, compute=True)
    infects = np.asarray(network.infected @ network.stoichiometry, float)
    jumps = Discontinuities.of(network)
    return lambda: LeapWorkspace(
        tolerance=tolerance,
        watches=jumps.stops_follow_state,
        has_conditions=len(jumps.conditions) > 0,
        margins=jumps.margins[jumps.margins >= 0],
        infects=infects,
        sweeps=sweeps,
        starts=starts,
        dependents=dependents,
        critical=np.zeros(n, np.int64),
        singles=np.zeros(n, np.int64),
        sums=np.zeros(2 << (n - 1).bit_length() if len(starts) and n > _MANY_CHANNELS else 0),
        at_start=np.zeros(n),
        at_middle=np.zeros(n),
        draws=np.zeros(n),
        drift=np.zeros(system.size),
        variance=np.zeros(system.size),
        trial=np.zeros(system.size),
    )
