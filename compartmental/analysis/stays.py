"""How long people stay in a compartment with stages, and how they leave it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from compartmental.analysis.graphs import reached_from
from compartmental.compiler.network import Network
from compartmental.expressions.evaluation import Array

_MOST_NUMBERS = 20_000_000


@dataclass(frozen=True)
class Stay:
    """Each array has a value for each stratum in which a newcomer can start."""

    mean: Array
    shares: dict[str, Array]
    """The probability of leaving by each reaction, where that is above 0."""


def stay_in(network: Network, compartment: str) -> Stay | None:
    """The stay of a new arrival, if the per-capita rates kept their values at the start of a run.

    Args:
        network: The compiled model that has the compartment.
        compartment: The name of a compartment.

    Returns:
        The stay, or None if it may never end, the rates are not finite or the model is huge.
    """
    numbers = network.labels.state_numbers(compartment)
    if numbers.size * network.n_channels > _MOST_NUMBERS:
        return None
    states = numbers.ravel()
    state = network.initial()
    state[states] = np.maximum(state[states], 1e-9 * (np.abs(state).sum() or 1))
    change = sparse.csr_array(network.stoichiometry[states])
    lost, gained = (-change).maximum(0), change.maximum(0)
    # States by channels: the rate at which one individual in the state is taken by the channel.
    hazards = sparse.diags_array(1 / state[states]) @ lost.multiply(network.rates(state))
    kept = np.minimum(gained.sum(axis=0) / np.maximum(lost.sum(axis=0), 1), 1)
    exits = sparse.csr_array(hazards.multiply(1 - kept))
    moves = hazards.multiply(kept / np.maximum(gained.sum(axis=0), 1e-300)) @ gained.T
    is_valid = np.isfinite(hazards.data).all() and (hazards.data >= 0).all()
    if not (is_valid and reached_from(moves.T > 0, exits.sum(axis=1) > 0).all()):
        return None
    solver = splu(sparse.csc_array(sparse.diags_array(hazards.sum(axis=1)) - moves))
    first = np.s_[:: numbers.shape[-1]]
    by_reaction = network.labels.by_reaction(exits.toarray())
    rates = {name: each.reshape(len(states), -1).sum(axis=1) for name, each in by_reaction.items()}
    shares = {name: solver.solve(rate)[first] for name, rate in rates.items() if rate.any()}
    return Stay(solver.solve(np.ones(len(states)))[first], shares)
