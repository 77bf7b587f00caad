"""Rewrite rates so that 0/0, when a population is empty, gives 0."""

from __future__ import annotations

from compartmental.compiler.program import Kind, Program
from compartmental.expressions.tree import (
    ZERO,
    Call,
    Expr,
    Ref,
    Sum,
    call,
    children,
    factors,
    free_loops,
    is_call,
    multiply,
    refs,
)


class ZeroOverZero:
    """Tracks which formulas of a program are 0, and which can be infinite, when it is empty."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.can_be_zero: set[str] = set()
        self.can_be_infinite: set[str] = set()
        self.counted: dict[str, set[str]] = {}
        """The compartments that each formula which can be 0 reads."""

    def note(self, name: str, value: Expr) -> None:
        if self._vanishes(value):
            self.can_be_zero.add(name)
            self.counted[name] = self.counted.get(name, set()) | self._compartments(value)
        if self._diverges(value):
            self.can_be_infinite.add(name)

    def made_safe(self, expr: Expr) -> Expr:
        """Rewrite a product or quotient to give 0 for 0/0, however its factors are arranged."""
        if not is_call(expr, "*", "/"):
            return expr
        above, below = factors(expr)
        large = [f for f in above if self._diverges(f)]
        small = [f for f in above if f not in large and self._vanishes(f)] if large else []
        if small:
            rest = [f for f in above if f not in large + small]
            above = [*rest, call("weigh", multiply(*large), multiply(*small))]
        if below and any(self._vanishes(f) and f != ZERO for f in above + below):
            return call("share", multiply(*above), multiply(*below))
        return multiply(*above) if small else expr

    def _compartments(self, expr: Expr) -> set[str]:
        found = set[str]()
        for name in (ref.name for ref in refs(expr)):
            is_state = self.program.blocks[name].kind == Kind.STATE
            found.update([name] if is_state else self.program.totals.get(name, ()))
            found.update(self.counted.get(name, ()))
        return found

    def _vanishes(self, expr: Expr) -> bool:
        if isinstance(expr, Ref):
            is_state = self.program.blocks[expr.name].kind == Kind.STATE
            return is_state or expr.name in self.can_be_zero
        if isinstance(expr, Sum):
            return self._vanishes(expr.body)
        if not isinstance(expr, Call):
            return expr == ZERO
        if expr.function in ("*", "min", "weigh"):
            return any(self._vanishes(argument) for argument in expr.arguments)
        if expr.function == "+" and any(is_call(term, "neg") for term in expr.arguments):
            return False  # a difference is also 0 when people are there
        deciding = {"+": expr.arguments, "max": expr.arguments, "if": expr.arguments[1:]}
        deciding |= dict.fromkeys(("/", "share", "^", "neg", "sqrt", "abs"), expr.arguments[:1])
        return expr.function in deciding and all(map(self._vanishes, deciding[expr.function]))

    def _diverges(self, expr: Expr) -> bool:
        """Whether an empty population can make the formula infinite.

        That is true of `k / N`, `I / N[a]` and `I / (S + R)`. It is not true of `I[a] / N[a]`,
        whose numerator is 0 whenever its denominator is.
        """
        if isinstance(expr, Ref):
            return expr.name in self.can_be_infinite
        function = expr.function if isinstance(expr, Call) else "+"
        if function == "^":
            base, power = children(expr)
            return is_call(power, "neg") and self._vanishes(base)
        if function == "share":
            above, below = factors(expr)
            counted = [ref for factor in above for ref in refs(factor) if self._vanishes(ref)]
            strata = {loop for ref in counted for loop in free_loops(ref)}
            if not (counted and all(strata.issuperset(free_loops(f)) for f in below)):
                return True
            for inside in (self._compartments(f) for f in below if self._vanishes(f)):
                if not any(self._compartments(ref) <= inside for ref in counted):
                    return True
        return function in ("+", "neg", "*", "share") and any(map(self._diverges, children(expr)))
