"""Rejection sampling in vector lanes.

Binomial and Poisson variates use transformed rejection (Hörmann 1993, BTRS and PTRS), and the gamma
uses the log-logistic envelope of Cheng (1977). A *try* is a point drawn uniformly under the
envelope. It is accepted if its height is under the probability of the target distribution.

That probability is first estimated by a short series with a known bound on its error. The few tries
that fall within the bound are *undecided*, and are tested by the exact formula, one at a time.

Making a try and testing it are separate loops, because a processor overlaps short loops better.
"""

from __future__ import annotations

import math

import numpy as np

from compartmental.native import Floats, kernel, select
from compartmental.native._bundled import VECTOR_WIDTH, highest_bit
from compartmental_plugins.chain_binomial.elementary import (
    ROUGHNESS,
    exponential,
    log_ratio,
    rough_log_ratio,
)
from compartmental_plugins.chain_binomial.sampler_rows import (
    DRAWN,
    LANES,
    PENDING,
    PROBABILITY,
    ROW,
    SCRATCH,
    SIZE,
    rarer,
    two_uniforms_in,
    uniform_in,
)

BINOMIAL, POISSON, GAMMA = range(3)
LEAST_MEAN = 40.0
"""Below this, inversion is quicker. The bound in `binomial_series` needs 16 or more."""
_U, _V, _TRIED, _ABOVE, _BELOW, _HOME = (SCRATCH + ROW * row for row in range(6))
"""Two uniform numbers; the try, or -1 once rejected; its height, as a fraction; and whose it is."""
_REJECTED, _UNDECIDED = -1.0, -2.0
"""A try k that is undecided is kept as `_UNDECIDED - k`."""


@kernel(inner=True)
def until_accepted(lanes: Floats, width: int, distribution: int, n_pending: int) -> None:
    """Try the pending lanes until each has its variate.

    The first try is made in place if most lanes need it. Otherwise, and for later tries, the lanes
    are gathered side by side.
    """
    is_tried = 2 * n_pending > width
    pending = 0
    if n_pending == width:  # the usual case, in which no stream has to be held back
        for lane in range(width):
            lanes[_U + lane], lanes[_V + lane] = two_uniforms_in(lanes, lane)
    elif is_tried:
        for lane in range(width):
            is_pending = lanes[PENDING + lane] != 0
            lanes[_U + lane] = uniform_in(lanes, lane, is_pending)
            lanes[_V + lane] = uniform_in(lanes, lane, is_pending)
    if is_tried:
        _try(lanes, 0, width, distribution)
    for lane in range(width):
        is_pending = lanes[PENDING + lane] != 0
        tried = select(is_tried, lanes[_TRIED + lane], _REJECTED)
        lanes[DRAWN + lane] = select(is_pending, tried, lanes[DRAWN + lane] + 0.0)
        pending |= int(is_pending & (tried < 0)) << lane
    while pending:
        end = LANES
        while pending:
            lane = highest_bit(pending)
            pending ^= 1 << lane
            lanes[_U + end], lanes[_V + end] = two_uniforms_in(lanes, lane)
            lanes[SIZE + end], lanes[PROBABILITY + end] = (
                lanes[SIZE + lane],
                lanes[PROBABILITY + lane],
            )
            lanes[_HOME + end] = lane
            end = end + 1
        _try(lanes, LANES, (end + VECTOR_WIDTH - 1) & -VECTOR_WIDTH, distribution)
        spare = LANES
        while spare < end:  # a `for` would be unrolled, which slows it for a few lanes
            lane = int(lanes[_HOME + spare])
            tried = lanes[_TRIED + spare]
            lanes[DRAWN + lane] = tried
            spare = spare + 1
            pending |= int(tried < 0) << lane


