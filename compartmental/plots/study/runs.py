"""The report's figures of single runs: paths over time, and the distributions of the outcomes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from compartmental.expressions.evaluation import Array
from compartmental.plots.axes import COLOURS, INK, date_axis, draw_bands, label, shade, style_axes
from compartmental.plots.figures import Picture, add_legend, panel_grid
from compartmental.plots.study.labels import (
    MOST_COLOURS,
    TAILS,
    group_label,
    outcome_label,
    time_axis,
)
from compartmental.results.summary import figure as shown

if TYPE_CHECKING:
    from compartmental.studies.results.arrays import BackendAndScenario, SamplePaths, StudyResults

_BINS = 60
_FEW_PATHS = 12


def paths(results: StudyResults) -> Iterator[Picture]:
    study, methods = results.study, sorted({method for method, _ in results.curves})
    if not methods or study.series:  # with series, the fan charts are shown instead
        return
    first = next(iter(results.curves.values()))
    compartments = list(first.compartments)
    watched: list[str | None] = [*compartments[:3]] if first.infected is None else [None]
    figure, axes = panel_grid(len(methods) * len(watched), 3.6)
    pairs = [(method, name) for method in methods for name in watched]
    for ax, (method, name) in zip(axes, pairs, strict=True):
        ylabel = "infected" if name is None else label(name)
        if len(study.scenarios) > 1:
            _scenarios(ax, results, method, name)
        elif len((own := results.curves[method, 0]).cases) > 1:
            _bundle(ax, results, own, name)
            _deterministic(ax, results, name)
        elif name is None and _stands_out(own):
            ylabel = "count"
            for each, colour in zip(compartments, COLOURS, strict=False):
                ax.plot(
                    own.times, own.compartments[each][0], color=colour, lw=1.8, label=label(each)
                )
        elif (path := own.of(name)) is not None:
            ax.plot(own.times, path[0], color=COLOURS[0], lw=1.8)
        ax.set_title(label(study.methods[method].name), fontsize=11)
        ax.margins(x=0)
        if name is None:
            ax.set_xlim(right=_quiet_from(results))
        style_axes(ax, "", ylabel)
        time_axis(ax, study)
        if len(study.scenarios) == 1 and not study.sweep:
            shade(ax, results.spans((method, 0, 0)))
    add_legend(figure)
    caption = ""
    if most := max(
        (n for each in results.curves.values() if (n := len(each.cases)) > 1), default=0
    ):
        caption = f"Up to {most} paths, spread over the study's runs and settings."
        if len(study.scenarios) > 1 and not study.sweep:
            caption += " Lines are means, and bands hold 95% of these paths."
    if len(study.scenarios) > MOST_COLOURS:
        caption += f" The first {MOST_COLOURS} scenarios are shown."
    yield Picture("Paths", caption, figure)


def _stands_out(own: SamplePaths) -> bool:
    """Whether the infected can be seen on the scale of the other compartments."""
    highest = max(path.max() for path in own.compartments.values())
    return own.infected is not None and bool(own.infected.max() > highest / 50)


def _scenarios(ax: Axes, results: StudyResults, method: int, name: str | None) -> None:
    for number, (scenario, colour) in enumerate(
        zip(results.study.scenarios, COLOURS, strict=False)
    ):
        if not (own := results.curves.get((method, number))) or (paths := own.of(name)) is None:
            continue
        if results.study.sweep:  # a mean over swept values would mean nothing, so draw each
            many = len(paths) > _FEW_PATHS
            lines = ax.plot(own.times, paths.T, color=colour, lw=0.7 if many else 1.5)
            lines[0].set_label(label(scenario.name))
        else:
            low, high = np.quantile(paths, TAILS, axis=0)
            draw_bands(ax, own.times, [low, paths.mean(axis=0), high], colour, label(scenario.name))


def _bundle(ax: Axes, results: StudyResults, own: SamplePaths, name: str | None) -> None:
    """Each path as a thin line, in the colour of its first swept value if there is one."""
    study, paths = results.study, own.of(name)
    lines = [np.column_stack([own.times, path]) for path in (() if paths is None else paths)]
    bundle = LineCollection(lines, lw=0.7, alpha=0.35, colors=COLOURS[5], rasterized=True)
    if study.sweep:
        key, values = next(iter(study.sweep.items()))
        swept = values[np.unravel_index(own.cases, study.grid)[0]]
        if np.isfinite(swept).all():
            width = 1.3 if len(lines) < 50 else 0.8
            bundle = LineCollection(lines, lw=width, array=swept, cmap="viridis", rasterized=True)
            ax.figure.colorbar(bundle, ax=ax, label=label(key))
    ax.add_collection(bundle)
    ax.autoscale_view()


def _deterministic(ax: Axes, results: StudyResults, name: str | None) -> None:
    for (method, _), own in results.curves.items():
        backend = results.study.methods[method].backend
        is_single = backend.gives == "paths" and not backend.stochastic and not results.study.varied
        if is_single and (paths := own.of(name)) is not None:
            text = label(f"{name or 'infected'}, {backend.name}")
            ax.plot(own.times, paths[0], INK, lw=1.8, label=text)
            return


def _quiet_from(results: StudyResults) -> float | None:
    """Where to end the time axis: a little after the last visible infections."""
    ends = []
    for own in results.curves.values():
        if own.infected is None:
            continue
        highest = own.infected.max(axis=0)
        last = own.times[highest >= highest.max() / 500].max(initial=0)
        ends.append(min(1.1 * last, own.times[-1]))
    return max(ends) or None


def distributions(results: StudyResults) -> Iterator[Picture]:
    """Histograms of the outcomes over the runs, and over the draws if there is a sample."""
    study = results.study
    samples = {
        name: _samples(results, name) for name in results.headlines if name not in results.unmoved
    }
    samples = {
        name: found
        for name, found in samples.items()
        if any(len(np.unique(values)) > 2 for values, _ in found.values())
    }
    if study.sweep or not samples:
        return
    figure, axes = panel_grid(len(samples))
    series = sorted({which for found in samples.values() for which in found})
    colours = dict(zip(series, COLOURS, strict=False))
    for ax, (name, found) in zip(axes, samples.items(), strict=True):
        edges = _edges(list(found.values()), _BINS // (2 if study.sample else 1))
        for which in (each for each in found if each in colours):
            values, weights = found[which]
            style: dict[str, Any] = {"color": colours[which], "label": group_label(study, *which)}
            if len(values) == 1:
                ax.axvline(values[0], ls="--", lw=1.4, **style)
                continue
            heights = np.histogram(values, edges, weights=weights)[0]
            if name in results.distributions.get(which, ()):
                centres = (edges[1:] + edges[:-1]) / 2
                ax.plot(centres[heights > 1e-4], heights[heights > 1e-4], "o", ms=3.5, **style)
                continue
            # The first is an area and the others are lines, so that none hides another.
            area: dict[str, Any] = {"fill": True, "alpha": 0.35, "lw": 0}
            style |= {"lw": 1.4} if ax.patches else area
            ax.stairs(heights, edges, **style)
        style_axes(
            ax, outcome_label(name), f"probability, in bins of {shown(edges[1] - edges[0], 3)}"
        )
        if name in study.dated and study.model.start:
            date_axis(ax, study.model.start)
            ax.set_xlabel(outcome_label(name))
    add_legend(figure)
    sentences = []
    deterministic = [m.name for m in study.methods if study.sample and not m.backend.stochastic]
    if len(deterministic) < len(study.methods):
        pooled = ", pooled over the draws" if study.sample else ""
        sentences.append(f"Predictions for a single run{pooled}.")
    if deterministic:
        backends = " and ".join(deterministic)
        sentences.append(f"On {backends}, the uncertainty of the mean over the draws.")
    if results.distributions:
        sentences.append("Dots are an exact distribution.")
    if any(len(values) == 1 for found in samples.values() for values, _ in found.values()):
        sentences.append("A dashed line is a single value, or an exact mean.")
    if len(series) > MOST_COLOURS:
        sentences.append(f"The first {MOST_COLOURS} series are shown.")
    yield Picture("Distributions", " ".join(sentences), figure)


def _samples(results: StudyResults, name: str) -> dict[BackendAndScenario, tuple[Array, Array]]:
    """Values with their probabilities, which add ylabel to less than 1 if some values are NaN."""
    found = {}
    for method, scenario in np.ndindex(results.study.shape[:2]):
        which = method, scenario
        runs = results.runs.get(which) or results.typical.get(which, {})
        values = runs.get(name, results.mean(name)[which][0])
        weights = np.full(len(values), 1 / len(values))
        if name in results.distributions.get(which, ()):
            values, weights = results.distributions[which][name]
        if (seen := np.isfinite(values) & (weights > 1e-12)).any():
            found[which] = values[seen], weights[seen]
    return found


def _edges(samples: list[tuple[Array, Array]], most: int) -> Array:
    """Bin edges. Integers get an integer width, so that each bin covers equally many of them."""
    values = np.concatenate([each for each, _ in samples])
    many = np.concatenate([each for each, _ in samples if len(each) > 1])
    low, high = values.min(), values.max()
    bins = min(most, 2 * math.isqrt(max(len(each) for each, _ in samples)) + 4)
    if (many == many.round()).all() and high < 2**50:
        width = math.ceil((high - low + 1) / bins)
        return np.arange(math.floor(low), high + width + 1, width) - 0.5
    return np.linspace(low, high, bins + 1)
