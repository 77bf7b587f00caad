"""Open the next window of time for thinning. The lanes and the rejection step share this."""

from __future__ import annotations

import math

from compartmental.native import (
    Discontinuities,
    Floats,
    Integers,
    Run,
    System,
    give_up,
    kernel,
    open_window,
    propensity,
)
from compartmental.plugin import Network
from compartmental_plugins.ssa.failures import OVERFLOW, UNBOUNDED

END, EVALUATIONS_LEFT, SHORT_WINDOWS = range(3)
"""The description of a window: when it ends, how many more exact rates may be evaluated in it, and
how many very short windows came just before it."""
EVALUATION_ALLOWANCE = 16
"""A window closes after this many times the expected evaluations, since the state has moved on and
its bounds may have become loose."""
_SHORT, _MOST_SHORT_WINDOWS = 1e-12, 100_000
"""Give up after `_MOST_SHORT_WINDOWS` windows in a row that are this fraction of the time so
far."""


def expected_evaluations(network: Network, system: System) -> float:
    """How many evaluations of an exact rate cost about as much as opening a window; 0 if the
    model needs no windows."""
    if not (system.drifts or Discontinuities.of(network).stops_follow_state):
        return 0.0
    return 4.0 + network.n_channels if network.n_channels > 8 else 4.0


@kernel(inner=True)
def next_window(
    system: System, run: Run, channels: Integers, window: Floats, evaluations: float
) -> bool:
    """Check the rates of a fresh frame, and bound them over a window. False if the run cannot go
    on. With `evaluations` of 0 nothing drifts, and the window has no end."""
    now = run.frame[0]
    total = 0.0
    for channel in range(system.n_channels):
        total += propensity(system, run.frame, channel)
    if total == math.inf:
        give_up(run, OVERFLOW)
    if not total < math.inf:
        return False
    window[END] = open_window(system, run, channels, evaluations, 0.0) if evaluations else math.inf
    window[SHORT_WINDOWS] = (
        window[SHORT_WINDOWS] + 1 if window[END] - now < _SHORT * now + 1e-300 else 0
    )
    if window[SHORT_WINDOWS] > _MOST_SHORT_WINDOWS:
        give_up(run, UNBOUNDED)
    return bool(window[SHORT_WINDOWS] <= _MOST_SHORT_WINDOWS)
