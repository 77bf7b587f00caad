"""An SBML file to the mapping of a model file."""

from __future__ import annotations

import math
from graphlib import CycleError
from pathlib import Path
from typing import Any

import libsbml

from compartmental.plugin import Expr, FlatModel, FlatReaction, Number, Problems, Ref, warn
from compartmental_plugins.sbml import annotation
from compartmental_plugins.sbml.algebra import NAN, ONE, ZERO, in_amounts, minus, over, plus, times
from compartmental_plugins.sbml.document import open_source
from compartmental_plugins.sbml.events import read_events, write_events
from compartmental_plugins.sbml.mathml import number
from compartmental_plugins.sbml.reactions import Reactions
from compartmental_plugins.sbml.symbols import Symbol, Symbols, has_math

_BULK_UNITS = ("mole", "avogadro", "gram", "kilogram")
_VALUE_ATTRIBUTES = {"compartment": "Size", "parameter": "Value"}


def read_sbml(path: Path) -> dict[str, Any]:
    importer = _Importer(path)
    symbols, flat, problems = importer.symbols, importer.flat, importer.problems
    importer.refuse_constraints()
    importer.place_settings()
    for symbol in symbols.values():
        with problems.gather():
            importer.define(symbol)
    reactions = Reactions(symbols)
    events = read_events(symbols)
    problems.raise_any()
    importer.define_derivatives(reactions)
    reactions.write()
    importer.check_unset()
    values = importer.start_values()
    write_events(symbols, events, values)
    importer.mark_compartments(values)
    problems.raise_any()
    importer.drop_container()
    importer.warn_of_assumptions()
    return flat.to_dict()


