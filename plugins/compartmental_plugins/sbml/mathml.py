"""MathML to formulas, with function definitions written out."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any, NoReturn

import libsbml

from compartmental.plugin import Call, Expr, FlatModel, Number, Ref
from compartmental_plugins.sbml.algebra import (
    NAN,
    ONE,
    ZERO,
    call,
    is_condition,
    join,
    minus,
    over,
    plus,
    times,
    truth,
)
from compartmental_plugins.sbml.annotation import attribute, is_ours
from compartmental_plugins.sbml.document import SbmlFile

MOST_TERMS = 20_000
"""The limit on the terms of one formula, with its functions written out."""
_DEEPEST = 20
"""A deeper part becomes a variable, which keeps a formula within the language's limit."""
AVOGADRO = 6.02214179e23
"""The value that SBML Level 3 fixes."""

_INVERSES = {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
SAME = {name: name for name in ("abs", "exp", "floor", "sin", "cos", "tan", "sinh", "cosh", "tanh")}
SAME |= _INVERSES | {"ln": "log", "ceiling": "ceil", "factorial": "factorial"}
"""Functions of one argument: MathML's name and ours."""
RELATIONS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan"}
_RECIPROCALS |= {f"{name}h": f"{other}h" for name, other in _RECIPROCALS.items()}
_OPERATORS = {
    libsbml.AST_PLUS: "plus",
    libsbml.AST_MINUS: "minus",
    libsbml.AST_TIMES: "times",
    libsbml.AST_DIVIDE: "divide",
    libsbml.AST_POWER: "power",
}
_CONSTANTS: dict[int, Expr] = {
    libsbml.AST_NAME_TIME: Ref("t"),
    libsbml.AST_NAME_AVOGADRO: Number(AVOGADRO),
    libsbml.AST_CONSTANT_PI: Number(math.pi),
    libsbml.AST_CONSTANT_E: call("exp", ONE),
    libsbml.AST_CONSTANT_TRUE: ONE,
    libsbml.AST_CONSTANT_FALSE: ZERO,
}
# Before SBML had rateOf and distributions, tools wrote dummy functions with these annotations.
_RATE_OF = ("sbml.org/annotations/symbols", "wiki/Derivative")
_DISTRIBUTION = "sbml.org/annotations/distribution"
_SIMPLER = "Simplify it, or name its parts with assignment rules."


def number(value: float) -> Expr:
    return NAN if math.isnan(value) else Number(float(value))


def _quotient(a: Expr, b: Expr) -> Expr:
    return times(call("sign", over(a, b)), call("floor", call("abs", over(a, b))))


def _log(base: Expr, x: Expr) -> Expr:
    if base in (Number(2.0), Number(10.0)):
        return call("log2" if base == Number(2.0) else "log10", x)
    return over(call("log", x), call("log", base))


def _root(degree: Expr, x: Expr) -> Expr:
    return call("sqrt", x) if degree == Number(2.0) else call("^", x, over(ONE, degree))


_PAIRS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "minus": lambda a, b: plus(a, minus(b)),
    "divide": over,
    "power": lambda a, b: call("^", a, b),
    "root": _root,
    "log": _log,
    "quotient": _quotient,
    "rem": lambda a, b: plus(a, minus(times(b, _quotient(a, b)))),
    "implies": lambda a, b: call("or", call("not", a), b),
}


def _single(name: str, x: Expr) -> Expr | None:
    if name in SAME:
        return call(SAME[name], x)
    if name in _RECIPROCALS:
        return over(ONE, call(_RECIPROCALS[name], x))
    if name.removeprefix("arc") in _RECIPROCALS:
        return call(f"a{_RECIPROCALS[name.removeprefix('arc')]}", over(ONE, x))
    return {"minus": minus(x), "not": call("not", x)}.get(name)


def _apply(name: str, operands: list[Expr]) -> Expr | None:
    """The formula for an operator, or None if it does not take this many operands."""
    if name in ("plus", "times"):
        return plus(*operands) if name == "plus" else times(*operands)
    if name in ("and", "or"):
        conditions = operands if len(operands) > 1 else [*map(truth, operands)]
        return join(name, conditions, ONE if name == "and" else ZERO)
    if name == "xor":
        conditions = [*map(truth, operands)]
        if len(conditions) > 2:
            return call("==", call("mod", plus(*conditions), Number(2.0)), ONE)
        return reduce(lambda a, b: call("!=", a, b), conditions or [ZERO])
    if name in ("min", "max") and operands:
        return join(name, operands, NAN)
    if name in RELATIONS and (name != "neq" or len(operands) == 2):
        return join("and", [Call(RELATIONS[name], pair) for pair in pairwise(operands)], ONE)
    if name in _PAIRS and len(operands) == 2:
        return _PAIRS[name](*operands)
    return _single(name, *operands) if len(operands) == 1 else None


def _children(node: Any) -> list[Any]:
    """The operands. libsbml nests a long sum or product to the left, which is undone here."""
    kind = node.getType()
    found = []
    while kind in (libsbml.AST_PLUS, libsbml.AST_TIMES) and node.getNumChildren() == 2:
        if node.getChild(0).getType() != kind:
            break
        found.append(node.getChild(1))
        node = node.getChild(0)
    return [*map(node.getChild, range(node.getNumChildren())), *reversed(found)]


