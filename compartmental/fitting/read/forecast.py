"""The `forecast` of a fit file: which rows to predict after the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import NamedTuple

import numpy as np

from compartmental.errors import warn
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Number
from compartmental.files.nodes import Mapping as MappingNode
from compartmental.files.nodes import Node
from compartmental.files.tables.periods import period_start
from compartmental.fitting.likelihoods.series import ObservedSeries, SeriesLikelihood
from compartmental.schemas.fit import FORECAST_KEYS
from compartmental.spec.field_values import read_field
from compartmental.spec.numbers import read_formula, read_number
from compartmental.times import Calendar, Period, add_months, time_tolerance
from compartmental.workflow.series.delays import merged, positions

QUANTILES = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
_MOST_ROWS = 10_000
_MOST_SIMULATED_ROWS = 100_000
_MONTHS = {"month": 1, "year": 12}
_MEAN_MONTH = 365.2425 / 12
_WEEK = 7


class ForecastRows(NamedTuple):
    """The rows of one series that are simulated, and how they add up to those of the forecast."""

    ends: Array
    starts: Array
    first: Array
    """For each row of the forecast, the first of the simulated rows that it adds up."""

    @property
    def reported(self) -> tuple[Array, Array]:
        """The ends and starts of the rows of the forecast."""
        last = np.append(self.first[1:], len(self.ends))[: len(self.first)] - 1
        return self.ends[last], self.starts[self.first]


@dataclass(frozen=True)
class Forecast:
    until: float
    """The time by which every row of the forecast has ended."""
    every: float | None = None
    quantiles: tuple[float, ...] = QUANTILES
    ahead: int | None = None
    """The number of rows after each series' last observation, if the file gives that instead."""
    samples: int = 0
    """The number of whole trajectories to keep."""

    def rows(self, series: ObservedSeries) -> ForecastRows:
        """A count over a longer period than the data's is simulated as rows like the data's."""
        edges = self._edges(series, self.every, self.until, self.ahead)
        simulated = edges
        if series.signal.has_periods and self.every and self.every > row_length(series):
            simulated = merged(edges, self._edges(series, None, edges[-1], None))
        ends = simulated[1:]
        starts = simulated[:-1] if series.signal.covers_periods else ends
        return ForecastRows(ends, starts, positions(simulated, edges[:-1]))

    @staticmethod
    def _edges(
        series: ObservedSeries, every: float | None, until: float, count: int | None
    ) -> Array:
        """The time of the last observation, and then of `count` more rows or all up to `until`."""
        last = float(series.times[-1])
        length = every or row_length(series) or until / 20
        limit = until + time_tolerance(until)
        calendar = series.signal.calendar
        unit = _MONTHS.get(series.period.name) if series.period else None
        if every or not unit or calendar is None:
            return last + length * np.arange((count or int((limit - last) / length)) + 1)
        months = unit * max(1, round(length / _MEAN_MONTH / unit))
        most = count or int((limit - last) / (months * _MEAN_MONTH)) + 1
        moments = (add_months(calendar.moment(last), k * months) for k in range(most + 1))
        edges = np.array([calendar.time(moment) for moment in moments])
        return edges if count else edges[edges <= limit]


def row_length(series: ObservedSeries) -> float:
    """The length of the last row, or else its distance from the row before."""
    last = series.times[-1]
    if series.signal.covers_periods:
        return float(last - series.starts[-1])
    return float(last - series.times[series.times < last].max(initial=0))


