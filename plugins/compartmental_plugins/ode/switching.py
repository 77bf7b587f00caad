"""Hold each condition on the state at one value for a whole step, so that rates stay smooth in it.

A condition's *margin* is the difference of its two sides. The path *slides* along a threshold if
the rates on both sides push it back there. Several conditions may share a threshold, as `X > 2` and
`X < 2` do; the first of them stands for it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from compartmental.native import (
    Discontinuities,
    FloatRows,
    Floats,
    Integers,
    Record,
    System,
    kernel,
    recompute,
)
from compartmental.plugin import Network
from compartmental_plugins.ode.workspace import OdeWorkspace, Scalars

NONE, ALL = -1, -2
NODES = np.array([0, 1e-6, *np.arange(1, 8) / 8, 1 - 1e-6, 1])
"""Where in a step to look at the conditions. The close pairs show which way a margin is heading."""
INSTANT = 1e-9
"""A span that is next to nothing, as a share of the time."""
_MOST_REPEATS, _MOST_THRESHOLDS = 4, 1000


@dataclass(frozen=True, eq=False)
class Conditions(Record):
    """The arrays from `held` to `samples` have a column for each condition that is held."""

    slots: Integers  # where the frame has its value
    margin_slots: Integers  # and its margin; -1 for a rounding
    held: Floats  # its value during the step
    other: Floats  # its value beyond the threshold that it slides along; otherwise `held`
    margin: Floats  # at the last break, with the sign that suits `held`
    slack: Floats  # a margin within which it is ignored, because the path has slid along it
    turned_at: Floats
    repeats: Floats  # how many times in a row it has turned within an `INSTANT`
    held_derivative: Floats  # while it slides, how fast the margin changes on the held side
    other_derivative: Floats  # and on the other
    held_margin: Floats  # scratch space
    threshold: (
        Integers  # the condition that stands for the threshold that it slides along, or `NONE`
    )
    samples: FloatRows  # the margins at the `NODES`
    thresholds: Integers  # those being slid along, oldest first
    effects: FloatRows  # for each of those, what its other side adds to the derivatives
    equations: (
        FloatRows  # and what the other side of every one adds to the derivative of its margin
    )
    followers: Integers  # the computed slots that are not held, in order
    tables: Integers  # the slots of the model's tables
    change: Floats  # how fast each slot of the frame moves


def new_conditions(network: Network, jumps: Discontinuities, frame_size: int) -> Conditions | None:
    if not len(jumps.conditions):
        return None
    is_held = _reads_smooth_values(network, jumps)
    held = jumps.conditions[is_held]
    count = len(held)
    slots = network.computed_slots
    room = min(count, _MOST_THRESHOLDS)
    floats = ["held", "other", "margin", "slack", "turned_at", "repeats"]
    floats += ["held_derivative", "other_derivative", "held_margin"]
    return Conditions(
        slots=held,
        margin_slots=jumps.margins[is_held],
        **{name: np.zeros(count) for name in floats},
        threshold=np.zeros(count, np.int64),
        samples=np.zeros((len(NODES), count)),
        thresholds=np.zeros(room, np.int64),
        effects=np.zeros((room, network.n_states + network.n_channels)),
        equations=np.zeros((room, room)),
        followers=slots[~np.isin(slots, held)],
        tables=jumps.tables,
        change=np.zeros(frame_size),
    )


def _reads_smooth_values(network: Network, jumps: Discontinuities) -> Floats:
    """Whether to hold each condition. One that reads only other conditions, as
    `(A > 0) + (B > 0) == 2` does, follows from them and is not held."""
    reads = network.reads
    # For each slot: whether it depends on a value that moves smoothly, and on a condition.
    sources = np.zeros((reads.shape[0], 2), bool)
    sources[:, 0] = True
    sources[network.computed_slots, 0] = sources[network.setting_slots, 0] = False
    sources[jumps.conditions, 1] = True
    while True:
        found = (reads @ sources) > sources
        found[jumps.conditions] = found[jumps.time_conditions] = False
        if not found.any():
            smooth, stepped = (reads @ sources)[jumps.conditions].T
            return smooth | ~stepped
        sources |= found


@kernel(inline=True)
def forget(conditions: Conditions) -> None:
    for k in range(len(conditions.held)):
        conditions.held[k] = conditions.other[k] = conditions.margin[k] = conditions.slack[k] = 0
        conditions.turned_at[k] = 0
        conditions.repeats[k] = 0
        conditions.threshold[k] = NONE


@kernel(inline=True)
def differs(a: float, b: float) -> bool:
    """Unlike `!=`, false for a NaN."""
    return a < b or a > b


@kernel(inline=True)
def margin_of(conditions: Conditions, frame: Floats, k: int) -> float:
    """A condition's margin in a frame, or its derivative in `Conditions.change`. A rounding has
    none: 0."""
    slot = conditions.margin_slots[k]
    return frame[slot] if slot >= 0 else 0.0


@kernel(inline=True)
def side_of(conditions: Conditions, k: int) -> float:
    """The sign of a condition's margin while it has the value that is held."""
    return math.copysign(1.0, conditions.margin[k])


