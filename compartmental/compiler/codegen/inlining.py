"""Write a small network's rates as lines of code, for the kernels that vectorise over them.

`ssa`, `chain-binomial` and `final-size` each put these lines inside a loop of their own. They
differ only in where the inputs are stored and in what they do with the rates.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

from compartmental.compiler.codegen.formulas import Formula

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
