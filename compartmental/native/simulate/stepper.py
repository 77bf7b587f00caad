"""Start runs, advance them to a time and record them, for a backend that supplies only its step."""

from __future__ import annotations

import inspect
import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmental.compiler.dependencies import reads
from compartmental.compiler.network import Network, constant_slots, structure_of
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.native.jit.kernel import kernel, specialise, step_address
from compartmental.native.jit.records import Record
from compartmental.native.model.faults import raise_fault
from compartmental.native.model.linking import system_of
from compartmental.native.model.system import System
from compartmental.native.simulate import runs as status
from compartmental.native.simulate.loop import StepMethod, simulate
from compartmental.native.simulate.results import Results
from compartmental.native.simulate.runs import STATUS, Run, Runs
from compartmental.native.simulate.threads import TICKS, available_threads, in_threads
from compartmental.native.simulate.triggers import TriggerWatch
from compartmental.plugin.flows import flowing_channels, real_states
from compartmental.plugin.grid import horizon
from compartmental.plugin.options import EnsembleOptions
from compartmental.plugin.paths import Paths, allocate_paths, paths_dataset

if TYPE_CHECKING:
    from xarray import Dataset

_CHUNKS_A_THREAD = 16


class Stepper:
    """A stochastic backend's step, with the threads, streams, events, limits and output around it.

    The step is a `kernel`, `step(system, run, workspace, end)` or `step(system, run, end)`. It
    takes a fresh `run.frame` to a later time, `end` at most, and adds to `run.counts`. It leaves
    the frame fresh, or with an error recorded in it. No table, event or function of time jumps
    before `end`. If all states are integers, nor does a trigger that compares them with time.

    Args:
        network: The model.
        options: The horizon, output times, runs, seed and threads.
        step: The kernel that takes one step.
        workspace: Makes the step's own settings and scratch space, once for each thread. Nothing in
            it may outlive a step after which `run.carry[0]` is 0.
        whole: Whether states and counts are integers. Even then, `continuous` compartments and
            the counts of the `flowing_channels` are real numbers, so a run may mix the two kinds.
        max_events: A run fails after this many reactions.
        max_steps: A run fails after this many steps.
        reasons: For `give_up`: what the run did, as in "has no bound", and the remedy.

    Raises:
        TypeError: If the step is no kernel, or does not fit the workspace.
    """

    _runs_at_once = 1
    """How many runs it takes to keep a thread busy, for a subclass that overrides `_fill`."""

    def __init__(
        self,
        network: Network,
        options: EnsembleOptions,
        step: Callable[..., None] | None,
        workspace: Callable[[], Record] | None = None,
        *,
        whole: bool = True,
        max_events: float = math.inf,
        max_steps: int = 10**9,
        reasons: Sequence[tuple[str, str]] = (),
    ) -> None:
        if (step is not None or type(self) is Stepper) and not hasattr(step, "py_func"):
            raise TypeError("a step must be compiled: put `@native.kernel` above it")
        wanted = ["system", "run", *(["workspace"] if workspace else []), "end"]
        if step and len(inspect.signature(vars(step)["py_func"]).parameters) != len(wanted):
            raise TypeError(f"the step must take ({', '.join(wanted)})")
        self.network, self.options, self.whole = network, options, whole
        is_short = step and not workspace
        self._step = specialise(_ignore_workspace, _short_step=step) if is_short else step
        self._workspace = workspace or _Nothing
        self._max_events, self._max_steps = max_events, max_steps
        self._reasons = reasons
        self._local = threading.local()
        self._real_states = real_states(network)
        self._initial = Runs.at(network.frame(whole, compact=True)[None], network.n_channels)
        self._zeros: dict[int, Array] = {}
        """For each length of frame, the constants that are 0 and that no run has changed yet."""

    def start(self, frames: Array, seed: int, first_run: int = 0) -> Runs:
        """Make runs that have yet to take a step.

        Args:
            frames: One row for each run, from `Network.frames` or `Network.frame`. Compact ones
                save memory.
            seed: Run *i* depends on this and on *i* alone.
            first_run: The number of the first run.

        Returns:
            Their state, for `advance`.
        """
        runs = Runs.at(np.atleast_2d(frames), self.network.n_channels)
        self._require_fit(runs)
        if self.whole:
            states = runs.frames[:, self.network.state_slots]
            np.copyto(states, np.round(states), where=~self._real_states)
        runs.reseed(seed, first_run)
        return runs

    def advance(self, runs: Runs, until: float) -> None:
        """Take runs to a later time, in place, and fire the events of that time.

        It works on the calling thread and releases the GIL, so threads can each take a slice. A run
        that fails stays where it is, and is marked in `runs.failed`.

        Args:
            runs: From `start`.
            until: A time that none of them has passed.
        """
        self._require_can_advance(runs, until)
        own = self._thread_memory(runs.frames)
        own.target.times[0] = until
        control = np.zeros(2, np.int64)
        simulate(
            own.system, own.run, own.method, own.watch, own.target, runs.rows, 0, len(runs), control
        )

    def _require_can_advance(self, runs: Runs, until: float) -> None:
        """Raise `ValueError` unless `runs` fit the model, and none of them has passed `until`."""
        self._require_fit(runs)
        if not runs.frames[:, 0].max(initial=0) <= until < math.inf:
            raise ValueError(f"runs cannot go back to t = {until}")

    def paths(self, frames: Array | None = None) -> Paths:
        """Simulate and record the ensemble that the options ask for, on threads.

        Args:
            frames: Where each run starts; by default, all at the model's own frame.

        Returns:
            The recorded arrays.

        Raises:
            CompartmentalError: That of the earliest run to fail.
        """
        if frames is not None:
            self._require_fit(Runs.at(frames, self.network.n_channels))
        paths = allocate_paths(self.network, self.options, whole=self.whole, frames=frames)
        results = Results.of(paths)
        count = len(paths.states)
        threads = self.options.threads or available_threads()
        share = -(-count // threads)
        chunks = 1 if threads == 1 else min(max(share // self._runs_at_once, 1), _CHUNKS_A_THREAD)
        in_threads(
            lambda start, stop, control: self._fill(
                results, start // TICKS, stop // TICKS, control
            ),
            count * TICKS,
            chunk=-(-share // chunks) * TICKS,
            threads=threads,
            label="runs",
        )
        paths.peak[:] = results.peak
        return paths

    def run(self) -> Dataset:
        """Simulate the ensemble that the options ask for.

        Returns:
            The standard result of a path backend.
        """
        return paths_dataset(self.network, self.options, self.paths())

    def _fill(self, results: Results, first: int, last: int, control: Array) -> None:
        """Simulate and record some of the runs of `paths`. A faster way may override this.

        Args:
            results: Where to record them.
            first: The first row.
            last: The row after the last.
            control: As in `in_threads`. Progress is in 1,024ths of a run.
        """
        own = self._thread_memory(results.frames)
        none = self._initial.rows[:0]
        row = simulate(
            own.system, own.run, own.method, own.watch, results, none, first, last, control
        )
        if (runs := Runs(own.run.row[None], self.network.n_channels)).failed[0]:
            raise self.error(runs, 0, self.options.first_run + row)

    def error(self, runs: Runs, row: int, number: int | None = None) -> CompartmentalError:
        """Say why a run failed.

        Args:
            runs: Runs of this stepper.
            row: One that is marked in `runs.failed`.
            number: What to call the run; by default its row.

        Returns:
            The error, with the time and the state.
        """
        network = self.network
        frame = runs.frames[row]
        try:
            raise_fault(network, frame)
        except CompartmentalError as error:
            return error
        state = frame[network.state_slots]
        largest = np.argsort(-state)[:8].tolist()
        what, remedy = self._explain(int(runs.rows[row, STATUS]), largest)
        where = f", where {network.labels.describe(state, largest)}" if largest else ""
        name = row if number is None else number
        return CompartmentalError(f"run {name} {what} at t = {frame[0]:.6g}{where}", remedy)

    def _explain(self, code: int, largest: list[int]) -> tuple[str, str]:
        if code >= status.GAVE_UP:
            return self._reasons[code - status.GAVE_UP]
        if code == status.TOO_MANY_EVENTS:
            remedy = "If the model is meant to grow like this, raise `max_events` or lower `until`."
            return f"passed {self._max_events:,.0f} reactions", remedy
        if code == status.TOO_MANY_STEPS:
            option = ", or raise `max_steps`" if hasattr(self.options, "max_steps") else ""
            remedy = f"Look for a very fast reaction or event, or a very short step{option}."
            return f"passed {self._max_steps:,} steps", remedy
        if code == status.UNCOUNTABLE:
            name = self.network.labels.state(largest[0])
            remedy = "Look for runaway growth, or use a backend whose counts are real numbers."
            return f"stops, since '{name}' reaches 2^53 and cannot be counted exactly,", remedy
        return "was taken past the end of its step", "This is a bug in the backend's step."

    def _require_fit(self, runs: Runs) -> None:
        rows = runs.rows
        network, program = self.network, structure_of(self.network).program
        width = runs.frames.shape[1]
        fits = runs.n_channels == network.n_channels and width in (
            program.size,
            program.compact_size,
        )
        if not fits or not rows.flags.c_contiguous:
            raise ValueError("these runs or frames are not those of the stepper's model")
        # A step may use `Network.reads`, which leaves out what a constant multiplies by 0.
        if width not in self._zeros:
            constants = constant_slots(network, width)
            self._zeros[width] = constants[network.frame()[constants] == 0]
        zeros = self._zeros[width]
        if len(zeros) and (given := runs.frames[:, zeros].any(axis=0)).any():
            frame = network.frame()
            frame[1 + np.flatnonzero(frame[1:width] == 0)] = 1
            frame[zeros[~given]] = 0
            if reads(program, frame).nnz > network.reads.nnz:
                name = network.labels.slot(zeros[given][0])
                raise ValueError(f"the stepper's network has '{name}' at 0, so its runs must too")
            self._zeros[width] = zeros[~given]

    def _loop_system(self) -> System:
        """The system for the loop. A subclass leaves out the stops that its step handles itself."""
        return system_of(self.network)

    def _thread_memory(self, frames: Array) -> _ThreadMemory:
        """This thread's memory, with a full frame that is ready for runs from these `frames`."""
        if not hasattr(self._local, "own"):
            watch = TriggerWatch.of(self.network)
            workspace = self._workspace()
            options = self.options
            system = self._loop_system()
            if not isinstance(workspace, Record):
                raise TypeError("a workspace must be a `native.Record`")
            # There is no step in a subclass that overrides `_fill` and `advance`.
            step = step_address(self._step, System, Run, type(workspace)) if self._step else 0
            is_mixed = self.whole and bool(self._real_states.any())
            flows = flowing_channels(self.network) if is_mixed else False
            method = StepMethod(
                step=step,
                workspace=workspace._address,
                whole=self.whole,
                only_jumps=self.whole and not is_mixed,
                jumps=np.ones(system.n_channels) - flows,
                max_events=self._max_events,
                max_steps=self._max_steps,
                initial=self._initial.rows[0],
                seed=options.seed or 0,
                first_run=options.first_run,
            )
            no_rows = np.zeros((0, 0))
            no_values = np.zeros(0)
            target = Results(
                frames=no_rows,
                times=np.zeros(1),
                states=no_rows,
                counts=no_rows,
                settings=no_rows,
                peak=no_values,
                peak_time=no_values,
                duration=no_values,
            )
            run = Run.of(system, horizon(self.network.model, options))
            self._local.own = _ThreadMemory(system, run, method, watch, workspace, target)
        own: _ThreadMemory = self._local.own
        if not getattr(self._local, "has_shared_constants", False):
            own.run.frame[:] = self.network.frame()
        # Full frames overwrite the shared constants with their own.
        self._local.has_shared_constants = frames.shape[1] <= own.system.compact_size
        return own


@dataclass(frozen=True)
class _ThreadMemory:
    """What one thread needs for the loop."""

    system: System
    run: Run
    method: StepMethod
    watch: TriggerWatch | None
    workspace: Record
    target: Results
    """Holds the one time of an `advance`, and has no room for output."""


@dataclass(frozen=True, eq=False)
class _Nothing(Record):
    """The workspace of a step that has none."""


_short_step: Any = None


@kernel
def _ignore_workspace(system: System, run: Run, workspace: _Nothing, end: float) -> None:
    _short_step(system, run, end)


def run_ensemble(
    network: Network,
    options: EnsembleOptions,
    step: Callable[..., None],
    method: Callable[[], Record] | None = None,
    *,
    whole: bool,
    max_events: float = math.inf,
    max_steps: int = 10**9,
) -> Dataset:
    """Make a `Stepper` and run it.

    Args:
        network: The model.
        options: The horizon, output times, runs, seed and threads.
        step: The kernel that takes one step.
        method: Makes the step's workspace.
        whole: Whether states and counts are integers.
        max_events: A run fails after this many reactions.
        max_steps: A run fails after this many steps.

    Returns:
        The standard result of a path backend.
    """
    limits: dict[str, Any] = {"whole": whole, "max_events": max_events, "max_steps": max_steps}
    return Stepper(network, options, step, method, **limits).run()
