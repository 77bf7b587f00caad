"""Find where in a step a test of the state turns, and choose which thresholds to slide along."""

from __future__ import annotations

import math

from compartmental.native import System, kernel, move_to
from compartmental.native._bundled import TABLE_SLOT
from compartmental_plugins.ode import switching
from compartmental_plugins.ode.dense import interpolate
from compartmental_plugins.ode.rhs import load, move_margins, rhs
from compartmental_plugins.ode.switching import NODES, NONE, Tests, differs, margin_of, side_of
from compartmental_plugins.ode.workspace import NOW, SPARE, TRIAL, Scalars, Workspace

NOWHERE = 2.0
_GOLDEN = (math.sqrt(5) - 1) / 2


@kernel(inner=True)
def _has_turned(system: System, work: Workspace, ode: Scalars, tests: Tests, x: float) -> bool:
    """Whether the held tests no longer fit at a fraction of the step. Leaves the margins there."""
    t, turned = min(ode.t + x * (ode.reached - ode.t), ode.last), False
    interpolate(work, x, TRIAL)
    if ode.sliding and rhs(system, work, ode, tests, t, TRIAL, SPARE):
        turned = ode.overdrawn != 0
        for k in tests.thresholds[: ode.sliding]:
            turned |= not _is_trapped(tests, k)
    load(system, work, t, TRIAL, False)
    for k in range(len(tests.held)):
        margin = margin_of(tests, work.frame, k)
        if not switching.is_ignored(tests, k, margin):
            turned |= differs(work.frame[tests.slots[k, switching.SLOT]], tests.held[k])
            turned |= tests.margin[k] != 0 and side_of(tests, k) * margin < 0
    return turned


@kernel(inline=True)
def _is_trapped(tests: Tests, k: int) -> bool:
    """After `rhs`: whether both sides drive the path towards a threshold."""
    return side_of(tests, k) * tests.held_slope[k] < 0 < side_of(tests, k) * tests.other_slope[k]


@kernel(inline=True)
def first_crossing(system: System, work: Workspace, ode: Scalars, tests: Tests) -> float:
    """The fraction of the step at which a test first turns, or `NOWHERE`."""
    samples, low, high = tests.samples, 0.0, NOWHERE
    for j in range(len(NODES)):
        if _has_turned(system, work, ode, tests, NODES[j]) and j:
            high = min(high, NODES[j])
        for k in range(len(tests.held)):
            samples[j, k] = side_of(tests, k) * margin_of(tests, work.frame, k)
    for k in range(len(tests.held)):
        highest = 0.0
        for j in range(len(NODES)):
            highest = max(highest, samples[j, k])
        for j in range(1, len(NODES) - 1):
            dips = samples[j - 1, k] > samples[j, k] <= samples[j + 1, k]
            if dips and 2 * samples[j, k] < highest and NODES[j - 1] < high:
                high = min(high, _search_dip(system, work, ode, tests, k, j))
    if high == NOWHERE:
        for k in range(len(tests.held)):
            if abs(samples[-1, k]) > tests.slack[k]:
                tests.slack[k] = 0
        return NOWHERE
    for node in NODES:
        low = node if node < high else low
    for _ in range(64):
        x = (low + high) / 2
        low, high = (low, x) if _has_turned(system, work, ode, tests, x) else (x, high)
    return _just_past(system, work, ode, tests, high)


@kernel(inline=True)
def _just_past(system: System, work: Workspace, ode: Scalars, tests: Tests, x: float) -> float:
    """A little beyond a crossing, where no margin is exactly 0. There `X >= c` and `X <= c` cannot
    both be true, and `X > c` has turned together with `X >= c`."""
    h, best, gap = ode.reached - ode.t, x, 1e-12 * x
    room = min(1.5 - x, (ode.end - ode.t) / h - x, switching.INSTANT * ode.reached / h)
    while 0 < gap <= room and _has_turned(system, work, ode, tests, x + gap):
        best, is_clear = x + gap if best == x else best, True
        for k in range(len(tests.held)):
            is_live = tests.margin[k] != 0 and not tests.slack[k]
            is_clear &= margin_of(tests, work.frame, k) != 0 or not is_live
        if is_clear:
            return x + gap
        gap *= 4
    return best


