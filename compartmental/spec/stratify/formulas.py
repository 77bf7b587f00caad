"""Rewrite a formula of the base model for one stratum of a new dimension.

A *size* is a number of people: a compartment, or a parameter such as `N` or `I0`. Where a formula
is proportional to a size, one stratum's part of it is the same formula with that factor read in the
stratum. The parts then add up to the whole, which is why stratifying leaves the totals unchanged.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, NoReturn

from compartmental.errors import CompartmentalError, Place
from compartmental.expressions.tree import (
    ONE,
    ZERO,
    Call,
    Expr,
    Loop,
    Number,
    Ref,
    Sum,
    add,
    call,
    children,
    factors,
    is_call,
    map_refs,
    multiply,
    operands,
    over,
    refs,
)
from compartmental.spec.definition import TOTAL, Definition, Entries, Quantity
from compartmental.spec.order import formulas_behind
from compartmental.spec.strata import chosen_by
from compartmental.spec.stratify.request import OwnEntries, Stratification

IsTarget = Callable[[Ref], bool]


class StratumIndices(NamedTuple):
    """The loops over the new dimension."""

    own: Loop
    """The stratum that a copy of a rule is for."""
    other: Loop
    """The stratum that it mixes with, or the index of a sum over all strata."""
    inner: Loop
    """The index of a sum inside a sum over `other`."""


class VariableVersion(NamedTuple):
    """A variable of the base model, read by stratum."""

    original: str
    quantity: Quantity
    is_part: bool
    """Whether its strata add up to the original."""


class StratumFormulas:
    """Rewrites the formulas of `base` for one entry of `stratify`.

    Args:
        base: The model before this entry is applied.
        step: The entry.
        own: What the file changes afterwards.
        indices: Loops whose names are not in use in `base`.
        constant_total_is_everyone: Whether a parameter `N` is the sum of the initial counts.
    """

    def __init__(
        self,
        base: Definition,
        step: Stratification,
        own: OwnEntries,
        indices: StratumIndices,
        constant_total_is_everyone: bool,
    ) -> None:
        self.base = base
        self.step = step
        self.own = own
        self.indices = indices
        self.constant_total_is_everyone = constant_total_is_everyone
        self.members = set(step.members)
        """The compartments that gain the dimension, and any index that stands for such."""
        self.by_stratum: set[str] = set()
        """The parameters and variables that gain the dimension, and that each stratum reads."""
        self.sizes: set[str] = set()
        """Those that gain it and are numbers of people, so that their strata add up."""
        self.counted: set[str] = set()
        """The reactions that gain it."""
        self.versions: dict[str, VariableVersion] = {}
        self.has_mixed = False
        self._version_names: dict[tuple[object, ...], str] = {}

    def refuse(self, what: str, reason: str, remedy: str, place: Place | None) -> NoReturn:
        message = f"{what} cannot be stratified by '{self.step.dimension}': {reason}"
        raise CompartmentalError(message, remedy, place or self.step.place)

    def at(self, ref: Ref, loop: Loop | None = None) -> Ref:
        """A reference with a subscript for the new dimension: by default the own stratum."""
        return replace(ref, subscripts=(*ref.subscripts, over(loop or self.indices.own)))

    def share(self, parameter: str) -> Ref:
        """The own stratum's entry of `split` or `entry`."""
        return self.at(Ref(parameter))

    def is_stratified(self, ref: Ref) -> bool:
        """Whether all that a reference counts gains the dimension."""
        if self.base.is_total(ref):
            return not self._is_marked(ref) and self.members.issuperset(self.base.members(ref))
        return not self._is_marked(ref) and (ref.name in self.members or ref.name in self.sizes)

    def reads_by_stratum(self, *formulas: Expr | None) -> bool:
        """Whether any of these formulas has a different value in each stratum."""
        return any(ref.name in self.by_stratum for each in formulas if each for ref in refs(each))

    def whole(self, expr: Expr) -> Expr:
        """Read sizes in the whole population, and other parameters in the own stratum."""
        return map_refs(expr, lambda ref: self._whole(ref, self.indices.other))

    def proportional(
        self, expr: Expr, is_target: IsTarget, source: str = "", is_reverse: IsTarget | None = None
    ) -> Expr | None:
        """Mark the factor that makes a formula proportional to a target, or return None.

        Marking gives a reference the subscript of the own stratum. Apply `whole` or `mixed` next.
        `source` is given for the rate of a reaction, so that variables in it are `mixed`.
        `is_reverse` says what else a term that is subtracted may be proportional to.
        """

        def visit(expr: Expr, is_target: IsTarget) -> Expr | None:
            if expr == ZERO:
                return expr
            if isinstance(expr, Ref):
                if is_target(expr):
                    return self.at(expr)
                return self._part_of_variable(expr, is_target, source)
            if isinstance(expr, Sum):
                body = visit(expr.body, is_target)
                return body and replace(expr, body=body)
            if not isinstance(expr, Call):
                return None
            parts = list(expr.arguments)
            if expr.function in ("*", "/"):
                for k in range(len(parts) if expr.function == "*" else 1):
                    if marked := visit(parts[k], is_target):
                        return call(expr.function, *parts[:k], marked, *parts[k + 1 :])
            if expr.function not in ("+", "neg", "if"):
                return None
            for k in range(expr.function == "if", len(parts)):
                marked = visit(parts[k], is_target)
                if not marked and is_reverse and expr.function == "neg":
                    marked = visit(parts[k], is_reverse)
                if not marked:
                    return None
                parts[k] = marked
            return call(expr.function, *parts)

        return visit(expr, is_target)

    def divided(self, expr: Expr, shares: str, may_subtract: bool = False) -> Expr:
        """The own stratum's part of an amount, such as an inflow or an initial count.

        A term that is proportional to a stratified size is read in the stratum. One that depends
        on such sizes in another way is divided in proportion to them, and any other by `shares`.
        """
        if marked := self.proportional(expr, self.is_stratified):
            return marked
        drivers = list(dict.fromkeys(self.drivers(expr)))
        if is_call(expr, "neg") and may_subtract:
            return call("neg", self.divided(expr.arguments[0], shares, may_subtract))
        if not drivers:
            return multiply(*operands(expr, "*"), self.share(shares))
        if isinstance(expr, Ref) and expr.name in self.base.variables:
            return self._version(
                expr, ("part", shares), lambda each: self.whole(self.divided(each, shares)), True
            )
        parts = list(children(expr))
        divisible: list[int] = []
        if is_call(expr, "+") and (may_subtract or not any(is_call(x, "neg") for x in parts)):
            divisible = list(range(len(parts)))
        elif is_call(expr, "if"):
            divisible = [1, 2]
        elif is_call(expr, "*", "/", "neg"):
            divisible = [next(k for k, part in enumerate(parts) if any(self.drivers(part)))]
        if isinstance(expr, Call) and divisible:
            for k in divisible:
                parts[k] = self.divided(parts[k], shares, may_subtract)
            return call(expr.function, *parts)
        total = add(*drivers)
        fraction: Expr = call("/", add(*map(self.at, drivers)), total)
        if any(ref.name not in self.base.parameters for ref in drivers):
            fraction = call("if", call(">", total, ZERO), fraction, self.share(shares))
        return multiply(expr, fraction)

    def drivers(self, expr: Expr) -> Iterator[Ref]:
        """The stratified sizes in a formula, but for those in denominators and conditions."""
        if isinstance(expr, Ref) and self.is_stratified(expr):
            yield expr if expr.name in self.sizes else Ref(expr.name)
        elif isinstance(expr, Ref) and expr.name in self.base.variables:
            for formula in self.base.variables[expr.name].formulas:
                yield from self.drivers(formula)
        parts = children(expr)
        for part in parts[:1] if is_call(expr, "/") else parts[is_call(expr, "if") :]:
            yield from self.drivers(part)

    def mixed(self, marked: Expr, source: str) -> Expr:
        """A marked rate as a sum over the strata that the own one mixes with.

        A rate that reads no stratified compartment but its `source` is not mixed.
        """
        if not self.is_mixed(marked, source):
            return self.whole(marked)
        for ref in (ref for ref in refs(marked) if ref.name in self.versions):
            self.refuse(
                f"the rate with '{self.versions[ref.name].original}'",
                "`mixing` needs all the compartments of a rate in one formula",
                "Write the variable out in the rate.",
                ref.place,
            )
        self.has_mixed = True
        above, below = factors(marked)
        inside = [[f for f in side if self._varies_by_contact(f)] for side in (above, below)]
        outside = [
            [self.whole(f) for f in side if not self._varies_by_contact(f)]
            for side in (above, below)
        ]
        match inside:
            case [[Ref(name) as variable], []] if name in self.base.variables:
                total: Expr = self._version(variable, ("mixed",), lambda x: self.mixed(x, source))
            case _:
                matrix = self.at(self.at(Ref(self.step.mixing)), self.indices.other)
                numerator, denominator = ([self._contact(f) for f in side] for side in inside)
                total = Sum(quotient([matrix, *numerator], denominator), self.indices.other)
        return quotient([*outside[0], total], outside[1])

    def is_mixed(self, expr: Expr, source: str) -> bool:
        """Whether `mixing` applies to a rate."""
        read = (ref for ref in self._read_by(expr) if ref.name != source)
        return bool(self.step.mixing) and any(map(self._counts_a_member, read))

    def forget_versions(self) -> None:
        """Drop the versions of variables that have been made so far."""
        self.own.taken -= self.versions.keys()
        self.versions.clear()
        self._version_names.clear()

    def _is_marked(self, ref: Ref) -> bool:
        return bool(ref.subscripts) and ref.subscripts[-1].variable == self.indices.own.variable

    def _counts_a_member(self, ref: Ref) -> bool:
        return not self.members.isdisjoint(self.base.members(ref) or [ref.name])

    def _read_by(self, expr: Expr) -> list[Ref]:
        """The unmarked references in a formula and in the variables behind it."""
        direct: list[Expr] = [ref for ref in refs(expr) if not self._is_marked(ref)]
        return [ref for each in formulas_behind(self.base, direct) for ref in refs(each)]

    def _varies_by_contact(self, expr: Expr) -> bool:
        return any(
            self._counts_a_member(ref) or ref.name in self.sizes or self._is_constant_total(ref)
            for ref in self._read_by(expr)
        )

    def _is_constant_total(self, ref: Ref) -> bool:
        return ref.name == TOTAL and TOTAL in self.base.parameters and not self.base.is_total(ref)

    def _whole(self, ref: Ref, index: Loop) -> Expr:
        if self._is_marked(ref):
            return ref
        if self.base.is_count(ref):
            is_summed = ref.name in self.counted and bool(ref.subscripts)
            return Sum(self.at(ref, index), index) if is_summed else ref
        if not self.base.is_total(ref) and ref.name in self.by_stratum:
            return self.at(ref)
        if not self.base.is_total(ref) and ref.name in self.sizes:
            return Sum(self.at(ref, index), index)
        if not (self._counts_a_member(ref) and self._is_ambiguous(ref)):
            return ref
        members = [replace(ref, name=name) for name in self.base.members(ref) or [ref.name]]
        return add(
            *(Sum(self.at(m, index), index) if m.name in self.members else m for m in members)
        )

    def _is_ambiguous(self, ref: Ref) -> bool:
        """Whether the subscripts of a compartment must be written in full to be understood."""
        labels = self.base.dimensions[self.step.dimension].labels
        dimensions = [s.dimension for s in ref.subscripts]
        is_shared = any(not s.variable and s.text.strip("\"'") in labels for s in ref.subscripts)
        return is_shared or len(set(dimensions)) < len(dimensions)

    def _contact(self, expr: Expr) -> Expr:
        """Read sizes in the other stratum, and other parameters in the own one."""
        other = self.indices.other

        def read(ref: Ref) -> Expr:
            if self._is_marked(ref) or not self._varies_by_contact(ref):
                return self._whole(ref, self.indices.inner)
            if self.is_stratified(ref) or (ref.name == TOTAL and self.base.is_total(ref)):
                return self.at(ref, other)
            if self._is_constant_total(ref):
                is_live = self.constant_total_is_everyone and not ref.subscripts
                size = multiply(ref, self.at(Ref(self.step.split), other))
                return self.at(ref, other) if is_live else size
            if ref.name in self.base.variables:
                loops = (self.indices.own, other) if ref.name in self.by_stratum else (other,)
                return self._version(ref, ("contact",), self._contact, loops=loops)
            return add(*(read(replace(ref, name=name)) for name in self.base.members(ref)))

        return map_refs(expr, read)

    def _part_of_variable(self, ref: Ref, is_target: IsTarget, source: str) -> Ref | None:
        """The own stratum's part of a variable that is proportional to a target, if it is."""
        if ref.name not in self.base.variables or self._is_marked(ref):
            return None
        variable = self.base.variables[ref.name]
        passed = dict(zip((loop.variable for loop in variable.loops), ref.subscripts, strict=True))

        def is_inner_target(inner: Ref) -> bool:
            subscripts = (s if s.offset else passed.get(s.variable, s) for s in inner.subscripts)
            return is_target(replace(inner, subscripts=tuple(subscripts)))

        marked = self.proportional(as_formula(variable, self.base), is_inner_target, source)
        if marked is None or marked == ZERO:
            return None
        part = self.mixed(marked, source) if source else self.whole(marked)
        return self._version(ref, ("part", part), lambda _: part, is_part=True)

    def _version(
        self,
        ref: Ref,
        kind: tuple[object, ...],
        rewrite: Callable[[Expr], Expr],
        is_part: bool = False,
        loops: tuple[Loop, ...] = (),
    ) -> Ref:
        """A reference to a new variable, whose formula is `rewrite` of that of the one named."""
        dimension = self.step.dimension
        loops = loops or (self.indices.own,)
        original = self.base.variables[ref.name]
        if dimension in self.own.dimensions.get(ref.name, ()):
            return self.at(ref, loops[-1])
        if ref.name in self.own.dimensions:
            self.refuse(
                f"the variable '{ref.name}'",
                "the rules must read it by stratum, but this file gives it one value",
                f"Write it as `{ref.name}[a in {dimension}]`, or change it in a base.",
                None,
            )
        key = (ref.name, *kind)
        if key not in self._version_names:
            value = rewrite(as_formula(original, self.base))
            name = self._version_names[key] = self.own.claim(f"{ref.name}_by_{dimension}")
            quantity = Quantity(original.loops + loops, value, original.place)
            self.versions[name] = VariableVersion(ref.name, quantity, is_part)
        return Ref(self._version_names[key], (*ref.subscripts, *map(over, loops)), ref.place)


def quotient(above: list[Expr], below: list[Expr]) -> Expr:
    product = multiply(*(factor for each in above for factor in operands(each, "*")))
    return call("/", product, multiply(*below)) if multiply(*below) != ONE else product


def as_formula(quantity: Quantity, definition: Definition) -> Expr:
    """The value of a quantity as one formula of its indices, even if it is written by stratum."""
    entries = quantity.value
    if not isinstance(entries, Entries):
        return quantity.formulas[0]

    def among(index: tuple[int, ...]) -> Expr:
        if len(index) == len(quantity.loops):
            return entries.formulas.get(index, Number(float(entries.numbers[index])))
        loop = quantity.loops[len(index)]
        choices = [among((*index, k)) for k in range(loop.size)]
        return chosen_by(over(loop), choices, definition.dimensions[loop.dimension].labels)

    return among(())
