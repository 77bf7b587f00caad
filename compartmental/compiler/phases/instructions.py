"""The instructions that a phase consists of, and the frame that they work on."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from compartmental.compiler.program import Block, Kind, Program, Statement
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Expr, Loop, Ref, call, refs

VALID = "#valid"
"""The block that is 1 while every value so far is in its range, and 0 afterwards."""


class NoGradient(Exception):
    """A likelihood cannot be differentiated. The message says why, and completes a sentence."""


@dataclass(frozen=True, eq=False)
class Product:
    """`target = matrix @ sources`, where the sources are whole blocks, one after another."""

    target: str
    matrix: sparse.coo_array
    sources: tuple[str, ...]


@dataclass(frozen=True)
class Nest:
    """Statements that all run for one combination of the loops before they run for the next."""

    loops: tuple[Loop, ...]
    statements: tuple[Statement, ...]


Instruction = Statement | Product | Nest
Phase = list[Instruction]
"""Instructions that run in order. Unlike those of a `Program`, they may overwrite their inputs."""


def requirement(loops: tuple[Loop, ...], condition: Expr) -> Statement:
    """A statement that clears `VALID` unless the condition holds in every stratum."""
    return Statement(Ref(VALID), loops, call("and", Ref(VALID), condition))


def assignments(phase: Iterable[Instruction]) -> Iterator[Statement | Product]:
    """The instructions, with the statements of each nest in its place."""
    for each in phase:
        yield from each.statements if isinstance(each, Nest) else [each]


def written_by(each: Statement | Product) -> str:
    return each.target if isinstance(each, Product) else each.target.name


def read_by(each: Statement | Product) -> set[str]:
    if isinstance(each, Product):
        return set(each.sources)
    return {ref.name for ref in refs(each.value)}


def upstream(names: Iterable[str], phase: Iterable[Instruction]) -> set[str]:
    """These blocks, and all that the instructions compute them from, in whatever order they run."""
    return _reached(
        names, ((written_by(a), read) for a in assignments(phase) for read in read_by(a))
    )


def downstream(names: Iterable[str], phase: Iterable[Instruction]) -> set[str]:
    """These blocks, and all that the instructions compute from them."""
    return _reached(
        names, ((read, written_by(a)) for a in assignments(phase) for read in read_by(a))
    )


def _reached(names: Iterable[str], edges: Iterable[tuple[str, str]]) -> set[str]:
    neighbours: dict[str, list[str]] = {}
    for start, end in edges:
        neighbours.setdefault(start, []).append(end)
    found = set(names)
    waiting = list(found)
    while waiting:
        new = set(neighbours.get(waiting.pop(), ())) - found
        found |= new
        waiting += new
    return found


def restricted(phase: Iterable[Instruction], needed: Collection[str]) -> Phase:
    """The instructions that write a needed block, or check only needed blocks."""

    def is_kept(each: Statement | Product) -> bool:
        if written_by(each) == VALID:
            return all(name in needed for name in read_by(each) - {VALID})
        return written_by(each) in needed

    kept: Phase = []
    for each in phase:
        if not isinstance(each, Nest):
            kept += [each] if is_kept(each) else []
        elif statements := tuple(filter(is_kept, each.statements)):
            kept.append(replace(each, statements=statements))
    return kept


def size_of(each: Instruction, blocks: dict[str, Block]) -> int:
    """The number of values that an instruction writes."""
    if isinstance(each, Nest):
        repeats = int(np.prod([loop.size for loop in each.loops]))
        return repeats * sum(statement.size for statement in each.statements)
    return blocks[each.target].size if isinstance(each, Product) else each.size


class Layout(Program):
    """The blocks of a model's frame, and more, in the order that suits a gradient.

    Generated code holds the offsets of blocks. Whatever varies in size between fits of one model,
    such as the data, is therefore in no block: `allocate` puts it after them all.
    """

    def __init__(self, program: Program, frame: Array) -> None:
        super().__init__()
        self.initial: dict[str, Array] = {}
        """The value of each block before an evaluation, if that is not 0."""
        self._allocated: list[Array] = []
        for name, block in program.blocks.items():
            if block.kind not in (Kind.CELLS, Kind.MEMORY):
                self.declare(name, block.kind, block.loops)
                self.initial[name] = frame[block.span]
        self.add(VALID, (), 1.0, Kind.SETTING)

    def add(
        self, name: str, loops: tuple[Loop, ...], value: ArrayLike = 0.0, kind: Kind = Kind.CONSTANT
    ) -> Ref:
        """Declare a block with an initial value, and refer to it by its own loops."""
        block = self.declare(name, kind, loops)
        self.initial[name] = np.broadcast_to(value, block.shape).ravel()
        return block.ref

    def fresh(self, stem: str) -> str:
        """A name that no block has."""
        return f"#{stem} ({len(self.blocks)})"

    def arrange(self, names: Sequence[str]) -> None:
        """Give every block its offset: these first, and then the others."""
        for name in dict.fromkeys([*names, *self.blocks]):
            self.blocks[name].offset = self.size
            self.size += self.blocks[name].size
        self.end_of_blocks = self.size

    def allocate(self, values: ArrayLike) -> Array:
        """Put values after the blocks, and give their slots in the same shape."""
        array = np.asarray(values, float)
        slots = self.size + np.arange(array.size).reshape(array.shape)
        self._allocated.append(array.ravel())
        self.size += array.size
        return slots

    def frame(self) -> Array:
        """The frame before an evaluation."""
        frame = np.concatenate([np.zeros(self.end_of_blocks), *self._allocated])
        for name, values in self.initial.items():
            frame[self.blocks[name].span] = values
        return frame
