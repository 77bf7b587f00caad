"""The frame at time 0, for a model's own values or for many sets of values at once."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from compartmental.compiler.passes.lowering import (
    LAST_SCHEDULED,
    MEMORY,
    PER_EVENT,
    WAS_TRUE,
    Lowered,
)
from compartmental.compiler.passes.rewriting import LITERALS
from compartmental.compiler.program import Kind, Program, Queue
from compartmental.compiler.structure import Structure
from compartmental.errors import Problems
from compartmental.expressions.evaluation import Array
from compartmental.spec.changes import settable
from compartmental.spec.settings import check_settings
from compartmental.spec.table_cells import values_name
from compartmental.spec.value_checks import check_constant
from compartmental.spec.values import Overrides, Values


def merged(old: Mapping[str, ArrayLike], new: Mapping[str, ArrayLike]) -> dict[str, ArrayLike]:
    """Both sets of values, in the order to apply them: whole arrays, and then single strata."""
    later = dict(sorted(new.items(), key=lambda item: "[" in item[0]))
    return {key: value for key, value in old.items() if key not in later} | later


def overrides_of(structure: Structure, given: Mapping[str, ArrayLike]) -> Overrides:
    """The arrays and entries that these keys replace, in the form that `Values.compute` takes."""
    overrides: dict[str, list[tuple[tuple[int, ...], Array]]] = {}
    for key, cases in given.items():
        name, index = structure.target(key) or settable(structure.written, key)
        overrides.setdefault(name, []).append((index, np.array(cases, float, ndmin=1)))
    return overrides


def values_with(structure: Structure, defaults: Values, given: Mapping[str, ArrayLike]) -> Values:
    """The constants, where each key of `given` has one number for all cases or one for each."""
    for key in given:
        if structure.target(key) is None:
            raise ValueError(f"'{key}' needs `with_values`; see `can_vary`")
    overrides = overrides_of(structure, given)
    values = Values(structure.definition)
    problems = Problems()
    changed = set(overrides)
    values.update(defaults)
    for name in structure.constants:
        if name in changed or not changed.isdisjoint(structure.inputs[name]):
            changed.add(name)
            values.compute([name], overrides)
            if structure.program.blocks[name].kind != Kind.CELLS:
                check_constant(values, name, problems, name in overrides)
            elif name in overrides and not np.isfinite(values[name]).all():
                table = name.removeprefix(values_name(""))
                problems.add(f"a value of the table '{table}' is not finite", "Use finite numbers.")
    if given:
        check_settings(values, problems)
    problems.raise_any()
    return values


def initial_frames(lowered: Lowered, values: Values, count: int, width: int = 0) -> Array:
    """`count` frames, one to a row, with constants and states set and nothing else computed.

    They are full frames, unless `width` is the length of a compact one.
    """
    program = lowered.program
    frames = np.zeros((count, width or program.size))
    queued = {name for queue in program.queues for name in (queue.times, queue.entries)}
    for block in program.of_kind(Kind.CONSTANT, Kind.SETTING, Kind.TABLE, Kind.STATE, Kind.CELLS):
        if block.offset >= frames.shape[1] or block.name in queued:
            continue
        if block.name in program.arrays:
            value = program.arrays[block.name][:, None]
        elif block.name in program.stored:
            value = values[block.name][program.stored[block.name].index]
        elif block.name == LITERALS:
            value = np.array(program.literals)[:, None]
        elif block.name in program.times:
            loops, formula = program.times[block.name]
            value = values.of(formula, loops)
        elif block.name in program.supports:
            name, axis = program.supports[block.name]
            value = _non_zero_entries(np.asarray(values[name]), axis)
        else:
            value = np.asarray(values[block.name])
        if (shares := lowered.definition.stage_shares.get(block.name)) is not None:
            value = value[..., None, :] * shares[..., None]
        # Without such shares, everyone starts in the first stage.
        step = block.shape[-1] if value.ndim == len(block.shape) else 1
        frames[:, block.span][:, ::step] = value.reshape(block.size // step, value.shape[-1]).T
    for queue in program.queues:
        if program.blocks[queue.times].offset < frames.shape[1]:
            sort_queue(program, queue, frames)
    memory = frames[:, program.blocks[MEMORY].span]
    memory[:, LAST_SCHEDULED] = -1
    was_true = [not each.event.at_start for each in lowered.events for _ in range(each.size)]
    memory[:, PER_EVENT + WAS_TRUE :: 3] = was_true
    return frames


def sort_queue(program: Program, queue: Queue, frames: Array) -> None:
    """Fill a queue from the times in these frames. Ties keep the order of the file."""
    times = frames[:, program.slots_of(queue.sources)]
    order = np.argsort(times, axis=1, kind="stable")
    frames[:, program.blocks[queue.times].span] = np.take_along_axis(times, order, axis=1)
    frames[:, program.blocks[queue.entries].span] = queue.unsorted_entries[order]


def move_to_equilibrium(structure: Structure, frames: Array) -> None:
    """Put each frame in the steady state that its counts lead to, with no events and at time 0."""
    from compartmental.compiler.steady_state import steady_state

    distinct, positions = np.unique(frames, axis=0, return_inverse=True)
    for frame in distinct:
        frame[structure.states] = steady_state(structure, frame, frame[structure.states].copy())
    frames[:] = distinct[positions.ravel()]


def round_counts(structure: Structure, frames: Array) -> None:
    """Round the counts to integers.

    Those of an equilibrium have real fractions. The largest of them are rounded up and the others
    down, so that each set of states between which people move keeps its total.
    """
    states = frames[:, structure.states]
    is_count = ~structure.among(structure.written.continuous)
    if structure.written.rounds_counts:
        # Rounding running totals keeps the sum of any adjacent strata that is an integer already.
        for name in structure.written.compartments.keys() - set(structure.written.continuous):
            numbers = structure.labels.state_numbers(name)
            by_stage = numbers.reshape(-1, numbers.shape[-1])
            running = np.floor(np.cumsum(states[:, by_stage], axis=1) + 0.5)
            states[:, by_stage] = np.diff(running, axis=1, prepend=0)
    if not structure.written.starts_at_equilibrium:
        np.copyto(states, np.round(states), where=is_count)
        return
    people = np.flatnonzero(is_count & ~structure.counters)
    change = structure.stoichiometry[people]
    moves = abs(change[:, np.flatnonzero(change.sum(axis=0) == 0)])
    count, population = connected_components(moves @ moves.T, directed=False)
    for members in (people[population == k] for k in range(count)):
        fractions, integers = np.modf(np.maximum(states[:, members], 0))
        ranks = np.argsort(np.argsort(-fractions, axis=1, kind="stable"), axis=1)
        states[:, members] = integers + (ranks < np.round(fractions.sum(axis=1, keepdims=True)))


def _non_zero_entries(array: Array, axis: int) -> Array:
    """Along one axis, the number of non-zero entries and then their positions."""
    is_zero = np.moveaxis(array, axis, -2) == 0
    counts = (~is_zero).sum(axis=-2, keepdims=True)
    return np.concatenate([counts, np.argsort(is_zero, axis=-2, kind="stable")], axis=-2)
