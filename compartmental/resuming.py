"""Continue the runs of a result, with the same model or with one that has been changed."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from compartmental.compiler.carrying import carried_frames
from compartmental.compiler.features import is_whole
from compartmental.compiler.network import (
    Network,
    compile_model,
    fill_counters,
    without_equilibrium,
)
from compartmental.errors import CompartmentalError, warn
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import refs
from compartmental.plugin.contract import Backend
from compartmental.plugin.flows import real_states
from compartmental.plugin.hidden_state import ATTRIBUTE, hidden_slots, unpack
from compartmental.plugin.paths import FINAL, Paths, paths_dataset
from compartmental.results.provenance import read_stored
from compartmental.spec.formulas import formulas_in
from compartmental.spec.model import constants_of, definition_of
from compartmental.spec.values import stored_numbers

if TYPE_CHECKING:
    from xarray import Dataset


@dataclass(frozen=True)
class Ending:
    """The state in which the runs of a result ended."""

    time: float
    network: Network
    frames: Array
    """The final frame of each run."""
    values: Dataset
    """The result at its end, always with a `run` dimension."""


def ending_of(result: Any, network: Network) -> Ending:
    """Rebuild the final frames of a result.

    `network` is that of the model that will continue. It is reused if the model is unchanged.
    """
    attributes = getattr(result, "attrs", {})
    if not hasattr(result, "data_vars") or not {"model", "options"} <= set(attributes):
        _refuse("it is not a complete result of `run`", "Give the Dataset that `run` returned.")
    if attributes["model"] != network.model.to_yaml():
        network = compile_model(read_stored(attributes["model"]))
    network = without_equilibrium(network)
    time = json.loads(attributes["options"]).get("until") or 0.0
    if "time" in result.coords:
        if (last := float(result["time"].max())) != time:
            _refuse(
                f"it shows the state at t = {last:g}, and its runs ended at {time:g}",
                f"Run it with `until={last:g}`, and give the whole result.",
            )
        values = result.sel(time=time) if "time" in result.dims else result
    else:
        values = result.rename({n: n[: -len(FINAL)] for n in result if n.endswith(FINAL)})
    return ending_at(values, attributes, network, time)


def ending_at(values: Dataset, attributes: Any, network: Network, time: float) -> Ending:
    """The ending of runs of `network`, from their result's values at its last time."""
    values = values if "run" in values.dims else values.expand_dims("run")
    frames = np.repeat(network.frame(compact=True)[None], values.sizes["run"], axis=0)
    frames[:, 0] = time
    states = frames[:, network.state_slots]
    _restore_hidden(frames, network, attributes, values)
    for name in network.model.compartments:
        numbers = network.labels.state_numbers(name)
        shown = _by_run(values, name, network)
        if numbers.shape[-1] == 1:
            states[:, numbers[..., 0]] = shown
        elif not np.allclose(states[:, numbers].sum(axis=-1), shown, rtol=1e-9):
            _refuse(f"its '{name}' is not the sum of its stages", "Give the result as it was made.")
    return Ending(time, network, frames, values)


def _restore_hidden(frames: Array, network: Network, attributes: Any, values: Dataset) -> None:
    """Fill in the slots that a result does not show: the stages, and the memory of events."""
    if not len(slots := hidden_slots(network)):
        return
    try:
        first_run, columns = unpack(attributes[ATTRIBUTE])
    except (KeyError, ValueError):
        _refuse(
            "it does not hold the stages and the memory of events",
            "Run it again with this version, on a backend that can resume.",
        )
    rows = values["run"].values - first_run if "run" in values.coords else np.zeros(1, int)
    if len(columns) != len(slots) or not 0 <= rows.min() <= rows.max() < columns.shape[1]:
        _refuse("it holds the stages and events of other runs", "Resume each result on its own.")
    frames[:, slots] = columns[:, rows].T


def _by_run(values: Dataset, name: str, network: Network) -> Array:
    coords = network.labels.coords(name)
    try:
        array = values[name].sel({dim: np.asarray(labels) for dim, labels in coords.items()})
        return np.asarray(array.transpose("run", *network.labels.dims(name)).values)
    except (KeyError, ValueError):
        _refuse(f"it does not hold the path of all of '{name}'", "Give a whole result of paths.")


def resume(
    network: Network,
    backend: Backend,
    options: Any,
    ending: Ending,
    check_initial_counts: bool = True,
) -> Dataset:
    """Simulate the later part of each run. Counts and epidemic quantities include both parts."""
    network = without_equilibrium(network)
    frames = _starts(network, backend, options, ending)
    if check_initial_counts:
        warn_of_new_starts(ending.network, network)
    if backend.stepper:
        # Derive a new seed, so that reusing the first part's seed does not repeat its numbers.
        entropy = [options.seed, np.float64(ending.time).view(np.uint64)]
        seed = int(np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0]) >> 1
        stepper = backend.stepper(network, replace(options, seed=seed))
        options = stepper.options
        paths = stepper.paths(_counted(frames, network, backend) if stepper.whole else frames)
    else:
        assert backend.batch is not None
        paths = backend.batch(network, frames, options)
        if paths.failures:
            raise paths.failures[0]
    result = paths_dataset(network, options, paths)
    _add_earlier_part(result, network, paths, ending)
    if result.sizes.get("run") == ending.values.sizes["run"] > 1:
        result.coords["run"] = ending.values["run"].values
    return result.assign_attrs(resumed_at=ending.time)


