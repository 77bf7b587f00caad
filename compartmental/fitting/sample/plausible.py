"""Draws of the unknowns for the predictions of a point estimate, at a cost like the search's.

They come from the posterior under priors that are flat on the scale of the search. Near a clear
maximum that posterior is close to normal, so no Markov chain is needed. Each shortcut tests its
own accuracy, and chains are run only if it fails.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Number
from compartmental.fitting.estimate import Draws, Estimate
from compartmental.fitting.likelihoods.base import as_noisy
from compartmental.fitting.objective import search_unit
from compartmental.fitting.optimise.iterated_filtering import choose_particles
from compartmental.fitting.optimise.search import MOST_ITERATIONS, descend
from compartmental.fitting.priors.families import SEARCH_SCALE
from compartmental.fitting.sample.metropolis import measure_scales
from compartmental.fitting.sample.posterior import sample_posterior
from compartmental.fitting.summarise import stored_draws
from compartmental.fitting.target import FitTarget
from compartmental.fitting.unknowns import Prior
from compartmental.plugin.method import FitSettings

_ESS = 200
_MOST_NOISY_STEPS = 1000
_PROPOSALS = 1000
_DEGREES_OF_FREEDOM = 6
_MOST_ROUNDS = 4
_FILTER_SD = 0.7
_LARGEST_RESIDUAL = 1.3
"""A quadratic must fit a noisy log-density with no larger a standard deviation of its errors."""
_POINTS_PER_TASK = 10


def add_plausible_draws(found: Estimate, fitted: FitTarget, settings: FitSettings) -> None:
    """Give a point estimate the draws that its forecast, nowcast and derived quantities need."""
    unknowns = [
        replace(
            each, prior=Prior(SEARCH_SCALE, {"scale": Number(search_unit(each.low, each.high))})
        )
        for each in fitted.unknowns
    ]
    target = FitTarget(fitted.likelihood, unknowns, fitted.work)
    # An estimate on a bound is moved inside it, where the unconstrained density is not negligible.
    on_bound = [found.values[each.key] in (each.low, each.high) for each in unknowns]
    start = target.points(np.array(list(found.values.values())))
    start = np.where(on_bound, np.clip(start, -12, 12), start)
    random = np.random.default_rng([settings.seed, 4])
    if target.is_noisy:
        points = _by_regression(target, start, settings, random)
    else:
        points = _by_importance(target, start, settings.draws, random)
    if points is not None:
        found.draws = Draws(target.keys, target.values(points)[None])
        return
    settings = replace(
        settings,
        ess=min(settings.ess, _ESS),
        max_iterations=_MOST_NOISY_STEPS if target.is_noisy else None,
    )
    found.draws = stored_draws(target, settings, sample_posterior(target, settings, start))
    remedy = "The forecast rests on those draws. `method: posterior` can run longer chains."
    if target.is_noisy:
        remedy += " More `particles` may help."
    for warning in target.warnings:
        found.warnings.append(replace(warning, problem=replace(warning.problem, remedy=remedy)))


def _by_importance(
    target: FitTarget, start: Array, count: int, random: np.random.Generator
) -> Array | None:
    """Resample proposals from a Student's t, whose mean and covariance adapt in each round.

    The result is None unless two rounds in a row have a good effective sample size.
    """
    mode = descend(target, start, MOST_ITERATIONS)
    size = len(start)
    offsets = random.standard_normal((3 * _n_coefficients(size), size)) / np.sqrt(size) / 2
    normal = _quadratic(offsets, target.log_density(mode.point + offsets * mode.scales))
    if normal is None:
        return None
    centre = mode.point
    root = mode.scales[:, None] * normal[1]
    accepted: list[tuple[Array, Array]] = []
    for _ in range(_MOST_ROUNDS):
        shrinkage = np.sqrt(random.chisquare(_DEGREES_OF_FREEDOM, _PROPOSALS) / _DEGREES_OF_FREEDOM)
        offsets = random.standard_normal((_PROPOSALS, size)) / shrinkage[:, None]
        points = centre + offsets @ root.T
        distances = np.log1p((offsets**2).sum(axis=1) / _DEGREES_OF_FREEDOM)
        logs = target.log_density(points) + (_DEGREES_OF_FREEDOM + size) / 2 * distances
        if not np.isfinite(logs.max()):
            return None
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        ess = 1 / (weights**2).sum()
        accepted = [*accepted, (points, weights * ess)] if ess >= 1.5 * _ESS else []
        if len(accepted) == 2:
            points, weights = map(np.concatenate, zip(*accepted, strict=True))
            marks = (np.arange(count) + random.random()) / count * weights.sum()
            chosen = np.searchsorted(np.cumsum(weights), marks).clip(max=len(points) - 1)
            return np.asarray(points[random.permutation(chosen)])
        if ess < 5 * size:
            return None
        centre = weights @ points
        root = np.linalg.cholesky(np.atleast_2d(np.cov(points.T, aweights=weights)))
    return None


def _by_regression(
    target: FitTarget, start: Array, settings: FitSettings, random: np.random.Generator
) -> Array | None:
    """Draw from the normal distribution whose log-density fits the estimates of many filters.

    The filters of each round are spread by the normal of the round before. The result is None
    unless a quadratic fits the last round, and that round covered the distribution.
    """
    work = target.work
    if settings.particles is None:
        task = {"point": start, "sd": _FILTER_SD}
        chosen = work.map(choose_particles, target, [task])[0]["particles"]
        target.likelihood = as_noisy(target.likelihood).with_particles(chosen)
    size = len(start)
    centre = start
    root = np.diag(work.map(measure_scales, target, [{"point": start}])[0]["scales"])
    n_tasks = -(-max(60, 10 * _n_coefficients(size)) // _POINTS_PER_TASK)
    for _ in range(_MOST_ROUNDS):
        offsets = 1.3 * random.standard_normal((n_tasks * _POINTS_PER_TASK, size))
        tasks = [{"points": each} for each in np.split(centre + offsets @ root.T, n_tasks)]
        logs = np.concatenate([each["logs"] for each in work.map(log_densities, target, tasks)])
        normal = _quadratic(offsets, logs)
        if normal is None:
            return None
        shift, stretch, residual = normal
        centre = centre + root @ np.clip(shift, -3, 3)
        root = root @ stretch
        widths = np.linalg.svd(stretch, compute_uv=False)
        was_covered = np.linalg.norm(shift) < 1 and widths.min() > 0.6 and widths.max() < 1.5
        if was_covered:
            if residual > _LARGEST_RESIDUAL:
                return None
            return np.asarray(centre + random.standard_normal((settings.draws, size)) @ root.T)
    return None


def log_densities(target: FitTarget, points: Array) -> dict[str, Any]:
    return {"logs": target.log_density(points)}


def _n_coefficients(size: int) -> int:
    return (size + 1) * (size + 2) // 2


def _quadratic(offsets: Array, logs: Array) -> tuple[Array, Array, float] | None:
    """Fit the log-density of a normal distribution by least squares.

    Returns:
        Its mean, a square root of its covariance, and the standard deviation of the errors; or
        None if too many points are impossible. A direction without curvature gets a wide spread.
    """
    possible = np.isfinite(logs)
    if possible.mean() < 0.9:
        return None
    offsets = offsets[possible]
    logs = logs[possible]
    size = offsets.shape[1]
    first, second = np.transpose(list(combinations_with_replacement(range(size), 2)))
    design = np.column_stack([np.ones(len(logs)), offsets, offsets[:, first] * offsets[:, second]])
    coefficients = np.linalg.lstsq(design, logs - logs.max())[0]
    errors = design @ coefficients - (logs - logs.max())
    residual = float(np.sqrt(errors @ errors / (len(logs) - design.shape[1])))
    triangle = np.zeros((size, size))
    triangle[first, second] = coefficients[size + 1 :]
    precisions, axes = np.linalg.eigh(-(triangle + triangle.T))
    least = residual / np.sqrt(len(logs)) / (offsets**2).mean() + 1e-6
    root = axes / np.sqrt(np.maximum(precisions, least))
    return root @ root.T @ coefficients[1 : size + 1], root, residual
