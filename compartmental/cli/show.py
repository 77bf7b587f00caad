"""`compartmental show`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from compartmental.cli.arguments import ModelName, SetOption, open_model
from compartmental.cli.terminal import print_file, print_table, say


def show(
    model: ModelName,
    settings: SetOption = None,
    latex: Annotated[
        bool, typer.Option("--latex", help="Print only the equations, as LaTeX.")
    ] = False,
    yaml: Annotated[
        bool, typer.Option("--yaml", help="Print only the model, as a file to edit.")
    ] = False,
    diagram: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a flow diagram: .svg, .png or .pdf.")
    ] = None,
) -> None:
    """Show a model's equations, transitions, reproduction number and noise."""
    from compartmental.spec.equations import equations_latex
    from compartmental.spec.model import definition_of
    from compartmental.views.description import describe

    loaded = open_model(model, settings)
    if diagram:
        from compartmental.plots.diagram import diagram as draw
        from compartmental.plots.figures import save_figure

        save_figure(draw(loaded), diagram)
    if latex or yaml:
        print_file(equations_latex(definition_of(loaded)) if latex else loaded.to_yaml())
        return
    say(f"{loaded.name}: {loaded.description}" if loaded.description else loaded.name, bold=True)
    for title, section in describe(loaded).items():
        say(f"\n{title}", bold=True)
        print_table(section.headers, section.rows)
        for note in section.notes:
            say(f"  {note}")
    if diagram:
        say(f"\nWrote {diagram}")
