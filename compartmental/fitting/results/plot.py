"""The data against the fit, with the band in which a new observation should fall."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from xarray import Dataset

from compartmental.fitting.likelihoods.base import Panel
from compartmental.fitting.likelihoods.hidden import HiddenLikelihood
from compartmental.fitting.read.fit_file import Setup
from compartmental.fitting.results.predictions import Simulated, quantiles
from compartmental.results.interventions import intervention_spans
from compartmental.results.plots import (
    COLOURS,
    date_axis,
    new_figure,
    panel_grid,
    plain,
    shade,
    style_axes,
    without_tex,
)
from compartmental.spec.model import Model

_MOST_PANELS = 12
_MOST_BARS = 40
_BLUE, _RED = COLOURS[:2]


@without_tex()
def plot_fit(
    setup: Setup, model: Model, panels: Sequence[Panel], forecasts: Sequence[Simulated]
) -> Figure:
    """`model` is the fitted one. `forecasts` is empty, or has one for each panel."""
    likelihood, shown, level = setup.likelihood, panels[:_MOST_PANELS], setup.settings.level
    rows, columns = panel_grid(len(shown))
    figure = new_figure((8, 4.8) if len(shown) == 1 else (4.4 * columns, 3.1 * rows + 0.9))
    band = f"{level * 100:g}% predictive band" + ", from the first state" * (setup.kind == "states")
    band += ", given the rows before" * isinstance(likelihood, HiddenLikelihood)
    spans = intervention_spans(model, Dataset()) if setup.kind == "series" else {}
    for number, panel in enumerate(shown):
        ax = figure.add_subplot(rows, columns, number + 1)
        if likelihood.axis == "size":
            _draw_sizes(ax, panel, band)
        else:
            _draw_curve(ax, panel, band)
        if forecasts:
            _draw_forecast(ax, setup, forecasts[number])
        style_axes(ax, "final size" if likelihood.axis == "size" else "time", plain(panel.label))
        if setup.start and len(likelihood.origin) == len("2020-03-31"):
            date_axis(ax, setup.start)
        elif likelihood.origin:  # it has a time of day
            ax.set_xlabel(f"days since {likelihood.origin}")
        shade(ax, spans)
        ax.set_title(plain(panel.name), fontsize=10, loc="left")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    more = f" (the first {len(shown)} of {len(panels)} panels)" * (len(shown) < len(panels))
    figure.suptitle(plain(f"{setup.name}: {likelihood.model.name} fitted{more}"), fontsize=11)
    return figure


def _draw_data(ax: Axes, panel: Panel) -> None:
    size = 4.5 if np.isfinite(panel.observed).sum() < 100 else 2.5
    ax.plot(panel.x, panel.observed, "o", color="#222222", ms=size, label="data", zorder=3)


def _draw_curve(ax: Axes, panel: Panel, band: str) -> None:
    _draw_data(ax, panel)
    ax.plot(panel.x, panel.expected, color=_BLUE, lw=1.8, label="expected")
    ax.fill_between(panel.x, panel.low, panel.high, color=_BLUE, alpha=0.18, lw=0, label=band)


def _draw_forecast(ax: Axes, setup: Setup, simulated: Simulated) -> None:
    level, future = setup.settings.level, simulated.is_future
    x, shares = simulated.series.times[future], [(1 - level) / 2, 0.25, 0.5, 0.75]
    values, name = quantiles(simulated.seen[:, future], [*shares, (1 + level) / 2]), "forecast"
    since = simulated.series.since
    if len(x) and setup.forecast and setup.forecast.every and since is not None:
        # Counts over other intervals than those of the data would look like a jump.
        lengths = simulated.series.times - since
        own, last = lengths[future][0], lengths[~future][-1]
        if not np.isclose(own, last):
            values, x = values * last / own, x - (own - last) / 2
            name = f"forecast over {own:g}, scaled to {last:g}"
    low, lower, median, upper, high = values
    ax.plot(x, median, color=_RED, lw=1.8, marker="." * (len(x) < 3), label=f"{name}: median")
    ax.fill_between(x, lower, upper, color=_RED, alpha=0.3, lw=0, label="50% of forecasts")
    ax.fill_between(
        x, low, high, color=_RED, alpha=0.15, lw=0, label=f"{level * 100:g}% of forecasts"
    )


def _draw_sizes(ax: Axes, panel: Panel, band: str) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, nbins=6))
    if len(panel.x) > _MOST_BARS:
        _draw_curve(ax, panel, band)
        return
    _draw_data(ax, panel)
    ax.hlines(panel.expected, panel.x - 0.35, panel.x + 0.35, _BLUE, lw=2, label="expected")
    heights = panel.high - panel.low
    ax.bar(panel.x, heights, 0.7, panel.low, color=_BLUE, alpha=0.18, lw=0, label=band)
    top = max(panel.high.max(), panel.observed.max())
    ax.set_ylim(-0.04 * top, 1.06 * top)
