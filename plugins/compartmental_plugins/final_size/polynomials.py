"""Rates as polynomials in the counts, so that their form does not depend on how they are written.

Coefficients are exact fractions. A part that is not polynomial, such as `sqrt(S)`, becomes a single
factor. Every rule here holds for all non-negative integer counts.
"""

from __future__ import annotations

import math
import operator
from collections import Counter
from collections.abc import Callable, Hashable
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

from compartmental.plugin import Call, Expr, FlatModel, Formula, Formulas, Number

_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_ZERO_OR_ONE = {"any", *_COMPARISONS}
_MOST_TERMS = 5000
_HIGHEST_POWER = 4


class Factor(NamedTuple):
    function: str
    """`count` for one state's count; `any` for whether any of the states is occupied; or the name
    of a function that is not multiplied out."""
    states: frozenset[int]
    arguments: Hashable = None


Monomial = frozenset[tuple[Factor, int]]
"""A product of factors, each with its power."""
Polynomial = dict[Monomial, Fraction]
_EMPTY: Monomial = frozenset()


def constant(value: float) -> Polynomial:
    if not math.isfinite(value):
        return _single(Factor(str(value), frozenset()))
    return {_EMPTY: Fraction(value)} if value else {}


def count(state: int) -> Polynomial:
    return _single(Factor("count", frozenset([state])))


def states_in(polynomial: Polynomial) -> set[int]:
    return {state for term in polynomial for factor, _ in term for state in factor.states}


def add(first: Polynomial, second: Polynomial, times: Fraction | int = 1) -> Polynomial:
    """`first + times * second`."""
    total = dict(first)
    for term, weight in second.items():
        total[term] = total.get(term, 0) + times * weight
    return {term: weight for term, weight in total.items() if weight}


def multiply(first: Polynomial, second: Polynomial) -> Polynomial:
    if len(first) * len(second) > _MOST_TERMS:
        return _unexpanded("*", first, second)
    total: Polynomial = {}
    for one, weight in first.items():
        for other, by in second.items():
            term = _product(one, other)
            total[term] = total.get(term, 0) + weight * by
    return {term: weight for term, weight in total.items() if weight}


def without(term: Monomial, state: int) -> Monomial | None:
    """A term divided by a state's count, or None if the count is not one of its factors."""
    powers = Counter(dict(term))
    factor = Factor("count", frozenset([state]))
    powers[factor] -= 1
    return frozenset((+powers).items()) if powers[factor] >= 0 else None


def expand(formulas: Formulas, of_state: Callable[[int], Polynomial]) -> dict[int, Polynomial]:
    """The polynomial of each computed slot, given those of the states by their numbers."""
    known = {slot: constant(value) for slot, value in formulas.constants.items()}

    def value(expr: Expr) -> Polynomial:
        if isinstance(expr, Number):
            return constant(expr.value)
        if isinstance(expr, Call):
            return _apply(expr.function, [value(each) for each in expr.arguments])
        (slot,) = Formula(expr).reads
        if slot not in known and slot in formulas.states:
            known[slot] = of_state(slot - formulas.states.start)
        return known[slot] if slot in known else _single(Factor("time", frozenset([-1]), slot))

    for slot, formula in formulas.steps.items():
        known[slot] = value(formula.expression)
    return known


def _apply(function: str, parts: list[Polynomial]) -> Polynomial:
    one = constant(1)
    match function, parts:
        case "+", _:
            return reduce(add, parts)
        case "neg", [part]:
            return add({}, part, -1)
        case "*" | "weigh", _:
            return reduce(multiply, parts)
        case "/" | "share", [above, below]:
            return _divide(above, below)
        case "if", [condition, yes, no]:
            return add(no, multiply(_is_true(condition), add(yes, no, -1)))
        case "not", [condition]:
            return add(one, _is_true(condition), -1)
        case "and", _:
            return reduce(multiply, map(_is_true, parts))
        case "or", _:
            return _apply("not", [_apply("and", [_apply("not", [part]) for part in parts])])
    if not any(term for part in parts for term in part):
        numbers = tuple(Number(float(part.get(_EMPTY, 0))) for part in parts)
        return constant(FlatModel.value(Call(function, numbers), {}))
    match function, parts:
        case _, [left, right] if function in _COMPARISONS:
            return _compare(function, add(left, right, -1))
        case "^", [base, power] if set(power) <= {_EMPTY}:
            if power.get(_EMPTY, 0) in range(_HIGHEST_POWER + 1):
                return reduce(multiply, [base] * int(power.get(_EMPTY, 0)), one)
        case "abs", [part] if _never_negative(part):
            return part
        case "min" | "max", [first, second]:
            for low, high in ((first, second), (second, first)):
                if _never_negative(add(high, low, -1)):
                    return low if function == "min" else high
    return _unexpanded(function, *parts)