class MathReader:
    """Converts the math of one model. `meaning` gives the formula for an id, or None."""

    def __init__(
        self,
        source: SbmlFile,
        flat: FlatModel,
        meaning: Callable[[str], Expr | None],
        rate_of: Callable[[Expr], Expr | None],
    ) -> None:
        self.source = source
        self.flat = flat
        self.meaning = meaning
        self.rate_of = rate_of
        listed = source.document.getModel().getListOfFunctionDefinitions()
        self.functions = {function.getId(): function for function in listed}
        self.steps = self.last_step = self.parts = 0
        # In a real model, expanding the functions multiplies the size by only a small factor.
        self.most_steps = 10 * (MOST_TERMS + source.elements)
        self.element: Any = None
        self.calls: list[str] = []
        self.measures: dict[int, tuple[Expr, int, int]] = {}

    def read(self, element: Any, local: Mapping[str, Expr] | None = None) -> Expr:
        """The math of an element, where the ids in `local` hide the model's."""
        self.element = element
        self.calls = []
        self.measures = {}
        self.last_step = min(self.steps + 3 * MOST_TERMS, self.most_steps)
        try:
            return self.convert(element.getMath(), local or {})
        except RecursionError:
            self.fail("the formula is nested too deeply", _SIMPLER)

    def fail(self, message: str, *remedy: str) -> NoReturn:
        inside = f" (in the function '{self.calls[-1]}')" if self.calls else ""
        self.source.fail(self.element, message + inside, *remedy)

    def convert(self, node: Any, local: Mapping[str, Expr]) -> Expr:
        self.steps += 1
        if self.steps > self.last_step:
            self.fail("written out, the model's formulas are too large", _SIMPLER)
        kind = node.getType()
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if node.isNumber():
            return _literal(node)
        name = _OPERATORS.get(kind) or node.getName() or "an empty formula"
        if kind == libsbml.AST_NAME:
            found = local.get(name) or self.meaning(name)
            return found or self.fail(f"the id '{name}' is not defined, or has no value")
        operands = [self.convert(child, local) for child in _children(node)]
        if kind == libsbml.AST_FUNCTION:
            return self.expand(name, operands)
        if kind == libsbml.AST_FUNCTION_PIECEWISE:
            return self.piecewise(operands)
        if kind in (libsbml.AST_FUNCTION_DELAY, libsbml.AST_FUNCTION_RATE_OF):
            return self.symbol(kind, operands)
        result = None if kind == libsbml.AST_CSYMBOL_FUNCTION else _apply(name, operands)
        if result is None:
            self.fail(f"MathML '{name}' with {len(operands)} operands is not supported")
        return self.bounded(result)

    def symbol(self, kind: int, operands: list[Expr]) -> Expr:
        if kind == libsbml.AST_FUNCTION_RATE_OF:
            rate = self.rate_of(operands[0]) if len(operands) == 1 else None
            return rate or self.fail("rateOf needs one id that no assignment rule sets")
        if operands[1:] != [ZERO]:
            self.fail(
                "the delay function is not supported",
                "Approximate the delay by a chain of compartments, as `stages` does.",
            )
        return operands[0]

    def piecewise(self, operands: list[Expr]) -> Expr:
        result = operands.pop() if len(operands) % 2 else NAN
        while operands:
            condition, value = operands.pop(), operands.pop()
            is_flag = is_condition(condition) and (value, result) == (ONE, ZERO)
            result = condition if is_flag else self.bounded(call("if", condition, value, result))
        return result

    def expand(self, name: str, operands: list[Expr]) -> Expr:
        function = self.functions.get(name)
        if function is None or function.getBody() is None:
            self.fail(f"the function '{name}' is not defined")
        if name in self.calls:
            self.fail(f"the function '{name}' is recursive")
        note = function.getAnnotationString() if function.isSetAnnotation() else ""
        if all(mark in note for mark in _RATE_OF):
            return self.symbol(libsbml.AST_FUNCTION_RATE_OF, operands)
        if _DISTRIBUTION in note:
            self.fail(
                f"the function '{name}', which draws a random number, is not supported",
                "Replace it by a formula or a parameter.",
            )
        names = [function.getArgument(k).getName() for k in range(function.getNumArguments())]
        if len(names) != len(operands):
            self.fail(f"the function '{name}' takes {len(names)} arguments, not {len(operands)}")
        if len(operands) == 2 and is_ours(function):
            return times(*operands) if attribute(function, "kind") == "product" else over(*operands)
        self.calls.append(name)
        result = self.convert(function.getBody(), dict(zip(names, operands, strict=True)))
        self.calls.pop()
        return result

    def bounded(self, formula: Expr) -> Expr:
        size, depth = self.measure(formula)
        self.steps += size // 50
        if size > MOST_TERMS:
            self.fail(f"written out, the formula has over {MOST_TERMS:,} terms", _SIMPLER)
        if depth <= _DEEPEST:
            return formula
        self.parts += 1
        name = self.flat.claim(f"part_{self.parts}")
        self.flat.variables[name] = formula
        return Ref(name)

    def measure(self, formula: Expr) -> tuple[int, int]:
        """The size and depth of a formula. Shared parts are measured once, by their identity."""
        if not isinstance(formula, Call):
            return 1, 1
        if id(formula) not in self.measures:
            sizes, depths = zip(*map(self.measure, formula.arguments), strict=True)
            self.measures[id(formula)] = formula, 1 + sum(sizes), 1 + max(depths)
        return self.measures[id(formula)][1:]


def _literal(node: Any) -> Expr:
    if node.getType() == libsbml.AST_RATIONAL:
        return over(number(node.getNumerator()), number(node.getDenominator()))
    if node.getType() == libsbml.AST_REAL_E and 1e-4 <= abs(node.getMantissa()) < 1e16:
        # libsbml multiplies by a power of ten, which rounds twice.
        return number(float(f"{node.getMantissa()!r}e{node.getExponent()}"))
    return number(node.getValue())
