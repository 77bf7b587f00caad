"""Partly observed counts under the exact Markov chain, by a backend's forward algorithm."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compartmental.compiler.network import Network, compile_model
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import ONE
from compartmental.fitting.likelihoods.hidden import HiddenLikelihood, Pass, draw_row, reader
from compartmental.workflow.series.delays import positions


@dataclass
class ForwardLikelihood(HiddenLikelihood):
    @property
    def method_note(self) -> str:
        return "exact likelihood"

    def follow(self, values: Mapping[str, float], seed: int = 0, draws: int = 0) -> Pass:
        network, first = self.start(values)
        constants, found = self.constants(network, first), self.new_pass(draws)
        random = np.random.default_rng(seed)
        counter = {number: k for k, number in enumerate(self._counted)}

        def weigh(step: int, states: Array, counts: Array, mass: Array, frame: Array) -> Array:
            lookup = reader(network, self.grid[step], states, frame[None], constants)
            logs = np.zeros(len(states))
            for row in self.rows_at[step]:
                count = counts[:, counter[row.number]] if row.series.signal.is_incidence else None
                expected, more = law = row.series.law(row.index, count, lookup)
                if draws:
                    picked = random.choice(len(mass), draws, p=mass / mass.sum())
                    draw_row(found, row, law, picked, random)
                if not np.isnan(row.observed):
                    logs += row.series.noise.log_density(row.observed, expected, **more)
            return logs

        with np.errstate(all="ignore"):
            logs = self._prepared(network, values, bool(draws))(first, weigh)
        for step, rows in enumerate(self.rows_at):
            if seen := [row for row in rows if not np.isnan(row.observed)]:
                found.logs[seen[0].column] = logs[step]
                if logs[step] == -np.inf:
                    row = seen[0]
                    found.reason = (
                        f"'{row.series.title}' is {row.observed:g} at t = {self.grid[step]:g}, "
                        "and no path that agrees with the earlier rows gives that"
                    )
                    break
        return found

    @cached_property
    def _counted(self) -> list[int]:
        """The series of incidence, each of which has a counter."""
        return [number for number, each in enumerate(self.series) if each.signal.is_incidence]

    @cached_property
    def _kept(self) -> dict[bool, Callable[..., Array]]:
        return {}

    def _prepared(
        self, network: Network, values: Mapping[str, float], predicts: bool
    ) -> Callable[..., Array]:
        """The backend's algorithm, which is kept for its state spaces."""
        if network is not compile_model(self.watched) or self.weighs_counts(values):
            return self._prepare(network, self.channels(values), predicts)
        if predicts not in self._kept:
            self._kept[predicts] = self._prepare(network, self.channels({}), predicts)
        return self._kept[predicts]

    def _prepare(self, network: Network, channels: Array, predicts: bool) -> Callable[..., Array]:
        """Paths beyond an exact count are dropped early, except to predict it."""
        if (channels < 0).any() or (channels != np.round(channels)).any():
            raise CompartmentalError(
                f"the backend '{self.solver.backend.name}' counts by whole weights from 0",
                "Put a fraction in `reporting` instead of `incidence`.",
            )
        shape = (len(self.grid), len(self._counted))
        counted = np.zeros((*shape, network.n_channels), np.int64)
        most, reset = np.full(shape, np.inf), np.zeros(shape, bool)
        for k, number in enumerate(self._counted):
            each = self.series[number]
            assert each.since is not None
            is_exact = each.noise.exact and each.reporting == ONE and not predicts
            starts, ends = positions(self.grid, each.since), positions(self.grid, each.times)
            for start, end, seen in zip(starts, ends, each.observed, strict=True):
                counted[start + 1 : end + 1, k], reset[end, k] = channels[number], True
                most[start + 1 : end + 1, k] = seen if is_exact and not np.isnan(seen) else np.inf
        forward = self.solver.backend.forward
        assert forward is not None
        return forward(network, self.grid, counted, most, reset, self.options)
