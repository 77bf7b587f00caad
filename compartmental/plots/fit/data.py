"""The data against the fitted model, with any nowcast, forecast and derived quantities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from compartmental.expressions.evaluation import Array
from compartmental.plots.axes import (
    COLOURS,
    FAINT,
    INK,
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
_MOST_DERIVED = 4
_MOST_STACKED = 3
_MOST_BARS = 40
_BLUE, _RED, _GREEN, _ORANGE = COLOURS[:4]


@dataclass(frozen=True)
class Bands:
    """A forecast, a nowcast or a derived quantity over time."""

    name: str
    times: Array
    quantiles: Array
    """Five rows over the times: the fit's interval, the quartiles and the median, rising."""


@dataclass(frozen=True)
class DerivedCurve:
    bands: Bands
    is_reproduction_number: bool
    note: str


@dataclass(frozen=True)
class FitFigure:
    """What the figure of a fit shows. Forecasts and nowcasts are under the names of panels."""

    panels: Sequence[Panel]
    band_name: str
    forecasts: Mapping[str, Bands]
    nowcasts: Mapping[str, Bands]
    derived: Sequence[DerivedCurve]
    interventions: Mapping[str, Sequence[tuple[float, float]]]


@without_tex()
def draw_fit(setup: Setup, content: FitFigure) -> Figure:
    """Draw the first panels of the data, and then those of the derived quantities."""
    room = max(_MOST_DERIVED, _MOST_PANELS - len(content.panels))
    derived = content.derived[:room]
    panels = content.panels[: _MOST_PANELS - len(derived)]
    count = len(panels) + len(derived)
    is_stacked = bool(derived) and count <= _MOST_STACKED
    if is_stacked:  # one above the other, so that their times line up
        figure, axes = panel_grid(count, columns=1, standalone=True)
        figure.set_size_inches(9, 2.9 * count + 1.2)
        for ax in axes[1:]:
            ax.sharex(axes[0])
    else:
        figure, axes = panel_grid(count, standalone=True)
    for ax, panel in zip(axes, panels, strict=False):
        _draw_panel(ax, setup, content, panel)
    for ax, curve in zip(axes[len(panels) :], derived, strict=True):
        _draw_derived(ax, setup, curve)
    labels = [panel.label for panel in panels] + [curve.bands.name for curve in derived]
    for ax, text in zip(axes, labels, strict=True):
        _finish(ax, setup, text)
        shade(ax, content.interventions)
        if is_stacked and ax is not axes[-1]:
            ax.set_xlabel("")
    add_legend(figure, "lower")
    title = f"{setup.name}: {setup.likelihood.model.name} fitted"
    if count < (total := len(content.panels) + len(content.derived)):
        title += f" (the first {count} of {total} panels)"
    figure.suptitle(plain(title), fontsize=11)
    return figure


def _finish(ax: Axes, setup: Setup, ylabel: str) -> None:
    style_axes(ax, "final size" if setup.likelihood.axis == "size" else "time", plain(ylabel))
    calendar = setup.calendar
    if calendar and calendar.starts_at_midnight:
        date_axis(ax, calendar.start)
    elif calendar:
        ax.set_xlabel(f"days since {calendar}")


def _draw_panel(ax: Axes, setup: Setup, content: FitFigure, panel: Panel) -> None:
    ax.set_title(plain(panel.name), fontsize=10, loc="left")
    if setup.likelihood.axis == "size":
        _draw_sizes(ax, panel, content.band_name)
        return
    _draw_curve(ax, panel, content.band_name)
    known = [panel.observed, panel.expected]
    if nowcast := content.nowcasts.get(panel.name):
        _draw_prediction(ax, nowcast, _ORANGE, setup.settings.level)
        known.append(nowcast.quantiles[2])
    forecast = content.forecasts.get(panel.name)
    if forecast and len(forecast.times):
        _draw_prediction(ax, forecast, _RED, setup.settings.level)
        _limit_height(ax, np.concatenate(known), forecast.quantiles[2])


def _limit_height(ax: Axes, past: Array, future_medians: Array) -> None:
    """Cut off a wide band, so that the past keeps at least a quarter of the height."""
    past = past[np.isfinite(past)]
    highest = past.max(initial=0)
    if highest <= 0 or past.min() < -1e-6:
        return
    top = np.clip(1.2 * np.nan_to_num(future_medians).max(initial=0), 2 * highest, 3 * highest)
    if ax.dataLim.y1 > 1.25 * top:
        ax.set_ylim(-0.03 * top, top)
        ax.set_title("band cut off", fontsize=8, loc="right", color=FAINT)


def _draw_derived(ax: Axes, setup: Setup, curve: DerivedCurve) -> None:
    bands = curve.bands
    until = setup.likelihood.until
    name = f"derived: {_intervals(setup.settings.level)}"
    draw_bands(ax, bands.times, bands.quantiles, _GREEN, name)
    if curve.is_reproduction_number:
        ax.axhline(1, color=INK, lw=1, ls="--")
    is_past = bands.times <= until
    if not is_past.all():
        ax.axvline(until, color=FAINT, lw=0.8, ls=":")
        _limit_height(ax, bands.quantiles[3, is_past], bands.quantiles[2, ~is_past])
    title = f"{bands.name}: {curve.note}" if curve.note else bands.name
    ax.set_title(plain(title), fontsize=10, loc="left")


def _draw_curve(ax: Axes, panel: Panel, band_name: str) -> None:
    draw_data(ax, panel.x, panel.observed)
    rows = [panel.low, panel.expected, panel.high]
    draw_bands(ax, panel.x, rows, _BLUE, "expected", band_names=[band_name])


def _draw_prediction(ax: Axes, bands: Bands, colour: str, level: float) -> None:
    draw_bands(
        ax,
        bands.times,
        bands.quantiles,
        colour,
        f"{bands.name}: {_intervals(level)}",
        marker="." if len(bands.times) < 3 else "",
    )
    if len(bands.times) == 1:  # a band over one time has no width
        ax.vlines(bands.times, bands.quantiles[0], bands.quantiles[-1], colour, alpha=0.4, lw=4)


def _intervals(level: float) -> str:
    return f"median, 50%, {level * 100:g}%"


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
