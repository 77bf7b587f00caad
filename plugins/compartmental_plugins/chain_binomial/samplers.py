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
    CHANCE,
    DRAWN,
    LOG_NONE,
    PENDING,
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
    """The successes in `SIZE` trials of chance `CHANCE`."""
    small, large, likely = _sort_by_mean(lanes, width, True)
    if small and (likely or not knows_none):
        for lane in range(width):
            chance = lanes[CHANCE + lane]
            p, q = rarer(chance), 1 - rarer(chance)
            log_none = lanes[SIZE + lane] * (log_ratio(q, 1.0) + ((1 - q) - p) / q)
            is_known = knows_none & (chance <= 0.5)
            lanes[LOG_NONE + lane] = select(is_known, lanes[LOG_NONE + lane] + 0.0, log_none)
    if small:
        for lane in range(width):
            n, p = lanes[SIZE + lane], rarer(lanes[CHANCE + lane])
            none, odds = exponential(lanes[LOG_NONE + lane])[0], p / (1 - p)
            _start_inversion(lanes, lane, n * p, none, (n + 1) * odds, odds)
        _invert(lanes, width)
    if large:
        until_accepted(lanes, width, BINOMIAL, large)
    for lane in range(width):
        n, k = lanes[SIZE + lane], lanes[DRAWN + lane]
        k = select(k < n, k, n)
        lanes[DRAWN + lane] = select(lanes[CHANCE + lane] > 0.5, n - k, k)


@kernel(inner=True)
def draw_poisson(lanes: Floats, width: int) -> None:
    """With the finite mean `SIZE`."""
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
    """With the shape `SIZE` and a mean of 1. It is 1 itself if the shape is 0 or infinite."""
    for lane in range(width):
        is_random = (lanes[SIZE + lane] > 0) & (lanes[SIZE + lane] < _NO_SPREAD)
        lanes[DRAWN + lane], lanes[PENDING + lane] = 1.0, select(is_random, 1.0, 0.0)
    until_accepted(lanes, width, GAMMA, width)
    # A shape under 1 was drawn as one more, and is brought down by a power of a uniform number.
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
        mean = lanes[SIZE + lane] * (rarer(lanes[CHANCE + lane]) if is_binomial else 1.0)
        is_large = mean >= LEAST_MEAN
        lanes[DRAWN + lane], lanes[PENDING + lane] = 0.0, select(is_large, 1.0, 0.0)
        small |= (mean > 0) & ~is_large
        large += int(is_large)
        likely |= lanes[CHANCE + lane] > 0.5
    return small, large, likely


@kernel(inline=True)
def _start_inversion(
    lanes: Floats, lane: int, mean: float, none: float, rise: float, fall: float
) -> None:
    """For a law with P(0) = none and P(k) / P(k - 1) = rise / k - fall."""
    is_small = (mean > 0) & (mean < LEAST_MEAN)
    lanes[_LEFT + lane] = select(is_small, uniform_in(lanes, lane, is_small), -1.0)
    lanes[_MASS + lane] = select(is_small, none, 0.0)
    lanes[_RISE + lane], lanes[_FALL + lane] = rise, -fall


@kernel(inner=True)
def _invert(lanes: Floats, width: int) -> None:
    """Take the masses off each lane's uniform number, six at a time, until nothing is left."""
    first, going = 0, True
    while going:
        going = False
        counts, steps = _six(_COUNTS, first), _six(_INVERSES, first)
        for lane in range(width):
            left, mass, k = lanes[_LEFT + lane], lanes[_MASS + lane], lanes[DRAWN + lane]
            rise, fall = lanes[_RISE + lane], lanes[_FALL + lane]
            for more in range(6):
                left -= mass
                k = select(left > 0, counts[more], k)
                mass *= pointers.multiply_add(rise, steps[more], fall)
            goes = (left > 0) & (mass > _NO_MASS)
            lanes[_LEFT + lane] = select(goes, left, -1.0)
            lanes[_MASS + lane], lanes[DRAWN + lane] = select(goes, mass, 0.0), k
            going |= goes
        first += 6


@kernel(inline=True)
def _six(table: Floats, k: int) -> tuple[float, ...]:
    """Read ahead of a loop over the lanes, which then holds them in registers."""
    at = pointer_to(table)
    return at[k], at[k + 1], at[k + 2], at[k + 3], at[k + 4], at[k + 5]
