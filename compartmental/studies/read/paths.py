"""What a study reads from paths: its `series`, and outcomes such as `max(H)` and `at(R, 110)`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from compartmental.errors import CompartmentalError, Problems, suggest
from compartmental.expressions.parser import EXTRA
from compartmental.expressions.printer import text
from compartmental.expressions.tree import (
    ONE,
    ZERO,
    Call,
    Expr,
    Number,
    Ref,
    add,
    negate,
    refs,
    transform,
)
from compartmental.files.nodes import Node
from compartmental.spec.definition import TIME, TOTAL, Definition, Quantity
from compartmental.spec.model import Model, definition_of
from compartmental.spec.names import Names
from compartmental.spec.numbers import read_number
from compartmental.spec.order import inputs, tabulated
from compartmental.spec.rules import changing
from compartmental.studies.definition import LOST_MASS, PathOutcome, Scenario, Scope, Study
from compartmental.studies.integrands import (
    rate_name,
    reaction_of,
    split_integrand,
    staged_rates,
    with_rate_names,
    with_written_rates,
)
from compartmental.studies.read.scenarios import target
from compartmental.times import SAME_TIME
from compartmental.workflow.opening import placed
from compartmental.workflow.series import checks
from compartmental.workflow.series.definition import Series
from compartmental.workflow.series.read import is_weighted_sum, read_series

OUTCOME_FUNCTIONS = {
    "max": (1,),
    "min": (1,),
    "at": (2,),
    "count": (3,),
    "integral": (1, 3),
    "rate": (1,),
    "baseline": (1,),
}
"""The functions that only outcomes have, with the number of arguments of each."""


def add_series(
    node: Node,
    scenario: Scenario,
    scope: Scope,
    scenarios: Sequence[Scenario],
    problems: Problems,
) -> None:
    model = Model(_with_absent(scenario, scenarios))
    absent = scope.absent - scope.definition.parameters.keys()
    scope.series.update(read_series(node, model, problems, absent))


def read_quantiles(node: Node) -> tuple[float, ...]:
    levels = sorted({read_number(item, "a quantile") for item in node.as_list()})
    if not levels or levels[0] < 0 or levels[-1] > 1:
        node.fail("`quantiles` must be numbers from 0 to 1", "Write `[0.025, 0.5, 0.975]`.")
    return tuple(levels)


def series_scope(series: Series, definition: Definition) -> Definition:
    """A scope in which the series adds up over its strata as a compartment does."""
    own = {series.name: Quantity(series.loops, ZERO)}
    return Definition(dimensions=definition.dimensions, compartments=own)


def name_path_outcomes(
    formula: Expr, scope: Scope, scenario: Scenario, scenarios: Sequence[Scenario]
) -> Expr:
    """Put a name, declared in the scope, in place of each call of a path function."""
    own = _with_absent(scenario, scenarios)

    def named(function: str, argument: Expr, *times: Expr) -> Ref:
        outcome = _outcome(function, argument, times, scope, own)
        name = f"{function}({', '.join(map(text, [argument, *times]))})"
        scope.along[name] = outcome
        scope.definition.parameters[name] = Quantity((), ZERO)
        return Ref(name, place=next((ref.place for ref in refs(argument)), None))

    def visit(part: Expr) -> Expr:
        if not (isinstance(part, Call) and part.function.startswith(EXTRA)):
            return part
        function = part.function.removeprefix(EXTRA)
        if function == "rate":
            return _rate(part.arguments[0], own)
        if function != "count":
            _refuse_two_meanings(function, part.arguments[0], scope, definition_of(scenario.model))
            return named(function, *part.arguments)
        argument, first, last = part.arguments
        _check_count(argument, first, last, scope, own)
        later, earlier = named("at", argument, last), named("at", argument, first)
        scope.spans[earlier.name, later.name] = f"count({', '.join(map(text, part.arguments))})"
        return add(later, negate(earlier))

    formula = transform(formula, visit)
    if rates := [ref for ref in refs(formula) if reaction_of(ref)]:
        raise CompartmentalError(
            f"`{rates[0].name}` changes over a run, and an outcome is one number",
            f"Put it inside `integral`, `max`, `min` or `at`, as in `max({rates[0].name})`.",
            rates[0].place,
        )
    return formula


def _rate(argument: Expr, own: Definition) -> Ref:
    name = own.spelling(argument.name) if isinstance(argument, Ref) else ""
    if not (isinstance(argument, Ref) and name in own.reactions):
        raise CompartmentalError(
            f"`rate` takes the name of a reaction, and '{text(argument)}' is not one",
            suggest(name, own.reactions, "reactions"),
            next((ref.place for ref in refs(argument)), None),
        )
    return replace(argument, name=rate_name(name))


def _refuse_staged_rates(function: str, formula: Expr, own: Definition) -> None:
    """Only its count says how fast a reaction with stages runs, so its rate must be integrated."""
    formulas = [formula]
    if function == "integral":
        formulas = [each.value for each in split_integrand(formula, own) if each.kind != "counted"]
    if staged := [ref for each in formulas for ref in staged_rates(each, own)]:
        raise CompartmentalError(
            f"'{reaction_of(staged[0])}' has stages, so its rate can only be integrated, with "
            "weights that are constants or smooth functions of time",
            "Write `integral(x, from, to)` for a period, or use a series with `incidence`.",
            staged[0].place,
        )


def _refuse_two_meanings(function: str, argument: Expr, scope: Scope, model: Definition) -> None:
    """A series may share a name with the model, as weekly `deaths` do with their running total."""
    for ref in refs(argument):
        series = scope.series.get(ref.name)
        if series is None or not (model.quantity(ref.name) or ref.name in model.reactions):
            continue
        is_plain = not (series.is_incidence or series.noise) and series.reporting == ONE
        if not (is_plain and isinstance(series.formula, Ref) and series.formula.name == ref.name):
            raise CompartmentalError(
                f"in `{function}`, '{ref.name}' could be the series or the model's own",
                "Give the series another name.",
                ref.place,
            )


def _check_count(argument: Expr, first: Expr, last: Expr, scope: Scope, own: Definition) -> None:
    others = {*scope.series, *own.compartments, *own.variables, TIME, TOTAL}
    unknown = {ref.name for ref in refs(argument)} - own.parameters.keys() - others
    # A misspelt name has its own error.
    is_sum = is_weighted_sum(argument, {*own.reactions, *unknown})
    for ref in refs(argument):
        if ref.name in others - {*own.reactions, *own.parameters} or own.group(ref.name):
            raise CompartmentalError(
                f"`count` takes a reaction, and '{ref.name}' is not one",
                f"Write `count(infection, 10, 20)`, or `at({ref.name}, 20) - at({ref.name}, 10)`.",
                ref.place,
            )
        if ref.name in changing(own) - own.reactions.keys():
            raise CompartmentalError(
                f"'{ref.name}' changes over a run, so it cannot weigh a reaction's count",
                "Count each span in which it is constant, or give its share a reaction of its own.",
                ref.place,
            )
        if ref.name in {*own.reactions, *own.parameters} and not is_sum:
            raise CompartmentalError(
                "`count` takes a reaction, or a weighted sum of reactions",
                "Count each on its own, as in `count(death, 10, 20) / count(onset, 10, 20)`.",
                ref.place,
            )
        if isinstance(first, Number) and isinstance(last, Number) and first.value > last.value:
            raise CompartmentalError(
                "the times of `count` run backwards", "Give the earlier time first.", ref.place
            )


def _outcome(
    function: str, argument: Expr, times: tuple[Expr, ...], scope: Scope, own: Definition
) -> PathOutcome:
    problems = Problems()
    read = refs(argument)
    in_times = [ref for time in times for ref in refs(time)]
    for ref in (
        r for r in [*read, *in_times] if r.name in scope.along or r.name in scope.baselines
    ):
        problems.add(f"`{ref.name}` cannot stand inside `{function}`", "Move it out.", ref.place)
    for ref in (ref for ref in in_times if ref.name == TIME):
        problems.add("a time cannot depend on `t`", "Give a number or a parameter.", ref.place)
    problems.raise_any()
    constants = Names(Definition(dimensions=own.dimensions, parameters=own.parameters), problems)
    times = tuple(map(constants.expression, times))
    theirs = {*own.quantities(), *own.reactions}
    series = next((r.name for r in read if r.name in scope.series and r.name not in theirs), "")
    others = {*theirs, *scope.series, TOTAL} - {series}
    mixed = [ref for ref in read if ref.name in others or own.group(ref.name)]
    if series and mixed:
        ref = mixed[0]
        raise CompartmentalError(
            f"`{function}` of the series '{series}' cannot also read '{ref.name}'",
            f"Move it outside `{function}`, or into the series' own formula.",
            ref.place,
        )
    if series and function == "integral":
        raise CompartmentalError(
            f"`integral` cannot read the series '{series}', which has values only at some times",
            "Integrate a formula of the compartments, or `rate(reaction)`.",
            next(ref.place for ref in read if ref.name == series),
        )
    within = series_scope(scope.series[series], own) if series else with_rate_names(own)
    formula = Names(within, problems).expression(argument)
    problems.raise_any()
    checks.warn_of_totals(formula, (), within, None)
    formula = _zero_if_absent(formula, scope)
    _refuse_staged_rates(function, formula, own)
    return PathOutcome(function, formula, times, series)


def check_paths(study: Study, fields: dict[str, Node]) -> None:
    """Refuse the series and path outcomes that the study's backends and times cannot give."""
    methods = [method for method in study.methods if method.backend.gives == "paths"]
    if study.series:
        try:
            _check_series(study, fields["series"])
        except CompartmentalError as error:
            raise placed(error, fields["series"].place) from None
    node = fields.get("outcomes") or fields.get("find") or fields["model"]
    for scenario in study.scenarios:
        for name, each in study.scopes[scenario.name].along.items():
            if not methods:
                node.fail(f"no backend of this study gives `{name}`", "Add one that gives paths.")
            fixed = [time.value for time in each.times if isinstance(time, Number)]
            if fixed != sorted(fixed):
                node.fail(f"the times of `{name}` run backwards", "Give the earlier time first.")
            if each.function == "integral" and min(fixed, default=math.inf) < study.resumed_at:
                node.fail(
                    f"`{name}` begins before the fit's last observation, at t = "
                    f"{study.resumed_at:g}, from which the runs continue",
                    "Give later limits. `count` and `at` can read the past.",
                )
            for time in fixed:
                until = min(m.horizon(study.model) for m in methods)
                if not 0 <= time <= until:
                    node.fail(f"`{name}` is outside the run, from 0 to {until:g}", "Raise `until`.")
                if (
                    each.series
                    and abs(study.periods[each.series][0] - time).min() > SAME_TIME * until
                ):
                    node.fail(f"the series has no value for `{name}`", "Give one of its times.")
            is_tracked = each.function in ("max", "min") and not each.series
            is_tracked &= any(method.backend.stochastic for method in methods)
            if is_tracked and _reads_time(each.formula, definition_of(scenario.model)):
                node.fail(
                    f"`{name}` changes with time as well as with the counts, so its extreme "
                    "on a random path is not known",
                    "Make it a series, and take the `max` or `min` of that.",
                )


