"""What a fitted model predicts: the rows of its data, their final counts, and the rows to come."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from compartmental.errors import warn
from compartmental.expressions.evaluation import Array
from compartmental.fitting.estimate import Estimate
from compartmental.fitting.likelihoods.base import Panel
from compartmental.fitting.likelihoods.deterministic import with_curve
from compartmental.fitting.likelihoods.series import (
    ObservedSeries,
    RowKind,
    SeriesLikelihood,
    SimulatedRows,
)
from compartmental.fitting.read.fit_file import Setup
from compartmental.fitting.read.forecast import future_columns
from compartmental.workflow.series.observation import RowDistribution

_DRAWS = 4000
_LEAST_DRAWS = 200
_MOST_NUMBERS = 20_000_000
_MOST_FILTERS = 200
_COMPLETE = 0.999
"""A row needs no nowcast if this fraction of its final count is expected to be in the data."""
_CLOSED_UNDER_THINNING = ("poisson", "negative-binomial")
"""A random share of such a count has the same family, and the same dispersion."""


@dataclass(frozen=True)
class PredictedRows:
    """Draws of some rows of one stratum of a series, or of a derived quantity."""

    series: ObservedSeries
    ends: Array
    starts: Array
    draws: Array
    """By draw and row; NaN where the noise has no distribution."""

    def quantiles(self, levels: Sequence[float]) -> Array:
        return quantiles(self.draws, levels)


def quantiles(draws: Array, levels: Sequence[float]) -> Array:
    """By level and column. Each is one of the draws, so a quantile of counts is a count."""
    if not np.isnan(draws).any():
        return np.quantile(draws, levels, axis=0, method="inverted_cdf").reshape(len(levels), -1)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a column of NaN
        found = np.nanquantile(draws, levels, axis=0, method="inverted_cdf")
    return found.reshape(len(levels), -1)


def parameter_draws(found: Estimate, most: int) -> tuple[list[str], Array]:
    """The keys of the unknowns, and evenly spaced draws of them: or else the estimates."""
    if not found.draws:
        return list(found.values), np.array([list(found.values.values())] * 4)
    points = found.draws.rows
    count = min(len(points), most)
    return list(found.draws.keys), points[np.arange(count) * len(points) // count]


def simulate(
    likelihood: SeriesLikelihood, found: Estimate, seed: int, draws: int = _DRAWS
) -> list[SimulatedRows]:
    """Draws that carry the uncertainty of the unknowns, the hidden state and the noise."""
    rows = sum(len(each.times) for each in likelihood.series)
    draws = min(draws, max(_LEAST_DRAWS, _MOST_NUMBERS // rows))
    most = min(draws, _MOST_FILTERS) if likelihood.has_hidden_state else draws
    keys, points = parameter_draws(found, most)
    if found.is_prior and likelihood.has_hidden_state:
        unseen = [replace(each, observed=each.observed * np.nan) for each in likelihood.series]
        likelihood = replace(likelihood, series=unseen)
    return likelihood.simulate(keys, points, -(-draws // len(points)), seed)


class Predictions:
    """The predictions of one fit. Each is computed when it is first used, and writes no file."""

    def __init__(self, setup: Setup, found: Estimate) -> None:
        self.setup = setup
        self.found = found

    @property
    def likelihood(self) -> SeriesLikelihood:
        return cast(SeriesLikelihood, self.setup.likelihood)

    @cached_property
    def panels(self) -> list[Panel]:
        """Each set of observations beside its expected values and its band."""
        likelihood = self.setup.likelihood
        settings = self.setup.settings
        needs_draws = settings.is_posterior or likelihood.has_hidden_state
        if self.setup.kind != "series" or not needs_draws:
            return likelihood.predict(self.found.values, settings.level)
        panels = []
        for series, simulated in self.simulated:
            past = series.kinds < RowKind.FORECAST
            levels = [(1 - settings.level) / 2, (1 + settings.level) / 2]
            low, high = quantiles(simulated.seen[:, past], levels)
            panels.append(
                Panel(
                    series.title,
                    series.times[past],
                    series.observed[past],
                    simulated.expected[:, past].mean(axis=0),
                    low,
                    high,
                    series.signal.label,
                )
            )
        return panels

    @cached_property
    def forecasts(self) -> list[PredictedRows]:
        """One for each series and stratum, or none. A draw is one trajectory through them all."""
        forecast = self.setup.forecast
        if forecast is None:
            return []
        found = []
        for own, (series, simulated) in zip(self.likelihood.series, self.simulated, strict=True):
            rows = forecast.rows(own)
            draws = simulated.seen[:, series.kinds == RowKind.FORECAST]
            if len(rows.first) < len(rows.ends):
                draws = np.add.reduceat(draws, rows.first, axis=1)
            found.append(PredictedRows(own, *rows.reported, draws))
        return found

    @cached_property
    def nowcasts(self) -> list[PredictedRows]:
        """The final counts of the last rows, for each series and stratum that has `truncation`."""
        if not self.setup.has_nowcast:
            return []
        random = np.random.default_rng([self.setup.settings.seed, 2])
        return [
            _nowcast(own, series, simulated, random)
            for own, (series, simulated) in zip(self.likelihood.series, self.simulated, strict=True)
            if own.signal.truncation
        ]

    @cached_property
    def simulated(self) -> list[tuple[ObservedSeries, SimulatedRows]]:
        """Each series with the rows that are only predicted, and draws of all its rows."""
        likelihood = self.likelihood
        forecast = self.setup.forecast
        needs_trajectories = self.setup.has_nowcast or bool(forecast and forecast.samples)
        extended = []
        for own in likelihood.series:
            series = own if likelihood.has_hidden_state else with_curve(own)
            if own.signal.truncation:
                rows = own.times, own.starts, own.columns
                series = series.with_rows(RowKind.PUBLISHED, *rows, as_of=own.as_of[0])
                series = series.with_rows(RowKind.FINAL, *rows)
            if forecast:
                ends, starts, first = forecast.rows(own)
                columns, _ = future_columns(own, ends)
                series = series.with_rows(RowKind.FORECAST, ends, starts, columns)
                needs_trajectories |= len(first) < len(ends)
            extended.append(series)
        if needs_trajectories:
            likelihood = likelihood.for_trajectories()
        draws = max(_DRAWS, forecast.samples if forecast else 0)
        seed = self.setup.settings.seed + 1
        simulated = simulate(replace(likelihood, series=extended), self.found, seed, draws)
        pairs = list(zip(extended, simulated, strict=True))
        for pair in pairs:
            _warn_of_lost_draws(*pair)
        return pairs


def _nowcast(
    own: ObservedSeries,
    series: ObservedSeries,
    simulated: SimulatedRows,
    random: np.random.Generator,
) -> PredictedRows:
    """The count so far, plus a draw of the part that is still to be published.

    That draw ignores how far the count so far is from its own expected value. Real waits vary from
    day to day, so a high count may only mean that its reports came early.
    """
    is_final = series.kinds == RowKind.FINAL
    final = simulated.expected[:, is_final]
    published = simulated.expected[:, series.kinds == RowKind.PUBLISHED]
    is_incomplete = published.mean(axis=0) < _COMPLETE * final.mean(axis=0)
    first = int(is_incomplete.argmax()) if is_incomplete.any() else len(own.times) - 1
    final = final[:, first:]
    published = published[:, first:]
    parameters = {name: each[:, is_final][:, first:] for name, each in simulated.parameters.items()}
    observed = own.observed[first:]
    missing = np.maximum(final - published, 0)
    with np.errstate(all="ignore"):
        if own.signal.noise in _CLOSED_UNDER_THINNING:
            rest = own.draw(random, RowDistribution(missing, parameters))
        else:
            rest = np.where(final > 0, missing / final, 0) * simulated.seen[:, is_final][:, first:]
            rest = np.round(rest) if own.noise.counts else rest
    return PredictedRows(own, own.times[first:], own.starts[first:], observed + rest)


def _warn_of_lost_draws(series: ObservedSeries, simulated: SimulatedRows) -> None:
    lost = np.isnan(simulated.seen) & (series.kinds != RowKind.CURVE)
    if lost.any():
        row = int(lost.mean(axis=0).argmax())
        example = simulated.expected[lost[:, row].argmax(), row]
        warn(
            f"the predictions of '{series.title}' leave out {lost[:, row].sum():,} of "
            f"{len(lost):,} draws at t = {series.times[row]:g}: `noise: {series.signal.noise}` "
            f"gives nothing where the model expects {example:.6g}",
            "Keep its expected value and the keys of its noise in range, as with `min` or `max`.",
        )
