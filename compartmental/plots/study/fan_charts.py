"""The figures that lead the report: each series in each scenario, with its intervals."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartmental.expressions.evaluation import Array
from compartmental.plots.axes import (
    COLOURS,
    FAINT,
    INK,
    draw_bands,
    draw_data,
    label,
    shade,
    style_axes,
)
from compartmental.plots.figures import Picture, add_legend, panel_grid
from compartmental.plots.study.labels import MOST_COLOURS, time_axis

if TYPE_CHECKING:
    from compartmental.studies.definition import PointGroup, Study
    from compartmental.studies.results.arrays import StudyResults
    from compartmental.workflow.series.definition import Series

_MOST_CHARTS = 24
_MOST_STRATA = 24
_STRATA_IN_ROWS = 3
"""With more strata than this, the scenarios share each stratum's panel."""


def fan_charts(results: StudyResults) -> Iterator[Picture]:
    study = results.study
    charts = [
        (series, method)
        for series, method in product(study.series.values(), range(len(study.methods)))
        if np.isfinite(results.series[series.name][method]).any()
    ]
    for series, method in charts[:_MOST_CHARTS]:
        groups = _some_groups(results.series[series.name], method)
        strata = [", ".join(each) for each in product(*series.strata(study.model).values())]
        values = [results.series[series.name][group] for group in groups]
        values = [each.reshape(len(each), len(strata), -1) for each in values]
        count = len(strata)
        if count > _MOST_STRATA:
            highest = _highest(values)
            strata = [strata[k] for k in highest]
            values = [each[:, highest] for each in values]
        is_apart = len(strata) == 1 or (len(strata) <= _STRATA_IN_ROWS and len(groups) <= 4)
        draw = _side_by_side if is_apart else _overlaid
        figure = draw(results, series, dict(zip(groups, values, strict=True)), strata)
        levels = study.quantiles if is_apart else _outer(study.quantiles)
        bands = _band_caption(study.interval_meaning(method, series), levels)
        caption = f"{_meaning(study, series)} {bands}"
        if any(results.spans(group) for group in groups):
            caption += f" Grey marks interventions{'' if is_apart else ' of any scenario'}"
            caption += ", while they are in force in most runs."
        if any(_observed(study, series, stratum)[0].size for stratum in strata):
            caption += " Dots are the data of the fit."
        if study.resumed_at:
            caption += " The scenarios continue from the fitted state at the dashed line."
        if len(strata) < count:
            caption += f" Of {count:,} strata, these {len(strata)} have the highest peaks."
        if len(groups) < math.prod(study.shape[1:-1]) or len(strata) < count:
            caption += " This is a selection; series.csv has them all."
        title = series.name.replace("_", " ")
        if len(study.methods) > 1:
            title += f", on {study.methods[method].name}"
        yield Picture(title, caption, figure)


