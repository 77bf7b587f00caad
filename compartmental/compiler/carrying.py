"""Convert the frames of runs to those of a changed model, so that the runs can be resumed in it."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from compartmental.compiler.interpreter import with_followers
from compartmental.compiler.network import Network, structure_of
from compartmental.compiler.passes.interventions import in_force, within_periods
from compartmental.compiler.passes.lowering import LAST_SCHEDULED, PENDING, PER_EVENT
from compartmental.compiler.program import Kind
from compartmental.compiler.timetable import (
    DUE_AT,
    DUE_EVENT,
    DUE_EVERY,
    SNAPSHOT,
    first_after,
    next_due,
)
from compartmental.errors import CompartmentalError, warn
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Number
from compartmental.spec.expansion import expanded
from compartmental.spec.model import definition_of
from compartmental.spec.values import Values

EventKey = tuple[str, int]
"""An event of the file, and the number of one of its strata."""


def carried_frames(old: Network, frames: Array, new: Network) -> Array:
    """Compact frames of `new`, with the time, states, settings and memory of these of `old`.

    Blocks are matched by name. A parameter keeps the value that an event gave it, unless the new
    model defines it with a different value from the old one.
    """
    if new is old:
        return frames[:, : structure_of(new).program.compact_size].copy()
    old_start, new_start = old.frame(compact=True), new.frame(compact=True)
    carried = np.repeat(new_start[None], len(frames), axis=0)
    carried[:, 0] = frames[:, 0]
    blocks = structure_of(new).program.blocks
    for block in structure_of(old).program.of_kind(Kind.STATE, Kind.SETTING):
        other = blocks.get(block.name)
        if other and (other.kind, other.shape) == (block.kind, block.shape):
            kept = block.kind == Kind.STATE or old_start[block.span] == new_start[other.span]
            carried[:, other.span] = np.where(kept, frames[:, block.span], carried[:, other.span])
        elif block.name in old.model.compartments:
            raise CompartmentalError(
                f"the result cannot be resumed: the model's '{block.name}' is missing, or has "
                "other strata or stages",
                "Keep every compartment as it was. New ones may be added.",
            )
    for name, each in structure_of(old).written.dimensions.items():
        if not each.group and new.model.dimensions.get(name, each.labels) != each.labels:
            raise CompartmentalError(
                f"the result cannot be resumed: the model's '{name}' has other labels",
                "Keep the labels and their order.",
            )
    if old.model.start and new.model.start and old.model.start != new.model.start:
        raise CompartmentalError(
            f"the result cannot be resumed: its times count from {old.model.start}, and the "
            f"model's from {new.model.start}",
            "Keep `start` as it was.",
        )
    _warn_of_undone_events(old, frames, new)
    _carry_memory(old, frames, new, carried)
    _update_followers(old, frames, new, carried)
    return carried


def _warn_of_undone_events(old: Network, frames: Array, new: Network) -> None:
    """Warn of a parameter that an event had set, but that is a constant in the new model."""
    written = structure_of(old).written
    start, new_start = old.frame(), new.frame()
    for name in sorted(written.parameters_set_by(*written.events.values())):
        span = structure_of(old).program.blocks[name].span
        block = structure_of(new).program.blocks.get(name)
        if not (block and block.kind == Kind.CONSTANT and (frames[:, span] != start[span]).any()):
            continue
        if np.array_equal(new_start[block.span], start[span]):
            warn(
                f"'{name}' goes back to its first value, as the model no longer has the event "
                "that set it",
                "Keep that event, so that its value holds. A new event can then set it back.",
            )


def _numbers(network: Network) -> dict[EventKey, int]:
    """The number that the kernels give each event."""
    seen: Counter[str] = Counter()
    numbers = {}
    for number, each in enumerate(structure_of(network).timetable.written):
        numbers[each.name, seen[each.name]] = number
        seen[each.name] += 1
    return numbers


def _due(network: Network, now: float) -> tuple[set[EventKey], set[tuple[EventKey, float]]]:
    """The events that are due now, and the earlier firings of those that do not repeat."""
    frame = network.frame()
    schedule = structure_of(network).timetable.schedule
    keys = list(_numbers(network))
    at_present, past = set(), set()
    for row, entry in enumerate(schedule):
        if next_due(frame, schedule, row, math.nextafter(now, -1)) == now:
            at_present.add(keys[entry[DUE_EVENT]])
        elif entry[DUE_EVERY] < 0 and frame[entry[DUE_AT]] < now:
            past.add((keys[entry[DUE_EVENT]], frame[entry[DUE_AT]]))
    for times, rows, length, event in structure_of(network).timetable.queues.tolist():
        passed = first_after(frame, times, length, math.nextafter(now, -1))
        if event >= 0 and passed:  # the last of its earlier rows stands for them all
            past.add((keys[event], frame[times + passed - 1]))
        for k in range(passed, first_after(frame, times, length, now) if event >= 0 else 0):
            at_present.add((keys[event][0], int(frame[rows + k])))
    return at_present, past


def _carry_memory(old: Network, frames: Array, new: Network, carried: Array) -> None:
    """Copy what each event remembers, and queue the new events that are due at this instant."""
    before, after = frames[:, structure_of(old).memory], carried[:, structure_of(new).memory]
    now = frames[0, 0]
    known, numbers = _numbers(old), _numbers(new)
    table = structure_of(new).timetable
    after[:, LAST_SCHEDULED] = now
    for key in known.keys() & numbers.keys():
        source, target = PER_EVENT + 3 * known[key], PER_EVENT + 3 * numbers[key]
        after[:, target : target + 3] = before[:, source : source + 3]
    had_fired, old_past = _due(old, now)
    is_due, past = _due(new, now)
    for key, time in sorted(past - old_past):
        if not (event := table.written[numbers[key]]).intervention:
            warn(
                f"{event.title} is due at t = {time:g}, before the result that is resumed ends",
                f"It does not fire. Move it to t = {now:g} or later, or run from the start.",
                event.event.place,
            )
    by_row = {each.name for each in table.written if each.by_row}
    for key in is_due - had_fired:
        if key[0] in by_row:
            if any(name == key[0] for name, _ in had_fired):
                continue  # its rows of this instant have fired, whatever their numbers were
            key = key[0], 0
        if table.events[numbers[key], SNAPSHOT]:
            raise CompartmentalError(
                f"event '{key[0]}' is new, and is due at the very instant of resuming",
                "Remove its `snapshot`, or move it to a later time.",
            )
        after[:, PER_EVENT + 3 * numbers[key] + PENDING] += 1
    # Whether a dated intervention is in force follows from the time alone.
    definition = expanded(definition_of(new.model))
    dated = {name: each for name, each in definition.interventions.items() if each.when is None}
    values = Values.constants(definition) if dated else Values(definition)
    for name, each in dated.items():
        is_on = values.of(within_periods(each, Number(now)), each.loops)
        carried[:, structure_of(new).program.slots_of([in_force(name)])] = is_on.ravel()


def _update_followers(old: Network, frames: Array, new: Network, carried: Array) -> None:
    """Recompute the parameters that are defined in terms of those that events set."""
    structure = structure_of(new)
    old_blocks = structure_of(old).program.blocks
    are_set = {target.name for each in structure.lowered.events for _, target in each.writes}
    following = _followers(new)
    for name in (name for name in structure.constants if name in following):
        block, before = structure.program.blocks[name], old_blocks.get(name)
        value = _as_defined(new, carried, name)
        if name in are_set and before and (before.kind, before.shape) == (block.kind, block.shape):
            value = np.where(value == _as_defined(old, frames, name), frames[:, before.span], value)
        carried[:, block.span] = value


def _followers(network: Network) -> set[str]:
    return {name for each in structure_of(network).lowered.events for name in each.followers}


def _as_defined(network: Network, frames: Array, name: str) -> Array:
    """The value of a parameter's definition in these frames, ignoring any event that set it."""
    lowered = structure_of(network).lowered
    span = network.setting_slots
    own = lowered.program.blocks[name].span
    if name not in _followers(network):
        return network.frame()[own]
    full = network.frame()
    full[: frames.shape[1]] = frames[0]
    settings = with_followers(frames[:, span], full, lowered, [name])
    return settings[:, own.start - span.start : own.stop - span.start]
