"""Reads a date, or a time that may be written as a date."""

from __future__ import annotations

from datetime import date
from typing import Any

from compartmental.expressions.dates import to_moment
from compartmental.expressions.tokens import PLAIN_SIGNS
from compartmental.files.nodes import Node, from_python
from compartmental.spec.numbers import read_number


def read_date(node: Node, what: str) -> date:
    """A day, written year first."""
    text = node.as_text(what)
    moment = to_moment(text.translate(PLAIN_SIGNS))
    if moment is None or moment.hour or moment.minute or moment.second:
        node.fail(f"{what} cannot be '{text}'", "Write a day, year first, as in 2020-02-01.")
    return moment.date()


def to_time(value: Any, start: date | None, what: str) -> float:
    """A time as a number.

    Args:
        value: A number or a date: as text, as a Python, NumPy or pandas object, or as a node.
        start: The date of time 0.
        what: What messages call the value.

    Returns:
        A number as it is, and a date as the days since `start`.

    Raises:
        CompartmentalError: The value is neither, or it is a date and `start` is None.
    """
    return read_number(value if isinstance(value, Node) else from_python(value, what), what, start)
