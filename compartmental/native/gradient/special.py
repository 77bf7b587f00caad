"""The special functions that log-densities and their derivatives need, for generated code."""

from __future__ import annotations

import math

from compartmental.native.jit.kernel import kernel

_ASYMPTOTIC = 15.0
"""From this argument on, the series below are accurate to rounding error."""


@kernel(inner=True)
def log_rising(a: float, b: float) -> float:
    """lgamma(a + b) - lgamma(a), for a > 0 and b >= 0, without the cancellation at a large `a`."""
    if not a > 0:
        return math.nan
    ratio = 1.0
    while a < _ASYMPTOTIC:
        ratio *= a / (a + b)
        a += 1
    result = (a - 0.5) * math.log1p(b / a) + b * (math.log(a + b) - 1)
    return result + _stirling(a + b) - _stirling(a) + (0.0 if ratio == 1 else math.log(ratio))


@kernel(inner=True)
def digamma_difference(a: float, b: float) -> float:
    """digamma(a + b) - digamma(a), for a > 0 and b >= 0."""
    if not a > 0:
        return math.nan
    result = 0.0
    while a < _ASYMPTOTIC:
        result += b / (a * (a + b))
        a += 1
    return result + math.log1p(b / a) + _digamma_series(a + b) - _digamma_series(a)


@kernel(inner=True)
def digamma(a: float) -> float:
    """The derivative of lgamma, for a > 0."""
    if not a > 0:
        return math.nan
    result = 0.0
    while a < _ASYMPTOTIC:
        result -= 1 / a
        a += 1
    return result + math.log(a) + _digamma_series(a)


@kernel(inner=True)
def log_normal_cdf(a: float) -> float:
    """The logarithm of the standard normal CDF, accurate in both tails."""
    if a > 0:
        return math.log1p(-0.5 * math.erfc(a / math.sqrt(2.0)))
    if a > -30:
        return math.log(0.5 * math.erfc(-a / math.sqrt(2.0)))
    r = 1 / (a * a)
    series = r * (-1 + r * (3 + r * (-15 + r * (105 - r * 945))))
    return -0.5 * a * a - math.log(-a * math.sqrt(2 * math.pi)) + math.log1p(series)


@kernel(inline=True)
def _stirling(x: float) -> float:
    """lgamma(x) - (x - 1/2) log(x) + x - log(2 pi) / 2."""
    r = 1 / x
    s = r * r
    return r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s * (1 / 1188)))))


@kernel(inline=True)
def _digamma_series(x: float) -> float:
    """digamma(x) - log(x)."""
    r = 1 / x
    s = r * r
    return -0.5 * r - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s * (1 / 132)))))
