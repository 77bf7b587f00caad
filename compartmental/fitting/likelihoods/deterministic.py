"""Time series with noise, against a model's deterministic path."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from compartmental.compiler.network import compile_model
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.fitting.likelihoods.base import Panel, Terms
from compartmental.fitting.likelihoods.series import Observed, Sample, SeriesLikelihood
from compartmental.spec.model import definition_of
from compartmental.workflow.cases import Solved
from compartmental.workflow.series.delays import positions
from compartmental.workflow.series.recorded import RecordedPaths

_NUMBERS_AT_ONCE = 5_000_000
_CURVE_POINTS = 200
_DRAWS_FOR_A_BAND = 4000

Law = tuple[Array, dict[str, Array]]


@dataclass
class PathLikelihood(SeriesLikelihood):
    is_batched = True

    def terms(self, keys: Sequence[str], points: Array) -> Terms:
        terms = Terms(np.empty((len(points), self.count)))
        for solved in self._solve(keys, points):
            for row, failure in solved.failures.items():
                if not isinstance(failure, CompartmentalError):
                    raise failure  # the backend's own fault must not pass for an unlikely point
                terms.fail(row, failure)
            if len(solved.cases):
                with np.errstate(all="ignore"):
                    terms.logs[solved.cases] = np.hstack(
                        [
                            each.noise.log_density(each.observed, expected, **more)
                            for each, (expected, more) in self._laws(solved, keys, points)
                        ]
                    )
        terms.logs[~np.isfinite(terms.logs)] = -np.inf
        return terms

    def why_impossible(self, values: Mapping[str, float], column: int) -> str:
        laws = self._laws_at(values)
        rows = [(each, row, law[0][0]) for each, law in laws for row in range(len(each.times))]
        series, row, expected = rows[column]
        return series.why_impossible(row, expected[row])

    def simulate(self, keys: Sequence[str], points: Array, count: int, seed: int) -> list[Sample]:
        random, parts, points = np.random.default_rng(seed), [], points.repeat(count, axis=0)
        for solved in self._solve(keys, points):
            for failure in solved.failures.values():
                raise failure
            laws = self._laws(solved, keys, points)
            parts.append([(law[0], each.draw(random, *law)) for each, law in laws])
        return [
            (np.vstack([mean for mean, _ in own]), np.vstack([seen for _, seen in own]))
            for own in zip(*parts, strict=True)
        ]

    def predict(self, values: Mapping[str, float], level: float) -> list[Panel]:
        panels, shares = [], ((1 - level) / 2, (1 + level) / 2)
        for series in self.series:
            curve = replace(self, series=[with_curve(series)])
            ((each, (mean, more)),) = curve._laws_at(values)
            if each.noise.quantile:
                band = np.vstack([each.noise.quantile(share, mean, **more) for share in shares])
            else:
                means = mean.repeat(_DRAWS_FOR_A_BAND, axis=0)
                band = np.quantile(each.draw(np.random.default_rng(0), means, more), shares, axis=0)
            low, high = band
            panels.append(
                Panel(each.title, each.times, each.observed, mean[0], low, high, each.signal.label)
            )
        return panels

    def outbreak_size(self, values: Mapping[str, float]) -> float:
        """The infections up to the last observation, or without `infected` the most that any
        reaction fires. It is 0 if the data are not counts or no rate depends on a count."""
        is_counted = any(each.noise.counts for each in self.series)
        if not is_counted or not compile_model(self.watched).influence.nnz:
            return 0
        arrays = self._solve_one(values).arrays
        if self.model.infected:
            return float(arrays["final_size"][0])
        return max(float(arrays[name][0, -1].sum()) for name in self.model.reactions)

    def _solve(self, keys: Sequence[str], points: Array) -> Iterator[Solved]:
        network, values = compile_model(self.watched), dict(zip(keys, points.T, strict=True))
        width = len(self.grid) * (network.n_states + network.n_channels + 1)
        for first in range(0, len(points), most := max(1, _NUMBERS_AT_ONCE // width)):
            rows = np.arange(first, min(first + most, len(points)))
            yield from self.solver.solve(self.watched, self.options, values, rows)

    def _solve_one(self, values: Mapping[str, float]) -> Solved:
        (solved,) = self._solve(list(values), np.array([list(values.values())]))
        for failure in solved.failures.values():
            raise failure
        return solved

    def _laws_at(self, values: Mapping[str, float]) -> Iterator[tuple[Observed, Law]]:
        return self._laws(self._solve_one(values), list(values), np.array([list(values.values())]))

    @cached_property
    def _count_weights(self) -> list[sparse.csr_array | None]:
        return [
            each.count_weights(self.grid) if each.signal.is_incidence else None
            for each in self.series
        ]

    def _laws(
        self, solved: Solved, keys: Sequence[str], points: Array
    ) -> Iterator[tuple[Observed, Law]]:
        """Each series with its expected values and parameters, by case and row."""
        values = dict(zip(keys, points[solved.cases].T, strict=True))
        paths = RecordedPaths(self.watched, self.grid, solved.arrays, values)
        compartments = definition_of(self.model).compartments
        for each, weights in zip(self.series, self._count_weights, strict=True):
            at, shape = positions(self.grid, each.times), (len(solved.cases), len(each.times))
            read = {name: solved.arrays[name][:, at].reshape(*shape, -1) for name in each.reads}
            read = {
                n: x.sum(-1, keepdims=True) if n in compartments else x for n, x in read.items()
            }
            count = None if weights is None else (weights @ each.counts(paths).T).T
            with np.errstate(all="ignore"):
                expected, more = each.law(slice(None), count, read.__getitem__)
            yield each, (np.broadcast_to(expected, shape), more)


def with_curve(series: Observed) -> Observed:
    """The series with unobserved times among its own, so that its curve has no long chords."""
    if series.columns:  # which are known only at its own rows
        return series
    if series.since is None:
        knots = np.union1d([0.0], series.times)
        parts = -(-_CURVE_POINTS // len(knots))
        times = np.interp(np.arange((len(knots) - 1) * parts + 1) / parts, range(len(knots)), knots)
        return series.with_rows(np.setdiff1d(times, series.times), None)
    lengths = series.times - series.since
    if not np.allclose(lengths, length := lengths[0]):
        return series
    absent = [
        np.arange(a + length, b - length / 2, max(length, (b - a) / _CURVE_POINTS))
        for a, b in zip(series.times, series.times[1:], strict=False)
    ]
    times = np.concatenate([[], *absent])
    return series.with_rows(times, times - length)
