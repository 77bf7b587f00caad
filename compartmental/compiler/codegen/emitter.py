"""Expressions as lines of Python for Numba. Only names and numbers made here enter the source."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from compartmental.compiler.program import row_lists
from compartmental.expressions.functions import EVERYTHING, MANY
from compartmental.expressions.tree import (
    Call,
    Expr,
    Loop,
    Number,
    Position,
    Ref,
    Slot,
    Subscript,
    Sum,
    matching_rows,
    multiply,
    over,
    walk,
)

Ranged = Callable[[Ref | Slot], bool]
"""Whether a name or a slot has a range. `read` then gives the pair (least, greatest)."""
_LONGEST_CHAIN = 24


class Emitter:
    """Collects lines. `read` gives the code that reads a name or a slot."""

    def __init__(self, read: Callable[[Ref | Slot], str], prefix: str = "u") -> None:
        self.read, self.prefix = read, prefix
        self.lines: list[str] = []
        self.indices: dict[str, str] = {}
        self.depth = self.count = 0

    def line(self, text: str) -> None:
        self.lines.append("    " * self.depth + text)

    def local(self, code: str) -> str:
        self.count += 1
        self.line(f"{self.prefix}{self.count} = {code}")
        return f"{self.prefix}{self.count}"

    def bind(self, loop: Loop) -> str:
        self.count += 1
        self.indices[loop.variable] = f"i{self.count}"
        return f"i{self.count}"

    @contextmanager
    def loop(self, loop: Loop, support: Ref | None = None) -> Iterator[None]:
        if support is None:
            self.line(f"for {self.bind(loop)} in range({loop.size}):")
            self.depth += 1
        else:
            count, index = self.read(support), self.bind(loop)
            self.line(f"for n{index} in range(int({count})):")
            self.depth += 1
            self.line(f"{index} = int({count.removesuffix(']')} + 1 + n{index}])")
        yield
        self.depth -= 1

    @contextmanager
    def terms(self, total: Sum) -> Iterator[Expr]:
        """Open the loop of a sum, over the terms that may not be 0, and give the term."""
        if (match := matching_rows(total)) is None:
            with self.loop(total.loop, total.support):
                yield total.body
            return
        assert match.key.column is not None
        starts, order = row_lists(match.key.column)
        first = self.read(Ref(starts, (match.wanted,)))
        rows = self.read(Ref(order, (Subscript(""),)))
        index = self.bind(total.loop)
        self.line(f"for n{index} in range(int({first}), int({first.removesuffix(']')} + 1])):")
        self.depth += 1
        self.line(f"{index} = int({rows.removesuffix(']')} + n{index}])")
        yield match.term
        self.depth -= 1

    def index(self, subscript: Subscript) -> str:
        """The position that a subscript with a variable points to, wrapped round the ends."""
        start, shift = self._unshifted(subscript), subscript.offset % subscript.size
        return f"({start} + {shift}) % {subscript.size}" if shift else start

    def _unshifted(self, subscript: Subscript) -> str:
        if subscript.column:
            return f"int({self.read(Ref(subscript.column.name, (over(subscript.loop),)))})"
        return self.indices.get(subscript.variable, "0")

    def value(self, expr: Expr) -> str:
        if isinstance(expr, Number):
            return _number(expr.value)
        if isinstance(expr, Ref | Slot):
            return self.read(expr)
        if isinstance(expr, Position):
            return f"float({self._unshifted(expr.subscript)} + {expr.subscript.offset})"
        if isinstance(expr, Sum):
            total = self.local("0.0")
            with self.terms(expr) as body:
                self.line(f"{total} += {self.value(body)}")
            return total
        arguments = [self.value(argument) for argument in expr.arguments]
        if expr.function == "^" and arguments[1] in ("2.0", "3.0", "4.0"):
            arguments[1] = arguments[1][0]
        return _apply(EVERYTHING[expr.function].source, expr, arguments)

    def interval(self, expr: Expr, is_ranged: Ranged) -> str:
        """Code for (least, greatest)."""
        if _is_point(expr, is_ranged):
            point = self.local(self.value(expr))
            return f"({point}, {point})"
        if isinstance(expr, Sum):
            total = self.local("(0.0, 0.0)")
            with self.terms(expr) as body:
                term = self.interval(body, is_ranged)
                self.line(f"{total} = intervals.plus({total}, {term})")
            return total
        if not isinstance(expr, Call):
            assert isinstance(expr, Ref | Slot)
            return self.read(expr)
        if expr.function == "*":
            return self._product(expr.arguments, is_ranged)
        if expr.function in ("/", "share") and _is_point(expr.arguments[1], is_ranged):
            above = self.local(self.interval(expr.arguments[0], is_ranged))
            below, rule = self.local(self.value(expr.arguments[1])), EVERYTHING[expr.function]
            ends = (rule.source.format(f"{above}[{end}]", below) for end in (0, 1))
            return f"intervals.ordered({', '.join(ends)})"
        function = EVERYTHING[expr.function]
        arguments = [self.local(self.interval(each, is_ranged)) for each in expr.arguments]
        if expr.function == "weigh":
            return f"intervals.weighed({', '.join(arguments)})"
        if function.interval not in ("monotone", "valley"):
            holes = ", ".join(f"{{{k}}}" for k in range(function.least))
            return _apply(f"intervals.{function.interval}({holes})", expr, arguments)
        if function.interval == "valley":
            arguments = [self.local(f"intervals.magnitude({arguments[0]})")]
        ends = (function.source.format(f"{arguments[0]}[{end}]") for end in (0, 1))
        return f"intervals.ordered({', '.join(ends)})"

    def _product(self, factors: tuple[Expr, ...], is_ranged: Ranged) -> str:
        """Left to right, as the value is computed. A factor that stands still only scales."""
        first = next(k for k, factor in enumerate(factors) if not _is_point(factor, is_ranged))
        product = self.interval(factors[first], is_ranged)
        for factor in ([multiply(*factors[:first])] if first else []) + [*factors[first + 1 :]]:
            product = self.local(product)
            if _is_point(factor, is_ranged):
                product = f"intervals.scaled({product}, {self.value(factor)})"
            else:
                product = f"intervals.times({product}, {self.interval(factor, is_ranged)})"
        return product


def _is_point(expr: Expr, is_ranged: Ranged) -> bool:
    leaves = (node for node in walk(expr) if isinstance(node, Ref | Slot))
    return not any(map(is_ranged, leaves))


def _apply(template: str, expr: Call, arguments: list[str]) -> str:
    if EVERYTHING[expr.function].most != MANY:
        return template.format(*arguments)
    if len(arguments) > _LONGEST_CHAIN:  # Python's parser limits how deep brackets go
        half = len(arguments) // 2
        arguments = [_apply(template, expr, part) for part in (arguments[:half], arguments[half:])]
    if expr.function in ("+", "*") and not template.startswith("intervals"):
        return "(" + f" {expr.function} ".join(arguments) + ")"
    while len(arguments) > 1:
        pairs = zip(arguments[::2], arguments[1::2], strict=False)
        odd = arguments[-1:] if len(arguments) % 2 else []
        arguments = [template.format(*pair) for pair in pairs] + odd
    return arguments[0]


def _number(value: float) -> str:
    if math.isnan(value):
        return "math.nan"
    text = "math.inf" if math.isinf(value) else repr(abs(float(value)))
    return f"(-{text})" if value < 0 else text
