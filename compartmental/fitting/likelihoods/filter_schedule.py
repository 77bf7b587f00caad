"""What a particle filter does at each time of its grid. It depends on no unknown."""

from __future__ import annotations

import heapq
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from compartmental.expressions.evaluation import Array
from compartmental.fitting.likelihoods.hidden import ObservedRow


@dataclass
class FilterStop:
    """One time of the grid."""

    rows: list[ObservedRow] = field(default_factory=list)
    """The rows whose distribution is known from this time on, which are weighed here."""
    keep: set[str] = field(default_factory=set)
    """The variables whose values at this time a later row reads."""
    last_use: int = 0
    """The last stop at which those values are read."""


class FilterSchedule:
    """When each row is weighed, and where the particles add up its incidence until then.

    A row is weighed as soon as the path determines it. With a delay that is before its own time.

    Attributes:
        stops: One for each time of the grid, up to the last at which anything is read.
        slots: For each series, the column of the particles' tally that holds each cell.
        n_slots: The number of those columns. A column is reused once its row has been weighed.
    """

    def __init__(
        self, rows: Sequence[ObservedRow], n_times: int, path_dependent: Collection[str]
    ) -> None:
        self.stops = [FilterStop() for _ in range(n_times)]
        self._weights = {
            row.number: row.observation.weights
            for row in rows
            if row.observation.weights is not None
        }
        self.slots = {n: np.zeros(each.shape[0], np.int64) for n, each in self._weights.items()}
        spans = []
        for row in rows:
            first, due = self._span(row, path_dependent)
            self.stops[due].rows.append(row)
            self._keep_values(row, due, path_dependent)
            if row.number in self._weights:
                spans.append((first, due, row))
        while len(self.stops) > 1 and not self.stops[-1].rows:
            self.stops.pop()
        self.n_slots = self._assign_slots(spans)

    def _span(self, row: ObservedRow, path_dependent: Collection[str]) -> tuple[int, int]:
        """The first and the last stop on which a row depends."""
        weights = self._weights.get(row.number)
        if weights is None:
            return row.read_at[0], row.read_at[-1]
        steps = weights.indices[weights.indptr[row.cells.start] : weights.indptr[row.cells.stop]]
        due = int(steps.max(initial=0))
        first = int(steps.min(initial=due))
        if row.observation.regular is not None:  # a parametric wait may reach back to time 0
            first = 0
            due = int(row.observation.regular[due])
        if any(name in path_dependent for name in _read_in_cells(row)):
            due = max(due, row.read_at[-1])
        return first, due

    def _keep_values(self, row: ObservedRow, due: int, path_dependent: Collection[str]) -> None:
        reads = [(name, step) for name in _read_in_cells(row) for step in row.read_at]
        for name, step in [*reads, (row.rate_variable, 0)]:
            if name in path_dependent and step < due:
                stop = self.stops[step]
                stop.keep.add(name)
                stop.last_use = max(stop.last_use, due)

    def _assign_slots(self, spans: list[tuple[int, int, ObservedRow]]) -> int:
        busy: list[tuple[int, int]] = []  # a heap of the last stop of each slot, and the slot
        for first, due, row in sorted(spans, key=lambda span: span[0]):
            for cell in range(row.cells.start, row.cells.stop):
                is_free = bool(busy) and busy[0][0] < first
                slot = heapq.heappop(busy)[1] if is_free else len(busy)
                heapq.heappush(busy, (due, slot))
                self.slots[row.number][cell] = slot
        return len(busy)

    def additions(
        self, channels: Array, weights: Mapping[int, sparse.csr_array]
    ) -> list[tuple[Array, Array]]:
        """For each stop, the arguments with which `Particles.advance` adds to the tally.

        Args:
            channels: Series by channels: what one firing adds to the incidence.
            weights: For each series with a parametric wait, its matrix of cells by times.
        """
        steps = [np.zeros(0, np.int64)]
        terms = [np.zeros((0, 2), np.int64)]
        factors = [np.zeros(0)]
        for number, matrix in {**self._weights, **weights}.items():
            entries = matrix.tocoo()
            slots = self.slots[number][entries.row]
            for channel in np.flatnonzero(channels[number]).tolist():
                steps.append(entries.col)
                terms.append(np.column_stack([np.full(len(slots), channel), slots]))
                factors.append(entries.data * channels[number, channel])
        all_steps = np.concatenate(steps)
        order = np.argsort(all_steps, kind="stable")
        cuts = np.searchsorted(all_steps[order], np.arange(1, len(self.stops)))
        by_stop = np.split(np.concatenate(terms)[order], cuts)
        return list(zip(by_stop, np.split(np.concatenate(factors)[order], cuts), strict=True))


def _read_in_cells(row: ObservedRow) -> list[str]:
    """The variables that a row reads at its cells. The initial rate is read at time 0 instead."""
    signal = row.series.signal
    return [
        name
        for number, name in enumerate(row.series.variables)
        if number in signal.formulas_by_cell.slots_read_in_cells
    ]
