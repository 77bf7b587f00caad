"""Read a model document into a `Definition`, and report all its errors at once."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from compartmental.errors import Problems, suggest
from compartmental.expressions.dates import UNKNOWN_START
from compartmental.expressions.parser import Side, Term, parse_filtered_key, parse_rule
from compartmental.expressions.tree import ZERO, Expr, Loop, Ref, call
from compartmental.files.nodes import Mapping, Node, Scalar
from compartmental.schemas.model import MODEL_KEYS
from compartmental.spec.calendar import read_date
from compartmental.spec.definition import Definition, Quantity, Reaction
from compartmental.spec.dimensions import MOST_STRATA, key_loops, read_dimension
from compartmental.spec.events import read_event
from compartmental.spec.expansion import expanded
from compartmental.spec.extends import stem
from compartmental.spec.groups import name_listed_groups, read_compartments, read_group
from compartmental.spec.interventions import read_intervention
from compartmental.spec.names import RESERVED, Names
from compartmental.spec.numbers import read_formula, read_number
from compartmental.spec.quantities import read_quantity
from compartmental.spec.row_cells import column_parameters
from compartmental.spec.rules import check_rules
from compartmental.spec.stages import read_stage_shares
from compartmental.spec.value_checks import check_values
from compartmental.spec.waiting_times import read_waiting_time, with_stages_chosen

MOST_ENTRIES = 20_000


def read_definition(document: Mapping, name: str, problems: Problems) -> Definition:
    """Read a document whose bases are merged in. `name` is used if it has no `name`."""
    reader = _ModelReader(document.as_fields("the model", MODEL_KEYS, problems), problems)
    reader.dimensions_and_groups()
    reader.quantities_and_reactions()
    reader.events()
    reader.interventions()
    reader.stages()
    reader.stage_shares()
    reader.noise()
    definition = reader.settings(name)
    if not definition.compartments and not reader.broken:
        problems.add(
            "the model has no compartments",
            "Add a section such as `compartments: {S: 99, I: 1}`.",
            document.place,
        )
    plain = expanded(definition)
    check_rules(plain, problems)
    check_values(plain, problems, reader.broken)
    problems.raise_any()
    return definition


class _SectionEntry(NamedTuple):
    name: str
    loops: tuple[Loop, ...]
    condition: Expr | None
    """The filter in the key, not yet resolved."""
    node: Node


class _ModelReader:
    def __init__(self, fields: dict[str, Node], problems: Problems) -> None:
        self.fields = fields
        self.problems = problems
        start = None
        if "start" in fields:
            start = UNKNOWN_START
            with problems.gather():
                start = read_date(fields["start"], "`start`")
        self.definition = Definition(start=start)
        self.broken: set[str] = set()
        self.names = Names(self.definition, problems, self.broken, is_being_read=True)
        self.declared: dict[str, tuple[str, Ref]] = {}
        self.strata = 0
        written = {key: node.entries for key, node in fields.items() if isinstance(node, Mapping)}
        self.compartments = [stem(key) for key in written.get("compartments", ())]
        self.taken = {stem(key) for entries in written.values() for key in entries}

    def entries(self, section: str) -> Iterator[_SectionEntry]:
        """Each entry of a section whose key is valid. The other names go into `broken`."""
        pairs = self.fields[section].as_mapping(section).pairs() if section in self.fields else []
        if len(pairs) > MOST_ENTRIES:
            self.fields[section].fail(
                f"`{section}` has {len(pairs):,} entries; the limit is {MOST_ENTRIES:,}",
                "Write what repeats once, with `dimensions`.",
            )
        for key, node in pairs:
            loops = None
            with self.problems.gather():
                ref, condition = parse_filtered_key(key.text, key.place_at, self.definition.start)
                self.declare(section, ref)
                if ref.subscripts and section in ("groups", "stage_shares", "noise"):
                    key.fail(f"an entry of `{section}` has no strata", "Write the name alone.")
                if condition is not None and section == "stages":
                    key.fail(
                        "an entry of `stages` has no filter",
                        "For stages in some strata only, give those a reaction of their own.",
                    )
                ref = name_listed_groups(ref, self.definition, self.compartments, self.taken)
                if not any(s.text.split()[-1] in self.broken for s in ref.subscripts):
                    loops = key_loops(ref, self.definition.dimensions, section != "parameters")
            if loops is None:
                self.broken.add(stem(key.text))
                continue
            size = math.prod(loop.size for loop in loops)
            self.strata += size if size <= MOST_STRATA else 0  # a larger one is sparse or refused
            if self.strata > 2 * MOST_STRATA:
                self.problems.add(
                    f"with its strata written out, the model passes the limit of "
                    f"{2 * MOST_STRATA:,} values",
                    "Use fewer strata.",
                    key.place,
                )
                self.problems.raise_any()
            yield _SectionEntry(ref.name, loops, condition, node)

    def declare(self, section: str, ref: Ref) -> None:
        if section in ("events", "stages", "stage_shares", "noise"):
            return
        if ref.name in RESERVED:
            self.problems.add(
                f"the name '{ref.name}' is reserved: {RESERVED[ref.name]}",
                f"Pick another, such as '{ref.name}_'.",
                ref.place,
            )
        earlier, first = self.declared.get(ref.name, ("", ref))
        # Parameters are not in results, so they may share a name. In a formula, the parameter wins.
        if earlier and (earlier != "parameters" or section not in ("reactions", "interventions")):
            self.problems.add(
                f"'{ref.name}' is in both `{earlier}` ({first.place}) and `{section}`",
                "Rename one of them.",
                ref.place,
            )
        self.declared[ref.name] = (section, ref)

    def dimensions_and_groups(self) -> None:
        group = partial(read_group, definition=self.definition, compartments=self.compartments)
        dimension = partial(read_dimension, start=self.definition.start)
        for section, read in (("dimensions", dimension), ("groups", group)):
            for name, _, _, node in self.entries(section):
                self.broken.add(name)
                with self.problems.gather():
                    self.definition.dimensions[name] = read(name, node)
                    self.definition.parameters.update(column_parameters(name, self.definition))
                    self.broken.discard(name)

    def quantities_and_reactions(self) -> None:
        """Declare all the names and then resolve the formulas, which may use any of them."""
        definition = self.definition
        unread: set[str] = set()
        sections = {
            "parameters": definition.parameters,
            "compartments": definition.compartments,
            "variables": definition.variables,
        }
        for section, quantities in sections.items():
            for entry in self.entries(section):
                quantities[entry.name] = Quantity(entry.loops, ZERO, entry.node.place)
                unread.add(entry.name)
                with self.problems.gather():
                    quantities[entry.name] = self.quantity(*entry)
                    unread.discard(entry.name)
        rules = list(self.entries("reactions"))
        for name, loops, _, node in rules:
            definition.reactions[name] = Reaction(loops, (), (), ZERO, node.place)
        for quantities in sections.values():
            for name, quantity in list(quantities.items()):
                before = len(self.problems.found)
                quantities[name] = self.names.quantity(quantity)
                if len(self.problems.found) > before:
                    unread.add(name)
        self.broken |= unread
        for entry in rules:
            with self.problems.gather():
                definition.reactions[entry.name] = self.reaction(*entry)

    def quantity(
        self, name: str, loops: tuple[Loop, ...], condition: Expr | None, node: Node
    ) -> Quantity:
        if condition is None:
            return read_quantity(name, loops, node, self.definition)
        if not isinstance(node, Scalar):
            node.fail(f"'{name}' has a filter, so it needs one formula", "Remove the `if`.")
        value = read_formula(node, f"'{name}'", self.definition.start)
        return Quantity(loops, call("if", condition, value, ZERO), node.place)

    def over_group(self, loops: tuple[Loop, ...], node: Node) -> Names:
        """The names within a reaction or an event, where an index may stand for a compartment."""
        members = [loop.variable for loop in loops if self.definition.group(loop.dimension)]
        if len(members) > 1:
            node.fail(
                f"'{members[0]}' and '{members[1]}' both run over groups",
                "A key takes one group; write an entry for each compartment of the other.",
            )
        return replace(self.names, members=members) if members else self.names

    def reaction(
        self, name: str, loops: tuple[Loop, ...], condition: Expr | None, node: Node
    ) -> Reaction:
        rule = node.as_scalar(f"reaction '{name}', written as `S -> I @ rate`,")
        reactants, products, rate = parse_rule(rule.text, rule.place_at, self.definition.start)
        names = self.over_group(loops, node)

        def side(terms: Side) -> Side:
            resolved = []
            for term in terms:
                with self.problems.gather():
                    resolved.append(Term(term.count, names.compartment(term.compartment, loops)))
            return tuple(resolved)

        rate = names.expression(rate, loops)
        condition = condition and names.expression(condition, loops)
        return Reaction(loops, side(reactants), side(products), rate, node.place, condition)

    def events(self) -> None:
        for name, loops, condition, node in self.entries("events"):
            with self.problems.gather():
                names = self.over_group(loops, node)
                condition = condition and names.expression(condition, loops)
                self.definition.events[name] = read_event(name, loops, condition, node, names)

    def interventions(self) -> None:
        for name, loops, condition, node in self.entries("interventions"):
            with self.problems.gather():
                condition = condition and self.names.expression(condition, loops)
                intervention = read_intervention(name, loops, condition, node, self.names)
                self.definition.interventions[name] = intervention

    def of_reactions(self, section: str) -> Iterator[tuple[str, Node]]:
        """The entries of a section whose keys are the names of reactions."""
        reactions = self.definition.reactions
        for name, _, _, node in self.entries(section):
            if name in reactions:
                yield name, node
            elif name not in self.broken:
                exits = [
                    f"'{own}'"
                    for own, each in reactions.items()
                    if each.source and each.source.name == name
                ]
                self.problems.add(
                    f"`{section}` names reactions, and '{name}' is not one",
                    f"Name the reaction that leaves '{name}': {' or '.join(exits)}."
                    if exits
                    else suggest(name, reactions, "reactions"),
                    node.place,
                )

    def stages(self) -> None:
        for name, node in self.of_reactions("stages"):
            with self.problems.gather():
                before = len(self.problems.found)
                waiting_time = read_waiting_time(name, node, self.names)
                if len(self.problems.found) == before:
                    self.definition.waiting_times[name] = waiting_time
        self.definition = with_stages_chosen(self.definition, self.problems)
        self.names.definition = self.definition

    def stage_shares(self) -> None:
        for name, _, _, node in self.entries("stage_shares"):
            with self.problems.gather():
                is_known = self.definition.waiting_times.keys() <= self.definition.stages.keys()
                if is_known and name not in self.broken:
                    shares = read_stage_shares(name, node, self.definition)
                    self.definition.stage_shares[name] = shares

    def noise(self) -> None:
        for name, node in self.of_reactions("noise"):
            with self.problems.gather():
                self.definition.noise[name] = self.names.formula(node, f"the noise of '{name}'")

    def compartment_list(self, key: str) -> tuple[str, ...]:
        if key not in self.fields:
            return ()
        known = [*self.compartments, *self.broken]
        listed = read_compartments(key, self.fields[key], self.definition, known, self.problems)
        return tuple(name for name in listed if name in self.definition.compartments)

    def text(self, key: str) -> str:
        with self.problems.gather():
            return self.fields[key].as_text(f"`{key}`") if key in self.fields else ""
        return ""

    def settings(self, name: str) -> Definition:
        fields = self.fields
        until = None
        with self.problems.gather():
            if "until" in fields:
                until = read_number(fields["until"], "`until`", self.definition.start)
                if not 0 < until < math.inf:
                    fields["until"].fail(
                        f"`until` cannot be {fields['until'].as_text('`until`')}",
                        "Give a positive time, or a date after `start`.",
                    )
        initial = fields["initial"].plain() if "initial" in fields else None
        if initial not in (None, *MODEL_KEYS["initial"].choices):
            self.problems.add(
                "`initial` can only be `equilibrium` or `rounded`",
                "The initial counts go under `compartments`.",
                fields["initial"].place,
            )
        return replace(
            self.definition,
            name=self.text("name") or name,
            description=self.text("description"),
            unit=self.text("unit"),
            until=until,
            infected=self.compartment_list("infected"),
            continuous=self.compartment_list("continuous"),
            starts_at_equilibrium=initial == "equilibrium",
            rounds_counts=initial == "rounded",
        )
