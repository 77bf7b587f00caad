"""What a study file says, once it has been checked."""

from __future__ import annotations

import math
from collections.abc import Container
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.expressions.functions import COMPARISONS
from compartmental.expressions.tree import Expr
from compartmental.plugin.contract import Backend
from compartmental.plugin.grid import horizon, output_times
from compartmental.plugin.options import TimeOptions
from compartmental.results.summary import figure
from compartmental.spec.definition import Definition
from compartmental.spec.model import Model
from compartmental.studies.fitted import FittedSample
from compartmental.times import Calendar
from compartmental.workflow.series.definition import Series

FORMAT = 1
QUANTILES: tuple[float, ...] = (0.025, 0.25, 0.5, 0.75, 0.975)
REPRODUCTION_NUMBER = "reproduction_number"
LOST_MASS = "lost_mass"

PointGroup = tuple[int, int, int]
"""The indices of a backend, a scenario and a position in the sweep. Its points differ by draw."""


@dataclass(frozen=True)
class PathOutcome:
    """One number that is read from a path, such as `max(H)` or `at(R, 110)`."""

    function: str
    """'max', 'min', 'at' or 'integral'."""
    formula: Expr
    times: tuple[Expr, ...] = ()
    """The time of an `at`, or the limits of an `integral` that has them."""
    series: str = ""
    """The series that the formula reads, if it does not read the model."""


@dataclass(frozen=True)
class Scope:
    """The names that outcomes can use in one scenario, and the outcomes themselves."""

    definition: Definition
    """The model, with each result of a run declared as one more quantity."""
    sources: dict[str, str]
    """For a name such as `I_final`, the compartment, reaction or variable behind it."""
    absent: frozenset[str]
    """The sources that only other scenarios have."""
    columns: dict[str, Expr]
    """The formula of each outcome that is recorded for each point."""
    series: dict[str, Series] = field(default_factory=dict)
    along: dict[str, PathOutcome] = field(default_factory=dict)
    """The calls of path functions, each under the name that stands for it in `definition`."""
    spans: dict[tuple[str, str], str] = field(default_factory=dict)
    """The text of each `count`, under the names in `along` of its first and last values."""
    computed: set[str] = field(default_factory=set)
    """The name that stands for the reproduction number, if it is used."""
    baselines: dict[str, Expr] = field(default_factory=dict)
    """The argument of each `baseline`, as a formula of the first scenario. All scopes share it."""


@dataclass(frozen=True)
class Scenario:
    name: str
    model: Model
    keys: tuple[str, ...] = ()
    """The names of the values that the scenario sets."""
    added: tuple[str, ...] = ()
    """The parameters that it adds to the model. A sweep may replace their values."""
    changes: dict[str, Any] = field(default_factory=dict)
    """Its changes as the file writes them, for the report."""
    steps: tuple[str, ...] = ()
    """The keys, such as `R0(21)`, of the random-walk values that are drawn from a fit."""


@dataclass(frozen=True)
class BackendChoice:
    """A backend with its options."""

    backend: Backend
    options: dict[str, Any]
    origin: str

    @property
    def name(self) -> str:
        return self.backend.name

    @property
    def distributions(self) -> tuple[str, ...]:
        return exact_distributions(self.backend, self.options)

    @property
    def keeps_paths(self) -> bool:
        return self.options.get("record") == "paths"

    def times(self, model: Model) -> Array:
        return output_times(model, self._grid)

    def horizon(self, model: Model) -> float:
        """When its runs stop: infinity for a backend that follows each outbreak to its end."""
        timed = issubclass(self.backend.options, TimeOptions)
        return horizon(model, self._grid) if timed else math.inf

    @property
    def _grid(self) -> TimeOptions:
        return TimeOptions(
            **{k: v for k, v in self.options.items() if k in ("until", "step", "times")}
        )

    @property
    def runs(self) -> int:
        return int(self.options.get("runs", getattr(self.backend.options, "runs", 1)))


@dataclass(frozen=True)
class Sample:
    draws: int
    method: str
    distributions: dict[str, Any]
    """Frozen SciPy distributions."""
    table: dict[str, Array] = field(default_factory=dict)
    """The columns of a table from which each draw takes one row."""
    source: str = ""
    """That table's file, as it is written."""
    rows: int = 0
    """The number of that table's rows."""
    fitted: FittedSample | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.table, *self.distributions)

    @property
    def base(self) -> int:
        """Saltelli's design is blocks of this many draws: A, B, then A with each column of B."""
        return self.draws // (len(self.names) + 2) if self.method == "saltelli" else self.draws

    @property
    def independent(self) -> int:
        """How many of the first draws are independent: all of them, or Saltelli's A and B."""
        return min(2 * self.base, self.draws)


