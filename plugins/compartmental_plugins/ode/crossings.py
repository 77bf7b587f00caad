"""Find where in a step a condition changes, and choose which thresholds to slide along."""

from __future__ import annotations

import math

from compartmental.native import System, kernel, move_to
from compartmental_plugins.ode import switching
from compartmental_plugins.ode.dense import interpolate
from compartmental_plugins.ode.rhs import load, move_margins, rhs
from compartmental_plugins.ode.switching import NODES, NONE, Conditions, differs, margin_of, side_of
from compartmental_plugins.ode.workspace import NOW, SPARE, TRIAL, OdeWorkspace, Scalars

NOWHERE = 2.0
_GOLDEN = (math.sqrt(5) - 1) / 2


@kernel(inner=True)
def _has_turned(
    system: System, work: OdeWorkspace, ode: Scalars, conditions: Conditions, x: float
) -> bool:
    """Whether the held conditions no longer fit at a fraction of the step. Leaves the margins
    there."""
    t = min(ode.t + x * (ode.reached - ode.t), ode.last)
    turned = False
    interpolate(work, x, TRIAL)
    if ode.sliding and rhs(system, work, ode, conditions, t, TRIAL, SPARE):
        turned = ode.overdrawn != 0
        for k in conditions.thresholds[: ode.sliding]:
            turned |= not _is_trapped(conditions, k)
    load(system, work, t, TRIAL, False)
    for k in range(len(conditions.held)):
        margin = margin_of(conditions, work.frame, k)
        if not switching.is_ignored(conditions, k, margin):
            turned |= differs(work.frame[conditions.slots[k]], conditions.held[k])
            turned |= conditions.margin[k] != 0 and side_of(conditions, k) * margin < 0
    return turned


@kernel(inline=True)
def _is_trapped(conditions: Conditions, k: int) -> bool:
    """After `rhs`: whether both sides drive the path towards a threshold."""
    return (
        side_of(conditions, k) * conditions.held_derivative[k]
        < 0
        < side_of(conditions, k) * conditions.other_derivative[k]
    )


@kernel(inline=True)
def first_crossing(
    system: System, work: OdeWorkspace, ode: Scalars, conditions: Conditions
) -> float:
    """The fraction of the step at which a condition first turns, or `NOWHERE`."""
    samples = conditions.samples
    low = 0.0
    high = NOWHERE
    for j in range(len(NODES)):
        if _has_turned(system, work, ode, conditions, NODES[j]) and j:
            high = min(high, NODES[j])
        for k in range(len(conditions.held)):
            samples[j, k] = side_of(conditions, k) * margin_of(conditions, work.frame, k)
    for k in range(len(conditions.held)):
        highest = 0.0
        for j in range(len(NODES)):
            highest = max(highest, samples[j, k])
        for j in range(1, len(NODES) - 1):
            dips = samples[j - 1, k] > samples[j, k] <= samples[j + 1, k]
            if dips and 2 * samples[j, k] < highest and NODES[j - 1] < high:
                high = min(high, _search_dip(system, work, ode, conditions, k, j))
    if high == NOWHERE:
        for k in range(len(conditions.held)):
            if abs(samples[-1, k]) > conditions.slack[k]:
                conditions.slack[k] = 0
        return NOWHERE
    for node in NODES:
        low = node if node < high else low
    for _ in range(64):
        x = (low + high) / 2
        low, high = (low, x) if _has_turned(system, work, ode, conditions, x) else (x, high)
    return _just_past(system, work, ode, conditions, high)


@kernel(inline=True)
def _just_past(
    system: System, work: OdeWorkspace, ode: Scalars, conditions: Conditions, x: float
) -> float:
    """A little beyond a crossing, where no margin is exactly 0. There `X >= c` and `X <= c` cannot
    both be true, and `X > c` has turned together with `X >= c`."""
    h = ode.reached - ode.t
    best = x
    gap = 1e-12 * x
    room = min(1.5 - x, (ode.end - ode.t) / h - x, switching.INSTANT * ode.reached / h)
    while 0 < gap <= room and _has_turned(system, work, ode, conditions, x + gap):
        best = x + gap if best == x else best
        is_clear = True
        for k in range(len(conditions.held)):
            is_live = conditions.margin[k] != 0 and not conditions.slack[k]
            is_clear &= margin_of(conditions, work.frame, k) != 0 or not is_live
        if is_clear:
            return x + gap
        gap *= 4
    return best


