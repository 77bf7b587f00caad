"""Warnings about files that list separate occasions, but are read as tables over time."""

from __future__ import annotations

import math

import numpy as np

from compartmental.errors import warn
from compartmental.expressions.tree import refs
from compartmental.spec.definition import Definition, Event
from compartmental.spec.order import followers
from compartmental.spec.time_tables import FileTable
from compartmental.spec.values import Values, series_at
from compartmental.times import calendar_of, time_tolerance


def warn_of_repeated_rows(definition: Definition) -> None:
    """Warn if a repeating event applies a file's amount at a time for which it has no row."""
    for name, quantity in definition.parameters.items():
        table = quantity.value
        if not isinstance(table, FileTable) or table.has_interpolate:
            continue
        readers = {name, *followers(definition, [name])}
        for event_name, event in definition.events.items():
            if event.every is None or event.months or not readers & _amounts(event, definition):
                continue
            time = _first_repetition(event, table, definition)
            if time is not None:
                calendar = calendar_of(definition.start)
                when = calendar.text(time) if calendar else f"t = {time:g}"
                warn(
                    f"the file of '{name}' has no row for {when}, so event '{event_name}' repeats "
                    "the amount of another row there",
                    "To apply each row once, declare a dimension such as `doses: {rows: FILE}` and "
                    "write an event for `[k in doses]`, with `at: k.date`. To repeat each amount "
                    "until the next row, confirm this with `interpolate: step`.",
                    quantity.place,
                )


def _amounts(event: Event, definition: Definition) -> set[str]:
    """The names that give the number of individuals that an event moves or adds."""
    formulas = [move.count for move in event.moves if move.count is not None]
    formulas += [a.value for a in event.assignments if a.target.name in definition.compartments]
    return {ref.name for formula in formulas for ref in refs(formula)}


def _first_repetition(event: Event, table: FileTable, definition: Definition) -> float | None:
    """The first firing that has no row, and at which the table is not 0."""
    assert event.every is not None
    values = Values.constants(definition)
    first = min((values.of(each, event.loops).min() for each in event.at), default=0.0)
    every = values.of(event.every, event.loops).min()
    last = math.inf if event.until is None else values.of(event.until, event.loops).max()
    last = min(last, math.inf if definition.until is None else definition.until)
    if not (math.isfinite(first) and 0 < every < math.inf):
        return None
    # One firing after the last row is enough to show whether that row repeats.
    count = min(max(table.times[-1] - first, 0) / every + 2, 1_000_000)
    times = first + every * np.arange(int(count))
    times = times[(times >= 0) & (times <= last)]
    tolerance = time_tolerance(table.times, times)
    nearest = np.searchsorted(table.times, times - tolerance).clip(max=len(table.times) - 1)
    has_no_row = np.abs(table.times[nearest] - times) > tolerance
    amounts = series_at(table, times[has_no_row])
    is_repeated = amounts.any(axis=tuple(range(amounts.ndim - 1)))
    return float(times[has_no_row][is_repeated][0]) if is_repeated.any() else None
