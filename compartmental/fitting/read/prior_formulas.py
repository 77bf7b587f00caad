"""Resolve the formulas of priors and walks, until they read only numbers and unknowns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from compartmental.errors import CompartmentalError, Problems
from compartmental.expressions.functions import EVERYTHING
from compartmental.expressions.tree import Call, Expr, Loop, Number, Ref, Sum, add, map_children
from compartmental.files.nodes import Node
from compartmental.spec.definition import Entries
from compartmental.spec.model import Model, definition_of
from compartmental.spec.names import Names
from compartmental.spec.order import followers, tabulated
from compartmental.spec.rules import changing
from compartmental.spec.strata import at_stratum

Stratum = tuple[str, tuple[int, ...]]
"""A name and the index of one of its strata. The index is empty for all of them."""


class PriorFormulas:
    """Constant parameters become numbers, and derived ones are replaced by their formulas.

    Args:
        model: The model, with a parameter for every unknown.
        keys: The key of each unknown that a formula may read, by what it sets.
        walked: The names that follow a walk, which no formula may read.
    """

    def __init__(self, model: Model, keys: Mapping[Stratum, str], walked: set[str]) -> None:
        self.model = model
        self.definition = definition_of(model)
        self.keys = keys
        self.walked = walked

    def read(self, node: Node, what: str, loops: Sequence[Loop]) -> Expr:
        """Read a formula that may use the indices in `loops`. `at` then finishes it."""
        problems = Problems()
        formula = Names(self.definition, problems).formula(node, what, tuple(loops))
        problems.raise_any()
        return formula

    def at(self, formula: Expr, where: dict[str, int]) -> Expr:
        """The formula in one stratum. Each reference that remains is the key of an unknown."""
        return self._resolved(at_stratum(formula, where, self.definition.dimensions))

    def _resolved(self, expr: Expr) -> Expr:
        if isinstance(expr, Ref):
            return self._reference(expr)
        if isinstance(expr, Sum):
            return add(
                *(self.at(expr.body, {expr.loop.variable: k}) for k in range(expr.loop.size))
            )
        expr = map_children(expr, self._resolved)
        if not isinstance(expr, Call):
            return expr
        numbers = [np.float64(each.value) for each in expr.arguments if isinstance(each, Number)]
        if len(numbers) == len(expr.arguments):
            with np.errstate(all="ignore"):
                return Number(float(EVERYTHING[expr.function](*numbers)))
        if expr.function == "if" and isinstance(expr.arguments[0], Number):
            return expr.arguments[1 if expr.arguments[0].value else 2]
        return expr

    def _reference(self, ref: Ref) -> Expr:
        name = ref.name
        index = tuple(subscript.offset for subscript in ref.subscripts)
        if key := self.keys.get((name, index), self.keys.get((name, ()))):
            return Ref(key)
        if name not in self.definition.parameters or name in self._varying:
            raise CompartmentalError(
                f"a prior or a walk cannot read '{name}', which changes over time",
                "Use numbers, constant parameters and other unknowns.",
                ref.place,
            )
        if name not in self._derived:
            return Number(float(np.asarray(self.model.parameters[name])[index]))
        quantity = self.definition.parameters[name]
        if isinstance(quantity.value, Entries):
            own = quantity.value.formulas.get(index)
            return self._resolved(own or Number(float(quantity.value.numbers[index])))
        assert isinstance(quantity.value, Expr)
        where = {loop.variable: k for loop, k in zip(quantity.loops, index, strict=True)}
        return self.at(quantity.value, where)

    @cached_property
    def _varying(self) -> set[str]:
        names = {*self.walked, *tabulated(self.definition), *changing(self.definition)}
        return names | set(followers(self.definition, names))

    @cached_property
    def _derived(self) -> set[str]:
        return set(followers(self.definition, {name for name, _ in self.keys}))
