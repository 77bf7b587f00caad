"""The compiled loops: one span of uniformisation, and the stops and bounds of a set of states."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from compartmental import native
from compartmental.native import Floats, Integers, Record, StateTable, System, kernel

DONE, NO_ROOM, TOO_FAST = range(3)
DROPPED, ESCAPED, FASTEST, UPDATES, TICKS, COUNTS = range(6)
"""Indices into `SpanMemory.tally`. From `COUNTS` on, it holds each channel's expected firings."""


@dataclass(frozen=True, eq=False)
class SpanMemory(Record):
    """Working arrays. All but `tally` have an element for every row of one table of states."""

    epochs: Integers  # the epoch in which the state's rates were computed
    exits: Floats  # their sum
    mass: Floats  # the distribution after the ticks so far
    spare: Floats
    dwell: Floats  # the expected number of ticks spent in the state
    result: Floats
    tally: Floats


@kernel
def uniformise(
    system: System,
    table: StateTable,
    frame: NDArray,
    work: SpanMemory,
    start: NDArray,
    ticks: NDArray,
    settings: tuple[float, float, int],
    control: NDArray,
) -> int:
    """Advance the distribution `start` by the ticks of a Poisson clock (Jensen 1953).

    Only states above the floor are followed (Mateescu, Wolf, Didier and Henzinger 2010). Every term
    is non-negative. Row k of `ticks` holds the probabilities of k ticks and of more than k.
    `settings` are the clock's rate, the floor and the epoch. The result is `TOO_FAST` if the total
    rate of a likely state exceeds the clock's.
    """
    mass, following, tally = work.mass, work.spare, work.tally
    pace, floor, epoch = settings
    for state in range(table.count[0]):
        mass[state] = start[state] if state < len(start) else 0.0
        following[state] = work.dwell[state] = work.result[state] = 0
    for k in range(len(tally)):
        tally[k] = 0
    for k in range(len(ticks)):
        # Late ticks have little weight left, so their floor can be much higher.
        least = floor / (ticks[k, 0] + ticks[k, 1])
        tally[TICKS] = k + 1
        state = _tick(table, work, mass, following, 0, ticks[k], (pace, least, epoch))
        while state < table.count[0]:
            if not native.expand(system, table, frame, state):
                return NO_ROOM
            work.epochs[state] = epoch
            work.exits[state] = 0
            for channel in range(system.n_channels):
                work.exits[state] += table.rates[state, channel]
            state = _tick(table, work, mass, following, state, ticks[k], (pace, least, epoch))
        if tally[FASTEST] > pace or native.stopped(control):
            return TOO_FAST
        mass, following = following, mass
    for state in range(table.count[0]):
        for channel in range(system.n_channels):
            firings = work.dwell[state] / pace * table.rates[state, channel]
            tally[COUNTS + channel] += firings
            tally[ESCAPED] += firings if table.targets[state, channel] < 0 else 0.0
    return DONE


@kernel
def _tick(
    table: StateTable,
    work: SpanMemory,
    mass: NDArray,
    following: NDArray,
    first: int,
    probabilities: NDArray,
    settings: tuple[float, float, int],
) -> int:
    """Move the probability of one tick, up to the first state whose rates are not yet known.

    Unsigned indices avoid Numba's checks for negative ones. Probability that leaves the limits goes
    to the table's last row, which is never a state, so that there is no branch.
    """
    rates, targets = table.rates, table.targets
    result, dwell, epochs, exits = work.result, work.dwell, work.epochs, work.exits
    pace, least, epoch = settings
    weight, beyond = probabilities[0], probabilities[1]
    tick = 1 / pace
    dropped = 0.0
    fastest = work.tally[FASTEST]
    active = 0
    stop = table.count[0]
    sink = np.uint64(len(following) - 1)
    for state in range(np.uint64(first), np.uint64(stop)):
        here = mass[state]
        if here < least:
            dropped += here
        elif epochs[state] != epoch:
            stop = np.int64(state)
            break
        else:
            leaving = exits[state]
            per_rate = here * tick
            fastest = max(fastest, leaving)
            active += 1
            result[state] += weight * here
            dwell[state] += beyond * here
            following[state] += per_rate * (pace - leaving)
            for channel in range(np.uint64(rates.shape[1])):
                target = min(np.uint64(targets[state, channel]), sink)
                following[target] += per_rate * rates[state, channel]
        mass[state] = 0
    work.tally[DROPPED] += dropped * (weight + beyond)
    work.tally[FASTEST] = fastest
    work.tally[UPDATES] += active
    return int(stop)


@kernel(inline=True)
def load(system: System, frame: NDArray, states: NDArray, row: int) -> None:
    for k in range(system.n_states):
        frame[system.first_state + k] = states[row, k]
    native.refresh(system, frame)


@kernel
def first_stop(
    system: System, frame: NDArray, scratch: NDArray, states: NDArray, until: float
) -> float:
    """The first time at which a rate or its derivative jumps in any of these states."""
    for row in range(len(states)):
        load(system, frame, states, row)
        until = native.next_kink(system, frame, scratch, until, True)
    return until


@kernel
def rate_ranges(
    system: System, frame: NDArray, scratch: NDArray, states: NDArray, spans: NDArray, out: NDArray
) -> None:
    """For each span of time, state and channel: the least and the greatest rate."""
    for span in range(len(spans)):
        frame[0] = spans[span, 0]
        for row in range(len(states)):
            load(system, frame, states, row)
            for slot in range(system.first_rate, system.first_rate + system.n_channels):
                scratch[2 * slot] = scratch[2 * slot + 1] = frame[slot]
            native.bound(system, frame, scratch, frame[0], spans[span, 1])
            for k in range(2 * system.n_channels):
                out[span, row, k] = scratch[2 * system.first_rate + k]
