"""Maximum likelihood with a particle filter, by iterated filtering from several starts."""

from __future__ import annotations

import numpy as np

from compartmental.errors import CompartmentalError, Problem
from compartmental.expressions.evaluation import Array
from compartmental.fitting.estimate import Estimate, FitWarning
from compartmental.fitting.objective import Objective
from compartmental.fitting.optimise.iterated_filtering import (
    choose_particles,
    climb,
    filter_of,
    with_particles,
)
from compartmental.fitting.optimise.noisy_profiles import add_interval, noisy_profiles
from compartmental.fitting.optimise.search import choose_starts
from compartmental.fitting.read.settings import FitSettings
from compartmental.fitting.work import Data, Work
from compartmental.progress import steady_progress

_PASSES, _SEARCH_SPREAD = 60, 0.3
_POLISH_PASSES, _POLISH_SPREAD = 20, 0.06
_SAME_MAXIMUM = 2.0


def search(
    objective: Objective, settings: FitSettings, work: Work, passes: int, sd: float
) -> tuple[Objective, list[Data]]:
    """Climb from several starts. Gives the objective with enough particles for a log-likelihood of
    this `sd` at the best end, unless the file says how many, and the ends, best first."""
    common = {"held": [], "passes": passes, "spread": _SEARCH_SPREAD, "repeats": 5}
    with steady_progress("trying starts", None):
        objective, starts = _starts(objective, settings)
    tasks = [common | {"start": x, "seed": [settings.seed, k]} for k, x in enumerate(starts)]
    with steady_progress("iterated filtering", len(tasks)) as report:
        ends = sorted(
            work.map(climb, objective, tasks, report, later=20), key=lambda end: end["cost"]
        )
    if ends[0]["cost"] == np.inf:
        ends = [{"point": starts[0], "cost": 0.0}]
    if settings.particles is None:
        task = {"point": ends[0]["point"], "sd": sd}
        with steady_progress("choosing the particles", None):
            chosen = work.map(choose_particles, objective, [task])[0]
        objective = with_particles(objective, chosen["particles"])
    return objective, ends


def _starts(objective: Objective, settings: FitSettings) -> tuple[Objective, Array]:
    try:
        return objective, choose_starts(objective, settings.starts, settings.seed)
    except CompartmentalError:
        if settings.particles is not None:
            raise
    # Data that few paths can give may only need more particles.
    objective = with_particles(objective, 10 * filter_of(objective).particles)
    return objective, choose_starts(objective, settings.starts, settings.seed)


def maximise_noisy(
    objective: Objective, settings: FitSettings, work: Work
) -> tuple[Estimate, Objective]:
    """The estimate, and the objective with the number of particles that was settled on."""
    pilot = objective
    objective, ends = search(objective, settings, work, settings.max_iterations or _PASSES, 0.7)
    objective = max(objective, pilot, key=lambda each: filter_of(each).particles)
    agreeing = sum(end["cost"] < ends[0]["cost"] + _SAME_MAXIMUM for end in ends)
    best = _polish(objective, settings, work, ends, 1)
    if best["cost"] == np.inf:
        raise CompartmentalError(
            "iterated filtering ended where no particle gives the data",
            "Raise `particles`, give a `guess`, or allow the observations more noise.",
        )
    profiles = noisy_profiles(objective, settings, work, best) if settings.intervals else []
    visited = sorted((end for each in profiles for end in each), key=lambda end: end["cost"])
    if visited and visited[0]["cost"] < best["cost"] - 1:
        best = _polish(objective, settings, work, [best, *visited], 2)
    found = Estimate(objective.named(best["point"]), {}, -best["cost"])
    found.record["searches"] = {"run": len(ends), "at_maximum": agreeing}
    if len(ends) > 1 and agreeing == 1:
        message = "the searches have not converged on one maximum: only one reached the best"
        remedy = "There may be a better; raise `starts`, `max_iterations` or `particles`."
        found.warnings.append(FitWarning("not-converged", "", Problem(message, remedy)))
    for axis, points in enumerate(profiles):
        add_interval(found, objective, axis, [*points, best], settings.level)
    return found, objective


def _polish(
    objective: Objective, settings: FitSettings, work: Work, ends: list[Data], stage: int
) -> Data:
    """Climb a little further from the best few, and judge them by fresh filters."""
    common = {"held": [], "passes": _POLISH_PASSES, "spread": _POLISH_SPREAD, "repeats": 10}
    tasks = [
        common | {"start": end["point"], "seed": [settings.seed, stage, k]}
        for k, end in enumerate(ends[:3])
    ]
    with steady_progress("refining the best", len(tasks)) as report:
        return min(work.map(climb, objective, tasks, report), key=lambda end: end["cost"])
