"""Conversion between model time and dates, and the test of whether two times are the same."""

from __future__ import annotations

from calendar import monthrange
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

DAY = timedelta(days=1)
SAME_TIME = 1e-9
"""Two times are the same if they differ by at most this fraction of the largest time in use."""
_SECONDS_A_DAY = 86_400
_LONGEST_DAYS = {"day": 1, "week": 7, "month": 31, "year": 366}


def time_tolerance(*times: ArrayLike) -> float:
    """The largest difference between two of these times that is put down to rounding."""
    sizes = np.abs(np.concatenate([np.ravel(np.asarray(each, float)) for each in times]))
    return SAME_TIME * float(sizes[np.isfinite(sizes)].max(initial=0))


def midnight(day: date) -> datetime:
    """The moment at which a day begins."""
    return datetime(day.year, day.month, day.day)


def add_months(moment: datetime, months: int) -> datetime:
    """The same day of a later month, or that month's last day if it is shorter."""
    year, month = divmod(12 * moment.year + moment.month - 1 + months, 12)
    day = min(moment.day, monthrange(year, month + 1)[1])
    return moment.replace(year=year, month=month + 1, day=day)


@dataclass(frozen=True)
class Period:
    """A division of the calendar into days, weeks, months or years."""

    name: str
    """`day`, `week`, `month` or `year`."""
    first_weekday: int = 0
    """The day on which a week begins, where 0 is Monday."""

    def holding(self, moment: datetime) -> datetime:
        """The beginning of the period that contains `moment`."""
        day = midnight(moment)
        if self.name == "day":
            return day
        if self.name == "week":
            return day - DAY * ((day.weekday() - self.first_weekday) % 7)
        return day.replace(day=1, month=day.month if self.name == "month" else 1)

    def after(self, moment: datetime) -> datetime:
        """The end of the period that contains `moment`, which is the beginning of the next."""
        return self.holding(self.holding(moment) + DAY * _LONGEST_DAYS[self.name])


@dataclass(frozen=True)
class Calendar:
    """Relates model time, measured in days, to dates. As text it is the date of time 0."""

    origin: datetime
    """The moment of time 0. A model's is a midnight, but a table's may have a time of day."""

    @classmethod
    def of(cls, start: date) -> Calendar:
        """The calendar whose time 0 is `start`, which may be a date or a datetime."""
        return cls(start if isinstance(start, datetime) else midnight(start))

    def __str__(self) -> str:
        return self.text(0)

    @property
    def start(self) -> date:
        """The day on which time 0 falls."""
        return self.origin.date()

    @property
    def starts_at_midnight(self) -> bool:
        return self.origin == midnight(self.origin)

    def time(self, moment: date) -> float:
        """The time of a moment, or of the midnight at which a date begins."""
        return (Calendar.of(moment).origin - self.origin) / DAY

    def moment(self, time: float) -> datetime:
        """The moment of a time, to the second. Raises OverflowError outside the years 1 to 9999."""
        return self.origin + timedelta(seconds=round(float(time) * _SECONDS_A_DAY))

    def dates(self, times: ArrayLike) -> NDArray[Any]:
        """Times as `datetime64` values, to the second. A time that is not finite gives NaT."""
        seconds = np.round(np.asarray(times, float) * _SECONDS_A_DAY)
        known = np.abs(seconds) < 2.0**62
        steps = np.where(known, seconds, 0).astype(np.int64).astype("timedelta64[s]")
        return np.where(known, np.datetime64(self.origin, "s") + steps, np.datetime64("NaT", "s"))

    def text(self, time: float) -> str:
        """A time as in `2020-03-15 18:00:00`, without the time of day at midnight.

        A time that has no date, such as infinity, is written as a number.
        """
        try:
            return self.moment(time).isoformat(" ").removesuffix(" 00:00:00")
        except (OverflowError, ValueError):
            return f"{time:g}"

    def day_text(self, time: float) -> str:
        """The day on which a time falls, as in `2020-03-15`, or the number if it has no date."""
        return self.text(time).partition(" ")[0]

    def period_ends(self, period: Period, after: float, until: float) -> NDArray[np.float64]:
        """The times at which periods end, later than `after` and no later than `until`."""
        last = until + time_tolerance(until)
        ends = []
        moment = self.moment(after)
        while moment.year < date.max.year and self.time(moment := period.after(moment)) <= last:
            ends.append(self.time(moment))
        return np.array(ends)


def calendar_of(start: date | None) -> Calendar | None:
    """The calendar of a model with this `start`, or None if the model has no `start`."""
    return None if start is None else Calendar.of(start)
