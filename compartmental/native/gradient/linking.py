"""Compile a model's phases, and put together the workspace that evaluates them."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from compartmental.compiler.network import Network, structure_of
from compartmental.compiler.phases.instructions import (
    VALID,
    NoGradient,
    Phase,
    assignments,
    size_of,
    written_by,
)
from compartmental.compiler.phases.model import phases_of
from compartmental.compiler.phases.rows import RowStages, RowValues
from compartmental.compiler.phases.schedule import (
    EQUILIBRIUM,
    FIXED,
    NO_PHASE,
    RECORD,
    SEGMENT,
    SETUP,
    Schedule,
)
from compartmental.compiler.phases.source import PhaseSource
from compartmental.compiler.program import Kind
from compartmental.expressions.evaluation import Array
from compartmental.native.gradient import equilibrium, inlined, passes, special
from compartmental.native.gradient.jumps import jump_times
from compartmental.native.gradient.methods import LANES, longest_step, plain_coefficients, tableau
from compartmental.native.gradient.workspace import CLOCK_SIZE, HEADER, N_CURSORS, Workspace
from compartmental.native.jit.kernel import address_of, generate, specialise
from compartmental.native.jit.pointers import advanced, local_array, record_address
from compartmental.native.jit.records import private
from compartmental.plugin.scheme import Scheme
from compartmental.spec.definition import TIME

_MOST_ADAPTIVE_STEPS = 20_000
"""Besides two for each stop. A model that needs more is stiff, and suits no explicit method."""
_LARGEST_TAPE = 2**28
"""In floats. Memory is only taken for the part that is used."""
_MOST_STATES_AT_EQUILIBRIUM = 500
_ON_GRID = 1e-9
_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
_ADAPTERS = """
def velocity_at(f, stage, work, unused):
    own_velocity_at(f, stage, work)
def pull_back_at(g, stage, work, row):
    own_pull_back_at(g, stage, work, row)
def run_plain_steps(f, record, work, unused):
    own_run_plain_steps(f, record, work)
def reverse_plain_steps(g, record, work, unused):
    own_reverse_plain_steps(g, record, work)
