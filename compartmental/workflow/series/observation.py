"""The observation model: from paths on a grid of times to the distribution of each row.

Studies, fits and `cm.series` all evaluate an `Observation`, and gradients are compiled from it.
With F for `Series.formulas_by_cell`, it states that

    count[cell]    = (weights @ cumulative incidence)[cell] + history[cell] * initial rate
    expected[row]  = sum over its cells of F.factor * F.signal * count
    parameter[row] = mean over its cells of F.parameters[name], weighted by `shares`

where each formula is read at the grid position `read_at[cell]`. For a prevalence, the count is
`shares`. Nothing in this structure depends on the values of parameters. A `delay` or a `stay` that
does is a convolution, which comes before `weights`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import ONE
from compartmental.plugin.noise import Noise
from compartmental.spec.model import definition_of
from compartmental.workflow.series.definition import Cells, Series, Wait, regular_times
from compartmental.workflow.series.delays import Delay, merged, positions
from compartmental.workflow.series.formulas import COLUMN, EXPECTED, PUBLISHED, WEEKDAY, value_of
from compartmental.workflow.series.parametric import WaitCases, convolve, interpolation
from compartmental.workflow.series.recorded import RecordedPaths, counting

Recorded = Callable[[int], Array]
"""Gives the values of `CellFormulas.recorded[k]` by cell and case. Either axis may have size 1."""
_ROUNDING_ERROR = 1e-6


class RowDistribution(NamedTuple):
    """The arguments of the noise. Each broadcasts to an array by row and case."""

    expected: Array
    parameters: dict[str, Array]


@dataclass(frozen=True, eq=False)
class Observation:
    """A series with given rows, on a given grid of times."""

    series: Series
    first_cell: Array
    """The number of each row's first cell, and then the number of cells."""
    read_at: Array
    """For each cell, the position in the grid at which its formulas are read."""
    shares: Array
    """Each cell's fraction of its row's period."""
    columns: Mapping[str, Array] = field(default_factory=dict)
    """By cell, the values of the names in the formulas that stand for data."""
    weights: sparse.csr_array | None = None
    """For an incidence: cells by times of the grid."""
    history: Array | None = None
    """With `history: steady`: what a unit rate before time 0 adds to the count of each cell."""
    regular: Array | None = None
    """If the series `is_convolved`: the positions in the grid of evenly spaced times from 0. The
    columns of `weights` are then these times, and `counts` allows for any history."""
    step: float = 0.0
    """The spacing of those times."""
    steady: Array = field(default_factory=lambda: np.zeros(0))
    """What each cell counts at a constant unit rate; with `stay`, for each unit of its mean."""
    ages: tuple[Array, Array] | None = None
    """If `truncation` is parametric: how long before `as_of` each cell's row ends and starts."""

    @classmethod
    def on_grid(
        cls,
        series: Series,
        grid: Array,
        ends: Array,
        starts: Array,
        *,
        dt: float | None = None,
        coarse: bool = False,
        as_of: Array | None = None,
    ) -> Observation:
        """Build it, in a time that is linear in the number of rows.

        Args:
            series: What is observed.
            grid: The times at which paths are recorded. They include `Series.needs`.
            ends: The time of each row.
            starts: The start of each row's period.
            dt: The time step that was given to `Series.needs`.
            coarse: What was given to `Series.needs` for that.
            as_of: For `truncation`, the time up to which each row's counts had been published.
                Infinity gives the final count.
        """
        cells = series.cells(ends, starts, dt)
        rows = np.repeat(np.arange(len(ends)), np.diff(cells.first))
        data = {}
        if series.weekday:
            assert series.calendar is not None
            days = np.floor((cells.starts + cells.ends) / 2)
            data[WEEKDAY] = (days + series.calendar.moment(0).weekday()) % 7
        ages = None
        if series.truncation:
            assert as_of is not None
            ages = (as_of - ends)[rows], (as_of - starts)[rows]
            if isinstance(series.truncation, Delay):
                data[PUBLISHED] = _mean_cdf(series.truncation, *ages)
                ages = None
        read_at = positions(grid, cells.read_times)
        steady = cells.shares if series.stay else cells.ends - cells.starts
        found = cls(series, cells.first, read_at, cells.shares, data, steady=steady, ages=ages)
        if series.is_convolved:
            times = regular_times(cells, dt, coarse)
            weights = _interpolating_weights(series, cells, times)
            return replace(found, weights=weights, regular=positions(grid, times), step=times[1])
        if not series.is_incidence:
            return found
        weights = _count_weights(series, cells, grid)
        if series.initial_rate is None:
            return replace(found, weights=weights)
        # At a constant unit rate the cumulative count is the time. The history supplies whatever
        # that leaves missing from the steady state.
        if isinstance(series.stay, Delay):
            steady = steady * series.stay.mean
        return replace(found, weights=weights, history=np.maximum(steady - weights @ grid, 0))

    def with_columns(self, columns: Mapping[str, Array]) -> Observation:
        """A copy with the columns of the data that its formulas read, each given by row."""
        sizes = np.diff(self.first_cell)
        added = {COLUMN + name: values.repeat(sizes) for name, values in columns.items()}
        return replace(self, columns={**self.columns, **added})

    @cached_property
    def has_one_cell_per_row(self) -> bool:
        return len(self.shares) == len(self.first_cell) - 1

    def cells_of(self, row: int) -> slice:
        return slice(*self.first_cell[row : row + 2].tolist())

    def counts(self, cumulative: Array, recorded: Recorded, initial_rate: Array | None) -> Array:
        """What each cell counts, given the cumulative incidence by time of the grid and case."""
        assert self.weights is not None
        if self.regular is None:
            return np.asarray(self.weights @ cumulative)
        times = self.step * np.arange(len(self.regular) + 1)[:, None]
        counts = cumulative[self.regular]
        if initial_rate is not None:  # the steady part is taken out here, and added at the end
            counts = counts - initial_rate * times[:-1]
        waits = {word: self._wait(word, recorded) for word in self.series.waits}
        if "delay" in waits:
            counts = convolve(counts, waits["delay"].integrated_cdf(times), self.step)
        if "stay" in waits:
            counts = counts - convolve(counts, waits["stay"].integrated_cdf(times), self.step)
        counts = self.weights @ counts
        if initial_rate is None:
            return np.asarray(counts)
        mean_stay = waits["stay"].mean if "stay" in waits else 1
        return np.asarray(counts + self.steady[:, None] * initial_rate * mean_stay)

    def _wait(self, word: str, recorded: Recorded) -> Delay | WaitCases:
        wait: Wait = getattr(self.series, word)
        if isinstance(wait, Delay):
            return wait
        arguments = self.series.formulas_by_cell.waits[word]
        return wait.at(
            {
                name: value_of(each, lambda k: recorded(k)[:1], {})
                for name, each in arguments.items()
            }
        )

    def distribution(
        self,
        recorded: Recorded,
        counts: Array | None,
        initial_rate: Array | None = None,
        row: int | None = None,
    ) -> RowDistribution:
        """The expected values and the parameters of the noise.

        Args:
            recorded: The values of the model's formulas at `read_at`.
            counts: For an incidence, what the method `counts` gives.
            initial_rate: If there is a `history`, the rate at time 0 in each case.
            row: The only row that is wanted. The other arguments then cover only its cells.
        """
        formulas = self.series.formulas_by_cell
        family = self.series.family
        cells = slice(None) if row is None else self.cells_of(row)
        data = {name: values[cells, None] for name, values in self.columns.items()}
        if self.ages is not None:
            ages = (each[cells, None] for each in self.ages)
            data[PUBLISHED] = _mean_cdf(self._wait("truncation", recorded), *ages)
        rows = _ONE_CELL_EACH
        if not self.has_one_cell_per_row:
            first = self.first_cell if row is None else np.array([0, cells.stop - cells.start])
            rows = _SeveralCells(first, self.shares[cells, None])
        if counts is None:
            unreported = rows.weighted(value_of(formulas.signal, recorded, data))
        elif self.history is not None:
            unreported = counts + self.history[cells, None] * initial_rate
        else:
            unreported = counts
        factor = value_of(formulas.factor, recorded, data)
        expected = rows.total(unreported if formulas.factor == ONE else factor * unreported)
        parameters = {}
        if formulas.parameters:
            # Rounding can leave a count just below 0, which would have no square root.
            is_count = family is not None and family.counts
            data[EXPECTED] = rows.by_cell(np.maximum(expected, 0) if is_count else expected)
            for name, formula in formulas.parameters.items():
                parameters[name] = rows.mean(value_of(formula, recorded, data))
        if family is not None and "reporting" in family.parameters:
            parameters["reporting"] = rows.fraction(factor, expected, unreported)
        return RowDistribution(expected, parameters)


