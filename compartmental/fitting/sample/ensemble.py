"""Chains for a likelihood that is known exactly. Each is an independent ensemble of emcee's
walkers (Foreman-Mackey, Hogg, Lang and Goodman 2013)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.fitting.likelihoods.deterministic import PathLikelihood
from compartmental.fitting.objective import Objective
from compartmental.fitting.sample.target import log_density
from compartmental.fitting.work import Data


def scatter(objective: Objective, point: Array, scales: Array, seed: Sequence[int]) -> Data:
    """The first state of an ensemble: walkers about a maximum, all at possible points."""
    # Paths are solved many at a time, so more walkers cost little.
    fewest = 32 if isinstance(objective.likelihood, PathLikelihood) else 8
    random, count = np.random.default_rng(seed), max(fewest, 4 * len(point))
    points, logs = np.tile(point, (count, 1)), np.full(count, -np.inf)
    top, spread = log_density(objective, point[None])[0], np.minimum(scales, objective.scales)
    for shrink in 0.5 ** np.arange(40):
        if not (poor := ~(logs > top - 10 - 2 * len(point))).any():
            break
        moves = shrink * spread * random.standard_normal((poor.sum(), len(point)))
        points[poor] = objective.reflected(point + moves)
        logs[poor] = log_density(objective, points[poor])
    return {"points": points[None], "logs": logs[None]}


def ensemble_steps(
    objective: Objective, points: Array, logs: Array, steps: int, seed: Sequence[int]
) -> Data:
    """Go on from the walkers' points and their log-densities.

    Returns:
        The `points` by step, walker and axis, and their `logs`.
    """
    import emcee

    # Differential evolution (ter Braak 2006) mixes fastest; the stretch move helps in the tails.
    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.StretchMove(), 0.2)]
    density = partial(log_density, objective)
    sampler = emcee.EnsembleSampler(*points.shape, density, moves=moves, vectorize=True)
    state = emcee.State(
        points, logs, random_state=np.random.RandomState(np.random.MT19937(seed)).get_state()
    )
    with np.errstate(invalid="ignore"):
        sampler.run_mcmc(state, steps, skip_initial_state_check=True)
    return {"points": sampler.get_chain(), "logs": sampler.get_log_prob()}
