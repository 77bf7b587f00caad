"""The densities of the common prior distributions, written with NumPy's functions alone.

The same code evaluates arrays and, given `tracing.Traced` numbers, records a tape for native code.
Each family is defined in SciPy's standard form, with `loc` 0 and `scale` 1. Other families are
evaluated by SciPy, and have no gradient.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from compartmental.workflow.distributions import scipy_arguments, scipy_family

Real = Any
"""A float, an array or a `Traced` number."""

LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
SEARCH_SCALE = "flat in asinh"
"""The name of an improper family that is flat on the scale of a maximum-likelihood search."""
_LOG_2 = math.log(2)
_LOG_PI = math.log(math.pi)
_TINY = 1e-300


class NotTraceableError(Exception):
    """A traced number met an operation that a tape lacks. The argument is the unknown's key."""


@dataclass(frozen=True)
class _Family:
    log_pdf: Callable[..., Real]
    """Takes the standardised value, and the shape arguments by name."""
    support: Callable[..., tuple[Real, Real]] = lambda **shapes: (None, None)
    """Gives the two ends. None is an infinite end."""
    log_mass: Callable[..., Real] | None = None
    """Gives the log-probability between two standardised ends, of which one may be None."""
    centre_and_spread: Callable[..., tuple[Real, Real]] | None = None
    """Gives a typical standardised value, and roughly the standard deviation about it."""


def _symmetric_mass(log_cdf: Callable[[Real], Real]) -> Callable[..., Real]:
    """The `log_mass` of a symmetric family. It works in the lower tail, which loses no digits."""

    def log_mass(low: Real, high: Real) -> Real:
        if low is None:
            return log_cdf(high)
        if high is None:
            return log_cdf(-low)
        middle = -np.abs(0.5 * (low + high))
        radius = 0.5 * (high - low)
        upper = log_cdf(middle + radius)
        return upper + np.log(-np.expm1(log_cdf(middle - radius) - upper))

    return log_mass


_normal_mass = _symmetric_mass(special.log_ndtr)
_cauchy_mass = _symmetric_mass(lambda x: np.log(0.5 + np.arctan(x) / math.pi))
_logistic_mass = _symmetric_mass(lambda x: -softplus(-x))


def softplus(x: Real) -> Real:
    """log(1 + exp(x)), without overflow."""
    return np.logaddexp(x, 0.0)


def _folded_mass(log_mass: Callable[..., Real]) -> Callable[..., Real]:
    return lambda low, high: _LOG_2 + log_mass(0.0 if low is None else low, high)


def _lognormal_mass(low: Real, high: Real, s: Real) -> Real:
    ends = (None if end is None else np.log(np.maximum(end, _TINY)) / s for end in (low, high))
    return _normal_mass(*ends)


def _weibull_mass(low: Real, high: Real, c: Real = 1.0) -> Real:
    below = 0.0 if low is None else np.power(np.maximum(low, _TINY), c)
    return -below if high is None else np.log(-np.expm1(below - np.power(high, c))) - below


def _normal(x: Real) -> Real:
    return -0.5 * (x * x) - LOG_ROOT_TAU


def _cauchy(x: Real) -> Real:
    return -np.log1p(x * x) - _LOG_PI


def _student(x: Real, df: Real) -> Real:
    half = 0.5 * (df + 1)
    constant = special.gammaln(half) - special.gammaln(0.5 * df) - 0.5 * (np.log(df) + _LOG_PI)
    return constant - half * np.log1p(x * x / df)


def _beta(x: Real, a: Real, b: Real) -> Real:
    constant = special.gammaln(a + b) - special.gammaln(a) - special.gammaln(b)
    return constant + (a - 1) * np.log(x) + (b - 1) * np.log1p(-x)


def _beta_moments(a: Real, b: Real) -> tuple[Real, Real]:
    return a / (a + b), np.sqrt(a * b / (a + b + 1)) / (a + b)


def _positive(**shapes: Real) -> tuple[Real, Real]:
    return 0.0, None


def _unit_interval(**shapes: Real) -> tuple[Real, Real]:
    return 0.0, 1.0


def _standard(**shapes: Real) -> tuple[Real, Real]:
    return 0.0, 1.0


