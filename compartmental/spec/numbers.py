"""Numbers and formulas as they are written in model, study and fit files."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from datetime import date

from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array, evaluate
from compartmental.expressions.parser import parse
from compartmental.expressions.tree import Expr, Number, Position, Ref, Sum, walk
from compartmental.files.nodes import Node, Scalar

_PLAIN = re.compile(r"-?[0-9]{1,30}(\.[0-9]*)?([eE][+-]?[0-9]{1,2})?")


def read_formula(
    node: Node,
    what: str,
    start: date | None = None,
    extra: Mapping[str, tuple[int, ...]] | None = None,
) -> Expr:
    """A formula whose names are not yet resolved. `start` and `extra` are as in `parse`."""
    scalar = node.as_scalar(what)
    if _PLAIN.fullmatch(scalar.text):
        return Number(float(scalar.text))
    return parse(scalar.text, scalar.place_at, start, extra)


def plain_numbers(nodes: Sequence[Node]) -> list[float] | None:
    """A long row quickly, if every item is just a number."""
    texts = [node.text if isinstance(node, Scalar) else "" for node in nodes]
    return list(map(float, texts)) if all(map(_PLAIN.fullmatch, texts)) else None


def read_number(node: Node, what: str, start: date | None = None) -> float:
    """A number, an expression of numbers alone such as `1/14`, or a date if there is a `start`."""
    expr = read_formula(node, what, start)
    remedy = "Write a number such as 200, 1e-3 or 1/14."

    def refuse(ref: Ref) -> Array:
        raise CompartmentalError(f"{what} must be a number, not '{ref.name}'", remedy, ref.place)

    plain = not any(isinstance(part, Sum | Position) for part in walk(expr))
    value = float(evaluate(expr, (), refuse)[0]) if plain else math.nan
    if math.isnan(value):
        node.fail(f"{what} is not a number", remedy)
    return value


def read_count(node: Node, what: str, least: int, most: int) -> int:
    """An integer from `least` to `most`."""
    value = read_number(node, what)
    if not (least <= value <= most and value.is_integer()):
        node.fail(f"{what} cannot be {value:g}", f"Give a whole number from {least:,} to {most:,}.")
    return int(value)
