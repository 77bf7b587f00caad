"""Searches and stretches of chains as tasks: on any cores, and kept so that a fit can resume."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from compartmental.errors import CompartmentalError
from compartmental.fitting.likelihoods.particle_filter import ParticleFilter
from compartmental.fitting.objective import Objective
from compartmental.plugin.registry import Registry
from compartmental.workflow.execution.executor import Executor
from compartmental.workflow.execution.journal import Journal
from compartmental.workflow.execution.tasks import TaskResult

Data = dict[str, Any]
"""Arrays, and whatever JSON holds."""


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
        if isinstance(self.objective.likelihood, ParticleFilter):
            self.objective.likelihood.threads = threads
        return TaskResult(self.function(self.objective, **self.arguments))


@dataclass
class Work:
    executor: Executor
    journal: Journal
    identity: str
    """Changes with anything in the fit file, the data or the software that changes a number."""
    used: set[str] = field(default_factory=set)

    def map(
        self,
        function: Callable[..., Data],
        objective: Objective,
        arguments: Sequence[Data],
        report: Callable[[float], None] = lambda done: None,
        later: int = 0,
    ) -> list[Data]:
        """`function(objective, **each)` for each of the arguments, or its result in the journal.

        Args:
            function: At the top level of a module. Its result depends on its arguments alone.
            objective: The likelihood, on the scale of a search.
            arguments: One mapping for each task.
            report: Is told how many tasks are done.
            later: About how many tasks further calls will bring.
        """
        particles = getattr(objective.likelihood, "particles", 0)
        name = json.dumps([self.identity, function.__name__, type(objective).__name__, particles])
        keys = [
            hashlib.sha256(name.encode() + TaskResult(a).to_bytes()).hexdigest() for a in arguments
        ]
        finished = self.journal.finished(keys)
        due = [number for number, key in enumerate(keys) if key not in finished]
        self.used |= set(keys)
        tasks = [partial(_FitTask, function, objective, arguments[number]) for number in due]
        for done, (number, piece) in enumerate(self.executor.perform(tasks, later), 1):
            for message in piece.failures.values():
                raise CompartmentalError(message.rstrip("."))
            self.journal.put(keys[due[number]], piece)
            report(len(keys) - len(due) + done)
        return [self.journal.get(key).data for key in keys]
