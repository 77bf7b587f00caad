"""The arrays of `Paths` in the form that kernels take, and the kernels that write to them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.native.jit.kernel import kernel
from compartmental.native.jit.records import FloatRows, Floats, IntegerRows, Record
from compartmental.native.model.system import System
from compartmental.plugin.paths import Paths


@dataclass(frozen=True, eq=False)
class Results(Record):
    """Views of `Paths`. Run or case `row` at output `k` is line `row * len(times) + k`."""

    frames: FloatRows
    """Where each row starts. It is empty if all start from the model's own frame."""
    times: Floats
    states: FloatRows
    counts: FloatRows
    settings: FloatRows
    peak: Floats
    peak_time: Floats
    duration: Floats
    memory: FloatRows = field(default_factory=lambda: np.zeros((0, 0)))
    whole_states: IntegerRows = field(default_factory=lambda: np.zeros((0, 0), np.int64))
    """Paths of integers are written through this and `whole_counts`. Otherwise they are empty."""
    whole_counts: IntegerRows = field(default_factory=lambda: np.zeros((0, 0), np.int64))

    @classmethod
    def of(cls, paths: Paths) -> Results:
        """View the arrays of some paths.

        Args:
            paths: From `allocate_paths`.

        Returns:
            A record that shares their memory, except for a `peak` of integers.
        """
        lines = len(paths.states) * len(paths.times)
        states, counts, settings = (
            each.reshape(lines, each.shape[2])
            for each in (paths.states, paths.counts, paths.settings)
        )
        integer_lines = slice(None if states.dtype == np.int64 else 0)
        return cls(
            frames=np.zeros((0, 0)) if paths.frames is None else paths.frames,
            times=paths.times,
            states=states.view(np.float64),
            counts=counts.view(np.float64),
            settings=settings,
            peak=np.asarray(paths.peak, float),
            peak_time=paths.peak_time,
            duration=paths.duration,
            memory=paths.memory,
            whole_states=states.view(np.int64)[integer_lines],
            whole_counts=counts.view(np.int64)[integer_lines],
        )


@kernel(inline=True)
def record(system: System, results: Results, line: int, frame: Array, counts: Array) -> None:
    """Write `counts`, and the states and settings of a `frame`, to a `line` of `results`."""
    if not len(results.whole_states):
        record_values(system, results, line, frame, frame[system.first_state :], counts)
        return
    for k in range(system.n_states):
        results.whole_states[line, k] = frame[system.first_state + k]
    for k in range(system.n_channels):
        results.whole_counts[line, k] = counts[k]
    _record_settings(system, results, line, frame)


@kernel(inline=True)
def record_values(
    system: System, results: Results, line: int, frame: Array, states: Array, counts: Array
) -> None:
    """As `record` for paths of real numbers, where the `states` need not be in the frame."""
    for k in range(system.n_states):
        results.states[line, k] = states[k]
    for k in range(system.n_channels):
        results.counts[line, k] = counts[k]
    _record_settings(system, results, line, frame)


@kernel(inline=True)
def _record_settings(system: System, results: Results, line: int, frame: Array) -> None:
    for k in range(system.n_settings):
        results.settings[line, k] = frame[system.first_setting + k]


@kernel(inline=True)
def finish(system: System, results: Results, row: int, frame: Array) -> None:
    """Keep what a row's events remember at the horizon, so that it can be resumed.

    Args:
        system: The model.
        results: Where the row is recorded.
        row: The run or case.
        frame: Its frame at the horizon.
    """
    for k in range(results.memory.shape[1]):
        results.memory[row, k] = frame[system.memory + k]
