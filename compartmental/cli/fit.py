"""`compartmental fit`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from compartmental.cli.arguments import expecting
from compartmental.cli.terminal import complain, print_table, say
from compartmental.errors import Problems

if TYPE_CHECKING:
    from compartmental.workflow.opening import Opened

_MOST_COLUMNS = 6


def fit(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A fit file.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder for the results; a fit resumes from it."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this dask.distributed scheduler.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="The local cores to use; by default all.")
    ] = None,
) -> None:
    """Estimate parameters and initial counts from data, with intervals and a forecast."""
    from compartmental.fitting.driver import run_fit
    from compartmental.fitting.read.each import has_each
    from compartmental.fitting.read.fit_file import open_fit, read_opened
    from compartmental.fitting.results import summary
    from compartmental.fitting.results.output import MODEL, WHOLE_MODEL
    from compartmental.fitting.results.report import growth_lines
    from compartmental.fitting.results.text_charts import text_charts

    with expecting("fit", file):
        problems = Problems()
        opened = open_fit(file, problems)
        if has_each(opened.document):
            problems.raise_any()
            _fit_each(opened, out, scheduler, workers)
            return
        setup = read_opened(opened, problems)
    result, setup, found, files = run_fit(setup, out, scheduler, workers)
    say(f"{setup.name}: {summary.describe(setup)}", bold=True)
    table = summary.estimates(setup, found)
    print_table(table.headers, table.rows)
    for note in table.notes:
        say(note)
    for line in growth_lines(setup, result._derived):
        say(line)
    for lines in text_charts(setup, found):
        say()
        for line in lines:
            say(line)
    for problem in summary.grouped_warnings(found.warnings):
        complain("warning", str(problem))
    if out is None and setup.forecast:
        say("Nothing was saved; `--out DIR` writes the forecast and a report.")
    if written := [path.name for path in files]:
        say(f"Wrote to {out}: {', '.join(written)}")
        if WHOLE_MODEL in written:
            say(f"{MODEL} starts from fractional counts; {WHOLE_MODEL} suits any backend.")


def _fit_each(opened: Opened, out: Path | None, scheduler: str | None, workers: int | None) -> None:
    from compartmental.fitting.many import run_each
    from compartmental.results.summary import figure

    fits, warnings, files = run_each(opened, out, scheduler, workers)
    say(
        f"{opened.name}: {len(fits):,} of {len(fits) + len(fits.failures):,} fits finished",
        bold=True,
    )
    # A key such as `R0(21)` is one step of a walk, of which there are too many to show.
    names = [name for name in next(iter(fits.values())).estimates if "(" not in name][
        :_MOST_COLUMNS
    ]
    rows = [
        [key, *(figure(each.estimates[name], 4) for name in names)] for key, each in fits.items()
    ]
    print_table([fits.estimates.columns[0], *names], rows)
    for warning in warnings:
        complain("warning", warning)
    if files:
        say(f"Wrote to {out}: a folder for each fit, {', '.join(path.name for path in files)}")
    else:
        say("Nothing was saved; `--out DIR` writes the tables, and a report for each fit.")
