"""`cm.fit` and the check of a fit file, for one fit or for those of `each`."""

from __future__ import annotations

import os

from compartmental.errors import CompartmentalError, Problems, warn
from compartmental.files.tables import reusing_tables
from compartmental.fitting.backtests.plan import first_readable, read_plan
from compartmental.fitting.driver import run_fit
from compartmental.fitting.many import Fits, member_reader, run_each
from compartmental.fitting.read.each import has_each, key_name, read_members
from compartmental.fitting.read.fit_file import Setup, open_fit, read_opened
from compartmental.fitting.results.fit import Fit
from compartmental.fitting.results.summary import grouped_warnings
from compartmental.fitting.unknowns import families_of
from compartmental.interrupts import safe_interrupts
from compartmental.workflow.execution.tasks import explain
from compartmental.workflow.opening import Opened, Source


def fit(
    source: Source,
    out: str | os.PathLike[str] | None = None,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
) -> Fit | Fits:
    """Estimate the unknowns of a fit file from its data.

    Args:
        source: The path of a fit file, or a mapping with the same content.
        out: A folder for the results. A fit that was stopped resumes from it.
        scheduler: The address of a dask.distributed scheduler to run on.
        workers: How many local cores to use; by default all.

    Returns:
        The estimates and their intervals, the fitted model, and any draws and forecast. For a
        file with `each`, a mapping from each key to such a fit.

    Raises:
        CompartmentalError: If the file or its data are invalid, or the model cannot give the data.
    """
    with safe_interrupts():
        problems = Problems()
        opened = open_fit(source, problems)
        if has_each(opened.document):
            problems.raise_any()
            fits, messages, _ = run_each(opened, out, scheduler, workers)
            for message in messages:
                warn(message)
            return fits
        result = run_fit(read_opened(opened, problems), out, scheduler, workers).fit
    for problem in grouped_warnings(result.warnings):
        warn(problem.message, problem.remedy, problem.place)
    return result


def check_fit(source: Source) -> str:
    """Raise every error in a fit file and its data, or else describe it. No fit is run."""
    problems = Problems()
    opened = open_fit(source, problems)
    with reusing_tables():
        if has_each(opened.document):
            problems.raise_any()
            line = _check_each(opened)
        else:
            line = _describe(read_opened(opened, problems))
        backtest = opened.document.entries.get("backtest")
        if backtest is not None and not backtest.is_null:
            plan = read_plan(opened)
            plan.example()
            line += f"; its backtest has {len(plan.refits):,} fits"
    return line


def _check_each(opened: Opened) -> str:
    """Warn of each member that cannot be read. It is an error only if none can."""
    members, read = read_members(opened.document), member_reader(opened)
    example = first_readable(read, members)
    for member in members:
        try:
            read(member)
        except CompartmentalError as error:
            warn(
                f"'{member.label}' cannot be fitted: {explain(error)}", "", error.problems[0].place
            )
    return f"{len(members):,} fits by '{key_name(members)}', such as {_describe(example)}"


def _describe(setup: Setup) -> str:
    likelihood = setup.likelihood
    names = ", ".join(map(str, families_of(setup.unknowns)))
    dates = likelihood.dates_covered(setup.start) if setup.start else ""
    return (
        f"a fit of '{likelihood.model.name}' to {likelihood.count:,} observations "
        f"({setup.kind}, backend {likelihood.solver.backend.name}), estimating {names}"
        + (f"; {dates}" if dates else "")
    )
