"""The steps that turn the rows of a table into observations: sums, differences and zeros."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.fitting.read.timeline import Timeline

NO_ROW = -1
"""The row of an observation that is not in the table, such as a zero that was filled in."""


@dataclass(frozen=True)
class Records:
    """Observations in order of time."""

    times: Array
    values: Array
    """A row for each time: the observation, and then the other columns that are read."""
    rows: Array
    """The row of the table that each comes from, or the first of several, or `NO_ROW`."""
    since: Array | None = None
    """For incidence, when the interval of each begins."""

    @property
    def observed(self) -> Array:
        return self.values[:, 0]

    def __getitem__(self, chosen: Array) -> Records:
        since = None if self.since is None else self.since[chosen]
        return Records(self.times[chosen], self.values[chosen], self.rows[chosen], since)

    def without_values(self, chosen: Array) -> Records:
        """The same records, in which the chosen observations are missing."""
        values = self.values.copy()
        values[chosen, 0] = np.nan
        return replace(self, values=values)


def summed(records: Records) -> Records:
    """One record for each time, with the sum of each column."""
    times, first = np.unique(records.times, return_index=True)
    values = np.add.reduceat(records.values, first) if len(first) else records.values
    return Records(times, values, records.rows[first])


def rises(records: Records, timeline: Timeline) -> Records:
    """The rise of a running total since its last known value."""
    known = records[~np.isnan(records.observed)]
    repeats = known.rows[1:][np.diff(known.times) == 0]
    if len(repeats):
        timeline.table.fail(
            f"the running total at {timeline.written(repeats[0])} is given twice",
            "Choose rows with `where`, or add them up with `rows: sum`.",
            int(repeats[0]),
        )
    values = np.column_stack([np.diff(known.observed), known.values[1:, 1:]])
    return Records(known.times[1:], values, known.rows[1:], known.times[:-1])


def with_zeros(records: Records, edges: Array) -> Records:
    """Add a 0 for each interval that has no row. A row before the first edge begins before 0."""
    absent = np.setdiff1d(edges[1:], records.times)
    zeros = np.full((len(absent), records.values.shape[1]), np.nan)
    zeros[:, 0] = 0
    times = np.append(records.times, absent)
    rows = np.append(records.rows, np.full(len(absent), NO_ROW))
    since = np.append(-np.inf, edges)[np.searchsorted(edges, times)]
    joined = Records(times, np.vstack([records.values, zeros]), rows, since)
    return joined[np.argsort(times, kind="stable")]


def with_empty_rows_joined(records: Records) -> Records:
    """Extend the interval of each row back over the empty rows just before it."""
    assert records.since is not None
    times, first, position = np.unique(records.times, return_index=True, return_inverse=True)
    is_known = np.isin(times, records.times[~np.isnan(records.observed)])
    # A run of rows begins at the first row, and after each row that has a count.
    begins_run = np.append(True, is_known[:-1])
    run_start = np.maximum.accumulate(np.where(begins_run, np.arange(len(times)), 0))
    return replace(records, since=records.since[first[run_start]][position])


def incomplete_sums(timeline: Timeline, adds_days: bool, checks_ends: bool) -> Array:
    """The times whose sum lacks one of the rows that it should have.

    A row is lacking if a day is absent from a period, or if a day has fewer rows than an earlier
    one in a table where most days have the same number, as when one region has not reported.

    Args:
        timeline: The rows that are added up.
        adds_days: Whether the days of a week, month or year add up to it.
        checks_ends: Whether days before the first row and after the last count as absent.
    """
    read, rows = timeline.read, timeline.rows
    if not len(rows):
        return timeline.times
    written = np.floor(read.written[rows]) if timeline.period else timeline.times
    days, first, counts = np.unique(written, return_index=True, return_counts=True)
    ends, begins = timeline.times[first], read.begins[rows][first]
    is_short = counts < np.maximum.accumulate(counts)
    lacking = ends[is_short] if 2 * np.sum(counts == counts.max()) >= len(counts) else ends[:0]
    if adds_days and len(days) > len(timeline.distinct_times):
        step = math.gcd(*np.diff(days).astype(int).tolist())
        low, high = days[0], days[-1]
        if checks_ends:
            low, high = low - (low - begins[0]) // step * step, ends[-1] - 1
        absent = np.setdiff1d(np.arange(low, high + 1, step), days)
        period = np.searchsorted(ends, absent, "right")
        lacking = np.append(lacking, ends[period][begins[period] <= absent])
    return np.unique(lacking)
