"""The data against the fitted model, with predictive bands and any forecast."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from compartmental.expressions.evaluation import Array
from compartmental.plots.axes import (
    COLOURS,
    date_axis,
    draw_bands,
    draw_data,
    plain,
    shade,
    style_axes,
)
from compartmental.plots.figures import add_legend, panel_grid, without_tex

if TYPE_CHECKING:
    from compartmental.fitting.likelihoods.base import Panel
    from compartmental.fitting.read.fit_file import Setup

_MOST_PANELS = 12
_MOST_BARS = 40
_BLUE, _RED = COLOURS[:2]


@dataclass(frozen=True)
class ForecastBands:
    """The forecast of one panel."""

    name: str
    times: Array
    quantiles: Array
    """Five rows over the times: the fit's interval, the quartiles and the median, rising."""


@without_tex()
def draw_fit(
    setup: Setup,
    panels: Sequence[Panel],
    band_name: str,
    forecasts: Sequence[ForecastBands],
    interventions: Mapping[str, Sequence[tuple[float, float]]],
) -> Figure:
    """Draw the first panels of a fit. `forecasts` is empty, or has an entry for each panel."""
    likelihood = setup.likelihood
    shown = panels[:_MOST_PANELS]
    figure, axes = panel_grid(len(shown), standalone=True)
    for number, (ax, panel) in enumerate(zip(axes, shown, strict=True)):
        if likelihood.axis == "size":
            _draw_sizes(ax, panel, band_name)
        else:
            _draw_curve(ax, panel, band_name)
        if forecasts:
            _draw_forecast(ax, forecasts[number], setup.settings.level)
        style_axes(ax, "final size" if likelihood.axis == "size" else "time", plain(panel.label))
        if setup.calendar and setup.calendar.starts_at_midnight:
            date_axis(ax, setup.calendar.start)
        elif setup.calendar:  # it has a time of day
            ax.set_xlabel(f"days since {setup.calendar}")
        shade(ax, interventions)
        ax.set_title(plain(panel.name), fontsize=10, loc="left")
    add_legend(figure, "lower")
    title = f"{setup.name}: {likelihood.model.name} fitted"
    if len(shown) < len(panels):
        title += f" (the first {len(shown)} of {len(panels)} panels)"
    figure.suptitle(plain(title), fontsize=11)
    return figure


def _draw_curve(ax: Axes, panel: Panel, band_name: str) -> None:
    draw_data(ax, panel.x, panel.observed)
    rows = [panel.low, panel.expected, panel.high]
    draw_bands(ax, panel.x, rows, _BLUE, "expected", band_names=[band_name])


def _draw_forecast(ax: Axes, forecast: ForecastBands, level: float) -> None:
    draw_bands(
        ax,
        forecast.times,
        forecast.quantiles,
        _RED,
        f"{forecast.name}: median",
        band_names=[f"{level * 100:g}% of forecasts", "50% of forecasts"],
        marker="." if len(forecast.times) < 3 else "",
    )


def _draw_sizes(ax: Axes, panel: Panel, band_name: str) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, nbins=6))
    if len(panel.x) > _MOST_BARS:
        _draw_curve(ax, panel, band_name)
        return
    draw_data(ax, panel.x, panel.observed)
    ax.hlines(panel.expected, panel.x - 0.35, panel.x + 0.35, _BLUE, lw=2, label="expected")
    heights = panel.high - panel.low
    ax.bar(panel.x, heights, 0.7, panel.low, color=_BLUE, alpha=0.18, lw=0, label=band_name)
    top = max(panel.high.max(), panel.observed.max())
    ax.set_ylim(-0.04 * top, 1.06 * top)