def _divide(above: Polynomial, below: Polynomial) -> Polynomial:
    """Where both are 0 the quotient is 0, as in the rates."""
    if set(below) == {_EMPTY}:
        return add({}, above, 1 / below[_EMPTY])
    if _is_sum_of_counts(below):
        # Long division, by the powers of one of the counts.
        state = min(states_in(below))
        quotient, rest = Polynomial(), above
        (leading,) = count(state)
        while step := {t: w for term, w in rest.items() if (t := without(term, state)) is not None}:
            quotient = add(quotient, step, 1 / below[leading])
            rest = add(rest, multiply(step, below), -1 / below[leading])
        if not rest:
            return multiply(quotient, _compare("!=", below))
    scale = max(map(abs, below.values()), default=Fraction(1))
    return multiply(add({}, above, 1 / scale), _unexpanded("1 /", add({}, below, 1 / scale)))


def _compare(sign: str, difference: Polynomial) -> Polynomial:
    """Compare `difference` with 0. A condition such as `E + I >= 1` becomes the factor `any`."""
    holds = _COMPARISONS[sign]
    at_zero = difference.get(_EMPTY, Fraction(0))
    for side in (1, -1):
        counts = {term: side * weight for term, weight in difference.items() if term}
        if _is_sum_of_counts(counts):
            nearest = at_zero + side * min(counts.values())
            rounding_decides = 0 < abs(nearest) < abs(at_zero) / 10**9
            if side * nearest >= 0 and holds(nearest, 0) == holds(side, 0) and not rounding_decides:
                occupied = _single(Factor("any", frozenset(states_in(counts))))
                empty = holds(at_zero, 0)
                return add(constant(empty), occupied, holds(side, 0) - empty)
    return _unexpanded(sign, difference)


def _is_true(value: Polynomial) -> Polynomial:
    return value if multiply(value, value) == value else _apply("!=", [value, {}])


def _is_sum_of_counts(polynomial: Polynomial) -> bool:
    """Whether it is a positively weighted sum of counts, which is 0 only when they all are."""
    counts = {term for state in states_in(polynomial) for term in count(state)}
    return bool(polynomial) and set(polynomial) == counts and min(polynomial.values()) > 0


def _never_negative(polynomial: Polynomial) -> bool:
    functions = {factor.function for term in polynomial for factor, _ in term}
    return functions <= {"count", *_ZERO_OR_ONE} and min(polynomial.values(), default=0) >= 0


def _product(first: Monomial, second: Monomial) -> Monomial:
    if not (first and second):
        return first or second
    powers = Counter(dict(first)) + Counter(dict(second))
    counted = {state for f in powers if f.function == "count" for state in f.states}
    # `any` is redundant beside the count of one of its states: where it is 0, so is that count.
    return frozenset(
        (factor, 1 if factor.function in _ZERO_OR_ONE else power)
        for factor, power in powers.items()
        if factor.function != "any" or counted.isdisjoint(factor.states)
    )


def _unexpanded(function: str, *parts: Polynomial) -> Polynomial:
    states = frozenset(state for part in parts for state in states_in(part))
    return _single(Factor(function, states, tuple(frozenset(part.items()) for part in parts)))


def _single(factor: Factor) -> Polynomial:
    return {frozenset([(factor, 1)]): Fraction(1)}