class _Importer:
    def __init__(self, path: Path) -> None:
        self.source = open_source(path)
        self.problems = Problems()
        self.model = model = self.source.document.getModel()
        self.flat = FlatModel(model.getId() or path.stem, until=annotation.horizon(self.source))
        if model.getName() != self.flat.name:
            self.flat.description = model.getName().strip()
        units = (_unit_of(species, model) for species in model.getListOfSpecies())
        self.flat.unit = annotation.attribute(model, "unit") or next(filter(None, units), "")
        self.symbols = Symbols(self.source, self.flat, self.problems)
        self.exported = annotation.is_ours(model)
        self.rates: dict[str, Expr] = {}
        """The math of each rate rule."""
        self.unset: list[Symbol] = []
        self.first_concentrations = self.name_first_concentrations()

    def refuse_constraints(self) -> None:
        for constraint in filter(has_math, self.model.getListOfConstraints()):
            remedy = "Remove it, and test the condition on the results."
            self.problems.add(
                "a constraint is not supported", remedy, self.source.place(constraint)
            )

    def place_settings(self) -> None:
        """Show each parameter that events change as a variable, as results hold no parameters."""
        for symbol in self.symbols.values():
            is_setting = symbol.by_events and symbol.rule is None and symbol.kind != "species"
            if is_setting and not self.exported:
                symbol.state = self.flat.claim(f"{symbol.name}_value")
                self.flat.variables[symbol.name] = Ref(symbol.state)

    def name_first_concentrations(self) -> dict[str, Expr]:
        """Name the initial concentrations from which a compartment's size is assigned.

        Such a concentration cannot be computed as amount over size, which would be circular.
        """
        return {
            key: Ref(self.flat.claim(f"{symbol.name}_initial_concentration"))
            for key, symbol in self.symbols.items()
            if symbol.size and symbol.size.initial is not None and not symbol.assigned
            if symbol.initial is not None or symbol.element.isSetInitialConcentration()
            if _mentions(symbol.size.initial.getMath(), key)
        }

    def define(self, symbol: Symbol) -> None:
        flat = self.flat
        if symbol.kind == "reaction":
            return
        if symbol.holds_concentration and symbol.size:
            flat.variables[symbol.name] = times(Ref(symbol.state), Ref(symbol.size.name))
        if symbol.assigned:
            flat.variables[symbol.state] = self.held(symbol, self.symbols.math.read(symbol.rule))
        elif symbol.integrated or symbol.kind == "species":
            flat.compartments[symbol.state] = self.first_value(symbol)
        elif symbol.kind == "speciesReference" and symbol.initial is None and not symbol.by_events:
            # Its value is written into the rule, so setting it as a parameter would do nothing.
            flat.variables[symbol.name] = self.first_value(symbol)
        else:
            flat.parameters[symbol.state] = self.first_value(symbol)
        if symbol.integrated:
            self.rates[symbol.id] = self.symbols.math.read(symbol.rule)
            rule = FlatReaction({}, {symbol.state: 1.0}, self.state_rate(symbol))
            flat.reactions[flat.claim(f"{symbol.name}_change")] = rule
            flat.continuous.append(symbol.state)

    def held(self, symbol: Symbol, value: Expr) -> Expr:
        """Convert the value of an id to what its state holds: an amount or a concentration."""
        if symbol.size is None or symbol.holds_concentration:
            return value
        return self.amount(value, symbol.size)

    def amount(self, concentration: Expr, compartment: Symbol) -> Expr:
        compartment.used = True
        return in_amounts(concentration, Ref(compartment.name))

    def first_value(self, symbol: Symbol) -> Expr:
        element = symbol.element
        value = None
        if symbol.initial is not None:
            value = self.symbols.math.read(symbol.initial, self.first_concentrations)
        elif symbol.kind != "species":
            return self.attribute(symbol)
        elif element.isSetInitialAmount():
            amount = number(element.getInitialAmount())
            size = symbol.size if symbol.holds_concentration else None
            return over(amount, Ref(size.name)) if size else amount
        elif element.isSetInitialConcentration():
            value = number(element.getInitialConcentration())
            if symbol.size is None:
                return self.amount(value, self.symbols[element.getCompartment()])
        else:
            self.source.fail(element, f"species '{symbol.id}' has no initial value", "Give it one.")
        if isinstance(first := self.first_concentrations.get(symbol.id), Ref):
            self.flat.parameters[first.name] = value
            value = first
        return self.held(symbol, value)

    def attribute(self, symbol: Symbol) -> Expr:
        element = symbol.element
        key = _VALUE_ATTRIBUTES.get(symbol.kind, "Stoichiometry")
        if getattr(element, f"isSet{key}")():
            return number(getattr(element, f"get{key}")())
        self.unset.append(symbol)
        return NAN if symbol.kind == "parameter" else ONE

    def state_rate(self, symbol: Symbol) -> Expr:
        rate = self.held(symbol, self.rates[symbol.id])
        size = symbol.size
        if size and size.integrated and not symbol.holds_concentration:
            return plus(rate, times(symbol.meaning, self.symbols.rate_of(size.meaning) or ZERO))
        return rate

    def define_derivatives(self, reactions: Reactions) -> None:
        for key, name in self.symbols.derivatives.items():
            symbol = self.symbols[key]
            rate = self.rates.get(key) or reactions.flow(symbol)
            if symbol.size and not symbol.integrated:
                if growth := self.rates.get(symbol.size.id):
                    rate = plus(rate, minus(times(symbol.meaning, growth)))
                rate = over(rate, Ref(symbol.size.name))
            self.flat.variables[name] = rate

    def check_unset(self) -> None:
        for symbol in self.unset:
            if symbol.kind == "parameter" and (symbol.used or symbol.rule or symbol.by_events):
                message = f"parameter '{symbol.id}' has no value"
                self.problems.add(message, "Give it one.", self.source.place(symbol.element))
            elif symbol.kind != "parameter" and (symbol.used or symbol.rule):
                self.symbols.assumed.append(symbol.element)
        self.problems.raise_any()

    def start_values(self) -> dict[str, float]:
        try:
            return self.flat.start_values()
        except CycleError as error:
            cycle = error.args[1][::-1]
            first = next((s for s in self.symbols.values() if {s.name, s.state} & {*cycle}), None)
            self.source.fail(
                (first.rule or first.initial or first.element) if first else self.model,
                f"'{cycle[0]}' is defined in terms of itself: {' -> '.join(cycle[:20])}",
                "Give one of them a value that does not depend on the others.",
            )

    def mark_compartments(self, values: dict[str, float]) -> None:
        """Mark the continuous and the infected compartments.

        SBML lets an amount be negative. So a compartment is continuous if it starts negative, or
        if events set it in a model that does not count individuals anyway.
        """
        flat, symbols = self.flat, self.symbols
        real = {name for name in flat.compartments if values[name] < 0} | {*flat.continuous}
        real |= {symbols[key].name for key in annotation.listed_species(self.source, "continuous")}
        uncounted = bool(real) or any(values[name] % 1 > 1e-9 for name in flat.compartments)
        for event in () if self.exported else flat.events.values():
            for name, new in event.changes.items():
                if uncounted or (isinstance(new, Number) and new.value < 0):
                    real.add(name)
        flat.continuous = [name for name in flat.compartments if name in real]
        flat.infected = [
            symbols[k].name for k in annotation.listed_species(self.source, "infected")
        ]
        for symbol in symbols.values():
            if symbol.state in flat.compartments and not math.isfinite(values[symbol.state]):
                self.problems.add(
                    f"'{symbol.id}' starts at {values[symbol.state]}, which is not supported",
                    "Give it a finite initial value.",
                    self.source.place(symbol.initial or symbol.element),
                )

    def drop_container(self) -> None:
        """Remove the SBML compartment that the exporter adds only because species need one."""
        for symbol in self.symbols.values():
            idle = not (symbol.used or symbol.by_events)
            if symbol.kind == "compartment" and idle and annotation.is_ours(symbol.element):
                self.flat.parameters.pop(symbol.name, None)

    def warn_of_assumptions(self) -> None:
        if assumed := self.symbols.assumed:
            first = assumed[0]
            what = "size" if first.getElementName() == "compartment" else "stoichiometry"
            more = f" (and {len(assumed) - 1} more like it)" if len(assumed) > 1 else ""
            name = first.getId() or first.getSpecies()
            message = f"the {what} of '{name}' is not given, and is taken to be 1{more}"
            warn(message, "State it in the file if it is not 1.", self.source.place(first))


def _unit_of(species: Any, model: Any) -> str:
    """The unit of a species' amount if it is a mass or moles, and so cannot be individuals."""
    fallback = model.getSubstanceUnits() if model.getLevel() > 2 else "substance"
    key = species.getSubstanceUnits() or fallback
    definition = model.getUnitDefinition(key)
    if definition is None:
        name = "mole" if key == "substance" and model.getLevel() == 2 else key
        return name if name in _BULK_UNITS else ""
    for unit in definition.getListOfUnits():
        if (name := libsbml.UnitKind_toString(unit.getKind())) in _BULK_UNITS:
            size = unit.getMultiplier() * 10.0 ** min(unit.getScale(), 300)
            return str(name if size == 1 else f"{size:g} {name}")
    return ""


def _mentions(node: Any, key: str) -> bool:
    waiting = [node]
    while waiting:
        if (node := waiting.pop()).isName() and node.getName() == key:
            return True
        waiting += map(node.getChild, range(node.getNumChildren()))
    return False
