"""The compiler's intermediate form: named blocks of one flat frame, and statements that fill them.

A frame is a vector of floats that holds everything about one run at one time. Names that the
compiler makes start with '#', so they cannot clash with a user's.

Large constants are *shared*: they come last, so a run at rest need store only the slots before
them. That first part is a *compact* frame. Kernels work on a full frame, of which each thread has
one.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from compartmental.expressions.evaluation import Array, positions
from compartmental.expressions.sparse import SparsityPattern
from compartmental.expressions.tree import Expr, LabelColumn, Loop, Ref, over, refs


class Kind(IntEnum):
    """What a block holds. The frame is laid out in this order."""

    TIME = 0
    CONSTANT = 1
    SETTING = 2  # parameters that events change
    TABLE = 3
    STATE = 4
    TOTAL = 5  # sums of states
    VARIABLE = 6
    RATE = 7
    TEST = 8  # triggers, and the margins of comparisons
    NEW_VALUE = 9  # the right-hand sides of events
    MEMORY = 10  # what a run must remember between events
    CELLS = 11  # the rows of tables that hold parameters; last, so that no code depends on the size


@dataclass
class Block:
    name: str
    kind: Kind
    loops: tuple[Loop, ...] = ()
    offset: int = 0
    shared: bool = False
    """Whether it lies beyond the compact frame. Apart from constants, only scratch space does."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(loop.size for loop in self.loops)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def strides(self) -> list[int]:
        shape = self.shape
        return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + self.size)

    @property
    def ref(self) -> Ref:
        """A reference that follows the block's own loops."""
        return Ref(self.name, tuple(over(loop) for loop in self.loops))


@dataclass(frozen=True)
class Statement:
    """`target = value` for every combination of the loops."""

    target: Ref
    loops: tuple[Loop, ...]
    value: Expr

    @property
    def size(self) -> int:
        """How many slots it fills."""
        return math.prod(loop.size for loop in self.loops)


@dataclass(frozen=True)
class Queue:
    """Two constant blocks that list scheduled firings in order of time."""

    times: str
    entries: str
    """What is due at each time: the number of an event, or the row of an event over rows."""
    sources: tuple[str, ...]
    """The blocks of the times, before sorting."""
    unsorted_entries: Array
    event: int = -1
    """The number of the event, if the entries are its rows."""


def row_lists(column: LabelColumn) -> tuple[str, str]:
    """The blocks that list the rows naming each stratum: where each list starts, and the lists."""
    return f"#starts {column.name}", f"#rows {column.name}"


@dataclass
class Program:
    blocks: dict[str, Block] = field(default_factory=dict)
    statements: list[Statement] = field(default_factory=list)
    """Each comes after those that it reads."""
    totals: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The states that each total adds up, over the dimensions that it does not keep."""
    literals: list[float] = field(default_factory=list)
    supports: dict[str, tuple[str, int]] = field(default_factory=dict)
    """For each list of non-zero entries, the parameter and the axis that it describes."""
    times: dict[str, tuple[tuple[Loop, ...], Expr]] = field(default_factory=dict)
    """The blocks that hold the times of events, with their unlowered formulas."""
    sparse: dict[str, SparsityPattern] = field(default_factory=dict)
    """The parameters that the program takes to be 0 outside a pattern."""
    stored: dict[str, SparsityPattern] = field(default_factory=dict)
    """Those of them whose blocks have one axis, over the entries."""
    queues: list[Queue] = field(default_factory=list)
    arrays: dict[str, Array] = field(default_factory=dict)
    """The values of the blocks that depend on no parameter, such as lists of positions."""
    jumps: list[str] = field(default_factory=list)
    """Blocks that hold a comparison or a rounding of something that moves."""
    margins: dict[str, str] = field(default_factory=dict)
    """For a jump that compares states, the block with the difference of its two sides."""
    kinks: list[str] = field(default_factory=list)
    """Blocks that turn where the time derivative of a rate jumps. Nothing reads them."""
    stateful: set[str] = field(default_factory=set)
    timed: set[str] = field(default_factory=set)
    drifting: set[str] = field(default_factory=set)
    """The timed blocks that change between jumps too."""
    live: set[str] = field(default_factory=set)
    """What rates and events need. Other variables are only reported."""
    size: int = 0
    compact_size: int = 0
    """The number of slots before the shared blocks."""
    _spans: dict[Kind, slice] = field(default_factory=dict)

    def declare(self, name: str, kind: Kind, loops: tuple[Loop, ...] = ()) -> Block:
        self.blocks[name] = block = Block(name, kind, loops)
        return block

    def declare_array(self, name: str, values: Array) -> None:
        self.declare(name, Kind.CONSTANT, (Loop("", "", len(values)),))
        self.arrays[name] = values

    def lay_out(self) -> None:
        """Variables come after those that they read, so slots can be computed in rising order."""
        defined = {statement.target.name: k for k, statement in enumerate(self.statements)}

        def position(block: Block) -> tuple[bool, Kind, int]:
            rank = defined.get(block.name, 0) if block.kind == Kind.VARIABLE else 0
            return block.shared, block.kind, rank

        self.blocks = {block.name: block for block in sorted(self.blocks.values(), key=position)}
        sizes = dict.fromkeys(Kind, 0)
        for block in self.blocks.values():
            block.offset = self.size
            self.size += block.size
            if not block.shared:
                sizes[block.kind] += block.size
        for kind, size in sizes.items():
            self._spans[kind] = slice(self.compact_size, self.compact_size + size)
            self.compact_size += size

    def of_kind(self, *kinds: Kind) -> list[Block]:
        return [block for block in self.blocks.values() if block.kind in kinds]

    def span(self, kind: Kind) -> slice:
        """The slots of the blocks of one kind, other than the shared ones."""
        return self._spans[kind]

    def slots(self, ref: Ref, loops: Sequence[Loop]) -> Array:
        """The slot that a reference means for each combination of the loops."""
        block = self.blocks[ref.name]
        if not loops and not ref.subscripts:
            return np.array(block.offset)
        slots = np.full([loop.size for loop in loops], block.offset, dtype=np.int64)
        for s, stride, size in zip(ref.subscripts, block.strides, block.shape, strict=True):
            slots += positions(s, loops) % size * stride
        return slots

    def slots_of(self, names: Sequence[str]) -> Array:
        """Every slot of these blocks, in this order."""
        spans = [self.blocks[name].span for name in names]
        return np.concatenate([np.zeros(0, np.int64), *(np.arange(s.start, s.stop) for s in spans)])

    def needed_by(self, names: Iterable[str], given: Kind | None = None) -> set[str]:
        """These blocks and all that they are computed from, short of those of the kind `given`."""
        needed = set(names)
        for statement in reversed(self.statements):
            if statement.target.name in needed:
                read = (ref.name for ref in refs(statement.value))
                needed.update(name for name in read if self.blocks[name].kind != given)
        return needed

    def updates(self) -> list[Statement]:
        """The statements to run whenever the state or the time has changed."""
        return [s for s in self.statements if s.target.name in self.live and self.is_update(s)]

    def is_update(self, statement: Statement) -> bool:
        return Kind.VARIABLE <= self.blocks[statement.target.name].kind <= Kind.TEST
