"""Hitting probabilities, hitting times and the quasi-stationary distribution, from one start."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from compartmental.analysis.graphs import reached_from
from compartmental.analysis.markov.elimination import SMALLEST, Elimination, out_of_range
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array

_MOST_ROUNDS = 2000


@dataclass(frozen=True)
class FirstPassage:
    """A chain that starts in one state. A jump in `edges` goes from row to column."""

    edges: sparse.csr_array
    start: int
    max_memory: float | None

    @property
    def first(self) -> Array:
        return np.arange(self.edges.shape[0]) == self.start

    def reached(self, stops: Array) -> Array:
        """The states that the chain can visit, up to the first of `stops`."""
        return reached_from(self._until(stops), self.first)

    def probability(self, goal: Array) -> float:
        way, is_sure = self._way_to(goal)
        if is_sure or not way.any():
            return float(is_sure)
        return min(1.0, self._arrivals(way, goal, "the probability")[2])

    def mean_time(self, goal: Array, conditional: bool) -> float:
        way, is_sure = self._way_to(goal)
        if not (is_sure or conditional):
            return math.inf
        if not way.any():
            if is_sure:
                return 0.0
            raise CompartmentalError(
                "the condition can never be met, so there is no mean time given that it is",
                "Check the condition, and any `bounds`.",
            )
        solver, times, probability = self._arrivals(way, goal, "the mean time")
        if is_sure:
            return float(times.sum())
        # A second solve weights each arrival by the time that it took.
        return float(
            solver.occupancy(times / probability, "the mean time") @ (self.edges @ (1.0 * goal))
        )

    def entries(self, goal: Array) -> Array:
        """For a goal that is certain, the probability that it is first met in each state."""
        if goal[self.start]:
            return 1.0 * self.first
        times = self._arrivals(self.reached(goal) & ~goal, goal, "the probability of absorption")[1]
        return np.minimum((times @ self.edges) * goal, 1)

    def quasi_stationary(self, alive: Array) -> Array:
        """The quasi-stationary distribution on the `alive` states, by inverse iteration.

        The iteration ends when no entry grows faster than the total (the Collatz-Wielandt bound).
        A class with a tiny weight that decays more slowly would still be growing.
        """
        inside = self.reached(~alive) & alive
        what = "the quasi-stationary distribution"
        # The same small killing rate in every state keeps the times finite and the result the same.
        ending = 1e-100 * (self.edges.data.min() if self.edges.nnz else 1)
        solver = Elimination(self.edges, inside, self.max_memory, ending)
        current = solver.occupancy(1.0 * self.first, what)
        current = np.maximum(current / current.sum(), SMALLEST * inside)
        for _ in range(_MOST_ROUNDS):
            following = solver.occupancy(current, what)
            following /= following.sum()
            is_settled = (following <= current * (1 + 1e-13) + SMALLEST).all()
            current = following
            if is_settled:
                return current
        raise CompartmentalError(
            f"{what} did not settle: two or more ways of surviving last about equally long",
            "It is meant for an infection that can persist, as in SIS or SIRS.",
        )

    def _until(self, stops: Array) -> sparse.csr_array:
        return sparse.csr_array(sparse.diags_array(1.0 * ~stops) @ self.edges)

    def _way_to(self, goal: Array) -> tuple[Array, bool]:
        """The states on some path from the start to the goal, and whether all paths get there."""
        edges = self._until(goal)
        reached, leading = reached_from(edges, self.first), reached_from(edges.T, goal)
        return reached & leading & ~goal, bool(leading[reached].all())

    def _arrivals(self, way: Array, goal: Array, what: str) -> tuple[Elimination, Array, float]:
        solver = Elimination(self.edges, way, self.max_memory)
        solver.require_range(what)
        times = solver.occupancy(1.0 * self.first, what)
        probability = float(times @ (self.edges @ (1.0 * goal)))
        if probability < SMALLEST:
            raise out_of_range(what)
        return solver, times, probability
