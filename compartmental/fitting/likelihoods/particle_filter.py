"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), on any backend's stepper.

At each time of the data, the particles are advanced, weighted by the probability of the rows, and
resampled. The product of the mean weights is an unbiased estimate of the likelihood.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np
from scipy import sparse

from compartmental.compiler.network import Network, compile_model, compile_with
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.fitting.likelihoods.filter_run import FilterPredictions, FilterRun
from compartmental.fitting.likelihoods.filter_schedule import FilterSchedule
from compartmental.fitting.likelihoods.genealogy import Genealogy
from compartmental.fitting.likelihoods.hidden import DataPass, HiddenLikelihood
from compartmental.fitting.priors.hidden_steps import HiddenSteps, ParticleWalks
from compartmental.memory import available_cores, require_memory
from compartmental.spec.model import definition_of
from compartmental.workflow.cases import constants
from compartmental.workflow.series.formulas import Dependence

if TYPE_CHECKING:
    from compartmental.native import Runs, Stepper


_MOST_ATTEMPTS = 20


class ParameterPerturbation(Protocol):
    """Parameters that differ between particles and change as they go, for iterated filtering."""

    def first_frames(self) -> Array: ...

    def log_weights(self) -> Array | float:
        """What to add to the particles' log-weights at each time."""

    def step(self, ancestors: Array, runs: Runs) -> None:
        """Follow a resampling, and give the resampled runs their next parameters."""


