"""Keep the times and values of a table that holds parameters in slots of the frame.

The model reads such a table as a formula of time, with one `if` for each row. This pass replaces
the formula by a look-up in two arrays, so that the cost of a run does not grow with the rows, and
each run can have its own values.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from compartmental.expressions.functions import LOOK_UPS
from compartmental.expressions.tree import Expr, Loop, Number, Ref, call, is_call, refs
from compartmental.spec.definition import TIME, Definition, Entries, NumberTable, Quantity
from compartmental.spec.rules import changing
from compartmental.spec.table_cells import times_name, values_name

_ROW = "#row"


def with_tables_in_slots(definition: Definition, written: Definition) -> Definition:
    """The rewritten `definition` of the model `written`, with a look-up for each such table.

    A table stays a formula if one of its values reads a parameter that changes during a run.
    """
    tables = {name: each.table for name, each in written.parameters.items() if each.table}
    if not tables:
        return definition
    varying = changing(written)
    parameters = dict(definition.parameters)
    for name, table in tables.items():
        cells = [cell for column in table.columns for cell in column]
        if any(ref.name in varying for cell in cells for ref in refs(cell)):
            continue
        times = list(table.times)
        if table.interpolate == "step":
            times[0] = Number(-math.inf)  # Nothing changes at the first time, so it is not a stop.
        quantity = parameters[name]
        rows = Loop(_ROW, _ROW, len(times))
        parameters[times_name(name)] = _array(times, (rows,))
        parameters[values_name(name)] = _array(cells, (*quantity.loops, rows))
        arguments = Ref(TIME), Ref(times_name(name)), Ref(values_name(name))
        parameters[name] = replace(quantity, value=call(LOOK_UPS[table.interpolate], *arguments))
    return replace(definition, parameters=parameters)


def is_in_slots(quantity: Quantity) -> bool:
    """Whether a parameter is a table whose rows are slots of the frame."""
    return is_call(quantity.value, *LOOK_UPS.values())


def is_linear(quantity: Quantity) -> bool:
    """Whether a table, of numbers or in slots, joins its rows by straight lines."""
    table = quantity.value if isinstance(quantity.value, NumberTable) else quantity.table
    return table is not None and table.interpolate == "linear"


def _array(cells: Sequence[Expr], loops: tuple[Loop, ...]) -> Quantity:
    numbers = np.zeros([loop.size for loop in loops])
    formulas: dict[tuple[int, ...], Expr] = {}
    for index, cell in zip(np.ndindex(numbers.shape), cells, strict=True):
        if isinstance(cell, Number):
            numbers[index] = cell.value
        else:
            formulas[index] = cell
    return Quantity(loops, Entries(numbers, formulas))
