"""The ids of an SBML model: what each one is, what changes it, and its name in our model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from compartmental.plugin import Expr, FlatModel, Problems, Ref
from compartmental_plugins.sbml.algebra import ZERO, over
from compartmental_plugins.sbml.document import SbmlFile
from compartmental_plugins.sbml.mathml import MathReader


@dataclass
class Symbol:
    """A compartment, species, parameter, species reference or reaction."""

    element: Any
    name: str = ""
    initial: Any = None
    """Its initial assignment."""
    rule: Any = None
    by_events: bool = False
    size: Symbol | None = None
    """For a species whose id stands for a concentration, its compartment."""
    state: str = ""
    """The name that holds its value, which is `name` unless `name` is computed from it."""
    used: bool = False

    @property
    def id(self) -> str:
        return str(self.element.getId())

    @property
    def kind(self) -> str:
        return str(self.element.getElementName())

    @property
    def assigned(self) -> bool:
        return self.rule is not None and self.rule.isAssignment()

    @property
    def integrated(self) -> bool:
        return self.rule is not None and self.rule.isRate()

    @property
    def holds_concentration(self) -> bool:
        return self.size is not None and self.state != self.name

    @property
    def meaning(self) -> Expr:
        """What its id stands for in a formula."""
        if self.size is None:
            return Ref(self.name)
        size = Ref(self.size.name)
        return Ref(self.state) if self.holds_concentration else over(Ref(self.name), size)


def has_math(element: Any) -> bool:
    """Level 3 Version 2 lets any element go without math; it then has no effect."""
    return element is not None and element.isSetMath() and not element.getMath().isUnknown()


def references(reaction: Any) -> Iterator[tuple[int, Any]]:
    """Each reactant with -1 and each product with 1."""
    yield from ((-1, each) for each in reaction.getListOfReactants())
    yield from ((1, each) for each in reaction.getListOfProducts())


class Symbols(dict[str, Symbol]):
    def __init__(self, source: SbmlFile, flat: FlatModel, problems: Problems) -> None:
        super().__init__()
        self.source = source
        self.flat = flat
        self.problems = problems
        self.model = source.document.getModel()
        self.locals: dict[tuple[str, str], str] = {}
        """The name of each local parameter, by the ids of its reaction and itself."""
        self.derivatives: dict[str, str] = {}
        """The variable for each id whose rateOf is read."""
        self.assumed: list[Any] = []
        """The elements that give no value, and are taken to be 1."""
        self.by_meaning: dict[Expr, Symbol] = {}
        self.math = MathReader(source, flat, self.meaning, self.rate_of)
        self._declare()
        self._attach()
        self._name()

    def lookup(self, element: Any, target: str, *kinds: str) -> Symbol:
        symbol = self.get(target)
        if symbol is None or (symbol.kind not in kinds if kinds else symbol.kind == "reaction"):
            wanted = " or ".join(kinds) or "quantity"
            tag = element.getElementName()
            self.source.fail(element, f"this {tag} names '{target}', which is not a {wanted}")
        return symbol

    def meaning(self, target: str) -> Expr | None:
        symbol = self.get(target)
        if symbol is None:
            return None
        symbol.used = True
        if symbol.size:
            symbol.size.used = True
        return symbol.meaning

    def rate_of(self, formula: Expr) -> Expr | None:
        symbol = self.by_meaning.get(formula)
        if symbol is None:
            is_local = isinstance(formula, Ref) and formula.name in self.locals.values()
            return ZERO if is_local else None
        unknown = symbol.size and symbol.size.assigned and not symbol.integrated
        if symbol.assigned or symbol.kind == "reaction" or unknown:
            return None
        if not symbol.integrated and symbol.kind != "species":
            return ZERO
        if symbol.id not in self.derivatives:
            self.derivatives[symbol.id] = self.flat.claim(f"d{symbol.name}_dt")
        return Ref(self.derivatives[symbol.id])

    def _declare(self) -> None:
        model = self.model
        reactions = list(model.getListOfReactions())
        named = [ref for each in reactions for _, ref in references(each) if ref.isSetId()]
        named = named if model.getLevel() > 2 else []
        lists = model.getListOfCompartments(), model.getListOfSpecies(), model.getListOfParameters()
        for element in [*(each for listed in lists for each in listed), *reactions, *named]:
            if self.setdefault(element.getId(), Symbol(element)).element is not element:
                self.source.fail(element, f"the id '{element.getId()}' is given twice")
        for species in model.getListOfSpecies():
            home = self.lookup(species, species.getCompartment(), "compartment")
            has_volume = home.element.getSpatialDimensionsAsDouble() != 0 or (
                model.getLevel() > 2 and _has_size(home, model)
            )
            if has_volume and not species.getHasOnlySubstanceUnits():
                self[species.getId()].size = home

    def _attach(self) -> None:
        model = self.model
        for each in filter(has_math, model.getListOfInitialAssignments()):
            with self.problems.gather():
                symbol = self.lookup(each, each.getSymbol())
                if symbol.initial is not None:
                    self.source.fail(each, f"'{symbol.id}' has two initial assignments")
                symbol.initial = each
        for each in filter(has_math, model.getListOfRules()):
            with self.problems.gather():
                if each.isAlgebraic():
                    remedy = "Solve it for one variable, and write that as an assignment rule."
                    self.source.fail(each, "an algebraic rule is not supported", remedy)
                symbol = self.lookup(each, each.getVariable())
                if symbol.rule is not None or (each.isAssignment() and symbol.initial is not None):
                    self.source.fail(each, f"'{symbol.id}' is determined twice")
                symbol.rule = each
        for event in model.getListOfEvents():
            for each in filter(has_math, event.getListOfEventAssignments()):
                with self.problems.gather():
                    symbol = self.lookup(each, each.getVariable())
                    if symbol.assigned:
                        self.source.fail(each, f"an event and a rule both assign '{symbol.id}'")
                    symbol.by_events = True

    def _name(self) -> None:
        """Legal ids are taken first, so that a renamed or made-up name never displaces one."""
        flat = self.flat
        legal = {key for key in self if FlatModel().claim(key) == key}
        flat.claimed |= legal
        for key, symbol in self.items():
            symbol.name = symbol.state = key if key in legal else flat.claim(key)
        pairs = [
            (reaction.getId(), parameter.getId())
            for reaction in self.model.getListOfReactions()
            for parameter in local_parameters(reaction)
        ]
        uses = Counter(own for _, own in pairs)
        for reaction, own in sorted(pairs, key=lambda pair: uses[pair[1]] > 1 or pair[1] in self):
            alone = uses[own] == 1 and own not in self
            self.locals[reaction, own] = flat.claim(own if alone else f"{reaction}_{own}")
        for symbol in self.values():
            # Store the concentration where the amount would need the derivative of the size, or
            # where the size may depend on the species.
            size = symbol.size
            moving = size and (size.assigned or (symbol.assigned and size.initial is not None))
            if moving and symbol.rule is not None:
                symbol.state = flat.claim(f"{symbol.name}_concentration")
            self.by_meaning[symbol.meaning] = symbol


def local_parameters(reaction: Any) -> list[Any]:
    law = reaction.getKineticLaw()
    if law is None:
        return []
    return list(law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters())


def _has_size(compartment: Symbol, model: Any) -> bool:
    """Whether a compartment has a size. In Level 3 even one with no dimensions can have one."""
    setters = model.getInitialAssignment(compartment.id), model.getRule(compartment.id)
    return compartment.element.isSetSize() or any(each is not None for each in setters)
