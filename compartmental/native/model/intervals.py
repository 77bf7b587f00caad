"""Interval arithmetic: the least and greatest value of a formula whose inputs lie in ranges.

Each bound comes from the same floating-point operation as the value, and rounding is monotone, so
the bounds hold for the computed values too. What cannot be bounded is (-inf, inf).
"""

from __future__ import annotations

import math

from compartmental.native.jit.kernel import kernel

Interval = tuple[float, float]
ANYTHING = (-math.inf, math.inf)


@kernel(inline=True)
def ordered(a: float, b: float) -> Interval:
    return (a, b) if a <= b else (b, a) if b < a else ANYTHING


@kernel(inline=True)
def _hull(a: Interval, b: Interval) -> Interval:
    return min(a[0], b[0]), max(a[1], b[1])


@kernel(inline=True)
def _truth(surely: bool, maybe: bool) -> Interval:
    return 1.0 if surely else 0.0, 1.0 if maybe else 0.0


@kernel(inline=True)
def magnitude(a: Interval) -> Interval:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


@kernel(inline=True)
def plus(a: Interval, b: Interval) -> Interval:
    return ordered(a[0] + b[0], a[1] + b[1])


@kernel(inline=True)
def times(a: Interval, b: Interval) -> Interval:
    return _hull(ordered(a[0] * b[0], a[0] * b[1]), ordered(a[1] * b[0], a[1] * b[1]))


@kernel(inline=True)
def scaled(a: Interval, factor: float) -> Interval:
    return ordered(a[0] * factor, a[1] * factor)


@kernel(inline=True)
def weighed(a: Interval, b: Interval) -> Interval:
    return (0.0, 0.0) if b[0] == 0 and b[1] == 0 else times(a, b)


@kernel(inline=True)
def divide(a: Interval, b: Interval) -> Interval:
    if b[0] == b[1]:  # as for a population that is conserved, which saves two divisions
        return ordered(a[0] / b[0], a[1] / b[0])
    if b[0] <= 0 <= b[1] and b[0] < b[1]:
        return ANYTHING
    return _hull(ordered(a[0] / b[0], a[0] / b[1]), ordered(a[1] / b[0], a[1] / b[1]))


@kernel(inline=True)
def portion(a: Interval, b: Interval) -> Interval:
    return (0.0, 0.0) if a[0] == 0 and a[1] == 0 else divide(a, b)


@kernel(inline=True)
def power(a: Interval, b: Interval) -> Interval:
    is_integer = b[0] == b[1] and b[0] == math.floor(b[0])
    if is_integer and b[0] % 2 == 0:
        a = magnitude(a)
    elif a[0] < 0 and (not is_integer or (b[0] < 0 <= a[1])):
        return ANYTHING
    low, high = _hull(ordered(a[0] ** b[0], a[0] ** b[1]), ordered(a[1] ** b[0], a[1] ** b[1]))
    # Small integer powers are computed as products, which round differently.
    return low - 1e-15 * abs(low), high + 1e-15 * abs(high)


@kernel(inline=True)
def lowest(a: Interval, b: Interval) -> Interval:
    return min(a[0], b[0]), min(a[1], b[1])


@kernel(inline=True)
def highest(a: Interval, b: Interval) -> Interval:
    return max(a[0], b[0]), max(a[1], b[1])


@kernel(inline=True)
def _reaches(a: Interval, phase: float, period: float) -> bool:
    return not (a[1] - phase) // period < -((phase - a[0]) // period)


@kernel(inline=True)
def _wave(a: Interval, ends: Interval, crest: float) -> Interval:
    low = -1.0 if _reaches(a, crest + math.pi, 2 * math.pi) else ends[0]
    return low, 1.0 if _reaches(a, crest, 2 * math.pi) else ends[1]


@kernel(inline=True)
def sine(a: Interval) -> Interval:
    return _wave(a, ordered(math.sin(a[0]), math.sin(a[1])), math.pi / 2)


@kernel(inline=True)
def cosine(a: Interval) -> Interval:
    return _wave(a, ordered(math.cos(a[0]), math.cos(a[1])), 0.0)


@kernel(inline=True)
def tangent(a: Interval) -> Interval:
    if _reaches(a, math.pi / 2, math.pi):
        return ANYTHING
    return ordered(math.tan(a[0]), math.tan(a[1]))


@kernel(inline=True)
def below(a: Interval, b: Interval) -> Interval:
    return _truth(a[1] < b[0], a[0] < b[1])


@kernel(inline=True)
def at_most(a: Interval, b: Interval) -> Interval:
    return _truth(a[1] <= b[0], a[0] <= b[1])


@kernel(inline=True)
def above(a: Interval, b: Interval) -> Interval:
    return below(b, a)


@kernel(inline=True)
def at_least(a: Interval, b: Interval) -> Interval:
    return at_most(b, a)


@kernel(inline=True)
def equal(a: Interval, b: Interval) -> Interval:
    return _truth(a[0] == a[1] == b[0] == b[1], a[0] <= b[1] and b[0] <= a[1])


@kernel(inline=True)
def untrue(a: Interval) -> Interval:
    return equal(a, (0.0, 0.0))


@kernel(inline=True)
def unequal(a: Interval, b: Interval) -> Interval:
    return untrue(equal(a, b))


@kernel(inline=True)
def both(a: Interval, b: Interval) -> Interval:
    return untrue(highest(untrue(a), untrue(b)))


@kernel(inline=True)
def either(a: Interval, b: Interval) -> Interval:
    return untrue(lowest(untrue(a), untrue(b)))


@kernel(inline=True)
def choose(condition: Interval, yes: Interval, no: Interval) -> Interval:
    is_false = untrue(condition)
    return no if is_false[0] == 1 else yes if is_false[1] == 0 else _hull(yes, no)