def future_columns(
    series: ObservedSeries, ends: Array
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The columns that the formulas read in rows after the data, and where the table gives them.

    Where it does not, a column keeps the last value that it had.
    """
    tolerance = time_tolerance(ends)
    later = series.later_times
    found = np.searchsorted(later, ends - tolerance)
    is_covered = np.append(later, np.inf)[found] - row_length(series) < ends - tolerance
    columns = {}
    given = {}
    for name, past in series.columns.items():
        values = np.append(series.later_columns.get(name, later * np.nan), np.nan)[found]
        given[name] = is_covered & ~np.isnan(values)
        latest = np.maximum.accumulate(np.where(given[name], np.arange(len(ends)), -1))
        columns[name] = np.append(values, past[-1])[latest]
    return columns, given


def read_forecast(node: Node, likelihood: SeriesLikelihood) -> Forecast:
    fields = {"until": node}
    if isinstance(node, MappingNode):
        fields = node.as_fields("`forecast`", FORECAST_KEYS)
    if ("until" in fields) == ("ahead" in fields):
        node.fail(
            "`forecast` needs either `until` or `ahead`",
            "Give its last time or date, as in `{until: 90}`, or its number of rows, as in "
            "`{ahead: 4}`.",
        )
    every = read_number(fields["every"], "`every`") if "every" in fields else None
    if "ahead" in fields:
        forecast = _by_rows(fields, every, likelihood)
    else:
        forecast = _by_time(fields, every, likelihood)
    if "quantiles" in fields:
        forecast = replace(forecast, quantiles=_quantiles(fields["quantiles"]))
    if "samples" in fields:
        forecast = replace(
            forecast, samples=read_field(FORECAST_KEYS["samples"], fields["samples"])
        )
    _check_rows(node, forecast, likelihood.series)
    return forecast


def _by_rows(
    fields: Mapping[str, Node], every: float | None, likelihood: SeriesLikelihood
) -> Forecast:
    if every is not None and not 0 < every < np.inf:
        fields["every"].fail(f"`every` cannot be {every:g}", "Give a length of time above 0.")
    ahead = read_field(FORECAST_KEYS["ahead"], fields["ahead"])
    series = likelihood.series
    reach = max(each.times[-1] + ahead * (every or row_length(each)) for each in series)
    _require_near(fields["ahead"], reach, every, likelihood)
    forecast = Forecast(reach, every, ahead=ahead)
    return replace(forecast, until=max(float(forecast.rows(each).ends[-1]) for each in series))


def _by_time(
    fields: Mapping[str, Node], every: float | None, likelihood: SeriesLikelihood
) -> Forecast:
    last = likelihood.until
    until = _until(fields["until"], every, likelihood)
    if not last < until < np.inf:
        fields["until"].fail(
            f"the forecast ends at t = {until:g}, and the data at t = {last:g}",
            "Give a later time. To forecast what is already known, end the data with `to`.",
        )
    span = until - last
    if every is not None and not span / _MOST_ROWS <= every <= span:
        remedy = f"Give {span / _MOST_ROWS:g} to {span:g}, the length of the forecast."
        fields["every"].fail(f"`every` cannot be {every:g}", remedy)
    _require_near(fields["until"], until, every, likelihood)
    return Forecast(until, every)


def _until(node: Node, every: float | None, likelihood: SeriesLikelihood) -> float:
    """A week or a month may be named, and it is included if a date is its last day."""
    calendar = likelihood.calendar
    if calendar is None:
        return read_number(node, "`until`")
    periods = [each.period for each in likelihood.series if each.period]
    text = node.as_text("`until`").strip()
    if not text.replace(".", "").isdecimal():
        for period in (*periods, Period("month"), Period("week")):
            if begin := period_start(period, text):
                return calendar.time(period.after(begin))
    until = read_number(node, "`until`", calendar.start)
    written = read_formula(node, "`until`", calendar.start)
    is_day = isinstance(written, Number) and len(written.date) == len("2020-03-31")
    has_long_rows = any(period.name != "day" or (every or 0) >= _WEEK for period in periods)
    if not is_day or not has_long_rows:
        return until
    whole_day = Forecast(until + 1, every)
    if not 0 < until + 1 - likelihood.until <= _MOST_SIMULATED_ROWS:
        return until
    ends_then = any(until + 1 in whole_day.rows(each).ends for each in likelihood.series)
    return until + 1 if ends_then else until


def _require_near(
    node: Node, until: float, every: float | None, likelihood: SeriesLikelihood
) -> None:
    """Refuse a forecast that is too long to compute, before any of its rows is made."""
    calendar: Calendar | None = likelihood.calendar
    remedy = "Give an earlier end."
    if calendar:
        remedy += " A date is written as in 2030-06-01; a number counts days since `start`."
    if calendar and until > calendar.time(date.max) - 2 * 366:
        node.fail(f"the forecast would end at t = {until:g}, after the year 9997", remedy)
    for each in likelihood.series:
        length = row_length(each) if each.signal.has_periods or not every else every
        if length and (until - each.times[-1]) / length > _MOST_SIMULATED_ROWS:
            node.fail(
                f"the forecast would end at t = {until:g}, which takes over "
                f"{_MOST_SIMULATED_ROWS:,} rows of '{each.title}'",
                remedy,
            )


def _quantiles(node: Node) -> tuple[float, ...]:
    levels = sorted({read_number(item, "a quantile") for item in node.as_list()})
    if not levels or not 0 <= levels[0] <= levels[-1] <= 1:
        node.fail("these are not quantiles", "List numbers from 0 to 1, as in `[0.05, 0.5, 0.95]`.")
    return tuple(levels)


def _check_rows(node: Node, forecast: Forecast, series: Sequence[ObservedSeries]) -> None:
    ends = [forecast.rows(each).ends for each in series]
    empty = [each for each, own in zip(series, ends, strict=True) if not len(own)]
    if empty:
        message = f"the forecast ends before the next row of '{empty[0].title}' does"
        remedy = "Give a later `until`, or shorter rows with `every`."
        if len(empty) == len(series):
            node.fail(message, remedy)
        warn(f"{message}, so it leaves that series out", remedy, node.place)
    held: dict[str, str] = {}
    for each, own in zip(series, ends, strict=True):
        columns, given = future_columns(each, own)
        for name, past in each.columns.items():
            if not given[name].all() and np.ptp(np.append(past, columns[name])) > 0:
                row = int(given[name].argmin())
                held.setdefault(
                    name,
                    f"the column '{name}' varies, but has no value at t = {own[row]:g}, so the "
                    f"forecast of '{each.title}' holds it at {columns[name][row]:g}",
                )
    for message in held.values():
        remedy = "Add the future rows to the table, with this column and an empty observation."
        warn(message, remedy, node.place)
