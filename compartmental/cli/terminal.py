"""Plain, aligned output that reads the same on a terminal, in a pipe and in a log."""

from __future__ import annotations

import io
import re
import sys
from collections.abc import Iterable, Sequence

import typer

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_NUMBER = re.compile(r"[-+]?[\d.]|-$|$|infinite|not over|(un)?stable")


def say(text: str = "", *, bold: bool = False) -> None:
    typer.secho(_CONTROLS.sub("?", text), bold=bold or None)


def print_file(text: str) -> None:
    """Print the text of a file. Redirected, it is UTF-8, whatever the system's own encoding."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")
    say(text.rstrip())


def complain(kind: str, text: str) -> None:
    """An error or a warning, on stderr."""
    colour = "red" if kind == "error" else "yellow"
    sys.stdout.flush()
    typer.echo(
        f"{typer.style(kind + ':', fg=colour, bold=True)} {_CONTROLS.sub('?', text)}", err=True
    )


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Columns of numbers are aligned right and the others left. No cell is ever cut."""
    body = [[str(cell) for cell in row] for row in rows]
    lines = [list(headers), *body] if any(headers) else body
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    numeric = [all(map(_NUMBER.match, column)) for column in zip(*(body or lines), strict=True)]
    for number, line in enumerate(lines):
        cells = zip(line, widths, numeric, strict=True)
        text = "  ".join(c.rjust(width) if right else c.ljust(width) for c, width, right in cells)
        say(f"  {text}".rstrip(), bold=any(headers) and not number)
