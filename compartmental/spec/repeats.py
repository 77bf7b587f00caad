"""The `every` of an event, which may be a length of time in calendar units such as `1 year`."""

from __future__ import annotations

import re
from calendar import monthrange
from datetime import date
from typing import NamedTuple

from compartmental.expressions.tree import Number
from compartmental.files.nodes import Node, Scalar
from compartmental.spec.definition import Definition

_LENGTH = re.compile(r"([0-9]{1,4}(?:\.[0-9]+)?)?\s*(day|week|month|year)s?")
_MEAN_YEAR = 365.2425
_DAYS = {"day": 1.0, "week": 7.0, "month": _MEAN_YEAR / 12, "year": _MEAN_YEAR}
_MONTHS = {"month": 1, "year": 12}


class CalendarStep(NamedTuple):
    """The interval between the firings of an event."""

    days: Number
    """Its length. For months and years, which vary, this is their mean length."""
    months: int
    """The number of calendar months, or 0 for days and weeks."""


def read_calendar_step(node: Node, definition: Definition) -> CalendarStep | None:
    """Read `month`, `2 weeks` or `1 year`. Return None for anything else, such as a formula."""
    text = node.text.strip() if isinstance(node, Scalar) else ""
    match = _LENGTH.fullmatch(text)
    if match is None or definition.quantity(text):
        return None
    count = float(match[1] or 1)
    unit = match[2]
    if definition.start is None:
        node.fail(
            f"`every: {text}` needs a calendar",
            "Give the model the date of time 0, as in `start: 2020-02-01`, or write a number in "
            "the model's own unit of time.",
        )
    months = count * _MONTHS.get(unit, 0)
    if not months.is_integer():
        node.fail(f"'{text}' is not a whole number of months", "Write it in days or weeks.")
    return CalendarStep(Number(count * _DAYS[unit]), int(months))


def months_after_start(months: int, start: date, node: Node) -> Number:
    """The first time of an event that repeats by calendar months and has no `at`."""
    years, month = divmod(start.month - 1 + months, 12)
    year = start.year + years
    if year > date.max.year or start.day > monthrange(year, month + 1)[1]:
        node.fail(
            f"there is no day {start.day} in {year}-{month + 1:02}, when this event would begin",
            "Give its first date with `at`.",
        )
    first = date(year, month + 1, start.day)
    return Number(float((first - start).days), first.isoformat())


def months_text(months: int) -> str:
    """`1 year` or `3 months`."""
    count, unit = (months, "month") if months % 12 else (months // 12, "year")
    return f"1 {unit}" if count == 1 else f"{count} {unit}s"
