"""The expression tree. Operators are calls; sums and products take any number of arguments."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, TypeGuard

from numpy.typing import NDArray

from compartmental.errors import Place


@dataclass(frozen=True, slots=True)
class Loop:
    """`a in age`. The parser leaves `size` at 0; resolving the model fills it in."""

    variable: str
    dimension: str
    size: int = 0
    place: Place | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class LabelColumn:
    """For each row of a table, the position of the stratum that the row names."""

    name: str
    """Identifies the column within its model."""
    rows: str
    """The dimension whose strata are the rows."""
    positions: NDArray[Any] = field(compare=False, repr=False)


@dataclass(frozen=True, slots=True)
class Subscript:
    """One index: position `offset` of a dimension, or `variable + offset` if there is a variable.

    The parser sets only `text`, which is the index as it is written.
    """

    text: str
    dimension: str = ""
    size: int = 0
    variable: str = ""
    offset: int = 0
    place: Place | None = field(default=None, compare=False)
    column: LabelColumn | None = None
    """For `k.home`: `variable` then runs over rows, and each row names a position."""

    @property
    def loop(self) -> Loop:
        """The loop that `variable` belongs to."""
        if self.column:
            return Loop(self.variable, self.column.rows, len(self.column.positions))
        return Loop(self.variable, self.dimension, self.size)

    def unwrapped(self, where: Mapping[str, int]) -> int:
        """Where it points when the indices have these values. That may be past an end."""
        start = where.get(self.variable, 0)
        return self.offset + (int(self.column.positions[start]) if self.column else start)

    def position(self, where: Mapping[str, int]) -> int:
        """Where it points when the indices have these values, wrapped round the ends."""
        return self.unwrapped(where) % self.size if self.variable else self.offset


@dataclass(frozen=True, slots=True)
class Number:
    """A constant."""

    value: float
    date: str = field(default="", compare=False)
    """The date that it was written as, if any."""


@dataclass(frozen=True, slots=True)
class Ref:
    """A name, with any subscripts."""

    name: str
    subscripts: tuple[Subscript, ...] = ()
    place: Place | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Position:
    """A stratum as a value, for conditions such as `a == child` and `p != q`."""

    subscript: Subscript


@dataclass(frozen=True, slots=True)
class Slot:
    """One number of a compiled network's frame."""

    index: int


@dataclass(frozen=True, slots=True)
class Call:
    """An operator or a function, such as `+` or `exp`, applied to its arguments."""

    function: str
    arguments: tuple[Expr, ...]


@dataclass(frozen=True, slots=True)
class Sum:
    body: Expr
    loop: Loop
    support: Ref | None = None
    """Set by the compiler: the list of the strata whose term is not always zero."""


Expr = Number | Ref | Position | Slot | Call | Sum

ZERO = Number(0.0)
ONE = Number(1.0)
NUMBERS_SUFFIX = ".#"
"""`number(a)` reads a hidden parameter, whose name is that of the dimension with this suffix."""


def call(function: str, *arguments: Expr) -> Call:
    return Call(function, arguments)


def joined(function: str, arguments: Sequence[Expr]) -> Expr:
    """A call of a function that takes any number of arguments; or the only one, as it is."""
    return Call(function, tuple(arguments)) if len(arguments) > 1 else arguments[0]


def operands(expr: Expr, function: str) -> tuple[Expr, ...]:
    """The reverse of `joined`."""
    return expr.arguments if is_call(expr, function) else (expr,)


def is_call(expr: object, *functions: str) -> TypeGuard[Call]:
    return isinstance(expr, Call) and expr.function in functions


def add(*terms: Expr) -> Expr:
    return joined("+", [term for term in terms if term != ZERO] or [ZERO])


def multiply(*factors: Expr) -> Expr:
    return ZERO if ZERO in factors else joined("*", [f for f in factors if f != ONE] or [ONE])


def negate(expr: Expr) -> Expr:
    return ZERO if expr == ZERO else call("neg", expr)


def over(loop: Loop) -> Subscript:
    """The subscript that follows a loop."""
    return Subscript(loop.variable, loop.dimension, loop.size, loop.variable)


def strata(loops: Sequence[Loop]) -> Iterator[tuple[tuple[int, ...], dict[str, int]]]:
    """Each combination of the loops, as an index and as the value of each variable."""
    for index in product(*(range(loop.size) for loop in loops)):
        yield index, {loop.variable: k for loop, k in zip(loops, index, strict=True)}


def children(expr: Expr) -> tuple[Expr, ...]:
    if isinstance(expr, Call):
        return expr.arguments
    return (expr.body,) if isinstance(expr, Sum) else ()


def walk(expr: Expr) -> Iterator[Expr]:
    """Every node, parents first and left to right."""
    stack = [expr]
    while stack:
        yield (node := stack.pop())
        stack += reversed(children(node))


def refs(expr: Expr) -> list[Ref]:
    return [node for node in walk(expr) if isinstance(node, Ref)]


def map_children(expr: Expr, change: Callable[[Expr], Expr]) -> Expr:
    if isinstance(expr, Call):
        return Call(expr.function, tuple(change(argument) for argument in expr.arguments))
    return replace(expr, body=change(expr.body)) if isinstance(expr, Sum) else expr