@dataclass(frozen=True)
class Search:
    """An entry of `find` that solves an equation."""

    name: str
    vary: str
    between: tuple[float, float]
    where: str
    comparison: str
    sides: dict[str, tuple[Expr, Expr]]
    """The two sides of `where` in each scenario that is searched."""
    backends: tuple[str, ...]
    tolerance: float | None


@dataclass(frozen=True)
class Constraint:
    """A comparison of two formulas."""

    text: str
    comparison: str
    sides: dict[str, tuple[Expr, Expr]]
    """The two sides in each scenario that is searched."""
    is_on_values: bool
    """Whether it reads no outcome, so that it can be checked without a run."""

    def slack(self, left: Any, right: Any) -> Any:
        """The margin by which the constraint holds: negative where an inequality fails."""
        return left - right if self.comparison.startswith(">") else right - left


@dataclass(frozen=True)
class Optimisation:
    """An entry of `find` that has `minimise` or `maximise`."""

    name: str
    bounds: dict[str, tuple[float, float]]
    """The range of each varied value."""
    is_single: bool
    """Whether `vary` is a name and not a mapping. The result then has the search's own name too."""
    text: str
    """The objective as it is written."""
    maximise: bool
    objectives: dict[str, Expr]
    """The objective in each scenario that is searched."""
    baseline: Expr | None
    """The objective in the first scenario, if it has a meaning there."""
    constraints: tuple[Constraint, ...]
    backends: tuple[str, ...]
    tolerance: float | None


@dataclass(frozen=True)
class Economics:
    """The outcomes that are the cost and the effect, and the price worth paying per unit effect."""

    cost: str
    effect: str
    threshold: float | None
    added: tuple[str, ...]
    """The new outcomes that were made because the cost or the effect is written as a formula."""


