"""Apply `stratify` to the merged bases of a file, which gives a document to merge the file over."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from itertools import count, islice
from typing import Any

import numpy as np

from compartmental.errors import CompartmentalError, Place, Problems
from compartmental.expressions.tree import ZERO, Expr, Loop, Ref, Sum, map_refs, walk
from compartmental.files.nodes import Mapping, Node, Scalar, Sequence, from_python
from compartmental.spec.definition import TOTAL, Definition, Event, Quantity
from compartmental.spec.expansion import expanded
from compartmental.spec.extends import overlay, stem
from compartmental.spec.formulas import formulas_in, map_formulas
from compartmental.spec.reading import read_definition
from compartmental.spec.stratify import quantities
from compartmental.spec.stratify.events import Arrivals, EventStratifier, stratify_intervention
from compartmental.spec.stratify.formulas import StratumFormulas, StratumIndices
from compartmental.spec.stratify.reactions import has_copies, stratify_reaction
from compartmental.spec.stratify.request import (
    OwnEntries,
    Stratification,
    declared_dimension,
    read_own_entries,
    read_stratification,
    section_of,
)
from compartmental.spec.values import Values
from compartmental.spec.writing import key as key_text
from compartmental.spec.writing import written_entry

_REWRITTEN = ("parameters", "compartments", "variables", "reactions", "events", "interventions")
Pairs = list[tuple[Scalar, Node]]


@dataclass(frozen=True, slots=True)
class _RewrittenText(Scalar):
    """Text that `stratify` wrote. An error in it points to the entry that it was made from."""

    def place_at(self, offset: int) -> Place:
        return self.place


def stratified(
    base: Mapping, layer: Mapping, problems: Problems
) -> tuple[Mapping, Mapping, list[Stratification]]:
    """Apply the `stratify` of a file to its merged bases.

    Returns:
        The stratified bases; the file's own sections, to merge over them; and the entries.
    """
    section = layer.entries["stratify"]
    entries = section.as_mapping("`stratify`").pairs()
    if not section_of(base, "compartments"):
        section.fail(
            "`stratify` applies to the models under `extends`, and there is none",
            "Put the model in a file of its own and extend that, or indent it under `extends`.",
        )
    base = _with_dimensions(base, layer, entries, problems)
    original = read_definition(base, "base", problems)
    own = read_own_entries(layer, base, original)
    sizes = quantities.size_parameters(original)
    arrivals = Arrivals()
    model = original
    steps: list[Stratification] = []
    added: Pairs = []
    for key, node in entries:
        step, values = read_stratification(key, node, original, own)
        holding = {name for name, source in arrivals.sources.items() if source in step.members}
        step = replace(step, members=step.members | holding)
        steps.append(step)
        added += [(_RewrittenText(key.place, key.folder, k), each) for k, each in values.items()]
        is_everyone = _total_is_everyone(original, step, own)
        formulas = StratumFormulas(model, step, own, _indices(model, step), is_everyone)
        model = _apply(formulas, sizes, arrivals)
    model = _in_the_order_of_the_file(model, own)
    document = _written(model, original, base, own, section)
    layer, totals = _with_split_counts(layer, original, model, steps, own)
    more: dict[str, Node] = {"parameters": _mapping(section, added + totals)}
    if not original.starts_at_equilibrium:
        more["initial"] = _placed("rounded", section.place, section)
    return overlay(document, _document(section, more), problems), layer, steps


def with_hints(error: CompartmentalError, steps: list[Stratification]) -> CompartmentalError:
    """The error, with one more remedy for a rule of the file that lacks a new dimension."""
    hint = (
        " `stratify` rewrites only the bases: to have it do this rule too, put it under `extends`."
    )
    lacking = re.compile(rf"needs one subscript .*\b({'|'.join(s.dimension for s in steps)})$")
    error.problems = tuple(
        replace(each, remedy=each.remedy + hint) if lacking.search(each.message) else each
        for each in error.problems
    )
    return error


def check_shares(definition: Definition, steps: list[Stratification]) -> None:
    """Raise an error unless each `split` and `entry` is shares that add up to 1."""
    values = Values.constants(expanded(definition))
    for step in steps:
        for word, name in (("split", step.split), ("entry", step.entry)):
            shares = values[name]
            if shares.min() < 0 or not abs(shares.sum() - 1) < 1e-9:
                found = f"add up to {shares.sum():.10g}" if shares.min() >= 0 else "are negative"
                each = step.dimension
                raise CompartmentalError(
                    f"the shares under `{word}` {found}; they must be from 0 to 1 and add up to 1",
                    "Write exact fractions such as 1/3. For the sizes in a parameter `pop`, write "
                    f'"pop[{each}] / sum(pop[b] for b in {each})".',
                    definition.parameters[name].place,
                )


def _apply(formulas: StratumFormulas, sizes: set[str], arrivals: Arrivals) -> Definition:
    """The model after one entry of `stratify`. All the entries that it refuses are reported."""
    base = formulas.base
    own = formulas.own
    step = formulas.step
    problems = Problems()
    quantities.find_stratified_names(formulas, sizes)
    formulas.counted = {n for n, each in base.reactions.items() if has_copies(formulas, each)}
    parameters = dict(base.parameters)
    compartments = dict(base.compartments)
    reactions = dict(base.reactions)
    events: dict[str, Event] = {}
    interventions = {}
    for name in base.parameters:
        with problems.gather():
            parameters[name] = quantities.stratify_parameter(formulas, name, sizes)
    for name in base.compartments:
        with problems.gather():
            compartments[name] = quantities.stratify_count(formulas, name, sizes, parameters)
    for name, each in base.reactions.items():
        with problems.gather():
            if own.replaces("reactions", name):
                reactions[name] = replace(each, rate=ZERO)
            else:
                reactions[name] = stratify_reaction(formulas, name, each)
    is_rewritten = not own.names["reactions"].isdisjoint(base.reactions)
    if step.mixing and not (formulas.has_mixed or problems.found or is_rewritten):
        problems.add(
            f"`mixing` has no effect: no rule takes people from a stratum of '{step.dimension}' "
            "at a rate that reads other stratified compartments",
            "It applies to a rule such as `S -> I @ beta * S * I / N`, where S and I both gain "
            "the dimension.",
            step.place,
        )
    variables = quantities.stratify_variables(formulas, [r.rate for r in reactions.values()])
    for name in (name for name in base.events if not own.replaces("events", name)):
        with problems.gather():
            events |= EventStratifier(formulas, name, sizes, arrivals).events()
    for name in (name for name in base.interventions if not own.replaces("interventions", name)):
        with problems.gather():
            interventions[name] = stratify_intervention(formulas, name)
    problems.raise_any()
    for name in (step.split, step.entry):
        parameters[name] = Quantity((formulas.indices.own,), ZERO)
    if step.mixing:
        parameters.setdefault(step.mixing, Quantity(formulas.indices[:2], ZERO))
    new_holding = {n: q for n, q in arrivals.compartments.items() if n not in compartments}
    model = replace(
        base,
        parameters=parameters,
        compartments=compartments | new_holding,
        variables=variables,
        reactions=reactions,
        events=events,
        interventions=interventions,
        infected=tuple(dict.fromkeys((*base.infected, *arrivals.infected))),
    )
    return quantities.with_variable_versions(formulas, model)


def _with_dimensions(base: Mapping, layer: Mapping, entries: Pairs, problems: Problems) -> Mapping:
    """The bases with the new dimensions, and with the file's calendar."""
    listed = {stem(key.text): (key, node) for key, node in section_of(layer, "dimensions")}
    known = listed.keys() | {stem(key.text) for key, _ in section_of(base, "dimensions")}
    pairs: Pairs = []
    for key, node in entries:
        name = key.text.strip()
        declared = declared_dimension(name, node, problems)
        if declared is not None and name in known:
            key.fail(f"'{name}' is under `dimensions` too", "Give its labels in one place.")
        if declared is not None:
            pairs.append((key, declared))
        elif name in listed:
            pairs.append(listed[name])
    more: dict[str, Node] = {"dimensions": _mapping(layer, pairs)}
    if "start" in layer.entries:
        more["start"] = layer.entries["start"]
    return overlay(base, _document(layer, more), problems)


