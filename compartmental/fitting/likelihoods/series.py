"""The observed series of a fit, and what their likelihoods have in common."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from enum import IntEnum
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from compartmental.errors import Place
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Expr, refs
from compartmental.fitting.likelihoods.base import Likelihood
from compartmental.plugin.noise import Noise
from compartmental.spec.definition import Definition
from compartmental.spec.model import Model, definition_of
from compartmental.spec.order import followers, formulas_behind
from compartmental.times import Calendar, Period
from compartmental.workflow.cases import CaseSolver
from compartmental.workflow.series import checks
from compartmental.workflow.series.definition import Series
from compartmental.workflow.series.delays import merged
from compartmental.workflow.series.formulas import Dependence, dependence, reads_data
from compartmental.workflow.series.observation import (
    Observation,
    RowDistribution,
    draw_where_valid,
)


class RowKind(IntEnum):
    """Why a series has a row."""

    DATA = 0
    CURVE = 1
    """It fills in the plotted curve between two observations."""
    FORECAST = 2
    """It follows the data. Rows of this kind and the next two are drawn as one trajectory."""
    PUBLISHED = 3
    """It repeats a row of truncated data, for a nowcast."""
    FINAL = 4
    """It repeats a row of truncated data without the truncation."""


class SimulatedRows(NamedTuple):
    """Draws of one series. Each array is by draw and row."""

    expected: Array
    seen: Array
    """Simulated observations; NaN where the noise has no distribution."""
    parameters: dict[str, Array]
    """Those of the noise."""
    points: Array
    """The values of the unknowns behind each draw."""

    @classmethod
    def stacked(cls, parts: Sequence[SimulatedRows]) -> SimulatedRows:
        """All the draws of several, in order."""
        names = parts[0].parameters
        return cls(
            np.vstack([part.expected for part in parts]),
            np.vstack([part.seen for part in parts]),
            {name: np.vstack([part.parameters[name] for part in parts]) for name in names},
            np.vstack([part.points for part in parts]),
        )


@dataclass(frozen=True)
class ObservedSeries:
    """One stratum of a series, with its rows in order of time."""

    signal: Series
    variables: tuple[str, ...]
    """The names under which the watched model gives `signal.formulas`."""
    stratum: int
    """Its number among the strata of the signal."""
    strata: Mapping[str, str]
    """Its label in each dimension."""
    times: Array
    starts: Array
    """The start of each row's period, or its time if it covers none."""
    observed: Array
    """NaN in a row that is only predicted."""
    kinds: Array
    """The `RowKind` of each row."""
    as_of: Array
    """The time up to which each row's counts had been published; infinity for final counts."""
    columns: Mapping[str, Array] = field(default_factory=dict)
    """The other columns of the data that its formulas read."""
    places: Sequence[Place] = ()
    """Where each observation is written."""
    period: Period | None = None
    """The calendar period that names its rows, if any."""
    published: float | None = None
    """The time at which the data were published, if the file says."""
    later_times: Array = field(default_factory=lambda: np.zeros(0))
    """The times of the table's rows after the last observation."""
    later_columns: Mapping[str, Array] = field(default_factory=dict)
    """The values of `columns` in those rows; NaN where a cell is empty."""

    @property
    def noise(self) -> Noise:
        assert self.signal.family is not None
        return self.signal.family

    @property
    def title(self) -> str:
        labels = ", ".join(self.strata.values())
        return f"{self.signal.name}[{labels}]" if self.strata else self.signal.name

    def draw(self, random: np.random.Generator, distribution: RowDistribution) -> Array:
        """An observation for each expected value. A series without noise gives those values."""
        if self.signal.family is None:
            return distribution.expected
        return draw_where_valid(self.noise, random, distribution)

    def why_impossible(self, row: int, expected: Array) -> str:
        low = np.fmin.reduce(expected, axis=None)
        high = np.fmax.reduce(expected, axis=None)
        span = f"{low:.6g}" if low == high or np.isnan(low) else f"{low:.6g} to {high:.6g}"
        return (
            f"'{self.title}' is {self.observed[row]:g} at t = {self.times[row]:g}, which "
            f"`noise: {self.signal.noise}` cannot give where the model expects {span}"
        )

    def with_rows(
        self,
        kind: RowKind,
        times: Array,
        starts: Array,
        columns: Mapping[str, Array] | None = None,
        as_of: float = np.inf,
    ) -> ObservedSeries:
        """A copy with further rows, which are only predicted."""
        order = np.argsort(np.append(self.times, times), kind="stable")

        def joined(old: Array, new: Any) -> Array:
            return np.append(old, np.broadcast_to(new, len(times)))[order]

        added = columns or {}
        return replace(
            self,
            times=joined(self.times, times),
            starts=joined(self.starts, starts),
            observed=joined(self.observed, np.nan),
            kinds=joined(self.kinds, kind),
            as_of=joined(self.as_of, as_of),
            columns={name: joined(each, added[name]) for name, each in self.columns.items()},
        )


