"""Erlang waiting times: a staged compartment has one more axis, as have its exits."""

from __future__ import annotations

from dataclasses import dataclass, replace

from compartmental.expressions.parser import Term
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
    multiply,
    negate,
    over,
    part_of,
)
from compartmental.spec.definition import Definition, Reaction
from compartmental.spec.stages import stage_counts

STAGE = "#stage"


@dataclass(frozen=True)
class Split:
    """A reaction with a loop over the stages of each staged compartment that it takes from."""

    reaction: Reaction
    waiting: Ref | None = None
    """For a reaction that has stages, its source."""
    last: int = 0
    """The index of its last stage. From an earlier stage, people only go on to the next."""


def stage_loops(definition: Definition) -> dict[str, Loop]:
    """For each compartment with stages, the loop over them."""
    counts = stage_counts(definition)
    return {name: Loop(f"{STAGE} {name}", STAGE, count) for name, count in counts.items()}


def split(reaction: Reaction, stages: dict[str, Loop], count: int) -> Split:
    """Give a reaction a loop over the stages of each staged compartment that it takes from.

    Newcomers enter the first stage, and whoever moves within a compartment keeps their stage.
    `count` is the number of stages that the model gives this reaction, or 0.
    """
    loops = reaction.loops
    rate = reaction.rate
    waiting = None
    reactants = []
    products = list(reaction.products)
    kept: list[Term] = []
    for term in reaction.reactants:
        ref = term.compartment
        if ref.name not in stages:
            reactants.append(term)
            continue
        loop = stages[ref.name]
        loops = (*loops, loop)
        staged = _at(ref, over(loop))
        reactants.append(Term(1.0, staged))
        rate = part_of(rate, ref, staged)
        if count and ref == reaction.source:
            rate = multiply(Number(float(count)), rate)
            waiting = staged
        same = [k for k, made in enumerate(products) if made.compartment.name == ref.name]
        if same:
            k = next((k for k in same if products[k].compartment == ref), same[0])
            kept.append(Term(1.0, _at(products[k].compartment, over(loop))))
            products[k] = replace(products[k], count=products[k].count - 1)
    for term in products:
        ref = term.compartment
        if term.count:
            kept.append(Term(term.count, _at(ref, _stage(0)) if ref.name in stages else ref))
    sides = tuple(reactants), tuple(kept)
    return Split(Reaction(loops, *sides, rate, reaction.place, reaction.filter), waiting, count - 1)


def spread(target: Ref, value: Expr, loop: Loop) -> tuple[Ref, Expr]:
    """Set a staged compartment's total: a rise goes to the first stage, and a fall empties the
    earliest stages first."""
    other = replace(loop, variable=f"{STAGE} later")
    is_later = call(">", Position(over(other)), Position(over(loop)))
    later = Sum(call("if", is_later, _at(target, over(other)), ZERO), other)
    left = add(value, negate(later))
    own = _at(target, over(loop))
    room = call("max", left, ZERO)
    is_first = call("==", Position(over(loop)), ZERO)
    # A negative total stays negative in the first stage, where it is caught like any other.
    first = call("if", call("<", value, ZERO), value, room)
    return own, call("if", is_first, first, call("min", own, room))


def _stage(number: int) -> Subscript:
    return Subscript("", STAGE, offset=number)


def _at(ref: Ref, stage: Subscript) -> Ref:
    return replace(ref, subscripts=(*ref.subscripts, stage))
