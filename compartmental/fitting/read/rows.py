"""A fit's `data` as observations: the rows in order of time, and the interval that each covers."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np

from compartmental.errors import CompartmentalError, Place, suggest, warn
from compartmental.expressions.evaluation import Array
from compartmental.files.nodes import Node, Scalar
from compartmental.files.tables import Table, open_table
from compartmental.files.tables.cells import fold, quoted
from compartmental.files.tables.timed import TimedTable, find_times
from compartmental.fitting.read import line_lists
from compartmental.fitting.read.context import require_counts
from compartmental.fitting.read.intervals import all_edges, case_times, interval_starts
from compartmental.fitting.read.strata import own_column, stratum_rows
from compartmental.fitting.read.timeline import Timeline, read_timeline, timeline_of
from compartmental.schemas.tables import DATA_KEYS
from compartmental.times import Calendar, Period

__all__ = ["Rows", "SeriesTables", "Timeline", "read_timeline"]

"""The keys of a series that say how to read its rows."""
_WAYS = ("count", "sum", "replicates")
_UNEVEN = ("month", "year")
_NO_ROW = -1


@dataclass(frozen=True)
class Rows:
    """The observations of one series, earliest first. Replicates share a time."""

    times: Array
    observed: Array
    since: Array | None
    """For incidence, when the interval of each begins."""
    places: list[Place]
    columns: dict[str, Array]
    """The other columns that the formulas of the series read."""
    calendar: tuple[Period, Calendar] | None = None
    """If the rows are months or years, which differ in length: which, and the date of time 0."""


@dataclass(frozen=True)
class _Records:
    """Observations on their way from the table."""

    times: Array
    values: Array
    """The observation, and then the other columns that are read."""
    rows: Array
    """The row of the table that each comes from, or the first of several, or `_NO_ROW`."""
    since: Array | None = None

    def __getitem__(self, chosen: Array) -> _Records:
        since = None if self.since is None else self.since[chosen]
        return _Records(self.times[chosen], self.values[chosen], self.rows[chosen], since)


@dataclass
class SeriesTables:
    """Reads the rows of each series, from the main `data` or from the series' own."""

    data: dict[str, Node]
    start: date | None = None
    """The model's date of time 0, for tables that give none."""
    dimensions: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The labels of the model's dimensions."""
    is_timed: bool = False
    """Whether the model has events or rates that depend on time."""
    calendars: set[Calendar] = field(default_factory=set)
    """The dates that the tables read so far take for time 0."""
    _tables: dict[int, Table] = field(default_factory=dict)
    _counted: dict[tuple[int, tuple[str, ...]], str] = field(default_factory=dict)
    """For each line list and stratum, the series that counts its cases."""
    _timelines: dict[tuple[int, bool], Timeline] = field(default_factory=dict)

    def rows(
        self,
        key: Scalar,
        fields: dict[str, Node],
        counts: bool,
        names: Collection[str] = (),
        strata: Mapping[str, str] | None = None,
    ) -> Rows:
        """The observations of one series, or of one of its strata.

        Args:
            key: The name of the series, with no brackets.
            fields: Its keys.
            counts: Whether values must be whole numbers.
            names: Those that are columns are read too, and a row that lacks one is an error.
            strata: For one stratum, its label in each dimension.
        """
        data, strata, name = self._data(fields.get("data")), strata or {}, key.text.strip()
        how = _choice(data, "rows", _WAYS)
        source, named = id(fields.get("data")), fields.get("column", key)
        table = self._tables[source] = self._tables.get(source) or open_table(data)
        own = None if "by" in fields else own_column(table, named.as_text("`column`"), strata)
        timeline = self._timeline(source, data, own or named.as_text("`column`"))
        table, whole = timeline.table, timeline
        if not own:
            among = self.dimensions if how == "count" else None
            timeline = timeline.only(stratum_rows(table, strata, key, fields.get("by"), among))
        others = [other for other in names if other in table]
        if how == "count":
            column = timeline.timed.column
            records = _cases(timeline, fields, data["rows"], others)
            self._count_once(source, strata, key)
        else:
            column = table.index(own) if own else _value_column(timeline.timed, key, fields)
            values = np.column_stack([timeline.numbers(column), *map(timeline.numbers, others)])
            records = _Records(timeline.times, values, timeline.rows)
        records = _with_intervals(records, timeline, whole, fields, data, key)
        if _choice(fields, "revisions", ("skip",)):
            records = records[~(records.values[:, 0] < 0)]
        records = records[timeline.inside(records.times) & ~np.isnan(records.values[:, 0])]
        if not len(records.times):
            named.fail(f"the series '{name}' has no values", "Check the column, `from` and `to`.")
        _require_started(timeline, records)
        if all(self.dimensions.get(dim, [x])[0] == x for dim, x in strata.items()):
            is_incidence = "incidence" in fields and not _is_cumulative(fields)
            if is_incidence and how in ("count", "sum"):
                self._warn_of_slips(whole, records, key, data)
            elif not how or (how == "sum" and not others):  # tests and positives do add up
                line_lists.warn_of_merged_days(timeline, key, how, is_incidence)
        if counts:
            _require_counts(table, column, records)
        for row, other in np.argwhere(np.isnan(records.values[:, 1:]))[:1]:
            table.fail(
                f"the series '{name}' needs '{others[other]}' at time {records.times[row]:g}",
                "Fill it in, or give the row an empty observation.",
                None if records.rows[row] == _NO_ROW else int(records.rows[row]),
            )
        if not how:
            _warn_of_other_groups(timeline.timed, records)
        if "absent" not in data and how != "count" and "cumulative" not in fields:
            _warn_of_absent_zeros(records, key)
        places = [Place(str(table.path)) if r == _NO_ROW else table.place(r) for r in records.rows]
        columns = dict(zip(others, records.values[:, 1:].T, strict=True))
        period, origin = timeline.period, timeline.read.calendar
        calendar = (period, origin) if period and origin and period.name in _UNEVEN else None
        return Rows(records.times, records.values[:, 0], records.since, places, columns, calendar)

    def _count_once(self, source: int, strata: Mapping[str, str], key: Scalar) -> None:
        name = key.text.strip()
        if (first := self._counted.setdefault((source, tuple(strata.values())), name)) != name:
            key.fail(
                f"the series '{first}' and '{name}' would both count the same cases",
                "Write one series with strata, as in `cases[a in age]`, or give each its own rows "
                "or dates, as in `data: {where: {age: child}}`.",
            )

    def _warn_of_slips(
        self, timeline: Timeline, records: _Records, key: Scalar, data: dict[str, Node]
    ) -> None:
        assert records.since is not None
        how = _choice(data, "rows", _WAYS)
        if how == "count" or timeline.period:
            line_lists.warn_of_unfinished_interval(timeline, records.since[-1], records.times[-1])
            # Where absent days are zeros, they are so from time 0 unless `from` says otherwise.
            if "from" in data or not _fills_zeros(data):
                line_lists.warn_of_late_first_row(timeline, records.since[0], records.times[0])
        if how == "count":
            line_lists.warn_of_counts(timeline, key)
            line_lists.warn_of_stray_date(timeline, records.times)
            if self.is_timed:
                line_lists.warn_of_early_dates(timeline, key)

    def _data(self, own: Node | None) -> dict[str, Node]:
        if own is None or isinstance(own, Scalar):
            return self.data | ({"file": own} if own else {})
        fields = own.as_fields("`data`", DATA_KEYS)
        given = own.as_mapping("`data`").entries
        return {key: node for key, node in self.data.items() if key not in given} | fields

    def _timeline(self, source: int, data: dict[str, Node], column: str) -> Timeline:
        table = self._tables[source]
        if (source, column in table) not in self._timelines:
            timed = find_times(table, data.get("time"), [column])
            if "rows" in data and data["rows"].as_text("`rows`") == "count":
                timed = line_lists.without_undated_cases(timed)
            self._timelines[source, column in table] = timeline_of(timed, data, True, self.start)
        timeline = self._timelines[source, column in table]
        if timeline.calendar:
            self.calendars.add(timeline.calendar)
        return timeline


