"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), on any backend's stepper.

At each time of the data, the particles are advanced, weighted by the probability of the rows, and
resampled. The product of the mean weights is an unbiased estimate of the likelihood.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from compartmental.compiler.network import Network, compile_model, compile_with
from compartmental.expressions.evaluation import Array
from compartmental.fitting.likelihoods.hidden import HiddenLikelihood, Pass, Row, draw_row, reader
from compartmental.fitting.likelihoods.series import Lookup, Observed
from compartmental.memory import available_cores, require_memory
from compartmental.workflow.series.delays import merged, positions

if TYPE_CHECKING:
    from compartmental.fitting.likelihoods.particles import Particles
    from compartmental.native import Runs, Stepper


class Walk(Protocol):
    """Parameters that differ between particles and change as they go, for iterated filtering."""

    def first_frames(self) -> Array: ...

    def log_weights(self) -> Array | float:
        """What to add to the particles' log-weights at each time."""

    def step(self, ancestors: Array, runs: Runs) -> None:
        """Follow a resampling, and give the resampled runs their next parameters."""


@dataclass
class _Tally:
    """The particles' incidence. Each row adds up in a slot while its interval is open."""

    slots: dict[tuple[int, int], int] = field(default_factory=dict)
    """By the number of the series and of the row."""
    additions: list[list[tuple[int, int, float]]] = field(default_factory=list)
    """At each time: a series, an open slot, and the weight in it of the count so far."""
    size: int = 0


