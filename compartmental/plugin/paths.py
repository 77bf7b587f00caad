"""The arrays that a path backend fills, and the Dataset that is made of them."""

from __future__ import annotations

import math
import mmap
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmental.compiler.network import Network, structure_of
from compartmental.errors import CompartmentalError, warn
from compartmental.expressions.evaluation import Array
from compartmental.memory import require_memory
from compartmental.plugin.flows import flowing_channels
from compartmental.plugin.grid import horizon, output_times
from compartmental.plugin.hidden_state import ATTRIBUTE, hidden_slots, pack
from compartmental.plugin.options import EnsembleOptions, PathOptions

if TYPE_CHECKING:
    from xarray import Dataset

FINAL = "_final"
"""The suffix of a value at the horizon, in a summary."""
_NUMBERS_AT_ONCE = 2_000_000
_HUGE_FROM = 2**25
"""The bytes from which an array gets huge pages. Smaller ones reuse the C library's memory."""


@dataclass
class Paths:
    """Each array has a row for each run (or each case of a batch)."""

    times: Array
    """When to record. The last is always the horizon."""
    states: Array
    """By run, time and state."""
    counts: Array
    """By run, time and channel: how often it has fired so far."""
    settings: Array
    """By run, time and `Network.setting_slots`."""
    peak: Array
    peak_time: Array
    duration: Array
    frames: Array | None = None
    """For a batch, the frame that each row started from."""
    failures: dict[int, CompartmentalError] = field(default_factory=dict)
    """For a batch, why a row has no result."""
    memory: Array = field(default_factory=lambda: np.zeros((0, 0)))
    """By run: what its events remember at the horizon. It has no columns if there are none."""
    is_mixed: bool = False
    """Whether the arrays of floats hold integers, but for what is `continuous` or flows."""

    def fail(self, row: int, error: CompartmentalError) -> None:
        """Give up on one `row` of a batch because of an `error`, and leave no number in it."""
        self.failures[row] = error
        for array in (self.states, self.counts, self.settings):
            array[row] = np.nan
        self.peak[row] = self.peak_time[row] = self.duration[row] = np.nan


def allocate_paths(
    network: Network, options: PathOptions, *, whole: bool = False, frames: Array | None = None
) -> Paths:
    """Make the arrays that a path backend fills.

    Args:
        network: The model.
        options: The horizon, the output times and the number of runs.
        whole: Whether states and counts are integers. If the model has `continuous` compartments,
            the arrays hold floats, and `paths_dataset` gives the other values as integers.
        frames: For a batch, where each row starts. The output then begins at their time.

    Returns:
        Paths of zeros.

    Raises:
        CompartmentalError: They would not fit in `max_memory`.
    """
    until, times = horizon(network.model, options), np.zeros(0)
    if options.record == "paths":
        times = output_times(network.model, options)
    times = np.append(times[times < until], until)
    if frames is not None and len(frames) and (start := frames[0, 0]) and options.times is None:
        times = np.append(start if options.record == "paths" else [], times[times > start])
    runs = len(frames) if frames is not None else getattr(options, "runs", 1)
    n_settings = network.setting_slots.stop - network.setting_slots.start
    width = network.n_states + network.n_channels + n_settings + network.n_variables
    width += sum(math.prod(each.shape) for each in structure_of(network).lowered.kept.values())
    remedy = 'Use `record="summary"`, a larger `step` or fewer runs.'
    require_memory(
        8.0 * runs * (len(times) * width + 5),
        options.max_memory,
        f"the result (runs × times × values = {runs:,} × {len(times):,} × {width:,})",
        remedy if options.record == "paths" else "Use fewer runs at a time, with `first_run`.",
    )
    is_mixed = whole and bool(network.continuous.any())
    kind = np.int64 if whole and not is_mixed else np.float64
    return Paths(
        times,
        _zeros((runs, len(times), network.n_states), kind),
        _zeros((runs, len(times), network.n_channels), kind),
        _zeros((runs, len(times), n_settings), np.float64),
        np.zeros(runs, kind),
        np.zeros(runs),
        np.full(runs, np.nan),
        frames,
        memory=np.full((runs, _memory_width(network)), np.nan),
        is_mixed=is_mixed,
    )


