"""The exact likelihood of a partly observed path, by the forward algorithm (Rabiner 1989).

The distribution of the hidden state is advanced to each observation, weighted by the probability
of what was observed, and normalised. The normalising constants are the factors of the likelihood.
Reports of incidence depend on counts of reactions, so those counts are part of the hidden state.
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
from compartmental_plugins.master.uniformisation import StateDistribution

Weigh = Callable[[int, NDArray, NDArray, NDArray, NDArray], NDArray]


@dataclass(frozen=True)
class _CachedInterval:
    """The enumerated states between two observations. They are cached if they are few."""

    starts: NDArray  # the states at its start
    numbers: NDArray  # their rows in the table; the table's length if beyond a limit
    table: StateTable
    active: bytes  # which of the table's rates are above 0
    states: NDArray  # the table's columns for the model's states
    counts: NDArray  # the table's columns for the counters


class Forward:
    """The likelihood for one network and one set of observation times. See `Backend.forward`."""

    def __init__(
        self,
        network: Network,
        times: NDArray,
        counted: NDArray,
        most: NDArray,
        reset: NDArray,
        options: MasterOptions,
    ) -> None:
        self.times = np.asarray(times, float)
        self.counted = np.asarray(counted, np.int64)
        if (np.diff(self.times, prepend=0) < 0).any() or not np.isfinite(self.times).all():
            raise CompartmentalError(
                "the times of the observations run backwards, or start before 0", "Sort them."
            )
        counters = self.counted.shape[1]
        most = np.array(most, float)
        self.evolution = Evolution(network, options, counters=counters)
        self.evolution.space.rewind()
        self.n_states = network.n_states
        self.tolerance = max(options.tolerance, 1e-16)
        for k in range(len(most) - 2, -1, -1):  # a counter never falls, so a later limit holds now
            most[k] = np.where(reset[k], most[k], np.minimum(most[k], most[k + 1]))
        picks = np.eye(counters, self.n_states + counters, self.n_states)
        self.limits = [np.column_stack([picks, np.floor(row)])[row < 2**53] for row in most]
        self.carried = np.hstack([np.ones((len(most), self.n_states), bool), np.equal(reset, 0)])
        self._kept: dict[int, _CachedInterval] = {}

    def __call__(self, frame: NDArray, weigh: Weigh) -> NDArray:
        """The log-probability of each observation, given those before it.

        Probability that is dropped before observation k could, at worst, have had the largest
        weight at every later observation. The floors are lowered until even that is negligible.
        """
        state = frame[self.evolution.network.state_slots]
        if not (np.abs(state - np.round(state)) <= 1e-9).all():
            raise CompartmentalError(
                "an initial count is not an integer", "Use `round(...)` in its formula."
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
                smallest[rare] = np.exp(odds[rare]) / 100 + LOWEST_FLOOR / 2
                unsure |= rare
            if not unsure.any():
                return logs
            needed = np.where(np.isfinite(later), later, 3 * depths)
            depths = np.minimum(depths, needed) - math.log(1000) * unsure

    def _pass(
        self, frame: NDArray, weigh: Weigh, floors: NDArray, smallest: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Run the forward algorithm once.

        Returns:
            For each observation: its log-probability, the same relative to its largest weight,
            and the probability dropped since the previous observation.
        """
        evolution = self.evolution
        space, uniformiser = evolution.space, evolution.uniformiser
        logs = np.full(len(self.times), -math.inf)
        odds, dropped = np.zeros((2, len(self.times)))
        space.frame[:] = frame
        now = float(frame[0])
        uniformiser.budget.restart()
        uniformiser.floor = float(floors[0])
        no_limits = np.zeros((0, space.bounds.shape[1]))
        current = evolution.begin(np.round(frame[evolution.network.state_slots]), no_limits, True)
        rows, mass = space.states[current.mass > 0], current.mass[current.mass > 0]
        no_firings = current.counts
        for k, time in enumerate(self.times.tolist()):
            uniformiser.floor = float(floors[k])
            uniformiser.use_rates((now, now), (1.0, 0.0))
            current = StateDistribution(self._enter(k, rows, mass), no_firings)
            kept = self._kept.get(k)
            (current,) = evolution.carry(current, now, [time], smallest[k], kept is not None)
            rows, mass = space.states, current.padded(len(space))
            now = time
            if kept and kept.table is space.table and len(kept.states) == len(rows):
                states, counts = kept.states, kept.counts
            else:
                rows, mass = rows[mass > 0], mass[mass > 0]
                states, counts = rows[:, : self.n_states], rows[:, self.n_states :]
            odds[k] = -math.inf
            dropped[k] = current.dropped
            space.frame[0] = time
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
        """Switch to the table of interval `k`, and return `mass` in the order of its states."""
        space, few = self.evolution.space, self.evolution.few
        kept = self._kept.pop(k, None)
        if kept and np.array_equal(kept.starts, rows):
            space.restore(kept.table)
            # Reuse it only if a new search would find the same states in the same order. Otherwise
            # rounding, and so the likelihood's last bits, would depend on earlier calls.
            if space.explore(few) and (space.table.rates > 0).tobytes() == kept.active:
                self._kept[k] = kept
                numbers = kept.numbers
        if k not in self._kept:
            numbers = space.restart(rows, self.limits[k], self.counted[k])
            is_few = len(space) <= few and space.explore(few)
            numbers[numbers < 0] = len(space)
            if is_few:
                space.make_room(len(space))
                columns = np.hsplit(space.states, [self.n_states])
                active = space.table.rates > 0
                self._kept[k] = _CachedInterval(
                    rows, numbers, space.table, active.tobytes(), *columns
                )
        return np.bincount(numbers, mass, len(space) + 1)[:-1].astype(float, copy=False)
