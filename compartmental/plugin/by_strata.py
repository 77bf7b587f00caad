"""Solve independent strata one at a time, so that an event in one does not stop the others."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from compartmental.compiler.network import Network, structure_of
from compartmental.compiler.separation import Separation, separation
from compartmental.errors import CompartmentalWarning
from compartmental.expressions.evaluation import Array
from compartmental.plugin.options import PathOptions
from compartmental.plugin.paths import Paths, allocate_paths

Batch = Callable[[Network, Array, Any], Paths]
_FEWEST_STRATA = 50
_STRATA_AT_ONCE = 256
_GRID = 256
"""The number of intervals in which the peak of the total is first looked for."""
_CANDIDATES, _SPLIT, _ROUNDS = 6, 24, 5
"""Each round splits the intervals that may hold the highest values."""
_NEAR_OWN_PEAK = 0.8
"""The grid must show this share of the strata's own peaks, or it is too coarse to be trusted."""

_separations: WeakKeyDictionary[Network, Separation | None] = WeakKeyDictionary()


def solve_by_strata(batch: Batch, network: Network, frames: Array, options: PathOptions) -> Paths:
    """Call a deterministic backend's `batch`, on each stratum alone where that is quicker.

    That is so if a model has many strata that never interact, each with triggers or thresholds of
    its own. The result must not depend on the output times, as it does with fixed steps.

    Args:
        batch: Solves cases, as `Backend.batch` does.
        network: The model.
        frames: Where each case starts.
        options: The backend's options.

    Returns:
        What `batch(network, frames, options)` gives, within its tolerances.
    """
    if network not in _separations:
        _separations[network] = separation(network, _FEWEST_STRATA)
    if (parts := _separations[network]) is None or not len(frames):
        return batch(network, frames, options)
    paths = allocate_paths(network, options, frames=frames)
    frame = network.frame()
    for row, start in enumerate(frames):
        frame[: len(start)] = start
        if not _solve_case(batch, network, parts, parts.frames(frame), options, paths, row):
            alone = batch(network, frames[[row]], options)
            for name in ("states", "counts", "settings", "peak", "peak_time", "duration", "memory"):
                getattr(paths, name)[row] = getattr(alone, name)[0]
            paths.failures |= dict.fromkeys([row], alone.failures[0]) if alone.failures else {}
    return paths


def _solve_case(
    batch: Batch,
    network: Network,
    parts: Separation,
    frames: Array,
    options: PathOptions,
    paths: Paths,
    row: int,
) -> bool:
    """Fill one row of `paths`. False if the strata must be solved together after all."""
    single, slots = parts.network, parts.slots
    own = batch(single, frames, options)
    if own.failures:  # solving them together names the stratum
        return False
    outputs = (
        (paths.states, own.states, network.state_slots, single.state_slots),
        (paths.counts, own.counts, network.rate_slots, single.rate_slots),
        (paths.settings, own.settings, network.setting_slots, single.setting_slots),
    )
    for target, values, span, own_span in outputs:
        target[row][:, slots[:, own_span] - span.start] = values.swapaxes(0, 1)
    if paths.memory.shape[1]:
        columns = slots[:, structure_of(single).memory] - structure_of(network).memory.start
        paths.memory[row, columns] = own.memory
    if not network.model.infected:
        return True
    start = frames[0, 0]
    if not np.isnan(own.duration).any() and (own.duration != start).any():
        return False
    paths.duration[row] = own.duration.max()
    with warnings.catch_warnings(action="ignore", category=CompartmentalWarning):
        peak = _peak_of_total(batch, single, frames, options, own)
    if peak is not None:
        paths.peak[row], paths.peak_time[row] = peak
    return peak is not None


def _peak_of_total(
    batch: Batch, single: Network, frames: Array, options: PathOptions, own: Paths
) -> tuple[float, float] | None:
    """The most infected in all strata together, and when. None if a grid cannot resolve it.

    The total is continuous, but has a kink at each event. It is computed on a grid, and then on
    finer ones within the intervals where its gradient would allow a higher value.
    """

    def infected(times: Array) -> tuple[Array, float]:
        """The total at these times, and the sum over strata of their highest values among them."""
        changes: dict[str, Any] = {"times": times.tolist(), "until": times[-1], "step": None}
        chosen = replace(options, record="paths", **changes)
        total, highest = np.zeros(len(times)), 0.0
        for first in range(0, len(frames), _STRATA_AT_ONCE):
            values = batch(single, frames[first : first + _STRATA_AT_ONCE], chosen).states
            values = values @ single.infected
            total += values.sum(axis=0)
            highest += values.max(axis=1).sum()
        return total, highest

    if not own.times[-1] > frames[0, 0]:
        return None
    times = np.linspace(frames[0, 0], own.times[-1], _GRID + 1)
    total, highest = infected(times)
    if not own.peak.sum() - highest <= (1 - _NEAR_OWN_PEAK) * min(own.peak.sum(), total.max()):
        return None
    for _ in range(_ROUNDS):
        widths = np.diff(times)
        gradients = np.pad(np.abs(np.diff(total)) / widths, 1)
        steepest = np.maximum.reduce([gradients[:-2], gradients[1:-1], gradients[2:]])
        ceilings = (total[:-1] + total[1:]) / 2 + steepest * widths
        best = np.argsort(-ceilings, kind="stable")[:_CANDIDATES]
        added = np.setdiff1d(np.linspace(times[best], times[best + 1], _SPLIT + 1)[1:-1], times)
        order = np.argsort(merged := np.append(times, added))
        times, total = merged[order], np.append(total, infected(added)[0])[order]
    if np.isnan(total).any():
        return None
    return float(total.max()), float(times[total.argmax()])
