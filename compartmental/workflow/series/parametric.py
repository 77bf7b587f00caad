"""Waiting times whose distribution depends on parameters, so that it can be estimated or varied.

Such a delay acts on cumulative counts at evenly spaced times, as a convolution. Only the weights
of that convolution depend on the parameters. They are exact if the counts are linear between
those times, and they are smooth in the parameters.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Expr
from compartmental.workflow.distributions import scipy_arguments

FIXED = "fixed"
"""The family of a wait that always has the length `loc`."""
SHAPES = {"gamma": "a", "lognorm": "s", "weibull_min": "c", "expon": ""}
"""The families of distributions that may have formulas, each with the name of its shape."""
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class ParametricWait:
    family: str
    arguments: Mapping[str, Expr]
    """As they are written. They read only parameters that are constant during a run."""

    is_fixed: ClassVar[bool] = False
    """Even a wait of one length shares a count out between the two nearest times of the grid."""

    def at(self, values: Mapping[str, Array]) -> WaitCases:
        """The distribution in each case, given the values of `arguments`."""
        given = dict(values) if self.family == FIXED else scipy_arguments(self.family, values)
        shape = given.get(SHAPES.get(self.family, ""), 1.0)
        loc = given.get("loc", 0.0)
        scale = given.get("scale", 1.0)
        is_valid = (shape > 0) & (loc >= 0) & (scale > 0)
        for name in ("mean", "sd"):
            is_valid = is_valid & (values.get(name, 1) > 0)
        return WaitCases(
            self.family, np.asarray(shape), np.where(is_valid, loc, np.nan), np.asarray(scale)
        )


@dataclass(frozen=True)
class WaitCases:
    """A distribution with SciPy's arguments, each by case. `loc` is NaN where one is not valid."""

    family: str
    shape: Array
    loc: Array
    scale: Array

    @property
    def mean(self) -> Array:
        return np.asarray(self.loc + self.scale * self._standard_mean())

    def integrated_cdf(self, x: Array) -> Array:
        """The mean of max(0, x - wait), which is x F(x) less the mean over waits below x."""
        from scipy import special

        z = np.maximum(x - self.loc, 0) / self.scale
        shape = self.shape
        if self.family == FIXED:
            return np.asarray(z)
        if self.family == "lognorm":
            with np.errstate(divide="ignore"):
                score = np.log(z) / shape
            cdf = special.ndtr(score)
            share_of_mean = special.ndtr(score - shape)
        elif self.family == "weibull_min":
            cdf = -np.expm1(-(z**shape))
            share_of_mean = special.gammainc(1 + 1 / shape, z**shape)
        else:
            cdf = special.gammainc(shape, z)
            share_of_mean = special.gammainc(shape + 1, z)
        return np.asarray(self.scale * (z * cdf - self._standard_mean() * share_of_mean))

    def _standard_mean(self) -> Array:
        from scipy import special

        if self.family == "lognorm":
            return np.exp(self.shape**2 / 2)
        if self.family == "weibull_min":
            return np.asarray(special.gamma(1 + 1 / self.shape))
        return np.zeros(()) if self.family == FIXED else self.shape


def lag_weights(count: int, step: float) -> sparse.csr_array:
    """Takes the integrated CDF at 0 to `count` steps to the weights of 0 to `count` - 1 steps."""
    second_difference = sparse.diags_array(
        [1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(count, count + 1)
    )
    return sparse.csr_array(second_difference / step)


def convolve(counts: Array, integrals: Array, step: float) -> Array:
    """Delay cumulative counts. They and the integrated CDF are by multiple of `step`, and case."""
    weights = np.diff(integrals, 2, axis=0, prepend=np.zeros_like(integrals[:1])) / step
    # The lags after nearly all the probability are left out.
    remaining = 1 - np.diff(integrals, axis=0).min(axis=1) / step
    weights = weights[: 1 + int(np.sum(~(remaining < _NEGLIGIBLE)))]
    cases = max(counts.shape[1], weights.shape[1])
    counts = np.broadcast_to(counts, (len(counts), cases))
    weights = np.broadcast_to(weights, (len(weights), cases))
    delayed = np.empty((cases, len(counts)))
    for case in range(cases):
        delayed[case] = np.convolve(counts[:, case], weights[:, case])[: len(counts)]
    return delayed.T


def interpolation(count: int, step: float, times: Array) -> sparse.csr_array:
    """The matrix that interpolates linearly from `count` multiples of `step` to `times`."""
    steps = times / step
    steps = np.where(np.abs(steps - np.round(steps)) < 1e-6, np.round(steps), steps)
    before = np.minimum(steps.astype(np.int64), count - 2)
    after_share = steps - before
    rows = np.tile(np.arange(len(times)), 2)
    entries = np.append(1 - after_share, after_share), (rows, np.append(before, before + 1))
    return sparse.csr_array(entries, (len(times), count))
