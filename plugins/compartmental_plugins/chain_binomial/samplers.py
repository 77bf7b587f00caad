"""Exact binomial, Poisson and gamma variates, drawn for many runs at once in vector lanes.

A lane takes random numbers from its own stream, and only when it needs them, so its draws do not
depend on the others. Small means use inversion, and the rest use `rejection`.
"""

from __future__ import annotations

import numpy as np

from compartmental.native import Floats, kernel, select
from compartmental.native._bundled import pointer_to, pointers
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
_COUNTS = np.arange(1.0, 200)
"""The mass of a count with a small mean falls to `_NO_MASS` well before the last of these."""
_INVERSES = 1 / _COUNTS
_NO_SPREAD = 1e24
"""From this shape on, a gamma variate is its mean to 12 digits."""


@kernel(inner=True)
def draw_binomial(lanes: Floats, width: int, knows_none: bool) -> None:
    """Draw the successes in `SIZE` trials of probability `PROBABILITY`. With `knows_none`, the row
    `LOG_NONE` already holds the log-probability of no success."""
    small, large, likely = _sort_by_mean(lanes, width, True)
    if small and (likely or not knows_none):
        for lane in range(width):
            probability = lanes[PROBABILITY + lane]
            p = rarer(probability)
            q = 1 - rarer(probability)
            log_none = lanes[SIZE + lane] * (log_ratio(q, 1.0) + ((1 - q) - p) / q)
            is_known = knows_none & (probability <= 0.5)
            lanes[LOG_NONE + lane] = select(is_known, lanes[LOG_NONE + lane] + 0.0, log_none)
    if small:
        for lane in range(width):
            n = lanes[SIZE + lane]
            p = rarer(lanes[PROBABILITY + lane])
            none = exponential(lanes[LOG_NONE + lane])[0]
            odds = p / (1 - p)
            _start_inversion(lanes, lane, n * p, none, (n + 1) * odds, odds)
        _invert(lanes, width)
    if large:
        until_accepted(lanes, width, BINOMIAL, large)
    for lane in range(width):
        n, k = lanes[SIZE + lane], lanes[DRAWN + lane]
        k = select(k < n, k, n)
        lanes[DRAWN + lane] = select(lanes[PROBABILITY + lane] > 0.5, n - k, k)


@kernel(inner=True)
def draw_poisson(lanes: Floats, width: int) -> None:
    """Draw Poisson variates with the finite means `SIZE`."""
    small, large, _ = _sort_by_mean(lanes, width, False)
    if small:
        for lane in range(width):
            mean = lanes[SIZE + lane]
            _start_inversion(lanes, lane, mean, exponential(-mean)[0], mean, 0.0)
        _invert(lanes, width)
    if large:
        until_accepted(lanes, width, POISSON, large)


@kernel(inner=True)
def draw_gamma(lanes: Floats, width: int) -> None:
    """Draw gamma variates of shape `SIZE` and mean 1. A shape of 0 or infinity gives exactly 1."""
    for lane in range(width):
        is_random = (lanes[SIZE + lane] > 0) & (lanes[SIZE + lane] < _NO_SPREAD)
        lanes[DRAWN + lane] = 1.0
        lanes[PENDING + lane] = select(is_random, 1.0, 0.0)
    until_accepted(lanes, width, GAMMA, width)
    # A shape under 1 was drawn as the shape plus 1. A power of a uniform number corrects that.
    for lane in range(width):
        shape = lanes[SIZE + lane]
        is_raised = (shape > 0) & (shape < 1)
        power = exponential(log_ratio(uniform_in(lanes, lane, is_raised), 1.0) / shape)[0]
        lanes[DRAWN + lane] *= select(is_raised, power * (shape + 1) / shape, 1.0)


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
def _start_inversion(
    lanes: Floats, lane: int, mean: float, none: float, rise: float, fall: float
) -> None:
    """For a distribution with P(0) = none and P(k) / P(k - 1) = rise / k - fall."""
    is_small = (mean > 0) & (mean < LEAST_MEAN)
    lanes[_LEFT + lane] = select(is_small, uniform_in(lanes, lane, is_small), -1.0)
    lanes[_MASS + lane] = select(is_small, none, 0.0)
    lanes[_RISE + lane] = rise
    lanes[_FALL + lane] = -fall


@kernel(inner=True)
def _invert(lanes: Floats, width: int) -> None:
    """Take the masses off each lane's uniform number, six at a time, until nothing is left."""
    first, going = 0, True
    while going:
        going = False
        counts, steps = _six(_COUNTS, first), _six(_INVERSES, first)
        for lane in range(width):
            left = lanes[_LEFT + lane]
            mass = lanes[_MASS + lane]
            k = lanes[DRAWN + lane]
            rise, fall = lanes[_RISE + lane], lanes[_FALL + lane]
            for more in range(6):
                left -= mass
                k = select(left > 0, counts[more], k)
                mass *= pointers.multiply_add(rise, steps[more], fall)
            goes = (left > 0) & (mass > _NO_MASS)
            lanes[_LEFT + lane] = select(goes, left, -1.0)
            lanes[_MASS + lane] = select(goes, mass, 0.0)
            lanes[DRAWN + lane] = k
            going |= goes
        first += 6


@kernel(inline=True)
def _six(table: Floats, k: int) -> tuple[float, ...]:
    """Read ahead of a loop over the lanes, which then holds them in registers."""
    at = pointer_to(table)
    return at[k], at[k + 1], at[k + 2], at[k + 3], at[k + 4], at[k + 5]
