"""A series as a file describes it, and the times at which it has values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from compartmental.errors import CompartmentalError, Place
from compartmental.expressions.evaluation import Array
from compartmental.expressions.printer import text
from compartmental.expressions.tree import ONE, Expr, Loop, Number, Ref, call, multiply
from compartmental.plugin.noise import Noise
from compartmental.plugin.registry import discover
from compartmental.spec.model import Model
from compartmental.times import Calendar, Period
from compartmental.workflow.series.delays import (
    NO_DELAY,
    SAME_TIME,
    Delay,
    merged,
    power_of_two,
    ranges,
)
from compartmental.workflow.series.formulas import (
    CONSTANT,
    PUBLISHED,
    WEEKDAY,
    CellFormulas,
    Dependence,
    take_out_model,
)
from compartmental.workflow.series.parametric import ParametricWait

Wait = Delay | ParametricWait

_MOST_PERIODS = 1_000_000
_SAME_LENGTH = 1e-6
_LEAST_CELLS = 8
_DAYS_IN_A_YEAR = 366


@dataclass(frozen=True)
class Cells:
    """The parts into which rows are divided. A row is one cell unless something varies in it."""

    first: Array
    """The number of each row's first cell, and then the number of cells."""
    starts: Array
    ends: Array
    read_times: Array
    """When the formulas are read."""
    shares: Array
    """Each cell's fraction of its row's period."""


