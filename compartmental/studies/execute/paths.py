"""Read series and path outcomes from the runs of a task."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Expr, Number, negate
from compartmental.spec.model import definition_of
from compartmental.studies.definition import PathOutcome, given_step
from compartmental.studies.execute import extremes
from compartmental.studies.execute.integrals import PathIntegral
from compartmental.studies.execute.task import StudyTask
from compartmental.studies.integrands import with_written_rates
from compartmental.studies.read.paths import series_scope
from compartmental.times import SAME_TIME
from compartmental.workflow.cases import CaseSolver, Solved, constants
from compartmental.workflow.execution.tasks import explain
from compartmental.workflow.series.delays import merged, positions
from compartmental.workflow.series.observation import Observation, values_along
from compartmental.workflow.series.recorded import RecordedPaths, watching

Reading = tuple[Solved, dict[str, Array], dict[str, Array]]
"""A solution, its path outcomes by row, and its series by row, time and strata."""


class PathReader:
    """Solves a task with the outputs that some path outcomes and series need."""

    def __init__(
        self, task: StudyTask, solver: CaseSolver, names: Collection[str], series: Collection[str]
    ) -> None:
        self.solver = solver
        scope, model = task.scope, task.model
        self.outcomes = {name: each for name, each in scope.along.items() if name in names}
        used = {*series, *(each.series for each in self.outcomes.values())}
        self.series = {name: each for name, each in scope.series.items() if name in used}
        self.trackers: dict[str, Expr] = {}
        self.integrals: dict[str, PathIntegral] = {}
        formulas = [formula for each in self.series.values() for formula in each.formulas]
        for name, each in self.outcomes.items():
            if each.function == "integral":
                options = solver.job(task.model).options
                self.integrals[name] = PathIntegral(each.formula, model, solver.backend, options)
                model = self.integrals[name].model
                formulas += self.integrals[name].formulas
            elif not each.series:
                formula = with_written_rates(each.formula, definition_of(model))
                self.outcomes[name] = each = replace(each, formula=formula)
                formulas.append(formula)
                is_tracked = each.function != "at" and solver.backend.stochastic
                if is_tracked and not extremes.summed_compartments(_rising(each), model):
                    model, self.trackers[name] = extremes.with_tracker(model, _rising(each))
        formulas += self.trackers.values()
        self.task = replace(task, model=watching(model, formulas))

    def solve(self, failures: dict[int, str]) -> Iterator[Reading]:
        """The cases that have a result. The others are added to `failures`."""
        task = self.task
        if not (self.outcomes or self.series):
            yield from ((solved, {}, {}) for solved in task.solve(self.solver, failures))
            return
        until = vars(self.solver.job(task.model).options)["until"] or 0.0
        times = self._times(until, failures)
        dt = given_step(self.solver.backend, task.options)
        needed = [each.needs(*task.periods[name], dt) for name, each in self.series.items()]
        needed += [each.needs(until) for each in self.integrals.values()]
        grid = merged(0, until, *needed, *times.values())
        highest = self._highest(grid, failures)
        self.observations = {
            name: Observation.on_grid(each, grid, *task.periods[name], dt=dt)
            for name, each in self.series.items()
        }

        def read(solved: Solved) -> Iterator[Reading]:
            try:
                yield self._reading(solved, grid, times, highest)
            except CompartmentalError as error:  # such as noise that one case cannot have
                if len(solved.cases) == 1:
                    failures[int(solved.cases[0])] = explain(error)
                    return
                for each in solved.one_by_one():
                    yield from read(each)

        for solved in task.solve(self.solver, failures, grid):
            yield from read(solved)

    def _reading(
        self, solved: Solved, grid: Array, times: dict[str, Array], highest: dict[str, Array]
    ) -> Reading:
        task = self.task
        paths = RecordedPaths(task.model, grid, solved.arrays, task.only(solved.cases).values)
        series, found = self._series(solved, paths), {}
        for name, each in self.outcomes.items():
            if name in highest:
                found[name] = highest[name][solved.cases].ravel()
            elif name in self.integrals:
                limits = times[name][:, solved.cases].repeat(task.runs, axis=1)
                found[name] = self.integrals[name].between(paths, *limits)
            elif name in self.trackers:
                found[name] = paths.of(self.trackers[name], at=np.array([-1]))[:, 0]
            else:
                at = times[name][0, solved.cases].repeat(task.runs) if name in times else None
                found[name] = self._read(each, paths, series, at)
            found[name] = -found[name] if each.function == "min" else found[name]
        return solved, found, series

    def _times(self, until: float, failures: dict[int, str]) -> dict[str, Array]:
        """The time of each `at` and the limits of each `integral`, as rows over the cases."""
        task = self.task
        known = constants(task.model, definition_of(task.model), task.values)
        times = {}
        for name, each in self.outcomes.items():
            if each.function not in ("at", "integral"):
                continue
            written = each.times or (Number(task.start), Number(until))
            rows = np.array([np.broadcast_to(known.of(time), task.count) for time in written])
            first = task.start if each.function == "integral" else 0
            is_known = (rows >= first) & (rows <= until)
            last, why = until, "outside the run"
            if each.series:
                ends = task.periods[each.series][0]
                last, why = ends[-1], "where the series has no value"
                is_known = np.abs(ends - rows[..., None]).min(axis=-1) <= SAME_TIME * last
            for row, case in np.argwhere(~is_known).tolist():
                failures[case] = f"`{name}` is at time {rows[row, case]:g}, {why}"
            times[name] = np.where(is_known, rows, last)
        spans = {name: times[name] for name in self.integrals}
        for (earlier, later), count in task.scope.spans.items():
            if earlier in times and later in times:
                spans[count] = np.vstack([times[earlier], times[later]])
        for name, (starts, ends) in spans.items():
            for case in np.flatnonzero(starts > ends).tolist():
                span = f"from {starts[case]:g} to {ends[case]:g}"
                failures.setdefault(case, f"the times of `{name}` run backwards, {span}")
        return times

    def _highest(self, grid: Array, failures: dict[int, str]) -> dict[str, Array]:
        """The extremes that take runs of their own, by case and run."""
        task, found = self.task, {}
        for name, each in self.outcomes.items():
            if each.function not in ("max", "min") or each.series or name in self.trackers:
                continue
            if names := extremes.summed_compartments(_rising(each), task.model):
                found[name] = extremes.as_peak(task, self.solver, names, grid, failures)
            else:
                found[name] = extremes.by_zooming(
                    task, self.solver, _rising(each), grid[-1], failures
                )
        return found

    def _series(self, solved: Solved, paths: RecordedPaths) -> dict[str, Array]:
        task = self.task
        runs = np.add.outer(task.first_runs[solved.cases], np.arange(task.runs)).ravel()
        return {
            name: values_along(observation, paths, task.seed, runs)
            for name, observation in self.observations.items()
        }

    def _read(
        self, outcome: PathOutcome, paths: RecordedPaths, series: dict[str, Array], at: Array | None
    ) -> Array:
        scope = None
        if name := outcome.series:
            scope = series_scope(self.series[name], definition_of(paths.model))
            paths = RecordedPaths(paths.model, self.task.periods[name][0], {name: series[name]})
        path = paths.of(_rising(outcome), scope=scope)
        if at is None:
            is_later = paths.times > self.task.start if self.task.past else True
            return np.asarray(path.max(axis=1, where=is_later, initial=-np.inf))
        return np.asarray(path[np.arange(len(path)), positions(paths.times, at)])


def _rising(outcome: PathOutcome) -> Expr:
    """A lowest value is found as the highest of its negative."""
    return negate(outcome.formula) if outcome.function == "min" else outcome.formula
