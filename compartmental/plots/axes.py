"""Style one panel, and draw the marks that many figures share: bands, intervals and shading."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from compartmental.expressions.evaluation import Array

COLOURS = ("#2f6fad", "#d1495b", "#3c9d6b", "#e69f00", "#8163b3", "#56b4e9", "#8c6a4f", "#666666")
INK = "#1d2733"
"""The colour of data and reference lines."""
FAINT = "#6b757e"
"""The colour of notes."""
_SHADE = "#5b6670"
_LONGEST_LABEL = 47


def plain(text: object) -> str:
    """Escape a user's text, so that Matplotlib neither typesets it nor hides it from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def label(text: str) -> str:
    """Like `plain`, but on one line and cut to a length that fits a panel."""
    words = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    return plain(words if len(words) <= _LONGEST_LABEL else words[: _LONGEST_LABEL - 2] + "...")


def style_axes(ax: Axes, xlabel: str, ylabel: str) -> None:
    """Label the axes and give them the common style. Call it after drawing."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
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


def date_axis(ax: Axes, start: date) -> None:
    """Label the horizontal axis, which counts days since `start`, with dates.

    Call it after the limits of that axis are final.
    """
    origin = dates.date2num(start)
    left, right = ax.get_xlim()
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


def draw_bands(
    ax: Axes,
    x: Array,
    rows: Array | Sequence[Array],
    colour: Any,
    name: str = "",
    *,
    band_names: Sequence[str] = (),
    steps: bool = False,
    **line_style: Any,
) -> None:
    """Draw nested bands around a line.

    Args:
        ax: The panel.
        x: The horizontal positions.
        rows: Curves over `x` from the lowest to the highest, as `numpy.quantile` gives them. The
            first and the last bound the widest band, and so on inwards. If their number is odd,
            the middle one is drawn as a line.
        colour: The colour of the line and the bands.
        name: The line's entry in the legend.
        band_names: The bands' entries in the legend, the widest first.
        steps: If true, each value holds until the next position, as those of a random walk do.
        line_style: Further arguments of `Axes.plot`.
    """
    bands = len(rows) // 2
    if len(rows) % 2:
        line_style = {"lw": 1.7, "drawstyle": "steps-post" if steps else "default", **line_style}
        ax.plot(x, rows[bands], color=colour, label=name, **line_style)
    for k in reversed(range(bands)):
        ax.fill_between(
            x,
            rows[k],
            rows[-1 - k],
            step="post" if steps else None,
            color=colour,
            alpha=min(0.17, 0.6 / bands),
            lw=0,
            label=band_names[k] if k < len(band_names) else "",
        )


def draw_data(ax: Axes, x: Array, observed: Array, name: str = "data") -> None:
    """Draw observations as dots, above everything else."""
    size = 4.5 if np.isfinite(observed).sum() < 100 else 2.5
    ax.plot(x, observed, "o", color=INK, ms=size, label=name, zorder=3)


def draw_intervals(
    ax: Axes, names: Sequence[str], rows: Array | Sequence[Array], xlabel: str
) -> None:
    """Draw a forest plot: for each name, a dot within nested horizontal intervals.

    `rows` is laid out as for `draw_bands`, with one column for each name.
    """
    places = np.arange(len(names))
    intervals = len(rows) // 2
    for k in range(intervals):
        ax.hlines(places, rows[k], rows[-1 - k], color=COLOURS[0], lw=1.8 + 3 * k)
    if len(rows) % 2:
        ax.plot(rows[intervals], places, "o", color=INK, ms=5)
    name_rows(ax, names, xlabel)


def name_rows(ax: Axes, names: Sequence[str], xlabel: str) -> None:
    """Style a panel whose vertical axis lists names, from the top down."""
    style_axes(ax, xlabel, "")
    ax.set_yticks(range(len(names)), names)
    ax.set_ylim(len(names) - 0.5, -0.5)


def shade(ax: Axes, spans: Mapping[str, Sequence[tuple[Any, Any]]]) -> None:
    """Shade the times at which interventions are in force, and name each along the top.

    Args:
        ax: A panel whose horizontal limits are final.
        spans: For each name, its (from, to) pairs, as times or dates like those of the axis.
    """
    left, right = ax.get_xlim()
    top = 1.0
    for name, pairs in spans.items():
        if not len(pairs):
            continue
        ends = np.clip([[ax.convert_xunits(end) for end in pair] for pair in pairs], left, right)
        visible = ends[ends[:, 1] > ends[:, 0]]
        for start, stop in visible:
            ax.axvspan(start, stop, color=_SHADE, alpha=0.1, lw=0, zorder=0)
            ax.axvspan(start, stop, top - 0.008, top, color=_SHADE, alpha=0.6, lw=0, zorder=1)
        if len(visible):
            style: dict[str, Any] = {"va": "top", "size": 8, "color": "#4a545d", "clip_on": True}
            transform = ax.get_xaxis_transform()
            ax.text(visible[0, 0], top - 0.015, f" {plain(name)}", transform=transform, **style)
            top -= 0.06
    ax.set_xlim(left, right)
