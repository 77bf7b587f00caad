"""The uncertainty of a fit's unknowns: priors against posteriors, traces, or profiles."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from compartmental.expressions.evaluation import Array
from compartmental.plots.axes import COLOURS, INK, label, style_axes
from compartmental.plots.figures import Picture, add_legend, panel_grid

if TYPE_CHECKING:
    from compartmental.fitting.estimate import Draws, Estimate
    from compartmental.fitting.read.fit_file import Setup
    from compartmental.fitting.unknowns import Unknown

_MOST_UNKNOWNS = 24


def uncertainty(setup: Setup, found: Estimate) -> Iterator[Picture]:
    unknowns = setup.unknowns[:_MOST_UNKNOWNS]
    if found.draws and setup.settings.is_posterior:
        yield _densities(unknowns, found.draws)
        yield _traces(unknowns, found.draws)
    if found.profiles:
        yield _profiles(unknowns, found, setup.settings.level)


def _densities(unknowns: Sequence[Unknown], draws: Draws) -> Picture:
    figure, axes = panel_grid(len(unknowns), 2.6)
    for ax, unknown, values in zip(axes, unknowns, draws.rows.T, strict=False):
        first, last = np.quantile(values, [0.001, 0.999])
        bins = np.linspace(first, last + 1e-12 * abs(last), 36).tolist()
        heights = ax.hist(
            values, bins, density=True, color=COLOURS[0], alpha=0.6, label="posterior"
        )[0]
        margin = 0.6 * (last - first)
        x = np.linspace(max(unknown.low, first - margin), min(unknown.high, last + margin), 200)
        ax.plot(x, _prior_density(unknown, x), color=COLOURS[3], lw=2, label="prior")
        ax.set_ylim(0, 1.15 * np.max(heights))
        _style(ax, unknown.key, "density")
    add_legend(figure)
    caption = "Where a posterior follows its prior, the data say little about that unknown."
    return Picture("Priors and posteriors", caption, figure)


def _prior_density(unknown: Unknown, x: Array) -> Array:
    from scipy import stats

    if unknown.prior is None:
        return np.full(len(x), 1 / (unknown.high - unknown.low))
    arguments = {name: each.value for name, each in unknown.prior.arguments.items()}  # type: ignore[union-attr]
    prior = getattr(stats, unknown.prior.family)(**arguments)
    ends = unknown.low, unknown.high
    return np.asarray(prior.pdf(x) / max(np.ptp(prior.cdf(ends)), np.ptp(prior.sf(ends))))


def _traces(unknowns: Sequence[Unknown], draws: Draws) -> Picture:
    figure, axes = panel_grid(len(unknowns), 2.4)
    for axis, (ax, unknown) in enumerate(zip(axes, unknowns, strict=True)):
        for chain, colour in zip(draws.values, COLOURS, strict=False):
            ax.plot(chain[:: -(-len(chain) // 1000), axis], color=colour, lw=0.6, alpha=0.7)
        _style(ax, "draw", label(unknown.key))
    caption = (
        "One colour for each chain, after its warm-up. They should overlap, and have no trend."
    )
    return Picture("Traces", caption, figure)


def _profiles(unknowns: Sequence[Unknown], found: Estimate, level: float) -> Picture:
    figure, axes = panel_grid(len(unknowns), 2.6)
    fall = special.ndtri((1 + level) / 2) ** 2 / 2
    for ax, unknown in zip(axes, unknowns, strict=True):
        x, logs = np.array([row[1:] for row in found.profiles if row[0] == unknown.key]).T
        near = logs > found.log_likelihood - 5 * fall
        ax.axvspan(*found.intervals[unknown.key], color=COLOURS[0], alpha=0.12, lw=0)
        ax.axhline(found.log_likelihood - fall, color=INK, lw=0.8, ls="--")
        ax.plot(x[near], logs[near], "o", ms=4, color=COLOURS[0])
        if "filter" not in found.record:
            # The signed root of the fall is nearly straight, so a few points give the curve.
            top, fine = logs.max(), np.linspace(x[near][0], x[near][-1], 100)
            roots = np.sqrt(top - logs[near]) * np.sign(x[near] - x[logs.argmax()])
            ax.plot(fine, top - np.interp(fine, x[near], roots) ** 2, color=COLOURS[0], lw=1.2)
        _style(ax, unknown.key, "log-likelihood")
    caption = (
        "The highest log-likelihood with one unknown held at each value. The interval is shaded; "
        "the dashed line is where it would end with no Monte Carlo error."
    )
    return Picture(
        "Profiles", caption if "filter" in found.record else caption.split(";")[0] + ".", figure
    )


def _style(ax: Axes, xlabel: str, ylabel: str) -> None:
    style_axes(ax, label(xlabel), ylabel)
    ax.locator_params(nbins=5)
