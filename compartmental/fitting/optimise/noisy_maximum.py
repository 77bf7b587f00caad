"""Maximum likelihood with a particle filter, by iterated filtering from several starts."""

from __future__ import annotations

import numpy as np

from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.fitting.likelihoods.base import as_noisy
from compartmental.fitting.objective import Objective
from compartmental.fitting.optimise.iterated_filtering import choose_particles, climb
from compartmental.fitting.optimise.noisy_profiles import noisy_interval, noisy_profiles
from compartmental.fitting.starts import choose_starts
from compartmental.fitting.target import FitTarget
from compartmental.fitting.work import Data, Work
from compartmental.plugin.method import FitSettings, Inference
from compartmental.progress import steady_progress

_SEARCH_PASSES = 60
_SEARCH_SPREAD = 0.3
_REFINING_PASSES = 20
_REFINING_SPREAD = 0.06
_FILTER_SD = 0.7
"""The standard deviation of the log-likelihood for which the particles are chosen."""
_SAME_MAXIMUM = 2.0
"""Searches whose log-likelihoods differ by less than this have found the same maximum."""


def search(
    objective: Objective, settings: FitSettings, work: Work, passes: int, sd: float
) -> tuple[Objective, list[Data]]:
    """Run `passes` of iterated filtering from each of several starts.

    Returns:
        The objective with the file's number of particles, or else with enough for a standard
        deviation of `sd` in the log-likelihood at the best end; and the ends, best first.
    """
    with steady_progress("trying starts", None):
        objective, starts = _starts(objective, settings)
    common = {"held": [], "passes": passes, "spread": _SEARCH_SPREAD, "repeats": 5}
    tasks = [common | {"start": x, "seed": [settings.seed, k]} for k, x in enumerate(starts)]
    with steady_progress("iterated filtering", len(tasks)) as report:
        ends = work.map(climb, objective, tasks, report, later=20)
    ends.sort(key=_cost)
    if ends[0]["cost"] == np.inf:
        ends = [{"point": starts[0], "cost": 0.0}]
    if settings.particles is None:
        task = {"point": ends[0]["point"], "sd": sd}
        with steady_progress("choosing the particles", None):
            chosen = work.map(choose_particles, objective, [task])[0]
        objective = objective.with_particles(chosen["particles"])
    return objective, ends


def _cost(end: Data) -> float:
    return float(end["cost"])


def _starts(objective: Objective, settings: FitSettings) -> tuple[Objective, Array]:
    try:
        return objective, choose_starts(objective, settings.starts, settings.seed)
    except CompartmentalError:
        if settings.particles is not None:
            raise
    # Data that few paths can give may only need more particles.
    objective = objective.with_particles(10 * as_noisy(objective.likelihood).particles)
    return objective, choose_starts(objective, settings.starts, settings.seed)


def maximise_noisy(target: FitTarget, settings: FitSettings) -> Inference:
    """It also gives the target's likelihood the number of particles that was chosen."""
    work = target.work
    first = Objective(target.likelihood, target.unknowns)
    passes = settings.max_iterations or _SEARCH_PASSES
    chosen, ends = search(first, settings, work, passes, _FILTER_SD)
    objective = max(chosen, first, key=lambda each: as_noisy(each.likelihood).particles)
    target.likelihood = objective.likelihood
    best = _refine(objective, settings, work, ends, stage=1)
    if best["cost"] == np.inf:
        raise CompartmentalError(
            "iterated filtering ended where no particle gives the data",
            "Raise `particles`, give a `guess`, or allow the observations more noise.",
        )
    profiles = noisy_profiles(objective, settings, work, best) if settings.intervals else []
    visited = sorted((end for each in profiles for end in each), key=_cost)
    if visited and visited[0]["cost"] < best["cost"] - 1:
        best = _refine(objective, settings, work, [best, *visited], stage=2)
    at_maximum = sum(end["cost"] < ends[0]["cost"] + _SAME_MAXIMUM for end in ends)
    if len(ends) > 1 and at_maximum == 1:
        message = "the searches have not converged on one maximum: only one reached the best"
        remedy = "There may be a better one. Raise `starts`, `max_iterations` or `particles`."
        target.warn("not-converged", message, remedy)
    intervals = [
        noisy_interval(objective, axis, [*points, best], settings.level)
        for axis, points in enumerate(profiles)
    ]
    target.warnings += [warning for each in intervals for warning in each.warnings]
    return Inference(
        estimates=objective.values(best["point"]),
        intervals=np.array([each.ends for each in intervals]) if intervals else None,
        profiles=[row for each in intervals for row in each.profile],
        record={"searches": {"run": len(ends), "at_maximum": at_maximum}},
    )


def _refine(
    objective: Objective, settings: FitSettings, work: Work, ends: list[Data], stage: int
) -> Data:
    """Search a little further from the first three ends, and choose one by fresh filters."""
    common = {"held": [], "passes": _REFINING_PASSES, "spread": _REFINING_SPREAD, "repeats": 10}
    tasks = [
        common | {"start": end["point"], "seed": [settings.seed, stage, k]}
        for k, end in enumerate(ends[:3])
    ]
    with steady_progress("refining the best", len(tasks)) as report:
        return min(work.map(climb, objective, tasks, report), key=_cost)
