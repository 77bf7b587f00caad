"""Tasks, which are the units of work that are sent to workers, and their results."""

from __future__ import annotations

import json
import threading
import warnings
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from compartmental.errors import CompartmentalError, CompartmentalWarning
from compartmental.plugin.registry import Registry

_MOST_WARNINGS = 5
_ARRAY = "<array>"


class Task(Protocol):
    """A unit of work. It can be pickled, and it needs no file and no other task."""

    @property
    def backend(self) -> str:
        """The backend that it uses, of which a cluster's workers must have the same version."""

    @property
    def count(self) -> int:
        """The number of its cases, all of which fail if it raises."""

    def perform(self, threads: int, registry: Registry) -> TaskResult: ...


@dataclass
class TaskResult:
    data: dict[str, Any] = field(default_factory=dict)
    """Arrays of numbers and anything that JSON holds, in nested dictionaries and lists."""
    failures: dict[int, str] = field(default_factory=dict)
    """Why a case, counted within the task, has no result."""
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def failed(cls, task: Task, message: str) -> TaskResult:
        return cls(failures=dict.fromkeys(range(task.count), message))

    def to_bytes(self) -> bytes:
        """JSON and then the arrays' bytes, so that reading a folder can never run code."""
        body = bytearray()

        def describe(array: Any) -> Any:
            start = len(body)
            body.extend(array.tobytes())
            return {_ARRAY: [array.shape, array.dtype.str, start]}

        head = json.dumps([self.data, list(self.failures.items()), self.warnings], default=describe)
        return zlib.compress(head.encode() + b"\n" + body, 1)

    @classmethod
    def from_bytes(cls, stored: bytes) -> TaskResult:
        head, _, body = zlib.decompress(stored).partition(b"\n")

        def restore(entry: dict[str, Any]) -> Any:
            if _ARRAY not in entry:
                return entry
            shape, kind, start = entry[_ARRAY]
            return np.frombuffer(body, kind, np.prod(shape, dtype=int), start).reshape(shape).copy()

        data, failures, messages = json.loads(head, object_hook=restore)
        return cls(data, dict(failures), messages)


Maker = Callable[[], Task]
"""Makes a task when it is due, so that waiting tasks take no memory."""
Replies = Generator[tuple[int, TaskResult], None, None]
"""The number of each task with its result, in any order."""


def perform(task: Task, threads: int, registry: Registry) -> TaskResult:
    """Perform a task and collect its warnings. An exception makes all its cases fail."""
    with _COLLECTOR.collecting() as caught:
        try:
            result = task.perform(threads, registry)
        except Exception as error:  # such as a plug-in's result of the wrong shape
            result = TaskResult.failed(task, explain(error))
    result.warnings = list(dict.fromkeys(caught))[:_MOST_WARNINGS]
    return result


def explain(error: BaseException) -> str:
    """An error as one line for a table."""
    if isinstance(error, CompartmentalError):
        parts = [f"{p.message}. {p.remedy}" if p.remedy else p.message for p in error.problems]
        return " ".join(" ".join(parts).split())
    return " ".join(f"{type(error).__name__}: {error}".split())


class _WarningCollector:
    """Gathers each thread's warnings. `catch_warnings` alone is not safe on a worker's threads."""

    def __init__(self) -> None:
        self.lock, self.stack = threading.Lock(), ExitStack()
        self.caught: dict[int, list[str]] = {}

    @contextmanager
    def collecting(self) -> Iterator[list[str]]:
        with self.lock:
            if not self.caught:
                self.stack.enter_context(warnings.catch_warnings())
                warnings.simplefilter("always", CompartmentalWarning)
                self.show, warnings.showwarning = warnings.showwarning, self._catch
            caught = self.caught[threading.get_ident()] = []
        try:
            yield caught
        finally:
            with self.lock:
                del self.caught[threading.get_ident()]
                if not self.caught:
                    self.stack.close()

    def _catch(self, message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        caught = self.caught.get(threading.get_ident())
        if caught is not None and issubclass(category, CompartmentalWarning):
            caught.append(str(message))
        else:
            self.show(message, category, *where, **more)


_COLLECTOR = _WarningCollector()
