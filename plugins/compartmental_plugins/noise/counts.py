"""Noise on counts. SciPy is imported on use, since every command loads the plug-ins."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

NoiseArray = NDArray[Any]
_SOLVER_ERROR = 1e-6
"""A mean this far below 0 is a solver's error on an empty compartment."""


def _mean(expected: NoiseArray) -> NoiseArray:
    return np.where(expected > -_SOLVER_ERROR, np.maximum(expected, 0), np.nan)


def poisson(observed: NoiseArray, expected: NoiseArray) -> NoiseArray:
    from scipy import special

    mean = _mean(expected)
    return special.xlogy(observed, mean) - mean - special.gammaln(observed + 1)


def draw_poisson(random: Generator, expected: NoiseArray) -> NoiseArray:
    return random.poisson(_mean(expected))


def poisson_quantile(share: float, expected: NoiseArray) -> NoiseArray:
    from scipy import stats

    return stats.poisson.ppf(share, _mean(expected))


def _dispersion(mean: NoiseArray, dispersion: NoiseArray) -> NoiseArray:
    """A mean of 0 gives 0 whatever the dispersion, which may be a multiple of that mean."""
    is_valid = np.greater(dispersion, 0)
    if is_valid.all():
        return dispersion
    return np.where(is_valid, dispersion, np.where(mean == 0, 1, np.nan))


def negative_binomial(
    observed: NoiseArray, expected: NoiseArray, dispersion: NoiseArray
) -> NoiseArray:
    """The beta function keeps a large dispersion accurate."""
    from scipy import special

    k = _dispersion(mean := _mean(expected), dispersion)
    some = np.maximum(observed, 1)
    cases = -np.log(some) - special.betaln(k, some) - some * np.log1p(k / mean)
    return np.where(observed > 0, cases, 0) - k * np.log1p(mean / k)


def draw_negative_binomial(
    random: Generator, expected: NoiseArray, dispersion: NoiseArray
) -> NoiseArray:
    k = _dispersion(mean := _mean(expected), dispersion)
    return random.poisson(random.gamma(k, mean / k))


def negative_binomial_quantile(
    share: float, expected: NoiseArray, dispersion: NoiseArray
) -> NoiseArray:
    from scipy import stats

    k = _dispersion(mean := _mean(expected), dispersion)
    return stats.nbinom.ppf(share, k, k / (k + mean))


def _trials_and_probability(
    expected: NoiseArray, reporting: NoiseArray, trials: NoiseArray | None
) -> tuple[NoiseArray, NoiseArray]:
    """With `trials`, `expected` is a probability. Without, each case is a trial of `reporting`."""
    if trials is None:
        trials, expected = expected / np.where(reporting > 0, reporting, 1), reporting
    rounded = np.round(trials)
    return (
        np.where((rounded >= 0) & (np.abs(trials - rounded) < _SOLVER_ERROR), rounded, np.nan),
        np.where(expected < 1 + _SOLVER_ERROR, np.minimum(_mean(expected), 1), np.nan),
    )


def binomial(
    observed: NoiseArray,
    expected: NoiseArray,
    reporting: NoiseArray,
    trials: NoiseArray | None = None,
) -> NoiseArray:
    from scipy import special

    n, p = _trials_and_probability(expected, reporting, trials)
    missed = np.maximum(n - observed, 0)
    ways = -np.log1p(n) - special.betaln(missed + 1, observed + 1)
    logs = ways + special.xlogy(observed, p) + special.xlog1py(missed, -p)
    return np.where(observed > n, -np.inf, logs)


def draw_binomial(
    random: Generator, expected: NoiseArray, reporting: NoiseArray, trials: NoiseArray | None = None
) -> NoiseArray:
    n, p = _trials_and_probability(expected, reporting, trials)
    if np.isnan(n).any():
        raise ValueError("the number of trials is not an integer")
    return random.binomial(n.astype(np.int64), p)


def binomial_quantile(
    share: float, expected: NoiseArray, reporting: NoiseArray, trials: NoiseArray | None = None
) -> NoiseArray:
    from scipy import stats

    return stats.binom.ppf(share, *_trials_and_probability(expected, reporting, trials))


def rounded_normal(observed: NoiseArray, expected: NoiseArray, sd: NoiseArray) -> NoiseArray:
    """The normal's mass within a half of the count (He, Ionides and King 2010)."""
    from scipy import special

    sd = np.where(sd >= 0, sd, np.nan)
    low = np.where(observed > 0, (observed - 0.5 - expected) / sd, -np.inf)
    high = (observed + 0.5 - expected) / sd
    # The lower tail is the accurate one, so an interval above the mean is mirrored.
    inner = special.log_ndtr(np.where(low > 0, -low, high))
    outer = special.log_ndtr(np.where(low > 0, -high, low))
    return inner + np.where(inner > -np.inf, np.log(-np.expm1(outer - inner)), 0)


def draw_rounded_normal(random: Generator, expected: NoiseArray, sd: NoiseArray) -> NoiseArray:
    return np.maximum(np.round(random.normal(expected, sd)), 0)


def rounded_normal_quantile(share: float, expected: NoiseArray, sd: NoiseArray) -> NoiseArray:
    from scipy import special

    return np.maximum(np.round(expected + special.ndtri(share) * sd), 0)


def exact(observed: NoiseArray, expected: NoiseArray) -> NoiseArray:
    return np.where(np.abs(observed - expected) < _SOLVER_ERROR, 0.0, -np.inf)
