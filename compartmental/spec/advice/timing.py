"""Warnings about the times of events and interventions."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from compartmental.errors import Problem, warn
from compartmental.expressions.evaluation import Array
from compartmental.expressions.printer import text
from compartmental.expressions.tree import ONE, Expr, Loop, Ref
from compartmental.spec.definition import Definition, Event, Move
from compartmental.spec.values import Values
from compartmental.times import Calendar

_REPEATS_COMPARED = 400


def warn_of_timing(definition: Definition) -> None:
    """Issue the warnings of this module for a model's own values."""
    if not (definition.events or definition.interventions):
        return
    values = Values.constants(definition)
    for problem in (*timing_problems(values), *_chained_snapshots(values)):
        warn(problem.message, problem.remedy, problem.place)


def timing_problems(values: Values) -> Iterator[Problem]:
    """The problems that a change of parameters can bring, in any of the cases of `values`."""
    yield from _reversed_periods(values)
    if values.definition.starts_at_equilibrium:
        yield from interventions_before_the_start(values)


def _reversed_periods(values: Values) -> Iterator[Problem]:
    """Ends that come before their start. A period of length 0 is a usual end of a sweep."""
    definition = values.definition
    for name, each in definition.interventions.items():
        for start, end in each.periods if each.starts else ():
            if times := _reversed(start, end, each.loops, values):
                yield Problem(
                    f"intervention '{name}' is not in force where its `to` ({times[1]}) comes "
                    f"before its `from` ({times[0]})",
                    "`to` is a time and not a length. To vary the length, write "
                    f"`to: {text(start)} + length`, with `length` as a parameter.",
                    each.place,
                )
    for name, event in definition.events.items():
        if event.until is None or len(event.at) != 1:
            continue
        if times := _reversed(event.at[0], event.until, event.loops, values, least=0):
            yield Problem(
                f"event '{name}' does not fire where its `until` ({times[1]}) comes before its "
                f"first time ({times[0]})",
                "`until` is a time and not a length. To switch the event off, set it to 0, or "
                "set `at` to `.inf`.",
                event.place,
            )


def _reversed(
    start: Expr, end: Expr, loops: tuple[Loop, ...], values: Values, least: float = -math.inf
) -> list[str]:
    """The first pair of times with `least < end < start`, as text. An infinite start is 'never'."""
    starts, ends = np.broadcast_arrays(values.of(start, loops), values.of(end, loops))
    is_reversed = (least < ends) & (ends < starts) & np.isfinite(starts)
    if not is_reversed.any():
        return []
    return [_time_text(times[is_reversed][0], values.definition) for times in (starts, ends)]


def _time_text(time: float, definition: Definition) -> str:
    return Calendar.of(definition.start).day_text(time) if definition.start else f"{time:g}"


def interventions_before_the_start(values: Values) -> Iterator[Problem]:
    """Interventions that began before time 0 and still hold then, which a steady state ignores."""
    definition = values.definition
    for name, each in definition.interventions.items():
        for start, end in each.periods if each.when is None else ():
            starts, ends = np.broadcast_arrays(*(values.of(x, each.loops) for x in (start, end)))
            earlier = starts[(starts < 0) & (ends > 0)]
            if len(earlier):
                yield Problem(
                    f"intervention '{name}' has been in force since "
                    f"{_time_text(earlier[0], definition)}, but the steady state is found "
                    "without it",
                    f"For the steady state with it, put its factor in the value of "
                    f"'{each.scales[0].target.name}', and undo that with an intervention that "
                    "begins when this one ends. If it begins with the run, write `from: 0`.",
                    each.place,
                )


def _chained_snapshots(values: Values) -> Iterator[Problem]:
    """`snapshot` fixes the share of a move early, but not the people that it is a share of."""
    events = values.definition.events
    if not any(event.snapshot and event.moves for event in events.values()):
        return
    changed_by: dict[str, list[tuple[str, Ref]]] = defaultdict(list)
    for name, event in events.items():
        for move in event.moves if event.snapshot else ():
            if move.source is None or move.share is None:
                continue
            for earlier, ref in changed_by[move.source.name]:
                if _may_overlap(ref, move.source) and _coincide(events[earlier], event, values):
                    yield _snapshot_problem(name, event, move, earlier)
                    break
        ends = [end for move in event.moves for end in (move.source, move.target) if end]
        for ref in (*ends, *(each.target for each in event.assignments)):
            changed_by[ref.name].append((name, ref))


def _snapshot_problem(name: str, event: Event, move: Move, earlier: str) -> Problem:
    assert move.source is not None
    assert move.share is not None
    source = text(move.source)
    count = source if move.share == ONE else f"round(({text(move.share)}) * {source})"
    return Problem(
        f"event '{name}' moves a share of {source} as event '{earlier}' leaves it at the same "
        "instant: `snapshot` fixes the share, and not the people that it applies to",
        f"Put '{name}' above '{earlier}', or write `count: {count}` in place of the share. If "
        "this order is meant, remove `snapshot`.",
        event.place,
    )


def _may_overlap(first: Ref, second: Ref) -> bool:
    """Whether two references to one compartment may mean the same stratum."""
    pairs = zip(first.subscripts, second.subscripts, strict=True)
    return all(a.variable or b.variable or a.offset == b.offset for a, b in pairs)


def _coincide(first: Event, second: Event, values: Values) -> bool:
    """Whether two events have the same condition, or share one of their first times."""
    if first.when is not None or second.when is not None:
        return first.when == second.when
    return bool(len(np.intersect1d(_first_times(first, values), _first_times(second, values))))


def _first_times(event: Event, values: Values) -> Array:
    times = np.array([values.of(time, event.loops) for time in event.at])
    if event.every is not None:
        times = times + values.of(event.every, event.loops) * np.arange(_REPEATS_COMPARED)
    if event.until is not None:
        times = times[times <= values.of(event.until, event.loops)]
    return np.round(times[np.isfinite(times)], 9)
