"""Partly observed counts under the exact Markov chain, by a backend's forward algorithm."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from compartmental.compiler.network import Network, compile_model
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import ONE
from compartmental.fitting.likelihoods.hidden import (
    DataPass,
    HiddenLikelihood,
    ObservedRow,
    StateValues,
    ValueLookup,
)
from compartmental.fitting.likelihoods.particle_filter import ParticleFilter
from compartmental.fitting.likelihoods.series import SeriesLikelihood
from compartmental.workflow.cases import CaseSolver
from compartmental.workflow.series.delays import positions

_PARTICLES = 2000


@dataclass
class ForwardLikelihood(HiddenLikelihood):
    typical: Mapping[str, float] = field(default_factory=dict)
    """Values of the unknowns with no special number, as a particle filter needs."""

    @property
    def method_note(self) -> str:
        return "exact likelihood"

    def follow(self, values: Mapping[str, float], seed: int = 0, draws: int = 0) -> DataPass:
        network, first = self.start(values)
        common = self.common_values(network, first)
        found = self.new_pass(values, draws)
        random = np.random.default_rng(seed)

        def weigh(step: int, states: Array, counters: Array, mass: Array, frame: Array) -> Array:
            current = StateValues(network, self.grid[step], states, frame[None])

            def lookup(name: str, at: int) -> Array:
                return common[name][at, None] if name in common else current[name]

            logs = np.zeros(len(states))
            for row in self._rows_at[step]:
                distribution = row.distribution(lookup, self._counts(row, counters, lookup))
                if draws:
                    picked = random.choice(len(mass), draws, p=mass / mass.sum())
                    found.record_draws(row, distribution, picked, random)
                if not math.isnan(row.observed):
                    logs += row.log_density(distribution)
            return logs

        with np.errstate(all="ignore"):
            logs = self._prepared(network, values, bool(draws))(first, weigh)
        for step, rows in enumerate(self._rows_at):
            row = next((row for row in rows if not math.isnan(row.observed)), None)
            if row is None:
                continue
            found.logs[row.column] = logs[step]
            if logs[step] == -np.inf:
                found.reason = (
                    f"'{row.series.title}' is {row.observed:g} at t = {self.grid[step]:g}, "
                    "and no path that agrees with the earlier rows gives that"
                )
                break
        return found

    def for_trajectories(self) -> SeriesLikelihood:
        """The forward algorithm has each time's distribution but no paths, which a filter has."""
        registry = self.solver.registry
        backend = registry.preferred(
            lambda each: each.exact and each.stepper is not None, "draw whole trajectories"
        )
        solver = CaseSolver(backend.name, {}, registry)
        options = solver.job(self.watched, until=self.until).options
        common = self.model, solver, self.calendar, self.watched, self.series, options
        return ParticleFilter(*common, particles=_PARTICLES, typical=self.typical)

    def _counts(self, row: ObservedRow, counters: Array, lookup: ValueLookup) -> Array | None:
        """A row's incidence by cell and state. The chain counts only the row's total."""
        if not row.series.signal.is_incidence:
            return None
        shares = row.observation.shares[row.cells, None]
        if len(shares) > 1:
            factors = row.distribution(lookup, np.eye(len(shares))).expected
            if not np.allclose(factors, factors.flat[0], rtol=1e-12, atol=0):
                raise CompartmentalError(
                    f"the backend '{self.solver.backend.name}' cannot fit '{row.series.title}', "
                    "whose reporting changes within the row that ends at t = "
                    f"{row.series.times[row.index]:g}",
                    "Use a stochastic backend, such as `ssa`.",
                )
        return np.asarray(shares * counters[:, self._counter_of[row.number]])

    @cached_property
    def _rows_at(self) -> list[list[ObservedRow]]:
        """The rows that end at each time of the grid."""
        rows: list[list[ObservedRow]] = [[] for _ in self.grid]
        times = np.concatenate([each.times for each in self.series])
        for row, step in zip(self.rows, positions(self.grid, times).tolist(), strict=True):
            rows[step].append(row)
        return rows

    @cached_property
    def _counter_of(self) -> dict[int, int]:
        """For the position of each series of incidence, the number of its counter."""
        counted = [number for number, each in enumerate(self.series) if each.signal.is_incidence]
        return {number: counter for counter, number in enumerate(counted)}

    @cached_property
    def _algorithms(self) -> dict[bool, Callable[..., Array]]:
        return {}

    def _prepared(
        self, network: Network, values: Mapping[str, float], predicts: bool
    ) -> Callable[..., Array]:
        """The backend's algorithm. It is cached where possible, since it holds the state spaces."""
        if network is not compile_model(self.watched) or self.weighs_counts(values):
            return self._prepare(network, self.channels(values), predicts)
        if predicts not in self._algorithms:
            self._algorithms[predicts] = self._prepare(network, self.channels({}), predicts)
        return self._algorithms[predicts]

    def _prepare(self, network: Network, channels: Array, predicts: bool) -> Callable[..., Array]:
        """Paths that exceed an exactly observed count are dropped early, except to predict it."""
        if (channels < 0).any() or (channels != np.round(channels)).any():
            raise CompartmentalError(
                f"the backend '{self.solver.backend.name}' counts by whole weights from 0",
                "Put a fraction in `reporting` instead of `incidence`.",
            )
        shape = (len(self.grid), len(self._counter_of))
        counted = np.zeros((*shape, network.n_channels), np.int64)
        most = np.full(shape, np.inf)
        reset = np.zeros(shape, bool)
        for number, counter in self._counter_of.items():
            each = self.series[number]
            is_exact = not predicts and each.noise.exact and each.signal.reporting == ONE
            starts = positions(self.grid, each.starts)
            ends = positions(self.grid, each.times)
            for start, end, seen in zip(starts, ends, each.observed, strict=True):
                counted[start + 1 : end + 1, counter] = channels[number]
                reset[end, counter] = True
                if is_exact:
                    most[start + 1 : end + 1, counter] = seen
        forward = self.solver.backend.forward
        assert forward is not None
        return forward(network, self.grid, counted, most, reset, self.options)
