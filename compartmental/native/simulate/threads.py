"""Run kernels on worker threads, so that the main thread can show progress and notice Ctrl-C."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Generator
from contextlib import closing

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.memory import available_cores
from compartmental.progress import progress

TICKS = 1024
"""Progress is counted in this many parts of a run, so that it shows within a long one."""
_PATIENCE = 0.5
"""How long to wait for the threads after Ctrl-C, in seconds."""
_WORTH_THREADS = 0.005
"""Work that lasts longer than this many seconds is shared among threads."""


def available_threads() -> int:
    """Count the cores that this process may use.

    Returns:
        The default number of threads.
    """
    return available_cores()


def in_threads(
    work: Callable[[int, int, Array], None],
    count: int,
    *,
    chunk: int,
    threads: int | None,
    label: str,
) -> None:
    """Share work among threads, show its progress, and wait for it.

    Of the errors, that of the earliest chunk is raised, whatever the threads.

    Args:
        work: `work(start, stop, control)` does those items. Its kernels poll `stopped(control)`,
            and may put the number that they have finished in `control[1]`.
        count: The number of items.
        chunk: How many to give to one call.
        threads: By default one for each core.
        label: What the progress bar calls them.
    """
    starts = iter(range(0, count, chunk))
    size = max(1, min(threads or available_threads(), -(-count // chunk)))
    controls = np.zeros((size, 16), np.int64)  # a cache line or two apart: stop, partly done, done
    working = [0] * size
    errors: dict[int, BaseException] = {}
    lock = threading.Lock()

    def worker(number: int) -> None:
        control = controls[number]
        while True:
            with lock:
                start = None if errors or control[0] else next(starts, None)
                if start is None:
                    return
                working[number] = start
            try:
                work(start, min(start + chunk, count), control)
            except BaseException as error:
                with lock:
                    errors[start] = error
                    controls[np.array(working) > start, 0] = 1
            control[1], control[2] = 0, control[2] + min(chunk, count - start)

    workers = [threading.Thread(target=worker, args=(k,), daemon=True) for k in range(size)]
    with progress(label, count) as report:
        try:
            for thread in workers:
                thread.start()
            for thread in workers:
                while thread.is_alive():
                    thread.join(0.1)
                    report(int(controls[:, 1:3].sum()))
        except BaseException:
            controls[:, 0] = 1
            for thread in filter(threading.Thread.is_alive, workers):
                thread.join(_PATIENCE / size)  # one that is still compiling stops when it is done
            raise
    if errors:
        raise errors[min(errors)]


def in_slices(
    slices: Callable[[int, int], Generator[float]], count: int, *, threads: int | None, label: str
) -> None:
    """Like `in_threads`, for work that is often over before a thread could start.

    Work starts on this thread; if it lasts, the unfinished items start again on several.

    Args:
        slices: `slices(start, stop)` works through those items in order, and every few
            milliseconds yields how far it is.
        count, threads, label: As for `in_threads`.
    """
    started = time.perf_counter()
    with progress(label, count) as report, closing(slices(0, count)) as alone:
        for done in alone:
            report(done)
            lasts = time.perf_counter() - started > _WORTH_THREADS
            if lasts and min(count - int(done), threads or available_threads()) > 1:
                first = int(done)
                break
        else:
            return

    def work(start: int, stop: int, control: Array) -> None:
        with closing(slices(first + start, first + stop)) as part:
            for done in part:
                control[1] = done - first - start
                if control[0]:
                    return

    chunk = -(-(count - first) // (8 * (threads or available_threads())))
    in_threads(work, count - first, chunk=chunk, threads=threads, label=label)
