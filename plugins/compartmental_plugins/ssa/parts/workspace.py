"""Decide whether a network has suitable parts, and list what belongs to each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from compartmental.native import Floats, IntegerRows, Integers, Record, System, system_of
from compartmental.native._bundled import Parts, independent_parts, private, ragged, timetable
from compartmental.plugin import Network

_FEWEST_PARTS = 16
_MOST_CHANNELS = 64
_MOST_DEPENDENTS = 16
"""With more channels in a part, or more slots to compute after a reaction, rejection is quicker."""
DEADLINE_SLOT, DEADLINE_END, DEADLINE_AFTER = range(3)


@dataclass(frozen=True, eq=False)
class PartsWorkspace(Record):
    """One thread's memory. The tables are ragged, as in `System`."""

    n_parts: int
    part_of: Integers
    """For each slot, its part or -1."""
    channels: Integers
    computed: Integers
    triggers: Integers
    deadlines: Integers
    """For each part: its channels; its computed slots, in order; the numbers of its triggered
    events; and its rows of `deadline_slots`."""
    deadline_slots: IntegerRows
    has_triggers: bool
    has_guards: bool
    dependents: Integers
    """For each channel, the slots to compute after it fires."""
    queues: IntegerRows
    """The queues of the events over rows that the step fires itself, as in `System`."""
    moves_singly: Integers
    """For each of those, 1 if its individuals can be drawn and delivered one at a time."""
    max_events: float

    totals: Floats
    """The sum of the propensities of each part."""
    due: Floats
    """The time of each part's next reaction."""
    deadline: Floats
    """The next time at which a condition of each part turns, if its state stays the same."""
    earliest: Integers
    """A tournament tree over the parts. See `clocks`."""
    positions: Integers
    """For each queue, its first entry that has yet to fire."""
    touched: Integers
    is_touched: Integers
    """The parts that the rows of one instant have changed, as a list and as flags."""


_plans: WeakKeyDictionary[Network, dict[str, Any] | None] = WeakKeyDictionary()


def has_suitable_parts(network: Network) -> bool:
    """Whether simulating by parts applies to a network, and is the quicker way."""
    if network not in _plans:
        # Rejection is quicker for each reaction, but every event costs it the whole network.
        system = system_of(network)
        has_many_events = len(system.triggered) >= _FEWEST_PARTS or len(system.queues) > 0
        is_large = has_many_events and network.n_channels >= _FEWEST_PARTS
        is_sparse = is_large and network.fan_out <= _MOST_DEPENDENTS
        parts = independent_parts(network) if is_sparse else None
        _plans[network] = None if parts is None else _plan(network, parts)
    return _plans[network] is not None


def _plan(network: Network, parts: Parts) -> dict[str, Any] | None:
    """The fields of the workspace that threads share."""
    of_channel = parts.of_slot[network.rate_slots]
    sizes = np.bincount(of_channel)
    if np.count_nonzero(sizes) < _FEWEST_PARTS or sizes.max() > _MOST_CHANNELS:
        return None
    system = system_of(network, compute=True)

    def by_part(items: Integers, slots: Integers) -> Integers:
        owners = parts.of_slot[slots]
        order = np.argsort(owners, kind="stable")
        starts = np.searchsorted(owners[order], np.arange(parts.count))
        return ragged(np.split(items[order], starts)[1:])

    dependents = network.dependents
    queues = system.queues if parts.has_only_rows else system.queues[:0]
    deadlines = parts.deadlines
    return {
        "n_parts": parts.count,
        "part_of": parts.of_slot,
        "channels": by_part(np.arange(network.n_channels), np.r_[network.rate_slots]),
        "computed": by_part(network.computed_slots, network.computed_slots),
        "triggers": by_part(system.triggered, system.events[system.triggered, timetable.TEST]),
        "deadlines": by_part(np.arange(len(deadlines)), deadlines[:, DEADLINE_SLOT]),
        "deadline_slots": np.ascontiguousarray(deadlines),
        "has_triggers": len(system.triggered) > 0,
        "has_guards": len(system.guarded) > network.n_channels + 1,
        "dependents": ragged(np.split(dependents.indices, dependents.indptr[1:-1])),
        "queues": queues,
        "moves_singly": np.array(
            [_moves_singly(system, event) for event in queues[:, timetable.QUEUE_EVENT]], np.int64
        ),
    }


def _moves_singly(system: System, event: int) -> bool:
    """Whether an event is one move of a constant count, in which nobody could be drawn twice."""
    first, end = system.events[event, [timetable.FIRST_MOVE, timetable.END_OF_MOVES]]
    moves = system.moves[first:end]
    if moves[0, timetable.POOL] != len(moves) or moves[0, timetable.IS_COMPUTED]:
        return False
    has_source = moves[0, timetable.SOURCE] >= 0
    returns = np.isin(moves[:, timetable.TARGET], moves[:, timetable.SOURCE]).any() and has_source
    is_safe = moves[:, timetable.KEEPS_STAGE].all() or not returns
    return bool(is_safe and not moves[0, timetable.IS_SHARE])


def parts_workspace(network: Network, max_events: int) -> PartsWorkspace:
    plan = _plans[network]
    assert plan is not None
    count = plan["n_parts"]
    return PartsWorkspace(
        **plan,
        max_events=max_events,
        totals=private(count),
        due=private(count),
        deadline=private(count),
        earliest=private(2 << (count - 1).bit_length(), np.int64),
        positions=private(len(plan["queues"]), np.int64),
        touched=private(count + 1, np.int64),
        is_touched=private(count, np.int64),
    )


def without_own_stops(network: Network) -> System:
    """The system for the stepper's loop, which need not stop for what the step handles."""
    plan, system = _plans[network], system_of(network, compute=True)
    assert plan is not None
    switches = np.setdiff1d(system.switches, plan["deadline_slots"][:, DEADLINE_SLOT])
    next_stop = 0 if len(plan["queues"]) else system.next_stop
    return replace(system, switches=switches, next_stop=next_stop)