def _choice(fields: dict[str, Node], key: str, choices: tuple[str, ...]) -> str:
    return fields[key].as_choice(f"`{key}`", choices) if key in fields else ""


def _is_cumulative(fields: dict[str, Node]) -> bool:
    return "cumulative" in fields and fields["cumulative"].as_flag("`cumulative`")


def _fills_zeros(data: dict[str, Node]) -> bool:
    is_zero = _choice(data, "absent", ("zero", "missing")) == "zero"
    return is_zero or _choice(data, "rows", _WAYS) == "count"


def _value_column(timed: TimedTable, key: Scalar, fields: dict[str, Node]) -> int:
    table, name = timed.table, key.text.strip()
    if "column" in fields or name in table:
        return table.index(fields.get("column", key))
    if timed.values is not None:
        return timed.values
    remedy = suggest(name, filter(None, table.columns), "columns")
    if not remedy.startswith("Did"):
        remedy += " Choose one with `column`."
        remedy += " If each row is one case, add `rows: count` under `data`." * (
            "incidence" in fields
        )
    raise CompartmentalError(f"'{table.path}' has no column '{name}'", remedy, key.place)


def _cases(timeline: Timeline, fields: dict[str, Node], rows: Node, others: list[str]) -> _Records:
    """Each row of a line list as a count of 1."""
    if "incidence" not in fields or fields.keys() & {"cumulative", "column"} or others:
        rows.fail(
            "a line list gives incidence, with no `cumulative` and no column to read",
            "For a series that reads a column, write `data: {rows: null}` in that series.",
        )
    times = case_times(timeline, fields.get("interval"))
    return _Records(times, np.ones((len(times), 1)), timeline.rows)


