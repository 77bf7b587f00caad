"""`compartmental backtest`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from compartmental.cli.arguments import expecting
from compartmental.cli.terminal import complain, print_table, say


def backtest(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A fit file with `backtest`.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder for the results; a backtest resumes from it."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this dask.distributed scheduler.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="The local cores to use; by default all.")
    ] = None,
) -> None:
    """Refit on the data as they stood at past dates, and score the forecasts."""
    from compartmental.fitting.backtests.report import SCORES_NOTE, describe
    from compartmental.fitting.backtests.run import run_backtest

    with expecting("fit", file):
        results, files = run_backtest(file, out, scheduler, workers)
    say(f"{file.stem}: {describe(results)}", bold=True)
    table = results.summary("horizon")
    if table.rows:
        print_table(table.headers, table.rows)
        say(SCORES_NOTE)
    for warning in results.warnings():
        complain("warning", warning)
    if files:
        say(f"Wrote to {out}: {', '.join(path.name for path in files)}")
    else:
        say("Nothing was saved; `--out DIR` writes the scores and a report.")
