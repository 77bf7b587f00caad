"""One random stream for each run: xoshiro256++ (Blackman and Vigna 2021), seeded by SplitMix64.

A stream is four `uint64` words, and depends on the seed and the number of the run alone.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.native.jit.kernel import kernel

Word = Any
_U = np.uint64
_GOLDEN = _U(0x9E3779B97F4A7C15)
_FIRST, _SECOND = _U(0xBF58476D1CE4E5B9), _U(0x94D049BB133111EB)


@kernel(inline=True)
def _mix(z: Word) -> Word:
    z = (z ^ (z >> _U(30))) * _FIRST
    z = (z ^ (z >> _U(27))) * _SECOND
    return z ^ (z >> _U(31))


@kernel(inline=True)
def start_stream(stream: Array, seed: int, run: int) -> None:
    """Start a run's random stream.

    Args:
        stream: Four words, which are overwritten.
        seed: Picks a SplitMix64 sequence.
        run: The number of the run. Run `i` takes words `4 i` to `4 i + 3` of that sequence.
    """
    position = _mix(_U(seed) + _GOLDEN) + _U(4) * _U(run) * _GOLDEN
    for k in range(4):
        position += _GOLDEN
        stream[k] = _mix(position)


@kernel(inline=True)
def next_words(a: Word, b: Word, c: Word, d: Word) -> tuple[Word, Word, Word, Word, Word]:
    """Advance a stream whose four words `a`, `b`, `c` and `d` are held in separate variables.

    Returns:
        64 random bits, and the next four words.
    """
    total = a + d
    bits = ((total << _U(23)) | (total >> _U(41))) + a
    c, d = c ^ a, d ^ b
    return bits, a ^ d, b ^ c, c ^ (b << _U(17)), (d << _U(45)) | (d >> _U(19))


@kernel(inline=True)
def uniform(stream: Array) -> float:
    """Draw from a run's `stream`.

    Returns:
        A uniform number strictly between 0 and 1.
    """
    words = next_words(stream[0], stream[1], stream[2], stream[3])
    bits, stream[0], stream[1], stream[2], stream[3] = words
    return (float(np.int64(bits >> _U(12))) + 0.5) * 2.0**-52
