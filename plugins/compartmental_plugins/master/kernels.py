"""The inner loops: one span of uniformisation, and what must be asked of every state."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from compartmental import native
from compartmental.native import Floats, Integers, Record, StateTable, System, kernel
from compartmental.native._bundled import next_kink

DONE, NO_ROOM, TOO_FAST = range(3)
DROPPED, ESCAPED, FASTEST, UPDATES, TICKS, COUNTS = range(6)
"""Places in `Scratch.tally`. From `COUNTS` on it holds the expected firings of each channel."""


@dataclass(frozen=True, eq=False)
class Scratch(Record):
    """All but `tally` have a place for every row of one table of states."""

    epochs: Integers  # the epoch in which the state's rates were computed
    exits: Floats  # their sum
    mass: Floats  # the law after the ticks so far
    spare: Floats
    dwell: Floats  # the expected number of ticks spent in the state
    law: Floats  # the result
    tally: Floats


@kernel
def uniformise(
    system: System,
    table: StateTable,
    frame: NDArray,
    work: Scratch,
    start: NDArray,
    ticks: NDArray,
    settings: tuple[float, float, int],
    control: NDArray,
) -> int:
    """Advance the law `start` by the ticks of a Poisson clock (Jensen 1953), following only states
    above the floor (Mateescu, Wolf, Didier and Henzinger 2010). Every term is non-negative.

    Row k of `ticks` is the chance of k ticks, and of more. `settings` are the clock's rate, which
    no likely state's total rate may pass, the floor and the epoch.
    """
    mass, following, tally, (pace, floor, epoch) = work.mass, work.spare, work.tally, settings
    for state in range(table.count[0]):
        mass[state] = start[state] if state < len(start) else 0.0
        following[state] = work.dwell[state] = work.law[state] = 0
    for k in range(len(tally)):
        tally[k] = 0
    for k in range(len(ticks)):
        # Late ticks have little weight left, so they can drop far likelier states.
        least, tally[TICKS] = floor / (ticks[k, 0] + ticks[k, 1]), k + 1
        state = _tick(table, work, mass, following, 0, ticks[k], (pace, least, epoch))
        while state < table.count[0]:
            if not native.expand(system, table, frame, state):
                return NO_ROOM
            work.epochs[state], work.exits[state] = epoch, 0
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
    work: Scratch,
    mass: NDArray,
    following: NDArray,
    first: int,
    chances: NDArray,
    settings: tuple[float, float, int],
) -> int:
    """Move the probability of one tick, up to the first state whose rates are not yet known.

    Unsigned indices spare the checks for negative ones. What passes a limit goes to the table's
    last row, which is never a state, so that there is no branch.
    """
    rates, targets, law, dwell = table.rates, table.targets, work.law, work.dwell
    epochs, exits, (pace, least, epoch) = work.epochs, work.exits, settings
    weight, beyond, tick = chances[0], chances[1], 1 / pace
    dropped, fastest, active, stop = 0.0, work.tally[FASTEST], 0, table.count[0]
    sink = np.uint64(len(following) - 1)
    for state in range(np.uint64(first), np.uint64(stop)):
        here = mass[state]
        if here < least:
            dropped += here
        elif epochs[state] != epoch:
            stop = np.int64(state)
            break
        else:
            leaving, per_rate = exits[state], here * tick
            fastest, active = max(fastest, leaving), active + 1
            law[state] += weight * here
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
    """The first time at which a rate or its slope jumps in any of these states."""
    for row in range(len(states)):
        load(system, frame, states, row)
        until = next_kink(system, frame, scratch, until, True)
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
