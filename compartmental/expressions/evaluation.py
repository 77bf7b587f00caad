"""Evaluate an expression with NumPy, over all strata and a batch of cases at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartmental.expressions.functions import EVERYTHING
from compartmental.expressions.tree import (
    Call,
    Expr,
    Loop,
    MatchingRows,
    Number,
    Position,
    Ref,
    Slot,
    Subscript,
    matching_rows,
    over,
)

Array = NDArray[Any]
Lookup = Callable[[Ref], Array]
"""Gives the array of a name: one axis for each subscript of the reference, then the batch."""


def evaluate(expr: Expr, loops: Sequence[Loop], lookup: Lookup) -> Array:
    """The values, with one axis for each loop and then the batch axis (of length 1 if constant)."""
    with np.errstate(all="ignore"):
        value = np.asarray(_value(expr, list(loops), lookup, {}), dtype=float)
    if not loops and value.ndim < 2:
        return value.reshape(-1)
    batch = value.shape[-1] if value.ndim else 1
    return np.broadcast_to(value, (*(loop.size for loop in loops), batch))


def positions(subscript: Subscript, loops: Sequence[Loop]) -> Array:
    """Where a subscript points for each value of the loops, before wrapping round the ends."""
    shape = [loop.size if loop.variable == subscript.variable else 1 for loop in loops]
    if not subscript.variable:
        return np.full(shape, subscript.offset)
    start = subscript.column.positions if subscript.column else np.arange(subscript.size)
    return start.reshape(shape) + subscript.offset


def matching_pairs(keys: Array, wanted: Array) -> tuple[Array, Array]:
    """The indices `i` and `k` of every pair with `wanted[i] == keys[k]`, in order of `i`."""
    order = np.argsort(keys, kind="stable")
    first = np.searchsorted(keys[order], wanted, "left")
    counts = np.searchsorted(keys[order], wanted, "right") - first
    owners = np.repeat(np.arange(len(wanted)), counts)
    within = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
    return owners, order[first[owners] + within]


def short_length(support: Array) -> int:
    """The length of a support's longest list, or 0 if it is quicker to add up every term."""
    longest = max(int(support[..., 0, :].max(initial=0)), 1)
    is_short = 4 * longest < support.shape[-2]
    return longest if is_short and (support == support[..., :1]).all() else 0


def _value(expr: Expr, loops: list[Loop], lookup: Lookup, listed: dict[str, Array]) -> Any:
    """`listed` has the positions that the index of each enclosing sparse sum takes."""
    if isinstance(expr, Number):
        return np.float64(expr.value)
    if isinstance(expr, Call):
        arguments = [_value(argument, loops, lookup, listed) for argument in expr.arguments]
        return EVERYTHING[expr.function](*arguments)
    if isinstance(expr, Ref) and not expr.subscripts:
        return lookup(expr)
    if isinstance(expr, Ref):
        return lookup(expr)[tuple(_wrapped(s, loops, listed) for s in expr.subscripts)]
    if isinstance(expr, Position):
        return _pointed(expr.subscript, loops, listed)[..., None] * 1.0
    if isinstance(expr, Slot):
        raise TypeError("a slot has a value only in generated code")
    if match := matching_rows(expr):
        wanted = _pointed(match.wanted, loops, listed)
        if sum(length != 1 for length in wanted.shape) == 1:
            return _matched_sum(match, wanted, loops, lookup, listed)
    # Arrays broadcast from the right, so a sum puts its own axis in front of the others.
    inner = [expr.loop, *loops]
    if expr.support is not None and (length := short_length(support := lookup(expr.support))):
        rows = tuple(_wrapped(s, inner, listed) for s in expr.support.subscripts[:-1])
        entry = np.arange(length).reshape(-1, *[1] * len(loops))
        own = {expr.loop.variable: support[(*rows, entry + 1, 0)].astype(int)}
        terms = _value(expr.body, inner, lookup, listed | own)
        return np.where((entry < support[(*rows, 0, 0)])[..., None], terms, 0.0).sum(axis=0)
    terms = np.asarray(_value(expr.body, inner, lookup, listed))
    if terms.ndim < len(loops) + 2 or len(terms) == 1:
        return expr.loop.size * (terms if terms.ndim < len(loops) + 2 else terms[0])
    return terms.sum(axis=0)


def _matched_sum(
    match: MatchingRows, wanted: Array, loops: list[Loop], lookup: Lookup, listed: dict[str, Array]
) -> Array:
    """Add up the matching rows, which replace the one axis along which `wanted` varies."""
    assert match.key.column is not None
    owners, rows = matching_pairs(match.key.column.positions, wanted.ravel())
    axis = next(k for k in range(-wanted.ndim, 0) if wanted.shape[k] != 1)
    indices = {loop.variable: _pointed(over(loop), loops, listed) for loop in loops} | listed
    for variable, index in indices.items():
        if index.ndim >= -axis and index.shape[axis] != 1:
            indices[variable] = index.take(owners, axis)
    indices[match.key.variable] = rows.reshape(-1, *[1] * (-axis - 1))
    terms = _value(match.term, loops, lookup, indices) + np.zeros((len(rows), *[1] * -axis))
    terms = np.moveaxis(terms, axis - 1, 0)
    totals = np.zeros((wanted.size, *terms.shape[1:]))
    if len(rows):
        present, starts = np.unique(owners, return_index=True)
        totals[present] = np.add.reduceat(terms, starts)
    return np.moveaxis(totals, 0, axis - 1)


def _pointed(subscript: Subscript, loops: Sequence[Loop], listed: dict[str, Array]) -> Array:
    if subscript.variable in listed:
        index = listed[subscript.variable]
        return (subscript.column.positions[index] if subscript.column else index) + subscript.offset
    return positions(subscript, loops)


def _wrapped(subscript: Subscript, loops: Sequence[Loop], listed: dict[str, Array]) -> Array:
    where = _pointed(subscript, loops, listed)
    return where % subscript.size if subscript.variable else where