@kernel(inline=True)
def _try(lanes: Floats, first: int, end: int, distribution: int) -> None:
    """Make a try of each lane's two uniform numbers, and accept or reject it."""
    if distribution == BINOMIAL:
        _try_binomial(lanes, first, end)
    elif distribution == POISSON:
        _try_poisson(lanes, first, end)
    else:
        _try_gamma(lanes, first, end)


@kernel(inner=True)
def _try_binomial(lanes: Floats, first: int, end: int) -> None:
    """Heights are relative to the probability of the mode. `a` and `b` are the paper's."""
    for lane in range(first, end):
        n = lanes[SIZE + lane]
        p = rarer(lanes[PROBABILITY + lane])
        u = lanes[_U + lane] - 0.5
        mean = n * p
        sd = math.sqrt(mean * (1 - p))
        integer_part = np.floor(mean)
        b = 1.15 + 2.53 * sd
        a = 0.0248 * b + 0.01 * p - 0.0873
        edge = 0.5 - abs(u)
        lanes[_TRIED + lane] = integer_part + np.floor(
            (2 * a / edge + b) * u + (mean - integer_part + 0.5)
        )
        lanes[_ABOVE + lane] = lanes[_V + lane] * (edge * edge) * ((2.83 * b + 5.1) * sd)
        lanes[_BELOW + lane] = b * (a + b * (edge * edge))
    any_undecided = False
    for lane in range(first, end):
        n = lanes[SIZE + lane]
        p = rarer(lanes[PROBABILITY + lane])
        k = lanes[_TRIED + lane]
        estimate, error = binomial_series(n, p, k)
        margin = estimate - rough_log_ratio(lanes[_ABOVE + lane], lanes[_BELOW + lane])
        is_possible = (k >= 0) & (k <= n) & (n * p >= LEAST_MEAN)
        any_undecided |= _test_by_series(lanes, lane, is_possible, margin, error + ROUGHNESS)
    for lane in range(first, end if any_undecided else first):
        if lanes[_TRIED + lane] <= _UNDECIDED:
            n = lanes[SIZE + lane]
            p = rarer(lanes[PROBABILITY + lane])
            k = _UNDECIDED - lanes[_TRIED + lane]
            _test_exactly(lanes, lane, k, binomial_product(n, p, k))


@kernel(inline=True)
def binomial_series(n: float, p: float, k: float) -> tuple[float, float]:
    """log(P(k) / P(mode)), and a bound on its error.

    It is a sum of log(p (n + 1 - j) / ((1 - p) j)) over the j from the mode to k. The sums of
    log(j) and of log(n + 1 - j) are each expanded about their middle term. With s for half the
    distance over that term, each lacks distance * (s^2 / 6 + s^4 / 20 + ...). The error allows for
    the rest of that series, and for taking a sum as an integral.
    """
    mode = np.floor((n + 1) * p)
    distance = k - mode
    middle = 0.5 * (k + mode + 1)
    other = n + 1 - middle
    inverse = 1 / (middle * other)
    first, second = (other * inverse) ** 2, (middle * inverse) ** 2
    reach = 0.25 * distance * distance
    span = reach * (first + second)
    first_order = rough_log_ratio(p * other, (1 - p) * middle)
    curvature = reach * (first - second) * (1 / 6 + 0.05 * span)
    error = 0.1 * (first + second) + 0.14 * span**3 + ROUGHNESS * abs(first_order)
    return distance * (first_order + curvature), abs(distance) * error


@kernel(inline=True)
def binomial_product(n: float, p: float, k: float) -> float:
    """P(k) / P(mode), a term at a time."""
    mode = np.floor((n + 1) * p)
    j = min(k, mode)
    product = 1.0
    while j < max(k, mode):
        j += 1
        product *= p * (n + 1 - j) / ((1 - p) * j)
    return product if k > mode else 1 / product


