"""The `backend`, `options` and `seed` of a study."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from datetime import date

from compartmental.errors import CompartmentalError, Problems, suggest
from compartmental.files.nodes import Mapping, Node, Scalar
from compartmental.plugin.contract import Backend
from compartmental.plugin.options import options_from_nodes
from compartmental.plugin.registry import Registry, discover
from compartmental.running import default_backend, option_names, prepare
from compartmental.spec.numbers import read_count
from compartmental.studies.definition import BackendChoice, Scenario
from compartmental.workflow.opening import named_backend

_MOST_SEED = 2**63 - 1


def read_seed(fields: dict[str, Node]) -> int | None:
    options = fields.get("options")
    among_options = options.entries.get("seed") if isinstance(options, Mapping) else None
    if among_options and "seed" in fields:
        among_options.fail("`seed` is given twice", "Keep the one at the top of the study.")
    node = fields.get("seed", among_options)
    if node is None or node.is_null:
        return None
    text = node.as_text("`seed`")
    # A float cannot hold every seed.
    if text.isascii() and text.isdigit() and len(text) < 20 and int(text) <= _MOST_SEED:
        return int(text)
    return read_count(node, "`seed`", 0, 2**53)


def read_methods(
    fields: dict[str, Node], start: date | None, problems: Problems
) -> tuple[BackendChoice, ...]:
    """Each backend gets the shared options that it takes. Its own options override those."""
    registry = discover()
    before = len(problems.found)
    chosen = _chosen(fields.get("backend"), registry, problems)
    all_known = len(problems.found) == before
    shared: list[tuple[Scalar, Node]] = []
    with problems.gather():
        if "options" in fields:
            shared = fields["options"].as_mapping("`options`").pairs()
    shared = [(key, node) for key, node in shared if key.text != "seed" and not node.is_null]
    taken = [name for backend, _ in chosen for name in option_names(backend)]
    for key, _ in shared:
        if all_known and key.text not in taken:
            problems.add(
                f"no backend of this study has the option '{key.text}'",
                _remedy(key.text, taken, registry),
                key.place,
            )
    methods = []
    for backend, own in chosen:
        nodes = {key.text: node for key, node in shared if key.text in option_names(backend)}
        with problems.gather():
            nodes |= (
                own.as_fields(f"the options of '{backend.name}'", option_names(backend))
                if own
                else {}
            )
            options = options_from_nodes(backend.options, nodes, start)
            if "seed" in options:
                nodes["seed"].fail("a study has one seed", "Write `seed` at the top of the study.")
            methods.append(BackendChoice(backend, options, registry.origins[backend.name]))
    return tuple(methods)


def check_methods(
    methods: Sequence[BackendChoice], scenarios: Sequence[Scenario], node: Node, problems: Problems
) -> None:
    """Make every check that a run makes before it starts."""
    registry = discover(quiet=True)
    seen = set()
    for method in methods:
        for scenario in scenarios:
            try:
                prepare(scenario.model, method.name, method.options, registry)
            except CompartmentalError as error:
                for problem in (each for each in error.problems if each not in seen):
                    seen.add(problem)
                    where = f"in the scenario '{scenario.name}', " if scenario.name else ""
                    place = problem.place or node.place
                    problems.found.append(
                        replace(problem, message=where + problem.message, place=place)
                    )


def _chosen(
    node: Node | None, registry: Registry, problems: Problems
) -> list[tuple[Backend, Node | None]]:
    """`backend` is a name, a mapping of names to options, or a list of either."""
    if node is None:
        return [(default_backend(registry), None)]
    written: list[tuple[Node, Node | None]] = []
    for item in node.as_list():
        written += item.pairs() if isinstance(item, Mapping) else [(item, None)]
    if not written:
        problems.add("`backend` is empty", "Name a backend, or leave the key out.", node.place)
    chosen: dict[str, tuple[Backend, Node | None]] = {}
    for key, options in written:
        with problems.gather():
            name = key.as_text("a backend")
            if name in chosen:
                key.fail(f"the backend '{name}' is given twice", "Remove one of them.")
            if "," in name:
                key.fail("several backends must be a list", f"Write `backend: [{name}]`.")
            chosen[name] = (named_backend(key, registry), options)
    return list(chosen.values())


def _remedy(name: str, taken: list[str], registry: Registry) -> str:
    if takers := [each.name for each in registry.backends.values() if name in option_names(each)]:
        return f"Leave it out, or use a backend that has it: {', '.join(takers)}."
    if name in registry.backends:
        return f"Give one backend's options under its name: `backend: {{{name}: {{...}}}}`."
    return suggest(name, dict.fromkeys(taken), "options")
