"""A forecast as the quantiles and dates that forecasting hubs use, and as a hubverse file."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from compartmental.expressions.evaluation import Array
from compartmental.fitting.likelihoods.series import ObservedSeries
from compartmental.fitting.read.hub import Hub
from compartmental.fitting.results.predictions import PredictedRows
from compartmental.times import Calendar, time_tolerance

LEVELS = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)
"""The 23 quantile levels of the FluSight and COVID-19 forecast hubs."""


@dataclass(frozen=True)
class QuantileForecast:
    """The forecast of one series, or of one of its strata. Arrays have an entry for each row."""

    title: str
    name: str
    strata: dict[str, str]
    ends: Array
    """The time at which each row ends."""
    named_times: Array
    """The time whose date names each row. For a week, that is its last day."""
    values: Array
    """By row and by the levels of `LEVELS`."""
    reference: int
    """The row that holds the date on which the forecast is made."""


def named_times(series: ObservedSeries, ends: Array) -> Array:
    """The times whose dates name rows with these ends: a period is named by its last day."""
    return ends - 1 if series.period else ends


def quantile_forecast(rows: PredictedRows) -> QuantileForecast:
    series, ends = rows.series, rows.ends
    published = -np.inf if series.published is None else series.published
    # If the data lag by more than one row, the first rows ahead lie before the reference date.
    is_past = ends < published - time_tolerance(ends)
    return QuantileForecast(
        title=series.title,
        name=series.signal.name,
        strata=dict(series.strata),
        ends=ends,
        named_times=named_times(series, ends),
        values=rows.quantiles(LEVELS).T,
        reference=0 if is_past.all() else int(is_past.sum()),
    )


def hub_table(hub: Hub, forecasts: Iterable[QuantileForecast], calendar: Calendar) -> pd.DataFrame:
    """The rows of a hubverse model-output file. Each dimension of a series is a column."""
    tables = []
    for each in (each for each in forecasts if each.name in hub.targets and len(each.ends)):
        dates = [calendar.day_text(time) for time in each.named_times]
        columns: dict[str, object] = {"reference_date": dates[each.reference]}
        if hub.location is not None:
            columns["location"] = hub.location
        last = {
            "horizon": np.repeat(np.arange(len(dates)) - each.reference, len(LEVELS)),
            "target": hub.targets[each.name],
            "target_end_date": np.repeat(dates, len(LEVELS)),
            "output_type": "quantile",
            "output_type_id": np.tile(LEVELS, len(dates)),
            "value": each.values.ravel(),
        }
        for dimension, label in each.strata.items():
            columns[f"{dimension}_" if dimension in columns | last else dimension] = label
        tables.append(pd.DataFrame(columns | last))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
