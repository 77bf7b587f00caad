"""The source of phases and of their adjoints, for reverse-mode differentiation.

The *adjoint* of a slot is the derivative of the final result by that slot. In the generated code,
`f` is the frame, and `g` has the same layout and holds the adjoints. The adjoint of a phase runs
its instructions backwards, and passes the adjoint of each target on to what the target read.

Most phases work in the frame. They first append each value that they overwrite to a *log*, from
`f[p]` on, and their adjoints restore it. The phase that runs at every stage of every step keeps its
own blocks in local arrays instead, `w` and its adjoint `v`, which the compiler can hold in
registers. Its adjoint computes them again.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np

from compartmental.compiler.codegen.emitter import Emitter
from compartmental.compiler.phases.instructions import Instruction, Layout, Nest, Phase, Product
from compartmental.compiler.program import Statement
from compartmental.expressions.derivative import derivative
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import (
    ZERO,
    Call,
    Expr,
    Loop,
    Ref,
    Slot,
    Sum,
    call,
    is_call,
    joined,
    map_refs,
    walk,
)

Leaf = Ref | Slot
_LOCAL = "="
"""Begins the name of a reference that stands for a local variable of the generated code."""
_MOST_RUNS = 32
"""A product with more `_Run`s than this reads its entries from the frame."""


class AdjointEmitter(Emitter):
    """An emitter that computes each value once, and can propagate an adjoint to the leaves.

    Args:
        read: Gives the code for the value of a leaf.
        adjoint: Gives the code for the adjoint of a leaf, or "" if it needs none.
        guards_products: Whether an adjoint of 0 must stay 0 beside an infinite factor.
    """

    def __init__(
        self, read: Callable[[Leaf], str], adjoint: Callable[[Leaf], str], guards_products: bool
    ) -> None:
        def read_or_local(leaf: Leaf) -> str:
            is_local = isinstance(leaf, Ref) and leaf.name.startswith(_LOCAL)
            return (
                leaf.name.removeprefix(_LOCAL) if isinstance(leaf, Ref) and is_local else read(leaf)
            )

        super().__init__(read_or_local)
        self.adjoint = adjoint
        self.guards_products = guards_products
        self.known: dict[Expr, str] = {}
        """The local variable of each value that is in scope."""

    def value(self, expr: Expr) -> str:
        if not isinstance(expr, Call | Sum):
            return super().value(expr)
        if expr not in self.known:
            with self.scope() if isinstance(expr, Sum) else ExitStack():
                code = super().value(expr)
            self.known[expr] = code if code.isidentifier() else self.local(code)
        return self.known[expr]

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Values are not shared with the lines before and after, where indices may differ."""
        outer, self.known = self.known, {}
        indices = dict(self.indices)
        yield
        self.known = outer
        self.indices = indices

    def propagate(self, expr: Expr, adjoint: str) -> None:
        """Add `adjoint` times the derivative of the expression to the adjoint of each leaf."""
        if not self.is_active(expr):
            return
        if isinstance(expr, Ref | Slot):
            self.line(f"{self.adjoint(expr)} += {adjoint}")
        elif isinstance(expr, Sum):
            with self.scope(), self.terms(expr) as body:
                self.line("pass")
                self.propagate(body, adjoint)
        elif is_call(expr, "if"):
            condition, yes, no = expr.arguments
            self._branch(condition, yes, no, adjoint)
        elif is_call(expr, "min", "max"):
            first, rest = expr.arguments[0], joined(expr.function, expr.arguments[1:])
            wins = call("<=" if expr.function == "min" else ">=", first, rest)
            self._branch(wins, first, rest, adjoint)
        elif isinstance(expr, Call):
            for number, argument in enumerate(expr.arguments):
                part = self._through(expr, number, adjoint) if self.is_active(argument) else ZERO
                if part != ZERO:
                    self.propagate(argument, self.value(part))

    def is_active(self, expr: Expr) -> bool:
        return any(self.adjoint(node) for node in walk(expr) if isinstance(node, Ref | Slot))

    def _branch(self, condition: Expr, yes: Expr, no: Expr, adjoint: str) -> None:
        """The side that is not taken may be NaN, so it is skipped and not multiplied by 0."""
        flag = self.value(condition)
        for test, side in ((f"if {flag} != 0:", yes), (f"if {flag} == 0:", no)):
            if self.is_active(side):
                outer = dict(self.known)
                self.line(test)
                self.depth += 1
                self.line("pass")
                self.propagate(side, adjoint)
                self.depth -= 1
                self.known = outer

    def _through(self, expr: Call, number: int, adjoint: str) -> Expr:
        """The adjoint of one argument of a call."""
        seed = Ref(_LOCAL + adjoint)
        arguments = {f"#{k}": each for k, each in enumerate(expr.arguments)}
        pattern = Call(expr.function, tuple(map(Ref, arguments)))
        part = derivative(pattern, lambda ref: seed if ref.name == f"#{number}" else ZERO)
        if is_call(part, "*"):
            # The adjoint comes last, since it is the factor that the processor waits for.
            others = joined("*", [each for each in part.arguments if each != seed])
            part = call("weigh" if self.guards_products else "*", others, seed)
        return map_refs(part, lambda ref: arguments.get(ref.name, ref))


