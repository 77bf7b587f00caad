"""Read a fit, run its method, check the result, and write it."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from compartmental.errors import warn
from compartmental.fitting.estimate import Estimate
from compartmental.fitting.likelihoods.base import as_noisy
from compartmental.fitting.objective import Objective
from compartmental.fitting.optimise.maximum import maximise
from compartmental.fitting.optimise.noisy_maximum import maximise_noisy
from compartmental.fitting.read.fit_file import Setup, read_fit
from compartmental.fitting.results.fit import Fit
from compartmental.fitting.results.output import checked_folder
from compartmental.fitting.sample.posterior import add_plausible_draws, sample_posterior
from compartmental.fitting.sample.target import Posterior
from compartmental.fitting.trust import check_backend
from compartmental.fitting.work import Work
from compartmental.interrupts import safe_interrupts
from compartmental.progress import steady_progress
from compartmental.workflow.execution.executor import check_executor, open_executor
from compartmental.workflow.execution.journal import open_journal, software, work_folder
from compartmental.workflow.opening import Source

_SAME_NUMBERS = ("name", "description", "forecast", "draws", "ess", "max_iterations", "level")
"""Keys that either change no task's result, or are among its arguments."""


class FinishedFit(NamedTuple):
    fit: Fit
    setup: Setup
    found: Estimate
    files: list[Path]


def fit(
    source: Source,
    out: str | os.PathLike[str] | None = None,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
) -> Fit:
    """Estimate the unknowns of a fit file from its data.

    Args:
        source: The path of a fit file, or a mapping with the same content.
        out: A folder for the results. A fit that was stopped resumes from it.
        scheduler: The address of a dask.distributed scheduler to run on.
        workers: How many local cores to use; by default all.

    Returns:
        The estimates and their intervals, the fitted model, and any draws and forecast.

    Raises:
        CompartmentalError: If the file or its data have a fault, or the model cannot give the data.
    """
    with safe_interrupts():
        result = run_fit(read_fit(source), out, scheduler, workers).fit
    for warning in result.warnings:
        warn(warning.problem.message, warning.problem.remedy, warning.problem.place)
    return result


def check_fit(source: Source) -> str:
    """Raise every fault of a fit file and its data, or else describe it in a line. Runs nothing."""
    setup = read_fit(source)
    likelihood, names = setup.likelihood, ", ".join(each.key for each in setup.unknowns)
    dates = likelihood.dates_covered(setup.start) if setup.start else ""
    return (
        f"a fit of '{likelihood.model.name}' to {likelihood.count:,} observations "
        f"({setup.kind}, backend {likelihood.solver.backend.name}), estimating {names}"
        + (f"; {dates}" if dates else "")
    )


def run_fit(
    setup: Setup, out: str | os.PathLike[str] | None, scheduler: str | None, workers: int | None
) -> FinishedFit:
    """Fit and save. A folder that could not be written is refused before any work is done."""
    check_executor(scheduler, workers)
    path = None if out is None else checked_folder(setup, out).path
    if setup.likelihood.is_noisy:
        as_noisy(setup.likelihood).threads = workers
    with open_executor(scheduler, workers) as executor, open_journal(path, "fit") as journal:
        work = Work(executor, journal, "" if path is None else _identity(setup))
        setup, found = _estimate(setup, work)
        result = Fit(setup, found)
        files = [] if path is None else result.save(path)
        journal.keep_only(work.used)
    # Chains and filters are kept, so that another forecast or a longer run need not repeat them.
    if path is not None and not found.draws and not setup.likelihood.is_noisy:
        shutil.rmtree(work_folder(path, "fit"), ignore_errors=True)
    return FinishedFit(result, setup, found, files)


def _estimate(setup: Setup, work: Work) -> tuple[Setup, Estimate]:
    """With a filter, the setup comes back with the number of particles that was chosen."""
    settings = setup.settings
    objective = (Posterior if settings.is_posterior else Objective)(
        setup.likelihood, setup.unknowns
    )
    if settings.is_posterior:
        found, objective = sample_posterior(objective, settings, work)
    elif setup.likelihood.is_noisy:
        found, objective = maximise_noisy(objective, settings, work)
    else:
        found = maximise(objective, settings, work)
    with steady_progress("checking", None):
        check_backend(objective.likelihood, found)
    if setup.forecast and not settings.is_posterior:
        add_plausible_draws(found, objective, settings, work)
    return replace(setup, likelihood=objective.likelihood), found


def _identity(setup: Setup) -> str:
    likelihood, file = setup.likelihood, str(Path(setup.document.place.file))
    content = {k: v for k, v in setup.document.plain().items() if k not in _SAME_NUMBERS}
    tables = sorted(digest for name, digest in setup.inputs.items() if name != file)
    parts = [content, tables, likelihood.model.to_yaml(), software(likelihood.solver.backend)]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()
