"""Iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015).

Each particle carries its own parameters, which are perturbed at every observation. Resampling keeps
those that fit. The filter is run repeatedly from where it ended, with ever smaller perturbations.

Independent perturbations make slow progress along a narrow ridge. So each pass also starts with one
perturbation that has the covariance of the recent swarms, which are widest along the ridge.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from compartmental.compiler.network import Network, compile_model, structure_of, without_equilibrium
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.fitting.likelihoods.base import as_noisy
from compartmental.fitting.objective import Objective
from compartmental.fitting.unknowns import feeding_counts
from compartmental.fitting.work import Data

if TYPE_CHECKING:
    from compartmental.native import Runs

FEWEST_PARTICLES = 100
MOST_PARTICLES = 20_000
_LAST_SPREAD = 0.02
"""How far the parameters wander in the last pass, in units of `Objective.scales`."""
_FULL_CORRELATED_SPREAD = 0.06
"""Below this spread the correlated perturbation shrinks too. Otherwise the mean of the swarm could
lie off a curved ridge."""
_COVARIANCE_MEMORY = 0.7
"""The weight of the earlier passes in the covariance, against that of the latest pass."""
_PILOT_PARTICLES = 500
_PILOT_REPEATS = 12


def choose_particles(objective: Objective, point: Array, sd: float) -> Data:
    """How many `particles` give the log-likelihood at the point a standard deviation near `sd`."""
    particles = _PILOT_PARTICLES
    while True:
        likelihood = as_noisy(objective.with_particles(particles).likelihood)
        logs = likelihood.repeats(objective.named(point), _PILOT_REPEATS)
        ratio = np.var(logs, ddof=1) / sd**2 if np.isfinite(logs).all() else np.inf
        # The variance falls as 1 / particles only once it is small, so measure again on the way.
        wanted = int(np.ceil(particles * min(ratio, 4) / 100)) * 100
        particles = min(max(wanted, FEWEST_PARTICLES), MOST_PARTICLES)
        if ratio <= 2 or particles == MOST_PARTICLES:
            return {"particles": particles}


def log_mean(logs: Array) -> float:
    """The log of the mean of several likelihoods. They are unbiased, but their logs are not."""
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
    """Run iterated filtering from a point, and estimate the cost where it ends.

    Args:
        objective: The noisy likelihood, and any prior, whose product is maximised.
        start: The first point.
        held: The axes that are fixed.
        passes: How many times to run the filter.
        spread: How far the parameters wander in the first pass, in units of `Objective.scales`.
        repeats: How many filters to average at the end.
        seed: Chooses the random numbers.

    Returns:
        The `point`, and its `cost`.
    """
    likelihood = as_noisy(objective.likelihood)
    random = np.random.default_rng(seed)
    scales = np.where(np.isin(np.arange(len(start)), held), 0, objective.scales)
    point = start
    if scales.any() and passes:
        swarm = _Perturbation(objective, start, random)
        for size in np.geomspace(spread, _LAST_SPREAD, passes):
            swarm.spread = size * scales
            swarm.correlated_share = min(1.0, size / _FULL_CORRELATED_SPREAD) * (scales > 0)
            mean_before = swarm.points.mean(axis=0)
            likelihood.walk(swarm, int(random.integers(2**62)))
            moves = swarm.points - mean_before
            latest = moves.T @ moves / len(moves)
            swarm.covariance += (1 - _COVARIANCE_MEMORY) * (latest - swarm.covariance)
        point = np.where(scales > 0, swarm.points.mean(axis=0), start)
    try:
        logs = likelihood.repeats(objective.named(point), repeats, int(random.integers(2**62)))
    except CompartmentalError:
        logs = np.array([-np.inf])
    return {"point": point, "cost": -log_mean(logs) - float(objective.log_prior(point[None])[0])}


class _Perturbation:
    """The particles' own values of the unknowns, which the filter asks to move as it goes.

    An unknown that feeds an initial count is perturbed only at the start, where it has its effect.

    Attributes:
        points: One for each particle.
        spread: For each axis, the standard deviation of the sum of a pass's small perturbations.
        covariance: That of the correlated perturbation which starts a pass.
        correlated_share: For each axis, the factor on that perturbation.
        running_network: The network without `initial: equilibrium`, for runs under way.
        settings: For each particle, the values before any event of the parameters that events set.
    """

    def __init__(self, objective: Objective, start: Array, random: np.random.Generator) -> None:
        likelihood = as_noisy(objective.likelihood)
        self.objective = objective
        self.random = random
        self.network = compile_model(likelihood.watched)
        self.running_network = without_equilibrium(self.network)
        self.points = np.tile(start, (likelihood.particles, 1))
        self.spread: Array = np.zeros(len(start))
        self.covariance = np.zeros((len(start), len(start)))
        self.correlated_share: Array = np.zeros(len(start))
        initial = feeding_counts(likelihood.watched, objective.unknowns)
        self.is_initial = np.array([each in initial for each in objective.unknowns])
        self.weighings = likelihood.n_weighings
        self.settings = np.zeros(0)

    def first_frames(self) -> Array:
        zeros = np.zeros(len(self.covariance))
        correlated = self.random.multivariate_normal(
            zeros, self.covariance, len(self.points), check_valid="ignore", method="eigh"
        )
        shares = np.where(self.is_initial, 1, self.weighings**-0.5)
        moved = self._moved(shares, self.correlated_share * correlated)
        frames = self._accept(self.network, moved, np.arange(len(moved)))
        self.settings = frames[:, self.network.setting_slots]
        return frames

    def log_weights(self) -> Array | float:
        return self.objective.log_prior(self.points) / self.weighings

    def step(self, ancestors: Array, runs: Runs) -> None:
        self.points = self.points[ancestors]
        self.settings = self.settings[ancestors]
        moved = self._moved(np.where(self.is_initial, 0, self.weighings**-0.5))
        frames = self._accept(self.running_network, moved, np.arange(len(moved)))
        settings = self.network.setting_slots
        shared = slice(structure_of(self.network).program.compact_size, None)
        for constants in (slice(1, settings.start), shared):
            runs.frames[:, constants] = frames[:, constants]
        # A parameter that an event has set keeps that value.
        untouched = runs.frames[:, settings] == self.settings
        self.settings = frames[:, settings]
        np.copyto(runs.frames[:, settings], self.settings, where=untouched)

    def _moved(self, shares: Array, further: Array | float = 0.0) -> Array:
        steps = shares * self.spread * self.random.standard_normal(self.points.shape)
        return self.objective.reflected(self.points + steps + further)

    def _frames(self, network: Network, points: Array) -> Array:
        values = dict(zip(self.objective.keys, self.objective.values(points).T, strict=True))
        likelihood = as_noisy(self.objective.likelihood)
        return network.frames(
            values, whole=likelihood.is_whole, compact=likelihood.takes_compact_frames
        )

    def _accept(self, network: Network, moved: Array, rows: Array) -> Array:
        """Move the particles in `rows` to their points in `moved`, and return their frames.

        If a point makes the model invalid, as a negative count does, bisection finds a small group
        of particles that contains it, and those stay where they were.
        """
        try:
            frames = self._frames(network, moved[rows])
        except CompartmentalError:
            if len(rows) <= len(moved) / 32 + 1:
                return self._frames(network, self.points[rows])
            halves = np.array_split(rows, 2)
            return np.vstack([self._accept(network, moved, half) for half in halves])
        self.points[rows] = moved[rows]
        return frames
