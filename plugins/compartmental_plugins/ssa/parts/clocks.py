"""Keep the time of each part's next reaction, and find the earliest.

A leaf of the tournament tree has the bits of a time, with the number of its part in the lowest
ones. Positive floats are ordered as their bits are, so each node is the lesser of two integers.
Times that differ only in those lowest bits may be taken in either order.
"""

from __future__ import annotations

import math

import numpy as np

from compartmental.native import Run, System, kernel, propensity, recompute, uniform
from compartmental.native._bundled import bits_of_float, minus_log, pointer_to
from compartmental_plugins.ssa.parts.workspace import DEADLINE_AFTER, DEADLINE_END, PartsWorkspace

_NEVER = 0x7FF0 << 48
"""The bits of infinity."""


@kernel(inline=True)
def earliest_part(work: PartsWorkspace) -> int:
    return pointer_to(work.earliest)[1] & (len(work.earliest) // 2 - 1)


@kernel(inline=True)
def deadline_of(work: PartsWorkspace, part: int) -> float:
    return pointer_to(work.deadline)[part] if work.has_triggers else math.inf


@kernel(inline=True)
def _leaf(work: PartsWorkspace, part: int) -> int:
    time = min(pointer_to(work.due)[part], deadline_of(work, part))
    return int(np.int64(bits_of_float(time)) & -(len(work.earliest) // 2) | part)


@kernel(inline=True)
def reschedule(work: PartsWorkspace, part: int) -> int:
    """Bring the tree up to date with a part's times, and return the part that is due first."""
    tree, leaves = pointer_to(work.earliest), len(work.earliest) // 2
    node = leaves + part
    own = tree[node] = _leaf(work, part)
    others = _NEVER + leaves
    while node > 1:
        others = min(others, tree[node ^ 1])
        node >>= 1
        tree[node] = min(own, others)
    # Another part nearly always comes next. The store keeps this a branch, which the processor
    # predicts, so it can begin that part's reaction before this one's time is known.
    if own < others:
        tree[0] = own
        return part
    return int(others & (leaves - 1))


@kernel(inline=True)
def sum_rates(system: System, run: Run, work: PartsWorkspace, part: int) -> float:
    """Take a part's propensities from the frame. Returns their sum, or NaN if one is invalid.

    `run.rates` gets them in the order of `work.channels`.
    """
    channels, rates = pointer_to(work.channels), pointer_to(run.rates)
    total = 0.0
    for k in range(channels[part], channels[part + 1]):
        rate = pointer_to(run.frame)[system.first_rate + channels[k]]
        if work.has_guards or not 0 <= rate < math.inf:
            rate = propensity(system, run.frame, channels[k])
        rates[k - work.n_parts - 1] = rate
        total += rate
    pointer_to(work.totals)[part] = total
    return total


@kernel(inline=True)
def draw_due(run: Run, work: PartsWorkspace, part: int, total: float) -> None:
    """Draw the time of a part's next reaction."""
    wait = minus_log(uniform(run.stream)) / total if total > 0 else math.inf
    pointer_to(work.due)[part] = pointer_to(run.frame)[0] + wait


@kernel(inline=True)
def compute_part(system: System, run: Run, work: PartsWorkspace, part: int) -> None:
    computed = pointer_to(work.computed)
    for k in range(computed[part], computed[part + 1]):
        recompute(system, run.frame, computed[k])


@kernel(inline=True)
def find_deadline(run: Run, work: PartsWorkspace, part: int) -> None:
    soonest = math.inf
    for k in range(work.deadlines[part], work.deadlines[part + 1]):
        row = work.deadlines[k]
        time = run.frame[work.deadline_slots[row, DEADLINE_END]]
        if work.deadline_slots[row, DEADLINE_AFTER]:
            time = np.nextafter(time, math.inf)
        if time > run.frame[0]:
            soonest = min(soonest, time)
    work.deadline[part] = soonest


@kernel(inline=True)
def retime(system: System, run: Run, work: PartsWorkspace, part: int) -> float:
    """Move a part's next reaction, after something else has changed its rates.

    The remaining wait is still exponential, so it is only rescaled. Returns the total rate.
    """
    now, due = pointer_to(run.frame)[0], pointer_to(work.due)
    before = pointer_to(work.totals)[part]
    total = sum_rates(system, run, work, part)
    if total > 0 and now < due[part] < math.inf:
        due[part] = now + (due[part] - now) * (before / total)
    elif total > 0 or before > 0:
        draw_due(run, work, part, total)
    return total


@kernel(inner=True)
def start_clocks(system: System, run: Run, work: PartsWorkspace) -> float:
    """Set every clock from a fresh frame. Returns the sum of all rates."""
    tree, leaves = work.earliest, len(work.earliest) // 2
    everything = 0.0
    for part in range(work.n_parts):
        total = sum_rates(system, run, work, part)
        if math.isnan(total):
            return total
        draw_due(run, work, part, total)
        find_deadline(run, work, part)
        tree[leaves + part] = _leaf(work, part)
        everything += total
    for node in range(leaves + work.n_parts, 2 * leaves):
        tree[node] = _NEVER
    for node in range(leaves - 1, 0, -1):
        tree[node] = min(tree[2 * node], tree[2 * node + 1])
    return everything
