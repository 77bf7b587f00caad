"""Tables that keep every published version of their rows, each with its date of publication."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from datetime import datetime

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.files.nodes import Node
from compartmental.files.tables import Table
from compartmental.files.tables.columns import CodedColumn
from compartmental.files.tables.dates import is_date, is_iso_date, to_date
from compartmental.files.tables.periods import period_start
from compartmental.times import DAY, Calendar


def publication_dates(table: Table, column: Node) -> CodedColumn[datetime] | None:
    """The date on which each row was published, or None if the column holds plain numbers."""
    cells = table.cells(column)
    # A format under `dates` describes the column of times, and need not apply to this one.
    plain = [day for cell in cells.distinct if is_iso_date(cell) and (day := to_date(cell, ""))]
    if len(plain) == len(cells.distinct):
        return CodedColumn(plain, cells.codes)
    first = cells.distinct[0]
    period = table.period(column)
    names_period = period and not is_date(first) and period_start(period, first)
    moments = table.moments(column)
    if moments and period and names_period:
        return CodedColumn([period.after(each) - DAY for each in moments.distinct], moments.codes)
    return moments


def read_vintages(table: Table, column: Node, calendar: Calendar | None, offset: float) -> Array:
    """The time at which each row was published. `offset` is the plain number that is time 0."""
    moments = publication_dates(table, column)
    if moments is None:
        return table.numbers(column, complete=True) - offset
    if calendar is None:
        column.fail(
            "the vintages are dates, but the times are plain numbers",
            "Give the model a `start`, or write both columns in the same way.",
        )
    return moments.spread([calendar.time(moment) for moment in moments.distinct])


def latest_versions(
    table: Table, rows: Array, times: Array, vintages: Array, values: Collection[int]
) -> Array:
    """Of these rows of the table, those that no later vintage replaces.

    A vintage may repeat the whole table, or list only the rows that changed.

    Args:
        table: The table.
        rows: Positions in the table.
        times: The time of every row of the table.
        vintages: When every row of the table was published.
        values: The columns that cannot identify a row: its time, its vintage and its values.
    """
    time, vintage = times[rows], vintages[rows]
    labels: dict[int, Array] = {}
    if _count_distinct([time, vintage]) < len(rows):
        # A vintage has several rows of one time, such as regions. The columns that tell those
        # apart identify a row. Others, such as a second column of counts, may be revised too.
        others = [column for column in table.free if column not in values]
        labels = {column: table.cells(column).codes[rows] for column in others}
        most = _count_distinct([time, vintage, *labels.values()])
        others.sort(key=lambda k: (table.has_numbers(k), len(table.cells(k).distinct), k))
        for column in reversed(others):
            rest = {k: codes for k, codes in labels.items() if k != column}
            if _count_distinct([time, vintage, *rest.values()]) == most:
                labels = rest
    identity = _combined([time, *labels.values()])
    newest = np.full(len(rows), -np.inf)
    np.maximum.at(newest, identity, vintage)
    return np.asarray(rows[vintage == newest[identity]])


def _combined(columns: Sequence[Array]) -> Array:
    """A number from 0 for each row, which two rows share if they agree in every column."""
    codes = np.zeros(len(columns[0]), np.intp)
    for column in columns:
        own = np.unique(column, return_inverse=True)[1]
        codes = np.unique(codes * len(own) + own, return_inverse=True)[1]
    return codes


def _count_distinct(columns: Sequence[Array]) -> int:
    return int(_combined(columns).max(initial=-1)) + 1
