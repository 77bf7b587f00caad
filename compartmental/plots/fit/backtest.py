"""The figures of a backtest: forecasts against what happened, scores, and coverage."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from compartmental.plots.axes import (
    COLOURS,
    INK,
    date_axis,
    draw_bands,
    draw_data,
    label,
    style_axes,
)
from compartmental.plots.figures import Picture, add_legend, panel_grid

if TYPE_CHECKING:
    from compartmental.fitting.backtests.results import BacktestResults, PastForecast

_MOST_PANELS = 12
_BANDS = [1, 6, 11, 16, 21]
"""The positions, among a hub's 23 levels, of the 95% and 50% intervals and of the median."""


def backtest_pictures(results: BacktestResults) -> list[Picture]:
    """The forecasts first, and then their scores if there are any."""
    pictures = [_forecasts(results)]
    return [*pictures, _scores(results)] if len(results.scores) else pictures


def _forecasts(results: BacktestResults) -> Picture:
    panels: dict[tuple[str, str], list[PastForecast]] = defaultdict(list)
    for each in results.forecasts:
        panels[each.refit.member.label, each.forecast.title].append(each)
    largest = sorted(panels, key=lambda key: -np.nansum([e.observed.sum() for e in panels[key]]))
    shown = [key for key in panels if key in largest[:_MOST_PANELS]]
    figure, axes = panel_grid(len(shown), 4.2 if len(shown) == 1 else 2.7)
    for ax, key in zip(axes, shown, strict=True):
        _draw_forecasts(ax, results, key, panels[key])
    add_legend(figure)
    caption = (
        "Each fan is a forecast from the data as they stood on one date, and the dots are the "
        "final data. Where forecasts overlap, only some are drawn."
    )
    if len(shown) < len(panels):
        caption += f" These are the {len(shown)} largest of {len(panels):,} series."
    return Picture("Forecasts against what happened", caption, figure)


def _draw_forecasts(
    ax: Axes, results: BacktestResults, key: tuple[str, str], forecasts: list[PastForecast]
) -> None:
    reached, top = -np.inf, 0.0
    for each in (each.forecast for each in forecasts):
        if each.named_times[0] < reached:
            continue
        times, rows = each.named_times, each.values.T[_BANDS]
        reached, top = times[-1], max(top, rows[-2].max())
        if len(times) == 1:  # A band over one time has no width.
            times, rows = times + np.array([-0.4, 0.4]), np.repeat(rows, 2, axis=1)
        draw_bands(ax, times, rows, COLOURS[0], "median", band_names=("95%", "50%"))
    if key in results.final:
        draw_data(ax, *results.final[key], "final data")
        top = max(top, results.final[key][1].max())
    if 0 < 1.3 * top < ax.get_ylim()[1]:  # One wide interval must not flatten the data.
        ax.set_ylim(max(ax.get_ylim()[0], -0.04 * top), 1.3 * top)
    ax.set_title(label(key[0]), loc="left")
    style_axes(ax, "" if results.calendar else "time", label(key[1]))
    if results.calendar:
        date_axis(ax, results.calendar.start)


def _scores(results: BacktestResults) -> Picture:
    figure, (by_horizon, by_date, coverage) = panel_grid(3)
    scores = results.scores
    for number, (name, own) in enumerate(scores.groupby(scores["series"].str.partition("[")[0])):
        colour = COLOURS[number % len(COLOURS)]
        for ax, column in ((by_horizon, "horizon"), (by_date, "as_of")):
            sums = own.groupby(column)[["wis", "baseline_wis"]].sum()
            x = sums.index.to_numpy()
            if results.calendar and x.dtype.kind == "M":
                x = np.array([results.calendar.time(day.to_pydatetime()) for day in sums.index])
            ratio = sums["wis"] / sums["baseline_wis"]
            ax.plot(x, ratio, "o-", color=colour, ms=4, label=label(str(name)))
    for ax, xlabel in ((by_horizon, "horizon"), (by_date, "as of")):
        ax.axhline(1, color=INK, lw=1, ls="--")
        ax.set_ylim(0, 1.08 * ax.get_ylim()[1])
        style_axes(ax, xlabel, "WIS / baseline's")
    by_horizon.locator_params(axis="x", integer=True)
    if results.calendar and scores["as_of"].dtype.kind == "M":
        date_axis(by_date, results.calendar.start)
        by_date.set_xlabel("date of the forecast")
    levels, covered = results.coverage()
    coverage.plot([0, 100], [0, 100], color=INK, lw=1, ls="--")
    coverage.plot(100 * levels, 100 * covered, "o-", color=COLOURS[0], ms=4)
    style_axes(coverage, "level of the interval (%)", "outcomes covered (%)")
    add_legend(figure)
    caption = (
        "Left and middle: a ratio below the dashed line beats the baseline. Right: intervals are "
        "too narrow where the curve lies below the dashed line, and too wide where it lies above."
    )
    return Picture("Skill and coverage", caption, figure)
