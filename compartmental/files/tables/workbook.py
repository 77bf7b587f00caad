"""One sheet of an .xlsx workbook to rows."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, time
from typing import Any

from compartmental.errors import CompartmentalError, suggest
from compartmental.files.tables.cells import NameIndex, Stored, TableRow, check_size, fold, quoted
from compartmental.files.tables.numerals import is_number
from compartmental.files.tables.settings import TableSettings
from compartmental.files.text import tidy

MOST_EXPANDED_BYTES = 256 * 2**20
_NOTES = frozenset({"read me", "readme", "about", "info", "notes", "leia-me", "notas"})
_NOT_COMPUTED = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false)""")
_ZIP = b"PK\x03\x04"
_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _COMPOUND_FILE))


def read_sheet(data: bytes, settings: TableSettings) -> tuple[list[TableRow], TableSettings]:
    """The rows of one sheet, and the settings with the day from which the workbook counts dates."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            expanded = sum(entry.file_size for entry in archive.infolist())
        if expanded > MOST_EXPANDED_BYTES:
            settings.fail(
                f"the workbook expands beyond the limit of {MOST_EXPANDED_BYTES // 2**20} MB",
                "Save the one sheet that is needed as CSV.",
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            return _rows(data, settings)
    except (CompartmentalError, ImportError):
        raise
    except Exception:  # openpyxl lets through whatever its zip, XML and number parsers raise.
        settings.fail(
            "this is not an .xlsx workbook, or it is damaged or has a password",
            "Open it in a spreadsheet and save it as .xlsx or CSV.",
        )


def _has_placeholders(data: bytes) -> bool:
    """Whether the program that wrote the workbook left its formulas for a spreadsheet to compute.

    Such a program stores 0 as each result. openpyxl cannot tell, as it assumes the flag is set.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = (name for name in archive.namelist() if name.endswith("workbook.xml"))
        return any(_NOT_COMPUTED.search(archive.read(name)) for name in parts)


def _rows(data: bytes, settings: TableSettings) -> tuple[list[TableRow], TableSettings]:
    from openpyxl import load_workbook

    values, formulas = (
        load_workbook(io.BytesIO(data), read_only=True, data_only=flag, keep_links=False)
        for flag in (True, False)
    )
    sheet = _choose(values.worksheets, settings)
    rows: list[TableRow] = []
    blanks: set[tuple[int, int]] = set()
    # In a cell that is formatted as a date, 0 is read as midnight.
    no_result = (None, 0, time()) if _has_placeholders(data) else (None,)
    for line, cells in enumerate(_cells(sheet, settings), 1):
        # A formula whose result is empty text has the type "str"; one never computed has "n".
        blanks.update(
            (line, cell.column)
            for cell in cells
            if cell.value in no_result and cell.data_type in "nd" and hasattr(cell, "column")
        )
        if any(texts := [_text(cell.value) for cell in cells]):
            rows.append(TableRow(line, texts, after_gap=bool(rows) and rows[-1].line < line - 1))
    for line, cells in enumerate(_cells(formulas[sheet.title], settings) if blanks else (), 1):
        for cell in cells:
            if cell.data_type == "f" and (line, cell.column) in blanks:
                settings.fail(
                    f"the formula in cell {cell.coordinate} has never been computed",
                    "Open the workbook in a spreadsheet, recalculate it and save it again.",
                    line,
                )
    return rows, replace(settings, epoch=values.epoch)


def _choose(sheets: list[Any], settings: TableSettings) -> Any:
    titles = [tidy(sheet.title) for sheet in sheets]
    if settings.sheet is not None:
        position = NameIndex(titles).find(settings.sheet)
        if position is None:
            settings.fail(
                f"the workbook has no sheet '{settings.sheet}'",
                suggest(settings.sheet, titles, "sheets"),
            )
        return sheets[position]
    used = [
        sheet
        for sheet in sheets
        if sheet.sheet_state == "visible"
        and any(cell.value is not None for cells in _cells(sheet, settings) for cell in cells)
    ]
    used = [sheet for sheet in used if len(used) > 1 and not _is_notes(sheet, settings)] or used
    if len(used) > 1:
        settings.fail(
            f"the workbook has several sheets: {quoted([sheet.title for sheet in used])}",
            f"Choose one, as in `sheet: {used[0].title}`.",
        )
    return (used or sheets)[0]


def _is_notes(sheet: Any, settings: TableSettings) -> bool:
    """Whether the sheet reads as notes, with no numbers and nothing side by side."""
    prose = fold(sheet.title) in _NOTES
    for cells in _cells(sheet, settings):
        texts = [text for cell in cells if (text := _text(cell.value))]
        if len(texts) > 1 or any(map(is_number, texts)):
            return False
        prose = prose or any(len(text.split()) > 3 for text in texts)
    return prose


def _cells(sheet: Any, settings: TableSettings) -> Iterator[tuple[Any, ...]]:
    # Some programs record a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    count = 0
    for cells in sheet.iter_rows():
        count += len(cells) or 1
        check_size(count, settings)
        yield cells


def _text(value: object) -> str:
    if isinstance(value, date):
        return Stored(value.isoformat().removesuffix("T00:00:00"))
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(repr(value).removesuffix(".0"))
    return "" if value is None else " ".join(tidy(str(value)).split())
