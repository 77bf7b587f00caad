"""Carry a law through time: from one jump of the rates to the next, and through the events."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from compartmental.native import StateSpace
from compartmental.native._bundled import CROSSING_TIMED, KINK_STATEFUL
from compartmental.plugin import Network
from compartmental_plugins.master import events
from compartmental_plugins.master.drift import Drift
from compartmental_plugins.master.kernels import first_stop
from compartmental_plugins.master.options import ADVICE, MasterOptions
from compartmental_plugins.master.squaring import Squarer
from compartmental_plugins.master.uniformisation import Law, Uniformiser

LOWEST_FLOOR = 1e-300
_FEW = 4000
"""States too few to be worth pruning, or finding one by one."""


class Evolution:
    """`laws` may be called again and again; the limit on work is for all the calls together."""

    def __init__(
        self, network: Network, options: MasterOptions, remember: bool = False, counters: int = 0
    ) -> None:
        self.network, self.options = network, options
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
        system = self.space.system
        self._jumps_by_state = bool(
            system.crossings[:, CROSSING_TIMED].any() or system.kinks[:, KINK_STATEFUL].any()
        )
        self._scratch = np.zeros(3 * len(self.space.frame))
        self.moved_in = 0.0
        """The expected cases that moves have brought in since `begin`."""
        self.few = min(_FEW, options.max_states // (2 + network.n_channels))

    def laws(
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
    ) -> Iterator[Law]:
        """The law at each time, over `space.states` as they then are.

        Probabilities under `floor` are let go, and those down to `smallest` are relatively
        accurate. A `fresh` run has yet to fire the events at its start.
        """
        self.space.rewind(None if fresh else start)
        self.uniformiser.floor = max(floor, LOWEST_FLOOR)
        law = self.begin(state, limits, fresh)
        self.uniformiser.use_rates((start, start), (1.0, 0.0))
        is_explored = limits is not None and self.space.explore(self.few)
        return self.carry(law, start, times, smallest, is_explored, report)

    def carry(
        self,
        law: Law,
        now: float,
        times: NDArray | list[float],
        smallest: float,
        is_explored: bool,
        report: Callable[[float], None] = lambda t: None,
    ) -> Iterator[Law]:
        """Go on from a law. The space `is_explored` if it has all states and their rates now."""
        drift, horizon = Drift(self.uniformiser, self.options.rtol, smallest), float(times[-1])
        stop, self.uniformiser.pace = self._next_stop(now, horizon), 0.0
        if is_explored:
            self.uniformiser.match_fastest_state()
        for time in times:
            while now < time:
                moved, reached = self._step(drift, law, now, min(time, stop), stop)
                # A state that has only now been found may jump at a time of its own.
                if self._jumps_by_state and (stop := self._next_stop(now, stop)) < reached:
                    continue
                law, now = self._pruned(moved), reached
                if now == stop:
                    law = self._after_events(law, now)
                    stop, self.uniformiser.pace = self._next_stop(now, horizon), 0.0
                report(now)
            yield law

    def _step(
        self, drift: Drift, law: Law, now: float, end: float, stop: float
    ) -> tuple[Law, float]:
        self.uniformiser.budget.stretch = now, stop
        if not law.mass.any():
            return law, end
        if self.space.system.drifts:
            return drift.advance(law, now, end)
        if self._squarer.pays(end - now, stop - now):
            return self._squarer.advance(law, end - now), end
        law, left = self.uniformiser.advance(law, end - now)
        if not self._squarer.pays(left or end - now, stop - now):
            self.uniformiser.budget.look_ahead(law.mass)
        return law, end - left

    def begin(self, state: NDArray, limits: NDArray | None, fresh: bool) -> Law:
        """The law that is certain of one state; if `fresh`, after the events that are due."""
        row = np.zeros((1, self.space.table.states.shape[1]), np.int64)
        row[0, : len(state)], self.moved_in = state, 0.0
        law = self._renumbered(Law(np.ones(1), np.zeros(self.network.n_channels)), row, limits)
        return self._after_events(law, self.space.frame[0]) if fresh else law

    def _next_stop(self, now: float, horizon: float) -> float:
        space = self.space
        self.uniformiser.use_rates((now, now), (1.0, 0.0))
        self._squarer.forget()
        if not self._is_timed:
            return horizon
        space.frame[0] = now
        states = space.states[: None if self._jumps_by_state else 1]
        return first_stop(space.system, space.frame, self._scratch, states, horizon)

    def _pruned(self, law: Law) -> Law:
        """Forget the states that the law has left, once they are most of the table."""
        if len(law.mass) < _FEW:
            return law
        kept = law.mass >= self.uniformiser.floor
        if 2 * np.count_nonzero(kept) > len(law.mass):
            return law
        dropped = law.dropped + law.mass[~kept].sum()
        law = replace(law, mass=law.mass[kept], dropped=dropped)
        return self._renumbered(law, self.space.states[: len(kept)][kept])

    def _after_events(self, law: Law, now: float) -> Law:
        if not self._has_events:
            return law
        self.space.frame[0] = now
        law, cases = events.fire(self.uniformiser, law, self.options.tolerance)
        self.moved_in += cases
        return law

    def _renumbered(self, law: Law, states: NDArray, limits: NDArray | None = None) -> Law:
        numbers = self.space.restart(states, limits)
        self._squarer.forget()
        return replace(law, mass=np.zeros(0)).plus(numbers, law.mass, len(self.space))
