"""Waiting times, such as that from a reaction to its report, as linear maps of counts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array

SAME_TIME = 1e-11
"""Output times that differ by less than this fraction of the horizon are merged."""
_SLICES = 4000
_LARGEST_LOG_ODDS = 25.0
_LEAST_STEPS = 256
_MOST_STEPS = 8192
_STEPS_PER_SPREAD = 16


@dataclass(frozen=True, eq=False)
class Delay:
    """The distribution of a waiting time, with finitely many values. A fixed delay has one."""

    lags: Array
    """The values, in increasing order."""
    probabilities: Array
    mean: float
    is_sliced: bool = False
    """Whether the values approximate a SciPy distribution, rather than being written out."""

    @classmethod
    def fixed(cls, lag: float) -> Delay:
        return cls(np.array([lag]), np.ones(1), lag)

    @classmethod
    def daily(cls, probabilities: Array) -> Delay:
        """A delay of 0, 1, 2, ... units of time, with these probabilities."""
        lags = np.flatnonzero(probabilities)
        kept = probabilities[lags] / probabilities.sum()
        return cls(lags.astype(float), kept, float(lags @ kept))

    @classmethod
    def of_distribution(cls, distribution: Any) -> Delay:
        """A frozen SciPy distribution, cut into slices that are thinner towards its tails."""
        from scipy.special import expit

        edges = expit(np.linspace(-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS, _SLICES + 1))
        edges[0] = 0
        edges[-1] = 1
        with np.errstate(over="ignore"):  # the last slices of a very heavy tail are infinite
            midpoints = distribution.ppf((edges[1:] + edges[:-1]) / 2)
            mean = float(distribution.mean())
        lags, slices = np.unique(midpoints, return_inverse=True)
        if hasattr(distribution, "pmf"):
            probabilities = np.diff(distribution.cdf(lags[:-1]), prepend=0, append=1)
        else:
            probabilities = np.bincount(slices, np.diff(edges))
        return cls(lags, probabilities, mean, is_sliced=True)

    @property
    def is_fixed(self) -> bool:
        return len(self.lags) == 1

    @property
    def spread(self) -> float:
        """The distance from the 10% quantile to the 90% quantile."""
        low, high = self.lags[np.searchsorted(np.cumsum(self.probabilities), [0.1, 0.9])]
        return float(high - low)

    def needs(self, times: Array, dt: float | None = None, coarse: bool = False) -> Array:
        """When to record the counts, in order to know how many have been reported by `times`.

        Args:
            times: The times of the reports.
            dt: A backend's time step. Where there is a choice, the result has its multiples.
            coarse: Whether to choose fewer times, for a particle filter that stops at each.
        """
        if self.is_fixed or not self.is_sliced:
            return np.maximum(np.subtract.outer(times, self.lags), 0).ravel()
        last = times.max(initial=0)
        if not last:
            return np.zeros(1)
        if coarse:
            wanted = max(self.spread, last / _LEAST_STEPS) / 8
        else:
            wanted = min(self.spread / _STEPS_PER_SPREAD or math.inf, last / _LEAST_STEPS)
            wanted = max(wanted, last / _MOST_STEPS)
        if not dt:
            return np.append(np.arange(0, last, power_of_two(wanted)), last)
        step = dt * max(1, (wanted if coarse else power_of_two(wanted)) // dt)
        return np.arange(0, last, step)

    def weights(self, grid: Array, times: Array) -> sparse.csr_array:
        """The matrix that takes cumulative counts on `grid` to the number reported by `times`.

        Under a distribution, the reactions between two times of the grid are taken to be evenly
        spread. A row has an entry only for the times of the grid that the delay can reach.
        """
        shape = (len(times), len(grid))
        if self.is_fixed:
            sources = times - self.lags[0]
            rows = np.flatnonzero(sources > SAME_TIME * grid[-1])
            return sparse.csr_array(
                (np.ones(len(rows)), (rows, positions(grid, sources[rows]))), shape
            )
        # Steps of the grid before `first` have been reported in full, and those from `last` on
        # not at all.
        first = np.maximum(np.searchsorted(grid, times - self.lags[-1]) - 1, 0)
        last = np.searchsorted(grid, times - self.lags[0] - SAME_TIME * grid[-1])
        last = np.clip(last, first, len(grid) - 1)
        rows, columns = ranges(first, last + 1)
        integrals = self.integrated_cdf(times[rows] - grid[columns])
        is_last = columns == last[rows]
        steps = np.append(np.diff(grid), 1)[columns]
        reported = np.where(is_last, 0, -np.diff(integrals, append=0) / steps).clip(0, 1)
        reported_before = np.where(columns == first[rows], 1, np.roll(reported, 1))
        return sparse.csr_array((reported_before - reported, (rows, columns)), shape)

    def integrated_cdf(self, x: Array) -> Array:
        """The integral of the CDF from 0 to x, which is the mean of max(0, x - lag)."""
        below = np.searchsorted(self.lags, x)
        mass, moment = self._partial_sums
        return np.asarray(x * mass[below] - moment[below])

    @cached_property
    def _partial_sums(self) -> tuple[Array, Array]:
        mass = np.append(0, np.cumsum(self.probabilities))
        moment = np.append(0, np.cumsum(self.probabilities * self.lags))
        return mass, moment


NO_DELAY = Delay.fixed(0.0)


def power_of_two(limit: Any) -> Any:
    """The largest power of 2 up to `limit`. A grid with such a step includes whole days."""
    return 2.0 ** np.floor(np.log2(limit))


def ranges(starts: Array, stops: Array) -> tuple[Array, Array]:
    """Join `range(start, stop)` for each pair. Gives each element's pair number, and its value."""
    lengths = np.maximum(stops - starts, 0).astype(np.int64)
    owners = np.repeat(np.arange(len(lengths)), lengths)
    offsets = np.arange(len(owners)) - (np.cumsum(lengths) - lengths)[owners]
    return owners, starts[owners] + offsets


def merged(*parts: Any) -> Array:
    """All these times in order, each once. Of two that differ by rounding, the later is kept."""
    times = np.unique(np.concatenate([np.ravel(part) for part in parts]).astype(float))
    return times[np.diff(times, append=np.inf) > SAME_TIME * times.max(initial=0)]


def positions(grid: Array, times: Array) -> Array:
    """Where each of `times` is in `grid`. One that is not there is an error."""
    tolerance = 2 * SAME_TIME * grid[-1]
    found = np.searchsorted(grid, times - tolerance).clip(max=len(grid) - 1)
    missing = times[np.abs(grid[found] - times) > tolerance]
    if len(missing):
        raise CompartmentalError(
            f"the result has no output at time {missing[0]:g}, which a series needs",
            "Run the model with a `step` that divides each `every`, `delay` and `stay`.",
        )
    return found
