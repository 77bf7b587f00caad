"""Run chains in stretches until they agree and hold enough information."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from compartmental.errors import Problem
from compartmental.expressions.evaluation import Array
from compartmental.fitting.estimate import Draws, FitWarning
from compartmental.fitting.likelihoods.particle_filter import ParticleFilter
from compartmental.fitting.objective import Objective
from compartmental.fitting.read.settings import FitSettings
from compartmental.fitting.sample.ensemble import ensemble_steps, scatter
from compartmental.fitting.sample.metropolis import first_state, metropolis_steps, proposal
from compartmental.fitting.work import Data, Work
from compartmental.progress import steady_progress

_DISAGREE = 1.05
"""The R-hat that is warned of."""
_SHORTEST_STRETCH, _FEWEST_STEPS = 50, 150
_MOST_ENSEMBLE_STEPS, _MOST_METROPOLIS_STEPS = 3000, 20_000


@dataclass
class Chains:
    points: Array
    """By chain, step, walker and axis, after the warm-up."""
    r_hat: Array
    ess: Array
    steps: int


def run_chains(
    objective: Objective, starts: Sequence[Data], settings: FitSettings, work: Work
) -> Chains:
    """Each of `starts` has a `point`, and `scales`, which a filter can do without. Chains take
    them in turn. The first quarter of the steps is warm-up."""
    is_noisy = isinstance(objective.likelihood, ParticleFilter)
    chains, seed = range(settings.chains), settings.seed
    own = [starts[chain % len(starts)] for chain in chains]
    if is_noisy:
        first = work.map(first_state, objective, [{"point": each["point"]} for each in own])
    else:
        tasks = [
            {"point": own[c]["point"], "scales": own[c]["scales"], "seed": [seed, c]}
            for c in chains
        ]
        first = work.map(scatter, objective, tasks)
    points, logs = np.array([x["points"] for x in first]), [x["logs"][-1] for x in first]
    most = settings.max_iterations or (_MOST_METROPOLIS_STEPS if is_noisy else _MOST_ENSEMBLE_STEPS)
    # Chains that do agree have an R-hat of about 1 + chains / ESS. Twice that excess is allowed.
    mixed = np.clip(1 + 2 * settings.chains / settings.ess, 1.01, _DISAGREE)
    done, share = 0, 0.0
    with steady_progress("sampling", 1) as report:
        while True:
            steps = min(max(_SHORTEST_STRETCH, done // 5), 500, max(most, 12) - done)
            common: Data = {"steps": steps}
            if is_noisy:
                so_far = points[:, done // 4 :].reshape(-1, points.shape[-1])
                common |= proposal(objective, so_far, starts[0].get("scales"))
            tasks = [
                common | {"points": points[c, -1], "logs": logs[c], "seed": [seed, c, done + 1]}
                for c in chains
            ]
            advance = metropolis_steps if is_noisy else ensemble_steps
            more = work.map(advance, objective, tasks, later=int(len(tasks) * 10 * (1 - share)))
            points = np.concatenate([points, [each["points"] for each in more]], axis=1)
            logs, done = [each["logs"][-1] for each in more], done + steps
            kept = points[:, 1 + done // 4 :]
            found = Chains(kept, *diagnostics(kept), done)
            share = min(max(found.ess.min() / settings.ess, done / most), 1)
            report(share)
            is_enough = found.ess.min() >= settings.ess and found.r_hat.max() <= mixed
            if done >= most or (is_enough and done >= _FEWEST_STEPS):
                return found


def diagnostics(points: Array) -> tuple[Array, Array]:
    """For each axis, rank-normalised split R-hat between the chains, and the bulk effective sample
    size, for which each walker is followed by itself."""
    from arviz_stats.base import array_stats

    chains, steps, _, axes = points.shape
    with np.errstate(all="ignore"):
        r_hat = array_stats.rhat(np.moveaxis(points, -1, 0).reshape(axes, chains, -1))
        ess = array_stats.ess(points.transpose(3, 0, 2, 1).reshape(axes, -1, steps))
    return np.nan_to_num(r_hat, nan=np.inf), np.where(np.isfinite(r_hat), np.nan_to_num(ess), 0)


def thinned(objective: Objective, chains: Chains, count: int) -> Draws:
    """About `count` draws, evenly spread over the steps and taking the walkers in turn."""
    number, steps, walkers, _ = chains.points.shape
    each = min(-(-count // number), steps * walkers)
    at = np.s_[:, np.arange(each) * steps // each, np.arange(each) % walkers]
    r_hat, ess = (
        dict(zip(objective.keys, x.tolist(), strict=True)) for x in (chains.r_hat, chains.ess)
    )
    return Draws(objective.keys, objective.values(chains.points[at]), r_hat, ess)


def chain_warnings(
    objective: Objective, chains: Chains, settings: FitSettings
) -> Iterator[FitWarning]:
    for unknown, r_hat, ess in zip(objective.unknowns, chains.r_hat, chains.ess, strict=True):
        key, place = unknown.key, unknown.place
        if r_hat > _DISAGREE:
            message = (
                f"the chains disagree about '{key}': R-hat is {r_hat:.2f}, and should be near 1"
            )
            remedy = (
                "Raise `max_iterations`. If the traces stay apart, there are several modes: "
                "rule some out with bounds or priors."
            )
            yield FitWarning("chains-disagree", key, Problem(message, remedy, place))
        elif ess < settings.ess:
            message = (
                f"the draws of '{key}' are worth {ess:.0f} independent ones, not {settings.ess}"
            )
            yield FitWarning(
                "not-converged", key, Problem(message, "Raise `max_iterations`.", place)
            )
