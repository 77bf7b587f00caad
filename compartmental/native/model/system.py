"""A network in the form that kernels take: addresses of its generated code, and flat tables.

Kernels that take a `System` are compiled once for all models. A *ragged* table holds one list for
each item `i`, at `table[table[i]:table[i + 1]]`.
"""

from __future__ import annotations

from dataclasses import dataclass

from compartmental.native.jit.records import Floats, IntegerRows, Integers, Record

CROSSING_SLOT, CROSSING_MARGIN, CROSSING_TIMED, CROSSING_IF_EQUAL = range(4)
TABLE_SLOT, TABLE_START, TABLE_LENGTH, TABLE_LINEAR, TABLE_VALUES, TABLE_IN_FRAME = range(6)
KINK_SLOT, KINK_STATEFUL = range(2)
"""The columns of `System.crossings`, `System.series` and `System.kinks`."""


@dataclass(frozen=True, eq=False)
class System(Record):
    """A network in the form that kernels take. Get one from `system_of`."""

    size: int
    """The length of a full frame."""
    compact_size: int
    """The length of a frame without the shared constants."""
    table: Integers
    first_setting: int
    n_settings: int
    first_state: int
    n_states: int
    first_rate: int
    n_channels: int
    infected: int
    """The slot of the number infected."""
    memory: int
    drifts: bool
    """Whether any rate changes with time between one stop and the next."""
    totals: Integers
    """Ragged, for each total: the slots that it adds up. Totals follow the states in a frame."""
    changed: Integers
    """Ragged, for each channel: the slots of the states and then the totals that it changes."""
    changed_by: Floats
    """The size of each change, at the same index."""
    guarded: Integers
    """Ragged, for each channel: the reactants whose absence does not already make the rate 0."""
    guarded_by: Floats
    timed: Integers
    """The computed slots that depend on time, in order."""
    switches: Integers
    """The slots of comparisons and roundings of time alone."""
    crossings: IntegerRows
    """Rows of (slot, margin, timed, value when the sides are equal) for those of the state; the
    margin is the slot of the difference of the two sides, or -1 for a rounding."""
    series: IntegerRows
    """The tables, in rows of (slot, start of the times, length, linear, start of the values, in
    frame). The starts are positions in `series_data`, or in the frame if the last column is 1."""
    series_data: Floats
    has_own_tables: bool
    """Whether any table is in the frame, so that it may differ between runs."""
    events: IntegerRows
    schedule: IntegerRows
    n_unqueued: int
    queues: IntegerRows
    """These four are those of `compiler.timetable`, which names their columns."""
    triggered: Integers
    """The numbers of the events that have a trigger."""
    writes: Integers
    """Ragged: for event `e`, item `2 e` holds pairs (new value, target), and item `2 e + 1` the
    parameters that follow."""
    continuous: Integers
    """For each state, 1 if it may be negative."""
    moves: IntegerRows
    shifts: Integers
    """These two are those of `compiler.timetable`."""
    holders: Integers
    """Ragged, for each state: the slots of the totals that include it."""
    readers: Integers
    """Ragged, for each slot up to the last total: the slots that triggers and new values need, and
    that depend on this one, in rising order. It is empty if events refresh the whole frame."""
    woken: Integers
    """Ragged, for the same slots: the events whose triggers are among the `readers`."""
    moved_in: int
    """The slot that counts those whom events have moved into the infected compartments, or -1."""
    kinks: IntegerRows
    """Rows of (slot, reads the state): each turns where the time derivative of a rate jumps."""
    # Addresses of code, or 0 where the model has no use for it and it is never compiled.
    update: int = 0
    compute: int = 0
    tangent: int = 0
    bound: int = 0
    fire_events: int = 0
    next_stop: int = 0
    enclose: int = 0
