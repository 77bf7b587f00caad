"""A model's differential equations and noise, derived from its rules, for people to read."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

from compartmental.expressions.tree import (
    ZERO,
    Expr,
    Loop,
    Number,
    Position,
    Ref,
    Subscript,
    Sum,
    add,
    call,
    map_children,
    map_subscripts,
    multiply,
    negate,
    operands,
    over,
    part_of,
    transform,
)
from compartmental.expressions.typesetting import LATEX, Notation, Typesetter
from compartmental.spec.definition import Definition, Entries, NumberTable, Reaction
from compartmental.spec.expansion import expanded
from compartmental.spec.prose import equation_notes, last_stage, leaving, timeline
from compartmental.spec.strata import within_ends, without_known_conditions

Renaming = dict[str, tuple[str, int]]


@dataclass(frozen=True)
class Equation:
    left: Ref
    right: Expr
    is_derivative: bool


def equations(definition: Definition) -> list[Equation]:
    """One for each compartment, then one for each variable that has a single formula."""
    flows: dict[str, list[tuple[Ref, float, Reaction]]] = {n: [] for n in definition.compartments}
    for reaction in _flows(definition):
        for ref, change in reaction.net_changes.items():
            flows[ref.name].append((ref, change, reaction))
    found = []
    for name, terms in flows.items():
        loops = _own_loops(definition.compartments[name].loops, [ref for ref, _, _ in terms])
        right = [_times(change, _flow(ref, r, loops, definition)) for ref, change, r in terms]
        found.append(Equation(Ref(name, tuple(map(over, loops))), add(*right), True))
    for name, quantity in definition.variables.items():
        if not isinstance(quantity.value, Entries | NumberTable):
            left = Ref(name, tuple(map(over, quantity.loops)))
            found.append(Equation(left, transform(quantity.value, without_known_conditions), False))
    return found


def covariance(definition: Definition) -> dict[tuple[Ref, Ref], Expr]:
    """The noise per unit time: the sum over reactions of rate * change * change."""
    order = list(definition.compartments)
    terms = dict[tuple[Ref, Ref], list[Expr]]()
    for reaction in _flows(definition):
        changes = sorted(reaction.net_changes.items(), key=lambda item: order.index(item[0].name))
        for (first, a), (second, b) in combinations_with_replacement(changes, 2):
            terms.setdefault((first, second), []).append(_times(a * b, reaction.rate))
    pairs = sorted(terms, key=lambda pair: [order.index(ref.name) for ref in pair])
    return {pair: add(*terms[pair]) for pair in pairs}


def typeset(definition: Definition, notation: Notation) -> list[tuple[str, str]]:
    """The two sides of each equation."""
    write = Typesetter(notation)
    d = notation.word("d")
    by_time = write.row(d, notation.letter("t"))
    return [
        (
            notation.fraction.format(write.row(d, write(each.left)), by_time)
            if each.is_derivative
            else write(each.left),
            write(each.right),
        )
        for each in equations(definition)
    ]


def equations_latex(definition: Definition) -> str:
    lines = [f"{left} &= {right}" for left, right in typeset(definition, LATEX)]
    lines += ["&" + LATEX.word(note) for note in equation_notes(definition) + timeline(definition)]
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def _flows(definition: Definition) -> Iterator[Reaction]:
    """Each reaction with the rate at which it moves individuals from one compartment to another."""
    definition = expanded(definition)
    for name, reaction in definition.reactions.items():
        rate = reaction.rate
        count = definition.stages.get(name, 1)
        if count > 1 and (source := reaction.source):
            if definition.chosen_stages(name).is_erlang:
                last = replace(source, name=last_stage(source.name, count))
                rate = _times(count, part_of(rate, source, last))
            else:
                rate = part_of(rate, source, replace(source, name=leaving(source.name)))
        if reaction.filter is not None:
            rate = call("if", reaction.filter, rate, ZERO)
        yield replace(reaction, rate=transform(rate, without_known_conditions))


def _times(count: float, rate: Expr) -> Expr:
    scaled = multiply(Number(float(abs(count))), *operands(rate, "*"))
    return negate(scaled) if count < 0 else scaled


def _own_loops(loops: tuple[Loop, ...], uses: list[Ref]) -> tuple[Loop, ...]:
    """A compartment's loops, under the names that its reactions give them where they can."""
    for ref in uses:
        names = [s.variable for s in ref.subscripts]
        if (
            all(names)
            and not any(s.column for s in ref.subscripts)
            and len(set(names)) == len(names)
        ):
            return tuple(replace(loop, variable=n) for loop, n in zip(loops, names, strict=True))
    return loops


def _flow(ref: Ref, reaction: Reaction, loops: tuple[Loop, ...], definition: Definition) -> Expr:
    """A reaction's rate, added up over all its strata that change the stratum `loops` of `ref`."""
    taken = {loop.variable for loop in loops}
    renaming: Renaming = {}
    conditions: list[Expr] = []
    for s, loop in zip(ref.subscripts, loops, strict=True):
        if s.variable and not s.column and s.variable not in renaming:
            renaming[s.variable] = (loop.variable, -s.offset)
        elif not s.column:
            conditions.append(call("==", Position(over(loop)), Position(_shifted(s, renaming))))
    rate = reaction.rate
    for loop in reaction.loops:
        if loop.variable not in renaming:
            rate = Sum(_in_matching_rows(rate, loop, ref, loops), loop)
    rate = _rename(rate, renaming, taken)
    seen = [s for each in reaction.compartments for s in each.subscripts if s.variable in renaming]
    shifted = Ref("", tuple(_shifted(s, renaming) for s in seen))
    rate = within_ends([shifted], definition.dimensions, rate)
    for condition in conditions:
        rate = call("if", condition, rate, ZERO)
    return rate


def _in_matching_rows(rate: Expr, rows: Loop, ref: Ref, loops: tuple[Loop, ...]) -> Expr:
    """The rate in those rows whose cells make `ref` the stratum `loops`, and 0 in the others."""
    for s, loop in zip(ref.subscripts, loops, strict=True):
        if s.column and s.variable == rows.variable:
            # It has no variable, so that renaming the reaction's indices leaves it alone.
            own = Position(replace(over(loop), variable=""))
            rate = call("if", call("==", Position(s), own), rate, ZERO)
    return rate


def _shifted(s: Subscript, renaming: Renaming) -> Subscript:
    if s.variable not in renaming:
        return s
    variable = renaming[s.variable][0]
    offset = s.offset + renaming[s.variable][1]
    shift = f" {'+' if offset > 0 else '-'} {abs(offset)}" if offset else ""
    if s.column:
        shift = s.text[s.text.index(".") :]
    return replace(s, text=variable + shift, variable=variable, offset=offset)


def _rename(expr: Expr, renaming: Renaming, taken: set[str]) -> Expr:
    if isinstance(expr, Ref | Position):
        return map_subscripts(expr, lambda s: _shifted(s, renaming))
    if isinstance(expr, Sum):
        fresh = expr.loop.variable
        while fresh in taken:
            fresh += "′"
        inner = renaming | {expr.loop.variable: (fresh, 0)}
        return Sum(_rename(expr.body, inner, taken | {fresh}), replace(expr.loop, variable=fresh))
    return map_children(expr, lambda child: _rename(child, renaming, taken))