"""


class GradientProgram:
    """A model from its unknowns to a log-likelihood, as native code with its adjoint.

    Make one, add the stages of the observation model to `rows`, and then call `finish`.

    Args:
        network: The model.
        unknowns: The key of each unknown, with a typical value.
        observed: The variables of the model to record.
        grid: When to record them.
        scheme: How the backend steps through time.

    Raises:
        NoGradient: If the observed variables are not differentiable functions of the unknowns.
    """

    def __init__(
        self,
        network: Network,
        unknowns: Sequence[tuple[str, float]],
        observed: Sequence[str],
        grid: Array,
        scheme: Scheme,
    ) -> None:
        self.grid = np.array(grid, float)
        self.scheme = scheme
        self.n_unknowns = len(unknowns)
        self.phases = phases = phases_of(network, [key for key, _ in unknowns], observed)
        self.layout = layout = phases.layout
        self._numbered: list[Phase] = [phases.setup, phases.segment, phases.record]
        self._numbered += [phase for each in phases.events for phase in (each.compute, each.apply)]
        written = {written_by(one) for phase in self._numbered for one in assignments(phase)}
        changed = written | phases.active
        mutable = [n for n, b in layout.blocks.items() if b.kind != Kind.CONSTANT or n in changed]
        layout.arrange([TIME, *phases.states, *mutable])
        self._n_mutable = max(layout.blocks[name].span.stop for name in mutable)
        self._width = -(-phases.n_states // LANES) * LANES
        self._source = PhaseSource(phases)
        self._texts = [
            self._source.logged(self._numbered, backwards) for backwards in (False, True)
        ]
        self._velocity = self._source.velocity()
        self.schedule = Schedule(phases, unknowns, self.grid[-1], self._jumps())
        if scheme.dt and not _are_multiples(np.array(self.schedule.extra_times), scheme.dt).all():
            raise NoGradient("a table that is only observed has rows between the steps `dt`")
        self._recorded = layout.slots_of(observed)
        self._records = layout.allocate(np.zeros((len(grid), len(self._recorded))))
        sizes = [layout.blocks[name].size for name in observed]
        self._first_column = dict(zip(observed, np.cumsum(sizes) - sizes, strict=True))
        self.rows = RowStages(layout)

    def recorded(self, name: str, stratum: int) -> RowValues:
        """One stratum of an observed variable, at each time of the grid."""
        slots = self._records[:, self._first_column[name] + stratum]
        return RowValues(slots, name in self.phases.active)

    def finish(self, total: RowValues) -> None:
        """Compile the program, whose result is the one slot of `total`."""
        self._frame = self.layout.frame()
        self._shared = {
            **self._stop_tables(),
            **self._row_tables(),
            **self._compiled(),
            "total": int(total.slots[0]),
        }
        self.address = address_of(passes.evaluate, Workspace.native_type())
        self._entry = _ENTRY(self.address)

    def evaluate(self, values: Array, workspace: Workspace) -> Array:
        """The gradient, followed by the log-likelihood."""
        values = np.ascontiguousarray(values, float)
        if values.shape != (self.n_unknowns,):
            raise ValueError(f"expected {self.n_unknowns} values, not the shape {values.shape}")
        out = np.empty(self.n_unknowns + 1)
        self._entry(values.ctypes.data, out.ctypes.data, record_address(workspace), 0)
        return out

    def workspace(self) -> Workspace:
        """A new workspace, for one thread."""
        scheme, method, n_stops = self.scheme, tableau(self.scheme.method), len(self.schedule.stops)
        n_states, first_logged = self.phases.n_states, len(self._frame)
        frame = private(first_logged + self._log_size())
        frame[:first_logged] = self._frame
        width = self._width
        record_size = HEADER + 2 * width * len(method.nodes) + 1
        most_steps = self._most_steps(record_size)
        order = n_states if self._shared["run_equilibrium"] else 0
        return Workspace(
            frame=frame,
            adjoints=private(first_logged),
            initial=self._frame[: self._n_mutable],
            first_datum=self.layout.end_of_blocks,
            first_logged=first_logged,
            valid=self.layout.blocks[VALID].offset,
            n_unknowns=self.n_unknowns,
            n_states=n_states,
            cursors=private(N_CURSORS, np.int64),
            clock=private(CLOCK_SIZE),
            exhausted=private(1, np.int64),
            times=private(n_stops),
            order=np.argsort(np.maximum(self._shared["offsets"][:, 0], 0), kind="stable"),
            marks=np.zeros((n_stops + 2, 2), np.int64),
            tableau=record_address(method),
            dt=scheme.dt or 0.0,
            rtol=scheme.rtol,
            atol=scheme.atol or 0.0,
            longest_step=0.0 if scheme.dt else longest_step(scheme.rtol),
            stops_move=any(each.slot != FIXED for each in self.schedule.stops),
            width=width,
            states=private(width),
            tape=private((most_steps + 1) * record_size + 1)[1:],
            last_record=most_steps * record_size,
            scratch=private(inlined.LOCAL_ARRAYS * width + 2 * self._source.n_local),
            zeros=private(width),
            direction=private(width),
            stage_adjoints=private(len(method.nodes) * width),
            dense=private(method.degrees * width),
            dense_adjoints=private((method.n_stages + 1) * width),
            mode=private(width),
            point=private(2 * width),
            ignored=private(self._n_mutable),
            least_values=self._least_values(),
            matrix=np.zeros((order, order)),
            pivots=np.zeros(order, np.int64),
            vectors=np.zeros((3, order)),
            grid=self.grid,
            outputs=np.zeros((len(self.grid), n_states)),
            recorded=self._recorded,
            first_record=int(self._records.min(initial=first_logged)),
            **self._shared,
        )

    def _jumps(self) -> Array:
        """The times at which a segment must end for the sake of the fixed jumps in time."""
        names, dt = self.phases.rates.fixed_jumps, self.scheme.dt
        if not names:
            return np.zeros(0)
        times = jump_times(self.phases.network, names, self.grid[-1])
        if self.scheme.method != "euler":
            return times
        # A difference equation reads a jump at the start of every step, as `t <= 3` needs.
        assert dt is not None
        starts = np.round(np.arange(1, self.grid[-1] / dt) * dt, 12)
        return np.union1d(times[~_are_multiples(times, dt)], starts)

    def _most_steps(self, record_size: int) -> int:
        for_stops = 2 * len(self.schedule.stops) + 2
        if not self.scheme.dt:
            limit = min(_MOST_ADAPTIVE_STEPS + for_stops, self.scheme.max_steps)
            return min(limit, _LARGEST_TAPE // record_size)
        count = math.ceil(self.grid[-1] / self.scheme.dt) + for_stops
        if count * record_size > _LARGEST_TAPE:
            raise NoGradient(
                f"its {count:,} steps would take over {_LARGEST_TAPE >> 27} GB to record"
            )
        return count

    def _log_size(self) -> int:
        """The most values that one evaluation can overwrite."""
        blocks, n_states = self.layout.blocks, self.phases.n_states
        sizes = dict(enumerate(sum(size_of(each, blocks) for each in p) for p in self._numbered))
        sizes[EQUILIBRIUM] = segment = sizes[SEGMENT] + n_states
        stops = self.schedule.stops
        at_stops = sum(len(each.copies) + sum(sizes[k] for k in each.phases) for each in stops)
        at_outputs = len(self.grid) * (sizes[RECORD] + n_states)
        return sizes[SETUP] + at_stops + (len(stops) + 1) * segment + at_outputs

    def _least_values(self) -> Array:
        structure = structure_of(self.phases.network)
        least = [np.zeros(0)]
        for name in self.phases.states:
            is_counter = name not in structure.written.compartments
            value = np.nan if is_counter else -np.inf if name in structure.written.continuous else 0
            least.append(np.full(self.layout.blocks[name].size, value, float))
        return np.concatenate(least)

    def _stop_tables(self) -> dict[str, Any]:
        rows, copies = [], list[tuple[int, int]]()
        for each in self.schedule.stops:
            first, second, *_ = (*each.phases, NO_PHASE, NO_PHASE)
            rows.append((each.slot, len(copies), len(copies) + len(each.copies), first, second))
            copies += each.copies
        offsets = [(each.time, each.until) for each in self.schedule.stops]
        return {
            "inputs": _integers(self.schedule.inputs, 2),
            "stops": _integers(rows, 5),
            "offsets": np.array(offsets, float).reshape(-1, 2),
            "copies": _integers(copies, 2),
        }

    def _row_tables(self) -> dict[str, Any]:
        rows = self.rows
        stages = _integers(rows.stages, 3)
        for number, function in rows.kernels.items():
            stages[number, 2] = address_of(function)
        lengths = [np.diff(matrix.indptr) for matrix, _ in rows.sums]
        return {
            "stages": stages,
            "table": np.array(rows.table, np.int64),
            "sum_targets": np.concatenate(rows.targets),
            "sum_starts": np.cumsum(np.concatenate([[0], *lengths]), dtype=np.int64),
            "sum_slots": np.concatenate([slots[matrix.indices] for matrix, slots in rows.sums]),
            "sum_weights": np.concatenate([matrix.data for matrix, _ in rows.sums], dtype=float),
        }

    def _compiled(self) -> dict[str, Any]:
        """The address of each function, or 0 for one that this model does not need."""
        n_states, record = self.phases.n_states, Workspace.native_type()
        settles = structure_of(self.phases.network).written.starts_at_equilibrium
        if settles and n_states > _MOST_STATES_AT_EQUILIBRIUM:
            raise NoGradient(f"its equilibrium has over {_MOST_STATES_AT_EQUILIBRIUM} states")
        model = generate(self._velocity, local_array=local_array, advanced=advanced)
        own = {
            "N": n_states,
            "WIDTH": self._width,
            "velocity": model.velocity,
            "pull_back": model.pull_back,
        }
        kernels: list[Any] = [inlined.velocity_at, inlined.pull_back_at]
        compiled = {each.__name__: specialise(each, **own) for each in kernels}
        if self.scheme.dt:
            own |= plain_coefficients(self.scheme.method)
            kernels = [inlined.run_plain_steps, inlined.reverse_plain_steps]
            for each in kernels:
                compiled[each.__name__] = specialise(each, **own)
        texts = [*self._texts, self.rows.source(False), self.rows.source(True)]
        names = ("run_phase", "reverse_phase", "run_formula", "reverse_formula")
        addresses = {
            name: address_of(generate(text, special=special).function)
            for name, text in zip(names, texts, strict=True)
        }
        for name, function in compiled.items():
            adapter = generate(_ADAPTERS, **{f"own_{name}": function})
            addresses[name] = address_of(getattr(adapter, name), record)
        return {
            "run_plain_steps": 0,
            "reverse_plain_steps": 0,
            **addresses,
            "run_equilibrium": settles and address_of(equilibrium.run_equilibrium, record),
            "reverse_equilibrium": settles and address_of(equilibrium.reverse_equilibrium, record),
        }


def _are_multiples(times: Array, dt: float) -> Array:
    return np.asarray(np.abs(times / dt - np.round(times / dt)) <= _ON_GRID)


def _integers(rows: Sequence[Sequence[int]], width: int) -> Array:
    return np.array(rows, np.int64).reshape(-1, width)
