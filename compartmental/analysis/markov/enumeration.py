"""List the states of a chain in their conventional order, with the jumps between them."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from compartmental.compiler.network import Network
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.native.chain.state_space import StateSpace

_QUICKLY_LISTED = 100_000


def enumerate_chain(space: StateSpace, full: bool) -> tuple[Array, sparse.csc_array, int]:
    """The states, the rate of each jump (column = from), and the number of the initial state."""
    network = space.network
    first = network.initial(whole=True)[None].astype(np.int64)
    if full:
        first = np.vstack([first, _every_state(space)])
    else:
        _refuse_if_plainly_too_many(space, first)
    space.restart(first)
    space.explore()
    count = len(space)
    targets, rates = space.table.targets[:count], space.table.rates[:count]
    moves = (targets >= 0) & (targets != np.arange(count)[:, None])
    degrees = moves.sum(axis=1)
    order = _paper_order(network, space.states, degrees > 0)
    kind = np.int32 if count + moves.size < 2**31 else np.int64
    rank = np.empty(count, kind)
    rank[order] = np.arange(count)
    moves = np.take(moves, order, axis=0)
    rows = rank[np.take(targets, order, axis=0)[moves]]
    values = np.take(rates, order, axis=0)[moves]
    starts = np.concatenate([[0], np.cumsum(degrees[order])]).astype(kind)
    jumps = sparse.csc_array((values, rows, starts), (count, count))
    jumps.sum_duplicates()
    return np.take(space.states, order, axis=0), jumps, int(rank[0])


def _paper_order(network: Network, states: Array, can_move: Array) -> Array:
    """The order of states that is usual in the literature.

    Absorbing states come first. The rest increase in the infected compartments, of which the last
    changes slowest, and then decrease in the others. For SIR, the order of (S, I) is (N, 0), ...,
    (0, 0), (N - 1, 1), ..., (0, N).
    """
    ill, well = np.flatnonzero(network.infected)[::-1], np.flatnonzero(network.infected == 0)
    keys = [can_move.astype(np.int64), *(states[:, k] for k in ill), *(-states[:, k] for k in well)]
    # Sorting one packed integer is several times faster than sorting by each key in turn.
    packed: list[Array] = []
    room = math.inf
    for key in keys:
        least = key.min()
        width = int(key.max() - least) + 1
        if room * width < 2**62:
            packed[-1] = packed[-1] * width + (key - least)
            room *= width
        else:
            packed.append(key - least)
            room = width
    return np.argsort(packed[0]) if len(packed) == 1 else np.lexsort(packed[::-1])


def _every_state(space: StateSpace) -> Array:
    """All counts that keep the conservation laws and the bounds, chosen one state at a time."""
    network = space.network
    laws = np.round(network.conservation_laws.toarray()).astype(np.int64)
    totals = laws @ network.initial(whole=True).astype(np.int64)
    weights = np.vstack([laws, -laws, space.bounds[:, :-1]])
    slack = np.concatenate([totals, -totals, space.bounds[:, -1]])[None]
    most = _largest_counts(network, weights, slack[0])
    states = np.zeros((1, 0), np.int64)
    for k, column in enumerate(weights.T):
        room = slack - np.minimum(weights[:, k + 1 :], 0) @ most[k + 1 :]
        high = (room[:, column > 0] // column[column > 0]).min(axis=1, initial=most[k])
        low = (-(room[:, column < 0] // -column[column < 0])).max(axis=1, initial=0)
        choices = np.maximum(high + 1 - low, 0)
        space.require_room(int(choices.sum(dtype=float)))
        parent = np.repeat(np.arange(len(states)), choices)
        counts = np.arange(len(parent)) - (np.cumsum(choices) - choices - low)[parent]
        states = np.column_stack([states[parent], counts])
        slack = slack[parent] - counts[:, None] * column
    return states


def _largest_counts(network: Network, weights: Array, limits: Array) -> Array:
    from scipy.optimize import linprog

    most = np.zeros(network.n_states, np.int64)
    for k in range(network.n_states):
        best = linprog(-1.0 * (np.arange(network.n_states) == k), weights, limits)
        if not best.success:
            name = network.labels.state(k)
            raise CompartmentalError(
                f"the full state space is infinite: no conservation law limits '{name}'",
                f'Give it a bound, as in `bounds={{"{name.split(" (")[0]}": 100}}`.',
            )
        most[k] = math.floor(0.5 - best.fun)
    return most


def _refuse_if_plainly_too_many(space: StateSpace, first: Array) -> None:
    """Raise an error if the states can be shown to be too many without listing them all.

    Starting from the state `first`, fire one channel any number of times, then another, and so on.
    If their changes are linearly independent, no two such paths end in the same state, so the
    paths need only be counted.
    """
    if not _QUICKLY_LISTED < space.max_states < space.most_states(first[0]):
        return
    ends = first
    changes = space.table.changes
    used: list[int] = []
    for channel in range(len(changes)):
        can_fire = _can_fire(space, ends[:: 1 + len(ends) // 100], channel).any()
        if can_fire and np.linalg.matrix_rank(changes[[*used, channel]]) > len(used):
            ends = _repeat(space, ends, channel)
            used.append(channel)


def _repeat(space: StateSpace, starts: Array, channel: int) -> Array:
    """These states, and all the states that the channel alone leads to from them."""
    change = space.table.changes[channel]
    found = [starts]
    count = len(starts)
    room = 1 + 200_000 // (len(change) + space.network.n_channels)
    for states in np.array_split(starts, 1 + len(starts) // room):
        steps = 1
        while len(states):
            steps = max(1, min(8 * steps, room // len(states)))
            lines = states[:, None] + np.arange(steps + 1)[:, None] * change
            reached = np.logical_and.accumulate(_can_fire(space, lines[:, :-1], channel), axis=1)
            states = lines[reached[:, -1], -1]
            if reached.any():
                found.append(lines[:, 1:][reached])
                space.require_room(count := count + len(found[-1]))
    return np.concatenate(found)


def _can_fire(space: StateSpace, states: Array, channel: int) -> Array:
    network = space.network
    weights = space.bounds[:, :-1].T
    rates = network.rates(states)[..., channel]
    needs = network.reactants[:, [channel]]
    room = space.bounds[:, -1] - space.table.changes[channel] @ weights
    enough = (states[..., needs.indices] >= needs.data).all(axis=-1)
    return (rates > 0) & (rates < np.inf) & enough & (states @ weights <= room).all(axis=-1)
