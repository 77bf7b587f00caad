"""The past of a filter's particles, from which whole paths can be read back."""

from __future__ import annotations

import numpy as np

from compartmental.expressions.evaluation import Array

_MOST_NUMBERS = 2_000_000
"""Each time that so many have been added, the ancestors of no living particle are dropped."""


class Genealogy:
    """A row of numbers for each particle at each time, and which row each one descends from."""

    def __init__(self, particles: int) -> None:
        self._rows: list[Array] = []
        self._parents: list[Array] = []
        self._living = np.arange(particles)
        """For each particle, its row in the latest record."""
        self._added = 0

    def record(self, rows: Array) -> None:
        self._rows.append(rows)
        self._parents.append(self._living)
        self._living = np.arange(len(rows))
        self._added += rows.size

    def follow_resampling(self, ancestors: Array) -> None:
        self._living = self._living[ancestors]
        if self._added > _MOST_NUMBERS:
            self._prune()

    def lines(self, particles: Array) -> Array:
        """The rows of these particles and their ancestors, by particle and time."""
        index = self._living[particles]
        rows = []
        for own, parents in zip(reversed(self._rows), reversed(self._parents), strict=True):
            rows.append(own[index])
            index = parents[index]
        return np.stack(rows[::-1], axis=1)

    def _prune(self) -> None:
        kept, self._living = np.unique(self._living, return_inverse=True)
        for step in reversed(range(len(self._rows))):
            self._rows[step] = self._rows[step][kept]
            kept, self._parents[step] = np.unique(self._parents[step][kept], return_inverse=True)
        self._added = 0