@dataclass
class ParticleFilter(HiddenLikelihood):
    is_noisy = True

    particles: int = 1000
    seed: int = 0
    typical: Mapping[str, float] = field(default_factory=dict)
    """Values of the unknowns with no special number: a stepper may drop terms that a 0 cancels."""
    threads: int | None = None
    """The cores that it may use, if not all."""

    @property
    def method_note(self) -> str:
        return f"{self.particles:,} particles"

    @property
    def n_weighings(self) -> int:
        return sum(map(bool, self.rows_at))

    def with_particles(self, particles: int) -> ParticleFilter:
        return replace(self, particles=particles)

    def follow(self, values: Mapping[str, float], seed: int = 0, draws: int = 0) -> Pass:
        """The random numbers depend on the file's seed, on `seed` and on the values."""
        network, frame = self.start(values)
        point = repr([self.seed, seed, *sorted(values.items())]).encode()
        own = int.from_bytes(hashlib.sha256(point).digest()[:7])
        return self._run(network, frame[None], own, values, draws, None)

    def repeats(self, values: Mapping[str, float], count: int, first: int = 1) -> Array:
        """Independent estimates of the log-likelihood at one point."""
        return np.array([self.follow(values, first + k).logs.sum() for k in range(count)])

    def can_walk(self, keys: Sequence[str]) -> bool:
        """Whether particles can differ in these unknowns, as iterated filtering needs."""
        return all(map(compile_model(self.watched).can_vary, keys)) and not self.weighs_counts(keys)

    def needed_times(self, each: Observed) -> Array:
        """A delay's law is followed on a coarse grid, which cuts no step of the backend short."""
        laws = [law for law in (each.signal.delay, each.signal.stay) if law and not law.is_fixed]
        if not laws:
            return super().needed_times(each)
        spread = max(min(law.spread for law in laws), each.times[-1] / 256)
        step = getattr(self.options, "dt", None) or 2.0 ** np.floor(np.log2(spread / 8))
        step *= max(1, int(spread / 8 / step))
        return merged(np.arange(0, each.times[-1], step), each.times)

    def walk(self, walk: Walk, seed: int) -> None:
        """One pass of iterated filtering. It goes on past a row that no particle can give."""
        self._run(compile_model(self.watched), walk.first_frames(), seed, {}, 0, walk)

    def _run(
        self,
        network: Network,
        frames: Array,
        seed: int,
        values: Mapping[str, float],
        draws: int,
        walk: Walk | None,
    ) -> Pass:
        found, random = self.new_pass(draws), np.random.default_rng(seed)
        drawing = np.random.default_rng([seed, 1]) if draws else random
        constants = self.constants(network, frames[0]) if walk is None else {}
        terms = self._terms(values) if self.weighs_counts(values) else self._fixed_terms
        with self._particles(network, frames, seed) as swarm, np.errstate(all="ignore"):
            for step, t in enumerate(self.grid.tolist()):
                runs = swarm.advance(t, *terms[step])
                if swarm.any_failed and walk is None:
                    raise swarm.stepper.error(runs, int(runs.failed.argmax()))
                states, logs = runs.frames[:, network.state_slots], None
                lookup, seen = reader(network, t, states, runs.frames, constants), []
                for row in self.rows_at[step]:
                    count = None
                    if (slot := self._tally.slots.get((row.number, row.index))) is not None:
                        count, swarm.tally[:, slot] = swarm.tally[:, slot].copy(), 0
                    if draws:
                        law = row.series.law(row.index, count, lookup)
                        draw_row(found, row, law, drawing.integers(len(runs), size=draws), drawing)
                    if not math.isnan(row.observed):
                        own = _log_weights(swarm, row, count, lookup, constants)
                        logs = own if logs is None else logs + own
                        seen.append((row, count, logs))
                if logs is None:
                    continue
                if walk is not None:
                    logs = np.where(
                        swarm.any_failed and runs.failed, -np.inf, logs + walk.log_weights()
                    )
                    swarm.resample(logs, random.random())
                    walk.step(swarm.ancestors(), swarm.runs)
                    continue
                found.logs[seen[0][0].column] = term = swarm.resample(logs, random.random())
                if term == -np.inf:
                    row, count, _ = next(each for each in seen if not (each[2] > -np.inf).any())
                    found.logs[seen[0][0].column], found.logs[row.column] = 0, -np.inf
                    expected = row.series.law(row.index, count, lookup)[0]
                    found.reason = row.series.why_impossible(row.index, expected)
                    found.reason += f", in all {self.particles:,} particles"
                    break
        return found

    def _terms(self, values: Mapping[str, float]) -> list[tuple[Array, Array]]:
        """For each time, what `Particles.advance` adds to the tally."""
        channels, terms = self.channels(values), []
        for additions in self._tally.additions:
            own = [
                (channel, slot, weight * channels[number, channel])
                for number, slot, weight in additions
                for channel in np.flatnonzero(channels[number]).tolist()
            ]
            table = np.reshape(own, (-1, 3))
            terms.append((table[:, :2].astype(np.int64), table[:, 2].astype(float)))
        return terms

    @cached_property
    def _fixed_terms(self) -> list[tuple[Array, Array]]:
        return self._terms({})

    def _particles(self, network: Network, frames: Array, seed: int) -> Particles:
        from compartmental.fitting.likelihoods.particles import Particles

        width = frames.shape[1] + network.n_channels + self._tally.size
        what = f"a filter of {self.particles:,} particles"
        require_memory(16.0 * self.particles * width, self.options.max_memory, what, "Use fewer.")
        stepper = self._stepper if network is compile_model(self.watched) else self._make(network)
        threads = min(self.options.threads or 4096, self.threads or available_cores())
        return Particles(stepper, frames, self.particles, self._tally.size, seed, threads)

    @cached_property
    def _stepper(self) -> Stepper:
        return self._make(compile_with(self.watched, self.typical))

    def _make(self, network: Network) -> Stepper:
        assert self.solver.backend.stepper is not None
        stepper: Stepper = self.solver.backend.stepper(network, self.options)
        return stepper

    @cached_property
    def _tally(self) -> _Tally:
        tally = _Tally(additions=[[] for _ in self.grid])
        for number, each in enumerate(self.series):
            if not each.signal.is_incidence:
                continue
            weights, closes = each.count_weights(self.grid), positions(self.grid, each.times)
            opens = [min(steps, default=0) for steps in weights.tolil().rows]
            busy_until: list[int] = []
            for row in np.argsort(opens, kind="stable").tolist():
                free = next((k for k, end in enumerate(busy_until) if end < opens[row]), None)
                free = len(busy_until) if free is None else free
                busy_until[free : free + 1] = [closes[row]]
                tally.slots[number, row] = tally.size + free
            tally.size += len(busy_until)
            entries = weights.tocoo()
            for row, step, weight in zip(entries.row, entries.col, entries.data, strict=True):
                tally.additions[step].append((number, tally.slots[number, row], weight))
        return tally


def _log_weights(
    swarm: Particles, row: Row, count: Array | None, lookup: Lookup, constants: Mapping[str, Array]
) -> Array:
    """Where they depend on one whole number alone, they are computed once for each value of it."""
    series, few = row.series, None
    varying = series.reads - constants.keys()
    if len(varying) + (count is not None) == 1:
        few = swarm.levels(lookup(min(varying))[:, series.stratum] if count is None else count)
    if few and count is None:
        each_stratum = few[0][:, None].repeat(series.stratum + 1, axis=1)
        lookup = {**constants, min(varying): each_stratum}.__getitem__
    expected, more = series.law(row.index, few[0] if few and count is not None else count, lookup)
    logs = series.noise.log_density(row.observed, expected, **more)
    return np.asarray(logs.take(few[1]) if few else logs)
