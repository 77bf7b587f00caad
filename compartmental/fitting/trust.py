"""Check, at the estimates, whether the backend can be trusted for these data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from compartmental.errors import CompartmentalError, Problem
from compartmental.expressions.evaluation import Array
from compartmental.fitting.estimate import Estimate, FitWarning
from compartmental.fitting.likelihoods.base import Likelihood, NoisyLikelihood, as_noisy
from compartmental.fitting.optimise.iterated_filtering import log_mean

REPEATS = 10
"""The number of filters that are compared at one point."""
_SMALL_OUTBREAK = 200
_NOISY_SD = 2.0
"""A standard deviation of the log-likelihood at which chains stick and searches wander."""
_DEGENERATE_SD = 0.5
_DEGENERATE_RATIO = 500
"""A filter is degenerate if its variance is as though only one particle in this many had weight.
The likelihood then rests on rare paths and rises with more particles, so `_DEGENERATE_SD` applies.
"""
_NOTICEABLE_CHANGE = 2.0
"""A change in the log-likelihood that can move an estimate to the end of its interval."""
_STEP_DIVISOR = 4


def check_backend(likelihood: Likelihood, found: Estimate) -> None:
    """Add warnings to the estimate. A noisy log-likelihood is replaced by a mean of repeats."""
    found.warnings += _small_outbreak(likelihood, found.values)
    error = 0.0
    if likelihood.is_noisy:
        noisy = as_noisy(likelihood)
        logs = noisy.repeats(found.values, REPEATS)
        error = _standard_error(logs)
        found.log_likelihood = log_mean(logs)
        found.warnings += noisy_filter(noisy, logs)
        found.record["filter"] = {"particles": noisy.particles, "standard_error": error}
    if step := likelihood.time_step:
        found.warnings += _step_matters(likelihood, step, found, error)


def noisy_filter(likelihood: NoisyLikelihood, logs: Array) -> Iterator[FitWarning]:
    """Warn if `logs`, which are repeated estimates of one log-likelihood, differ too much."""
    with np.errstate(invalid="ignore"):
        sd = np.std(logs, ddof=1)
    is_degenerate = likelihood.particles * sd**2 / likelihood.count > _DEGENERATE_RATIO
    if not sd < (_DEGENERATE_SD if is_degenerate else _NOISY_SD):
        how = f"{len(logs)} repeats give log-likelihoods from {logs.min():.1f} to {logs.max():.1f}"
        message = f"the filter has not converged with {likelihood.particles:,} particles: {how}"
        remedy = (
            "Raise `particles`. If that helps little, the model seldom gives paths like these "
            "data at these values: allow more noise, in the observations or in the rates."
        )
        yield FitWarning("noisy-filter", "", Problem(message, remedy))


def _standard_error(logs: Array) -> float:
    """The standard error of `log_mean(logs)`."""
    with np.errstate(invalid="ignore"):
        return float(np.std(np.exp(logs - log_mean(logs)), ddof=1) / np.sqrt(len(logs)))


def _small_outbreak(likelihood: Likelihood, values: Mapping[str, float]) -> Iterator[FitWarning]:
    size = likelihood.outbreak_size(values)
    if 1 <= size < _SMALL_OUTBREAK:
        message = (
            f"the fitted outbreak has only about {size:.0f} cases, so its course is largely "
            "random; a deterministic path leaves that out, and its intervals are too narrow"
        )
        remedy = "Fit the stochastic model, with `backend: ssa` or, exactly, `backend: master`."
        yield FitWarning("small-outbreak", "", Problem(message, remedy))


def _step_matters(
    likelihood: Likelihood, step: float, found: Estimate, error: float
) -> Iterator[FitWarning]:
    """`error` is the standard error of the log-likelihood in `found`."""
    finer = likelihood.with_time_step(step / _STEP_DIVISOR)
    if finer.is_noisy:
        try:
            logs = as_noisy(finer).repeats(found.values, REPEATS // 2)
        except CompartmentalError:
            return
        value = log_mean(logs)
        error = np.hypot(error, _standard_error(logs))
    else:
        value = finer.terms(list(found.values), np.array([[*found.values.values()]])).logs.sum()
    if _NOTICEABLE_CHANGE + 2 * error < abs(value - found.log_likelihood) < np.inf:
        message = (
            f"the answer depends on the step: at the estimates, the log-likelihood is "
            f"{found.log_likelihood:.1f} with dt = {step:.4g} and {value:.1f} with "
            f"dt = {step / _STEP_DIVISOR:.4g}"
        )
        remedy = "Fit again with a smaller `dt`, unless this step is a part of the model."
        yield FitWarning("step-matters", "", Problem(message, remedy))
