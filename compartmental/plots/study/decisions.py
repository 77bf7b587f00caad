"""The figures of a decision: an optimisation's trials, and the cost-effectiveness of scenarios."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from compartmental.plots.axes import COLOURS, FAINT, INK, date_axis, label, style_axes
from compartmental.plots.figures import Picture, add_legend, panel_grid
from compartmental.plots.study.labels import MOST_COLOURS, outcome_label

if TYPE_CHECKING:
    from compartmental.studies.definition import Optimisation, Study
    from compartmental.studies.execute.optimisation import BestValues
    from compartmental.studies.results.arrays import StudyResults
    from compartmental.studies.results.economics import CostEffectiveness

_MOST_FIGURES = 3
_MOST_PANELS = 9
_MOST_DOTS = 1000


def trials(results: StudyResults) -> Iterator[Picture]:
    study = results.study
    for goal in study.optimisations:
        optima = results.optima[goal.name]
        tried = ((group, each) for group, each in optima.items() if each.tried.size)
        for group, optimum in islice(tried, _MOST_FIGURES):
            keys = list(goal.bounds)[:_MOST_PANELS]
            figure, axes = panel_grid(len(keys), 3.2, share="all")
            for column, ax in enumerate(axes):
                _draw_trials(ax, study, goal, optimum, column)
            add_legend(figure)
            title = f"The trials of {goal.name}"
            if len(optima) > 1:
                title += f": {', '.join(study.group_labels(group, goal.bounds))}"
            caption = f"Each dot is one of the search's {len(optimum.tried):,} trials."
            if len(keys) > 1:
                caption += " The other values differ from dot to dot."
            yield Picture(title, caption, figure)


def _draw_trials(
    ax: Axes, study: Study, goal: Optimisation, optimum: BestValues, column: int
) -> None:
    key = list(goal.bounds)[column]
    x, y = optimum.tried[:, column], optimum.tried[:, -1]
    feasible = optimum.is_feasible
    ax.plot(x[feasible], y[feasible], "o", ms=4, color=COLOURS[0], alpha=0.6, label="feasible")
    if np.isfinite(y[~feasible]).any():
        ax.plot(x[~feasible], y[~feasible], "x", ms=4, color=FAINT, label="breaks a constraint")
    if np.isfinite(optimum.baseline):
        ax.axhline(optimum.baseline, color=INK, lw=0.9, ls="--", label="baseline")
    if optimum.values:
        ax.plot(optimum.values[key], optimum.achieved, "*", ms=15, color=COLOURS[1], label="best")
    style_axes(ax, label(key), label(goal.text) if column % 3 == 0 else "")
    if key in study.dated and study.model.start:
        date_axis(ax, study.model.start)
        ax.set_xlabel(label(key))


def cost_effectiveness(results: StudyResults) -> Iterator[Picture]:
    study = results.study
    for (method, position), each in islice(results.economics.items(), _MOST_FIGURES):
        figure, axes = panel_grid(2 if study.sample else 1, 4.2)
        _draw_plane(axes[0], study, each)
        title = "The cost-effectiveness plane"
        caption = f"Costs and effects are differences from '{study.scenarios[0].name}'."
        caption += " The line joins the scenarios that are not dominated."
        if study.sample:
            _draw_acceptability(axes[1], study, each)
            title += " and the acceptability curves"
            caption += " Small dots are draws. Each curve on the right is the fraction of draws"
            caption += " in which that scenario has the highest net benefit."
        if len(results.economics) > 1:
            values = (f"{key} = {value}" for key, value in study.swept(position).items())
            title += f": {', '.join([study.methods[method].name, *values])}"
        if len(study.scenarios) > MOST_COLOURS:
            caption += f" The first {MOST_COLOURS} scenarios are named."
        add_legend(figure)
        yield Picture(title, caption, figure)


def _draw_plane(ax: Axes, study: Study, each: CostEffectiveness) -> None:
    assert study.economics is not None
    x, y = each.effect - each.effect[0], each.cost - each.cost[0]
    ax.axvline(0, color=FAINT, lw=0.6)
    ax.plot(x[each.frontier], y[each.frontier], color=INK, lw=1.2, zorder=2)
    ax.plot(x[MOST_COLOURS:], y[MOST_COLOURS:], "o", color=FAINT, ms=4)
    for k, (scenario, colour) in enumerate(zip(study.scenarios, COLOURS, strict=False)):
        if study.sample and k:
            effects, costs = ((a[k] - a[0])[:_MOST_DOTS] for a in (each.effects, each.costs))
            ax.plot(effects, costs, ".", ms=3, color=colour, alpha=0.3, rasterized=True)
        name = label(scenario.name)
        ax.plot(x[k], y[k], "o", ms=9, color=colour, mec="white", label=name, zorder=3)
    if each.threshold is not None:
        # The line through the best scenario; every other lies above it.
        ax.autoscale_view()
        ax.set_autoscale_on(False)
        ends = np.array(ax.get_xlim())
        line = y[each.best] + each.threshold * (ends - x[each.best])
        ax.plot(ends, line, color=FAINT, lw=0.9, ls="--", label="the threshold")
    names = (outcome_label(name) for name in (study.economics.effect, study.economics.cost))
    style_axes(ax, *(f"extra {name}" for name in names))


def _draw_acceptability(ax: Axes, study: Study, each: CostEffectiveness) -> None:
    highest = max(2 * (each.threshold or 0), 1.5 * np.nan_to_num(each.icer).max())
    if each.threshold:  # a nearly dominated scenario can have a huge ICER
        highest = min(highest, 5 * each.threshold)
    thresholds = np.linspace(0, highest or 1, 101)
    curves = np.array([each.probability_best(threshold) for threshold in thresholds]).T
    for curve, colour in zip(curves, COLOURS, strict=False):
        ax.plot(thresholds, curve, color=colour, lw=1.8)
    if each.threshold is not None:
        ax.axvline(each.threshold, color=FAINT, lw=0.9, ls="--")
    ax.set(xlim=thresholds[[0, -1]], ylim=(-0.02, 1.02))
    style_axes(ax, "what one unit of effect is worth", "probability of being best")
