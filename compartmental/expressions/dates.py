"""Dates as formulas write them: year first, with an optional time of day."""

from __future__ import annotations

import re
from datetime import date, datetime

DATE = re.compile(
    r"([0-9]{4})([-/.])([0-9]{1,2})\2([0-9]{1,2})"
    r"(?:[T ]([0-9]{2}):([0-9]{2})(?::([0-9]{2})(?:\.0+)?)?)?(?![\w.])"
)
UNKNOWN_START = date.min
"""Stands in for a `start` that is invalid, so that other dates raise no further errors."""
NO_CALENDAR = (
    "Give the model the date of time 0, as in `start: 2020-02-01`, or write the days since then."
)


def to_moment(text: str) -> datetime | None:
    """The date and time that the whole text gives, or None if there is no such date."""
    match = DATE.fullmatch(text)
    try:
        if match is None:
            return None
        year, _, month, day, *clock = match.groups("0")
        hour, minute, second = map(int, clock)
        return datetime(int(year), int(month), int(day), hour, minute, second)
    except ValueError:
        return None


def moment_text(moment: datetime) -> str:
    """`2020-03-15`, with the time of day unless it is midnight."""
    return moment.isoformat(timespec="seconds").removesuffix("T00:00:00")
