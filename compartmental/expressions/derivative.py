"""Symbolic directional derivatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from compartmental.expressions.functions import EVERYTHING
from compartmental.expressions.special import parse_special
from compartmental.expressions.tree import (
    ZERO,
    Call,
    Expr,
    Ref,
    Sum,
    add,
    call,
    joined,
    map_refs,
    multiply,
    negate,
)


def derivative(expr: Expr, change: Callable[[Ref], Expr]) -> Expr:
    """The change of an expression to first order, given the change of each name in it."""
    if isinstance(expr, Ref):
        return change(expr)
    if isinstance(expr, Sum):
        body = derivative(expr.body, change)
        return ZERO if body == ZERO else replace(expr, body=body)
    if not isinstance(expr, Call):
        return ZERO
    function = expr.function
    arguments = expr.arguments
    if function in ("min", "max") and len(arguments) > 2:
        half = len(arguments) // 2
        arguments = joined(function, arguments[:half]), joined(function, arguments[half:])
    changes = [derivative(argument, change) for argument in arguments]
    if function == "+":
        return add(*changes)
    if function == "neg":
        return negate(changes[0])
    if function == "if":
        return ZERO if changes[1:] == [ZERO, ZERO] else call("if", arguments[0], *changes[1:])
    if function in ("min", "max") and changes != [ZERO, ZERO]:
        # The side that loses may be infinite, so its change is left out and not multiplied by 0.
        return call("if", Call("<=" if function == "min" else ">=", arguments), *changes)
    if function == "*":
        return add(
            *(multiply(*arguments[:k], d, *arguments[k + 1 :]) for k, d in enumerate(changes))
        )
    values = dict(zip("ab", arguments, strict=False))
    return add(
        *(
            call("weigh", map_refs(parse_special(partial), lambda ref: values[ref.name]), d)
            for partial, d in zip(EVERYTHING[function].partials, changes, strict=False)
            if d != ZERO
        )
    )
