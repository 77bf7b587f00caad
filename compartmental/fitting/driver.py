"""Read a fit, run its method, check the result, and write it."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from compartmental.errors import CompartmentalError, warn
from compartmental.fitting.estimate import Estimate
from compartmental.fitting.likelihoods.base import as_noisy
from compartmental.fitting.read.fit_file import Setup, read_fit
from compartmental.fitting.results.fit import Fit
from compartmental.fitting.results.output import checked_folder, fit_versions
from compartmental.fitting.sample.posterior import add_plausible_draws
from compartmental.fitting.summarise import summarise
from compartmental.fitting.target import FitTarget
from compartmental.fitting.trust import check_backend
from compartmental.fitting.work import Work
from compartmental.interrupts import safe_interrupts
from compartmental.plugin.method import Method
from compartmental.progress import steady_progress
from compartmental.workflow.execution.executor import check_executor, open_executor
from compartmental.workflow.execution.journal import open_journal, software, work_folder
from compartmental.workflow.opening import Source

_NOT_IN_IDENTITY = (
    "name",
    "description",
    "forecast",
    "derived",
    "draws",
    "ess",
    "max_iterations",
    "level",
)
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
        CompartmentalError: If the file or its data are invalid, or the model cannot give the data.
    """
    with safe_interrupts():
        result = run_fit(read_fit(source), out, scheduler, workers).fit
    for warning in result.warnings:
        warn(warning.problem.message, warning.problem.remedy, warning.problem.place)
    return result


def check_fit(source: Source) -> str:
    """Raise every error in a fit file and its data, or else describe it. No fit is run."""
    setup = read_fit(source)
    likelihood = setup.likelihood
    names = ", ".join(each.key for each in setup.unknowns)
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
        setup, found = estimate(setup, work)
        result = Fit(setup, found)
        files = [] if path is None else result.save(path)
        journal.keep_only(work.used)
    # Chains and filters are kept, so that another forecast or a longer run need not repeat them.
    if path is not None and not found.draws and not setup.likelihood.is_noisy:
        shutil.rmtree(work_folder(path, "fit"), ignore_errors=True)
    return FinishedFit(result, setup, found, files)


def estimate(setup: Setup, work: Work | None = None) -> tuple[Setup, Estimate]:
    """Run the fit's method and check the result. Without `work`, all runs in this process.

    The setup that is returned has the number of particles that the method chose.
    """
    settings = setup.settings
    method = setup.likelihood.solver.registry.methods[settings.method]
    target = FitTarget(setup.likelihood, setup.unknowns, work)
    _require_support(method, target, setup)
    found = summarise(target, settings, method.run(target, settings))
    with steady_progress("checking", None):
        check_backend(target.likelihood, found)
        target.likelihood.check_estimate(found.values)
    if setup.needs_draws and found.draws is None:
        add_plausible_draws(found, target, settings)
    return replace(setup, likelihood=target.likelihood), found


def _require_support(method: Method, target: FitTarget, setup: Setup) -> None:
    """Refuse a method that is not valid for this target."""
    if target.is_noisy and not method.accepts_noise:
        reason = "cannot use the noisy likelihood of a particle filter"
    elif method.needs_gradient and not target.has_gradient:
        reason = "needs a gradient, and this fit has none"
    else:
        return
    raise CompartmentalError(
        f"the method '{method.name}' {reason}",
        "Use `method: posterior`, or another `backend`.",
        setup.document.entries["method"].place,
    )


def _identity(setup: Setup) -> str:
    """A digest of everything that can change the result of a task."""
    likelihood = setup.likelihood
    file = str(Path(setup.document.place.file))
    content = {k: v for k, v in setup.document.plain().items() if k not in _NOT_IN_IDENTITY}
    tables = sorted(digest for name, digest in setup.inputs.items() if name != file)
    code = [software(likelihood.solver.backend), fit_versions(setup)]
    parts = [content, tables, likelihood.model.to_yaml(), code]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()
