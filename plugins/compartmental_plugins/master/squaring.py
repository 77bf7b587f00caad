"""The full transition matrix by repeated squaring, for stiff chains with few states.

Its cost grows with the logarithm of the fastest rate. Nothing is subtracted, and columns are scaled
to add up to 1, so that slow rates keep their precision beside fast ones.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from compartmental.plugin import require_memory
from compartmental_plugins.master.uniformisation import StateDistribution, Uniformiser, poisson

_MOST_STATES = 2000
_FEWEST_TICKS = 2000
_PRODUCTS_PER_UPDATE = 100
"""Dense multiplications that take as long as one update by uniformisation."""


class Squarer:
    """Caches a transition matrix. Call `forget` when the rates or the states' numbers change."""

    def __init__(self, uniformiser: Uniformiser, max_states: int, max_memory: float | None) -> None:
        self.uniformiser = uniformiser
        self.space = uniformiser.space
        self.max_memory = max_memory
        self._most = min(_MOST_STATES, max_states // (2 + self.space.network.n_channels))
        self.forget()

    def forget(self) -> None:
        self._is_closed: bool | None = None
        self._duration = math.nan

    def pays(self, duration: float, segment: float) -> bool:
        """Whether squaring is faster for `duration`, which is the first part of `segment`."""
        pace = self.uniformiser.pace
        if pace * duration < _FEWEST_TICKS or pace * segment < len(self.space) ** 2:
            return False
        if self._is_closed is None:
            self._is_closed = len(self.space) <= self._most and self.space.explore(self._most)
        return self._is_closed and pace * segment >= len(self.space) ** 2

    def advance(self, current: StateDistribution, duration: float) -> StateDistribution:
        if not math.isclose(duration, self._duration, rel_tol=1e-13):
            self._moves, self._firings = self._matrices(duration)
            self._duration = duration
        before = current.padded(len(self._moves))
        after = self._moves @ before
        counts = current.counts + self._firings @ before
        dropped = current.dropped + 3 * self.uniformiser.floor
        return StateDistribution(after[:-1], counts, dropped, current.escaped + after[-1])

    def _matrices(self, duration: float) -> tuple[NDArray, NDArray]:
        """The transition matrix, and the expected firings of each channel from each state.

        The last state stands for everything outside the limits.
        """
        size = len(self.space) + 1
        budget = self.uniformiser.budget
        require_memory(40.0 * size**2, self.max_memory, "the transition matrix", "Use `bounds`.")
        rates = np.vstack([self.space.table.rates[: size - 1], 0 * self.space.table.rates[:1]])
        pace = max(rates.sum(axis=1).max(), 1 / duration)
        squarings = math.ceil(math.log2(2 * pace) + math.log2(duration))
        if squarings > 200:
            raise budget.refusal()
        ticks = squarings * size**2 // _PRODUCTS_PER_UPDATE
        budget.spend(ticks, ticks * size, pace)
        least = max(self.uniformiser.floor / 2**squarings / size, 1e-305)
        tick = self._tick(rates, pace)
        power = np.eye(size)
        moves, dwell = np.zeros((2, size, size))
        for weight, later in poisson(pace * duration / 2**squarings, least):
            moves += weight * power
            dwell += later * power
            power = tick @ power
        firings = rates.T @ dwell / pace
        for _ in range(squarings):
            moves[moves < least] = 0
            firings, moves = firings + firings @ moves, moves @ moves
            moves /= moves.sum(axis=0)
        return moves, firings

    def _tick(self, rates: NDArray, pace: float) -> sparse.csr_array:
        size = len(rates)
        sources, channels = np.nonzero(rates)
        targets = self.space.table.targets[sources, channels] % size  # outside is -1: the last
        jumps = sparse.csr_array((rates[sources, channels], (targets, sources)), (size, size))
        return (jumps + sparse.diags_array(pace - rates.sum(axis=1))) / pace