@dataclass(frozen=True)
class Series:
    """One entry of a `series` section, with its formulas resolved.

    Its methods describe rows by `ends`, their times, and by `starts`, the starts of their periods.
    A row that covers no period starts at its end.
    """

    name: str
    label: str
    """What it shows, in words."""
    loops: tuple[Loop, ...]
    formula: Expr
    """A prevalence, or a weighted sum of the counts of reactions."""
    is_incidence: bool
    reporting: Expr = ONE
    delay: Wait = NO_DELAY
    stay: Wait | None = None
    """With it, the series is not those reported in a period, but those who have not yet left."""
    averages: bool = False
    """Whether the formulas apply throughout a row's period, rather than at its end."""
    initial_rate: Expr | None = None
    """With `history: steady`, the rate at which `formula` grows."""
    weekday: tuple[Expr, ...] = ()
    """A factor for each day from Monday to Sunday, or none."""
    truncation: Wait | None = None
    """The wait until a count appears in the data."""
    noise: str = ""
    noise_parameters: Mapping[str, Expr] = field(default_factory=dict)
    every: float | None = None
    months: int = 0
    """If `every` is written in calendar months or years, the number of months."""
    calendar: Calendar | None = None
    varies: Dependence = CONSTANT
    """Why the formulas that are read at each row can change during a run."""
    jumps: tuple[float, ...] = ()
    """Times at which those formulas may jump."""
    places: Mapping[str, Place] = field(default_factory=dict, repr=False, compare=False)
    """Where each of its keys is written."""

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "family"}

    @cached_property
    def family(self) -> Noise | None:
        """The family of its noise."""
        return discover(quiet=True).noises[self.noise] if self.noise else None

    @cached_property
    def formulas_by_cell(self) -> CellFormulas:
        recorded: dict[Expr, int] = {}
        signal = ONE if self.is_incidence else take_out_model(self.formula, recorded)
        reporting = take_out_model(self.reporting, recorded)
        factors = [reporting]
        if self.weekday:
            by_day = [take_out_model(each, recorded) for each in self.weekday]
            chosen = by_day.pop()
            for day, factor in reversed(list(enumerate(by_day))):
                chosen = call("if", call("==", Ref(WEEKDAY), Number(float(day))), factor, chosen)
            factors.append(chosen)
        if self.truncation:
            factors.append(Ref(PUBLISHED))
        parameters = {
            name: take_out_model(formula, recorded)
            for name, formula in self.noise_parameters.items()
        }
        rate = None
        if self.initial_rate is not None:
            rate = recorded.setdefault(self.initial_rate, len(recorded))
        factor = multiply(*factors)
        waits = {
            word: {name: take_out_model(each, recorded) for name, each in wait.arguments.items()}
            for word, wait in self.parametric_waits.items()
        }
        return CellFormulas(tuple(recorded), signal, reporting, factor, parameters, rate, waits)

    @property
    def formulas(self) -> list[Expr]:
        """The formulas of the model that must be known along a path."""
        return list(self.formulas_by_cell.recorded)

    @property
    def waits(self) -> dict[str, Wait]:
        """Its `delay` and its `stay`, if it has them."""
        given = {"delay": self.delay, "stay": self.stay}
        if isinstance(self.delay, Delay) and self.delay.mean == 0:
            del given["delay"]
        return {key: each for key, each in given.items() if each}

    @property
    def parametric_waits(self) -> dict[str, ParametricWait]:
        """Those of its `delay`, `stay` and `truncation` that depend on parameters."""
        given = {**self.waits, "truncation": self.truncation}
        return {key: each for key, each in given.items() if isinstance(each, ParametricWait)}

    @property
    def is_convolved(self) -> bool:
        """Whether its `delay` or its `stay` depends on parameters."""
        return any(isinstance(each, ParametricWait) for each in self.waits.values())

    @property
    def has_periods(self) -> bool:
        """Whether a value is a count over a period."""
        return self.is_incidence and self.stay is None

    @property
    def covers_periods(self) -> bool:
        """Whether a value is a count or an average over a period."""
        return self.has_periods or self.averages

    def identity(self) -> str:
        """A text that differs between any two series whose values may differ."""
        tables = [
            (each.lags.tolist(), each.probabilities.tolist())
            if isinstance(each, Delay)
            else (each.family, {name: text(value) for name, value in each.arguments.items()})
            for each in self.waits.values()
        ]
        formulas = [self.formula, self.reporting, *self.weekday, *self.noise_parameters.values()]
        names = [self.name, *(loop.dimension for loop in self.loops), *self.waits]
        choices = [self.is_incidence, self.averages, self.initial_rate is None, self.noise]
        return repr([names, choices, list(self.noise_parameters), [*map(text, formulas)], tables])

    def strata(self, model: Model) -> dict[str, list[str]]:
        """The labels along each of its dimensions. A repeated one is `town`, then `town_2`."""
        strata = {}
        for k, loop in enumerate(self.loops):
            repeat = 1 + sum(other.dimension == loop.dimension for other in self.loops[:k])
            name = f"{loop.dimension}_{repeat}" if repeat > 1 else loop.dimension
            strata[name] = list(model.dimensions[loop.dimension])
        return strata

    def periods(self, output: Array, step: float | None = None) -> tuple[Array, Array]:
        """`ends` and `starts`: at each `every` up to the last output time, or else at those times.

        `step` is their spacing, unless they were listed. A last period shorter than it is left out.
        """
        edges = output
        if self.every:
            edges = self._multiples(self.every, float(output[-1]))
        elif self.covers_periods:
            if output[0] != 0:
                edges = np.append(0.0, output)
            if step and (np.diff(edges[-2:]) < step * (1 - _SAME_LENGTH)).any():
                edges = edges[:-1]
        return (edges[1:], edges[:-1]) if self.covers_periods else (edges, edges)

    def _multiples(self, every: float, until: float) -> Array:
        if until > _MOST_PERIODS * every:
            raise CompartmentalError(
                f"the series '{self.name}' would have over {_MOST_PERIODS:,} values",
                "Give it a longer `every`.",
            )
        if self.months and self.calendar:
            period = Period("month" if self.months % 12 else "year")
            boundaries = np.array(self.calendar.period_ends(period, -0.5, until))
            return boundaries[:: self.months if self.months % 12 else self.months // 12]
        count = int(until / every * (1 + SAME_TIME))
        return np.minimum([float(f"{k * every:.15g}") for k in range(count + 1)], until)

    def cells(self, ends: Array, starts: Array, dt: float | None = None) -> Cells:
        """Divide the rows. `dt` is a backend's time step, which no cell should cut in two."""
        count = len(ends)
        rows, edges = self._inner_edges(ends, starts, dt)
        rows = np.append(np.arange(count), rows)
        edges = np.append(starts, edges)
        order = np.lexsort((edges, rows))
        rows = rows[order]
        edges = edges[order]
        is_new = np.diff(rows, prepend=-1) > 0
        is_new |= np.diff(edges, prepend=0) > _SAME_LENGTH * (ends - starts)[rows]
        rows = rows[is_new]
        cell_starts = edges[is_new]
        first = np.searchsorted(rows, np.arange(count + 1))
        cell_ends = np.roll(cell_starts, -1)
        cell_ends[first[1:] - 1] = ends
        lengths = (ends - starts)[rows]
        shares = np.divide(
            cell_ends - cell_starts, lengths, out=np.ones(len(rows)), where=lengths > 0
        )
        if not self._is_subdivided:
            read_times = ends[rows]
        elif dt:  # the state holds its value throughout a step
            read_times = cell_starts
        else:
            read_times = (cell_starts + cell_ends) / 2
        return Cells(first, cell_starts, cell_ends, read_times, shares)

    @property
    def _is_subdivided(self) -> bool:
        return self.averages and bool(self.varies or self.stay)

    def _inner_edges(self, ends: Array, starts: Array, dt: float | None) -> tuple[Array, Array]:
        """The times inside the rows at which a new cell starts, after the row of each."""
        margin = _SAME_LENGTH * (ends - starts)
        low = starts + margin
        high = ends - margin
        found = [(np.zeros(0, int), np.zeros(0))]

        def add_multiples(steps: Array) -> None:
            rows, numbers = ranges(np.floor(low / steps) + 1, np.ceil(high / steps))
            found.append((rows, numbers * steps[rows]))

        if self.weekday:
            add_multiples(np.ones(len(ends)))
        if self._is_subdivided:
            lengths = np.where(ends > starts, ends - starts, 1)
            steps = power_of_two(lengths / _LEAST_CELLS)
            steps = np.where(lengths <= _DAYS_IN_A_YEAR, np.minimum(steps, 1), steps)
            add_multiples(dt * np.maximum(steps // dt, 1) if dt else steps)
        if self._is_subdivided and not dt:
            jumps = np.array(self.jumps)
            rows, numbers = ranges(np.searchsorted(jumps, low), np.searchsorted(jumps, high))
            found.append((rows, jumps[numbers]))
        all_rows, all_edges = zip(*found, strict=True)
        return np.concatenate(all_rows), np.concatenate(all_edges)

    def needs(
        self, ends: Array, starts: Array, dt: float | None = None, coarse: bool = False
    ) -> Array:
        """The times at which to record the paths. `dt` and `coarse` are as in `Delay.needs`."""
        cells = self.cells(ends, starts, dt)
        times = [ends, cells.read_times]
        if self.initial_rate is not None:
            times.append(np.zeros(1))
        if self.is_convolved:
            times.append(regular_times(cells, dt, coarse))
        elif self.has_periods:
            assert isinstance(self.delay, Delay)
            times.append(self.delay.needs(merged(cells.ends, cells.starts), dt, coarse))
        elif self.stay is not None:
            assert isinstance(self.delay, Delay)
            outer, inner = self.waits_in_order()
            times.append(self.delay.needs(cells.read_times, dt, coarse))
            times.append(inner.needs(merged(outer.needs(cells.read_times)), dt, coarse))
        return merged(*times)

    def waits_in_order(self) -> tuple[Delay, Delay]:
        """The delay and the stay, with a fixed one first: it only shifts the times of the other."""
        assert isinstance(self.delay, Delay) and isinstance(self.stay, Delay)
        return (self.delay, self.stay) if self.delay.is_fixed else (self.stay, self.delay)


def regular_times(cells: Cells, dt: float | None, coarse: bool) -> Array:
    """The evenly spaced times on which parametric waits act. They include evenly spaced rows."""
    edges = merged(0, cells.starts, cells.ends)
    last = edges[-1] or 1.0
    gaps = np.diff(merged(cells.starts, cells.ends))
    unit = 1.0 if not (edges % 1).any() or not len(gaps) else gaps.min()
    if coarse:
        wanted = np.clip(unit, last / 512, last / 64)
    else:
        wanted = np.clip(unit / 2, last / 2048, last / 256)
    step = unit * power_of_two(wanted / unit)
    if dt:
        step = dt * max(1, step // dt)
    return np.linspace(0, last, int(np.ceil(last / step - _SAME_LENGTH)) + 1)
