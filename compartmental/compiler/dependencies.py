"""Which slots of the frame each computed slot reads."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from compartmental.compiler.program import Kind, Program
from compartmental.compiler.stoichiometry import Entry, matrix
from compartmental.expressions.evaluation import Array, evaluate
from compartmental.expressions.tree import (
    Expr,
    Loop,
    Ref,
    Sum,
    children,
    factors,
    is_call,
    refs,
)


def reads(program: Program, frame: Array) -> sparse.csr_array:
    """Slots by slots: whether the row is computed from the column, which is not a constant.

    A term that a constant of this frame multiplies by 0 reads nothing, so a sparse contact matrix
    gives a sparse graph.
    """
    entries: list[Entry] = []
    for statement in program.updates():
        for ref, loops, used in _uses(statement.value, statement.loops, np.True_, program, frame):
            rows = program.slots(statement.target, loops)
            used = np.broadcast_to(used, rows.shape)
            columns = program.slots(ref, loops)[used]
            entries.append((rows[used], columns, np.ones(len(columns), dtype=bool)))
    return sparse.csr_array(matrix(entries, (program.size, program.size)), dtype=bool)


def _uses(
    expr: Expr, loops: tuple[Loop, ...], used: Array | np.bool_, program: Program, frame: Array
) -> Iterator[tuple[Ref, tuple[Loop, ...], Array | np.bool_]]:
    def constant(part: Expr) -> bool:
        return all(program.blocks[ref.name].kind == Kind.CONSTANT for ref in refs(part))

    def lookup(ref: Ref) -> Array:
        block = program.blocks[ref.name]
        return frame[block.span].reshape(*block.shape, 1)

    parts = children(expr)
    if isinstance(expr, Ref) and not constant(expr):
        yield expr, loops, used
    elif isinstance(expr, Sum):
        loops = (expr.loop, *loops)
    elif is_call(expr, "*", "share"):
        for factor in filter(constant, factors(expr)[0]):
            used = used & (evaluate(factor, loops, lookup)[..., 0] != 0)
    elif is_call(expr, "if") and constant(parts[0]):
        taken = evaluate(parts[0], loops, lookup)[..., 0] != 0
        yield from _uses(parts[1], loops, used & taken, program, frame)
        parts, used = parts[2:], used & ~taken
    for part in parts:
        yield from _uses(part, loops, used, program, frame)


def downstream(graph: sparse.csr_array, changed: sparse.csc_array) -> sparse.csc_array:
    """For each column of changed slots, the slots that must be computed again."""
    frontier = found = sparse.csc_array(graph @ (changed != 0))
    while frontier.nnz:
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
