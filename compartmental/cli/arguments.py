"""What several commands take."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from compartmental.errors import CompartmentalError, Place, Problems

if TYPE_CHECKING:
    from compartmental.files.nodes import Node
    from compartmental.spec.model import Model

ModelName = Annotated[
    str,
    typer.Argument(metavar="MODEL", help="A bundled model's name, or a file.", show_default=False),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="A parameter or initial count; repeatable."),
]
# The `=` that counts is the first outside brackets, since a label such as ">=65" may hold one.
_ASSIGNMENT = re.compile(r'([^=[]*(?:\[(?:"[^"]*"|[^]"])*])?[^=]*)=(.*)', re.DOTALL)


def assignments(flag: str, pairs: list[str] | None) -> dict[str, Node]:
    """Each `NAME=VALUE`, where a value in brackets or braces is YAML."""
    from compartmental.files.documents import parse_document
    from compartmental.files.nodes import from_python

    nodes, problems = {}, Problems()
    for pair in pairs or ():
        parts = _ASSIGNMENT.fullmatch(pair)
        name, value = (parts[1].strip(), parts[2].strip()) if parts else ("", "")
        place = f"{flag} {name}"
        if not (name and value):
            raise CompartmentalError(
                f"'{pair}' is not NAME=VALUE",
                f"Write `{flag} NAME=VALUE` with no space around the `=`.",
                Place(flag),
            )
        if re.search(r"[,;]\s*\w+\s*=(?!=)", value):
            raise CompartmentalError(
                f"'{pair}' holds several values", f"Repeat `{flag}` for each of them.", Place(flag)
            )
        is_yaml = value[0] in "[{"
        nodes[name] = (
            parse_document(value, place, Path(), problems) if is_yaml else from_python(value, place)
        )
    problems.raise_any()
    return nodes


def open_model(name: str, settings: list[str] | None) -> Model:
    from compartmental.loading import load
    from compartmental.spec.model import set_values

    with expecting("model", name):
        model = load(name)
    return set_values(model, assignments("--set", settings))


@contextmanager
def expecting(kind: str, file: str | Path) -> Iterator[None]:
    """A file given to the wrong command gets one error, instead of one for each of its keys."""
    try:
        yield
    except CompartmentalError:
        from compartmental.checking import kind_of

        found = kind_of(Path(file))
        if found in ("", kind):
            raise
        raise CompartmentalError(
            f"'{file}' is a {found} file, not a {kind} file",
            f"Use `compartmental {'run' if found == 'model' else found} {file}`.",
        ) from None
