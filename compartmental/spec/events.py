"""The `events` section."""

from __future__ import annotations

from dataclasses import replace
from itertools import product
from typing import Any

from compartmental.errors import suggest
from compartmental.expressions.parser import binder, parse_filtered_key, parse_move
from compartmental.expressions.tree import ONE, Expr, Loop, Ref, Subscript, call, free_loops, refs
from compartmental.files.nodes import Mapping, Node, Scalar
from compartmental.schemas.events import EVENT_KEYS
from compartmental.schemas.fields import FLAG
from compartmental.spec.definition import Assignment, Event, Move
from compartmental.spec.dimensions import sized
from compartmental.spec.expansion import group_index, stands_for_compartment
from compartmental.spec.formulas import formulas_in
from compartmental.spec.names import Names
from compartmental.spec.pools import pooled_moves
from compartmental.spec.repeats import months_after_start, read_calendar_step
from compartmental.spec.subscripts import Loops

FLAGS = tuple(name for name, field in EVENT_KEYS.items() if field.type is FLAG)
_CLASHES = {
    ("at", "when"): "For a condition from some time on, write `when: t >= 30 and I > 20`.",
    (
        "every",
        "when",
    ): "To act only while a condition holds, write `if(condition, ..., ...)` in the change.",
    ("every", "once"): "Remove one of them.",
    ("share", "count"): "For a share with a limit, write `count: min(0.1 * S, 500)`.",
}
_PERIODS = "For a measure that holds over a period, use `interventions`, with `from` and `to`."


def read_event(name: str, loops: Loops, condition: Expr | None, node: Node, names: Names) -> Event:
    """One event. `loops` and `condition` are the indices and the filter of its key."""
    what = f"event '{name}'"
    problems = names.problems
    fields = _fields(what, node, names)
    at: list[Expr] = []
    moves: list[Move] = []
    settings: dict[str, Any] = {}
    for item in fields["at"].as_list() if "at" in fields else ():
        with problems.gather():
            if isinstance(item, Mapping):
                item.fail(
                    "`at` must be a time or a list of times",
                    f"To repeat, write `at: 0, every: 7, until: 70`. {_PERIODS}",
                )
            at.append(names.formula(item, "`at`", loops))
    for key in (key for key in ("when", "until") if key in fields):
        with problems.gather():
            settings[key] = names.formula(fields[key], f"`{key}`", loops)
    with problems.gather():
        if "every" in fields:
            settings["every"], settings["months"] = _interval(fields["every"], loops, names)
            start = names.definition.start
            if "at" not in fields and settings["months"] and start:
                at.append(months_after_start(settings["months"], start, fields["every"]))
            elif "at" not in fields:
                at.append(settings["every"])
    for flag in set(FLAGS) & set(fields):
        with problems.gather():
            settings[flag] = fields[flag].as_flag(f"`{flag}`")
    changes = fields["set"].as_mapping("`set`").pairs() if "set" in fields else []
    if not changes and "move" not in fields:
        problems.add(
            f"{what} sets nothing",
            "Add, for example, `set: {beta: 0.1}` or `move: S -> V`.",
            node.place,
        )
    assignments = read_assignments(changes, loops, names)
    with problems.gather():
        moves = [_move(fields, loops, names)] if "move" in fields else []
    when = settings.pop("when", None)
    event = Event(loops, tuple(at), when, assignments, place=node.place, **settings)
    event = replace(event, moves=tuple(moves), filter=condition)
    _check_group(what, event, node, names)
    _check_rows_first(what, event, node, names)
    _check_one_value_each(what, event, names)
    return event


def _interval(node: Node, loops: Loops, names: Names) -> tuple[Expr, int]:
    """The `every` of an event, and the number of calendar months that it stands for, or 0."""
    return read_calendar_step(node, names.definition) or (names.formula(node, "`every`", loops), 0)


