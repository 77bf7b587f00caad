"""Solve an entry of `find` that has `minimise` or `maximise`.

The optimiser runs in the main process. Each batch of its trials is cut into tasks, like the points
of the study, so the draws and runs spread over the workers. The optimiser is deterministic, so a
study that was stopped asks for the same trials again and finds them in the journal.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Expr
from compartmental.studies.definition import Constraint, Optimisation, PointGroup
from compartmental.studies.execute.plan import StudyPlan
from compartmental.studies.execute.task import StudyTask
from compartmental.workflow.cases import constants
from compartmental.workflow.execution.tasks import TaskResult

PerformTasks = Callable[[Mapping[str, StudyTask]], Mapping[str, TaskResult]]
"""Gives the result of each task, under the task's key."""
_OBJECTIVE = "#objective"


@dataclass
class ConstraintValues:
    """The two sides of a constraint at the best values."""

    text: str
    left: float
    right: float
    binds: bool


@dataclass
class BestValues:
    """The answer in one scenario, on one backend, at one position in the sweep."""

    values: dict[str, float] = field(default_factory=dict)
    """The best values. It is empty if the search failed."""
    achieved: float = math.nan
    standard_error: float = math.nan
    baseline: float = math.nan
    """The objective in the first scenario, with nothing varied."""
    outcomes: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The study's own outcomes, at the best values and in the baseline."""
    constraints: list[ConstraintValues] = field(default_factory=list)
    on_bounds: dict[str, str] = field(default_factory=dict)
    """For each value that lies on a bound: "lower" or "upper"."""
    notes: list[str] = field(default_factory=list)
    error: str = ""
    tried: Array = field(default_factory=lambda: np.zeros((0, 0)))
    """The varied values of each trial, and then its objective."""
    is_feasible: Array = field(default_factory=lambda: np.zeros(0, bool))


def solve(
    plan: StudyPlan, goal: Optimisation, perform: PerformTasks
) -> dict[PointGroup, BestValues]:
    study = plan.study
    methods = [k for k, each in enumerate(study.methods) if each.name in goal.backends]
    scenarios = [k for k, each in enumerate(study.scenarios) if each.name in goal.objectives]
    positions = range(math.prod(plan.grid_of(goal.bounds)[:-1]))
    groups = product(methods, scenarios, positions)
    return {group: _UnitCubeProblem(plan, goal, group, perform).solve() for group in groups}


@dataclass
class _Means:
    """Formulas averaged over the runs and draws, by trial."""

    means: dict[str, Array]
    errors: dict[str, Array]
    """The standard errors that come from the runs."""
    failures: dict[int, str]


