"""The command line. Commands import what they need when they run, so that it starts quickly."""

from __future__ import annotations

import atexit
import gc
import io
import os
import sys
import warnings
from typing import Any

import typer

from compartmental.cli.backtest import backtest
from compartmental.cli.catalogue import catalogue
from compartmental.cli.check import check
from compartmental.cli.convert import convert
from compartmental.cli.fit import fit
from compartmental.cli.run import run
from compartmental.cli.schema import schema
from compartmental.cli.show import show
from compartmental.cli.study import study
from compartmental.cli.terminal import complain, say
from compartmental.errors import CompartmentalError, CompartmentalWarning
from compartmental.interrupts import safe_interrupts

MISTAKE, INTERRUPTED = 2, 130


def _version(wanted: bool) -> None:
    if wanted:
        import compartmental

        say(f"compartmental {compartmental.__version__}")
        raise typer.Exit


def _options(
    version: bool = typer.Option(False, "--version", callback=_version, help="Print the version."),
) -> None:
    """Write a compartmental model once; solve it, simulate it and analyse it exactly."""


def application() -> typer.Typer:
    app = typer.Typer(
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for command in (run, show, check, catalogue, study, fit, backtest, convert, schema):
        app.command("list" if command is catalogue else None)(command)
    return app


def main(arguments: list[str] | None = None) -> None:
    """Always ends in `SystemExit`: 0, 2 for a user's mistake or 130 after Ctrl-C."""
    if arguments is None:
        # Imports make many objects that live for ever. Searching them for garbage, as they
        # are made and again at exit, would take a third of a short run.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", CompartmentalWarning)
        warnings.showwarning = _show_warning
        try:
            with safe_interrupts():
                application()(arguments, prog_name="compartmental")
        except CompartmentalError as error:
            for problem in error.problems:
                complain("error", str(problem))
            if len(error.problems) > 1:
                typer.echo(f"{len(error.problems)} problems", err=True)
            raise SystemExit(MISTAKE) from None
        except MemoryError:
            complain("error", "out of memory\n  Ask for less: fewer runs, output times or strata.")
            raise SystemExit(MISTAKE) from None
        except KeyboardInterrupt:
            _leave_now(arguments)
            raise SystemExit(INTERRUPTED) from None
        except SystemExit as leaving:
            if leaving.code == INTERRUPTED:
                _leave_now(arguments)
            raise


def _leave_now(arguments: list[str] | None) -> None:
    """After Ctrl-C, a thread may still be compiling, and the interpreter would wait for it."""
    typer.echo("Interrupted.", err=True)
    if arguments is None:
        sys.stdout.flush()
        os._exit(INTERRUPTED)


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    complain("warning", str(message))
