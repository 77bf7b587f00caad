"""What all figures share: their style, their axes and how they are saved."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import dates, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from compartmental.errors import CompartmentalError
from compartmental.files.writing import whole_file

COLOURS = ("#2f6fad", "#d1495b", "#3c9d6b", "#e69f00", "#8163b3", "#56b4e9", "#8c6a4f", "#666666")
_SUFFIXES = (".png", ".svg", ".pdf")


class _NotebookFigure(Figure):
    """A notebook shows a plain Figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        _save(self, image, "png")
        return image.getvalue()


def new_figure(size: tuple[float, float]) -> Figure:
    """An empty figure of this size in inches, which a notebook shows as a picture."""
    return _NotebookFigure(figsize=size, layout="constrained")


@contextmanager
def without_tex() -> Iterator[None]:
    """Make figures within this: a user's `text.usetex` would read names and labels as LaTeX."""
    with rc_context({"text.usetex": False}):
        yield


def plain(text: object) -> str:
    """A user's text, which Matplotlib must neither read as mathematics nor hide from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def check_figure_path(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise CompartmentalError(
            f"a figure cannot be written as '{path.name}'",
            f"End the name in one of: {', '.join(_SUFFIXES)}.",
        )


def save_figure(figure: Figure, path: Path) -> None:
    check_figure_path(path)
    with whole_file(path) as scratch:
        _save(figure, scratch, path.suffix[1:].lower())


def _save(figure: Figure, target: Path | io.BytesIO, kind: str) -> None:
    with without_tex(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(target, dpi=130, format=kind)


def panel_grid(count: int) -> tuple[int, int]:
    """The rows and columns for so many panels."""
    columns = count if count < 4 else 2 if count == 4 else 3
    return math.ceil(count / columns), columns


def date_axis(ax: Axes, start: date) -> None:
    """Mark an axis of days since `start` with dates. Its limits must be final."""
    origin, (left, right) = dates.date2num(start), ax.get_xlim()
    if not 1 < start.toordinal() + left < start.toordinal() + right < date.max.toordinal():
        return  # outside the years 1 to 9999
    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    with warnings.catch_warnings(action="ignore"):
        ticks = np.asarray(locator.tick_values(*dates.num2date([origin + left, origin + right])))
    ticks = ticks[(origin + left <= ticks) & (ticks <= origin + right)]
    formatter = dates.ConciseDateFormatter(locator, usetex=False)
    ax.set_xticks(ticks - origin, formatter.format_ticks(ticks))
    first, last = (start + timedelta(days=time) for time in (left, right))
    within = f"{first:%B} {first.year}" if first.month == last.month else first.year
    ax.set_xlabel(f"date in {within}" if first.year == last.year else "date")


def shade(ax: Axes, spans: Mapping[str, Sequence[tuple[Any, Any]]]) -> None:
    """Shade the times at which interventions are in force, and name each along the top.

    Args:
        ax: Axes whose limits across are already final.
        spans: For each name, its (from, to) pairs, as times or dates like those of the axis.
    """
    left, right = ax.get_xlim()
    top = 1.0
    for name, own in ((name, own) for name, own in spans.items() if len(own)):
        ends = np.clip([[ax.convert_xunits(end) for end in span] for span in own], left, right)
        for start, stop in (seen := ends[ends[:, 1] > ends[:, 0]]):
            ax.axvspan(start, stop, color="#5b6670", alpha=0.1, lw=0, zorder=0)
            ax.axvspan(start, stop, top - 0.008, top, color="#5b6670", alpha=0.6, lw=0, zorder=1)
        if len(seen):
            where = (seen[0, 0], top - 0.015)
            style: dict[str, Any] = {"va": "top", "size": 8, "color": "#4a545d", "clip_on": True}
            ax.text(*where, f" {plain(name)}", transform=ax.get_xaxis_transform(), **style)
            top -= 0.06
    ax.set_xlim(left, right)


def style_axes(ax: Axes, across: str, up: str) -> None:
    ax.set(xlabel=across, ylabel=up)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="#e8e8e8")
    ax.set_axisbelow(True)
    for axis in (ax.xaxis, ax.yaxis):
        if 1e4 <= max(map(abs, axis.get_view_interval())) < 1e12:
            axis.set_major_formatter(FuncFormatter(_tick))
            if axis is ax.xaxis and ax.get_xscale() == "linear":
                ax.locator_params(axis="x", nbins=5)  # Matplotlib leaves room for short labels only


def _tick(value: float, position: int) -> str:
    return f"{value / 1e6:,.9g} M" if abs(value) >= 1e6 else f"{value:,.9g}"
