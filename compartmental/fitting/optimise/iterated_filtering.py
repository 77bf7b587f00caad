"""Iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015).

Each particle carries parameters that take a small random step at every observation. The filter
keeps those that fit. It is run again and again from where it ended, with ever smaller steps.

Such steps only creep along a narrow ridge. So each pass also starts with one step in the shape of
the recent swarms, which are widest, and move furthest, along the ridge.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from compartmental.compiler.network import Network, compile_model, without_equilibrium
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.fitting.likelihoods.particle_filter import ParticleFilter
from compartmental.fitting.objective import Objective
from compartmental.fitting.unknowns import feeding_counts
from compartmental.fitting.work import Data

if TYPE_CHECKING:
    from compartmental.native import Runs

FEWEST_PARTICLES, MOST_PARTICLES = 100, 20_000
_LAST_SPREAD = 0.02
"""How far the parameters wander in the last pass, in `Objective.scales`."""
_FULL_SHAPE_SPREAD = 0.06
"""Below this spread the shaped step shrinks too, or the mean could lie off a curved ridge."""
_SHAPE_MEMORY = 0.7
"""The weight that the shape so far keeps against that of the latest pass."""
_PILOT_PARTICLES, _PILOT_REPEATS = 500, 12


def filter_of(objective: Objective) -> ParticleFilter:
    assert isinstance(objective.likelihood, ParticleFilter)
    return objective.likelihood


def with_particles(objective: Objective, particles: int) -> Objective:
    return type(objective)(replace(filter_of(objective), particles=particles), objective.unknowns)


def choose_particles(objective: Objective, point: Array, sd: float) -> Data:
    """How many give the log-likelihood at the point about this standard deviation."""
    particles = _PILOT_PARTICLES
    while True:
        logs = filter_of(with_particles(objective, particles)).repeats(
            objective.named(point), _PILOT_REPEATS
        )
        ratio = np.var(logs, ddof=1) / sd**2 if np.isfinite(logs).all() else np.inf
        # The variance falls as 1 / particles only once it is small, so measure again on the way.
        wanted = int(np.ceil(particles * min(ratio, 4) / 100)) * 100
        particles = min(max(wanted, FEWEST_PARTICLES), MOST_PARTICLES)
        if ratio <= 2 or particles == MOST_PARTICLES:
            return {"particles": particles}


def log_mean(logs: Array) -> float:
    """The log of the mean of the likelihoods, which are unbiased where their logs are not."""
    return float(special.logsumexp(logs) - np.log(len(logs)))


def climb(
    objective: Objective,
    start: Array,
    held: Sequence[int],
    passes: int,
    spread: float,
    repeats: int,
    seed: Sequence[int],
) -> Data:
    """Search from a point, and estimate the log-likelihood where the search ends.

    Args:
        objective: Its prior, if it has one, is climbed too.
        start: The first point.
        held: The axes that stay where they are.
        passes: How often to filter.
        spread: How far the parameters wander in the first pass, in `Objective.scales`.
        repeats: How many filters to average at the end.
        seed: Picks the random numbers.

    Returns:
        The `point`, and its `cost`.
    """
    likelihood, random = filter_of(objective), np.random.default_rng(seed)
    walk, point = _Perturbation(objective, start, random), start
    free = np.where(np.isin(np.arange(len(start)), held), 0, objective.scales)
    if free.any() and passes:
        for size in np.geomspace(spread, _LAST_SPREAD, passes):
            walk.spread, before = size * free, walk.points.mean(axis=0)
            walk.shaped = min(1.0, size / _FULL_SHAPE_SPREAD) * (free > 0)
            likelihood.walk(walk, int(random.integers(2**62)))
            moves = walk.points - before
            walk.shape += (1 - _SHAPE_MEMORY) * (moves.T @ moves / len(moves) - walk.shape)
        point = np.where(free > 0, walk.points.mean(axis=0), start)
    try:
        logs = likelihood.repeats(objective.named(point), repeats, int(random.integers(2**62)))
    except CompartmentalError:
        logs = np.array([-np.inf])
    return {"point": point, "cost": -log_mean(logs) - float(objective.log_prior(point[None])[0])}


class _Perturbation:
    """An unknown that gives an initial count steps only at the start, where it has its effect.

    Attributes:
        spread: For each axis, the standard deviation of all the small steps of a pass together.
        shape: The covariance of the step that starts a pass.
        shaped: For each axis, how much of that step is taken.
        unsettled: The network that seeks no equilibrium, for steps that need only the parameters.
    """

    def __init__(self, objective: Objective, start: Array, random: np.random.Generator) -> None:
        likelihood = filter_of(objective)
        self.objective, self.random = objective, random
        self.network = compile_model(likelihood.watched)
        self.unsettled = without_equilibrium(self.network)
        self.points, self.spread = np.tile(start, (likelihood.particles, 1)), np.zeros(len(start))
        self.shape = np.zeros((len(start), len(start)))
        self.shaped: Array = np.zeros(len(start))
        initial = feeding_counts(likelihood.watched, objective.unknowns)
        self.is_initial = np.array([each in initial for each in objective.unknowns])
        self.times = sum(map(bool, likelihood.rows_at))
        self.settings = np.zeros(0)

    def first_frames(self) -> Array:
        """A particle whose step would make the model unsound, as with a negative count, stays."""
        steps = self.random.multivariate_normal(
            np.zeros(len(self.shape)), self.shape, len(self.points), "ignore", method="eigh"
        )
        moved = self._moved(np.where(self.is_initial, 1, self.times**-0.5), self.shaped * steps)
        frames = self._frames_or_stay(self.network, moved, np.arange(len(moved)))
        self.settings = frames[:, self.network.setting_slots]
        return frames

    def log_weights(self) -> Array | float:
        return self.objective.log_prior(self.points) / self.times

    def step(self, ancestors: Array, runs: Runs) -> None:
        self.points, self.settings = self.points[ancestors], self.settings[ancestors]
        moved = self._moved(np.where(self.is_initial, 0, self.times**-0.5))
        frames = self._frames_or_stay(self.unsettled, moved, np.arange(len(moved)))
        settings = self.network.setting_slots
        runs.frames[:, 1 : settings.start] = frames[:, 1 : settings.start]
        # What an event has set keeps its value.
        untouched = runs.frames[:, settings] == self.settings
        self.settings = frames[:, settings]
        np.copyto(runs.frames[:, settings], self.settings, where=untouched)

    def _moved(self, shares: Array, further: Array | float = 0.0) -> Array:
        steps = shares * self.spread * self.random.standard_normal(self.points.shape)
        return self.objective.reflected(self.points + steps + further)

    def _frames(self, network: Network, points: Array) -> Array:
        values = dict(zip(self.objective.keys, self.objective.values(points).T, strict=True))
        return network.frames(values, whole=filter_of(self.objective).is_whole)

    def _frames_or_stay(self, network: Network, moved: Array, rows: Array) -> Array:
        try:
            frames = self._frames(network, moved[rows])
        except CompartmentalError:
            if len(rows) <= len(moved) / 32 + 1:
                return self._frames(network, self.points[rows])
            return np.vstack(
                [self._frames_or_stay(network, moved, part) for part in np.array_split(rows, 2)]
            )
        self.points[rows] = moved[rows]
        return frames
