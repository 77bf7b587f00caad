"""Solve the cases of a study that has `resume: true`.

Each case follows its draw's fitted past up to the last observation, and the scenario's model from
then on. The two parts are joined, so that series and outcomes read one path from time 0.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmental.compiler.network import Network, compile_with, fill_counters, without_equilibrium
from compartmental.expressions.evaluation import Array
from compartmental.plugin.flows import real_states
from compartmental.plugin.grid import output_times
from compartmental.resuming import ending_at, resume
from compartmental.spec.model import Model, definition_of
from compartmental.spec.names import EPIDEMIC_QUANTITIES
from compartmental.studies.fitted import FittedPast
from compartmental.times import time_tolerance
from compartmental.workflow.cases import CaseSolver, Solved, can_batch, from_dataset

if TYPE_CHECKING:
    from xarray import Dataset


def solve_continued(
    solver: CaseSolver,
    model: Model,
    options: Any,
    values: Mapping[str, Array],
    first_runs: Array,
    past: FittedPast,
) -> Iterator[Solved]:
    """Like `CaseSolver.solve`, for all the cases. `past` has a draw for each of them."""
    cases = np.arange(len(first_runs))
    if _has_the_fitted_past(solver, model, options, values, past, cases):
        yield from solver.solve(model, options, values, cases)
        return
    times = output_times(model, options) if options.record == "paths" else np.zeros(0)
    is_earlier = times < past.time - time_tolerance(past.time)
    later = np.maximum(times[~is_earlier], past.time).tolist()
    options = replace(options, step=None, times=later or [options.until])
    for case, first_run in enumerate(first_runs.tolist()):
        own = replace(options, first_run=first_run) if hasattr(options, "first_run") else options
        try:
            network = compile_with(model, {key: float(each[case]) for key, each in values.items()})
            solved = _solve_one(solver, network, own, past, case, times[is_earlier])
            if len(times):  # without the horizon, if that stood in for the later times
                solved.times = times
                solved.arrays |= {key: solved.arrays[key][:, : len(times)] for key in solved.timed}
        except Exception as error:
            solved = Solved(np.zeros(0, int), {case: error})
        yield solved


def _has_the_fitted_past(
    solver: CaseSolver,
    model: Model,
    options: Any,
    values: Mapping[str, Array],
    past: FittedPast,
    cases: Array,
) -> bool:
    """Whether deterministic runs from time 0 would repeat the fitted past in all these cases.

    They do if the scenario acts only later, as most do. The cases can then be solved as one batch,
    which is many times quicker than joining two parts for each.
    """
    backend = solver.backend
    own, fitted = definition_of(model), definition_of(past.model)
    if past.histories is not None or past.backend != backend.name or not past.counts_in_peak:
        return False
    if own.events.keys() != fitted.events.keys() or not can_batch(backend, model, values):
        return False
    times = {"until": past.time, "step": None, "times": np.linspace(0, past.time, 9).tolist()}
    then = CaseSolver(past.backend, past.options, solver.registry)
    old_options = then.job(past.model, record="paths", **times).options
    old = list(then.solve(past.model, old_options, past.values, cases))
    new = list(solver.solve(model, replace(options, record="paths", **times), values, cases))
    if any(len(each) > 1 or each[0].failures for each in (old, new)):
        return False
    # The reaction of an `integral` changes nothing, and is read only from the last observation.
    reactions = [name for name, each in own.reactions.items() if each.compartments]
    for name in (*own.compartments, *reactions, *own.interventions):
        path = new[0].arrays[name]
        start = path[:, :1] if name in own.compartments else 0
        expected = old[0].arrays.get(name, np.broadcast_to(start, path.shape))
        if path.shape != expected.shape or not np.allclose(path, expected, rtol=1e-5, atol=1e-9):
            return False
    return True


def _solve_one(
    solver: CaseSolver, network: Network, options: Any, past: FittedPast, case: int, earlier: Array
) -> Solved:
    backend = solver.backend
    solver.registry.require_support(backend, network)
    fitted = compile_with(past.model, {key: float(each[case]) for key, each in past.values.items()})
    history = _history(solver, fitted, past, case, earlier)
    counts_individuals = "fractions" not in backend.supports
    if counts_individuals and past.histories is None:
        history = history.assign({name: history[name].round() for name in past.model.reactions})
    if not past.counts_in_peak:
        history = history.drop_vars(EPIDEMIC_QUANTITIES, errors="ignore")
    ending = ending_at(history.isel(time=-1), history.attrs, without_equilibrium(fitted), past.time)
    if counts_individuals:
        states = ending.frames[:, ending.network.state_slots]
        np.copyto(states, np.round(states), where=~real_states(ending.network))
    result = resume(network, backend, options, ending, check_initial_counts=False)
    solved = from_dataset(result, case, backend)
    if len(earlier):
        before = _earlier_arrays(without_equilibrium(network), history, earlier, solved)
        for name in solved.timed:
            after = solved.arrays[name]
            start = np.broadcast_to(before[name], (len(after), len(earlier), *after.shape[2:]))
            solved.arrays[name] = np.concatenate([start, after], axis=1)
    return solved


def _history(
    solver: CaseSolver, fitted: Network, past: FittedPast, case: int, earlier: Array
) -> Dataset:
    """The past of one case, as a result with one run."""
    if past.histories is not None:
        return past.histories.isel(run=[case])
    times = {"until": past.time, "step": None, "times": [*earlier.tolist(), past.time]}
    own = CaseSolver(past.backend, past.options, solver.registry)
    job = own.job(fitted.model, record="paths", **times)
    return job.backend.run(job.network, job.options).expand_dims("run")


def _earlier_arrays(
    network: Network, history: Dataset, times: Array, solved: Solved
) -> dict[str, Array]:
    """Everything that the scenario's model records, by time and strata, at times in the past.

    Between two recorded times a count rises evenly, and anything else keeps its earlier value.
    What only the scenario has is as it would start.
    """
    definition = definition_of(network.model)
    recorded = history["time"].values
    left = np.searchsorted(recorded, times + time_tolerance(recorded), "right") - 1
    right = np.minimum(left + 1, len(recorded) - 1)
    elapsed = (times - recorded[left]) / np.where(right > left, recorded[right] - recorded[left], 1)
    arrays = {}
    for name in solved.timed & history.data_vars.keys():
        values = history[name].values[0]
        arrays[name] = values[left]
        if name in definition.reactions:
            rises = ((values[right] - values[left]).T * elapsed).T
            arrays[name] = values[left] + (rises if values.dtype.kind == "f" else rises.round())
    initial = network.labels.by_compartment(network.initial())
    for name in solved.timed - arrays.keys() - definition.variables.keys():
        shape = (len(times), *solved.arrays[name].shape[2:])
        arrays[name] = np.broadcast_to(initial.get(name, 0), shape)
    if solved.timed - arrays.keys():
        states = np.zeros((len(times), network.n_states))
        for name in definition.compartments:  # formulas read only the total of the stages
            states[:, network.labels.state_numbers(name)[..., 0]] = arrays[name]
        fill_counters(network, states, arrays.__getitem__)
        variables = network.variables(states, times, network.frame()[None], None)
        arrays = network.labels.by_variable(variables) | arrays
    return arrays
