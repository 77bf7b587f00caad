"""Estimate the work and memory of a sweep from its first levels, and refuse one that is too large.

The number of levels that remain is estimated from a few rough random paths. No result depends on
those paths.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartmental import CompartmentalError
from compartmental.native import call, kernel, start_stream, uniform
from compartmental.plugin import require_memory
from compartmental_plugins.final_size.layout import LevelLayout
from compartmental_plugins.final_size.options import FinalSizeOptions
from compartmental_plugins.final_size.questions import Question
from compartmental_plugins.final_size.records import (
    Extent,
    LoopInput,
    RowEntry,
    Scratch,
    Store,
    SweepPlan,
    Tally,
    bytes_held,
)
from compartmental_plugins.final_size.reduction import Counts

TRIAL = 2e9
"""The work, in transitions, that is done before an estimate is trusted."""
_TRIAL_SHARE = 1 / 1500
_ROUNDING = 1e-13
_FEWEST_LEVELS = 3
_ALWAYS_FITS = 1e7
_NAMES = {"final size": "the exact final size", "peak": "the distribution of the peak"}
_BUDGET = 4e8
"""The work allowed for random paths, in transitions of the sweep. It is a fifth of `TRIAL`."""
_MOST_PATHS = {False: 8, True: 400}
_LEAP = 0.03
_SHORTEST_LEAP = 16
_ENDLESS = 1e15


class OverLimit(CompartmentalError):
    """A sweep would take too much work or memory."""

    question: Question


@dataclass(frozen=True)
class Checkpoint:
    """The progress of a sweep at one pause. `mass` is the probability that has not yet ended."""

    level: int
    work: int
    mass: float
    time: float


class CostEstimate:
    """Follows the checkpoints of one sweep, and raises `OverLimit` if it will exceed a limit."""

    def __init__(
        self, question: Question, plan: SweepPlan, layout: LevelLayout, options: FinalSizeOptions
    ) -> None:
        self.question = question
        self.plan = plan
        self.layout = layout
        self.cyclic = question.cyclic
        self.options = options
        self.checkpoints = [Checkpoint(0, 0, 1.0, 0.0)]
        self.last_level = 2.0**62
        """The level at which the sweep is expected to end."""
        self._horizon = self._longest_path = self._size_per_level = 0.0
        self._paths_end = True
        self._subject = "the expected duration" if question.duration else _NAMES[question.subject]
        # With cycles the remaining probability may start to fall late, so the trial is longer.
        trial = max(TRIAL, options.max_work * _TRIAL_SHARE) if self.cyclic else TRIAL
        self._trial = min(trial, options.max_work)

    def review(self, store: Store) -> None:
        """Raise an error if the sweep is expected to exceed a limit."""
        before, now = self.checkpoints[-2:]
        # In many dimensions, the next level alone can cost a hundred times all the earlier ones.
        leaps = before.work and now.work**2 / before.work > 4 * self._trial
        if now.work >= self._trial or (leaps and now.level >= _FEWEST_LEVELS):
            self._check_limits(store)

    def allow_memory(self, needed: float) -> None:
        if needed > _ALWAYS_FITS or self.options.max_memory is not None:
            what = f"{self._subject}, by the level that it has reached,"
            self._require_memory(needed, what)

    def _check_limits(self, store: Store) -> None:
        now = self.checkpoints[-1]
        typical = self._typical(store)
        if now.level > self._horizon * 0.9:
            self._look_ahead(store, typical)
        self.last_level = self._horizon
        if self.cyclic and (not self._paths_end or now.level > self._longest_path):
            self.last_level = self._by_decay()
        if self.last_level == math.inf:
            raise self._refusal(
                f"after {now.level:,} levels the epidemic goes on with probability {now.mass:.3g}, "
                f"which is not falling, so {self._subject} is infinite or out of reach",
                "Infection that returns or arrives for ever has no final size. Simulate a fixed "
                f"time with `ssa`. {self._elimination()}The option `max_work` makes the search "
                "longer.",
            )
        work, growth = self._extrapolate()
        if work > self.options.max_work:
            raise self._refusal(
                f"{self._subject} would take about {work:.2g} transitions, "
                f"over the limit of {self.options.max_work:.2g}{self._reason()}",
                f"{self._advice()} {self._elimination()}The option `max_work` raises the limit.",
            )
        rows, flows, distribution = bytes_held(store)
        sizes = typical[RowEntry.SIZE] + self._size_per_level * (self.last_level - now.level)
        needed = (rows + flows) * growth + max(distribution, 16 * sizes)
        self._require_memory(needed, self._subject)

    def _require_memory(self, needed: float, what: str) -> None:
        try:
            require_memory(needed, self.options.max_memory, what, self._advice())
        except CompartmentalError as error:
            raise self._refusal(error.problems[0].message, error.problems[0].remedy) from None

    def _refusal(self, message: str, remedy: str) -> OverLimit:
        if obstacle := self.question.obstacle:
            remedy += (
                f"\n  Cases cannot be followed one at a time, which costs far less: {obstacle}."
            )
        error = OverLimit(message, remedy)
        error.question = self.question
        return error

    def _look_ahead(self, store: Store, typical: Counts) -> None:
        now = self.checkpoints[-1]
        lengths, self._paths_end, self._size_per_level = sample_paths(
            self.question, self.plan, store, typical
        )
        self._horizon = self._longest_path = now.level * 1.02 + lengths[-1]
        if self.cyclic:
            # In an exponential tail, the mean excess over any point is the scale.
            tail = lengths[-4:]
            scale = (sum(tail) - tail[0] * len(tail)) / max(len(tail) - 1, 1)
            self._horizon += scale * self._e_foldings_left(now.mass / len(lengths))

    def _e_foldings_left(self, mass: float) -> float:
        return math.log(max(mass / self.options.tolerance, math.e))

    def _typical(self, store: Store) -> Counts:
        """A typical current state: the middle of the middle row of the level with most rows."""
        counts = store.extent[:, Extent.ROWS] * (
            np.arange(len(store.extent)) != store.tally[Tally.SLOT]
        )
        row = store.rows[counts.argmax() * store.most_rows + counts.max() // 2]
        return row + (row[RowEntry.LOW] + row[RowEntry.HIGH] - 1) // 2 * self.plan.direction

    def _by_decay(self) -> float:
        """The level at which the remaining probability, if it decays as now, is negligible."""
        before = self.checkpoints[max(len(self.checkpoints) - 3, 0)]
        now = self.checkpoints[-1]
        fall = math.log(before.mass / now.mass) if now.mass else math.inf
        if fall < _ROUNDING:
            return math.inf
        return now.level * 1.02 + self._e_foldings_left(now.mass) / fall * (
            now.level - before.level
        )

    def _extrapolate(self) -> tuple[float, float]:
        """The total work, and the ratio of the largest level's cost to the latest level's.

        The spread of a random walk makes the cost of level k grow as a power of k, or of
        k (last - k) if the walk must end. The power is fitted to the levels so far.
        """
        levels, works = np.array([(each.level, each.work) for each in self.checkpoints], float).T
        middles = (levels[1:] + levels[:-1]) / 2
        costs = np.diff(works) / np.diff(levels)

        def spread(k: np.ndarray) -> np.ndarray:
            return k if self.cyclic else k * (1.001 - k / self.last_level)

        earlier = abs(middles - middles[-1] / 2).argmin()
        past = spread(middles)
        most = self.layout.dimension / (2 if self.cyclic else 1)
        power = self.layout.dimension / 2
        widening = past[-1] / past[earlier]
        if widening > 1.05:
            power = math.log(max(costs[-1], 1) / max(costs[earlier], 1), widening)
        ahead = np.linspace(levels[-1], self.last_level, 100)
        growth = (spread(ahead) / past[-1]) ** min(max(power, 0), most)
        return works[-1] + costs[-1] * growth.mean() * (ahead[-1] - ahead[0]), growth.max()

    def _reason(self) -> str:
        if not self.cyclic:
            dimensions = self.layout.dimension
            return f", as each level has {dimensions} dimensions" if dimensions > 1 else ""
        mass = self.checkpoints[-1].mass
        return f": the epidemic goes on with probability {mass:.3g}, falling slowly"

    def _advice(self) -> str:
        advice = "Simulate with `ssa`, or use a smaller population or a higher `floor`."
        if self.question.subject == "peak":
            return f"{advice} Without `peak` the size alone may be within reach."
        return advice

    def _elimination(self) -> str:
        if not self.cyclic:
            return ""
        infected = " + ".join(self.question.structure.network.model.infected)
        return (
            "In a small population, the mean time to extinction is still within reach of "
            f'`cm.markov_chain(model).hitting_time("{infected} == 0")`. '
        )


def sample_paths(
    question: Question, plan: SweepPlan, store: Store, start: Counts
) -> tuple[list[int], bool, float]:
    """Simulate rough random paths from `start`, to estimate how many levels remain.

    Returns:
        The levels that each path climbed, in increasing order; whether all paths ended; and the
        largest number of infections per level on any path.
    """
    moves = plan.shifts + np.outer(plan.shifts[:, RowEntry.LOW], plan.direction)
    limiting = RowEntry.STATES + question.kept.nonzero()[0]
    steps = int(_BUDGET // (plan.row_cost + plan.state_cost))
    stream = np.zeros(4, np.uint64)
    flows = np.zeros((2, len(moves)))
    lengths = []
    size_per_level = 0.0
    for path in range(_MOST_PATHS[question.cyclic]):
        point = start.copy()
        length, taken = _walk(plan, store, moves, limiting, point, flows, stream, path, steps)
        lengths.append(length)
        size_per_level = max(
            size_per_level, (point[RowEntry.SIZE] - start[RowEntry.SIZE]) / (length + 100)
        )
        if taken == steps or length >= _ENDLESS:
            return sorted(lengths), False, size_per_level
        if (steps := steps - taken) < 4 * taken:
            break
    return sorted(lengths), True, size_per_level


@kernel(compact=True)
def _walk(
    plan: SweepPlan,
    store: Store,
    moves: Counts,
    limiting: Counts,
    point: Counts,
    flows: Any,
    stream: Any,
    path: int,
    most_steps: int,
) -> tuple[int, int]:
    """Follow one path: by single moves while any count is low, and otherwise by leaps."""
    job, scratch = store.jobs[0], store.scratch[0]
    count = len(moves)
    start_stream(stream, 0, path)
    # The move that led to a state may affect the next one.
    arrivals, probabilities = flows[0], flows[1]
    for j in range(count):
        job[LoopInput.SOURCES + j] = arrivals.ctypes.data + 8 * j
        arrivals[j] = j == count - 1
    job[LoopInput.TARGET], job[LoopInput.STRIDE] = probabilities.ctypes.data, 8
    levels = 0
    for step in range(most_steps):
        ended = levels >= _ENDLESS
        for column in range(plan.first_stop, len(point)):
            ended |= point[column] <= 0
        for column in range(RowEntry.STATES, plan.first_stop):
            job[LoopInput.SOURCES + count + column - RowEntry.STATES] = point[column]
        call(plan.inner_loop, plan.values, scratch, job, 1)
        if ended or not (scratch[Scratch.VALID] and scratch[Scratch.TIME] < math.inf):
            return levels, step
        leap = _LEAP * levels
        for column in limiting:
            loss = 1e-30
            for j in range(count):
                loss -= probabilities[j] * min(moves[j, column], 0)
            leap = min(leap, _LEAP * (point[column] + 0.5) / loss)
        leap = np.floor(leap) if leap >= _SHORTEST_LEAP else 1.0
        due = uniform(stream)
        for j in range(count):
            due += leap * probabilities[j]
            times = int(due)
            arrivals[j] = probabilities[j] if leap > 1 else times
            if times:
                due -= times
                levels += times * plan.delays[j]
                for column in range(RowEntry.SIZE, len(point)):
                    point[column] += times * moves[j, column]
    return levels, most_steps
