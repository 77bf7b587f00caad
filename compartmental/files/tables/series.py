"""A parameter tabulated over time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from datetime import date

import numpy as np

from compartmental.errors import warn
from compartmental.files.nodes import Node
from compartmental.files.tables.long_form import value_column
from compartmental.files.tables.numerals import to_number
from compartmental.files.tables.settings import file_fields
from compartmental.files.tables.table import Table, open_table
from compartmental.files.tables.timed import find_times, in_time_order, read_times
from compartmental.schemas.tables import TIME_FILE_KEYS


def _plain_number(node: Node, what: str) -> float:
    number = to_number(node.as_text(what), ".")
    if number is None:
        node.fail(f"{what} is not a date or a number", "Write a date as in 2020-03-31.")
    return number


def read_series(
    node: Node,
    labels: Sequence[str] | None,
    start: date | None = None,
    read_number: Callable[[Node, str], float] = _plain_number,
) -> tuple[np.ndarray, np.ndarray]:
    """Strictly increasing times, and values of shape (times,) or (times, labels).

    With labels, each has the column of its name, unless `column` gives one for them all.
    Dates count from the file's own `start`, or else from this one, or else from the earliest.
    A value for a week, a month or a year is placed at its beginning.
    """
    fields = file_fields(node, TIME_FILE_KEYS)
    wanted = [fields["column"].as_text("`column`")] if "column" in fields else labels or ()
    timed = find_times(open_table(fields), fields.get("time"), wanted)
    table, time = timed.table, timed.column
    read = read_times(timed, fields.get("start"), start, read_number)
    if read.is_shifted_from(start):
        warn(
            f"the table's dates count from its own `start`, and the model's from {start}",
            "Remove it, unless the table is meant to be moved in time.",
            fields["start"].place,
        )
    times = read.begins
    order = in_time_order(timed, times)
    if labels is None or "column" in fields:
        column = table.index(fields["column"]) if "column" in fields else timed.values
        values = table.numbers(
            value_column(table, [time, *timed.parts]) if column is None else column, complete=True
        )
        if labels is not None:
            values = np.repeat(values[:, np.newaxis], len(labels), axis=1)
    else:
        columns = _label_columns(table, labels, time)
        values = np.column_stack([table.numbers(column, complete=True) for column in columns])
    return times[order], values[order]


def _label_columns(table: Table, labels: Sequence[str], time: int) -> list[int]:
    if not table.header_line:
        table.fail(
            "the columns have no names to match the labels",
            "Add a header with `time` and the labels.",
        )
    columns = [table.index(label) for label in labels]
    if len({time, *columns}) <= len(labels):
        table.fail("the time and each label need a column of their own", "Add the missing one.")
    return columns