def read_assignments(
    entries: list[tuple[Scalar, Node]], outer: Loops, names: Names, scales: bool = False
) -> tuple[Assignment, ...]:
    """The entries of an event's `set`, or with `scales` of an intervention's `scale`.

    A filter becomes an `if` in the value, so entries that differ only in their filters become one.
    """
    values: dict[tuple[Ref, Loops], Expr] = {}
    for key, node in entries:
        with names.problems.gather():
            each, condition = _assignment(key, node, outer, names, scales)
            value = each.value
            earlier = values.pop((each.target, each.loops), None)
            if scales:
                value = value if condition is None else call("if", condition, value, ONE)
                value = value if earlier is None else call("*", earlier, value)
            elif condition is not None:
                if any(target.name == each.target.name for target, _ in values):
                    key.fail(
                        f"where its filter fails, this would undo the '{each.target.name}' above",
                        "Put this entry first, or give both the same indices.",
                    )
                value = call("if", condition, value, earlier or each.target)
            values[each.target, each.loops] = value
    return tuple(Assignment(target, loops, value) for (target, loops), value in values.items())


def _assignment(
    key: Scalar, node: Node, outer: Loops, names: Names, scales: bool
) -> tuple[Assignment, Expr | None]:
    """One entry, and the filter of its key."""
    definition = names.definition
    target, condition = parse_filtered_key(key.text, key.place_at, definition.start)
    target = replace(target, name=definition.spelling(target.name))
    known = definition.parameters | ({} if scales else definition.compartments)
    is_member = target.name in names.members and not scales
    if target.name not in known and target.name not in names.broken and not is_member:
        key.fail(
            f"an intervention scales parameters, and '{target.name}' is not one"
            if scales
            else f"an event sets parameters and compartments, and '{target.name}' is neither",
            "Multiply it by a new parameter of value 1, and change that."
            if target.name in definition.variables | definition.reactions
            else suggest(target.name, known),
        )
    subscripts = list(target.subscripts)
    if not subscripts and target.name in definition.parameters and not is_member:
        subscripts = [
            Subscript(f"_{position} in {dimension}")
            for position, dimension in enumerate(known[target.name].dimensions, 1)
        ]
    loops = list(outer)
    for position, subscript in enumerate(subscripts):
        loop = binder(subscript)
        bound = any(each.variable == subscript.text for each in loops)
        if loop is None and subscript.text in definition.dimensions and not bound:
            loop = Loop(subscript.text, subscript.text, place=subscript.place)
        if loop is not None:
            loops.append(sized(loop, loops, definition.dimensions, not definition.has_sparse_parts))
            subscripts[position] = replace(subscript, text=loop.variable)
    what = f"the {'factor of' if scales else 'new'} '{target.name}'"
    value = names.formula(node, what, tuple(loops))
    target = names.ref(replace(target, subscripts=tuple(subscripts)), tuple(loops), single=True)
    if any(s.variable and s.offset for s in target.subscripts):
        key.fail(
            "a shifted index cannot be set or scaled",
            "Shift the index on the right instead. To move people, use `move`.",
        )
    condition = condition and names.expression(condition, tuple(loops))
    return Assignment(target, tuple(loops[len(outer) :]), value), condition


def _fields(what: str, node: Node, names: Names) -> dict[str, Node]:
    """The event's keys. Those that do not go together are noted."""
    mapping = node.as_mapping(what)
    problems = names.problems
    for key in sorted({"from", "to", "lasts", "scale"} & set(mapping.keys)):
        problems.add(f"unknown key '{key}' in {what}", _PERIODS, mapping.keys[key].place)
        mapping = mapping.without(key)
    fields = mapping.as_fields(what, EVENT_KEYS, problems)
    if not {"at", "when", "every"} & set(fields):
        problems.add(
            f"{what} needs either `at` or `when`, or else `every`",
            "Write `at: 30` for a time, `when: I > 20` for a condition, or `every: 7` to repeat.",
            node.place,
        )
    for key, other in EVENT_KEYS.needs.items():
        if key in fields and other not in fields:
            problems.add(f"`{key}` goes with `{other}`", "Remove it.", fields[key].place)
    for (key, other), remedy in _CLASHES.items():
        if key in fields and other in fields:
            problems.add(f"{what} takes either `{key}` or `{other}`", remedy, fields[other].place)
    return fields