def _with_intervals(
    records: _Records,
    timeline: Timeline,
    whole: Timeline,
    fields: dict[str, Node],
    data: dict[str, Node],
    key: Scalar,
) -> _Records:
    """Add up rows as `rows` says, and give incidence its intervals. `whole` has all the strata."""
    how, interval = _choice(data, "rows", _WAYS), fields.get("interval")
    fill = _fills_zeros(data)
    if how in ("count", "sum"):
        records = _summed(records)
        timeline = replace(timeline, rows=records.rows)
    if _is_cumulative(fields):
        if interval is not None:
            interval.fail("a running total has no `interval`", "Remove it.")
        return _rises(records, timeline)
    if "incidence" not in fields:
        return records
    if not fill:
        return replace(records, since=interval_starts(timeline, interval, fields["incidence"]))
    times = whole.times
    if how == "count":
        times = case_times(whole, interval)
        # Without a length, the intervals of a line list are 1 long however sparse the cases are.
        interval = interval or (None if timeline.period else replace(key, text="1"))
    return _with_zeros(records, all_edges(timeline, times, interval, key))


def _summed(records: _Records) -> _Records:
    times, first = np.unique(records.times, return_index=True)
    values = np.add.reduceat(records.values, first) if len(first) else records.values
    return _Records(times, values, records.rows[first])


def _rises(records: _Records, timeline: Timeline) -> _Records:
    """The rise of a running total since its last known value."""
    known = records[~np.isnan(records.values[:, 0])]
    for repeat in np.flatnonzero(np.diff(known.times) == 0)[:1] + 1:
        timeline.table.fail(
            f"the running total at {timeline.written(known.rows[repeat])} is given twice",
            "Choose rows with `where`, or add them up with `rows: sum`.",
            int(known.rows[repeat]),
        )
    values = np.column_stack([np.diff(known.values[:, 0]), known.values[1:, 1:]])
    return _Records(known.times[1:], values, known.rows[1:], known.times[:-1])


def _with_zeros(records: _Records, edges: Array) -> _Records:
    """Add a 0 for each interval that has no row. A row before the first edge begins before 0."""
    absent = np.setdiff1d(edges[1:], records.times)
    zeros = np.full((len(absent), records.values.shape[1]), np.nan)
    zeros[:, 0] = 0
    times = np.append(records.times, absent)
    rows = np.append(records.rows, np.full(len(absent), _NO_ROW))
    since = np.append(-np.inf, edges)[np.searchsorted(edges, times)]
    joined = _Records(times, np.vstack([records.values, zeros]), rows, since)
    return joined[np.argsort(times, kind="stable")]


def _require_started(timeline: Timeline, records: _Records) -> None:
    times, since = records.times, records.since
    early = times < 0 if since is None else (since < 0) | (times <= 0)
    if not early.any():
        return
    first = int(records.rows[early][0])
    remedy = "Move `start` earlier" if timeline.read.calendar else "Count the times from the start"
    if not early.all():
        remedy += f", or leave the early rows out with `from: {timeline.text(times[~early][0])}`"
    timeline.table.fail(
        f"the row at {timeline.written(first)} "
        + ("comes" if since is None else "counts what happened")
        + " before the model starts",
        remedy + ".",
        first,
    )


def _require_counts(table: Table, column: int, records: _Records) -> None:
    remedy = "This noise needs whole numbers from 0 (for a running total, its rises). "
    if (records.values[:, 0] < 0).any():
        remedy += "If the count was revised downwards, `revisions: skip` leaves out just that row."
    else:
        remedy += "Empty the cell, or use `noise: normal`."
    require_counts(table, column, records.values[:, 0], records.rows, remedy)


def _warn_of_other_groups(timed: TimedTable, records: _Records) -> None:
    """Rows of one time that differ in a word are more likely places or ages than replicates."""
    table = timed.table
    for repeat in np.flatnonzero(np.diff(records.times) == 0)[:1]:
        first, second = (table.rows[row] for row in records.rows[repeat : repeat + 2])
        for column, name in enumerate(table.columns):
            differs = first[column] != second[column] and column != timed.column
            if differs and not table.has_numbers(column) and not fold(name).startswith("rep"):
                warn(
                    f"rows of one time are taken as replicates, but they differ in '{name}': "
                    + quoted([first[column], second[column]]),
                    "Under `data`, choose some with `where`, add them up with `rows: sum`, "
                    "or confirm this with `rows: replicates`.",
                    table.place(records.rows[repeat + 1]),
                )
                return


def _warn_of_absent_zeros(records: _Records, key: Scalar) -> None:
    """Counts that go down to 1, have no 0 and skip intervals have probably lost their zeros."""
    if records.since is None or records.values[:, 0].min() != 1:
        return
    if (gaps := np.sum(records.since[1:] > records.times[:-1])) > 1:
        warn(
            f"the series '{key.text.strip()}' has {gaps} gaps and no 0; "
            "the gaps are taken as unknown",
            "If times with no cases are left out, add `absent: zero` under `data`. "
            "If not, confirm this with `absent: missing`.",
            key.place,
        )
