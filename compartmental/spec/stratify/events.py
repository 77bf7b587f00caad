"""Stratify events and interventions."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

from compartmental.expressions.tree import (
    ZERO,
    Expr,
    Loop,
    Ref,
    add,
    is_call,
    multiply,
    operands,
    over,
    refs,
)
from compartmental.spec.definition import Assignment, Event, Intervention, Move, Quantity
from compartmental.spec.formulas import formulas_in, map_formulas
from compartmental.spec.stratify.formulas import StratumFormulas
from compartmental.spec.stratify.quantities import part_of_size
from compartmental.spec.stratify.reactions import total_over_strata, within_group

_REPLACE = "Write it by stratum in the file that has `stratify`."


@dataclass
class Arrivals:
    """Compartments that hold newcomers for an instant, until a second event gives each a stratum.

    That event moves a share to each stratum. This divides any number exactly on a deterministic
    backend, and is a multinomial draw on one that counts individuals.
    """

    compartments: dict[str, Quantity] = field(default_factory=dict)
    sources: dict[str, str] = field(default_factory=dict)
    """For those that a move fills from another compartment, that one. They share its strata."""
    infected: list[str] = field(default_factory=list)
    """Those whose people are cases already, so that the second event does not count them again."""


class EventStratifier:
    """Rewrites one event. `events` gives the result, followed by any that place its newcomers."""

    def __init__(
        self, formulas: StratumFormulas, name: str, sizes: set[str], arrivals: Arrivals
    ) -> None:
        self.formulas = formulas
        self.name = name
        self.sizes = sizes
        self.arrivals = arrivals
        self.event = event = formulas.base.events[name]
        self.refuse = partial(formulas.refuse, f"event '{name}'", place=event.place)
        timing = replace(event, assignments=(), moves=())
        self.has_own_times = formulas.reads_by_stratum(*formulas_in(timing))
        self.timing = map_formulas(timing, formulas.whole)
        self.has_copies = self.has_own_times
        self.placements: dict[str, Event] = {}

    def events(self) -> dict[str, Event]:
        event = self.event
        with within_group(self.formulas, event.loops) as mixed_index:
            amounts = tuple((move.share, move.count) for move in event.moves)
            read = {
                ref.name for each in formulas_in((event.assignments, amounts)) for ref in refs(each)
            }
            ends = {name for move in event.moves for name in move.names}
            is_plain = not (
                self.has_own_times or self.formulas.reads_by_stratum(*formulas_in(amounts))
            )
            if mixed_index in read or (mixed_index and mixed_index in ends and not is_plain):
                self.refuse(
                    f"only some of the compartments that '{mixed_index}' stands for gain it",
                    _REPLACE,
                )
            moves = tuple(map(self._move, event.moves))
            assignments = tuple(new for each in event.assignments for new in self._set(each))
        loops = (*event.loops, self.formulas.indices.own) if self.has_copies else event.loops
        changed = replace(self.timing, loops=loops, assignments=assignments, moves=moves)
        return {self.name: changed} | self.placements

    def _move(self, move: Move) -> Move:
        formulas = self.formulas
        source, target = (
            formulas.at(end) if end and formulas.is_stratified(end) else end
            for end in (move.source, move.target)
        )
        from_stratum = source != move.source
        if not from_stratum and target == move.target:
            if self.has_own_times or formulas.reads_by_stratum(move.share, move.count):
                self.refuse("it differs between strata, but moves people who have none", _REPLACE)
            return map_formulas(move, formulas.whole)
        if move.share is not None:
            self.has_copies = True
            share = formulas.whole(move.share)
            if not from_stratum:
                share = multiply(share, formulas.share(formulas.step.entry))
            return replace(move, source=source, target=target, share=share)
        assert move.count is not None
        read = {ref.name for ref in refs(move.count)}
        if read & (formulas.by_stratum | formulas.sizes):
            self.has_copies = True
            what = f"event '{self.name}'"
            count = part_of_size(formulas, move.count, self.sizes, what, self.event.place)
            return replace(move, source=source, target=target, count=count)
        if self.has_own_times:
            self.refuse(
                "its times differ between strata, but its `count` is for them all", _REPLACE
            )
        count = formulas.whole(move.count)
        if from_stratum:
            return replace(move, count=count)  # one draw from all the strata
        assert move.target is not None
        if not self._can_hold(move.target):
            self.has_copies = True
            count = multiply(count, formulas.share(formulas.step.entry))
            return replace(move, target=target, count=count)
        is_case = move.names[0] in formulas.base.infected
        holding = self._holding(move.target, (), is_case)
        if move.source:
            self.arrivals.sources[holding.name] = move.source.name
        return replace(move, target=holding, count=count)

    def _set(self, each: Assignment) -> list[Assignment]:
        formulas = self.formulas
        target = each.target
        if target.name in formulas.by_stratum:
            return [self._by_stratum(each, each.value)]
        if not formulas.is_stratified(target):
            total = total_over_strata(formulas, each.value)
            is_parameter = target.name in formulas.base.parameters
            if (
                total is None
                or self.has_own_times
                or (is_parameter and formulas.reads_by_stratum(each.value))
            ):
                self.refuse(
                    f"it differs between strata, but '{target.name}' has one value",
                    f"Give '{target.name}' the dimension too, or write the event by stratum.",
                )
            return [replace(each, value=total)]
        terms = operands(each.value, "+")
        added = [term for term in terms if term != ZERO and self._is_fixed(term)]
        changes = (term for other in self.event.assignments for term in operands(other.value, "+"))
        is_transfer = any(is_call(term, "neg") and self._is_fixed(term) for term in changes)
        if is_transfer or not added or self.has_copies or not self._can_hold(target):
            return [self._by_stratum(each, formulas.divided(each.value, formulas.step.entry, True))]
        rest = add(*(term for term in terms if term not in added))
        holding = self._holding(target, each.loops, target.name in formulas.base.infected)
        newcomers = Assignment(holding, each.loops, formulas.whole(add(*added)))
        if rest == target:
            return [newcomers]
        return [
            self._by_stratum(each, formulas.divided(rest, formulas.step.entry, True)),
            newcomers,
        ]

    def _is_fixed(self, term: Expr) -> bool:
        """Whether a term of a new count is one number of people, whatever their strata."""
        return not any(self.formulas.drivers(term)) and not self.formulas.reads_by_stratum(term)

    def _by_stratum(self, each: Assignment, value: Expr) -> Assignment:
        formulas = self.formulas
        loops = each.loops if self.has_copies else (*each.loops, formulas.indices.own)
        return Assignment(formulas.at(each.target), loops, formulas.whole(value))

    def _can_hold(self, target: Ref) -> bool:
        """Whether newcomers to a compartment can pass through one of `Arrivals`."""
        base = self.formulas.base
        dimensions = [base.dimensions[loop.dimension] for loop in self.event.loops]
        is_counted = target.name in base.compartments and target.name not in base.continuous
        return is_counted and not any(each.group or each.table for each in dimensions)

    def _holding(self, target: Ref, inner: tuple[Loop, ...], is_case: bool) -> Ref:
        """Add a compartment of `Arrivals`, and the event that moves its people on to `target`."""
        formulas = self.formulas
        named = self.event.loops + inner
        # A move may leave out dimensions, in which each individual keeps their stratum.
        given = {s.dimension: s for s in target.subscripts}
        axes = formulas.base.compartments[target.name].loops
        kept = tuple(loop for loop in axes if loop.dimension not in given)
        if kept:
            target = replace(
                target, subscripts=tuple(given.get(x.dimension, over(x)) for x in axes)
            )
        loops = named + kept
        name = formulas.own.claim(f"{target.name}_arriving")
        self.arrivals.compartments[name] = Quantity(loops, ZERO, self.event.place)
        if is_case:
            self.arrivals.infected.append(name)
        holding = Ref(name, tuple(map(over, loops)))
        move = Move(holding, formulas.at(target), share=formulas.share(formulas.step.entry))
        self.placements[formulas.own.claim(f"{self.name}_{target.name}")] = replace(
            self.timing,
            loops=(*loops, formulas.indices.own),
            moves=(move,),
            once=False,
            snapshot=False,
            recheck=False,
        )
        return Ref(name, tuple(map(over, named)))


def stratify_intervention(formulas: StratumFormulas, name: str) -> Intervention:
    measure = formulas.base.interventions[name]
    timing = replace(measure, scales=())
    has_copies = formulas.reads_by_stratum(*formulas_in(timing))
    index = formulas.indices.own
    scales = []
    for each in measure.scales:
        target = each.target
        if target.name in formulas.by_stratum | formulas.sizes:
            loops = each.loops if has_copies else (*each.loops, index)
            each = Assignment(formulas.at(target), loops, each.value)
        elif has_copies or formulas.reads_by_stratum(each.value):
            formulas.refuse(
                f"intervention '{name}'",
                f"it differs between strata, but this file gives '{target.name}' one value",
                f"Write `{target.name}[{formulas.step.dimension}]` as its key.",
                measure.place,
            )
        scales.append(replace(each, value=formulas.whole(each.value)))
    loops = (*measure.loops, index) if has_copies else measure.loops
    return replace(map_formulas(timing, formulas.whole), loops=loops, scales=tuple(scales))
