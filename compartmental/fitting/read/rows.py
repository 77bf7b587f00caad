"""A fit's `data` as observations: the rows in order of time, and the interval that each covers."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np

from compartmental.compiler.network import compile_model
from compartmental.errors import CompartmentalError, Place, suggest
from compartmental.expressions.dates import UNKNOWN_START
from compartmental.expressions.evaluation import Array
from compartmental.files.nodes import Node, Scalar
from compartmental.files.tables import Table, open_table
from compartmental.files.tables.timed import TimedTable, find_times
from compartmental.fitting.read import row_warnings
from compartmental.fitting.read.context import CLOCKS, Context, require_counts
from compartmental.fitting.read.intervals import all_edges, case_times, interval_starts
from compartmental.fitting.read.records import (
    NO_ROW,
    Records,
    incomplete_sums,
    rises,
    summed,
    with_empty_rows_joined,
    with_zeros,
)
from compartmental.fitting.read.strata import StratumFinder, own_column
from compartmental.fitting.read.timeline import Timeline, timeline_of
from compartmental.fitting.read.vintages import latest_versions
from compartmental.schemas.fields import FieldTable
from compartmental.schemas.series import ROW_KEYS
from compartmental.schemas.tables import DATA_KEYS
from compartmental.times import Calendar, Period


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
    calendar: Calendar | None = None
    """That of the table if its times are dates, or else that of the model."""
    period: Period | None = None
    """The kind of period, if each row names a day, a week, a month or a year."""
    begins: Array | None = None
    """If there is a `period`, when that of each row begins."""
    as_of: float | None = None
    """The time up to which reports are in the data, if `as_of` or `vintage` gives it."""
    later: Rows | None = None
    """The table's rows after the last observation, for their `columns`, which may hold NaN."""


@dataclass(frozen=True)
class _SeriesKeys:
    """The keys that say how to read the rows of one series."""

    key: Scalar
    """The name of the series."""
    fields: dict[str, Node]
    data: dict[str, Node]

    @property
    def name(self) -> str:
        return self.key.text.strip()

    @property
    def combine(self) -> str:
        """The value of `rows`, or an empty string."""
        default = "sum" if _choice(self.data, "bands", DATA_KEYS) else ""
        return _choice(self.data, "rows", DATA_KEYS) or default

    @property
    def absent(self) -> str:
        return _choice(self.data, "absent", DATA_KEYS)

    @property
    def fills_zeros(self) -> bool:
        return self.absent == "zero" or self.combine == "count"

    @property
    def interval(self) -> Node | None:
        return self.fields.get("interval")

    @property
    def is_cumulative(self) -> bool:
        return "cumulative" in self.fields and self.fields["cumulative"].as_flag("`cumulative`")

    @property
    def is_count_per_row(self) -> bool:
        """Whether each row counts the events of its own interval."""
        return "incidence" in self.fields and not self.is_cumulative