def _zeros(shape: tuple[int, ...], kind: Any) -> Array:
    """Zeros in huge pages, where Linux offers them. `np.zeros` does not ask for those, and the
    first writes to small pages can take as long as the simulation."""
    if (size := 8 * math.prod(shape)) < _HUGE_FROM or not hasattr(mmap, "MADV_HUGEPAGE"):
        return np.zeros(shape, kind)
    memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    with suppress(OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(memory, kind).reshape(shape)


def _memory_width(network: Network) -> int:
    structure = structure_of(network)
    return structure.memory.stop - structure.memory.start if structure.lowered.events else 0


def path_arrays(
    network: Network, options: PathOptions, paths: Paths
) -> dict[str, tuple[tuple[str, ...], Array]]:
    """The dimensions and values of everything in the result, with `run` always first."""
    labels = network.labels
    named = labels.by_compartment(paths.states)
    if network.n_variables:
        named |= labels.by_variable(_variables(network, paths))
    named |= labels.by_reaction(paths.counts)
    if paths.is_mixed:
        is_real = labels.by_compartment(network.continuous * 1.0)
        is_real |= labels.by_reaction(flowing_channels(network) * 1.0)
        named |= {n: named[n].astype(np.int64) for n, real in is_real.items() if not real.any()}
    named |= labels.by_intervention(paths.settings)
    arrays: dict[str, tuple[tuple[str, ...], Array]] = {}
    shown = slice(None if options.times is None else len(options.times))
    for name, values in named.items():
        if options.record == "paths":
            arrays[name] = (("run", "time", *labels.dims(name)), values[:, shown])
        else:
            arrays[name + FINAL] = (("run", *labels.dims(name)), values[:, -1])
    if network.model.infected:
        kind = paths.counts.dtype
        initial = network.initial(whole=kind == np.int64 or paths.is_mixed)
        start = initial if paths.frames is None else paths.frames[:, network.state_slots]
        size = paths.counts[:, -1] @ network.infections.astype(kind)
        brought = start @ network.infected + network.moved_in(paths.settings[:, -1])
        arrays["final_size"] = (("run",), size + brought.astype(kind))
        arrays |= {n: (("run",), getattr(paths, n)) for n in ("peak", "peak_time", "duration")}
    return arrays


def paths_dataset(network: Network, options: PathOptions, paths: Paths) -> Dataset:
    """Make the standard result of a path backend, with its variables, strata and `final_size`.

    Args:
        network: The model.
        options: Those given to `allocate_paths`.
        paths: The filled arrays.

    Returns:
        A Dataset, which has a `run` dimension if the options have runs.
    """
    import xarray

    arrays = path_arrays(network, options, paths)
    _warn_of_shortfalls(network, paths)
    coords: dict[str, Any] = {}
    if options.record == "paths":
        coords["time"] = paths.times[: None if options.times is None else len(options.times)]
    model = network.model
    for name in network.labels.reported if model.dimensions else ():
        coords |= network.labels.coords(name)
    if isinstance(options, EnsembleOptions):
        coords["run"] = np.arange(options.runs) + options.first_run
    else:
        arrays = {name: (dims[1:], values[0]) for name, (dims, values) in arrays.items()}
    return xarray.Dataset(arrays, coords, _hidden_state(network, options, paths))


def _warn_of_shortfalls(network: Network, paths: Paths) -> None:
    """Report the individuals whom the rows of an event asked for and did not find."""
    structure = structure_of(network)
    for each in (each for each in structure.lowered.events if each.shortfall):
        column = structure.program.blocks[each.shortfall].offset - network.setting_slots.start
        missing = paths.settings[:, -1, column]
        if (missing > 0).any():
            total = f"{np.nanmean(missing):,.6g} in all"
            if len(missing) > 1:
                total += f", on average over {len(missing):,} runs"
            warn(
                f"{each.title} found fewer individuals than its rows ask for, and moved those that "
                f"were there; the missing come to {total}",
                "Check the counts, and the order of the rows and events of one time. To accept "
                "this, limit `count` with `min`.",
                each.event.place,
            )


def _hidden_state(network: Network, options: PathOptions, paths: Paths) -> dict[str, str]:
    slots, width = hidden_slots(network), _memory_width(network)
    if not len(slots) or paths.memory.shape[1] != width or np.isnan(paths.memory[:, :1]).any():
        return {}
    first, last = network.state_slots.start, network.state_slots.stop
    states = paths.states[:, -1, slots[(first <= slots) & (slots < last)] - first]
    columns = np.vstack([paths.settings[:, -1].T, states.T, *paths.memory.T])
    return {ATTRIBUTE: pack(getattr(options, "first_run", 0), columns)}


def _variables(network: Network, paths: Paths) -> Array:
    runs, count = paths.states.shape[:2]
    values = np.empty((runs, count, network.n_variables))
    widest = network.n_states if paths.frames is None else paths.frames.shape[1]
    cases = max(1, _NUMBERS_AT_ONCE // widest)
    for first in range(0, runs, batch := max(1, cases // count)):
        for start in range(0, count, cases):
            rows = np.s_[first : first + batch, start : start + cases]
            times, frames = paths.times[rows[1]], paths.frames
            if frames is not None:
                frames = frames[rows[0]]
                frames = np.repeat(frames, len(times), axis=0) if len(frames) > 1 else frames
            values[rows] = network.variables(
                paths.states[rows], times, frames, paths.settings[rows]
            )
    return values
