"""The per-case rate of each channel, from which R0 and the outbreak probability are computed."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from compartmental.analysis.attribution import Attribution
from compartmental.analysis.event_transmission import refuse_transmission_by_events
from compartmental.analysis.graphs import reached_from
from compartmental.analysis.thresholds import early_switches
from compartmental.compiler.network import Network, compile_model, structure_of, written_initial
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.memory import machine_memory
from compartmental.spec.model import Model, definition_of

# Derivatives are taken just above 0, where `max(0, I)` and `if(I > 0, ...)` take the right branch.
_FEW, _FEWER = 2.0**-200, 2.0**-400
_RARE = 1e-9
_SEVERAL = 5
LIST_ALL_CARRIERS = (
    "List every compartment that carries the infection under `infected`, and set any importation "
    "to 0."
)


def network_at_start(model: Model) -> Network:
    """The network of a model in which nothing happens at time 0 but its scheduled interventions."""
    definition = definition_of(model)
    refuse_transmission_by_events(definition)
    if not definition.interventions:
        return compile_model(model)
    scheduled = {name: each for name, each in definition.interventions.items() if not each.when}
    return compile_model(Model(replace(definition, events={}, interventions=scheduled)))


def require_infected(network: Network, purpose: str) -> None:
    if not network.model.infected:
        raise CompartmentalError(
            f"{purpose} needs to know who is infected in '{network.model.name}'",
            "Add a line such as `infected: [I]` to the model.",
        )


class CaseRates:
    """The rate at which one case of each kind makes each channel fire.

    The *kinds* are the infected states. Only the channels that change one of them are kept. Methods
    take rows of states, with a time and a row of settings for each. `purpose` names the quantity
    being computed, for error messages.
    """

    def __init__(self, network: Network, purpose: str) -> None:
        self.network = network
        self.purpose = purpose
        require_infected(network, purpose)
        self.kinds = np.flatnonzero(network.infected)
        change = sparse.csc_array(network.stoichiometry[self.kinds])
        self.channels = np.flatnonzero(abs(change).sum(axis=0))
        self.gained = sparse.csr_array(change[:, self.channels].maximum(0))
        self.lost = sparse.csr_array((-change[:, self.channels]).maximum(0))
        self.is_infection = network.infections[self.channels] > 0
        self.size = len(self.kinds) * max(network.n_channels, len(self.kinds))
        """The number of derivatives at one state."""
        if 40 * self.size > machine_memory():
            raise CompartmentalError(
                f"{purpose} of {len(self.kinds):,} infected strata does not fit in memory",
                "Use fewer strata or stages.",
            )
        self.takes = self.lost.T.toarray() > 0
        """Channels by kinds: whether the channel removes such a case."""
        self.removes = self.takes.any(axis=1, keepdims=True)

    def at_start(self, free: Array) -> Array:
        """Channels by kinds: the rates for each case at time 0, in one disease-free state.

        The network must come from `network_at_start`.
        """
        network = self.network
        settings = network.settings_at([0]) if structure_of(network).written.interventions else None
        rates = self.disease_free(free[None], np.zeros(1), settings)[0]
        self.require_valid_rates(free)
        return rates

    def disease_free(self, free: Array, times: Array, settings: Array | None = None) -> Array:
        """Rows by channels by kinds: the rates for each case, in states free of disease."""
        self._refuse_other_sources(free, times, settings)
        possible = self._possible(free, times, settings)
        derivatives = self._derivatives(self._with_cases(free, _FEWER * possible), times, settings)
        before = self._derivatives(self._with_cases(free, _FEW * possible), times, settings)
        for each in (derivatives, before):
            each[~np.broadcast_to(possible[:, None], each.shape)] = 0
        steep = ~(np.abs(derivatives) <= np.abs(before) * (1 + 1e-9))
        self._refuse(steep, "has no finite derivative by '{}' when nobody is infected")
        rates = self._rates(self._with_cases(free, _FEWER * possible), times, settings)
        jumps = np.abs(rates) > _FEW * np.abs(derivatives).sum(axis=2) + _FEWER
        self._refuse(jumps[..., None] & (self.takes | ~self.removes), "jumps as '{}' rises from 0")
        derivatives[np.abs(derivatives) < np.abs(before) * (1 - 1e-9)] = (
            0  # a higher power, such as I^2
        )
        self._refuse(derivatives < 0, "falls below 0 as '{}' rises from 0")
        others = self.takes.sum(axis=1, keepdims=True) - self.takes > 0
        self._refuse(
            (derivatives > 0) & others, "grows with '{}' even if there is nobody to remove"
        )
        derivatives[self._lacks_reactants(free)] = 0
        return derivatives

    def during_epidemic(self, states: Array, free: Array, times: Array, settings: Array) -> Array:
        """The per-case rates during an epidemic. Each rate is shared among the cases that cause it.

        A derivative would be wrong here: that of S I / N by I includes the growth of N.
        """
        self.disease_free(free, times, settings)
        possible = self._possible(free, times, settings) | (states[:, self.kinds] > 0)
        counts = np.maximum(states[:, self.kinds], _FEWER * possible)
        states = self._with_cases(states, counts)
        derivatives = np.maximum(self._derivatives(states, times, settings), 0)
        cause = self._attribution.per_case(states, times, settings, self.kinds)[:, self.channels]
        cause = np.where((cause > 0).any(axis=2, keepdims=True), np.maximum(cause, 0), derivatives)
        limit = np.where(self.removes, np.where(self.takes, derivatives, 0), cause)
        cause = np.where(possible[:, None], np.where(self.removes, self.takes, cause), 0)
        weight = np.einsum("rck,rk->rc", cause, counts)
        rates = np.maximum(self._rates(states, times, settings), 0)
        # With almost no cases the quotient is only rounding error, so its limit is used.
        rare = weight <= _RARE * cause.sum(axis=2) * np.abs(states).sum(axis=1, keepdims=True)
        shared = cause * (rates / np.where(rare, 1, weight))[..., None]
        shared = np.where(rare[..., None], np.where(cause > 0, limit, 0), shared)
        self._refuse(~np.isfinite(shared), "is not finite for each case in '{}'")
        return shared

    def require_valid_rates(self, free: Array) -> None:
        """Refuse rates whose derivatives in this state do not describe what the first cases do."""
        network = self.network
        start = np.zeros(1)
        possible = self._possible(free[None], start, None)[0]
        few = self._with_cases(free, _FEW * possible)
        self._refuse_net_rates(few)
        remedy = "Check for any cases at all, as in `if(I > 0, ...)`, or leave the condition out."
        in_individuals = np.abs(free).sum() >= 2
        if in_individuals:
            for name, switch in early_switches(network, few, self.kinds[possible]):
                raise self._error(f"`{switch}` in '{name}' changes with the first case", remedy)
        idle = self.is_infection & (network.rates(few)[self.channels] == 0)
        if (idle & ~self._lacks_reactants(free)).any():
            several = _SEVERAL if in_individuals else 1e-3 * np.abs(free).sum()
            rates = network.rates(self._with_cases(free, several * np.diag(possible)))
            # A rate such as 1 - exp(-I / N) also rounds to 0 there, but its derivative is positive.
            idle &= ~(self._derivatives(few[None], start, None)[0] > 0).any(axis=1)
            late = (rates[:, self.channels] > 0) & idle & ~self._lacks_reactants(free)
            self._refuse(late.T[None], "is 0 until there are several cases in '{}'")

    def _refuse_net_rates(self, few: Array) -> None:
        """Refuse a rate of infections minus recoveries, which is negative without susceptibles."""
        ill = self.network.infected
        probes = np.array([few * ill, few + 1e30 * ill])
        negative = (self.network.rates(probes)[:, self.channels] < 0) & self.is_infection
        # Where `N - I` stands for the susceptibles, a valid rate is also negative beyond N.
        negative[1] &= ~self.takes.any()
        if len(channels := self.channels[negative.any(axis=0)]):
            raise self._error(
                f"the rate of '{self.network.labels.channel(channels[0])}' can be negative",
                "Write what adds cases and what removes them as separate reactions.",
            )

    @cached_property
    def _attribution(self) -> Attribution:
        return Attribution(self.network)

    def _with_cases(self, states: Array, counts: Array) -> Array:
        states = states + np.zeros((*counts.shape[:-1], 1))
        states[..., self.kinds] = counts
        return states

    def _lacks_reactants(self, free: Array) -> Array:
        empty = (free <= 0) & (self.network.infected == 0)
        return empty @ self.network.reactants[:, self.channels] > 0

    def _possible(self, free: Array, times: Array, settings: Array | None) -> Array:
        """Rows by kinds: whether there can be such a case. An empty stratum has none."""
        starts = (self.is_infection & ~self._lacks_reactants(free)) @ self.gained.T > 0
        starts |= written_initial(self.network)[self.kinds] > 0
        rates = self._rates(free + _FEW * self.network.infected, times, settings)
        moves = self.lost @ sparse.diags_array(1.0 * (rates != 0).any(axis=0)) @ self.gained.T
        patterns, which = np.unique(starts, axis=0, return_inverse=True)
        return np.array([reached_from(moves, pattern) for pattern in patterns])[which.ravel()]

    def _derivatives(self, states: Array, times: Array, settings: Array | None) -> Array:
        derivatives = self.network.rate_slopes(states, times, self.kinds, settings=settings)
        derivatives = derivatives[:, self.channels]
        # A stage's part of a rate is `rate * stage / total`, whose derivatives by the other stages
        # cancel only up to rounding.
        needs = self.network.reactants[self.kinds][:, self.channels].T.toarray() > 0
        own = np.where(needs, np.abs(derivatives), 0).max(axis=2, keepdims=True)
        return np.where(~needs & (np.abs(derivatives) < 1e-12 * own), 0, derivatives)

    def _rates(self, states: Array, times: Array, settings: Array | None) -> Array:
        return self.network.rates(states, times, settings=settings)[:, self.channels]

    def _refuse_other_sources(self, free: Array, times: Array, settings: Array | None) -> None:
        """Refuse infection without cases.

        Empty compartments are also tried with people in them, to find a carrier that `infected`
        leaves out.
        """
        filled = free + (1 - self.network.infected) * (1e-3 * np.abs(free).max() or 1)
        for states in (free, filled):
            rates = self._rates(states, times, settings)
            if len(active := np.argwhere(np.abs(rates) > 0)):
                row, channel = active[0]
                name = self.network.labels.channel(self.channels[channel])
                remedy = "Make its rate proportional to the cases, as in `gamma * I`."
                if self.is_infection[channel]:
                    remedy = LIST_ALL_CARRIERS
                when = f" at t = {times[row]:g}" if times[row] else ""
                raise self._error(f"'{name}' can happen{when} while nobody is infected", remedy)

    def _refuse(self, invalid: Array, how: str) -> None:
        if invalid.any():
            _, channel, kind = np.argwhere(invalid)[0]
            labels = self.network.labels
            raise self._error(
                f"the rate of '{labels.channel(self.channels[channel])}' "
                + how.format(labels.state(self.kinds[kind])),
                "It needs rates that are proportional to the cases while these are few.",
            )

    def _error(self, reason: str, remedy: str) -> CompartmentalError:
        return CompartmentalError(f"{self.purpose} is not defined: {reason}", remedy)