def _indices(model: Definition, step: Stratification) -> StratumIndices:
    """Loops over the new dimension. They are named after it, unless the model has such indices."""
    entries = [each for section in _REWRITTEN for each in getattr(model, section).values()]
    changes = [a for each in model.events.values() for a in each.assignments]
    changes += [scale for each in model.interventions.values() for scale in each.scales]
    used = {loop.variable for each in entries + changes for loop in each.loops}
    nodes = (node for formula in formulas_in(model) for node in walk(formula))
    used |= {node.loop.variable for node in nodes if isinstance(node, Sum)}
    name = step.dimension
    names = (name if k == 1 else f"{name}_{k}" for k in count(1))
    size = len(model.dimensions[name].labels)
    return StratumIndices(*islice((Loop(x, name, size) for x in names if x not in used), 3))


def _total_is_everyone(model: Definition, step: Stratification, own: OwnEntries) -> bool:
    """Whether a constant `N` is the number of people in the compartments that are stratified."""
    total = model.parameters.get(TOTAL)
    if not step.mixing or total is None or total.is_table:
        return False
    values = Values.constants(expanded(model))
    counted = step.members & model.compartments.keys() - set(model.continuous)
    people = sum(values[name].sum() for name in counted)
    return bool(np.isclose(people, values[TOTAL].sum(), rtol=0.01))


