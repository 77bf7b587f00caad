"""Open the next window of time, which both ways of simulating do in the same way."""

from __future__ import annotations

import math

from compartmental.native import (
    Floats,
    Integers,
    Run,
    System,
    give_up,
    kernel,
    open_window,
    propensity,
)
from compartmental.native._bundled import CROSSING_TIMED
from compartmental.plugin import Network
from compartmental_plugins.ssa.failures import OVERFLOW, UNBOUNDED

END, DOUBTS, SLIVERS = range(3)
"""Of a window: when it ends, how many more doubts it may have, and how many very short windows
came just before it."""
DOUBTS_A_WINDOW = 16
"""As a multiple of those expected. The state moves on, and a window may cease to suit it."""
_SLIVER, _MOST_SLIVERS = 1e-12, 100_000
"""Give up after so many windows in a row that are this fraction of the time so far."""


def expected_doubts(network: Network, system: System) -> float:
    """How many doubts cost about as much as opening a window; 0 if the model needs none."""
    compares_time = system.crossings[:, CROSSING_TIMED].any()
    return (
        4.0 + network.n_channels * (network.n_channels > 8)
        if system.drifts or compares_time
        else 0.0
    )


@kernel(inner=True)
def next_window(
    system: System, run: Run, channels: Integers, window: Floats, doubts: float
) -> bool:
    """Check the rates of a fresh frame, and bound them over a window. False if the run cannot go
    on. With `doubts` of 0 nothing drifts, and the window has no end."""
    now, total = run.frame[0], 0.0
    for channel in range(system.n_channels):
        total += propensity(system, run.frame, channel)
    if total == math.inf:
        give_up(run, OVERFLOW)
    if not total < math.inf:
        return False
    window[END] = open_window(system, run, channels, doubts, 0.0) if doubts else math.inf
    window[SLIVERS] = window[SLIVERS] + 1 if window[END] - now < _SLIVER * now + 1e-300 else 0
    if window[SLIVERS] > _MOST_SLIVERS:
        give_up(run, UNBOUNDED)
    return bool(window[SLIVERS] <= _MOST_SLIVERS)
