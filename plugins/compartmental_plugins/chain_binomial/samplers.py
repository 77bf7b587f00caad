"""Exact binomial, Poisson and gamma variates, drawn for many runs at once in vector lanes.

A lane takes random numbers from its own stream, and only when it needs them, so its draws do not
depend on the others. Small means use inversion, and the rest use `rejection`.
"""

from __future__ import annotations

import numpy as np

from compartmental.native import Floats, kernel, select
from compartmental.native._bundled import (
    VECTOR_WIDTH,
    bits_of_float,
    float_of_bits,
    highest_bit,
    pointer_to,
    pointers,
)
from compartmental_plugins.chain_binomial.elementary import exponential, log_ratio
from compartmental_plugins.chain_binomial.rejection import (
    BINOMIAL,
    GAMMA,
    LEAST_MEAN,
    POISSON,
    until_accepted,
)
from compartmental_plugins.chain_binomial.sampler_rows import (
    DRAWN,
    LANES,
    LOG_NONE,
    PENDING,
    PROBABILITY,
    ROW,
    SCRATCH,
    SIZE,
    rarer,
    uniform_in,
)

_LEFT, _MASS, _RISE, _FALL = (SCRATCH + ROW * row for row in range(4))
"""For inversion: what is left of a uniform number, the next mass, and how the masses go on."""
_NO_MASS = 1e-25
"""Under any P(0) that is inverted. Where the mass falls this low, only rounding error is left."""
_INVERSES = 1 / np.arange(1.0, 200)
"""1 / k. The mass of a count with a small mean falls to `_NO_MASS` well before the last k."""
_SIX_IN_LOW_BITS = np.float64(2**52 + 6).view(np.uint64)
_NO_SPREAD = 1e24
"""From this shape on, a gamma variate is its mean to 12 digits."""


@kernel(inner=True)
def draw_binomial(lanes: Floats, width: int, knows_none: bool) -> None:
    """Draw the successes in `SIZE` trials of probability `PROBABILITY`. With `knows_none`, the row
    `LOG_NONE` already holds the log-probability of no success."""
    small, large, likely = _sort_by_mean(lanes, width, True)
    if small:
        _draw_small_binomials(lanes, width, knows_none, likely)
    if large:
        until_accepted(lanes, width, BINOMIAL, large)
    for lane in range(width):
        n, k = lanes[SIZE + lane], lanes[DRAWN + lane]
        k = select(k < n, k, n)
        lanes[DRAWN + lane] = select(lanes[PROBABILITY + lane] > 0.5, n - k, k)


@kernel(inline=True)
def _draw_small_binomials(lanes: Floats, width: int, knows_none: bool, likely: bool) -> None:
    """Draw by inversion in the lanes whose mean is small.

    The probability of no success is at least 1 minus the mean, so a uniform number under that
    gives 0 at once. If few lanes remain, they are gathered side by side in the spare half.
    """
    pending = n_pending = 0
    for lane in range(width):
        mean = lanes[SIZE + lane] * rarer(lanes[PROBABILITY + lane])
        is_small = (mean > 0) & (mean < LEAST_MEAN)
        u = uniform_in(lanes, lane, is_small)
        is_pending = is_small & (u > 1 - mean)
        lanes[_LEFT + lane] = select(is_pending, u, -1.0)
        pending |= int(is_pending) << lane
        n_pending += int(is_pending)
    if 3 * n_pending > width:
        _invert_binomials(lanes, 0, width, knows_none, likely)
    elif pending:
        end, mask = LANES, pending
        while mask:
            lane = highest_bit(mask)
            mask ^= 1 << lane
            for row in (SIZE, PROBABILITY, LOG_NONE, _LEFT, DRAWN):
                lanes[row + end] = lanes[row + lane]
            end += 1
        for lane in range(VECTOR_WIDTH):
            lanes[_LEFT + end + lane] = -1.0
        _invert_binomials(
            lanes, LANES, (end + VECTOR_WIDTH - 1) & -VECTOR_WIDTH, knows_none, likely
        )
        end = LANES
        while pending:
            lane = highest_bit(pending)
            pending ^= 1 << lane
            lanes[DRAWN + lane] = lanes[DRAWN + end]
            end += 1


@kernel(inner=True)
def _invert_binomials(lanes: Floats, first: int, end: int, knows_none: bool, likely: bool) -> None:
    """`likely` says whether any lane has p over 1/2, for which `LOG_NONE` is of no use."""
    if likely or not knows_none:
        for lane in range(first, end):
            probability = lanes[PROBABILITY + lane]
            p, q = rarer(probability), 1 - rarer(probability)
            log_none = lanes[SIZE + lane] * (log_ratio(q, 1.0) + ((1 - q) - p) / q)
            is_known = knows_none & (probability <= 0.5)
            lanes[LOG_NONE + lane] = select(is_known, lanes[LOG_NONE + lane] + 0.0, log_none)
    for lane in range(first, end):
        n, p = lanes[SIZE + lane], rarer(lanes[PROBABILITY + lane])
        odds = p / (1 - p)
        _start_inversion(lanes, lane, exponential(lanes[LOG_NONE + lane])[0], (n + 1) * odds, odds)
    _invert(lanes, first, end)


