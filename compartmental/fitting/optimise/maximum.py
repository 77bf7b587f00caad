"""Maximum likelihood where the likelihood is exact: search, profile, diagnose."""

from __future__ import annotations

from dataclasses import asdict, replace

from compartmental.expressions.evaluation import Array
from compartmental.fitting.estimate import Estimate
from compartmental.fitting.objective import Objective
from compartmental.fitting.optimise.diagnosis import agreeing, diagnose
from compartmental.fitting.optimise.profiles import NotTheMaximumError, Profile, Profiler
from compartmental.fitting.optimise.search import Optimum, choose_starts, descend, settle
from compartmental.fitting.read.settings import FitSettings
from compartmental.fitting.work import Data, Work
from compartmental.progress import progress

_MOST_RESTARTS = 10
MOST_ITERATIONS = 500


def search(objective: Objective, settings: FitSettings, work: Work) -> list[Optimum]:
    """The end of the search from each start, best first."""
    most = settings.max_iterations or MOST_ITERATIONS
    starts = choose_starts(objective, settings.starts, settings.seed)
    with progress("searching", len(starts)) as report:
        tasks = [{"start": start, "most": most} for start in starts]
        ends = work.map(_descend, objective, tasks, report, later=len(objective.keys))
    optima = sorted((Optimum(**end) for end in ends), key=lambda each: each.cost)
    return [settle(objective, optima[0], most), *optima[1:]]


def _descend(objective: Objective, start: Array, most: int) -> Data:
    return vars(descend(objective, start, most))


def maximise(objective: Objective, settings: FitSettings, work: Work) -> Estimate:
    optima = search(objective, settings, work)
    profiles = _profiles(objective, settings, optima, work) if settings.intervals else []
    intervals, visited = {}, []
    for axis, (key, profile) in enumerate(zip(objective.keys, profiles, strict=False)):
        low, high = (objective.named(end.point)[key] for end in profile.ends)
        intervals[key] = low, high
        visited += [
            (key, objective.values(each.point)[axis], -each.cost) for each in profile.points
        ]
    warnings = list(diagnose(objective, optima, profiles, settings.starts))
    record = {"searches": {"run": len(optima), "at_maximum": agreeing(optima)}}
    best = optima[0]
    return Estimate(objective.named(best.point), intervals, -best.cost, warnings, record, visited)


def _profiles(
    objective: Objective, settings: FitSettings, optima: list[Optimum], work: Work
) -> list[Profile]:
    """A profile that meets a likelier point puts it first in `optima`, and all begin again.

    If that keeps happening, there is no maximum to measure an interval from.
    """
    most, axes = settings.max_iterations or MOST_ITERATIONS, range(len(objective.keys))
    for _ in range(_MOST_RESTARTS):
        common = {"optima": list(map(vars, optima)), "level": settings.level, "most": most}
        with progress("profiles", len(axes)) as report:
            found = work.map(
                _profile, objective, [common | {"axis": axis} for axis in axes], report
            )
        if not (better := [each["better"] for each in found if "better" in each]):
            return [Profile.from_data(each) for each in found]
        start = min(better, key=lambda each: each["cost"])["point"]
        optima.insert(0, settle(objective, descend(objective, start, most), most))
    optima[0] = replace(optima[0], converged=False)
    return []


def _profile(objective: Objective, optima: list[Data], level: float, most: int, axis: int) -> Data:
    profiler = Profiler(objective, [Optimum(**each) for each in optima], level, most)
    try:
        return asdict(profiler.profile(axis))
    except NotTheMaximumError as found:
        return {"better": vars(found.better)}
