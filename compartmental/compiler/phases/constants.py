"""The first phase: from the unknowns to the other parameters, event times and the initial state.

Only what depends on an unknown is computed here. All else keeps the value that it has in the
model's own frame.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from compartmental.compiler.passes.rewriting import without_mod
from compartmental.compiler.passes.tables import is_in_slots
from compartmental.compiler.phases.instructions import (
    Layout,
    NoGradient,
    Phase,
    requirement,
    restricted,
    upstream,
)
from compartmental.compiler.program import Kind, Statement
from compartmental.compiler.structure import Structure
from compartmental.expressions.evaluation import Array
from compartmental.expressions.functions import SPECTRAL_RADIUS
from compartmental.expressions.tree import (
    ONE,
    ZERO,
    Expr,
    Loop,
    Number,
    Ref,
    Subscript,
    Sum,
    add,
    call,
    free_loops,
    is_call,
    map_children,
    multiply,
    over,
    refs,
    subscripts_of,
    transform,
    walk,
)
from compartmental.spec.definition import TIME, Entries, FormulaTable, Quantity
from compartmental.spec.settings import settings
from compartmental.spec.strata import guard_ends
from compartmental.spec.table_cells import times_name, values_name
from compartmental.spec.time_tables import as_formula
from compartmental.spec.values import Values

_EntryIndex = tuple[int, ...]
_NOT_GIVEN = -1
_LEAST_COUNT = Number(-1e-12)
"""An initial count may be this far below 0, by rounding error."""


class Constants:
    """Builds the phase.

    Attributes:
        phase: Its instructions.
        varied: The parameters and compartments whose initial values depend on an unknown.
        inputs: For a block, the number of the unknown that each slot is set to, or -1.
    """

    def __init__(
        self, structure: Structure, values: Values, keys: Sequence[str], layout: Layout
    ) -> None:
        self.structure = structure
        self.definition = structure.definition
        self.values = values
        self.layout = layout
        self.phase: Phase = []
        self.inputs: dict[str, Array] = {}
        self.given = self._given(keys)
        self.varied = set(self.given)
        for name in structure.constants:
            if not self.varied.isdisjoint(structure.inputs[name]):
                self.varied.add(name)
        self._cells: dict[str, dict[_EntryIndex, Ref]] = {}
        for name in structure.constants:
            if name in self.varied:
                self._define(name)
        for name, (loops, formula) in structure.program.times.items():
            if self.is_varied(formula):
                self.assign(layout.blocks[name].ref, loops, formula)
        self._require_valid_settings()

    def is_varied(self, formula: Expr) -> bool:
        """Whether a formula of the model depends on an unknown at time 0."""
        names = (
            name for ref in refs(formula) for name in self.definition.members(ref) or [ref.name]
        )
        return not self.varied.isdisjoint(names)

    def assign(self, target: Ref, loops: tuple[Loop, ...], formula: Expr) -> None:
        """Add a statement for a formula of the model."""
        for node in walk(formula):
            is_sparse = isinstance(node, Ref) and node.name in self.structure.program.stored
            if is_sparse or any(each.column for each in subscripts_of(node)):
                raise NoGradient(
                    "a constant is computed from an unknown and from a sparse parameter or the "
                    "labels in a table"
                )
        value = self._lowered(formula, loops)
        self.phase.append(Statement(target, loops, value))

    def cell_slots(self, name: str) -> tuple[Array, Array]:
        """For the times or values of a table: their slots, and the unknown that sets each, or -1.

        The layout must have been arranged.
        """
        slots = self.layout.allocate(self.values[name][..., 0])
        for index, ref in self._cells.get(name, {}).items():
            slots[index] = self.layout.slots(ref, ())
        return slots, self.given.get(name, np.full(slots.shape, _NOT_GIVEN))

    def is_cell_varied(self, name: str, index: _EntryIndex) -> bool:
        return index in self._cells.get(name, {})

    def without_unread_tables(self) -> Phase:
        """The phase, less the values at time 0 of tables and their followers that nothing reads."""
        blocks = self.layout.blocks
        timed = {name for name in blocks if blocks[name].kind in (Kind.TABLE, Kind.VARIABLE)}
        return restricted(self.phase, upstream(blocks.keys() - timed, self.phase))

    def _given(self, keys: Sequence[str]) -> dict[str, Array]:
        """For each name that a key sets, the number of that key in each stratum, or -1."""
        given: dict[str, Array] = {}
        for number, key in sorted(enumerate(keys), key=lambda item: "[" in item[1]):
            if (target := self.structure.target(key)) is None:
                raise NoGradient(f"the model must be compiled again for each value of '{key}'")
            name, index = target
            given.setdefault(name, np.full(self.values[name].shape[:-1], _NOT_GIVEN))[index] = (
                number
            )
        return given

    def _define(self, name: str) -> None:
        quantity = self.definition.quantity(name)
        assert quantity is not None
        if name in self.structure.program.stored:
            raise NoGradient(f"the sparse parameter '{name}' depends on an unknown")
        if name not in self.layout.blocks:
            self._define_cells(name, quantity)
        elif is_in_slots(quantity):
            self._define_table(name, quantity)
        elif name in self.definition.parameters:
            self._define_array(name, name, quantity)
        else:
            count = self.layout.add(_initial(name), quantity.loops, self.values[name][..., 0])
            self._define_array(name, count.name, quantity)
            if name not in self.definition.continuous:
                self.phase.append(requirement(quantity.loops, call(">", count, _LEAST_COUNT)))
            self._spread_over_stages(name, count)

    def _define_array(self, name: str, block_name: str, quantity: Quantity) -> None:
        """Compute the entries that no unknown replaces."""
        block = self.layout.blocks[block_name]
        given = self.given.get(name, np.full(block.shape, _NOT_GIVEN))
        self.inputs[block_name] = given
        if block.kind == Kind.VARIABLE:  # It follows a table, so the frame has no value for it.
            self.layout.initial[block_name] = self.values[name].ravel()
        if isinstance(quantity.value, Entries):
            for index, formula in quantity.value.formulas.items():
                if given[index] == _NOT_GIVEN and self.is_varied(formula):
                    self.assign(_entry(block_name, index), (), formula)
            return
        (formula,) = quantity.formulas
        if (given != _NOT_GIVEN).all() or not self.is_varied(formula):
            return
        value = self._lowered(formula, block.loops)
        if name in self.given:
            is_given = self.layout.add(f"#given {name}", block.loops, given != _NOT_GIVEN)
            value = call("if", is_given, block.ref, value)
        self.phase.append(Statement(block.ref, block.loops, value))

    def _spread_over_stages(self, name: str, count: Ref) -> None:
        block = self.layout.blocks[name]
        share: Expr = ONE
        if len(block.loops) > len(count.subscripts):
            first_stage = np.arange(block.shape[-1]) == 0
            shares = self.definition.stage_shares.get(name, first_stage)
            share = self.layout.add(f"#shares {name}", block.loops, shares)
        self.phase.append(Statement(block.ref, block.loops, multiply(count, share)))

    def _define_cells(self, name: str, quantity: Quantity) -> None:
        """Find a slot for each time or value of a table that is a formula of an unknown."""
        assert isinstance(quantity.value, Entries)
        cells = self._cells.setdefault(name, {})
        for index, formula in quantity.value.formulas.items():
            is_given = name in self.given and self.given[name][index] != _NOT_GIVEN
            if is_given or not self.is_varied(formula):
                continue
            if isinstance(formula, Ref):
                cells[index] = formula
            else:
                cells[index] = self.layout.add(self.layout.fresh("cell"), ())
                self.assign(cells[index], (), formula)

    def _cell(self, name: str, index: _EntryIndex) -> Expr:
        """One time or value of a table, for a statement to read."""
        if index in self._cells.get(name, {}):
            return self._cells[name][index]
        cell = self.layout.add(self.layout.fresh("cell"), (), self.values[name][index][0])
        if name in self.given:
            self.inputs[cell.name] = self.given[name][index]
        return cell

    def _define_table(self, name: str, quantity: Quantity) -> None:
        """Compute a table's value at time 0, which an initial count may read."""
        assert quantity.table is not None
        times = self.values[times_name(name)][:, 0]
        rows = range(len(times))
        if times_name(name) not in self.varied:
            first = max(int(np.searchsorted(times, 0, "right")) - 1, 0)
            rows = rows[first : first + (2 if quantity.table.interpolate == "linear" else 1)]
        moments = tuple(self._cell(times_name(name), (row,)) for row in rows)
        if times_name(name) in self.varied:
            for earlier, later in pairwise(moments):
                self.phase.append(requirement((), call("<=", earlier, later)))
        for stratum in np.ndindex(quantity.shape):
            column = tuple(self._cell(values_name(name), (*stratum, row)) for row in rows)
            table = FormulaTable(moments, (column,), quantity.table.interpolate)
            self.phase.append(Statement(_entry(name, stratum), (), as_formula(table, (), ())))

    def _require_valid_settings(self) -> None:
        """Check the times and factors that `check_settings` would refuse if they were negative."""
        for each in settings(self.definition):
            if each.key in ("at", "scale", "noise") and self.is_varied(each.formula):
                value = self._lowered(each.formula, each.loops)
                self.phase.append(requirement(each.loops, call(">=", value, ZERO)))

    def _lowered(self, formula: Expr, loops: tuple[Loop, ...]) -> Expr:
        if any(s.column for ref in refs(formula) for s in ref.subscripts):
            raise NoGradient(
                "a constant that depends on an unknown takes a stratum from a table's row"
            )
        guarded = transform(guard_ends(formula, self.definition.dimensions), without_mod)
        return self._in_blocks(guarded, math.prod(loop.size for loop in loops))

    def _in_blocks(self, expr: Expr, most_slots: int) -> Expr:
        """The formula in terms of blocks. Each part that no unknown changes is computed now."""
        if not refs(expr) or expr == Ref(TIME):
            return expr
        is_parameter = isinstance(expr, Ref) and not self.definition.members(expr)
        if not self.is_varied(expr):
            loops = free_loops(expr)
            if isinstance(expr, Ref) and expr.name in self.structure.program.stored:
                raise NoGradient(
                    f"a constant that depends on an unknown reads the sparse '{expr.name}'"
                )
            if isinstance(expr, Ref) and is_parameter:
                if self.layout.blocks[expr.name].kind == Kind.CONSTANT:
                    return expr
                most_slots = self.layout.blocks[expr.name].size
            if isinstance(expr, Ref) or math.prod(loop.size for loop in loops) <= most_slots:
                value = self.values.of(expr, loops)[..., 0]
                return self.layout.add(self.layout.fresh("fixed"), loops, value)
        if is_call(expr, SPECTRAL_RADIUS):
            raise NoGradient(f"`{SPECTRAL_RADIUS}` reads a matrix that depends on an unknown")
        if isinstance(expr, Ref) and not is_parameter:
            return self._population(expr)
        return map_children(expr, lambda child: self._in_blocks(child, most_slots))

    def _population(self, ref: Ref) -> Ref:
        """The initial count of a compartment or a group, added up over unnamed dimensions."""
        own = self.definition.compartments.get(ref.name)
        if own and not self.definition.is_total(ref) and len(own.loops) == len(ref.subscripts):
            return replace(ref, name=_initial(ref.name))
        kept = tuple(Loop(f"#k{k}", s.dimension, s.size) for k, s in enumerate(ref.subscripts))
        terms = []
        for member in self.definition.members(ref):
            quantity = self.definition.compartments[member]
            loops = [replace(loop, variable=f"#m{k}") for k, loop in enumerate(quantity.loops)]
            for loop in kept:
                loops[quantity.dimensions.index(loop.dimension)] = loop
            term = self._in_blocks(Ref(member, tuple(map(over, loops))), 1)
            for loop in loops:
                term = term if loop in kept else Sum(term, loop)
            terms.append(term)
        total = self.layout.add(self.layout.fresh("population"), kept)
        self.phase.append(Statement(total, kept, add(*terms)))
        return Ref(total.name, ref.subscripts)


def _initial(compartment: str) -> str:
    """The block of a compartment's initial count, which has no axis for stages."""
    return f"#initial {compartment}"


def _entry(name: str, index: _EntryIndex) -> Ref:
    return Ref(name, tuple(Subscript("", offset=k) for k in index))
