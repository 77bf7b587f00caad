"""`compartmental study`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from compartmental.cli.arguments import expecting
from compartmental.cli.terminal import complain, print_table, say

SOME_FAILED = 1
_MOST_ROWS, _ACROSS = 30, 3


def study(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A study file, or a bundled study.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder for the results; a study resumes from it."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this dask.distributed scheduler.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="The local cores to use; by default all.")
    ] = None,
) -> None:
    """Run scenarios, sweeps, samples and searches, and write tables and a report."""
    from compartmental.studies.results.failures import failures
    from compartmental.studies.results.overview import answers, describe, overview
    from compartmental.studies.run import run_study

    with expecting("study", file):
        finished = run_study(file, out, scheduler, workers)
    results = finished.results
    say(f"{results.study.name}: {describe(results.study)}", bold=True)
    if results.study.is_random:
        say(f"Seed {results.plan.seed}.")
    if finished.reused:
        say(f"{finished.reused:,} of {len(results.plan.parts):,} tasks were already done.")
    sections = answers(results, _MOST_ROWS) | overview(results, _MOST_ROWS, _ACROSS)
    for title, section in sections.items():
        say(f"\n{title}", bold=True)
        print_table(section.headers, section.rows)
        for note in section.notes:
            say(f"  {note}")
    if out is None:
        say("\nNothing was saved; `--out DIR` writes the tables and a report.")
    else:
        say(f"\nWrote {', '.join(finished.files[:-1])} and {out / finished.files[-1]}")
    failed = failures(results)
    for failure in failed:
        complain("error", failure.text())
    if failed:
        raise typer.Exit(SOME_FAILED)
