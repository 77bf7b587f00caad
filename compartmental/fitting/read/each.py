"""The key `each`: one fit file as many independent fits, which differ in their rows of data."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from compartmental.files.nodes import Mapping, Node, Scalar, from_python
from compartmental.files.tables import open_table
from compartmental.files.tables.cells import fold
from compartmental.schemas.fit import EACH_KEYS
from compartmental.schemas.tables import DATA_KEYS, TABLE_KEYS
from compartmental.workflow.opening import Opened


@dataclass(frozen=True)
class Member:
    """One of the fits of `each`, such as that of one place."""

    label: str
    """Its value in the key column. It is empty for the only fit of a file without `each`."""
    key: Node | None = None
    """The name of the key column."""
    values: dict[str, Node] = field(default_factory=dict)
    """What it adds to the file's `set`."""

    def fit_file(self, opened: Opened) -> Opened:
        """The file of this fit alone, with no `each`."""
        document = opened.document.without("each")
        if self.key is None:
            return replace(opened, document=document)
        if self.values:
            fixed = _mapping(document, "set")
            document = document.with_entries({"set": fixed.with_entries(self.values)})
        document = document.with_entries({"data": self._filtered(data_mapping(document))})
        section = document.entries.get("series")
        if isinstance(section, Mapping):
            series = {name: self._own_data(entry) for name, entry in section.entries.items()}
            document = document.with_entries({"series": section.with_entries(series)})
        return replace(opened, document=document)

    def _filtered(self, data: Mapping) -> Mapping:
        """A `data` mapping whose `where` begins with this member's key."""
        assert self.key is not None
        column, where = self.key.as_text("`key`"), _mapping(data, "where")
        if column in where.entries:
            where.keys[column].fail(
                f"`each` already chooses the rows by '{column}'",
                "Remove this filter. To fit only some, give `where` under `each`.",
            )
        label = Scalar(self.key.place, self.key.folder, self.label, quoted=True)
        entries = {column: label} | where.entries
        keys = {column: self.key.as_scalar("`key`")} | where.keys
        return data.with_entries({"where": replace(where, entries=entries, keys=keys)})

    def _own_data(self, series: Node) -> Node:
        """A series whose own `where` replaces the main one must still choose by the key."""
        data = series.entries.get("data") if isinstance(series, Mapping) else None
        if not isinstance(series, Mapping) or not isinstance(data, Mapping):
            return series
        where = data.entries.get("where")
        if where is None or (where.is_null and "file" in data.entries):
            return series
        return series.with_entries({"data": self._filtered(data)})


def has_each(document: Mapping) -> bool:
    return "each" in document.entries and not document.entries["each"].is_null


def data_mapping(document: Mapping) -> Mapping:
    """The file's `data` as a mapping, even if it is written as a path."""
    data = document.entries.get("data")
    if data is None or data.is_null:
        document.fail("the fit has no `data`", "Add `data: {file: cases.csv}`.")
    if isinstance(data, Mapping):
        return data
    return Mapping(data.place, data.folder, {}, {}).with_entries({"file": data})


def read_members(document: Mapping) -> list[Member]:
    """The fits of a file, in the order of the table of `each`."""
    if not has_each(document):
        return [Member("")]
    node = document.entries["each"]
    fields = node.as_fields("`each`", EACH_KEYS) if isinstance(node, Mapping) else {"key": node}
    if "key" not in fields:
        node.fail(
            "`each` has no `key`", "Name the column that tells the fits apart: `key: location`."
        )
    key = fields["key"]
    has_own_table = "file" in fields
    if not has_own_table and "set" in fields:
        fields["set"].fail("`set` needs a table with a row for each fit", "Add `file` to `each`.")
    if has_own_table:
        table = open_table(fields)
    else:
        data = data_mapping(document).as_fields("`data`", DATA_KEYS)
        table = open_table(
            {name: each for name, each in (data | fields).items() if name in TABLE_KEYS}
        )
    cells = table.cells(key)
    first_rows = np.unique(cells.codes, return_index=True)[1].tolist()
    rows: dict[str, int] = {}
    for label, row in zip(cells.distinct, first_rows, strict=True):
        if not label:
            table.fail("a key of `each` is missing", "Fill it in, or remove the row.", row)
        rows.setdefault(fold(label), row)
    if has_own_table and len(rows) < len(table):
        repeat = min(set(range(len(table))) - set(rows.values()))
        message = f"the key '{table.texts(key)[repeat]}' is given twice"
        table.fail(message, "Give each fit one row, or choose rows with `where`.", repeat)
    named = fields["set"].as_mapping("`set`").entries if "set" in fields else {}
    columns = {name: table.numbers(column) for name, column in named.items()}
    members = []
    for row in rows.values():
        # A missing value has no text, so that this fit alone fails, at its row of the table.
        values: dict[str, Node] = {
            name: Scalar(table.place(row), key.folder, _text(column[row]))
            for name, column in columns.items()
        }
        members.append(Member(str(cells.distinct[cells.codes[row]]), key, values))
    return members


def key_name(members: list[Member]) -> str:
    """The name of the key column, or an empty string for a file without `each`."""
    return members[0].key.as_text("`key`") if members[0].key else ""


def _text(value: float) -> str:
    return "" if np.isnan(value) else repr(float(value))


def _mapping(parent: Mapping, key: str) -> Mapping:
    return parent.entries.get(key, from_python({}, key)).as_mapping(f"`{key}`")
