"""A growing table of the states of a Markov chain that have been found so far."""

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
    """The states of a Markov chain that have been found so far.

    Kernels call `expand` on `table`. When that fails, call `make_room` and try again.

    Args:
        network: The model whose states are explored.
        bounds: The largest values of compartments or their sums. States beyond them are left out.
        max_states, max_memory: Limits on the table; the memory is in GB.
        remedy: The advice in the error that is raised when a limit is exceeded.
        remember: Add a last column to each state, which is 1 once the infected have reached 0.
        counters: The number of extra columns, after the counts, that add up firings of channels.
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
        self.network = network
        self.system = system_of(network)
        self.frame = network.frame(True)
        self.max_states = max_states
        self._max_memory = max_memory
        self._remedy = remedy
        weights, most = bound_rows(network, bounds)
        self.bounds = np.column_stack([np.pad(weights, ((0, 0), (0, counters))), most])
        """Linear limits on the states. Each row holds weights, then the largest weighted sum."""
        self._limits = self.bounds
        self._watched = network.infected.astype(np.int64)[: None if remember else 0]
        self._width = network.n_states + counters + remember
        self.require_room(1)
        self._changes = np.zeros((network.n_channels, network.n_states + counters), np.int64)
        self._changes[:, : network.n_states] = network.stoichiometry.T.toarray()
        self._times = np.zeros(2)
        self._blend = np.array([1.0, 0.0])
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
        """Reset `frame` to the start of a run, or to just after the events of time `t`."""
        network, frame, system = self.network, self.frame, self.system
        frame[:] = network.frame(whole=True)
        settings = network.settings_at([t or 0.0])[0]  # refuses those that differ by path
        if t is not None:
            frame[0], frame[network.setting_slots] = t, settings
            frame[system.memory + LAST_SCHEDULED] = t
            past = system.schedule[frame[system.schedule[:, DUE_AT]] <= t, DUE_EVENT]
            frame[system.memory + PER_EVENT + 3 * past + SPENT] = system.events[past, ONCE]

    def state_of(self, counts: Mapping[str, Any]) -> Array:
        """Convert a user's `counts`, which name every compartment, to a state.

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
            limits: Further rows like those of `bounds`, which apply from now on.
            counted: For each counter and channel, what one firing adds from now on.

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
        """Raise the error that stopped `expand`, if there is one, or else enlarge the table.

        The table gets `room` rows, by default twice as many as are in use. States keep their
        numbers.
        """
        raise_fault(self.network, self.frame)
        old, count = self.table, len(self)
        self.require_room(count)
        self._allocate(room or min(2 * count + 1, self.max_states))
        for rows in self._chunks(count):
            enter_all(self.table, old.states[rows], np.empty(rows.stop - rows.start, np.int64))
            self.table.targets[rows], self.table.rates[rows] = old.targets[rows], old.rates[rows]

    def explore(self, most: float = math.inf) -> bool:
        """Expand every state that can be reached, but stop after about `most` states.

        Returns:
            Whether all were found.
        """
        done = 0
        chunk = int(min(1 + _RATES_AT_ONCE // (1 + self.network.work), most))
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
        """Bound the number of states by the ways to distribute the population of `state`.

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
        # Allow for the table to double, and for its caller to keep as much again beside it.
        rows = 2 * count + 2 * self.network.n_channels
        needed = 16.0 * rows * (self._width + 2 * self.network.n_channels + 4)
        what = f"{count:,} states or more of '{name}'"
        require_memory(needed, self._max_memory, what, self._remedy)

    def _allocate(self, room: int) -> None:
        rows, channels = room + self.network.n_channels + 1, self.network.n_channels
        self.table = StateTable(
            count=np.zeros(1, np.int64),
            states=np.zeros((rows, self._width), np.int64),
            targets=np.empty((rows, channels), np.int64),
            rates=np.zeros((rows, channels)),
            slots=np.zeros(1 << (3 * rows // 2).bit_length(), np.int64),
            changes=self._changes,
            limits=np.ascontiguousarray(self._limits, np.int64),
            watched=self._watched,
            times=self._times,
            blend=self._blend,
        )
        for chunk in self._chunks(rows):
            self.table.targets[chunk] = UNKNOWN

    def _chunks(self, count: int) -> list[slice]:
        """Split `count` rows into chunks, so that Python can handle Ctrl-C between them."""
        size = 1 + _RATES_AT_ONCE // (1 + self.network.n_channels)
        return [slice(first, min(first + size, count)) for first in range(0, count, size)]
