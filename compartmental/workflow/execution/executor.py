"""Choose where tasks are performed, and perform those that a journal lacks."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import closing, nullcontext
from typing import Any

from compartmental.errors import CompartmentalError
from compartmental.memory import available_cores
from compartmental.progress import steady_progress
from compartmental.workflow.execution.cluster import Cluster
from compartmental.workflow.execution.journal import Journal
from compartmental.workflow.execution.local import LocalCores
from compartmental.workflow.execution.tasks import Maker

Executor = LocalCores | Cluster
_FEW_TASKS = 4


def open_executor(scheduler: str | None, workers: int | None) -> closing[Executor]:
    """For `with`: the cluster at an address, or so many local cores, by default all."""
    local = scheduler is None
    return closing(LocalCores(workers or available_cores()) if local else Cluster(str(scheduler)))


def complete(
    tasks: Mapping[str, Maker], executor: Executor, journal: Journal, label: str, later: int = 0
) -> set[str]:
    """Put a result in the journal for each task.

    Args:
        tasks: Each under a key that changes whenever its numbers would.
        executor: Where to perform those that the journal lacks.
        journal: Where `get(key)` then finds each result.
        label: For the progress bar.
        later: About how many tasks further calls will bring.

    Returns:
        The keys that the journal held already.
    """
    finished = journal.finished(tasks)
    due = [key for key in tasks if key not in finished]
    # With few tasks, the backends' own progress bars are shown instead.
    is_few = len(due) <= _FEW_TASKS
    with nullcontext(lambda done: None) if is_few else steady_progress(label, len(due)) as report:
        results = executor.perform([tasks[key] for key in due], later)
        for done, (number, result) in enumerate(results, 1):
            journal.put(due[number], result)
            report(done)
    return finished


def check_executor(scheduler: Any, workers: Any) -> None:
    if not isinstance(scheduler, str | None) or scheduler == "":
        raise CompartmentalError(
            f"the scheduler cannot be {scheduler!r:.40}", "Give its address, as text."
        )
    if workers is not None and (type(workers) is not int or not 1 <= workers <= 4096):
        raise CompartmentalError(
            f"`workers` cannot be {workers!r:.40}", "Give the number of cores, from 1 to 4,096."
        )
    if workers is not None and scheduler is not None:
        raise CompartmentalError(
            "`workers` counts local cores, and a scheduler has workers of its own",
            "Give one or the other.",
        )
