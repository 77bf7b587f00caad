"""Which slots of the frame each computed slot reads."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from compartmental.compiler.program import Kind, Program, Statement
from compartmental.compiler.stoichiometry import SparseEntries, matrix
from compartmental.expressions.evaluation import Array, evaluate, matching_pairs, positions
from compartmental.expressions.tree import (
    Expr,
    LabelColumn,
    Loop,
    MatchingRows,
    Ref,
    Sum,
    call,
    children,
    factors,
    is_call,
    matching_rows,
    refs,
    reindexed,
)


@dataclass(frozen=True)
class _FormulaPosition:
    """Where a part of a statement's formula stands."""

    target: Expr
    loops: tuple[Loop, ...]
    """Those of the statement and of the enclosing sums."""
    conditions: tuple[Expr, ...] = ()
    """Constant formulas. The part does not matter where any of them is 0."""


def reads(
    program: Program, frame: Array | None, statements: Iterable[Statement] | None = None
) -> sparse.csr_array:
    """Slots by slots: whether the row is computed from the column, which is not a constant.

    Args:
        program: The program.
        frame: A term that a constant of this frame multiplies by 0 reads nothing, so a sparse
            contact matrix gives a sparse graph. With None, the graph holds for any constants.
        statements: Those to look at; by default the program's `updates`.
    """

    def lookup(ref: Ref) -> Array:
        assert frame is not None
        block = program.blocks[ref.name]
        return frame[block.span].reshape(*block.shape, 1)

    entries: list[SparseEntries] = []
    for statement in program.updates() if statements is None else statements:
        for ref, where in _uses(
            statement.value, _FormulaPosition(statement.target, statement.loops), program
        ):
            assert isinstance(where.target, Ref)
            rows = program.slots(where.target, where.loops)
            used = np.ones(rows.shape, bool)
            for condition in () if frame is None else where.conditions:
                used &= evaluate(condition, where.loops, lookup)[..., 0] != 0
            columns = program.slots(ref, where.loops)[used]
            entries.append((rows[used], columns, np.ones(len(columns), dtype=bool)))
    return sparse.csr_array(matrix(entries, (program.size, program.size)), dtype=bool)


def _uses(
    expr: Expr, where: _FormulaPosition, program: Program
) -> Iterator[tuple[Ref, _FormulaPosition]]:
    """Each reference to something that is not a constant."""

    def constant(part: Expr) -> bool:
        return all(program.blocks[ref.name].kind == Kind.CONSTANT for ref in refs(part))

    def given(*conditions: Expr) -> _FormulaPosition:
        return replace(where, conditions=(*where.conditions, *conditions))

    parts = children(expr)
    if isinstance(expr, Ref) and not constant(expr):
        yield expr, where
    elif isinstance(expr, Sum) and (match := matching_rows(expr)):
        term, where = _over_pairs(match, where)
        parts = (term,)
    elif isinstance(expr, Sum):
        where = replace(where, loops=(expr.loop, *where.loops))
    elif is_call(expr, "*", "share"):
        where = given(*filter(constant, factors(expr)[0]))
    elif is_call(expr, "if") and constant(parts[0]):
        yield from _uses(parts[1], given(parts[0]), program)
        where = given(call("not", parts[0]))
        parts = parts[2:]
    for part in parts:
        yield from _uses(part, where, program)


def _over_pairs(match: MatchingRows, where: _FormulaPosition) -> tuple[Expr, _FormulaPosition]:
    """The term of a sum, with one loop over the pairs of a stratum and a row that names it."""
    assert match.key.column is not None
    outer, index = match.wanted.loop, match.key.variable
    owners, rows = matching_pairs(match.key.column.positions, positions(match.wanted, [outer]))
    pairs = Loop(index, f"#pairs {index}", len(rows))
    columns = {
        outer.variable: LabelColumn("#owner", pairs.dimension, owners),
        index: LabelColumn("#row", pairs.dimension, rows),
    }
    term, target, *conditions = (
        reindexed(each, index, columns) for each in (match.term, where.target, *where.conditions)
    )
    loops = tuple(pairs if loop.variable == outer.variable else loop for loop in where.loops)
    return term, _FormulaPosition(target, loops, tuple(conditions))


def downstream(graph: sparse.csr_array, changed: sparse.csc_array) -> sparse.csc_array:
    """For each column of changed slots, the slots that must be computed again."""
    found = downstream_within(graph, changed, math.inf)
    assert found is not None
    return found


def downstream_within(
    graph: sparse.csr_array, changed: sparse.csc_array, most: float
) -> sparse.csc_array | None:
    """As `downstream`, or None if the result might have more than `most` entries."""
    n_readers = np.bincount(graph.indices, minlength=graph.shape[1])
    frontier = found = sparse.csc_array(graph @ (changed != 0))
    while frontier.nnz:
        if found.nnz + n_readers[frontier.indices].sum() > most:
            return None
        frontier = sparse.csc_array((graph @ frontier) > found)
        found = found + frontier
    found.sort_indices()
    return found


def reached(graph: sparse.sparray, slots: Array) -> Array:
    """For each row, whether it is one of these slots or a chain of entries leads it to one."""
    found = np.isin(np.arange(graph.shape[0]), slots)
    while (more := (graph @ found) & ~found).any():
        found |= more
    return found
