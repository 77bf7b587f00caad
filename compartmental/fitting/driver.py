"""Run a fit's method, check the result, and write it."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from compartmental.errors import CompartmentalError
from compartmental.fitting.estimate import Estimate
from compartmental.fitting.likelihoods.base import as_noisy
from compartmental.fitting.read.fit_file import Setup
from compartmental.fitting.results.fit import Fit
from compartmental.fitting.results.output import checked_folder, fit_versions
from compartmental.fitting.sample.plausible import add_plausible_draws
from compartmental.fitting.summarise import summarise
from compartmental.fitting.target import FitTarget
from compartmental.fitting.trust import check_backend
from compartmental.fitting.walks import complete_walks
from compartmental.fitting.work import Work
from compartmental.progress import steady_progress
from compartmental.workflow.execution.executor import check_executor, open_executor
from compartmental.workflow.execution.journal import open_journal, software, work_folder

_NOT_IN_IDENTITY = (
    "name",
    "description",
    "forecast",
    "derived",
    "backtest",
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

    The setup that is returned has the number of particles that the method chose, and an unknown
    for every step of a walk, including those that a filter or the forecast draws.
    """
    settings = setup.settings
    method = setup.likelihood.solver.registry.methods[settings.method]
    target = FitTarget(setup.likelihood, setup.unknowns, work)
    if method.needs_gradient and not target.has_gradient:
        raise CompartmentalError(
            f"the method '{method.name}' needs a gradient, and there is none: "
            f"{target.why_no_gradient}",
            "Use `method: posterior`.",
            setup.document.entries["method"].place,
        )
    found = summarise(target, settings, method.run(target, settings))
    if not found.is_prior:
        with steady_progress("checking", None):
            check_backend(target.likelihood, found)
            target.likelihood.check_estimate(found.values)
    if setup.needs_draws and found.draws is None:
        add_plausible_draws(found, target, settings)
    likelihood, unknowns = complete_walks(
        target.likelihood,
        setup.unknowns,
        found,
        horizon=setup.forecast.until if setup.forecast else None,
        seed=settings.seed,
        level=settings.level,
    )
    return replace(setup, likelihood=likelihood, unknowns=unknowns), found


def _identity(setup: Setup) -> str:
    """A digest of everything that can change the result of a task."""
    likelihood = setup.likelihood
    file = str(Path(setup.document.place.file))
    content = {k: v for k, v in setup.document.plain().items() if k not in _NOT_IN_IDENTITY}
    tables = sorted(digest for name, digest in setup.inputs.items() if name != file)
    code = [software(likelihood.solver.backend), fit_versions(setup)]
    parts = [content, tables, likelihood.model.to_yaml(), code]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()
