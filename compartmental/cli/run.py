"""`compartmental run`."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from compartmental.cli.arguments import ModelName, SetOption, assignments, open_model
from compartmental.cli.terminal import print_table, say
from compartmental.errors import CompartmentalError

if TYPE_CHECKING:
    from xarray import Dataset

    from compartmental.running import Job

_NAMES = re.compile(r'(?:\[(?:"[^"]*"|[^]"])*]|[^,])+')
"""The parts between the commas that are outside brackets."""


def _flag(metavar: str, help: str) -> typer.models.OptionInfo:
    info: typer.models.OptionInfo = typer.Option(metavar=metavar, help=help, show_default=False)
    return info


def run(
    model: ModelName,
    backend: Annotated[str | None, _flag("NAME", "See `list`. By default, the ODE solver.")] = None,
    settings: SetOption = None,
    until: Annotated[
        str | None, _flag("T", "The last time or date; by default the model's.")
    ] = None,
    step: Annotated[str | None, _flag("T", "The spacing of the output.")] = None,
    runs: Annotated[str | None, _flag("N", "The number of random runs.")] = None,
    seed: Annotated[str | None, _flag("N", "The seed; by default a fresh one.")] = None,
    threads: Annotated[str | None, _flag("N", "By default, one for each core.")] = None,
    record: Annotated[str | None, _flag("WHAT", "`paths`, or `summary` to save memory.")] = None,
    dt: Annotated[str | None, _flag("T", "The step of a fixed-step method.")] = None,
    option: Annotated[
        list[str] | None, _flag("NAME=VALUE", "Any option of the backend; repeatable.")
    ] = None,
    out: Annotated[Path | None, _flag("FILE", "Write the result: .csv, .json or .nc.")] = None,
    long: Annotated[bool, typer.Option("--long", help="Give the .csv a row a value.")] = False,
    plot: Annotated[Path | None, _flag("FILE", "Write a figure: .png, .svg or .pdf.")] = None,
    series: Annotated[
        list[str] | None, _flag("NAMES", "What to plot, such as `I,onset`; repeatable.")
    ] = None,
    log: Annotated[bool, typer.Option("--log", help="Plot on a log scale.")] = False,
    span: Annotated[str | None, _flag("FROM..TO", "The times or dates to plot.")] = None,
    by: Annotated[str | None, _flag("DIMENSION", "Plot a panel for each stratum.")] = None,
) -> None:
    """Run a model on one backend and print a summary."""
    from compartmental.files.nodes import from_python
    from compartmental.files.writing import check_writable
    from compartmental.plugin.registry import discover
    from compartmental.results.files import left_out_of_csv, writer_for
    from compartmental.running import prepare

    flags = {"until": until, "step": step, "runs": runs, "seed": seed}
    flags |= {"threads": threads, "record": record, "dt": dt}
    options = assignments("--option", option)
    options |= {name: from_python(v, f"--{name}") for name, v in flags.items() if v is not None}
    _require("--out FILE.csv", out, long=long)
    _require("--plot FILE", plot, series=series, log=log, span=span, by=by)
    loaded = open_model(model, settings)
    job = prepare(loaded, backend, options, discover())
    write = writer_for(out, long) if out else None
    if plot:
        from compartmental.plots.figures import check_figure_path, save_figure
        from compartmental.plots.result import figure

        names = [name for each in series or () for name in _NAMES.findall(each)]
        times = None if span is None else _span(span)
        check_figure_path(plot)
        figure.check_choices(loaded, names, times, by)
    for path in filter(None, (out, plot)):
        check_writable(path)
    result = job.run()
    if out and write:
        write(result, out)
    _report(job, result)
    if out:
        missing = left_out_of_csv(result) if out.suffix.lower() == ".csv" and not long else []
        note = f" (--long, .nc or .json also holds {', '.join(missing)})" if missing else ""
        say(f"\nWrote {out}{note}")
    if plot:
        save_figure(figure.plot(result, names or None, log=log, span=times, by=by), plot)
        say(f"Wrote {plot}" if out else f"\nWrote {plot}")
    elif out:
        from compartmental.views.aliasing import warn_of_aliasing

        warn_of_aliasing(loaded, result)


def _require(flag: str, value: object, **dependent: object) -> None:
    """Refuse the `dependent` flags if the flag that they modify has no value."""
    given = [name for name, each in dependent.items() if each]
    if given and not value:
        raise CompartmentalError(f"--{given[0]} has nothing to act on", f"Add `{flag}`.")


def _span(text: str) -> list[str | None]:
    first, dots, last = text.partition("..")
    if not dots:
        raise CompartmentalError(
            f"'{text}' is not FROM..TO", "Write `--span 30..90`; either end may be left out."
        )
    return [first.strip() or None, last.strip() or None]


def _report(job: Job, result: Dataset) -> None:
    from compartmental.results.summary import moment, summarise

    model, facts = job.network.model, [job.backend.name]
    if until := getattr(job.options, "until", None):
        facts.append(f"to {moment(until, model)}")
    if runs := result.sizes.get("run"):
        facts.append("1 run" if runs == 1 else f"{runs:,} runs")
    if "seed" in result.attrs:
        facts.append(f"seed {result.attrs['seed']}")
    say(f"{model.name}: {', '.join(facts)}", bold=True)
    for section in summarise(model, result):
        say()
        print_table(section.headers, section.rows)
        for note in section.notes:
            say(f"  {note}")