def _highest(values: list[Array]) -> Array:
    """The strata whose middle quantile peaks highest in any group, the highest first."""
    middles = np.concatenate([each[..., each.shape[-1] // 2] for each in values])
    return np.argsort(-np.nan_to_num(middles).max(axis=0), kind="stable")[:_MOST_STRATA]


def _some_groups(values: Array, method: int) -> list[PointGroup]:
    """The first scenarios that have values, at a few positions spread over the sweep."""
    known = np.isfinite(values[method]).reshape(*values.shape[1:3], -1).sum(axis=-1) > 0
    scenarios = np.flatnonzero(known.any(axis=1))[:MOST_COLOURS]
    positions = np.flatnonzero(known[scenarios].any(axis=0))
    count = min(len(positions), MOST_COLOURS // len(scenarios))
    chosen = positions[np.linspace(0, len(positions) - 1, count).round().astype(int)]
    return [(method, int(s), int(k)) for k in chosen for s in scenarios if known[s, k]]


def _side_by_side(
    results: StudyResults, series: Series, values: dict[PointGroup, Array], strata: list[str]
) -> Figure:
    """A panel for each scenario and stratum."""
    study, times = results.study, results.study.periods[series.name][0]
    scale: Literal["all", "row"] = "all" if len(strata) == 1 else "row"
    figure, axes = panel_grid(
        len(values) * len(strata), 3.5, columns=min(len(values), 4), share=scale
    )
    cells = list(zip(axes, product(range(len(strata)), values), strict=True))
    spans = {group: results.spans(group) for group in values}
    filled = max(0.5, 0.97 - 0.06 * max(map(len, spans.values())))  # the rest is for their names
    for ax, (k, group) in cells:
        draw_bands(ax, times, values[group][:, k].T, COLOURS[group[1]])
        _draw_fit(ax, study, series, strata[k])
        ax.set_title(label(", ".join(filter(None, [_name(study, group), strata[k]]))), fontsize=11)
    for ax, (k, group) in cells:
        top = np.nanmax([np.nan_to_num(each[:, k]) for each in values.values()])
        if (top := _observed(study, series, strata[k])[1].max(initial=top)) > 0:
            ax.set_ylim(top=min(top / filled, 1e300))
        _finish(ax, study, series)
        shade(ax, spans[group])
    return figure


def _overlaid(
    results: StudyResults, series: Series, values: dict[PointGroup, Array], strata: list[str]
) -> Figure:
    """A panel for each stratum, each on its own scale."""
    study, times = results.study, results.study.periods[series.name][0]
    figure, axes = panel_grid(len(strata), 2.1, columns=min(len(strata), 4))
    kept = [study.quantiles.index(level) for level in _outer(study.quantiles)]
    spans = {span for group in values for own in results.spans(group).values() for span in own}
    for k, ax in enumerate(axes):
        for (group, own), colour in zip(values.items(), COLOURS, strict=False):
            draw_bands(ax, times, own[:, k, kept].T, colour, label(_name(study, group)))
        _draw_fit(ax, study, series, strata[k])
        ax.set_title(label(strata[k]), fontsize=10)
        _finish(ax, study, series)
        for start, end in sorted(spans):
            ax.axvspan(start, min(end, times[-1]), color=INK, alpha=0.05, lw=0, zorder=0)
    add_legend(figure)
    return figure


def _draw_fit(ax: Axes, study: Study, series: Series, stratum: str) -> None:
    times, values = _observed(study, series, stratum)
    if len(times):
        draw_data(ax, times, values)
    if study.resumed_at:
        ax.axvline(study.resumed_at, color=FAINT, lw=0.9, ls="--")


def _observed(study: Study, series: Series, stratum: str) -> tuple[Array, Array]:
    """The data of the fit's series of the same name, with counts added up into these periods.

    A period is left out unless the rows of the data fill it exactly.
    """
    data = study.sample.fitted.data if study.sample and study.sample.fitted else {}
    title = f"{series.name}[{stratum}]" if stratum else series.name
    times, values = data.get(title, (np.zeros(0), np.zeros(0)))
    if not series.has_periods or len(np.unique(times)) < 2:
        return times, values
    ends, starts = study.periods[series.name]
    length = np.median(np.diff(np.unique(times)))
    if np.isclose(length, np.median(ends - starts), rtol=0.1):  # months differ by that much
        return times, values
    tolerance = 1e-6 * length
    inside = (times - length > starts[:, None] - tolerance) & (times < ends[:, None] + tolerance)
    is_full = np.isclose(inside.sum(axis=1) * length, ends - starts)
    return ends[is_full], (inside @ values)[is_full]


def _finish(ax: Axes, study: Study, series: Series) -> None:
    place: Any = ax.get_subplotspec()
    style_axes(ax, "", label(_unit(study, series)) if place.is_first_col() else "")
    ax.set_xlim(0, study.periods[series.name][0][-1] or 1)
    if ax.dataLim.y0 >= -1e-6:
        ax.set_ylim(bottom=0, auto=None)
    ax.tick_params(labelsize=9)
    time_axis(ax, study)
    if not place.is_last_row():
        ax.set_xlabel("")
    if study.model.start and place.get_geometry()[1] > 2 and len(ax.get_xticks()) > 7:
        for tick in ax.get_xticklabels()[::2]:
            tick.set_visible(False)


def _name(study: Study, group: PointGroup) -> str:
    values = (f"{key} = {value}" for key, value in study.swept(group[2]).items())
    return ", ".join(filter(None, [study.scenarios[group[1]].name, *values]))


def _outer(levels: tuple[float, ...]) -> tuple[float, ...]:
    """The levels of the widest band, and of the line if there is one."""
    middle = [levels[len(levels) // 2]] if len(levels) % 2 else []
    return tuple(sorted({levels[0], *middle, levels[-1]}))


def _unit(study: Study, series: Series) -> str:
    if not series.has_periods:
        return "number" if series.is_incidence else series.name.replace("_", " ")
    length, *others = np.subtract(*study.periods[series.name])
    if not np.allclose(others, length):
        return "per period, of unequal lengths"
    if study.model.start:
        return {1: "per day", 7: "per week"}.get(length, f"per {length:g} days")
    return f"per {length:g} units of time"


def _meaning(study: Study, series: Series) -> str:
    if series.has_periods:
        return f"Counts {_unit(study, series)}, each drawn at the end of its period."
    return "The number present at each time." if series.is_incidence else f"The {series.label}."


def _band_caption(kind: str, levels: tuple[float, ...]) -> str:
    if not kind:
        return "One path, with no uncertainty."
    middle = levels[len(levels) // 2]
    sentences = []
    if len(levels) % 2:
        line = "median" if middle == 0.5 else f"{100 * middle:g}% quantile"
        sentences.append(f"The line is the {line}.")
    if widths := [f"{100 * (levels[-1 - k] - levels[k]):g}%" for k in range(len(levels) // 2)]:
        sentences.append(f"The bands ({', '.join(reversed(widths))}) are {kind}.")
        sentences.append("Each is for one time, not for a whole curve.")
    return " ".join(sentences)
