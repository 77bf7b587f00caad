"""`compartmental schema`."""

from __future__ import annotations

import json
from typing import Annotated

import typer

from compartmental.cli.terminal import say
from compartmental.errors import CompartmentalError, suggest


def schema(
    kind: Annotated[str, typer.Argument(metavar="KIND", help="model, study or fit.")] = "model",
) -> None:
    """Print the JSON Schema of a kind of file, for an editor to complete and check it."""
    from compartmental.plugin.registry import discover
    from compartmental.schemas.generate import FILE_KINDS, json_schema

    if kind not in FILE_KINDS:
        remedy = suggest(kind, FILE_KINDS, "schemas")
        raise CompartmentalError(f"there is no schema '{kind}'", remedy)
    registry = discover(quiet=True)
    options = {name: backend.options for name, backend in registry.backends.items()}
    noises = {name: noise.parameters for name, noise in registry.noises.items()}
    say(json.dumps(json_schema(kind, options, noises), indent=2))
