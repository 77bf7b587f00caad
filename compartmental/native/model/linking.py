"""Build the `System` of a network, compiling only the code that it needs."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from compartmental.compiler.codegen.source import ModelSource
from compartmental.compiler.event_dependencies import event_readers, follower_slots
from compartmental.compiler.network import Network, structure_of
from compartmental.compiler.passes.lowering import MOVED_IN, rate_block
from compartmental.compiler.passes.tables import is_linear
from compartmental.compiler.program import Kind, Program
from compartmental.compiler.structure import Structure
from compartmental.compiler.timetable import TEST, as_rows
from compartmental.expressions.evaluation import Array
from compartmental.native.jit.kernel import address_of, generate
from compartmental.native.model import events, intervals, stops
from compartmental.native.model.system import CROSSING_TIMED, System
from compartmental.spec.definition import NumberTable
from compartmental.spec.table_cells import times_name, values_name

_lock = threading.RLock()
_systems: WeakKeyDictionary[Structure, tuple[ModelSource, System]] = WeakKeyDictionary()


def system_of(network: Network, *, compute: bool = False, tangent: bool = False) -> System:
    """Give a network in the form that kernels take, compiling only the code that it needs.

    Args:
        network: The model.
        compute: Whether `recompute` is to work for every model.
        tangent: Whether `differentiate` is to work.

    Returns:
        The system. A kernel whose function was not asked for raises `RuntimeError`.
    """
    return _linked(network, compute, tangent, False)


def system_with_enclose(network: Network) -> System:
    """A system for which `enclose` and `recompute` work."""
    return _linked(network, True, False, True)


def _linked(network: Network, compute: bool, tangent: bool, enclose: bool) -> System:
    structure = structure_of(network)
    with _lock:
        if structure not in _systems:
            _systems[structure] = _build(network)
        source, system = _systems[structure]
        watches = bool(len(system.timed))
        wanted = {"update": True, "tangent": tangent, "bound": watches, "enclose": enclose}
        wanted["compute"] = compute or watches or bool(len(system.events))
        wanted["fire_events"] = bool(len(system.events))
        listed = len(system.schedule) + len(system.queues) + len(system.series)
        wanted["next_stop"] = watches or listed > 0
        if missing := [name for name in wanted if wanted[name] and not getattr(system, name)]:
            addresses: dict[str, Any] = {name: _address(name, source, system) for name in missing}
            system = replace(system, **addresses)
            _systems[structure] = source, system
        return system


def _address(name: str, source: ModelSource, system: System) -> int:
    searches = (
        len(system.switches) or len(system.kinks) or system.crossings[:, CROSSING_TIMED].any()
    )
    look_ahead = stops.entry_point if searches else stops.listed_entry_point
    fire = events.moving_entry_point if len(system.moves) else events.entry_point
    shared = {"fire_events": fire, "next_stop": look_ahead}
    if name in shared:
        return address_of(shared[name], System.native_type())
    return address_of(generate(source.function(name), intervals=intervals).function)


def _build(network: Network) -> tuple[ModelSource, System]:
    structure = structure_of(network)
    lowered, program, table = structure.lowered, structure.program, structure.timetable
    first_state = network.state_slots.start
    source = ModelSource(program)
    updated = dict.fromkeys(s.target.name for s in program.updates())
    kinks = [(k, n in program.stateful) for n in program.kinks for k in program.slots_of([n])]
    pairs = zip(table.writes, follower_slots(lowered, table), strict=True)
    changed, changed_by = _ragged_columns(structure.changes, 0)
    guarded, guarded_by = _ragged_columns(structure.sides.guards, first_state)
    readers = woken = np.zeros(0, np.int64)
    if (affected := event_readers(lowered, table)) is not None:
        readers, woken = (_ragged_columns(each, 0)[0] for each in affected)
    return source, System(
        size=program.size,
        compact_size=program.compact_size,
        table=source.table,
        first_setting=network.setting_slots.start,
        n_settings=network.setting_slots.stop - network.setting_slots.start,
        first_state=first_state,
        n_states=network.n_states,
        first_rate=network.rate_slots.start,
        n_channels=network.n_channels,
        infected=program.blocks[lowered.infected].offset,
        memory=structure.memory.start,
        drifts=any(rate_block(name) in program.drifting for name in lowered.reactions),
        totals=_ragged_columns(structure.totals.tocsr(), first_state)[0],
        changed=changed,
        changed_by=changed_by,
        guarded=guarded,
        guarded_by=guarded_by,
        timed=program.slots_of([name for name in updated if name in program.timed]),
        switches=program.slots_of([n for n in program.jumps if n not in program.stateful]),
        crossings=_crossings(program),
        **_series(structure),
        has_own_tables=bool(program.of_kind(Kind.CELLS)),
        events=table.events,
        schedule=table.schedule,
        n_unqueued=table.n_unqueued,
        queues=table.queues,
        triggered=np.flatnonzero(table.events[:, TEST] >= 0),
        writes=ragged([own.ravel() for pair in pairs for own in pair]),
        continuous=network.continuous.astype(np.int64),
        moves=table.moves,
        shifts=table.shifts,
        holders=_ragged_columns(structure.totals, network.state_slots.stop)[0],
        readers=readers,
        woken=woken,
        moved_in=program.blocks[MOVED_IN].offset if MOVED_IN in program.blocks else -1,
        kinks=as_rows(kinks, 2),
    )


def ragged(lists: Sequence[Array]) -> Array:
    """Pack lists into one table, in the form that `System` describes."""
    starts = np.cumsum([len(lists) + 1, *map(len, lists)])
    return np.concatenate([starts, *lists]).astype(np.int64)


def _ragged_columns(matrix: sparse.sparray, shift: int) -> tuple[Array, Array]:
    """The indices of a compressed matrix, plus `shift`, as a ragged table; and its values."""
    head = len(matrix.indptr)
    slots = np.concatenate([matrix.indptr + head, matrix.indices + shift]).astype(np.int64)
    return slots, np.concatenate([np.zeros(head), matrix.data])


def _crossings(program: Program) -> Array:
    functions = {s.target.name: getattr(s.value, "function", "") for s in program.statements}
    rows = []
    for name in filter(program.stateful.__contains__, program.jumps):
        slots, margin = program.slots_of([name]), program.margins.get(name)
        margins = program.slots_of([margin]) if margin else [-1] * len(slots)
        flags = name in program.timed, functions[name] in ("==", "<=", ">=")
        rows += [(*pair, *flags) for pair in zip(slots, margins, strict=True)]
    return as_rows(rows, 4)


def _series(structure: Structure) -> dict[str, Any]:
    """`System.series` and `System.series_data`."""
    program = structure.program
    rows = []
    data = [np.zeros(0)]
    start = 0
    for block in program.of_kind(Kind.TABLE):
        if block.name not in program.live:
            continue
        quantity = structure.definition.parameters[block.name]
        linear = is_linear(quantity)
        if isinstance(series := quantity.value, NumberTable):
            length = len(series.times)
            for k in range(block.size):
                rows.append((block.offset + k, start, length, linear, start + (k + 1) * length, 0))
            data += [series.times, series.values.reshape(length, -1).T.ravel()]
            start += (block.size + 1) * length
        else:
            times = program.blocks[times_name(block.name)]
            values = program.blocks[values_name(block.name)]
            for k in range(block.size):
                first_value = values.offset + k * times.size
                rows.append((block.offset + k, times.offset, times.size, linear, first_value, 1))
    return {"series": as_rows(rows, 6), "series_data": np.concatenate(data)}
