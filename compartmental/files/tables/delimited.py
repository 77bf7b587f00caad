"""Delimited text to rows."""

from __future__ import annotations

import csv
import re
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from compartmental.files.tables.cells import TableRow, check_size
from compartmental.files.tables.numerals import is_number
from compartmental.files.tables.settings import TableSettings

ONE_COLUMN = "\0"
"""The delimiter of a file that has none; decoded text never holds it."""

_SAMPLE_LINES = 200
_LINE = re.compile(r".*\n|.+")
_DECLARED = re.compile(r'\s*"?sep=([^\w\n"])"?[,;\t ]*$', re.IGNORECASE | re.MULTILINE)
_UNSPLIT = re.compile(r"\d[;\t|] *[-\d]")
_CUT = re.compile(r",(?! [^\W\d]| \d{4}$)")
"""A comma that does not read as part of a title."""
_INTERVAL = re.compile(r"[\[(]-?[\d.]+, ?(?:[\d.]+|[iI]nf)[\])]")


def split_text(text: str, settings: TableSettings) -> tuple[list[TableRow], str]:
    """The rows of the text, and the delimiter that separates their cells."""
    declared = _DECLARED.match(text)
    if declared:
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    delimiter = settings.delimiter or (declared[1] if declared else _detect(text, settings))
    if delimiter == " ":
        text = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", text))
    check_size(text.count(delimiter) + text.count("\n"), settings)
    return _rows(text, delimiter, settings), delimiter


def _rows(text: str, delimiter: str, settings: TableSettings) -> list[TableRow]:
    pending: list[str] = []  # The lines of the record that is being read.

    def lines() -> Iterator[str]:
        for each in _LINE.finditer(text):
            pending.append(each[0])
            yield each[0]

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=delimiter != " ")
    has_intervals = delimiter == "," and _INTERVAL.search(text)
    may_have_prose = f"{delimiter} " in text
    rows: list[TableRow] = []
    line, after_gap = 1, False
    try:
        for written in reader:
            # Interning stores a cell that repeats, such as a date or a label, only once.
            cells = list(map(sys.intern, map(str.strip, written)))
            if len(pending) > 1:
                _check_quotes([each.rstrip("\n") for each in pending], delimiter, line, settings)
                cells = [" ".join(cell.split()) for cell in cells]
            if is_filled := any(cells):
                prose = may_have_prose and pending[0].partition(delimiter)[2].startswith(" ")
                if has_intervals:
                    cells = _rejoin_intervals(cells)
                rows.append(TableRow(line, tuple(cells), after_gap, prose))
            after_gap = not is_filled
            line += len(pending)
            pending.clear()
    except csv.Error:
        settings.fail(
            f"a cell that starts here passes the limit of {csv.field_size_limit():,} characters",
            "Look for a quote that is never closed.",
            line,
        )
    return rows


def _check_quotes(lines: list[str], delimiter: str, line: int, settings: TableSettings) -> None:
    """Refuse a cell of several lines that looks like rows joined by a stray quote."""
    count = lines[0].count(delimiter)
    swallowed = count and all(other.count(delimiter) == count for other in lines[1:] if other)
    if sum(text.count('"') for text in lines) % 2 or (swallowed and len(lines) > 2):
        settings.fail("a quote opens here and runs over the rows below", "Close the quote.", line)


def _rejoin_intervals(cells: list[str]) -> list[str]:
    """Rejoin labels such as [0,20) that were typed without quotes."""
    joined: list[str] = []
    for cell in cells:
        if joined and _INTERVAL.fullmatch(f"{joined[-1]},{cell}"):
            joined[-1] += f",{cell}"
        else:
            joined.append(cell)
    return joined


def _detect(text: str, settings: TableSettings) -> str:
    """The delimiter that splits the most lines into the same number of cells.

    A comma loses a tie, since it may be a decimal mark, as in `1,5;2,5`.
    """
    filled = (line[0] for line in _LINE.finditer(text) if line[0].strip())
    lines = [line[:100_000].strip("\n ") for line in islice(filled, _SAMPLE_LINES)]
    numbers = [line for line in lines if _is_one_number(line)]
    scores = {delimiter: _even_rows(lines, delimiter) for delimiter in "\t;|,"}
    scores[ONE_COLUMN] = sum(
        "," not in line or '"' in line or settings.decimal == "," for line in numbers
    )
    if scores[ONE_COLUMN] and not any(
        _CUT.search(line) and not _is_one_number(line) for line in lines
    ):
        scores[","] = 0
    scores[" "] = sum(
        len(words := line.split()) > 1 and all(map(is_number, words[:20])) for line in lines
    )
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else ONE_COLUMN


def _is_one_number(line: str) -> bool:
    return is_number(line.strip('"'))


def _even_rows(lines: list[str], delimiter: str) -> int:
    widths: Counter[int] = Counter()
    with suppress(csv.Error):
        for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
            if len(cells) > 1 and not any(map(_UNSPLIT.search, cells[:2])):
                widths[len(cells)] += 1
    return max(widths.values(), default=0)
