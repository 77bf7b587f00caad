"""report.html: the fit and the forecast, priors against posteriors, the traces or the profiles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from xarray import Dataset

from compartmental.files.documents import to_yaml
from compartmental.fitting.estimate import Estimate
from compartmental.fitting.likelihoods.base import Panel
from compartmental.fitting.read.fit_file import Setup
from compartmental.fitting.results import summary
from compartmental.fitting.results.predictions import Simulated, quantiles
from compartmental.plots.figures import REPORT_WIDTH, Picture, report_style
from compartmental.plots.fit.data import ForecastBands, draw_fit
from compartmental.plots.fit.uncertainty import uncertainty
from compartmental.results.interventions import intervention_spans
from compartmental.results.provenance import versions
from compartmental.spec.model import Model
from compartmental.workflow.report.page import render

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@report_style()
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
    figure.set_figwidth(REPORT_WIDTH)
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
        pictures=list(uncertainty(setup, found)),
        model=model,
        source=to_yaml(content),
        versions=versions(),
        seed=settings.seed,
    )


def _caption(setup: Setup) -> str:
    is_hidden = setup.likelihood.has_hidden_state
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


def plot_fit(
    setup: Setup, model: Model, panels: Sequence[Panel], forecasts: Sequence[Simulated]
) -> Figure:
    """`model` is the fitted one. `forecasts` is empty, or has one for each panel."""
    band_name = f"{setup.settings.level * 100:g}% predictive band"
    if setup.kind == "states":
        band_name += ", from the first state"
    if setup.likelihood.has_hidden_state:
        band_name += ", given the rows before"
    spans = intervention_spans(model, Dataset()) if setup.kind == "series" else {}
    bands = [_forecast_bands(setup, each) for each in forecasts]
    return draw_fit(setup, panels, band_name, bands, spans)


def _forecast_bands(setup: Setup, simulated: Simulated) -> ForecastBands:
    level, future = setup.settings.level, simulated.is_future
    times = simulated.series.times[future]
    levels = [(1 - level) / 2, 0.25, 0.5, 0.75, (1 + level) / 2]
    values = quantiles(simulated.seen[:, future], levels)
    since = simulated.series.starts
    if (
        len(times)
        and setup.forecast
        and setup.forecast.every
        and simulated.series.signal.has_periods
    ):
        # Counts over other intervals than those of the data would look like a jump.
        lengths = simulated.series.times - since
        own, last = lengths[future][0], lengths[~future][-1]
        if not np.isclose(own, last):
            name = f"forecast over {own:g}, scaled to {last:g}"
            return ForecastBands(name, times - (own - last) / 2, values * last / own)
    return ForecastBands("forecast", times, values)