_FAMILIES = {
    "norm": _Family(_normal, log_mass=_normal_mass, centre_and_spread=_standard),
    "cauchy": _Family(_cauchy, log_mass=_cauchy_mass, centre_and_spread=_standard),
    "t": _Family(_student, centre_and_spread=_standard),
    "laplace": _Family(lambda x: -np.abs(x) - _LOG_2, centre_and_spread=_standard),
    "logistic": _Family(
        lambda x: -x - 2 * softplus(-x), log_mass=_logistic_mass, centre_and_spread=_standard
    ),
    "halfnorm": _Family(
        lambda x: _normal(x) + _LOG_2, _positive, _folded_mass(_normal_mass), lambda: (0.7, 0.6)
    ),
    "halfcauchy": _Family(
        lambda x: _cauchy(x) + _LOG_2, _positive, _folded_mass(_cauchy_mass), lambda: (1.0, 1.5)
    ),
    "expon": _Family(lambda x: -x, _positive, _weibull_mass, lambda: (1.0, 1.0)),
    "lognorm": _Family(
        lambda x, s: _normal(np.log(x) / s) - np.log(x) - np.log(s),
        _positive,
        _lognormal_mass,
        lambda s: (1.0, s),
    ),
    "gamma": _Family(
        lambda x, a: (a - 1) * np.log(x) - x - special.gammaln(a),
        _positive,
        centre_and_spread=lambda a: (a, np.sqrt(a)),
    ),
    "invgamma": _Family(
        lambda x, a: -(a + 1) * np.log(x) - 1 / x - special.gammaln(a),
        _positive,
        centre_and_spread=lambda a: (1 / a, 1 / (a * np.sqrt(a))),
    ),
    "weibull_min": _Family(
        lambda x, c: np.log(c) + (c - 1) * np.log(x) - np.power(x, c),
        _positive,
        _weibull_mass,
        lambda c: (1.0, 1 / c),
    ),
    "beta": _Family(_beta, _unit_interval, centre_and_spread=_beta_moments),
    "uniform": _Family(lambda x: 0.0, _unit_interval, lambda low, high: np.log(high - low)),
    "triang": _Family(
        lambda x, c: np.log(2 * np.minimum(x / c, (1 - x) / (1 - c))), _unit_interval
    ),
    "loguniform": _Family(
        lambda x, a, b: -np.log(x) - np.log(np.log(b / a)),
        lambda a, b: (a, b),
        lambda low, high, a, b: np.log(np.log(high / low) / np.log(b / a)),
    ),
    "truncnorm": _Family(
        lambda x, a, b: _normal(x) - _normal_mass(_finite(a), _finite(b)),
        lambda a, b: (_finite(a), _finite(b)),
    ),
    SEARCH_SCALE: _Family(lambda x: -0.5 * np.log1p(x * x)),
}


def _finite(end: Real) -> Real:
    return None if isinstance(end, float) and math.isinf(end) else end


def is_number(x: Real) -> bool:
    """Whether `x` is one fixed number, and so does not depend on the unknowns."""
    return isinstance(x, float | int)


class Distribution:
    """A continuous distribution whose arguments are numbers, arrays or traced numbers."""

    def __init__(self, name: str, written: Mapping[str, Real]) -> None:
        self.name = name
        self.arguments = scipy_arguments(name, written)
        self.shapes = {k: v for k, v in self.arguments.items() if k not in ("loc", "scale")}
        self.loc = self.arguments.get("loc", 0.0)
        self.scale = self.arguments.get("scale", 1.0)

    def log_pdf(self, value: Real) -> Real:
        """The log-density at a value within the support; NaN if the arguments are not valid."""
        if self.name not in _FAMILIES:
            return scipy_family(self.name).logpdf(value, **self.arguments)
        standard = _FAMILIES[self.name].log_pdf(self._standardised(value), **self.shapes)
        return standard - np.log(self.scale)

    def support(self) -> tuple[Real, Real]:
        """The least and the greatest possible value. None is an infinite end."""
        ends: tuple[Real, ...]
        if self.name in _FAMILIES:
            ends = _FAMILIES[self.name].support(**self.shapes)
        else:
            found = scipy_family(self.name).support(**self.shapes)
            ends = tuple(None if np.isinf(end).any() else end + 0.0 for end in found)
        low, high = (None if end is None else self._scaled(end) for end in ends)
        return low, high

    def log_mass(self, low: Real, high: Real) -> Real:
        """The log-probability between two ends within the support. None is an infinite end."""
        if self.name == SEARCH_SCALE:
            return 0.0
        family = _FAMILIES.get(self.name)
        is_fixed = all(map(is_number, self.arguments.values()))
        if family and family.log_mass and not is_fixed:
            own_low = family.support(**self.shapes)[0]
            ends = [None if end is None else self._standardised(end) for end in (low, high)]
            if family.support is _positive and is_number(ends[0]) and ends[0] == own_low:
                ends[0] = None
            return family.log_mass(*ends, **self.shapes)
        below, above = self._tails(low, high)
        return np.log(np.maximum(below[1] - below[0], above[0] - above[1]))

    def quantile(self, share: Real, low: Real, high: Real) -> Real:
        """The quantile of the distribution truncated to `low` and `high`."""
        if self.name == SEARCH_SCALE:
            first, last = np.arcsinh(low / self.scale), np.arcsinh(high / self.scale)
            return self.scale * np.sinh(first + share * (last - first))
        family = scipy_family(self.name)
        below, above = self._tails(low, high)
        from_below = family.ppf(below[0] + share * (below[1] - below[0]), **self.arguments)
        if np.all(below[0] < 0.5):
            return from_below
        from_above = family.isf(above[0] + share * (above[1] - above[0]), **self.arguments)
        return np.where(below[0] < 0.5, from_below, from_above)

    def centre_and_spread(self) -> tuple[Real, Real] | None:
        """A typical value and roughly the standard deviation, if the family has such formulas."""
        family = _FAMILIES.get(self.name)
        if family is None or family.centre_and_spread is None:
            return None
        centre, spread = family.centre_and_spread(**self.shapes)
        return self._scaled(centre), self.scale * spread

    def _scaled(self, standard: Real) -> Real:
        if is_number(standard) and standard == 0:
            return self.loc
        return self.loc + self.scale * standard

    def _standardised(self, value: Real) -> Real:
        shifted = value - self.loc
        return 0.0 if is_number(shifted) and shifted == 0 else shifted / self.scale

    def _tails(self, low: Real, high: Real) -> tuple[list[Real], list[Real]]:
        """The probabilities below the two ends, and those above them."""
        family = scipy_family(self.name)
        ends = (-np.inf if low is None else low, np.inf if high is None else high)
        below = [family.cdf(end, **self.arguments) for end in ends]
        above = [family.sf(end, **self.arguments) for end in ends]
        return below, above
