"""The times at which functions of time alone jump, found once for all evaluations."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from compartmental.compiler.network import Network, structure_of, written_frame
from compartmental.compiler.phases.instructions import NoGradient
from compartmental.expressions.evaluation import Array
from compartmental.native.jit.kernel import kernel
from compartmental.native.model.frames import refresh
from compartmental.native.model.linking import system_of
from compartmental.native.model.stops import next_stop
from compartmental.native.model.system import System

_MOST_JUMPS = 100_000


def jump_times(network: Network, names: Sequence[str], horizon: float) -> Array:
    """When any slot of these blocks changes. They must not depend on events or on the state."""
    system, frame = system_of(network), written_frame(network)
    slots = structure_of(network).program.slots_of(names)
    times = np.empty(_MOST_JUMPS)
    count = _find(
        system, frame, np.zeros(3 * len(frame)), slots, np.zeros(len(slots)), horizon, times
    )
    if count == _MOST_JUMPS:
        raise NoGradient(f"a formula jumps over {_MOST_JUMPS:,} times")
    return times[:count]


@kernel(compact=True)
def _find(
    system: System,
    frame: Array,
    bounds: Array,
    slots: Array,
    before: Array,
    horizon: float,
    times: Array,
) -> int:
    count = 0
    while count < len(times):
        refresh(system, frame)
        has_changed = False
        for k in range(len(slots)):
            has_changed |= frame[slots[k]] != before[k]
            before[k] = frame[slots[k]]
        if has_changed and frame[0] > 0:
            times[count] = frame[0]
            count += 1
        if frame[0] >= horizon:
            break
        frame[0] = next_stop(system, frame, bounds, horizon, False)
    return count
