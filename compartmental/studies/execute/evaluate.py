"""Compute the outcomes of each run from a backend's results, or their exact means."""

from __future__ import annotations

import numpy as np

from compartmental.analysis.reproduction import reproduction_number
from compartmental.compiler.network import Network, compile_with
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Expr, refs
from compartmental.plugin.contract import Backend
from compartmental.spec.definition import TOTAL
from compartmental.spec.model import definition_of
from compartmental.spec.names import EPIDEMIC_QUANTITIES
from compartmental.spec.values import Values
from compartmental.studies.definition import LOST_MASS, exact_distributions
from compartmental.studies.execute.paths import PathReader
from compartmental.studies.execute.task import StudyTask
from compartmental.studies.read.outcomes import EXTINCT, can_give, results_used
from compartmental.studies.statistics import MEAN, exact_spread
from compartmental.workflow.cases import CaseSolver, Solved, constants
from compartmental.workflow.execution.tasks import TaskResult, explain

_DISTRIBUTIONS = {"final_size": ("size", "probability"), "peak": ("peak", "peak_probability")}
_MOST_CURVES, _MOST_TIMES = 6, 500


def outcomes(task: StudyTask, solver: CaseSolver) -> TaskResult:
    """Compute the task's formulas, or else the outcomes and series, where the backend gives them.

    Returns:
        A result whose data has these entries.
        - `runs`: each formula by case and run. An exact backend has one column, of means.
        - `spreads`: by name and statistic, the spread that follows from an exact distribution.
        - `distributions`: the values and probabilities of each exact distribution.
        - `series`: each series by case, run, time and strata.
    """
    gives = solver.backend.gives
    scope = task.scope
    distributions = exact_distributions(solver.backend, task.options)
    series = scope.series if task.formulas is None and gives == "paths" else {}
    formulas = task.formulas or scope.columns
    if task.baseline is None:  # this is the baseline, whose outcomes may use these
        formulas = {**scope.baselines, **formulas}
    formulas = {
        name: each for name, each in formulas.items() if can_give(gives, distributions, each, scope)
    }
    used = {name: results_used(formula, scope) for name, formula in formulas.items()}
    read = {ref.name for formula in formulas.values() for ref in refs(formula)}
    result = TaskResult({"runs": {}, "spreads": {}, "distributions": {}, "series": {}})
    computed = {
        name: _reproduction_numbers(task, result.failures) for name in scope.computed & read
    }

    paired = {}
    if task.baseline and not read.isdisjoint(scope.baselines):
        paired = _baseline_values(task.baseline, solver, result.failures)

    def store(arrays: dict[str, Array], name: str, rows: Array) -> None:
        if name not in arrays:
            arrays[name] = np.full((task.count, task.runs, *rows.shape[1:]), np.nan)
        runs = task.runs if len(rows) > 1 else 1
        arrays[name][solved.cases] = rows.reshape(-1, runs, *rows.shape[1:])

    solutions = PathReader(task, solver, read, series).solve(result.failures)
    if task.formulas and not any(used.values()):  # such as a search for a reproduction number
        solutions = ((Solved(np.array([case])), {}, {}) for case in range(task.count))
    for solved, along, values in solutions:
        known = constants(task.model, scope.definition, task.only(solved.cases).values)
        if TOTAL in read and scope.definition.starts_at_equilibrium:
            known.update(_first_counts(task.only(solved.cases), solver.backend))
        known.update(_results(task, solved) | along)
        known.update({name: numbers[solved.cases] for name, numbers in computed.items()})
        known.update({name: runs[solved.cases].ravel() for name, runs in paired.items()})
        exact = {
            name: [solved.arrays[key][0] for key in _DISTRIBUTIONS[name]]
            for name in distributions
            if solved.arrays
        }
        for name, (sizes, probabilities) in exact.items():
            known[name] = np.array([sizes @ probabilities])
        for name, formula in formulas.items():
            if quantity := next((each for each in exact if used[name] == {each}), None):
                spreads = _from_distribution(formula, known, quantity, *exact[quantity])
                store(result.data["runs"], name, np.array([spreads.pop(MEAN)]))
                for statistic, value in spreads.items():
                    store(result.data["spreads"].setdefault(name, {}), statistic, np.array([value]))
            elif used[name] <= known.keys():
                store(result.data["runs"], name, known.of(formula))
            if name in scope.baselines and name in result.data["runs"]:
                known[name] = result.data["runs"][name][solved.cases].ravel()
        for name in series:
            store(result.data["series"], name, values[name])
        if LOST_MASS in solved.arrays:
            store(result.data["runs"], LOST_MASS, _last(solved, LOST_MASS))
        result.data["distributions"] = exact if task.keeps_distribution else {}
    for array in result.data["runs"].values():
        array[list(result.failures)] = np.nan
    return result


def trial(task: StudyTask, solver: CaseSolver) -> TaskResult:
    """Under `sums`: the sums over the runs, and the sums of squares, by formula and case."""
    assert task.formulas is not None
    result = outcomes(task, solver)
    missing = np.full((task.count, task.runs), np.nan)
    values = np.array([result.data["runs"].get(name, missing) for name in task.formulas])
    return TaskResult({"sums": np.array([values, values**2]).sum(axis=-1)}, result.failures)


