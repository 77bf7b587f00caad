"""Put the results of a study's tasks together, one block of cases at a time."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable, Iterable
from itertools import groupby
from pathlib import Path

import numpy as np

from compartmental.errors import file_error
from compartmental.expressions.evaluation import Array
from compartmental.studies.definition import LOST_MASS, Economics, Sample, Study
from compartmental.studies.execute.plan import StudyPlan, TaskLocation
from compartmental.studies.results.arrays import Found, SamplePaths, StudyResults
from compartmental.studies.results.economics import compare_costs
from compartmental.studies.results.pool import Pool
from compartmental.studies.statistics import (
    MEAN,
    PAIRED,
    TAILS,
    paired,
    sensitivities,
    sobol_indices,
    spread,
)
from compartmental.workflow.execution.tasks import TaskResult

Points = tuple[int, int, Array]
"""The numbers of a backend and a scenario, and some cases."""
_LEVELS = (np.arange(1000) + 0.5) / 1000


def assemble(
    plan: StudyPlan, result_of: Callable[[TaskLocation], TaskResult], folder: Path | None
) -> StudyResults:
    """Combine the tasks' results. Values that are pooled wait in a temporary file in `folder`."""
    study = plan.study
    results = StudyResults(plan, np.full((*study.shape[:2], math.prod(study.grid)), "", object))
    for search in study.searches:
        shape = (*study.shape[:2], math.prod(grid := plan.grid_of([search.vary])))
        blanks = np.full(shape, np.nan), np.full(shape, np.nan), np.full(shape, "", object)
        results.found[search.name] = Found(search, grid, *blanks, np.zeros(shape, bool))

    def read(part: TaskLocation) -> TaskResult:
        result = result_of(part)
        results.warnings |= dict.fromkeys(result.warnings)
        _pool(study, pool, part, result)
        return result

    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            pool = Pool(file)
            for (kind, _, _), parts in groupby(plan.parts, lambda p: (p.kind, p.method, p.cases)):
                if kind == "outcomes":
                    _add_outcomes(results, parts, read)
                    continue
                for part in parts:
                    _ADDERS[kind](results, part, result_of(part))
            _add_quantiles(results, pool)
    except OSError as error:
        raise file_error("write in", folder or Path(tempfile.gettempdir()), error) from None
    if study.sample:
        _compare_draws(results, study.sample)
    if study.economics:
        _compare_costs(results, study.economics)
    return results


def _compare_costs(results: StudyResults, economics: Economics) -> None:
    study = results.study
    names = (economics.cost, economics.effect)
    if not all((name, MEAN) in results.columns for name in names):
        return
    draws = study.sample.independent if study.sample else 1
    costs, effects = (results.mean(name)[..., :draws] for name in names)
    for method, position in np.ndindex(costs.shape[0], costs.shape[2]):
        where = np.s_[method, :, position]
        if compared := compare_costs(costs[where], effects[where], economics.threshold):
            results.economics[method, position] = compared


