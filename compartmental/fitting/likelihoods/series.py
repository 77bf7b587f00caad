"""One observed series: its rows, and the law of each given the model's path."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from compartmental.errors import Place
from compartmental.expressions.evaluation import Array
from compartmental.expressions.functions import EVERYTHING
from compartmental.expressions.tree import ONE, Call, Expr, Number, Ref, refs
from compartmental.fitting.likelihoods.base import Likelihood
from compartmental.plugin.noise import Noise
from compartmental.plugin.registry import discover
from compartmental.spec.model import Model, definition_of
from compartmental.times import Calendar, Period, time_tolerance
from compartmental.workflow.cases import Solver
from compartmental.workflow.series.definition import Series
from compartmental.workflow.series.delays import merged
from compartmental.workflow.series.recorded import RecordedPaths, counting

Lookup = Callable[[str], Array]
"""Gives the values of a variable with its strata as the last axis, or a compartment's total."""
Sample = tuple[Array, Array]
"""Expected values and simulated observations, each by draw and row."""
EXPECTED, COLUMN = "#expected", "#column "
"""How a formula refers to the expected value, and to another column."""
_TIMES_AT_ONCE = 256


@dataclass(frozen=True)
class Observed:
    """Its formulas read `EXPECTED`, columns, and compartments and variables of a model by name."""

    signal: Series
    """Its name, label and strata, and for incidence what is counted and with what delay."""
    family: str
    prevalence: Expr | None
    reporting: Expr
    parameters: Mapping[str, Expr]
    """Those of the noise."""
    stratum: int
    """Its number among the strata of the signal."""
    strata: Mapping[str, str]
    """Its label in each dimension."""
    times: Array
    observed: Array
    """NaN in a row that is only predicted."""
    since: Array | None
    places: Sequence[Place]
    columns: Mapping[str, Array]
    calendar: tuple[Period, Calendar] | None = None
    """If the rows are months or years: which, and the calendar."""

    @cached_property
    def noise(self) -> Noise:
        return discover(quiet=True).noises[self.family]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "noise"}

    @property
    def title(self) -> str:
        return self.signal.name + f"[{', '.join(self.strata.values())}]" * bool(self.strata)

    @cached_property
    def reads(self) -> set[str]:
        """The names in the model that its formulas need."""
        formulas = (self.prevalence or ONE, self.reporting, *self.parameters.values())
        return {ref.name for each in formulas for ref in refs(each) if ref.name[0] != "#"}

    def counts(self, paths: RecordedPaths) -> Array:
        """What its incidence has counted so far, by path and time."""
        scope = counting(definition_of(paths.model))
        counts = paths.of(self.signal.formula, self.signal.loops, scope=scope)
        return counts.reshape(*counts.shape[:2], -1)[..., self.stratum]

    def law(self, rows: Any, count: Array | None, lookup: Lookup) -> tuple[Array, dict[str, Array]]:
        """The expected value and the noise's parameters. `count` is the incidence, if any."""

        def value(expr: Expr) -> Any:
            if isinstance(expr, Number):
                return np.float64(expr.value)
            if isinstance(expr, Call):
                return np.asarray(EVERYTHING[expr.function](*map(value, expr.arguments)), float)
            assert isinstance(expr, Ref)
            if expr.name.startswith(COLUMN):
                return self.columns[expr.name.removeprefix(COLUMN)][rows]
            if expr.name == EXPECTED:
                # Rounding can leave a count just below 0, which would have no square root.
                return np.maximum(expected, 0) if self.noise.counts else expected
            return lookup(expr.name)[..., self.stratum]

        expected = value(self.reporting) * (value(self.prevalence) if self.prevalence else count)
        return expected, {key: value(formula) for key, formula in self.parameters.items()}

    def draw(
        self, random: np.random.Generator, expected: Array, more: Mapping[str, Array]
    ) -> Array:
        """An observation for each expected value, or NaN where the noise has no law."""
        expected, *values = np.broadcast_arrays(expected, *more.values())
        more = dict(zip(more, values, strict=True))
        with np.errstate(all="ignore"):
            with suppress(ValueError):
                return np.asarray(self.noise.draw(random, expected, **more))
            logs = [self.noise.log_density(np.float64(x), expected, **more) for x in (0, 1)]
        seen, sound = np.full(expected.shape, np.nan), ~np.isnan(logs).any(axis=0)
        seen[sound] = self.noise.draw(
            random, expected[sound], **{key: value[sound] for key, value in more.items()}
        )
        return seen

    def why_impossible(self, row: int, expected: Array) -> str:
        low, high = np.fmin.reduce(expected, axis=None), np.fmax.reduce(expected, axis=None)
        span = f"{low:.6g}" if low == high or np.isnan(low) else f"{low:.6g} to {high:.6g}"
        return (
            f"'{self.title}' is {self.observed[row]:g} at t = {self.times[row]:g}, which "
            f"`noise: {self.family}` cannot give where the model expects {span}"
        )

    @property
    def starts(self) -> Array:
        return self.times if self.since is None else self.since

    def count_weights(self, grid: Array) -> sparse.csr_array:
        """Rows by times of the grid: each row's incidence as a weighted sum of the `counts`."""
        parts = []
        for first in range(0, len(grid), _TIMES_AT_ONCE):
            units = np.eye(min(_TIMES_AT_ONCE, len(grid) - first), len(grid), first)
            weights = self.signal.counted(units, grid, self.times, self.starts).T
            parts.append(sparse.csr_array(np.where(np.abs(weights) > 1e-10, weights, 0)))
        return sparse.hstack(parts, format="csr")

    def with_rows(self, times: Array, since: Array | None) -> Observed:
        """With further rows that are only predicted. They take the columns of the row before."""
        order = np.argsort(np.append(self.times, times), kind="stable")
        before = np.maximum(np.searchsorted(self.times, times, "right") - 1, 0)

        def merged(old: Any, new: Any) -> Array:
            return np.append(old, new)[order]

        return replace(
            self,
            times=merged(self.times, times),
            observed=merged(self.observed, np.full(len(times), np.nan)),
            since=None if self.since is None else merged(self.since, since),
            columns={name: merged(each, each[before]) for name, each in self.columns.items()},
        )

    def later_rows(self, until: float, every: float | None) -> tuple[Array, Array]:
        """The ends and starts of further rows, by default spaced as its last two are."""
        last, earlier = self.times[-1], self.times[self.times < self.times[-1]]
        previous = earlier.max(initial=0) if self.since is None else self.since[-1]
        if self.calendar and not every:
            period, calendar = self.calendar
            edges = calendar.period_ends(period, previous, until).tolist()
            # The number of periods in the last row.
            count = int(np.searchsorted(edges, last + time_tolerance(until)))
            ends = np.array(edges[count - 1 :: count] if count else [last, *edges])
            return ends[1:], ends[:-1]
        step = every or last - previous or until / 20
        ends = last + step * np.arange(int((until - last + time_tolerance(until)) / step) + 1)
        return ends[1:], ends[:-1]


