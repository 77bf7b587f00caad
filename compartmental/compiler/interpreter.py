"""Run a program with NumPy: many states at once, and with no compilation.

The kernels are tested against it.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from compartmental.compiler.passes.lowering import Lowered
from compartmental.compiler.program import Block, Kind, Program, Statement
from compartmental.expressions.derivative import derivative
from compartmental.expressions.evaluation import Array, evaluate, short_length
from compartmental.expressions.tree import ZERO, Call, Expr, Ref, refs, work
from compartmental.spec.definition import TIME, Definition, NumberTable
from compartmental.spec.values import series_at

CHANGE = "′"
"""Marks the first-order change of a name."""
_NUMBERS_AT_ONCE = 2_000_000
_FEWEST_CASES = 16
_MOST_NUMBERS = 10_000_000


class Interpreter:
    """Computes some blocks. Inputs and results have one row for each case."""

    def __init__(self, lowered: Lowered, totals: sparse.csc_array, wanted: list[str]) -> None:
        self.program = program = lowered.program
        self.definition = lowered.definition
        self.totals = totals
        self.wanted = wanted
        self.statements = _statements_for(program, wanted)
        read = (ref.name for statement in self.statements for ref in refs(statement.value))
        self.needed = {*wanted, *program.supports, *read}
        self.width = sum(program.blocks[name].size for name in wanted)
        self.batches: dict[tuple[tuple[str, int], ...], int] = {}

    def values(
        self,
        frames: Array,
        t: ArrayLike,
        given: ArrayLike,
        settings: Array | None,
        full: Array | None = None,
    ) -> Array:
        """Compute the blocks in the states that are `given`.

        `frames` has a row for each case, or one for all. If they are compact, the frame `full`
        gives the shared constants.
        """
        cases = np.shape(given)[:-1]
        frames = np.atleast_2d(frames)
        times = np.broadcast_to(np.asarray(t, float), cases if np.ndim(t) else 1).ravel()
        states = _as_rows(given)
        settings = None if settings is None else _as_rows(settings)
        shared = None if full is None or frames.shape[1] == len(full) else full[None]
        result = np.empty((len(states), self.width))
        batch = self._batch(frames, shared)
        for start in range(0, len(states), batch):
            rows = slice(start, start + batch)
            own = [each if len(each) == 1 else each[rows] for each in (frames, times, states)]
            known = self._inputs(own[0], own[1], own[2], shared)
            if settings is not None:
                self._assign(known, Kind.SETTING, settings[rows].T)
            _run(self.statements, self.program, known)
            self._gather(known, "", result[rows])
        return result.reshape(*cases, self.width)

    def derivatives(
        self, frame: Array, t: ArrayLike, given: ArrayLike, settings: Array | None, columns: Array
    ) -> Array:
        """For each case, the derivatives by these states, with a column for each."""
        shape = np.shape(given)[:-1]
        states = _as_rows(given)
        times = np.broadcast_to(np.asarray(t, float), shape).ravel()
        settings = settings if settings is None else _as_rows(settings)
        changes = changes_of(self.statements, self.program.stateful)
        result = np.empty((len(states), len(columns), self.width))
        # Whichever of the two is longer goes along the batch axis, and the other is looped over.
        batch = self._batch(frame[None])
        wide, tall = (batch, 1) if len(columns) >= len(states) else (1, batch)
        for first in range(0, len(states), tall):
            cases = slice(first, first + tall)
            known = self._inputs(frame[None], times[cases], states[cases])
            if settings is not None:
                self._assign(known, Kind.SETTING, settings[cases].T)
            _run(self.statements, self.program, known)
            for start in range(0, len(columns), wide):
                rows = slice(start, start + wide)
                directions = (np.arange(states.shape[1])[:, None] == columns[rows]) * 1.0
                self._assign(known, Kind.STATE, directions, CHANGE)
                self._assign(known, Kind.TOTAL, self.totals @ directions, CHANGE)
                for statement in changes:
                    known.pop(statement.target.name, None)
                _run(changes, self.program, known)
                part = result[first, rows] if tall == 1 else result[cases, start]
                self._gather(known, CHANGE, part)
        return result.reshape(*shape, len(columns), self.width).swapaxes(-1, -2)

    def _batch(self, frames: Array, shared: Array | None = None) -> int:
        """How many cases to take at once."""
        listed = {}
        for block in (self.program.blocks[name] for name in self.program.supports):
            if length := short_length(_block_in(block, frames, shared)):
                listed[block.name] = length
        if (key := tuple(listed.items())) not in self.batches:
            cost = sum(work(s.value, listed) * s.size for s in self.statements)
            numbers = self.totals.shape[1] + self.width + cost // 4 + 1
            # Cases lie along the last axis, and NumPy is slow if that axis is very short.
            fewest = min(_FEWEST_CASES, _MOST_NUMBERS // numbers)
            self.batches[key] = max(1, fewest, _NUMBERS_AT_ONCE // numbers)
        return self.batches[key]

    def _inputs(
        self, frames: Array, times: Array, states: Array, shared: Array | None = None
    ) -> dict[str, Array]:
        known = {TIME: times}
        for block in self.program.of_kind(Kind.CONSTANT, Kind.SETTING, Kind.TABLE):
            if block.name in self.needed and block.kind != Kind.TABLE:
                known[block.name] = _block_in(block, frames, shared)
            elif block.name in self.needed:
                known[block.name] = _table_at(self.definition, self.program, block, frames, times)
        columns = np.ascontiguousarray(states.T, dtype=float)
        self._assign(known, Kind.STATE, columns)
        if not self.needed.isdisjoint(self.program.totals):
            self._assign(known, Kind.TOTAL, self.totals @ columns)
        return known

    def _assign(self, known: dict[str, Array], kind: Kind, rows: Array, mark: str = "") -> None:
        """Split `rows`, one for each slot of a kind, among its blocks. `mark` starts the names."""
        start = 0
        for block in self.program.of_kind(kind):
            known[mark + block.name] = _shaped(rows[start : start + block.size], block)
            start += block.size

    def _gather(self, known: dict[str, Array], mark: str, result: Array) -> None:
        """Put the wanted blocks side by side in `result`."""
        start = 0
        for name in self.wanted:
            size = self.program.blocks[name].size
            result[:, start : start + size] = known[mark + name].reshape(size, -1).T
            start += size


def compute_in(frame: Array, lowered: Lowered, names: list[str]) -> None:
    """Fill these blocks of one frame, from its time, constants and other settings."""
    program = lowered.program

    def lookup(ref: Ref) -> Array:
        block = program.blocks[ref.name]
        if block.kind == Kind.TABLE:
            return _table_at(lowered.definition, program, block, frame[None], frame[:1])
        return _shaped(frame[block.span, None], block)

    for each in _statements_for(program, names):
        value = evaluate(each.value, each.loops, lookup)
        frame[program.slots(each.target, each.loops)] = value[..., 0]


def with_followers(settings: Array, frame: Array, lowered: Lowered, names: list[str]) -> Array:
    """Rows of settings, with the named ones computed from the others. `frame` is overwritten."""
    span = lowered.program.span(Kind.SETTING)
    distinct, positions = np.unique(settings, axis=0, return_inverse=True)
    if names:
        for row in distinct:
            frame[span] = row
            compute_in(frame, lowered, names)
            row[:] = frame[span]
    return distinct[positions.ravel()]


def _table_at(
    definition: Definition, program: Program, table: Block, frames: Array, times: Array
) -> Array:
    """The values of a table at these times, by stratum and case."""
    value = definition.parameters[table.name].value
    if isinstance(value, NumberTable):
        return series_at(value, times)

    def lookup(ref: Ref) -> Array:
        block = program.blocks[ref.name]
        return times if ref.name == TIME else _shaped(frames[:, block.span].T, block)

    assert isinstance(value, Call)
    return evaluate(value, table.loops, lookup)


def _statements_for(program: Program, names: list[str]) -> list[Statement]:
    """What computes these blocks, in order. Other settings are taken as they stand."""
    needed = program.needed_by(names, given=Kind.SETTING)
    return [statement for statement in program.statements if statement.target.name in needed]


def changes_of(statements: Iterable[Statement], moving: Collection[str]) -> list[Statement]:
    """Statements for the first-order changes of the targets, given those of the `moving` names."""

    def change(ref: Ref) -> Expr:
        return replace(ref, name=CHANGE + ref.name) if ref.name in moving else ZERO

    return [
        Statement(
            replace(s.target, name=CHANGE + s.target.name), s.loops, derivative(s.value, change)
        )
        for s in statements
    ]


def _as_rows(array: ArrayLike) -> Array:
    return np.reshape(array, (math.prod(np.shape(array)[:-1]), np.shape(array)[-1]))


def _block_in(block: Block, frames: Array, shared: Array | None) -> Array:
    """A block's values by case. If the frames are compact, `shared` has one full frame."""
    source = shared if block.shared and shared is not None else frames
    return _shaped(source[:, block.span].T, block)


def _shaped(rows: Array, block: Block) -> Array:
    return rows.reshape(*block.shape, rows.shape[-1])


def _run(statements: Iterable[Statement], program: Program, known: dict[str, Array]) -> None:
    """Add the statements' values to `known`. One may fill a single stratum of its block."""
    for statement in statements:
        target = statement.target
        value = evaluate(statement.value, statement.loops, lambda ref: known[ref.name])
        if len(statement.loops) < len(target.subscripts):
            shape = program.blocks[target.name.removeprefix(CHANGE)].shape
            array = known.get(target.name, np.zeros((*shape, 1)))
            if array.shape[-1] < len(value):
                array = np.repeat(array, len(value), axis=-1)
            array[tuple(s.offset for s in target.subscripts)] = value
            value = array
        known[target.name] = value
