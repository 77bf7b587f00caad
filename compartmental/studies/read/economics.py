"""The `economics` section: which outcomes are the cost and the effect."""

from __future__ import annotations

import math
from collections.abc import Sequence

from compartmental.errors import Problems
from compartmental.files.nodes import Node
from compartmental.schemas.study import ECONOMICS_KEYS
from compartmental.spec.numbers import read_number
from compartmental.studies.definition import BackendChoice, Economics, Scenario, Scope, free_name
from compartmental.studies.read.outcomes import add_outcome, can_give
from compartmental.workflow.opening import require_keys

_EXAMPLE = "{cost: cost, effect: qaly, threshold: 30_000}"


def read_economics(
    node: Node,
    scenarios: Sequence[Scenario],
    scopes: dict[str, Scope],
    methods: Sequence[BackendChoice],
    problems: Problems,
) -> Economics:
    """A cost or an effect that is a formula, and not the name of an outcome, becomes an outcome."""
    fields = node.as_fields("`economics`", ECONOMICS_KEYS, problems)
    require_keys(node, fields, ECONOMICS_KEYS.required, "`economics`", _EXAMPLE)
    if len(scenarios) < 2:
        node.fail("`economics` compares scenarios", "List at least two under `scenarios`.")
    names = {}
    added = []
    for key in ("cost", "effect"):
        name = fields[key].as_text(f"`{key}`").strip()
        if not all(name in scope.columns for scope in scopes.values()):
            taken = {n for each in scopes.values() for n in each.definition.quantities()}
            name = free_name(key, taken.union(*(each.series for each in scopes.values())))
            add_outcome(name, fields[key], f"`{key}`", scopes, scenarios)
            added.append(name)
        names[key] = name
        if methods and not any(_gives(method, name, scopes) for method in methods):
            fields[key].fail(
                f"no backend of this study gives the {key}", "Add one that gives paths."
            )
    threshold = None
    if "threshold" in fields:
        threshold = read_number(fields["threshold"], "`threshold`")
        if not 0 <= threshold < math.inf:
            fields["threshold"].fail(
                f"`threshold` cannot be {threshold:g}",
                "Give the most that one unit of the effect is worth.",
            )
    return Economics(names["cost"], names["effect"], threshold, tuple(added))


def _gives(method: BackendChoice, outcome: str, scopes: dict[str, Scope]) -> bool:
    return all(
        can_give(method.backend.gives, method.distributions, scope.columns[outcome], scope)
        for scope in scopes.values()
    )
