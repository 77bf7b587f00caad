"""Particle MCMC: Metropolis-Hastings on an unbiased estimate of the likelihood (Andrieu, Doucet
and Holenstein 2010), with proposals that adapt to the chains so far.

A chain keeps the estimate at its current point, and therefore samples the exact posterior.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.fitting.diagnostics import evenly_spaced
from compartmental.fitting.target import FitTarget
from compartmental.fitting.work import Data
from compartmental.plugin.method import FitSettings, Inference

_INDEPENDENT_SHARE = 0.7
"""The share of the proposals that are independent of the current point, once there is a centre."""
_DEGREES_OF_FREEDOM = 4
"""The independent proposals are Student's t, whose heavy tails cover those of the posterior."""
_CLEAR_DROP = 8.0
"""A drop in the log-density that is far larger than the noise of a filter."""
_FEWEST_STEPS = 150


class MetropolisSampler:
    """A `chains.Sampler`. The chains take the `starts` in turn, and discard their first quarter.

    `scales` has the first step sizes, if they have been measured.
    """

    most_steps = 20_000

    def __init__(
        self,
        target: FitTarget,
        starts: Sequence[Array],
        settings: FitSettings,
        scales: Array | None = None,
    ) -> None:
        self.target = target
        self.seed = settings.seed
        self.scales = scales
        self.steps = 0
        tasks = [{"point": starts[chain % len(starts)]} for chain in range(settings.chains)]
        self.states = target.work.map(first_state, target, tasks)
        self.points = np.array([each["points"] for each in self.states])
        """By chain, step and axis."""

    def next_chunk(self, share: float) -> int:
        return min(max(50, self.steps // 5), 500)

    def advance(self, steps: int, later: int) -> None:
        proposal = self._proposal()
        tasks = [
            proposal
            | {
                "point": state["points"][-1],
                "log_density": state["log_density"],
                "steps": steps,
                "seed": [self.seed, chain, self.steps + 1],
            }
            for chain, state in enumerate(self.states)
        ]
        self.states = self.target.work.map(metropolis_steps, self.target, tasks, later=later)
        added = [each["points"] for each in self.states]
        self.points = np.concatenate([self.points, added], axis=1)
        self.steps += steps

    def result(self, count: int) -> Inference:
        kept = self.points[:, 1 + self.steps // 4 :]
        draws = self.target.values(kept[:, evenly_spaced(kept.shape[1], count)])
        record = {"sampler": "particle MCMC", "steps": self.steps}
        return Inference(draws=draws, record={"sampling": record})

    def is_long_enough(self) -> bool:
        return self.steps >= _FEWEST_STEPS

    def _proposal(self) -> Data:
        """The `centre` of the proposals and a square `root` of their covariance.

        Until the chains have moved often there is no centre. The steps are then local, and they
        shrink for as long as that lasts.
        """
        points = self.points[:, self.steps // 4 :].reshape(-1, self.points.shape[-1])
        count, size = points.shape
        if len(np.unique(points, axis=0)) >= 15 * size:
            covariance = np.cov(points.T).reshape(size, size) + 1e-12 * np.eye(size)
            return {"centre": points.mean(axis=0), "root": np.linalg.cholesky(covariance)}
        if self.scales is None:
            return {"centre": None, "root": np.eye(size) * min(0.1, 10 / count)}
        return {"centre": None, "root": np.diag(self.scales * min(1, 500 / count))}


def first_state(target: FitTarget, point: Array) -> Data:
    return {"points": point[None], "log_density": float(target.log_density(point)[0])}


def measure_scales(target: FitTarget, point: Array) -> Data:
    """For each axis, about one standard error at a mode, with the other axes held fixed.

    It is inferred from a step that is long enough for the drop in density to be clear of noise.
    """
    highest = target.log_density(point)[0]
    scales = np.empty(len(point))
    for axis, direction in enumerate(np.eye(len(point))):
        step = 0.1
        for _ in range(5):
            logs = target.log_density(point + np.outer([-step, step], direction))
            drop = highest - logs[logs > -np.inf].mean() if logs.max() > -np.inf else np.inf
            drop = np.clip(drop, _CLEAR_DROP / 9, _CLEAR_DROP * 100)
            step = min(step * np.sqrt(_CLEAR_DROP / drop), 4)
            if _CLEAR_DROP / 2 < drop < _CLEAR_DROP * 4:
                break
        scales[axis] = step / np.sqrt(2 * _CLEAR_DROP)
    return {"scales": scales}


def metropolis_steps(
    target: FitTarget,
    *,
    point: Array,
    log_density: float,
    steps: int,
    seed: Sequence[int],
    centre: Array | None,
    root: Array,
) -> Data:
    """Advance one chain. Given a `centre`, most proposals are independent draws about it, and the
    others are steps of a random walk.

    Returns:
        The `points` by step and axis, and the last `log_density`.
    """
    random = np.random.default_rng(seed)
    size = len(point)
    inverse = np.linalg.inv(root)

    def log_proposal(point: Array) -> float:
        distance = np.sum((inverse @ (point - centre)) ** 2)
        return float(-(_DEGREES_OF_FREEDOM + size) / 2 * np.log1p(distance / _DEGREES_OF_FREEDOM))

    visited = np.empty((steps, size))
    for step in range(steps):
        move = root @ random.standard_normal(size)
        if centre is not None and random.random() < _INDEPENDENT_SHARE:
            widening = np.sqrt(_DEGREES_OF_FREEDOM / random.chisquare(_DEGREES_OF_FREEDOM))
            trial = centre + move * widening
            correction = log_proposal(point) - log_proposal(trial)
        else:
            # 2.38 / √d suits a normal posterior (Gelman, Roberts and Gilks 1996); others need less.
            trial = point + move * 2.38 / np.sqrt(size) * 0.3 ** random.random()
            correction = 0.0
        trial_density = float(target.log_density(trial)[0])
        if trial_density + correction > log_density - random.standard_exponential():
            point = trial
            log_density = trial_density
        visited[step] = point
    return {"points": visited, "log_density": log_density}
