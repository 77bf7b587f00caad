"""Exact quantiles of more values than fit in memory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import IO, Any

import numpy as np

from compartmental.expressions.evaluation import Array

PoolKey = tuple[Any, ...]
_NUMBERS_AT_ONCE = 1_000_000


class Pool:
    """Groups of paths in a file. A *cell* is one number of each path, such as one week of one age.

    Each cell's values lie together, so that a few cells at a time can be read back.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.chunks: dict[PoolKey, list[tuple[int, Array, int]]] = {}
        """For each group: where each chunk starts in the file, its cases, and the runs of each."""
        self.cells: dict[PoolKey, int] = {}

    def add(self, group: PoolKey, cases: Array, values: Array) -> None:
        """`values` are by case, run and cell."""
        by_cell = values.reshape(len(cases) * values.shape[1], -1).T
        self.cells[group] = len(by_cell)
        self.chunks.setdefault(group, []).append((self.file.seek(0, 2), cases, values.shape[1]))
        self.file.write(by_cell.astype(float).tobytes())

    def quantiles(
        self, group: PoolKey, valid: Array, levels: Sequence[float] | Array, **how: Any
    ) -> Array:
        """Quantiles by cell and level, over the `valid` cases. `how` goes to `numpy.quantile`."""
        chunks, cells = self.chunks[group], self.cells[group]
        kept = [valid[cases].repeat(runs) for _, cases, runs in chunks]
        result = np.full((cells, len(levels)), np.nan)
        count = sum(map(np.count_nonzero, kept))
        if not count:
            return result
        step = max(1, _NUMBERS_AT_ONCE // count)
        for first in range(0, cells, step):
            size = min(step, cells - first)
            parts = []
            for (start, _, _), paths in zip(chunks, kept, strict=True):
                self.file.seek(start + 8 * first * len(paths))
                stored = np.frombuffer(self.file.read(8 * size * len(paths)))
                parts.append(stored.reshape(size, -1)[:, paths])
            with np.errstate(invalid="ignore"):
                result[first : first + size] = np.quantile(np.hstack(parts), levels, 1, **how).T
        return result
