"""A model as SBML Level 3 Version 2."""

from __future__ import annotations

import math
import re
import unicodedata
from typing import Any

import libsbml

from compartmental import CompartmentalError, Model
from compartmental.plugin import Call, Expr, FlatEvent, FlatReaction, Number, Ref, flatten
from compartmental_plugins.sbml.algebra import (
    ONE,
    ZERO,
    call,
    fraction,
    is_condition,
    minus,
    over,
    plus,
    times,
    truth,
)
from compartmental_plugins.sbml.annotation import annotate
from compartmental_plugins.sbml.mathml import RELATIONS, SAME

_HALF, _TWO, _TEN = Number(0.5), Number(2.0), Number(10.0)
_TYPES = {ours: f"FUNCTION_{theirs}" for theirs, ours in SAME.items()}
_TYPES |= {ours: f"RELATIONAL_{theirs}" for theirs, ours in RELATIONS.items()}
_TYPES |= {name: f"LOGICAL_{name}" for name in ("and", "or", "not")}
_TYPES |= {name: f"FUNCTION_{name}" for name in ("min", "max", "piecewise", "root")}
_TYPES |= {"+": "PLUS", "-": "MINUS", "neg": "MINUS", "*": "TIMES", "/": "DIVIDE"}
_TYPES |= {
    "^": "FUNCTION_POWER",
    "logarithm": "FUNCTION_LOG",
    "share": "FUNCTION",
    "weigh": "FUNCTION",
}
_FUNCTIONS = {
    "share": ("", "lambda(part, whole, piecewise(0, part == 0, part / whole))"),
    "weigh": ("product", "lambda(rate, people, piecewise(0, people == 0, rate * people))"),
}
"""The functions that keep a rate at 0 in an empty population. Each entry is a `kind`, which tells
the importer whether to read the function as a product or a quotient, and its definition."""


def write_sbml(model: Model) -> str:
    return str(libsbml.writeSBMLToString(_Exporter(model).document))


def _ascii(name: str) -> str:
    """An SBML id: accents are dropped, and other letters spelled out, as `beta` for β."""

    def spell(letter: str) -> str:
        if letter.isascii():
            return letter
        words = unicodedata.name(letter, "").split()
        if words[:1] == ["GREEK"]:
            spelled = words[-1].replace("LAMDA", "LAMBDA")
            return spelled.title() if letter.isupper() else spelled.lower()
        return "" if unicodedata.combining(letter) else f"u{ord(letter):x}"

    text = re.sub(r"\W", "_", "".join(map(spell, unicodedata.normalize("NFKD", name))))
    return text if re.match(r"[A-Za-z_]", text) else f"_{text}"


def _in_mathml(formula: Call) -> Expr:
    """The same call in terms of what MathML has."""
    a, b = formula.arguments[0], formula.arguments[-1]
    match formula.function:
        case "if":
            return call("piecewise", formula.arguments[1], truth(a), b)
        case "and" | "or" | "not":
            return call(formula.function, *map(truth, formula.arguments))
        case "+" if isinstance(b, Call) and b.function == "neg" and len(formula.arguments) == 2:
            return call("-", a, *b.arguments)
        case "sqrt":
            return call("root", _TWO, a)
        case "log2" | "log10":
            return call("logarithm", _TWO if formula.function == "log2" else _TEN, a)
        case "expm1":
            return call("-", call("exp", a), ONE)
        case "log1p":
            return call("log", plus(ONE, a))
        case "round":
            return call("floor", plus(a, _HALF))
        case "sign":
            return call("piecewise", ONE, call(">", a, ZERO), minus(ONE), call("<", a, ZERO), ZERO)
        case "mod":
            return call("-", a, times(b, call("floor", over(a, b))))
    return formula