@kernel(inner=True)
def draw_poisson(lanes: Floats, width: int) -> None:
    """Draw Poisson variates with the finite means `SIZE`."""
    small, large, _ = _sort_by_mean(lanes, width, False)
    if small:
        for lane in range(width):
            mean = lanes[SIZE + lane]
            is_small = (mean > 0) & (mean < LEAST_MEAN)
            lanes[_LEFT + lane] = select(is_small, uniform_in(lanes, lane, is_small), -1.0)
            _start_inversion(lanes, lane, exponential(-mean)[0], mean, 0.0)
        _invert(lanes, 0, width)
    if large:
        until_accepted(lanes, width, POISSON, large)


@kernel(inner=True)
def draw_gamma(lanes: Floats, width: int) -> None:
    """Draw gamma variates of shape `SIZE` and mean 1. A shape of 0 or infinity gives exactly 1."""
    n_random, any_raised = 0, False
    for lane in range(width):
        is_random = (lanes[SIZE + lane] > 0) & (lanes[SIZE + lane] < _NO_SPREAD)
        lanes[DRAWN + lane] = 1.0
        lanes[PENDING + lane] = select(is_random, 1.0, 0.0)
        n_random += int(is_random)
        any_raised |= is_random & (lanes[SIZE + lane] < 1)
    until_accepted(lanes, width, GAMMA, n_random)
    if not any_raised:
        return
    # A shape under 1 was drawn as the shape plus 1. A power of a uniform number corrects that.
    for lane in range(width):
        shape = lanes[SIZE + lane]
        is_raised = (shape > 0) & (shape < 1)
        inverse = 1 / shape
        power = exponential(log_ratio(uniform_in(lanes, lane, is_raised), 1.0) * inverse)[0]
        lanes[DRAWN + lane] *= select(is_raised, power * (1 + inverse), 1.0)


@kernel(inline=True)
def _sort_by_mean(lanes: Floats, width: int, is_binomial: bool) -> tuple[bool, int, bool]:
    """Whether any lane needs inversion, how many need rejection, and whether any has p over 1/2."""
    small, large, likely = False, 0, False
    for lane in range(width):
        mean = lanes[SIZE + lane] * (rarer(lanes[PROBABILITY + lane]) if is_binomial else 1.0)
        is_large = mean >= LEAST_MEAN
        lanes[DRAWN + lane] = 0.0
        lanes[PENDING + lane] = select(is_large, 1.0, 0.0)
        small |= (mean > 0) & ~is_large
        large += int(is_large)
        likely |= lanes[PROBABILITY + lane] > 0.5
    return small, large, likely


@kernel(inline=True)
def _start_inversion(lanes: Floats, lane: int, none: float, rise: float, fall: float) -> None:
    """Set up a distribution with P(0) = none and P(k) / P(k - 1) = rise / k - fall, in a lane that
    has a uniform number in `_LEFT`. Any other lane gets no mass."""
    is_wanted = lanes[_LEFT + lane] > 0
    lanes[_MASS + lane] = select(is_wanted, none, 0.0)
    lanes[_RISE + lane] = select(is_wanted, rise, 0.0)
    lanes[_FALL + lane] = select(is_wanted, -fall, 0.0)


@kernel(inner=True)
def _invert(lanes: Floats, first: int, end: int) -> None:
    """Subtract the masses from each lane's uniform number, six at a time, until nothing is left.
    `DRAWN` counts the subtractions that leave something."""
    done, going = 0, True
    while going:
        going = False
        steps = _six(_INVERSES, done)
        for lane in range(first, end):
            left, mass = lanes[_LEFT + lane], lanes[_MASS + lane]
            rise, fall = lanes[_RISE + lane], lanes[_FALL + lane]
            # Sign bits are counted in the low bits of a float, which spares the multipliers.
            tally = _SIX_IN_LOW_BITS
            for more in range(6):
                left -= mass
                tally -= bits_of_float(left) >> np.uint64(63)
                mass *= pointers.multiply_add(rise, steps[more], fall)
            lanes[DRAWN + lane] += float_of_bits(tally) - 2.0**52
            goes = (left > 0) & (mass > _NO_MASS)
            lanes[_LEFT + lane] = select(goes, left, -1.0)
            lanes[_MASS + lane] = select(goes, mass, 0.0)
            going |= goes
        done += 6


@kernel(inline=True)
def _six(table: Floats, k: int) -> tuple[float, ...]:
    """Read ahead of a loop over the lanes, which then holds them in registers."""
    at = pointer_to(table)
    return at[k], at[k + 1], at[k + 2], at[k + 3], at[k + 4], at[k + 5]