def transform(expr: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """Apply `change` to every node, leaves first."""
    return change(map_children(expr, lambda child: transform(child, change)))


def map_refs(expr: Expr, change: Callable[[Ref], Expr]) -> Expr:
    return transform(expr, lambda node: change(node) if isinstance(node, Ref) else node)


def map_subscripts(expr: Expr, change: Callable[[Subscript], Subscript]) -> Expr:
    def visit(node: Expr) -> Expr:
        if isinstance(node, Ref) and node.subscripts:
            return replace(node, subscripts=tuple(change(s) for s in node.subscripts))
        return Position(change(node.subscript)) if isinstance(node, Position) else node

    return transform(expr, visit)


def subscripts_of(node: Expr) -> tuple[Subscript, ...]:
    """The subscripts of one node, without those of its children."""
    if isinstance(node, Position):
        return (node.subscript,)
    return node.subscripts if isinstance(node, Ref) else ()


def reindexed(expr: Expr, index: str, columns: Mapping[str, LabelColumn]) -> Expr:
    """Replace each index in `columns` by that column of the row `index`."""

    def change(subscript: Subscript) -> Subscript:
        if (column := columns.get(subscript.variable)) is None:
            return subscript
        if inner := subscript.column:
            name = f"{inner.name} of {column.name}"
            column = LabelColumn(name, column.rows, inner.positions[column.positions])
        return replace(subscript, variable=index, column=column)

    return map_subscripts(expr, change)


def free_loops(expr: Expr) -> tuple[Loop, ...]:
    """The loops that an expression uses but does not itself sum over, in order of first use."""
    if isinstance(expr, Ref | Position):
        found = [s.loop for s in subscripts_of(expr) if s.variable]
    else:
        found = [loop for child in children(expr) for loop in free_loops(child)]
    bound = expr.loop.variable if isinstance(expr, Sum) else ""
    return tuple(dict.fromkeys(loop for loop in found if loop.variable != bound))


def factors(expr: Expr) -> tuple[list[Expr], list[Expr]]:
    """An expression as a product over a product."""
    if isinstance(expr, Call) and expr.function == "*":
        parts = [factors(argument) for argument in expr.arguments]
        return [f for above, _ in parts for f in above], [f for _, below in parts for f in below]
    if isinstance(expr, Call) and expr.function in ("/", "share"):
        above, below = factors(expr.arguments[0])
        inner_above, inner_below = factors(expr.arguments[1])
        return above, below + ([expr.arguments[1]] if inner_below else inner_above)
    return [expr], []


def part_of(rate: Expr, total: Ref, part: Ref) -> Expr:
    """`rate * part / total`, with `total` cancelled where it is a factor."""
    above, below = factors(rate)
    if total in above:
        above.remove(total)
    else:
        below.append(total)
    return call("/", multiply(*above, part), multiply(*below)) if below else multiply(*above, part)


@dataclass(frozen=True, slots=True)
class MatchingRows:
    """A sum such as `sum(term for k in routes if k.home == a)`, which can skip the other rows."""

    key: Subscript
    """The column `k.home`."""
    wanted: Subscript
    """The stratum `a`, which is the same throughout the sum."""
    term: Expr


def matching_rows(total: Sum) -> MatchingRows | None:
    """The rows that a sum is restricted to, or None if it must visit them all."""

    def search(expr: Expr, summed: set[str]) -> MatchingRows | None:
        if isinstance(expr, Sum):
            found = search(expr.body, summed | {expr.loop.variable})
            return found and replace(found, term=replace(expr, body=found.term))
        if not (is_call(expr, "if") and expr.arguments[2] == ZERO):
            return None
        conditions = operands(expr.arguments[0], "and")
        term = expr.arguments[1]
        for condition in conditions:
            sides = [side.subscript for side in children(condition) if isinstance(side, Position)]
            if not is_call(condition, "==") or len(sides) < 2:
                continue
            for key, wanted in (sides, sides[::-1]):
                is_key = key.column and key.variable == total.loop.variable and not key.offset
                is_outside = wanted.variable and wanted.variable not in summed
                if is_key and is_outside and not wanted.offset:
                    if others := [each for each in conditions if each is not condition]:
                        term = call("if", joined("and", others), term, ZERO)
                    return MatchingRows(key, wanted, term)
        found = search(term, summed)
        return found and replace(found, term=call("if", expr.arguments[0], found.term, ZERO))

    return search(total.body, {total.loop.variable})


def work(expr: Expr, listed: Mapping[str, int] | None = None) -> int:
    """The number of nodes with every sum written out. `listed` has the lengths of supports."""
    if isinstance(expr, Sum) and (match := matching_rows(expr)):
        return 1 + work(match.term, listed) * -(-expr.loop.size // match.key.size)
    inner = sum(work(child, listed) for child in children(expr))
    if not isinstance(expr, Sum):
        return 1 + inner
    support = expr.support.name if expr.support else ""
    return 1 + inner * (listed or {}).get(support, expr.loop.size)
