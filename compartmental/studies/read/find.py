"""The `find` section: which value to vary, over what range, until what holds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import date

from compartmental.errors import Problems
from compartmental.expressions.tree import Call, Expr, refs
from compartmental.files.nodes import Node, Scalar
from compartmental.running import option_names
from compartmental.schemas.study import FIND_KEYS
from compartmental.spec.numbers import read_formula, read_number
from compartmental.studies.definition import BackendChoice, Scenario, Scope, Search
from compartmental.studies.read.outcomes import can_give, new_name, resolve, results_used
from compartmental.studies.read.paths import PATH_FUNCTIONS
from compartmental.studies.read.scenarios import require_settable, target
from compartmental.workflow.opening import require_keys

_EXAMPLE = "{vary: beta, between: [0.1, 0.5], where: peak == 20}"


def read_searches(
    node: Node | None,
    scenarios: Sequence[Scenario],
    scopes: dict[str, Scope],
    methods: Sequence[BackendChoice],
    varied: Sequence[Scalar],
    problems: Problems,
) -> tuple[Search, ...]:
    searches = []
    with problems.gather():
        for key, entry in node.as_mapping("`find`").pairs() if node else ():
            with problems.gather():
                search = _search(key, entry, scenarios, scopes, methods)
                searches.append(replace(search, vary=_spelling(search.vary, scenarios, varied)))
    return tuple(searches)


def _spelling(vary: str, scenarios: Sequence[Scenario], varied: Sequence[Scalar]) -> str:
    """`C[a,b]` and `C[a, b]` are one setting, so a search takes the name that the study uses."""
    others = [key.text.strip() for key in varied] + [k for each in scenarios for k in each.keys]
    for each in scenarios:
        if own := target(each.model, vary):
            return next((key for key in others if target(each.model, key) == own), vary)
    return vary


def _search(
    key: Scalar,
    node: Node,
    scenarios: Sequence[Scenario],
    scopes: dict[str, Scope],
    methods: Sequence[BackendChoice],
) -> Search:
    problems, what, everyone = Problems(), f"the search '{key.text}'", scenarios
    start = scenarios[0].model.start if scenarios else None
    fields = node.as_fields(what, FIND_KEYS, problems)
    with problems.gather():
        require_keys(node, fields, FIND_KEYS.required, what, _EXAMPLE)
    if not fields.keys() >= set(FIND_KEYS.required):
        problems.raise_any()
    with problems.gather():
        name = new_name(key, list(scopes.values()))
    with problems.gather():
        between = _between(fields["between"], start)
    with problems.gather():
        tolerance = _tolerance(fields["tolerance"]) if "tolerance" in fields else None
    with problems.gather():
        named = _some(fields.get("scenario"), "`scenario`", [s.name for s in scenarios if s.name])
        scenarios = [each for each in scenarios if not named or each.name in named]
    with problems.gather():
        named = _some(fields.get("backend"), "`backend`", [method.name for method in methods])
        methods = [each for each in methods if not named or each.name in named]
    with problems.gather():
        vary = fields["vary"].as_text("`vary`")
        require_settable(fields["vary"].as_scalar("`vary`"), scenarios)
        scenarios = [each for each in scenarios if target(each.model, vary)]
    with problems.gather():
        test = _test(fields["where"], start)
        sides = {}
        for scenario in scenarios:
            scope = scopes[scenario.name]
            left, right = (resolve(side, scope, scenario, everyone) for side in test.arguments)
            sides[scenario.name] = left, right
            _check_sides(fields["where"], (left, right), scope, methods)
    problems.raise_any()
    where, backends = fields["where"].as_text("`where`"), tuple(each.name for each in methods)
    return Search(name, vary, between, where, test.function, sides, backends, tolerance)


def _between(node: Node, start: date | None) -> tuple[float, float]:
    ends = sorted(read_number(item, "an end of `between`", start) for item in node.as_list())
    if len(ends) != 2 or not 0 < ends[1] - ends[0] < math.inf:
        node.fail("`between` needs two different, finite ends", "Write `between: [0.1, 0.5]`.")
    return ends[0], ends[1]


def _tolerance(node: Node) -> float:
    tolerance = read_number(node, "`tolerance`")
    if not 0 < tolerance < math.inf:
        node.fail(f"`tolerance` cannot be {tolerance:g}", "Give a small positive number.")
    return tolerance


def _some(node: Node | None, what: str, choices: list[str]) -> list[str]:
    """The choices that `node` lists. If earlier errors left no backend, it is not checked."""
    if node is None or (not choices and what == "`backend`"):
        return []
    return [item.as_choice(what, choices) for item in node.as_list()]


def _test(node: Node, start: date | None) -> Call:
    test = read_formula(node, "`where`", start, PATH_FUNCTIONS)
    if not (isinstance(test, Call) and test.function in ("==", "<=", "<", ">=", ">")):
        node.fail("`where` must compare an outcome with its target", "Write `where: peak == 20`.")
    return test


def _check_sides(
    node: Node, sides: Sequence[Expr], scope: Scope, methods: Sequence[BackendChoice]
) -> None:
    used = {name for side in sides for name in results_used(side, scope)}
    if not used and scope.computed.isdisjoint(ref.name for side in sides for ref in refs(side)):
        node.fail("`where` uses no outcome", "Use one such as `peak` or `final_size`.")
    for method in methods:
        if not all(
            can_give(method.backend.gives, method.distributions, side, scope) for side in sides
        ):
            remedy = "Use a backend that gives paths; `backend` in a search names those to use."
            if used == {"peak"} and "peak" in option_names(method.backend):
                remedy = "Give it the option `peak: true`, for the exact distribution of the peak."
            node.fail(f"the backend '{method.name}' cannot give what `where` uses", remedy)