@dataclass
class SeriesLikelihood(Likelihood):
    """What the likelihoods of `series` share."""

    model: Model
    solver: Solver
    calendar: Calendar | None
    watched: Model
    """The model with a variable for each expression that is observed."""
    series: list[Observed]
    options: Any
    axis: str = "time"
    count: int = field(init=False)
    until: float = field(init=False)
    places: list[Place] = field(init=False)

    def __post_init__(self) -> None:
        self.places = [place for each in self.series for place in each.places]
        self.grid = merged(*map(self.needed_times, self.series))
        self.count, self.until = len(self.places), float(self.grid[-1])
        self.options = replace(self.options, times=self.grid.tolist(), until=self.until)

    def needed_times(self, each: Observed) -> Array:
        """When the path must be known."""
        return each.signal.needs(each.times, each.starts)

    @property
    def time_step(self) -> float | None:
        return getattr(self.options, "dt", None)

    def with_time_step(self, step: float) -> Likelihood:
        return replace(self, options=replace(self.options, dt=step))

    def dates_covered(self, start: date) -> str:
        calendar = self.calendar or Calendar.of(start)
        counted = [each for each in self.series if each.signal.is_incidence]
        rows = sorted(row for each in counted for row in zip(each.times, each.starts, strict=True))

        def span(end: float, since: float) -> str:
            if end % 1 or since % 1 or not calendar.starts_at_midnight:
                return f"{calendar.text(since)} to {calendar.text(end)}"
            first, last = calendar.day_text(since), calendar.day_text(end - 1)
            return first if first == last else f"{first} to {last} inclusive"

        if not rows:
            return ""
        return f"the first row of incidence covers {span(*rows[0])}, and the last {span(*rows[-1])}"

    def simulate(self, keys: Sequence[str], points: Array, count: int, seed: int) -> list[Sample]:
        """For each series, `count` draws for each point. Where the path is random, a row is drawn
        given the observations before it."""
        raise NotImplementedError