@kernel(inner=True)
def _try_poisson(lanes: Floats, first: int, end: int) -> None:
    """Heights are multiplied by sqrt(2 pi (k + 1)), which saves a logarithm."""
    for lane in range(first, end):
        mean = lanes[SIZE + lane]
        u = lanes[_U + lane] - 0.5
        b = 0.931 + 2.53 * math.sqrt(mean)
        integer_part = np.floor(mean)
        a = 0.02483 * b - 0.059
        edge = 0.5 - abs(u)
        k = lanes[_TRIED + lane] = integer_part + np.floor(
            (2 * a / edge + b) * u + (mean - integer_part + 0.43)
        )
        scale = (1.1239 * (b - 3.4) + 1.1328) * math.sqrt(2 * math.pi * abs(k + 1))
        lanes[_ABOVE + lane] = lanes[_V + lane] * (edge * edge) * scale
        lanes[_BELOW + lane] = (b - 3.4) * (a + b * (edge * edge))
    any_undecided = False
    for lane in range(first, end):
        mean, k = lanes[SIZE + lane], lanes[_TRIED + lane]
        estimate, error = poisson_series(mean, k)
        margin = estimate - log_ratio(lanes[_ABOVE + lane], lanes[_BELOW + lane])
        any_undecided |= _test_by_series(
            lanes, lane, (k >= 0) & (mean >= LEAST_MEAN), margin, error
        )
    for lane in range(first, end if any_undecided else first):
        if lanes[_TRIED + lane] <= _UNDECIDED:
            mean = lanes[SIZE + lane]
            k = _UNDECIDED - lanes[_TRIED + lane]
            mass = math.exp(k * math.log(mean) - mean - math.lgamma(k + 1))
            _test_exactly(lanes, lane, k, mass * math.sqrt(2 * math.pi * (k + 1)))


@kernel(inline=True)
def poisson_series(mean: float, k: float) -> tuple[float, float]:
    """log(P(k) sqrt(2 pi (k + 1))) by Stirling's series, and a bound on its error."""
    inverse = 1 / (k + 1)
    return (k + 1 - mean) - k * log_ratio(k + 1, mean) - inverse * (1 / 12), inverse**3 * (1 / 360)


@kernel(inline=True)
def _test_by_series(
    lanes: Floats, lane: int, is_possible: bool, margin: float, error: float
) -> bool:
    """Accept or reject a try whose log(probability / height) is `margin`, to within `error`.
    Returns whether it is undecided."""
    k = lanes[_TRIED + lane]
    is_undecided = is_possible & (abs(margin) < error)
    verdict = select(is_possible & (margin >= 0), k, _REJECTED)
    lanes[_TRIED + lane] = select(is_undecided, _UNDECIDED - k, verdict)
    return is_undecided


@kernel(inline=True)
def _test_exactly(lanes: Floats, lane: int, k: float, probability: float) -> None:
    is_under = lanes[_ABOVE + lane] <= probability * lanes[_BELOW + lane]
    lanes[_TRIED + lane] = k if is_under else _REJECTED


@kernel(inner=True)
def _try_gamma(lanes: Floats, first: int, end: int) -> None:
    """Try gamma variates, divided by their mean. A shape under 1 is drawn as the shape plus 1."""
    for lane in range(first, end):
        u = lanes[_U + lane]
        shape = _raised(lanes[SIZE + lane])
        logit = log_ratio(u, 1 - u)
        lanes[_TRIED + lane] = logit * (1 / math.sqrt(2 * shape - 1))
        lanes[_ABOVE + lane] = log_ratio(4 * u * u * lanes[_V + lane], 1.0) - logit
    for lane in range(first, end):
        x = lanes[_TRIED + lane]
        variate, excess = exponential(x)
        is_under = lanes[_ABOVE + lane] <= _raised(lanes[SIZE + lane]) * (x - excess)
        lanes[_TRIED + lane] = select(is_under, variate, _REJECTED)


@kernel(inline=True)
def _raised(shape: float) -> float:
    return float(select(shape < 1, shape + 1, shape))
