"""Follow the parameters that timed events change, in Python and without running the model."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import NamedTuple

import numpy as np

from compartmental.compiler.interpreter import compute_in, with_followers
from compartmental.compiler.passes.interventions import in_force
from compartmental.compiler.passes.lowering import Lowered, LoweredEvent
from compartmental.compiler.program import Kind
from compartmental.compiler.timetable import (
    DUE_EVENT,
    END_OF_STRATA,
    ONCE,
    SNAPSHOT,
    Timetable,
    first_after,
    next_due,
)
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array

_MOST_FIRINGS = 1_000_000


class _Firing(NamedTuple):
    time: float
    event: int
    row: int = 0
    """The row of an event that fires by row."""


def settings_at(
    lowered: Lowered, table: Timetable, frame: Array, times: Array, known: Mapping[str, Array]
) -> Array:
    """Times by settings: their values once the events up to and at each time have fired.

    `frame` is that of time 0, and is overwritten. `known` says, by time and stratum, when triggered
    interventions are in force.
    """
    span = lowered.program.span(Kind.SETTING)
    held = {target.name for each in lowered.events for _, target in each.writes}
    given = [each for each in lowered.events if each.test and each.intervention in known]
    given = [each for each in given if held.isdisjoint(each.followers)]
    others = [each for each in lowered.events if each not in given]
    setters = {each.name for each in others if _sets_parameters(each, lowered)}
    firings = sorted(_firings(table, frame, setters, times.max(initial=0)))
    instants: list[float] = []
    rows = [frame[span].copy()]
    fired: set[int] = set()
    for instant, group in groupby(firings, key=lambda firing: firing.time):
        frame[0] = instant
        due = list(group)
        early = {
            each: _new_values(lowered, table, frame, each)
            for each in due
            if table.events[each.event, SNAPSHOT]
        }
        for turn in _turns(table, due):
            turn = [f for f in turn if not (table.events[f.event, ONCE] and f.event in fired)]
            new = [early[f] if f in early else _new_values(lowered, table, frame, f) for f in turn]
            for firing, values in zip(turn, new, strict=True):
                frame[_writes(table, firing)[:, 1]] = values
                compute_in(frame, lowered, table.written[firing.event].followers)
                fired.add(firing.event)
        instants.append(instant)
        rows.append(frame[span].copy())
    settings = np.array(rows)[np.searchsorted(instants, times, "right")]
    for each in {each.intervention: each for each in given}.values():
        on = lowered.program.slots_of([in_force(each.intervention)]) - span.start
        settings[:, on] = np.reshape(known[each.intervention], (len(times), len(on)))
        settings = with_followers(settings, frame, lowered, each.followers)
    return np.asarray(settings)


def _firings(table: Timetable, frame: Array, names: set[str], until: float) -> Iterator[_Firing]:
    """Each firing of these events, up to a time."""
    for times, rows, length, event in table.queues.tolist():
        if event >= 0 and table.written[event].name in names:
            for k in range(first_after(frame, times, length, until)):
                yield _Firing(frame[times + k], event, int(frame[rows + k]))
    for row, event in enumerate(table.schedule[:, DUE_EVENT].tolist()):
        each = table.written[event]
        time = -1.0
        count = 0
        while each.name in names and (time := next_due(frame, table.schedule, row, time)) <= until:
            if time == math.inf:
                break
            if (count := count + 1) > _MOST_FIRINGS:
                raise CompartmentalError(
                    f"{each.title} repeats over {_MOST_FIRINGS:,} times",
                    "Give a longer `every`, or write it as a reaction.",
                    each.event.place,
                )
            yield _Firing(time, event)


def _turns(table: Timetable, due: list[_Firing]) -> list[list[_Firing]]:
    """The firings of one instant, in order. The strata of an event with a move share a turn."""
    turns: dict[tuple[int, int, int], list[_Firing]] = {}
    for firing, count in Counter(due).items():
        for repeat in range(count):
            key = table.events[firing.event, END_OF_STRATA], firing.row, repeat
            turns.setdefault(key, []).append(firing)
    return [turns[key] for key in sorted(turns)]


def _writes(table: Timetable, firing: _Firing) -> Array:
    """Rows of (slot of a new value, slot that it goes to)."""
    each, pairs = table.written[firing.event], table.writes[firing.event]
    return pairs.reshape(each.rows, -1, 2)[firing.row] if each.by_row else pairs


def _new_values(lowered: Lowered, table: Timetable, frame: Array, firing: _Firing) -> Array:
    compute_in(frame, lowered, [name for name, _ in table.written[firing.event].writes])
    return frame[_writes(table, firing)[:, 0]]


def _sets_parameters(each: LoweredEvent, lowered: Lowered) -> bool:
    """Whether an event sets any. It is refused if the values would differ from path to path."""
    program = lowered.program
    own = [pair for pair in each.writes if program.blocks[pair[1].name].kind == Kind.SETTING]
    for name, target in own:
        if each.test or name in program.stateful:
            what = "the parameters" if each.intervention else f"the parameter '{target.name}'"
            raise CompartmentalError(
                f"{each.title} makes {what} depend on the path taken",
                "Use a backend that gives paths.",
                each.event.place,
            )
    return bool(own)
