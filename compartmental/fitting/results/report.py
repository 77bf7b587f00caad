"""report.html: the fit and the forecast, priors against posteriors, the traces or the profiles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from xarray import Dataset

from compartmental.files.documents import to_yaml
from compartmental.fitting.estimate import Estimate
from compartmental.fitting.priors.joint import prior_density
from compartmental.fitting.read.fit_file import Setup
from compartmental.fitting.read.forecast import row_length
from compartmental.fitting.results import summary
from compartmental.fitting.results.derived import growth, is_reproduction_number
from compartmental.fitting.results.predictions import PredictedRows, Predictions, quantiles
from compartmental.fitting.results.tables import weekday_table
from compartmental.fitting.unknowns import families_of
from compartmental.plots.figures import REPORT_WIDTH, Picture, report_style
from compartmental.plots.fit.data import Bands, DerivedCurve, FitFigure, draw_fit
from compartmental.plots.fit.uncertainty import uncertainty
from compartmental.results.interventions import intervention_spans
from compartmental.results.provenance import versions
from compartmental.results.summary import Section
from compartmental.results.summary import figure as number_text
from compartmental.spec.model import Model
from compartmental.workflow.report.page import render

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MOST_LINES = 6
_MOST_TABLE_ROWS = 30


@report_style()
def report(predictions: Predictions, derived: Sequence[PredictedRows], model: Model) -> str:
    setup = predictions.setup
    found = predictions.found
    settings = setup.settings
    content = setup.document.plain()
    figure = plot_fit(predictions, derived, model)
    figure.suptitle("")
    figure.set_figwidth(REPORT_WIDTH)
    title = "The fit and the forecast" if setup.forecast else "The fit"
    return render(
        __package__,
        title=setup.name,
        description=content.get("description") or "",
        note=f"{summary.describe(setup)}: {settings.method.replace('-', ' ')}.",
        warnings=[
            f"{each.message[0].upper()}{each.message[1:]}. {each.remedy}"
            for each in summary.grouped_warnings(found.warnings)
        ],
        estimates=summary.estimates(setup, found),
        headlines=growth_lines(setup, derived),
        is_outlook=setup.needs_draws,
        nowcast=_latest_rows(setup, predictions.nowcasts, last=True),
        forecast=_latest_rows(setup, predictions.forecasts, last=False),
        weekday=_weekday_section(setup, found),
        fit=Picture(title, _caption(setup), figure),
        pictures=list(uncertainty(setup, found, families_of(setup.unknowns), prior_density)),
        model=model,
        source=to_yaml(content),
        versions=versions(),
        seed=settings.seed,
    )


def _caption(setup: Setup) -> str:
    if setup.settings.method == "prior":
        return "The band is where the priors alone expect an observation. It should hold the data."
    is_hidden = setup.likelihood.has_hidden_state
    text = "The band is where a new observation should fall"
    text += ", given the rows before it" if is_hidden else ""
    if (setup.kind == "series" and setup.settings.is_posterior) or (is_hidden and setup.forecast):
        text += ". It allows for the uncertainty of the unknowns."
    else:
        text += ". It takes the estimates for the truth."
    if setup.forecast:
        text += " The forecast predicts reports. It allows for the uncertainty of the unknowns,"
        text += (
            " for that of the present state, for the randomness of the outbreak,"
            if is_hidden
            else ""
        )
        text += " and for the noise of reporting."
    if setup.has_nowcast:
        text += " The last counts are incomplete, and the nowcast is what they should rise to."
    return text


def growth_lines(setup: Setup, derived: Sequence[PredictedRows]) -> list[str]:
    """For each reproduction number, a sentence on its value at the end of the data."""
    level = setup.settings.level
    lines = []
    for each in growth(setup, derived)[:_MOST_LINES]:
        low, median, high = quantiles(each.draws[:, None], _levels(level)[::2])[:, 0]
        when = f"At t = {each.time:g}"
        if setup.calendar:
            when = f"On {setup.calendar.day_text(each.time)}"
        lines.append(
            f"{when}, {each.name} was {median:.2f} ({level * 100:g}% interval {low:.2f} to "
            f"{high:.2f}). The probability that the epidemic was growing is "
            f"{_percentage(each.probability)}."
        )
    return lines


def _percentage(probability: float) -> str:
    """Draws cannot show that something is certain."""
    if probability > 0.99:
        return "over 99%"
    return "under 1%" if probability < 0.01 else f"{probability:.0%}"


def _levels(level: float) -> list[float]:
    return [(1 - level) / 2, 0.25, 0.5, 0.75, (1 + level) / 2]


def _latest_rows(setup: Setup, predicted: Sequence[PredictedRows], last: bool) -> Section | None:
    """A short table: the `last` rows of a nowcast, or else the first rows of a forecast."""
    if not predicted:
        return None
    level = setup.settings.level
    most = min(7, max(1, _MOST_TABLE_ROWS // len(predicted)))
    rows = []
    for each in predicted[:_MOST_TABLE_ROWS]:
        values = each.quantiles(_levels(level)[::2]).T
        positions = range(len(each.ends))
        for row in positions[-most:] if last else positions[:most]:
            low, median, high = (number_text(value, 4) for value in values[row])
            when = _period_text(setup, each.starts[row], each.ends[row])
            so_far = [number_text(each.series.observed[row - len(each.ends)], 4)] if last else []
            rows.append([each.series.title, when, *so_far, median, f"{low} to {high}"])
    headers = ["series", "dates" if setup.calendar else "time"]
    headers += ["so far", "final count"] if last else ["median"]
    notes = []
    if len(rows) < sum(len(each.ends) for each in predicted):
        notes.append(f"{'nowcast' if last else 'forecast'}.csv has all the rows.")
    return Section([*headers, f"{level * 100:g}% interval"], rows, notes)


def _period_text(setup: Setup, start: float, end: float) -> str:
    calendar = setup.calendar
    if calendar is None:
        return f"{end:g}" if start == end else f"{start:g} to {end:g}"
    if start == end or start % 1 or end % 1 or not calendar.starts_at_midnight:
        return calendar.text(end)
    first = calendar.day_text(start)
    return first if end - start == 1 else f"{first} to {calendar.day_text(end - 1)}"


def _weekday_section(setup: Setup, found: Estimate) -> Section | None:
    table = weekday_table(setup, found)
    if table is None:
        return None
    rows = [
        [str(name), *(f"{factor:.2f}" for factor in own["factor"])]
        for name, own in table.groupby("series", sort=False)
    ]
    return Section(["series", *table["day"][:7]], rows, [])


def plot_fit(predictions: Predictions, derived: Sequence[PredictedRows], model: Model) -> Figure:
    """`model` is the fitted one."""
    setup = predictions.setup
    levels = _levels(setup.settings.level)
    band_name = f"{setup.settings.level * 100:g}% predictive band"
    if setup.kind == "states":
        band_name += ", from the first state"
    if setup.likelihood.has_hidden_state and not predictions.found.is_prior:
        band_name += ", given the rows before"
    probabilities = {each.name: each.probability for each in growth(setup, derived)}
    curves = []
    for each in derived:
        title = each.series.title
        note = ""
        if title in probabilities:
            note = f"probability of growth {_percentage(probabilities[title])}"
        bands = Bands(title, each.ends, each.quantiles(levels))
        curves.append(DerivedCurve(bands, is_reproduction_number(each.series.signal), note))
    content = FitFigure(
        predictions.panels,
        band_name,
        forecasts={
            each.series.title: _forecast_bands(each, levels) for each in predictions.forecasts
        },
        nowcasts={
            each.series.title: Bands("nowcast", each.ends, each.quantiles(levels))
            for each in predictions.nowcasts
        },
        derived=curves,
        interventions=intervention_spans(model, Dataset()) if setup.kind == "series" else {},
    )
    return draw_fit(setup, content)


def _forecast_bands(forecast: PredictedRows, levels: Sequence[float]) -> Bands:
    values = forecast.quantiles(levels)
    series = forecast.series
    if len(forecast.ends) and series.signal.has_periods:
        # Counts over other intervals than those of the data would look like a jump.
        own = forecast.ends[0] - forecast.starts[0]
        last = row_length(series)
        if abs(own - last) > 0.11 * last:  # months differ by less
            name = f"forecast over {own:g}, scaled to {last:g}"
            return Bands(name, forecast.ends - (own - last) / 2, values * last / own)
    return Bands("forecast", forecast.ends, values)
