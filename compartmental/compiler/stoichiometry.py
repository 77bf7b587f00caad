"""What each channel takes and changes. A channel is one reaction in one stratum and stage."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from compartmental.compiler.passes.lowering import Lowered, rate_block
from compartmental.compiler.passes.stages import Split
from compartmental.compiler.program import Kind, Program
from compartmental.expressions.evaluation import Array, positions
from compartmental.expressions.tree import Ref, factors, over
from compartmental.spec.definition import Dimension

SparseEntries = tuple[Array, Array, Array]
"""The rows, columns and values of some entries of a sparse matrix."""


@dataclass(frozen=True)
class Stoichiometry:
    """States by channels."""

    reactants: sparse.csc_array
    products: sparse.csc_array
    guards: sparse.csc_array
    """The reactants whose absence does not already make the rate 0."""


def stoichiometry(lowered: Lowered, dimensions: dict[str, Dimension]) -> Stoichiometry:
    program = lowered.program
    states, rates = program.span(Kind.STATE), program.span(Kind.RATE)
    shape = (states.stop - states.start, rates.stop - rates.start)
    taken: list[SparseEntries] = []
    made: list[SparseEntries] = []
    implied: list[SparseEntries] = []
    for name, each in lowered.reactions.items():
        block = program.blocks[rate_block(name)]
        channels = program.slots(block.ref, block.loops) - rates.start
        exists, completes = _masks(each, dimensions)

        def entry(
            ref: Ref, count: float, where: Array, channels: Array = channels
        ) -> SparseEntries:
            rows = program.slots(ref, each.reaction.loops)[where] - states.start  # noqa: B023
            return rows, channels[where], np.full(rows.shape, count)

        for term in each.reaction.reactants:
            where = exists if term.compartment == each.waiting else completes
            taken.append(entry(term.compartment, term.count, where))
            if term.compartment in factors(each.reaction.rate)[0]:
                implied.append(entry(term.compartment, 1.0, where))
        made += [entry(t.compartment, t.count, completes) for t in each.reaction.products]
        if each.waiting:
            *strata, stage = each.waiting.subscripts
            onward = replace(each.waiting, subscripts=(*strata, replace(stage, offset=1)))
            made.append(entry(onward, 1.0, exists & ~completes))
    reactants = matrix(taken, shape)
    safe = (reactants == 1).multiply(matrix(implied, shape) != 0)
    return Stoichiometry(reactants, matrix(made, shape), sparse.csc_array(reactants - safe))


def totals_matrix(program: Program) -> sparse.csc_array:
    """Totals by states."""
    states, totals = program.span(Kind.STATE), program.span(Kind.TOTAL)
    entries = []
    for name, members in program.totals.items():
        kept = [loop.dimension for loop in program.blocks[name].loops]
        for block in (program.blocks[member] for member in members):
            # A compartment may repeat a dimension, and then has a subscript for each use.
            unused = list(block.loops)
            own = [unused.pop([u.dimension for u in unused].index(d)) for d in kept]
            rows = program.slots(Ref(name, tuple(map(over, own))), block.loops).ravel()
            columns = np.arange(block.size) + block.offset - states.start
            entries.append((rows - totals.start, columns, np.ones(block.size)))
    return matrix(entries, (totals.stop - totals.start, states.stop - states.start))


def matrix(entries: list[SparseEntries], shape: tuple[int, int]) -> sparse.csc_array:
    """A sparse matrix from lists of (rows, columns, values); repeated entries add up."""
    if not entries:
        return sparse.csc_array(shape)
    rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    return sparse.csc_array((values, (rows, columns)), shape=shape)


def _masks(each: Split, dimensions: dict[str, Dimension]) -> tuple[Array, Array]:
    """The channels that stay inside their dimensions, and those of them that end a waiting time."""
    reaction, loops = each.reaction, each.reaction.loops
    exists = np.ones([loop.size for loop in loops], dtype=bool)
    for s in (s for ref in reaction.compartments for s in ref.subscripts):
        if s.variable and s.offset and not dimensions[s.dimension].ring:
            exists &= (positions(s, loops) >= 0) & (positions(s, loops) < s.size)
    if each.waiting is None:
        return exists, exists
    stage = each.waiting.subscripts[-1]
    return exists, exists & (positions(stage, loops) >= each.last)
