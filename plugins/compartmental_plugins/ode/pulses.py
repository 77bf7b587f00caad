"""Notice a narrow feature of time, such as a smooth pulse, that a step's samples may all miss."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from compartmental.native import (
    Discontinuities,
    Floats,
    Integers,
    Record,
    System,
    bound,
    kernel,
    move_to,
)
from compartmental.plugin import Network
from compartmental_plugins.ode.rhs import load
from compartmental_plugins.ode.workspace import NEXT, NOW, OdeWorkspace, Scalars

_NOT_SHRUNK = 0.85
_HALVINGS = 6


@dataclass(frozen=True, eq=False)
class Pulses(Record):
    slots: Integers  # the rates and margins that move with time
    weights: Floats  # for each, the inverse of the smallest excursion that matters
    trends: Floats  # for each, how far apart its values at the two ends of the step are


def new_pulses(network: Network, system: System, jumps: Discontinuities) -> Pulses | None:
    slots, rates = system.timed, network.rate_slots
    is_rate = (slots >= rates.start) & (slots < rates.stop) & system.drifts
    slots = slots[is_rate | np.isin(slots, jumps.margins)]
    return Pulses(slots, np.zeros(len(slots)), np.zeros(len(slots))) if len(slots) else None


@kernel(inline=True)
def safe_end(system: System, work: OdeWorkspace, ode: Scalars, pulses: Pulses) -> float:
    """The end of the step, or an earlier time to which it must be cut back.

    A rate's *excess* is how much wider its bounds are than its change over the span. Halving the
    span shrinks an excess that comes from curvature or from loose bounds, but not one from a pulse.
    """
    low = ode.t
    high = min(ode.reached, ode.last)
    _weigh(system, work, ode, pulses, high)
    length = high - low
    stalls = 0
    halvings = 0
    excess = _excess(system, work, pulses, low, high, 1.0)
    while excess > 1 and (stalls or halvings < _HALVINGS) and high - low > 1e-13 * ode.reached:
        middle = (low + high) / 2
        share = (high - low) / 2 / length
        early = _excess(system, work, pulses, low, middle, share)
        late = _excess(system, work, pulses, middle, high, share)
        stays = math.inf > max(early, late) > _NOT_SHRUNK * excess
        if stalls >= 2 and not stays:
            break
        stalls = stalls + 1 if stays else 0
        halvings = halvings + 1
        if early > _NOT_SHRUNK * (excess if stays else late):
            high, excess = middle, early
        else:
            low, excess = middle, late
    if stalls < 2:
        return ode.reached
    return low if low > ode.t else high


@kernel(inline=True)
def _weigh(system: System, work: OdeWorkspace, ode: Scalars, pulses: Pulses, end: float) -> None:
    frame = work.frame
    load(system, work, ode.t, NOW, True)
    for k, slot in enumerate(pulses.slots):
        pulses.trends[k], pulses.weights[k] = frame[slot], 2 / (abs(frame[slot]) + 1e-150)
        if slot < system.first_rate + system.n_channels:
            count = system.n_states + slot - system.first_rate
            allowed = ode.rtol * abs(work.y[NEXT, count]) + work.scale[count]
            pulses.weights[k] = (end - ode.t) / allowed
    move_to(system, frame, end)
    for k, slot in enumerate(pulses.slots):
        pulses.trends[k] = abs(frame[slot] - pulses.trends[k]) + 1e-14 * abs(frame[slot])


@kernel(inner=True)
def _excess(
    system: System, work: OdeWorkspace, pulses: Pulses, start: float, end: float, share: float
) -> float:
    bound(system, work.frame, work.bounds, start, end)
    worst = 0.0
    for k, slot in enumerate(pulses.slots):
        width = work.bounds[2 * slot + 1] - work.bounds[2 * slot]
        worst = max(worst, pulses.weights[k] * (width - share * pulses.trends[k]))
    return worst
