"""Run a study: check it, perform the tasks that its folder lacks, and write the results."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from compartmental.errors import CompartmentalError, warn
from compartmental.interrupts import safe_interrupts
from compartmental.progress import steady_progress
from compartmental.studies.definition import Study
from compartmental.studies.execute import optimisation
from compartmental.studies.execute.plan import StudyPlan
from compartmental.studies.execute.task import StudyTask
from compartmental.studies.read.study import read_study
from compartmental.studies.results.answers import bound_warnings
from compartmental.studies.results.arrays import StudyResults
from compartmental.studies.results.assemble import assemble
from compartmental.studies.results.dataset import for_netcdf, to_dataset
from compartmental.studies.results.failures import failures
from compartmental.workflow.execution.executor import (
    Executor,
    check_executor,
    complete,
    open_executor,
)
from compartmental.workflow.execution.journal import Journal, open_journal
from compartmental.workflow.execution.tasks import TaskResult
from compartmental.workflow.opening import Source
from compartmental.workflow.output_folder import OutputFolder, output_folder, write_table

if TYPE_CHECKING:
    from xarray import Dataset

_SOMETIMES = ("differences.csv", "sensitivity.csv", "series.csv", "economics.csv")
_MOST_WARNINGS = 5
_TRIALS_AHEAD = 20
"""A guess of how many more batches of trials an optimiser will ask for."""


@dataclass
class FinishedStudy:
    results: StudyResults
    dataset: Dataset
    files: list[str]
    reused: int
    """How many of the plan's tasks the folder already held."""


@safe_interrupts()
def study(
    source: Source,
    out: str | os.PathLike[str] | None = None,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
) -> Dataset:
    """Run a study: scenarios, sweeps, samples, series and searches.

    Args:
        source: The path of a study file, a bundled study's name, or a file's content as a mapping.
        out: A folder for the tables and the report. A study that was stopped resumes from it.
        scheduler: The address of a dask.distributed scheduler to run on.
        workers: How many local cores to use; by default all.

    Returns:
        The outcomes of every point, with the series, differences and sensitivities. Points that
        failed are NaN, with a warning.

    Raises:
        CompartmentalError: The file is invalid, or every point failed, or a search failed at every
            point. After a failure the files are still written, and the error's `dataset` holds
            the result.
    """
    finished = run_study(source, out, scheduler, workers)
    for failure in failures(finished.results):
        if failure.everywhere:
            error = CompartmentalError(failure.text())
            error.dataset = finished.dataset  # type: ignore[attr-defined]
            raise error
        warn(failure.text())
    return finished.dataset


def run_study(
    source: Source,
    out: str | os.PathLike[str] | None,
    scheduler: str | None,
    workers: int | None,
) -> FinishedStudy:
    path = None if out is None else output_folder(out)
    check_executor(scheduler, workers)
    checked = read_study(source)
    threads = max(each.options.get("threads") or 0 for each in checked.methods)
    with (
        open_executor(scheduler, workers or threads) as executor,
        open_journal(path, "study") as journal,
    ):
        folder = OutputFolder(path, "study", journal.written()) if path else None
        files = _files(checked) if folder else []
        if folder:
            folder.check(files)
        plan = StudyPlan(
            checked, journal.seed() if checked.seed is None else checked.seed, bool(files)
        )
        keys = {id(part): plan.key(part) for part in plan.parts}
        # Scenarios that are alike share their keys, and so their tasks.
        tasks = {keys[id(part)]: partial(plan.task, part) for part in plan.parts}
        done = complete(tasks, executor, journal, checked.name)
        results = assemble(plan, lambda part: journal.get(keys[id(part)]), path)
        trials = _optimise(results, executor, journal)
        dataset = to_dataset(results)
        if folder:
            journal.keep_only({*tasks, *trials})
            writers = _writers(results, dataset)
            folder.publish({n: writers[n] for n in files}, _SOMETIMES, journal.note_written)
    for message in list(results.warnings)[:_MOST_WARNINGS]:
        warn(message)
    return FinishedStudy(results, dataset, files, sum(key in done for key in keys.values()))


def _optimise(results: StudyResults, executor: Executor, journal: Journal) -> set[str]:
    """Add the study's optimisations to its results. Returns the keys of their tasks."""
    keys: set[str] = set()

    def perform(tasks: Mapping[str, StudyTask]) -> dict[str, TaskResult]:
        makers = {key: partial(replace, task) for key, task in tasks.items()}
        complete(makers, executor, journal, "trials", later=_TRIALS_AHEAD * len(tasks))
        keys.update(tasks)
        return {key: journal.get(key) for key in tasks}

    for goal in results.study.optimisations:
        with steady_progress(f"finding {goal.name}", None):
            results.optima[goal.name] = optimisation.solve(results.plan, goal, perform)
    results.warnings = bound_warnings(results) | results.warnings
    return keys


def _files(checked: Study) -> list[str]:
    sampled = checked.sample and checked.sample.names
    wanted = len(checked.scenarios) > 1, sampled, checked.series, checked.economics
    more = [name for name, is_wanted in zip(_SOMETIMES, wanted, strict=True) if is_wanted]
    return ["summary.csv", "found.csv", *more, "results.nc", "report.html"]


def _writers(results: StudyResults, dataset: Dataset) -> dict[str, Callable[[Path], None]]:
    from compartmental.files.writing import write_text
    from compartmental.results.files import write_netcdf
    from compartmental.studies.results import tables
    from compartmental.studies.results.report import report

    return {
        "summary.csv": lambda path: write_table(tables.summary(results), path),
        "found.csv": lambda path: write_table(tables.found(results), path),
        "differences.csv": lambda path: write_table(tables.differences(results), path),
        "sensitivity.csv": lambda path: write_table(tables.sensitivity(results), path),
        "series.csv": lambda path: write_table(tables.series(results), path),
        "economics.csv": lambda path: write_table(tables.economics(results), path),
        "results.nc": lambda path: write_netcdf(for_netcdf(dataset), path),
        "report.html": lambda path: write_text(path, report(results)),
    }
