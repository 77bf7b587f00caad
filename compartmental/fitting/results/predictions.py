"""What a fitted model expects of each row of the data, and of the rows to come."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray

from compartmental.errors import warn
from compartmental.expressions.evaluation import Array
from compartmental.fitting.estimate import Estimate
from compartmental.fitting.likelihoods.base import Panel
from compartmental.fitting.likelihoods.deterministic import with_curve
from compartmental.fitting.likelihoods.series import ObservedSeries, RowKind, SeriesLikelihood
from compartmental.fitting.read.fit_file import Setup
from compartmental.workflow.series.table import series_table

_DRAWS = 4000
_MOST_FILTERS = 200


@dataclass(frozen=True)
class Simulated:
    """A series with any further rows, and draws of all of them by draw and row."""

    series: ObservedSeries
    expected: Array
    seen: Array
    is_future: Array

    def panel(self, level: float) -> Panel:
        own, past = self.series, ~self.is_future
        low, high = quantiles(self.seen[:, past], [(1 - level) / 2, (1 + level) / 2])
        mean = self.expected[:, past].mean(axis=0)
        return Panel(
            own.title, own.times[past], own.observed[past], mean, low, high, own.signal.label
        )


def quantiles(draws: Array, shares: list[float] | tuple[float, ...]) -> Array:
    """Each is one of the draws, so a quantile of counts is a count."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a row of NaN alone
        return np.nanquantile(draws.astype(float), shares, axis=0, method="inverted_cdf").reshape(
            len(shares), -1
        )


def simulate(setup: Setup, found: Estimate) -> list[Simulated]:
    """Draws that carry the uncertainty of the unknowns, if the fit has draws of those, and of the
    hidden state, the process and the reporting."""
    likelihood = cast(SeriesLikelihood, setup.likelihood)
    forecast = setup.forecast
    is_path = not likelihood.has_hidden_state
    series = [with_curve(each) if is_path else each for each in likelihood.series]
    if forecast:
        ends = zip(series, likelihood.series, strict=True)
        series = [
            each.with_rows(
                RowKind.FORECAST,
                *own.later_rows(forecast.until, forecast.every),
                {name: values[-1] for name, values in own.columns.items()},
            )
            for each, own in ends
        ]
    points = found.draws.rows if found.draws else np.array([[*found.values.values()]] * 4)
    count = min(len(points), _DRAWS if is_path else _MOST_FILTERS)
    points = points[np.arange(count) * len(points) // count]
    samples = replace(likelihood, series=series).simulate(
        list(found.values), points, -(-_DRAWS // count), setup.settings.seed + 1
    )
    simulated = [
        Simulated(each, sample.expected, sample.seen, each.times > own.times[-1])
        for each, own, sample in zip(series, likelihood.series, samples, strict=True)
    ]
    for each in simulated:
        _warn_of_lost_draws(each)
    return simulated


def _warn_of_lost_draws(simulated: Simulated) -> None:
    series, lost = simulated.series, np.isnan(simulated.seen)
    lost &= simulated.is_future | ~np.isnan(series.observed)
    if lost.any():
        row = int(lost.mean(axis=0).argmax())
        example = simulated.expected[lost[:, row].argmax(), row]
        warn(
            f"the predictions of '{series.title}' leave out {lost[:, row].sum():,} of "
            f"{len(lost):,} draws at t = {series.times[row]:g}: `noise: {series.signal.noise}` "
            f"gives nothing where the model expects {example:.6g}",
            "Keep its expected value and the keys of its noise in range, as with `min` or `max`.",
        )


def panels_at_estimate(setup: Setup, found: Estimate) -> list[Panel] | None:
    """None where the band must come from `simulate` instead."""
    likelihood = setup.likelihood
    if setup.kind != "series" or not (likelihood.has_hidden_state or setup.settings.is_posterior):
        return likelihood.predict(found.values, setup.settings.level)
    return None


def predictions_table(setup: Setup, panels: list[Panel]) -> pd.DataFrame:
    """A row for each observation, which ends with any date and the strata of its series."""
    likelihood, numbers = setup.likelihood, ("observed", "expected", "low", "high")
    series = cast(SeriesLikelihood, likelihood).series if setup.kind == "series" else []
    strata, tables = {each.title: each.strata for each in series}, []
    for panel in panels:
        columns: dict[str, Any] = {"name": panel.name, likelihood.axis: panel.x}
        columns |= {key: getattr(panel, key) for key in numbers}
        if setup.calendar and likelihood.axis == "time":
            columns["date"] = setup.calendar.dates(panel.x)
        for dim, label in strata.get(panel.name, {}).items():
            columns[f"{dim}_" if dim in columns else dim] = label
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables).dropna(subset="observed").reset_index(drop=True)


def forecast_table(setup: Setup, simulated: list[Simulated]) -> pd.DataFrame:
    assert setup.forecast is not None
    shares, tables = list(setup.forecast.quantiles), []
    for each in simulated:
        strata, future = each.series.strata, each.is_future
        values = quantiles(each.seen[:, future], shares).T[(None,) * len(strata)]
        coords: dict[str, Any] = {dim: [label] for dim, label in strata.items()}
        coords |= {"time": each.series.times[future], "quantile": shares}
        array = xarray.DataArray(values, coords, list(coords))
        tables.append(series_table({each.series.signal.name: array}, setup.calendar))
    table = pd.concat(tables, ignore_index=True)
    last = [name for name in ("time", "date", "quantile", "value") if name in table]
    return table[[*table.columns.drop(last), *last]]
