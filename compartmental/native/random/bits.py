"""Convert random bits to numbers without branches or library calls, so that loops vectorise."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from compartmental.native.jit.intrinsics import bits_of_float, float_of_bits
from compartmental.native.jit.kernel import kernel

_U = np.uint64
_ONE = np.float64(1).view(_U)
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(_U)
_TWO_TO_52 = np.float64(2**52).view(_U)
_MANTISSA = _U(2**52 - 1)
_LOG_2 = math.log(2)
# The Chebyshev fit of (2 atanh(s) - 2 s) / s^3 as a polynomial in s^2, for |s| <= 3 - sqrt(8).
_C0, _C1, _C2, _C3, _C4, _C5, _C6 = (
    0.666666666666667,
    0.39999999999899444,
    0.2857142862600327,
    0.22222211130259878,
    0.18182889455674947,
    0.15331710618210773,
    0.14616585424888623,
)


@kernel(inline=True)
def uniform_of_bits(bits: Any) -> float:
    """Convert 64 `bits` from `next_words` as `uniform` does, in a form that AVX2 can vectorise.

    Returns:
        A number strictly between 0 and 1.
    """
    return float(float_of_bits((bits >> _U(12)) | _ONE) - (1 - 2.0**-53))


@kernel(inline=True)
def minus_log(x: float) -> float:
    """Compute -log(x) for an `x` strictly between 0 and 1.

    With x = m 2^k and m within a factor sqrt(2) of 1, log m = 2 atanh((m - 1) / (m + 1)).

    Returns:
        Minus the logarithm, within two units in the last place.
    """
    shifted = bits_of_float(x) + (_ONE - _ROOT_HALF)
    halvings = (2.0**52 + 1023) - float_of_bits((shifted >> _U(52)) | _TWO_TO_52)
    m = float_of_bits((shifted & _MANTISSA) + _ROOT_HALF)
    s = (m - 1.0) / (m + 1.0)
    z = s * s
    w = z * z
    series = (_C0 + z * _C1) + w * (_C2 + z * _C3) + (w * w) * ((_C4 + z * _C5) + w * _C6)
    return float(halvings * _LOG_2 - s * (2.0 + z * series))
