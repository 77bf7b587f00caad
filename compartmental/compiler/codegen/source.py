"""The source of a network's five native functions, each `(f, g, table, slot)` with frame `f`.

update   fills every variable, rate and condition
compute  fills one slot
tangent  fills their first-order changes in `g`, from those of the constants, states and totals
bound    fills one slot's least and greatest values over a span of time, in `g[2 * slot]` and the
         next, from those of its inputs
enclose  does the same where the states and totals have ranges too

Loops over strata stay loops. Statements that differ only in the slots that they name become one
loop over rows of `table`, so code grows with the variety of a model and not with its size.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np

from compartmental.compiler.codegen.emitter import Emitter
from compartmental.compiler.interpreter import CHANGE, changes_of
from compartmental.compiler.program import Kind, Program, Statement
from compartmental.expressions.tree import Ref, Slot, refs

_FEWEST_TO_ROLL = 4
_ONE_SLOT = ("compute", "bound", "enclose")


@dataclass
class _StatementGroup:
    """Statements of one shape, none of which reads another."""

    statement: Statement
    level: int
    rows: list[list[int]] = field(default_factory=list)
    """For each statement, the first slot of each thing that it names; its target comes first."""
    start: int = 0


class ModelSource:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.moving = {"bound": program.timed, "enclose": program.timed | program.stateful}
        """The blocks that each function takes as ranges."""
        self.groups: list[_StatementGroup] = []
        self._group()
        # The first entries lead from a slot to its row: (group, first slots...).
        scratch = [block.span.stop for block in program.of_kind(Kind.NEW_VALUE)]
        position = max([program.span(Kind.CELLS).start, *scratch])
        lead = np.zeros(position, np.int64)
        rows = []
        for number, group in enumerate(self.groups):
            group.start, size = position, group.statement.size
            for row in group.rows:
                lead[row[0] : row[0] + size] = position
                rows += [number, *row]
                position += len(row) + 1
        self.table = np.concatenate([lead, np.array(rows, np.int64)])

    def function(self, name: str) -> str:
        """The source of one function, which is called `function`."""
        if name in _ONE_SLOT:
            wanted = [k for k, each in enumerate(self.groups) if self._fills(name, each.statement)]
            body = ["row = table[slot]", "group = table[row]", *self._dispatch(wanted, name)]
        else:
            body = [line for group in self.groups for line in self._sweep(group, name)]
        return "\n    ".join(["def function(f, g, table, slot):", *body, "return"]) + "\n"

    def _group(self) -> None:
        program = self.program
        levels: dict[str, int] = {}
        shapes: dict[tuple[int, object], list[tuple[Statement, list[int]]]] = {}
        for statement in (s for s in program.statements if s.target.name in program.live):
            name, read = statement.target.name, [ref.name for ref in refs(statement.value)]
            level = 1 + max((levels.get(each, 0) for each in read), default=0)
            levels[name] = max(level, levels.get(name, 0))
            code, firsts = self._shape(statement)
            moves = tuple(each in own for own in self.moving.values() for each in (name, *read))
            shape = (self.program.is_update(statement), moves, *code)
            shapes.setdefault((level, shape), []).append((statement, firsts))
        for (level, _), members in shapes.items():
            if len(members) >= _FEWEST_TO_ROLL:
                self.groups.append(
                    _StatementGroup(members[0][0], level, [row for _, row in members])
                )
            else:
                self.groups += [
                    _StatementGroup(statement, level, [row]) for statement, row in members
                ]
        self.groups.sort(key=lambda group: group.level)

    def _shape(self, statement: Statement) -> tuple[list[str], list[int]]:
        """A statement's code with its slots numbered in order of use, and those slots."""
        seen: dict[int, int] = {}
        code = self._code(
            statement, "update", lambda first: f"b{seen.setdefault(first, len(seen))}"
        )
        return code, list(seen)

    def _fills(self, function: str, statement: Statement) -> bool:
        is_ranged = statement.target.name in self.moving.get(function, ())
        return function == "compute" or (is_ranged and self.program.is_update(statement))

    def _sweep(self, group: _StatementGroup, mode: str) -> list[str]:
        statement, width = group.statement, len(group.rows[0]) + 1
        if not self.program.is_update(statement):
            return []
        if len(group.rows) == 1:
            return self._body(group, mode)
        stop = group.start + width * len(group.rows)
        return [
            f"for row in range({group.start}, {stop}, {width}):",
            *_indent(self._body(group, mode)),
        ]

    def _dispatch(self, numbers: list[int], mode: str) -> list[str]:
        if len(numbers) < 2:
            return self._body(self.groups[numbers[0]], mode) if numbers else []
        middle = len(numbers) // 2
        lower, upper = (self._dispatch(half, mode) for half in (numbers[:middle], numbers[middle:]))
        return [f"if group < {numbers[middle]}:", *_indent(lower), "else:", *_indent(upper)]

    def _body(self, group: _StatementGroup, mode: str) -> list[str]:
        if len(group.rows) == 1:
            return self._code(group.statement, mode, str)
        column = {first: k + 1 for k, first in enumerate(group.rows[0])}
        loads = [f"b{k} = table[row + {k}]" for k in column.values()]
        return loads + self._code(group.statement, mode, lambda first: f"b{column[first]}")

    def _code(self, statement: Statement, mode: str, first: Callable[[int], str]) -> list[str]:
        """One statement's lines, where `first` gives the code for the first slot of a name."""
        program = self.program

        def slot(ref: Ref) -> str:
            block = program.blocks[ref.name.removeprefix(CHANGE)]
            pairs = list(zip(ref.subscripts, block.strides, strict=True))
            fixed = sum(s.offset * stride for s, stride in pairs if not s.variable)
            moving = [f"{emitter.index(s)} * {stride}" for s, stride in pairs if s.variable]
            return " + ".join([first(block.offset + fixed), *moving])

        def is_ranged(leaf: Ref | Slot) -> bool:
            return isinstance(leaf, Ref) and leaf.name in self.moving.get(mode, ())

        def read(leaf: Ref | Slot) -> str:
            assert isinstance(leaf, Ref)
            if is_ranged(leaf):
                return f"(g[2 * ({slot(leaf)})], g[2 * ({slot(leaf)}) + 1])"
            return f"{'g' if leaf.name.startswith(CHANGE) else 'f'}[{slot(leaf)}]"

        emitter = Emitter(read)
        if mode == "tangent":
            (statement,) = changes_of([statement], program.blocks)
        with ExitStack() as loops:
            if mode in _ONE_SLOT and statement.loops:
                block = program.blocks[statement.target.name]
                emitter.line(f"rest = slot - {first(block.offset)}")
                for loop, stride in zip(statement.loops, block.strides, strict=True):
                    index = emitter.bind(loop)
                    # `max` shows that it is not negative, which makes the division simpler.
                    emitter.line(
                        f"{index} = max(rest, 0) // {stride}" if stride > 1 else f"{index} = rest"
                    )
                    emitter.line(f"rest = rest - {index} * {stride}")
            else:
                for loop in statement.loops:
                    loops.enter_context(emitter.loop(loop))
            target = read(statement.target)  # before the value, as `_shape` lists it first
            if is_ranged(statement.target):
                value = emitter.interval(statement.value, is_ranged)
            else:
                value = emitter.value(statement.value)
            emitter.line(f"{target} = {value}")
        return emitter.lines


def _indent(lines: list[str]) -> list[str]:
    return ["    " + line for line in lines]
