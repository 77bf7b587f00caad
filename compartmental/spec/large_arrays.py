"""Write large dense arrays and tables over time as `{packed: ...}`, and read them back.

As YAML lists they would be slow to read, and could exceed the limits on the size of a document.
"""

from __future__ import annotations

from datetime import date
from typing import Any

import numpy as np

from compartmental.expressions.printer import text
from compartmental.files.nodes import Mapping, Scalar
from compartmental.schemas.model import PACKED_KEYS
from compartmental.spec.definition import Definition, Entries, NumberTable, Quantity, SparseValue
from compartmental.spec.dimensions import Axes
from compartmental.spec.numbers import read_formula
from compartmental.spec.packing import pack, refuse_damaged, unpack

MOST_WRITTEN_OUT = 50_000
"""An array or a table with more numbers than this is packed."""


def packed_value(quantity: Quantity, definition: Definition) -> dict[str, Any] | None:
    """The packed form of a quantity's value, or None if it is small or is not dense."""
    value = quantity.value
    if quantity.loops and "packed" in definition.dimensions[quantity.dimensions[0]].labels:
        return None  # the key would be read as a label
    if isinstance(value, NumberTable) and value.values.size > MOST_WRITTEN_OUT:
        arrays = {"times": value.times.astype(float), "values": value.values.astype(float).ravel()}
        notes: dict[str, Any] = {"shape": value.values.shape[1:], "interpolate": value.interpolate}
        return {"packed": pack(arrays, notes)}
    if not isinstance(value, Entries) or isinstance(value, SparseValue):
        return None
    if value.numbers.size <= MOST_WRITTEN_OUT:
        return None
    formulas = [([*map(int, index)], text(formula)) for index, formula in value.formulas.items()]
    numbers = value.numbers.astype(float).ravel()
    notes = {"shape": value.numbers.shape, "formulas": sorted(formulas)}
    return {"packed": pack({"values": numbers}, notes)}


def read_packed_value(
    name: str, axes: Axes, node: Mapping, start: date | None
) -> Entries | NumberTable:
    """The value that `packed_value` wrote, which must have been for axes of the same lengths."""
    node.as_fields(f"'{name}'", PACKED_KEYS)
    packed = node.entries["packed"]
    arrays, notes = unpack(packed)
    shape = [len(labels) for _, labels in axes]
    try:
        if notes["shape"] != shape or np.isnan(arrays["values"]).any():
            refuse_damaged(packed)
        for array in arrays.values():
            array.flags.writeable = False
        if "times" in arrays:
            times = arrays["times"]
            is_valid = np.isfinite(times).all() and (np.diff(times) > 0).all() and len(axes) <= 1
            if not (is_valid and len(times) and notes["interpolate"] in ("step", "linear")):
                refuse_damaged(packed)
            return NumberTable(
                times, arrays["values"].reshape(len(times), *shape), notes["interpolate"]
            )
        entries = Entries(arrays["values"].reshape(shape))
        for index, written in notes["formulas"]:
            np.ravel_multi_index(index, shape)  # raises ValueError for an index out of range
            formula = Scalar(packed.place, packed.folder, str(written))
            entries.formulas[tuple(index)] = read_formula(formula, f"an entry of '{name}'", start)
        return entries
    except (KeyError, TypeError, ValueError):
        refuse_damaged(packed)