def _pool(study: Study, pool: Pool, part: TaskLocation, result: TaskResult) -> None:
    """Move the series to the pool, and copy the outcomes if both runs and draws vary."""
    arrays = result.data.pop("series", {})
    if study.sample and study.methods[part.method].backend.stochastic:
        arrays |= result.data.get("runs", {})
    cases = np.asarray(part.cases)
    positions, starts = np.unique(cases // study.draws, return_index=True)
    for name, values in arrays.items():
        for position, rows in zip(
            positions, np.split(np.arange(len(cases)), starts[1:]), strict=True
        ):
            pool.add((name, part.method, part.scenario, position), cases[rows], values[rows])


def _add_quantiles(results: StudyResults, pool: Pool) -> None:
    study = results.study
    valid = results.errors == ""
    groups = (*study.shape[:2], math.prod(study.grid[:-1]))
    for name, series in study.series.items():
        cells = (len(study.periods[name][0]), *(loop.size for loop in series.loops))
        results.series[name] = np.full((*groups, *cells, len(study.quantiles)), np.nan)
    for key in pool.chunks:
        name, group = key[0], key[1:]
        kept = valid[key[1:3]]
        if name in study.series:
            results.series[name][group].flat[:] = pool.quantiles(key, kept, study.quantiles)
            continue
        if name not in results.predicted:
            results.predicted[name] = np.full((*groups, len(TAILS)), np.nan)
        results.predicted[name][group] = pool.quantiles(key, kept, TAILS)[0]
        if not study.sweep:
            typical = pool.quantiles(key, kept, _LEVELS, method="inverted_cdf")[0]
            results.typical.setdefault(key[1:3], {})[name] = typical


def _add_outcomes(
    results: StudyResults, block: Iterable[TaskLocation], read: Callable[[TaskLocation], TaskResult]
) -> None:
    study = results.study
    baseline: dict[str, Array] = {}
    for scenario, group in groupby(block, lambda part: part.scenario):
        parts = list(group)
        method = parts[0].method
        task_results = [read(part) for part in parts]
        where = method, scenario, np.asarray(parts[0].cases)
        arrays = _joined(results, where, task_results)
        if distributions := task_results[0].data.get("distributions"):
            results.distributions[method, scenario] = distributions
        if not study.varied and study.methods[method].backend.stochastic:
            results.runs[method, scenario] = {name: array[0] for name, array in arrays.items()}
        baseline = baseline if scenario else arrays
        for statistic, rows in spread(np.array(list(arrays.values()))).items() if arrays else ():
            for name, numbers in zip(arrays, rows, strict=True):
                _put(results, (name, statistic), where, numbers)
        for name, exact in task_results[0].data.get("spreads", {}).items():
            for statistic, numbers in exact.items():
                _put(results, (name, statistic), where, numbers[:, 0])
        if scenario and not study.sample:
            _add_differences(results, where, arrays, baseline)


def _put(results: StudyResults, column: tuple[str, str], where: Points, numbers: Array) -> None:
    if column not in results.columns:
        results.columns[column] = np.full(results.errors.shape, np.nan)
    results.columns[column][where] = numbers


def _add_differences(
    results: StudyResults, where: Points, arrays: dict[str, Array], baseline: dict[str, Array]
) -> None:
    """With no sample, a pair is one run in two scenarios."""
    names = [name for name in arrays if name in baseline and name != LOST_MASS]
    with np.errstate(invalid="ignore"):
        gaps = [arrays[name] - baseline[name] for name in names]
    for name, numbers in zip(names, paired(np.array(gaps)) if names else (), strict=True):
        if name not in results.differences:
            results.differences[name] = np.full((*results.errors.shape, len(PAIRED)), np.nan)
        results.differences[name][where] = numbers


def _joined(
    results: StudyResults, where: Points, task_results: list[TaskResult]
) -> dict[str, Array]:
    """The parts of an ensemble side by side. A case that failed in any has no value."""
    failures = {
        case: why for result in reversed(task_results) for case, why in result.failures.items()
    }
    for case, why in failures.items():
        results.errors[*where[:2], where[2][case]] = why
    parts = [result.data.get("runs", {}) for result in task_results]
    shared = [name for name in parts[0] if all(name in part for part in parts)]
    arrays = {name: np.hstack([part[name] for part in parts]) for name in shared}
    for array in arrays.values():
        array[list(failures)] = np.nan
    return arrays


def _add_search(results: StudyResults, part: TaskLocation, result: TaskResult) -> None:
    assert part.search is not None
    found, where = results.found[part.search.name], (part.method, part.scenario, part.cases)
    found.values[where] = result.data.get("value", np.nan)
    found.achieved[where] = result.data.get("achieved", np.nan)
    found.searched[where] = True
    for case, why in result.failures.items():
        found.errors[part.method, part.scenario, part.cases[case]] = why


def _add_curves(results: StudyResults, part: TaskLocation, result: TaskResult) -> None:
    if result.data:
        cases = np.asarray(part.cases)[result.data["cases"]]
        results.curves[part.method, part.scenario] = SamplePaths(**result.data | {"cases": cases})


def _add_paths(results: StudyResults, part: TaskLocation, result: TaskResult) -> None:
    results.times = result.data.get("times", results.times)
    results.warnings |= dict.fromkeys(result.warnings)
    where = part.method, part.scenario, part.cases
    for name, array in result.data.get("means", {}).items():
        if name not in results.paths:
            results.paths[name] = np.full((*results.errors.shape, array.shape[1]), np.nan)
        before = results.paths[name][where] if part.runs.start else 0
        share = len(part.runs) / results.study.methods[part.method].runs
        results.paths[name][where] = before + share * array
    for case, why in result.failures.items():
        point = part.method, part.scenario, part.cases[case]
        results.errors[point] = results.errors[point] or why
        for array in results.paths.values():
            array[point] = np.nan


_ADDERS = {"search": _add_search, "curves": _add_curves, "mean paths": _add_paths}


def _compare_draws(results: StudyResults, sample: Sample) -> None:
    """With a sample, a pair is one draw in two scenarios, each with its mean over the runs."""
    count = sample.independent
    valid = results.by_draw(results.errors == "")[..., :count]
    inputs = np.reshape(list(results.plan.drawn.values()), (-1, sample.draws))[:, :count]
    for outcome in results.outcomes:
        means = results.mean(outcome)[..., :count]
        shape = (*valid.shape[:3], -1)
        if len(results.study.scenarios) > 1:
            results.differences[outcome] = paired(means - means[:, :1], valid & valid[:, :1])
            results.differences[outcome][:, 0] = np.nan
        if not len(inputs):  # a fit's walks are all that varies
            continue
        rows = (array.reshape(-1, count) for array in (means, valid))
        results.sensitivity[outcome] = sensitivities(inputs, *rows).reshape(shape)
        if sample.method == "saltelli":
            blocks = results.mean(outcome).reshape(-1, len(inputs) + 2, sample.base)
            first_order, total = sobol_indices(blocks)
            results.first_order[outcome] = first_order.reshape(shape)
            results.total[outcome] = total.reshape(shape)