class _Exporter:
    def __init__(self, model: Model) -> None:
        self.flat = flat = flatten(model)
        self.document = libsbml.SBMLDocument(3, 2)
        self.model = self.document.createModel()
        names = [*flat.compartments, *flat.parameters, *flat.variables, *flat.reactions]
        self.ids = {name: name for name in (*names, *flat.events) if name.isascii()}
        for name in (name for name in (*names, *flat.events) if name not in self.ids):
            self.ids[name] = flat.claim(_ascii(name))
        self.changed = {name for event in flat.events.values() for name in event.changes}
        self.values = flat.start_values()
        self.when_empty = flat.start_values(dict.fromkeys([*flat.compartments, *self.changed], 0.0))
        self.functions: dict[str, str] = {}
        self.counted: dict[str, set[str]] = {name: {name} for name in flat.compartments}
        """The compartments that each name reads."""
        self.unbounded: set[str] = set()
        """The variables that an empty population can make infinite."""
        for name in (name for name in self.values if name in flat.variables):
            self.counted[name] = self.compartments_in(flat.variables[name])
            if self.is_unbounded(flat.variables[name]):
                self.unbounded.add(name)
        self.header()
        self.quantities()
        for name, reaction in flat.reactions.items():
            self.reaction(name, reaction)
        for position, (name, event) in enumerate(flat.events.items()):
            self.event(name, event, len(flat.events) - position)

    def header(self) -> None:
        flat, model = self.flat, self.model
        name = _ascii(flat.name)
        while name in flat.claimed:
            name += "_"
        flat.claimed.add(name)
        model.setId(name)
        model.setName(" ".join(flat.description.split()))
        annotate(
            model,
            infected=" ".join(self.ids[name] for name in flat.infected),
            continuous=" ".join(self.ids[name] for name in flat.continuous),
            until=repr(flat.until) if flat.until else "",
            unit=flat.unit,
        )

    def named(self, element: Any, name: str) -> Any:
        element.setId(self.ids[name])
        if self.ids[name] != name:
            element.setName(name)
        return element

    def quantities(self) -> None:
        flat, model = self.flat, self.model
        home = model.createCompartment()
        home.setId(flat.claim("population"))
        home.setSize(1)
        home.setSpatialDimensions(3)
        home.setConstant(True)
        annotate(home)
        for name in flat.compartments:
            species = self.named(model.createSpecies(), name)
            species.setCompartment(home.getId())
            species.setInitialAmount(self.values[name])
            species.setHasOnlySubstanceUnits(True)
            species.setBoundaryCondition(False)
            species.setConstant(False)
        for name in flat.parameters:
            parameter = self.named(model.createParameter(), name)
            parameter.setValue(self.values[name])
            parameter.setConstant(name not in self.changed)
        for name, formula in (flat.parameters | flat.compartments).items():
            if not isinstance(formula, Number):
                assignment = model.createInitialAssignment()
                assignment.setSymbol(self.ids[name])
                assignment.setMath(self.number(formula))
        for name in (name for name in self.values if name in flat.variables):
            self.named(model.createParameter(), name).setConstant(False)
            rule = model.createAssignmentRule()
            rule.setVariable(self.ids[name])
            rule.setMath(self.number(flat.variables[name]))

    def reaction(self, name: str, flat: FlatReaction) -> None:
        reaction = self.named(self.model.createReaction(), name)
        reaction.setReversible(False)
        sides = (flat.reactants, reaction.createReactant), (flat.products, reaction.createProduct)
        for side, create in sides:
            for species, count in side.items():
                reference = create()
                reference.setSpecies(self.ids[species])
                reference.setStoichiometry(count)
                reference.setConstant(True)
        for read in self.flat.reads(flat.rate):
            if read in self.flat.compartments and read not in flat.reactants | flat.products:
                reaction.createModifier().setSpecies(self.ids[read])
        reaction.createKineticLaw().setMath(self.number(flat.rate))

    def event(self, name: str, flat: FlatEvent, priority: int) -> None:
        event = self.named(self.model.createEvent(), name)
        event.setUseValuesFromTriggerTime(flat.snapshot)
        trigger = event.createTrigger()
        trigger.setInitialValue(not flat.at_start)
        trigger.setPersistent(not flat.recheck)
        trigger.setMath(self.condition(truth(flat.when)))
        if len(self.flat.events) > 1:
            event.createPriority().setMath(self.number(Number(float(priority))))
        for target, formula in flat.changes.items():
            assignment = event.createEventAssignment()
            assignment.setVariable(self.ids[target])
            assignment.setMath(self.number(formula))

    def condition(self, formula: Expr) -> Any:
        if isinstance(formula, Number):
            kind = libsbml.AST_CONSTANT_TRUE if formula.value else libsbml.AST_CONSTANT_FALSE
            return libsbml.ASTNode(kind)
        return self.node(formula)

    def number(self, formula: Expr) -> Any:
        """A formula as a number. Most simulators do not accept a truth value in its place."""
        return self.node(call("if", formula, ONE, ZERO) if is_condition(formula) else formula)

    def node(self, formula: Expr) -> Any:
        if not isinstance(formula, Call):
            return self.leaf(formula)
        written = _in_mathml(self.guarded(formula))
        assert isinstance(written, Call)
        function = written.function
        if function not in _TYPES:
            raise CompartmentalError(
                f"SBML has no function {function}(), which '{self.flat.name}' uses",
                "Replace it by an approximation, or keep the model as YAML.",
            )
        node = libsbml.ASTNode(getattr(libsbml, f"AST_{_TYPES[function].upper()}"))
        if function in _FUNCTIONS:
            node.setName(self.function(function))
        for k, argument in enumerate(written.arguments):
            tested = function in ("and", "or", "not") or (function == "piecewise" and k % 2)
            node.addChild(self.condition(argument) if tested else self.number(argument))
        return node

    def leaf(self, formula: Expr) -> Any:
        if isinstance(formula, Ref):
            is_time = formula.name == "t"
            node = libsbml.ASTNode(libsbml.AST_NAME_TIME if is_time else libsbml.AST_NAME)
            node.setName("time" if is_time else self.ids[formula.name])
            return node
        assert isinstance(formula, Number)
        if formula.value == math.pi:
            return libsbml.ASTNode(libsbml.AST_CONSTANT_PI)
        node = libsbml.ASTNode(libsbml.AST_REAL)
        node.setValue(float(formula.value))
        return node

    def guarded(self, formula: Call) -> Call:
        """Rewrite a product or quotient so that it is 0, and not NaN, in an empty population."""
        above, below = fraction(formula)
        large = [factor for factor in above if factor is not formula and self.is_unbounded(factor)]
        small = [factor for factor in above if factor not in large and self.vanishes(factor)]
        if is_weighed := bool(large and small):
            rest = [factor for factor in above if factor not in large + small]
            above = [call("weigh", times(*rest, *large), times(*small))]
        if any(map(self.vanishes, below)):
            return Call("share", (times(*above), times(*below)))
        written = over(times(*above), times(*below)) if is_weighed else formula
        assert isinstance(written, Call)
        return written

    def vanishes(self, formula: Expr) -> bool:
        return self.flat.value(formula, self.when_empty) == 0

    def compartments_in(self, *formulas: Expr) -> set[str]:
        names = (name for formula in formulas for name in self.flat.reads(formula))
        return set().union(*(self.counted.get(name, ()) for name in names))

    def is_unbounded(self, formula: Expr) -> bool:
        """Whether an empty population can make it infinite, as it can `k / N` but not `I / N`."""
        if not isinstance(formula, Call):
            return isinstance(formula, Ref) and formula.name in self.unbounded
        above, below = fraction(formula)
        for divisor in filter(self.vanishes, below):
            inside = self.compartments_in(divisor)
            if not any(self.vanishes(f) and self.compartments_in(f) <= inside for f in above):
                return True
        parts = formula.arguments if formula.function in ("+", "neg", "*", "/") else ()
        return any(map(self.is_unbounded, parts))

    def function(self, name: str) -> str:
        if name not in self.functions:
            self.functions[name] = self.flat.claim(name)
            kind, text = _FUNCTIONS[name]
            function = self.model.createFunctionDefinition()
            function.setId(self.functions[name])
            function.setMath(libsbml.parseL3Formula(text))
            annotate(function, kind=kind)
        return self.functions[name]
