"""Make a trigger fire when two functions of time meet, even if they do so between two floats.

`mod(t, 1) == 8/12` is true once a year, but in most years not at any time that a float can hold. So
in such a trigger the two sides of a comparison count as equal for a moment after they have met. The
moment is found to first order, from the time derivative of their difference.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from compartmental.compiler.passes.rewriting import without_mod
from compartmental.expressions.derivative import derivative
from compartmental.expressions.functions import COMPARISONS
from compartmental.expressions.tree import (
    ONE,
    ZERO,
    Call,
    Expr,
    Number,
    Ref,
    add,
    call,
    children,
    is_call,
    map_children,
    multiply,
    negate,
    refs,
    transform,
    walk,
)
from compartmental.spec.definition import TIME, Definition, NumberTable, Quantity
from compartmental.spec.formulas import map_changes, map_formulas
from compartmental.spec.order import formulas_behind, in_order, inputs, variables_behind

_MOMENT = 1e-11
"""How long the sides stay equal, as a fraction of the current time."""
_LONG_MOMENT = 1e-8
"""The same for `t` against a constant, so that `mod(t, 7) == 0 and t > 7` is false on day 7."""
_ROUNDING = 1e-13
"""The sides also stay equal while they differ by this fraction of their terms."""
_WIDEST = 1e-3
"""Sides that differ by more are never equal, however fast they change, as they do near a pole."""


def widen_instants(definition: Definition) -> Definition:
    """The same model, where each trigger that may hold only for an instant holds for a moment."""
    if all(event.when is None for event in definition.events.values()):
        return definition
    widener = _Widener(definition)
    events = dict(definition.events)
    triggers = []
    for name, event in events.items():
        if event.when is None:
            continue
        formulas = formulas_behind(definition, [event.when])
        if any(widener.may_be_missed(node) for formula in formulas for node in walk(formula)):
            events[name] = replace(event, when=widener.widened(event.when))
            triggers.append(event.when)
    if not triggers:
        return definition
    read = variables_behind(definition, triggers)
    variables = {name: map_formulas(each, widener.widened) for name, each in read.items()}
    return replace(
        definition,
        parameters=definition.parameters | widener.tables,
        variables=definition.variables | variables | widener.derivatives,
        events=events,
    )


class _Widener:
    def __init__(self, definition: Definition) -> None:
        self.definition = definition
        graph = inputs(definition)
        self.tables: dict[str, Quantity] = {}
        self.derivatives: dict[str, Quantity] = {}
        """The time derivative of each linear table, and of each formula that has one."""
        self.drifting = {TIME}
        self.stateful = set(definition.compartments)
        for name in in_order(graph):
            if not self.stateful.isdisjoint(graph[name]):
                self.stateful.add(name)
            if name not in definition.compartments:
                self._add_derivative(name)

    def may_be_missed(self, expr: Expr) -> bool:
        """Whether this is a comparison that may hold only between two floats."""
        if not (isinstance(expr, Call) and self._compares_time(expr)):
            return False
        return expr.function not in ("<", ">") and not self._is_plain(expr)

    def widened(self, expr: Expr) -> Expr:
        expr = map_children(expr, self.widened)
        if not (isinstance(expr, Call) and self._compares_time(expr)):
            return expr
        left, right = expr.arguments
        gap = transform(add(left, negate(right)), without_mod)
        speed = derivative(gap, self._derivative_of_name)
        share = _LONG_MOMENT if self._is_plain(expr) and expr.function != "==" else _MOMENT
        moment = multiply(Number(share), add(Ref(TIME), Number(0.1)))
        rounding = multiply(Number(_ROUNDING), _size_of_terms(gap))
        reach = call("max", multiply(moment, call("abs", speed)), rounding)
        room = add(call("min", reach, Number(_WIDEST)), negate(call("abs", gap)))
        # A single comparison is used, since a solver stops wherever any comparison changes.
        has_just_met = call(">=", call("min", multiply(gap, speed), room), ZERO)
        if expr.function in ("==", "<=", ">="):
            return call("or", expr, has_just_met)
        return call("and", expr, call("not", has_just_met))

    def _compares_time(self, expr: Call) -> bool:
        """Whether it needs widening. An inequality of the state does not: backends locate those."""
        if expr.function not in COMPARISONS or not any(map(self._drifts, expr.arguments)):
            return False
        stateful = any(r.name in self.stateful or self.definition.is_total(r) for r in refs(expr))
        return not stateful or expr.function in ("==", "!=")

    def _is_plain(self, expr: Call) -> bool:
        """Whether `t` itself is compared with something that is constant between events."""
        return [side for side in expr.arguments if self._drifts(side)] == [Ref(TIME)]

    def _drifts(self, expr: Expr) -> bool:
        return (
            any(ref.name in self.drifting for ref in refs(expr))
            and self._derivative_of(expr) != ZERO
        )

    def _derivative_of_name(self, ref: Ref) -> Expr:
        if ref.name == TIME:
            return ONE
        return replace(ref, name=f"#derivative {ref.name}") if ref.name in self.drifting else ZERO

    def _add_derivative(self, name: str) -> None:
        quantity = self.definition.quantity(name)
        assert quantity is not None
        value = quantity.value
        own = f"#derivative {name}"
        if isinstance(value, NumberTable) and value.interpolate == "linear":
            derivatives = (np.diff(value.values, axis=0).T / np.diff(value.times)).T
            flat = np.zeros((1, *derivatives.shape[1:]))
            times = np.append(value.times[0] - 1, value.times)
            table = NumberTable(times, np.concatenate([flat, derivatives, flat]), "step")
            self.tables[own] = replace(quantity, value=table)
        elif any(map(self._drifts, quantity.formulas)):
            self.derivatives[own] = map_changes(quantity, self._derivative_of)
        else:
            return
        self.drifting.add(name)

    def _derivative_of(self, expr: Expr) -> Expr:
        return derivative(transform(expr, without_mod), self._derivative_of_name)


def _size_of_terms(expr: Expr) -> Expr:
    if is_call(expr, "+", "neg"):
        return add(*map(_size_of_terms, children(expr)))
    return call("abs", expr)
