"""The particle filter's loops over particles: to read, weigh and resample them."""

from __future__ import annotations

import math

from compartmental.expressions.evaluation import Array
from compartmental.native.jit.intrinsics import copy, pointer_to, select
from compartmental.native.jit.kernel import kernel
from compartmental.native.jit.pointers import accumulate, prefetch
from compartmental.native.simulate.runs import HEADER, STATUS, STREAM, VALID

_AHEAD = 6
"""Rows are fetched from memory so many before they are copied."""


@kernel
def choose_ancestors(
    weights: Array, offset: float, lost: Array, chosen: Array
) -> tuple[float, int]:
    """Systematic resampling (Kitagawa 1996): evenly spaced points on the line of summed weights.

    A particle on which any point falls keeps its place, so that only the others need to be
    overwritten. No loop here branches on a weight, since the processor could not foresee it.

    Args:
        weights: One for each particle, not all 0. NaN counts as 0.
        offset: A uniform draw from 0 to 1, which places the first point.
        lost: Is given the places on which no point falls. It has one more than the particles.
        chosen: Is given the particle that is to take each of those places. It is as long.

    Returns:
        The mean weight, and how many were lost.
    """
    own, places, copies = pointer_to(weights), pointer_to(lost), pointer_to(chosen)
    count, total, last = len(weights), 0.0, len(weights) - 1
    for k in range(count):
        total, copies[k] = accumulate(total, select(own[k] > 0, own[k], 0.0)), 0
    while last > 0 and not own[last] > 0:
        last -= 1
    reached, scale, before, n_lost, n_copies = 0.0, count / total, 0, 0, 0
    for k in range(count):
        reached += select(own[k] > 0, own[k], 0.0)
        points = select(k < last, min(int(reached * scale + offset), count), count)
        # Each list's next entry is overwritten until a particle belongs there.
        places[n_lost], copies[n_copies] = k, k
        n_lost += points == before
        n_copies, before = n_copies + max(points - before - 1, 0), points
    for k in range(1, n_lost):  # a particle with several copies was written for its first alone
        copies[k] = max(copies[k], copies[k - 1])
    return total / count, n_lost


@kernel(compact=True)
def copy_ancestors(rows: Array, tally: Array, lost: Array, chosen: Array) -> None:
    """Overwrite each run that was lost, except for its stream: copies go their own ways."""
    cells, sums, width, n_sums = pointer_to(rows), pointer_to(tally), rows.shape[1], tally.shape[1]
    for k in range(len(lost)):
        soon = min(k + _AHEAD, len(lost) - 1)
        for cell in range(0, width, 8):
            prefetch(cells, lost[soon] * width + cell)
            prefetch(cells, chosen[soon] * width + cell)
        source, target = pointer_to(rows[chosen[k]]), pointer_to(rows[lost[k]])
        a, b, c, d = target[STREAM], target[STREAM + 1], target[STREAM + 2], target[STREAM + 3]
        copy(target, source, width)
        target[STREAM], target[STREAM + 1], target[STREAM + 2], target[STREAM + 3] = a, b, c, d
        for cell in range(n_sums):
            sums[lost[k] * n_sums + cell] = sums[chosen[k] * n_sums + cell]


@kernel(compact=True)
def read_runs(rows: Array, terms: Array, weights: Array, tally: Array) -> int:
    """Add the runs' counts so far to the tally.

    Args:
        rows: The runs.
        terms: Rows of (channel, column of the tally).
        weights: For each term, what a firing adds.
        tally: A row for each run.

    Returns:
        How many of the runs have failed.
    """
    cells, sums, width, n_sums = pointer_to(rows), pointer_to(tally), rows.shape[1], tally.shape[1]
    failed = 0
    for k in range(len(rows)):
        failed += cells[k * width + STATUS] != VALID
    for term in range(len(weights)):
        count, column, weight = HEADER + terms[term, 0], terms[term, 1], weights[term]
        for k in range(len(rows)):
            sums[k * n_sums + column] += weight * cells[k * width + count]
    return failed


@kernel
def whole_range(values: Array, index: Array) -> tuple[float, float]:
    """The least and greatest of some integers, or NaN for both if any value is not an integer.
    `index` gets each value minus the least."""
    low, high, is_integer = 2**62, -(2**62), True
    for k in range(len(values)):
        index[k] = integer = int(values[k]) if abs(values[k]) < 2.0**53 else 0
        low, high, is_integer = (
            min(low, integer),
            max(high, integer),
            is_integer & (integer == values[k]),
        )
    for k in range(len(values)):
        index[k] -= low
    return (float(low), float(high)) if is_integer else (math.nan, math.nan)
