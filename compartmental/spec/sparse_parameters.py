"""Parameters with `default: 0`, which are stored by their entries if they are large."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.expressions.sparse import SparsityPattern, inherited_pattern
from compartmental.expressions.tree import Expr
from compartmental.files import tables
from compartmental.files.nodes import Mapping, Node
from compartmental.spec.definition import Definition, SparseValue
from compartmental.spec.dimensions import Axes
from compartmental.spec.numbers import plain_numbers
from compartmental.spec.packing import pack, refuse_damaged, unpack

_FEWEST_STRATA = 2500
"""Smaller parameters are stored in full, so that any of their strata can be varied."""


def read_sparse(name: str, axes: Axes, node: Node, is_file: bool) -> SparseValue | None:
    """Read a file or a mapping by label. None if it is better stored in full."""
    shape = tuple(len(labels) for _, labels in axes)
    if len(shape) < 2 or math.prod(shape) < _FEWEST_STRATA:
        return None
    found = tables.read_entries(node, axes) if is_file else _entries_by_label(axes, node)
    if found is None or 4 * len(found[1]) > math.prod(shape):
        return None
    return _sorted_value(name, shape, np.ravel_multi_index(found[0], shape), found[1])


def _entries_by_label(axes: Axes, node: Node) -> tuple[tuple[Array, ...], Array] | None:
    """The positions and values in nested mappings; None unless they hold only plain numbers."""
    level: list[tuple[tuple[int, ...], Node]] = [((), node)]
    for _, labels in axes:
        position = {label: k for k, label in enumerate(labels)}
        below = []
        for index, each in level:
            if not (isinstance(each, Mapping) and each.entries.keys() <= position.keys()):
                return None
            below += [((*index, position[key]), item) for key, item in each.entries.items()]
        level = below
    numbers = plain_numbers([item for _, item in level])
    if numbers is None:
        return None
    positions = np.array([index for index, _ in level], np.int64).reshape(-1, len(axes))
    return tuple(positions.T), np.array(numbers, float)


def _sorted_value(name: str, shape: tuple[int, ...], keys: Array, data: Array) -> SparseValue:
    if not len(keys):
        keys, data = np.zeros(1, np.int64), np.zeros(1)
    order = np.argsort(keys)
    return SparseValue(SparsityPattern(name, shape, keys[order].astype(np.int64)), data[order])


def with_entry(value: SparseValue, index: tuple[int, ...], number: float) -> SparseValue:
    """A copy with one stratum set, which becomes an entry if it was none."""
    pattern = value.pattern
    key = np.ravel_multi_index(index, pattern.shape)
    kept = pattern.keys != key
    keys, data = np.append(pattern.keys[kept], key), np.append(value.data[kept], number)
    return _sorted_value(pattern.name, pattern.shape, keys, data)


def sparse_written(value: SparseValue) -> dict[str, Any]:
    """What `read_packed` takes."""
    arrays = {"gaps": np.diff(value.pattern.keys, prepend=0), "values": value.data}
    return {"default": 0, "packed": pack(arrays, value.pattern.shape)}


def read_packed(name: str, axes: Axes, node: Node) -> SparseValue:
    arrays, shape = unpack(node)
    if shape != [len(labels) for _, labels in axes] or arrays.keys() != {"gaps", "values"}:
        refuse_damaged(node)
    return _sorted_value(name, tuple(shape), np.cumsum(arrays["gaps"]), arrays["values"])


def sparse_patterns(definition: Definition) -> dict[str, SparsityPattern]:
    """The parameters that are 0 outside a pattern throughout a run.

    They are those stored by their entries, and multiples of those, unless an event sets them.
    """
    parameters = definition.parameters
    if not any(isinstance(each.value, SparseValue) for each in parameters.values()):
        return {}
    are_set = definition.parameters_set_by(*definition.events.values())
    waiting = {
        n: each for n, each in parameters.items() if len(each.loops) > 1 and n not in are_set
    }
    found = {n: q.value.pattern for n, q in waiting.items() if isinstance(q.value, SparseValue)}
    while True:
        inherited = {
            name: inherited_pattern(each.value, each.loops, found.get)
            for name, each in waiting.items()
            if name not in found and isinstance(each.value, Expr)
        }
        if not any(inherited.values()):
            return found
        found |= {name: pattern for name, pattern in inherited.items() if pattern}