def _move(fields: dict[str, Node], loops: Loops, names: Names) -> Move:
    written = fields["move"].as_scalar("`move`, written as `S -> V`,")
    source, target = (
        ref and _move_end(ref, loops, names) for ref in parse_move(written.text, written.place_at)
    )
    pooled_moves(Move(source, target), names.definition)  # refuses ends that do not fit together
    if "count" in fields:
        return Move(source, target, count=names.formula(fields["count"], "`count`", loops))
    if source is None:
        if "share" in fields:
            fields["share"].fail("there is nobody to take a share of", "Give a `count` instead.")
        return Move(source, target, count=ONE)
    share = names.formula(fields["share"], "`share`", loops) if "share" in fields else ONE
    return Move(source, target, share=share)


def _move_end(ref: Ref, loops: Loops, names: Names) -> Ref:
    """A compartment or a group, which may leave out some of its dimensions."""
    definition = names.definition
    name = definition.spelling(ref.name)
    is_known = definition.group(name) or name in definition.compartments
    if is_known and name not in names.members:
        return names.ref(ref, loops)
    return names.compartment(ref, loops)


def _check_rows_first(what: str, event: Event, node: Node, names: Names) -> None:
    """The rows of a table fire in turn, and each fires all its other strata."""
    dimensions = names.definition.dimensions
    loops = [loop for loop in event.loops if not dimensions[loop.dimension].group]
    late = [loop.variable for loop in loops[1:] if dimensions[loop.dimension].table]
    if late and not dimensions[loops[0].dimension].table:
        node.fail(
            f"the rows of {what} fire in turn, so '{late[0]}' must be its first index",
            "Change the order of the indices in the key.",
        )


def _check_group(what: str, event: Event, node: Node, names: Names) -> None:
    """An event over a group is one event, so its members cannot differ in when it fires."""
    index = group_index(event.loops, names.definition)
    if index is None or not stands_for_compartment(index, event):
        return
    for formula in formulas_in((event.at, event.when, event.every, event.until, event.filter)):
        if _uses(formula, index, names):
            node.fail(
                f"{what} changes all of its group at once, so whether and when it fires cannot "
                f"depend on '{index.variable}'",
                "Write an event for each compartment, or list only those that it is for.",
            )


def _check_one_value_each(what: str, event: Event, names: Names) -> None:
    """Strata that fire at once cannot each give their own value to the same target.

    The members of a group fire at once, and so do all the strata of an event with a move.
    """
    index = group_index(event.loops, names.definition)
    members = [index] if index and stands_for_compartment(index, event) else []
    strata = [loop for loop in event.loops if not names.definition.dimensions[loop.dimension].table]
    for loop, each in product(strata if event.moves else members, event.assignments):
        if _uses(each.value, loop, names) and not _uses(each.target, loop, names):
            names.problems.add(
                f"{what} gives '{each.target.name}' a value for each '{loop.variable}' at once, "
                "and only the last would hold",
                f"Add them up, as in `sum(... for i in {loop.dimension})`. To move people, use "
                "`move`.",
                each.target.place,
            )


def _uses(formula: Expr, index: Loop, names: Names) -> bool:
    """Whether an index is in a formula's subscripts or conditions, or stands for a compartment."""
    is_named = any(ref.name == index.variable for ref in refs(formula))
    in_subscripts = any(loop.variable == index.variable for loop in free_loops(formula))
    return in_subscripts or (is_named and index.variable in names.members)