@dataclass(frozen=True)
class Study:
    name: str
    description: str
    text: str
    model: Model
    scenarios: tuple[Scenario, ...]
    """The first is the baseline. A study that lists none has one, with an empty name."""
    scopes: dict[str, Scope]
    methods: tuple[BackendChoice, ...]
    sweep: dict[str, Array]
    sample: Sample | None
    outcomes: tuple[str, ...]
    """The names of the outcomes that the file defines."""
    searches: tuple[Search, ...]
    optimisations: tuple[Optimisation, ...]
    economics: Economics | None
    seed: int | None
    quantiles: tuple[float, ...]
    dated: frozenset[str]
    """The settings and outcomes that are shown as dates."""

    @property
    def series(self) -> dict[str, Series]:
        """The series of the first scenario. In the others, only their formulas differ."""
        return self.scopes[self.scenarios[0].name].series

    @cached_property
    def periods(self) -> dict[str, tuple[Array, Array]]:
        """For each series by name, the end times and the start times of its reporting periods."""
        if not self.series:
            return {}
        return self.periods_on(next(m for m in self.methods if m.backend.gives == "paths"))

    def periods_on(self, method: BackendChoice) -> dict[str, tuple[Array, Array]]:
        """For each series by name, the end and start times of its periods on one backend.

        A series with `every` has periods of that length up to the backend's horizon. Any other
        follows the output times. If no backend sets those, their spacing is rounded up to a
        multiple of the largest `dt` that a stochastic backend was given.
        """
        methods = [each for each in self.methods if each.backend.gives == "paths"]
        output = method.times(self.model)
        full_run = np.array([0, method.horizon(self.model)])
        dt = max(given_step(each.backend, each.options) or 0 for each in methods)
        if dt and not any(m.options.get("step") or m.options.get("times") for m in methods):
            step = dt * max(1, math.ceil(output[1] / dt - 1e-6))
            output = output_times(self.model, TimeOptions(until=float(output[-1]), step=step))
        spacing = None if method.options.get("times") else output[1]
        return {
            name: each.periods(full_run) if each.every else each.periods(output, spacing)
            for name, each in self.series.items()
        }

    @property
    def resumed_at(self) -> float:
        """The time from which the scenarios act: that of a fit's last observation, or else 0."""
        fitted = self.sample and self.sample.fitted
        return fitted.past.time if fitted and fitted.past else 0.0

    @property
    def draws(self) -> int:
        return self.sample.draws if self.sample else 1

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape of the *cases*: each swept value with each draw."""
        return (*map(len, self.sweep.values()), self.draws)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the *points*: each case in each scenario on each backend."""
        return (len(self.methods), len(self.scenarios), *self.grid)

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def varied(self) -> tuple[str, ...]:
        return (*self.sweep, *(self.sample.names if self.sample else ()))

    @property
    def fixed(self) -> tuple[str, ...]:
        """The names of the values that any scenario sets or adds."""
        return tuple(dict.fromkeys(k for each in self.scenarios for k in (*each.keys, *each.added)))

    @property
    def horizons(self) -> list[float]:
        """The horizon of each backend, or an empty list if they all stop at the same time."""
        ends = [method.horizon(self.model) for method in self.methods]
        return ends if len(set(ends)) > 1 else []

    @property
    def is_random(self) -> bool:
        return bool(self.sample) or any(method.backend.stochastic for method in self.methods)

    def shown(self, name: str, value: float, digits: int = 6) -> str:
        """The value of a setting or an outcome as text, or as a date if it is one."""
        if name in self.dated and self.model.start and math.isfinite(value):
            return Calendar.of(self.model.start).day_text(value)
        return figure(value, digits)

    def swept(self, position: int, without: Container[str] = ()) -> dict[str, str]:
        """The values at a position in the sweep, as text. The axes in `without` do not count."""
        axes = {key: values for key, values in self.sweep.items() if key not in without}
        index = np.unravel_index(position, [len(values) for values in axes.values()] or [1])
        return {key: self.shown(key, axes[key][k]) for key, k in zip(axes, index, strict=False)}

    def group_headers(self, without: Container[str] = ()) -> list[str]:
        """The first columns of a table with a row for each group of points."""
        scenario = [self.own("scenario")] if self.scenarios[0].name else []
        return [self.own("backend"), *scenario, *(key for key in self.sweep if key not in without)]

    def group_labels(self, group: PointGroup, without: Container[str] = ()) -> list[str]:
        """A group's cells in the columns of `group_headers`."""
        scenario = [self.scenarios[group[1]].name] if self.scenarios[0].name else []
        return [self.methods[group[0]].name, *scenario, *self.swept(group[2], without).values()]

    def interval_meaning(self, method: int, series: Series) -> str:
        """What the intervals of a series mean on a backend. Empty if there is only one path."""
        chosen = self.methods[method]
        draws = f"{self.draws:,} draws of the uncertain values"
        if chosen.backend.stochastic:
            runs = counted(chosen.runs, "run")
            if self.sample:
                runs += f" of each of {draws}"
            return f"prediction intervals, from {runs}" if chosen.runs * self.draws > 1 else ""
        if not self.sample:
            return ""
        if series.noise:
            return (
                f"prediction intervals, from {draws} and the noise, "
                "with no randomness in the epidemic"
            )
        return f"the uncertainty of the mean, from {draws}, and not predictions"

    def is_condition(self, outcome: str) -> bool:
        """Whether an outcome is true or false, so that its mean is a probability."""
        formula = self.scopes[self.scenarios[0].name].columns.get(outcome)
        return getattr(formula, "function", "") in (*COMPARISONS, "and", "or", "not")

    def own(self, name: str) -> str:
        """The name of one of our columns or dimensions, with `_` added if the user has taken it."""
        return free_name(name, self._taken)

    @cached_property
    def _taken(self) -> set[str]:
        searches = [each.name for each in self.searches]
        searches += [each.name for each in self.optimisations]
        strata = (dim for each in self.series.values() for dim in each.strata(self.model))
        return {*self.varied, *self.fixed, *self.outcomes, *self.series, *strata, *searches}


def exact_distributions(backend: Backend, options: dict[str, Any]) -> tuple[str, ...]:
    """The epidemic quantities of which a backend gives the exact distribution."""
    distributions = ("final_size", "peak") if options.get("peak") else ("final_size",)
    return distributions if backend.gives == "size-law" else ()


def given_step(backend: Backend, options: dict[str, Any]) -> float | None:
    """The `dt` given to a stochastic backend. An output inside a step would change its paths."""
    return options.get("dt") if backend.stochastic else None


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def free_name(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name
