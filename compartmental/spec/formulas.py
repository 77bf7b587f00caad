"""Visit or change every formula of a definition, or of one of its entries."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from typing import Any, TypeVar, get_args

import numpy as np

from compartmental.expressions.parser import Term
from compartmental.expressions.tree import Expr
from compartmental.spec.definition import (
    Assignment,
    Definition,
    Entries,
    Event,
    Intervention,
    Move,
    Quantity,
    Reaction,
    WaitingTime,
)

Holder = TypeVar("Holder")
"""Anything that holds formulas: a definition, one of its entries, or a tuple or dict of such."""
_HOLDERS = (
    Definition,
    Quantity,
    Entries,
    Reaction,
    Term,
    Event,
    Assignment,
    Move,
    Intervention,
    WaitingTime,
)
_FIELDS: dict[type, list[str]] = {kind: [f.name for f in fields(kind)] for kind in _HOLDERS}
_FORMULAS = frozenset(get_args(Expr))


def formulas_in(part: Any) -> Iterator[Expr]:
    """Every formula, including the references to what a reaction or an event changes."""
    waiting = [part]
    for item in waiting:
        kind = type(item)
        if kind in _FORMULAS:
            yield item
        elif kind in _FIELDS:
            waiting += [getattr(item, name) for name in _FIELDS[kind]]
        elif kind is tuple or kind is dict:
            waiting += item.values() if kind is dict else item


def map_formulas(part: Holder, change: Callable[[Expr], Expr]) -> Holder:
    """A copy in which `change` has been applied to each of `formulas_in(part)`."""

    def visit(item: Any) -> Any:
        if isinstance(item, Expr):
            return change(item)
        if type(item) in _FIELDS:
            return replace(
                item, **{name: visit(getattr(item, name)) for name in _FIELDS[type(item)]}
            )
        if isinstance(item, dict):
            return {key: visit(value) for key, value in item.items()}
        return tuple(map(visit, item)) if isinstance(item, tuple) else item

    changed: Holder = visit(part)
    return changed


def map_changes(quantity: Quantity, change: Callable[[Expr], Expr]) -> Quantity:
    """The derivative of a quantity, given a function that differentiates one formula."""
    if isinstance(value := quantity.value, Entries):
        value = Entries(np.zeros(quantity.shape), value.formulas)
    return map_formulas(Quantity(quantity.loops, value), change)
