"""`method: posterior`: find the modes, choose a sampler, and run chains from the modes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.fitting.laplace.approximation import NEGLIGIBLE, approximate
from compartmental.fitting.laplace.newton import SmoothDensity
from compartmental.fitting.likelihoods.base import as_noisy
from compartmental.fitting.optimise import noisy_maximum
from compartmental.fitting.optimise.iterated_filtering import choose_particles
from compartmental.fitting.optimise.search import MOST_ITERATIONS, descend, search
from compartmental.fitting.sample.chains import run_chains
from compartmental.fitting.sample.ensemble import EnsembleSampler
from compartmental.fitting.sample.metropolis import MetropolisSampler, measure_scales
from compartmental.fitting.target import FitTarget
from compartmental.plugin.method import FitSettings, Inference
from compartmental.progress import steady_progress
from compartmental.spec.model import definition_of

_FEW_UNKNOWNS = 8
_LONGEST_TRAJECTORY = 250
"""With few unknowns, an ensemble takes over if the trajectories of NUTS average more steps."""
_PASSES = 20
"""The passes of iterated filtering that look for the modes of a noisy target."""
_FILTER_SD = 1.0
"""A chain is most efficient if the log-likelihood has this sd (Doucet and others 2015)."""


def sample_posterior(
    target: FitTarget, settings: FitSettings, start: Array | None = None
) -> Inference:
    """If a `start` near the mode is given, no other modes are sought."""
    if target.is_noisy:
        return run_chains(_particle_sampler(target, settings, start), settings)
    why_not_nuts = target.why_no_gradient
    if target.has_gradient:
        if result := _sample_by_nuts(target, settings, start):
            return result
        why_not_nuts = "the posterior is a narrow curved ridge, on which NUTS is slow"
    if start is None:
        optima = search(
            target, replace(settings, max_iterations=None), target.work, target.hyperparameters
        )
    else:
        optima = [descend(target, start, MOST_ITERATIONS)]
    modes = [each for each in optima if each.cost < optima[0].cost + NEGLIGIBLE]
    sampler = EnsembleSampler(target, modes, settings)
    result = run_chains(sampler, settings)
    sampler.warn(why_not_nuts)
    record = {"sampling": result.record["sampling"] | {"why_not_nuts": why_not_nuts}}
    return replace(result, record=record)


def _sample_by_nuts(
    target: FitTarget, settings: FitSettings, start: Array | None
) -> Inference | None:
    """None if the warm-up shows that an ensemble will be much faster."""
    from compartmental.fitting.sample.nuts import NutsSampler

    suits_ensemble = len(target.keys) <= _FEW_UNKNOWNS
    with steady_progress("warming up", None):
        approximation = approximate(target, SmoothDensity(target.gradient), settings, start)
        sampler = NutsSampler(target, approximation, settings)
        if not sampler.warm_up(_LONGEST_TRAJECTORY if suits_ensemble else np.inf):
            return None
    result = run_chains(sampler, settings)
    sampler.warn()
    assert result.draws is not None
    target.check_gradient(result.draws[0])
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
    can_search = as_noisy(target.likelihood).can_walk(target.keys) and not target.hyperparameters
    passes = _PASSES if is_quick and can_search else 0
    chosen, ends = noisy_maximum.search(target, settings, target.work, passes, _FILTER_SD)
    target.likelihood = chosen.likelihood
    modes = [end["point"] for end in ends if end["cost"] < ends[0]["cost"] + NEGLIGIBLE]
    return MetropolisSampler(target, modes, settings)
