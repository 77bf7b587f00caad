"""A task of a study: some runs of some cases of one scenario, on one backend."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Expr
from compartmental.plugin.registry import Registry
from compartmental.running import option_names
from compartmental.spec.model import Model
from compartmental.studies.definition import Scope, Search
from compartmental.studies.execute.continuing import solve_continued
from compartmental.studies.fitted import FittedPast
from compartmental.workflow.cases import CaseSolver, Solved
from compartmental.workflow.execution.tasks import TaskResult, explain


@dataclass(frozen=True)
class StudyTask:
    compute: Callable[[StudyTask, CaseSolver], TaskResult]
    scenario: str
    model: Model
    scope: Scope
    backend: str
    options: dict[str, Any]
    values: Mapping[str, Array]
    """What each case sets."""
    first_runs: Array
    """The number of each case's first run, which picks its random streams."""
    periods: dict[str, tuple[Array, Array]]
    """The ends and starts of each series."""
    seed: int | None
    """The seed of the noise of series; None if nothing in the study is random."""
    search: Search | None = None
    keeps_distribution: bool = False
    formulas: Mapping[str, Expr] | None = None
    """What to compute instead of the study's outcomes and series, in a trial of a search."""
    baseline: StudyTask | None = None
    """The same cases and runs in the first scenario, if a formula needs them and is not in it."""
    past: FittedPast | None = None
    """With `resume: true`, the fitted past of each case."""

    @property
    def start(self) -> float:
        """The time from which the task's own model is run."""
        return self.past.time if self.past else 0.0

    @property
    def count(self) -> int:
        return len(self.first_runs)

    @property
    def runs(self) -> int:
        return int(self.options.get("runs", 1))

    def only(self, cases: Array) -> StudyTask:
        values = {key: each[cases] for key, each in self.values.items()}
        return replace(
            self,
            values=values,
            first_runs=self.first_runs[cases],
            baseline=self.baseline and self.baseline.only(cases),
            past=self.past and self.past.only(cases),
        )

    def perform(self, threads: int, registry: Registry) -> TaskResult:
        takes_threads = "threads" in option_names(registry.backend(self.backend))
        options = ({"threads": threads} if takes_threads else {}) | self.options
        return self.compute(self, CaseSolver(self.backend, options, registry))

    def solve(
        self, solver: CaseSolver, failures: dict[int, str], times: Array | None = None
    ) -> Iterator[Solved]:
        """The cases that have a result. The others are added to `failures`.

        With `times`, the paths are recorded at those.
        """
        options: Any = solver.job(self.model).options
        if times is not None:
            options = replace(options, record="paths", step=None, times=times.tolist())
        cases = np.arange(self.count)
        solutions = solver.solve(self.model, options, self.values, cases, self.first_runs)
        if self.past:
            solutions = solve_continued(
                solver, self.model, options, self.values, self.first_runs, self.past
            )
        for solved in solutions:
            failures |= {case: explain(why) for case, why in solved.failures.items()}
            if len(solved.cases):
                yield solved
