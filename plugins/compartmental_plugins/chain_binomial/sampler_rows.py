"""The memory that the samplers work in: a row for each quantity, with a lane for each run."""

from __future__ import annotations

from compartmental.native import Floats, kernel, next_words, select
from compartmental.native._bundled import bits_of_float, float_of_bits, uniform_of_bits

LANES = 64
"""No more than the bits of a mask."""
ROW = 2 * LANES
"""The second half of a row is spare. Lanes that must try again are gathered there."""
STREAM, DRAWN, SIZE, PROBABILITY, LOG_NONE = (ROW * row for row in (0, 4, 5, 6, 7))
"""Four rows of words; the result; n, the mean or the shape; p; and n log(1 - p) if it is known."""
PENDING, SCRATCH, SAMPLER_ROWS = (ROW * row for row in (8, 9, 15))
"""1 in the lanes that use rejection; six rows for the method at work; and where all these end."""


@kernel(inline=True)
def uniform_in(lanes: Floats, lane: int, is_wanted: bool) -> float:
    """Strictly between 0 and 1. The lane's stream moves on only if the number is wanted."""
    a = bits_of_float(lanes[STREAM + lane])
    b = bits_of_float(lanes[STREAM + ROW + lane])
    c = bits_of_float(lanes[STREAM + 2 * ROW + lane])
    d = bits_of_float(lanes[STREAM + 3 * ROW + lane])
    words = next_words(a, b, c, d)
    lanes[STREAM + lane] = float_of_bits(select(is_wanted, words[1], a))
    lanes[STREAM + ROW + lane] = float_of_bits(select(is_wanted, words[2], b))
    lanes[STREAM + 2 * ROW + lane] = float_of_bits(select(is_wanted, words[3], c))
    lanes[STREAM + 3 * ROW + lane] = float_of_bits(select(is_wanted, words[4], d))
    return float(uniform_of_bits(words[0]))


@kernel(inline=True)
def rarer(p: float) -> float:
    """Binomials count the rarer of the two outcomes."""
    return float(select(p > 0.5, 1 - p, p))