@dataclass
class _OpenTimeline:
    """A table's timeline, with what all its series and strata share."""

    timeline: Timeline
    strata: StratumFinder
    _numbers: dict[int, Array] = field(default_factory=dict)

    def numbers(self, column: int) -> Array:
        if column not in self._numbers:
            self._numbers[column] = self.timeline.table.numbers(column)
        return self._numbers[column]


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
    """The calendars of the tables that have been read so far."""
    _tables: dict[int, Table] = field(default_factory=dict)
    _timelines: dict[tuple[int, bool], _OpenTimeline] = field(default_factory=dict)
    _counted: dict[tuple[int, tuple[str, ...]], str] = field(default_factory=dict)
    """For each line list and stratum, the series that counts its cases."""

    @classmethod
    def of(cls, context: Context) -> SeriesTables:
        model = context.model
        if model is None:
            return cls(context.data, UNKNOWN_START)
        is_timed = bool(CLOCKS & compile_model(model).features.keys())
        return cls(context.data, model.start, model.dimensions, is_timed)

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
            fields: The keys of the series.
            counts: Whether the observations must be integers from 0.
            names: Those that are columns are read too, and a row that lacks one is an error.
            strata: For one stratum, its label in each dimension.
        """
        keys = _SeriesKeys(key, fields, series_data(self.data, fields.get("data")))
        strata = strata or {}
        source = id(fields.get("data"))
        if source not in self._tables:
            self._tables[source] = open_table(keys.data)
        named = fields.get("column", key)
        heading = named.as_text("`column`")
        own = None if "by" in fields else own_column(self._tables[source], heading, strata)
        opened = self._open(source, keys, own or heading)
        timeline = opened.timeline
        table = timeline.table
        others = [other for other in names if other in table]
        if not own and (strata or "by" in fields):
            timeline = timeline.only(opened.strata.rows(strata, key, fields.get("by")))
        if keys.combine == "count":
            column = timeline.timed.column
            written = _cases(timeline, keys, others)
            self._count_once(source, strata, key)
        else:
            column = table.index(own) if own else _value_column(timeline.timed, keys)
            columns = [column, *map(table.index, others)]
            timeline = _latest(timeline, keys, columns)
            values = np.column_stack([opened.numbers(each)[timeline.rows] for each in columns])
            written = Records(timeline.times, values, timeline.rows)
        if keys.combine in ("count", "sum"):
            written = _summed(written, timeline, keys)
        every = _with_intervals(written, timeline, opened.timeline, keys)
        if _choice(fields, "revisions", ROW_KEYS):
            every = every[~(every.observed < 0)]
        every = every[timeline.inside(every.times)]
        records = every[~np.isnan(every.observed)]
        if not len(records.times):
            remedy = "Check the column, `from` and `to`."
            named.fail(f"the series '{keys.name}' has no values", remedy)
        _require_started(timeline, records)
        if counts:
            _require_counts(table, column, records)
        _require_columns(table, records, keys.name, others)
        if all(self.dimensions.get(dim, [label])[0] == label for dim, label in strata.items()):
            self._warn_of_times(opened.timeline, timeline, records, keys, bool(others))
        _warn_of_values(timeline, every, column, keys)
        later = written[written.times > records.times[-1]]
        later = later[np.unique(later.times, return_index=True)[1]]
        rows = _as_rows(records, timeline, others)
        if not len(later.times):
            return rows
        return replace(
            rows, later=_as_rows(later.without_values(later.times > 0), timeline, others)
        )

    def _open(self, source: int, keys: _SeriesKeys, column: str) -> _OpenTimeline:
        table, data = self._tables[source], keys.data
        # A table that lacks the series' column may be wide, and so have other rows.
        which = (source, column in table)
        if which not in self._timelines:
            ignored = [table.index(data["vintage"])] if "vintage" in data else []
            timed = find_times(table, data.get("time"), [column], ignored)
            is_line_list = keys.combine == "count"
            if is_line_list:
                timed = row_warnings.without_undated_cases(timed)
            timeline = timeline_of(timed, data, True, self.start)
            finder = StratumFinder(timeline.table, self.dimensions, is_line_list, "bands" in data)
            self._timelines[which] = _OpenTimeline(timeline, finder)
            if timeline.calendar:
                self.calendars.add(timeline.calendar)
        return self._timelines[which]

    def _count_once(self, source: int, strata: Mapping[str, str], key: Scalar) -> None:
        name = key.text.strip()
        if (first := self._counted.setdefault((source, tuple(strata.values())), name)) != name:
            key.fail(
                f"the series '{first}' and '{name}' would both count the same cases",
                "Write one series with strata, as in `cases[a in age]`, or give each its own rows "
                "or dates, as in `data: {where: {age: child}}`.",
            )

    def _warn_of_times(
        self,
        all_strata: Timeline,
        timeline: Timeline,
        records: Records,
        keys: _SeriesKeys,
        reads_columns: bool,
    ) -> None:
        """Issue the warnings that concern a whole series, and not one of its strata."""
        combine, key = keys.combine, keys.key
        if keys.is_count_per_row and combine in ("count", "sum"):
            assert records.since is not None
            if combine == "count" or timeline.period:
                row_warnings.unfinished_interval(all_strata, records.since[-1], records.times[-1])
                # Where absent days are zeros, they are so from time 0 unless `from` says otherwise.
                if "from" in keys.data or not keys.fills_zeros:
                    row_warnings.late_first_row(all_strata, records.since[0], records.times[0])
        elif not combine or (combine == "sum" and not reads_columns):  # Tests and positives add up.
            row_warnings.merged_days(timeline, key, combine, keys.is_count_per_row)
        if combine == "count":
            row_warnings.counts_in_line_list(all_strata, key)
            row_warnings.stray_date(all_strata, records.times)
        elif keys.is_count_per_row and not keys.interval and keys.absent != "missing":
            row_warnings.spaced_periods(timeline, key, keys.fills_zeros)
        if self.is_timed and (combine == "count" or (self.start and _is_daily(records))):
            row_warnings.early_dates(timeline, key, is_line_list=combine == "count")


def series_data(main: dict[str, Node], own: Node | None) -> dict[str, Node]:
    """The entries of the main `data`, with those that a series' own `data` replaces or removes."""
    if own is None:
        return main
    if isinstance(own, Scalar):
        return main | {"file": own}
    fields = own.as_fields("`data`", DATA_KEYS)
    given = own.as_mapping("`data`").entries
    return {key: node for key, node in main.items() if key not in given} | fields