class _OneCellEach:
    """Converts between values by cell and by row, where the two are the same."""

    def weighted(self, values: Array) -> Array:
        return values

    def total(self, values: Array) -> Array:
        return values

    def mean(self, values: Array) -> Array:
        return values

    def by_cell(self, values: Array) -> Array:
        return values

    def fraction(self, factor: Array, expected: Array, unreported: Array) -> Array:
        """The fraction of each row's total that is reported."""
        return factor


_ONE_CELL_EACH = _OneCellEach()


@dataclass
class _SeveralCells(_OneCellEach):
    first: Array
    shares: Array

    def weighted(self, values: Array) -> Array:
        return np.asarray(values * self.shares)

    def total(self, values: Array) -> Array:
        return np.add.reduceat(values, self.first[:-1])

    def mean(self, values: Array) -> Array:
        """A value that is constant in a row comes back exactly, so that trials stay integers."""
        values = values * np.ones_like(self.shares)
        base = values[self.first[:-1]]
        return np.asarray(base + self.total(self.weighted(values - self.by_cell(base))))

    def by_cell(self, values: Array) -> Array:
        return values.repeat(np.diff(self.first), axis=0)

    def fraction(self, factor: Array, expected: Array, unreported: Array) -> Array:
        total = self.total(unreported)
        return np.where(total > 0, expected / total, self.mean(factor))


