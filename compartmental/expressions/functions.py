"""Every operator and function, with all that the rest of the program needs to know about it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

MANY = 10**9


@dataclass(frozen=True)
class Function:
    compute: Callable[..., Any]
    """On NumPy arrays; one that takes `MANY` arguments is folded over pairs."""
    source: str
    """For Numba, with {0}, {1}, {2} as the arguments."""
    partials: tuple[str, ...] = ()
    """The partial derivatives, in this language, of arguments a and b. A step function has none,
    nor has one for which `derivative` has its own rule."""
    interval: str = "monotone"
    """The rule in `native.intervals` that bounds it."""
    least: int = 1
    most: int = 1

    def __call__(self, *arguments: Any) -> Any:
        return reduce(self.compute, arguments) if self.most == MANY else self.compute(*arguments)


def _pair(compute: Callable[..., Any], source: str, interval: str, *partials: str) -> Function:
    return Function(compute, source, partials, interval, 2, 2)


def _fold(compute: Callable[..., Any], source: str, interval: str) -> Function:
    return Function(compute, source, (), interval, 2, MANY)


def _comparison(compute: Callable[..., Any], sign: str, interval: str) -> Function:
    return _pair(lambda a, b: compute(a, b) * 1.0, f"flag({{0}} {sign} {{1}})", interval)


def _plain(
    compute: Callable[..., Any], name: str, partial: str, rule: str = "monotone"
) -> Function:
    return Function(compute, f"math.{name}({{0}})", (partial,), rule)


def _factorial(x: float) -> float:
    return math.nan if not x >= 0 else math.inf if x > 170 else math.gamma(x + 1)


def _spectral_radius(matrices: Any) -> Any:
    """For each case along the last axis, the largest modulus of an eigenvalue."""
    rows = math.isqrt(matrices[..., 0].size)
    stack = np.moveaxis(matrices.reshape(rows, rows, -1), -1, 0)
    finite = np.isfinite(stack).all(axis=(1, 2))
    radii = np.abs(np.linalg.eigvals(np.where(finite[:, None, None], stack, 0))).max(axis=1)
    return np.where(finite, radii, np.nan)


def _look_up(is_linear: bool, t: Any, times: Any, values: Any) -> Any:
    """A table's value at time `t`. Cases run along the last axis, and rows along the one before."""
    batch = max(np.shape(t)[-1], times.shape[-1], values.shape[-1])
    if times.shape[-1] == 1:
        passed = np.searchsorted(times[:, 0], np.broadcast_to(t, batch), "right")
    else:
        passed = (times <= t).sum(axis=0)
    cases = np.arange(batch)
    times = np.broadcast_to(times, (len(times), batch))
    values = np.broadcast_to(values, (*values.shape[:-1], batch))
    before = np.maximum(passed - 1, 0)
    value = values[..., before, cases]
    if not is_linear:
        return value
    after = np.minimum(passed, len(times) - 1)
    elapsed = (t - times[before, cases]) / (times[after, cases] - times[before, cases])
    return value + (values[..., after, cases] - value) * np.where(after > before, elapsed, 0)


COMPARISONS = {
    "<": _comparison(np.less, "<", "below"),
    "<=": _comparison(np.less_equal, "<=", "at_most"),
    ">": _comparison(np.greater, ">", "above"),
    ">=": _comparison(np.greater_equal, ">=", "at_least"),
    "==": _comparison(np.equal, "==", "equal"),
    "!=": _comparison(np.not_equal, "!=", "unequal"),
}

OPERATORS = COMPARISONS | {
    "+": _fold(np.add, "({0} + {1})", "plus"),
    "*": _fold(np.multiply, "({0} * {1})", "times"),
    "neg": Function(np.negative, "(-{0})"),
    "/": _pair(np.divide, "({0} / {1})", "divide", "1 / b", "-a / b / b"),
    "^": _pair(
        np.power,
        "({0} ** {1})",
        "power",
        "if(b == 0, 0, b * a ^ (b - 1))",
        "if(a == 0, 0, log(a) * a ^ b)",
    ),
    "and": _fold(lambda a, b: ((a != 0) & (b != 0)) * 1.0, "flag(({0} != 0) & ({1} != 0))", "both"),
    "or": _fold(
        lambda a, b: ((a != 0) | (b != 0)) * 1.0, "flag(({0} != 0) | ({1} != 0))", "either"
    ),
    "not": Function(lambda a: (a == 0) * 1.0, "flag({0} == 0)", (), "untrue"),
    # The compiler's own: a quotient that is 0 for an empty population, and a product that is 0
    # when its second factor is, even if the first (a large derivative, say) is infinite.
    "share": _pair(
        lambda a, b: np.where(a == 0, 0.0, np.divide(a, b)),
        "share({0}, {1})",
        "portion",
        "if(b == 0, 0, 1 / b)",
        "if(b == 0, 0, -a / b / b)",
    ),
    "weigh": _pair(
        lambda a, b: np.where(b == 0, 0.0, a * b),
        "weigh({0}, {1})",
        "times",
        "b",
        "if(abs(a) < .inf, a, 0)",
    ),
}

