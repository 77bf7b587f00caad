"""A small network written out as straight-line scalar formulas, for kernels that inline them."""

from __future__ import annotations

from collections.abc import Callable, Container
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compartmental.compiler.codegen.emitter import Emitter
from compartmental.compiler.passes.sign_analysis import ANYTHING, COUNT, NOTHING, Range, value_range
from compartmental.compiler.program import Kind
from compartmental.compiler.structure import Structure
from compartmental.expressions.evaluation import Array
from compartmental.expressions.functions import EVERYTHING
from compartmental.expressions.tree import (
    ZERO,
    Call,
    Expr,
    Number,
    Position,
    Ref,
    Slot,
    Sum,
    add,
    call,
    factors,
    is_call,
    multiply,
    strata,
    walk,
)


@dataclass(frozen=True)
class Formula:
    """An expression of slots."""

    expression: Expr

    @cached_property
    def reads(self) -> frozenset[int]:
        return frozenset(node.index for node in walk(self.expression) if isinstance(node, Slot))

    def source(self, name: Callable[[int], str]) -> str:
        """Write the formula for `native.generate`.

        Args:
            name: Gives the code that reads a slot.

        Returns:
            A Python expression.
        """
        return _emitter(name).value(self.expression)

    def bounds(
        self, name: Callable[[int], str], ranged: Callable[[int], bool], prefix: str = "u"
    ) -> tuple[list[str], str]:
        """Write the formula in interval arithmetic, for `native.generate`.

        Args:
            name: Gives the code that reads a slot.
            ranged: Whether that code is a pair (least, greatest), and not a number.
            prefix: Begins the name of each local variable. Use one for each formula of a function.

        Returns:
            Lines to run first, and then a Python expression for the pair (least, greatest).
        """
        emitter = _emitter(name, prefix)
        pair = emitter.interval(self.expression, lambda n: isinstance(n, Slot) and ranged(n.index))
        return emitter.lines, pair


def _emitter(name: Callable[[int], str], prefix: str = "u") -> Emitter:
    return Emitter(lambda leaf: name(leaf.index) if isinstance(leaf, Slot) else "", prefix)


@dataclass(frozen=True)
class Formulas:
    """How to get every rate and trigger from the time, the tables, the settings and the states."""

    steps: dict[int, Formula]
    """The formula of each computed slot, after those that it reads."""
    constants: dict[int, float]
    """The other slots that are read. Each constant part of a formula is folded into one of them,
    such as beta / N where N is conserved. Their numbers do not depend on the values."""
    states: range
    """The slots of the states."""

    def ranges(self, empty: Container[int] = ()) -> Callable[[int], Range]:
        """Bound the slots, well enough to prove that a rate is 0 or is not negative.

        Args:
            empty: The slots of states that are 0. No other state is negative.

        Returns:
            A function from a slot to its least and greatest value.
        """
        known: dict[int, Range] = {}

        def of_slot(slot: int) -> Range:
            if slot in self.constants:
                return self.constants[slot], self.constants[slot]
            if slot not in self.steps:
                return NOTHING if slot in empty else COUNT if slot in self.states else ANYTHING
            # Inputs first, and not by recursion: a chain of variables may be thousands long.
            waiting = [slot]
            while slot not in known:
                step = self.steps[waiting[-1]]
                if unknown := [k for k in step.reads if k in self.steps and k not in known]:
                    waiting += unknown
                else:
                    known[waiting.pop()] = value_range(step.expression, of_slot)
            return known[slot]

        return of_slot


def write_out(structure: Structure, frame: Array, guarded: bool, folded: bool) -> Formulas:
    """If `guarded`, a rate is 0 without its reactants."""
    program, writer = structure.program, _Writer(structure, frame if folded else None)
    unread = {*program.margins.values(), *program.kinks}
    for statement in program.updates():
        if statement.target.name in unread:
            continue
        is_variable = program.blocks[statement.target.name].kind == Kind.VARIABLE
        slots = program.slots(statement.target, statement.loops)
        for index, where in strata(statement.loops):
            slot, value = int(slots[index]), writer.scalar(statement.value, where)
            if is_variable and writer.value_of(value) is not None:
                writer.aliases[slot] = value
            else:
                writer.steps[slot] = value
    first_state, first_rate = program.span(Kind.STATE).start, program.span(Kind.RATE).start
    needs = structure.sides.guards.tocoo()
    for state, channel, count in zip(*needs.coords, needs.data, strict=True) if guarded else ():
        enough = call(">=", Slot(first_state + int(state)), Number(float(count)))
        slot = first_rate + int(channel)
        writer.steps[slot] = call("if", enough, writer.steps[slot], ZERO)
    steps = {slot: Formula(expr) for slot, expr in writer.steps.items()}
    read = {slot for formula in steps.values() for slot in formula.reads}
    constants = {k: v for k, v in sorted(writer.constants.items()) if k in read}
    return Formulas(steps, constants, range(writer.states.start, writer.states.stop))