def _choice(fields: dict[str, Node], key: str, table: FieldTable) -> str:
    return fields[key].as_choice(f"`{key}`", table[key].choices) if key in fields else ""


def _is_daily(records: Records) -> bool:
    """Whether most rows count the events of one day."""
    return records.since is not None and bool(np.median(records.times - records.since) == 1)


def _value_column(timed: TimedTable, keys: _SeriesKeys) -> int:
    table, name = timed.table, keys.name
    if "column" in keys.fields or name in table:
        return table.index(keys.fields.get("column", keys.key))
    if timed.values is not None:
        return timed.values
    remedy = suggest(name, filter(None, table.columns), "columns")
    if not remedy.startswith("Did"):
        remedy += " Choose one with `column`."
        if "incidence" in keys.fields:
            remedy += " If each row is one case, add `rows: count` under `data`."
    raise CompartmentalError(f"'{table.path}' has no column '{name}'", remedy, keys.key.place)


def _latest(timeline: Timeline, keys: _SeriesKeys, columns: list[int]) -> Timeline:
    """Keep the latest version of each row. `columns` are those whose values are read."""
    if timeline.vintages is None:
        return timeline
    table, timed = timeline.table, timeline.timed
    values = {*columns, timed.column, *timed.parts, table.index(keys.data["vintage"])}
    written = timeline.read.written
    return timeline.only(latest_versions(table, timeline.rows, written, timeline.vintages, values))


def _cases(timeline: Timeline, keys: _SeriesKeys, others: list[str]) -> Records:
    """Each row of a line list as a count of 1."""
    if "incidence" not in keys.fields or keys.fields.keys() & {"cumulative", "column"} or others:
        keys.data["rows"].fail(
            "a line list gives incidence, with no `cumulative` and no column to read",
            "For a series that reads a column, write `data: {rows: null}` in that series.",
        )
    times = case_times(timeline, keys.interval)
    return Records(times, np.ones((len(times), 1)), timeline.rows)


def _summed(records: Records, timeline: Timeline, keys: _SeriesKeys) -> Records:
    """Add up the rows of each time. A sum that lacks a row is missing, unless absent means 0."""
    if timeline.table.settings.empty == "next":
        keys.data["empty"].fail(
            "`empty: next` cannot be used on rows that are added up",
            "Fit the rows as they are, or write `empty: zero`.",
        )
    records = summed(records)
    if keys.fills_zeros:
        return records
    is_confirmed = keys.absent == "missing"
    lacking = incomplete_sums(timeline, keys.is_count_per_row, checks_ends=is_confirmed)
    is_incomplete = np.isin(records.times, lacking) & ~np.isnan(records.observed)
    is_fitted = timeline.inside(records.times)
    if not is_confirmed and (is_incomplete & is_fitted).any():
        # Where no sum has all its rows, the table cannot mean them to be unknown.
        is_kept = bool(is_incomplete[is_fitted].all())
        row_warnings.incomplete_sums(timeline, records[is_incomplete & is_fitted], is_kept)
        if is_kept:
            return records
    return records.without_values(is_incomplete)


