"""Resolve the names and subscripts of expressions against what the model declares."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

from compartmental.errors import CompartmentalError, Problems, suggest
from compartmental.expressions.functions import SPECTRAL_RADIUS, WORDS
from compartmental.expressions.parser import MOST_CHARACTERS
from compartmental.expressions.tree import (
    ZERO,
    Call,
    Expr,
    Loop,
    Position,
    Ref,
    Sum,
    add,
    is_call,
    map_children,
    over,
    refs,
    work,
)
from compartmental.files.nodes import Node
from compartmental.spec.definition import (
    TIME,
    TOTAL,
    Definition,
    Entries,
    Quantity,
    Series,
    SparseValue,
)
from compartmental.spec.dimensions import sized
from compartmental.spec.numbers import read_formula
from compartmental.spec.row_cells import cell_number, find_cell
from compartmental.spec.strata import at_stratum, chosen_by
from compartmental.spec.subscripts import Loops, resolve_subscript, strata_test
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
    """Resolves expressions, noting each fault in `problems` and carrying on."""

    definition: Definition
    problems: Problems
    broken: Collection[str] = ()
    """Names whose own entry is faulty; their uses are not reported again."""
    members: Collection[str] = ()
    """Indices over groups that are kept as written, for `expanded` to put compartments in."""

    def formula(self, node: Node, what: str, loops: Loops = ()) -> Expr:
        """Read a formula, with any dates in it, and resolve it."""
        return self.expression(read_formula(node, what, self.definition.start), loops)

    def quantity(self, quantity: Quantity) -> Quantity:
        value, table, loops = quantity.value, quantity.table, quantity.loops
        if table is not None:
            times = tuple(map(self.expression, table.times))
            columns = tuple(tuple(map(self.expression, column)) for column in table.columns)
            table = replace(table, times=times, columns=columns)
            labels = self.definition.dimensions[loops[0].dimension].labels if loops else ()
            return replace(quantity, value=as_formula(table, loops, labels), table=table)
        if isinstance(value, Series | SparseValue):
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
            if is_call(expr, SPECTRAL_RADIUS):
                return Call(expr.function, (self._matrix(expr.arguments[0]),))
            return strata_test(expr, loops, self.definition) or map_children(
                expr, lambda child: self.expression(child, loops)
            )
        return ZERO

    def compartment(self, ref: Ref, loops: Loops) -> Ref:
        """One stratum of a compartment, on a side of a rule or a move."""
        known, name = self.definition.compartments, self.definition.spelling(ref.name)
        if name not in known and name not in self.broken and name not in self.members:
            remedy = suggest(name, known, "compartments")
            remedy += " A new one needs an initial count under `compartments`."
            if self.definition.group(name):
                remedy = f"It is a group. Put `X in {name}` in the key, and write X here."
            raise CompartmentalError(f"'{name}' is not a compartment", remedy, ref.place)
        return self.ref(ref, loops, whole=True)

    def ref(self, ref: Ref, loops: Loops, whole: bool = False) -> Ref:
        """With `whole`, the reference must name one stratum rather than a sum over several."""
        if index := self._group_index(ref, loops):
            return self._member(ref, index, loops, whole)
        definition, name = self.definition, self.definition.spelling(ref.name)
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
        if len(ref.subscripts) < len(dimensions) and name in definition.compartments and not whole:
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

    def _member(self, ref: Ref, index: Loop, loops: Loops, whole: bool) -> Ref:
        """`X[a]`, whose subscripts must suit every compartment that X stands for."""
        others = tuple(
            replace(loop, variable=f"#{ref.name}") if loop is index else loop for loop in loops
        )
        found = {
            name: self.ref(replace(ref, name=name), others if name == ref.name else loops, whole)
            for name in self.definition.group(index.dimension)
        }
        first, *rest = found.values()
        for other in (other for other in rest if other.subscripts != first.subscripts):
            raise CompartmentalError(
                f"'{first.name}' and '{other.name}' have different dimensions",
                "Give them the same, or put them in separate groups.",
                ref.place,
            )
        return replace(first, name=ref.name)

    def _value_of(self, ref: Ref, loops: Loops) -> Expr:
        if cell := find_cell(ref.name, ref.place, loops, self.definition):
            return cell_number(cell, self.definition)
        index, compartments = self._group_index(ref, loops), self.definition.compartments
        own = [] if index else [n for n in self.definition.group(ref.name) if n in compartments]
        if ref.subscripts and any(_repeats(compartments[name].dimensions) for name in own):
            # In `people[p, q]`, over one dimension twice, only their order tells the indices apart.
            return add(*(self.ref(replace(ref, name=name), loops, whole=True) for name in own))
        resolved = self.ref(ref, loops)
        if index is None or index.variable in self.members:
            return resolved
        names = self.definition.group(index.dimension)
        return chosen_by(over(index), [replace(resolved, name=name) for name in names], names)

    def _sum(self, expr: Sum, loops: Loops) -> Expr:
        """A sum over a group is written out."""
        dimensions = self.definition.dimensions
        loop = sized(expr.loop, loops, dimensions, limited=not self.definition.has_sparse_parts)
        if not dimensions[loop.dimension].group:
            return Sum(self.expression(expr.body, (*loops, loop)), loop)
        inner = replace(self, members=(*self.members, loop.variable))
        body = inner.expression(expr.body, (*loops, loop))
        if work(body) * loop.size > MOST_CHARACTERS:
            raise CompartmentalError(
                f"written out, this sum passes the limit of {MOST_CHARACTERS:,} terms",
                "Name its parts under `variables`.",
                loop.place,
            )
        where = ({loop.variable: member} for member in range(loop.size))
        return add(*(at_stratum(body, each, dimensions, loop) for each in where))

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
        definition, name = self.definition, ref.name
        groups = filter(definition.group, definition.dimensions)
        known = [*definition.quantities(), *groups, *self.broken]
        remedy = suggest(name, dict.fromkeys([*known, TOTAL, TIME]))
        if any(loop.variable == name for loop in loops):
            remedy = f"An index goes in a subscript, or in a test such as `{name} == label`."
        elif name in self.definition.interventions | self.definition.events:
            remedy = "To see what it does, use a parameter that it changes."
        elif not remedy.startswith("Did"):
            remedy = f"Define it under `parameters`. {remedy}"
        return CompartmentalError(f"unknown name '{name}'", remedy, ref.place)

    def _partial(self, ref: Ref, loops: Loops, dimensions: list[str]) -> Ref:
        subscripts = tuple(
            resolve_subscript(s, loops, dimensions, self.definition) for s in ref.subscripts
        )
        resolved, used = replace(ref, subscripts=subscripts), [s.dimension for s in subscripts]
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
