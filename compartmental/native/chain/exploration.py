"""Kernels that number the states of a Markov chain as they are found, in a hash table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.native.jit.kernel import kernel
from compartmental.native.jit.records import FloatRows, Floats, IntegerRows, Integers, Record
from compartmental.native.model.frames import propensity, refresh
from compartmental.native.model.system import System

OUTSIDE, UNKNOWN = -1, -2
"""Special targets: a state beyond a limit, and one not yet looked up as its rate has been 0."""
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class StateTable(Record):
    """A hash table of states. The first `count[0]` rows are in use; the next is a scratch row."""

    count: Integers
    states: IntegerRows
    targets: IntegerRows
    """For each state and channel, the number of the state that the channel leads to."""
    rates: FloatRows
    slots: Integers
    """The open-addressing hash slots: the number of a state plus one, or 0 if empty."""
    changes: IntegerRows
    """For each channel, its change to each of the model's states and then to each counter."""
    limits: IntegerRows
    """Linear limits on the states. Each row holds weights, then the largest weighted sum."""
    watched: Integers
    """Optional weights. If given, the last column of `states` flags that their sum has been 0."""
    times: Floats
    blend: Floats
    """The stored rates are the sum of the rates at `times`, with these weights."""


@kernel(inline=True)
def _slot_of(table: StateTable, row: int) -> int:
    states, slots = table.states, table.slots
    code = np.uint64(0)
    for k in range(states.shape[1]):
        code = (code + np.uint64(states[row, k])) * _MIXER
        code ^= code >> np.uint64(29)
    slot = np.int64(code >> np.uint64(8)) & (len(slots) - 1)
    while slots[slot]:
        same = True
        for k in range(states.shape[1]):
            same &= states[slots[slot] - 1, k] == states[row, k]
        if same:
            break
        slot = (slot + 1) & (len(slots) - 1)
    return int(slot)


@kernel
def _enter(table: StateTable) -> int:
    """The number of the state in the scratch row, which is added if it is new."""
    states, new, size = table.states, table.count[0], table.changes.shape[1]
    for limit in range(len(table.limits)):
        total = 0
        for k in range(size):
            total += table.limits[limit, k] * states[new, k]
        if total > table.limits[limit, size]:
            return OUTSIDE
    if len(table.watched):
        total = 0
        for k in range(len(table.watched)):
            total += table.watched[k] * states[new, k]
        states[new, size] |= total == 0
    slot = _slot_of(table, new)
    if not table.slots[slot]:
        table.slots[slot] = table.count[0] = new + 1
    return int(table.slots[slot] - 1)


@kernel
def enter_all(table: StateTable, rows: Array, numbers: Array) -> None:
    """Write the number of each row to `numbers`, adding new states. The table must have room."""
    for row in range(len(rows)):
        for k in range(rows.shape[1]):
            table.states[table.count[0], k] = rows[row, k]
        numbers[row] = _enter(table)


@kernel
def expand(system: System, table: StateTable, frame: Array, number: int) -> bool:
    """Fill a state's rates and targets, and enter the states that it leads to.

    Args:
        system, table, frame: Those of a `StateSpace`.
        number: The state's row in the table.

    Returns:
        False if the table is full or the frame has recorded an error, such as a negative rate.
    """
    states, rates, n_channels = table.states, table.rates, system.n_channels
    if table.count[0] + n_channels >= len(states):
        return False
    for k in range(system.n_states):
        frame[system.first_state + k] = states[number, k]
    for channel in range(n_channels):
        rates[number, channel] = 0
    for point in range(len(table.times)):
        if table.blend[point]:
            frame[0] = table.times[point]
            refresh(system, frame)
            for channel in range(n_channels):
                rate = propensity(system, frame, channel)
                if not rate >= 0:
                    return False
                rates[number, channel] += table.blend[point] * rate
    for channel in range(n_channels):
        if rates[number, channel] <= 0:
            rates[number, channel] = 0
        elif table.targets[number, channel] == UNKNOWN:
            new = table.count[0]
            states[new, states.shape[1] - 1] = states[number, states.shape[1] - 1]
            for k in range(table.changes.shape[1]):
                states[new, k] = states[number, k] + table.changes[channel, k]
            table.targets[number, channel] = _enter(table)
    return True


@kernel
def expand_from(system: System, table: StateTable, frame: Array, first: int, stop: int) -> int:
    """Expand states in order, including new ones. Returns the first that was not expanded."""
    number = first
    while number < min(stop, table.count[0]) and expand(system, table, frame, number):
        number += 1
    return number
