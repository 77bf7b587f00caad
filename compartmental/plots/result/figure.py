"""`compartmental.plot`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from compartmental.errors import CompartmentalError, suggest
from compartmental.interrupts import safe_interrupts
from compartmental.plots.axes import date_axis, plain, shade
from compartmental.plots.figures import panel_grid, without_tex
from compartmental.plots.result.curves import INFECTED, CurveRequest, Curves, is_dimension, names_in
from compartmental.plots.result.drawing import (
    DISTRIBUTIONS,
    distributions_in,
    draw_distribution,
    draw_lines,
)
from compartmental.plots.result.panels import LinePanel, PanelLayout
from compartmental.results.interventions import intervention_spans
from compartmental.results.provenance import model_of
from compartmental.spec.calendar import to_time
from compartmental.spec.model import Model, definition_of
from compartmental.views.aliasing import warn_of_aliasing

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset


@safe_interrupts()
@without_tex()
def plot(
    result: Dataset,
    series: str | Sequence[str] | None = None,
    *,
    log: bool = False,
    span: Sequence[Any] | None = None,
    by: str | None = None,
) -> Figure:
    """Draw a result. An ensemble is drawn as its median, with 50% and 95% bands.

    Args:
        result: What `run` or `series` returns.
        series: What to draw: compartments, variables, reactions (as their incidence), `infected`,
            `infections`, one stratum as in `I[child]`, or `cumulative(onset)`; and for a
            distribution `final_size`, `peak`, `peak_time` or `duration`. By default, the outbreak.
        log: Whether the vertical scale is logarithmic.
        span: The first and last time to show, as numbers or dates. Either may be None.
        by: A dimension, to have a panel for each of its strata. Other strata are summed.

    Returns:
        A Matplotlib figure, which a notebook shows and `savefig` writes.

    Raises:
        CompartmentalError: The result does not hold what is asked for.
    """
    if not hasattr(result, "data_vars"):
        raise CompartmentalError("`plot` takes a result", "Give what `run` or `series` returns.")
    if isinstance(series, Mapping):
        raise CompartmentalError(
            "`plot` takes the names of series", "Write `plot(series(result, {...}))`."
        )
    model = model_of(result)
    if isinstance(series, str) or not isinstance(series, Iterable | None):
        series = [series]
    names = None if series is None else list(series)
    histograms = distributions_in(result)
    known = [*Curves(result, model).known(), *histograms]
    if names is None:
        by_default = [n for n in histograms if n == "final_size" or DISTRIBUTIONS[n][0] in result]
        histograms = [] if by else by_default
    else:
        asked = names
        names = [name for name in asked if name not in histograms]
        histograms = [name for name in asked if name in histograms]
    limits = _limits(result, model, span)
    panels = _panels(PanelLayout(Curves(result, model), limits, log), names, known, by)
    count = len(panels) + len(histograms)
    if not count:
        raise CompartmentalError(
            "there is no path and no distribution to plot",
            'Name a series, or run the model with `record="paths"`.',
        )
    figure, axes = panel_grid(count, 3.4, standalone=True)
    spans = {}
    start = model.start if model else None
    units = {"count": "count", "incidence": "per day" if start else "per unit time"}
    if model is not None and panels:
        warn_of_aliasing(model, result)
        spans = intervention_spans(model, result)
        units["count"] = definition_of(model).unit or "count"
    colours: dict[str, Any] = {}
    for ax, panel in zip(axes, panels, strict=False):
        ax.set_xlim(limits if limits[0] < limits[1] else (limits[0] - 1, limits[0] + 1))
        draw_lines(ax, panel, colours, units, log)
        if start:
            date_axis(ax, start)
        shade(ax, spans)
    for ax, name in zip(axes[len(panels) :], histograms, strict=True):
        draw_distribution(ax, result, name, log)
    figure.suptitle(plain(_title(result, panels)), fontsize=11)
    return figure


def check_choices(model: Model, series: Sequence[str], span: Any, by: str | None) -> None:
    """Refuse, before a run, what no result of this model could show."""
    interventions = definition_of(model).interventions
    for text in series:
        CurveRequest.read(text, [*names_in(model), *interventions, *DISTRIBUTIONS, "extinct"])
    _read_span(span, model)
    if by is not None and not is_dimension(by, model):
        raise CompartmentalError(
            f"there is no dimension '{by}' to make panels by",
            suggest(by, model.dimensions, "dimensions"),
        )


def _panels(
    layout: PanelLayout, names: list[str] | None, known: list[str], by: Any
) -> list[LinePanel]:
    curves, model = layout.curves, layout.curves.model
    if names is None and by is None:
        return layout.default() if curves.own else []
    if names is None:
        names = curves.own
        if model is not None and curves.has_compartments:
            names = [*(model.infected if INFECTED in known else model.compartments)]
        with_dim = [name for name in names if curves.has(name) and by in curves.named(name).strata]
        names = with_dim or names
    chosen = [curves.get(name, known) for name in names]
    return layout.by_stratum(chosen, str(by)) if by and chosen else layout.chosen(chosen)


def _read_span(span: Any, model: Model | None) -> tuple[float, float]:
    span = (None, None) if span is None else span
    if isinstance(span, str) or not isinstance(span, Sequence) or len(span) != 2:
        raise CompartmentalError("`span` must be two times", "Write `span=(30, 90)`.")
    first, last = (
        default if time is None else to_time(time, model.start if model else None, "the span")
        for time, default in zip(span, (-math.inf, math.inf), strict=True)
    )
    if not first < last:
        raise CompartmentalError(
            "the span must end after it starts", "Give the earlier time first."
        )
    return first, last


def _limits(result: Dataset, model: Model | None, span: Any) -> tuple[float, float]:
    first, last = _read_span(span, model)
    if not result.sizes.get("time"):
        return first, last
    start, end = float(result["time"].min()), float(result["time"].max())
    if first > end or last < start:
        raise CompartmentalError(
            f"the span is outside the result's times, {start:g} to {end:g}",
            "Give times within them.",
        )
    return max(first, start), min(last, end)


def _title(result: Dataset, panels: list[LinePanel]) -> str:
    title = ": ".join(str(result.attrs[key]) for key in ("name", "backend") if key in result.attrs)
    if (runs := result.sizes.get("run", 1)) > 1:
        title += f", {runs:,} runs"
        return f"{title} (median, 50% and 95% bands)" if panels else title
    has_band = any(len(line.bands) > 1 for panel in panels for line in panel.lines)
    return f"{title} (mean ± sd)" if has_band else title
