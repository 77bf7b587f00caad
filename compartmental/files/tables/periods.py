"""Times that are whole days, weeks, months or years, such as `2020-W36`, `2020-09` and `1996`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import datetime, timedelta

from compartmental.files.tables.cells import PLAIN_SIGNS, fold
from compartmental.files.tables.dates import MONTHS
from compartmental.times import Period

_YEAR = r"(1[5-9]\d\d|2[01]\d\d)"
_ISO_WEEK = re.compile(rf"{_YEAR}[-/ ]?k?w ?(\d\d?)")
_MONTH = re.compile(rf"{_YEAR}[-/ ]?m(\d\d?)")
_NAMED_MONTH = re.compile(rf"([a-zç]+)(?:[-/., ]+| de ){_YEAR}")
_SHORT_MONTH = re.compile(r"([a-zç]+)[-/. ](\d\d)")
_NUMBER_LAST = re.compile(rf"{_YEAR}[-/](\d\d?)")
_NUMBER_FIRST = re.compile(rf"(\d\d?)[-/]{_YEAR}")
_SIX_DIGITS = re.compile(rf"{_YEAR}(0[1-9]|[1-4]\d|5[0-3])")
_HEADINGS = {
    "week": re.compile(r"week|wk|semana|woche|(?<![a-z])(se|kw)(?![a-z])"),
    "month": re.compile(r"month|monat|(?<![a-z])m[eê]s(?![a-z])"),
    "year": re.compile(r"year|jahr|(?<![a-z])(yr|a[nñ]o)(?![a-z])"),
}
_SUNDAY_HEADING = re.compile(r"mmwr|cdc|epi[-_ .]?w|epidemiol|(?<![a-z])se(?![a-z])")
WEEK_REMEDY = (
    "Add `dates: iso-weeks` if weeks start on Monday, or `dates: sunday-weeks` if they start on "
    "Sunday, as the epidemiological weeks of the Americas do."
)


def period_start(period: Period, cell: str) -> datetime | None:
    """The beginning of the week, month or year that a cell names, or None if it names none."""
    if period.name == "day":  # A day is named by its date alone.
        return None
    if period.name == "year":
        return datetime(int(fold(cell)), 1, 1) if re.fullmatch(_YEAR, fold(cell)) else None
    short = _SHORT_MONTH.fullmatch(cell.lower())
    if period.name == "month" and short and short[1] in MONTHS:
        return datetime(datetime.strptime(short[2], "%y").year, MONTHS[short[1]], 1)
    kind, year, number = _parts(cell) or ("other", 0, 0)
    if kind not in ("", period.name):
        return None
    if period.name == "month":
        return datetime(year, number, 1) if 1 <= number <= 12 else None
    # Week 1 is the first week with four days in its year, so it contains 4 January.
    begin = period.holding(datetime(year, 1, 4)) + timedelta(weeks=number - 1)
    return begin if number and begin < period.holding(datetime(year + 1, 1, 4)) else None


PERIODS = {
    "days": Period("day"),
    "iso-weeks": Period("week"),
    "sunday-weeks": Period("week", first_weekday=6),
    "months": Period("month"),
    "years": Period("year"),
}


def is_period(cell: str) -> bool:
    return any(period_start(period, cell) for period in PERIODS.values())


def likely_periods(cells: Sequence[str], heading: str) -> list[str]:
    """The keys of `PERIODS` that a column may hold, judged by its spelling and its name."""
    named = {name for name, pattern in _HEADINGS.items() if pattern.search(fold(heading))}
    parts = [part for cell in cells if (part := _parts(cell))]
    if cells and all(period_start(PERIODS["years"], cell) for cell in cells):
        return ["years"]
    if 2 * len(parts) <= len(cells):
        return []
    kinds, weeks = {kind for kind, _, _ in parts}, ["iso-weeks", "sunday-weeks"]
    if "week" in kinds:
        return weeks[:1]
    if "month" in kinds:
        return ["months"]
    if "week" in named or max(number for _, _, number in parts) > 12:
        return weeks
    return ["months"] if "month" in named or not cells[0].isdecimal() else [*weeks, "months"]


def is_named_for(period: str, heading: str) -> bool:
    return bool(_HEADINGS[PERIODS[period].name].search(fold(heading)))


def suggests_sunday_weeks(heading: str) -> bool:
    """Whether a column's name suggests epidemiological (MMWR) weeks, which begin on Sunday."""
    return bool(_SUNDAY_HEADING.search(fold(heading)))


def _parts(cell: str) -> tuple[str, int, int] | None:
    """The kind of period that a cell spells out (or ""), its year, and its number in the year."""
    text = cell.translate(PLAIN_SIGNS).lower().removesuffix(".0")
    for kind, form in (
        ("week", _ISO_WEEK),
        ("month", _MONTH),
        ("", _NUMBER_LAST),
        ("", _SIX_DIGITS),
    ):
        if match := form.fullmatch(text):
            return kind, int(match[1]), int(match[2])
    if match := _NUMBER_FIRST.fullmatch(text):
        return "", int(match[2]), int(match[1])
    if (match := _NAMED_MONTH.fullmatch(text)) and match[1] in MONTHS:
        return "month", int(match[2]), MONTHS[match[1]]
    return None
