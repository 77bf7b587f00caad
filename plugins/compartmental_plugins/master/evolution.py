"""Advance a distribution through time: between the jumps of the rates, and through the events."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from compartmental.native import Discontinuities, StateSpace
from compartmental.plugin import Network
from compartmental_plugins.master import events
from compartmental_plugins.master.drift import Drift
from compartmental_plugins.master.kernels import first_stop
from compartmental_plugins.master.options import ADVICE, MasterOptions
from compartmental_plugins.master.squaring import Squarer
from compartmental_plugins.master.uniformisation import StateDistribution, Uniformiser

LOWEST_FLOOR = 1e-300
_FEW = 4000
"""With fewer states than this, they are all enumerated at once and are never pruned."""


class Evolution:
    """Solves the master equation. The limit on work applies to all its solutions together."""

    def __init__(
        self, network: Network, options: MasterOptions, remember: bool = False, counters: int = 0
    ) -> None:
        self.network = network
        self.options = options
        self.space = StateSpace(
            network,
            bounds=options.bounds,
            max_states=options.max_states,
            max_memory=options.max_memory,
            remedy=ADVICE,
            remember=remember,
            counters=counters,
        )
        self.uniformiser = Uniformiser(self.space, options.max_work)
        self._squarer = Squarer(self.uniformiser, options.max_states, options.max_memory)
        self._has_events = "timed-events" in network.features
        self._is_timed = self._has_events or "time" in network.features
        jumps = Discontinuities.of(network)
        self._jumps_by_state = jumps.stops_follow_state or jumps.kinks_follow_state
        self._scratch = np.zeros(3 * len(self.space.frame))
        self.moved_in = 0.0
        """The expected cases that moves have brought in since `begin`."""
        self.few = min(_FEW, options.max_states // (2 + network.n_channels))

    def distributions(
        self,
        state: NDArray,
        start: float,
        times: NDArray,
        floor: float,
        *,
        smallest: float = 1.0,
        limits: NDArray | None = None,
        fresh: bool = False,
        report: Callable[[float], None] = lambda t: None,
    ) -> Iterator[StateDistribution]:
        """The distribution at each time, over `space.states` as they are at that moment.

        Probabilities below `floor` are dropped, and those down to `smallest` have a small relative
        error. If `fresh`, the events at the start have not yet fired.
        """
        self.space.rewind(None if fresh else start)
        self.uniformiser.floor = max(floor, LOWEST_FLOOR)
        current = self.begin(state, limits, fresh)
        self.uniformiser.use_rates((start, start), (1.0, 0.0))
        is_explored = limits is not None and self.space.explore(self.few)
        return self.carry(current, start, times, smallest, is_explored, report)

    def carry(
        self,
        current: StateDistribution,
        now: float,
        times: NDArray | list[float],
        smallest: float,
        is_explored: bool,
        report: Callable[[float], None] = lambda t: None,
    ) -> Iterator[StateDistribution]:
        """Continue from a distribution. `is_explored` says that all states and rates are known."""
        drift = Drift(self.uniformiser, self.options.rtol, smallest)
        horizon = float(times[-1])
        stop = self._next_stop(now, horizon)
        self.uniformiser.pace = 0.0
        if is_explored:
            self.uniformiser.match_fastest_state()
        for time in times:
            while now < time:
                moved, reached = self._step(drift, current, now, min(time, stop), stop)
                # The rates of a newly found state may jump at an earlier time.
                if self._jumps_by_state and (stop := self._next_stop(now, stop)) < reached:
                    continue
                current, now = self._pruned(moved), reached
                if now == stop:
                    current = self._after_events(current, now)
                    stop = self._next_stop(now, horizon)
                    self.uniformiser.pace = 0.0
                report(now)
            yield current

    def _step(
        self, drift: Drift, current: StateDistribution, now: float, end: float, stop: float
    ) -> tuple[StateDistribution, float]:
        self.uniformiser.budget.segment = now, stop
        if not current.mass.any():
            return current, end
        if self.space.system.drifts:
            return drift.advance(current, now, end)
        if self._squarer.pays(end - now, stop - now):
            return self._squarer.advance(current, end - now), end
        current, left = self.uniformiser.advance(current, end - now)
        if not self._squarer.pays(left or end - now, stop - now):
            self.uniformiser.budget.look_ahead(current.mass)
        return current, end - left

    def begin(self, state: NDArray, limits: NDArray | None, fresh: bool) -> StateDistribution:
        """A point mass on one state. If `fresh`, the events that are due are then applied."""
        row = np.zeros((1, self.space.table.states.shape[1]), np.int64)
        row[0, : len(state)] = state
        self.moved_in = 0.0
        current = self._renumbered(
            StateDistribution(np.ones(1), np.zeros(self.network.n_channels)), row, limits
        )
        return self._after_events(current, self.space.frame[0]) if fresh else current

    def _next_stop(self, now: float, horizon: float) -> float:
        space = self.space
        self.uniformiser.use_rates((now, now), (1.0, 0.0))
        self._squarer.forget()
        if not self._is_timed:
            return horizon
        space.frame[0] = now
        states = space.states[: None if self._jumps_by_state else 1]
        return first_stop(space.system, space.frame, self._scratch, states, horizon)

    def _pruned(self, current: StateDistribution) -> StateDistribution:
        """Drop the states below the floor, once they are most of the table."""
        if len(current.mass) < _FEW:
            return current
        kept = current.mass >= self.uniformiser.floor
        if 2 * np.count_nonzero(kept) > len(current.mass):
            return current
        dropped = current.dropped + current.mass[~kept].sum()
        current = replace(current, mass=current.mass[kept], dropped=dropped)
        return self._renumbered(current, self.space.states[: len(kept)][kept])

    def _after_events(self, current: StateDistribution, now: float) -> StateDistribution:
        if not self._has_events:
            return current
        self.space.frame[0] = now
        current, cases = events.fire(self.uniformiser, current, self.options.tolerance)
        self.moved_in += cases
        return current

    def _renumbered(
        self, current: StateDistribution, states: NDArray, limits: NDArray | None = None
    ) -> StateDistribution:
        numbers = self.space.restart(states, limits)
        self._squarer.forget()
        return replace(current, mass=np.zeros(0)).plus(numbers, current.mass, len(self.space))
