"""Finds the rows, or the column, of a table that hold one stratum of a series."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from compartmental.errors import suggest, warn
from compartmental.expressions.evaluation import Array
from compartmental.files.nodes import Node
from compartmental.files.tables import Table
from compartmental.files.tables.bands import as_bands, containing, tiling_problem, to_band
from compartmental.files.tables.cells import fold, quoted
from compartmental.files.tables.columns import NO_ROWS
from compartmental.files.tables.labels import BANDS_REMEDY


def own_column(table: Table, name: str, strata: Mapping[str, str]) -> str | None:
    """The stratum's column, if the table has one for each: `old`, `cases[old]` or `cases_old`."""
    labels = list(strata.values())
    spellings = [f"{name}[{', '.join(labels)}]", "_".join([name, *labels]), "_".join(labels)]
    return next((each for each in spellings if labels and each in table), None)


@dataclass
class StratumFinder:
    """Finds strata in a long table. Each column of labels is grouped once, for all the strata."""

    table: Table
    dimensions: Mapping[str, Sequence[str]]
    """The labels of the model's dimensions."""
    is_line_list: bool
    """If so, a stratum may have no rows, and a row that is in no stratum gets a warning."""
    sums_bands: bool
    """Whether a row belongs to the band, such as 0-4, that contains its label."""
    _groups: dict[tuple[int, str], dict[str, Array]] = field(default_factory=dict)
    _checked: set[tuple[int, str]] = field(default_factory=set)

    def rows(self, strata: Mapping[str, str], key: Node, by: Node | None) -> Array:
        """The positions of a stratum's rows. `strata` gives its label in each dimension."""
        table, named = self.table, by.as_list() if by else ()
        if by and len(named) != len(strata):
            by.fail(
                f"`by` must name a column of labels for each of [{', '.join(strata)}]",
                "List them in that order. A series with no strata picks its rows with `where`.",
            )
        chosen = []
        for number, (dimension, label) in enumerate(strata.items()):
            column = table.index(named[number]) if named else self._column(dimension, label, key)
            chosen.append(self._grouped(column, dimension).get(fold(label), NO_ROWS))
            if not len(chosen[-1]):
                self._report_absent(column, label, key)
            if (column, dimension) not in self._checked and dimension in self.dimensions:
                self._checked.add((column, dimension))
                self._check_labels(column, dimension)
        if not chosen:
            return np.arange(len(table))
        rows, *others = sorted(chosen, key=len)
        for other in others if len(rows) else ():
            rows = rows[other[np.searchsorted(other, rows).clip(max=len(other) - 1)] == rows]
        return rows

    def _grouped(self, column: int, dimension: str) -> dict[str, Array]:
        """The rows of each folded label in a column."""
        if (column, dimension) not in self._groups:
            cells = self.table.cells(column)
            self._groups[column, dimension] = cells.groups(
                self._labels_of(cells.distinct, dimension)
            )
        return self._groups[column, dimension]

    def _labels_of(self, cells: Sequence[str], dimension: str) -> list[str]:
        """The folded label of the stratum that each cell belongs to."""
        labels = self.dimensions.get(dimension, ())
        bands = as_bands(labels) if self.sums_bands else None
        positions = [containing(bands, cell) if bands else None for cell in cells]
        return [
            fold(cell if position is None else labels[position])
            for cell, position in zip(cells, positions, strict=True)
        ]

    def _column(self, dimension: str, label: str, key: Node) -> int:
        """The column named after the dimension, or else the only one of words with the label."""
        table = self.table
        if dimension in table:
            return table.index(dimension)
        words = (column for column in table.free if not table.has_numbers(column))
        found = [column for column in words if fold(label) in self._grouped(column, dimension)]
        if len(found) != 1:
            key.fail(
                f"it is not clear which column of '{table.path}' has '{label}' of {dimension}",
                "Name the column of labels under `by`, or give each label a column of its own.",
            )
        return found[0]

    def _report_absent(self, column: int, label: str, key: Node) -> None:
        cells, band = self.table.cells(column).distinct, to_band(label)
        message = f"no row has {quoted([label])} in column '{self.table.columns[column]}'"
        remedy = suggest(label, cells, "values")
        if band and any(containing([band], cell) is not None for cell in cells):
            remedy = BANDS_REMEDY.replace("`.", "` under `data`.")
        if not self.is_line_list:
            key.fail(message, remedy)
        warn(f"{message}, so it has no cases", remedy, key.place)

    def _check_labels(self, column: int, dimension: str) -> None:
        """Report the rows that would otherwise be left out, or counted twice, in silence."""
        table, labels = self.table, self.dimensions[dimension]
        cells, known = table.cells(column), set(map(fold, labels))
        owners = self._labels_of(cells.distinct, dimension)
        unmatched = [code for code, owner in enumerate(owners) if owner not in known]
        bands = as_bands(labels) if self.sums_bands else None
        if bands and not self.is_line_list:
            for label, band in zip(labels, bands, strict=True):
                own = [cell for cell in cells.distinct if containing([band], cell) is not None]
                if problem := tiling_problem(band, own):
                    remedy = "Give each year one row for each time, or choose rows with `where`."
                    table.fail(f"in the band '{label}' of {dimension}, {problem}", remedy)
        if unmatched and self.is_line_list:
            warn(
                f"cases with {quoted([cells.distinct[code] for code in unmatched])} in column "
                f"'{table.columns[column]}' are left out, as {dimension} has no such label",
                "Correct the cells, or choose the rows that you mean with `where`.",
                table.place(cells.first_row(unmatched[0])),
            )
