"""The highest value that a formula takes along each path, between the output times too.

- For a sum of compartments, the model is run with those as its `infected`, and `peak` is read.
- For another formula on a random path, an added event stores the highest value so far.
- On a deterministic path, the output grid is refined repeatedly around the highest value.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Call, Expr, Number, Ref, call
from compartmental.spec.definition import Assignment, Event, Quantity
from compartmental.spec.model import Model, definition_of
from compartmental.studies.definition import free_name
from compartmental.studies.execute.task import StudyTask
from compartmental.workflow.cases import CaseSolver
from compartmental.workflow.series.delays import merged
from compartmental.workflow.series.recorded import RecordedPaths

_FIRST_STEPS = 1024
_ZOOM = 16
"""How much finer each round's grid is than the one before."""
_ROUNDS = 6
_CASES_AT_ONCE = 16


def summed_compartments(formula: Expr, model: Model) -> tuple[str, ...]:
    """The compartments that the formula adds up, each once; none if it is anything else."""
    terms = (
        formula.arguments if isinstance(formula, Call) and formula.function == "+" else [formula]
    )
    members = [
        definition_of(model).members(term) if isinstance(term, Ref) and not term.subscripts else []
        for term in terms
    ]
    names = tuple(name for each in members for name in each)
    counted = set(names) - set(definition_of(model).continuous)
    return names if all(members) and len(counted) == len(names) else ()


def as_peak(
    task: StudyTask,
    solver: CaseSolver,
    names: tuple[str, ...],
    times: Array,
    failures: dict[int, str],
) -> Array:
    """The peak of these compartments, by case and run.

    The same random streams and output `times` give the same paths as the task's main runs.
    """
    model = Model(replace(definition_of(task.model), infected=names))
    highest = np.full((task.count, task.runs), np.nan)
    past = task.past and replace(task.past, counts_in_peak=False)
    for solved in replace(task, model=model, past=past).solve(solver, failures, times):
        highest[solved.cases] = solved.arrays["peak"].reshape(-1, task.runs)
    return highest


def with_tracker(model: Model, formula: Expr) -> tuple[Model, Ref]:
    """The model with a new parameter that holds the formula's highest value so far."""
    own = definition_of(model)
    taken = {*own.quantities(), *own.reactions, *own.events, *own.interventions, *own.dimensions}
    best = Ref(free_name("highest", taken))
    event = Event((), (), call(">", formula, best), (Assignment(best, (), formula),))
    parameters = own.parameters | {best.name: Quantity((), Number(-math.inf))}
    events = own.events | {free_name("new_high", taken): event}
    return Model(replace(own, parameters=parameters, events=events)), best


def by_zooming(
    task: StudyTask, solver: CaseSolver, formula: Expr, until: float, failures: dict[int, str]
) -> Array:
    """The highest value on deterministic paths, by case and with one column."""
    highest = np.full((task.count, 1), -np.inf)
    for cases in np.array_split(np.arange(task.count), math.ceil(task.count / _CASES_AT_ONCE)):
        some = task.only(cases)
        failed: dict[int, str] = {}
        times = merged(np.linspace(task.start, until, _FIRST_STEPS + 1))
        step = (until - task.start) / _FIRST_STEPS
        for _ in range(_ROUNDS):
            best_times = [np.array([until])]
            for solved in some.solve(solver, failed, times):
                values = some.only(solved.cases).values
                path = RecordedPaths(task.model, times, solved.arrays, values).of(formula)
                rows = cases[solved.cases]
                highest[rows, 0] = np.maximum(highest[rows, 0], path.max(axis=1))
                best_times.append(times[path.argmax(axis=1)])
            around = np.add.outer(
                np.concatenate(best_times), np.linspace(-step, step, 2 * _ZOOM + 1)
            )
            times = merged(around.clip(task.start, until))
            step /= _ZOOM
        failures |= {int(cases[case]): why for case, why in failed.items()}
    return highest
