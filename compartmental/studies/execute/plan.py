"""Cut a study into tasks. The cut depends only on the study, and not on the number of workers."""

from __future__ import annotations

import hashlib
import math
import sys
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from compartmental.compiler.network import compile_model, structure_of
from compartmental.expressions.evaluation import Array
from compartmental.expressions.printer import text
from compartmental.expressions.tree import Expr, refs
from compartmental.running import option_names
from compartmental.studies.definition import (
    FORMAT,
    BackendChoice,
    Optimisation,
    PointGroup,
    Scope,
    Search,
    Study,
)
from compartmental.studies.execute import evaluate
from compartmental.studies.execute.integrals import MOST_TIMES
from compartmental.studies.execute.root_finding import find
from compartmental.studies.execute.task import StudyTask
from compartmental.studies.read.sample import chosen_rows, draw, with_integer_counts
from compartmental.studies.read.scenarios import target
from compartmental.workflow.cases import can_batch
from compartmental.workflow.execution.journal import software
from compartmental.workflow.series.delays import merged

TaskKind = Literal["outcomes", "search", "trial", "curves", "mean paths"]
_COMPUTE: dict[TaskKind, Any] = {
    "outcomes": evaluate.outcomes,
    "search": find,
    "trial": evaluate.trial,
    "curves": evaluate.curves,
    "mean paths": evaluate.mean_paths,
}
_TASKS_WANTED = 64
"""A study is cut into at least about this many tasks, so that many workers can share it."""
_LEAST_RUNS, _MOST_RUNS = 128, 100_000
_MOST_SINGLES = 64
"""The cases in a task, if each needs its own call of the backend."""
_MOST_BATCHED = 2048
"""The cases in a task, if they are solved in one call."""
_BATCH_WORK = 200_000
"""The limit on a task's cases times the operations in one evaluation of the rates."""
_MOST_NUMBERS = 4_000_000
_CURVE_CASES, _CURVE_RUNS = 24, 100
CURVE_SCENARIOS = 8


@dataclass(frozen=True)
class TaskLocation:
    """Where a task lies in the study. `StudyPlan.task` makes the task from it."""

    kind: TaskKind
    method: int
    scenario: int
    cases: range | tuple[int, ...]
    """Positions in `Study.grid`, or for a search in `StudyPlan.grid_of(searched)`."""
    runs: range
    searched: tuple[str, ...] = ()
    """The names that a search varies."""
    search: Search | None = None