class _Run(NamedTuple):
    """Entries of a matrix that are equal and evenly spaced."""

    row: int
    column: int
    row_step: int
    column_step: int
    length: int
    weight: float


class PhaseWriter:
    """Writes the lines of one function.

    Args:
        layout: The frame, which must have been arranged.
        active: The blocks that need an adjoint.
        local: The blocks that are in `w` and not in the frame. With any, nothing is logged.
        entries: For each product that is not written out, the first slot of its rows, columns and
            weights. The writer allocates those that are missing.
    """

    def __init__(
        self,
        layout: Layout,
        active: Collection[str],
        local: Collection[str],
        entries: dict[Product, int],
    ) -> None:
        self.layout = layout
        self.active = active
        self.local = local
        self.entries = entries
        self.emitter = AdjointEmitter(self._value, self._adjoint, guards_products=not local)

    @property
    def lines(self) -> list[str]:
        return self.emitter.lines

    def forward(self, phase: Sequence[Instruction]) -> None:
        emitter = self.emitter
        for each in phase:
            if isinstance(each, Product):
                self._product(each)
                continue
            with self._loops(each.loops, backwards=False):
                if isinstance(each, Nest):
                    self.forward(each.statements)
                    continue
                value = emitter.value(each.value)
                self._overwrite(self._value(each.target), value)

    def backward(self, phase: Phase | Sequence[Statement]) -> None:
        emitter = self.emitter
        for each in reversed(phase):
            if isinstance(each, Product):
                self._product_adjoint(each)
                continue
            with self._loops(each.loops, backwards=not self.local):
                emitter.line("pass")
                if isinstance(each, Nest):
                    self.backward(each.statements)
                    continue
                self._restore(self._value(each.target))
                if target := self._adjoint(each.target):
                    adjoint = emitter.local(target)
                    if not self.local:
                        emitter.line(f"{target} = 0.0")
                    emitter.propagate(each.value, adjoint)

    def _slot(self, ref: Ref) -> str:
        block = self.layout.blocks[ref.name]
        pairs = list(zip(ref.subscripts, block.strides, strict=True))
        fixed = sum(s.offset * stride for s, stride in pairs if not s.variable)
        moving = [f"{self.emitter.index(s)} * {stride}" for s, stride in pairs if s.variable]
        return " + ".join([str(block.offset + fixed), *moving])

    def _value(self, leaf: Leaf) -> str:
        assert isinstance(leaf, Ref)
        return f"{'w' if leaf.name in self.local else 'f'}[{self._slot(leaf)}]"

    def _adjoint(self, leaf: Leaf) -> str:
        assert isinstance(leaf, Ref)
        if leaf.name not in self.active:
            return ""
        is_bound = all(s.variable in self.emitter.indices for s in leaf.subscripts if s.variable)
        # An index of a sum is not bound yet when the emitter only asks whether there is an adjoint.
        return f"{'v' if leaf.name in self.local else 'g'}[{self._slot(leaf) if is_bound else ''}]"

    def _overwrite(self, target: str, value: str) -> None:
        if not self.local:
            self.emitter.line(f"f[p] = {target}")
            self.emitter.line("p += 1")
        self.emitter.line(f"{target} = {value}")

    def _restore(self, target: str) -> None:
        if not self.local:
            self.emitter.line("p -= 1")
            self.emitter.line(f"{target} = f[p]")

    @contextmanager
    def _loops(self, loops: Sequence[Loop], backwards: bool) -> Iterator[None]:
        emitter = self.emitter
        with emitter.scope():
            for loop in loops:
                limits = f"{loop.size - 1}, -1, -1" if backwards else loop.size
                emitter.line(f"for {emitter.bind(loop)} in range({limits}):")
                emitter.depth += 1
            yield
            emitter.depth -= len(loops)

    def _product(self, product: Product) -> None:
        block = self.layout.blocks[product.target]
        every_slot = Loop("#slot", "", block.size)
        with self._loops([every_slot], backwards=False):
            slot = f"{block.offset} + {self.emitter.indices[every_slot.variable]}"
            # The compiler may drop an addition of -0.0, but not one of 0.0.
            self._overwrite(f"{'w' if self.local else 'f'}[{slot}]", "-0.0")
        for target, weight, source in self._terms(product, "wf"):
            self.emitter.line(f"{target} += {weight} * {source}")

    def _product_adjoint(self, product: Product) -> None:
        block = self.layout.blocks[product.target]
        if product.target in self.active:
            for target, weight, source in self._terms(product, "vg"):
                self.emitter.line(f"{source} += {weight} * {target}")
        if self.local:
            return
        every_slot = Loop("#slot", "", block.size)
        with self._loops([every_slot], backwards=True):
            slot = f"{block.offset} + {self.emitter.indices[every_slot.variable]}"
            self._restore(f"f[{slot}]")
            self.emitter.line(f"g[{slot}] = 0.0")

    def _terms(self, product: Product, arrays: str) -> Iterator[tuple[str, str, str]]:
        """Open loops over the entries, and give the code for a target, a weight and a source.

        `arrays` has the names of the local array and of the frame.
        """
        layout, emitter = self.layout, self.emitter
        rows = product.matrix.row + layout.blocks[product.target].offset
        all_columns = layout.slots_of(product.sources)[product.matrix.col]
        local_columns = layout.slots_of([name for name in product.sources if name in self.local])
        is_local = np.isin(all_columns, local_columns)
        target = arrays[0] if self.local else arrays[1]
        order = np.lexsort((all_columns, product.matrix.data, is_local))
        rows, columns, weights = rows[order], all_columns[order], product.matrix.data[order]
        split = int((~is_local).sum())
        for source, part in ((arrays[1], slice(0, split)), (arrays[0], slice(split, len(rows)))):
            runs = _runs(rows[part], columns[part], weights[part])
            if runs is None:
                if product not in self.entries:
                    listed = np.column_stack([rows, columns, weights])
                    self.entries[product] = int(layout.allocate(listed)[0, 0])
                first = self.entries[product]
                emitter.line(
                    f"for e in range({first + 3 * part.start}, {first + 3 * part.stop}, 3):"
                )
                emitter.depth += 1
                yield f"{target}[int(f[e])]", "f[e + 2]", f"{source}[int(f[e + 1])]"
                emitter.depth -= 1
                continue
            for run in runs:
                if run.length == 1:
                    yield f"{target}[{run.row}]", repr(run.weight), f"{source}[{run.column}]"
                    continue
                emitter.line(f"for e in range({run.length}):")
                emitter.depth += 1
                row = f"{run.row} + e * {run.row_step}"
                column = f"{run.column} + e * {run.column_step}"
                yield f"{target}[{row}]", repr(run.weight), f"{source}[{column}]"
                emitter.depth -= 1


def _runs(rows: Array, columns: Array, weights: Array) -> list[_Run] | None:
    """The entries as runs, which stratified reactions give few of. None if there are too many."""
    runs: list[_Run] = []
    first = 0
    while first < len(rows):
        if len(runs) == _MOST_RUNS:
            return None
        second = min(first + 1, len(rows) - 1)
        row_step, column_step = (
            int(rows[second] - rows[first]),
            int(columns[second] - columns[first]),
        )
        count = np.arange(len(rows) - first)
        fits = weights[first:] == weights[first]
        fits &= rows[first:] == rows[first] + row_step * count
        fits &= columns[first:] == columns[first] + column_step * count
        length = len(count) if fits.all() else int(fits.argmin())
        start = int(rows[first]), int(columns[first])
        runs.append(_Run(*start, row_step, column_step, length, float(weights[first])))
        first += length
    return runs
