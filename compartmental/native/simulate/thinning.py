"""Windows of time for thinning (Lewis and Shedler 1979), where rates drift with time.

Interval arithmetic bounds each rate over a window. Candidates arrive at the upper bound, and one is
accepted with probability rate / bound. Most fall under the lower bound, and need no rate at all
(Thanh and Priami 2015). Only those that fall between the two bounds need the exact rate.
"""

from __future__ import annotations

import math

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.native.jit.kernel import kernel
from compartmental.native.model.frames import can_fire
from compartmental.native.model.stops import bound, next_stop
from compartmental.native.model.system import System
from compartmental.native.simulate.runs import WINDOW, Run

_FINEST_DIP = 1e-3
"""A rate that might be negative is looked at this often, as a fraction of the time so far."""


@kernel(inner=True)
def open_window(system: System, run: Run, channels: Array, doubts: float, finest: float) -> float:
    """Bound the rates at the present state, over a window from now in which the bounds are close.

    The window ends at the next stop or sooner. It does not depend on the horizon or the outputs.

    Args:
        system: The model.
        run: Its frame must be fresh. Afterwards `run.bounds` holds the least and the greatest value
            of each rate, and of each slot that depends on time, at `2 * slot` and the next.
        channels: Those whose bounds must be close.
        doubts: How many candidates may be expected between the two bounds.
        finest: The shortest window. One this short, or one float wide, may have infinite bounds.

    Returns:
        The end of the window.
    """
    frame = run.frame
    bounds = run.bounds
    width = run.row[WINDOW]
    now = frame[0]
    end = next_stop(system, frame, bounds, max(now + width, np.nextafter(now, math.inf)), False)
    for slot in range(system.first_rate, system.first_rate + system.n_channels):
        bounds[2 * slot] = bounds[2 * slot + 1] = frame[slot]
    while True:
        # What jumps at the end has its new value there, which is no part of this window.
        bound(system, frame, bounds, now, np.nextafter(end, now))
        gap, total, never_negative = 0.0, 0.0, True
        for channel in channels:
            if can_fire(system, frame, channel):
                slot = system.first_rate + channel
                least = bounds[2 * slot]
                most = max(bounds[2 * slot + 1], 0.0)
                gap = gap + most - max(least, 0.0)
                total = total + most
                never_negative &= least >= 0
        expected = gap * (end - now)
        middle = now + (end - now) / 2
        is_close = expected <= doubts and total < math.inf
        is_close &= never_negative or end - now <= _FINEST_DIP * now + 1e-9
        if is_close or not now + finest < middle < end:
            grows = expected <= doubts / 4 and width < 1e300
            run.row[WINDOW] = max(2 * width if grows else width, end - now)
            return float(end)
        end = middle
        width = middle - now
