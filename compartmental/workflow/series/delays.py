"""The time from a reaction to its report, and the counts that have been reported by each time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.times import SAME_TIME

_SLICES, _LOG_ODDS = 4000, 25.0
_LEAST_STEPS, _MOST_STEPS, _STEPS_A_SPREAD = 256, 8192, 16
_TIMES_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class Delay:
    """A law with finitely many values. A fixed delay has one."""

    lags: Array
    """In rising order."""
    chances: Array

    @classmethod
    def fixed(cls, lag: float) -> Delay:
        return cls(np.array([lag]), np.ones(1))

    @classmethod
    def of_law(cls, law: Any) -> Delay:
        """A frozen SciPy law, cut into slices that are thinner towards its tails."""
        from scipy.special import expit

        edges = expit(np.linspace(-_LOG_ODDS, _LOG_ODDS, _SLICES + 1))
        edges[0], edges[-1] = 0, 1
        with np.errstate(over="ignore"):  # the last slices of a very heavy tail are infinite
            lags, slices = np.unique(law.ppf((edges[1:] + edges[:-1]) / 2), return_inverse=True)
        if hasattr(law, "pmf"):
            return cls(lags, np.diff(law.cdf(lags[:-1]), prepend=0, append=1))
        return cls(lags, np.bincount(slices, np.diff(edges)))

    @property
    def is_fixed(self) -> bool:
        return len(self.lags) == 1

    @property
    def spread(self) -> float:
        """The width of its middle 80%."""
        low, high = self.lags[np.searchsorted(np.cumsum(self.chances), [0.1, 0.9])]
        return float(high - low)

    def needs(self, times: Array, dt: float | None = None) -> Array:
        """When to record a path, to know what has been reported by these times.

        A law leaves a choice of times. With `dt`, they are multiples of it.
        """
        if self.is_fixed:
            return np.maximum(times - self.lags[0], 0)
        if not (last := times.max(initial=0)):
            return np.zeros(1)
        wanted = min(self.spread / _STEPS_A_SPREAD or math.inf, last / _LEAST_STEPS)
        # With a power of 2, the grid meets whole days.
        step = 2.0 ** math.floor(math.log2(max(wanted, last / _MOST_STEPS)))
        if dt:
            return np.arange(0, last, dt * max(1, step // dt))
        return np.append(np.arange(0, last, step), last)

    def reported(self, counts: Array, grid: Array, times: Array) -> Array:
        """How many have been reported by each of `times`.

        `counts` are running totals, by row and by the times of `grid`, which start at 0. Under a
        law, the reactions between two of those times are taken to be evenly spread.
        """
        if self.is_fixed:
            return counts[:, positions(grid, self.needs(times))]
        steps, parts = np.diff(counts, axis=1), [counts[:, :0]]
        for start in range(0, len(times), _TIMES_AT_ONCE):
            some = times[start : start + _TIMES_AT_ONCE]
            # Steps before `first` have been reported in full, and those after `last` not at all.
            first = max(0, int(np.searchsorted(grid, some.min() - self.lags[-1])) - 1)
            last = min(int(np.searchsorted(grid, some.max())), len(grid) - 1)
            edges = grid[first : last + 1]
            shares = -np.diff(self._integrated_cdf(some[:, None] - edges)) / np.diff(edges)
            added = np.einsum("ts,rs...->rt...", shares, steps[:, first:last])
            parts.append(counts[:, first, None] + added)
        return np.concatenate(parts, axis=1)

    def _integrated_cdf(self, x: Array) -> Array:
        """The mean of max(0, x - lag)."""
        below = np.searchsorted(self.lags, x)
        mass = np.append(0, np.cumsum(self.chances))
        moment = np.append(0, np.cumsum(self.chances * self.lags))
        return np.asarray(x * mass[below] - moment[below])


NO_DELAY = Delay.fixed(0.0)


def merged(*parts: Any) -> Array:
    """All these times in order, each once. Of two that differ by rounding, the later is kept."""
    times = np.unique(np.concatenate([np.ravel(part) for part in parts]).astype(float))
    return times[np.diff(times, append=np.inf) > SAME_TIME * times.max(initial=0)]


def positions(grid: Array, times: Array) -> Array:
    """Where each of `times` is in `grid`. One that is not there is an error."""
    slack = 2 * SAME_TIME * grid[-1]
    found = np.searchsorted(grid, times - slack).clip(max=len(grid) - 1)
    for missing in times[np.abs(grid[found] - times) > slack][:1]:
        raise CompartmentalError(
            f"the result has no output at time {missing:g}, which a series needs",
            "Run the model with a `step` that divides each `every`, `delay` and `stay`.",
        )
    return found