class _Writer:
    def __init__(self, structure: Structure, frame: Array | None) -> None:
        """Without a frame, nothing is taken to be constant."""
        self.program = program = structure.program
        self.frame, self.conserved = frame, structure.conserved
        self.totals = structure.totals.tocsr()
        self.states, self.first_total = program.span(Kind.STATE), program.span(Kind.TOTAL).start
        self.steps: dict[int, Expr] = {}
        self.aliases: dict[int, Expr] = {}
        self.constants: dict[int, float] = {}
        self.folded: dict[Expr, Slot] = {}

    def value_of(self, expr: Expr) -> float | None:
        if isinstance(expr, Slot):
            return self.constants.get(expr.index)
        return expr.value if isinstance(expr, Number) else None

    def scalar(self, expr: Expr, where: dict[str, int]) -> Expr:
        if isinstance(expr, Ref):
            return self._slot(expr, where)
        if isinstance(expr, Position):
            return Number(float(expr.subscript.unwrapped(where)))
        if isinstance(expr, Sum):
            places = (where | {expr.loop.variable: k} for k in range(expr.loop.size))
            return self._fold(add(*(self.scalar(expr.body, place) for place in places)))
        if not isinstance(expr, Call):
            return expr
        arguments = tuple(self.scalar(argument, where) for argument in expr.arguments)
        if expr.function == "if" and isinstance(arguments[0], Number):
            return arguments[1] if arguments[0].value else arguments[2]
        return self._gather(self._fold(Call(expr.function, arguments)))

    def _slot(self, ref: Ref, where: dict[str, int]) -> Expr:
        block = self.program.blocks[ref.name]
        pairs = zip(ref.subscripts, block.strides, strict=True)
        slot = block.offset + sum(s.position(where) * stride for s, stride in pairs)
        if block.kind == Kind.CONSTANT and self.frame is not None:
            self.constants[slot] = float(self.frame[slot])
        elif block.kind == Kind.TOTAL:
            row = slot - self.first_total
            members = self.totals.indices[self.totals.indptr[row] : self.totals.indptr[row + 1]]
            if self.conserved[row] and self.frame is not None:
                self.constants[slot] = float(self.frame[self.states][members].sum())
            elif slot not in self.steps:
                self.steps[slot] = add(*(Slot(self.states.start + int(k)) for k in members))
        return self.aliases.get(slot, Slot(slot))

    def _fold(self, expr: Expr) -> Expr:
        if not isinstance(expr, Call):
            return expr
        values = [self.value_of(argument) for argument in expr.arguments]
        if None in values:
            return expr
        with np.errstate(all="ignore"):
            value = float(EVERYTHING[expr.function](*map(np.float64, values)))
        if all(isinstance(argument, Number) for argument in expr.arguments):
            return Number(value)
        slot = self.folded.setdefault(expr, Slot(self.program.size + len(self.folded)))
        self.constants[slot.index] = value
        return slot

    def _gather(self, expr: Expr) -> Expr:
        """A product with its constant factors as one."""
        if not is_call(expr, "*", "share"):
            return expr
        sides = factors(expr)
        if expr.function == "*" and sides[1]:
            return expr
        fixed = [multiply(*(f for f in side if self.value_of(f) is not None)) for side in sides]
        above, below = ([f for f in side if self.value_of(f) is None] for side in sides)
        scale = self._fold(fixed[0])
        product = multiply(scale, *above)
        if len(below) < len(sides[1]):
            # The divisor may be 0, as in beta / (N - 1), and the form must not depend on that.
            scale = self._fold(call("share", scale, self._fold(fixed[1])))
            product = call("weigh", scale, multiply(*above))
        return call("share", product, multiply(*below)) if below else product
