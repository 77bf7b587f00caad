"""The layout of runs in lockstep, and the loops that advance them by one event at a time.

One flat array holds a row of `LANES` numbers for each quantity, and a column, or lane, for each
run. Every offset is a constant, so LLVM can prove that lanes are independent and vectorise across
them. Without fast-math a vector does what a scalar does, so a run's bits do not depend on its lane.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from compartmental.native import Floats, Integers, kernel, next_words, select, track
from compartmental.native._bundled import (
    VECTOR_WIDTH,
    bits_of_float,
    float_of_bits,
    minus_log,
    uniform_of_bits,
)

to_int: Any = np.int64
"""For kernels, where `int` is a function that has to be compiled."""

LANES = 64
"""No more than the bits of a mask."""

TIME, CHOSEN, PAUSE_AT, PEAK, PEAK_TIME, DURATION = (LANES * row for row in range(6))
"""Channel `CHOSEN` has yet to fire, at `TIME`: the states are those before it, as outputs need.
The lane needs service once `TIME` passes `PAUSE_AT`."""
WAIT, PICK, DRAWN, STREAM = (LANES * row for row in range(6, 10))
"""An exponential and a uniform number, the uniform for the next `WAIT`, and four rows of words."""
ROW, SHOWN, HOLDS_UNTIL = (LANES * row for row in range(13, 16))
"""The run's row of the results, the number of its next output, and when its inputs expire."""
LEVEL, FLOOR, STORED_ROW = (LANES * row for row in range(16, 19))
"""A candidate that falls between the bounds of its rate is *undecided*: it fires if the exact rate
is above `LEVEL`. For any other candidate `LEVEL` is negative. A lane halts if the lower bound of a
rate is under `FLOOR`. `STORED_ROW` is the row of the `FrameStore` that holds the run's frame."""
MODEL = LANES * 19
"""From here on: the states, the count of each channel, the inputs and the constants."""

NOTHING, HALTED, FAILED = -1.0, -2.0, -3.0
"""In place of a channel. A lane halts when a trigger has turned, or a rate may be bad."""
SWEEPS, PAUSE, DUE = range(3)
"""The tally: sweeps made, the number at which to return, and a mask of the lanes that are due."""


Marks = tuple[float, ...]
"""A choice of channel: for each channel, 1 if the chosen one is that or a later one, else 0."""


# Each model's own code takes the place of these three.
def marks_of(chosen: float) -> Marks:
    raise NotImplementedError


def fire(lanes: Floats, lane: int, marks: Marks) -> None:
    raise NotImplementedError


def choose(lanes: Floats, lane: int) -> tuple[float, float, bool, float, Marks, bool]:
    """The number infected, the total rate, whether the lane may go on, the next channel as a
    number and as marks, and whether it is undecided."""
    raise NotImplementedError


@kernel(inline=True)
def _draw(lanes: Floats, lane: int) -> None:
    first = STREAM + lane
    second = STREAM + LANES + lane
    third, fourth = STREAM + 2 * LANES + lane, STREAM + 3 * LANES + lane
    a, b = bits_of_float(lanes[first]), bits_of_float(lanes[second])
    c, d = bits_of_float(lanes[third]), bits_of_float(lanes[fourth])
    pick, a, b, c, d = next_words(a, b, c, d)
    drawn, a, b, c, d = next_words(a, b, c, d)
    lanes[first], lanes[second] = float_of_bits(a), float_of_bits(b)
    lanes[third], lanes[fourth] = float_of_bits(c), float_of_bits(d)
    lanes[PICK + lane], lanes[DRAWN + lane] = uniform_of_bits(pick), uniform_of_bits(drawn)


@kernel(inline=True)
def _move_on(
    lanes: Floats, lane: int, infected: float, total: float, goes_on: bool, chosen: float
) -> bool:
    """Note the state, and set the time of the next candidate. Returns whether the lane is due."""
    t = lanes[TIME + lane]
    lanes[PEAK + lane], lanes[PEAK_TIME + lane], lanes[DURATION + lane] = track(
        lanes[PEAK + lane], lanes[PEAK_TIME + lane], lanes[DURATION + lane], t, infected
    )
    t += select(goes_on, lanes[WAIT + lane] / abs(total), 0.0)
    lanes[TIME + lane] = t
    lanes[CHOSEN + lane] = select(goes_on, chosen, HALTED)
    return (t > lanes[PAUSE_AT + lane]) | ~goes_on


def sweep(lanes: Floats, unused: Floats, tally: Integers, busy: int) -> None:
    """Advance the first `busy` lanes, until one is due."""
    # Lanes run in complete vectors. Part of one would fall to scalar code, three times as slow.
    width = (busy + (VECTOR_WIDTH - 1)) & -VECTOR_WIDTH
    due = 0
    sweeps = tally[SWEEPS]
    while due == 0 and sweeps < tally[PAUSE]:
        # The processor overlaps three short loops better than one long one, and two of them stay
        # vectorised when a rate calls a function such as exp. Logarithms are taken a sweep ahead.
        for lane in range(width):
            _draw(lanes, lane)
        for lane in range(width):
            fire(lanes, lane, marks_of(lanes[CHOSEN + lane]))
            infected, total, goes_on, chosen, _, is_undecided = choose(lanes, lane)
            is_due = _move_on(lanes, lane, infected, total, goes_on, chosen)
            due |= to_int(is_due | is_undecided) << lane
        for lane in range(width):
            lanes[WAIT + lane] = minus_log(lanes[DRAWN + lane])
        due &= ~(-2 << (busy - 1))
        sweeps += 1
    tally[SWEEPS], tally[DUE] = sweeps, due


def sweep_one(lanes: Floats, unused: Floats, tally: Integers, busy: int) -> None:
    """The same for the first lane alone, whose numbers then stay in the processor's registers.

    Each event waits for the one before, so the marks go straight from one to the next.
    """
    due = False
    sweeps = tally[SWEEPS]
    pause = tally[PAUSE]
    fire(lanes, 0, marks_of(lanes[CHOSEN]))
    while True:
        _draw(lanes, 0)
        infected, total, goes_on, chosen, marks, is_undecided = choose(lanes, 0)
        due = _move_on(lanes, 0, infected, total, goes_on, chosen) | is_undecided
        lanes[WAIT] = minus_log(lanes[DRAWN])
        sweeps += 1
        if due or sweeps >= pause:
            break
        fire(lanes, 0, marks)
    tally[SWEEPS], tally[DUE] = sweeps, due