def _mean_cdf(wait: Delay | WaitCases, low: Array, high: Array) -> Array:
    """The mean of the CDF over each interval. It is 1 for an interval at infinity."""
    with np.errstate(invalid="ignore"):
        means = (wait.integrated_cdf(high) - wait.integrated_cdf(low)) / (high - low)
    return np.where(np.isinf(high), 1, means).clip(0, 1)


def _interpolating_weights(series: Series, cells: Cells, times: Array) -> sparse.csr_array:
    interpolated = partial(interpolation, len(times), times[1])
    if series.stay is None:
        return _compact(interpolated(cells.ends) - interpolated(cells.starts))
    return _compact(sparse.diags_array(cells.shares) @ interpolated(cells.read_times))


def _count_weights(series: Series, cells: Cells, grid: Array) -> sparse.csr_array:
    delay = series.delay
    assert isinstance(delay, Delay)
    if series.stay is None:
        weights = delay.weights(grid, cells.ends) - delay.weights(grid, cells.starts)
    else:
        outer, inner = series.waits_in_order()
        between = merged(outer.needs(cells.read_times))
        left = outer.weights(between, cells.read_times) @ inner.weights(grid, between)
        present = delay.weights(grid, cells.read_times) - left
        weights = sparse.diags_array(cells.shares) @ present
    return _compact(weights)


