"""Warnings about events that probably do not do what was meant."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable

from compartmental.errors import warn
from compartmental.expressions.printer import text
from compartmental.expressions.tree import Expr, Loop, refs
from compartmental.spec.definition import Assignment, Definition, Event
from compartmental.spec.order import followers
from compartmental.spec.stages import stage_counts
from compartmental.spec.values import Values

_Causes = dict[str, list[tuple[str, float]]]
"""For each parameter, what changes its inputs, with the last time at which that may happen."""


def warn_of_moving_baselines(definition: Definition) -> None:
    """Warn of `set: {beta: beta0}` where `beta0` is defined from `beta`, and so changes with it."""
    for name, event in definition.events.items():
        for assignment in event.assignments:
            target = assignment.target.name
            read = [ref for ref in refs(assignment.value) if ref.name in definition.parameters]
            if target not in definition.parameters or not read:
                continue
            following = followers(definition, [target])
            for ref in (ref for ref in read if ref.name in following):
                warn(
                    f"event '{name}' sets '{target}' from '{ref.name}', which follows '{target}'",
                    f"To keep the first value, give it to '{ref.name}' and define '{target}' "
                    "from that.",
                    ref.place,
                )


def warn_of_strata_left_behind(definition: Definition) -> None:
    """Warn if an event sets some strata of a parameter and also one that it is defined from."""
    for name, event in definition.events.items():
        targets = [a.target for a in event.assignments if a.target.name in definition.parameters]
        for part in (ref for ref in targets if any(not s.variable for s in ref.subscripts)):
            own = [ref for ref in targets if ref.name == part.name]
            covered = sum(math.prod(s.size for s in ref.subscripts if s.variable) for ref in own)
            if covered >= math.prod(definition.parameters[part.name].shape):
                continue
            strata = [ref.subscripts for ref in own]
            for source in (ref.name for ref in targets if ref.subscripts not in strata):
                if part.name in followers(definition, [source]):
                    warn(
                        f"event '{name}' sets {text(part)}, so the other strata of '{part.name}' "
                        f"do not follow its new '{source}'",
                        f"Set '{source}' in an event of its own, above this one.",
                        part.place,
                    )


def warn_of_lost_stages(definition: Definition) -> None:
    """`set` knows only totals, so whoever it shifts between strata starts their wait again."""
    staged = stage_counts(definition)
    for name, event in definition.events.items():
        for each in (each for each in event.assignments if each.target.name in staged):
            target = each.target
            own = (ref for ref in refs(each.value) if ref.name == target.name and ref != target)
            strata = (ref for ref in own if len(ref.subscripts) == len(target.subscripts))
            if source := next(strata, None):
                warn(
                    f"event '{name}' sets {text(target)} from {text(source)}, so whoever it moves "
                    "starts again in the first stage",
                    f"To keep their stages, write `move: {text(source)} -> {text(target)}`, with a "
                    "`share` or a `count`.",
                    target.place,
                )


def warn_of_strata_in_turn(definition: Definition) -> None:
    """The strata of an event with no move fire one after another, and see what the earlier set."""
    staged = stage_counts(definition)  # these get `warn_of_lost_stages`
    for name, event in definition.events.items():
        if event.moves or event.snapshot or event.when is not None:
            continue
        indices = {loop.variable for loop in event.loops}
        targets = [each.target for each in event.assignments]
        by_stratum = {t.name for t in targets if indices & {s.variable for s in t.subscripts}}
        read = (ref for each in event.assignments for ref in refs(each.value))
        changed = by_stratum - staged.keys()
        if ref := next((r for r in read if r.name in changed and r not in targets), None):
            warn(
                f"the strata of event '{name}' fire in turn, so {text(ref)} may be read after an "
                "earlier one has set it",
                "Add `snapshot: true`, so that all see the state before the event.",
                ref.place,
            )


def warn_of_wiped_measures(definition: Definition) -> None:
    """A parameter that an event has set is defined afresh when one of its inputs changes."""
    changes = [
        (name, event, each)
        for name, event in definition.events.items()
        for each in event.assignments
        if each.target.name in definition.parameters
    ]
    if not any(definition.interventions or _is_relative(each) for *_, each in changes):
        return
    values = Values.constants(definition)
    by_events, by_interventions = _redefinitions(values)
    warned = set()
    for name, event, each in changes:
        target = each.target.name
        first = _span(event, values)[0]
        # A new value that is later replaced by another event's is a plain schedule.
        causes = by_interventions[target] + (by_events[target] if _is_relative(each) else [])
        if (later := [cause for cause, last in causes if last > first]) and target not in warned:
            warned.add(target)
            warn(
                f"what event '{name}' does to '{target}' is lost when {later[0]} changes a "
                f"parameter that '{target}' is defined from",
                f"For measures that stack, scale '{target}' under `interventions`.",
                each.target.place,
            )


def _is_relative(assignment: Assignment) -> bool:
    return any(ref.name == assignment.target.name for ref in refs(assignment.value))


def _redefinitions(values: Values) -> tuple[_Causes, _Causes]:
    """The events, and then the interventions, after which each parameter is defined afresh."""
    definition = values.definition
    by_events: _Causes = defaultdict(list)
    by_interventions: _Causes = defaultdict(list)
    for name, event in definition.events.items():
        for follower in followers(definition, definition.parameters_set_by(event)):
            by_events[follower].append((f"event '{name}'", _span(event, values)[1]))
    for name, each in definition.interventions.items():
        ends = each.starts + each.ends
        last = math.inf if each.when else max(_finite(ends, each.loops, values), default=0.0)
        for follower in followers(definition, {scale.target.name for scale in each.scales}):
            by_interventions[follower].append((f"intervention '{name}'", last))
    return by_events, by_interventions


def _finite(times: Iterable[Expr], loops: tuple[Loop, ...], values: Values) -> list[float]:
    return [t for each in times for t in values.of(each, loops).ravel() if t < math.inf]


def _span(event: Event, values: Values) -> tuple[float, float]:
    """The earliest and the latest time at which an event may fire."""
    if event.when is not None:
        return 0.0, math.inf
    times = _finite(event.at, event.loops, values)
    last = math.inf if times and event.every is not None else max(times, default=-math.inf)
    return min(times, default=math.inf), last