class _UnitCubeProblem:
    """One optimisation, with its values mapped onto the unit cube."""

    def __init__(
        self, plan: StudyPlan, goal: Optimisation, group: PointGroup, perform: PerformTasks
    ) -> None:
        self.plan = plan
        self.study = plan.study
        self.goal = goal
        self.group = group
        self.perform = perform
        self.scenario = self.study.scenarios[group[1]]
        self.scope = self.study.scopes[self.scenario.name]
        self.method = self.study.methods[group[0]]
        self.low, self.high = np.array(list(goal.bounds.values())).T
        self.on_values = [each for each in goal.constraints if each.is_on_values]
        self.on_outcomes = [each for each in goal.constraints if not each.is_on_values]
        self.first_failure = ""
        self.formulas = {_OBJECTIVE: goal.objectives[self.scenario.name]}
        for each in goal.constraints:
            self.formulas |= zip(_side_names(each), each.sides[self.scenario.name], strict=True)

    def solve(self) -> BestValues:
        from compartmental.studies.execute.optimiser import Optimiser, Region

        goal = self.goal
        is_noisy = self.method.backend.stochastic
        region = Region(len(self.low), self._slacks, [c.comparison for c in self.on_values])
        tolerance = goal.tolerance and goal.tolerance / (self.high - self.low).max()
        comparisons = [each.comparison for each in self.on_outcomes]
        optimiser = Optimiser(self._trials, comparisons, region, is_noisy, tolerance)
        best = optimiser.run()
        if not optimiser.points:
            listed = " and ".join(f"`{each.text}`" for each in self.on_values)
            why = f"the problem is infeasible: no values within the bounds satisfy {listed}."
            return BestValues(error=f"{why} Widen the bounds, or relax a constraint.")
        objectives = np.array(optimiser.values)[:, 0] * (-1 if goal.maximise else 1)
        violations = np.array([optimiser.violation(k) for k in range(len(objectives))])
        optimum = BestValues(
            tried=np.column_stack([*self._values(np.array(optimiser.points)).values(), objectives]),
            is_feasible=violations == 0,
        )
        if best is None:
            optimum.error = f"every trial failed. The first was {self.first_failure}"
            return optimum
        point = optimiser.points[best]
        if violations[best]:
            optimum.error = self._why_infeasible(point, optimiser.values[best][1:])
            return optimum
        slacks = [*region.slacks(point), *(optimiser.values[best] / optimiser.scales)[1:]]
        closest = 2e-2 if is_noisy else 1e-4
        pairs = zip([*self.on_values, *self.on_outcomes], slacks, strict=True)
        self._report(optimum, point, {each.text for each, slack in pairs if slack < closest})
        if failed := int(np.isinf(violations).sum()):
            optimum.notes.append(
                f"{failed:,} of {len(violations):,} trials failed, and count as infeasible. "
                f"The first was {self.first_failure}"
            )
        known = objectives[np.isfinite(objectives)]
        if np.ptp(known) <= 1e-9 * np.abs(known).max():
            optimum.on_bounds = {}
            optimum.notes.append(f"`{goal.text}` was the same in every trial.")
        return optimum

    def _values(self, points: Array) -> dict[str, Array]:
        values = np.where(points == 1, self.high, self.low + points * (self.high - self.low))
        return dict(zip(self.goal.bounds, values.T, strict=True))

    def _slacks(self, points: Array) -> Array:
        """The slack of each constraint on the values, in the draw where it is least."""
        draws = self.study.draws
        cases = np.tile(self.group[2] * draws + np.arange(draws), len(points))
        values = self.plan.settings(self.group[1], cases, self.plan.grid_of(self.goal.bounds))
        values |= {key: each.repeat(draws) for key, each in self._values(points).items()}
        known = constants(self.scenario.model, self.scope.definition, values)
        columns = []
        for each in self.on_values:
            slack = each.slack(*map(known.of, each.sides[self.scenario.name]))
            columns.append(np.broadcast_to(slack, len(cases)).reshape(-1, draws).min(axis=1))
        return np.column_stack(columns)

    def _trials(self, points: Array) -> Array:
        """The objective to minimise and the slack of each constraint on the outcomes."""
        found = self._means(self.group, self.formulas, self._values(points), is_fresh=False)
        columns = [found.means[_OBJECTIVE] * (-1 if self.goal.maximise else 1)]
        for each in self.on_outcomes:
            columns.append(each.slack(*(found.means[name] for name in _side_names(each))))
        rows = np.column_stack(columns)
        failed = np.flatnonzero(~np.isfinite(rows).all(axis=1))
        if len(failed) and not self.first_failure:
            why = "an outcome has no finite value. A duration has none until every run is over."
            why = found.failures.get(int(failed[0]), why)
            self.first_failure = f"at {self._text(points[failed[0]])}: {why}"
        return rows

    def _means(
        self,
        group: PointGroup,
        formulas: dict[str, Expr],
        values: dict[str, Array],
        is_fresh: bool,
    ) -> _Means:
        """Average the formulas for each set of values. Fresh runs use streams that no trial has."""
        trials = len(next(iter(values.values()))) if values else 1
        draws, runs = self.study.draws, self.method.runs
        located = self.plan.trial_tasks(self.goal, group, formulas, values, is_fresh)
        results = self.perform({key: task for key, task, _ in located})
        sums = np.zeros((2, len(formulas), trials * draws))
        failures: dict[int, str] = {}
        for key, _, cases in located:
            sums[..., cases] += results[key].data.get("sums", np.nan)
            failures |= {cases[k] // draws: why for k, why in results[key].failures.items()}
        means, squares = sums.reshape(2, len(formulas), trials, draws) / runs
        with np.errstate(all="ignore"):
            errors = np.sqrt(np.maximum(squares - means**2, 0).sum(axis=-1) / (runs - 1)) / draws
        errors = errors if runs > 1 else np.full_like(errors, np.nan)
        return _Means(
            dict(zip(formulas, means.mean(axis=-1), strict=True)),
            dict(zip(formulas, errors, strict=True)),
            failures,
        )

    def _report(self, optimum: BestValues, point: Array, binding: set[str]) -> None:
        """Fill in the answer. On a stochastic backend its outcomes come from fresh runs."""
        study, goal = self.study, self.goal
        is_fresh = self.method.backend.stochastic
        values = self._values(point[None])
        own = {name: self.scope.columns[name] for name in study.outcomes}
        found = self._means(self.group, self.formulas | own, values, is_fresh)
        first = study.scopes[study.scenarios[0].name]
        formulas = {name: first.columns[name] for name in study.outcomes}
        if goal.baseline is not None:
            formulas[_OBJECTIVE] = goal.baseline
        before = {}
        if formulas:
            baseline = self._means((self.group[0], 0, self.group[2]), formulas, {}, is_fresh)
            before = {name: float(each[0]) for name, each in baseline.means.items()}
        optimum.values = {key: float(each[0]) for key, each in values.items()}
        optimum.achieved = float(found.means[_OBJECTIVE][0])
        optimum.standard_error = float(found.errors[_OBJECTIVE][0])
        optimum.baseline = before.get(_OBJECTIVE, math.nan)
        optimum.outcomes = {name: (float(found.means[name][0]), before[name]) for name in own}
        for key, coordinate in zip(goal.bounds, point, strict=True):
            if min(coordinate, 1 - coordinate) < 1e-6:
                optimum.on_bounds[key] = "upper" if coordinate > 0.5 else "lower"
        for each in goal.constraints:
            left, right = (float(found.means[name][0]) for name in _side_names(each))
            optimum.constraints.append(
                ConstraintValues(each.text, left, right, each.text in binding)
            )
            is_inequality = each.comparison != "==" and not each.is_on_values
            if is_fresh and is_inequality and each.slack(left, right) < 0:
                optimum.notes.append(
                    f"`{each.text}` held in the search, but not in the fresh runs. "
                    "More `runs` would narrow the gap."
                )
        if found.failures:
            optimum.notes.append(f"The final runs failed: {found.failures[0]}")

    def _why_infeasible(self, point: Array, slacks: Array) -> str:
        found = self._means(self.group, self.formulas, self._values(point[None]), is_fresh=False)
        misses = []
        for each, slack in zip(self.on_outcomes, slacks, strict=True):
            if slack <= 0 or each.comparison == "==":
                left, right = (found.means[name][0] for name in _side_names(each))
                misses.append(f"`{each.text}` has {left:.6g} against {right:.6g}")
        return (
            "the problem seems infeasible: no trial met every constraint. The closest was at "
            f"{self._text(point)}, where {' and '.join(misses)}. "
            "Widen the bounds, or relax a constraint."
        )

    def _text(self, point: Array) -> str:
        values = self._values(point[None]).items()
        return ", ".join(f"{key} = {self.study.shown(key, each[0])}" for key, each in values)


def _side_names(constraint: Constraint) -> tuple[str, str]:
    return f"#left {constraint.text}", f"#right {constraint.text}"
