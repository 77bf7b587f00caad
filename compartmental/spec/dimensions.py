"""The `dimensions` section, the loops that run over dimensions, and values given by label."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import replace
from datetime import date

from compartmental.errors import CompartmentalError, suggest
from compartmental.expressions.functions import WORDS
from compartmental.expressions.parser import binder
from compartmental.expressions.tree import Loop, Ref
from compartmental.files import tables
from compartmental.files.nodes import Mapping, Node, Sequence
from compartmental.schemas.model import DIMENSION_KEYS, MOST_LABELS
from compartmental.spec.definition import Dimension
from compartmental.spec.numbers import read_count
from compartmental.spec.row_tables import read_rows

MOST_STRATA = 10_000_000
_MOST_SPARSE_STRATA = 10**15
MOST_LOOPS = 12
Axes = list[tuple[str, tuple[str, ...]]]
"""The name and the labels of each dimension of a value."""


def read_dimension(name: str, node: Node, start: date | None = None) -> Dimension:
    """A list of labels, `{size: n}`, `{file: ...}` or `{rows: ...}`.

    A mapping may add `ring: true`.
    """
    what = f"dimension '{name}'"
    ring = False
    if isinstance(node, Mapping):
        if "ring" in node.entries:
            ring = node.entries["ring"].as_flag("`ring`")
            node = node.without("ring")
        if "file" in node.entries:
            return _checked(what, tables.read_labels(node), ring, node)
        fields = node.as_fields(what, DIMENSION_KEYS)
        if len(fields) != 1:
            node.fail(
                f"{what} needs one of `labels`, `size`, `file` and `rows`", "Give exactly one."
            )
        if "rows" in fields:
            table = read_rows(fields["rows"], start)
            return Dimension(tuple(map(str, range(1, len(table) + 1))), ring, table=table)
        if "size" in fields:
            size = read_count(fields["size"], f"the size of '{name}'", 1, MOST_LABELS)
            return Dimension(tuple(str(k + 1) for k in range(size)), ring)
        node = fields["labels"]
    if not isinstance(node, Sequence):
        node.fail(f"{what} must be a list of labels", "Write `[child, adult]` or `{size: 20}`.")
    return _checked(what, tuple(item.as_text("a label") for item in node.items), ring, node)


def _checked(what: str, labels: tuple[str, ...], ring: bool, node: Node) -> Dimension:
    if not 0 < len(labels) <= MOST_LABELS:
        node.fail(f"{what} has {len(labels):,} labels", f"Give from 1 to {MOST_LABELS:,}.")
    for label, count in Counter(labels).items():
        if count > 1:
            node.fail(f"{what} has the label '{label}' twice", "Make each label different.")
        if not label or '"' in label:
            node.fail(f"{what} has a label that is empty or holds a double quote", "Rename it.")
    return Dimension(labels, ring)


def key_loops(key: Ref, dimensions: dict[str, Dimension], limited: bool = True) -> tuple[Loop, ...]:
    """The loops of a key such as `S[age]` or `infection[a in age]`.

    A bare dimension is its own index; where it is repeated, the later ones are `age_2` and so on.
    """
    loops: list[Loop] = []
    for subscript in key.subscripts:
        loop = binder(subscript)
        if loop is None:
            repeat = sum(earlier.dimension == subscript.text for earlier in loops)
            variable = f"{subscript.text}_{repeat + 1}" if repeat else subscript.text
            loop = Loop(variable, subscript.text, place=subscript.place)
        loops.append(sized(loop, loops, dimensions, limited))
    return tuple(loops)


def sized(
    loop: Loop, outer: Iterable[Loop], dimensions: dict[str, Dimension], limited: bool = True
) -> Loop:
    """The loop with its size, checked against the loops that enclose it.

    If it is not `limited`, the caller must check later what the loops really cost.
    """
    outer = list(outer)
    if loop.dimension not in dimensions:
        remedy = suggest(loop.dimension, dimensions, "dimensions")
        remedy += " Write `a in age` or `age`, and list the labels under `dimensions`."
        if loop.dimension.startswith("("):
            remedy = "Here a list needs a name: put it under `groups`."
        raise CompartmentalError(f"unknown dimension '{loop.dimension}'", remedy, loop.place)
    if loop.variable in WORDS | {"t"} | {other.variable for other in outer}:
        raise CompartmentalError(
            f"the index '{loop.variable}' is already in use here", "Pick another name.", loop.place
        )
    loop = replace(loop, size=len(dimensions[loop.dimension].labels))
    check_strata([*outer, loop], MOST_STRATA if limited else _MOST_SPARSE_STRATA)
    return loop


def check_strata(loops: Collection[Loop], most: int = MOST_STRATA) -> None:
    """Refuse loops that make too many combinations."""
    strata = math.prod(each.size for each in loops)
    if strata > most or len(loops) > MOST_LOOPS:
        raise CompartmentalError(
            f"these {len(loops)} indices make {strata:,} combinations; "
            f"the limit is {MOST_LOOPS} indices and {most:,} combinations",
            "Use fewer strata, or compute an inner sum once under `variables`. For links between "
            "places, use a `rows` dimension, or a parameter with `default: 0`.",
            list(loops)[-1].place,
        )


def by_label(
    name: str, dimension: str, labels: tuple[str, ...], node: Node, default: Node | None
) -> list[Node]:
    """The items of a list or a mapping, in the order of the labels."""
    if isinstance(node, Sequence):
        if len(node.items) != len(labels):
            node.fail(
                f"'{name}' has {len(node.items)} values here, but '{dimension}' has "
                f"{len(labels)} labels",
                "Give one value for each label, in order, with a point for decimals.",
            )
        return list(node.items)
    mapping = node.as_mapping(f"'{name}'")
    known = set(labels)
    for key, written in mapping.keys.items():
        if key not in known:
            written.fail(f"'{key}' is not a label of '{dimension}'", suggest(key, labels, "labels"))
    if default is not None:
        return [mapping.entries.get(label, default) for label in labels]
    if missing := [label for label in labels if label not in mapping.entries]:
        node.fail(
            f"'{name}' has no value for {', '.join(missing[:10])}",
            "Give one for each label, or write `{values: {...}, default: 0}`.",
        )
    return [mapping.entries[label] for label in labels]
