"""Find where in a step the flow, or time, first changes a condition on the state."""

from __future__ import annotations

from compartmental.native import Floats, Run, System, kernel
from compartmental_plugins.hybrid.flow import load_point
from compartmental_plugins.hybrid.workspace import SAMPLES, HybridWorkspace

_SHORTEST_CUT = 1e-4
"""A step is not cut at a margin's extremum if that lies within this fraction of its start."""


@kernel(inline=True)
def note_conditions(frame: Floats, work: HybridWorkspace) -> None:
    """Remember the conditions of the fresh frame at the start of a step."""
    for j in range(len(work.conditions)):
        work.held[j] = frame[work.conditions[j]]
    _note_margins(frame, work, 0)


@kernel(inline=True)
def _note_margins(frame: Floats, work: HybridWorkspace, sample: int) -> None:
    for j in range(len(work.conditions)):
        work.sampled[j, sample] = frame[work.margins[j]] if work.margins[j] >= 0 else 0.0


@kernel(inner=True)
def _has_changed(system: System, run: Run, work: HybridWorkspace, t: float, x: float) -> bool:
    """Whether a condition has changed by the fraction `x` of the step, or its two sides have
    passed each other, as those of `==` do."""
    load_point(system, run, work, t, x)
    changed = False
    for j in range(len(work.conditions)):
        value = run.frame[work.conditions[j]]
        changed |= value < work.held[j] or value > work.held[j]
        if work.margins[j] >= 0:
            changed |= run.frame[work.margins[j]] * work.sampled[j, 0] < 0
    return changed


@kernel(inline=True)
def first_crossing(
    system: System, run: Run, work: HybridWorkspace, now: float, h: float, last: float
) -> tuple[float, bool]:
    """The fraction of the step to keep, and whether a condition has just changed there.

    A margin may cross 0 and return between two samples. So the step is also cut where one comes
    close to 0, and the conditions are looked at there.
    """
    low, high, crosses = 0.0, 1.0, False
    for sample in range(1, SAMPLES + 1):
        high = sample / SAMPLES
        crosses = _has_changed(system, run, work, min(now + high * h, last), high)
        _note_margins(run.frame, work, sample)
        closest = _closest_approach(work, sample) if sample > 1 else high
        if closest < high:
            if _has_changed(system, run, work, min(now + closest * h, last), closest):
                low, high, crosses = 0.0, closest, True
            elif not crosses:
                return closest, False
        if crosses:
            break
        low = high
    while crosses and high - low > 1e-14 * high and high > 1e-30:
        middle = (low + high) / 2
        if _has_changed(system, run, work, min(now + middle * h, last), middle):
            high = middle
        else:
            low = middle
    return high, crosses


@kernel(inline=True)
def _closest_approach(work: HybridWorkspace, sample: int) -> float:
    """The earliest point at which the parabola through a margin's last three samples has its
    vertex, and is much closer to 0 than they are; or else the last of those samples."""
    earliest = sample / SAMPLES
    for j in range(len(work.conditions)):
        side = 1.0 if work.sampled[j, 0] > 0 else -1.0
        first = side * work.sampled[j, sample - 2]
        middle = side * work.sampled[j, sample - 1]
        third = side * work.sampled[j, sample]
        curvature = first - 2 * middle + third
        if curvature > 0:
            offset = (first - third) / (2 * curvature)
            vertex = (sample - 1 + offset) / SAMPLES
            least = middle - curvature * offset * offset / 2
            if abs(offset) < 1 and 2 * least < max(first, third) and vertex > _SHORTEST_CUT:
                earliest = min(earliest, vertex)
    return earliest
