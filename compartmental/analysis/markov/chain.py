"""A model as a continuous-time Markov chain on its numbered states."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from compartmental.analysis.markov.elimination import Elimination, ranked_classes
from compartmental.analysis.markov.enumeration import enumerate_chain
from compartmental.analysis.markov.passage import FirstPassage
from compartmental.compiler.conditions import counts_by_state, formula_at
from compartmental.compiler.network import Network, compile_model
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.loading import ModelLike, as_model
from compartmental.native.chain.state_space import StateSpace
from compartmental.plugin.options import Options, build_options, option


@dataclass(frozen=True, kw_only=True)
class _Limits(Options):
    full: bool = option(False, "Whether to list the states that cannot be reached as well.")
    max_states: int = option(1, "The most states.", least=1, most=2**31 - 2)
    max_memory: float | None = option(None, "GB allowed; by default half the machine's.", above=0)


def markov_chain(
    model: ModelLike,
    *,
    full: bool = False,
    bounds: Mapping[str, float] | None = None,
    max_states: int = 5_000_000,
    max_memory: float | None = None,
) -> MarkovChain:
    """List the states of a model's Markov chain, and the jumps between them.

    Args:
        model: A model, or its name or path.
        full: Whether to list every state that keeps the conservation laws, reachable or not.
        bounds: The largest values of compartments or their sums, such as `{"S + I": 200}`. A
            reaction that would pass one does not happen.
        max_states: More states than this are refused.
        max_memory: The GB allowed; by default half the machine's.

    Returns:
        The chain, which answers questions from the initial state.

    Raises:
        CompartmentalError: The model has events, rates that change or fractions, or is too large.
    """
    given = {"full": full, "max_states": max_states, "max_memory": max_memory}
    limits = build_options(_Limits, given, "markov_chain")
    network = compile_model(as_model(model))
    if network.features:
        raise CompartmentalError(
            f"a Markov chain with constant rates cannot honour what '{network.model.name}' has: "
            + "; ".join(network.features.values()),
            "Remove that from the model, or `run` it on a backend that can.",
        )
    remedy = "Use a smaller population."
    if (network.stoichiometry.sum(axis=0) > 0).any():
        name = network.labels.state(int(np.argmax(abs(network.conservation_laws).sum(axis=0) == 0)))
        remedy = f'If it can grow for ever, bound it, as in `bounds={{"{name}": 100}}`.'
    space = StateSpace(
        network,
        bounds=bounds,
        max_states=limits.max_states,
        max_memory=limits.max_memory,
        remedy=remedy,
    )
    return MarkovChain(network, *enumerate_chain(space, limits.full), limits.max_memory)


class MarkovChain:
    """A model's Markov chain on its numbered states. Get one from `markov_chain`.

    In its matrices, a jump goes from the column's state to the row's. Times, probabilities and
    distributions are those from the initial state.
    """

    def __init__(
        self,
        network: Network,
        states: Array,
        jumps: sparse.csc_array,
        start: int,
        max_memory: float | None,
    ) -> None:
        self._network = network
        self._jumps = jumps
        self._passage = FirstPassage(jumps.T, start, max_memory)
        states.flags.writeable = False
        self.states = states
        """One row of counts for each state."""
        self.columns = tuple(map(network.labels.state, range(network.n_states)))
        """What each column of `states` counts."""
        self.start = start
        """The number of the initial state."""
        self.absorbing = np.flatnonzero(np.diff(jumps.indptr) == 0)
        """The numbers of the states that are never left. They come first."""

    def __len__(self) -> int:
        return len(self.states)

    def __repr__(self) -> str:
        name = self._network.model.name
        absorbing = len(self.absorbing)
        return f"<MarkovChain of {name}: {len(self):,} states, {absorbing:,} absorbing>"

    @cached_property
    def generator(self) -> sparse.csc_array:
        """G in dp/dt = G p."""
        return self._jumps - sparse.diags_array(self._jumps.sum(axis=0), format="csc")

    @cached_property
    def embedded(self) -> sparse.csc_array:
        """The probabilities of the next jump. An absorbing state has 1 on the diagonal."""
        exits = self._jumps.sum(axis=0)
        jumps = self._jumps.copy()
        jumps.data /= np.repeat(exits, np.diff(jumps.indptr))
        return jumps + sparse.diags_array(1.0 * (exits == 0), format="csc")

    @cached_property
    def classes(self) -> Array:
        """The communicating class of each state. No jump leads to a class with a lower number."""
        return self._ranking[0].copy()

    @cached_property
    def recurrent(self) -> Array:
        """The numbers of the states whose class is never left."""
        labels = self._ranking[0]
        jumps = self._jumps.tocoo()
        left = labels[jumps.col[labels[jumps.row] != labels[jumps.col]]]
        return np.flatnonzero(~np.isin(labels, left))

    def index(self, state: Mapping[str, int] | Sequence[int] | Array) -> int:
        """Find a state.

        Args:
            state: All its counts in the order of `columns`, or enough of them by name.

        Returns:
            Its number.

        Raises:
            CompartmentalError: No state, or more than one, has these counts.
        """
        if not isinstance(state, Mapping):
            if np.shape(state) != (len(self.columns),):
                raise CompartmentalError(
                    f"a state has {len(self.columns)} counts: {', '.join(self.columns[:20])}",
                    'Give them all in that order, or by name as in `{"S": 99, "I": 1}`.',
                )
            state = dict(zip(self.columns, np.asarray(state).tolist(), strict=True))
        counts = counts_by_state(self._network, state)
        found = np.flatnonzero((self.states[:, list(counts)] == list(counts.values())).all(axis=1))
        if len(found) != 1:
            raise CompartmentalError(
                f"{f'{len(found):,} states have' if len(found) else 'no state has'} {dict(state)}",
                "Give more counts." if len(found) else "`full=True` adds the unreachable states.",
            )
        return int(found[0])

    def where(self, condition: str) -> Array:
        """Evaluate a condition in every state.

        Args:
            condition: A condition on the state, such as `"I >= 20"`.

        Returns:
            For each state, whether it meets the condition.
        """
        values = formula_at(self._network, condition, self.states, "the condition")
        if len(invalid := np.flatnonzero((values != 0) & (values != 1))):
            state = invalid[0]
            raise CompartmentalError(
                f"the condition '{condition}' is neither true nor false, but {values[state]:g}, "
                f"where {self._network.labels.describe(self.states[state])}",
                'Write a comparison, such as "I >= 20".',
            )
        return values == 1

    def longest_path(self) -> float:
        """Count the jumps on the longest way to absorption.

        Returns:
            Their number, which is infinite if a state can recur.
        """
        edges = self._passage.edges
        reached = np.flatnonzero(self._passage.reached(self._marked(self.absorbing)))
        is_all = len(reached) == len(self)
        depth = (self._ranking if is_all else ranked_classes(edges[reached][:, reached]))[1]
        return int(depth.max()) if len(depth) == len(reached) else math.inf

    def hitting_time(self, condition: str | None = None, *, conditional: bool = False) -> float:
        """Compute the mean time until a condition is first met.

        Args:
            condition: A condition on the state, such as `"I >= 20"`. By default, absorption.
            conditional: Whether to average only over the paths that meet it.

        Returns:
            The mean time. Unless `conditional`, it is infinite if the condition may never be met.
        """
        return self._passage.mean_time(self._goal(condition), conditional)

    def hitting_probability(self, condition: str | None = None) -> float:
        """Compute the probability that a condition is ever met.

        Args:
            condition: A condition on the state, such as `"I >= 20"`. By default, absorption.

        Returns:
            The probability.
        """
        return self._passage.probability(self._goal(condition))

    def absorption_probabilities(self) -> Array:
        """Compute where the chain ends.

        Returns:
            The probability of ending in each of the `absorbing` states.
        """
        return self._class_probabilities()[self._ranking[0][self.absorbing]]

    def stationary(self) -> Array:
        """Compute the long-run distribution.

        Returns:
            The probability of each state.
        """
        probabilities = self._class_probabilities()[self._ranking[0]]
        return (
            probabilities
            * Elimination(
                self._passage.edges, probabilities > 0, self._passage.max_memory
            ).stationary()
        )

    def quasi_stationary(self, condition: str | None = None) -> Array:
        """Compute the long-run distribution, given that a condition has held all along.

        Args:
            condition: A condition on the state. By default it is that somebody is infected, or
                for a model without `infected`, that there is no absorption.

        Returns:
            The probability of each state.

        Raises:
            CompartmentalError: The condition fails at the start, or there is no convergence.
        """
        if condition is not None:
            alive = self.where(condition)
        elif self._network.model.infected:
            alive = self.states @ self._network.infected > 0
        else:
            alive = ~self._marked(self.absorbing)
        if not alive[self.start]:
            raise CompartmentalError(
                "there is no quasi-stationary distribution: its condition fails at the start",
                "Start with somebody infected, or give a condition that the initial state meets.",
            )
        return self._passage.quasi_stationary(alive)

    @cached_property
    def _ranking(self) -> tuple[Array, Array]:
        return ranked_classes(self._passage.edges)

    def _marked(self, numbers: Array) -> Array:
        return np.bincount(numbers, minlength=len(self)) > 0

    def _goal(self, condition: Any) -> Array:
        return self._marked(self.absorbing) if condition is None else self.where(condition)

    def _class_probabilities(self) -> Array:
        """For each class, the probability of ending in it."""
        labels = self._ranking[0]
        closed = self._marked(self.recurrent)
        ends = np.bincount(labels, closed & self._passage.reached(closed)) > 0
        return 1.0 * ends if ends.sum() == 1 else np.bincount(labels, self._passage.entries(closed))