@kernel(inline=True)
def _search_dip(
    system: System, work: Workspace, ode: Scalars, tests: Tests, k: int, node: int
) -> float:
    """Follow a margin down to its least value near a node, by golden sections: the test may turn
    and turn back between two nodes."""
    low, best, high, least = NODES[node - 1], NODES[node], NODES[node + 1], tests.samples[node, k]
    for _ in range(40 if tests.threshold[k] == NONE else 0):
        x = best + (1 - _GOLDEN) * (high - best if high - best > best - low else low - best)
        if _has_turned(system, work, ode, tests, x):
            return x
        value = side_of(tests, k) * margin_of(tests, work.frame, k)
        if value < least:
            x, best, least = best, x, value
        low, high = (x, high) if x < best else (low, x)
    return NOWHERE


@kernel(inline=True)
def choose_sides(system: System, work: Workspace, ode: Scalars, tests: Tests) -> None:
    """Slide along each threshold that traps the path, and leave the others on the side that the
    slopes lead to. The new thresholds are judged first, and then the old ones one at a time."""
    old = ode.sliding
    if not (old or ode.crossed):
        return
    _note_table_slopes(system, work, ode, tests)
    _add_thresholds(system, work, ode, tests)
    while ode.sliding > 0:
        count, finite = ode.sliding, rhs(system, work, ode, tests, ode.t, NOW, SPARE)
        for j in range(count - 1, -1, -1):
            k = tests.thresholds[j]
            if not (finite and _is_trapped(tests, k)) and (j >= old or ode.sliding == count):
                swap = j < old and side_of(tests, k) * tests.held_slope[k] < 0
                switching.release(ode, tests, j, swap)
                old -= j < old
        if ode.sliding == count:
            if not ode.overdrawn:
                break
            switching.release(ode, tests, count - 1, count == old)
            old = min(old, ode.sliding)
    for k in range(len(tests.held)):
        if tests.threshold[k] != NONE:
            tests.slack[k] = math.inf


@kernel(inline=True)
def _note_table_slopes(system: System, work: Workspace, ode: Scalars, tests: Tests) -> None:
    """Note how fast time and the tables move. A table is a straight line between two stops."""
    tests.change[0] = 1
    for t in (ode.start, ode.last):
        move_to(system, work.frame, t)
        for slot in system.series[:, TABLE_SLOT]:
            rise = work.frame[slot] - tests.change[slot]
            tests.change[slot] = work.frame[slot] if t == ode.start else rise / (t - ode.start)


@kernel(inline=True)
def _add_thresholds(system: System, work: Workspace, ode: Scalars, tests: Tests) -> None:
    """Sort the tests that have just turned by threshold. Those of one threshold have margins that
    change in proportion in two arbitrary directions."""
    slopes, first = tests.samples, ode.sliding
    load(system, work, ode.t, NOW, False)
    for direction in range(2):
        for i in range(system.n_states):
            work.k[SPARE, i] = 1 + ((i + 1) ** 2 * _GOLDEN * (direction + 1)) % 1
        move_margins(system, work, tests, SPARE)
        for k in range(len(tests.held)):
            slopes[direction, k] = margin_of(tests, tests.change, k)
    for k in range(len(tests.held)):
        if tests.threshold[k] != NONE or not differs(tests.held[k], tests.other[k]):
            continue
        if tests.margin[k] and (slopes[0, k] or slopes[1, k]):
            for lead in tests.thresholds[first : ode.sliding]:
                a, b = slopes[0, k] * slopes[1, lead], slopes[1, k] * slopes[0, lead]
                if abs(a - b) <= 1e-9 * abs(a):
                    tests.threshold[k] = lead
            if tests.threshold[k] == NONE and ode.sliding < len(tests.thresholds):
                tests.threshold[k] = tests.thresholds[ode.sliding] = k
                ode.sliding += 1
        if tests.threshold[k] == NONE:
            tests.other[k] = tests.held[k]
