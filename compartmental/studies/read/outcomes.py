"""Outcomes: expressions of what one run gives, such as `peak`, `D_final` or `final_size > 10`."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import replace

from compartmental.errors import CompartmentalError, Problems
from compartmental.expressions.parser import EXTRA, parse_key
from compartmental.expressions.printer import text
from compartmental.expressions.tree import (
    ZERO,
    Call,
    Expr,
    Ref,
    Sum,
    is_call,
    map_children,
    refs,
    transform,
)
from compartmental.files.nodes import Node, Scalar
from compartmental.plugin.contract import Gives
from compartmental.plugin.paths import FINAL
from compartmental.spec.definition import TIME, Quantity
from compartmental.spec.model import definition_of
from compartmental.spec.names import EPIDEMIC_QUANTITIES, RESERVED, Names
from compartmental.spec.numbers import read_formula
from compartmental.studies.definition import REPRODUCTION_NUMBER, Scenario, Scope, free_name
from compartmental.studies.read.paths import OUTCOME_FUNCTIONS, add_series, name_path_outcomes
from compartmental.workflow.series.checks import warn_of_totals

EXTINCT = "extinct"
EPIDEMIC = (*EPIDEMIC_QUANTITIES, EXTINCT)
_MOST_TERMS = 10_000


def read_outcomes(
    node: Node | None, series: Node | None, scenarios: Sequence[Scenario], problems: Problems
) -> tuple[dict[str, Scope], tuple[str, ...]]:
    """The scope of each scenario, with its series, and the names of the file's outcomes."""
    baselines: dict[str, Expr] = {}
    scopes = {
        each.name: replace(_scope(each, scenarios), baselines=baselines) for each in scenarios
    }
    for scenario in scenarios:
        with problems.gather():
            if series:
                add_series(series, scenario, scopes[scenario.name], scenarios, problems)
    pairs, names = [], []
    with problems.gather():
        pairs = node.as_mapping("`outcomes`").pairs() if node else []
    for key, written in pairs:
        with problems.gather():
            names.append(name := new_name(key, list(scopes.values())))
            add_outcome(name, written, f"the outcome '{name}'", scopes, scenarios)
    return scopes, tuple(names)


def add_outcome(
    name: str, node: Node, what: str, scopes: dict[str, Scope], scenarios: Sequence[Scenario]
) -> None:
    """Declare an outcome in every scenario. An invalid one is declared too, for its later uses."""
    try:
        for scenario in scenarios:
            formula = read_formula(node, what, scenario.model.start, OUTCOME_FUNCTIONS)
            scopes[scenario.name].columns[name] = resolve(formula, scopes, scenario, scenarios)
    finally:
        for scope in scopes.values():
            scope.columns.setdefault(name, ZERO)
            scope.definition.parameters[name] = Quantity((), ZERO)


def new_name(key: Scalar, scopes: Sequence[Scope]) -> str:
    """The name of an outcome or a search, which becomes a column."""
    ref = parse_key(key.text, key.place_at)
    if ref.subscripts:
        key.fail(f"'{key.text}' cannot have strata", "Give it a plain name.")
    if ref.name in RESERVED or any(
        scope.definition.quantity(ref.name) or ref.name in scope.series for scope in scopes
    ):
        key.fail(f"the name '{ref.name}' is taken", f"Pick another, such as '{ref.name}_'.")
    return ref.name


def resolve(
    formula: Expr,
    scopes: dict[str, Scope],
    scenario: Scenario,
    scenarios: Sequence[Scenario],
    initial: Container[str] = (),
) -> Expr:
    """Check the names of an expression, and write out the outcomes that it uses.

    The compartments in `initial` stand for their initial counts. Any other is an error.
    """
    problems = Problems()
    scope = scopes[scenario.name]
    definition = scope.definition
    formula = _name_baselines(formula, scopes, scenarios)
    formula = name_path_outcomes(formula, scope, scenario, scenarios)
    formula = transform(formula, lambda part: _name_reproduction_number(part, scope))
    for ref in refs(formula):
        if ref.name == TIME:
            problems.add("an outcome has no time `t`", "It describes a whole run.", ref.place)
        elif ref.name in initial:
            continue
        elif ref.name in scope.sources.values() and ref.name not in definition.parameters:
            final = next(name for name, source in scope.sources.items() if source == ref.name)
            problems.add(
                f"'{ref.name}' changes over a run, and an outcome is one number",
                f"Write '{final}' for its value at the end, `max({ref.name})` for its highest, "
                f"or `at({ref.name}, 50)` for that at a time.",
                ref.place,
            )
        elif definition.group(ref.name) or (
            ref.name in scope.series and not definition.quantity(ref.name)
        ):
            kind = "a group" if definition.group(ref.name) else "a series"
            problems.add(
                f"'{ref.name}' is {kind}, and an outcome is one number",
                f"Write `max({ref.name})` for its highest value.",
                ref.place,
            )
        elif ref.name in EPIDEMIC and not definition.infected:
            problems.add(
                f"'{definition.name}' has no '{ref.name}', as it does not say who is infected",
                "Add a line such as `infected: [I]` to the model.",
                ref.place,
            )
    problems.raise_any()
    resolved = Names(definition, problems).expression(formula)
    problems.raise_any()
    warn_of_totals(resolved, (), definition, None)

    def written_out(part: Expr) -> Expr:
        if isinstance(part, Ref) and not part.subscripts:
            return scope.columns.get(part.name, part)
        return part

    resolved = transform(resolved, written_out)
    if len(refs(resolved)) > _MOST_TERMS:
        raise CompartmentalError(
            f"written out, this outcome has over {_MOST_TERMS:,} terms",
            "Build it from fewer outcomes.",
            refs(formula)[0].place,
        )
    return resolved