def _check_series(study: Study, node: Node) -> None:
    grids = [study.periods_on(m) for m in study.methods if m.backend.gives == "paths"]
    if not grids:
        node.fail(
            "no backend of this study gives paths, which series need", "Add one, such as ode."
        )
    columns = {name for scope in study.scopes.values() for name in scope.columns}
    for name, series in study.series.items():
        if name in (*study.varied, *study.fixed, *columns, LOST_MASS):
            node.fail(f"the name '{name}' is taken", "Pick another for this series.")
        if len({grid[name][0].tobytes() for grid in grids}) > 1:
            node.fail(
                f"the backends would give '{name}' at different times",
                "Give `until`, `step` or `times` once, under `options`.",
            )
        if not len(study.periods[name][0]):
            node.fail(f"the run covers no whole period of '{name}'", "Raise `until`.")
        checks.warn_of_long_first_period(series, *study.periods[name], node.place)
        _check_in_scenarios(study, name)


def _check_in_scenarios(study: Study, name: str) -> None:
    """Check a series against each backend, and against the values that each scenario takes."""
    for method in (method for method in study.methods if method.backend.gives == "paths"):
        series = study.series[name]
        draws_noise = method.backend.stochastic or study.sample
        if draws_noise and series.family and not series.family.exact:
            is_fractional = "fractions" in method.backend.supports
            checks.require_integers(series, method.name if is_fractional else "")
    extremes = {key: np.array([min(each), max(each)]) for key, each in study.sweep.items()}
    if study.sample:
        for key, column in study.sample.table.items():
            extremes[key] = np.array([column.min(), column.max()])
        for key, distribution in study.sample.distributions.items():
            extremes[key] = distribution.ppf([0.025, 0.975])
    ends, starts = study.periods[name]
    largest = 0.0
    has_warned = False
    for scenario in study.scenarios:
        series = study.scopes[scenario.name].series[name]
        has_warned = has_warned or checks.check_rows(series, scenario.model, ends, starts)
        own = {key: each for key, each in extremes.items() if target(scenario.model, key)}
        found = checks.largest_planned_reporting(series, scenario.model, ends, cases=own)
        largest = max(largest, found.max())
    checks.warn_of_reporting(series, largest)


def _reads_time(formula: Expr, definition: Definition) -> bool:
    formula = with_written_rates(formula, definition)
    graph = inputs(definition)
    names = [ref.name for ref in refs(formula)]
    for name in names:
        if name in definition.variables:
            names += [each for each in graph[name] if each not in names]
    return not {TIME, *tabulated(definition)}.isdisjoint(names)


def _with_absent(scenario: Scenario, scenarios: Sequence[Scenario]) -> Definition:
    """The scenario's model, with the compartments and reactions that only others have."""
    own = definition_of(scenario.model)
    others = [definition_of(each.model) for each in scenarios]
    return replace(
        own,
        compartments={k: v for each in (*others, own) for k, v in each.compartments.items()},
        reactions={k: v for each in (*others, own) for k, v in each.reactions.items()},
    )


def _zero_if_absent(formula: Expr, scope: Scope) -> Expr:
    absent = scope.absent - scope.definition.parameters.keys()
    absent |= set(map(rate_name, scope.absent))
    return transform(formula, lambda e: ZERO if isinstance(e, Ref) and e.name in absent else e)