def _starts(network: Network, backend: Backend, options: Any, ending: Ending) -> Array:
    """The frames from which the runs continue, in the layout of `network`."""
    if not (backend.stepper or (backend.batch and backend.resumes)):
        raise CompartmentalError(
            f"the backend '{backend.name}' cannot resume a result",
            "Use one that gives paths, such as `ode` or `ssa`.",
        )
    first = min(options.times or [math.inf])
    if not (options.until or 0) > ending.time or first < ending.time:
        raise CompartmentalError(
            f"the result ends at t = {ending.time:g}, so the run cannot "
            + (f"show t = {first:g}" if first < ending.time else f"end at {options.until or 0:g}"),
            "Give a later `until` or `times`. They count from 0, not from the end of the result.",
        )
    runs, wanted = len(ending.frames), getattr(options, "runs", 1)
    if runs not in (1, wanted):
        _refuse(
            f"it has {runs:,} runs, and {wanted:,} would go on",
            "Choose one with `result.sel(run=[0])`, or resume them all on a stochastic backend.",
        )
    frames = carried_frames(ending.network, ending.frames, network)
    fill_counters(network, frames[:, network.state_slots], partial(_count_so_far, ending, network))
    if not backend.compact_frames:
        shared = network.frame()[frames.shape[1] :]
        frames = np.hstack([frames, np.tile(shared, (runs, 1))])
    return np.repeat(frames, wanted // runs, axis=0)


def warn_of_new_starts(old: Network, new: Network) -> None:
    """Warn of a changed initial count: it looks like a way to seed, but has no effect."""
    own = definition_of(new.model)
    earlier, later = constants_of(old.model), constants_of(new.model)
    rules = (own.parameters, own.variables, own.reactions, own.events, own.interventions)
    in_use = {ref.name for formula in formulas_in(rules) for ref in refs(formula)}
    shared = in_use & own.parameters.keys() & earlier.keys()
    pairs = [(stored_numbers(earlier[name]), stored_numbers(later[name])) for name in shared]
    if not all(np.array_equal(before, after) for before, after in pairs):
        return  # the counts may only be following a parameter that was changed for another reason
    before, after = (each.labels.by_compartment(each.initial()) for each in (old, new))
    if changed := [name for name in before if not np.allclose(before[name], after[name])]:
        warn(
            f"the model has another initial count of {', '.join(map(repr, changed))} than the "
            "result had, which does nothing, as each run goes on from its end",
            "To change a count when the runs go on, add an event with `move` at that time.",
        )


def _count_so_far(ending: Ending, network: Network, name: str) -> Array:
    """A reaction's count so far, by run and stratum.

    The count is 0 for a reaction, or a member of its group, that is new in `network`.
    """
    coords = network.labels.coords(name)
    old = ending.network
    if name not in definition_of(old.model).reactions:
        return np.zeros((len(ending.frames), *map(len, coords.values())), int)
    if old.labels.dims(name) != network.labels.dims(name):
        _refuse(
            f"the model's reaction '{name}' runs over other dimensions",
            "Give it a new name, so that its count starts from 0.",
        )
    counts = _by_run(ending.values, name, old)  # refuses a result that holds only some strata
    if not coords:
        return counts
    return _by_run(ending.values[[name]].reindex(coords, fill_value=0), name, network)


def _counted(frames: Array, network: Network, backend: Backend) -> Array:
    """Round the states to integers, or raise an error if any is fractional or negative."""
    states, is_count = frames[:, network.state_slots], ~real_states(network)
    if len(odd := np.argwhere((~is_whole(states) | (states < -0.5)) & is_count)):
        where = f"{network.labels.state(odd[0][1])} = {states[tuple(odd[0])]:.10g}"
        _refuse(
            f"it ends with {where}, and the backend '{backend.name}' counts individuals",
            "Go on with a backend that takes fractions, or use `initial: equilibrium`.",
        )
    np.copyto(states, np.round(states), where=is_count)
    return frames


def _add_earlier_part(result: Dataset, network: Network, paths: Paths, ending: Ending) -> None:
    """Add the first part's counts and epidemic quantities to `result`, in place."""
    before = ending.values
    is_ensemble = "run" in result.dims
    for name in (name for name in network.model.reactions if name in before):
        later = result.variables[name if name in result else name + FINAL]
        counts = _count_so_far(ending, network, name)
        counts = counts[:, None] if "time" in later.dims else counts
        later.values = later.values + (counts if is_ensemble else counts[0])
    if "final_size" in result and "final_size" in before:
        assert paths.frames is not None
        moved_in = network.moved_in(paths.frames[:, network.setting_slots])
        is_seeded = network.moved_in(paths.settings[:, -1]) > moved_in
        counted = paths.frames[:, network.state_slots] @ network.infected + moved_in
        size, peak, peak_time, duration = (
            before[name].values for name in ("final_size", "peak", "peak_time", "duration")
        )
        combined = {
            "final_size": result["final_size"].values + size - counted.astype(paths.peak.dtype),
            "peak": np.maximum(peak, paths.peak),
            "peak_time": np.where(paths.peak > peak, paths.peak_time, peak_time),
            "duration": np.where(np.isnan(duration) | is_seeded, paths.duration, duration),
        }
        for name, values in combined.items():
            result.variables[name].values = values if is_ensemble else values[0]


def _refuse(why: str, remedy: str) -> NoReturn:
    raise CompartmentalError(f"the result cannot be resumed: {why}", remedy)
