"""Read a single value by the type that its field declares."""

from __future__ import annotations

from datetime import date
from typing import Any

from compartmental.files.nodes import Node
from compartmental.schemas.fields import FLAG, Choice, Field, Numeric
from compartmental.spec.numbers import read_count, read_number


def read_field(field: Field, node: Node, start: date | None = None) -> Any:
    """The flag, choice, number or text of a field. A number may be a date if there is a `start`."""
    what, declared = f"`{field.name}`", field.type
    if declared is FLAG:
        return node.as_flag(what)
    if isinstance(declared, Choice) and not declared.open:
        return node.as_choice(what, declared.words)
    if not isinstance(declared, Numeric):
        return node.as_text(what)
    if declared.integer:
        least = -(2**53) if declared.least is None else int(declared.least)
        most = 2**53 if declared.most is None else int(declared.most)
        return read_count(node, what, least, most)
    value = read_number(node, what, start)
    if limit := declared.broken_limit(value):
        node.fail(f"{what} cannot be {value:g}", f"It must be {limit}.")
    return value
