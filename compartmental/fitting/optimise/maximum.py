"""`method: maximum-likelihood`: search, compute the profiles, and warn of doubtful estimates."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import asdict, replace

import numpy as np

from compartmental.fitting.likelihoods.base import NoGradient
from compartmental.fitting.objective import DifferentiatedObjective, Objective
from compartmental.fitting.optimise.diagnosis import count_at_maximum, search_warnings
from compartmental.fitting.optimise.noisy_maximum import maximise_noisy
from compartmental.fitting.optimise.profiles import NotTheMaximumError, Profile, Profiler
from compartmental.fitting.optimise.search import (
    MOST_ITERATIONS,
    Optimum,
    descend,
    search,
    try_bounds,
)
from compartmental.fitting.target import FitTarget
from compartmental.fitting.work import Data, Work
from compartmental.plugin.method import FitSettings, Inference
from compartmental.progress import progress

_MOST_RESTARTS = 10
_FEWEST_FOR_GRADIENT = 5
"""With fewer unknowns, a whole fit by finite differences is faster than compiling a gradient."""


def maximise_likelihood(target: FitTarget, settings: FitSettings) -> Inference:
    """The search leaves the priors out, and uses coordinates in which a bound can be reached."""
    if target.is_noisy:
        return maximise_noisy(target, settings)
    objective = _objective(target)
    optima = search(objective, settings, target.work)
    optima[0] = try_bounds(objective, optima[0], settings.max_iterations or MOST_ITERATIONS)
    profiles = _profiles(objective, settings, optima, target.work) if settings.intervals else []
    intervals = []
    visited = []
    for axis, profile in enumerate(profiles):
        intervals.append([objective.values(end.point)[axis] for end in profile.ends])
        for each in profile.points:
            visited.append((objective.keys[axis], objective.values(each.point)[axis], -each.cost))
    if isinstance(objective, DifferentiatedObjective):
        target.check_gradient(objective.values(optima[0].point)[None])
    target.warnings += search_warnings(objective, optima, profiles, settings.starts)
    return Inference(
        estimates=objective.values(optima[0].point),
        intervals=np.array(intervals) if profiles else None,
        profiles=visited,
        record={"searches": {"run": len(optima), "at_maximum": count_at_maximum(optima)}},
    )


def _objective(target: FitTarget) -> Objective:
    if len(target.keys) >= _FEWEST_FOR_GRADIENT:
        with suppress(NoGradient):
            gradient = target.likelihood_gradient
            return DifferentiatedObjective(target.likelihood, target.unknowns, gradient)
    return Objective(target.likelihood, target.unknowns)


def _profiles(
    objective: Objective, settings: FitSettings, optima: list[Optimum], work: Work
) -> list[Profile]:
    """The profile of each unknown.

    If one meets a higher likelihood, that optimum is put first in `optima` and all begin again. If
    this keeps happening there is no maximum to measure an interval from, and the list is empty.
    """
    max_iterations = settings.max_iterations or MOST_ITERATIONS
    for _ in range(_MOST_RESTARTS):
        common = {
            "optima": [vars(each) for each in optima],
            "level": settings.level,
            "max_iterations": max_iterations,
        }
        tasks = [common | {"axis": axis} for axis in range(len(objective.keys))]
        with progress("profiles", len(tasks)) as report:
            found = work.map(_profile, objective, tasks, report)
        better = [each["better"] for each in found if "better" in each]
        if not better:
            return [Profile.from_data(each) for each in found]
        start = min(better, key=lambda each: each["cost"])["point"]
        optimum = descend(objective, start, max_iterations)
        optima.insert(0, try_bounds(objective, optimum, max_iterations))
    optima[0] = replace(optima[0], converged=False)
    return []


def _profile(
    objective: Objective, optima: list[Data], level: float, max_iterations: int, axis: int
) -> Data:
    profiler = Profiler(objective, [Optimum(**each) for each in optima], level, max_iterations)
    try:
        return asdict(profiler.profile(axis))
    except NotTheMaximumError as found:
        return {"better": vars(found.better)}
