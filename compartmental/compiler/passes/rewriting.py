"""Rewrite a model's expressions so that they read only blocks of the frame."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import combinations

import numpy as np

from compartmental.compiler.passes.sparsity import entry_of
from compartmental.compiler.passes.zero_over_zero import ZeroOverZero
from compartmental.compiler.program import Block, Kind, Program, Statement, row_lists
from compartmental.expressions.functions import COMPARISONS, JUMPS
from compartmental.expressions.sparse import at_entries, sums_over_entries
from compartmental.expressions.tree import (
    ZERO,
    Call,
    Expr,
    Loop,
    Number,
    Position,
    Ref,
    Subscript,
    Sum,
    add,
    call,
    factors,
    free_loops,
    is_call,
    map_children,
    map_refs,
    matching_rows,
    negate,
    refs,
    subscripts_of,
    transform,
    walk,
)
from compartmental.spec.definition import Definition
from compartmental.spec.strata import guard_ends

LITERALS = "#literals"
_SHORTEST_SPARSE_SUM = 17


class Rewriter:
    """Turns the user's formulas into statements of a program.

    Some parts of a formula get blocks of their own: sums of states (*totals*), discontinuous
    functions (*jumps*) and constants.
    """

    def __init__(self, definition: Definition, program: Program) -> None:
        self.definition, self.program = definition, program
        self.zero_over_zero = ZeroOverZero(program)
        self.made: dict[object, Block] = {}
        self.totals: dict[tuple[str, ...], str] = {}

    def define(self, target: Ref, loops: tuple[Loop, ...], expr: Expr) -> None:
        """Add a statement for an expression as the user wrote it."""
        program = self.program
        value = self._blocks_only(guard_ends(expr, self.definition.dimensions))
        value = self._literals(transform(value, without_mod))
        value = transform(value, self.zero_over_zero.made_safe)
        if program.sparse:
            value = sums_over_entries(value, program.sparse.get)
            if pattern := program.stored.get(target.name):
                value = at_entries(value, loops, pattern)
                loops = program.blocks[target.name].loops
            value = map_refs(value, self._stored_entry)
        value = transform(value, self._sparse_sum)
        self._declare_columns(value)
        if self.program.blocks[target.name].kind in (Kind.VARIABLE, Kind.RATE, Kind.TEST):
            value = transform(value, self._hoist_jump)
        self._add(Statement(target, loops, value))

    def total(self, members: tuple[str, ...], subscripts: tuple[Subscript, ...] = ()) -> Ref:
        """A reference to the sum of these states, over all but the subscripts' dimensions."""
        key = (members, *(s.dimension for s in subscripts))
        if key not in self.made:
            loops = tuple(Loop(f"k{k}", s.dimension, s.size) for k, s in enumerate(subscripts))
            block = self._block(key, "total", Kind.TOTAL, loops)
            self.program.totals[block.name] = members
            self.program.stateful.add(block.name)
            self.zero_over_zero.can_be_zero.add(block.name)
        return Ref(self.made[key].name, subscripts)

    def add_kinks(self) -> None:
        """Give a slot to the choice made by each `min`, `max` and `abs` of time that rates need."""
        program = self.program
        needed = program.needed_by(block.name for block in program.of_kind(Kind.RATE))
        formulas = [s.value for s in program.statements if s.target.name in needed]
        for node in (node for formula in formulas for node in walk(formula)):
            if not is_call(node, "min", "max", "abs"):
                continue
            sides = (*node.arguments, ZERO) if node.function == "abs" else node.arguments
            for condition in (call("<", *pair) for pair in combinations(sides, 2)):
                if any(ref.name in program.drifting for ref in refs(condition)):
                    block = self._block(
                        ("kink", len(self.made)), "kink", Kind.TEST, free_loops(condition)
                    )
                    self._add(Statement(block.ref, block.loops, condition))
                    program.kinks.append(block.name)

    def _block(self, key: object, stem: str, kind: Kind, loops: tuple[Loop, ...]) -> Block:
        self.made[key] = self.program.declare(f"#{stem} {len(self.made)}", kind, loops)
        return self.made[key]

    def _stored_entry(self, ref: Ref) -> Expr:
        pattern = self.program.stored.get(ref.name)
        return entry_of(ref, pattern) if pattern else ref

    def _declare_columns(self, expr: Expr) -> None:
        """Put in the frame each column of labels that generated code looks up."""
        program = self.program
        for node in walk(expr):
            for column in (s.column for s in subscripts_of(node) if s.column):
                program.declare_array(column.name, column.positions)
            if isinstance(node, Sum) and (match := matching_rows(node)):
                assert match.key.column is not None
                keys = match.key.column.positions
                starts, rows = row_lists(match.key.column)
                counts = np.bincount(keys, minlength=match.key.size)
                program.declare_array(starts, np.append(0, np.cumsum(counts)))
                program.declare_array(rows, np.argsort(keys, kind="stable"))

    def _add(self, statement: Statement) -> None:
        """Append a statement, and note whether its target depends on the state or on time."""
        program, name = self.program, statement.target.name
        read = {ref.name for ref in refs(statement.value)}
        kind = program.blocks[name].kind
        is_mixed = kind in (Kind.VARIABLE, Kind.TEST) and not read.isdisjoint(program.stateful)
        if is_mixed or kind == Kind.RATE:
            statement = replace(statement, value=self._hoist_drift(statement.value, statement.size))
        program.statements.append(statement)
        for marked in (program.stateful, program.timed, program.drifting):
            if not read.isdisjoint(marked):
                marked.add(name)
        self.zero_over_zero.note(name, statement.value)

    def _blocks_only(self, expr: Expr) -> Expr:
        """Replace each sum of compartments, such as `N[a]` or `S + I`, by a total."""
        definition = self.definition
        if isinstance(expr, Ref):
            if expr.name in self.program.stored:
                return Ref(expr.name, expr.subscripts)
            block = self.program.blocks.get(expr.name)
            if block and len(block.loops) == len(expr.subscripts) and not definition.is_total(expr):
                return Ref(expr.name, expr.subscripts)
            # `N` may have thousands of members and as many readers, so it is looked up by name.
            key = (expr.name, *(s.dimension for s in expr.subscripts))
            if key not in self.totals:
                self.totals[key] = self.total(tuple(definition.members(expr)), expr.subscripts).name
            return Ref(self.totals[key], expr.subscripts)
        if is_call(expr, "+"):
            # `S + I + R` as a total: updated in one step, and known to be constant if it is.
            terms = [term for term in expr.arguments if isinstance(term, Ref)]
            terms = [term for term in terms if not definition.is_total(term)]
            names = tuple(dict.fromkeys(t.name for t in terms if t.name in definition.compartments))
            if len(names) == len(expr.arguments) and len({t.subscripts for t in terms}) == 1:
                dimensions = [definition.compartments[name].dimensions for name in names]
                if all(len(set(each)) == len(each) for each in dimensions):
                    return self.total(names, terms[0].subscripts)
        return map_children(expr, self._blocks_only)

    def _literals(self, expr: Expr) -> Expr:
        """Move numbers into the frame, so that models that differ only in them share their code."""
        if isinstance(expr, Number) and expr.value not in (0, 1):
            self.program.literals.append(expr.value)
            return Ref(LITERALS, (Subscript("", offset=len(self.program.literals) - 1),))
        if isinstance(expr, Call):
            first, last = expr.arguments[0], expr.arguments[-1]
            if expr.function == "^" and isinstance(last, Number) and last.value in (2, 3, 4):
                return call("^", self._literals(first), last)
            if isinstance(first, Position):
                return expr
        return map_children(expr, self._literals)

    def _sparse_sum(self, expr: Expr) -> Expr:
        """Let a long sum visit only the non-zero entries of a matrix that multiplies its terms."""
        if not isinstance(expr, Sum) or expr.loop.size < _SHORTEST_SPARSE_SUM:
            return expr
        for factor in factors(expr.body)[0]:
            if any(s.column for s in subscripts_of(factor)):
                continue
            if isinstance(factor, Ref) and self.program.blocks[factor.name].kind == Kind.CONSTANT:
                subscripts = list(factor.subscripts)
                axes = [k for k, s in enumerate(subscripts) if s.variable == expr.loop.variable]
                if len(axes) == 1 and len(subscripts) > 1 and not subscripts.pop(axes[0]).offset:
                    support = self._support(factor.name, axes[0])
                    return replace(expr, support=Ref(support, (*subscripts, Subscript(""))))
        return expr

    def _support(self, name: str, axis: int) -> str:
        """The block that lists, along one axis of a full matrix, the entries that are not 0."""
        if (name, axis) not in self.made:
            loops = list(self.program.blocks[name].loops)
            listed = Loop("#entry", "", loops.pop(axis).size + 1)
            block = self._block((name, axis), "support", Kind.CONSTANT, (*loops, listed))
            self.program.supports[block.name] = (name, axis)
        return self.made[name, axis].name

    def _hoist_drift(self, expr: Expr, most_slots: int) -> Expr:
        """Give each largest part that changes with time alone a slot, so that it need not be
        computed or bounded again when the state changes."""
        read = {ref.name for ref in refs(expr)}
        loops = free_loops(expr)
        if isinstance(expr, Ref) or read.isdisjoint(self.program.drifting):
            return expr
        slots = math.prod(loop.size for loop in loops)
        if slots > most_slots or not read.isdisjoint(self.program.stateful):
            return map_children(expr, lambda child: self._hoist_drift(child, most_slots))
        if expr not in self.made:
            block = self._block(expr, "drift", Kind.VARIABLE, loops)
            self._add(Statement(block.ref, loops, expr))
        return self.made[expr].ref

    def _hoist_jump(self, expr: Expr) -> Expr:
        """Give each discontinuity a slot of its own, where a solver can watch it."""
        program = self.program
        if not (isinstance(expr, Call) and expr.function in JUMPS):
            return expr
        if expr not in self.made:
            read = {ref.name for ref in refs(expr)}
            if read.isdisjoint(program.stateful) and read.isdisjoint(program.timed):
                return expr
            block = self._block(expr, "jump", Kind.VARIABLE, free_loops(expr))
            self._add(Statement(block.ref, block.loops, expr))
            program.jumps.append(block.name)
            if block.name not in program.stateful:
                program.drifting.discard(block.name)
            elif expr.function in COMPARISONS:
                margin = self._block(block.name, "margin", Kind.TEST, block.loops)
                left, right = expr.arguments
                self._add(Statement(margin.ref, margin.loops, add(left, negate(right))))
                program.margins[block.name] = margin.name
        return self.made[expr].ref


def without_mod(expr: Expr) -> Expr:
    """`mod` in terms of `floor`, whose jumps can be found."""
    if is_call(expr, "mod"):
        a, b = expr.arguments
        return call("+", a, call("neg", call("*", b, call("floor", call("/", a, b)))))
    return expr
