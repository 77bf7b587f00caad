"""The source of phases and of their adjoints, for reverse-mode differentiation.

The *adjoint* of a slot is the derivative of the final result by that slot. In the generated code,
`f` is the frame, and `g` has the same layout and holds the adjoints. The adjoint of a phase runs
its instructions backwards, and passes the adjoint of each target on to what the target read.

Most phases work in the frame. They first append each value that they overwrite to a *log*, from
`f[p]` on, and their adjoints restore it. The phase that runs at every stage of every step keeps its
own blocks in local arrays instead, which the compiler can hold in registers.
Its adjoint computes them again.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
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
_MOST_STRIDES = 32
"""A product with more `_Stride`s than this reads its entries from the frame."""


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


class _Stride(NamedTuple):
    """Entries of a matrix that are equal and evenly spaced."""

    row: int
    column: int
    row_step: int
    column_step: int
    length: int
    weight: float


class Storage(NamedTuple):
    """Where the generated code keeps a block."""

    values: str
    adjoints: str
    offset: int


class PhaseWriter:
    """Writes the lines of one function.

    Args:
        layout: The frame, which must have been arranged.
        active: The blocks that need an adjoint.
        local: The blocks that are not in the frame. With any, nothing is logged.
        entries: The first slot of each list of rows, columns and weights that the frame holds for a
            product. The writer allocates those that are missing.
    """

    def __init__(
        self,
        layout: Layout,
        active: Collection[str],
        local: Mapping[str, Storage],
        entries: dict[bytes, int],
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

    def _storage(self, name: str) -> Storage:
        return self.local.get(name) or Storage("f", "g", self.layout.blocks[name].offset)

    def _slot(self, ref: Ref) -> str:
        pairs = list(zip(ref.subscripts, self.layout.blocks[ref.name].strides, strict=True))
        fixed = sum(s.offset * stride for s, stride in pairs if not s.variable)
        moving = [f"{self.emitter.index(s)} * {stride}" for s, stride in pairs if s.variable]
        return " + ".join([str(self._storage(ref.name).offset + fixed), *moving])

    def _value(self, leaf: Leaf) -> str:
        assert isinstance(leaf, Ref)
        return f"{self._storage(leaf.name).values}[{self._slot(leaf)}]"

    def _adjoint(self, leaf: Leaf) -> str:
        assert isinstance(leaf, Ref)
        if leaf.name not in self.active:
            return ""
        is_bound = all(s.variable in self.emitter.indices for s in leaf.subscripts if s.variable)
        # An index of a sum is not bound yet when the emitter only asks whether there is an adjoint.
        return f"{self._storage(leaf.name).adjoints}[{self._slot(leaf) if is_bound else ''}]"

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
        with self._every_slot(product.target, backwards=False) as slot:
            # The compiler may drop an addition of -0.0, but not one of 0.0.
            self._overwrite(f"{self._storage(product.target).values}[{slot}]", "-0.0")
        for target, weight, source in self._terms(product, adjoints=False):
            self.emitter.line(f"{target} += {weight} * {source}")

    def _product_adjoint(self, product: Product) -> None:
        if product.target in self.active:
            for target, weight, source in self._terms(product, adjoints=True):
                self.emitter.line(f"{source} += {weight} * {target}")
        if not self.local:
            with self._every_slot(product.target, backwards=True) as slot:
                self._restore(f"f[{slot}]")
                self.emitter.line(f"g[{slot}] = 0.0")

    @contextmanager
    def _every_slot(self, name: str, backwards: bool) -> Iterator[str]:
        loop = Loop("#slot", "", self.layout.blocks[name].size)
        with self._loops([loop], backwards):
            yield f"{self._storage(name).offset} + {self.emitter.indices[loop.variable]}"

    def _terms(self, product: Product, adjoints: bool) -> Iterator[tuple[str, str, str]]:
        """Open loops over the entries, and give the code for a target, a weight and a source."""
        if not product.matrix.nnz:
            return
        target = self._storage(product.target)
        sources = [self._storage(name) for name in product.sources]
        sizes = [self.layout.blocks[name].size for name in product.sources]
        slots = [each.offset + np.arange(size) for each, size in zip(sources, sizes, strict=True)]
        names = [each.adjoints if adjoints else each.values for each in sources]
        matrix = product.matrix
        order = np.lexsort((matrix.col, matrix.data))
        rows = matrix.row[order] + target.offset
        columns = np.concatenate(slots)[matrix.col[order]]
        arrays = np.repeat(names, sizes)[matrix.col[order]]
        for source in dict.fromkeys(names):
            own = arrays == source
            for row, weight, column in self._entries(
                rows[own], columns[own], matrix.data[order][own]
            ):
                yield (
                    f"{target.adjoints if adjoints else target.values}[{row}]",
                    weight,
                    f"{source}[{column}]",
                )

    def _entries(
        self, rows: Array, columns: Array, weights: Array
    ) -> Iterator[tuple[str, str, str]]:
        """Open loops over these entries, and give the code for a row, a weight and a column."""
        emitter = self.emitter
        if (strides := _strides(rows, columns, weights)) is None:
            listed = np.column_stack([rows, columns, weights])
            if (key := listed.tobytes()) not in self.entries:
                self.entries[key] = int(self.layout.allocate(listed)[0, 0])
            emitter.line(
                f"for e in range({self.entries[key]}, {self.entries[key] + listed.size}, 3):"
            )
            emitter.depth += 1
            yield "int(f[e])", "f[e + 2]", "int(f[e + 1])"
            emitter.depth -= 1
        for each in strides or ():
            if each.length == 1:
                yield str(each.row), repr(each.weight), str(each.column)
                continue
            emitter.line(f"for e in range({each.length}):")
            emitter.depth += 1
            yield (
                f"{each.row} + e * {each.row_step}",
                repr(each.weight),
                f"{each.column} + e * {each.column_step}",
            )
            emitter.depth -= 1


def _strides(rows: Array, columns: Array, weights: Array) -> list[_Stride] | None:
    """The entries as strides, of which stratified reactions give few; None if too many."""
    strides: list[_Stride] = []
    first = 0
    while first < len(rows):
        if len(strides) == _MOST_STRIDES:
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
        strides.append(_Stride(*start, row_step, column_step, length, float(weights[first])))
        first += length
    return strides
