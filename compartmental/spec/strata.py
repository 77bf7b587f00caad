"""Single strata of indexed quantities: their names, their formulas and the ends of a dimension."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from compartmental.expressions.functions import COMPARISONS
from compartmental.expressions.tree import (
    NUMBERS_SUFFIX,
    ZERO,
    Call,
    Expr,
    Loop,
    Number,
    Position,
    Ref,
    Subscript,
    add,
    call,
    map_refs,
    map_subscripts,
    strata,
    transform,
)
from compartmental.spec.definition import Dimension, Entries, NumberTable, Quantity


def stratum_name(
    name: str, loops: Sequence[Loop], index: Iterable[int], dimensions: dict[str, Dimension]
) -> str:
    """`S[child, north]`."""
    labels = [dimensions[loop.dimension].labels[k] for loop, k in zip(loops, index, strict=True)]
    return f"{name}[{', '.join(labels)}]" if labels else name


def within_ends(refs: Iterable[Ref], dimensions: dict[str, Dimension], expr: Expr) -> Expr:
    """`expr` where every shifted index of these references is inside its dimension, else 0."""
    for s in dict.fromkeys(s for ref in refs for s in ref.subscripts):
        if s.variable and s.offset and not dimensions[s.dimension].ring:
            sign, end = ("<", s.size) if s.offset > 0 else (">=", 0)
            expr = call("if", call(sign, Position(s), Number(float(end))), expr, ZERO)
    return expr


def guard_ends(expr: Expr, dimensions: dict[str, Dimension]) -> Expr:
    """Make `S[a + 1]` 0 past the last stratum. Evaluation itself always wraps round."""
    if not dimensions:
        return expr
    return map_refs(expr, lambda ref: within_ends([ref], dimensions, ref))


def as_entries(quantity: Quantity, dimensions: dict[str, Dimension]) -> Entries:
    """A fresh copy of a constant's value, stratum by stratum."""
    value = quantity.value
    if isinstance(value, NumberTable):
        raise TypeError("a table over time has no entries")
    if isinstance(value, Entries):
        return Entries(value.numbers.copy(), dict(value.formulas))
    if isinstance(value, Number):
        return Entries(np.full(quantity.shape, value.value))
    formulas = {k: at_stratum(value, where, dimensions) for k, where in strata(quantity.loops)}
    return Entries(np.zeros(quantity.shape), formulas)


def chosen_by(subscript: Subscript, choices: Sequence[Expr], labels: Sequence[str]) -> Expr:
    """The one of `choices` at the position that a subscript points to."""
    if not subscript.variable:
        return choices[subscript.offset]
    if len(set(choices)) == 1:
        return choices[0]
    terms = []
    for position, (choice, label) in enumerate(zip(choices, labels, strict=True)):
        own = replace(subscript, text=f'"{label}"', variable="", offset=position)
        terms.append(call("if", call("==", Position(subscript), Position(own)), choice, ZERO))
    return add(*terms)


def without_known_conditions(expr: Expr) -> Expr:
    """Simplify one node such as `if(0 != 0, ...)`, which `at_stratum` can leave behind."""
    match expr:
        case Call("if", (Call(sign, (Number(a), Number(b))), yes, no)) if sign in COMPARISONS:
            return yes if COMPARISONS[sign](a, b) else no
        case Call("+", terms):
            return add(*terms)
    return expr


def at_stratum(
    formula: Expr,
    where: dict[str, int],
    dimensions: dict[str, Dimension],
    group: Loop | None = None,
) -> Expr:
    """A formula with these indices fixed. The index of `group` also stands for a compartment."""

    def fix(s: Subscript) -> Subscript:
        if s.variable not in where:
            return s
        position = s.position(where)
        label = dimensions[s.dimension].labels[position] if s.dimension else s.text
        return replace(s, text=f'"{label}"', variable="", offset=position, column=None)

    def outside(s: Subscript) -> bool:
        inside = s.variable not in where or 0 <= s.unwrapped(where) < s.size
        return not inside and not dimensions[s.dimension].ring

    def visit(node: Expr) -> Expr:
        if isinstance(node, Ref) and any(outside(s) for s in node.subscripts):
            return ZERO
        if isinstance(node, Ref) and node.name.endswith(NUMBERS_SUFFIX):
            (s,) = node.subscripts
            if s.variable in where:
                return Number(float(dimensions[s.dimension].labels[s.position(where)]))
        if isinstance(node, Ref) and group and node.name == group.variable:
            return replace(node, name=dimensions[group.dimension].labels[where[node.name]])
        if isinstance(node, Call):
            sides = [side.subscript for side in node.arguments if isinstance(side, Position)]
            # A comparison is known once its sides are fixed. It is also known if one side is past
            # the end, since the answer is then the same wherever the other side is.
            if sides and (not any(fix(s).variable for s in sides) or any(map(outside, sides))):
                positions = (s.unwrapped(where) for s in sides)
                return call(node.function, *(Number(float(k)) for k in positions))
        return node

    return map_subscripts(transform(formula, visit), fix)
