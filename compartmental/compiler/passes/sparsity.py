"""Leave out what is always 0: unlisted entries of parameters, and strata that a filter drops."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compartmental.expressions.evaluation import Array, evaluate, positions
from compartmental.expressions.sparse import (
    SparsityPattern,
    at_entries,
    sparse_factors,
    sums_over_entries,
)
from compartmental.expressions.tree import (
    ZERO,
    Expr,
    LabelColumn,
    Loop,
    Number,
    Position,
    Ref,
    Subscript,
    Sum,
    call,
    free_loops,
    map_refs,
    operands,
    refs,
    reindexed,
    walk,
)
from compartmental.spec.definition import Definition, Reaction
from compartmental.spec.formulas import formulas_in, map_formulas
from compartmental.spec.order import in_order, inputs
from compartmental.spec.strata import guard_ends
from compartmental.spec.values import Values

Patterns = Mapping[str, SparsityPattern]
_KEPT = "#kept"
_FEWEST_DROPPED = 64
"""If a filter reads parameters and drops fewer strata, it stays in the rate so they can vary."""


@dataclass(frozen=True)
class KeptStrata:
    """The strata of a reaction that have channels. They are the first axis of its rates."""

    shape: tuple[int, ...]
    """That of the reaction as it is written."""
    axes: tuple[int, ...]
    """The axes that the filter reads. The others follow the first axis in their own order."""
    index: tuple[Array, ...]
    """For each of those axes, the position of each stratum that is kept."""
    parameters: frozenset[str]
    """Those that decided which are kept."""

    def spread(self, counts: Array) -> Array:
        """An array that ends in the axes of the rates, with the written axes in their place."""
        others = [size for axis, size in enumerate(self.shape) if axis not in self.axes]
        leading = counts.shape[: counts.ndim - 1 - len(others)]
        full = np.zeros((*leading, *self.shape), counts.dtype)
        axes = [len(leading) + axis for axis in self.axes]
        gathered = np.moveaxis(full, axes, range(len(leading), len(leading) + len(axes)))
        where: tuple[Any, ...] = (slice(None),) * len(leading) + self.index
        gathered[where] = counts
        return full

    def written_index(self, index: list[int]) -> list[int]:
        """A position among the rates as one among the written strata. A stage stays last."""
        written = index[1:]
        for axis, kept in zip(self.axes, self.index, strict=True):
            written.insert(axis, int(kept[index[0]]))
        return written


def without_dropped_strata(
    name: str, reaction: Reaction, definition: Definition, patterns: Patterns
) -> tuple[Reaction, KeptStrata | None]:
    """The reaction with one loop over the strata that pass its filter and its sparse factor."""
    own = {loop.variable for loop in reaction.loops}
    factors = _required_entries(reaction, patterns) if patterns else []
    factor = next((ref for ref in factors if _is_over_indices(ref)), None)
    if reaction.filter is None and factor is None:
        return reaction, None
    read = {
        loop.variable for part in (reaction.filter, factor) if part for loop in free_loops(part)
    }
    axes = tuple(k for k, loop in enumerate(reaction.loops) if loop.variable in read & own)
    loops = [reaction.loops[axis] for axis in axes]
    parameters = _behind(reaction.filter, definition)
    values = Values(definition).compute(parameters)
    passes = np.ones([loop.size for loop in loops], bool)
    if factor:
        passes[...] = False
        pattern = patterns[factor.name]
        entries = {
            s.variable: each for s, each in zip(factor.subscripts, pattern.index, strict=True)
        }
        named = [k for k, loop in enumerate(loops) if loop.variable in entries]
        listed = np.moveaxis(passes, named, range(len(named)))
        listed[tuple(entries[loops[k].variable] for k in named)] = True
    if not loops:
        return reaction, None
    index = np.nonzero(passes)
    if reaction.filter is not None:
        candidates = Loop(_KEPT, _KEPT, len(index[0]))
        condition = sums_over_entries(
            guard_ends(reaction.filter, definition.dimensions), patterns.get
        )
        condition = reindexed(condition, _KEPT, _columns(loops, index, _KEPT))
        is_kept = evaluate(condition, [candidates], values.lookup)[:, 0] != 0
        index = tuple(each[is_kept] for each in index)
    shape = tuple(loop.size for loop in reaction.loops)
    share = 1 - len(index[0]) / passes.size
    is_worth_it = share >= 0.1 and (not parameters or share * math.prod(shape) >= _FEWEST_DROPPED)
    if not is_worth_it or not len(index[0]):
        return reaction, None
    kept = Loop(_KEPT, f"{_KEPT} {name}", len(index[0]))
    columns = _columns(loops, index, kept.dimension)
    others = tuple(loop for loop in reaction.loops if loop not in loops)
    reaction = replace(reaction, loops=(kept, *others), filter=None)
    reaction = map_formulas(reaction, lambda formula: reindexed(formula, _KEPT, columns))
    return reaction, KeptStrata(shape, axes, index, frozenset(parameters))


def _required_entries(reaction: Reaction, patterns: Patterns) -> list[Ref]:
    """The sparse parameters without an entry of which the filter fails or the rate is 0."""
    required = sparse_factors(reaction.rate, patterns.get)
    for condition in operands(reaction.filter, "and") if reaction.filter else ():
        read = set(refs(condition))
        has_indices = any(isinstance(node, Position | Sum) for node in walk(condition))
        if len(read) == 1 and not has_indices and sparse_factors(ref := read.pop(), patterns.get):
            at_zero = map_refs(condition, lambda _: ZERO)
            if not evaluate(at_zero, (), lambda _: np.zeros(1))[0]:
                required.insert(0, ref)
    return required


def _is_over_indices(ref: Ref) -> bool:
    variables = {s.variable for s in ref.subscripts if s.variable and not s.column}
    return len(variables) == len(ref.subscripts)


def _columns(loops: list[Loop], index: tuple[Array, ...], rows: str) -> dict[str, LabelColumn]:
    return {
        loop.variable: LabelColumn(f"{rows} {loop.variable}", rows, each)
        for loop, each in zip(loops, index, strict=True)
    }


def _behind(formula: Expr | None, definition: Definition) -> list[str]:
    """The parameters that a formula is computed from, in order of dependence."""
    needed = {ref.name for ref in refs(formula or ZERO)}
    if not needed:
        return []
    graph = inputs(definition)
    order = in_order(graph)
    for name in reversed(order):
        if name in needed:
            needed.update(graph[name])
    return [name for name in order if name in needed]


def stored_by_entries(
    definition: Definition, patterns: Patterns, reactions: Iterable[Reaction], computed: set[str]
) -> dict[str, SparsityPattern]:
    """The sparse parameters that need slots only for their entries.

    A parameter needs all its slots if generated code reads it by two independent indices.
    `computed` has the parameters and variables that generated code fills.
    """
    stored = dict(patterns)
    others = list(formulas_in((tuple(reactions), definition.events))) if stored else []
    while stored:
        formulas = [sums_over_entries(each, patterns.get) for each in others]
        for name in computed:
            quantity = definition.quantities()[name]
            for formula in quantity.formulas:
                formula = sums_over_entries(formula, patterns.get)
                if name in stored:
                    formula = at_entries(formula, quantity.loops, stored[name])
                formulas.append(formula)
        in_full = {r.name for each in formulas for r in refs(each) if len(free_loops(r)) > 1}
        if in_full.isdisjoint(stored):
            break
        stored = {name: pattern for name, pattern in stored.items() if name not in in_full}
    return stored


def entry_of(ref: Ref, pattern: SparsityPattern) -> Expr:
    """A reference with at most one index, as one to the block of the pattern's entries."""
    loops = free_loops(ref)
    entries, is_listed = pattern.find(tuple(positions(s, loops) % s.size for s in ref.subscripts))
    own = pattern.loop()
    if not loops:
        return Ref(ref.name, (Subscript("", offset=int(entries)),)) if is_listed else ZERO
    (loop,) = loops
    if loop.dimension == own.dimension and is_listed.all() and (entries == range(own.size)).all():
        return Ref(ref.name, (Subscript("", own.dimension, own.size, loop.variable),))
    parts = (
        f"{s.column.name if s.column else bool(s.variable)} {s.offset}" for s in ref.subscripts
    )
    name = f"{own.dimension} by {loop.dimension} at {', '.join(parts)}"

    def by_row(title: str, size: int, values: Array) -> Subscript:
        column = LabelColumn(title, loop.dimension, values)
        return Subscript("", "", size, loop.variable, column=column)

    found = Ref(ref.name, (by_row(name, own.size, entries),))
    if is_listed.all():
        return found
    flag = Position(by_row(f"{name} listed", 2, is_listed * 1))
    return call("if", call(">", flag, Number(0.0)), found, ZERO)
