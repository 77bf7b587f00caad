"""Stratify reactions."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from compartmental.expressions.parser import Term
from compartmental.expressions.printer import text
from compartmental.expressions.tree import Expr, Loop, Ref, Sum, is_call, operands, refs, walk
from compartmental.spec.connections import connected_compartments
from compartmental.spec.definition import Reaction
from compartmental.spec.expansion import group_index
from compartmental.spec.order import formulas_behind
from compartmental.spec.stratify.formulas import StratumFormulas, quotient

_REPLACE = "Write this rule by stratum under `reactions`, in the file that has `stratify`."


@contextmanager
def within_group(formulas: StratumFormulas, loops: tuple[Loop, ...]) -> Iterator[str]:
    """Treat an index over a group as a stratified compartment, if all its members are.

    It yields the name of the index if only some of the members are, and otherwise "".
    """
    index = group_index(loops, formulas.base)
    group = set(formulas.base.group(index.dimension)) if index else set()
    before = formulas.members
    if index and group <= formulas.step.members:
        formulas.members = before | {index.variable}
    try:
        is_mixed = group & formulas.step.members and group - formulas.step.members
        yield index.variable if index and is_mixed else ""
    finally:
        formulas.members = before


def has_copies(formulas: StratumFormulas, reaction: Reaction) -> bool:
    """Whether a reaction gets a copy in each stratum."""
    with within_group(formulas, reaction.loops):
        return any(ref.name in formulas.members for ref in _changed(reaction))


def stratify_reaction(formulas: StratumFormulas, name: str, reaction: Reaction) -> Reaction:
    refuse = partial(formulas.refuse, f"reaction '{name}'", place=reaction.place)
    with within_group(formulas, reaction.loops) as mixed_index:
        is_copied = has_copies(formulas, reaction)
        if mixed_index and any(ref.name == mixed_index for ref in reaction.compartments):
            uses = sum(ref.name == mixed_index for ref in refs(reaction.rate))
            named = (ref.subscripts for ref in reaction.compartments if ref.name == mixed_index)
            is_clear = all(len({s.dimension for s in each}) == len(each) for each in named)
            is_plain = (
                is_clear
                and uses == 1
                and not (is_copied or formulas.reads_by_stratum(reaction.rate))
            )
            if not (
                is_plain and formulas.proportional(reaction.rate, lambda r: r.name == mixed_index)
            ):
                refuse(
                    f"only some of the compartments that '{mixed_index}' stands for gain it",
                    _REPLACE,
                )
        reactants, products = _without_catalysts(formulas, name, reaction)
        if not is_copied:
            rate = _shared_rate(formulas, name, reaction)
            return replace(reaction, reactants=reactants, products=products, rate=rate)
        sources = [term for term in reactants if term.compartment.name in formulas.members]
        if several := [term for term in sources if term.count > 1]:
            refuse(f"it takes several individuals from {text(several[0].compartment)}", _REPLACE)
        if len(sources) > 2 or (len(sources) == 2 and formulas.step.mixing):
            refuse("it takes individuals from several compartments at once", _REPLACE)
        loops = [formulas.indices.own, formulas.indices.inner][: max(len(sources), 1)]
        index_of = dict(zip(sources, loops, strict=False))

        def copied(term: Term, loop: Loop | None = None) -> Term:
            if term.compartment.name not in formulas.members:
                return term
            return replace(term, compartment=formulas.at(term.compartment, loop))

        if sources:
            rate = _outflow(formulas, name, reaction, sources[0].compartment)
        else:
            rate = _inflow(formulas, name, reaction)
        for term in sources[1:]:
            partner = term.compartment
            rate = quotient([rate, formulas.at(partner, loops[1])], [formulas.whole(partner)])
        return replace(
            reaction,
            loops=(*reaction.loops, *loops),
            reactants=tuple(copied(term, index_of.get(term)) for term in reactants),
            products=tuple(map(copied, products)),
            rate=rate,
            filter=reaction.filter and formulas.whole(reaction.filter),
        )


def _changed(reaction: Reaction) -> list[Ref]:
    """What a reaction changes, or for one that is only counted, what it takes and returns."""
    return list(reaction.net_changes) or reaction.compartments


def _without_catalysts(
    formulas: StratumFormulas, name: str, reaction: Reaction
) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """The two sides, with `S + I -> 2 I` as `S -> I`: the I that infects may be in any stratum."""
    net = reaction.net_changes
    sides = reaction.reactants, reaction.products
    taken, made = ({term.compartment for term in side} for side in sides)
    catalysts = {ref for ref in taken & made if ref.name in formulas.members} if net else set()
    read = {
        ref.name for each in formulas_behind(formulas.base, [reaction.rate]) for ref in refs(each)
    }
    for ref in (ref for ref in catalysts if ref.name not in read):
        reason = f"it needs {text(ref)} to be there, but its rate does not read it"
        formulas.refuse(f"reaction '{name}'", reason, _REPLACE, reaction.place)
    reactants, products = ([t for t in side if t.compartment not in catalysts] for side in sides)
    reactants += [Term(-n, ref) for ref, n in net.items() if ref in catalysts and n < 0]
    products += [Term(n, ref) for ref, n in net.items() if ref in catalysts and n > 0]
    for ref in (ref for ref, n in net.items() if n < -1 and ref.name in formulas.members):
        reactants = [term for term in reactants if term.compartment != ref] + [Term(-net[ref], ref)]
    return tuple(reactants), tuple(products)


def _outflow(formulas: StratumFormulas, name: str, reaction: Reaction, source: Ref) -> Expr:
    """The rate in the own stratum of a reaction that takes from `source`."""
    products = [term.compartment for term in reaction.products]

    def is_source(ref: Ref) -> bool:
        return ref.name == source.name and _positions(ref) == _positions(source)

    def is_product(ref: Ref) -> bool:
        return ref in products and formulas.is_stratified(ref)

    if marked := formulas.proportional(reaction.rate, is_source, source.name, is_product):
        return formulas.mixed(marked, source.name)
    if formulas.is_mixed(reaction.rate, source.name):
        formulas.refuse(
            f"reaction '{name}'",
            f"`mixing` needs a rate that is {text(source)} times a rate per head",
            _REPLACE,
            reaction.place,
        )
    return quotient([formulas.whole(reaction.rate), formulas.at(source)], [formulas.whole(source)])


def _positions(ref: Ref) -> list[tuple[object, ...]]:
    """The stratum that a reference means, however its subscripts are spelled."""
    return [(s.variable, s.offset, s.column) for s in ref.subscripts]


def _inflow(formulas: StratumFormulas, name: str, reaction: Reaction) -> Expr:
    """The rate in the own stratum of a reaction that takes from no stratified compartment."""
    base = formulas.base
    rate = reaction.rate
    made = connected_compartments(base, [term.compartment.name for term in reaction.products])
    driving = {member for ref in formulas.drivers(rate) for member in base.members(ref)}
    is_shed = bool(driving) and driving.isdisjoint(made)
    if formulas.step.is_partial or is_shed:
        return formulas.whole(formulas.divided(rate, formulas.step.entry))
    is_net = any(is_call(node, "neg") and any(formulas.drivers(node)) for node in walk(rate))
    if is_net and formulas.reads_by_stratum(rate) and is_call(rate, "+", "neg"):
        formulas.refuse(
            f"reaction '{name}'",
            "its rate is a net rate, which does not say who leaves",
            "Write what adds people and what removes them as separate reactions.",
            reaction.place,
        )
    return quotient([*operands(formulas.whole(rate), "*"), formulas.share(formulas.step.entry)], [])


def _shared_rate(formulas: StratumFormulas, name: str, reaction: Reaction) -> Expr:
    """The rate of a reaction that changes no stratified compartment, and so has no copies."""
    total = total_over_strata(formulas, reaction.rate)
    if total is None or formulas.reads_by_stratum(reaction.filter):
        formulas.refuse(
            f"reaction '{name}'",
            "it reads a parameter that differs between strata, but it acts in none of them",
            _REPLACE,
            reaction.place,
        )
    return total


def total_over_strata(formulas: StratumFormulas, expr: Expr) -> Expr | None:
    """One value for all strata, or None if the formula does not say which stratum to read."""
    if not formulas.reads_by_stratum(expr):
        return formulas.whole(expr)
    marked = formulas.proportional(expr, formulas.is_stratified)
    return marked and Sum(formulas.whole(marked), formulas.indices.own)
