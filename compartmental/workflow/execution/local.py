"""Perform tasks on this machine's cores.

Native kernels fill the cores with threads, so work starts in this process. If that leaves cores
idle and much remains, the rest goes to worker processes.
"""

from __future__ import annotations

import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import IO, cast

from compartmental.plugin.registry import discover
from compartmental.workflow.execution.tasks import Maker, Replies, Task, TaskResult, perform

WORTH_PROCESSES = 8.0
"""Worker processes are started only if more than this many seconds of work remain."""
_BUSY = 0.75  # the share of the cores' time above which threads are enough
_POLL_SECONDS = 0.2
_START = """
import signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which stops its workers
sys.path[:] = sys.argv[2:]
from compartmental.workflow.execution.worker import serve
serve(int(sys.argv[1]))
"""


class LocalCores:
    """An executor on this machine. Once started, its workers are reused until `close`."""

    def __init__(self, cores: int) -> None:
        self.cores = cores
        self.registry = discover(quiet=True)
        self.replies: queue.Queue[tuple[_Worker, TaskResult | None]] = queue.Queue()
        self.idle: list[_Worker] = []
        self.busy: dict[_Worker, int] = {}
        self.recent: deque[tuple[float, float]] = deque(maxlen=8)  # wall and CPU seconds

    def perform(self, tasks: Sequence[Maker], later: int = 0) -> Replies:
        """`later` is about how many tasks further calls will bring."""
        for number, make in enumerate(tasks):
            left = len(tasks) - number
            if self.idle or _wants_processes(self.recent, left + later, self.cores):
                yield from self._in_processes(tasks, deque(range(number, len(tasks))))
                return
            wall, cpu = time.perf_counter(), time.process_time()
            result = perform(make(), self.cores, self.registry)
            self.recent.append((time.perf_counter() - wall, time.process_time() - cpu))
            yield number, result

    def close(self) -> None:
        for worker in (*self.idle, *self.busy):
            worker.stop()

    def _in_processes(self, tasks: Sequence[Maker], waiting: deque[int]) -> Replies:
        count = min(self.cores, len(waiting))
        idle, busy = self.idle, self.busy
        retried = set()
        while waiting or busy:
            while waiting and len(busy) < count:
                worker = idle.pop() if idle else _Worker(self.replies)
                busy[worker] = waiting.popleft()
                worker.send(tasks[busy[worker]](), self.cores // count)
            try:
                worker, result = self.replies.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue  # on Windows, Ctrl-C cannot end a wait that has no timeout
            if result is not None:
                idle.append(worker)
                yield busy.pop(worker), result
                continue
            status = worker.stop()
            if (number := busy.pop(worker, None)) is None:
                idle.remove(worker)
            elif number in retried:
                why = f"its process ended twice (status {status}). It may have run out of memory."
                yield number, TaskResult.failed(tasks[number](), why)
            else:
                retried.add(number)
                waiting.append(number)


def _wants_processes(recent: Sequence[tuple[float, float]], left: int, cores: int) -> bool:
    """Whether threads leave cores idle while much work remains.

    It goes by the median of the recent tasks, since the slowest ones were probably compiling.
    """
    if min(cores, left, len(recent)) < 2 or not sys.executable:
        return False
    wall, cpu = sorted(recent)[(len(recent) - 1) // 2]
    return wall * left > WORTH_PROCESSES and cpu < _BUSY * cores * wall


class _Worker:
    """A fresh interpreter. Unlike `multiprocessing`, it does not import the user's script."""

    def __init__(self, replies: queue.Queue[tuple[_Worker, TaskResult | None]]) -> None:
        paths = [each for each in sys.path if isinstance(each, str)]  # imports ignore the others
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, str(os.getpid()), *paths],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        self.tasks = cast(IO[bytes], self.process.stdin)
        threading.Thread(target=self._listen, args=(replies,), daemon=True).start()

    def send(self, task: Task, threads: int) -> None:
        with suppress(OSError):  # the listener reports a worker that has died
            pickle.dump((task, threads), self.tasks)
            self.tasks.flush()

    def stop(self) -> int:
        self.process.kill()
        with suppress(OSError):
            self.tasks.close()
        return self.process.wait()

    def _listen(self, replies: queue.Queue[tuple[_Worker, TaskResult | None]]) -> None:
        with cast(IO[bytes], self.process.stdout) as results, suppress(Exception):
            while True:
                replies.put((self, pickle.load(results)))
        replies.put((self, None))
