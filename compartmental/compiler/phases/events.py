"""The phases of a timed event: one computes its new values, and one applies them.

Both run for all strata of the event at once. A block of flags says which strata are due.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

from compartmental.compiler.passes.lowering import LoweredEvent, LoweredMove
from compartmental.compiler.phases.instructions import (
    Layout,
    Nest,
    NoGradient,
    Phase,
    assignments,
    read_by,
    requirement,
)
from compartmental.compiler.phases.rates import Rates
from compartmental.compiler.program import Kind, Statement
from compartmental.expressions.tree import (
    ZERO,
    Expr,
    Number,
    Ref,
    Subscript,
    Sum,
    add,
    call,
    multiply,
    negate,
    over,
)

_ROUNDING = 1e-9


@dataclass
class EventPhases:
    """What one event of the model file does."""

    event: LoweredEvent
    due: str
    """The block of flags. The second phase clears it."""
    compute: Phase
    apply: Phase
    fires_together: bool
    """Whether the strata that are due at one instant can fire in one pass."""


def event_phases(
    each: LoweredEvent, rates: Rates, layout: Layout, varied: Collection[str]
) -> EventPhases:
    """Write an event as instructions that do what `native.fire_events` does with real counts."""
    if each.test:
        raise NoGradient(f"{each.title} is triggered by a condition")
    if each.rows or any(move.move.pool != 1 for move in each.moves):
        raise NoGradient(f"{each.title} follows the rows of a table, or draws from a group")
    loops = each.event.loops
    due = layout.add(f"#due {each.name}", loops, kind=Kind.SETTING)
    new_values = [name for name, _ in each.writes] + [move.amount for move in each.moves]
    compute = rates.computing(new_values)
    continuous = rates.structure.definition.continuous
    apply = _moves(each, due, layout)
    for name, target in each.writes:
        new = layout.blocks[name]
        if layout.blocks[target.name].kind == Kind.STATE and target.name not in continuous:
            least = add(call("min", target, ZERO), Number(-_ROUNDING))
            apply.append(requirement(new.loops, _if_due(due, call(">=", new.ref, least))))
        apply.append(Statement(target, new.loops, call("if", due, new.ref, target)))
    apply += rates.following(each.followers, varied)
    apply.append(Statement(due, loops, ZERO))
    changed = {*(target.name for _, target in each.writes), *each.followers}
    is_independent = all(changed.isdisjoint(read_by(one)) for one in assignments(compute))
    together = bool(each.moves) or is_independent or each.event.snapshot
    return EventPhases(each, due.name, compute, apply, together)


def _moves(each: LoweredEvent, due: Ref, layout: Layout) -> Phase:
    """Every move takes its individuals before any delivers them, so that nobody moves twice."""
    shares: Phase = []
    removals: Phase = []
    counts: list[Statement] = []
    deliveries: Phase = []
    for move in each.moves:
        amount, taken = layout.blocks[move.amount].ref, layout.blocks[move.taken]
        stage = taken.loops[-1]
        source = _at_stage(move.move.source, over(stage), layout)
        if source is not None and move.move.share is not None:
            is_share = call(
                "and", call(">=", amount, ZERO), call("<=", amount, Number(1 + _ROUNDING))
            )
            shares.append(requirement(each.event.loops, _if_due(due, is_share)))
            moving = call("if", due, multiply(amount, source), ZERO)
            shares.append(Statement(taken.ref, taken.loops, moving))
            removals.append(Statement(source, taken.loops, add(source, negate(taken.ref))))
            # Several shares of one source must not add up to more than 1.
            is_left = call(">=", source, multiply(Number(-1e-6), taken.ref))
            removals.append(
                requirement(taken.loops, call("or", call("<=", taken.ref, ZERO), is_left))
            )
        else:
            counts += _take_count(move, source, due, layout)
        keeps_stage = move.move.names[0] == move.move.names[1]
        target = _at_stage(move.move.target, over(stage) if keeps_stage else Subscript(""), layout)
        if target is not None:
            deliveries.append(Statement(target, taken.loops, add(target, taken.ref)))
    in_turn: Phase = [Nest(each.event.loops, tuple(counts))] if counts else []
    return shares + removals + in_turn + deliveries


def _take_count(move: LoweredMove, source: Ref | None, due: Ref, layout: Layout) -> list[Statement]:
    """For one stratum: take the count, or all who are left, from each stage in proportion."""
    amount, taken = layout.blocks[move.amount].ref, layout.blocks[move.taken]
    stages = taken.loops[-1:]
    is_count = requirement((), _if_due(due, call(">=", amount, Number(-_ROUNDING))))
    if source is None:
        return [is_count, Statement(taken.ref, stages, call("if", due, amount, ZERO))]
    present = Sum(source, stages[0])
    moving: Expr = call("max", call("min", amount, present), ZERO)
    if stages[0].size > 1:
        moving = call("share", multiply(moving, source), present)
    return [
        is_count,
        Statement(taken.ref, stages, call("if", due, moving, ZERO)),
        Statement(source, stages, add(source, negate(taken.ref))),
    ]


def _if_due(due: Ref, condition: Expr) -> Expr:
    return call("or", call("not", due), condition)


def _at_stage(ref: Ref | None, stage: Subscript, layout: Layout) -> Ref | None:
    """One stage of a compartment, if it has stages."""
    if ref is None or len(layout.blocks[ref.name].loops) == len(ref.subscripts):
        return ref
    return replace(ref, subscripts=(*ref.subscripts, stage))
