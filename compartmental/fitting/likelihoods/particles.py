"""The runs of a particle filter, advanced and resampled in native code on several threads."""

from __future__ import annotations

import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.native import Runs, Stepper
from compartmental.native.simulate.resampling import (
    choose_ancestors,
    copy_ancestors,
    read_runs,
    whole_range,
)

_WORTH_A_THREAD = 3e-4
"""The least work, in seconds, for which it pays to use another thread."""
_BYTES_AT_ONCE = 800_000
"""Particles are advanced and read in blocks of this size, which fit in a core's own cache."""


def _leave_main_core() -> None:
    """Keep a worker thread off the core of the main thread.

    In a virtual machine, Linux wakes a thread on the core of the thread that woke it, and an
    advance ends before the scheduler moves it. The two would then take turns on one core.
    """
    import psutil

    with suppress(AttributeError, OSError, psutil.Error):
        os.sched_setaffinity(0, os.sched_getaffinity(0) - {psutil.Process().cpu_num()})


class Particles:
    """The particles of one filter.

    Each position in the array has its own random stream, which resampling does not move. So the
    results do not depend on how the particles are divided among threads.

    Attributes:
        tally: Sums that each particle carries, as its incidence so far in an interval.
        runs: The particles.
        any_failed: Whether a run had stopped with an error by the end of the last advance.
    """

    def __init__(
        self, stepper: Stepper, frames: Array, count: int, sums: int, seed: int, threads: int
    ) -> None:
        self.stepper = stepper
        self.any_failed = False
        self.runs = stepper.start(np.broadcast_to(frames, (count, frames.shape[1])), seed)
        self.tally = np.zeros((count, sums))
        self._index = np.zeros(count, np.int64)
        self._lists = np.zeros((2, count + 1), np.int64)
        self._n_lost = 0
        self._threads = threads
        self._pool = ThreadPoolExecutor(max(threads - 1, 1), initializer=_leave_main_core)
        self._block = max(256, _BYTES_AT_ONCE // self.runs.rows[0].nbytes // 64 * 64)
        self._seconds = 0.0

    def __enter__(self) -> Particles:
        return self

    def __exit__(self, *error: Any) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def advance(self, until: float, terms: Array, weights: Array) -> Runs:
        """Advance every particle to a later time, and add to the tally as `read_runs` does.

        The duration of the previous advance decides how many threads are used.
        """
        runs = self.runs
        count = len(runs)
        self.any_failed = False

        def work(start: int, stop: int) -> float:
            started = time.perf_counter()
            for first in range(start, stop, self._block):
                own = slice(first, min(first + self._block, stop))
                self.stepper.advance(Runs(runs.rows[own], runs.n_channels), until)
                if read_runs(runs.rows[own], terms, weights, self.tally[own]):
                    self.any_failed = True
            return time.perf_counter() - started

        parts = max(1, min(self._threads, count, int(self._seconds / _WORTH_A_THREAD)))
        ends = [count * k // parts for k in range(parts + 1)]
        others = [self._pool.submit(work, ends[k], ends[k + 1]) for k in range(1, parts)]
        self._seconds = work(0, ends[1]) + sum(each.result() for each in others)
        return runs

    def levels(self, values: Array) -> tuple[Array, Array] | None:
        """If the values are integers in a short range: that range, and each value's index in it."""
        low, high = whole_range(np.ascontiguousarray(values), self._index)
        return (np.arange(low, high + 1), self._index) if high - low < 0.7 * len(values) else None

    def resample(self, logs: Array, offset: float) -> float:
        """Resample by log-weight, and give the log of the mean weight."""
        top = np.fmax.reduce(logs, axis=None)
        count = len(self.runs)
        if not -np.inf < top < np.inf:
            self._n_lost = 0
            return -np.inf
        weights = np.exp(logs - top) if np.size(logs) == count else np.ones(count)
        lost, chosen = self._lists
        mean, self._n_lost = choose_ancestors(weights.reshape(count), offset, lost, chosen)
        copy_ancestors(self.runs.rows, self.tally, lost[: self._n_lost], chosen)
        return float(top + np.log(mean))

    def ancestors(self) -> Array:
        """For each particle, the position of its parent before the last resampling."""
        ancestors = np.arange(len(self.runs))
        lost, chosen = self._lists[:, : self._n_lost]
        ancestors[lost] = chosen
        return ancestors
