"""A report as one HTML file that needs no other file, no script and no network."""

from __future__ import annotations

import re
from typing import Any

import jinja2

from compartmental.plots.diagram import diagram_svg
from compartmental.results.summary import Section
from compartmental.spec.model import Model
from compartmental.views.description import describe
from compartmental.views.equations import equations_html

_MOST_TEXT = 20_000
_MODEL_TABLES = (
    "Dimensions",
    "Parameters",
    "Initial counts",
    "Transitions",
    "Events",
    "Interventions",
    "Epidemic",
)
_NUMBER = re.compile(r"[-+]?\d[\d.,e+ ±()to-]*$|-$|infinite$|failed$|not found$|[\d,]+ of [\d,]+$")


def render(package: str, **context: Any) -> str:
    """Fill in the `report.html.jinja` of a package.

    It extends `base.html.jinja`, which needs `title`, `description` and `note`, and may import the
    macros of `parts.html.jinja`.
    """
    loaders = [jinja2.PackageLoader(name, ".") for name in (package, __package__)]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"numeric": _numeric, "cut": _cut, "tables": _tables}
    environment.filters |= {"diagram": diagram_svg, "equations": equations_html}
    return environment.get_template("report.html.jinja").render(context)


def _tables(model: Model) -> list[tuple[str, Section]]:
    return [(title, table) for title, table in describe(model).items() if title in _MODEL_TABLES]


def _numeric(section: Section) -> list[bool]:
    return [all(map(_NUMBER.match, column)) for column in zip(*section.rows, strict=True)]


def _cut(text: str) -> str:
    return text if len(text) <= _MOST_TEXT else text[:_MOST_TEXT] + "\n... (cut short)"