def _with_intervals(
    records: Records, timeline: Timeline, all_strata: Timeline, keys: _SeriesKeys
) -> Records:
    """Give each record of incidence its interval, and fill in zeros if the file says so."""
    interval = keys.interval
    if keys.combine in ("count", "sum"):
        timeline = replace(timeline, rows=records.rows)
    if keys.is_cumulative:
        if interval is not None:
            interval.fail("a running total has no `interval`", "Remove it.")
        return rises(records, timeline)
    if "incidence" not in keys.fields:
        return records
    if keys.fills_zeros:
        times = all_strata.distinct_times
        if keys.combine == "count":
            times = case_times(all_strata, interval, times)
            if not interval and not timeline.period:
                # The intervals of a line list are 1 long, however sparse the cases are.
                interval = replace(keys.key, text="1")
        records = with_zeros(records, all_edges(timeline, times, interval, keys.key))
    else:
        since = interval_starts(timeline, interval, keys.fields["incidence"])
        records = replace(records, since=since)
    return with_empty_rows_joined(records) if timeline.table.settings.empty == "next" else records


def _warn_of_values(timeline: Timeline, every: Records, column: int, keys: _SeriesKeys) -> None:
    """Issue the warnings that concern one stratum. `every` includes the rows with no value."""
    records = every[~np.isnan(every.observed)]
    if not keys.combine:
        row_warnings.other_groups(timeline, records, keys.data.get("vintage"))
    if not keys.is_count_per_row or keys.combine == "count":
        return
    if "empty" not in keys.data and row_warnings.empty_rows(timeline, every, column, keys.interval):
        return
    if not keys.absent and "empty" not in keys.data:
        row_warnings.absent_zeros(records, keys.key)


def _as_rows(records: Records, timeline: Timeline, others: list[str]) -> Rows:
    table, period, calendar = timeline.table, timeline.period, timeline.calendar
    begins = None
    if period and calendar:
        moments = (calendar.moment(time - 0.5) for time in records.times)
        begins = np.array([calendar.time(period.holding(moment)) for moment in moments])
    return Rows(
        times=records.times,
        observed=records.observed,
        since=records.since,
        places=[Place(str(table.path)) if r == NO_ROW else table.place(r) for r in records.rows],
        columns=dict(zip(others, records.values[:, 1:].T, strict=True)),
        calendar=calendar,
        period=period,
        begins=begins,
        as_of=timeline.as_of,
    )


def _require_started(timeline: Timeline, records: Records) -> None:
    times, since = records.times, records.since
    early = times < 0 if since is None else (since < 0) | (times <= 0)
    if not early.any():
        return
    first = int(records.rows[early][0])
    remedy = "Move `start` earlier" if timeline.read.calendar else "Count the times from the start"
    if not early.all():
        remedy += f", or leave the early rows out with `from: {timeline.text(times[~early][0])}`"
    verb = "comes" if since is None else "counts what happened"
    message = f"the row at {timeline.written(first)} {verb} before the model starts"
    timeline.table.fail(message, f"{remedy}.", first)


def _require_counts(table: Table, column: int, records: Records) -> None:
    remedy = "This noise needs integers from 0 (for a running total, its rises). "
    if (records.observed < 0).any():
        remedy += "If the count was revised downwards, `revisions: skip` leaves out just that row."
    else:
        remedy += (
            "Empty the cell, or use `noise: normal`. If a point separates thousands, add "
            "`decimal: comma`."
        )
    require_counts(table, column, records.observed, records.rows, remedy)


def _require_columns(table: Table, records: Records, name: str, others: list[str]) -> None:
    lacking = np.argwhere(np.isnan(records.values[:, 1:]))
    if len(lacking):
        row, other = lacking[0]
        table.fail(
            f"the series '{name}' needs '{others[other]}' at time {records.times[row]:g}",
            "Fill it in, or give the row an empty observation.",
            None if records.rows[row] == NO_ROW else int(records.rows[row]),
        )