@kernel(inline=True)
def is_ignored(conditions: Conditions, k: int, margin: float) -> bool:
    return conditions.slack[k] > 0 and abs(margin) <= conditions.slack[k]


@kernel(inner=True)
def hold(system: System, work: OdeWorkspace, conditions: Conditions, flipped: int) -> None:
    """Give the conditions of a fresh frame their held values; but give those that slide along the
    threshold `flipped` (or `NONE`, or `ALL`) the values on its other side."""
    frame = work.frame
    changed = False
    for k in range(len(conditions.held)):
        flips = conditions.threshold[k] != NONE and flipped in (ALL, conditions.threshold[k])
        value = conditions.other[k] if flips else conditions.held[k]
        if differs(frame[conditions.slots[k]], value):
            frame[conditions.slots[k]] = value
            changed = True
    if changed:
        for slot in conditions.followers:
            recompute(system, frame, slot)


@kernel(inline=True)
def limit_slack(work: OdeWorkspace, ode: Scalars, conditions: Conditions) -> None:
    """At a break in a sliding path: its conditions keep their values while their margins stay
    small."""
    for k, lead in enumerate(conditions.threshold):
        if lead != NONE:
            error = (
                ode.rtol
                * ode.h
                * abs(conditions.held_derivative[lead] - conditions.other_derivative[lead])
            )
            conditions.slack[k] = (
                (1 + 1e-6) * abs(margin_of(conditions, work.frame, k)) + error + 1e-300
            )


@kernel(inline=True)
def pass_equalities(work: OdeWorkspace, conditions: Conditions) -> bool:
    """Hold as met each `==` whose sides have just passed each other. False if there is none."""
    found = False
    for k in range(len(conditions.held)):
        before = conditions.margin[k]
        margin = margin_of(conditions, work.frame, k)
        unmoved = work.frame[conditions.slots[k]] == conditions.held[k] and not conditions.slack[k]
        is_close = abs(margin) < 1e-6 * max(abs(before), abs(conditions.samples[-1, k]))
        if unmoved and is_close and margin / before < 0:
            conditions.held[k] = 1 - conditions.held[k]
            found = True
    return found


@kernel(inline=True)
def adopt(work: OdeWorkspace, ode: Scalars, conditions: Conditions, may_slide: bool) -> bool:
    """Hold the conditions as a fresh frame has them. With `may_slide`, those that have turned keep
    their old value as `other`. False if one of them keeps turning as time stands still."""
    is_settled = True
    for j in range(ode.sliding - 1, -1, -1):
        k = conditions.thresholds[j]
        if not is_ignored(conditions, k, margin_of(conditions, work.frame, k)):
            release(ode, conditions, j, False)
    for k in range(len(conditions.held)):
        value = work.frame[conditions.slots[k]]
        margin = margin_of(conditions, work.frame, k)
        if is_ignored(conditions, k, margin):
            continue
        turned = differs(value, conditions.held[k])
        conditions.other[k] = conditions.held[k] if turned and may_slide else value
        conditions.held[k] = value
        conditions.slack[k] = 0
        conditions.threshold[k] = NONE
        conditions.margin[k] = margin or (-conditions.margin[k] if turned else 0.0)
        if turned and ode.crossed:
            again = ode.t - conditions.turned_at[k] <= INSTANT * (ode.t + 1e-6 * ode.horizon)
            conditions.turned_at[k], conditions.repeats[k] = (
                ode.t,
                conditions.repeats[k] + 1 if again else 0,
            )
            is_settled &= conditions.repeats[k] <= _MOST_REPEATS
    return is_settled


@kernel(inner=True)
def release(ode: Scalars, conditions: Conditions, j: int, swap: bool) -> None:
    """Stop sliding along the `j`th threshold, on the held side or with `swap` on the other."""
    for k in range(len(conditions.held)):
        if conditions.threshold[k] == conditions.thresholds[j]:
            if swap:
                conditions.held[k], conditions.margin[k] = (
                    conditions.other[k],
                    -conditions.margin[k],
                )
            conditions.other[k] = conditions.held[k]
            conditions.threshold[k] = NONE
    ode.sliding -= 1
    for later in range(j, ode.sliding):
        conditions.thresholds[later] = conditions.thresholds[later + 1]
