"""Stop at the limit on work, or as soon as a forecast shows that it will be exceeded."""

from __future__ import annotations

import math
import warnings

import numpy as np
from numpy.typing import NDArray

from compartmental import CompartmentalError
from compartmental.native import StateSpace
from compartmental_plugins.master.options import ADVICE

_TICK_COST, _SPAN_COST = 10, 20_000
"""The fixed cost of a tick and of a span, in updates of one state."""
_FIRST_LOOK = 1 / 200
_SAFETY_FACTOR = 5
"""Rates may still fall, so a forecast from the current pace must exceed the limit this much."""
_TICKS_PER_REACTION = 2
"""Ticks outnumber reactions, because their rate is that of the fastest likely state."""
_PASSES_IF_DRIFTING = 2
_FORECAST_STEPS = 300
_MANY_STATES = 30_000
"""With more states than this, a new forecast is made whenever their number grows."""
_STILL_SPREADING = 1.3
_MOST_SPREAD = 8


class Budget:
    """Counts the work of one solution, in updates of a state's probability."""

    def __init__(self, space: StateSpace, max_work: float) -> None:
        self.space = space
        self.max_work = max_work
        self.restart()

    def restart(self) -> None:
        self.work = self.active = self.pace = 0.0
        self.segment = (0.0, 0.0)
        """The time from now to the next discontinuity of the rates."""
        self._next_look = _FIRST_LOOK * self.max_work
        self._ticks = 1.0
        self._latest = 0.0
        self._states_seen = _MANY_STATES

    def spend(self, ticks: int, updates: float, pace: float, *, kept: bool = True) -> None:
        """Record some work. Ticks that are not `kept` will be repeated."""
        self.work += updates + _TICK_COST * ticks + _SPAN_COST
        self.active = updates / max(ticks, 1)
        self.pace = pace
        self._ticks += ticks if kept else 0
        self._latest = 0 if kept else ticks
        if self.work > self.max_work:
            raise self.refusal()

    def look_ahead(self, mass: NDArray) -> None:
        """Raise an error if the rest of the segment is forecast to exceed a limit.

        If the states have no limits, the number of reactions is taken from the deterministic path
        that starts at the current mean.
        """
        states = len(self.space)
        is_spreading = states > _STILL_SPREADING * self._states_seen
        if not (self.work >= self._next_look or is_spreading) or not mass.any():
            return
        self._next_look = max(self._next_look, 1.5 * self.work)
        now, end = self.segment
        self._states_seen = max(self._states_seen, states)
        passes = _PASSES_IF_DRIFTING if self.space.system.drifts else 1
        allowed = self.max_work / (self.active + _TICK_COST) / passes
        if len(self.space.table.limits):
            ticks = self.pace * (end - now) / _SAFETY_FACTOR
            spread = 1.0
        else:
            ticks = _TICKS_PER_REACTION * self._reactions(mass, now, end, allowed)
            spread = self._spread(mass, ticks) if is_spreading else 1.0
        if ticks * spread > allowed:
            raise self.refusal()
        self.space.require_room(int(states * spread))

    def refusal(self) -> CompartmentalError:
        return CompartmentalError(
            f"the master equation of '{self.space.network.model.name}' is heading past "
            f"{self.max_work:.3g} updates; it has come to {self.active:,.0f} likely states, "
            f"with rates up to {self.pace:.3g}",
            f"{ADVICE} The option `max_work` raises the limit.",
        )

    def _spread(self, mass: NDArray, ticks: float) -> float:
        """The factor by which the number of states is expected to grow.

        It grows as the square root of the number of ticks, as for a random walk, but not beyond
        the number of ways to distribute a closed population.
        """
        spread = math.sqrt(1 + ticks / (self._ticks + self._latest))
        room = self.space.most_states(self.space.states[mass.argmax()]) / len(self.space)
        return max(1.0, min(spread, room, _MOST_SPREAD))

    def _reactions(self, mass: NDArray, now: float, end: float, enough: float) -> float:
        """The reactions on the deterministic path up to `end`. It stops once past `enough`."""
        from scipy.integrate import BDF

        network, frame = self.space.network, self.space.frame
        mean = mass @ self.space.states[: len(mass), : network.n_states] / mass.sum()

        def derivative(t: float, y: NDArray) -> NDArray:
            rates = network.rates(np.maximum(y[:-1], 0), t, frame)
            rates = np.where(np.isfinite(rates) & (rates > 0), rates, 0)
            rates[network.reactants.T @ (y[:-1] <= 0) > 0] = 0
            return np.append(network.stoichiometry @ rates, rates.sum())

        with warnings.catch_warnings(action="ignore"):
            solver = BDF(derivative, now, np.append(mean, 0), end, rtol=0.01, atol=1e-3)
            for _ in range(_FORECAST_STEPS):
                if solver.status == "running" and solver.y[-1] <= enough:
                    solver.step()
        return float(solver.y[-1])
