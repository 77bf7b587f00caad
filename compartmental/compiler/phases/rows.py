"""The last phase: from recorded variables, row by row of the data, to the log-likelihood.

It is a list of stages, each of which fills new slots from earlier ones. A stage finds its slots in
a table, so that the generated code is the same whatever the number of rows.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from scipy import sparse

from compartmental.compiler.phases.instructions import Layout
from compartmental.compiler.phases.reverse import AdjointEmitter
from compartmental.expressions.evaluation import Array, evaluate
from compartmental.expressions.tree import Call, Expr, Ref, Slot, map_children, refs


class StageKind(IntEnum):
    SUM = 0
    """A sparse matrix times earlier slots."""
    FORMULA = 1
    """One formula for each row."""
    KERNEL = 2
    """A function `(frame, adjoints, table, position)`, whose arguments are in the table from
    `position` on. For the backward pass it is given `~position`, and adds to the adjoints."""


@dataclass(frozen=True, eq=False)
class RowValues:
    """One value for each row, somewhere in the frame."""

    slots: Array
    is_active: bool
    """Whether the values depend on an unknown."""
    data: Array | None = None
    """The values, if they are known before any evaluation."""

    def __getitem__(self, rows: Any) -> RowValues:
        data = None if self.data is None else self.data[rows]
        return RowValues(self.slots[rows], self.is_active, data)


class RowStages:
    """Builds the stages.

    Attributes:
        stages: Each stage's kind, and then for a sum its range in `targets`, and otherwise its
            position in `table`.
        kernels: The function of each stage of the kind `KERNEL`, by the number of the stage.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.stages: list[tuple[StageKind, int, int]] = []
        self.kernels: dict[int, Callable[..., None]] = {}
        self.table: list[int] = []
        self.targets: list[Array] = []
        self.sums: list[tuple[sparse.csr_array, Array]] = []
        """The matrix of each sum, and the slot of each of its columns."""
        self._formulas: dict[tuple[Expr, tuple[bool, ...]], int] = {}
        self._n_targets = 0

    def data(self, values: Array) -> RowValues:
        values = np.asarray(values, float)
        return RowValues(self.layout.allocate(values), False, values)

    def empty(self, count: int, is_active: bool) -> RowValues:
        """Slots for a stage to fill."""
        return RowValues(self.layout.allocate(np.zeros(count)), is_active)

    def sum(self, matrix: sparse.sparray | Array, *columns: RowValues) -> RowValues:
        """The matrix times these columns, one after another."""
        matrix = sparse.csr_array(matrix)
        result = self.empty(matrix.shape[0], any(each.is_active for each in columns))
        self.sums.append((matrix, np.concatenate([each.slots for each in columns])))
        self.targets.append(result.slots)
        self.stages.append((StageKind.SUM, self._n_targets, self._n_targets + len(result.slots)))
        self._n_targets += len(result.slots)
        return result

    def formula(self, expr: Expr, columns: Mapping[str, RowValues], count: int) -> RowValues:
        """A formula of the named columns, in each of `count` rows."""
        inputs: dict[Expr, RowValues] = {}

        def in_slots(part: Expr) -> Expr:
            read = [columns[ref.name] for ref in refs(part)]
            if isinstance(part, Ref):
                inputs.setdefault(part, columns[part.name])
            elif (read or part is expr) and all(each.data is not None for each in read):
                if part not in inputs:
                    values = evaluate(part, (), lambda ref: np.asarray(columns[ref.name].data))
                    inputs[part] = self.data(np.broadcast_to(values, count))
            else:
                return map_children(part, in_slots)
            return Slot(list(inputs).index(part))

        lowered = in_slots(expr)
        if not isinstance(lowered, Call):
            return next(iter(inputs.values()))
        activity = tuple(each.is_active for each in inputs.values())
        number = self._formulas.setdefault((lowered, activity), len(self._formulas))
        result = self.empty(count, any(activity))
        self.stages.append((StageKind.FORMULA, len(self.table), 0))
        slots = np.column_stack([result.slots, *(each.slots for each in inputs.values())])
        self.table += [number, count, *slots.ravel().tolist()]
        return result

    def kernel(self, function: Callable[..., None], arguments: Sequence[int]) -> None:
        """Add a stage of the kind `KERNEL`."""
        self.kernels[len(self.stages)] = function
        self.stages.append((StageKind.KERNEL, len(self.table), 0))
        self.table += map(int, arguments)

    def source(self, backwards: bool) -> str:
        """The function that runs any stage of the kind `FORMULA`, or its adjoint."""
        lines = ["def function(f, g, table, slot):"]
        for (expr, activity), number in self._formulas.items():

            def adjoint(leaf: Ref | Slot, activity: tuple[bool, ...] = activity) -> str:
                is_active = isinstance(leaf, Slot) and activity[leaf.index]
                return _at("g", leaf) if is_active else ""

            emitter = AdjointEmitter(lambda leaf: _at("f", leaf), adjoint, guards_products=True)
            width = 1 + len(activity)
            emitter.depth = 3
            if backwards:
                emitter.propagate(expr, emitter.local("g[table[row]]"))
            else:
                emitter.line(f"f[table[row]] = {emitter.value(expr)}")
            end = f"slot + 2 + {width} * table[slot + 1]"
            lines += [
                f"    if table[slot] == {number}:",
                f"        for row in range(slot + 2, {end}, {width}):",
                *emitter.lines,
            ]
        return "\n".join([*lines, "    return", ""])


def _at(array: str, leaf: Ref | Slot) -> str:
    assert isinstance(leaf, Slot)
    return f"{array}[table[row + {1 + leaf.index}]]"
