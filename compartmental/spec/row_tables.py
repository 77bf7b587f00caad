"""Read and write the table of a `rows` dimension."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from compartmental.errors import Problem
from compartmental.expressions.dates import moment_text
from compartmental.expressions.printer import number_text
from compartmental.files.nodes import Node, Scalar
from compartmental.files.tables.cells import TableRow
from compartmental.files.tables.row_table import (
    RowColumn,
    RowTable,
    encode,
    parsed_column,
    row_table,
)
from compartmental.files.tables.settings import file_fields, read_settings
from compartmental.files.tables.table import Grid, Table, open_table
from compartmental.schemas.model import ROWS_KEYS
from compartmental.schemas.tables import TABLE_KEYS
from compartmental.spec.packing import pack, refuse_damaged, unpack

_MOST_WRITTEN_OUT = 200
"""A table with more rows than this is written packed."""


def read_rows(node: Node, start: date | None) -> RowTable:
    """A path, the settings of a file, `columns` of cells, or a table that was written `packed`."""
    if isinstance(node, Scalar):
        return _from_file({"file": node}, start)
    fields = node.as_fields("`rows`", ROWS_KEYS)
    if "columns" not in fields and "packed" not in fields:
        return _from_file(file_fields(node, TABLE_KEYS), start)
    if len(fields) > 1:
        node.fail("`rows` takes `columns` or a file, and not both", "Remove the other keys.")
    encoded = _unpacked(fields["packed"]) if "packed" in fields else _listed(fields["columns"])
    return RowTable({name: _parsed(name, *column, node) for name, column in encoded.items()})


def _from_file(fields: dict[str, Node], start: date | None) -> RowTable:
    table = open_table(fields)
    if not table.header_line:
        table.fail("the columns have no names", "Add a header, or give its line as `header`.")
    return row_table(table, start)


def _listed(node: Node) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    columns = node.as_mapping("`columns`").entries
    lengths = {len(cells.as_list()) for cells in columns.values()}
    if len(lengths) != 1 or 0 in lengths:
        node.fail(
            "`columns` must hold lists of one length",
            "Write, for example, `{home: [north, south], rate: [0.1, 0.2]}`.",
        )
    return {
        name: encode(["" if cell.is_null else cell.as_text("a cell") for cell in cells.as_list()])
        for name, cells in columns.items()
    }


def _unpacked(node: Node) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    codes, texts = unpack(node)
    lengths = {len(each) for each in codes.values()}
    if not isinstance(texts, dict) or texts.keys() != codes.keys() or len(lengths - {0}) != 1:
        refuse_damaged(node)
    found = {}
    for name, own in codes.items():
        # Two spellings of one number have become the same text.
        distinct, merged = encode(texts[name])
        found[name] = distinct, merged[own]
    return found


def _parsed(name: str, texts: tuple[str, ...], codes: np.ndarray, node: Node) -> RowColumn:
    """A column that is written in the model, where numbers have a decimal point."""
    settings = read_settings({"file": Scalar(node.place, Path(), "rows")})
    rows = [TableRow(line, [text]) for line, text in enumerate((name, *texts), 1)]
    sample = Table(Grid(rows, replace(settings, decimal="."), "", None), header=True)
    column = replace(parsed_column(sample, 0, None), codes=codes)
    if column.problem is None:
        return column
    return replace(column, problem=Problem(column.problem.message, "Correct it.", node.place))


def rows_written(table: RowTable, as_labels: Collection[str]) -> dict[str, Any]:
    """What `read_rows` takes. The columns `as_labels` keep their spelling."""
    texts = {
        name: list(column.texts) if name in as_labels else _standard_texts(column)
        for name, column in table.columns.items()
    }
    codes = {name: column.codes for name, column in table.columns.items()}
    if len(table) > _MOST_WRITTEN_OUT:
        return {"packed": pack(codes, texts)}
    return {"columns": {name: [texts[name][code] for code in codes[name]] for name in codes}}


def _standard_texts(column: RowColumn) -> list[str]:
    """The cells with dates year first, and numbers with a decimal point."""
    if column.moments:
        return [moment_text(moment) for moment in column.moments]
    if column.numbers is not None:
        return [number_text(number) for number in column.numbers.tolist()]
    return list(column.texts)