def _baseline_values(
    task: StudyTask, solver: CaseSolver, failures: dict[int, str]
) -> dict[str, Array]:
    """The argument of each `baseline`, by case and run.

    The baseline's task is computed in full. With fewer outcomes it would record other times and
    add other events, and its random paths could differ from those in the study's results.
    """
    result = outcomes(task, solver)
    for case, why in result.failures.items():
        failures.setdefault(case, f"in the baseline, {why}")
    return {
        name: runs for name, runs in result.data["runs"].items() if name in task.scope.baselines
    }


def _reproduction_numbers(task: StudyTask, failures: dict[int, str]) -> Array:
    numbers = np.full(task.count, np.nan)
    for case in range(task.count):
        try:
            numbers[case] = reproduction_number(_network(task, case).model)
        except CompartmentalError as error:
            failures[case] = explain(error)
    return numbers


def _first_counts(task: StudyTask, backend: Backend) -> dict[str, Array]:
    """Each compartment as the runs start it, by strata and case."""
    networks = [_network(task, case) for case in range(task.count)]
    states = np.array([each.initial("fractions" not in backend.supports) for each in networks])
    counts = networks[0].labels.by_compartment(states)
    return {name: np.moveaxis(array, 0, -1) for name, array in counts.items()}


def _network(task: StudyTask, case: int) -> Network:
    return compile_with(task.model, {key: float(each[case]) for key, each in task.values.items()})


def curves(task: StudyTask, solver: CaseSolver) -> TaskResult:
    """For the report: the fields of `SamplePaths`, with `cases` counted within the task."""
    solutions = [each for each in task.solve(solver, {}) if _totals(task, each)]
    if not solutions or (times := solutions[0].times) is None:
        return TaskResult()
    kept = np.linspace(0, len(times) - 1, min(len(times), _MOST_TIMES)).round().astype(int)
    parts = [_totals(task, each) for each in solutions]
    totals = {name: np.concatenate([part[name][:, kept] for part in parts]) for name in parts[0]}
    infected = [totals[name] for name in task.model.infected if name in totals]
    return TaskResult(
        {
            "times": times[kept],
            "cases": np.concatenate([each.cases for each in solutions]).repeat(task.runs),
            "compartments": dict(list(totals.items())[:_MOST_CURVES]),
            "infected": np.sum(infected, axis=0) if infected else None,
            "interventions": {
                name: np.concatenate([_in_force(each, name)[:, kept] for each in solutions])
                for name in definition_of(task.model).interventions
                if name in solutions[0].timed
            },
        }
    )


def _in_force(solved: Solved, name: str) -> Array:
    """Whether an intervention is in force in any stratum, by path and time."""
    array = solved.arrays[name]
    return np.asarray(array.reshape(*array.shape[:2], -1).any(axis=2))


def mean_paths(task: StudyTask, solver: CaseSolver) -> TaskResult:
    """The `times`, and under `means` each compartment by case and time."""
    means: dict[str, Array] = {}
    result = TaskResult({"means": means})
    for solved in task.solve(solver, result.failures):
        result.data["times"] = solved.times
        for name, array in _totals(task, solved).items():
            if name not in means:
                means[name] = np.full((task.count, array.shape[1]), np.nan)
            by_case = array.reshape(len(solved.cases), -1, array.shape[1])
            means[name][solved.cases] = by_case.mean(axis=1)
    return result


def _totals(task: StudyTask, solved: Solved) -> dict[str, Array]:
    """Each compartment over time, with its strata added up."""
    totals = {}
    for name in task.model.compartments:
        if (key := solved.key(name)) in solved.timed:
            array = solved.arrays[key]
            totals[name] = array.reshape(*array.shape[:2], -1).sum(axis=2)
    return totals


def _results(task: StudyTask, solved: Solved) -> dict[str, Array]:
    """What outcomes can use, with the strata first and the rows last."""
    arrays, scope = solved.arrays, task.scope
    found = {name: arrays[name] for name in EPIDEMIC_QUANTITIES if name in arrays}
    if "probability" in arrays:
        found.pop("peak", None)  # here it lists the values of a distribution
    if "expected_duration" in arrays and "probability" in arrays:
        found["duration"] = arrays["expected_duration"]
    elif EXTINCT in arrays:
        found[EXTINCT] = _last(solved, EXTINCT)
    elif "duration" in arrays:
        found[EXTINCT] = np.isfinite(arrays["duration"])
    for name, source in scope.sources.items():
        if source in scope.absent:
            found[name] = np.zeros((1, *scope.definition.quantities()[name].shape))
        elif (key := solved.key(source)) in arrays:
            found[name] = _last(solved, key)
    return {name: np.moveaxis(array.astype(float), 0, -1) for name, array in found.items()}


def _last(solved: Solved, name: str) -> Array:
    return solved.arrays[name][:, -1] if name in solved.timed else solved.arrays[name]


def _from_distribution(
    formula: Expr, known: Values, name: str, sizes: Array, probabilities: Array
) -> dict[str, float]:
    """The mean and spread of a formula of one quantity, from that quantity's distribution."""
    mean = known[name]
    known[name] = sizes[probabilities > 0].astype(float)
    spread = exact_spread(known.of(formula), probabilities[probabilities > 0])
    known[name] = mean
    return spread