def _compact(matrix: sparse.sparray) -> sparse.csr_array:
    weights = sparse.csr_array(matrix)
    weights.eliminate_zeros()
    weights.sort_indices()
    return weights


def cumulative_incidence(series: Series, paths: RecordedPaths) -> Array:
    """What an incidence has counted so far: by path, time and strata."""
    return paths.of(series.formula, series.loops, scope=counting(definition_of(paths.model)))


def along_paths(observation: Observation, paths: RecordedPaths) -> RowDistribution:
    """The distribution of every row and stratum, with arrays by path, row and strata."""
    series = observation.series
    formulas = series.formulas_by_cell
    shape = (paths.count, *(loop.size for loop in series.loops))

    def by_time(values: Array) -> Array:
        return np.moveaxis(values, 1, 0).reshape(values.shape[1], -1)

    def recorded(number: int, at: Array = observation.read_at) -> Array:
        return by_time(paths.of(formulas.recorded[number], series.loops, at))

    def by_path(values: Array) -> Array:
        rows = len(observation.first_cell) - 1
        values = np.broadcast_to(values, (rows, int(np.prod(shape))))
        return np.moveaxis(values.reshape(rows, *shape), 0, 1)

    rate = None
    if formulas.initial_rate is not None:
        rate = recorded(formulas.initial_rate, np.zeros(1, int))
    counts = None
    with np.errstate(all="ignore"):
        if series.is_incidence:
            cumulative = by_time(cumulative_incidence(series, paths))
            counts = observation.counts(cumulative, recorded, rate)
        expected, parameters = observation.distribution(recorded, counts, rate)
    parameters = {name: by_path(values) for name, values in parameters.items()}
    return RowDistribution(np.array(by_path(expected)), parameters)


def values_along(
    observation: Observation, paths: RecordedPaths, seed: int | None, runs: Array
) -> Array:
    """A series by path, row and strata: with its noise if there is a `seed`.

    `runs` has the number of each path. Only that and the seed decide the path's random numbers.
    """
    series = observation.series
    expected, parameters = along_paths(observation, paths)
    if series.is_convolved and np.isnan(expected).any():
        raise CompartmentalError(
            f"the `{'` or `'.join(series.parametric_waits)}` of '{series.name}' is not valid",
            "Keep its mean, its spread and its shape above 0.",
        )
    if series.family is None or seed is None:
        return expected
    # Differences of large cumulative counts can leave an empty period just under 0.
    expected = np.where((expected < 0) & (expected > -_ROUNDING_ERROR), 0, expected)
    values = np.empty(expected.shape)
    for path, run in enumerate(runs.tolist()):
        random = np.random.default_rng([seed, run, *series.name.encode()])
        own = {name: each[path] for name, each in parameters.items()}
        try:
            values[path] = series.family.draw(random, expected[path], **own)
        except ValueError:
            raise CompartmentalError(
                f"the series '{series.name}' cannot have {series.noise} noise where its values go "
                f"from {expected[path].min():.6g} to {expected[path].max():.6g}",
                "Check that its values and the noise's parameters are in range.",
            ) from None
    return values


def draw_where_valid(
    noise: Noise, random: np.random.Generator, distribution: RowDistribution
) -> Array:
    """An observation for each expected value, or NaN where an argument is out of range."""
    expected, *values = np.broadcast_arrays(
        distribution.expected, *distribution.parameters.values()
    )
    parameters = dict(zip(distribution.parameters, values, strict=True))
    with np.errstate(all="ignore"):
        with suppress(ValueError):
            return np.asarray(noise.draw(random, expected, **parameters))
        logs = [noise.log_density(np.float64(x), expected, **parameters) for x in (0, 1)]
    drawn = np.full(expected.shape, np.nan)
    valid = ~np.isnan(logs).any(axis=0)
    parameters = {name: value[valid] for name, value in parameters.items()}
    drawn[valid] = noise.draw(random, expected[valid], **parameters)
    return drawn
