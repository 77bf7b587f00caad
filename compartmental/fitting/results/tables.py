"""The predictions of a fit as tables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from compartmental.expressions.evaluation import Array
from compartmental.fitting.estimate import Estimate
from compartmental.fitting.likelihoods.base import Panel
from compartmental.fitting.likelihoods.series import SeriesLikelihood
from compartmental.fitting.read.fit_file import Setup
from compartmental.fitting.read.forecast import QUANTILES
from compartmental.fitting.read.weekday import DAYS, weekday_unknowns
from compartmental.fitting.results.predictions import PredictedRows
from compartmental.workflow.series.table import COLUMNS


def predictions_table(setup: Setup, panels: Sequence[Panel]) -> pd.DataFrame:
    """A row for each observation, which ends with any date and the strata of its series."""
    likelihood = setup.likelihood
    series = cast(SeriesLikelihood, likelihood).series if setup.kind == "series" else []
    strata = {each.title: each.strata for each in series}
    tables = []
    for panel in panels:
        columns: dict[str, Any] = {"name": panel.name, likelihood.axis: panel.x}
        columns |= {key: getattr(panel, key) for key in ("observed", "expected", "low", "high")}
        if setup.calendar and likelihood.axis == "time":
            columns["date"] = setup.calendar.dates(panel.x)
        for dim, label in strata.get(panel.name, {}).items():
            columns[f"{dim}_" if dim in columns else dim] = label
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables).dropna(subset="observed").reset_index(drop=True)


def quantile_table(setup: Setup, predicted: Sequence[PredictedRows]) -> pd.DataFrame:
    """The layout of forecast.csv: a row for each series, stratum, time and quantile."""
    levels = setup.forecast.quantiles if setup.forecast else QUANTILES
    return _long_table(setup, predicted, "quantile", levels, lambda each: each.quantiles(levels))


def sample_table(setup: Setup, predicted: Sequence[PredictedRows], count: int) -> pd.DataFrame:
    """Evenly spaced draws. The rows with one `sample` are one trajectory of all the series."""
    available = len(predicted[0].draws)
    count = min(count, available)
    chosen = np.arange(count) * available // count
    return _long_table(setup, predicted, "sample", range(count), lambda each: each.draws[chosen])


def estimated_weekdays(setup: Setup) -> dict[str, list[str | None]]:
    """For each series with `weekday: estimate`, the unknown of each day."""
    return weekday_unknowns(setup.document.entries.get("series"))


def weekday_table(setup: Setup, found: Estimate) -> pd.DataFrame | None:
    """Each day's factor, with an interval if the fit has draws of the unknowns."""
    level = setup.settings.level
    parts = []
    for name, keys in estimated_weekdays(setup).items():
        ratios = np.array([found.values[key] if key else 1 for key in keys])
        columns = {"series": name, "day": DAYS, "factor": ratios / ratios.mean()}
        if found.draws:
            by_key = dict(zip(found.draws.keys, found.draws.rows.T, strict=True))
            draws = np.array(np.broadcast_arrays(*(by_key[key] if key else 1 for key in keys)))
            levels = [(1 - level) / 2, (1 + level) / 2]
            columns["low"], columns["high"] = np.quantile(
                draws / draws.mean(axis=0), levels, axis=1
            )
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True) if parts else None


def _long_table(
    setup: Setup,
    predicted: Sequence[PredictedRows],
    name: str,
    labels: Sequence[float],
    values_of: Callable[[PredictedRows], Array],
) -> pd.DataFrame:
    """`values_of` gives an array by label and row. `name` is the column of the labels."""
    parts = []
    for each in predicted:
        columns: dict[str, Any] = {"series": each.series.signal.name}
        for dim, label in each.series.strata.items():
            columns[f"{dim}_" if dim in (*COLUMNS, name) else dim] = label
        columns["time"] = each.ends.repeat(len(labels))
        columns[name] = np.tile(labels, len(each.ends))
        columns["value"] = values_of(each).T.ravel()
        parts.append(pd.DataFrame(columns))
    table = pd.concat(parts, ignore_index=True).dropna(subset="value").reset_index(drop=True)
    if setup.calendar:
        table["date"] = setup.calendar.dates(table["time"].to_numpy())
    if (table["time"] % 1 == 0).all():
        table["time"] = table["time"].astype(int)
    last = [column for column in ("time", "date", name, "value") if column in table]
    return table[[*table.columns.drop(last), *last]]
