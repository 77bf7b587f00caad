"""report.html: the fit and the forecast, priors against posteriors, the traces or the profiles."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from scipy import special

from compartmental.expressions.evaluation import Array
from compartmental.files.documents import to_yaml
from compartmental.fitting.estimate import Draws, Estimate
from compartmental.fitting.likelihoods.base import Panel
from compartmental.fitting.likelihoods.hidden import HiddenLikelihood
from compartmental.fitting.read.fit_file import Setup
from compartmental.fitting.results import summary
from compartmental.fitting.results.plot import plot_fit
from compartmental.fitting.results.predictions import Simulated
from compartmental.fitting.unknowns import Unknown
from compartmental.results.plots import COLOURS, style_axes
from compartmental.results.provenance import versions
from compartmental.spec.model import Model
from compartmental.workflow.report.page import render
from compartmental.workflow.report.pictures import INK, Picture, add_legend, label, panels

_MOST_UNKNOWNS = 24


@style.context("default")
def report(
    setup: Setup,
    found: Estimate,
    model: Model,
    fitted: Sequence[Panel],
    forecasts: Sequence[Simulated],
) -> str:
    content, settings = setup.document.plain(), setup.settings
    figure = plot_fit(setup, model, fitted, forecasts)
    figure.suptitle("")
    figure.set_figwidth(11)
    title = "The fit and the forecast" if forecasts else "The fit"
    return render(
        __package__,
        title=setup.name,
        description=content.get("description") or "",
        note=f"{summary.describe(setup)}: {settings.method.replace('-', ' ')}.",
        warnings=[
            f"{w.problem.message[0].upper()}{w.problem.message[1:]}. {w.problem.remedy}"
            for w in found.warnings
        ],
        estimates=summary.estimates(setup, found),
        fit=Picture(title, _caption(setup), figure),
        pictures=list(_uncertainty(setup, found)),
        model=model,
        source=to_yaml(content),
        versions=versions(),
        seed=settings.seed,
    )


def _caption(setup: Setup) -> str:
    is_hidden = isinstance(setup.likelihood, HiddenLikelihood)
    text = "The band is where a new observation should fall"
    text += ", given the rows before it" if is_hidden else ""
    if (setup.kind == "series" and setup.settings.is_posterior) or (is_hidden and setup.forecast):
        text += ". It allows for the uncertainty of the unknowns."
    else:
        text += ". It takes the estimates for the truth."
    if setup.forecast:
        text += " The forecast predicts reports. It allows for the uncertainty of the unknowns,"
        text += " for that of the present state, for chance in the outbreak," if is_hidden else ""
        text += " and for the noise of reporting."
    return text


def _uncertainty(setup: Setup, found: Estimate) -> Iterator[Picture]:
    unknowns = setup.unknowns[:_MOST_UNKNOWNS]
    if found.draws and setup.settings.is_posterior:
        yield _densities(unknowns, found.draws)
        yield _traces(unknowns, found.draws)
    if found.profiles:
        yield _profiles(unknowns, found, setup.settings.level)


def _densities(unknowns: Sequence[Unknown], draws: Draws) -> Picture:
    figure, axes = panels(len(unknowns), 2.6)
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
    if (law := unknown.prior) is None:
        return np.full(len(x), 1 / (unknown.high - unknown.low))
    ends = unknown.low, unknown.high
    return np.asarray(law.pdf(x) / max(np.ptp(law.cdf(ends)), np.ptp(law.sf(ends))))


def _traces(unknowns: Sequence[Unknown], draws: Draws) -> Picture:
    figure, axes = panels(len(unknowns), 2.4)
    for axis, (ax, unknown) in enumerate(zip(axes, unknowns, strict=True)):
        for chain, colour in zip(draws.values, COLOURS, strict=False):
            ax.plot(chain[:: -(-len(chain) // 1000), axis], color=colour, lw=0.6, alpha=0.7)
        _style(ax, "draw", label(unknown.key))
    caption = (
        "One colour for each chain, after its warm-up. They should overlap, and have no trend."
    )
    return Picture("Traces", caption, figure)


def _profiles(unknowns: Sequence[Unknown], found: Estimate, level: float) -> Picture:
    figure, axes = panels(len(unknowns), 2.6)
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


def _style(ax: Axes, across: str, up: str) -> None:
    style_axes(ax, label(across), up)
    ax.locator_params(nbins=5)
