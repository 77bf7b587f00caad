"""`method: posterior`: find the modes, run chains from them, and sum up the draws."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from compartmental.fitting.estimate import Estimate
from compartmental.fitting.likelihoods.particle_filter import ParticleFilter
from compartmental.fitting.objective import Objective
from compartmental.fitting.optimise import maximum, noisy_maximum
from compartmental.fitting.optimise.iterated_filtering import choose_particles, with_particles
from compartmental.fitting.read.settings import FitSettings
from compartmental.fitting.sample.chains import chain_warnings, run_chains, thinned
from compartmental.fitting.sample.metropolis import measure_scales
from compartmental.fitting.work import Work
from compartmental.spec.model import definition_of

_NEGLIGIBLE = 10.0
"""How far below the best, in log-density, a mode is given no chain."""
_PASSES = 20
_FILTER_SD = 1.0
"""Of the log-likelihood; near this a chain does most for its cost (Doucet and others 2015)."""
_FORECAST_ESS = 200
_MOST_FORECAST_STEPS = 1000
"""Of each chain, with a filter."""


def sample_posterior(
    objective: Objective, settings: FitSettings, work: Work
) -> tuple[Estimate, Objective]:
    """The estimate, and the objective with the number of particles that was settled on."""
    if isinstance(objective.likelihood, ParticleFilter):
        # A pass would seek an equilibrium for each particle, which costs more than the chains do.
        is_quick = not definition_of(objective.likelihood.model).starts_at_equilibrium
        passes = _PASSES if is_quick and objective.likelihood.can_walk(objective.keys) else 0
        objective, ends = noisy_maximum.search(objective, settings, work, passes, _FILTER_SD)
    else:
        ends = list(
            map(vars, maximum.search(objective, replace(settings, max_iterations=None), work))
        )
    modes = [end for end in ends if end["cost"] < ends[0]["cost"] + _NEGLIGIBLE]
    chains = run_chains(objective, modes, settings, work)
    values = objective.values(chains.points).reshape(-1, len(objective.keys))
    shares = [0.5, (1 - settings.level) / 2, (1 + settings.level) / 2]
    summary = dict(zip(objective.keys, np.quantile(values, shares, axis=0).T.tolist(), strict=True))
    medians = {key: each[0] for key, each in summary.items()}
    at_medians = objective.likelihood.terms(objective.keys, np.array([list(medians.values())]))
    found = Estimate(
        medians, {k: (x[1], x[2]) for k, x in summary.items()}, float(at_medians.logs.sum())
    )
    found.draws = thinned(objective, chains, settings.draws)
    found.warnings += chain_warnings(objective, chains, settings)
    found.record["sampling"] = {
        "steps": chains.steps,
        "r_hat": found.draws.r_hat,
        "ess": found.draws.ess,
    }
    return found, objective


def add_plausible_draws(
    found: Estimate, objective: Objective, settings: FitSettings, work: Work
) -> None:
    """For the forecast of a maximum-likelihood fit: draws in proportion to the likelihood."""
    point = objective.points(np.array(list(found.values.values())))
    start, most = {"point": point, "scales": objective.scales / 10}, None
    if isinstance(objective.likelihood, ParticleFilter):
        if settings.particles is None:
            chosen = work.map(choose_particles, objective, [{"point": point, "sd": _FILTER_SD}])[0]
            objective = with_particles(objective, chosen["particles"])
        start |= work.map(measure_scales, objective, [{"point": point}])[0]
        most = _MOST_FORECAST_STEPS
    settings = replace(settings, ess=min(settings.ess, _FORECAST_ESS), max_iterations=most)
    chains = run_chains(objective, [start], settings, work)
    found.draws = thinned(objective, chains, settings.draws)
    remedy = "The forecast rests on those draws. `method: posterior` can run longer chains."
    remedy += " More `particles` may help." * isinstance(objective.likelihood, ParticleFilter)
    for warning in chain_warnings(objective, chains, settings):
        found.warnings.append(replace(warning, problem=replace(warning.problem, remedy=remedy)))
