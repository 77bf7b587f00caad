"""Deterministic counts that fall out of the range of a float."""

from __future__ import annotations

from typing import Any

import numpy as np

from compartmental.compiler.network import Network
from compartmental.errors import warn
from compartmental.expressions.evaluation import Array
from compartmental.native.jit.kernel import kernel
from compartmental.plugin.paths import Paths

NEARLY_UNDERFLOWED = 1e-250
"""A count under this that becomes 0 has underflowed, and has not been ended by the model."""
_SMALLEST = 1e-290
_TRACE = 1e-100
"""The size of the count that is used to measure the rate of growth."""
_REGROWTH = 600
"""The logarithm of the growth that takes a count from `_SMALLEST` to where it may matter."""
_PROBES = 20


@kernel(inline=True)
def drop_underflow(case: Any, state: int, before: float, after: float, t: float) -> bool:
    """Tell whether a step takes a count so low that the solver must set it to 0.

    `solve_batch` warns if a count that was dropped could have grown again by the horizon.

    Args:
        case: The case in progress.
        state: The number of the state.
        before: Its value at the start of the step.
        after: Its value at the end.
        t: The time of the end.

    Returns:
        Whether the count underflows.
    """
    underflows = abs(after) < _SMALLEST and 0 < abs(after) < abs(before)
    if underflows and not case.underflow_times[state]:
        case.underflow_times[state] = t
    return underflows


def warn_of_underflow(network: Network, paths: Paths, lost_at: Array) -> None:
    """Warn if counts that were taken as 0 might have grown back by the horizon.

    Args:
        network: The network that was solved.
        paths: A finished batch.
        lost_at: By row and state, the first time at which the count underflowed, or else 0.
    """
    if not lost_at.any():
        return
    for row in np.flatnonzero(lost_at.any(axis=1)):
        lost = np.flatnonzero(lost_at[row])
        first = lost[lost_at[row, lost].argmin()]
        t = lost_at[row, first]
        if _growth_rate(network, paths, int(row), lost, t) * (paths.times[-1] - t) > _REGROWTH:
            warn(
                f"'{network.labels.state(first)}' fell below {_SMALLEST:g} at t = {t:.6g} and was "
                "taken as 0, though it could have grown again",
                "So small a count is extinction: use a stochastic backend, or add a reaction "
                "that brings in cases from outside.",
            )
            return


def _growth_rate(network: Network, paths: Paths, row: int, lost: Array, start: float) -> float:
    """The fastest that a trace of the `lost` states would grow, at some later output times."""
    assert paths.frames is not None
    later = np.flatnonzero(paths.times >= start)[::-1]
    frame = paths.frames[row].copy()
    fastest = 0.0
    for k in later[:: 1 + len(later) * len(lost) // _PROBES]:
        frame[network.setting_slots] = paths.settings[row, k]
        states = np.tile(paths.states[row, k], (len(lost) + 1, 1))
        states[:, lost] = _TRACE * np.eye(len(lost) + 1, len(lost))
        rates = network.rates(states, paths.times[k], frame)
        jacobian = network.stoichiometry[lost] @ (rates[:-1] - rates[-1]).T / _TRACE
        if np.isfinite(jacobian).all():
            fastest = max(fastest, np.linalg.eigvals(jacobian).real.max())
    return fastest
