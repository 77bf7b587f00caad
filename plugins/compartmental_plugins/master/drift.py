"""Adaptive steps through a segment of time in which the rates vary continuously."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from compartmental import CompartmentalError
from compartmental.native import StateSpace
from compartmental_plugins.master.kernels import rate_ranges
from compartmental_plugins.master.uniformisation import StateDistribution, Uniformiser

_NODES = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)
_BLEND = (0.5 + math.sqrt(3) / 3, 0.5 - math.sqrt(3) / 3)
_SAMPLES = (np.array([[0], [1]]) + _NODES).ravel() / 2
_EDGES = np.linspace(0, 1, 9)
_CUBIC = np.vander(_EDGES, 4) @ np.linalg.inv(np.vander(_SAMPLES))
_PROBES = 16
_UNSEEN = 0.01
"""The fraction by which a rate may differ from the cubic through a step's samples."""


class Drift:
    """A fourth-order commutator-free Magnus method (Blanes and Moan 2006).

    Each of its two factors is the exponential of a generator, so it is stable at any step size and
    conserves probability. The error is estimated by repeating each step as two halves.
    """

    def __init__(self, uniformiser: Uniformiser, rtol: float, smallest: float) -> None:
        self.uniformiser = uniformiser
        self.rtol = rtol
        self.smallest = smallest
        self.step = math.inf

    def advance(
        self, current: StateDistribution, start: float, end: float
    ) -> tuple[StateDistribution, float]:
        """Take one step towards `end`. Returns the new distribution and the time reached."""
        space = self.uniformiser.space
        while True:
            step = (end - start) / max(1, math.ceil((end - start) / self.step))
            is_tiny = step <= 1e-13 * end
            if not is_tiny and _hides_change(
                space, _probes(space, current), start, step, self.rtol
            ):
                self.step = step / 2
                continue
            full = self._step(current, start, step)
            halves = self._step(current, start, step / 2)
            halves = self._step(halves, start + step / 2, step / 2)
            error = self._error(current, full, halves)
            self.step = step * min(4, max(0.2, 0.85 * (error + 1e-9) ** -0.2))
            if error <= 1:
                return _extrapolated(full, halves), end if step == end - start else start + step
            if is_tiny:
                raise CompartmentalError(
                    f"the rates change too fast to follow at t = {start:.6g}",
                    "Look for a rate that grows without bound there, or raise `rtol`.",
                )

    def _step(self, current: StateDistribution, start: float, step: float) -> StateDistribution:
        times = (start + _NODES[0] * step, start + _NODES[1] * step)
        for blend in (_BLEND, (_BLEND[1], _BLEND[0])):
            self.uniformiser.use_rates(times, blend)
            left = step / 2
            while left > 0:
                current, left = self.uniformiser.advance(current, left)
                self.uniformiser.budget.look_ahead(current.mass)
        return current

    def _error(
        self, before: StateDistribution, full: StateDistribution, halves: StateDistribution
    ) -> float:
        """The error over its tolerance. It is relative for probabilities down to `smallest`."""
        gap = np.abs(halves.mass - full.padded(len(halves.mass)))
        # A smaller step would not recover the probability that was dropped below the floor.
        lost = (full.dropped - before.dropped) + (halves.dropped - before.dropped)
        gap -= lost
        scale = halves.mass + self.smallest / (int(np.count_nonzero(halves.mass)) or 1)
        counts = np.abs(halves.counts - full.counts) / (1 + halves.counts) - lost
        return float(np.append(gap / scale, counts).max(initial=0)) / (15 * self.rtol)


def _extrapolated(full: StateDistribution, halves: StateDistribution) -> StateDistribution:
    mass = halves.mass + (halves.mass - full.padded(len(halves.mass))) / 15
    counts = halves.counts + (halves.counts - full.counts) / 15
    escaped = max(0.0, halves.escaped + (halves.escaped - full.escaped) / 15)
    return StateDistribution(np.maximum(mass, 0), counts, halves.dropped, escaped)


def _probes(space: StateSpace, current: StateDistribution) -> NDArray:
    """A sample of the likely states, and one with no empty compartment, where every rate acts."""
    likely = np.flatnonzero(current.mass)
    states = space.states[likely[:: 1 + len(likely) // _PROBES], : space.network.n_states]
    return np.vstack([states, states.max(axis=0) + 1])


def _hides_change(
    space: StateSpace, states: NDArray, start: float, step: float, rtol: float
) -> bool:
    """Whether a pulse may lie between the times that a step samples.

    That is so if, in some part of the step, the interval bounds of a rate leave the cubic through
    the samples.
    """
    edges = start + step * _EDGES
    edges[-1] = np.nextafter(edges[-1], start)  # the rates may jump at the very end
    points = start + step * _SAMPLES
    spans = np.column_stack([np.append(points, edges[:-1]), np.append(points, edges[1:])])
    ranges = np.zeros((len(spans), len(states), 2 * space.network.n_channels))
    rate_ranges(space.system, space.frame, np.zeros(3 * len(space.frame)), states, spans, ranges)
    seen, parts = ranges[: len(points), :, ::2], ranges[len(points) :]
    with np.errstate(invalid="ignore"):
        cubic = np.tensordot(_CUBIC, seen, 1)
        above = parts[..., 1::2] - np.maximum(cubic[:-1], cubic[1:])
        below = np.minimum(cubic[:-1], cubic[1:]) - parts[..., ::2]
        unseen = np.maximum(above, below)
        allowed = np.maximum(_UNSEEN * np.abs(seen).max(axis=0), 0.01 * rtol / step)
        return bool((np.isfinite(unseen) & (unseen > allowed)).any())