@kernel(inline=True)
def _search_dip(
    system: System, work: OdeWorkspace, ode: Scalars, conditions: Conditions, k: int, node: int
) -> float:
    """Follow a margin down to its least value near a node, by golden sections: the condition may
    turn and turn back between two nodes."""
    low = NODES[node - 1]
    best = NODES[node]
    high = NODES[node + 1]
    least = conditions.samples[node, k]
    for _ in range(40 if conditions.threshold[k] == NONE else 0):
        x = best + (1 - _GOLDEN) * (high - best if high - best > best - low else low - best)
        if _has_turned(system, work, ode, conditions, x):
            return x
        value = side_of(conditions, k) * margin_of(conditions, work.frame, k)
        if value < least:
            x, best, least = best, x, value
        low, high = (x, high) if x < best else (low, x)
    return NOWHERE


@kernel(inline=True)
def choose_sides(system: System, work: OdeWorkspace, ode: Scalars, conditions: Conditions) -> None:
    """Slide along each threshold that traps the path, and leave the others on the side that the
    derivatives lead to. The new thresholds are judged first, and then the old ones one at a
    time."""
    old = ode.sliding
    if not (old or ode.crossed):
        return
    _note_table_derivatives(system, work, ode, conditions)
    _add_thresholds(system, work, ode, conditions)
    while ode.sliding > 0:
        count = ode.sliding
        finite = rhs(system, work, ode, conditions, ode.t, NOW, SPARE)
        for j in range(count - 1, -1, -1):
            k = conditions.thresholds[j]
            if not (finite and _is_trapped(conditions, k)) and (j >= old or ode.sliding == count):
                swap = j < old and side_of(conditions, k) * conditions.held_derivative[k] < 0
                switching.release(ode, conditions, j, swap)
                old -= j < old
        if ode.sliding == count:
            if not ode.overdrawn:
                break
            switching.release(ode, conditions, count - 1, count == old)
            old = min(old, ode.sliding)
    for k in range(len(conditions.held)):
        if conditions.threshold[k] != NONE:
            conditions.slack[k] = math.inf


@kernel(inline=True)
def _note_table_derivatives(
    system: System, work: OdeWorkspace, ode: Scalars, conditions: Conditions
) -> None:
    """Note how fast time and the tables move. A table is a straight line between two stops."""
    conditions.change[0] = 1
    for t in (ode.start, ode.last):
        move_to(system, work.frame, t)
        for slot in conditions.tables:
            rise = work.frame[slot] - conditions.change[slot]
            conditions.change[slot] = work.frame[slot] if t == ode.start else rise / (t - ode.start)


@kernel(inline=True)
def _add_thresholds(
    system: System, work: OdeWorkspace, ode: Scalars, conditions: Conditions
) -> None:
    """Sort the conditions that have just turned by threshold. Those of one threshold have margins
    that change in proportion in two arbitrary directions."""
    derivatives, first = conditions.samples, ode.sliding
    load(system, work, ode.t, NOW, False)
    for direction in range(2):
        for i in range(system.n_states):
            work.k[SPARE, i] = 1 + ((i + 1) ** 2 * _GOLDEN * (direction + 1)) % 1
        move_margins(system, work, conditions, SPARE)
        for k in range(len(conditions.held)):
            derivatives[direction, k] = margin_of(conditions, conditions.change, k)
    for k in range(len(conditions.held)):
        if conditions.threshold[k] != NONE or not differs(conditions.held[k], conditions.other[k]):
            continue
        if conditions.margin[k] and (derivatives[0, k] or derivatives[1, k]):
            for lead in conditions.thresholds[first : ode.sliding]:
                a, b = (
                    derivatives[0, k] * derivatives[1, lead],
                    derivatives[1, k] * derivatives[0, lead],
                )
                if abs(a - b) <= 1e-9 * abs(a):
                    conditions.threshold[k] = lead
            if conditions.threshold[k] == NONE and ode.sliding < len(conditions.thresholds):
                conditions.threshold[k] = conditions.thresholds[ode.sliding] = k
                ode.sliding += 1
        if conditions.threshold[k] == NONE:
            conditions.other[k] = conditions.held[k]
