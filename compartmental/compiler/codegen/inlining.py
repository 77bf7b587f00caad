"""Write a small network's rates as lines of code, for the kernels that vectorise over them.

`ssa`, `chain-binomial` and `final-size` each put these lines inside a loop of their own. They
differ only in where the inputs are stored and in what they do with the rates.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from compartmental.compiler.codegen.formulas import Formula, Formulas
from compartmental.expressions.tree import Call, Expr, Number, Slot

if TYPE_CHECKING:
    from compartmental.compiler.network import Network

_MOST_WORK = 1200
"""The largest `Network.work` to inline. Beyond it, compiling takes longer than inlining saves."""


def can_inline(network: Network) -> bool:
    """Whether the rates are short enough to be written out in a kernel."""
    return network.work <= _MOST_WORK


def needed_slots(steps: Mapping[int, Formula], wanted: Iterable[int]) -> set[int]:
    """The `wanted` slots, and all the slots from which `steps` compute them."""
    needed = set(wanted)
    for slot in reversed(list(steps)):
        if slot in needed:
            needed |= steps[slot].reads
    return needed


def assignments(
    steps: Mapping[int, Formula],
    wanted: Iterable[int],
    name: Callable[[int], str] = "v{}".format,
    ranged: Container[int] = (),
) -> Iterator[str]:
    """Write the lines that compute some slots, each into a local variable.

    Args:
        steps: The formula of each computed slot, after those that it reads.
        wanted: The slots to compute. Steps that they do not need are left out.
        name: Gives the variable of a slot. The caller assigns those that are not among `steps`.
        ranged: The slots whose variables are pairs (least, greatest) in interval arithmetic.
    """
    needed = needed_slots(steps, wanted)
    for slot, formula in steps.items():
        if slot not in needed:
            continue
        if slot in ranged:
            lines, pair = formula.bounds(name, ranged.__contains__, f"{name(slot)}_")
            yield from lines
            yield f"{name(slot)} = {pair}"
        else:
            yield f"{name(slot)} = {formula.source(name)}"


@dataclass(frozen=True)
class _Power(Formula):
    """A power that is written as a call of `power`, which the kernel supplies."""

    def source(self, name: Callable[[int], str]) -> str:
        assert isinstance(self.expression, Call)
        base, exponent = (Formula(each).source(name) for each in self.expression.arguments)
        return f"power({base}, {exponent})"


def separate_powers(
    formulas: Formulas, conditions: Iterable[int]
) -> tuple[dict[int, Formula], list[int]]:
    """Give each real power of the state a step of its own, which calls a function `power`.

    The C library's `pow` keeps a loop from vectorising. A vectorised one may differ in the last
    digits, so a power that a comparison or a rounding reads is left as it is.

    Args:
        formulas: Those of a network.
        conditions: The slots of its comparisons and roundings of the state.

    Returns:
        The new steps, and the slots of the powers among them.
    """
    exact = needed_slots(formulas.steps, conditions)
    stateful = set(formulas.states)
    read = [slot for formula in formulas.steps.values() for slot in formula.reads]
    first_free = 1 + max([*formulas.steps, *read], default=0)
    steps: dict[int, Formula] = {}
    powers: list[int] = []

    def separated(expr: Expr) -> Expr:
        if not isinstance(expr, Call):
            return expr
        new = Call(expr.function, tuple(map(separated, expr.arguments)))
        if expr.function != "^" or stateful.isdisjoint(Formula(expr).reads):
            return new
        exponent = expr.arguments[1]
        if isinstance(exponent, Number) and exponent.value in (2, 3, 4):
            return new  # these are written as products
        powers.append(first_free + len(powers))
        steps[powers[-1]] = _Power(new)
        return Slot(powers[-1])

    for slot, formula in formulas.steps.items():
        if not stateful.isdisjoint(formula.reads):
            stateful.add(slot)
        steps[slot] = formula if slot in exact else Formula(separated(formula.expression))
    return steps, powers
