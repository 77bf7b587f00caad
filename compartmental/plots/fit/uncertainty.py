"""The uncertainty of a fit's unknowns: walks, strata, priors and posteriors, traces or profiles."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from compartmental.expressions.evaluation import Array
from compartmental.plots.axes import (
    COLOURS,
    INK,
    date_axis,
    draw_bands,
    draw_intervals,
    label,
    style_axes,
)
from compartmental.plots.figures import Picture, add_legend, panel_grid

if TYPE_CHECKING:
    from compartmental.fitting.estimate import Draws, Estimate
    from compartmental.fitting.read.fit_file import Setup
    from compartmental.fitting.unknowns import Unknown, UnknownFamily

    PriorDensity = Callable[[Unknown, Array], Array | None]

_MOST_PANELS = 24
_MOST_WALKS = 12
_MOST_STRATA = 60


def uncertainty(
    setup: Setup, found: Estimate, families: Sequence[UnknownFamily], prior_density: PriorDensity
) -> Iterator[Picture]:
    """`prior_density` gives an unknown's prior at some values, or None if it depends on others."""
    draws = found.draws if setup.settings.is_posterior else None
    walks = {
        name: steps for each in families if each.is_walk for name, steps in each.walks().items()
    }
    if walks and draws:
        yield _walks(walks, setup, draws)
    for family in families:
        if not family.is_walk and not family.is_single:
            yield _forest(family, found, setup.settings.level, draws)
    singles = [each.members[0] for each in families if each.is_single][:_MOST_PANELS]
    if draws and singles:
        yield _densities(singles, draws, prior_density)
    if draws and draws.diagnostics:
        # Each walk and each set of strata is represented by its worst unknown.
        ess = draws.diagnostics["ess"]
        worst = [min(x.members, key=lambda each: ess.get(each.key, np.inf)) for x in families]
        yield _traces(worst[:_MOST_PANELS], draws)
    if found.profiles:
        yield _profiles(setup.unknowns[:_MOST_PANELS], found, setup.settings.level)


def _quantiles(unknowns: Sequence[Unknown], draws: Draws, level: float) -> Array:
    shares = [(1 - level) / 2, 0.25, 0.5, 0.75, (1 + level) / 2]
    return np.quantile(draws.columns([each.key for each in unknowns]), shares, axis=(0, 1))


def _walks(walks: dict[str, list[Unknown]], setup: Setup, draws: Draws) -> Picture:
    level = setup.settings.level
    shown = list(walks.items())[:_MOST_WALKS]
    figure, axes = panel_grid(len(shown), 3.6 if len(shown) == 1 else 2.8)
    for ax, (name, steps) in zip(axes, shown, strict=True):
        for is_forecast, colour in ((False, COLOURS[0]), (True, COLOURS[1])):
            own = [each for each in steps if each.is_forecast == is_forecast]
            if not own:
                continue
            assert own[-1].walk is not None
            times = np.array([each.time for each in (*own, own[-1])], float)
            times[-1] += own[-1].walk.every
            rows = _quantiles([*own, own[-1]], draws, level)
            names = () if is_forecast else (f"{level * 100:g}% interval", "50% interval")
            line = "drawn for the forecast" if is_forecast else "median"
            draw_bands(ax, times, rows, colour, line, band_names=names, steps=True)
        style_axes(ax, "time", label(name))
        if setup.start:
            date_axis(ax, setup.start)
    add_legend(figure)
    caption = "Each value holds until the next step."
    if len(shown) < len(walks):
        caption += f" These are the first {len(shown)} of {len(walks):,} walks."
    return Picture("Values that change over time", caption, figure)