class StudyPlan:
    def __init__(self, study: Study, seed: int, with_curves: bool) -> None:
        self.study, self.seed = study, seed
        self.drawn = with_integer_counts(draw(study.sample, seed), study) if study.sample else {}
        self._steps: dict[str, Array] = {}
        self._past = None
        if study.sample and (fitted := study.sample.fitted):
            rows = chosen_rows(study.sample, seed)
            self._steps = fitted.steps(rows, seed)
            self._past = fitted.past and fitted.past.only(rows)
        self._settable = [
            [key for key in study.varied if target(scenario.model, key)]
            for scenario in study.scenarios
        ]
        self._identities: dict[tuple[int, int], bytes] = {}
        self.parts = [
            part
            for number in range(len(study.methods))
            for part in self._parts(number, with_curves)
        ]

    def grid_of(self, searched: Collection[str]) -> tuple[int, ...]:
        """The cases of a search that varies these names. It is made once along a sweep of one."""
        names = (*self.study.sweep, None)
        sizes = zip(names, self.study.grid, strict=True)
        return tuple(1 if name in searched else size for name, size in sizes)

    def settings(self, scenario: int, cases: Any, grid: tuple[int, ...]) -> dict[str, Array]:
        """What each of these cases sets in a scenario."""
        *axes, draws = np.unravel_index(np.asarray(cases), grid)
        values = {
            key: each[k] for (key, each), k in zip(self.study.sweep.items(), axes, strict=True)
        }
        values |= {key: each[draws] for key, each in self.drawn.items()}
        return {key: values[key] for key in self._settable[scenario]}

    def task(self, part: TaskLocation) -> StudyTask:
        study = self.study
        method, scenario = study.methods[part.method], study.scenarios[part.scenario]
        wants_paths = part.kind in ("curves", "mean paths")
        ours = {"record": "paths" if wants_paths else "summary"}
        options = method.options | ours | {"seed": self.seed, "runs": len(part.runs)}
        if not wants_paths:
            options = _to_horizon(options)
        if part.kind == "mean paths" and sum(each.keeps_paths for each in study.methods) > 1:
            # They share one axis of time, and a backend may have a default step of its own.
            options |= {"step": None, "times": method.times(study.model).tolist()}
        # Scenarios and swept values share their streams; each draw has streams of its own.
        draws = np.asarray(part.cases) % study.draws
        steps = {key: self._steps[key][draws] for key in scenario.steps}
        past = self._past and self._past.only(draws)
        if study.sample:  # Saltelli's mixed draws keep the streams of A, like its other inputs
            draws = np.where(draws < study.sample.independent, draws, draws % study.sample.base)
        first_runs = draws * method.runs + part.runs.start
        values = self.settings(part.scenario, part.cases, self.grid_of(part.searched)) | steps
        task = StudyTask(
            compute=_COMPUTE[part.kind],
            scenario=scenario.name,
            model=scenario.model,
            scope=study.scopes[scenario.name],
            backend=method.name,
            options={k: v for k, v in options.items() if k in option_names(method.backend)},
            values={k: v for k, v in values.items() if k not in part.searched or k in self.drawn},
            first_runs=first_runs + method.options.get("first_run", 0),
            periods=study.periods,
            seed=self.seed if method.backend.stochastic or study.sample else None,
            search=part.search,
            past=past,
            keeps_distribution=part.kind == "outcomes" and not study.varied,
        )
        is_baseline = part.kind == "outcomes" and part.scenario == 0
        if task.scope.baselines and not (is_baseline or wants_paths):
            first = replace(part, kind="outcomes", scenario=0, search=None)
            task = replace(task, baseline=self.task(first))
        return task

    def trial_tasks(
        self,
        goal: Optimisation,
        group: PointGroup,
        formulas: Mapping[str, Expr],
        values: Mapping[str, Array],
        is_fresh: bool,
    ) -> list[tuple[str, StudyTask, range]]:
        """The tasks that compute some formulas in every draw, for each of some trials.

        Args:
            goal: The optimisation that the trials belong to.
            group: The backend, the scenario, and the position in the optimisation's sweep.
            formulas: What to compute.
            values: The varied values in each trial. If it is empty, there is one trial.
            is_fresh: Whether the runs take random streams that no other run of the study has.

        Returns:
            Each task with its key and its cases, which are counted by trial and then by draw.
        """
        study = self.study
        number, scenario, position = group
        method = study.methods[number]
        count = study.draws * (len(next(iter(values.values()))) if values else 1)
        skipped = study.draws * method.runs if is_fresh else 0
        tasks = []
        for rows in _blocks(count, self._block(method, count, "trial", goal.bounds)):
            trials, draws = np.divmod(rows, study.draws)
            cases = tuple((position * study.draws + draws).tolist())
            for runs in _split(method, count, self._most_paths(method)):
                runs = range(runs.start + skipped, runs.stop + skipped)
                part = TaskLocation("trial", number, scenario, cases, runs, tuple(goal.bounds))
                task = self.task(part)
                tried = {key: each[trials] for key, each in values.items()}
                task = replace(task, values={**task.values, **tried}, formulas=formulas)
                tasks.append((self._key(part, task), task, rows))
        return tasks

    def key(self, part: TaskLocation) -> str:
        """A digest of everything that a task's numbers depend on."""
        return self._key(part, self.task(part))

    def _key(self, part: TaskLocation, task: StudyTask) -> str:
        options = sorted((k, v) for k, v in task.options.items() if k != "threads")
        inputs: list[Any] = [part.kind, options, task.seed, task.keeps_distribution]
        inputs += [list(task.values), [text(each) for each in (task.formulas or {}).values()]]
        if search := part.search:
            sides = [text(side) for side in search.sides[task.scenario]]
            inputs += [search.vary, search.between, search.where, sides, search.tolerance]
        if task.baseline:
            inputs.append(self._key(replace(part, scenario=0, search=None), task.baseline))
        arrays = [task.first_runs, *task.values.values()]
        if past := task.past:
            inputs += [past.digest, past.time]
            arrays += past.values.values()
            if past.histories is not None:
                arrays.append(past.histories["run"].values)
        digest = hashlib.sha256(self._identity(part.method, part.scenario) + repr(inputs).encode())
        for array in arrays:
            digest.update(array.tobytes())
        return digest.hexdigest()

    def _identity(self, method: int, scenario: int) -> bytes:
        if (method, scenario) not in self._identities:
            choice = self.study.methods[method]
            own = self.study.scenarios[scenario]
            scope = self.study.scopes[own.name]
            columns = {n: text(formula) for n, formula in (scope.baselines | scope.columns).items()}
            inputs = [FORMAT, software(choice.backend), choice.origin]
            inputs += [own.model.to_yaml(), columns, scope.sources, _series_for_key(scope)]
            inputs += [ends.tolist() for period in self.study.periods.values() for ends in period]
            self._identities[method, scenario] = hashlib.sha256(repr(inputs).encode()).digest()
        return self._identities[method, scenario]

    def _parts(self, number: int, with_curves: bool) -> Iterator[TaskLocation]:
        """The tasks of one backend. Those whose results are paired follow one another."""
        study = self.study
        method = study.methods[number]
        count = math.prod(study.grid)
        scenarios = range(len(study.scenarios))
        kinds: list[TaskKind] = ["outcomes", "mean paths"] if method.keeps_paths else ["outcomes"]
        for kind in kinds:
            for cases in _blocks(count, self._block(method, count, kind, ())):
                for scenario in scenarios:
                    for runs in _split(method, count, self._most_paths(method)):
                        yield TaskLocation(kind, number, scenario, cases, runs)
        for search in (each for each in study.searches if method.name in each.backends):
            searched = (search.vary,)
            size = math.prod(self.grid_of(searched))
            runs = range(method.runs)
            for scenario in (k for k in scenarios if study.scenarios[k].name in search.sides):
                for cases in _blocks(size, self._block(method, size, "search", searched)):
                    yield TaskLocation("search", number, scenario, cases, runs, searched, search)
        if with_curves and method.backend.gives != "size-law":
            # With an odd stride, every axis of the grid is visited.
            stride = count // _CURVE_CASES | 1 if count > _CURVE_CASES else 1
            shown = tuple(range(0, count, stride))
            runs = range(min(method.runs, max(1, _CURVE_RUNS // len(shown))))
            for scenario in scenarios[:CURVE_SCENARIOS]:
                yield TaskLocation("curves", number, scenario, shown, runs)

    def _block(
        self, method: BackendChoice, count: int, kind: TaskKind, searched: Collection[str]
    ) -> int:
        """How many cases make one task."""
        most = _MOST_BATCHED
        for scenario, keys in zip(self.study.scenarios, self._settable, strict=True):
            network = compile_model(scenario.model)
            varied = [*keys, *(key for key in searched if target(scenario.model, key))]
            if not self._past and can_batch(method.backend, scenario.model, dict.fromkeys(varied)):
                most = min(most, _BATCH_WORK // (network.work + 1))
            else:
                singles = 1 if kind == "search" else _MOST_SINGLES
                most = min(most, count // _TASKS_WANTED, singles, _MOST_RUNS // method.runs)
            free = filter(network.can_vary, varied)
            is_compact = not any(map(structure_of(network).changes_shared, free))
            width = len(network.frame(compact=is_compact and method.backend.compact_frames))
            if kind == "mean paths":
                width *= len(method.times(scenario.model))
            most = min(most, _MOST_NUMBERS // width)
        return max(1, min(most, self._most_paths(method) // method.runs))

    def _most_paths(self, method: BackendChoice) -> int:
        """How many paths one task may record for series and path outcomes."""
        return self._paths_a_task if method.backend.gives == "paths" else sys.maxsize

    @cached_property
    def _paths_a_task(self) -> int:
        study = self.study
        most = sys.maxsize
        needed = [each.needs(*study.periods[name]) for name, each in study.series.items()]
        times = len(merged(0, *needed))
        for scenario in study.scenarios:
            along = study.scopes[scenario.name].along
            network = compile_model(scenario.model)
            if needed or along:
                width = network.n_states + network.n_channels + network.n_variables
                recorded = times + 2 * len(along)
                if any(each.function == "integral" for each in along.values()):
                    recorded += MOST_TIMES
                most = min(most, max(1, _MOST_NUMBERS // width // recorded))
            if any(refs(time) for each in along.values() for time in each.times):
                # Every case adds an output time.
                most = min(most, _LEAST_RUNS)
        return most


def _series_for_key(scope: Scope) -> list[Any]:
    """What defines the series. Path outcomes need no entry: their names spell them out."""
    return [each.identity() for each in scope.series.values()]


def _to_horizon(options: dict[str, Any]) -> dict[str, Any]:
    """Outcomes are taken at the horizon, so the output times must reach it."""
    times, until = options.get("times"), options.get("until")
    return (
        options | {"times": [*times, until]} if times and until and times[-1] < until else options
    )


def _blocks(count: int, size: int) -> Iterator[range]:
    return (range(start, min(start + size, count)) for start in range(0, count, size))


def _split(method: BackendChoice, cases: int, most: int) -> Iterator[range]:
    """A large ensemble is split, for other workers and so that a crash loses little."""
    if "first_run" not in option_names(method.backend):
        return iter([range(method.runs)])
    size = math.ceil(method.runs / math.ceil(_TASKS_WANTED / cases))
    return _blocks(method.runs, min(_MOST_RUNS, most, math.ceil(size / _LEAST_RUNS) * _LEAST_RUNS))
