"""Perform tasks on a dask.distributed cluster. Workers need the same packages, and no files."""

from __future__ import annotations

import secrets
import threading
import time
from collections.abc import Sequence
from itertools import islice
from typing import Any

from compartmental.errors import CompartmentalError, warn
from compartmental.plugin.registry import discover
from compartmental.results.provenance import versions
from compartmental.workflow.execution.tasks import (
    Maker,
    Replies,
    Task,
    TaskResult,
    explain,
    perform,
)

CONNECT_SECONDS = 10.0
_POLL_SECONDS = 0.2
_SECONDS_TO_WARN = 10.0
_LEAST_IN_FLIGHT = 16
_IN_FLIGHT_A_THREAD = 3
_RESUME = "The same command resumes from what is done."


class Cluster:
    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise CompartmentalError(
                "a scheduler needs dask.distributed, which is not installed",
                "Install the `cluster` extra, or `pip install 'dask[distributed]'`.",
            ) from None
        try:
            self.client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise CompartmentalError(
                f"cannot reach a scheduler at '{address}': {error}",
                "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786.",
            ) from None

    def close(self) -> None:
        self.client.close(timeout=1)

    def perform(self, tasks: Sequence[Maker], later: int = 0) -> Replies:
        """Only a few tasks for each thread are in flight, so memory is bounded everywhere."""
        waiting = enumerate(tasks)
        news = threading.Event()
        in_flight: dict[Any, int] = {}
        name = f"compartmental-{secrets.token_hex(6)}"
        origins = discover(quiet=True).origins
        started = time.monotonic()
        warned = False
        left = len(tasks)
        while left:
            threads = _threads(self.client)
            if not (threads or warned) and time.monotonic() - started > _SECONDS_TO_WARN:
                warned = True
                warn("the scheduler has no workers", "The work waits for `dask worker ADDRESS`.")
            room = max(_LEAST_IN_FLIGHT, _IN_FLIGHT_A_THREAD * threads) - len(in_flight)
            for number, make in islice(waiting, max(0, room)):
                task = make()
                needs = _software(origins[task.backend])
                future = self.client.submit(_perform, task, needs, key=f"{name}-{number}")
                future.add_done_callback(lambda _: news.set())
                in_flight[future] = number
            news.wait(_POLL_SECONDS)
            news.clear()
            for future in [each for each in in_flight if each.done()]:
                number = in_flight.pop(future)
                left -= 1
                yield number, _result(future, tasks[number])
                future.release()


def _threads(client: Any) -> int:
    try:
        if client.status == "running":
            return sum(client.nthreads().values())
    except OSError:
        pass
    raise CompartmentalError("the connection to the scheduler was lost", _RESUME)


def _result(future: Any, make: Maker) -> TaskResult:
    from distributed import KilledWorker

    try:
        reply: TaskResult | str = future.result()
    except KilledWorker:
        return TaskResult.failed(make(), "it ended several workers. It may have run out of memory.")
    except Exception as error:
        raise CompartmentalError(
            f"the cluster could not perform a task: {explain(error)}",
            f"Check that the scheduler and workers run, with compartmental installed. {_RESUME}",
        ) from None
    if isinstance(reply, str):
        raise CompartmentalError(
            f"a worker could give other numbers than this machine: {reply}",
            f"Install the same versions everywhere. {_RESUME}",
        )
    return reply


def _software(origin: str) -> dict[str, str]:
    return {k: v for k, v in versions().items() if k != "python"} | {"the backend from": origin}


def _perform(task: Task, needs: dict[str, str]) -> TaskResult | str:
    registry = discover(quiet=True)
    has = _software(registry.origins.get(task.backend, "nowhere"))
    if mismatches := [
        f"{name} {has.get(name)}, not {v}" for name, v in needs.items() if has.get(name) != v
    ]:
        return "it has " + "; ".join(mismatches)
    return perform(task, 1, registry)
