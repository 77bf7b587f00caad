"""The exact likelihood of a partly observed path, by the forward algorithm (Rabiner 1989).

The law of the hidden state is carried to each observation, weighted by the chance of what was seen
there, and scaled back to a total of 1. The scales are the factors of the likelihood. Reports of
incidence depend on counts of reactions, so those are part of the hidden state.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from compartmental import CompartmentalError
from compartmental.native import StateTable
from compartmental.plugin import Network
from compartmental_plugins.master.evolution import LOWEST_FLOOR, Evolution
from compartmental_plugins.master.options import MasterOptions
from compartmental_plugins.master.transitions import FIRST_GUESS, MARGIN
from compartmental_plugins.master.uniformisation import Law

Weigh = Callable[[int, NDArray, NDArray, NDArray, NDArray], NDArray]


@dataclass(frozen=True)
class _Interval:
    """All the states between two observations, where they are few enough to keep."""

    starts: NDArray  # the rows that it starts from
    numbers: NDArray  # theirs in the table; past a limit, the table's length
    table: StateTable
    active: bytes  # which of its rates are above 0
    states: NDArray  # the table's columns of the model's states
    counts: NDArray  # and of the counters


class Forward:
    """The likelihood for one network and one plan of observations, as `Backend.forward` has it."""

    def __init__(
        self,
        network: Network,
        times: NDArray,
        counted: NDArray,
        most: NDArray,
        reset: NDArray,
        options: MasterOptions,
    ) -> None:
        self.times, self.counted = np.asarray(times, float), np.asarray(counted, np.int64)
        if (np.diff(self.times, prepend=0) < 0).any() or not np.isfinite(self.times).all():
            raise CompartmentalError(
                "the times of the observations run backwards, or start before 0", "Sort them."
            )
        counters, most = self.counted.shape[1], np.array(most, float)
        self.evolution = Evolution(network, options, counters=counters)
        self.evolution.space.rewind()
        self.n_states, self.tolerance = network.n_states, max(options.tolerance, 1e-16)
        for k in range(len(most) - 2, -1, -1):  # a counter never falls, so a later limit holds now
            most[k] = np.where(reset[k], most[k], np.minimum(most[k], most[k + 1]))
        picks = np.eye(counters, self.n_states + counters, self.n_states)
        self.limits = [np.column_stack([picks, np.floor(row)])[row < 2**53] for row in most]
        self.carried = np.hstack([np.ones((len(most), self.n_states), bool), np.equal(reset, 0)])
        self._kept: dict[int, _Interval] = {}

    def __call__(self, frame: NDArray, weigh: Weigh) -> NDArray:
        """The log-probability of each observation, given those before it.

        Probability dropped before observation k could have made all the data from k on as likely
        as their largest weights. The floors are lowered until even that is a negligible error.
        """
        state = frame[self.evolution.network.state_slots]
        if not (np.abs(state - np.round(state)) <= 1e-9).all():
            raise CompartmentalError(
                "an initial count is not a whole number", "Use `round(...)` in its formula."
            )
        depths = math.log(FIRST_GUESS) - np.arange(len(self.times), 0, -1.0)
        smallest = np.full(len(self.times), FIRST_GUESS)
        while True:
            floors = np.maximum(np.exp(depths) * self.tolerance * MARGIN, LOWEST_FLOOR)
            logs, odds, dropped = self._pass(frame, weigh, floors, smallest)
            later = np.cumsum(odds[::-1])[::-1]
            unsure = dropped > np.exp(later) * self.tolerance / len(logs)
            unsure &= floors > LOWEST_FLOOR
            if self.evolution.space.system.drifts:
                rare = np.isfinite(odds) & (np.exp(odds) < smallest) & (smallest > LOWEST_FLOOR)
                smallest[rare], unsure = np.exp(odds[rare]) / 100 + LOWEST_FLOOR / 2, unsure | rare
            if not unsure.any():
                return logs
            needed = np.where(np.isfinite(later), later, 3 * depths)
            depths = np.minimum(depths, needed) - math.log(1000) * unsure

    def _pass(
        self, frame: NDArray, weigh: Weigh, floors: NDArray, smallest: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        """For each observation: its log-probability; the same relative to its largest weight; and
        the probability dropped on the way to it."""
        evolution, space = self.evolution, self.evolution.space
        uniformiser, logs = evolution.uniformiser, np.full(len(self.times), -math.inf)
        odds, dropped = np.zeros((2, len(self.times)))
        space.frame[:], now = frame, float(frame[0])
        uniformiser.budget.restart()
        uniformiser.floor = float(floors[0])
        no_limits = np.zeros((0, space.bounds.shape[1]))
        law = evolution.begin(np.round(frame[evolution.network.state_slots]), no_limits, True)
        rows, mass, no_firings = space.states[law.mass > 0], law.mass[law.mass > 0], law.counts
        for k, time in enumerate(self.times.tolist()):
            uniformiser.floor = float(floors[k])
            uniformiser.use_rates((now, now), (1.0, 0.0))
            law, kept = Law(self._enter(k, rows, mass), no_firings), self._kept.get(k)
            (law,) = evolution.carry(law, now, [time], smallest[k], kept is not None)
            rows, mass, now = space.states, law.padded(len(space)), time
            if kept and kept.table is space.table and len(kept.states) == len(rows):
                states, counts = kept.states, kept.counts
            else:
                rows, mass = rows[mass > 0], mass[mass > 0]
                states, counts = rows[:, : self.n_states], rows[:, self.n_states :]
            odds[k], dropped[k], space.frame[0] = -math.inf, law.dropped, time
            if not mass.any():
                break
            weights = weigh(k, states, counts, mass, space.frame.copy())
            possible = weights > -math.inf
            rows, mass, weights = rows[possible], mass[possible], weights[possible]
            if not mass.any():
                break
            with np.errstate(divide="ignore"):
                terms = np.log(mass) + weights
            mass = np.exp(terms - (top := terms.max()))
            logs[k] = top + math.log(total := mass.sum())
            odds[k] = logs[k] - weights.max()
            rows, mass = rows * self.carried[k], mass / total
        return logs, odds, dropped

    def _enter(self, k: int, rows: NDArray, mass: NDArray) -> NDArray:
        """Put the table of interval `k` in place, and give the law over its states."""
        space, few, kept = self.evolution.space, self.evolution.few, self._kept.pop(k, None)
        if kept and np.array_equal(kept.starts, rows):
            space.restore(kept.table)
            # Reuse it only if a new search would find the same states in the same order. Otherwise
            # rounding, and so the likelihood's last bits, would depend on earlier calls.
            if space.explore(few) and (space.table.rates > 0).tobytes() == kept.active:
                self._kept[k], numbers = kept, kept.numbers
        if k not in self._kept:
            numbers = space.restart(rows, self.limits[k], self.counted[k])
            is_few = len(space) <= few and space.explore(few)
            numbers[numbers < 0] = len(space)
            if is_few:
                space.make_room(len(space))
                columns, active = np.hsplit(space.states, [self.n_states]), space.table.rates > 0
                self._kept[k] = _Interval(rows, numbers, space.table, active.tobytes(), *columns)
        return np.bincount(numbers, mass, len(space) + 1)[:-1].astype(float, copy=False)