@dataclass
class ParticleFilter(HiddenLikelihood):
    is_noisy = True

    particles: int = 1000
    seed: int = 0
    typical: Mapping[str, float] = field(default_factory=dict)
    """Values of the unknowns with no special number: a stepper may drop terms that a 0 cancels."""
    threads: int | None = None
    """The cores that it may use, if not all."""
    hidden_steps: HiddenSteps | None = None

    @property
    def method_note(self) -> str:
        return f"{self.particles:,} particles"

    @property
    def n_weighings(self) -> int:
        return sum(bool(stop.rows) for stop in self._schedule.stops)

    def with_particles(self, particles: int) -> ParticleFilter:
        return replace(self, particles=particles)

    def with_hidden_steps(self, steps: HiddenSteps | None) -> ParticleFilter:
        return replace(self, hidden_steps=steps)

    def final_steps(self, values: Mapping[str, float]) -> Array:
        for seed in range(_MOST_ATTEMPTS):
            if (walks := (found := self.follow(values, seed)).walks) is not None:
                return walks
        raise CompartmentalError(
            f"no walk can be drawn, since {found.reason}", "Raise `particles`."
        )

    @cached_property
    def path_dependent(self) -> set[str]:
        """The particles also differ in whatever reads a walk that they draw."""
        walked = self.hidden_steps is not None
        return {
            name
            for name, why in self.dependences.items()
            if why & ~Dependence.TIME or (why and walked)
        }

    @cached_property
    def _walk_slots(self) -> dict[str, int]:
        return self.hidden_steps.slots(compile_model(self.watched)) if self.hidden_steps else {}

    def follow(
        self,
        values: Mapping[str, float],
        seed: int = 0,
        draws: int = 0,
        genealogy: Genealogy | None = None,
    ) -> DataPass:
        """The random numbers depend on the file's seed, on `seed` and on the values.

        A `genealogy` is given each particle's frame and counts at each time of the grid.
        """
        network, frame = self.start(values)
        point = repr([self.seed, seed, *sorted(values.items())]).encode()
        seed = int.from_bytes(hashlib.sha256(point).digest()[:7])
        found = self.new_pass(values, draws)
        predictions = FilterPredictions(found, draws, seed) if draws else None
        walks = None
        if self.hidden_steps:
            is_same = network is compile_model(self.watched)
            slots = self._walk_slots if is_same else self.hidden_steps.slots(network)
            walks = ParticleWalks(self.hidden_steps, slots, values, seed)
        with self._run(network, frame[None], values, seed) as run:
            for step in range(len(run.schedule.stops)):
                if walks:
                    walks.draw_until(self.grid[step], run.particles.runs.frames)
                run.advance(step)
                run.raise_failure()
                if predictions:
                    predictions.draw(run)
                if genealogy:
                    genealogy.record(_frames_and_counts(run.particles.runs))
                log_weights = run.weigh()
                if log_weights is None:
                    continue
                log_likelihood = run.resample(log_weights)
                if log_likelihood == -math.inf:
                    row, reason = run.impossible_row()
                    found.logs[row.column] = -math.inf
                    found.reason = f"{reason}, in all {self.particles:,} particles"
                    return found
                found.logs[run.observed_rows[0].column] = log_likelihood
                if predictions:
                    predictions.follow_resampling(run)
                if genealogy:
                    genealogy.follow_resampling(run.particles.ancestors())
            if genealogy:  # with a delay, the last row is weighed before its time
                for time in self.grid[len(run.schedule.stops) :].tolist():
                    run.particles.stepper.advance(run.particles.runs, time)
                    genealogy.record(_frames_and_counts(run.particles.runs))
            if walks:
                found.walks = walks.paths(run.particles.runs.frames)
        if predictions:
            predictions.draw_forecasts(self.particles)
        return found

    def repeats(self, values: Mapping[str, float], count: int, first: int = 1) -> Array:
        """Independent estimates of the log-likelihood at one point."""
        return np.array([self.follow(values, first + k).logs.sum() for k in range(count)])

    def can_walk(self, keys: Sequence[str]) -> bool:
        """Whether particles can differ in these unknowns, as iterated filtering needs."""
        if self.hidden_steps:  # it would overwrite the steps in their frames
            return False
        return all(map(compile_model(self.watched).can_vary, keys)) and not self.weighs_counts(keys)

    def walk(self, walk: ParameterPerturbation, seed: int) -> None:
        """One pass of iterated filtering. It goes on past a row that no particle can give."""
        with self._run(compile_model(self.watched), walk.first_frames(), None, seed) as run:
            for step in range(len(run.schedule.stops)):
                run.advance(step)
                log_weights = run.weigh()
                if log_weights is None:
                    continue
                run.resample(run.without_failed(log_weights + walk.log_weights()))
                walk.step(run.particles.ancestors(), run.particles.runs)

    @contextmanager
    def _run(
        self, network: Network, frames: Array, values: Mapping[str, float] | None, seed: int
    ) -> Iterator[FilterRun]:
        """Start the particles. `values` is None if each particle has parameters of its own."""
        from compartmental.fitting.likelihoods.particles import Particles

        schedule = self._schedule
        width = frames.shape[1] + network.n_channels + schedule.n_slots
        what = f"a filter of {self.particles:,} particles"
        require_memory(16.0 * self.particles * width, self.options.max_memory, what, "Use fewer.")
        is_same = network is compile_model(self.watched)
        stepper = self._stepper if is_same else self._make_stepper(network)
        threads = min(self.options.threads or 4096, self.threads or available_cores())
        if values and self.weighs_counts(values):
            additions = self._additions(values)
        else:
            additions = self._fixed_additions
        with (
            Particles(stepper, frames, self.particles, schedule.n_slots, seed, threads) as swarm,
            np.errstate(all="ignore"),
        ):
            yield FilterRun(
                swarm,
                network,
                self.grid,
                schedule,
                additions,
                common={} if values is None else self.common_values(network, frames[0]),
                random=np.random.default_rng(seed),
            )

    @cached_property
    def _schedule(self) -> FilterSchedule:
        return FilterSchedule(self.rows, len(self.grid), self.path_dependent)

    @cached_property
    def _fixed_additions(self) -> list[tuple[Array, Array]]:
        return self._additions({})

    def _additions(self, values: Mapping[str, float]) -> list[tuple[Array, Array]]:
        weights = {
            number: self._convolved_weights(number, values)
            for number, each in enumerate(self.series)
            if each.signal.is_convolved
        }
        return self._schedule.additions(self.channels(values), weights)

    def _convolved_weights(self, number: int, values: Mapping[str, float]) -> sparse.csr_array:
        """For a series with a parametric wait: cells by times of the grid, at these values."""
        each = self.series[number]
        cases = {key: np.array([value]) for key, value in values.items()}
        known = constants(self.watched, definition_of(self.watched), cases)

        def recorded(slot: int) -> Array:
            by_stratum = known.of(each.signal.formulas[slot], each.signal.loops)
            return by_stratum.reshape(-1, 1)[each.stratum, None]

        with np.errstate(all="ignore"):
            weights = self.observations[number].counts(np.eye(len(self.grid)), recorded, None)
        if np.isnan(weights).any():
            raise CompartmentalError(
                f"the distribution of a wait of '{each.title}' is not valid",
                "Keep its mean, its spread and its shape above 0.",
            )
        return sparse.csr_array(weights)

    @cached_property
    def _stepper(self) -> Stepper:
        return self._make_stepper(compile_with(self.watched, self.typical))

    def _make_stepper(self, network: Network) -> Stepper:
        assert self.solver.backend.stepper is not None
        stepper: Stepper = self.solver.backend.stepper(network, self.options)
        return stepper


def _frames_and_counts(runs: Runs) -> Array:
    return np.hstack([runs.frames, runs.counts])
