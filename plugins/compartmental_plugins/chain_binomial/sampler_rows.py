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
_ZEROS = PENDING + LANES
"""The spare half of that row, which is never written."""


@kernel(inline=True)
def uniform_in(lanes: Floats, lane: int, is_wanted: bool) -> float:
    """Strictly between 0 and 1. The lane's stream moves on only if the number is wanted."""
    a = bits_of_float(lanes[STREAM + lane])
    b = bits_of_float(lanes[STREAM + ROW + lane])
    c = bits_of_float(lanes[STREAM + 2 * ROW + lane])
    d = bits_of_float(lanes[STREAM + 3 * ROW + lane])
    words = next_words(a, b, c, d)
    # Without this 0, which it cannot see, LLVM would use masked stores. Those are slow on AMD.
    zero = bits_of_float(lanes[_ZEROS + lane])
    lanes[STREAM + lane] = float_of_bits(select(is_wanted, words[1], a) ^ zero)
    lanes[STREAM + ROW + lane] = float_of_bits(select(is_wanted, words[2], b) ^ zero)
    lanes[STREAM + 2 * ROW + lane] = float_of_bits(select(is_wanted, words[3], c) ^ zero)
    lanes[STREAM + 3 * ROW + lane] = float_of_bits(select(is_wanted, words[4], d) ^ zero)
    return float(uniform_of_bits(words[0]))


@kernel(inline=True)
def two_uniforms_in(lanes: Floats, lane: int) -> tuple[float, float]:
    """The same numbers as two calls of `uniform_in` that want them, in fewer operations."""
    a, b = bits_of_float(lanes[STREAM + lane]), bits_of_float(lanes[STREAM + ROW + lane])
    c = bits_of_float(lanes[STREAM + 2 * ROW + lane])
    d = bits_of_float(lanes[STREAM + 3 * ROW + lane])
    first, a, b, c, d = next_words(a, b, c, d)
    second, a, b, c, d = next_words(a, b, c, d)
    lanes[STREAM + lane] = float_of_bits(a)
    lanes[STREAM + ROW + lane] = float_of_bits(b)
    lanes[STREAM + 2 * ROW + lane] = float_of_bits(c)
    lanes[STREAM + 3 * ROW + lane] = float_of_bits(d)
    return uniform_of_bits(first), uniform_of_bits(second)


@kernel(inline=True)
def rarer(p: float) -> float:
    """Binomials count the rarer of the two outcomes."""
    return float(select(p > 0.5, 1 - p, p))
