"""The `find` section: searches for a value that meets a target, and for the best values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

from compartmental.errors import CompartmentalError, Problems
from compartmental.expressions.tree import Call, Expr, refs
from compartmental.files.nodes import Mapping, Node, Scalar
from compartmental.running import option_names
from compartmental.schemas.study import FIND_KEYS, GOALS
from compartmental.spec.numbers import read_formula, read_number
from compartmental.spec.table_cells import split_cell_key
from compartmental.studies.definition import (
    BackendChoice,
    Constraint,
    Optimisation,
    Scenario,
    Scope,
    Search,
)
from compartmental.studies.read.outcomes import can_give, new_name, resolve, results_used
from compartmental.studies.read.paths import OUTCOME_FUNCTIONS
from compartmental.studies.read.scenarios import require_settable, target
from compartmental.workflow.opening import require_keys

_EXAMPLE = "{vary: beta, between: [0.1, 0.5], where: peak == 20}"
_BEST_EXAMPLE = "{vary: {beta: [0.1, 0.5]}, minimise: final_size}"
_MOST_VALUES = 50


def read_searches(
    node: Node | None,
    scenarios: Sequence[Scenario],
    scopes: dict[str, Scope],
    methods: Sequence[BackendChoice],
    varied: Sequence[Scalar],
    problems: Problems,
) -> list[Search | Optimisation]:
    searches = []
    with problems.gather():
        for key, entry in node.as_mapping("`find`").pairs() if node else ():
            with problems.gather():
                reader = _SearchReader(scenarios, scopes, varied, scenarios, methods)
                searches.append(reader.read(key, entry))
    return searches


@dataclass
class _SearchReader:
    """Reads one entry. `scenarios` and `methods` are narrowed to those that it is solved for."""

    everyone: Sequence[Scenario]
    scopes: dict[str, Scope]
    varied: Sequence[Scalar]
    scenarios: Sequence[Scenario]
    methods: Sequence[BackendChoice]
    names: tuple[str, ...] = ()
    """The varied names. In its formulas, a compartment among them is the initial count."""

    @property
    def start(self) -> date | None:
        return self.everyone[0].model.start if self.everyone else None

    def read(self, key: Scalar, node: Node) -> Search | Optimisation:
        problems = Problems()
        what = f"the search '{key.text}'"
        fields = node.as_fields(what, FIND_KEYS, problems)
        with problems.gather():
            goal = _goal(node, fields, what)
        problems.raise_any()
        with problems.gather():
            name = new_name(key, list(self.scopes.values()))
        with problems.gather():
            tolerance = _tolerance(fields["tolerance"]) if "tolerance" in fields else None
        with problems.gather():
            names = [each.name for each in self.everyone if each.name]
            named = _chosen(fields.get("scenario"), "`scenario`", names)
            self.scenarios = [each for each in self.everyone if not named or each.name in named]
        with problems.gather():
            named = _chosen(fields.get("backend"), "`backend`", [m.name for m in self.methods])
            self.methods = [each for each in self.methods if not named or each.name in named]
        bounds = self._bounds(fields, problems)
        self.names = tuple(each.partition("[")[0].strip() for each in bounds)
        backends = tuple(each.name for each in self.methods)
        if goal == "where":
            with problems.gather():
                if len(bounds) > 1:
                    fields["vary"].fail(
                        "`where` solves for one value",
                        "To vary several, use `minimise` or `maximise` with `subject_to`.",
                    )
                equation = self._comparison(fields["where"], "`where`")
                if equation.is_on_values:
                    _refuse_no_outcome(fields["where"], "`where`")
            problems.raise_any()
            ((vary, between),) = bounds.items()
            return Search(
                name=name,
                vary=vary,
                between=between,
                where=equation.text,
                comparison=equation.comparison,
                sides=equation.sides,
                backends=backends,
                tolerance=tolerance,
            )
        constraints = {}
        for item in fields["subject_to"].as_list() if "subject_to" in fields else ():
            with problems.gather():
                constraint = self._comparison(item, "a constraint")
                constraints[constraint.text] = constraint
        with problems.gather():
            formula = read_formula(fields[goal], f"`{goal}`", self.start, OUTCOME_FUNCTIONS)
            objectives = self._resolved(formula, fields[goal], f"`{goal}`")
        problems.raise_any()
        return Optimisation(
            name=name,
            bounds=bounds,
            is_single=not isinstance(fields["vary"], Mapping),
            text=fields[goal].as_text(f"`{goal}`").strip(),
            maximise=goal.startswith("max"),
            objectives=objectives,
            baseline=self._in_baseline(formula),
            constraints=tuple(constraints.values()),
            backends=backends,
            tolerance=tolerance,
        )

    def _bounds(
        self, fields: dict[str, Node], problems: Problems
    ) -> dict[str, tuple[float, float]]:
        """The range of each varied value. Scenarios that lack one of them are left out."""
        vary = fields["vary"]
        pairs = []
        with problems.gather():
            if isinstance(vary, Mapping):
                pairs = vary.pairs()
            else:
                pairs = [(vary.as_scalar("`vary`"), fields["between"])]
            if not 0 < len(pairs) <= _MOST_VALUES:
                vary.fail(f"`vary` takes 1 to {_MOST_VALUES} names", f"Write `{_BEST_EXAMPLE}`.")
        bounds: dict[str, tuple[float, float]] = {}
        for key, ends in pairs:
            what = f"the range of '{key.text}'" if isinstance(vary, Mapping) else "`between`"
            between = math.nan, math.nan
            with problems.gather():
                between = _between(ends, what, self.start)
            with problems.gather():
                require_settable(key, self.scenarios)
                name = self._spelling(key.text.strip(), list(bounds))
                walked = {split_cell_key(step)[0] for s in self.scenarios for step in s.steps}
                if any(each.partition("[")[0] == name.partition("[")[0] for each in walked):
                    key.fail(
                        f"'{name}' follows the fit's random walk, so it cannot be varied",
                        "Vary the factor of an intervention that scales it.",
                    )
                if name in bounds:
                    key.fail(f"'{name}' is varied twice", "Remove one of them.")
                bounds[name] = between
                self.scenarios = [each for each in self.scenarios if target(each.model, name)]
        return bounds

    def _spelling(self, vary: str, earlier: list[str]) -> str:
        """`C[a,b]` and `C[a, b]` are one setting, so a search takes the spelling of the study."""
        others = [*earlier, *(key.text.strip() for key in self.varied)]
        others += [key for each in self.everyone for key in each.keys]
        for each in self.everyone:
            if own := target(each.model, vary):
                return next((key for key in others if target(each.model, key) == own), vary)
        return vary

    def _comparison(self, node: Node, what: str) -> Constraint:
        formula = read_formula(node, what, self.start, OUTCOME_FUNCTIONS)
        if not (isinstance(formula, Call) and formula.function in ("==", "<=", "<", ">=", ">")):
            remedy = "Write `where: peak == 20`."
            if what != "`where`":
                remedy = "Write `subject_to: [x + y <= 1, max(H) <= 200]`, with one in each item."
            node.fail(f"{what} must compare an outcome with its target", remedy)
        left, right = (self._resolved(side, node, what) for side in formula.arguments)
        sides = {name: (left[name], right[name]) for name in left}
        is_on_values = bool(sides) and not any(
            _uses_outcome(side, self.scopes[name]) for name, pair in sides.items() for side in pair
        )
        return Constraint(node.as_text(what).strip(), formula.function, sides, is_on_values)

    def _resolved(self, formula: Expr, node: Node, what: str) -> dict[str, Expr]:
        """The formula in each scenario that is searched. Each backend must be able to give it."""
        resolved = {}
        for scenario in self.scenarios:
            scope = self.scopes[scenario.name]
            own = resolve(formula, self.scopes, scenario, self.everyone, self.names)
            resolved[scenario.name] = own
            for method in self.methods:
                if can_give(method.backend.gives, method.distributions, own, scope):
                    continue
                remedy = "Use a backend that gives paths; `backend` in a search names those to use."
                if results_used(own, scope) == {"peak"} and "peak" in option_names(method.backend):
                    remedy = "Give it the option `peak: true`, for the distribution of the peak."
                node.fail(f"the backend '{method.name}' cannot give what {what} uses", remedy)
        return resolved

    def _in_baseline(self, formula: Expr) -> Expr | None:
        """The objective in the first scenario, unless it reads a name that only others have."""
        with suppress(CompartmentalError):
            if self.everyone:
                return resolve(formula, self.scopes, self.everyone[0], self.everyone, self.names)
        return None


def _goal(node: Node, fields: dict[str, Node], what: str) -> str:
    """The one key of `GOALS` that the entry has. It also checks the keys that go with that."""
    goals = [key for key in fields if key in GOALS]
    if len(goals) > 1:
        remedy = "Keep one. Other conditions on the best values go under `subject_to`."
        fields[goals[1]].fail(f"{what} has both `{goals[0]}` and `{goals[1]}`", remedy)
    is_mapping = isinstance(fields.get("vary"), Mapping)
    if not goals and (is_mapping or "subject_to" in fields):
        node.fail(f"{what} needs `minimise` or `maximise`", f"Write it like `{_BEST_EXAMPLE}`.")
    goal = goals[0] if goals else "where"
    needed = ("vary", goal) if is_mapping else ("vary", "between", goal)
    require_keys(node, fields, needed, what, _EXAMPLE if goal == "where" else _BEST_EXAMPLE)
    if is_mapping and "between" in fields:
        fields["between"].fail("`vary` already gives the range of each name", "Remove `between`.")
    if goal == "where" and "subject_to" in fields:
        fields["subject_to"].fail(
            "`subject_to` goes with `minimise` or `maximise`", "Use one of those, not `where`."
        )
    return goal


def _between(node: Node, what: str, start: date | None) -> tuple[float, float]:
    ends = sorted(read_number(item, f"an end of {what}", start) for item in node.as_list())
    if len(ends) != 2 or not 0 < ends[1] - ends[0] < math.inf:
        node.fail(f"{what} needs two different, finite ends", "Write `[0.1, 0.5]`.")
    return ends[0], ends[1]


def _tolerance(node: Node) -> float:
    tolerance = read_number(node, "`tolerance`")
    if not 0 < tolerance < math.inf:
        node.fail(f"`tolerance` cannot be {tolerance:g}", "Give a small positive number.")
    return tolerance


def _chosen(node: Node | None, what: str, choices: list[str]) -> list[str]:
    """The choices that `node` lists. If earlier errors left no backend, it is not checked."""
    if node is None or (not choices and what == "`backend`"):
        return []
    return [item.as_choice(what, choices) for item in node.as_list()]


def _uses_outcome(formula: Expr, scope: Scope) -> bool:
    names = (ref.name for ref in refs(formula))
    return bool(results_used(formula, scope)) or not scope.computed.isdisjoint(names)


def _refuse_no_outcome(node: Node, what: str) -> None:
    node.fail(f"{what} uses no outcome", "Use one such as `peak` or `final_size`.")
