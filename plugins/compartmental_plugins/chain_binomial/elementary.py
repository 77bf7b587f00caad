"""Logarithms and exponentials with no branch or library call, so that loops over them vectorise.

Except for `rough_log_ratio`, each is accurate to a few units in the last place.
"""

from __future__ import annotations

import math

import numpy as np

from compartmental.native import kernel, select
from compartmental.native._bundled import bits_of_float, float_of_bits, pointers

_U = np.uint64
_LOG_2, _LOG_2_HIGH, _LOG_2_LOW = math.log(2), 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52
"""Adding this rounds to an integer, and leaves that in the lowest bits."""
_ATANH = np.array([2 / (2 * k + 1) for k in range(10, 0, -1)])
_ROUGH_ATANH, ROUGHNESS = _ATANH[-4:].copy(), 2e-8
_EXPM1 = np.array([1 / math.factorial(k) for k in range(13, 1, -1)])


@kernel(inline=True)
def _polynomial(weights: np.ndarray, x: float) -> float:
    """With an even number of weights, highest power first. Two chains halve the wait."""
    odd = weights[0]
    even = weights[1]
    square = x * x
    for k in range(1, len(weights) // 2):
        odd = pointers.multiply_add(odd, square, weights[2 * k])
        even = pointers.multiply_add(even, square, weights[2 * k + 1])
    return float(pointers.multiply_add(odd, x, even))


@kernel(inline=True)
def log_ratio(a: float, b: float) -> float:
    """log(a / b) of positive numbers, which keeps its digits when they are close."""
    return _log_ratio(a, b, _ATANH)


@kernel(inline=True)
def rough_log_ratio(a: float, b: float) -> float:
    """The same in fewer operations. Its error is under `ROUGHNESS`, both absolute and relative."""
    return _log_ratio(a, b, _ROUGH_ATANH)


@kernel(inline=True)
def _log_ratio(a: float, b: float, weights: np.ndarray) -> float:
    """With a power of 2 that brings b near to a, log(a / b) = 2 atanh((a - b) / (a + b))."""
    doublings = np.int64(bits_of_float(a) - bits_of_float(b) + _U(2**51)) >> 52
    near = float_of_bits(bits_of_float(b) + _U(doublings << 52))
    s = (a - near) / (a + near)
    times = float_of_bits(bits_of_float(_ROUNDER) + _U(doublings)) - _ROUNDER
    series = pointers.multiply_add(_polynomial(weights, s * s), s * s, 2.0)
    return float(pointers.multiply_add(s, series, times * _LOG_2))


@kernel(inline=True)
def exponential(x: float) -> tuple[float, float]:
    """exp(x) and exp(x) - 1, for x up to 700. Below -700 they are those of -700."""
    x = select(x > -700.0, x, -700.0)
    shifted = pointers.multiply_add(x, 1 / _LOG_2, _ROUNDER)
    doublings = shifted - _ROUNDER
    rest = pointers.multiply_add(doublings, -_LOG_2_HIGH, x)
    rest = pointers.multiply_add(doublings, -_LOG_2_LOW, rest)
    scale = float_of_bits((bits_of_float(shifted) + _U(1023)) << _U(52))
    rise = scale * pointers.multiply_add(_polynomial(_EXPM1, rest), rest * rest, rest)
    return scale + rise, (scale - 1.0) + rise


@kernel(inline=True)
def power(base: float, exponent: float) -> float:
    """base^exponent to about 13 digits, for a base that is positive or 0. It is NaN for any other
    base, and where the result is near the ends of the range of a float."""
    logarithm = exponent * log_ratio(base, 1.0)
    is_ordinary = (base > 1e-300) & (base < 1e300) & (abs(logarithm) < 690)
    special = select((base == 0) & (exponent > 0), 0.0, math.nan)
    return float(select(is_ordinary, exponential(logarithm)[0], special))
