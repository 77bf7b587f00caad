"""Hold each test of the state at one value for a whole step, so that rates stay smooth in it.

A test's *margin* is the difference of its two sides. The path *slides* along a threshold if the
rates on both sides push it back there. Several tests may share a threshold, as `X > 2` and `X < 2`
do; the first of them stands for it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from compartmental.native import (
    FloatRows,
    Floats,
    IntegerRows,
    Integers,
    Record,
    System,
    kernel,
    recompute,
)
from compartmental.native._bundled import TABLE_SLOT
from compartmental.plugin import Network
from compartmental_plugins.ode.workspace import Array, Scalars, Workspace

SLOT, MARGIN = range(2)
"""Columns of `System.crossings`."""
NONE, ALL = -1, -2
NODES = np.array([0, 1e-6, *np.arange(1, 8) / 8, 1 - 1e-6, 1])
"""Where in a step to look at the tests. The close pairs show which way a margin is heading."""
INSTANT = 1e-9
"""A span that is next to nothing, as a share of the time."""
_MOST_REPEATS, _MOST_THRESHOLDS = 4, 1000


@dataclass(frozen=True, eq=False)
class Tests(Record):
    """The arrays from `held` to `samples` have a column for each row of `slots`."""

    slots: IntegerRows  # the rows of `System.crossings` that are held
    held: Floats  # its value during the step
    other: Floats  # its value beyond the threshold that it slides along; otherwise `held`
    margin: Floats  # at the last break, with the sign that suits `held`
    slack: Floats  # a margin within which it is ignored, because the path has slid along it
    turned_at: Floats
    repeats: Floats  # how many times in a row it has turned within an `INSTANT`
    held_slope: Floats  # while it slides, how fast the margin changes on the held side
    other_slope: Floats  # and on the other
    held_margin: Floats  # scratch space
    threshold: Integers  # the test that stands for the threshold that it slides along, or `NONE`
    samples: FloatRows  # the margins at the `NODES`
    thresholds: Integers  # those being slid along, oldest first
    effects: FloatRows  # for each of those, what its other side adds to the slopes
    equations: FloatRows  # and what the other side of every one adds to the slope of its margin
    followers: Integers  # the computed slots that are not held, in order
    change: Floats  # how fast each slot of the frame moves


def new_tests(network: Network, system: System) -> Tests | None:
    if not len(system.crossings):
        return None
    held = _reading_smooth_values(network, system)
    count = len(held)
    slots, room = network.computed_slots, min(count, _MOST_THRESHOLDS)
    floats = ["held", "other", "margin", "slack", "turned_at", "repeats"]
    floats += ["held_slope", "other_slope", "held_margin"]
    return Tests(
        slots=held,
        **{name: np.zeros(count) for name in floats},
        threshold=np.zeros(count, np.int64),
        samples=np.zeros((len(NODES), count)),
        thresholds=np.zeros(room, np.int64),
        effects=np.zeros((room, network.n_states + network.n_channels)),
        equations=np.zeros((room, room)),
        followers=slots[~np.isin(slots, held[:, SLOT])],
        change=np.zeros(system.size),
    )


def _reading_smooth_values(network: Network, system: System) -> Array:
    """The tests to hold: not those, like `(A > 0) + (B > 0) == 2`, that read only other tests."""
    tests, reads = system.crossings[:, SLOT], network.reads
    sources = np.zeros((system.size, 2), bool)  # smooth values, and tests
    sources[system.first_state : system.first_state + system.n_states + system.totals[0] - 1, 0] = 1
    sources[[0, *system.series[:, TABLE_SLOT]], 0] = sources[tests, 1] = True
    while True:
        found = (reads @ sources) > sources
        found[tests] = found[system.switches] = False
        if not found.any():
            smooth, stepped = (reads @ sources)[tests].T
            return system.crossings[smooth | ~stepped]
        sources |= found


@kernel(inline=True)
def forget(tests: Tests) -> None:
    for k in range(len(tests.held)):
        tests.held[k] = tests.other[k] = tests.margin[k] = tests.slack[k] = 0
        tests.turned_at[k], tests.repeats[k], tests.threshold[k] = 0, 0, NONE


@kernel(inline=True)
def differs(a: float, b: float) -> bool:
    """Unlike `!=`, false for a NaN."""
    return a < b or a > b


@kernel(inline=True)
def margin_of(tests: Tests, frame: Floats, k: int) -> float:
    """A test's margin in a frame, or its slope in `Tests.change`. A rounding has none: 0."""
    slot = tests.slots[k, MARGIN]
    return frame[slot] if slot >= 0 else 0.0