def _in_the_order_of_the_file(model: Definition, own: OwnEntries) -> Definition:
    """Put subscripts in the order of the file's own keys, as for `gamma[strain, age]`."""
    orders = {
        name: dimensions
        for name, dimensions in own.dimensions.items()
        if (each := model.quantity(name))
        if each.dimensions != dimensions and sorted(each.dimensions) == sorted(dimensions)
    }

    def reordered(ref: Ref) -> Expr:
        if len(ref.subscripts) != len(order := orders.get(ref.name, ())):
            return ref
        left = list(ref.subscripts)
        ordered = [left.pop([s.dimension for s in left].index(each)) for each in order]
        return replace(ref, subscripts=tuple(ordered))

    return map_formulas(model, lambda each: map_refs(each, reordered)) if orders else model


def _written(
    model: Definition, original: Definition, base: Mapping, own: OwnEntries, origin: Node
) -> Mapping:
    """The document of the bases, with new text for each entry that has changed."""
    sections = dict(base.entries)
    for section in _REWRITTEN:
        old = {stem(key.text): (key, node) for key, node in section_of(base, section)}
        before = getattr(original, section)
        entries = getattr(model, section)
        pairs: Pairs = []
        for name in dict.fromkeys([*entries, *(x for x in old if own.replaces(section, x))]):
            each = entries.get(name)
            if own.replaces(section, name) or each == before.get(name) or each.place is None:
                pairs += [old[name]] if name in old else []
                continue
            key, value = written_entry(name, each, model)
            pairs.append((_placed(key, each.place, origin), _placed(value, each.place, origin)))
        sections[section] = _mapping(origin, pairs)
    if model.infected != original.infected:
        sections["infected"] = _placed(list(model.infected), origin.place, origin)
    return Mapping(base.place, base.folder, sections, _document(origin, sections).keys | base.keys)


def _placed(value: Any, place: Place, origin: Node) -> Any:
    """The node of a plain value, in which everything has one place."""
    node = from_python(value, "stratify") if not isinstance(value, Node) else value
    if isinstance(node, Scalar):
        return _RewrittenText(place, origin.folder, node.text, quoted=True)
    if isinstance(node, Mapping):
        pairs = [(_placed(k, place, origin), _placed(v, place, origin)) for k, v in node.pairs()]
        return replace(_mapping(origin, pairs), place=place)
    return Sequence(place, origin.folder, tuple(_placed(x, place, origin) for x in node.as_list()))


def _with_split_counts(
    layer: Mapping,
    original: Definition,
    model: Definition,
    steps: list[Stratification],
    own: OwnEntries,
) -> tuple[Mapping, Pairs]:
    """The file's sections, in which a count that lacks a new dimension is divided by `split`.

    Returns:
        The sections, and new parameters for the counts that have other dimensions.
    """
    pairs: Pairs = []
    totals: Pairs = []
    for key, node in section_of(layer, "compartments"):
        name = stem(key.text)
        given = own.dimensions.get(name, ())
        missing = [s for s in steps if name in s.members and s.dimension not in given]
        if node.is_null or not missing:
            pairs.append((key, node))
            continue
        wanted = model.compartments[name].dimensions
        if list(given) != [each for each in wanted if each not in {s.dimension for s in missing}]:
            key.fail(f"'{name}' has the dimensions {', '.join(wanted)}", "Give them in that order.")
        loops = model.compartments[name].loops
        new = [(s, x.variable) for s in missing for x in loops if x.dimension == s.dimension]
        shares = [f"{step.split}[{index}]" for step, index in new]
        if isinstance(node, Scalar) and not given:
            total = f"({node.text})"
        else:
            total = own.claim(f"{name}_total")
            totals.append((replace(key, text=key.text.replace(name, total, 1)), node))
            total += f"[{', '.join(x.variable for x in loops if x.dimension in given)}]"
        value = _placed(" * ".join([total, *shares]), node.place, node)
        pairs.append((_placed(key_text(name, loops), key.place, key), value))
    layer = layer.without("stratify")
    if pairs:
        layer.entries["compartments"] = _mapping(layer, pairs)
    return layer, totals


def _mapping(origin: Node, pairs: Pairs) -> Mapping:
    entries = {key.text: node for key, node in pairs}
    return Mapping(origin.place, origin.folder, entries, {key.text: key for key, _ in pairs})


def _document(origin: Node, entries: dict[str, Node]) -> Mapping:
    keys = (Scalar(origin.place, origin.folder, key) for key in entries)
    return _mapping(origin, list(zip(keys, entries.values(), strict=True)))
