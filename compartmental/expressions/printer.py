"""An expression as text that parses back to the same tree."""

from __future__ import annotations

import math
from collections.abc import Iterable
from decimal import Decimal

from compartmental.expressions.functions import COMPARISONS
from compartmental.expressions.parser import Term
from compartmental.expressions.tree import (
    NUMBERS_SUFFIX,
    Call,
    Expr,
    Number,
    Position,
    Ref,
    Slot,
    Sum,
    is_call,
)

_OR, _AND, _NOT, _TEST, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(9)
_LEVELS = {"or": _OR, "and": _AND, "not": _NOT, "+": _SUM, "*": _PRODUCT, "/": _PRODUCT}
_LEVELS |= {"neg": _SIGN, "^": _POWER} | dict.fromkeys(COMPARISONS, _TEST)


def number_text(value: float) -> str:
    if math.isinf(value):
        return ".inf" if value > 0 else "-.inf"
    return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)


def text(expr: Expr) -> str:
    match expr:
        case Number(value, date):
            return date or ("pi" if value == math.pi else number_text(float(value)))
        case Ref(name, (index,)) if name.endswith(NUMBERS_SUFFIX):
            return f"number({index.text})"
        case Ref(name, (row,)) if "." in name:
            return f"{row.text}.{name.partition('.')[2]}"
        case Ref(name, subscripts):
            return f"{name}[{', '.join(s.text for s in subscripts)}]" if subscripts else name
        case Position(subscript):
            return subscript.text
        case Slot(index):
            return f"frame[{index}]"
        case Sum(body, loop):
            return f"sum({text(body)} for {loop.variable} in {loop.dimension})"
    return _call(expr)


def side_text(terms: Iterable[Term]) -> str:
    """One side of a rule. A count has no exponent, as `1e-05 X` would read as one of `e`."""
    return " + ".join(
        ("" if term.count == 1 else f"{Decimal(number_text(term.count)):f} ")
        + text(term.compartment)
        for term in terms
    )


def level(expr: Expr) -> int:
    """How tightly an expression binds; a lower one needs brackets inside a higher."""
    if isinstance(expr, Number) and not expr.date and math.copysign(1, expr.value) < 0:
        return _SIGN
    return _LEVELS.get(expr.function, _ATOM) if isinstance(expr, Call) else _ATOM


def _within(expr: Expr, least: int) -> str:
    return text(expr) if level(expr) >= least else f"({text(expr)})"


def _call(expr: Call) -> str:
    function = expr.function
    (first, *rest) = expr.arguments
    own = level(expr)
    if own == _ATOM:
        return f"{function}({', '.join(text(argument) for argument in expr.arguments)})"
    if function in ("neg", "not"):
        return ("-" if function == "neg" else "not ") + _within(first, own)
    if function == "^":
        return f"{_within(first, _ATOM)} ^ {_within(rest[0], _SIGN)}"
    chains = own == _PRODUCT and "/" in (function, getattr(first, "function", ""))
    parts = [_within(first, own if chains else own + 1)]
    for argument in rest:
        if function == "+" and is_call(argument, "neg"):
            parts.append(f"- {_within(argument.arguments[0], own + 1)}")
        else:
            parts.append(f"{function} {_within(argument, own + 1)}")
    return " ".join(parts)
