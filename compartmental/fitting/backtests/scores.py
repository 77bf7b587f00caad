"""The weighted interval score of quantile forecasts, their coverage, and a baseline forecast."""

from __future__ import annotations

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.fitting.results.hub import LEVELS

_BASELINE_PATHS = 5000


def weighted_interval_score(values: Array, observed: Array) -> Array:
    """Twice the mean pinball loss over `LEVELS` (Bracher and others 2021). Lower is better.

    `values` has the quantiles of each forecast along its last axis.
    """
    errors = np.asarray(observed, float)[..., np.newaxis] - values
    levels = np.array(LEVELS)
    return np.asarray(2 * np.maximum(levels * errors, (levels - 1) * errors).mean(axis=-1))


def is_covered(values: Array, observed: Array, level: float) -> Array:
    """Whether each observation lies in the central interval of this level, ends included."""
    low = LEVELS.index(round((1 - level) / 2, 6))
    return np.asarray((values[..., low] <= observed) & (observed <= values[..., -1 - low]))


def baseline_quantiles(times: Array, observed: Array, ahead: int) -> Array:
    """The quantiles, by row ahead, of a forecast that repeats the last value.

    It is a random walk whose steps are drawn from the past changes between adjacent rows, each
    with either sign. It stays at or above 0 if the data do. Replicates count as their mean.
    """
    distinct, position = np.unique(times, return_inverse=True)
    past = np.bincount(position, observed) / np.bincount(position)
    gaps = np.diff(distinct).astype(float)
    # A change across an absent row spans two steps. Months differ in length by far less.
    changes = np.diff(past)[gaps < 1.5 * gaps.min(initial=np.inf)]
    steps = np.append(changes, -changes) if len(changes) else np.zeros(1)
    random = np.random.default_rng(0)
    evenly = np.resize(steps, _BASELINE_PATHS // len(steps) * len(steps) or len(steps))
    walks = np.cumsum([random.permutation(evenly) for _ in range(ahead)], axis=0)
    values = past[-1] + np.quantile(np.hstack([walks, -walks]), LEVELS, axis=1).T
    return np.asarray(np.maximum(values, 0) if past.min() >= 0 else values)