def _forest(family: UnknownFamily, found: Estimate, level: float, draws: Draws | None) -> Picture:
    shown = family.members[:_MOST_STRATA]
    figure, (ax,) = panel_grid(1, 0.9 + 0.24 * len(shown))
    rows = np.array([[found.values[each.key] for each in shown]])
    caption = "The dots are the estimates."
    if draws:
        rows = _quantiles(shown, draws, level)
        caption = f"The dots are medians, and the bars are 50% and {level * 100:g}% intervals."
    elif found.intervals:
        low, high = np.transpose([found.intervals[each.key] for each in shown])
        rows = np.array([low, rows[0], high])
        caption += f" The bars are {level * 100:g}% intervals."
    names = [label(", ".join(own for _, own in each.strata)) for each in shown]
    draw_intervals(ax, names, rows, label(family.name))
    if 0 < 100 * rows.min() < rows.max():
        ax.set_xscale("log")
    if len(shown) < len(family.members):
        caption += f" These are the first {len(shown)} of {len(family.members):,} strata."
    return Picture(f"{family.name} by stratum", caption, figure)


def _densities(unknowns: Sequence[Unknown], draws: Draws, prior_density: PriorDensity) -> Picture:
    figure, axes = panel_grid(len(unknowns), 2.6)
    for ax, unknown in zip(axes, unknowns, strict=True):
        values = draws.columns([unknown.key]).ravel()
        first, last = np.quantile(values, [0.001, 0.999])
        bins = np.linspace(first, last + 1e-12 * abs(last), 36).tolist()
        heights, _, _ = ax.hist(
            values, bins, density=True, color=COLOURS[0], alpha=0.6, label="posterior"
        )
        margin = 0.6 * (last - first)
        x = np.linspace(max(unknown.low, first - margin), min(unknown.high, last + margin), 202)
        if (prior := prior_density(unknown, x[1:-1])) is not None:
            ax.plot(x[1:-1], prior, color=COLOURS[3], lw=2, label="prior")
        ax.set_ylim(0, 1.15 * np.max(heights))
        _style(ax, unknown.key, "density")
    add_legend(figure)
    caption = "Where a posterior follows its prior, the data say little about that unknown."
    return Picture("Priors and posteriors", caption, figure)


def _traces(unknowns: Sequence[Unknown], draws: Draws) -> Picture:
    figure, axes = panel_grid(len(unknowns), 2.4)
    for ax, unknown in zip(axes, unknowns, strict=True):
        for chain, colour in zip(draws.columns([unknown.key]), COLOURS, strict=False):
            ax.plot(chain[:: -(-len(chain) // 1000), 0], color=colour, lw=0.6, alpha=0.7)
        _style(ax, "draw", label(unknown.key))
    caption = "Each colour is one chain, after its warm-up. They should overlap, and have no trend."
    return Picture("Traces", caption, figure)


def _profiles(unknowns: Sequence[Unknown], found: Estimate, level: float) -> Picture:
    profiled = {row[0] for row in found.profiles}
    unknowns = [each for each in unknowns if each.key in profiled]
    figure, axes = panel_grid(len(unknowns), 2.6)
    drop = special.ndtri((1 + level) / 2) ** 2 / 2
    is_noisy = "filter" in found.record
    for ax, unknown in zip(axes, unknowns, strict=True):
        x, logs = np.array([row[1:] for row in found.profiles if row[0] == unknown.key]).T
        near = logs > found.log_likelihood - 5 * drop
        if unknown.key in found.intervals:
            ax.axvspan(*found.intervals[unknown.key], color=COLOURS[0], alpha=0.12, lw=0)
        ax.axhline(found.log_likelihood - drop, color=INK, lw=0.8, ls="--")
        ax.plot(x[near], logs[near], "o", ms=4, color=COLOURS[0])
        if not is_noisy:
            # The signed root of the drop is nearly straight, so a few points give the curve.
            top = logs.max()
            fine = np.linspace(x[near][0], x[near][-1], 100)
            roots = np.sqrt(top - logs[near]) * np.sign(x[near] - x[logs.argmax()])
            ax.plot(fine, top - np.interp(fine, x[near], roots) ** 2, color=COLOURS[0], lw=1.2)
        _style(ax, unknown.key, "log-likelihood")
    caption = (
        "The highest log-likelihood with one unknown held at each value. The interval is shaded."
    )
    if is_noisy:
        caption += " The dashed line is where it would end with no Monte Carlo error."
    return Picture("Profiles", caption, figure)


def _style(ax: Axes, xlabel: str, ylabel: str) -> None:
    style_axes(ax, label(xlabel), ylabel)
    ax.locator_params(nbins=5)
