"""A column stored as its distinct cells, so that each is parsed once however often it occurs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from compartmental.files.tables.cells import Stored, TableRow

T = TypeVar("T")
Indices = NDArray[np.intp]
NO_ROWS: Indices = np.zeros(0, np.intp)


@dataclass(frozen=True)
class CodedColumn(Generic[T]):
    """Row `k` holds `distinct[codes[k]]`. The distinct values are in order of first appearance."""

    distinct: list[T]
    codes: Indices

    def take(self, rows: Indices) -> CodedColumn[T]:
        """The column restricted to these rows."""
        used, first, codes = np.unique(self.codes[rows], return_index=True, return_inverse=True)
        order = np.argsort(first)
        return CodedColumn([self.distinct[k] for k in used[order]], np.argsort(order)[codes])

    def first_row(self, code: int) -> int:
        """The first row that holds `distinct[code]`."""
        return int(np.argmax(self.codes == code))

    def groups(self, keys: Sequence[str]) -> dict[str, Indices]:
        """The rows of each key, in order, given a key for each distinct cell."""
        names, codes = np.unique(np.array(keys, object), return_inverse=True)
        by_row = codes[self.codes]
        parts = np.split(np.argsort(by_row, kind="stable"), np.cumsum(np.bincount(by_row))[:-1])
        return dict(zip(names, parts, strict=True))

    def by_row(self) -> tuple[T, ...]:
        return tuple(map(self.distinct.__getitem__, self.codes.tolist()))

    def spread(self, values: Sequence[float]) -> np.ndarray:
        """An array by row, given one value for each distinct cell."""
        return np.asarray(np.asarray(values)[self.codes])


def code_column(rows: Sequence[TableRow], column: int) -> CodedColumn[str]:
    cells = [row.cells[column] if column < len(row.cells) else "" for row in rows]
    # A workbook's stored number 1.234 must stay apart from the text "1.234".
    keys = [(cell,) if type(cell) is Stored else cell for cell in cells]
    code_of = {key: code for code, key in enumerate(dict.fromkeys(keys))}
    distinct = [key[0] if isinstance(key, tuple) else key for key in code_of]
    return CodedColumn(distinct, np.fromiter(map(code_of.__getitem__, keys), np.intp, len(keys)))
