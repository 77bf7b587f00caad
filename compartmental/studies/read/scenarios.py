"""The `set` and `scenarios` sections, and the check of every name that a study varies."""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence
from contextlib import suppress

from compartmental.errors import CompartmentalError, Problems, warn
from compartmental.expressions.tree import refs
from compartmental.files.nodes import Mapping, Node, Scalar
from compartmental.spec import extends
from compartmental.spec.changes import settable
from compartmental.spec.definition import Definition
from compartmental.spec.formulas import formulas_in
from compartmental.spec.model import Model, definition_of, extend, set_values
from compartmental.spec.order import inputs
from compartmental.studies.definition import Scenario

SECTIONS = (*extends.SECTIONS, "stratify")
LISTS = ("extends", "infected", "continuous", "initial")
MOST_SCENARIOS = 1000

SetTarget = tuple[str, tuple[int, ...]]


def read_scenarios(
    model: Model, fields: dict[str, Node], problems: Problems
) -> tuple[Scenario, ...]:
    """An invalid scenario is replaced by the plain model, so that the other checks can go on."""
    pairs: list[tuple[Scalar, Node]] = []
    with problems.gather():
        if "set" in fields:
            model = _with_values(model, fields["set"].as_mapping("`set`").pairs())
    with problems.gather():
        if "scenarios" in fields:
            pairs = fields["scenarios"].as_mapping("`scenarios`").pairs()
    if len(pairs) > MOST_SCENARIOS:
        problems.add(
            f"there are {len(pairs):,} scenarios; the limit is {MOST_SCENARIOS:,}",
            "Use `sweep` for values.",
            fields["scenarios"].place,
        )
        pairs = []
    scenarios = []
    for key, node in pairs:
        scenarios.append(Scenario(key.text.strip(), model))
        with problems.gather():
            if not key.text.strip():
                key.fail("a scenario has no name", "Write one before the colon.")
            scenarios[-1] = _scenario(key.text.strip(), node, model)
    return tuple(scenarios) or (Scenario("", model),)


def _scenario(name: str, node: Node, model: Model) -> Scenario:
    changes = node.as_mapping(f"the scenario '{name}'")
    sections = Mapping(changes.place, changes.folder, {}, {})
    values = []
    named = definition_of(model).quantities()
    for key, value in changes.pairs():
        text = key.text.strip()
        if text in (*SECTIONS, *LISTS) and (
            text not in named or (text in SECTIONS and isinstance(value, Mapping))
        ):
            sections.keys[text], sections.entries[text] = key, value
        else:
            values.append((key, value))
    if sections.entries:
        model = extend(model, sections)
    keys = [key.text.strip() for key, _ in values]
    for section in ("parameters", "compartments"):
        if isinstance(written := sections.entries.get(section), Mapping):
            keys += [key for key in written.entries if key in named and target(model, key)]
    added = tuple(key for key in model.parameters if key not in named)
    return Scenario(name, _with_values(model, values), tuple(keys), added, changes.plain())


def _with_values(model: Model, pairs: list[tuple[Scalar, Node]]) -> Model:
    problems, values = Problems(), {}
    for key, node in pairs:
        with problems.gather():
            settable(definition_of(model), key.text.strip(), key.place)
            values[key.text.strip()] = node
    with problems.gather():
        model = set_values(model, values)
    problems.raise_any()
    return model


def target(model: Model, key: str) -> SetTarget | None:
    """The name and stratum that a key sets, if the model has them."""
    with suppress(CompartmentalError):
        return settable(definition_of(model), key)
    return None


def require_settable(key: Scalar, scenarios: Sequence[Scenario]) -> None:
    """One scenario that has the name is enough: it may be a parameter that the scenario adds."""
    if scenarios and not any(target(each.model, key.text.strip()) for each in scenarios):
        settable(definition_of(scenarios[-1].model), key.text.strip(), key.place)


def check_varied(
    keys: Iterable[Scalar], scenarios: Sequence[Scenario], fixed: Node | None, problems: Problems
) -> None:
    """No value may come from two places, since one of them would be ignored."""
    seen: list[str] = []
    for key in keys:
        with problems.gather():
            require_settable(key, scenarios)
            for scenario in scenarios:
                _require_one_source(key, scenario, seen, fixed)
        seen.append(key.text.strip())


def warn_of_lost_values(
    varied: Sequence[Scalar], model: Model, scenarios: Sequence[Scenario], fields: dict[str, Node]
) -> None:
    """Varying `beta` replaces its formula, so an `R0` that is set or swept then does nothing."""
    shared = {
        f"`{word}`": list(node.entries)
        for word in ("set", "sweep")
        if isinstance(node := fields.get(word), Mapping)
    }
    base = definition_of(model).quantities()
    lost: dict[str, Scalar] = {}
    for scenario in scenarios if varied else ():
        own = definition_of(scenario.model)
        targets = ((target(scenario.model, key.text.strip()), key) for key in varied)
        replaced = {found[0]: key for found, key in targets if found and not found[1]}
        used, still_used = names_in_use(own, ()), names_in_use(own, replaced)
        sections = (scenario.changes.get(word) for word in ("parameters", "compartments"))
        written = [key for each in sections if isinstance(each, dict) for key in each]
        source = f"the scenario '{scenario.name}'"
        # What a scenario adds needs a first value, which a sweep may replace.
        for name in replaced.keys() & set(map(extends.stem, written)) & base.keys():
            lost[f"the value that {source} gives '{name}'"] = replaced[name]
        for where, keys in (shared | {source: [*scenario.keys, *written]}).items():
            for name in set(map(extends.stem, keys)) & (used - still_used):
                for each in replaced.keys() - {name}:
                    if name in with_inputs(own, [each], ()):
                        lost[f"the value that {where} gives '{name}'"] = replaced[each]
    for what, key in sorted(lost.items()):
        warn(
            f"{what} has no effect on the model, since varying '{key.text.strip()}' overrides it",
            "To combine them, let the model compute it from two parameters, such as a base value "
            "and a factor, or use an intervention.",
            key.place,
        )


def names_in_use(own: Definition, replaced: Container[str]) -> set[str]:
    """The names that a run reads, if the formulas of some are replaced."""
    rules = formulas_in((own.reactions, own.events, own.interventions, own.noise))
    read = [ref.name for formula in rules for ref in refs(formula)]
    return with_inputs(own, [*own.compartments, *own.variables, *read], replaced)


def with_inputs(own: Definition, names: Iterable[str], replaced: Container[str]) -> set[str]:
    """These names and all that they read, but not through the formulas that are replaced."""
    graph = inputs(own)
    waiting = list(names)
    found: set[str] = set()
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += [] if name in replaced else graph.get(name, [])
    return found


def _require_one_source(
    key: Scalar, scenario: Scenario, varied: list[str], fixed: Node | None
) -> None:
    name = key.text.strip()
    own = target(scenario.model, name)
    if own is None:
        return
    sources = {
        "`sweep` or `sample`": varied,
        "`set`": list(fixed.entries) if isinstance(fixed, Mapping) else [],
        f"the scenario '{scenario.name}'": list(scenario.keys),
    }
    for source, others in sources.items():
        for other in filter(None, (target(scenario.model, each) for each in others)):
            # One stratum may be varied over a whole array that is set, but not the reverse.
            if other == own or (other[0] == own[0] and not own[1] and others is not varied):
                key.fail(
                    f"'{name}' is varied here, and {source} gives it a value too",
                    "Keep one of them. To combine them, let the model compute it from two "
                    "parameters, such as a base value and a factor, or use an intervention.",
                )
