"""The settings that every `{file: ...}` mapping shares."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import NoReturn

from compartmental.errors import CompartmentalError, Place, suggest
from compartmental.files.nodes import Node
from compartmental.schemas.fields import FieldTable
from compartmental.schemas.tables import DATE_SETTINGS, PERIOD_SETTINGS, TABLE_KEYS

NO_HEADER = 0

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


@dataclass(frozen=True, slots=True)
class TableSettings:
    """How to read one file. None leaves the choice to the file's own evidence."""

    path: Path
    sheet: str | None
    encoding: str | None
    delimiter: str | None
    header: int | None
    """The line of the header, or `NO_HEADER`."""
    decimal: str | None
    dates: str | None
    """How dates are written: one of `DATE_ORDERS`, `spreadsheet` or a `strptime` format."""
    period: str | None
    """What each date stands for: one of `PERIOD_SETTINGS`."""
    missing: frozenset[str]
    empty: str | None
    """What an empty cell means: `missing`, `zero` or `next`."""
    epoch: datetime = datetime(1899, 12, 30)
    """Day 0 of a spreadsheet's numbers for dates. Some workbooks count from 1904."""

    def fail(self, message: str, remedy: str, line: int = 0) -> NoReturn:
        raise CompartmentalError(message, remedy, Place(str(self.path), line))


def file_fields(node: Node, keys: FieldTable) -> dict[str, Node]:
    """The entries of a `{file: ...}` mapping that accepts these `keys`."""
    fields = node.as_fields("the settings of a file", keys)
    if "file" not in fields:
        node.fail("no file is named", "Add `file:` and the path of the table.")
    return fields


def read_settings(fields: dict[str, Node]) -> TableSettings:
    if "file" not in fields:
        place = next((node.place for node in fields.values()), None)
        raise CompartmentalError("no file is named", "Add `file:` and the table's path.", place)
    texts = {key: fields[key].as_text(key) for key in ("sheet", "encoding") if key in fields}
    decimal = fields["decimal"].as_choice("decimal", _DECIMALS) if "decimal" in fields else ""
    missing = fields["missing"].as_list() if "missing" in fields else ()
    spelling, period = _dates(fields["dates"]) if "dates" in fields else (None, None)
    empty = fields.get("empty")
    return TableSettings(
        path=fields["file"].as_path("file"),
        sheet=texts.get("sheet"),
        encoding=texts.get("encoding"),
        delimiter=_delimiter(fields["delimiter"]) if "delimiter" in fields else None,
        header=_header(fields["header"]) if "header" in fields else None,
        decimal=_DECIMALS.get(decimal),
        dates=spelling,
        period=period,
        empty=empty.as_choice("`empty`", TABLE_KEYS["empty"].choices) if empty else None,
        missing=frozenset(item.as_text("missing").casefold() for item in missing),
    )


def _delimiter(node: Node) -> str:
    text = node.as_scalar("delimiter").text
    delimiter = _DELIMITERS.get(text.lower(), text)
    if len(delimiter) != 1 or delimiter in '"\r\n\0' or delimiter.isalnum():
        node.fail(
            f"the delimiter cannot be '{text}'",
            "Write comma, semicolon, tab or space, or one character in quotes.",
        )
    return delimiter


def _header(node: Node) -> int:
    text = node.as_text("header").lower()
    if text in ("none", "no", "false"):
        return NO_HEADER
    if not (text.isdecimal() and len(text) < 10 and int(text) > 0):
        node.fail(
            f"header cannot be '{text}'",
            "Write the number of the line that names the columns, counting from 1, or `none`.",
        )
    return int(text)


def _dates(node: Node) -> tuple[str | None, str | None]:
    """How dates are written, and what period each stands for. A list may give both."""
    spellings: list[str] = []
    periods: list[str] = []
    for item in node.as_list():
        text = item.as_text("dates")
        if text not in DATE_SETTINGS and "%" not in text:
            remedy = suggest(text, DATE_SETTINGS, "choices")
            item.fail(
                f"dates cannot be '{text}'", f'{remedy} A format such as "%d/%m/%Y" also works.'
            )
        (periods if text in PERIOD_SETTINGS else spellings).append(text)
    if len(spellings) > 1 or len(periods) > 1:
        node.fail(
            "`dates` lists two ways to write a date, or two kinds of period",
            "Give at most one of each, as in `dates: [day-first, days]`.",
        )
    return next(iter(spellings), None), next(iter(periods), None)
