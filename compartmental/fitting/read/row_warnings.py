"""Warnings about rows of data that are valid, but probably not read as the user meant."""

from __future__ import annotations

import math
import re
from dataclasses import replace

import numpy as np

from compartmental.errors import warn
from compartmental.expressions.evaluation import Array
from compartmental.files.nodes import Node, Scalar
from compartmental.files.tables.cells import fold, quoted
from compartmental.files.tables.dates import is_date
from compartmental.files.tables.timed import TimedTable
from compartmental.fitting.read.intervals import is_since_previous, period_remedy
from compartmental.fitting.read.records import NO_ROW, Records
from compartmental.fitting.read.timeline import Timeline

_LONG_GAP = 30
"""A last case after this many empty intervals may have a mistyped date."""
_FEW_CASES = 5
"""A series whose smallest count is above this is unlikely to have had any zeros."""


def without_undated_cases(timed: TimedTable) -> TimedTable:
    """Drop the rows of a line list that have no date, with a warning."""
    table = timed.table
    cells = table.cells(timed.column)
    is_undated = cells.spread([table.is_missing(cell) for cell in cells.distinct])
    undated = np.flatnonzero(is_undated)
    if not 0 < len(undated) < len(table):
        return timed
    warn(
        f"{len(undated):,} of {len(table):,} cases have no '{timed.heading}', and are left out",
        "Fill it in, or allow for them with `reporting`.",
        table.place(undated[0]),
    )
    return replace(timed, table=table.subset(np.flatnonzero(~is_undated)))


def counts_in_line_list(timeline: Timeline, key: Scalar) -> None:
    name, table = key.text.strip(), timeline.table
    if (
        name in table
        and table.index(name) != timeline.timed.column
        and table.has_numbers(table.index(name))
    ):
        warn(
            f"each row is taken as one case, although the table has a column '{name}'",
            "To add that column up, write `rows: sum`. If not, give the series another name.",
            key.place,
        )


def early_dates(timeline: Timeline, key: Scalar, is_line_list: bool) -> None:
    """Warn that a date alone is the midnight that ends its interval, and not a day."""
    settings = timeline.table.settings
    if not timeline.read.calendar or timeline.period or settings.period == "instants":
        return
    if is_line_list or not (timeline.times % 1).any():
        warn(
            f"each {'case' if is_line_list else 'row'} is counted in the time up to its date, "
            "which puts it a day early beside the model's own dates",
            f"Add {period_remedy(timeline, 'days')} under `data`, so that each date is the day "
            f"that begins on it. If not, confirm with {period_remedy(timeline, 'instants')}.",
            key.place,
        )


def spaced_periods(timeline: Timeline, key: Scalar, fills_zeros: bool) -> None:
    """Warn if no two periods are adjacent, since each row then probably covers a longer time."""
    period, ends = timeline.period, timeline.distinct_times
    if not period or period.name not in ("day", "week") or len(ends) < 2:
        return
    own, gaps = (1 if period.name == "day" else 7), np.diff(ends)
    is_monthly = bool(((gaps >= 28) & (gaps <= 35)).all()) and len(set(gaps)) > 1
    is_regular = is_monthly or (gaps.min() > own and np.median(gaps) == gaps.min())
    is_weekly = own == 1 and gaps.min() == 7
    if not is_regular or (len(ends) < 4 and (fills_zeros or not is_weekly)):
        return
    if is_monthly:
        remedy = f"If each row is a month, write {period_remedy(timeline, 'months')}."
    elif own == 1:
        remedy = f"If each counts the days up to its date, add `interval: {gaps.min():g}`."
    else:
        remedy = "If each counts all since the one before, add `interval: since-previous`."
    if is_weekly:
        remedy += (
            f" For calendar weeks, write {period_remedy(timeline, 'sunday-weeks')} or "
            f"{period_remedy(timeline, 'iso-weeks')}."
        )
    warn(
        f"the rows of '{key.text.strip()}' are at least {gaps.min():g} days apart, but each is "
        f"taken to cover one {period.name}",
        f"{remedy} Otherwise confirm this with `interval: {own}`.",
        key.place,
    )


