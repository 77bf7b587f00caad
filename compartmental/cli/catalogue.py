"""`compartmental list`."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated

import typer

from compartmental.cli.terminal import print_table, say


def catalogue(
    backend: Annotated[
        str | None, typer.Argument(metavar="[BACKEND]", help="List this backend's options instead.")
    ] = None,
) -> None:
    """List the bundled models and studies, and what the installed plug-ins offer."""
    from dataclasses import MISSING, fields

    from compartmental.plugin.registry import discover
    from compartmental.spec.bundled import bundled

    registry = discover()
    if backend:
        chosen = registry.backend(backend)
        say(f"{chosen.name}: {chosen.summary}", bold=True)
        say(f"Supports: {', '.join(sorted(chosen.supports)) or 'constant rates, integer counts'}\n")
        rows = [
            [f.name, "" if f.default in (None, MISSING) else f.default, f.metadata.get("help", "")]
            for f in fields(chosen.options)
        ]
        print_table(["option", "default", "meaning"], rows)
        return
    sections = {
        "Models": [[name, _description(path)] for name, path in bundled().items()],
        "Studies": [[name, _description(path)] for name, path in bundled("studies").items()],
        "Backends": [[name, each.summary] for name, each in sorted(registry.backends.items())],
        "Observation noise": [[name, each.summary] for name, each in registry.noises.items()],
        "Methods of inference": [[name, each.summary] for name, each in registry.methods.items()],
        "Other model formats": [[n, " ".join(f.suffixes)] for n, f in registry.formats.items()],
    }
    for number, title in enumerate(title for title, rows in sections.items() if rows):
        say(f"\n{title}" if number else title, bold=True)
        print_table([], sections[title])


def _description(path: Path) -> str:
    from compartmental.errors import Problems
    from compartmental.files.documents import read_document

    node = read_document(path, Problems()).as_mapping("the file").entries.get("description")
    text = " ".join(node.as_text("description").split()) if node else ""
    return re.split(r"(?<=[.?]) ", text)[0]
