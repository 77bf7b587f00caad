"""`compartmental fit`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from compartmental.cli.arguments import expecting
from compartmental.cli.terminal import complain, print_table, say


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
    from compartmental.fitting.read.fit_file import read_fit
    from compartmental.fitting.results import summary
    from compartmental.fitting.results.output import MODEL, WHOLE_MODEL
    from compartmental.fitting.results.report import growth_lines

    with expecting("fit", file):
        setup = read_fit(file)
    result, setup, found, files = run_fit(setup, out, scheduler, workers)
    say(f"{setup.name}: {summary.describe(setup)}", bold=True)
    table = summary.estimates(setup, found)
    print_table(table.headers, table.rows)
    for note in table.notes:
        say(note)
    for line in growth_lines(setup, result._derived):
        say(line)
    for warning in found.warnings:
        complain("warning", str(warning.problem))
    if out is None and setup.forecast:
        say("Nothing was saved; `--out DIR` writes the forecast and a report.")
    if written := [path.name for path in files]:
        say(f"Wrote to {out}: {', '.join(written)}")
        if WHOLE_MODEL in written:
            say(f"{MODEL} starts from counts that are not whole; {WHOLE_MODEL} suits any backend.")
