"""Kernels that keep a frame up to date. The time is `frame[0]`."""

from __future__ import annotations

import math

from compartmental.compiler import timetable
from compartmental.compiler.passes.lowering import FAULT_CODE, FAULT_SLOT
from compartmental.expressions.evaluation import Array
from compartmental.native.jit.intrinsics import call, pointer_to
from compartmental.native.jit.kernel import kernel
from compartmental.native.model.faults import BAD_RATE
from compartmental.native.model.system import (
    TABLE_IN_FRAME,
    TABLE_LENGTH,
    TABLE_LINEAR,
    TABLE_SLOT,
    TABLE_START,
    TABLE_VALUES,
    System,
)

next_due = kernel(inline=True)(timetable.next_due)
first_after = kernel(inline=True)(timetable.first_after)


@kernel(inline=True)
def refresh(system: System, frame: Array) -> None:
    """Compute totals, tables, variables, rates and conditions, which makes a frame *fresh*.

    Args:
        system: The model.
        frame: Gives the time and the states, and gets the rest.
    """
    _add_up(system, frame)
    read_tables(system, frame)
    call(system.update, frame, frame, system.table, 0)


@kernel(inline=True)
def recompute(system: System, frame: Array, slot: int) -> None:
    """Compute one variable, rate or condition. It needs `system_of(network, compute=True)`.

    Args:
        system: The model.
        frame: Holds what the slot reads, and gets its value.
        slot: One of `Network.computed_slots`.
    """
    call(system.compute, frame, frame, system.table, slot)


@kernel(inline=True)
def move_to(system: System, frame: Array, t: float) -> None:
    """Set the time, and compute only what depends on it.

    Args:
        system: The model.
        frame: A fresh frame, which stays fresh.
        t: The new time.
    """
    frame[0] = t
    read_tables(system, frame)
    for slot in system.timed:
        recompute(system, frame, slot)


@kernel(inline=True)
def differentiate(system: System, frame: Array, change: Array) -> None:
    """Compute first-order changes. It needs `system_of(network, tangent=True)`.

    Args:
        system: The model.
        frame: A fresh frame.
        change: Laid out as a frame. It gives the changes of the states and parameters, and gets
            those of the rates and conditions.
    """
    _add_up(system, change)
    call(system.tangent, frame, change, system.table, 0)


@kernel(inline=True)
def fire(system: System, frame: Array, channel: int, times: float) -> None:
    """Add a channel's change to the states and the totals. The rates are then out of date.

    Args:
        system: The model.
        frame: The frame to change.
        channel: The number of a channel.
        times: How often it fires.
    """
    changed = system.changed
    for k in range(changed[channel], changed[channel + 1]):
        frame[changed[k]] += times * system.changed_by[k]


@kernel(inline=True)
def can_fire(system: System, frame: Array, channel: int) -> bool:
    """Tell whether a channel has the reactants that its rate does not already ask for.

    Args:
        system: The model.
        frame: Gives the states.
        channel: The number of a channel.

    Returns:
        False if reactants are missing and the rate as written might not be 0.
    """
    guarded, enough = system.guarded, True
    for k in range(guarded[channel], guarded[channel + 1]):
        enough &= frame[guarded[k]] >= system.guarded_by[k]
    return enough


@kernel(inline=True)
def propensity(system: System, frame: Array, channel: int) -> float:
    """Give a channel's rate for individuals.

    Args:
        system: The model.
        frame: A fresh frame.
        channel: The number of a channel.

    Returns:
        The rate, or 0 without the reactants. If it is negative or not finite: NaN, and the frame
        records an error.
    """
    rate = frame[system.first_rate + channel] if can_fire(system, frame, channel) else 0.0
    if 0 <= rate < math.inf:
        return rate
    blame_rate(system, frame, channel)
    return math.nan


@kernel(inline=True)
def blame_rate(system: System, frame: Array, channel: int) -> None:
    """Record that a rate is negative or not finite, for `raise_fault`.

    Args:
        system: The model.
        frame: Holds the rate, and gets the error.
        channel: The number of a channel.
    """
    frame[system.memory + FAULT_CODE] = BAD_RATE
    frame[system.memory + FAULT_SLOT] = system.first_rate + channel


@kernel(inline=True)
def _add_up(system: System, frame: Array) -> None:
    totals, first = system.totals, system.first_state + system.n_states
    for number in range(totals[0] - 1):
        total = 0.0
        for k in range(totals[number], totals[number + 1]):
            total += frame[totals[k]]
        frame[first + number] = total


@kernel(inline=True)
def table_data(system: System, frame: Array, row: int) -> Array:
    """A pointer to the array that holds the times and values of a row of `system.series`."""
    return pointer_to(frame if system.series[row, TABLE_IN_FRAME] else system.series_data)


@kernel(inline=True)
def table_value(system: System, frame: Array, row: int, t: float) -> float:
    """The value at time `t` of a row of `system.series`."""
    series, data = system.series, table_data(system, frame, row)
    start, length = series[row, TABLE_START], series[row, TABLE_LENGTH]
    to_values = series[row, TABLE_VALUES] - start
    passed = first_after(data, start, length, t)
    k = start + max(passed - 1, 0)
    value = data[k + to_values]
    if series[row, TABLE_LINEAR] and 0 < passed < length:
        following = data[k + to_values + 1]
        moved = value + (following - value) * ((t - data[k]) / (data[k + 1] - data[k]))
        return min(max(moved, min(value, following)), max(value, following))
    return value


@kernel(inline=True)
def read_tables(system: System, frame: Array) -> None:
    """Put in `frame` the value at its time of each table of `system`, and compute nothing else."""
    series = system.series
    for row in range(len(series)):
        frame[series[row, TABLE_SLOT]] = table_value(system, frame, row, frame[0])
