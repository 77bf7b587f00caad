"""The state of a run: in progress on a thread (`Run`), or at rest as a value (`Runs`).

Either is a row of floats: a short header, the count of each channel, and then the frame.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.native.jit.intrinsics import select
from compartmental.native.jit.kernel import kernel
from compartmental.native.jit.records import Floats, Record, Words, private
from compartmental.native.model.events import fire_random_events, moved_in
from compartmental.native.model.system import System
from compartmental.native.random.streams import start_stream

PEAK, PEAK_TIME, DURATION, STATUS, CARRY, WINDOW, CHECKED, STREAM = range(8)
"""The header. `WINDOW` is the width that thinning tries first; see `triggers_checked` too."""
HEADER = STREAM + 4
VALID, FRAME_ERROR, TOO_MANY_EVENTS, TOO_MANY_STEPS, UNCOUNTABLE, OVERSHOT, GAVE_UP = range(7)
"""The status of a run. `FRAME_ERROR` is an error that `raise_fault` reports. A step's own reasons
to give up are numbered from `GAVE_UP`."""


@dataclass(frozen=True, eq=False)
class Run(Record):
    """The run in progress on one thread, as a step sees it."""

    frame: Floats
    """The time in slot 0, then the parameters, states, rates and the memory of events."""
    counts: Floats
    """How often each channel has fired."""
    stream: Words
    """The run's random stream, for `uniform` and the other samplers."""
    carry: Floats
    """One number that a step may leave for the next. It is 0 at the first step of a run or of an
    `advance`, and after a stop or an event: what a step keeps in its workspace is then stale."""
    rates: Floats
    """Scratch space, one for each channel."""
    bounds: Floats
    """Scratch space for `bound` and `next_stop`."""
    epidemic: Floats
    """The peak, its time and the duration so far."""
    until: float
    """The horizon."""
    row: Floats = field(default_factory=lambda: np.zeros(HEADER))
    """All of its state, as a row of `Runs` holds it. The fields above are views of it."""

    @classmethod
    def of(cls, system: System, until: float) -> Run:
        """Make room for a run of `system` with the horizon `until`.

        Returns:
            A run whose `row` is yet to be filled.
        """
        row = private(HEADER + system.n_channels + system.size)
        first = HEADER + system.n_channels
        return cls(
            frame=row[first:],
            counts=row[HEADER:first],
            stream=row[STREAM:HEADER].view(np.uint64),
            carry=row[CARRY : CARRY + 1],
            rates=private(system.n_channels),
            bounds=private(3 * system.size),
            epidemic=row[PEAK : DURATION + 1],
            until=until,
            row=row,
        )


@dataclass(frozen=True, eq=False)
class Runs:
    """The complete state of some runs, from `Stepper.start`. It can be copied and pickled.

    `runs[2:5]` shares its memory with `runs`, and `runs[[0, 0, 3]]` is a copy.
    """

    rows: Array
    """One row of floats for each run."""
    n_channels: int

    @classmethod
    def at(cls, frames: Array, n_channels: int) -> Runs:
        """Make runs of `n_channels` channels that stand at some `frames`.

        Returns:
            Runs with no counts, and as yet no streams.
        """
        rows = np.zeros((len(frames), HEADER + n_channels + frames.shape[1]))
        rows[:, PEAK] = -1
        rows[:, DURATION] = math.nan
        rows[:, WINDOW] = 1
        rows[:, HEADER + n_channels :] = frames
        return cls(rows, n_channels)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> Runs:
        return Runs(np.ascontiguousarray(np.atleast_2d(self.rows[index])), self.n_channels)

    @property
    def frames(self) -> Array:
        """Runs by slots. Parameters and states may be changed between two advances."""
        return self.rows[:, HEADER + self.n_channels :]

    @property
    def counts(self) -> Array:
        """Runs by channels: how often each has fired."""
        return self.rows[:, HEADER : HEADER + self.n_channels]

    @property
    def streams(self) -> Array:
        """Runs by the four words of their random streams."""
        return self.rows[:, STREAM:HEADER].view(np.uint64)

    @property
    def failed(self) -> Array:
        """For each run, whether it has stopped with an error, which `Stepper.error` gives."""
        return self.rows[:, STATUS] != VALID

    def reseed(self, seed: int, first_run: int = 0) -> None:
        """Give each run a new stream, so that copies of one run diverge.

        Args:
            seed: From 0 to 2^63 - 1.
            first_run: The number of the first of these runs.
        """
        _start_streams(self.rows.view(np.uint64), seed, first_run)


@kernel(compact=True)
def _start_streams(words: Array, seed: int, first_run: int) -> None:
    for row in range(len(words)):
        start_stream(words[row, STREAM:HEADER], seed, first_run + row)


@kernel(inline=True)
def track(
    peak: float, peak_time: float, duration: float, t: float, infected: float
) -> tuple[float, float, float]:
    """Follow the epidemic quantities along a path. It does not branch, so loops over it vectorise.

    Args:
        peak: The most infected so far; negative before the first call.
        peak_time: When that was first reached.
        duration: When nobody was first infected, or NaN.
        t: The time now.
        infected: The number infected now.

    Returns:
        The new `peak`, `peak_time` and `duration`.
    """
    higher = infected > peak
    ends = (infected <= 0) & (duration != duration)
    # Without `+ 0.0` LLVM makes these into masked stores, which are slow on AMD.
    return (
        select(higher, infected, peak + 0.0),
        select(higher, t, peak_time + 0.0),
        select(ends, t, duration + 0.0),
    )


@kernel(inline=True)
def observe(run: Any, t: float, infected: float) -> None:
    """Note the number infected. The stepper does so after each step; a step may do it more often.

    Args:
        run: The `Run` in progress, or a `Case`.
        t: The time, no earlier than that of the last call.
        infected: The number infected at that time.
    """
    seen = run.epidemic
    seen[PEAK], seen[PEAK_TIME], seen[DURATION] = track(
        seen[PEAK], seen[PEAK_TIME], seen[DURATION], t, infected
    )


@kernel(inline=True)
def fire_due_events(
    system: System, frame: Array, epidemic: Array, whole: bool, stream: Array
) -> int:
    """Fire the events that are due, and start the duration again if they seed an outbreak.

    Any event at time 0 may bring the first cases. Later, only a move into the infected
    compartments does. Returns the number of events fired, or -1 if one fails.
    """
    seeded = moved_in(system, frame)
    fired = fire_random_events(system, frame, whole, stream)
    if frame[0] == 0 or moved_in(system, frame) > seeded:
        epidemic[DURATION] = math.nan
    return fired


@kernel(inline=True)
def give_up(run: Run, reason: int) -> None:
    """End a run with an error of the backend's own. The step should then return.

    Args:
        run: The run in progress.
        reason: A position in the `reasons` of the `Stepper`.
    """
    run.row[STATUS] = GAVE_UP + reason


@kernel(inline=True)
def triggers_checked(run: Run) -> None:
    """Say that this step of `run` has looked at the triggers after every reaction.

    Otherwise the stepper looks for those that were passed on a straight line between its ends.
    """
    run.row[CHECKED] = True
