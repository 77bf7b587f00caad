"""From numbered states and channels back to the user's names."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from compartmental.compiler.passes.interventions import in_force
from compartmental.compiler.passes.lowering import Lowered, rate_block
from compartmental.compiler.passes.stages import STAGE, Split
from compartmental.compiler.passes.waiting_times import progress_reaction
from compartmental.compiler.program import Block, Kind
from compartmental.errors import CompartmentalError, Place
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import over
from compartmental.spec.definition import Definition
from compartmental.spec.expansion import parts
from compartmental.spec.strata import stratum_name


class Labels:
    """The user's names for numbered states and channels.

    The `by_` methods split the last axis of an array into one array for each name, with that
    name's strata as its last axes.
    """

    def __init__(self, definition: Definition, lowered: Lowered) -> None:
        self._definition = definition
        self._lowered = lowered
        self._loops = {name: each.loops for name, each in definition.quantities().items()}
        for section in (definition.reactions, definition.interventions):
            self._loops |= {name: each.loops for name, each in section.items()}
        self._parts = {name: parts(definition, name) for name in definition.reactions}
        self._members = {
            part: (name, axis, member)
            for name, (own, axis) in self._parts.items()
            for member, part in enumerate(own)
            if axis is not None
        }
        """For each part of a reaction over a group: the reaction, and the part's place in it."""
        self._blocks = list(lowered.program.blocks.values())
        self._states = lowered.program.of_kind(Kind.STATE)
        self._rates = lowered.program.of_kind(Kind.RATE)
        own = definition.compartments, definition.variables, definition.reactions
        self.reported = [name for names in (*own, definition.interventions) for name in names]
        """The names whose paths a result holds."""

    def state_numbers(self, name: str) -> Array:
        """The numbers of a compartment's states, by its strata and then by stage."""
        block = self._lowered.program.blocks[name]
        numbers = np.arange(block.size) + block.offset - self._states[0].offset
        return numbers.reshape(*(loop.size for loop in block.loops if loop.dimension != STAGE), -1)

    def state(self, number: int) -> str:
        """`S`, `S[child]` or `E[child] (stage 2)`."""
        return self.slot(self._states[0].offset + number)

    def channel(self, number: int) -> str:
        return self.slot(self._rates[0].offset + number)

    def slot(self, number: int) -> str:
        block = self._block_of(number)
        index = [*map(int, np.unravel_index(number - block.offset, block.shape))]
        loops = tuple(loop for loop in block.loops if loop.dimension != STAGE)
        name = block.name.removeprefix(rate_block(""))
        if block.kind == Kind.RATE and name in self._lowered.kept:
            loops = self._lowered.definition.reactions[name].loops
            index = self._lowered.kept[name].written_index(index)
        elif pattern := self._lowered.program.stored.get(block.name):
            loops = self._lowered.definition.parameters[name].loops
            index = [int(each[index[0]]) for each in pattern.index]
        name = name.removeprefix(progress_reaction(""))
        if block.kind in (Kind.RATE, Kind.STATE) and name in self._members:
            name, axis, member = self._members[name]
            loops = (*loops[:axis], self._definition.reactions[name].loops[axis], *loops[axis:])
            index.insert(axis, member)
        name = stratum_name(name, loops, index[: len(loops)], self._definition.dimensions)
        return name + "".join(f" (stage {k + 1})" for k in index[len(loops) :])

    def _block_of(self, slot: int) -> Block:
        return self._blocks[bisect_right(self._blocks, slot, key=lambda block: block.offset) - 1]

    def describe(self, state: Array, first: Sequence[int] = ()) -> str:
        """`S = 99, I = 1`, cut short for a large model, with the states in `first` leading."""
        shown = list(dict.fromkeys([*first, *range(min(len(state), 8))]))[:8]
        listed = ", ".join(f"{self.state(k)} = {state[k]:.10g}" for k in sorted(shown))
        return listed + (", ..." if len(state) > len(shown) else "")

    def bad_rate(self, channel: int, rate: float, t: float, state: Array) -> CompartmentalError:
        """The error for a rate that is NaN, infinite or negative."""
        name = self.channel(channel)
        block = self._block_of(self._rates[0].offset + channel)
        written = block.name.removeprefix(rate_block(""))
        reaction = self._lowered.reactions[written].reaction
        program = self._lowered.program
        position = channel + self._rates[0].offset - block.offset
        slots = (program.slots(ref, reaction.loops).flat[position] for ref in reaction.compartments)
        moved = [int(slot) - self._states[0].offset for slot in slots]
        remedy = "Look for a division by zero, an overflow, or a root or logarithm of a negative."
        if math.isfinite(rate):
            remedy = "A random event needs a rate of at least 0: use `max(0, ...)`, or two rules."
        how = "not a number (NaN)" if math.isnan(rate) else "infinite" if math.isinf(rate) else ""
        place = self._row_place(written, int(position)) or reaction.place
        return CompartmentalError(
            f"the rate of '{name}' is {how or f'negative ({rate:.6g})'} at t = {t:.6g}, "
            f"where {self.describe(state, moved)}",
            remedy,
            place,
        )

    def _row_place(self, reaction: str, position: int) -> Place | None:
        """The file and line behind one of a reaction's channels, if it runs over rows."""
        shape = self._lowered.program.blocks[rate_block(reaction)].shape
        index = [*map(int, np.unravel_index(position, shape))]
        if kept := self._lowered.kept.get(reaction):
            index = kept.written_index(index)
        definition = self._lowered.definition
        for loop, row in zip(definition.reactions[reaction].loops, index, strict=False):
            dimension = definition.dimensions.get(loop.dimension)
            if dimension and dimension.table:
                return dimension.table.place(row)
        return None

    def dims(self, name: str) -> tuple[str, ...]:
        """The dimensions of a name in results. A repeated one is `patch`, then `patch_2`."""
        definition = self._definition
        dims: list[str] = []
        for loop in self._loops[name]:
            dim = loop.dimension
            repeat = 1
            while dim in dims or (
                repeat > 1 and (dim in self._loops or dim in definition.dimensions)
            ):
                dim = f"{loop.dimension}_{(repeat := repeat + 1)}"
            dims.append(dim)
        return tuple(dims)

    def coords(self, name: str) -> dict[str, list[str]]:
        definition = self._definition
        return {
            dim: list(definition.dimensions[loop.dimension].labels)
            for dim, loop in zip(self.dims(name), self._loops[name], strict=True)
        }

    def by_compartment(self, states: Array) -> dict[str, Array]:
        """The count of each compartment, with its stages added up."""
        blocks = self._states[: len(self._definition.compartments)]
        arrays = _split(states, blocks)
        return {b.name: _without_stages(arrays[b.name], b, None) for b in blocks}

    def by_reaction(self, counts: Array) -> dict[str, Array]:
        """The count of each reaction over all stages, without the steps between two stages."""
        arrays = _split(counts, self._rates)
        found = {}
        for block, (name, each) in zip(self._rates, self._lowered.reactions.items(), strict=True):
            array = _without_stages(arrays[block.name], block, each)
            if name in self._lowered.kept:
                array = self._lowered.kept[name].spread(array)
            if name in self._members:
                # A member of a group may have dimensions that the rule leaves out.
                shared = len(self._definition.reactions[self._members[name][0]].loops) - 1
                array = array.sum(axis=tuple(range(counts.ndim - 1 + shared, array.ndim)))
            found[name] = array
        return {
            name: found[name]
            if axis is None
            else np.stack([found[part] for part in own], axis=counts.ndim - 1 + axis)
            for name, (own, axis) in self._parts.items()
        }

    def by_intervention(self, settings: Array) -> dict[str, Array]:
        """For each intervention, 1 where it is in force and 0 where it is not."""
        if not (names := self._definition.interventions):
            return {}
        arrays = _split(settings, self._lowered.program.of_kind(Kind.SETTING))
        return {name: arrays[in_force(name)] for name in names}

    def by_variable(self, values: Array) -> dict[str, Array]:
        return _split(values, [self._lowered.program.blocks[n] for n in self._definition.variables])


def _split(array: Array, blocks: list[Block]) -> dict[str, Array]:
    parts = {}
    start = 0
    for block in blocks:
        part = array[..., start : start + block.size]
        parts[block.name] = part.reshape((*array.shape[:-1], *block.shape))
        start += block.size
    return parts


def _without_stages(array: Array, block: Block, reaction: Split | None) -> Array:
    for loop in (loop for loop in reversed(block.loops) if loop.dimension == STAGE):
        if reaction and reaction.waiting and reaction.waiting.subscripts[-1] == over(loop):
            array = array[..., reaction.last :]
        array = array.sum(axis=-1)
    return array
