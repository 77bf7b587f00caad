"""Rows of text, as both kinds of file give them, and how their words are compared."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from compartmental.files.tables.settings import TableSettings

MOST_BYTES = 64 * 2**20
MOST_CELLS = 10_000_000

_DASHES = dict.fromkeys(map(ord, "‐‑‒–—−"), "-")
_FULL_WIDTH = {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
PLAIN_SIGNS = _DASHES | _FULL_WIDTH | {ord("’"): "'"}

_SPACED_SIGN = re.compile(r" ?([-+,<>\[\]()]) ?")
_INTEGER = re.compile(r"0{0,20}(\d{1,30}?)(?:[.,]00?)?")
_FRACTION = re.compile(r"\d+,\d\d?")


class Stored(str):
    """A number or date that a workbook holds as such, so that no local spelling applies."""

    __slots__ = ()


@dataclass(slots=True)
class TableRow:
    """A row with at least one cell that is not empty."""

    line: int
    cells: Sequence[str]
    after_gap: bool = False
    """Whether an empty line comes before it."""
    prose: bool = False
    """Whether a space follows the first delimiter, as it does a comma in a sentence."""

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def check_size(cells: int, settings: TableSettings) -> None:
    if cells > MOST_CELLS:
        settings.fail(
            f"the table passes the limit of {MOST_CELLS:,} cells",
            "Save only the rows and columns that are needed.",
        )


def fold(text: str) -> str:
    """A name in a standard form, so that letter case, spacing and typography do not matter."""
    text = _SPACED_SIGN.sub(r"\1", " ".join(text.translate(PLAIN_SIGNS).casefold().split()))
    if integer := _INTEGER.fullmatch(text):
        return integer[1]
    return text.replace(",", ".") if _FRACTION.fullmatch(text) else text


class NameIndex:
    """Finds the position of a name: by an exact match, or else by comparing `fold` of each."""

    def __init__(self, names: Sequence[str]) -> None:
        self._exact: dict[str, list[int]] = {}
        self._folded: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            self._exact.setdefault(name, []).append(position)
            self._folded.setdefault(fold(name), []).append(position)

    def matches(self, name: str) -> list[int]:
        return self._exact.get(name) or self.folded(name)

    def folded(self, name: str) -> list[int]:
        return self._folded.get(fold(name), [])

    def find(self, name: str) -> int | None:
        """The position of the one name that matches."""
        matches = self.matches(name)
        return matches[0] if len(matches) == 1 else None


def quoted(texts: Sequence[str]) -> str:
    """Up to five cells, short enough for a message."""
    shown = [f"'{text[:57]}...'" if len(text) > 60 else f"'{text}'" for text in texts[:5]]
    return ", ".join(shown) + (f" and {len(texts) - 5:,} more" if len(texts) > 5 else "")
