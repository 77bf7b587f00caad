"""The probability of going from one state to another in a given time, however small it is."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from compartmental import CompartmentalError
from compartmental.native import StateSpace
from compartmental.plugin import Network
from compartmental_plugins.master.evolution import LOWEST_FLOOR, Evolution
from compartmental_plugins.master.options import MasterOptions

FIRST_GUESS = 1e-5
"""The assumed size of a probability, until a first pass shows that it is smaller."""
MARGIN = 1e-6
"""The floor over the allowed loss. It is small, because many small losses add up."""


def transition(
    network: Network, starts: NDArray, ends: NDArray, spans: NDArray, options: MasterOptions
) -> NDArray:
    starts, ends, spans = (np.atleast_2d(np.asarray(a, float)) for a in (starts, ends, spans))
    counts = np.vstack([starts, ends])
    if not (np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts))).all():
        raise CompartmentalError(
            "a state has a count that is negative or fractional", "Give integers from 0."
        )
    if not ((spans[:, 0] >= 0) & (spans[:, 0] <= spans[:, 1]) & (spans[:, 1] < np.inf)).all():
        raise CompartmentalError(
            "a span of time runs backwards, or starts before 0", "Give the earlier time first."
        )
    evolution = Evolution(network, options)
    moves = zip(starts.astype(np.int64), ends.astype(np.int64), spans, strict=True)
    return np.array([probabilities(evolution, a, b, span[0], span[1:])[0] for a, b, span in moves])


def probabilities(
    evolution: Evolution,
    start: NDArray,
    end: NDArray,
    t: float,
    times: NDArray,
    fresh: bool = False,
) -> NDArray:
    """The probability of being in the state `end` at each of `times`, from `start` at `t`.

    The dropped probability bounds the error, so the floor is lowered until that is small beside the
    answer. Probability that can no longer reach `end` is not followed, and causes no error.
    """
    tolerance = max(evolution.options.tolerance, 1e-16)
    space = evolution.space
    limits = _between(space, end)
    smallest = depth = FIRST_GUESS
    while True:
        floor = max(depth * tolerance * MARGIN, LOWEST_FLOOR)
        found, dropped = np.zeros((2, len(times)))
        distributions = evolution.distributions(
            start, t, times, floor, smallest=smallest, limits=limits, fresh=fresh
        )
        for k, current in enumerate(distributions):
            found[k] = current.mass[(space.states[: len(current.mass)] == end).all(axis=1)].sum()
            dropped[k] = current.dropped
        unsure = (dropped > tolerance * found) & (floor > LOWEST_FLOOR)
        if space.system.drifts:
            unsure |= (found > 0) & (found < smallest) & (smallest > LOWEST_FLOOR)
        if not unsure.any():
            return found
        if least := found[unsure].min():
            depth = smallest = max(min(least, smallest) / 100, LOWEST_FLOOR)
        else:
            depth = depth**3  # first find out whether `end` can be reached at all


def _between(space: StateSpace, end: NDArray) -> NDArray:
    """Limits on the states that can still lead to `end`.

    A sum that never falls cannot exceed its value at `end`. Events that move individuals can
    break any such rule, so there are then no limits.
    """
    network = space.network
    change = network.stoichiometry.toarray().astype(np.int64)
    if space.moved_by_events:
        return np.zeros((0, network.n_states + 1), np.int64)
    rising = _rising_sums(change.tobytes(), change.shape)
    return np.column_stack([rising, rising @ end])


@lru_cache(maxsize=8)
def _rising_sums(data: bytes, shape: tuple[int, int]) -> NDArray:
    """The sums over everything upstream or downstream of a state that can never fall.

    For SIR they include -S and -(S + I).
    """
    change = np.frombuffer(data, np.int64).reshape(shape)
    flows = sparse.csr_array((change < 0) * 1.0 @ (change > 0).T)
    leads = np.isfinite(shortest_path(flows, unweighted=True))
    sums = np.vstack([leads, leads.T, np.eye(shape[0]), np.ones(shape[0])]).astype(np.int64)
    sums = np.unique(np.vstack([sums, -sums]), axis=0)
    return sums[(sums @ change >= 0).all(axis=1)]
