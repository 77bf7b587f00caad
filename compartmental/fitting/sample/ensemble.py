"""Sample a posterior that has no gradient, with emcee (Foreman-Mackey and others 2013).

Each chain is an independent ensemble of walkers. An ensemble moves well along a straight ridge and
badly along a curved one, and which of the two a ridge is depends on the coordinates: a fixed
difference of two rates is straight in their values, and a fixed product in their logarithms. So
each chunk of steps alternates between coordinate systems, and favours those in which the moves of
the last chunk were accepted. Every such move leaves the same posterior invariant.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.fitting.diagnostics import evenly_spaced
from compartmental.fitting.optimise.search import Optimum, descend
from compartmental.fitting.target import FitTarget
from compartmental.fitting.work import Data
from compartmental.plugin.method import FitSettings, Inference

MOST_UNKNOWNS = 20
"""Beyond this dimension, an ensemble can look converged when it is not."""
_AUTOCORRELATION_TIMES = 10
"""The length of a walker's trace, after warm-up, below which its diagnostics are unreliable."""
_CYCLE = 25
"""The number of steps in which every coordinate system has a turn."""
_LEAST_WEIGHT = 0.08
_ANCHOR_ITERATIONS = 100


class _Coordinates(NamedTuple):
    """One coordinate system for the unknowns."""

    points: Callable[[Array], Array]
    """Gives the points at some values."""
    evaluate: Callable[[Array], tuple[Array, Array]]
    """Gives the values at some points, and the log prior density of the points."""


def _coordinate_systems(target: FitTarget) -> list[_Coordinates]:
    prior = target.prior
    systems = [
        _Coordinates(prior.points, prior.evaluate),
        _Coordinates(np.array, lambda values: (values, prior.log_density_of_values(values))),
    ]
    if any(each.parents for each in target.unknowns):
        non_centred = prior.standardised()
        systems.append(_Coordinates(non_centred.points, non_centred.evaluate))
    return systems


