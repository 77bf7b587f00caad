"""Make figures and their grids of panels, and save them to files or embed them in reports."""

from __future__ import annotations

import base64
import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from matplotlib import rc_context, style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartmental.errors import CompartmentalError
from compartmental.files.writing import atomic_write

REPORT_WIDTH = 11
"""The width of a figure in a report, in inches."""
_SUFFIXES = (".png", ".svg", ".pdf")


class _NotebookFigure(Figure):
    """A figure that a notebook displays. It displays a plain one only after pyplot is imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        _save(self, image, "png")
        return image.getvalue()


@dataclass
class Picture:
    """A figure of a report, with its heading and caption."""

    title: str
    caption: str
    figure: Figure

    @property
    def address(self) -> str:
        """The image as a data URL."""
        return "data:image/svg+xml;base64," + base64.b64encode(to_svg(self.figure)).decode()


@contextmanager
def without_tex() -> Iterator[None]:
    """Turn off a user's `text.usetex`, which would read names and labels as LaTeX."""
    with rc_context({"text.usetex": False}):
        yield


@contextmanager
def report_style() -> Iterator[None]:
    """Use Matplotlib's defaults, since a user's settings may ask for LaTeX or a dark background."""
    with style.context("default"):
        yield


def new_figure(size: tuple[float, float]) -> Figure:
    """An empty figure with this width and height in inches."""
    return _NotebookFigure(figsize=size, layout="constrained")


def panel_grid(
    count: int,
    height: float = 3.3,
    *,
    columns: int | None = None,
    share: Literal["all", "row", "none"] = "none",
    standalone: bool = False,
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, and their axes row by row.

    Args:
        count: The number of panels.
        height: The height of each row, in inches.
        columns: The number of panels in a row. By default it is at most three.
        share: Which panels have a common vertical scale.
        standalone: If true, the figure grows with its columns. If false, it fits a report's page.
    """
    if columns is None:
        columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    if not standalone:
        figure = new_figure((REPORT_WIDTH, height * rows + 0.4))
    elif count == 1:
        figure = new_figure((8, 4.7))
    else:
        figure = new_figure((4.8 * columns, height * rows + 0.6))
    figure.set_layout_engine("constrained", hspace=0.05, wspace=0.03)
    axes = list(figure.subplots(rows, columns, sharey=share, squeeze=False).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def add_legend(figure: Figure, where: Literal["upper", "lower"] = "upper") -> None:
    """Add one legend for all the panels, with each label once. A single label needs none."""
    entries: dict[str, Artist] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries = dict(zip(labels, handles, strict=True)) | entries
    if len(entries) < 2:
        return
    characters = 9 * figure.get_figwidth()
    columns = int(characters // (6 + max(map(len, entries))))
    place: Any = f"outside {where} center"
    figure.legend(
        entries.values(),
        entries,
        loc=place,
        ncols=max(1, min(len(entries), columns)),
        frameon=False,
    )


def check_figure_path(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise CompartmentalError(
            f"a figure cannot be written as '{path.name}'",
            f"End the name in one of: {', '.join(_SUFFIXES)}.",
        )


def save_figure(figure: Figure, path: Path) -> None:
    check_figure_path(path)
    with atomic_write(path) as scratch:
        _save(figure, scratch, path.suffix[1:].lower())


def to_svg(figure: Figure, transparent: bool = False) -> bytes:
    """The figure as reproducible SVG. Text stays text, so the browser can show any script."""
    image = io.BytesIO()
    no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "compartmental"}):
        _save(figure, image, "svg", metadata=no_metadata, transparent=transparent)
    return image.getvalue()


def _save(figure: Figure, target: Path | io.BytesIO, kind: str, **options: Any) -> None:
    with without_tex(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        figure.savefig(target, dpi=130, format=kind, **options)
