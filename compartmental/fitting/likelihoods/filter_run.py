"""One pass of a particle filter: the steps that advance, weigh and resample its particles."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from compartmental.compiler.network import Network
from compartmental.expressions.evaluation import Array
from compartmental.fitting.likelihoods.filter_schedule import FilterSchedule
from compartmental.fitting.likelihoods.hidden import DataPass, ObservedRow, StateValues
from compartmental.workflow.series.observation import RowDistribution

if TYPE_CHECKING:
    from compartmental.fitting.likelihoods.particles import Particles


@dataclass
class FilterRun:
    """The particles at one stop of the schedule."""

    particles: Particles
    network: Network
    grid: Array
    schedule: FilterSchedule
    additions: list[tuple[Array, Array]]
    """For each stop, what the particles add to their tally."""
    common: Mapping[str, Array]
    """The variables that are the same in all particles, by time and stratum."""
    random: np.random.Generator
    step: int = 0
    observed_rows: list[ObservedRow] = field(default_factory=list)
    """The rows of this stop that have an observation."""
    _counts: dict[int, Array] = field(default_factory=dict)
    """The incidence of this stop's rows by cell and particle, under the `id` of each."""
    _values: dict[int, dict[str, Array]] = field(default_factory=dict)
    """Variables by particle and stratum, under the positions in the grid that were read."""
    _kept: dict[int, dict[str, Array]] = field(default_factory=dict)
    """Those of earlier stops that a later row reads."""

    def advance(self, step: int) -> None:
        """Take the particles to a stop, and take the incidence of its rows out of the tally."""
        stops = self.schedule.stops
        stop = stops[step]
        self.particles.advance(float(self.grid[step]), *self.additions[step])
        self.step = step
        self._values = {}
        if self._kept:
            self._kept = {k: v for k, v in self._kept.items() if stops[k].last_use >= step}
        if stop.keep:
            self._kept[step] = {name: self._lookup(name, step).copy() for name in stop.keep}
        tally = self.particles.tally
        self._counts = {}
        for row in stop.rows:
            if row.number in self.schedule.slots:
                slots = self.schedule.slots[row.number][row.cells].tolist()
                self._counts[id(row)] = np.array([tally[:, slot] for slot in slots])
                for slot in slots:
                    tally[:, slot] = 0
        self.observed_rows = [row for row in stop.rows if not math.isnan(row.observed)]

    def weigh(self) -> Array | None:
        """The log-probability of this stop's observations in each particle; None if it has none."""
        total = None
        for row in self.observed_rows:
            logs = self._log_weights(row)
            total = logs if total is None else total + logs
        return total

    def resample(self, log_weights: Array) -> float:
        """Replace the particles by a weighted sample, and give the log of their mean weight."""
        log_mean = self.particles.resample(log_weights, self.random.random())
        if self._kept:
            ancestors = self.particles.ancestors()
            for kept in self._kept.values():
                kept.update({name: values[ancestors] for name, values in kept.items()})
        return log_mean

    def raise_failure(self) -> None:
        """Raise the error of a particle that could not be advanced, if there is one."""
        if self.particles.any_failed:
            runs = self.particles.runs
            raise self.particles.stepper.error(runs, int(runs.failed.argmax()))

    def without_failed(self, log_weights: Array) -> Array:
        """Give no weight to the particles that could not be advanced."""
        if not self.particles.any_failed:
            return log_weights
        return np.where(self.particles.runs.failed, -np.inf, log_weights)

    def distribution(self, row: ObservedRow) -> RowDistribution:
        """The distribution of one of this stop's rows in each particle."""
        return row.distribution(self._lookup, self._counts.get(id(row)))

    def impossible_row(self) -> tuple[ObservedRow, str]:
        """The first row of this stop that leaves no particle with any weight, and the reason."""
        total = np.zeros(1)
        for row in self.observed_rows:
            total = total + self._log_weights(row)
            if not (total > -np.inf).any():
                break
        return row, row.series.why_impossible(row.index, self.distribution(row).expected)

    def _lookup(self, name: str, step: int) -> Array:
        if name in self.common:
            return self.common[name][step, None]
        if step != self.step and name in self._kept.get(step, ()):
            return self._kept[step][name]
        # What is neither current nor kept reads no state, so the present one serves at any time.
        if step not in self._values:
            frames = self.particles.runs.frames
            states = frames[:, self.network.state_slots]
            self._values[step] = StateValues(self.network, self.grid[step], states, frames)
        return self._values[step][name]

    def _log_weights(self, row: ObservedRow) -> Array:
        """Where they depend on a single integer, they are computed once for each of its values."""
        counts = self._counts.get(id(row))
        varying = [name for name in row.series.variables if name not in self.common]
        if counts is not None and len(counts) == 1 and not varying:
            if levels := self.particles.levels(counts[0]):
                values, index = levels
                return row.log_density(row.distribution(self._lookup, values[None])).take(index)
        elif counts is None and len(varying) == len(row.read_at) == 1:
            stratum = row.series.stratum
            if levels := self.particles.levels(self._lookup(varying[0], self.step)[:, stratum]):
                values, index = levels
                in_each_stratum = np.broadcast_to(values[:, None], (len(values), stratum + 1))

                def lookup(name: str, step: int) -> Array:
                    return in_each_stratum if name in varying else self._lookup(name, step)

                return row.log_density(row.distribution(lookup, None)).take(index)
        return row.log_density(self.distribution(row))


class FilterPredictions:
    """Draws the rows of the series while a filter runs.

    A row of the data is drawn given the rows that were weighed before it. The rows of a forecast
    are drawn at the end, from the ancestral lines of the last particles. Each draw of those is
    thus one trajectory, given all the data.
    """

    def __init__(self, found: DataPass, draws: int, seed: int) -> None:
        self._found = found
        self._draws = draws
        self._random = np.random.default_rng([seed, 1])
        self._forecasts: list[list[tuple[ObservedRow, RowDistribution]]] = [[]]
        """The rows that wait to be drawn, in one list for each generation of the particles."""
        self._ancestors: list[Array] = []

    def draw(self, run: FilterRun) -> None:
        """Draw the rows of the present stop, or store those of the forecast."""
        for row in run.schedule.stops[run.step].rows:
            expected, parameters = distribution = run.distribution(row)
            if row.is_forecast:
                # The arrays may be views of the particles, which resampling overwrites.
                copies = {name: values.copy() for name, values in parameters.items()}
                self._forecasts[-1].append((row, RowDistribution(expected.copy(), copies)))
            else:
                picked = self._random.integers(len(run.particles.runs), size=self._draws)
                self._found.record_draws(row, distribution, picked, self._random)

    def follow_resampling(self, run: FilterRun) -> None:
        if self._forecasts[0]:
            self._ancestors.append(run.particles.ancestors())
            self._forecasts.append([])

    def draw_forecasts(self, n_particles: int) -> None:
        picked = self._random.integers(n_particles, size=self._draws)
        for generation in reversed(self._forecasts):
            for row, distribution in generation:
                self._found.record_draws(row, distribution, picked, self._random)
            if self._ancestors:
                picked = self._ancestors.pop()[picked]
