"""A `Definition` as the mapping of a model file that stands alone."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from compartmental.expressions.printer import side_text, text
from compartmental.expressions.tree import ONE, Expr, Loop, Number
from compartmental.spec.definition import (
    FORMAT,
    Assignment,
    Definition,
    Dimension,
    Entries,
    Event,
    Intervention,
    Move,
    NumberTable,
    Quantity,
    Reaction,
    SparseValue,
    WaitingTime,
)
from compartmental.spec.events import FLAGS
from compartmental.spec.large_arrays import packed_value
from compartmental.spec.repeats import months_text
from compartmental.spec.row_cells import columns_used_as_labels, is_column
from compartmental.spec.row_tables import rows_written
from compartmental.spec.sparse_parameters import sparse_written
from compartmental.times import Calendar


def to_dict(definition: Definition, pack: bool = True) -> dict[str, Any]:
    """The content of a model file that needs no other file.

    Without `pack`, large dense parameters are written out as lists, like small ones.
    """
    d = definition

    def section(entries: dict[str, Any]) -> dict[str, Any]:
        shown = (name for name in entries if not is_column(name))
        return dict(written_entry(name, entries[name], d, pack) for name in shown)

    sections = {
        "format": FORMAT,
        "name": d.name,
        "description": d.description,
        "unit": d.unit,
        "start": d.start and d.start.isoformat(),
        "dimensions": {
            name: _dimension(name, d) for name, each in d.dimensions.items() if not each.group
        },
        "groups": {n: list(g.labels) for n, g in d.dimensions.items() if g.group == "named"},
        "parameters": section(d.parameters),
        "compartments": section(d.compartments),
        "initial": "equilibrium" if d.starts_at_equilibrium else d.rounds_counts and "rounded",
        "variables": section(d.variables),
        "reactions": section(d.reactions),
        "events": section(d.events),
        "interventions": section(d.interventions),
        "stages": d.stages | {n: _waiting_time(each) for n, each in d.waiting_times.items()},
        "stage_shares": {name: _numbers(each).tolist() for name, each in d.stage_shares.items()},
        "noise": {name: _formula(intensity) for name, intensity in d.noise.items()},
        "infected": list(d.infected),
        "continuous": list(d.continuous),
        "until": _time(d.until, d) if d.until else None,
    }
    return {name: section for name, section in sections.items() if section}


def written_entry(
    name: str,
    entry: Quantity | Reaction | Event | Intervention,
    definition: Definition,
    pack: bool = True,
) -> tuple[str, Any]:
    """The key and the value of one entry of a section."""
    if isinstance(entry, Quantity):
        packed = pack and name in definition.parameters and packed_value(entry, definition)
        value = packed or _quantity(entry, definition)
        return key(name, entry.loops, None, definition.dimensions), value
    written = key(name, entry.loops, entry.filter, definition.dimensions)
    if isinstance(entry, Reaction):
        return written, rule_text(entry)
    return written, _event(entry) if isinstance(entry, Event) else _intervention(entry)


def _waiting_time(each: WaitingTime) -> Any:
    if not each.distribution:
        return _formula(each.value)
    written = {"distribution": each.distribution, "cv": _formula(each.value)}
    if each.tolerance != WaitingTime.tolerance:
        written["tolerance"] = each.tolerance
    return written


def _dimension(name: str, definition: Definition) -> Any:
    each = definition.dimensions[name]
    ring = {"ring": True} if each.ring else {}
    if each.table:
        return {"rows": rows_written(each.table, columns_used_as_labels(name, definition))} | ring
    return {"labels": list(each.labels)} | ring if ring else list(each.labels)


def key(
    name: str,
    loops: Iterable[Loop],
    condition: Expr | None = None,
    dimensions: dict[str, Dimension] | None = None,
) -> str:
    """`S[age]`, `infection[a in age]` or `travel[p in town, q in town if p != q]`.

    Given the `dimensions`, a group that has no name of its own is written as its list.
    """
    parts: list[str] = []
    seen: list[str] = []
    for loop in loops:
        seen.append(loop.dimension)
        repeat = seen.count(loop.dimension)
        implied = loop.dimension if repeat == 1 else f"{loop.dimension}_{repeat}"
        if dimensions and dimensions[loop.dimension].group == "listed":
            parts.append(f"{loop.variable} in ({', '.join(dimensions[loop.dimension].labels)})")
        else:
            parts.append(
                loop.dimension if loop.variable == implied and not condition else _binder(loop)
            )
    suffix = f" if {text(condition)}" if condition else ""
    return f"{name}[{', '.join(parts)}{suffix}]" if parts else name


def move_text(move: Move) -> str:
    """`S -> V`, `-> I` or `S ->`."""
    return " -> ".join(text(ref) if ref else "" for ref in (move.source, move.target)).strip()


def rule_text(reaction: Reaction) -> str:
    parts = side_text(reaction.reactants), "->", side_text(reaction.products), "@"
    return " ".join(part for part in (*parts, text(reaction.rate)) if part)


def _binder(loop: Loop) -> str:
    return f"{loop.variable} in {loop.dimension}"


def _number(value: float) -> int | float:
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def _formula(expr: Expr) -> Any:
    return _number(float(expr.value)) if isinstance(expr, Number) and not expr.date else text(expr)


def _time(time: float, definition: Definition) -> Any:
    """With a calendar, a time at the start of a day is written as its date."""
    if definition.start and float(time).is_integer() and abs(time) < 100_000:
        return Calendar.of(definition.start).day_text(time)
    return _number(float(time))


def _numbers(array: Any) -> Any:
    are_integers = np.all((np.abs(array) < 1e15) & (array == np.round(array)))
    return array.astype(np.int64) if are_integers else array


def _quantity(quantity: Quantity, definition: Definition) -> Any:
    value = quantity.value
    if isinstance(value, NumberTable):
        times = _numbers(value.times).tolist()
        times = [_time(time, definition) for time in times] if definition.start else times
        columns = _numbers(value.values).reshape(len(times), -1).T.tolist()
        return _table(times, columns, value.interpolate, quantity, definition)
    if table := quantity.table:
        times, *columns = ([*map(_formula, cells)] for cells in (table.times, *table.columns))
        return _table(times, columns, table.interpolate, quantity, definition)
    if isinstance(value, SparseValue):
        return sparse_written(value)
    if not isinstance(value, Entries):
        return _formula(value)
    cells = _numbers(value.numbers).astype(object)
    for index, formula in value.formulas.items():
        cells[index] = _formula(formula)
    return cells.tolist()


def _table(
    times: list[Any], columns: list[Any], how: str, quantity: Quantity, definition: Definition
) -> dict[str, Any]:
    values = columns[0]
    if quantity.loops:
        labels = definition.dimensions[quantity.dimensions[0]].labels
        values = dict(zip(labels, columns, strict=True))
    return {"times": times, "values": values, "interpolate": how}


def _target(assignment: Assignment) -> str:
    own = {loop.variable: _binder(loop) for loop in assignment.loops}
    parts = [
        s.text if s.column else own.pop(s.variable, s.text) for s in assignment.target.subscripts
    ]
    return assignment.target.name + (f"[{', '.join(parts)}]" if parts else "")


def _changes(assignments: Iterable[Assignment]) -> dict[str, Any]:
    return {_target(each): _formula(each.value) for each in assignments}


def _given(**formulas: Expr | None) -> dict[str, Any]:
    return {key: _formula(formula) for key, formula in formulas.items() if formula is not None}


def _times(times: tuple[Expr, ...]) -> Any:
    written = [_formula(time) for time in times]
    return written[0] if len(written) == 1 else written


def _event(event: Event) -> dict[str, Any]:
    written: dict[str, Any] = {}
    if event.when is not None:
        written["when"] = text(event.when)
    elif event.at != (event.every,):
        written["at"] = _times(event.at)
    written |= _given(every=event.every, until=event.until)
    if event.months:
        written["every"] = months_text(event.months)
    for move in event.moves:
        written["move"] = move_text(move)
        written |= _given(share=None if move.share == ONE else move.share, count=move.count)
    if event.assignments:
        written["set"] = _changes(event.assignments)
    flags = {flag: getattr(event, flag) for flag in FLAGS}
    return written | {flag: on for flag, on in flags.items() if on != getattr(Event, flag)}


def _intervention(each: Intervention) -> dict[str, Any]:
    periods = {"from": each.starts, "to": each.ends}
    written = {key: _times(times) for key, times in periods.items() if times}
    written |= _given(when=each.when, stop=each.stop, lasts=each.lasts)
    return written | {"scale": _changes(each.scales)}
