"""The disease-free state, in which R0 and the outbreak probability are computed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from compartmental.compiler.network import Network, compile_model, written_initial
from compartmental.errors import CompartmentalError, suggest
from compartmental.expressions.evaluation import Array
from compartmental.spec.changes import settable
from compartmental.spec.model import definition_of, with_trial_values


def disease_free_state(network: Network, given: Mapping[str, Any] | None = None) -> Array:
    """The initial state with the infected made susceptible, and then the `given` counts."""
    state = without_cases(network, written_initial(network))
    if given is None:
        return state
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise CompartmentalError(
            "`state` must map compartments to counts", 'Write `state={"S": 221, "R": 0}`.'
        )
    model = network.model
    named = np.zeros(network.n_states, bool)
    for key in given:
        name, index = settable(definition_of(model), key)
        if name not in model.compartments:
            raise CompartmentalError(
                f"`state` takes compartments, and '{name}' is a parameter",
                f"Set it with `with_values`. {suggest('', model.compartments, 'compartments')}",
            )
        named[network.labels.state_numbers(name)[index]] = True
    state[named] = written_initial(compile_model(with_trial_values(model, given)))[named]
    if len(ill := np.flatnonzero(state * network.infected)):
        raise CompartmentalError(
            f"`state` must be free of disease, but it has {network.labels.state(ill[0])} = "
            f"{state[ill[0]]:g}",
            "Leave the infected out. `with_values` sets the first cases.",
        )
    return state


def fully_susceptible_state(network: Network) -> Array:
    """The disease-free state with the immune made susceptible too.

    The immune are those who cannot be infected where they are, but who can be traced back to a
    compartment where they could be.
    """
    others = ~susceptible_states(network) & ~network.counters
    shares = origins(network, 1.0 * others)
    state = disease_free_state(network)
    return state * (shares.sum(axis=1) == 0) + state @ shares


def susceptible_states(network: Network) -> Array:
    """For each state, whether an infection takes people from it."""
    lost = (-network.stoichiometry).maximum(0)
    return (lost @ network.infections > 0) & (network.infected == 0)


def without_cases(network: Network, states: Array) -> Array:
    """The states with each case returned to the compartment that it was infected from."""
    return states * (1 - network.infected) + states @ origins(network, network.infected)


def origins(network: Network, leaving: Array) -> sparse.csr_array:
    """For each state marked as `leaving`, the fraction of its people that came from each other.

    A case is traced back along its moves to the nearest infections, which are those of its own
    stratum. They share it in proportion to their incidence, so a perfect vaccine gets none. An
    infection that takes from no compartment, such as an infected birth, returns nobody.
    """
    change = network.stoichiometry
    diagonal = sparse.diags_array
    gained, lost = diagonal(leaving) @ change.maximum(0), (-change).maximum(0)
    sources, moved = diagonal(1 - leaving) @ lost, diagonal(leaving) @ lost
    taken = sources.sum(axis=0)
    is_entry = (taken > 0) & (leaving @ change > 1e-12)
    # In `S -> I + W`, the person goes to I. W is also made from nothing, like pathogen in water.
    is_shed = gained @ (lost.sum(axis=0) == 0) > 0
    has_person = ~is_shed @ gained > 0
    gained = gained - diagonal(1.0 * is_shed) @ gained @ diagonal(1.0 * (is_entry & has_person))
    moves = gained @ diagonal(1.0 * ~is_entry) @ moved.T
    entries = gained @ diagonal(is_entry * _incidence(network))
    is_traced = entries.sum(axis=1) > 0
    while (following := ~is_traced & (moves @ is_traced > 0)).any():
        entries = entries + diagonal(1.0 * following) @ moves @ entries
        is_traced |= following
    shares = diagonal(1 / np.where(is_traced, entries.sum(axis=1), 1)) @ entries
    per_case = diagonal(1 / np.maximum(gained.sum(axis=0) - moved.sum(axis=0), 1))
    return sparse.csr_array(shares @ per_case @ sources.T)


def _incidence(network: Network) -> Array:
    """The rates with a few infected everywhere. All are positive, so that they can be weights."""
    state = written_initial(network)
    few = 1e-6 * (np.abs(state).sum() or 1)
    rates = network.rates(np.where(network.infected, few, np.where(state == 0, 1e-40, state)))
    return np.where(np.isfinite(rates) & (rates > 1e-200), rates, 1e-200)
