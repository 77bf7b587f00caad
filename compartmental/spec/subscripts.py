"""Resolve subscripts, and conditions that compare strata."""

from __future__ import annotations

import re
from dataclasses import replace

from compartmental.errors import CompartmentalError, Place, suggest
from compartmental.expressions.functions import COMPARISONS
from compartmental.expressions.printer import text as written_as
from compartmental.expressions.tree import Call, Expr, Loop, Position, Ref, Subscript, over, refs
from compartmental.spec.definition import Definition
from compartmental.spec.row_cells import cell_comparison, cell_label, find_cell

_SHIFTED = re.compile(r"(\w+)\s*(?:([-+−–])\s*([0-9]{1,9}))?")
NUMERAL = re.compile(r"-?[0-9]{1,15}(\.[0-9]+)?")
_COMPARE_WITH_A_LABEL = 'Compare it with another index or with a label in quotes: a == "0-4".'

Loops = tuple[Loop, ...]


def resolve_subscript(
    subscript: Subscript, loops: Loops, dimensions: list[str], definition: Definition
) -> Subscript:
    """An index, perhaps shifted, or a label, of one of these dimensions."""
    text = subscript.text
    place = subscript.place
    wanted = " or ".join(dimensions)
    if cell := find_cell(text, place, loops, definition):
        return cell_label(cell, dimensions, definition)
    match = _SHIFTED.fullmatch(text)
    loop = next((each for each in loops if match and each.variable == match[1]), None)
    if match and loop:
        if loop.dimension not in dimensions:
            raise CompartmentalError(
                f"'{loop.variable}' runs over {loop.dimension}, but this subscript is for {wanted}",
                f"Declare the value over {loop.dimension}, or run the index over {wanted} with a "
                f"filter, as in `{loop.variable} in {wanted} if {loop.variable} != S`."
                if definition.group(loop.dimension) and definition.group(wanted)
                else "Put the subscripts in the order in which they are declared.",
                place,
            )
        shift = int(match[3] or 0) * (1 if match[2] == "+" else -1)
        if shift and definition.group(loop.dimension):
            raise CompartmentalError(
                "an index over a group cannot be shifted", "Name the compartment.", place
            )
        return replace(over(loop), text=text, offset=shift, place=place)
    label = text[1:-1] if text[0] in "\"'“‘" and len(text) > 1 else text
    labels = {name: definition.dimensions[name].labels for name in dimensions}
    owners = [name for name in labels if label in labels[name]]
    if len(owners) == 1:
        own = labels[owners[0]]
        return Subscript(text, owners[0], len(own), "", own.index(label), place)
    if owners:
        raise CompartmentalError(
            f"'{label}' is a label of both {' and '.join(owners)}", "Write the sum out.", place
        )
    known = [each.variable for each in loops] + [x for own in labels.values() for x in own]
    raise CompartmentalError(
        f"'{label}' is neither an index nor a label of {wanted or 'any dimension'}",
        suggest(label, known, "indices and labels")
        + " An index is declared in the key, as in `name[a in age]`.",
        place,
    )


def strata_condition(expr: Expr, loops: Loops, definition: Definition) -> Expr | None:
    """`a == child`, `p != q`, `i == j + 1` or `i <= 3`; None if no side is an index."""
    if not (isinstance(expr, Call) and expr.function in COMPARISONS):
        return None
    if of_cells := cell_comparison(expr, loops, definition):
        return of_cells
    indices = {loop.variable: loop for loop in loops}
    written = [_as_subscript(side) for side in expr.arguments]
    texts = [s.text for s in written if s]
    loop = next((indices[text] for text in texts if text in indices), None)
    if loop is None:
        return None
    dimension = definition.dimensions[loop.dimension]
    place = refs(expr)[0].place
    # An index hides a quantity of its name only beside another index or a label.
    strata = [text in indices or text.startswith('"') or text in dimension.labels for text in texts]
    if strata != [True, True] and (dimension.group or definition.quantity(loop.variable)):
        return None
    if dimension.group and expr.function not in ("==", "!="):
        return None
    sides = []
    for side, subscript in zip(expr.arguments, written, strict=True):
        if subscript is None:
            subscript = Subscript(
                _stratum(side, expr.function, loop, definition, place), place=place
            )
        sides.append(Position(resolve_subscript(subscript, loops, [loop.dimension], definition)))
    return Call(expr.function, tuple(sides))


def _as_subscript(expr: Expr) -> Subscript | None:
    if isinstance(expr, Ref) and not expr.subscripts:
        return Subscript(expr.name, place=expr.place)
    return expr.subscript if isinstance(expr, Position) else None


def _stratum(
    side: Expr, sign: str, index: Loop, definition: Definition, place: Place | None
) -> str:
    """The subscript that a number or a shifted index stands for, beside an index."""
    dimension = definition.dimensions[index.dimension]
    text = written_as(side)
    if refs(side) and _SHIFTED.fullmatch(text):
        if dimension.ring:
            raise CompartmentalError(
                "on a ring, a condition cannot shift an index",
                f"Shift the subscript instead, as in `S[{text}]`.",
                place,
            )
        return text
    labels = {float(label): label for label in dimension.labels if NUMERAL.fullmatch(label)}
    if not NUMERAL.fullmatch(text) or not labels:
        raise CompartmentalError(
            f"the index '{index.variable}' is compared with a number", _COMPARE_WITH_A_LABEL, place
        )
    is_ascending = len(labels) == index.size and list(labels) == sorted(labels)
    if sign not in ("==", "!=") and not is_ascending:
        raise CompartmentalError(
            f"`{sign}` goes by the order of the labels of '{index.dimension}', which are not "
            "rising numbers",
            f'If that order is meant, put the label in quotes: "{text}".',
            place,
        )
    return f'"{text if text in dimension.labels else labels.get(float(text), text)}"'