FUNCTIONS = {
    "if": Function(
        lambda condition, a, b: np.where(condition != 0, a, b),
        "select({0} != 0, {1}, {2})",
        (),
        "choose",
        3,
        3,
    ),
    "min": _fold(np.minimum, "smaller({0}, {1})", "lowest"),
    "max": _fold(np.maximum, "larger({0}, {1})", "highest"),
    "abs": Function(np.abs, "abs({0})", ("if(a < 0, -1, 1)",), "valley"),
    "floor": Function(np.floor, "np.floor({0})"),
    "ceil": Function(np.ceil, "np.ceil({0})"),
    "round": Function(lambda a: np.floor(a + 0.5), "np.floor({0} + 0.5)"),
    "sign": Function(np.sign, "np.sign({0})"),
    # The compiler writes `mod` out in terms of `floor`, so that its jumps are found.
    "mod": _pair(lambda a, b: a - b * np.floor(np.divide(a, b)), "", ""),
    "sqrt": _plain(np.sqrt, "sqrt", "0.5 / sqrt(a)"),
    "exp": _plain(np.exp, "exp", "exp(a)"),
    "expm1": _plain(np.expm1, "expm1", "exp(a)"),
    "log": _plain(np.log, "log", "1 / a"),
    "log1p": _plain(np.log1p, "log1p", "1 / (1 + a)"),
    "log2": Function(np.log2, "np.log2({0})", ("1 / (a * log(2))",)),
    "log10": _plain(np.log10, "log10", "1 / (a * log(10))"),
    "sin": _plain(np.sin, "sin", "cos(a)", "sine"),
    "cos": _plain(np.cos, "cos", "-sin(a)", "cosine"),
    "tan": _plain(np.tan, "tan", "1 + tan(a) ^ 2", "tangent"),
    "asin": _plain(np.arcsin, "asin", "1 / sqrt(1 - a ^ 2)"),
    "acos": _plain(np.arccos, "acos", "-1 / sqrt(1 - a ^ 2)"),
    "atan": _plain(np.arctan, "atan", "1 / (1 + a ^ 2)"),
    "sinh": _plain(np.sinh, "sinh", "cosh(a)"),
    "cosh": _plain(np.cosh, "cosh", "sinh(a)", "valley"),
    "tanh": _plain(np.tanh, "tanh", "1 - tanh(a) ^ 2"),
    "asinh": _plain(np.arcsinh, "asinh", "1 / sqrt(a ^ 2 + 1)"),
    "acosh": _plain(np.arccosh, "acosh", "1 / sqrt(a ^ 2 - 1)"),
    "atanh": _plain(np.arctanh, "atanh", "1 / (1 - a ^ 2)"),
    "erf": _plain(np.vectorize(math.erf, otypes=[float]), "erf", "2 / sqrt(pi) * exp(-a ^ 2)"),
    # The parser applies `floor` to its argument, which makes it a step function.
    "factorial": Function(np.vectorize(_factorial, otypes=[float]), "factorial({0})"),
}

ALIASES = {"ln": "log", "pow": "^", "ceiling": "ceil"}
SPECTRAL_RADIUS = "spectral_radius"
"""Takes the name of a matrix. It is computed before a run, so it has no source."""
LOOK_UPS = {"step": "#step table", "linear": "#linear table"}
"""The compiler's own functions of the time and of a table's two arrays, by interpolation. Kernels
read tables themselves, so these have no source either."""


def _special(name: str, *arguments: Any) -> Any:
    from scipy import special

    return getattr(special, name)(*arguments)


def _log_rising(a: Any, b: Any) -> Any:
    some = np.where(b == 0, 1, b)
    return np.where(b == 0, 0.0, _special("gammaln", some) - _special("betaln", a, some))


SPECIAL = {
    "lgamma": Function(partial(_special, "gammaln"), "math.lgamma({0})", ("digamma(a)",)),
    "digamma": Function(partial(_special, "digamma"), "special.digamma({0})"),
    "log_rising": _pair(
        _log_rising,
        "special.log_rising({0}, {1})",
        "",
        "digamma_difference(a, b)",
        "digamma(a + b)",
    ),
    "digamma_difference": _pair(
        lambda a, b: _special("digamma", a + b) - _special("digamma", a),
        "special.digamma_difference({0}, {1})",
        "",
    ),
    "log_normal_cdf": Function(
        partial(_special, "log_ndtr"),
        "special.log_normal_cdf({0})",
        ("exp(-a ^ 2 / 2 - log_normal_cdf(a)) / sqrt(2 * pi)",),
    ),
}
"""What a log-density may call besides `FUNCTIONS`. In a tree their names begin with `#`. The two
digamma functions serve only as derivatives, and have none themselves."""

EVERYTHING = {
    **{f"#{name}": function for name, function in SPECIAL.items()},
    **OPERATORS,
    **FUNCTIONS,
    SPECTRAL_RADIUS: Function(_spectral_radius, ""),
    **{name: Function(partial(_look_up, how == "linear"), "") for how, name in LOOK_UPS.items()},
}
JUMPS = frozenset(COMPARISONS) | {"floor", "ceil", "round", "sign"}
"""What can make an expression discontinuous."""
WORDS = frozenset({"and", "or", "not", "if", "for", "in", "sum", "pi"})
