"""The states of a Markov chain that have been found so far, with room to find more."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from compartmental.compiler.conditions import bound_rows, counts_by_state
from compartmental.compiler.network import Network, structure_of
from compartmental.compiler.passes.lowering import LAST_SCHEDULED, PER_EVENT, SPENT
from compartmental.compiler.timetable import DUE_AT, DUE_EVENT, ONCE
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.memory import require_memory
from compartmental.native.chain.exploration import UNKNOWN, StateTable, enter_all, expand_from
from compartmental.native.model.faults import raise_fault
from compartmental.native.model.linking import system_of
from compartmental.progress import progress

_FIRST_ROOM = 4096
_RATES_AT_ONCE = 500_000


class StateSpace:
    """The states found so far. Kernels call `expand` on `table`; when that fails, call `make_room`
    and try again.

    Args:
        network: The model.
        bounds: The largest values of compartments or their sums. No state past one is entered.
        max_states, max_memory: Limits on the table; the memory is in GB.
        remedy: The advice given when a limit is passed.
        remember: Give states a last column, which is 1 once nobody has been infected.
        counters: How many columns to add after the counts, for sums of firings.
    """

    def __init__(
        self,
        network: Network,
        *,
        bounds: Mapping[str, Any] | None,
        max_states: int,
        max_memory: float | None,
        remedy: str,
        remember: bool = False,
        counters: int = 0,
    ) -> None:
        self.network, self.system, self.frame = network, system_of(network), network.frame(True)
        self.max_states, self._max_memory, self._remedy = max_states, max_memory, remedy
        weights, most = bound_rows(network, bounds)
        self.bounds = np.column_stack([np.pad(weights, ((0, 0), (0, counters))), most])
        """Rows of weights, each followed by the most that the weighted sum may be."""
        self._limits = self.bounds
        self._watched = network.infected.astype(np.int64)[: None if remember else 0]
        self._width = network.n_states + counters + remember
        self.require_room(1)
        self._changes = np.zeros((network.n_channels, network.n_states + counters), np.int64)
        self._changes[:, : network.n_states] = network.stoichiometry.T.toarray()
        self._times, self._blend = np.zeros(2), np.array([1.0, 0.0])
        self._allocate(1)

    def __len__(self) -> int:
        return int(self.table.count[0])

    @property
    def states(self) -> Array:
        return self.table.states[: len(self)]

    @property
    def moved_by_events(self) -> bool:
        """Whether any event sets a compartment."""
        return bool(structure_of(self.network).set_by_events.any())

    def rewind(self, t: float | None = None) -> None:
        """Put `frame` at the very start, or just after the events of time `t`."""
        network, frame, system = self.network, self.frame, self.system
        frame[:] = network.frame(whole=True)
        settings = network.settings_at([t or 0.0])[0]  # refuses those that differ by path
        if t is not None:
            frame[0], frame[network.setting_slots] = t, settings
            frame[system.memory + LAST_SCHEDULED] = t
            past = system.schedule[frame[system.schedule[:, DUE_AT]] <= t, DUE_EVENT]
            frame[system.memory + PER_EVENT + 3 * past + SPENT] = system.events[past, ONCE]

    def state_of(self, counts: Mapping[str, Any]) -> Array:
        """The state that a user describes, with `counts` for every compartment by name.

        Returns:
            The count in each of the model's states.
        """
        network = self.network
        found = counts_by_state(network, counts)
        if missing := [k for k in range(network.n_states) if k not in found]:
            raise CompartmentalError(
                f"the state has no count for '{network.labels.state(missing[0])}'",
                "Give one for every compartment, stratum and stage.",
            )
        return np.array([found[k] for k in range(network.n_states)])

    def restart(
        self, states: Array, limits: Array | None = None, counted: Array | None = None
    ) -> Array:
        """Start a new table.

        Args:
            states: The rows to enter.
            limits: Further rows like `bounds`, which hold from now on.
            counted: Counters by channels: what a firing adds to each from now on.

        Returns:
            The number of each state, or -1 if it is past a limit.
        """
        if limits is not None:
            self._limits = np.vstack([self.bounds, limits])
        if counted is not None:
            self._changes = self._changes.copy()
            self._changes[:, self.network.n_states :] = counted.T
        self.require_room(len(states))
        room = max(
            2 * len(states), min(_FIRST_ROOM, _RATES_AT_ONCE // (1 + self.network.n_channels))
        )
        self._allocate(min(room, self.max_states))
        return self.enter(states)

    def enter(self, states: Array) -> Array:
        """Add those rows of `states` that are new.

        Returns:
            The number of each, or -1 if it is past a limit.
        """
        if len(self) + len(states) >= len(self.table.states):
            self.make_room(2 * len(self) + len(states))
        numbers = np.empty(len(states), np.int64)
        enter_all(self.table, np.ascontiguousarray(states, np.int64), numbers)
        return numbers

    def restore(self, table: StateTable) -> None:
        """Go back to an earlier `table` of this space, with its limits and counters."""
        self.table, self._limits, self._changes = table, table.limits, table.changes

    def make_room(self, room: int | None = None) -> None:
        """Raise the fault that stopped `expand`, or else give the table `room` for so many states:
        by default, twice as many as it has. Their numbers are kept."""
        raise_fault(self.network, self.frame)
        old, count = self.table, len(self)
        self.require_room(count)
        self._allocate(room or min(2 * count + 1, self.max_states))
        for rows in self._pieces(count):
            enter_all(self.table, old.states[rows], np.empty(rows.stop - rows.start, np.int64))
            self.table.targets[rows], self.table.rates[rows] = old.targets[rows], old.rates[rows]

    def explore(self, most: float = math.inf) -> bool:
        """Expand every state and all that they lead to, but give up after about `most`.

        Returns:
            Whether all were found.
        """
        done, chunk = 0, int(min(1 + _RATES_AT_ONCE // (1 + self.network.work), most))
        with progress("states", None) as report:
            while done < min(len(self), most):
                stop = done + chunk
                done = expand_from(self.system, self.table, self.frame, done, stop)
                if done < min(stop, len(self)):
                    self.make_room()
                report(done)
        self.require_room(len(self))
        return done == len(self)

    def most_states(self, state: Array) -> float:
        """Count the ways to place the population of `state`.

        Returns:
            Their number, or infinity if the population can grow.
        """
        growth = self.network.stoichiometry.sum(axis=0)
        if (growth > 0).any():
            return math.inf
        places = self.network.n_states - (not growth.any())
        return min(math.comb(int(state[: self.network.n_states].sum()) + places, places), 2**62)

    def require_room(self, count: int) -> None:
        """Raise an error if `count` states would pass a limit."""
        name = self.network.model.name
        if count > self.max_states:
            raise CompartmentalError(
                f"'{name}' is heading past {self.max_states:,} states",
                f"{self._remedy} The option `max_states` raises the limit.",
            )
        # Twice the table, as it doubles, and as much again for what its user keeps beside it.
        rows = 2 * count + 2 * self.network.n_channels
        needed = 16.0 * rows * (self._width + 2 * self.network.n_channels + 4)
        what = f"{count:,} states or more of '{name}'"
        require_memory(needed, self._max_memory, what, self._remedy)

    def _allocate(self, room: int) -> None:
        rows, channels = room + self.network.n_channels + 1, self.network.n_channels
        self.table = StateTable(
            np.zeros(1, np.int64),
            np.zeros((rows, self._width), np.int64),
            np.empty((rows, channels), np.int64),
            np.zeros((rows, channels)),
            np.zeros(1 << (3 * rows // 2).bit_length(), np.int64),
            self._changes,
            np.ascontiguousarray(self._limits, np.int64),
            self._watched,
            self._times,
            self._blend,
        )
        for piece in self._pieces(rows):
            self.table.targets[piece] = UNKNOWN

    def _pieces(self, count: int) -> list[slice]:
        """So many rows, a few at a time, since Ctrl-C is heard only between them."""
        size = 1 + _RATES_AT_ONCE // (1 + self.network.n_channels)
        return [slice(first, min(first + size, count)) for first in range(0, count, size)]
