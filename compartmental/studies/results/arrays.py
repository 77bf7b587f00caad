"""The results of a study, as arrays."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.spec.model import Model, constants_of, definition_of
from compartmental.spec.names import EPIDEMIC_QUANTITIES
from compartmental.spec.order import tabulated
from compartmental.spec.values import Values, stored_numbers
from compartmental.studies.definition import REPRODUCTION_NUMBER, PointGroup, Search, Study
from compartmental.studies.execute.optimisation import BestValues
from compartmental.studies.execute.plan import StudyPlan
from compartmental.studies.read.scenarios import target
from compartmental.studies.results.economics import CostEffectiveness
from compartmental.studies.statistics import MEAN
from compartmental.workflow.cases import constants

_MOST_HEADLINES = 9

BackendAndScenario = tuple[int, int]
"""Their indices in the study."""


@dataclass
class Found:
    """One search, by backend, scenario and case."""

    search: Search
    grid: tuple[int, ...]
    values: Array
    achieved: Array
    errors: Array
    searched: Array


@dataclass
class SamplePaths:
    """A few paths for the report, by path and time, with the strata added up."""

    times: Array
    cases: Array
    compartments: dict[str, Array]
    infected: Array | None
    interventions: dict[str, Array]
    """Whether each is in force."""

    def of(self, name: str | None) -> Array | None:
        """A compartment, or for None all the infected."""
        return self.infected if name is None else self.compartments.get(name)


@dataclass
class StudyResults:
    """Arrays are by backend, scenario and case, where a case is a position in `Study.grid`."""

    plan: StudyPlan
    errors: Array
    columns: dict[tuple[str, str], Array] = field(default_factory=dict)
    """By outcome and statistic."""
    differences: dict[str, Array] = field(default_factory=dict)
    """For each outcome: by backend, scenario, position in the sweep and `PAIRED`."""
    sensitivity: dict[str, Array] = field(default_factory=dict)
    """For each outcome: by backend, scenario, position in the sweep and sampled name."""
    first_order: dict[str, Array] = field(default_factory=dict)
    total: dict[str, Array] = field(default_factory=dict)
    """Sobol indices, laid out like `sensitivity`."""
    series: dict[str, Array] = field(default_factory=dict)
    """By backend, scenario, position in the sweep, time, strata and quantile."""
    predicted: dict[str, Array] = field(default_factory=dict)
    """With a sample, the `TAILS` of all the runs of all draws, laid out like `differences`."""
    typical: dict[BackendAndScenario, dict[str, Array]] = field(default_factory=dict)
    """With a sample and no sweep, evenly spaced quantiles of those runs."""
    found: dict[str, Found] = field(default_factory=dict)
    optima: dict[str, dict[PointGroup, BestValues]] = field(default_factory=dict)
    """For each optimisation. A position is counted in its own grid, as for `Found`."""
    economics: dict[tuple[int, int], CostEffectiveness] = field(default_factory=dict)
    """By backend and position in the sweep, where there are costs and effects."""
    runs: dict[BackendAndScenario, dict[str, Array]] = field(default_factory=dict)
    """Each run's outcomes, in a study with no sweep and no sample."""
    distributions: dict[BackendAndScenario, dict[str, list[Array]]] = field(default_factory=dict)
    """In such a study, the values and probabilities of each exact distribution."""
    curves: dict[BackendAndScenario, SamplePaths] = field(default_factory=dict)
    paths: dict[str, Array] = field(default_factory=dict)
    times: Array | None = None
    warnings: dict[str, None] = field(default_factory=dict)

    @property
    def study(self) -> Study:
        return self.plan.study

    @property
    def outcomes(self) -> list[str]:
        """Those that some backend gave: the epidemic's, then the file's, then the final values."""
        scopes, ours = self.study.scopes.values(), self.study.outcomes
        finals = {name for scope in scopes for name in scope.sources}
        names = dict.fromkeys(name for scope in scopes for name in scope.columns)
        given = [name for name in names if (name, MEAN) in self.columns]
        return sorted(given, key=lambda name: 2 * (name in finals) + (name in ours))

    @property
    def headlines(self) -> list[str]:
        """The outcomes for the overview. Each has a value in all the draws of some group."""
        valid = self.by_draw(self.errors == "")
        known = [
            name
            for name in self.outcomes
            if (np.isfinite(self.mean(name)).all(axis=-1, where=valid) & valid.any(axis=-1)).any()
        ]
        wanted = (*EPIDEMIC_QUANTITIES, REPRODUCTION_NUMBER, *self.study.outcomes)
        chosen = [name for name in known if name in wanted]
        return chosen[:_MOST_HEADLINES] or known[: _MOST_HEADLINES // 2]

    def shown(self, tables: dict[str, Array]) -> dict[str, Array]:
        """Select the headline outcomes that have any value in a table of differences or indices."""
        known = (name for name in self.headlines if name in tables)
        return {name: tables[name] for name in known if np.isfinite(tables[name][..., 0]).any()}

    @property
    def unmoved(self) -> list[str]:
        """The headlines that are the same in every scenario, such as a peak before any measure."""
        known = self.shown(self.differences)
        return [name for name in known if self.is_constant(name, axis=1)]

    def moved(self) -> dict[str, Array]:
        """The differences of the other headlines."""
        unmoved = self.unmoved
        return {n: each for n, each in self.shown(self.differences).items() if n not in unmoved}

    def is_constant(self, outcome: str, axis: int) -> bool:
        """Whether it is the same, to a solver's accuracy, along an axis of `Study.shape`."""
        means = self.mean(outcome).reshape(self.study.shape)
        return bool(np.allclose(means, means.take([0], axis), rtol=1e-6, atol=0, equal_nan=True))

    def spans(self, group: tuple[int, int, int]) -> dict[str, list[tuple[float, float]]]:
        """When each intervention is in force in most of the report's paths of a group."""
        if not (curves := self.curves.get(group[:2])):
            return {}
        own = curves.cases // self.study.draws == group[2]
        spans = {}
        for name, in_force in curves.interventions.items() if own.any() else ():
            edges = np.flatnonzero(np.diff(in_force[own].mean(axis=0) >= 0.5, prepend=0, append=0))
            ends = np.append(curves.times, np.inf)[edges]
            spans[name] = list(zip(ends[::2], ends[1::2], strict=True))
        return {name: each for name, each in spans.items() if each}

    def mean(self, outcome: str) -> Array:
        """By backend, scenario, position in the sweep and draw."""
        return self.by_draw(self.columns[outcome, MEAN])

    def mean_over_draws(self, outcome: str) -> Array:
        """The mean over the draws that did not fail, by backend, scenario and sweep position."""
        valid = self.by_draw(self.errors == "")
        with np.errstate(invalid="ignore"):
            return np.asarray(self.mean(outcome).sum(axis=-1, where=valid) / valid.sum(axis=-1))

    def by_draw(self, array: Array) -> Array:
        return array.reshape(*array.shape[:2], -1, self.study.draws)

    def settings(self, grid: tuple[int, ...]) -> dict[str, Array]:
        """By scenario and case: each value that the scenarios, the sweep or the sample set."""
        study = self.study
        count = math.prod(grid)
        keys = study.fixed
        table = {k: np.full((len(study.scenarios), count), np.nan) for k in (*keys, *study.varied)}
        shown = set(study.varied)
        for number, scenario in enumerate(study.scenarios):
            stored = constants_of(scenario.model).values()
            width = sum(stored_numbers(each).size for each in stored) + 1
            for start in range(0, count, step := max(1, 1_000_000 // width)):
                cases = np.arange(start, min(start + step, count))
                values = self.plan.settings(number, cases, grid)
                if keys:
                    known = constants(
                        scenario.model, study.scopes[scenario.name].definition, values
                    )
                    values = _single_values(scenario.model, keys, known) | values
                shown.update(values)
                for key, numbers in values.items():
                    table[key][number, cases] = numbers
        return {k: v for k, v in table.items() if k in shown}


def _single_values(model: Model, keys: Iterable[str], known: Values) -> dict[str, Array]:
    """The keys that have one number for each case, and not one for each stratum or time."""
    values = {}
    tables = tabulated(definition_of(model))
    for key in keys:
        if found := target(model, key):
            array = known[found[0]][found[1]]
            rows = array.reshape(-1, array.shape[-1])
            if found[0] in tables:
                values[key] = np.full_like(rows[0], np.nan)
            elif (rows == rows[0]).all():
                values[key] = rows[0]
    return values
