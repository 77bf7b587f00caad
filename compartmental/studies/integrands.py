"""Formulas that read `rate(reaction)`, and integrands split into terms that are easy to integrate.

In a resolved formula, `rate(onset)` is a reference to the name "rate(onset)", which is declared
like the count of `onset`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal

from compartmental.expressions.functions import JUMPS
from compartmental.expressions.tree import (
    ONE,
    Call,
    Expr,
    Ref,
    Sum,
    add,
    call,
    children,
    free_loops,
    is_call,
    map_refs,
    multiply,
    negate,
    refs,
)
from compartmental.spec.definition import TIME, Definition, Entries
from compartmental.spec.rules import changing
from compartmental.studies.definition import free_name
from compartmental.workflow.series.formulas import rate_of_incidence

_MOST_TERMS = 64


def rate_name(reaction: str) -> str:
    return f"rate({reaction})"


def reaction_of(ref: Ref) -> str:
    """The reaction whose rate a reference reads, or "" if it reads something else."""
    return ref.name.removeprefix("rate(")[:-1] if ref.name.startswith("rate(") else ""


def with_rate_names(definition: Definition) -> Definition:
    """A scope in which the rate of each reaction can be resolved."""
    rates = {rate_name(name): each for name, each in definition.reactions.items()}
    return replace(definition, reactions=definition.reactions | rates)


def staged_rates(formula: Expr, definition: Definition) -> list[Ref]:
    """The references to rates of reactions with stages, which differ from the written rates."""
    return [ref for ref in refs(formula) if reaction_of(ref) in definition.stages]


def unused_name(name: str, definition: Definition) -> str:
    sections = (definition.reactions, definition.events, definition.interventions)
    taken = {*definition.quantities(), *definition.dimensions}
    return free_name(name, taken.union(*sections))


def with_written_rates(formula: Expr, definition: Definition) -> Expr:
    """The formula with each `rate(reaction)` replaced by the rate that the model writes."""

    def written(ref: Ref) -> Expr:
        if reaction := reaction_of(ref):
            return rate_of_incidence(replace(ref, name=reaction), definition)
        return ref

    return map_refs(formula, written)


@dataclass(frozen=True)
class IntegrandTerm:
    """`weight * value`, where the weight reads only time and constants, as a discount does."""

    weight: Expr
    value: Expr
    kind: Literal["counted", "held", "drifting"]
    """What the value is.

    - `counted`: a sum of rates with constant coefficients, whose integral is a sum of counts.
    - `held`: constant from one jump of a random path to the next.
    - `drifting`: anything else.
    """


def split_integrand(formula: Expr, definition: Definition) -> list[IntegrandTerm]:
    """Terms that add up to the formula, with one for each weight and kind."""
    splitter = _Splitter(definition)
    values: dict[tuple[Expr, str], list[Expr]] = {}
    for weight, value in splitter.split(formula):
        values.setdefault((weight, splitter.kind(value)), []).append(value)
    return [
        IntegrandTerm(weight, add(*own), kind)  # type: ignore[arg-type]
        for (weight, kind), own in values.items()
    ]


class _Splitter:
    """Separates the functions of time in a formula from the functions of the state."""

    def __init__(self, definition: Definition) -> None:
        self.definition = definition
        self.constants = definition.parameters.keys() - changing(definition)
        self.drifting_names: dict[str, bool] = {TIME: True}

    def kind(self, value: Expr) -> str:
        if self.is_counted(value):
            return "counted"
        return "drifting" if self.drifts(value) else "held"

    def split(self, expr: Expr) -> list[tuple[Expr, Expr]]:
        """Pairs of a weight and a value, whose products add up to the expression."""
        unsplit: list[tuple[Expr, Expr]] = [(ONE, expr)]
        has_rates = any(map(reaction_of, refs(expr)))
        if self.is_counted(expr) or not (has_rates or self.drifts(expr)):
            return unsplit
        if all(ref.name == TIME or ref.name in self.constants for ref in refs(expr)):
            return [(expr, ONE)]
        if isinstance(expr, Ref):
            variable = self.definition.variables.get(expr.name)
            if variable and not variable.loops and not isinstance(variable.value, Entries):
                return self.split(variable.formulas[0])
            return unsplit
        if isinstance(expr, Sum):
            pairs = self.split(expr.body)
            if any(free_loops(weight) for weight, _ in pairs):
                return unsplit
            return [(weight, replace(expr, body=value)) for weight, value in pairs]
        if not is_call(expr, "+", "neg", "*", "/"):
            return unsplit
        pairs = self._combined(expr.function, [self.split(each) for each in expr.arguments])
        return pairs or unsplit

    def _combined(
        self, operator: str, operands: list[list[tuple[Expr, Expr]]]
    ) -> list[tuple[Expr, Expr]]:
        """The pairs of an arithmetic operation; none if it does not distribute over them."""
        if operator == "+":
            return [pair for pairs in operands for pair in pairs]
        if operator == "neg":
            return [(weight, negate(value)) for weight, value in operands[0]]
        if operator == "/" and len(operands[1]) == 1:
            weight, value = operands[1][0]
            return [(_divide(w, weight), _divide(v, value)) for w, v in operands[0]]
        if operator == "*" and math.prod(map(len, operands)) <= _MOST_TERMS:
            choices = (zip(*pairs, strict=True) for pairs in product(*operands))
            return [(multiply(*weights), multiply(*values)) for weights, values in choices]
        return []

    def is_counted(self, expr: Expr) -> bool:
        if isinstance(expr, Ref):
            return bool(reaction_of(expr))
        if isinstance(expr, Sum) or is_call(expr, "+", "neg"):
            return all(map(self.is_counted, children(expr)))
        if not is_call(expr, "*", "/"):
            return False
        varying = [each for each in expr.arguments if not self._is_constant(each)]
        if expr.function == "/" and not self._is_constant(expr.arguments[1]):
            return False
        return len(varying) == 1 and self.is_counted(varying[0])

    def _is_constant(self, expr: Expr) -> bool:
        return all(ref.name in self.constants for ref in refs(expr))

    def drifts(self, expr: Expr) -> bool:
        """Whether an expression can change continuously while no reaction or event fires."""
        if isinstance(expr, Call) and expr.function in JUMPS:
            return False
        if not isinstance(expr, Ref):
            return any(map(self.drifts, children(expr)))
        if expr.name not in self.drifting_names:
            self.drifting_names[expr.name] = self._name_drifts(expr)
        return self.drifting_names[expr.name]

    def _name_drifts(self, ref: Ref) -> bool:
        definition = self.definition
        if reaction_of(ref):
            return self.drifts(with_written_rates(Ref(ref.name), definition))
        if members := definition.members(Ref(ref.name)):
            return not set(members).isdisjoint(definition.continuous)
        quantity = definition.quantity(ref.name)
        if quantity is None:  # the count of a reaction
            return False
        if quantity.is_table:
            return getattr(quantity.table or quantity.value, "interpolate", "") != "step"
        return any(map(self.drifts, quantity.formulas))


def _divide(numerator: Expr, denominator: Expr) -> Expr:
    return numerator if denominator == ONE else call("/", numerator, denominator)
