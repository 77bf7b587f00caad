"""The tables of a backtest, and their summaries for the terminal and the report."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.fitting.backtests.plan import BacktestPlan, Refit
from compartmental.fitting.backtests.scores import is_covered, weighted_interval_score
from compartmental.fitting.likelihoods.series import ObservedSeries
from compartmental.fitting.read.each import key_name
from compartmental.fitting.read.hub import Hub
from compartmental.fitting.results.hub import LEVELS, QuantileForecast, hub_table, named_times
from compartmental.results.summary import Section, figure
from compartmental.times import Calendar, time_tolerance
from compartmental.workflow.execution.tasks import TaskResult, explain

SCORE_COLUMNS = (
    *("series", "as_of", "target_end_date", "horizon"),
    *("observed", "wis", "baseline_wis", "in_50", "in_95"),
)
_MOST_MESSAGES = 10


@dataclass(frozen=True)
class PastForecast:
    """The forecast of one series by one fit, beside what happened."""

    refit: Refit
    forecast: QuantileForecast
    baseline: Array
    observed: Array
    """NaN for a row that the final data lack."""


@dataclass
class BacktestResults:
    plan: BacktestPlan
    calendar: Calendar | None = None
    forecasts: list[PastForecast] = field(default_factory=list)
    final: dict[tuple[str, str], tuple[Array, Array]] = field(default_factory=dict)
    """For each member's label and series' title, the named times and values of the final data."""
    failed: list[tuple[str, str, str]] = field(default_factory=list)
    """The label, the date and the reason. The date is empty if the final data are unreadable."""
    hub_tables: list[pd.DataFrame] = field(default_factory=list)
    _warned: dict[str, list[tuple[Refit, str]]] = field(default_factory=lambda: defaultdict(list))

    @property
    def key(self) -> str:
        """The column that holds the key of `each`; empty for a file without it."""
        name = key_name(self.plan.members)
        return f"{name}_" if name in (*SCORE_COLUMNS, "quantile", "value", "reason") else name

    def collect(self, result_of: Callable[[Refit], TaskResult]) -> None:
        """Take in the result of every fit, and match its forecasts with the final data."""
        for member in self.plan.members:
            final, problem = {}, ""
            try:
                final = {each.title: each for each in self.plan.final_series(member)}
            except CompartmentalError as error:
                problem = f"its forecasts cannot be scored: {explain(error)}"
            for title, series in final.items():
                self.final[member.label, title] = named_times(series, series.times), series.observed
            count = len(self.forecasts)
            for refit in (Refit(member, as_of) for as_of in self.plan.dates):
                self._add(refit, result_of(refit), final)
            if problem and len(self.forecasts) > count:
                self.failed.append((member.label, "", problem))

    def _add(self, refit: Refit, result: TaskResult, final: dict[str, ObservedSeries]) -> None:
        if result.failures:
            self.failed.append((refit.member.label, refit.as_of, result.failures[0]))
            return
        data = result.data
        if data["start"]:
            self.calendar = Calendar(datetime.fromisoformat(data["start"]))
        forecasts = [QuantileForecast(**each) for each in data["forecasts"]]
        for forecast, baseline in zip(forecasts, data["baselines"], strict=True):
            observed = _observed_at(final.get(forecast.title), forecast.ends)
            self.forecasts.append(PastForecast(refit, forecast, baseline, observed))
        if data["hub"] and self.calendar:
            self.hub_tables.append(hub_table(Hub(**data["hub"]), forecasts, self.calendar))
        # Messages that differ only in their numbers are of one kind.
        messages = [*data["reading_warnings"], *result.warnings]
        kinds = {"".join(filter(str.isalpha, message)): message for message in messages}
        for kind, message in (kinds | dict(data["fit_warnings"])).items():
            self._warned[kind].append((refit, message))

    @cached_property
    def quantiles(self) -> Array:
        """By forecast row and level."""
        return np.vstack([each.forecast.values for each in self.forecasts])

    @cached_property
    def observed(self) -> Array:
        return np.concatenate([each.observed for each in self.forecasts])

    @cached_property
    def _rows(self) -> pd.DataFrame:
        """The columns that identify each forecast row."""
        counts = [len(each.forecast.ends) for each in self.forecasts]

        def repeated(values: Iterable[Any]) -> Array:
            return np.repeat(np.array(list(values), object), counts)

        table = pd.DataFrame({"series": repeated(each.forecast.title for each in self.forecasts)})
        if self.key:
            table.insert(0, self.key, repeated(each.refit.member.label for each in self.forecasts))
        as_of = repeated(each.refit.as_of for each in self.forecasts)
        is_dated = "-" in self.plan.dates[0][1:]
        table["as_of"] = as_of.astype("datetime64[s]") if is_dated else pd.to_numeric(as_of)
        times = np.concatenate([each.forecast.named_times for each in self.forecasts])
        table["target_end_date"] = self.calendar.dates(times) if self.calendar else times
        table["horizon"] = np.concatenate([np.arange(count) for count in counts])
        return table

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row for each forecast row whose outcome is known."""
        values, observed = self.quantiles, self.observed
        baselines = np.vstack([each.baseline for each in self.forecasts])
        table = self._rows.assign(
            observed=observed,
            wis=weighted_interval_score(values, observed),
            baseline_wis=weighted_interval_score(baselines, observed),
            in_50=is_covered(values, observed, 0.5),
            in_95=is_covered(values, observed, 0.95),
        )
        return table[~np.isnan(observed)].reset_index(drop=True)

    @property
    def forecast_table(self) -> pd.DataFrame:
        table = self._rows.loc[self._rows.index.repeat(len(LEVELS))]
        return table.assign(quantile=np.tile(LEVELS, len(self._rows)), value=self.quantiles.ravel())

    @property
    def failure_table(self) -> pd.DataFrame:
        table = pd.DataFrame(self.failed, columns=[self.key, "as_of", "reason"])
        return table if self.key else table.iloc[:, 1:]

    def coverage(self) -> tuple[Array, Array]:
        """The level of each central interval, and the fraction of outcomes that it covers."""
        known = ~np.isnan(self.observed)
        levels = np.array([1 - 2 * level for level in LEVELS if level < 0.5])[::-1]
        values, observed = self.quantiles[known], self.observed[known]
        return levels, np.array([is_covered(values, observed, each).mean() for each in levels])

    def summary(self, by: str) -> Section:
        """Mean scores for each value of a column. Series have different units, so stay apart."""
        scores = self.scores
        names = scores["series"].str.partition("[")[0] if len(scores) else scores["series"]
        rows = []
        for name, own in scores.groupby(names, sort=False):
            groups = [(str(value), part) for value, part in own.groupby(by, sort=by == "horizon")]
            for value, part in [*groups, ("all", own)] if len(groups) > 1 else groups:
                wis, baseline = part["wis"].mean(), part["baseline_wis"].mean()
                ratio = f"{wis / baseline:.2f}" if baseline else "-"
                numbers = [f"{len(part):,}", figure(wis, 4), figure(baseline, 4), ratio]
                covered = [f"{100 * part[column].mean():.0f}" for column in ("in_50", "in_95")]
                rows.append([str(name), value, *numbers, *covered])
        headers = ["forecasts", "mean WIS", "baseline", "ratio", "% in 50%", "% in 95%"]
        return Section(["series", by if by != "series" else "stratum", *headers], rows)

    def warnings(self) -> list[str]:
        """The failures, and one message for each kind of warning with the fits that gave it."""
        total, messages = len(self.plan.refits), []
        if self.failed:
            label, as_of, reason = self.failed[0]
            messages.append(
                f"{len(self.failed):,} of {total:,} fits failed or cannot be scored, and are "
                f"left out. The first is {_which(label, as_of)}: {reason}"
            )
        if not len(self.scores):
            messages.append("no forecast can be scored, since the data end before its first row")
        common_first = sorted(self._warned.values(), key=len, reverse=True)
        for cases in common_first[:_MOST_MESSAGES]:
            refit, message = cases[0]
            which = _which(refit.member.label, refit.as_of)
            messages.append(f"in {len(cases):,} of {total:,} fits, such as {which}: {message}")
        return messages


def _which(label: str, as_of: str) -> str:
    return " ".join(filter(None, [f"'{label}'" if label else "that", as_of and f"as of {as_of}"]))


def _observed_at(series: ObservedSeries | None, ends: Array) -> Array:
    """The final value of the rows with these ends: the mean of any replicates, or else NaN."""
    observed = np.full(len(ends), np.nan)
    if series is None:
        return observed
    tolerance = time_tolerance(ends)
    lengths = np.diff(ends, prepend=np.nan)
    for row, end in enumerate(ends):
        matches = np.abs(series.times - end) <= tolerance
        if series.signal.has_periods and len(ends) > 1:
            # A row that includes the cases of earlier, absent rows is not what was forecast.
            matches &= series.times - series.starts < 1.5 * np.nanmax(lengths)
        if matches.any():
            observed[row] = series.observed[matches].mean()
    return observed
