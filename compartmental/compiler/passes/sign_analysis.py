"""Prove that a formula is 0 whenever some states are empty, whatever the other counts are."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from compartmental.expressions.functions import EVERYTHING
from compartmental.expressions.tree import Call, Expr, Number, Slot

Range = tuple[float, float]
NOTHING = (0.0, 0.0)
COUNT = (0.0, math.inf)
ANYTHING = (-math.inf, math.inf)
_KEEP_SIGN = ("*", "/", "share", "weigh", "^", "sqrt")
_RISING: dict[str, Callable[..., float]] = {"+": sum, "min": min, "max": max}


def value_range(expr: Expr, of_slot: Callable[[int], Range]) -> Range:
    """Bounds on an expression, wherever it is not NaN. They are tight only about its sign."""
    if isinstance(expr, Number):
        return expr.value, expr.value
    if isinstance(expr, Slot):
        return of_slot(expr.index)
    assert isinstance(expr, Call)
    name = expr.function
    parts = [value_range(each, of_slot) for each in expr.arguments]
    if (name in ("*", "and", "weigh") and NOTHING in parts) or (
        name in ("/", "share") and parts[0] == NOTHING
    ):
        return NOTHING
    if all(low == high for low, high in parts):
        with np.errstate(all="ignore"):
            value = float(EVERYTHING[name](*(np.float64(low) for low, _ in parts)))
        return (value, value) if math.isfinite(value) else ANYTHING
    lows, highs = zip(*parts, strict=True)
    if name == "if":
        if lows[0] == highs[0]:
            return parts[1] if lows[0] else parts[2]
        return min(lows[1:]), max(highs[1:])
    if name == "neg":
        return -highs[0], -lows[0]
    if name in _RISING:
        return _RISING[name](lows), _RISING[name](highs)
    if name == "^" and parts[1] == NOTHING:
        return 1.0, 1.0
    return COUNT if name in _KEEP_SIGN and min(lows) >= 0 else ANYTHING
