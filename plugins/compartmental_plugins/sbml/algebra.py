"""Build formulas that read well: flat sums and products, and no factor that cancels."""

from __future__ import annotations

from collections.abc import Collection

from compartmental.plugin import Call, Expr, Number

ZERO, ONE = Number(0.0), Number(1.0)
NAN = Call("/", (ZERO, ZERO))
CONDITIONS = frozenset({"<", "<=", ">", ">=", "==", "!=", "and", "or", "not"})


def call(function: str, *arguments: Expr) -> Expr:
    return Call(function, arguments)


def parts(formula: Expr, function: str) -> tuple[Expr, ...]:
    """The operands, if the formula is a call of this function, or else the formula alone."""
    is_call = isinstance(formula, Call) and formula.function == function
    return formula.arguments if is_call and isinstance(formula, Call) else (formula,)


def join(function: str, operands: Collection[Expr], empty: Expr) -> Expr:
    flat = tuple(part for operand in operands for part in parts(operand, function))
    return Call(function, flat) if len(flat) > 1 else flat[0] if flat else empty


def plus(*terms: Expr) -> Expr:
    return join("+", [term for term in terms if term != ZERO], ZERO)


def times(*factors: Expr) -> Expr:
    return join("*", [factor for factor in factors if factor != ONE], ONE)


def over(above: Expr, below: Expr) -> Expr:
    return above if below == ONE else call("/", above, below)


def minus(formula: Expr) -> Expr:
    match formula:
        case Call("neg", (inner,)):
            return inner
    return call("neg", formula)


def is_condition(formula: Expr) -> bool:
    return isinstance(formula, Call) and formula.function in CONDITIONS


def truth(formula: Expr) -> Expr:
    """A formula that is 1 where this one is not 0."""
    return formula if is_condition(formula) or formula in (ZERO, ONE) else call("!=", formula, ZERO)


def fraction(formula: Expr) -> tuple[list[Expr], list[Expr]]:
    """The factors of the numerator, and those of the denominator."""
    match formula:
        case Call("*", factors):
            sides = [fraction(factor) for factor in factors]
            return [f for above, _ in sides for f in above], [f for _, low in sides for f in low]
        case Call("/", (top, bottom)) if formula != NAN:
            above, below = fraction(top)
            return above, [*below, *parts(bottom, "*")]
    return [formula], []


def cancel(formula: Expr, sizes: Collection[Expr]) -> Expr:
    """Gather the divisions by compartment sizes, so that `V * k * (S / V)` is `k * S`."""
    if not isinstance(formula, Call):
        return formula
    formula = Call(formula.function, tuple(cancel(each, sizes) for each in formula.arguments))
    above, below = fraction(formula)
    if not any(factor in sizes for factor in below):
        return formula
    for factor in list(below):
        if factor in sizes and factor in above:
            above.remove(factor)
            below.remove(factor)
    return over(times(*above), times(*below))


def in_amounts(concentration: Expr, size: Expr) -> Expr:
    return ZERO if concentration == ZERO else cancel(times(concentration, size), {size})
