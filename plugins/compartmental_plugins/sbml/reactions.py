"""SBML reactions as rules."""

from __future__ import annotations

import math
from typing import Any

from compartmental.plugin import Call, Expr, FlatModel, FlatReaction, Number, Ref
from compartmental_plugins.sbml.algebra import ONE, cancel, fraction, minus, over, plus, times
from compartmental_plugins.sbml.mathml import number
from compartmental_plugins.sbml.symbols import (
    Symbol,
    Symbols,
    has_math,
    local_parameters,
    references,
)


class Reactions:
    """Reads all kinetic laws before writing any, to learn which reactions' ids the formulas use."""

    def __init__(self, symbols: Symbols) -> None:
        self.symbols = symbols
        self.flat = symbols.flat
        self.source = symbols.source
        self.sizes = {Ref(each.name) for each in symbols.values() if each.kind == "compartment"}
        self.laws: dict[str, Expr] = {}
        self.changes: dict[str, list[tuple[Symbol, int, Expr]]] = {}
        """For each reaction: a species that it changes, the side, and by how much."""
        for reaction in symbols.model.getListOfReactions():
            with symbols.problems.gather():
                self.changes[reaction.getId()] = self.read_changes(reaction)
                self.laws[reaction.getId()] = self.read_law(reaction)

    def read_law(self, reaction: Any) -> Expr:
        name = reaction.getId()
        local = {}
        if reaction.isSetFast() and reaction.getFast():
            remedy = 'Remove fast="true", and give the reaction a high rate.'
            self.source.fail(reaction, f"the fast reaction '{name}' is not supported", remedy)
        if not has_math(reaction.getKineticLaw()):
            self.source.fail(reaction, f"reaction '{name}' has no kinetic law", "Give it one.")
        for parameter in local_parameters(reaction):
            if not parameter.isSetValue():
                message = f"the local parameter '{parameter.getId()}' has no value"
                self.source.fail(parameter, message, "Give it one.")
            own = self.symbols.locals[name, parameter.getId()]
            self.flat.parameters[own] = number(parameter.getValue())
            local[parameter.getId()] = Ref(own)
        return self.symbols.math.read(reaction.getKineticLaw(), local)

    def read_changes(self, reaction: Any) -> list[tuple[Symbol, int, Expr]]:
        symbols = self.symbols
        changes = []
        for side, reference in references(reaction):
            species = symbols.lookup(reference, reference.getSpecies(), "species")
            if species.element.getBoundaryCondition():
                continue
            if species.rule is not None or species.element.getConstant():
                self.source.fail(
                    reference,
                    f"reaction '{reaction.getId()}' changes '{species.id}', which is constant or "
                    "has a rule",
                    'Mark the species with boundaryCondition="true".',
                )
            count = self.stoichiometry(reference)
            if key := species.element.getConversionFactor() or symbols.model.getConversionFactor():
                factor = symbols.lookup(species.element, key, "parameter")
                factor.used = True
                count = times(Ref(factor.name), count)
            changes.append((species, side, count))
        return changes

    def stoichiometry(self, reference: Any) -> Expr:
        if reference.isSetStoichiometryMath():
            return self.symbols.math.read(reference.getStoichiometryMath())
        own = self.symbols.get(reference.getId())
        if own and (own.rule is not None or own.initial is not None or own.by_events):
            return Ref(own.name)
        if math.isnan(reference.getStoichiometry()):
            self.symbols.assumed.append(reference)
            return ONE
        return Number(reference.getStoichiometry())

    def flow(self, species: Symbol) -> Expr:
        """How fast the reactions change a species' amount."""
        terms = []
        for key, changes in self.changes.items():
            for side, count in ((s, n) for target, s, n in changes if target is species):
                self.symbols[key].used = True
                term = times(count, Ref(self.symbols[key].name))
                terms.append(term if side > 0 else minus(term))
        return plus(*terms)

    def write(self) -> None:
        for key, law in self.laws.items():
            self.write_one(self.symbols[key], law)

    def write_one(self, reaction: Symbol, law: Expr) -> None:
        flat = self.flat
        name = reaction.name
        rate = cancel(law, self.sizes)
        sides: dict[int, dict[str, float]] = {-1: {}, 1: {}}
        varying: dict[str, list[Expr]] = {}
        for species, side, count in self.changes[reaction.id]:
            if not (isinstance(count, Number) and abs(count.value) < 2**30):
                varying.setdefault(species.name, []).append(count if side > 0 else minus(count))
            elif count.value:
                terms = sides[side if count.value > 0 else -side]
                terms[species.name] = terms.get(species.name, 0.0) + abs(count.value)
        left, right = sides[-1], sides[1]
        if reaction.used or varying or not (left or right):
            flat.variables[name] = rate
            rate = Ref(name)
        for target, counts in varying.items():
            rule = FlatReaction({}, {target: 1.0}, times(plus(*counts), rate))
            flat.reactions[flat.claim(f"{name}_{target}")] = rule
            flat.continuous.append(target)
        if not (left or right):
            return
        ways = _two_ways(law, left, right, flat) if reaction.element.getReversible() else None
        if ways:
            forward, reverse = (cancel(way, self.sizes) for way in ways)
            flat.reactions[flat.claim(f"{name}_forward")] = FlatReaction(left, right, forward)
            flat.reactions[flat.claim(f"{name}_reverse")] = FlatReaction(right, left, reverse)
        else:
            own = flat.claim(f"{name}_flow") if name in flat.variables else name
            flat.reactions[own] = FlatReaction(left, right, rate)


def _two_ways(
    law: Expr, left: dict[str, float], right: dict[str, float], flat: FlatModel
) -> tuple[Expr, Expr] | None:
    """Split a kinetic law `c * (forward - reverse) / d` into its two rates, or return None.

    Each direction must read the species that it consumes, and none that only the other consumes.
    So `beta * (1 - u) * S * I` is not split.
    """
    above, below = fraction(law)
    involved = left.keys() | right.keys()

    def species(*formulas: Expr) -> set[str]:
        factors = (factor for formula in formulas for factor in fraction(formula)[0])
        return {name for factor in factors for name in flat.reads(factor)} & involved

    for k, factor in enumerate(above):
        common = above[:k] + above[k + 1 :]
        if not (isinstance(factor, Call) and factor.function == "+") or species(*common):
            continue
        signed = [_unsigned(term) for term in factor.arguments]
        ways = [[term for sign, term in signed if sign == wanted] for wanted in (1, -1)]
        if all(ways) and species(*ways[0]) == set(left) and species(*ways[1]) == set(right):
            forward, reverse = (over(times(*common, plus(*way)), times(*below)) for way in ways)
            return forward, reverse
    return None


def _unsigned(term: Expr) -> tuple[int, Expr]:
    """The sign of a term, wherever among its factors it is written, and the term without it."""
    match term:
        case Call("neg", (inner,)):
            sign, inner = _unsigned(inner)
            return -sign, inner
        case Number(value) if value < 0:
            return -1, Number(-value)
        case Call("*", factors):
            signs, rest = zip(*map(_unsigned, factors), strict=True)
            return math.prod(signs), times(*rest)
        case Call("/", (above, below)):
            sign, above = _unsigned(above)
            return sign, over(above, below)
    return 1, term
