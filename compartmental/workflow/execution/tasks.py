"""A task is the unit of work that is sent to a worker, and a piece is what comes back."""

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
    """It can be pickled, and needs no file and no other task."""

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

        data, failures, said = json.loads(head, object_hook=restore)
        return cls(data, dict(failures), said)


Maker = Callable[[], Task]
"""Makes a task when it is due, so that waiting tasks take no memory."""
Replies = Generator[tuple[int, TaskResult], None, None]
"""The number of each task with its piece, in any order."""


def perform(task: Task, threads: int, registry: Registry) -> TaskResult:
    """The task's piece, with its warnings. An exception becomes the failure of all its cases."""
    with _LISTENER.listening() as heard:
        try:
            piece = task.perform(threads, registry)
        except Exception as error:  # such as a plug-in's result of the wrong shape
            piece = TaskResult.failed(task, explain(error))
    piece.warnings = list(dict.fromkeys(heard))[:_MOST_WARNINGS]
    return piece


def explain(error: BaseException) -> str:
    """An error as one line for a table."""
    if isinstance(error, CompartmentalError):
        parts = [f"{p.message}. {p.remedy}" if p.remedy else p.message for p in error.problems]
        return " ".join(" ".join(parts).split())
    return " ".join(f"{type(error).__name__}: {error}".split())


class _Listener:
    """Gathers each thread's warnings. `catch_warnings` alone is not safe on a worker's threads."""

    def __init__(self) -> None:
        self.lock, self.stack = threading.Lock(), ExitStack()
        self.heard: dict[int, list[str]] = {}

    @contextmanager
    def listening(self) -> Iterator[list[str]]:
        with self.lock:
            if not self.heard:
                self.stack.enter_context(warnings.catch_warnings())
                warnings.simplefilter("always", CompartmentalWarning)
                self.show, warnings.showwarning = warnings.showwarning, self._hear
            heard = self.heard[threading.get_ident()] = []
        try:
            yield heard
        finally:
            with self.lock:
                del self.heard[threading.get_ident()]
                if not self.heard:
                    self.stack.close()

    def _hear(self, message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        heard = self.heard.get(threading.get_ident())
        if heard is not None and issubclass(category, CompartmentalWarning):
            heard.append(str(message))
        else:
            self.show(message, category, *where, **more)


_LISTENER = _Listener()
