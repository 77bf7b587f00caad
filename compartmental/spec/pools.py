"""Moves that draw from several states: from a group, or from all strata of a dimension."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

from compartmental.errors import CompartmentalError
from compartmental.expressions.printer import text
from compartmental.expressions.tree import Ref, Subscript
from compartmental.spec.definition import Definition, Move

_MOST_MOVES = 5000


def pooled_moves(move: Move, definition: Definition) -> list[Move]:
    """The moves between single strata that a move stands for.

    Individuals keep their compartment if the target is a group, and their stratum in each
    dimension that both sides leave out. With a `count`, the moves form one pool.

    Raises:
        CompartmentalError: If the target does not say where each individual goes.
    """
    if all(_is_single(ref, definition) for ref in (move.source, move.target)):
        return [move]
    if move.source is None:
        assert move.target is not None
        raise CompartmentalError(
            f"it is not clear where in {text(move.target)} the newcomers go",
            "Name one compartment, with a subscript for each of its dimensions.",
            move.target.place,
        )
    moves = []
    for name in definition.members(move.source):
        for left_out in _left_out_strata(name, move.source, definition):
            source = _stratum(name, move.source, left_out, definition)
            target = move.target and _target(name, move.target, left_out, definition)
            moves.append(replace(move, source=source, target=target))
            if len(moves) > _MOST_MOVES:
                raise CompartmentalError(
                    f"{text(move.source)} passes the limit of {_MOST_MOVES:,} strata to draw from",
                    "Give the event an index over the largest dimension.",
                    move.source.place,
                )
    if move.count is None:
        return moves
    return [replace(each, pool=0 if k else len(moves)) for k, each in enumerate(moves)]


def _is_single(ref: Ref | None, definition: Definition) -> bool:
    if ref is None or definition.group(ref.name):
        return ref is None
    own = definition.compartments.get(ref.name)
    return own is None or len(own.loops) == len(ref.subscripts)


def _left_out_strata(name: str, ref: Ref, definition: Definition) -> list[dict[str, Subscript]]:
    """Each combination of the dimensions of a compartment that a reference does not name."""
    dimensions = definition.compartments[name].dimensions
    named = {s.dimension for s in ref.subscripts}
    left_out = [dimension for dimension in dimensions if dimension not in named]
    if len(set(left_out)) < len(left_out):
        raise CompartmentalError(
            f"'{name}' has a dimension twice, so a move needs all its subscripts",
            "Declare the indices in the key of the event.",
            ref.place,
        )
    choices = []
    for dimension in left_out:
        labels = definition.dimensions[dimension].labels
        choices.append(
            [Subscript(f'"{x}"', dimension, len(labels), "", k) for k, x in enumerate(labels)]
        )
    return [dict(zip(left_out, chosen, strict=True)) for chosen in product(*choices)]


def _target(source: str, ref: Ref, left_out: dict[str, Subscript], definition: Definition) -> Ref:
    if not definition.group(ref.name):
        return _stratum(ref.name, ref, left_out, definition)
    if source not in definition.members(ref):
        raise CompartmentalError(
            f"those who move keep their compartment, and '{source}' is not in {text(ref)}",
            "Name the same group on both sides, or one compartment on the right.",
            ref.place,
        )
    return _stratum(source, ref, left_out, definition)


def _stratum(name: str, ref: Ref, left_out: dict[str, Subscript], definition: Definition) -> Ref:
    """One stratum of a compartment, by the subscripts of `ref` and else by `left_out`."""
    dimensions = definition.compartments[name].dimensions
    if dimensions == tuple(s.dimension for s in ref.subscripts):
        return replace(ref, name=name)
    known = left_out | {s.dimension: s for s in ref.subscripts}
    if missing := [dimension for dimension in dimensions if dimension not in known]:
        raise CompartmentalError(
            f"'{name}' needs one subscript for each of: {', '.join(dimensions)}",
            f"Say which {missing[0]} they move to, or leave it out on both sides.",
            ref.place,
        )
    return Ref(name, tuple(known[dimension] for dimension in dimensions), ref.place)
