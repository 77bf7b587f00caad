"""Run a backtest, and write its tables and report."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

from compartmental.errors import CompartmentalError, Problems, warn
from compartmental.files.tables import reusing_tables
from compartmental.files.writing import write_text
from compartmental.fitting.backtests.plan import BacktestPlan, Refit, read_plan
from compartmental.fitting.backtests.results import BacktestResults
from compartmental.fitting.backtests.task import make_task
from compartmental.fitting.read.fit_file import Setup, open_fit
from compartmental.interrupts import safe_interrupts
from compartmental.workflow.execution.executor import check_executor, complete, open_executor
from compartmental.workflow.execution.journal import open_journal, software
from compartmental.workflow.opening import Source
from compartmental.workflow.output_folder import OutputFolder, output_folder, write_table

_KIND = "backtest"
_FILES = ("scores.csv", "forecasts.csv", "hub.csv", "failures.csv", "report.html")
_NOT_IN_A_FIT = ("name", "description", "each", "backtest")


def backtest(
    source: Source,
    out: str | os.PathLike[str] | None = None,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """Refit on the data as they stood at past dates, and score each forecast.

    A fit that fails is left out, with a warning.

    Args:
        source: The path of a fit file with `backtest`, or a mapping with the same content.
        out: A folder for the scores and a report. A backtest that was stopped resumes from it.
        scheduler: The address of a dask.distributed scheduler to run on.
        workers: How many local cores to use; by default all.

    Returns:
        A row for each forecast whose outcome is known, with the key of `each`, `series`, `as_of`,
        `target_end_date`, `horizon`, `observed`, `wis`, `baseline_wis`, `in_50` and `in_95`.

    Raises:
        CompartmentalError: If the file or its data have an error, or every fit fails.
    """
    with safe_interrupts():
        results, _ = run_backtest(source, out, scheduler, workers)
    for message in results.warnings():
        warn(message)
    return results.scores


def run_backtest(
    source: Source, out: str | os.PathLike[str] | None, scheduler: str | None, workers: int | None
) -> tuple[BacktestResults, list[Path]]:
    """The results, and the files that were written."""
    check_executor(scheduler, workers)
    path = None if out is None else output_folder(out)
    with reusing_tables():
        problems = Problems()
        opened = open_fit(source, problems)
        problems.raise_any()
        plan = read_plan(opened)
        example = plan.example()
        identity, backend = _identity(plan, example), example.likelihood.solver.backend.name
        key_of = partial(_key, identity)
        tasks = {key_of(refit): partial(make_task, plan, refit, backend) for refit in plan.refits}
        with open_journal(path, _KIND) as journal:
            folder = path and OutputFolder(path, _KIND, journal.written(), example.inputs)
            if folder:
                folder.check(_FILES)
            with open_executor(scheduler, workers) as executor:
                complete(tasks, executor, journal, "fits")
            results = BacktestResults(plan)
            results.collect(lambda refit: journal.get(key_of(refit)))
            if not results.forecasts:
                raise CompartmentalError(f"every fit failed; the first: {results.failed[0][2]}")
            if not folder:
                return results, []
            writers = _writers(results, example)
            folder.publish(writers, _FILES, journal.note_written)
            journal.keep_only(tasks)
    return results, [folder.path / name for name in writers]


def _writers(results: BacktestResults, example: Setup) -> dict[str, Callable[[Path], None]]:
    from compartmental.fitting.backtests.report import report

    tables = {"scores.csv": results.scores, "forecasts.csv": results.forecast_table}
    if results.hub_tables:
        tables["hub.csv"] = pd.concat(results.hub_tables, ignore_index=True)
    if results.failed:
        tables["failures.csv"] = results.failure_table
    writers: dict[str, Callable[[Path], None]] = {
        name: partial(write_table, table) for name, table in tables.items()
    }
    return writers | {"report.html": partial(write_text, text=report(results, example))}


def _identity(plan: BacktestPlan, example: Setup) -> str:
    """A digest of all that the fits share. Adding a date or a place leaves it unchanged."""
    document = plan.opened.document
    content = {k: v for k, v in document.plain().items() if k not in _NOT_IN_A_FIT}
    file = str(Path(document.place.file))
    tables = sorted(digest for name, digest in example.inputs.items() if name != file)
    parts = [
        content,
        tables,
        plan.opened.model().to_yaml(),
        software(example.likelihood.solver.backend),
    ]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


def _key(identity: str, refit: Refit) -> str:
    member = refit.member
    values = {name: node.plain() for name, node in member.values.items()}
    parts = [identity, member.key and member.key.plain(), member.label, values, refit.as_of]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()
