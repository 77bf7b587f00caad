"""The keys that say how to read a data file."""

from __future__ import annotations

from compartmental.schemas.fields import (
    NAME,
    NUMBER,
    TEXT,
    Choice,
    Field,
    FieldTable,
    MappingOf,
    one_or_list,
)

DATE_ORDERS = ("day-first", "month-first", "year-first")
PERIOD_SETTINGS = ("days", "iso-weeks", "sunday-weeks", "months", "years", "instants")
DATE_SETTINGS = (*DATE_ORDERS, "spreadsheet", *PERIOD_SETTINGS)

TABLE_KEYS = FieldTable(
    Field("file", TEXT, "The path of the table, relative to this file."),
    Field("sheet", TEXT, "The sheet of a workbook."),
    Field("encoding", TEXT, "The text encoding, such as cp1251."),
    Field(
        "delimiter",
        Choice(("comma", "semicolon", "tab", "space"), open=True),
        "What separates the cells: one of these words, or one character in quotes.",
    ),
    Field("header", NAME, "The line that names the columns, counting from 1, or `none`."),
    Field("decimal", Choice(("point", "comma", ".", ",")), "The decimal separator."),
    Field(
        "dates",
        one_or_list(Choice(DATE_SETTINGS, open=True)),
        'How dates are written (or a format such as "%d %b"), the period that each names, or both.',
    ),
    Field("missing", one_or_list(NAME), "Other marks for a missing value."),
    Field(
        "empty",
        Choice(("missing", "zero", "next")),
        "What an empty cell means. With `next`, its cases are in the next row that has a count.",
    ),
    Field("where", MappingOf(one_or_list(NAME)), "Keep only the rows with these values."),
)
"""The keys that every `{file: ...}` mapping accepts."""

_COLUMN = Field("column", NAME, "The column that holds the values.")
_TIME = Field("time", one_or_list(NAME), "The column of times, or several columns that make one.")
_START = Field("start", NUMBER, "The date of time 0, or the number in the table that is time 0.")
BY = Field("by", one_or_list(NAME), "The columns that hold the labels of the strata.")
_BANDS = Field("bands", Choice(("sum",)), "Add up single years into bands such as 0-4 and 75+.")
INTERPOLATE = Field("interpolate", Choice(("step", "linear")), "The value between two times.")

LABELS_FILE_KEYS = FieldTable(TABLE_KEYS, _COLUMN)
"""A file that gives the labels of a dimension."""

ARRAY_FILE_KEYS = FieldTable(TABLE_KEYS, _COLUMN, BY, _BANDS)
"""A file that gives a value for each stratum."""

TIME_FILE_KEYS = FieldTable(TABLE_KEYS, _TIME, _COLUMN, _START, INTERPOLATE)
"""A file that gives a parameter over time."""

TIME_KEYS = FieldTable(
    _TIME,
    _START,
    Field("from", NUMBER, "The first time or date to fit."),
    Field("to", NUMBER, "The last time or date to fit."),
    Field(
        "rows",
        Choice(("count", "sum", "replicates")),
        "How to combine rows of the same time. `count` reads a line list.",
    ),
    Field("absent", Choice(("zero", "missing")), "The value of a period that has no row."),
    _BANDS,
    Field("vintage", NAME, "The column that gives the date on which each row was published."),
    Field("as_of", NUMBER, "Use the data as they stood on this date; by default the latest."),
)
"""The keys of a fit's `data` that place its rows in time."""

DATA_KEYS = FieldTable(TABLE_KEYS, TIME_KEYS)
"""The `data` of a fit, or of one of its series."""
