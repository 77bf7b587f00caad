"""`method: posterior`: find the modes, choose a sampler, and run chains from the modes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Number
from compartmental.fitting.estimate import Estimate
from compartmental.fitting.likelihoods.base import as_noisy
from compartmental.fitting.objective import search_unit
from compartmental.fitting.optimise import noisy_maximum
from compartmental.fitting.optimise.iterated_filtering import choose_particles
from compartmental.fitting.optimise.search import MOST_ITERATIONS, descend, search
from compartmental.fitting.priors.families import SEARCH_SCALE
from compartmental.fitting.sample.chains import run_chains
from compartmental.fitting.sample.ensemble import EnsembleSampler
from compartmental.fitting.sample.metropolis import MetropolisSampler, measure_scales
from compartmental.fitting.summarise import stored_draws
from compartmental.fitting.target import FitTarget
from compartmental.fitting.unknowns import Prior
from compartmental.plugin.method import FitSettings, Inference
from compartmental.spec.model import definition_of

_NEGLIGIBLE = 10.0
"""A mode whose log-density is this far below the best is given no chain."""
_PASSES = 20
"""The passes of iterated filtering that look for the modes of a noisy target."""
_FILTER_SD = 1.0
"""A chain is most efficient if the log-likelihood has this sd (Doucet and others 2015)."""
_FORECAST_ESS = 200
_MOST_FORECAST_STEPS = 1000
"""The limit for each chain of a noisy target."""


def sample_posterior(
    target: FitTarget, settings: FitSettings, start: Array | None = None
) -> Inference:
    """If a `start` near the mode is given, no other modes are sought."""
    if target.is_noisy:
        return run_chains(_particle_sampler(target, settings, start), settings)
    if start is None:
        optima = search(target, replace(settings, max_iterations=None), target.work)
    else:
        optima = [descend(target, start, MOST_ITERATIONS)]
    modes = [each for each in optima if each.cost < optima[0].cost + _NEGLIGIBLE]
    sampler = EnsembleSampler(target, modes, settings)
    result = run_chains(sampler, settings)
    sampler.warn("the likelihood has no gradient")
    return result


def _particle_sampler(
    target: FitTarget, settings: FitSettings, start: Array | None
) -> MetropolisSampler:
    """It also gives the target's likelihood the number of particles that the chains will use."""
    if start is not None:
        if settings.particles is None:
            task = {"point": start, "sd": _FILTER_SD}
            chosen = target.work.map(choose_particles, target, [task])[0]["particles"]
            target.likelihood = as_noisy(target.likelihood).with_particles(chosen)
        scales = target.work.map(measure_scales, target, [{"point": start}])[0]["scales"]
        return MetropolisSampler(target, [start], settings, scales)
    # A pass would seek an equilibrium for each particle, which costs more than the chains do.
    is_quick = not definition_of(target.likelihood.model).starts_at_equilibrium
    passes = _PASSES if is_quick and as_noisy(target.likelihood).can_walk(target.keys) else 0
    chosen, ends = noisy_maximum.search(target, settings, target.work, passes, _FILTER_SD)
    target.likelihood = chosen.likelihood
    modes = [end["point"] for end in ends if end["cost"] < ends[0]["cost"] + _NEGLIGIBLE]
    return MetropolisSampler(target, modes, settings)


def add_plausible_draws(found: Estimate, fitted: FitTarget, settings: FitSettings) -> None:
    """Give a point estimate the draws that its forecast needs.

    They come from the posterior under priors that are flat on the scale of the search.
    """
    unknowns = [
        replace(
            each, prior=Prior(SEARCH_SCALE, {"scale": Number(search_unit(each.low, each.high))})
        )
        for each in fitted.unknowns
    ]
    target = FitTarget(fitted.likelihood, unknowns, fitted.work)
    settings = replace(
        settings,
        ess=min(settings.ess, _FORECAST_ESS),
        max_iterations=_MOST_FORECAST_STEPS if target.is_noisy else None,
    )
    # An estimate on a bound is moved inside it, where the unconstrained density is not negligible.
    values = np.array(list(found.values.values()))
    on_bound = [found.values[each.key] in (each.low, each.high) for each in unknowns]
    start = target.points(values)
    start = np.where(on_bound, np.clip(start, -12, 12), start)
    found.draws = stored_draws(target, settings, sample_posterior(target, settings, start))
    remedy = "The forecast rests on those draws. `method: posterior` can run longer chains."
    if target.is_noisy:
        remedy += " More `particles` may help."
    for warning in target.warnings:
        found.warnings.append(replace(warning, problem=replace(warning.problem, remedy=remedy)))
