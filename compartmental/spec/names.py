"""Resolve the names and subscripts of expressions against what the model declares."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from compartmental.errors import CompartmentalError, Problems, suggest
from compartmental.expressions.functions import SPECTRAL_RADIUS, WORDS
from compartmental.expressions.parser import LABEL_NUMBER, MOST_CHARACTERS, REDUCTIONS
from compartmental.expressions.tree import (
    NUMBERS_SUFFIX,
    ZERO,
    Call,
    Expr,
    Loop,
    Number,
    Position,
    Ref,
    Sum,
    add,
    is_call,
    joined,
    map_children,
    over,
    refs,
    transform,
    work,
)
from compartmental.files.nodes import Node
from compartmental.spec.definition import (
    TIME,
    TOTAL,
    Definition,
    Entries,
    NumberTable,
    Quantity,
    SparseValue,
)
from compartmental.spec.dimensions import sized
from compartmental.spec.numbers import read_formula
from compartmental.spec.row_cells import cell_number, find_cell
from compartmental.spec.strata import at_stratum, chosen_by, without_known_conditions
from compartmental.spec.subscripts import NUMERAL, Loops, resolve_subscript, strata_condition
from compartmental.spec.time_tables import as_formula

EPIDEMIC_QUANTITIES = ("final_size", "peak", "peak_time", "duration")
_RESULT_NAMES = ("time", "run", "size", "probability", "expected_duration", "lost_mass", "extinct")
RESERVED = (
    {TIME: "it is time"}
    | dict.fromkeys(WORDS, "it is a word of the expression language")
    | dict.fromkeys(EPIDEMIC_QUANTITIES + _RESULT_NAMES, "results use it")
)
MOST_MATRIX_ROWS = 2000


@dataclass
class Names:
    """Resolves expressions, noting each error in `problems` and carrying on."""

    definition: Definition
    problems: Problems
    broken: Collection[str] = ()
    """Names whose own entry is invalid; their uses are not reported again."""
    members: Collection[str] = ()
    """Indices over groups that are kept as written, for `expanded` to put compartments in."""

    is_being_read: bool = False
    """Whether the definition is still being read, so that hidden parameters may be added to it."""

    def formula(self, node: Node, what: str, loops: Loops = ()) -> Expr:
        """Read a formula, with any dates in it, and resolve it."""
        return self.expression(read_formula(node, what, self.definition.start), loops)

    def quantity(self, quantity: Quantity) -> Quantity:
        """Resolve all the formulas of a parameter, an initial count or a variable."""
        value = quantity.value
        table = quantity.table
        loops = quantity.loops
        if table is not None:
            times = tuple(map(self.expression, table.times))
            columns = tuple(tuple(map(self.expression, column)) for column in table.columns)
            table = replace(table, times=times, columns=columns)
            labels = self.definition.dimensions[loops[0].dimension].labels if loops else ()
            return replace(quantity, value=as_formula(table, loops, labels), table=table)
        if isinstance(value, NumberTable | SparseValue):
            return quantity
        if isinstance(value, Entries):
            formulas = {index: self.expression(expr) for index, expr in value.formulas.items()}
            return replace(quantity, value=Entries(value.numbers, formulas))
        return replace(quantity, value=self.expression(value, loops))

    def expression(self, expr: Expr, loops: Loops = ()) -> Expr:
        with self.problems.gather():
            if isinstance(expr, Ref):
                return self._value_of(expr, loops)
            if isinstance(expr, Sum):
                return self._sum(expr, loops)
            if isinstance(expr, Position):
                raise CompartmentalError(
                    f"the label {expr.subscript.text} is not a number",
                    'Remove the quotes from a name, or compare a label with an index: a == "0-4".',
                    expr.subscript.place,
                )
            if is_call(expr, LABEL_NUMBER):
                return self._label_number(expr.arguments[0], loops)
            if is_call(expr, *REDUCTIONS):
                return self._reduction(expr, loops)
            if is_call(expr, SPECTRAL_RADIUS):
                return Call(expr.function, (self._matrix(expr.arguments[0]),))
            return strata_condition(expr, loops, self.definition) or map_children(
                expr, lambda child: self.expression(child, loops)
            )
        return ZERO

    def compartment(self, ref: Ref, loops: Loops) -> Ref:
        """One stratum of a compartment, on a side of a rule or a move."""
        known = self.definition.compartments
        name = self.definition.spelling(ref.name)
        if name not in known and name not in self.broken and name not in self.members:
            remedy = suggest(name, known, "compartments")
            remedy += " A new one needs an initial count under `compartments`."
            if self.definition.group(name):
                remedy = f"It is a group. Put `X in {name}` in the key, and write X here."
            raise CompartmentalError(f"'{name}' is not a compartment", remedy, ref.place)
        return self.ref(ref, loops, single=True)

    def ref(self, ref: Ref, loops: Loops, single: bool = False) -> Ref:
        """With `single`, the reference must name one stratum rather than a sum over several."""
        if index := self._group_index(ref, loops):
            return self._member(ref, index, loops)
        definition = self.definition
        name = definition.spelling(ref.name)
        ref = ref if name == ref.name else replace(ref, name=name)
        if name in self.broken:
            raise _AlreadyReported
        if definition.is_total(ref):
            return self._partial(ref, loops, list(definition.dimensions)) if ref.subscripts else ref
        quantity = Quantity((), ZERO) if name == TIME else definition.quantity(name)
        if definition.is_count(ref):
            quantity = Quantity(definition.reactions[name].loops if ref.subscripts else (), ZERO)
        if quantity is None:
            raise self._unknown(ref, loops)
        dimensions = quantity.dimensions
        if len(ref.subscripts) == len(dimensions):
            pairs = zip(ref.subscripts, dimensions, strict=True)
            subscripts = tuple(resolve_subscript(s, loops, [d], definition) for s, d in pairs)
            return replace(ref, subscripts=subscripts)
        if len(ref.subscripts) < len(dimensions) and name in definition.compartments and not single:
            return self._partial(ref, loops, list(dimensions))
        if not dimensions:
            raise CompartmentalError(
                f"'{name}' has no strata", "Remove the subscript, or declare them.", ref.place
            )
        raise CompartmentalError(
            f"'{name}' needs one subscript for each of: {', '.join(dimensions)}",
            f"Write an index or a label in `{name}[...]`. An index is declared in the key, as in "
            f"`name[a in {dimensions[0]}]`, or by `sum(... for a in {dimensions[0]})`.",
            ref.place,
        )

    def _group_index(self, ref: Ref, loops: Loops) -> Loop | None:
        """The loop over a group that the name is the index of, if any."""
        own = (loop for loop in loops if loop.variable == ref.name)
        return next((loop for loop in own if self.definition.group(loop.dimension)), None)

    def _member(self, ref: Ref, index: Loop, loops: Loops) -> Ref:
        """`X[a]`, whose subscripts must suit every compartment that X stands for.

        Dimensions may be left out even on a side of a rule, where `expanded` puts them back.
        """
        others = tuple(
            replace(loop, variable=f"#{ref.name}") if loop is index else loop for loop in loops
        )
        found = {
            name: self.ref(replace(ref, name=name), others if name == ref.name else loops)
            for name in self.definition.group(index.dimension)
        }
        first, *rest = found.values()
        for other in (other for other in rest if other.subscripts != first.subscripts):
            raise CompartmentalError(
                f"'{first.name}' and '{other.name}' have different dimensions",
                "Give subscripts only for the dimensions that they share.",
                ref.place,
            )
        return replace(first, name=ref.name)

    def _value_of(self, ref: Ref, loops: Loops) -> Expr:
        if cell := find_cell(ref.name, ref.place, loops, self.definition):
            return cell_number(cell, self.definition)
        index = self._group_index(ref, loops)
        compartments = self.definition.compartments
        own = [] if index else [n for n in self.definition.group(ref.name) if n in compartments]
        if ref.subscripts and any(_repeats(compartments[name].dimensions) for name in own):
            # In `people[p, q]`, over one dimension twice, only their order tells the indices apart.
            return add(*(self.ref(replace(ref, name=name), loops, single=True) for name in own))
        resolved = self.ref(ref, loops)
        if index is None or index.variable in self.members:
            return resolved
        names = self.definition.group(index.dimension)
        return chosen_by(over(index), [replace(resolved, name=name) for name in names], names)

    def _sum(self, expr: Sum, loops: Loops) -> Expr:
        """A sum over a group is written out."""
        is_limited = not self.definition.has_sparse_parts
        loop = sized(expr.loop, loops, self.definition.dimensions, limited=is_limited)
        if self.definition.group(loop.dimension):
            return add(*self._terms(expr, loops))
        return Sum(self.expression(expr.body, (*loops, loop)), loop)

    def _reduction(self, expr: Call, loops: Loops) -> Expr:
        """`prod`, `min` or `max` over a dimension, written out stratum by stratum."""
        (inner,) = expr.arguments
        assert isinstance(inner, Sum)
        function, neutral = REDUCTIONS[expr.function]
        terms = [transform(term, without_known_conditions) for term in self._terms(inner, loops)]
        return joined(function, [t for t in terms if t != Number(neutral)] or [Number(neutral)])

    def _label_number(self, index: Expr, loops: Loops) -> Expr:
        """`number(a)`. It reads a hidden parameter that holds the value of each label."""
        assert isinstance(index, Ref)
        loop = next((each for each in loops if each.variable == index.name), None)
        if loop is None:
            raise CompartmentalError(
                f"`number` takes an index, and '{index.name}' is not one here",
                "An index is declared in the key, as in `name[a in age]`.",
                index.place,
            )
        labels = self.definition.dimensions[loop.dimension].labels
        for label in (label for label in labels if not NUMERAL.fullmatch(label)):
            raise CompartmentalError(
                f"the label '{label}' of '{loop.dimension}' is not a number",
                f"Give the numbers as a parameter, as in `middle[{loop.dimension}]: [2, 10, 40]`.",
                index.place,
            )
        name = loop.dimension + NUMBERS_SUFFIX
        if self.is_being_read and name not in self.definition.parameters:
            numbers = Entries(np.array(labels, dtype=float))
            self.definition.parameters[name] = Quantity((loop,), numbers)
        if name in self.definition.parameters:
            return Ref(name, (over(loop),), index.place)
        return chosen_by(over(loop), [Number(float(label)) for label in labels], labels)

    def _terms(self, expr: Sum, loops: Loops) -> list[Expr]:
        """The body of a sum at each value of its index."""
        dimensions = self.definition.dimensions
        loop = sized(expr.loop, loops, dimensions)
        group = loop if dimensions[loop.dimension].group else None
        inner = replace(self, members=(*self.members, loop.variable)) if group else self
        body = inner.expression(expr.body, (*loops, loop))
        if work(body) * loop.size > MOST_CHARACTERS:
            raise CompartmentalError(
                f"written out, this formula passes the limit of {MOST_CHARACTERS:,} terms",
                "Name its parts under `variables`.",
                loop.place,
            )
        where = ({loop.variable: member} for member in range(loop.size))
        return [at_stratum(body, each, dimensions, group) for each in where]

    def _matrix(self, expr: Expr) -> Ref:
        """The argument of `spectral_radius`."""
        if isinstance(expr, Ref) and expr.name in self.broken:
            raise _AlreadyReported
        is_name = isinstance(expr, Ref) and not expr.subscripts
        matrix = self.definition.parameters.get(getattr(expr, "name", "")) if is_name else None
        dimensions = matrix.dimensions if matrix else ()
        half = len(dimensions) // 2
        if not (isinstance(expr, Ref) and half and dimensions[:half] == dimensions[half:]):
            raise CompartmentalError(
                f"`{SPECTRAL_RADIUS}` takes the name of a parameter that is a square matrix",
                f"Make `K[a in age, b in age]` a parameter, and write `{SPECTRAL_RADIUS}(K)`.",
                next((ref.place for ref in refs(expr)), None),
            )
        if matrix and math.prod(matrix.shape[:half]) > MOST_MATRIX_ROWS:
            raise CompartmentalError(
                f"'{expr.name}' passes the limit of {MOST_MATRIX_ROWS:,} rows for an eigenvalue",
                "Work it out beforehand, and write the number.",
                expr.place,
            )
        return expr

    def _unknown(self, ref: Ref, loops: Loops) -> CompartmentalError:
        definition = self.definition
        name = ref.name
        groups = filter(definition.group, definition.dimensions)
        known = [*definition.quantities(), *groups, *self.broken]
        remedy = suggest(name, dict.fromkeys([*known, TOTAL, TIME]))
        if any(loop.variable == name for loop in loops):
            remedy = f"An index goes in a subscript, or in a condition such as `{name} == label`."
        elif name in self.definition.interventions | self.definition.events:
            remedy = "To see what it does, use a parameter that it changes."
        elif not remedy.startswith("Did"):
            remedy = f"Define it under `parameters`. {remedy}"
        return CompartmentalError(f"unknown name '{name}'", remedy, ref.place)

    def _partial(self, ref: Ref, loops: Loops, dimensions: list[str]) -> Ref:
        subscripts = tuple(
            resolve_subscript(s, loops, dimensions, self.definition) for s in ref.subscripts
        )
        resolved = replace(ref, subscripts=subscripts)
        used = [s.dimension for s in subscripts]
        members = [self.definition.compartments[m] for m in self.definition.members(resolved)]
        repeated = any(member.dimensions.count(d) > 1 for member in members for d in used)
        if len(set(used)) < len(used) or repeated or (subscripts and not members):
            raise CompartmentalError(
                f"it is not clear which compartments '{ref.name}[...]' adds up",
                "Give at most one subscript for each of their dimensions, or write the sum out.",
                ref.place,
            )
        return resolved


def _repeats(dimensions: tuple[str, ...]) -> bool:
    return len(set(dimensions)) < len(dimensions)


class _AlreadyReported(CompartmentalError):
    def __init__(self) -> None:
        super().__init__("")
        self.problems = ()
