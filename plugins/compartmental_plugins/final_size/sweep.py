"""One pass through the levels of a chain, which can be paused and resumed."""

from __future__ import annotations

import threading
import time

import numpy as np

from compartmental.native import available_threads, in_threads
from compartmental_plugins.final_size import records
from compartmental_plugins.final_size.cost_estimate import Checkpoint, CostEstimate
from compartmental_plugins.final_size.layout import make_plan
from compartmental_plugins.final_size.levels import assist, sweep_levels
from compartmental_plugins.final_size.options import FinalSizeOptions
from compartmental_plugins.final_size.questions import Question
from compartmental_plugins.final_size.records import MOST_CHUNKS, RowEntry, Status, Tally, Total
from compartmental_plugins.final_size.reduction import Counts

_FIRST_PAUSE = 100_000
_TICKS = 1000
_LONGEST_REST = 0.003
PERIOD = 150_000_000
"""The work between two decisions on the number of threads."""
_PERIODS_BETWEEN_TRIES = 12


class Sweep:
    def __init__(self, question: Question, options: FinalSizeOptions) -> None:
        self.question = question
        self.options = options
        # Threads wait for each other by spinning, so more threads than cores would be slower.
        self.threads = min(options.threads or MOST_CHUNKS, available_threads(), MOST_CHUNKS)
        self.plan, layout, start = make_plan(question, options.floor)
        self.store = records.first_store(self.plan, start, question.inner_loop, self.threads)
        self.cyclic = question.cyclic
        self.cost = CostEstimate(question, self.plan, layout, options)
        self.finished = False

    @property
    def lost_mass(self) -> float:
        return float(self.store.sums[Total.LOST])

    @property
    def duration(self) -> float:
        return np.inf if self.store.sums[Total.STUCK] else float(self.store.sums[Total.DURATION])

    def run_here(self, work: float) -> None:
        """Continue until `work` is reached, on this thread. Ctrl-C cannot interrupt it."""
        self._lead(work, 1, np.zeros(2, np.int64))

    def run_in_threads(self, work: float) -> None:
        if self.finished:
            return
        over = threading.Event()

        def take_part(start: int, stop: int, control: Counts) -> None:
            if start == 0:
                try:
                    self._lead(work, self.threads, control)
                finally:
                    over.set()
            rest = 0.0
            while not over.wait(rest):
                helped = assist(self.plan, self.store, start // _TICKS, self.threads, control)
                rest = 0.0 if helped else min(2 * rest + 1e-4, _LONGEST_REST)

        label = self.question.subject
        in_threads(
            take_part, self.threads * _TICKS, chunk=_TICKS, threads=self.threads, label=label
        )

    def _lead(self, work: float, threads: int, control: Counts) -> None:
        tally = self.store.tally
        tuner = ThreadTuner(threads)
        while not (self.finished or control[0] or tally[Tally.WORK] >= work):
            level, done = int(tally[Tally.LEVEL]), int(tally[Tally.WORK])
            # Pauses depend only on the levels and the work, so the result is reproducible.
            level += max(level // 8, 256 if done < _FIRST_PAUSE else 1)
            pause = int(min(max(2 * done, _FIRST_PAUSE), self.options.max_work + 1))
            pace = threads * _TICKS / self.cost.last_level
            while tally[Tally.LEVEL] < level and (done := int(tally[Tally.WORK])) < pause:
                started = time.perf_counter()
                self._advance(level, min(pause, done + PERIOD), pace, tuner.threads, control)
                tuner.report(int(tally[Tally.WORK]) - done, time.perf_counter() - started)
                if self.finished or control[0]:
                    return
            self._checkpoint()

    def _advance(self, level: int, work: int, pace: float, threads: int, control: Counts) -> None:
        plan = self.plan
        while (
            status := sweep_levels(plan, self.store, level, work, pace, threads, control)
        ) > Status.FINISHED:
            self._serve(status)
        self.finished = status == Status.FINISHED

    def _serve(self, request: int) -> None:
        plan, store = self.plan, self.store
        if request == Status.BAD_RATE:
            point = (
                store.rows[store.tally[Tally.BAD_ROW]] + store.tally[Tally.BAD_T] * plan.direction
            )
            raise self.question.bad_rate(point[RowEntry.STATES : plan.first_stop])
        wanted = int(store.tally[Tally.WANTED])
        self.cost.allow_memory(records.bytes_after(store, request, wanted))
        self.store = records.enlarged(store, request, wanted)

    def _checkpoint(self) -> None:
        store, checkpoints = self.store, self.cost.checkpoints
        mass = records.mass_in_flight(self.plan, store) if self.cyclic else 1.0
        checkpoints.append(
            Checkpoint(
                int(store.tally[Tally.LEVEL]), int(store.tally[Tally.WORK]), mass, self.duration
            )
        )
        if store.sums[Total.STUCK] and self.question.subject == "duration":
            self.finished = True
        elif self.cyclic and self._is_negligible(checkpoints[-2], checkpoints[-1]):
            store.sums[Total.LOST] += mass
            self.finished = True
        else:
            self.cost.review(store)

    def _is_negligible(self, before: Checkpoint, now: Checkpoint) -> bool:
        """Whether the remaining probability, and the time that it would add, are negligible."""
        tolerance = self.options.tolerance
        if now.mass > tolerance:
            return False
        if not self.question.duration or now.time == np.inf:
            return True
        # At the rate since the last pause, a unit of probability takes `spent / ended` to finish.
        spent, ended = now.time - before.time, before.mass - now.mass
        return now.mass * spent <= tolerance * now.time * ended


class ThreadTuner:
    """Chooses between one thread and all, since the faster depends on the level and the machine.

    It times the other choice periodically, and keeps whichever is faster.
    """

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._other = 1
        self._speed = self._work = self._seconds = 0.0
        self._periods = _PERIODS_BETWEEN_TRIES - 2

    def report(self, work: int, seconds: float) -> None:
        self._work += work
        self._seconds += seconds
        if self._work < PERIOD:
            return
        speed = self._work / max(self._seconds, 1e-9)
        self._work = self._seconds = 0.0
        was_a_try = self._periods == 0
        self._periods = (self._periods + 1) % _PERIODS_BETWEEN_TRIES
        if self._periods == 0 or (was_a_try and speed < self._speed):
            self.threads, self._other = self._other, self.threads
        self._speed = speed
