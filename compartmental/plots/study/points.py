"""The report's figures x points: sweeps, differences and sensitivities."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.plots.axes import (
    COLOURS,
    INK,
    date_axis,
    draw_bands,
    draw_intervals,
    label,
    name_rows,
    style_axes,
)
from compartmental.plots.figures import Picture, add_legend, panel_grid
from compartmental.plots.study.labels import MOST_COLOURS, TAILS, group_label, outcome_label

if TYPE_CHECKING:
    from compartmental.studies.results.arrays import StudyResults

_MOST_AXES = 4
_MOST_MARKS = 400
_MOST_ROWS = 16
_MOST_MAPS = 2


def sweeps(results: StudyResults) -> Iterator[Picture]:
    study = results.study
    for axis, (key, values) in islice(enumerate(study.sweep.items()), _MOST_AXES):
        names = [name for name in results.headlines if not results.is_constant(name, 2 + axis)]
        order = np.argsort(values)[np.isfinite(np.sort(values))]
        if len(order) < 2 or not names:
            continue
        order = order[np.linspace(0, len(order) - 1, min(len(order), _MOST_MARKS)).astype(int)]
        figure, axes = panel_grid(len(names), 3.0)
        for ax, name in zip(axes, names, strict=True):
            for which, colour in zip(np.ndindex(study.shape[:2]), COLOURS, strict=False):
                rows = _along(results, name, which, axis, order)
                # A point between two gaps has no line, so it needs a marker.
                marker = "o" if len(order) <= 25 or np.isnan(rows[1]).any() else ""
                text = group_label(study, *which)
                draw_bands(ax, values[order], rows, colour, text, marker=marker, ms=3.5)
            style_axes(ax, label(key), outcome_label(name))
            if key in study.dated and study.model.start:
                date_axis(ax, study.model.start)
                ax.set_xlabel(label(key))
            elif _is_geometric(values[order]):
                ax.set_xscale("log")
        add_legend(figure)
        yield Picture(f"Along {key}", _sweep_caption(results), figure)
    if len(study.sweep) == 2:
        yield from _maps(results)


def _along(
    results: StudyResults, name: str, which: tuple[int, ...], axis: int, order: Array
) -> Array:
    """The lower edge, the line and the upper edge of a band along one axis of the sweep."""

    def by_position(array: Array) -> Array:
        grid = array[which].reshape(results.study.grid)
        return np.moveaxis(grid, axis, 0)[order].reshape(len(order), -1)

    values = by_position(results.mean(name))
    if values.shape[1] == 1:
        errors = results.columns.get((name, "se"))
        margin = 0 if errors is None else 1.96 * by_position(errors)[:, 0]
        return np.array([values[:, 0] - margin, values[:, 0], values[:, 0] + margin])
    valid = by_position(results.errors == "")
    band = np.full((3, len(order)), np.nan)
    for position in np.flatnonzero(valid.any(axis=1)):
        kept = values[position, valid[position]]
        with np.errstate(invalid="ignore"):
            low, high = np.quantile(kept, TAILS)
            band[:, position] = low, kept.mean(), high
    return band


def _is_geometric(values: Array) -> bool:
    return bool(0 < 50 * values[0] < values[-1] and np.median(values) < values[-1] / 5)


def _sweep_caption(results: StudyResults) -> str:
    study = results.study
    averaged = []
    if len(study.sweep) > 1:
        averaged.append("the other swept values")
    if study.sample:
        averaged.append("the draws")
    sentences = []
    if averaged:
        sentences.append(f"Means over {' and '.join(averaged)}.")
        sentences.append("Bands hold 95% of the means that are averaged, and are not predictions.")
    elif any(method.runs > 1 for method in study.methods):
        sentences.append("Means over the runs, with 95% confidence bands of the mean.")
    if (results.errors != "").any():
        sentences.append("Points that failed are left out.")
    if len(study.methods) * len(study.scenarios) > MOST_COLOURS:
        sentences.append(f"The first {MOST_COLOURS} series are shown.")
    return " ".join(sentences)


def _maps(results: StudyResults) -> Iterator[Picture]:
    study = results.study
    names = [
        n
        for n in results.headlines
        if not (results.is_constant(n, 2) and results.is_constant(n, 3))
    ]
    (first, x), (second, y) = study.sweep.items()
    if min(len(x), len(y)) < 3 or not np.isfinite([*x, *y]).all():
        return
    for method, scenario in islice(np.ndindex(study.shape[:2]), _MOST_MAPS):
        grids = {
            name: results.mean_over_draws(name)[method, scenario].reshape(study.grid[:-1])
            for name in names
        }
        grids = {name: grid for name, grid in grids.items() if np.isfinite(grid).any()}
        if not grids:
            continue
        figure, axes = panel_grid(len(grids))
        for ax, (name, grid) in zip(axes, grids.items(), strict=True):
            ordered = grid[np.argsort(x)][:, np.argsort(y)].T
            mesh = ax.pcolormesh(np.sort(x), np.sort(y), ordered, rasterized=True)
            figure.colorbar(mesh, ax=ax)
            ax.set(xlabel=label(first), ylabel=label(second))
            ax.set_title(outcome_label(name), fontsize=11)
        shown = filter(None, [study.scenarios[scenario].name, study.methods[method].name])
        yield Picture(f"Over {first} and {second}", f"Means, for {' on '.join(shown)}.", figure)


def differences(results: StudyResults) -> Iterator[Picture]:
    study = results.study
    tables = results.moved()
    if study.sweep or not tables:
        return
    rows = [which for which in np.ndindex(study.shape[:2]) if which[1]][:_MOST_ROWS]
    figure, axes = panel_grid(len(tables), 1.0 + 0.32 * len(rows))
    for ax, (name, table) in zip(axes, tables.items(), strict=True):
        mean, low, high, least, most, _ = np.array([table[which][0] for which in rows]).T
        ax.axvline(0, color=INK, lw=0.8)
        bars = [least, mean, most] if study.sample else [least, low, mean, high, most]
        names = [group_label(study, *which) for which in rows]
        draw_intervals(ax, names, bars, outcome_label(name))
        ax.tick_params(labelleft=ax.get_subplotspec().is_first_col())  # type: ignore[union-attr]
    caption = f"Each scenario less '{study.scenarios[0].name}'."
    if any(np.isfinite(table[..., 1]).any() for table in tables.values()):
        if study.sample:
            caption += " Dots are means, and bars hold the middle 95% of the draws."
        else:
            caption += " Thick bars are the 95% confidence interval of the mean difference."
            caption += " Thin ones hold 95% of the runs."
    yield Picture("Differences", caption, figure)


def sensitivities(results: StudyResults) -> Iterator[Picture]:
    study, sampled = results.study, list(results.plan.drawn)
    tables = results.shown(results.total or results.sensitivity)
    if not tables:
        return
    series = list(islice(np.ndindex(study.shape[:2]), MOST_COLOURS))
    shown = min(len(sampled), _MOST_ROWS)
    figure, axes = panel_grid(len(tables), 1.0 + shown * (0.2 + 0.1 * len(series)))
    for ax, (name, table) in zip(axes, tables.items(), strict=True):
        with warnings.catch_warnings(action="ignore"):
            scores = np.nan_to_num([np.nanmean(table[which], axis=0) for which in series])
        order = np.argsort(-np.abs(scores).mean(axis=0), kind="stable")[:shown]
        for k, which in enumerate(series):
            places = np.arange(shown) + (k + 0.5) * 0.8 / len(series) - 0.4
            text = group_label(study, *which)
            ax.barh(places, scores[k, order], 0.8 / len(series), color=COLOURS[k], label=text)
        ax.axvline(0, color=INK, lw=0.8)
        ax.set_xlim(0 if results.total else -1, 1)
        name_rows(ax, [label(sampled[k]) for k in order], outcome_label(name))
    add_legend(figure)
    caption = "Total Sobol index of" if results.total else "Partial rank correlation with"
    caption += " each sampled value"
    if study.sweep:
        caption += ", as a mean over the sweep"
    yield Picture("Sensitivity", f"{caption}.", figure)