@kernel(inline=True)
def side_of(tests: Tests, k: int) -> float:
    """The sign of a test's margin while it has the value that is held."""
    return math.copysign(1.0, tests.margin[k])


@kernel(inline=True)
def is_ignored(tests: Tests, k: int, margin: float) -> bool:
    return tests.slack[k] > 0 and abs(margin) <= tests.slack[k]


@kernel(inner=True)
def hold(system: System, work: Workspace, tests: Tests, flipped: int) -> None:
    """Give the tests of a fresh frame their held values; but give those that slide along the
    threshold `flipped` (or `NONE`, or `ALL`) the values on its other side."""
    frame, changed = work.frame, False
    for k in range(len(tests.held)):
        flips = tests.threshold[k] != NONE and flipped in (ALL, tests.threshold[k])
        value = tests.other[k] if flips else tests.held[k]
        if differs(frame[tests.slots[k, SLOT]], value):
            frame[tests.slots[k, SLOT]], changed = value, True
    if changed:
        for slot in tests.followers:
            recompute(system, frame, slot)


@kernel(inline=True)
def limit_slack(work: Workspace, ode: Scalars, tests: Tests) -> None:
    """At a break in a sliding path: its tests keep their values while their margins stay small."""
    for k, lead in enumerate(tests.threshold):
        if lead != NONE:
            error = ode.rtol * ode.h * abs(tests.held_slope[lead] - tests.other_slope[lead])
            tests.slack[k] = (1 + 1e-6) * abs(margin_of(tests, work.frame, k)) + error + 1e-300


@kernel(inline=True)
def pass_equalities(work: Workspace, tests: Tests) -> bool:
    """Hold as met each `==` whose sides have just passed each other. False if there is none."""
    found = False
    for k in range(len(tests.held)):
        before, margin = tests.margin[k], margin_of(tests, work.frame, k)
        unmoved = work.frame[tests.slots[k, SLOT]] == tests.held[k] and not tests.slack[k]
        is_close = abs(margin) < 1e-6 * max(abs(before), abs(tests.samples[-1, k]))
        if unmoved and is_close and margin / before < 0:
            tests.held[k], found = 1 - tests.held[k], True
    return found


@kernel(inline=True)
def adopt(work: Workspace, ode: Scalars, tests: Tests, may_slide: bool) -> bool:
    """Hold the tests as a fresh frame has them. With `may_slide`, those that have turned keep their
    old value as `other`. False if one of them keeps turning as time stands still."""
    calm = True
    for j in range(ode.sliding - 1, -1, -1):
        k = tests.thresholds[j]
        if not is_ignored(tests, k, margin_of(tests, work.frame, k)):
            release(ode, tests, j, False)
    for k in range(len(tests.held)):
        value, margin = work.frame[tests.slots[k, SLOT]], margin_of(tests, work.frame, k)
        if is_ignored(tests, k, margin):
            continue
        turned = differs(value, tests.held[k])
        tests.other[k] = tests.held[k] if turned and may_slide else value
        tests.held[k], tests.slack[k], tests.threshold[k] = value, 0, NONE
        tests.margin[k] = margin or (-tests.margin[k] if turned else 0.0)
        if turned and ode.crossed:
            again = ode.t - tests.turned_at[k] <= INSTANT * (ode.t + 1e-6 * ode.horizon)
            tests.turned_at[k], tests.repeats[k] = ode.t, tests.repeats[k] + 1 if again else 0
            calm &= tests.repeats[k] <= _MOST_REPEATS
    return calm


@kernel(inner=True)
def release(ode: Scalars, tests: Tests, j: int, swap: bool) -> None:
    """Stop sliding along the `j`th threshold, on the held side or with `swap` on the other."""
    for k in range(len(tests.held)):
        if tests.threshold[k] == tests.thresholds[j]:
            if swap:
                tests.held[k], tests.margin[k] = tests.other[k], -tests.margin[k]
            tests.other[k], tests.threshold[k] = tests.held[k], NONE
    ode.sliding -= 1
    for later in range(j, ode.sliding):
        tests.thresholds[later] = tests.thresholds[later + 1]
