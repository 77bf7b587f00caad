"""Draw one panel: lines over time, or a distribution."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from compartmental.plots.axes import COLOURS, FAINT, draw_bands, plain, style_axes
from compartmental.plots.result.panels import MOST_LINES, LinePanel

if TYPE_CHECKING:
    from xarray import Dataset

DISTRIBUTIONS = {
    "final_size": ("probability", "size"),
    "peak": ("peak_probability", "peak"),
    "peak_time": ("", ""),
    "duration": ("", ""),
}
"""For each quantity of a run, the variable and the dimension of its exact distribution."""
_MOST_BARS, _DECADES = 480, 9


def draw_lines(
    ax: Axes, panel: LinePanel, colours: dict[str, Any], units: dict[str, str], log: bool
) -> None:
    """`colours` is shared by the panels of a figure, so that a name keeps its colour."""
    lines, notes = panel.lines[:MOST_LINES], list(panel.notes)
    labels = [line.curve.label for line in lines]
    for line, colour in zip(lines, _colours(labels, colours), strict=True):
        times = line.curve.values["time"].values
        width = 1.7 if len(times) < 3000 else 0.9
        marker = "o" if len(times) == 1 else ""
        draw_bands(ax, times, line.bands, colour, plain(line.curve.label), lw=width, marker=marker)
    drawn = np.concatenate([line.bands.ravel() for line in lines])
    drawn = drawn[np.isfinite(drawn)]
    if log and (drawn > 0).any():
        ax.set_yscale("log", nonpositive="mask" if len(lines[-1].bands) == 1 else "clip")
        ax.set_ylim(
            max(drawn[drawn > 0].min(), drawn.max() / 10**_DECADES) / 1.5, drawn.max() * 1.5
        )
    elif drawn.any() and drawn.min() >= -1e-6 * drawn.max():
        ax.set_ylim(-0.02 * drawn.max(), 1.08 * drawn.max())
    units = {"value": "", **units}
    ylabel = ", or ".join(filter(None, dict.fromkeys(units[line.curve.unit] for line in lines)))
    title = panel.title
    if len(lines) == 1 and labels[0] not in title.split():
        title = f"{title}: {labels[0]}".removeprefix(": ")
    style_axes(ax, "time", plain(ylabel))
    if ax.get_yscale() == "log":
        ax.yaxis.set_major_formatter("{x:,.9g}")
    if len(lines) > 5:
        ax.legend(frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    elif len(lines) > 1:
        ax.legend(frameon=False, fontsize=9, loc="best")
    if summed := dict.fromkeys(dim for line in lines for dim in line.curve.strata):
        notes.insert(0, f"summed over {', '.join(summed)}")
    if len(panel.lines) > len(lines):
        notes.append(f"the first {len(lines)} of {len(panel.lines)}")
    ax.set_title(plain(title), size=10, loc="left")
    ax.set_title(plain("\n".join(notes)), size=8, loc="right", color=FAINT)


def _colours(labels: list[str], chosen: dict[str, Any]) -> list[Any]:
    if len(labels) > len(COLOURS):
        return list(colormaps["turbo"](np.linspace(0.05, 0.95, len(labels))))
    own: list[Any] = []
    for label in labels:
        free = [colour for colour in COLOURS if colour not in own]
        if chosen.get(label) not in free:
            chosen[label] = min(free, key=list(chosen.values()).count)
        own.append(chosen[label])
    return own


def distributions_in(result: Dataset) -> list[str]:
    """The quantities of which the result has an exact distribution, or values of several runs."""
    return [
        name
        for name, (variable, dim) in DISTRIBUTIONS.items()
        if (variable in result and result[variable].dims == (dim,))
        or (name in result and result[name].dims == ("run",) and result.sizes["run"] > 1)
    ]


def draw_distribution(ax: Axes, result: Dataset, name: str, log: bool) -> None:
    variable, dim = DISTRIBUTIONS[name]
    if variable in result:
        seen = result[variable].values > 1e-15
        values, weights = result[dim].values[seen], result[variable].values[seen]
        what, bars = "probability", _MOST_BARS
    else:
        values = result[name].values[np.isfinite(result[name].values)]
        weights = np.full(len(values), 1 / result.sizes["run"])
        what = "share of runs"
        bars = min(120, math.ceil(1.5 * math.sqrt(result.sizes["run"])) + 2)
        if missing := result.sizes["run"] - len(values):
            ax.set_title(f"{missing:,} runs are not over", size=8, loc="right", color=FAINT)
    low, high = (values.min(), values.max()) if len(values) else (0, 1)
    if (values % 1 == 0).all():
        low = low if low < high else min(low, 1)  # so that a single bar is not the whole axis
        width = math.ceil((high - low + 1) / bars)
        edges = np.arange(low, high + width + 1, width) - 0.5
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    else:
        edges = np.histogram_bin_edges(values, bars)
        width = float(f"{edges[1] - edges[0]:.3g}")
    heights = np.histogram(values, edges, weights=weights)[0]
    ax.stairs(heights, edges, fill=True, color=COLOURS[0], ec=COLOURS[0], lw=0.8)
    if log and heights.any():
        ax.set_yscale("log")
    ylabel = what if width == 1 else f"{what}, in bins of {width:,.9g}"
    style_axes(ax, name.replace("_", " "), ylabel)