@dataclass
class SeriesLikelihood(Likelihood):
    """What the likelihoods of `series` share."""

    model: Model
    solver: CaseSolver
    calendar: Calendar | None
    watched: Model
    """The model with a variable for each formula that is observed."""
    series: list[ObservedSeries]
    options: Any
    axis: str = "time"
    count: int = field(init=False)
    until: float = field(init=False)
    places: list[Place] = field(init=False)

    def __post_init__(self) -> None:
        self.places = [place for each in self.series for place in each.places]
        self.count = len(self.places)
        distinct = {_rows_key(each): each for each in self.series}
        self.grid = merged(*map(self.needed_times, distinct.values()))
        self.until = float(self.grid[-1])
        self.options = replace(self.options, times=self.grid.tolist(), until=self.until)

    @property
    def uncut_step(self) -> float | None:
        """The time step of a stochastic backend, whose paths change if an output cuts a step."""
        return self.time_step if self.solver.backend.stochastic else None

    def needed_times(self, each: ObservedSeries) -> Array:
        """When the path must be known."""
        return each.signal.needs(each.times, each.starts, self.uncut_step, coarse=self.is_noisy)

    @cached_property
    def observations(self) -> list[Observation]:
        """The observation model of each of `series` on `grid`. Strata share their matrices."""
        shared: dict[tuple[Any, ...], Observation] = {}
        found = []
        for each in self.series:
            key = _rows_key(each)
            if key not in shared:
                shared[key] = Observation.on_grid(
                    each.signal,
                    self.grid,
                    each.times,
                    each.starts,
                    dt=self.uncut_step,
                    coarse=self.is_noisy,
                    as_of=each.as_of,
                )
            found.append(shared[key].with_columns(each.columns))
        return found

    @property
    def time_step(self) -> float | None:
        return getattr(self.options, "dt", None)

    def with_models(self, change: Callable[[Model], Model]) -> Likelihood:
        return replace(self, model=change(self.model), watched=change(self.watched))

    def with_time_step(self, step: float) -> Likelihood:
        return replace(self, options=replace(self.options, dt=step))

    def dates_covered(self, start: date) -> str:
        calendar = self.calendar or Calendar.of(start)
        counted = [each for each in self.series if each.signal.is_incidence]
        rows = sorted(row for each in counted for row in zip(each.times, each.starts, strict=True))

        def span(end: float, since: float) -> str:
            if end % 1 or since % 1 or not calendar.starts_at_midnight:
                return f"{calendar.text(since)} to {calendar.text(end)}"
            first = calendar.day_text(since)
            last = calendar.day_text(end - 1)
            return first if first == last else f"{first} to {last} inclusive"

        if not rows:
            return ""
        return f"the first row of incidence covers {span(*rows[0])}, and the last {span(*rows[-1])}"

    def check_estimate(self, values: Mapping[str, float]) -> None:
        definition = definition_of(self.model)
        for _, group in groupby(self.series, lambda each: id(each.signal)):
            strata = list(group)
            reporting = strata[0].signal.reporting
            reads_state = Dependence.STATE in dependence([reporting], definition)
            if reads_state or reads_unknowns(reporting, definition, values):
                self._check_reporting(strata, values)

    def _check_reporting(
        self, strata: Sequence[ObservedSeries], values: Mapping[str, float]
    ) -> None:
        warn_of_reporting(strata, self.model.with_values(**values))

    def for_trajectories(self) -> SeriesLikelihood:
        """The same likelihood, in a form whose `simulate` draws the rows of a forecast jointly."""
        return self

    def simulate(
        self, keys: Sequence[str], points: Array, count: int, seed: int
    ) -> list[SimulatedRows]:
        """Draw every row of each series, `count` times for each point.

        Where the state is hidden, a row of the data is drawn given the observations before it.
        """
        raise NotImplementedError


def reads_unknowns(formula: Expr, definition: Definition, keys: Iterable[str]) -> bool:
    """Whether a formula depends on a parameter that any of these keys sets."""
    names = {re.split(r"[\[(]", key)[0].strip() for key in keys}
    changed = {*names, *followers(definition, names)}
    behind = formulas_behind(definition, [formula])
    return any(ref.name in changed for each in behind for ref in refs(each))


def warn_of_reporting(strata: Sequence[ObservedSeries], model: Model) -> None:
    """Warn if the `reporting` of one series exceeds 1, where that is known without a run."""
    signal = strata[0].signal
    reads_columns = reads_data(signal.reporting)
    largest = 0.0
    for each in strata if reads_columns else strata[:1]:
        by_stratum = checks.largest_planned_reporting(signal, model, each.times, each.columns)
        largest = max(largest, by_stratum[each.stratum] if reads_columns else by_stratum.max())
    checks.warn_of_reporting(signal, largest)


def _rows_key(each: ObservedSeries) -> tuple[Any, ...]:
    """Equal for the strata of one series that have the same rows."""
    return id(each.signal), each.times.tobytes(), each.starts.tobytes(), each.as_of.tobytes()
