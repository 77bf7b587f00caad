"""Exact Poisson, binomial and normal variates from a run's stream. Counts are returned as floats.

At large means, the Poisson is a corrected normal (Ahrens and Dieter 1982) and the binomial uses
Hörmann's (1993) transformed rejection. Their acceptance tests are written in Loader's (2000)
saddle-point form, because a difference of log-factorials loses every digit near 1e15.
"""

from __future__ import annotations

import math

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.native.jit.kernel import kernel
from compartmental.native.random.streams import uniform

_LEAST_FOR_REJECTION = 10.0
_TOO_LIKELY_FROM = 2.1484
_HAT_CENTRE, _HAT_START, _HAT_HEIGHT = 1.8, -0.6744, 0.1069
_LOG_TWO_PI = math.log(2 * math.pi)
_SMALL_REMAINDERS = np.array(
    [0.0] + [math.lgamma(k + 1) - k * math.log(k) + k - _LOG_TWO_PI / 2 for k in range(1, 32)]
)


@kernel(inline=True)
def _log_poisson(k: float, mean: float) -> float:
    """The logarithm of mean^k exp(-mean) / k!."""
    if k == 0:
        return -mean
    if k < len(_SMALL_REMAINDERS):
        remainder = _SMALL_REMAINDERS[int(k)]
    else:
        s = 1 / (k * k)
        remainder = math.log(k) / 2 + (1 / 12 - (1 / 360 - (1 / 1260 - s / 1680) * s) * s) / k
    return float(k - mean - k * math.log1p((k - mean) / mean) - remainder - _LOG_TWO_PI / 2)


@kernel(inline=True)
def _invert(u: float, mass: float, rise: float, fall: float) -> float:
    """Invert, at `u`, the CDF of a count with P(0) = mass and P(k) / P(k - 1) = rise / k - fall."""
    k = 0.0
    while u > mass > 0:
        u -= mass
        k += 1
        mass *= rise / k - fall
        if mass < 1e-18:  # only rounding error is left of u
            return k - 1
    return k


@kernel
def poisson(stream: Array, mean: float) -> float:
    """Draw a Poisson variate.

    Args:
        stream: The run's random stream.
        mean: A finite number. One of 0 or less gives 0 and uses no random number.

    Returns:
        The count.
    """
    if not mean > 0:
        return 0.0
    if mean < _LEAST_FOR_REJECTION:
        u = uniform(stream)
        return 0.0 if u < 1 - mean else _invert(u, math.exp(-mean), mean, 0.0)
    sd = math.sqrt(mean)
    base = np.floor(mean)
    k: float = base + np.floor(mean - base + sd * normal(stream))
    # The floored normal exceeds the Poisson mass only below the mean, and this cubic bounds the
    # excess. The candidate is nearly always accepted, so the processor predicts the branch.
    u, below = uniform(stream), mean - k
    if (k >= 0) & ((below < _TOO_LIKELY_FROM) | (6 * mean * mean * u >= below * below * below)):
        return k
    if k >= 0 and _floored_normal(k, mean) * (1 - u) <= math.exp(_log_poisson(k, mean)):
        return k
    # After a rejection, sample the Poisson mass that the normal lacks, under a Laplace envelope.
    while True:
        e, u = -math.log(uniform(stream)), 2 * uniform(stream) - 1
        z = _HAT_CENTRE + math.copysign(e, u)
        if z > _HAT_START:
            k = base + np.floor(mean - base + sd * z)
            short = math.exp(_log_poisson(k, mean)) - _floored_normal(k, mean)
            if _HAT_HEIGHT / mean * abs(u) <= short * math.exp(e):
                return k


@kernel(inline=True)
def _floored_normal(k: float, mean: float) -> float:
    """The probability of [k, k + 1] under a normal whose mean and variance are both `mean`.

    It uses a Hermite series about the midpoint, as a difference of error functions would cancel.
    """
    x2, b = (k - mean + 0.5) ** 2 / mean, 1 / (24 * mean)
    second, fourth, sixth = x2 - 1, (x2 - 6) * x2 + 3, ((x2 - 15) * x2 + 45) * x2 - 15
    series = 1 + b * (second + 0.3 * b * (fourth + b / 7 * sixth))
    return float(series * math.exp(-(x2 + _LOG_TWO_PI) / 2) / math.sqrt(mean))


@kernel
def binomial(stream: Array, n: float, p: float) -> float:
    """Draw a binomial variate. A certain outcome uses no random number.

    Args:
        stream: The run's random stream.
        n: The number of trials.
        p: The probability of success in each trial.

    Returns:
        The number of successes.
    """
    if not (n > 0 and 0 < p < 1):
        return n if p >= 1 else 0.0
    rare = min(p, 1 - p)
    if n * rare >= _LEAST_FOR_REJECTION:
        k = _binomial_by_rejection(stream, n, rare)
    else:
        k, u, odds = 0.0, uniform(stream), rare / (1 - rare)
        if u >= 1 - n * rare:
            k = min(n, _invert(u, math.exp(n * math.log1p(-rare)), (n + 1) * odds, odds))
    return k if p <= 0.5 else n - k


@kernel(inline=True)
def _binomial_by_rejection(stream: Array, n: float, p: float) -> float:
    mean = n * p
    sd = math.sqrt(mean * (1 - p))
    base = np.floor(mean)
    b = 1.15 + 2.53 * sd
    a = 0.0248 * b + 0.01 * p - 0.0873
    squeeze = 0.92 - 4.2 / b
    while True:
        u, v = uniform(stream) - 0.5, uniform(stream)
        edge = 0.5 - abs(u)
        k: float = base + np.floor((2 * a / edge + b) * u + (mean - base) + 0.5)
        if not 0 <= k <= n:
            continue
        if edge >= 0.07 and v <= squeeze:
            return k
        # A binomial mass is proportional to the Poisson masses of the successes and the failures.
        mode = np.floor((n + 1) * p)
        ratio = _log_poisson(k, mean) - _log_poisson(mode, mean)
        ratio += _log_poisson(n - k, n - mean) - _log_poisson(n - mode, n - mean)
        if math.log(v * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b)) <= ratio:
            return k


_LAYERS = 128
_TAIL = 3.442619855896652


def _ziggurat() -> Array:
    """The right edges of layers of equal area under exp(-x^2 / 2), from the base upwards."""
    height = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / height, _TAIL]
    while len(edges) < _LAYERS:
        height += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(height)))
    return np.array([*edges, 0.0])


_EDGES = _ziggurat()


@kernel
def normal(stream: Array) -> float:
    """Draw from a run's `stream` by the ziggurat of Marsaglia and Tsang (2000).

    Returns:
        A standard normal variate.
    """
    while True:
        # The leading bits pick the layer and the rest the position, so the two are independent.
        u = uniform(stream) * _LAYERS
        layer = int(u)
        outer, inner = _EDGES[layer], _EDGES[layer + 1]
        x: float = (2 * (u - layer) - 1) * outer
        if abs(x) < inner:
            return x
        while layer == 0:
            beyond = -math.log(uniform(stream)) / _TAIL
            if -2 * math.log(uniform(stream)) > beyond * beyond:
                return math.copysign(_TAIL + beyond, x)
        low, high = math.exp(-outer * outer / 2), math.exp(-inner * inner / 2)
        if low + uniform(stream) * (high - low) < math.exp(-x * x / 2):
            return x
