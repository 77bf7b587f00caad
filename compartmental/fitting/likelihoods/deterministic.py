"""Time series with noise, against a model's deterministic path."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from compartmental.compiler.network import compile_model
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.fitting.likelihoods.base import Gradient, Panel, Terms
from compartmental.fitting.likelihoods.series import (
    ObservedSeries,
    RowKind,
    SeriesLikelihood,
    SimulatedRows,
)
from compartmental.workflow.cases import Solved
from compartmental.workflow.series import checks
from compartmental.workflow.series.formulas import value_of
from compartmental.workflow.series.observation import (
    Observation,
    RowDistribution,
    cumulative_incidence,
)
from compartmental.workflow.series.recorded import RecordedPaths

_NUMBERS_AT_ONCE = 5_000_000
_CURVE_POINTS = 200
_DRAWS_FOR_A_BAND = 4000


@dataclass
class PathLikelihood(SeriesLikelihood):
    is_batched = True

    def terms(self, keys: Sequence[str], points: Array) -> Terms:
        terms = Terms(np.empty((len(points), self.count)))
        for solved in self._solve(keys, points):
            for row, failure in solved.failures.items():
                if not isinstance(failure, CompartmentalError):
                    raise failure  # a bug in the backend must not pass for an unlikely point
                terms.fail(row, failure)
            if not len(solved.cases):
                continue
            distributions = self._distributions(solved, keys, points)
            with np.errstate(all="ignore"):
                logs = [
                    each.noise.log_density(each.observed, expected, **parameters)
                    for each, (expected, parameters) in zip(self.series, distributions, strict=True)
                ]
            terms.logs[solved.cases] = np.hstack(logs)
        terms.logs[~np.isfinite(terms.logs)] = -np.inf
        return terms

    def differentiate(self, keys: Sequence[str]) -> Gradient:
        from compartmental.fitting.likelihoods.gradient import PathGradient

        gradient = PathGradient(self, keys)
        gradient.require_usable()
        return gradient

    def why_impossible(self, values: Mapping[str, float], column: int) -> str:
        for each, distribution in zip(self.series, self._distributions_at(values), strict=True):
            if column < len(each.times):
                return each.why_impossible(column, distribution.expected[0, column])
            column -= len(each.times)
        raise IndexError(column)

    def simulate(
        self, keys: Sequence[str], points: Array, count: int, seed: int
    ) -> list[SimulatedRows]:
        random = np.random.default_rng(seed)
        parts: list[list[SimulatedRows]] = [[] for _ in self.series]
        for solved in self._solve(keys, points):
            for failure in solved.failures.values():
                raise failure
            distributions = self._distributions(solved, keys, points)
            behind = points[solved.cases].repeat(count, axis=0)
            for own, each, distribution in zip(parts, self.series, distributions, strict=True):
                repeated = _repeated(distribution, count)
                seen = each.draw(random, repeated)
                own.append(SimulatedRows(repeated.expected, seen, repeated.parameters, behind))
        return [SimulatedRows.stacked(own) for own in parts]

    def predict(self, values: Mapping[str, float], level: float) -> list[Panel]:
        probabilities = ((1 - level) / 2, (1 + level) / 2)
        curves = replace(self, series=[with_curve(each) for each in self.series])
        panels = []
        for each, distribution in zip(curves.series, curves._distributions_at(values), strict=True):
            mean, parameters = distribution
            if quantile := each.noise.quantile:
                low, high = (quantile(p, mean, **parameters)[0] for p in probabilities)
            else:
                repeated = _repeated(distribution, _DRAWS_FOR_A_BAND)
                draws = each.draw(np.random.default_rng(0), repeated)
                low, high = np.quantile(draws, probabilities, axis=0)
            label = each.signal.label
            panels.append(Panel(each.title, each.times, each.observed, mean[0], low, high, label))
        return panels

    def outbreak_size(self, values: Mapping[str, float]) -> float:
        """The number of infections up to the last observation.

        Without `infected`, it is the largest count of any reaction. It is 0 if the data are not
        counts, or if no rate depends on the state.
        """
        is_counted = any(each.noise.counts for each in self.series)
        if not is_counted or not compile_model(self.watched).influence.nnz:
            return 0
        arrays = self._solve_one(values).arrays
        if self.model.infected:
            return float(arrays["final_size"][0])
        return max(float(arrays[name][0, -1].sum()) for name in self.model.reactions)

    def _check_reporting(
        self, strata: Sequence[ObservedSeries], values: Mapping[str, float]
    ) -> None:
        """The path is known, so a `reporting` that reads the state can be checked along it."""
        signal = strata[0].signal
        try:
            cases = {key: np.array([value]) for key, value in values.items()}
            paths = _SolvedPaths(
                RecordedPaths(self.watched, self.grid, self._solve_one(values).arrays, cases)
            )
        except CompartmentalError:  # the medians of a posterior need not be a valid point
            return
        largest = 0.0
        for each, observation in zip(self.series, self.observations, strict=True):
            if each.signal is signal:
                columns = {name: column[:, None] for name, column in observation.columns.items()}
                recorded = partial(paths.recorded, each, at=observation.read_at)
                with np.errstate(all="ignore"):
                    reporting = value_of(signal.formulas_by_cell.reporting, recorded, columns)
                largest = np.fmax.reduce(reporting, axis=None, initial=largest)
        checks.warn_of_reporting(signal, largest)

    def _solve(self, keys: Sequence[str], points: Array) -> Iterator[Solved]:
        network = compile_model(self.watched)
        values = dict(zip(keys, points.T, strict=True))
        width = len(self.grid) * (network.n_states + network.n_channels + network.n_variables + 1)
        most = max(1, _NUMBERS_AT_ONCE // width)
        for first in range(0, len(points), most):
            rows = np.arange(first, min(first + most, len(points)))
            yield from self.solver.solve(self.watched, self.options, values, rows)

    def _solve_one(self, values: Mapping[str, float]) -> Solved:
        (solved,) = self._solve(list(values), np.array([list(values.values())]))
        for failure in solved.failures.values():
            raise failure
        return solved

    def _distributions_at(self, values: Mapping[str, float]) -> list[RowDistribution]:
        point = np.array([list(values.values())])
        return self._distributions(self._solve_one(values), list(values), point)

    def _distributions(
        self, solved: Solved, keys: Sequence[str], points: Array
    ) -> list[RowDistribution]:
        """For each series, the distribution of its rows: by case and row."""
        values = dict(zip(keys, points[solved.cases].T, strict=True))
        paths = _SolvedPaths(RecordedPaths(self.watched, self.grid, solved.arrays, values))
        with np.errstate(all="ignore"):
            return list(map(paths.distribution, self.series, self.observations))


class _SolvedPaths:
    """Evaluates the strata of series on solved paths. The strata share their incidence."""

    def __init__(self, paths: RecordedPaths) -> None:
        self.paths = paths
        self._incidence: dict[int, Array] = {}

    def recorded(self, each: ObservedSeries, number: int, at: Array) -> Array:
        """One of the formulas that a series records: by position in `at`, and case."""
        paths = self.paths
        name = each.variables[number]
        values = paths.arrays[name].reshape(paths.count, len(paths.times), -1)
        if name in paths.model.compartments:
            return np.asarray(values[:, at].sum(axis=-1).T)
        return values[:, at, each.stratum].T

    def distribution(self, each: ObservedSeries, observation: Observation) -> RowDistribution:
        paths = self.paths
        signal = each.signal
        recorded = partial(self.recorded, each, at=observation.read_at)
        rate = None
        if (number := signal.formulas_by_cell.initial_rate) is not None:
            rate = self.recorded(each, number, np.zeros(1, int))
        counts = None
        if signal.is_incidence:
            if id(signal) not in self._incidence:
                cumulative = cumulative_incidence(signal, paths)
                self._incidence[id(signal)] = cumulative.reshape(*cumulative.shape[:2], -1)
            own = self._incidence[id(signal)][..., each.stratum].T
            counts = observation.counts(own, recorded, rate)
        expected, parameters = observation.distribution(recorded, counts, rate)
        expected = np.broadcast_to(expected.T, (paths.count, len(each.times)))
        return RowDistribution(expected, {name: value.T for name, value in parameters.items()})


def _repeated(distribution: RowDistribution, count: int) -> RowDistribution:
    """Each case `count` times, with every parameter given for each case and row."""
    expected, parameters = distribution
    return RowDistribution(
        expected.repeat(count, axis=0),
        {
            name: np.broadcast_to(value, expected.shape).repeat(count, axis=0)
            for name, value in parameters.items()
        },
    )


def with_curve(series: ObservedSeries) -> ObservedSeries:
    """The series with unobserved times among its own, so that its curve has no long chords."""
    if series.columns:  # which are known only at its own rows
        return series
    if not series.signal.covers_periods:
        knots = np.union1d([0.0], series.times)
        parts = -(-_CURVE_POINTS // len(knots))
        times = np.interp(np.arange((len(knots) - 1) * parts + 1) / parts, range(len(knots)), knots)
        times = np.setdiff1d(times, series.times)
        return series.with_rows(RowKind.CURVE, times, times)
    lengths = series.times - series.starts
    length = lengths[0]
    if not length or not np.allclose(lengths, length):
        return series
    absent = [
        np.arange(a + length, b - length / 2, max(length, (b - a) / _CURVE_POINTS))
        for a, b in zip(series.times, series.times[1:], strict=False)
    ]
    times = np.concatenate([[], *absent])
    return series.with_rows(RowKind.CURVE, times, times - length, as_of=series.as_of[0])
