"""Evaluate and differentiate a tape: a list of scalar operations that is data and not code.

The priors and transforms of a fit are a tape, so one compiled interpreter serves every fit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from compartmental.native.jit.intrinsics import pointer_to
from compartmental.native.jit.kernel import kernel
from compartmental.native.jit.records import Floats, Integers, Record

OPERATIONS = (
    *("add", "multiply", "subtract", "divide", "exp", "log", "log1p", "expm1", "sqrt", "power"),
    *("expit", "softplus", "gammaln", "log_ndtr", "arctan", "maximum"),
)
"""The name of each operation in NumPy or SciPy. Its position here is its code on a tape."""
_ADD, _MULTIPLY, _SUBTRACT, _DIVIDE, _EXP, _LOG, _LOG1P, _EXPM1, _SQRT, _POWER = range(10)
_EXPIT, _SOFTPLUS, _GAMMALN, _LOG_NDTR, _ARCTAN = range(10, 15)
_LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
_ROOT_HALF = math.sqrt(0.5)


@dataclass(frozen=True)
class Tape(Record):
    """`values` holds the inputs, then the constants, and then the result of each operation."""

    first_result: int
    codes: Integers
    left: Integers
    """For each operation, the position of its first operand in `values`."""
    right: Integers
    """The position of its second operand. An operation with only one repeats it."""
    outputs: Integers
    values: Floats
    by_left: Floats
    """For each operation, the partial derivative of its result by its first operand."""
    by_right: Floats
    adjoints: Floats
    """For each of `values`, the derivative of the final result by it."""


@kernel(inline=True)
def _digamma(x: float) -> float:
    """For x > 0, by the recurrence and then the asymptotic series."""
    if not x > 0:
        return math.nan
    total = 0.0
    while x < 10:
        total -= 1 / x
        x += 1
    y = 1 / (x * x)
    series = y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y * (1 / 240 - y / 132))))
    return total + math.log(x) - 0.5 / x - series


@kernel(inline=True)
def _log_normal_cdf(x: float) -> float:
    if x > -30:
        return math.log(0.5 * math.erfc(-x * _ROOT_HALF))
    y = 1 / (x * x)
    series = 1 - y * (1 - 3 * y * (1 - 5 * y * (1 - 7 * y)))
    return -0.5 * x * x - _LOG_ROOT_TAU + math.log(series / -x)


@kernel(inner=True, compact=True)
def run_forward(tape: Tape) -> None:
    """Compute the results and their partial derivatives from the inputs, and clear the adjoints."""
    values = pointer_to(tape.values)
    for k in range(len(tape.codes)):
        code = pointer_to(tape.codes)[k]
        a = values[pointer_to(tape.left)[k]]
        b = values[pointer_to(tape.right)[k]]
        by_b = 0.0
        if code == _ADD:
            result, by_a, by_b = a + b, 1.0, 1.0
        elif code == _MULTIPLY:
            result, by_a, by_b = a * b, b, a
        elif code == _SUBTRACT:
            result, by_a, by_b = a - b, 1.0, -1.0
        elif code == _DIVIDE:
            result, by_a, by_b = a / b, 1 / b, -a / b / b
        elif code == _EXP:
            result = by_a = math.exp(a)
        elif code == _LOG:
            result, by_a = math.log(a), 1 / a
        elif code == _LOG1P:
            result, by_a = math.log1p(a), 1 / (1 + a)
        elif code == _EXPM1:
            result, by_a = math.expm1(a), math.exp(a)
        elif code == _SQRT:
            result, by_a = math.sqrt(a), 0.5 / math.sqrt(a)
        elif code == _POWER:
            result, by_a = a**b, b * a ** (b - 1)
            by_b = result * math.log(a) if a > 0 else 0.0
        elif code == _EXPIT:
            result = 1 / (1 + math.exp(-a))
            by_a = result / (1 + math.exp(a))
        elif code == _SOFTPLUS:
            result = (a if a > 0 else 0.0) + math.log1p(math.exp(-abs(a)))
            by_a = math.exp(a - result)
        elif code == _GAMMALN:
            result, by_a = math.lgamma(a) if a > 0 else math.nan, _digamma(a)
        elif code == _LOG_NDTR:
            result = _log_normal_cdf(a)
            by_a = math.exp(-0.5 * a * a - _LOG_ROOT_TAU - result)
        elif code == _ARCTAN:
            result, by_a = math.atan(a), 1 / (1 + a * a)
        elif a < b:
            result, by_a, by_b = b, 0.0, 1.0
        else:
            result, by_a = a, 1.0
        values[tape.first_result + k] = result
        pointer_to(tape.by_left)[k] = by_a
        pointer_to(tape.by_right)[k] = by_b
    for k in range(len(tape.adjoints)):
        pointer_to(tape.adjoints)[k] = 0.0


@kernel(inner=True, compact=True)
def run_backward(tape: Tape) -> None:
    """Propagate the adjoints that the caller has given the outputs back to the inputs."""
    adjoints = pointer_to(tape.adjoints)
    for k in range(len(tape.codes) - 1, -1, -1):
        adjoint = adjoints[tape.first_result + k]
        if adjoint != 0:
            adjoints[pointer_to(tape.left)[k]] += adjoint * pointer_to(tape.by_left)[k]
            adjoints[pointer_to(tape.right)[k]] += adjoint * pointer_to(tape.by_right)[k]
