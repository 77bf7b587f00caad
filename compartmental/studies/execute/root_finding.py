"""Solve a search for all of a task's cases together, by Chandrupatla's (1997) bracketing method."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.studies.definition import Search
from compartmental.studies.execute.evaluate import outcomes
from compartmental.studies.execute.task import StudyTask
from compartmental.studies.read.outcomes import results_used
from compartmental.workflow.cases import CaseSolver
from compartmental.workflow.execution.tasks import TaskResult

_SEGMENTS = 16
_SMOOTH, _RANDOM = 1e-10, 1e-4  # default tolerances, as shares of the range
# Equality counts as a slight miss on the side where an inequality puts it, so that the edge of a
# flat region is found, and not an arbitrary point in it.
_AT_EQUALITY = {"==": 0.0, "<=": -1e-100, ">": -1e-100, "<": 1e-100, ">=": 1e-100}


def find(task: StudyTask, solver: CaseSolver) -> TaskResult:
    """For each case, the `value` that is found, and as `achieved` the left side of `where`."""
    from scipy.optimize.elementwise import find_root

    assert task.search is not None
    search, count = task.search, task.count
    gap = _Gap(task, solver, search)
    low, high = _brackets(gap, search, count)
    value, achieved = np.full((2, count), np.nan)
    if len(cases := np.flatnonzero(np.isfinite(low))):
        used = [results_used(side, task.scope) for side in search.sides[task.scenario]]
        is_random = solver.backend.stochastic and any(used)
        width = search.between[1] - search.between[0]
        tolerance = search.tolerance or width * (_RANDOM if is_random else _SMOOTH)
        limits = {"xatol": tolerance, "fatol": 0}
        root = find_root(gap, (low[cases], high[cases]), args=(cases,), tolerances=limits)
        value[cases] = root.x
        if search.comparison != "==":
            first_holds = (root.f_bracket[0] < 0) == search.comparison.startswith("<")
            value[cases] = np.where(first_holds, *root.bracket)
        for case in cases[~root.success].tolist():
            gap.failures.setdefault(case, "the search did not converge. Raise its `tolerance`.")
        value[list(gap.failures)] = np.nan
        if len(solved := np.flatnonzero(np.isfinite(value))):
            achieved[solved] = gap.sides(value[solved], solved)[0]
    return TaskResult({"value": value, "achieved": achieved}, gap.failures)


class _Gap:
    """The left side of `where` less the right, at a value for each of some cases."""

    def __init__(self, task: StudyTask, solver: CaseSolver, search: Search) -> None:
        self.task, self.solver, self.search = task, solver, search
        self.failures: dict[int, str] = {}

    def __call__(self, tried: Array, cases: Array) -> Array:
        return self.of(*self.sides(tried.ravel(), cases.ravel().astype(int))).reshape(tried.shape)

    def of(self, left: Array, right: Array) -> Array:
        return np.where(left == right, _AT_EQUALITY[self.search.comparison], left - right)

    def sides(self, tried: Array, cases: Array) -> Array:
        task = self.task.only(cases)
        vary = self.search.vary
        formulas = dict(zip(("left", "right"), self.search.sides[task.scenario], strict=True))
        task = replace(task, values={**task.values, vary: tried}, formulas=formulas)
        result = outcomes(task, self.solver)
        missing = np.full((len(cases), 1), np.nan)
        sides = np.array([result.data["runs"].get(side, missing).mean(axis=1) for side in formulas])
        sides[:, ~np.isfinite(sides).all(axis=0)] = np.nan
        for row in np.flatnonzero(np.isnan(sides[0])).tolist():
            why = result.failures.get(
                row,
                f"`{self.search.where}` has no finite value. A duration has none if a run is "
                "not over by `until`.",
            )
            self.failures.setdefault(int(cases[row]), f"at {vary} = {tried[row]:.9g}, {why}")
        return sides


def _brackets(gap: _Gap, search: Search, count: int) -> tuple[Array, Array]:
    """Bracket each root: by the full range if its ends differ in sign, or by a segment of it."""
    cases = np.arange(count)
    first, last = (gap.sides(np.full(count, end), cases) for end in search.between)
    signs = np.sign(gap.of(*first))
    crosses = signs * np.sign(gap.of(*last))
    low, high = (np.where(crosses <= 0, end, np.nan) for end in search.between)
    cases = cases[crosses > 0]
    steps = np.linspace(*search.between, _SEGMENTS + 1)
    for before, step in pairwise(steps[:-1]):
        if len(cases):
            crosses = signs[cases] * np.sign(gap(np.full(len(cases), step), cases))
            low[cases[crosses <= 0]], high[cases[crosses <= 0]] = before, step
            cases = cases[crosses > 0]
    for case in cases.tolist():
        ends = " and ".join(
            f"{left:.6g} against {right:.6g} at {search.vary} = {end:.9g}"
            for (left, right), end in zip(
                (first[:, case], last[:, case]), search.between, strict=True
            )
        )
        gap.failures[case] = (
            f"no crossing of `{search.where}` in the range: it is {ends}. "
            "Widen `between`, or change the target."
        )
    return low, high
