"""Run searches and chunks of chains as tasks, on any cores, and store them so a fit can resume."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from compartmental.errors import CompartmentalError
from compartmental.fitting.likelihoods.base import as_noisy
from compartmental.fitting.objective import Objective
from compartmental.plugin.registry import Registry
from compartmental.workflow.execution.executor import Executor
from compartmental.workflow.execution.journal import Journal
from compartmental.workflow.execution.tasks import TaskResult

Data = dict[str, Any]
"""The arguments or the result of a task: arrays, and anything that JSON can hold."""


@dataclass(frozen=True)
class _FitTask:
    function: Callable[..., Data]
    objective: Objective
    arguments: Data
    count = 1

    @property
    def backend(self) -> str:
        return self.objective.likelihood.solver.backend.name

    def perform(self, threads: int, registry: Registry) -> TaskResult:
        if self.objective.likelihood.is_noisy:
            as_noisy(self.objective.likelihood).threads = threads
        return TaskResult(self.function(self.objective, **self.arguments))


@dataclass
class Work:
    """Where tasks run, and where their results are stored. `Work()` just calls them in turn."""

    executor: Executor | None = None
    journal: Journal | None = None
    identity: str = ""
    """A digest of everything in the fit file, the data and the software that changes a number."""
    used: set[str] = field(default_factory=set)
    """The keys of the tasks that this fit has asked for. The journal can forget the others."""

    def map(
        self,
        function: Callable[..., Data],
        objective: Objective,
        arguments: Sequence[Data],
        report: Callable[[float], None] = lambda done: None,
        later: int = 0,
    ) -> list[Data]:
        """Compute `function(objective, **each)` for each of the arguments, unless it is stored.

        Args:
            function: Defined at the top level of a module. Its result must depend on its arguments
                alone.
            objective: The first argument of every call.
            arguments: One mapping for each task.
            report: Called with the number of tasks that are done.
            later: About how many tasks further calls will bring, which helps to decide whether
                worker processes are worth starting.
        """
        if self.executor is None or self.journal is None:
            return [function(objective, **each) for each in arguments]
        likelihood = objective.likelihood
        particles = as_noisy(likelihood).particles if likelihood.is_noisy else 0
        name = json.dumps([self.identity, function.__name__, type(objective).__name__, particles])
        keys = [
            hashlib.sha256(name.encode() + TaskResult(each).to_bytes()).hexdigest()
            for each in arguments
        ]
        self.used |= set(keys)
        finished = self.journal.finished(keys)
        due = [number for number, key in enumerate(keys) if key not in finished]
        tasks = [partial(_FitTask, function, objective, arguments[number]) for number in due]
        for done, (number, result) in enumerate(self.executor.perform(tasks, later), 1):
            if result.failures:
                raise CompartmentalError(next(iter(result.failures.values())).rstrip("."))
            self.journal.put(keys[due[number]], result)
            report(len(keys) - len(due) + done)
        return [self.journal.get(key).data for key in keys]
