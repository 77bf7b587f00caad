"""The rate at which one case makes each channel fire: the input to R0 and its relatives."""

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

# Slopes are taken just above zero, where `max(0, I)` and `if(I > 0, ...)` take the right branch.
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
    """*Kinds* are the infected states; only the channels that change one of them are kept.

    Methods take rows of states, with a time and a row of settings for each.
    """

    def __init__(self, network: Network, purpose: str) -> None:
        self.network, self.purpose = network, purpose
        require_infected(network, purpose)
        self.kinds = np.flatnonzero(network.infected)
        change = sparse.csc_array(network.stoichiometry[self.kinds])
        self.channels = np.flatnonzero(abs(change).sum(axis=0))
        self.gained = sparse.csr_array(change[:, self.channels].maximum(0))
        self.lost = sparse.csr_array((-change[:, self.channels]).maximum(0))
        self.is_infection = network.infections[self.channels] > 0
        self.size = len(self.kinds) * max(network.n_channels, len(self.kinds))
        """How many numbers it takes to hold the slopes at one state."""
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
        self.require_sound_rates(free)
        return rates

    def disease_free(self, free: Array, times: Array, settings: Array | None = None) -> Array:
        """Rows by channels by kinds: the rates for each case, in states free of disease."""
        self._refuse_other_sources(free, times, settings)
        possible = self._possible(free, times, settings)
        slopes = self._slopes(self._with_cases(free, _FEWER * possible), times, settings)
        before = self._slopes(self._with_cases(free, _FEW * possible), times, settings)
        for each in (slopes, before):
            each[~np.broadcast_to(possible[:, None], each.shape)] = 0
        steep = ~(np.abs(slopes) <= np.abs(before) * (1 + 1e-9))
        self._refuse(steep, "has no finite slope in '{}' when nobody is infected")
        rates = self._rates(self._with_cases(free, _FEWER * possible), times, settings)
        jumps = np.abs(rates) > _FEW * np.abs(slopes).sum(axis=2) + _FEWER
        self._refuse(jumps[..., None] & (self.takes | ~self.removes), "jumps as '{}' rises from 0")
        slopes[np.abs(slopes) < np.abs(before) * (1 - 1e-9)] = 0  # a higher power, such as I^2
        self._refuse(slopes < 0, "falls below 0 as '{}' rises from 0")
        others = self.takes.sum(axis=1, keepdims=True) - self.takes > 0
        self._refuse((slopes > 0) & others, "grows with '{}' even if there is nobody to remove")
        slopes[self._lacks_reactants(free)] = 0
        return slopes

    def during_epidemic(self, states: Array, free: Array, times: Array, settings: Array) -> Array:
        """As `disease_free`, during an epidemic: each rate is shared among the cases that cause it.

        A slope will not do here: that of S I / N by I counts the growth of N as well.
        """
        self.disease_free(free, times, settings)
        possible = self._possible(free, times, settings) | (states[:, self.kinds] > 0)
        counts = np.maximum(states[:, self.kinds], _FEWER * possible)
        states = self._with_cases(states, counts)
        slopes = np.maximum(self._slopes(states, times, settings), 0)
        cause = self._attribution.per_case(states, times, settings, self.kinds)[:, self.channels]
        cause = np.where((cause > 0).any(axis=2, keepdims=True), np.maximum(cause, 0), slopes)
        limit = np.where(self.removes, np.where(self.takes, slopes, 0), cause)
        cause = np.where(possible[:, None], np.where(self.removes, self.takes, cause), 0)
        weight = np.einsum("rck,rk->rc", cause, counts)
        rates = np.maximum(self._rates(states, times, settings), 0)
        # With next to no cases the quotient is rounding error, and its limit is taken.
        rare = weight <= _RARE * cause.sum(axis=2) * np.abs(states).sum(axis=1, keepdims=True)
        shared = cause * (rates / np.where(rare, 1, weight))[..., None]
        shared = np.where(rare[..., None], np.where(cause > 0, limit, 0), shared)
        self._refuse(~np.isfinite(shared), "is not finite for each case in '{}'")
        return shared

    def require_sound_rates(self, free: Array) -> None:
        """Refuse rates whose slopes in this disease-free state misstate what the first cases do."""
        network, start = self.network, np.zeros(1)
        possible = self._possible(free[None], start, None)[0]
        few = self._with_cases(free, _FEW * possible)
        self._refuse_net_rates(few)
        remedy = "Test for any cases at all, as in `if(I > 0, ...)`, or leave the test out."
        in_individuals = np.abs(free).sum() >= 2
        if in_individuals:
            for name, switch in early_switches(network, few, self.kinds[possible]):
                raise self._error(f"`{switch}` in '{name}' changes with the first case", remedy)
        idle = self.is_infection & (network.rates(few)[self.channels] == 0)
        if (idle & ~self._lacks_reactants(free)).any():
            several = _SEVERAL if in_individuals else 1e-3 * np.abs(free).sum()
            rates = network.rates(self._with_cases(free, several * np.diag(possible)))
            # A rate such as 1 - exp(-I / N) is also 0 there, by rounding, but it has a slope.
            idle &= ~(self._slopes(few[None], start, None)[0] > 0).any(axis=1)
            late = (rates[:, self.channels] > 0) & idle & ~self._lacks_reactants(free)
            self._refuse(late.T[None], "is 0 until there are several cases in '{}'")

    def _refuse_net_rates(self, few: Array) -> None:
        """Infections less recoveries as one rate: it is negative when nobody is left to infect."""
        ill = self.network.infected
        probes = np.array([few * ill, few + 1e30 * ill])
        negative = (self.network.rates(probes)[:, self.channels] < 0) & self.is_infection
        # Where `N - I` stands for the susceptibles, a sound rate is negative beyond N too.
        negative[1] &= ~self.takes.any()
        for channel in self.channels[negative.any(axis=0)]:
            raise self._error(
                f"the rate of '{self.network.labels.channel(channel)}' can be negative",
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

    def _slopes(self, states: Array, times: Array, settings: Array | None) -> Array:
        slopes = self.network.rate_slopes(states, times, self.kinds, settings=settings)
        slopes = slopes[:, self.channels]
        # A stage's part of a rate is `rate * stage / total`, whose slopes by the other stages
        # cancel only up to rounding.
        needs = self.network.reactants[self.kinds][:, self.channels].T.toarray() > 0
        own = np.where(needs, np.abs(slopes), 0).max(axis=2, keepdims=True)
        return np.where(~needs & (np.abs(slopes) < 1e-12 * own), 0, slopes)

    def _rates(self, states: Array, times: Array, settings: Array | None) -> Array:
        return self.network.rates(states, times, settings=settings)[:, self.channels]

    def _refuse_other_sources(self, free: Array, times: Array, settings: Array | None) -> None:
        """Empty compartments are filled too, to find a carrier that `infected` leaves out."""
        filled = free + (1 - self.network.infected) * (1e-3 * np.abs(free).max() or 1)
        for states in (free, filled):
            rates = self._rates(states, times, settings)
            for row, channel in np.argwhere(np.abs(rates) > 0)[:1]:
                name = self.network.labels.channel(self.channels[channel])
                remedy = "Make its rate proportional to the cases, as in `gamma * I`."
                if self.is_infection[channel]:
                    remedy = LIST_ALL_CARRIERS
                when = f" at t = {times[row]:g}" if times[row] else ""
                raise self._error(f"'{name}' can happen{when} while nobody is infected", remedy)

    def _refuse(self, faults: Array, how: str) -> None:
        if faults.any():
            _, channel, kind = np.argwhere(faults)[0]
            labels = self.network.labels
            raise self._error(
                f"the rate of '{labels.channel(self.channels[channel])}' "
                + how.format(labels.state(self.kinds[kind])),
                "It needs rates that are proportional to the cases while these are few.",
            )

    def _error(self, reason: str, remedy: str) -> CompartmentalError:
        return CompartmentalError(f"{self.purpose} is not defined: {reason}", remedy)
