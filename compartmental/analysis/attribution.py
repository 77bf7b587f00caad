"""Divide each rate among the cases that cause it, for the effective reproduction number.

Each formula is rewritten as a sum of `coefficient * cases`, by rules like those of differentiation.
They differ in two ways. A factor that is not 0 without cases, such as 1 / N, keeps its current
value. And a function's derivative is replaced by its chord from no cases to the current ones. The
terms of a sum therefore get the same shares as they would if they were separate reactions.

The cases in the new formulas are *markers*: extra compartments that stay empty. The derivative of
a rate by a marker is the coefficient.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from compartmental.analysis.thresholds import reading_cases
from compartmental.compiler.network import Network, compile_model, structure_of
from compartmental.expressions.derivative import derivative
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import (
    ONE,
    ZERO,
    Call,
    Expr,
    Number,
    Ref,
    Sum,
    add,
    call,
    map_refs,
    multiply,
    negate,
)
from compartmental.spec.definition import Definition, Quantity
from compartmental.spec.formulas import map_changes, map_formulas
from compartmental.spec.model import Model

_MARKED = "#marked "
_WITHOUT_CASES = "#without cases "
_LOST_IN_ROUNDING = Number(1e-8)


class Attribution:
    """Computes the part of each rate that is due to one case, from a model with markers."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.definition = structure_of(network).definition
        self.marked = compile_model(Model(_MarkerRewriter(self.definition).marked_model()))

    def per_case(self, states: Array, times: Array, settings: Array, kinds: Array) -> Array:
        """Rows by channels by `kinds`: the part of each rate that is due to one case."""
        own, marked = self.network.labels, self.marked.labels
        model = self.network.model
        extended = np.zeros((len(states), self.marked.n_states))
        markers = np.zeros(self.network.n_states, int)
        for name in self.definition.compartments:
            extended[:, marked.state_numbers(name)] = states[:, own.state_numbers(name)]
        for name in model.infected:
            markers[own.state_numbers(name)] = marked.state_numbers(_MARKED + name)
        distinct, position = np.unique(markers[kinds], return_inverse=True)
        return self.marked.rate_slopes(extended, times, distinct, settings=settings)[..., position]


class _MarkerRewriter:
    """Rewrites a model's rates in terms of the markers."""

    def __init__(self, definition: Definition) -> None:
        def members(ref: Ref) -> Expr:
            names = definition.members(ref) if definition.group(ref.name) else [ref.name]
            return add(*(replace(ref, name=name) for name in names))

        self.definition = map_formulas(definition, lambda formula: map_refs(formula, members))
        self.reading_cases = reading_cases(definition)

    def marked_model(self) -> Definition:
        d = self.definition
        markers = {_MARKED + n: Quantity(d.compartments[n].loops, ZERO) for n in d.infected}
        variables = dict(d.variables)
        for name in (name for name in d.variables if name in self.reading_cases):
            variables[_MARKED + name] = map_changes(d.variables[name], self.marked)
            variables[_WITHOUT_CASES + name] = map_formulas(d.variables[name], self.without_cases)
        return replace(
            d,
            compartments=d.compartments | markers,
            continuous=(*d.continuous, *markers),  # which keeps them out of `N`
            variables=variables,
            interventions={},  # which the compiler has already written as events
            noise={},
            starts_at_equilibrium=False,
            reactions={n: replace(r, rate=self.marked(r.rate)) for n, r in d.reactions.items()},
        )

    def without_cases(self, expr: Expr) -> Expr:
        def visit(ref: Ref) -> Expr:
            if ref.name not in self.reading_cases:
                return ref
            is_case = ref.name in self.definition.infected
            return ZERO if is_case else replace(ref, name=_WITHOUT_CASES + ref.name)

        return map_refs(expr, visit)

    def marked(self, expr: Expr) -> Expr:
        """What the cases add to a formula, as a sum of multiples of the markers."""
        if isinstance(expr, Ref) and expr.name in self.reading_cases:
            return replace(expr, name=_MARKED + expr.name)
        if isinstance(expr, Sum):
            body = self.marked(expr.body)
            return ZERO if body == ZERO else replace(expr, body=body)
        if not isinstance(expr, Call):
            return ZERO
        parts = [self.marked(argument) for argument in expr.arguments]
        if all(part == ZERO for part in parts):
            return ZERO
        if expr.function in ("+", "neg"):
            return call(expr.function, *parts)
        if expr.function == "if":
            return call("if", expr.arguments[0], *parts[1:])
        if expr.function == "*":
            return self._product(expr.arguments, parts)
        if expr.function == "/":
            above, below = expr.arguments
            before = call("share", self.without_cases(above), self.without_cases(below))
            return call("share", add(parts[0], negate(multiply(before, parts[1]))), below)
        return self._chord(expr, parts)

    def _product(self, factors: tuple[Expr, ...], parts: list[Expr]) -> Expr:
        """The factors that are 0 without cases share the product equally.

        If there is no such factor, all those that depend on the cases share it.
        """
        terms = {
            k: multiply(*factors[:k], part, *factors[k + 1 :])
            for k, part in enumerate(parts)
            if part != ZERO
        }
        if len(terms) == 1:
            return add(*terms.values())
        is_zero = {k: call("==", self.without_cases(factors[k]), ZERO) for k in terms}
        zeros = add(*is_zero.values())
        counted = (
            call("if", call("or", is_zero[k], call("not", zeros)), term, ZERO)
            for k, term in terms.items()
        )
        return call("/", add(*counted), call("max", zeros, ONE))

    def _chord(self, expr: Call, parts: list[Expr]) -> Expr:
        """Linearise a function along its chord, or by its derivative if the chord is too short."""

        def rise(of: Expr) -> Expr:
            return add(of, negate(self.without_cases(of)))

        run = add(*(rise(a) for a, part in zip(expr.arguments, parts, strict=True) if part != ZERO))
        chord = multiply(call("share", rise(expr), run), add(*parts))
        noise = multiply(_LOST_IN_ROUNDING, call("abs", self.without_cases(expr)))
        is_short = call("<", call("abs", rise(expr)), noise)
        return call("if", is_short, derivative(expr, self.marked), chord)
