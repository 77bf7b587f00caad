"""The stops of a run: rows of tables, jumps in time and firings of events, as one list."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from compartmental.compiler.network import constants_with, structure_of, written_frame
from compartmental.compiler.passes.tables import is_linear
from compartmental.compiler.phases.events import EventPhases
from compartmental.compiler.phases.instructions import NoGradient
from compartmental.compiler.phases.model import Phases
from compartmental.compiler.phases.rates import INTERVAL
from compartmental.compiler.program import Block, Kind
from compartmental.compiler.timetable import DUE_AT, DUE_EVENT, next_due
from compartmental.expressions.evaluation import Array
from compartmental.spec.definition import NumberTable
from compartmental.spec.table_cells import times_name, values_name

SETUP, SEGMENT, RECORD, FIRST_EVENT = range(4)
"""The numbers of the phases. From `FIRST_EVENT` on, each event has two: compute, and apply."""
NO_PHASE, EQUILIBRIUM = -1, -2
FIXED = -1
"""In place of the slot of a time that no unknown changes."""
_MOST_STOPS = 1_000_000


class Turn(IntEnum):
    """The order of the stops of one instant."""

    TABLES = 0
    EQUILIBRIUM = 1
    SNAPSHOTS = 2
    EVENTS = 3


@dataclass
class Stop:
    """At its time, a stop copies some slots and then runs some phases."""

    time: float
    """The time; or, with a `slot`, what to add to the value of that slot."""
    order: tuple[int, ...]
    """Sorts the stops of one instant. It begins with a `Turn`."""
    slot: int = FIXED
    until: float = math.inf
    """The stop is left out if its time is later than this."""
    copies: list[tuple[int, int]] = field(default_factory=list)
    """Pairs of a source and a target."""
    phases: tuple[int, ...] = ()


class Schedule:
    """Lists the stops up to a horizon. The layout of the phases must have been arranged.

    Attributes:
        stops: In the order in which they happen if their times are equal.
        inputs: Pairs of the number of an unknown and a slot that is set to it.
        extra_times: The times of those stops that a backend does not make, because they are rows
            of a table that is only observed.
    """

    def __init__(
        self, phases: Phases, unknowns: Sequence[tuple[str, float]], horizon: float, jumps: Array
    ) -> None:
        """`unknowns` are keys with typical values, and `jumps` the times of the fixed jumps."""
        self.phases = phases
        self.layout = layout = phases.layout
        self.structure = structure = structure_of(phases.network)
        self.horizon = horizon
        self.one = int(layout.allocate(1.0))
        self.inputs: list[tuple[int, int]] = []
        self.extra_times: list[float] = []
        self._nearby = {key: _nearby(value, k) for k, (key, value) in enumerate(unknowns)}
        for name, given in phases.constants.inputs.items():
            self._add_inputs(given, layout.slots_of([name]))
        self.stops = [Stop(time, (Turn.TABLES,)) for time in jumps.tolist()]
        for block in structure.program.of_kind(Kind.TABLE):
            if block.name in phases.needed or block.name in structure.program.live:
                self.stops += self._rows(layout.blocks[block.name])
        self.stops += self._switches()
        if structure.written.starts_at_equilibrium:
            self.stops.append(Stop(0.0, (Turn.EQUILIBRIUM,), phases=(EQUILIBRIUM,)))
        first_stratum = 0
        for number, each in enumerate(phases.events):
            self.stops += self._firings(each, number, first_stratum)
            first_stratum += each.event.size
        self.stops.sort(key=lambda stop: stop.order)

    def _add_inputs(self, given: Array, slots: Array) -> None:
        numbers = np.ravel(given)
        is_given = numbers >= 0
        self.inputs += zip(
            numbers[is_given].tolist(), slots.ravel()[is_given].tolist(), strict=True
        )

    def _rows(self, block: Block) -> Iterator[Stop]:
        """A stop for each row of a table, which makes that row the current one."""
        name, constants = block.name, self.phases.constants
        quantity = self.structure.definition.parameters[name]
        if isinstance(series := quantity.value, NumberTable):
            times = series.times
            time_slots = self.layout.allocate(times)
            value_slots = self.layout.allocate(series.values.reshape(len(times), -1).T)
        else:
            times = constants.values[times_name(name)][:, 0]
            time_slots, _ = constants.cell_slots(times_name(name))
            value_slots, given = constants.cell_slots(values_name(name))
            self._add_inputs(given, value_slots)
            value_slots = value_slots.reshape(block.size, -1)

        def copies(row: int, following: int) -> list[tuple[int, int]]:
            sources, targets = value_slots[:, row], self.layout.slots_of([name])
            if is_linear(quantity):
                ends = time_slots[[row, following]].repeat(block.size)
                sources = np.concatenate([ends, value_slots[:, row], value_slots[:, following]])
                targets = self.layout.slots_of([f"{part} {name}" for part in INTERVAL])
            return list(zip(sources.tolist(), targets.tolist(), strict=True))

        yield Stop(0.0, (Turn.TABLES,), copies=copies(0, 0))
        for row, time in enumerate(times.tolist()):
            own = copies(row, min(row + 1, len(times) - 1))
            if constants.is_cell_varied(times_name(name), (row,)):
                yield Stop(0.0, (Turn.TABLES,), int(time_slots[row]), copies=own)
            elif time <= self.horizon:
                yield Stop(time, (Turn.TABLES,), copies=own)
            else:
                continue
            if name not in self.structure.program.live and time > 0:
                self.extra_times.append(time)

    def _switches(self) -> Iterator[Stop]:
        for each in self.phases.rates.switches:
            moments, flags = (
                self.layout.slots_of([n]).tolist() for n in (each.moment, each.has_passed)
            )
            for moment, flag in zip(moments, flags, strict=True):
                yield Stop(0.0, (Turn.TABLES,), moment, copies=[(self.one, flag)])

    def _firings(self, each: EventPhases, number: int, first_stratum: int) -> Iterator[Stop]:
        """A stop for each set of strata that fire together."""
        compute = FIRST_EVENT + 2 * number
        snapshot = each.event.event.snapshot
        flags = self.layout.slots_of([each.due]).tolist()
        stops: dict[tuple[object, ...], Stop] = {}
        repeats: dict[tuple[object, ...], int] = {}
        for stratum, instant, stop in self._times(each, first_stratum):
            repeat = repeats[stratum, instant] = repeats.get((stratum, instant), -1) + 1
            turn = (repeat, 0) if each.fires_together else (stratum, repeat)
            if (instant, turn) not in stops:
                stop.order = (Turn.EVENTS, number, *turn)
                stop.phases = (compute + 1,) if snapshot else (compute, compute + 1)
                stops[instant, turn] = stop
            stops[instant, turn].copies.append((self.one, flags[stratum]))
        for stop in stops.values():
            if snapshot:
                yield Stop(stop.time, (Turn.SNAPSHOTS,), stop.slot, stop.until, phases=(compute,))
            yield stop

    def _times(self, each: EventPhases, first_stratum: int) -> Iterator[tuple[int, object, Stop]]:
        """Each firing: its stratum, a key that is equal for equal times, and a stop at its time."""
        lowered, program = each.event, self.structure.program
        formulas = {name: program.times[name] for name in (*lowered.times, *(lowered.repeat or ()))}
        varied = [n for n, (_, f) in formulas.items() if self.phases.constants.is_varied(f)]
        is_irregular = lowered.event.months or (lowered.event.once and len(lowered.times) > 1)
        if varied and (is_irregular or not set(varied) <= set(lowered.times)):
            raise NoGradient(f"the repeats of {lowered.title} depend on an unknown")
        frame, schedule = written_frame(self.phases.network), self.structure.timetable.schedule
        strata = schedule[:, DUE_EVENT] - first_stratum
        nearby = {}
        if varied:
            model, definition = self.phases.network.model, self.structure.definition
            values = constants_with(model, self._nearby, definition)
            for name in varied:
                loops, formula = formulas[name]
                nearby[name] = values.of(formula, loops).reshape(lowered.size, -1)
        fixed: dict[int, list[float]] = {}
        for row in np.flatnonzero((strata >= 0) & (strata < lowered.size)).tolist():
            stratum = int(strata[row])
            slot = schedule[row, DUE_AT]
            name = next(n for n in lowered.times if program.blocks[n].offset + stratum == slot)
            if name not in varied:
                fixed.setdefault(stratum, []).extend(self._fixed_times(frame, schedule, row))
                continue
            every, until = math.inf, math.inf
            if lowered.repeat:
                every, until = (frame[program.blocks[n].offset + stratum] for n in lowered.repeat)
            count = 1 if lowered.event.once else int(self.horizon / every) + 1
            self._require_few(count)
            for repeat in range(count):
                offset = repeat * every if repeat else 0.0
                stop = Stop(
                    offset, (), self.layout.blocks[name].offset + stratum, until * (1 + 1e-12)
                )
                yield stratum, (*nearby[name][stratum].tolist(), offset, until), stop
        for stratum, times in fixed.items():
            for time in sorted(times)[: 1 if lowered.event.once else None]:
                yield stratum, time, Stop(time, ())

    def _fixed_times(self, frame: Array, schedule: Array, row: int) -> list[float]:
        times = [-1.0]
        while (time := next_due(frame, schedule, row, times[-1])) <= self.horizon:
            times.append(time)
            self._require_few(len(times))
        return times[1:]

    def _require_few(self, count: int) -> None:
        if count > _MOST_STOPS:
            raise NoGradient(f"an event repeats over {_MOST_STOPS:,} times")


def _nearby(value: float, number: int) -> Array:
    """Two values near this one. Times that are equal at both are taken to be always equal."""
    return value + (1 + abs(value)) * 1e-4 * (1 + (number + 1) * np.sqrt([2, 3]) % 1)
