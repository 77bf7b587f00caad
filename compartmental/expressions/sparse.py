"""Arrays that are 0 except at listed entries, and sums that visit only those entries."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import (
    ZERO,
    Expr,
    LabelColumn,
    Loop,
    Position,
    Ref,
    Sum,
    add,
    call,
    factors,
    is_call,
    operands,
    over,
    reindexed,
    transform,
)

ENTRY = "#entry"
"""The index of a loop over the entries of a pattern."""


@dataclass(frozen=True, eq=False)
class SparsityPattern:
    """The entries of an array that may differ from 0."""

    name: str
    """Identifies the pattern within its model."""
    shape: tuple[int, ...]
    keys: Array
    """The position of each entry in the flattened array, in rising order. There is at least one."""

    @cached_property
    def columns(self) -> tuple[LabelColumn, ...]:
        """For each axis, the position of each entry along it."""
        rows = self.loop().dimension
        positions = np.unravel_index(self.keys, self.shape)
        return tuple(LabelColumn(f"{rows} {k}", rows, each) for k, each in enumerate(positions))

    @property
    def index(self) -> tuple[Array, ...]:
        """What picks the entries out of a full array."""
        return tuple(column.positions for column in self.columns)

    def loop(self, variable: str = ENTRY) -> Loop:
        return Loop(variable, f"#entries {self.name}", len(self.keys))

    def find(self, index: tuple[Any, ...]) -> tuple[Array, Array]:
        """For arrays of positions along each axis: the nearest entries, and whether they match."""
        wanted = np.ravel_multi_index(index, self.shape)
        entries = np.minimum(np.searchsorted(self.keys, wanted), len(self.keys) - 1)
        return entries, self.keys[entries] == wanted

    def transposed(self, axes: tuple[int, ...]) -> SparsityPattern:
        if axes == tuple(range(len(axes))):
            return self
        shape = tuple(self.shape[axis] for axis in axes)
        keys = np.ravel_multi_index(tuple(self.index[axis] for axis in axes), shape)
        return SparsityPattern(f"{self.name} as {axes}", shape, np.sort(keys))


class SparseArray:
    """An array with a last axis of cases, stored as one row of `data` for each entry.

    Looking up strata costs only those strata. Any other use of it makes the full array.
    """

    def __init__(self, pattern: SparsityPattern, data: Array) -> None:
        self.pattern, self.data = pattern, data
        self.shape = (*pattern.shape, data.shape[-1])
        self.ndim, self.size = len(self.shape), math.prod(self.shape)

    def __getitem__(self, index: Any) -> Any:
        is_lookup = isinstance(index, tuple) and len(index) == len(self.pattern.shape)
        if not (is_lookup and all(isinstance(each, np.ndarray | int) for each in index)):
            return np.asarray(self)[index]
        entries, is_listed = self.pattern.find(index)
        return np.where(is_listed[..., None], self.data[entries], 0.0)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        full = np.zeros(self.shape, dtype or float)
        full[self.pattern.index] = self.data
        return full

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)


PatternOf = Callable[[str], SparsityPattern | None]
"""Gives the pattern of a name, or None if it is not sparse."""


def sparse_factors(expr: Expr, pattern_of: PatternOf) -> list[Ref]:
    """The references to sparse arrays that make a formula 0 wherever they are 0."""
    if isinstance(expr, Ref):
        is_plain = expr.subscripts and not any(s.variable and s.offset for s in expr.subscripts)
        return [expr] if is_plain and pattern_of(expr.name) else []
    if isinstance(expr, Sum):
        inner = sparse_factors(expr.body, pattern_of)
        return [r for r in inner if all(s.variable != expr.loop.variable for s in r.subscripts)]
    if is_call(expr, "*", "/", "share"):
        parts = factors(expr)[0]
    elif is_call(expr, "neg", "weigh"):
        parts = list(expr.arguments)
    else:
        parts = [expr.arguments[1]] if is_call(expr, "if") and expr.arguments[2] == ZERO else []
    return [ref for part in parts for ref in sparse_factors(part, pattern_of)]


def inherited_pattern(
    formula: Expr, loops: tuple[Loop, ...], pattern_of: PatternOf
) -> SparsityPattern | None:
    """The pattern of a formula such as `c * M[a, b]`, over loops that are those of `M`."""
    own = [loop.variable for loop in loops]
    for ref in sparse_factors(formula, pattern_of) if len(loops) > 1 else ():
        used = [s.variable for s in ref.subscripts if not s.column]
        pattern = pattern_of(ref.name)
        if pattern and len(used) == len(ref.subscripts) and sorted(used) == sorted(own):
            return pattern.transposed(tuple(map(used.index, own)))
    return None


def at_entries(formula: Expr, loops: tuple[Loop, ...], pattern: SparsityPattern) -> Expr:
    """A formula over the axes of a pattern, as one over `pattern.loop()`."""
    columns = {loop.variable: each for loop, each in zip(loops, pattern.columns, strict=True)}
    return reindexed(formula, ENTRY, columns)


def sums_over_entries(expr: Expr, pattern_of: PatternOf) -> Expr:
    """Turn each sum whose terms have a sparse factor into a sum over that factor's entries.

    `sum(M[a, b] * I[b] for b)` becomes a sum over the entries whose first position is `a`, which
    `matching_rows` recognises.
    """

    def visit(node: Expr) -> Expr:
        if not isinstance(node, Sum):
            return node
        if rewritten := _over_entries(node, pattern_of):
            return rewritten
        if not is_call(node.body, "+"):
            return node
        terms = [_over_entries(replace(node, body=t), pattern_of) for t in operands(node.body, "+")]
        return add(*filter(None, terms)) if all(terms) else node

    return transform(expr, visit)


def _over_entries(total: Sum, pattern_of: PatternOf) -> Sum | None:
    index = total.loop.variable
    for ref in sparse_factors(total.body, pattern_of):
        summed = [k for k, s in enumerate(ref.subscripts) if s.variable == index]
        pattern = pattern_of(ref.name)
        if pattern is None or len(summed) != 1 or ref.subscripts[summed[0]].column:
            continue
        columns = {index: pattern.columns[summed[0]]}
        conditions = []
        for axis, subscript in enumerate(ref.subscripts):
            if axis == summed[0]:
                continue
            column = pattern.columns[axis]
            own = replace(over(total.loop), size=subscript.size, column=column)
            conditions.append(call("==", Position(own), Position(subscript)))
            if subscript.variable and not subscript.column:
                columns.setdefault(subscript.variable, column)
        body = reindexed(total.body, index, columns)
        for condition in reversed(conditions):
            body = call("if", condition, body, ZERO)
        return replace(total, body=body, loop=pattern.loop(index))
    return None