def incomplete_sums(timeline: Timeline, records: Records, is_kept: bool) -> None:
    """Warn of the `records` that lack some of the rows that are added up."""
    first = int(records.rows[0])
    effect = "taken as complete" if is_kept else "left out"
    remedy = "If an absent row means 0, add `absent: zero` under `data`."
    if not is_kept:
        remedy += " Otherwise confirm this with `absent: missing`."
    warn(
        f"sums that lack some of their rows are {effect}: {len(records.rows)} in all, the first "
        f"at {timeline.written(first)}",
        remedy,
        timeline.table.place(first),
    )


def stray_date(timeline: Timeline, ends: Array) -> None:
    """Warn of a last case long after the others. `ends` are those of all the intervals."""
    times = timeline.times
    if math.isfinite(timeline.window[1]) or len(times) < 10:
        return
    empty = np.sum((ends > times[-2]) & (ends < times[-1]))
    if empty > max(_LONG_GAP, np.sum(ends <= times[-2])):
        last, before = timeline.rows[-1], timeline.rows[-2]
        warn(
            f"the last case, at {timeline.written(last)}, comes long after the one before, at "
            f"{timeline.written(before)}; all the time between counts as having no cases",
            "Check its date. If it is right, confirm the end with `to`.",
            timeline.table.place(last),
        )


def unfinished_interval(timeline: Timeline, start: float, end: float) -> None:
    """Warn if counting ends inside the last interval, which would look like a decline."""
    if end <= timeline.named[1] < math.inf or (days := _days(timeline)) is None:
        return
    row, to = int(days.argmax()), timeline.named[1]
    last = to if days[row] < to < math.inf else days[row]
    if end - start > 1 and last < end:
        warn(
            f"the rows end at {timeline.text(last)}, only {last - start:g} into a last "
            f"interval of {end - start:g}, which is taken as complete",
            f"If counting stopped there, leave it out with `to: {timeline.text(start)}`. If not, "
            f"confirm this with `to: {timeline.text(end)}`.",
            timeline.table.place(row),
        )


def late_first_row(timeline: Timeline, start: float, end: float) -> None:
    """Warn if counting begins inside the first interval, which would look like a steep rise."""
    if -math.inf < timeline.named[0] <= start + 1 or (days := _days(timeline)) is None:
        return
    row, since = int(days.argmin()), timeline.named[0]
    first = since if -math.inf < since < days[row] else days[row]
    if start + 1 < first <= end:
        warn(
            f"the rows begin at {timeline.text(first)}, with only {end - first + 1:g} left of "
            f"a first interval of {end - start:g}, which is taken as complete",
            f"If counting began there, leave it out with `from: {timeline.text(end + 1)}`. If not, "
            f"confirm this with `from: {timeline.text(start + 1)}`.",
            timeline.table.place(row),
        )


def merged_days(timeline: Timeline, key: Scalar, how: str, is_incidence: bool) -> None:
    """Warn if `dates` puts several days in one period, and their values do not add up."""
    period = timeline.period
    if not period or period.name == "day" or (days := _days(timeline)) is None:
        return
    if len(np.unique(days[timeline.rows])) == len(timeline.distinct_times):
        return
    what, remedy = "taken as replicates", "Remove `dates`, or confirm this with `rows: replicates`."
    if how == "sum":
        what = "added up, although each is a total at its own date"
        remedy = "Give this series `data: {dates: null}`, or keep one date for each period."
    elif is_incidence:
        what = f"each taken as the count of the whole {period.name}"
        remedy = "Add them up with `rows: sum`, or confirm this with `rows: replicates`."
    message = f"rows of '{key.text.strip()}' for different days of one {period.name} are {what}"
    warn(message, remedy, key.place)


def other_groups(timeline: Timeline, records: Records, vintage: Node | None) -> None:
    """Warn if rows of one time differ in a word: they are more likely places than replicates."""
    table = timeline.table
    repeats = np.flatnonzero(np.diff(records.times) == 0)
    if not len(repeats):
        return
    positions = records.rows[repeats[0] : repeats[0] + 2]
    first, second = map(table.row, positions)
    ignored = {timeline.timed.column, table.index(vintage) if vintage else None}
    for column, name in enumerate(table.columns):
        differs = first[column] != second[column] and column not in ignored
        if differs and not table.has_numbers(column) and not _is_named_replicate(name):
            remedy = (
                "Under `data`, choose some with `where`, add them up with `rows: sum`, "
                "or confirm this with `rows: replicates`."
            )
            if is_date(first[column]):
                remedy += f" If they are versions of one row, add `vintage: {name}`."
            warn(
                f"rows of one time are taken as replicates, but they differ in '{name}': "
                + quoted([first[column], second[column]]),
                remedy,
                table.place(positions[1]),
            )
            return