def _name_baselines(part: Expr, scopes: dict[str, Scope], scenarios: Sequence[Scenario]) -> Expr:
    """Put a name, declared in every scope, in place of each call of `baseline`."""
    if not is_call(part, f"{EXTRA}baseline"):
        return map_children(part, lambda child: _name_baselines(child, scopes, scenarios))
    formula = resolve(part.arguments[0], scopes, scenarios[0], scenarios)
    name = f"baseline({text(formula)})"
    for scope in scopes.values():
        scope.baselines[name] = formula
        scope.definition.parameters[name] = Quantity((), ZERO)
    return Ref(name, place=next((ref.place for ref in refs(part)), None))


def _name_reproduction_number(part: Expr, scope: Scope) -> Expr:
    """The word is not reserved: a quantity or an earlier outcome of that name keeps it."""
    if part != Ref(REPRODUCTION_NUMBER) or scope.definition.quantity(REPRODUCTION_NUMBER):
        return part
    assert isinstance(part, Ref)
    if not scope.definition.infected:
        raise CompartmentalError(
            f"'{scope.definition.name}' has no reproduction number, as it lists no `infected`",
            "Add a line such as `infected: [I]` to the model.",
            part.place,
        )
    scope.computed.add(name := f"{REPRODUCTION_NUMBER}()")
    scope.definition.parameters[name] = Quantity((), ZERO)
    return replace(part, name=name)


def results_used(formula: Expr, scope: Scope) -> set[str]:
    """The names in a formula that only a run can give."""
    results = {*scope.sources, *scope.along, *scope.baselines, *EPIDEMIC}
    return {ref.name for ref in refs(formula)} & results


def can_give(gives: Gives, distributions: Sequence[str], formula: Expr, scope: Scope) -> bool:
    """Whether a kind of backend can compute the mean of an outcome.

    The exact backends have no runs. They can average any function of a single quantity in
    `distributions`. Of other quantities they have only means, so they can give only weighted sums.
    """
    used = results_used(formula, scope)
    if gives == "paths" or any(used <= {distribution} for distribution in distributions):
        return True
    known = {*distributions, "duration"} if gives == "size-law" else {EXTINCT, *scope.sources}
    for name in used & scope.baselines.keys():
        if can_give(gives, distributions, scope.baselines[name], scope):
            known.add(name)
    return used <= known and _is_linear(formula, used)


def _is_linear(formula: Expr, random: Container[str]) -> bool:
    if isinstance(formula, Sum):
        return _is_linear(formula.body, random)
    if not isinstance(formula, Call):
        return True
    varies = [any(ref.name in random for ref in refs(each)) for each in formula.arguments]
    allowed = {"+": True, "neg": True, "*": sum(varies) == 1, "/": not any(varies[1:])}
    return not any(varies) or (
        allowed.get(formula.function, False)
        and all(_is_linear(each, random) for each in formula.arguments)
    )


def _scope(scenario: Scenario, scenarios: Sequence[Scenario]) -> Scope:
    own = definition_of(scenario.model)
    definitions = [definition_of(each.model) for each in scenarios]
    taken = {name for each in definitions for name in each.quantities()}
    parameters = dict(own.parameters)
    counts, sources = {}, {}
    columns: dict[str, Expr] = {}
    for name in EPIDEMIC if own.infected else ():
        parameters[name] = Quantity((), ZERO)
        columns[name] = Ref(name)
    # Counts are declared as compartments, so that a bare name is their sum over strata.
    added_up = [each.compartments for each in definitions] + [
        each.reactions for each in definitions
    ]
    for section in added_up:
        for name, owner in section.items():
            final = free_name(name + FINAL, taken)
            loops = (own.compartments.get(name) or own.reactions.get(name) or owner).loops
            counts[final] = Quantity(loops, ZERO)
            sources[final] = name
            columns[final] = Ref(final)
    for name, variable in own.variables.items():
        final = free_name(name + FINAL, taken)
        parameters[final] = Quantity(variable.loops, ZERO)
        sources[final] = name
        if not variable.loops:
            columns[final] = Ref(final)
    definition = replace(
        own,
        parameters=parameters,
        compartments=own.compartments | counts,
        continuous=(*own.continuous, *counts),  # which keeps them out of N
    )
    present = {*own.compartments, *own.reactions, *own.variables}
    return Scope(definition, sources, frozenset(set(sources.values()) - present), columns)
