"""The stages of a gradient that apply an estimated waiting time, each with its adjoint.

Both are stages of the kind `KERNEL`. A negative `position` asks for the backward pass.
"""

from __future__ import annotations

import math

from compartmental.expressions.evaluation import Array
from compartmental.native.jit.kernel import kernel
from compartmental.native.jit.pointers import accumulate, advanced

FIXED, GAMMA, LOGNORM, WEIBULL = range(4)
_ROUNDING = 1e-16
_NEGLIGIBLE = 1e-13
_MOST_TERMS = 100_000
_SHAPE_STEP = 2e-5


def integrate_cdf(f: Array, g: Array, table: Array, position: int) -> None:
    """Compute the integrated CDF of a waiting time, and its CDF, at some times.

    The table has the family; the number of times; the first slots of the times, the integrals and
    the CDFs; the slots of the shape, the location and the scale; and whether the shape is active.
    The derivative by the shape has no closed form, and is a central difference.
    """
    at = position if position >= 0 else ~position
    family = table[at]
    times = table[at + 2]
    integrals = table[at + 3]
    cdfs = table[at + 4]
    shape = f[table[at + 5]]
    loc = f[table[at + 6]]
    scale = f[table[at + 7]]
    if not (shape > 0 and scale > 0 and loc >= 0):
        shape = loc = math.nan
    step = _SHAPE_STEP * shape
    constant = _constant(family, shape)
    above = _constant(family, shape + step)
    below = _constant(family, shape - step)
    for k in range(table[at + 1]):
        z = (f[times + k] - loc) / scale
        if position >= 0:
            integral, cdf = _standard(family, shape, constant, z)
            f[integrals + k] = scale * integral
            f[cdfs + k] = cdf
            continue
        adjoint = g[integrals + k]
        if adjoint == 0 or z <= 0:
            continue
        g[table[at + 6]] -= adjoint * f[cdfs + k]
        g[table[at + 7]] += adjoint * (f[integrals + k] / scale - z * f[cdfs + k])
        if table[at + 8]:
            higher = _standard(family, shape + step, above, z)[0]
            lower = _standard(family, shape - step, below, z)[0]
            g[table[at + 5]] += adjoint * scale * (higher - lower) / (2 * step)


def convolve(f: Array, g: Array, table: Array, position: int) -> None:
    """Delay cumulative counts at evenly spaced times.

    The table has the number of times, and the first slots of the counts, the weights, the CDF at
    each lag, and the result.
    """
    at = position if position >= 0 else ~position
    n = table[at]
    counts = advanced(f, table[at + 1])
    weights = advanced(f, table[at + 2])
    cdfs = advanced(f, table[at + 3])
    n_lags = 1
    while n_lags < n and not cdfs[n_lags - 1] > 1 - _NEGLIGIBLE:
        n_lags += 1
    if position >= 0:
        result = advanced(f, table[at + 4])
        for i in range(n):
            result[i] = 0.0
        for lag in range(n_lags):
            weight = weights[lag]
            shifted = advanced(result, lag)
            for i in range(n - lag):
                shifted[i] += weight * counts[i]
        return
    count_adjoints = advanced(g, table[at + 1])
    for lag in range(n_lags):
        weight = weights[lag]
        adjoints = advanced(g, table[at + 4] + lag)
        total = 0.0
        for i in range(n - lag):
            total = accumulate(total, adjoints[i] * counts[i])
        for i in range(n - lag):
            count_adjoints[i] += weight * adjoints[i]
        g[table[at + 2] + lag] += total


@kernel(inner=True)
def _constant(family: int, shape: float) -> float:
    """The part of `_standard` that does not depend on the time."""
    if family == LOGNORM:
        return math.exp(shape * shape / 2)
    return math.lgamma(1 + (1 / shape if family == WEIBULL else shape))


@kernel(inner=True)
def _standard(family: int, shape: float, constant: float, z: float) -> tuple[float, float]:
    """The integrated CDF and the CDF of a family with location 0 and scale 1."""
    if not z > 0:
        return 0.0 * z, 0.0
    if family == FIXED:
        return z, 1.0
    if family == LOGNORM:
        score = math.log(z) / shape
        cdf = 0.5 * math.erfc(-score / math.sqrt(2.0))
        return z * cdf - constant * 0.5 * math.erfc((shape - score) / math.sqrt(2.0)), cdf
    if family == WEIBULL:
        power = min(z**shape, 1e300)
        cdf = -math.expm1(-power)
        share_of_mean = _incomplete_gamma(1 / shape, constant, power)[1]
        return z * cdf - math.exp(constant) * share_of_mean, cdf
    cdf, share_of_mean = _incomplete_gamma(shape, constant, z)
    return z * cdf - shape * share_of_mean, cdf


@kernel(inner=True)
def _incomplete_gamma(a: float, log_factorial: float, x: float) -> tuple[float, float]:
    """The regularised lower incomplete gamma function at a and at a + 1.

    It is a power series below the mean, and Legendre's continued fraction above it.
    `log_factorial` is lgamma(a + 1).
    """
    log_difference = a * math.log(x) - x - log_factorial
    if x > a + 1 and log_difference < -45:
        return 1.0, 1.0
    difference = math.exp(log_difference)
    if x <= a + 1:
        term = 1.0
        total = 0.0
        for k in range(1, _MOST_TERMS):
            term *= x / (a + k)
            total += term
            if term <= _ROUNDING * total:
                break
        return difference * (1 + total), difference * total
    # The ratios of successive numerators and denominators give each convergent from the last.
    partial = x + 1 - a
    fraction = numerators = partial
    denominators = 0.0
    for k in range(1, _MOST_TERMS):
        partial += 2
        factor = k * (a - k)
        denominators = 1 / (partial + factor * denominators)
        numerators = partial + factor / numerators
        change = numerators * denominators
        fraction *= change
        if abs(change - 1) <= 4 * _ROUNDING:
            break
    lower = 1 - a * difference / fraction
    return lower, lower - difference
