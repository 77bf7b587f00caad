"""Write out a model's strata, stages, tables and schedules as a `FlatModel`."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import product

import numpy as np

from compartmental.compiler.network import compile_model
from compartmental.compiler.passes.desugaring import desugared
from compartmental.compiler.passes.stages import STAGE, Split, split, spread, stage_loops
from compartmental.errors import CompartmentalError, Problems
from compartmental.expressions.functions import COMPARISONS, SPECTRAL_RADIUS
from compartmental.expressions.parser import Term
from compartmental.expressions.tree import (
    NUMBERS_SUFFIX,
    ONE,
    ZERO,
    Call,
    Expr,
    Loop,
    Number,
    Position,
    Ref,
    Subscript,
    Sum,
    add,
    call,
    is_call,
    map_refs,
    multiply,
    over,
    strata,
    work,
)
from compartmental.plugin.flat import FlatEvent, FlatModel, FlatReaction
from compartmental.spec.definition import (
    TIME,
    Definition,
    Entries,
    Event,
    FormulaTable,
    NumberTable,
    Quantity,
)
from compartmental.spec.model import Model, definition_of
from compartmental.spec.order import followers, tabulated
from compartmental.spec.strata import guard_ends, within_ends
from compartmental.spec.time_tables import as_formula
from compartmental.spec.values import Values

MOST_TERMS = 2_000_000
Index = tuple[int, ...]
Where = dict[str, int]


def flatten(model: Model) -> FlatModel:
    """Write a model out in scalars, for a format that has no strata, stages or tables.

    `S[child]` becomes `S_child`, and its second stage `S_child_stage2`. A total that is read, or
    that has stages, is a variable. Repeats and interventions become events and parameters.

    Args:
        model: Any model.

    Returns:
        The flat model.

    Raises:
        CompartmentalError: If the model has a `move` or `noise`, or is too large.
    """
    return _Flattener(model).flat


def _refuse_chance(definition: Definition) -> None:
    """A flat model has no randomness but that of its reactions."""
    problems = Problems()
    for name, event in definition.events.items():
        if event.moves:
            remedy = "Write the change under `set`, or keep the model as YAML."
            problems.add(f"the `move` of event '{name}' cannot be written out", remedy, event.place)
    for name in (name for name, intensity in definition.noise.items() if intensity != ZERO):
        remedy = "Remove `noise`, which leaves the ODE as it is, or keep the model as YAML."
        place = definition.reactions[name].place
        problems.add(f"the `noise` on reaction '{name}' cannot be written out", remedy, place)
    problems.raise_any()


class _Flattener:
    def __init__(self, model: Model) -> None:
        self.written = written = definition_of(model)
        _refuse_chance(written)
        self.definition = definition = desugared(written)
        self.declared, self.stages = definition.quantities(), stage_loops(definition)
        self.flat = flat = FlatModel(model.name, model.description, until=model.until)
        flat.unit = written.unit
        self.names: dict[tuple[str, tuple[tuple[str, int], ...]], str] = {}
        self.terms = 0
        # Plain names are taken first, so that only the names made here can have to give way.
        for name, quantity in definition.quantities().items():
            if not quantity.loops and written.quantity(name):
                self.name(name, (), ())
        self.quantities()
        for name, reaction in definition.reactions.items():
            self.reaction(name, split(reaction, self.stages, definition.stages.get(name, 0)))
        for name, event in definition.events.items():
            for index, where in strata(event.loops):
                self.event(self.spelled(name, event.loops, index), event, where)
        flat.infected = [each for name in definition.infected for each in self.states(name)]
        flat.continuous = [each for name in written.continuous for each in self.states(name)]
        if written.starts_at_equilibrium:
            counts = map(Number, compile_model(model).initial().tolist())
            flat.compartments = dict(zip(flat.compartments, counts, strict=True))

    def spelled(
        self, name: str, loops: Iterable[Loop | Subscript], index: Index, is_reaction: bool = False
    ) -> str:
        dimensions = self.definition.dimensions
        labels = [
            f"stage{k + 1}" if loop.dimension == STAGE else dimensions[loop.dimension].labels[k]
            for loop, k in zip(loops, index, strict=True)
        ]
        if name.startswith("#"):
            role, _, owner = name[1:].partition(" ")
            name = f"{owner} {role}"
        elif name in self.definition.compartments and not self.written.quantity(name):
            name = name if is_reaction else f"{name} count"
        name = re.sub(r"[ \[.]", "_", name.replace("]", "").replace(NUMBERS_SUFFIX, " number"))
        return "_".join([name, *(re.sub(r"\W+", "_", x.replace("+", "plus")) for x in labels)])

    def name(self, name: str, loops: tuple[Loop | Subscript, ...], index: Index) -> str:
        self.count_terms()
        key = (name, tuple((loop.dimension, k) for loop, k in zip(loops, index, strict=True)))
        if key not in self.names:
            self.names[key] = self.flat.claim(self.spelled(name, loops, index))
        return self.names[key]

    def named(self, ref: Ref, where: Where) -> str:
        index = tuple(subscript.position(where) for subscript in ref.subscripts)
        return self.name(ref.name, ref.subscripts, index)

    def count_terms(self, terms: int = 1) -> None:
        self.terms += terms
        if self.terms > MOST_TERMS:
            raise CompartmentalError(
                f"written out without strata, '{self.flat.name}' has over {MOST_TERMS:,} terms",
                "Use fewer strata or stages, or keep the model as YAML.",
            )

    def axes(self, name: str) -> tuple[Loop, ...]:
        stage = (self.stages[name],) if name in self.stages else ()
        return self.declared[name].loops + stage

    def states(self, name: str, fixed: Iterable[tuple[str, int]] = ()) -> list[str]:
        """A compartment's states, at the given positions of some of its dimensions."""
        loops = self.axes(name)
        choices = [list(range(loop.size)) for loop in loops]
        dimensions = [loop.dimension for loop in loops]
        for dimension, position in fixed:
            axis = dimensions.index(dimension)
            choices[axis], dimensions[axis] = [position], ""
        return [self.name(name, loops, index) for index in product(*choices)]

    def formula(self, expr: Expr, where: Where) -> Expr:
        return self.scalar(guard_ends(expr, self.definition.dimensions), where)

    def scalar(self, expr: Expr, where: Where) -> Expr:
        self.count_terms()
        if isinstance(expr, Ref):
            return expr if expr.name == TIME else self.reference(expr, where)
        if isinstance(expr, Position):
            return Number(float(expr.subscript.unwrapped(where)))
        if isinstance(expr, Sum):
            places = (where | {expr.loop.variable: k} for k in range(expr.loop.size))
            return add(*(self.scalar(expr.body, place) for place in places))
        if not isinstance(expr, Call):
            return Number(expr.value) if isinstance(expr, Number) else expr  # no longer a date
        parts = tuple(self.scalar(argument, where) for argument in expr.arguments)
        if expr.function == "if" and isinstance(parts[0], Number):
            return parts[1] if parts[0].value else parts[2]
        result = Call(expr.function, parts)
        if expr.function in COMPARISONS and all(isinstance(part, Number) for part in parts):
            return Number(FlatModel.value(result, {}))
        return result

    def reference(self, ref: Ref, where: Where) -> Ref:
        definition, flat = self.definition, self.flat
        name = self.named(ref, where)
        is_sum = definition.is_total(ref) or len(ref.subscripts) < len(self.axes(ref.name))
        if is_sum and name not in flat.variables:
            fixed = [(s.dimension, s.position(where)) for s in ref.subscripts]
            members = (self.states(member, fixed) for member in definition.members(ref))
            flat.variables[name] = add(*(Ref(state) for own in members for state in own))
        return Ref(name)

    def value(self, quantity: Quantity, index: Index, where: Where) -> Expr:
        value = quantity.value
        if isinstance(value, NumberTable):
            times, column = (
                tuple(map(Number, each.tolist())) for each in (value.times, value.values.T[index])
            )
            return as_formula(FormulaTable(times, (column,), value.interpolate), (), ())
        if is_call(value, SPECTRAL_RADIUS):
            return Number(float(Values.constants(self.definition).of(value)[0]))
        if isinstance(value, Entries):
            value = value.formulas.get(index, Number(float(value.numbers[index])))
        return self.formula(value, where)

    def quantities(self) -> None:
        definition, flat = self.definition, self.flat
        held = definition.parameters_set_by(*definition.events.values())
        moving = {*definition.variables, *tabulated(definition), *followers(definition, held)}
        for name, quantity in definition.quantities().items():
            section = flat.variables if name in moving else flat.parameters
            for index, where in strata(quantity.loops):
                value = self.value(quantity, index, where)
                if name not in definition.compartments:
                    section[self.name(name, quantity.loops, index)] = value
                    continue
                states = self.states(name, zip(quantity.dimensions, index, strict=True))
                shares = definition.stage_shares.get(name)
                own = np.eye(1, len(states))[0] if shares is None else shares[index]
                for state, share in zip(states, own.tolist(), strict=True):
                    flat.compartments[state] = multiply(Number(share), value)
                self.reference(Ref(name, tuple(map(over, quantity.loops))), where)

    def side(self, terms: Iterable[Term], where: Where) -> dict[str, float]:
        counts: dict[str, float] = {}
        for term in terms:
            name = self.named(term.compartment, where)
            counts[name] = counts.get(name, 0.0) + term.count
        return counts

    def reaction(self, name: str, staged: Split) -> None:
        reaction, waiting = staged.reaction, staged.waiting
        exists = within_ends(reaction.compartments, self.definition.dimensions, ONE)
        for index, where in strata(reaction.loops):
            test = self.formula(reaction.filter or ONE, where)
            if ZERO in (self.scalar(exists, where), test):
                continue
            sides = self.side(reaction.reactants, where), self.side(reaction.products, where)
            if waiting and where[(stage := waiting.subscripts[-1]).variable] < staged.last:
                onward = where | {stage.variable: where[stage.variable] + 1}
                sides = {self.named(waiting, where): 1.0}, {self.named(waiting, onward): 1.0}
            own = self.flat.claim(self.spelled(name, reaction.loops, index, is_reaction=True))
            rate = self.formula(reaction.rate, where)
            rate = rate if isinstance(test, Number) else call("if", test, rate, ZERO)
            self.flat.reactions[own] = FlatReaction(*sides, rate)

    def event(self, name: str, event: Event, where: Where) -> None:
        flat, changes = self.flat, self.changes(name, event, where)
        times = [self.formula(time, where) for time in event.at]
        if event.once and len(times) > 1:
            times = [call("min", *times)]
        tests: list[Expr] = [call(">=", Ref(TIME), time) for time in times]
        if event.when is not None:
            tests = [self.formula(event.when, where)]
            if event.once:
                done = flat.claim(f"{name}_done")
                flat.parameters[done], changes[done] = ZERO, ONE
                tests = [call("and", tests[0], call("==", Ref(done), ZERO))]
        for number, test in enumerate(tests, 1):
            own = flat.claim(f"{name}_{number}" if len(tests) > 1 else name)
            flags = event.at_start, event.snapshot, event.recheck
            flat.events[own] = FlatEvent(test, dict(changes), *flags)
            if event.every is not None:
                self.repeat(own, event, times[number - 1], where)

    def repeat(self, name: str, event: Event, first: Expr, where: Where) -> None:
        """The event counts its firings, and is next due that many periods after the first."""
        assert event.every is not None
        if event.months:
            raise CompartmentalError(
                f"event '{name}' repeats by calendar months, which a flat model cannot hold",
                "List its dates under `at`, or give `every` in days.",
                event.place,
            )
        flat, done = self.flat, Ref(self.flat.claim(f"{name}_done"))
        wait = call("if", done, multiply(done, self.formula(event.every, where)), ZERO)
        test = call(">=", Ref(TIME), due := add(first, wait))
        if event.until is not None:
            last = multiply(self.formula(event.until, where), Number(1 + 1e-12))
            test = call("and", test, call("<=", due, last))
        flat.parameters[done.name] = ZERO
        flat.events[name].when = test
        flat.events[name].changes[done.name] = add(done, ONE)

    def changes(self, name: str, event: Event, where: Where) -> dict[str, Expr]:
        changes: dict[str, Expr] = {}
        for assignment in event.assignments:
            target, value, loops = assignment.target, assignment.value, assignment.loops
            if target.name in self.stages:
                loops += (self.stages[target.name],)
                target, value = spread(target, value, loops[-1])
            for _, inner in strata(loops):
                changes[self.named(target, where | inner)] = self.formula(value, where | inner)
        return changes | self.following(name, event, changes)

    def following(self, name: str, event: Event, changes: dict[str, Expr]) -> dict[str, Expr]:
        """New values for the parameters that follow this event's, but that other events set."""
        definition, new, found = self.definition, dict(changes), {}
        following = followers(definition, definition.parameters_set_by(event))
        held = definition.parameters_set_by(*definition.events.values()).intersection(following)
        if held and event.snapshot:
            raise CompartmentalError(
                f"event '{name}' has `snapshot`, and '{min(held)}' both follows it and is set by "
                "another event; that cannot be written out",
                "Set the parameter in this event too.",
                event.place,
            )
        for follower in following if held else ():
            quantity = definition.parameters[follower]
            for index, where in strata(quantity.loops):
                own = self.name(follower, quantity.loops, index)
                value = self.value(quantity, index, where)
                new[own] = map_refs(value, lambda read: self.after(read.name, new))
                if follower in held:
                    found[own] = new[own]
        return found

    def after(self, name: str, new: dict[str, Expr]) -> Expr:
        self.count_terms(work(new.get(name, ZERO)))
        return new.get(name, Ref(name))
