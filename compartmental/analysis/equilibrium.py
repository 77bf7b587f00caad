"""Steady states and their stability."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from compartmental.analysis.case_rates import LIST_ALL_CARRIERS, require_infected
from compartmental.analysis.disease_free import disease_free_state
from compartmental.compiler.network import Network, compile_model, structure_of, written_frame
from compartmental.compiler.steady_state import Ode, continuum_error, steady_state
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.interrupts import safe_interrupts
from compartmental.loading import ModelLike, as_model
from compartmental.spec.model import Model, definition_of, with_trial_values


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A steady state of a model's ODE, as `equilibrium` gives it."""

    state: Mapping[str, Any]
    """The count of each compartment: a float, or an array over its strata."""
    stable: bool
    """Whether every small change that keeps the conservation laws dies away."""
    eigenvalues: Array
    """Those of the Jacobian within the conservation laws, the largest real part first."""
    _network: Network = field(repr=False)
    _counts: Array = field(repr=False)

    @cached_property
    def model(self) -> Model:
        """The same model, starting in this state, stages included."""
        shares = {}
        for name in self.state:
            stages = self._counts[self._network.labels.state_numbers(name)]
            if stages[..., 1:].any():
                stages[..., 0] += stages.sum(axis=-1) == 0
                shares[name] = stages / stages.sum(axis=-1, keepdims=True)
        definition = definition_of(with_trial_values(self._network.model, self.state))
        return Model(replace(definition, stage_shares=shares, starts_at_equilibrium=False))


@safe_interrupts()
def equilibrium(model: ModelLike, *, disease_free: bool = False) -> Equilibrium:
    """Find the steady state that a model's initial counts lead to.

    Time stands at 0, before any event or intervention.

    Args:
        model: A model, or its name or path.
        disease_free: Whether to make the infected susceptible first, which gives the steady state
            without the disease.

    Returns:
        Its `state`, whether it is `stable`, its `eigenvalues`, and a `model` that starts there.

    Raises:
        CompartmentalError: If the model settles into a cycle, has a continuum of steady states,
            grows without end or does not settle.
    """
    network = compile_model(as_model(model))
    structure, frame = structure_of(network), written_frame(network)
    if disease_free:
        counts = disease_free_equilibrium(network)
    else:
        counts = steady_state(structure, frame, frame[network.state_slots])
    ode = Ode.of(structure, frame)
    people = counts[ode.moving]
    values = ode.eigenvalues(people, ode.conservation_laws([people]))
    if (values == 0).any():
        raise continuum_error()
    state = {n: a if a.ndim else float(a) for n, a in network.labels.by_compartment(counts).items()}
    return Equilibrium(
        MappingProxyType(state), bool((values.real < 0).all()), values, network, counts
    )


def disease_free_equilibrium(network: Network) -> Array:
    """The steady state that is reached once the infected are made susceptible."""
    require_infected(network, "a disease-free state")
    start = disease_free_state(network)
    counts = steady_state(structure_of(network), written_frame(network), start)
    if len(ill := np.flatnonzero(counts * network.infected)):
        raise CompartmentalError(
            f"there is no disease-free state: {network.labels.state(ill[0])} fills up even when "
            "nobody is infected",
            LIST_ALL_CARRIERS,
        )
    return counts
