"""The matrix exponential applied to a distribution, on a state space that grows as it spreads."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from compartmental.native import StateSpace, StateTable, in_threads
from compartmental_plugins.master import kernels
from compartmental_plugins.master.budget import Budget
from compartmental_plugins.master.kernels import COUNTS, DROPPED, ESCAPED, FASTEST, TICKS, UPDATES

_MOST_TICKS = 1000
_HEADROOM = 1.03
_QUICK = 5e7
"""More work than this goes to another thread, so that this one can handle Ctrl-C."""


@dataclass(frozen=True)
class StateDistribution:
    """The probability of each numbered state, with the totals accumulated on the way."""

    mass: NDArray
    counts: NDArray  # the expected firings of each channel
    dropped: float = 0.0  # the probability lost below the floor
    escaped: float = 0.0  # the probability that has passed a limit

    def padded(self, size: int) -> NDArray:
        mass = np.zeros(size)
        mass[: len(self.mass)] = self.mass
        return mass

    def plus(self, numbers: NDArray, mass: NDArray, size: int) -> StateDistribution:
        """Add probability to the states with these numbers. The number -1 is beyond a limit."""
        added = np.bincount(numbers + 1, mass, size + 1)
        return StateDistribution(
            self.padded(size) + added[1:], self.counts, self.dropped, self.escaped + added[0]
        )


class Uniformiser:
    """`pace` is the rate of the Poisson clock, and probabilities under `floor` are dropped."""

    def __init__(self, space: StateSpace, max_work: float) -> None:
        self.space = space
        self.budget = Budget(space, max_work)
        self.floor = self.pace = 0.0
        self._epoch = 0
        self._scratch: WeakKeyDictionary[StateTable, kernels.SpanMemory] = WeakKeyDictionary()

    def use_rates(self, times: tuple[float, float], blend: tuple[float, float]) -> None:
        """Start an epoch, in which the rates are a weighted sum of those at two times."""
        self.space.table.times[:], self.space.table.blend[:] = times, blend
        self._epoch += 1

    def match_fastest_state(self) -> None:
        """Set the pace from a table whose rates are all known.

        It is rounded up to one of a few values, so that Poisson weights can be reused.
        """
        fastest = self.space.table.rates[: len(self.space)].sum(axis=1).max(initial=0)
        self.pace = 1.1 ** math.ceil(math.log(fastest, 1.1) + 1e-9) if fastest else 0.0

    def advance(
        self, current: StateDistribution, duration: float
    ) -> tuple[StateDistribution, float]:
        """The distribution after all or part of `duration`, and the time that is left."""
        growth = 1.15
        while True:
            pace = max(self.pace, 1e-3 / duration)
            if not pace * duration < 1e15:  # time could no longer advance by a span
                raise self.budget.refusal()
            length = duration / math.ceil(pace * duration / _MOST_TICKS)
            work, status = self._attempt(current, pace, length)
            tally = work.tally.tolist()
            done = status == kernels.DONE
            self.budget.spend(tally[TICKS], tally[UPDATES], max(pace, tally[FASTEST]), kept=done)
            if done:
                break
            if status == kernels.NO_ROOM:
                self.budget.look_ahead(current.mass)
                self.space.make_room()
            else:
                self.pace = growth * tally[FASTEST]
                growth = min(1.1 * growth, 1.6)
        self.pace = _HEADROOM * tally[FASTEST]
        # The Poisson weights that were cut off add up to less than the floor.
        dropped = current.dropped + tally[DROPPED] + self.floor
        mass = work.result[: len(self.space)].copy()
        counts = current.counts + work.tally[COUNTS:]
        return StateDistribution(
            mass, counts, dropped, current.escaped + tally[ESCAPED]
        ), duration - length

    def _attempt(
        self, current: StateDistribution, pace: float, length: float
    ) -> tuple[kernels.SpanMemory, int]:
        space, table = self.space, self.space.table
        status = []
        if (work := self._scratch.get(table)) is None:
            arrays = [np.zeros(len(table.states), np.int64), *np.zeros((5, len(table.states)))]
            arrays.append(np.zeros(COUNTS + len(current.counts)))
            work = self._scratch[table] = kernels.SpanMemory(*arrays)
        ticks = poisson(pace * length, self.floor)
        settings = (pace, self.floor, self._epoch)
        given = space.system, table, space.frame, work, current.mass, ticks, settings

        def run(start: int, stop: int, control: NDArray) -> None:
            status.append(kernels.uniformise(*given, control))

        if table.rates.size * len(ticks) < _QUICK:
            run(0, 1, np.zeros(2, np.int64))
        else:
            in_threads(run, 1, chunk=1, threads=1, label="master equation")
        return work, status[0]


@lru_cache(maxsize=1024)
def poisson(mean: float, floor: float) -> NDArray:
    """Rows of P(n = k) and P(n > k) for a Poisson count, until the tail is below the floor.

    Ratios from the mode outwards neither overflow nor lose precision (Fox and Glynn 1988).
    """
    depth = 5 - math.log(floor)
    mode = int(mean)
    last = int(mean + math.sqrt(2 * mean * depth) + depth)  # by Bernstein's inequality
    below = np.cumprod(np.arange(mode, 0, -1) / mean)[::-1]
    weights = np.concatenate([below, [1], np.cumprod(mean / np.arange(mode + 1, last + 1))])
    weights /= weights.sum()
    beyond = np.cumsum(weights[:0:-1])[::-1]
    size = min(np.count_nonzero(beyond >= floor / 2) + 1, len(beyond))
    return np.column_stack([weights[:size], beyond[:size]])
