"""The phases that run while time passes: from tables, settings and states to the rates.

A *segment* is the time between two stops. Whatever is constant within one is computed once, in a
phase of its own, so that the steps of the solver compute only what changes.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from scipy import sparse

from compartmental.compiler.passes.tables import is_linear
from compartmental.compiler.phases.instructions import (
    Layout,
    NoGradient,
    Phase,
    Product,
    assignments,
    downstream,
    read_by,
    restricted,
    upstream,
    written_by,
)
from compartmental.compiler.program import Block, Kind, Statement
from compartmental.compiler.structure import Structure
from compartmental.expressions.derivative import derivative
from compartmental.expressions.tree import (
    ONE,
    ZERO,
    Call,
    Expr,
    Number,
    Position,
    Ref,
    Sum,
    add,
    call,
    children,
    free_loops,
    is_call,
    map_children,
    map_refs,
    multiply,
    negate,
    operands,
    refs,
    walk,
)
from compartmental.spec.definition import TIME

INTERVAL = ("#start time", "#end time", "#start value", "#end value")
"""A linear table has these four blocks, which hold the two rows that the time lies between."""
BRANCHES = "#branches"
_HUGE = 1e300


def flow(state: str) -> str:
    """The block of the derivative in time of a block of states."""
    return f"#flow {state}"


@dataclass(frozen=True)
class Switch:
    """A comparison of the time with a moment that depends on an unknown."""

    moment: str
    """The block of the time at which the comparison changes."""
    has_passed: str
    """The block that is 1 from then on."""


class Rates:
    """Builds the phases from the statements of a model's program.

    Attributes:
        computed: The instructions for all totals, variables, rates and new values, in order.
        switches: The comparisons of the time whose moment depends on an unknown.
        fixed_jumps: The blocks of the other jumps in time that the rates read.
        moments: Statements for the first phase, which compute the moments of the switches.
    """

    def __init__(self, structure: Structure, layout: Layout, varied: Collection[str]) -> None:
        self.structure = structure
        self.program = program = structure.program
        self.layout = layout
        self.switches: list[Switch] = []
        self.fixed_jumps: list[str] = []
        self.moments: Phase = []
        self._hoisted: dict[Expr, Ref] = {}
        self._followers = [s for s in program.statements if self._kind(s) == Kind.SETTING]
        statements = [s for s in program.statements if self._kind(s) != Kind.SETTING]
        settings = [block.name for block in program.of_kind(Kind.SETTING)]
        self._unpredictable = downstream([*varied, *settings], statements)
        self.computed: Phase = [
            *self._linear_tables(),
            *_products(structure.totals, program.of_kind(Kind.TOTAL), self._states),
            *(self._without_supports(self._switched(each), varied) for each in statements),
        ]
        self.flows = _products(
            structure.stoichiometry,
            [layout.declare(flow(each.name), Kind.RATE, each.loops) for each in self._states],
            program.of_kind(Kind.RATE),
        )

    def computing(self, names: Iterable[str]) -> Phase:
        """The instructions that bring these blocks up to date."""
        return restricted(self.computed, upstream(names, self.computed))

    def following(self, names: Collection[str], varied: Collection[str]) -> Phase:
        """The statements for these parameters, which are defined from others that events set."""
        own = [each for each in self._followers if each.target.name in names]
        return [self._without_supports(each, varied) for each in own]

    def split(self, states: Iterable[str]) -> tuple[Phase, Phase]:
        """What to compute for the flows of these states: once a segment, and at every stage."""
        wanted = {flow(name) for name in states}
        flows = restricted(self.flows, wanted)
        changing = self.program.stateful | self.program.drifting
        every_stage: Phase = []
        hoisted: Phase = []
        for each in assignments(self.computing(upstream(wanted, flows))):
            if written_by(each) not in changing:
                continue
            if isinstance(each, Statement):
                value = self._hoist(each.value, each.size, changing, hoisted)
                each = replace(each, value=value)
            every_stage.append(each)
        # A jump is constant within a segment, even if its sides are not.
        every_stage = restricted([*every_stage, *flows], upstream(wanted, [*every_stage, *flows]))
        steady = {name for each in assignments(every_stage) for name in read_by(each)} - changing
        return [*self.computing(upstream(steady, hoisted)), *hoisted], every_stage

    @property
    def _states(self) -> list[Block]:
        return self.program.of_kind(Kind.STATE)

    def _kind(self, statement: Statement) -> Kind:
        return self.program.blocks[statement.target.name].kind

    def _linear_tables(self) -> Phase:
        statements: Phase = []
        for block in self.program.of_kind(Kind.TABLE):
            if not is_linear(self.structure.definition.parameters[block.name]):
                continue
            start, end, first, last = (
                self.layout.add(f"{part} {block.name}", block.loops, kind=Kind.SETTING)
                for part in INTERVAL
            )
            slope = self.layout.add(f"#table slope {block.name}", block.loops, kind=Kind.VARIABLE)
            rise = call("/", add(last, negate(first)), add(end, negate(start)))
            value = add(first, multiply(add(Ref(TIME), negate(start)), slope))
            is_sloping = call("<", start, end)
            statements += [
                Statement(slope, block.loops, call("if", is_sloping, rise, ZERO)),
                Statement(block.ref, block.loops, call("if", is_sloping, value, first)),
            ]
        return statements

    def _switched(self, statement: Statement) -> Statement:
        """Note a jump in time. If its moment depends on an unknown, make it read a flag."""
        program, name, value = self.program, statement.target.name, statement.value
        read = {ref.name for ref in refs(value)}
        if name not in program.jumps or name in program.stateful or not read & program.drifting:
            return statement
        if name not in self._unpredictable:
            self.fixed_jumps.append(name)
            return statement
        reason = "a formula jumps at a time that is not linear in the unknowns"
        is_plain = all(program.blocks[each].kind == Kind.CONSTANT for each in read - {TIME})
        if not is_call(value, "<", "<=", ">", ">=") or not is_plain:
            raise NoGradient(reason)
        gap = add(value.arguments[0], negate(value.arguments[1]))
        slope = derivative(gap, lambda ref: ONE if ref.name == TIME else ZERO)
        if Ref(TIME) in refs(slope):
            raise NoGradient(reason)
        at_start = map_refs(gap, lambda ref: ZERO if ref.name == TIME else ref)
        moment = self.layout.add(f"#moment {name}", statement.loops)
        has_passed = self.layout.add(f"#passed {name}", statement.loops, kind=Kind.SETTING)
        self.moments.append(Statement(moment, statement.loops, negate(call("/", at_start, slope))))
        self.switches.append(Switch(moment.name, has_passed.name))
        after, before = (call(value.function, side, ZERO) for side in (slope, negate(slope)))
        return replace(statement, value=call("if", has_passed, after, before))

    def _without_supports(self, statement: Statement, varied: Collection[str]) -> Statement:
        """Visit every term of a sum over a matrix that depends on an unknown.

        An entry that is 0 now need not stay so, and has a derivative in any case.
        """

        def dense(expr: Expr) -> Expr:
            expr = map_children(expr, dense)
            if isinstance(expr, Sum) and expr.support:
                matrix, _ = self.program.supports[expr.support.name]
                return replace(expr, support=None) if matrix in varied else expr
            return expr

        return replace(statement, value=dense(statement.value))

    def _hoist(self, expr: Expr, most_slots: int, changing: set[str], hoisted: Phase) -> Expr:
        """Give each part that is constant within a segment a block, and add it to `hoisted`."""

        def is_steady(part: Expr) -> bool:
            return changing.isdisjoint(ref.name for ref in refs(part))

        def fits(part: Expr) -> bool:
            return math.prod(loop.size for loop in free_loops(part)) <= most_slots

        def hoist(part: Expr) -> Expr:
            return self._hoist(part, most_slots, changing, hoisted)

        if not isinstance(expr, Call | Sum):
            return expr
        if is_steady(expr):
            if not fits(expr) or any(isinstance(node, Position) for node in walk(expr)):
                return expr
            if expr not in self._hoisted:
                loops = free_loops(expr)
                ref = self.layout.add(self.layout.fresh("steady"), loops, kind=Kind.VARIABLE)
                self._hoisted[expr] = ref
                hoisted.append(Statement(ref, loops, expr))
            return self._hoisted[expr]
        is_divided = is_call(expr, "share") and is_steady(children(expr)[1])
        if is_divided or is_call(expr, "*"):
            parts = operands(children(expr)[0] if is_divided else expr, "*")
            scale = multiply(*filter(is_steady, parts))
            if is_divided:
                # With a finite quotient, the rate is still 0 for an empty population.
                scale = call("share", scale, children(expr)[1])
                scale = call("max", call("min", scale, Number(_HUGE)), Number(-_HUGE))
            if fits(scale):
                return multiply(hoist(scale), *(hoist(p) for p in parts if not is_steady(p)))
        return map_children(expr, hoist)


def branch_checksum(velocity: Phase, layout: Layout) -> Phase:
    """Statements for `BRANCHES`, a number that changes when a `min`, `max` or `abs` turns."""
    total = layout.add(BRANCHES, (), kind=Kind.VARIABLE)
    weights = count(1)

    def checksum(expr: Expr) -> Expr:
        if isinstance(expr, Sum):
            body = checksum(expr.body)
            return ZERO if body == ZERO else replace(expr, body=body)
        parts = [checksum(child) for child in children(expr)]
        if is_call(expr, "if") and parts[1:] != [ZERO, ZERO]:
            return call("if", expr.arguments[0], *parts[1:])
        if is_call(expr, "min", "max", "abs"):
            is_chosen = (call("==", argument, expr) for argument in expr.arguments)
            parts += [multiply(Number(math.sqrt(next(weights))), each) for each in is_chosen]
        return add(*parts)

    statements: Phase = [Statement(total, (), ZERO)]
    for each in velocity:
        if isinstance(each, Statement) and (own := checksum(each.value)) != ZERO:
            statements.append(Statement(total, each.loops, add(total, own)))
    return statements


def _products(matrix: sparse.sparray, targets: list[Block], sources: list[Block]) -> Phase:
    """`matrix @ sources` as one instruction for each target, which names only what it reads."""
    by_row = sparse.csr_array(matrix)
    sizes = np.array([block.size for block in sources], int)
    starts = np.cumsum(sizes) - sizes
    products: Phase = []
    first = 0
    for target in targets:
        part = by_row[first : first + target.size].tocoo()
        first += target.size
        part.eliminate_zeros()
        owners = np.searchsorted(starts, part.col, "right") - 1
        used, rank = np.unique(owners, return_inverse=True)
        columns = part.col - starts[owners] + (np.cumsum(sizes[used]) - sizes[used])[rank]
        shape = target.size, int(sizes[used].sum())
        own = sparse.coo_array((part.data, (part.row, columns)), shape)
        products.append(Product(target.name, own, tuple(sources[k].name for k in used)))
    return products
