"""Dates that are written without a year, such as `2-Mar`, and the years that they belong to."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise

from compartmental.files.tables.dates import MONTHS, to_date
from compartmental.times import DAY

_DAY_FIRST = re.compile(r"(\d\d?)([-/. ]?)([a-zç]+)")
_MONTH_FIRST = re.compile(r"([a-zç]+)([-/. ]?)(\d\d?)")
_LEAP_YEAR = 1904
_LONGEST_STEP = 93
"""In a table that runs over several years, no two consecutive rows are more days apart."""


def has_no_year(form: str) -> bool:
    """Whether a `strptime` format gives a day of the year, but not the year."""
    return bool(re.search("%[mbBjWUV]", form)) and not re.search("%[YyGcx]", form)


def likely_formats(cells: Sequence[str]) -> tuple[str | None, bool]:
    """The format of cells such as `2-Mar` or `Mar-30`, or None if they are not like that.

    The flag says that the numbers may be years instead of days, as in `Jan-20`, `Feb-20`.
    """
    texts = [cell.lower() for cell in cells[:1000]]
    days = [match for text in texts if (match := _DAY_FIRST.fullmatch(text)) and match[3] in MONTHS]
    if 2 * len(days) > len(texts):
        return f"%d{days[0][2]}%b", False
    found = [m for text in texts if (m := _MONTH_FIRST.fullmatch(text)) and m[1] in MONTHS]
    if 2 * len(found) <= len(texts):
        return None, False
    # From one row to the next, a day changes far more often than a year does.
    changes = sum(before[3] != after[3] for before, after in pairwise(found))
    is_day = 2 * changes >= len(found) and len({match[1] for match in found}) > 1
    return f"%b{found[0][2]}%d", not is_day


def in_year(cell: str, form: str, year: int) -> datetime | None:
    """The cell's date in this year, or None if it has none, as for 29 February."""
    return to_date(f"{cell} {year:04}", f"{form} %Y")


def years_of(cells: Sequence[str], form: str, start: datetime, may_repeat: bool) -> list[int]:
    """The year of each cell, such that the table includes `start` or else follows it.

    Args:
        cells: The column in the order of the file. Every cell must match `form`.
        form: A `strptime` format with no year.
        start: The moment of time 0.
        may_repeat: Whether a date that recurs further down is in another year. If not, it is the
            same day, as in a table that lists one place after another.
    """
    day_of = {cell: _day_of_year(in_year(cell, form, _LEAP_YEAR)) for cell in set(cells)}
    days = [day_of[cell] for cell in cells]
    zero = _day_of_year(start.replace(year=_LEAP_YEAR))
    for step in (1, -1) if may_repeat else ():
        running = _unwrapped(days[::step])
        gaps = [after - before for before, after in pairwise(running)]
        if running[-1] - running[0] >= 366 and max(gaps) <= _LONGEST_STEP:
            # Of the years that could hold the first row, take the one that is nearest to `start`.
            first_year = start.year + round((zero - running[0]) / 366)
            return [first_year + int(day // 366) for day in running][::step]
    first = _first_day(list(dict.fromkeys(days)), zero)
    return [start.year - (first > zero) + (day < first) for day in days]


def _first_day(days: list[float], zero: float) -> float:
    """The day of the year from which a table of less than a year runs.

    It is `zero`, the day of time 0, unless the rows are in order and pass through that day.
    """
    forward, backward = _unwrapped(days), _unwrapped(days[::-1])
    after_start = [(day - zero) % 366 for day in days]
    is_descending = after_start == sorted(after_start, reverse=True)
    if is_descending and backward[-1] - backward[0] < forward[-1] - forward[0]:
        return zero
    for running in (forward, backward):
        span = running[-1] - running[0]
        if span < 366:
            return running[0] if (zero - running[0]) % 366 <= span else zero
    return zero


def _unwrapped(days: Sequence[float]) -> list[float]:
    """Days of the year as a rising sequence: each step backwards begins another year."""
    running = [days[0]]
    for before, after in pairwise(days):
        running.append(running[-1] + (after - before) % 366)
    return running


def _day_of_year(moment: datetime | None) -> float:
    return 365.0 if moment is None else (moment - datetime(_LEAP_YEAR, 1, 1)) // DAY
