"""Dates in their usual spellings, with the order of day and month left to the caller."""

from __future__ import annotations

import re
from calendar import month_abbr
from collections.abc import Iterable
from datetime import datetime, timedelta

from compartmental.files.tables.cells import PLAIN_SIGNS, Stored
from compartmental.schemas.tables import DATE_ORDERS

_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
)
MONTHS = {"sept": 9, "marco": 3} | {
    spelling: number
    for language in _MONTH_NAMES
    for number, name in enumerate(language.split(), 1)
    for spelling in (name, name[:3])
}
_WEEKDAY = re.compile(
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?:seg|ter|qua|qui|sex|s[áa]b|dom)[a-zç-]*)\.?,? "
)
_FILLER = re.compile(r"(?<=\d)(?:st|nd|rd|th|º|°)|\b(?:de|of)\b")
_CLOCK = re.compile(
    r"(?:t|,? )(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$"
)
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
_NAMED = re.compile(r"(\d{1,4})[-/., ]*([a-zç]+)[-/., ]*(\d{1,4})")
_NAME_FIRST = re.compile(r"([a-zç]+)[-/., ]*(\d\d?)[-/., ]+(\d{4}|\d\d)")
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ](?:[01]\d|2[0-3]):\d\d(?::[0-5]\d)?)?", re.ASCII)
_FIRST_WEEKDAY = {"%W": "1", "%V": "1", "%U": "0"}
"""For each way to number weeks, the day on which they start, as `%w` writes it."""


def to_date(cell: str, order: str) -> datetime | None:
    """The cell as a date, or None. `order` is one of `DATE_ORDERS` or a `strptime` format."""
    try:
        if isinstance(cell, Stored) and "-" in cell:
            return datetime.fromisoformat(cell)
        if "%" in order:
            return _by_format(cell, order)
        if _ISO.fullmatch(cell):
            return datetime.fromisoformat(cell)
        return _parse(cell, order) if 6 <= len(cell) <= 80 else None
    except (ValueError, OverflowError, re.error):
        return None


def _by_format(cell: str, form: str) -> datetime:
    """`strptime`, with month names in any of our languages and a week read as its first day."""
    codes = set(re.findall("%.", form))
    if not codes & {"%a", "%A", "%w", "%u", "%d", "%j"}:
        # Without a day of the week, `strptime` ignores the week.
        for week in codes & _FIRST_WEEKDAY.keys():
            cell, form = f"{cell} {_FIRST_WEEKDAY[week]}", f"{form} %w"
    if "%V" in codes:  # An ISO week belongs to an ISO year.
        form = form.replace("%Y", "%G")
    if codes & {"%b", "%B"} and not codes & {"%a", "%A"}:
        cell = re.sub(r"[^\W\d_]+", _abbreviated_month, cell)
        form = form.replace("%B", "%b")
    try:
        return datetime.strptime(cell, form).replace(tzinfo=None)
    except ValueError:
        if codes & {"%Y", "%y", "%G"}:
            raise
        # The default year, 1900, has no 29 February.
        return datetime.strptime(f"{cell} 1904", f"{form} %Y").replace(tzinfo=None)


def _abbreviated_month(word: re.Match[str]) -> str:
    number = MONTHS.get(word[0].lower())
    return month_abbr[number] if number else word[0]


def is_iso_date(cell: str) -> bool:
    """Whether the cell has the form 2020-03-31, perhaps with a time. It may still be invalid."""
    return bool(_ISO.fullmatch(cell))


def is_date(cell: str) -> bool:
    return any(to_date(cell, order) for order in DATE_ORDERS)


def from_serial(days: float, epoch: datetime) -> datetime | None:
    """The date that a spreadsheet stores as this number."""
    # Spreadsheets count a 29 February 1900 that never was, so smaller numbers are unreliable.
    if not 61 <= days < 2_958_465:
        return None
    return epoch + timedelta(seconds=round(days * 86400))


def possible_orders(cells: Iterable[str]) -> list[str]:
    """The orders under which every date among the cells is a date."""
    readings = [
        reading
        for cell in dict.fromkeys(cells)
        if any(reading := [to_date(cell, order) for order in DATE_ORDERS])
    ]
    spans = {}
    for order, column in zip(DATE_ORDERS, zip(*readings, strict=True), strict=False):
        if all(column):
            spans[order] = max(column) - min(column)
    # 13/03/20, 14/03/20 could be 2013 and 2014; year-first stays only if it is no more spread out.
    if spans.get("year-first", timedelta()) > min(spans.values(), default=timedelta()):
        del spans["year-first"]
    return list(spans) if readings else list(DATE_ORDERS)


def _parse(cell: str, order: str) -> datetime | None:
    text = _WEEKDAY.sub("", " ".join(cell.translate(PLAIN_SIGNS).lower().split()))
    time = timedelta()
    if clock := _CLOCK.search(text):
        hour, minute, second = int(clock[1]), int(clock[2]), float(clock[3] or 0)
        if hour > (12 if clock[4] else 23) or minute > 59 or second > 60:
            return None
        if clock[4]:
            hour = hour % 12 + 12 * (clock[4] == "pm")
        text, time = text[: clock.start()], timedelta(hours=hour, minutes=minute, seconds=second)
    parts = _year_month_day(_FILLER.sub("", text), order)
    if parts is None or len(parts[0]) not in (2, 4) or len(parts[2]) > 2:
        return None
    year, month, day = map(int, parts)
    if len(parts[0]) == 2:
        year += 2000 if year < 69 else 1900
    return datetime(year, month, day) + time


def _year_month_day(text: str, order: str) -> tuple[str, str, str] | None:
    if match := _COMPACT.fullmatch(text):
        return match[1], match[2], match[3]
    if match := _NUMERIC.fullmatch(text):
        first, second, third = match[1], match[3], match[4]
        if len(first) == 4 or order == "year-first":
            return first, second, third
        return (third, second, first) if order == "day-first" else (third, first, second)
    if (match := _NAMED.fullmatch(text)) and match[2] in MONTHS:
        month = str(MONTHS[match[2]])
        if len(match[1]) == 4 or (order == "year-first" and len(match[3]) < 4):
            return match[1], month, match[3]
        return match[3], month, match[1]
    if (match := _NAME_FIRST.fullmatch(text)) and match[1] in MONTHS:
        return match[3], str(MONTHS[match[1]]), match[2]
    return None