class EnsembleSampler:
    """A `chains.Sampler`. The chains take the `modes` in turn, and discard their first quarter."""

    most_steps = 3000

    def __init__(self, target: FitTarget, modes: Sequence[Optimum], settings: FitSettings) -> None:
        self.target = target
        self.seed = settings.seed
        self.steps = 0
        tasks = [
            {"mode": vars(modes[chain % len(modes)]), "seed": [self.seed, chain]}
            for chain in range(settings.chains)
        ]
        self.states = target.work.map(first_walkers, target, tasks)
        self.values = np.array([each["values"] for each in self.states])
        """By chain, step, walker and unknown."""
        self.weights = np.ones(len(_coordinate_systems(target)))
        self.autocorrelation_time = np.inf

    def next_chunk(self, share: float) -> int:
        return min(max(50, self.steps // 5), 500)

    def advance(self, steps: int, later: int) -> None:
        tasks = [
            {
                "values": state["values"][-1],
                "log_likelihoods": state["log_likelihoods"],
                "steps": steps,
                "weights": self.weights / self.weights.sum(),
                "seed": [self.seed, chain, self.steps + 1],
            }
            for chain, state in enumerate(self.states)
        ]
        self.states = self.target.work.map(ensemble_steps, self.target, tasks, later=later)
        added = [each["values"] for each in self.states]
        self.values = np.concatenate([self.values, added], axis=1)
        self.steps += steps
        merit = np.mean([each["acceptance"] for each in self.states], axis=0) ** 4 + 1e-12
        self.weights = np.maximum(merit / merit.sum(), _LEAST_WEIGHT)

    def result(self, count: int) -> Inference:
        """The draws of a chain are the thinned traces of some walkers, one after another.

        ArviZ takes each trace for new information. So there are only as many as the ensemble is
        worth, and it then finds no higher an effective sample size than the ensemble has.
        """
        kept = self.values[:, 1 + self.steps // 4 :]
        chains, length, walkers, _ = kept.shape
        self.autocorrelation_time, independent_walkers = _mixing(kept)
        reliability = min(length / self.autocorrelation_time / _AUTOCORRELATION_TIMES, 1)
        traces = int(np.clip(independent_walkers * reliability**3, 1, min(walkers, count)))
        by_walker = kept[:, :, :traces].swapaxes(1, 2).reshape(chains, traces * length, -1)
        record = {
            "sampler": "emcee",
            "steps": self.steps,
            "walkers": walkers,
            "autocorrelation_time": self.autocorrelation_time,
        }
        draws = by_walker[:, evenly_spaced(traces * length, count)]
        return Inference(draws=draws, record={"sampling": record})

    def is_long_enough(self) -> bool:
        return self.steps - self.steps // 4 >= _AUTOCORRELATION_TIMES * self.autocorrelation_time

    def warn(self, why_no_gradient: str) -> None:
        """Warn the target if the finished chains cannot be trusted, whatever their R-hat."""
        if not self.is_long_enough():
            time = min(self.autocorrelation_time, self.steps)
            message = (
                f"the chains are too short to be trusted: they took {self.steps:,} steps, and "
                f"their autocorrelation time is at least {time:.0f}"
            )
            self.target.warn("not-converged", message, "Raise `max_iterations`.")
        if len(self.target.keys) > MOST_UNKNOWNS:
            message = (
                f"emcee is not reliable with {len(self.target.keys)} unknowns, and NUTS cannot be "
                f"used: {why_no_gradient}"
            )
            remedy = f"Estimate at most {MOST_UNKNOWNS} unknowns, or fit a model with a gradient."
            self.target.warn("many-unknowns", message, remedy)


def _mixing(values: Array) -> tuple[float, float]:
    """The longest autocorrelation time of a walker, and how many independent walkers an ensemble
    is worth. `values` is by chain, step, walker and unknown.

    Walkers influence each other, so the second comes from the autocorrelation of the ensemble's
    mean (Goodman and Weare 2010). Both use ranks, which heavy tails do not disturb.
    """
    from arviz_stats.base import array_stats
    from scipy.stats import rankdata

    steps = values.shape[1]
    values = values[:, :: -(-steps // 500)]
    chains, length, walkers, count = values.shape
    ranks = rankdata(values.reshape(-1, count).T, axis=1).reshape(count, chains, length, walkers)
    means = ranks.mean(axis=3)
    with np.errstate(all="ignore"):
        traces = ranks.swapaxes(2, 3).reshape(count, -1, length)
        of_walkers = array_stats.ess(traces, method="mean").min()
        reduction = ranks.var(axis=(1, 2, 3)) / means.var(axis=(1, 2))
        of_ensembles = (array_stats.ess(means, method="mean") * reduction).min()
    if not (of_walkers > 0 and of_ensembles > 0):
        return np.inf, 1.0
    time = chains * walkers * steps / of_walkers
    return float(time), float(walkers * min(of_ensembles / of_walkers, 1))


class _Anchored(FitTarget):
    """The target with a weak spring to an anchor, which decides where on a ridge its mode is."""

    anchor: Array

    def __call__(self, points: Array) -> Array:
        return super().__call__(points) + ((points - self.anchor) ** 2).sum(axis=1) / 2


def first_walkers(target: FitTarget, mode: Data, seed: Sequence[int]) -> Data:
    """Scatter an ensemble near a mode, at points where the data are possible.

    The centre of each ensemble is first pulled towards a random point. That hardly moves an
    unknown which the data determine, but it disperses the ensembles along any ridge.
    """
    random = np.random.default_rng(seed)
    size = len(target.keys)
    anchored = _Anchored(target.likelihood, target.unknowns)
    anchored.anchor = mode["point"] + 2 * random.standard_normal(size)
    found = descend(anchored, mode["point"], _ANCHOR_ITERATIONS, target.hyperparameters)
    centre = found.point
    eigenvalues, eigenvectors = np.linalg.eigh(anchored.rough_covariance(centre, found.scales))
    root = eigenvectors * np.sqrt(np.clip(eigenvalues, 1e-24, 1))

    count = max(32 if target.likelihood.is_batched else 8, 4 * size)
    points = np.tile(centre, (count, 1))
    logs = np.full(count, -np.inf)
    lowest = target.log_density(centre)[0] - 10 - 2 * size
    for shrinkage in 0.5 ** np.arange(60):
        poor = ~(logs > lowest)
        if not poor.any():
            break
        points[poor] = centre + shrinkage * random.standard_normal((poor.sum(), size)) @ root.T
        logs[poor] = target.log_density(points[poor])
    values, log_prior = target.prior.evaluate(points)
    return {"values": values[None], "log_likelihoods": logs - log_prior}


def ensemble_steps(
    target: FitTarget,
    values: Array,
    log_likelihoods: Array,
    steps: int,
    weights: Array,
    seed: Sequence[int],
) -> Data:
    """Advance one ensemble. `weights` has the share of the steps for each coordinate system.

    Returns:
        The `values` by step, walker and unknown, the last `log_likelihoods`, and the rate of
        `acceptance` in each coordinate system.
    """
    random = np.random.RandomState(np.random.MT19937(seed))
    systems = _coordinate_systems(target)
    turns = np.maximum(np.round(weights * _CYCLE), 1).astype(int)
    accepted = np.zeros(len(systems))
    taken = np.zeros(len(systems), int)
    visited = [values[None]]
    while taken.sum() < steps:
        for number, system in enumerate(systems):
            if count := min(turns[number], steps - taken.sum()):
                path, log_likelihoods, moves = _steps_in(
                    system, target, (visited[-1][-1], log_likelihoods), count, random
                )
                visited.append(path)
                accepted[number] += moves
                taken[number] += count
    return {
        "values": np.concatenate(visited[1:]),
        "log_likelihoods": log_likelihoods,
        "acceptance": accepted / np.maximum(taken, 1),
    }


def _steps_in(
    system: _Coordinates,
    target: FitTarget,
    state: tuple[Array, Array],
    steps: int,
    random: np.random.RandomState,
) -> tuple[Array, Array, float]:
    """The values visited, the last log-likelihoods, and a walker's mean number of moves."""
    import emcee

    def log_density(points: Array) -> Array:
        return target.log_posterior(*system.evaluate(points))

    values, log_likelihoods = state
    points = system.points(values)
    logs = log_likelihoods + system.evaluate(points)[1]
    # Differential evolution (ter Braak 2006) mixes fastest; the stretch move helps in the tails.
    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.StretchMove(), 0.2)]
    sampler = emcee.EnsembleSampler(*points.shape, log_density, moves=moves, vectorize=True)
    with np.errstate(invalid="ignore"):
        start = emcee.State(points, logs, random_state=random.get_state())
        end = sampler.run_mcmc(start, steps, skip_initial_state_check=True)
        random.set_state(end.random_state)
        path, log_priors = system.evaluate(sampler.get_chain())
        last = np.where(end.log_prob > -np.inf, end.log_prob - log_priors[-1], log_likelihoods)
    return path, last, float(sampler.acceptance_fraction.mean() * steps)