def absent_zeros(records: Records, key: Scalar) -> None:
    """Warn if counts go down to 1, are never 0 and skip intervals: their zeros were left out."""
    if records.since is None or records.observed.min() != 1:
        return
    if (gaps := np.sum(records.since[1:] > records.times[:-1])) > 1:
        warn(
            f"the series '{key.text.strip()}' has {gaps} gaps and no 0; "
            "the gaps are taken as unknown",
            "If times with no cases are left out, add `absent: zero` under `data`. "
            "If not, confirm this with `absent: missing`.",
            key.place,
        )


def empty_rows(timeline: Timeline, records: Records, column: int, interval: Node | None) -> bool:
    """Warn if rows with no count seem to be zeros, or to be part of the next row.

    Returns:
        Whether there was a warning.
    """
    table, is_known = timeline.table, ~np.isnan(records.observed)
    is_empty = ~is_known & (records.times < records.times[is_known][-1]) & (records.rows != NO_ROW)
    empty = [row for row in records.rows[is_empty] if table.is_missing(table.row(row)[column])]
    if not empty:
        return False
    name, confirm = table.columns[column], "Otherwise confirm this with `empty: missing`."
    blank = [row for row in empty if not table.row(row)[column]]
    if _follow_accumulations(records, least=1 if is_since_previous(interval) else 3):
        warn(
            f"the empty rows of '{name}' are taken as unknown, but the rows after them seem to "
            "include their cases",
            f"If so, add `empty: next` under `data`. {confirm}",
            table.place(empty[0]),
        )
        return True
    is_typed = not table.is_data_frame  # A data frame says NaN where it means unknown.
    if is_typed and len(blank) > 1 and 0 < records.observed[is_known].min() <= _FEW_CASES:
        warn(
            f"column '{name}' has {len(blank)} empty cells and no 0; those rows are left out",
            f"If an empty cell means 0, add `empty: zero` under `data`. {confirm}",
            table.place(blank[0]),
        )
        return True
    return False


def _follow_accumulations(records: Records, least: int) -> bool:
    """Whether most rows after a run of empty ones are large enough to include that run.

    Each such row is compared with the rate of the nearest ordinary rows. There must be at least
    `least` runs.
    """
    if records.since is None or (np.diff(records.times) == 0).any():
        return False
    known = np.flatnonzero(~np.isnan(records.observed))
    follows_run = np.append(False, np.diff(known) > 1)
    after, ordinary = known[follows_run], known[~follows_run]
    if len(after) < least:
        return False
    if len(ordinary) == 1 and len(after) > 1:
        return True  # No row but the first is ordinary, as with weekly counts in a daily table.
    times, lengths = records.times, records.times - records.since
    with np.errstate(all="ignore"):  # A first row at time 0 has no length, and is refused later.
        rates = records.observed[ordinary] / lengths[ordinary]
    alone = np.interp(times[after], times[ordinary], rates) * lengths[after]
    ratio = (times[after] - times[known[np.flatnonzero(follows_run) - 1]]) / lengths[after]
    observed = records.observed[after]
    # The threshold is the geometric mean of what the row would be with and without the run.
    is_large = observed > alone * np.sqrt(ratio)
    is_beyond_noise = (observed - alone).sum() > 3 * np.sqrt(np.abs(alone).sum() + 1)
    return bool(is_large.mean() >= 0.75 and is_beyond_noise)


def _is_named_replicate(heading: str) -> bool:
    return bool(re.match(r"rep(?!ort)", fold(heading)))


def _days(timeline: Timeline) -> Array | None:
    """When the day of each row of the table ends; None unless the rows are by the day."""
    read = timeline.read
    if not read.calendar:
        return None if (read.ends % 1).any() else read.ends
    if not read.period or read.period.name == "day":
        return np.asarray(np.floor(read.ends))
    days = np.asarray(np.floor(read.written) + 1)
    return days if len(np.unique(days)) > len(np.unique(read.ends)) else None
