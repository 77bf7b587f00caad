"""The part of a network that stays the same when parameters and initial counts change."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from compartmental.compiler.conservation import conservation_laws
from compartmental.compiler.interpreter import Interpreter
from compartmental.compiler.labels import Labels
from compartmental.compiler.passes.desugaring import desugared, with_noise_parameters
from compartmental.compiler.passes.instants import widen_instants
from compartmental.compiler.passes.lowering import MEMORY, lower, rate_block
from compartmental.compiler.passes.tables import with_tables_in_slots
from compartmental.compiler.program import Kind
from compartmental.compiler.stoichiometry import Stoichiometry, stoichiometry, totals_matrix
from compartmental.compiler.timetable import Timetable, timetable
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import refs, work
from compartmental.spec.changes import settable
from compartmental.spec.definition import Definition
from compartmental.spec.order import inputs
from compartmental.spec.values import constants_in_order
from compartmental.spec.waiting_times import structural_parameters


class Structure:
    """The layout of a model's frame, and what its channels and events take and change.

    `written` is the model as the user gave it, and `definition` the same after the passes that
    rewrite it. Models that differ only in values may share a structure, so take values from the
    network and not from these two. Plug-ins see this only through `Network`.
    """

    def __init__(self, written: Definition) -> None:
        self.written = written
        plain = widen_instants(with_noise_parameters(desugared(written), written))
        self.definition = with_tables_in_slots(plain, written)
        self.lowered = lower(self.definition)
        self.program = self.lowered.program
        self.labels = Labels(written, self.lowered)
        self.states = self.program.span(Kind.STATE)
        self.memory = self.program.blocks[MEMORY].span
        """Where a frame holds what a run remembers of its events."""
        self.inputs, self.constants = inputs(self.definition), constants_in_order(self.definition)
        self._targets: dict[str, tuple[str, tuple[int, ...]] | None] = {}

    def target(self, key: str) -> tuple[str, tuple[int, ...]] | None:
        """The name and stratum that a key sets; None if setting it changes the structure."""
        if key not in self._targets:
            name, index = settable(self.written, key)
            computed = any(statement.target.name == name for statement in self.program.statements)
            block = self.program.blocks.get(name)
            fixed = not computed and block is not None and block.kind != Kind.TABLE
            if pattern := self.program.sparse.get(name):
                fixed = fixed and bool(index) and bool(pattern.find(index)[1])
            fixed = fixed and all(
                name not in each.parameters for each in self.lowered.kept.values()
            )
            fixed = fixed and name not in structural_parameters(self.written)
            self._targets[key] = (name, index) if fixed else None
        return self._targets[key]

    def changes_shared(self, key: str) -> bool:
        """Whether setting a key that has a `target` changes any shared constant."""
        target = self.target(key)
        return target is not None and target[0] in self._behind_shared

    @cached_property
    def _behind_shared(self) -> set[str]:
        """The names that the shared constants are computed from, with their own."""
        program = self.program
        found = {block.name for block in program.blocks.values() if block.shared}
        found.update([name for q in program.queues if q.times in found for name in q.sources])
        found.update([program.supports[name][0] for name in found & program.supports.keys()])
        for name in found & program.times.keys():
            found.update(ref.name for ref in refs(program.times[name][1]))
        for name in reversed(self.constants):
            if name in found:
                found.update(self.inputs[name])
        return found

    def among(self, names: Sequence[str]) -> Array:
        """For each state, whether it belongs to one of these names."""
        return np.isin(np.arange(self.states.start, self.states.stop), self.program.slots_of(names))

    @cached_property
    def counters(self) -> Array:
        """For each state, whether it counts a reaction. Those that do come last."""
        return self.among(
            [n for n in self.definition.compartments if n not in self.written.compartments]
        )

    @cached_property
    def sides(self) -> Stoichiometry:
        return stoichiometry(self.lowered, self.definition.dimensions)

    @cached_property
    def stoichiometry(self) -> sparse.csc_array:
        return sparse.csc_array(self.sides.products - self.sides.reactants)

    @cached_property
    def conservation_laws(self) -> sparse.csr_array:
        return conservation_laws(self.stoichiometry)

    @cached_property
    def infections(self) -> Array:
        rise = (self.among(self.written.infected) * 1.0) @ self.stoichiometry
        # Shares such as 0.8 and 0.2 may add up to 1 only within rounding error.
        return np.maximum(np.where(abs(rise - np.round(rise)) < 1e-12, np.round(rise), rise), 0)

    @cached_property
    def work(self) -> int:
        return sum(work(s.value) * s.size for s in self.program.updates())

    @cached_property
    def timetable(self) -> Timetable:
        return timetable(self.lowered)

    @cached_property
    def set_by_events(self) -> Array:
        """For each state, whether an event may change it."""
        events = [each.event for each in self.lowered.events]
        names = {name for event in events for move in event.moves for name in move.names if name}
        return self.among([*names, *(a.target.name for event in events for a in event.assignments)])

    @cached_property
    def totals(self) -> sparse.csc_array:
        """Totals by states."""
        return totals_matrix(self.program)

    @cached_property
    def conserved(self) -> Array:
        """For each total, whether no channel or event changes it."""
        changed = sparse.csr_array(self.totals @ self.stoichiometry != 0)
        return np.asarray((np.diff(changed.indptr) == 0) & (self.totals @ self.set_by_events == 0))

    @cached_property
    def spread(self) -> sparse.csc_array:
        """Slots by states: each state itself, and the totals that hold it."""
        count = self.totals.shape[1]
        rows = sparse.vstack([sparse.eye_array(count), self.totals], format="csc")
        parts = (rows.data, rows.indices + self.states.start, rows.indptr)
        return sparse.csc_array(parts, (self.program.size, count))

    @cached_property
    def changes(self) -> sparse.csc_array:
        """Slots by channels: the change of the states and the totals."""
        return sparse.csc_array(self.spread @ self.stoichiometry).sorted_indices()

    @cached_property
    def rates(self) -> Interpreter:
        return Interpreter(self.lowered, self.totals, [*map(rate_block, self.lowered.reactions)])

    @cached_property
    def variables(self) -> Interpreter:
        return Interpreter(self.lowered, self.totals, [*self.written.variables])
