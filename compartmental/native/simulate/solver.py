"""The driver of deterministic backends: it takes each case of a batch from break to break.

A *break* is a time at which events may fire: the start, a stop, or the end of any step that asks
for one. All that a case remembers is in the kernels' arguments, so the loop can return to Python
after any step, to show progress, to notice Ctrl-C, or to let a library take the next step.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import Any

import numpy as np

from compartmental.compiler.network import Network
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.native.jit.kernel import generate, kernel, specialise
from compartmental.native.jit.records import Floats, Integers, Record
from compartmental.native.model.faults import raise_fault
from compartmental.native.model.frames import refresh
from compartmental.native.model.linking import system_of
from compartmental.native.model.system import System
from compartmental.native.simulate.results import Results, finish, record_values
from compartmental.native.simulate.runs import DURATION, PEAK, PEAK_TIME, fire_due_events, observe
from compartmental.native.simulate.threads import in_slices
from compartmental.native.simulate.triggers import TriggerWatch, catch_triggers, start_watch
from compartmental.native.simulate.underflow import NEARLY_UNDERFLOWED, warn_of_underflow
from compartmental.plugin.options import PathOptions
from compartmental.plugin.paths import Paths, allocate_paths

_NOT_BEGUN = -1
"""The value of `Case.output` until a case has been loaded."""
_OPERATIONS_A_SLICE = 5_000_000
"""The work between two returns to Python, which takes a few milliseconds."""


class StepResult(IntEnum):
    """What the kernels of a `Solver` ask the driver to do next."""

    CONTINUE = 0
    """Take the next step."""
    BREAK = 1
    """Fire the events that are due. The frame must be fresh."""
    PAUSE = 2
    """Call `Solver.on_pause`, and then the step again."""
    FAIL = 3
    """Give up this case, with the error from `Solver.explain`."""


@dataclass(frozen=True, eq=False)
class Case(Record):
    """The deterministic path in progress on one thread. `observe` takes it in place of a `Run`."""

    frame: Floats
    """The time in slot 0, then the parameters, states, rates and the memory of events."""
    counts: Floats
    """How far each channel has advanced. It must be up to date when a break is recorded."""
    bounds: Floats
    """Scratch space for `bound` and `next_stop`."""
    epidemic: Floats
    """The peak, its time and the duration so far. The duration is NaN until the infection ends."""
    number: Integers
    """One integer: the case's row in the batch."""
    output: Integers
    """One integer: the position in `results.times` of the next output."""
    underflow_times: Floats
    """For each state, when `drop_underflow` first set it to 0, or else 0."""


class Solver:
    """A deterministic method, with the memory of one thread. Subclass it for `solve_batch`.

    The three kernels take the items of `self.workspace` as their last arguments.

    Args:
        network: The model. The solver keeps no reference to it.
        begin: `begin(system, case, results, ...)` prepares a new case, whose frame is fresh. The
            events of its first instant fire next.
        step: `step(system, case, results, ...)` moves on, calls `record_output` for each output
            that it passes, follows `case.epidemic`, and returns a `StepResult`.
        after_events: `after_events(system, case, fired, ...)` is told how many events fired at a
            break. It returns `CONTINUE`, and the outputs that are due are then recorded from the
            frame; `BREAK`, to have the events tested again; or `FAIL`.
        straight: Whether the path within a step is a straight line. The driver then fires the
            triggers that turn true and false again along it.
        rates_per_step: About how many times a step computes the rates.
    """

    workspace: tuple[Any, ...] = ()
    """The method's own records, arrays and numbers. An item may be None."""

    def __init__(
        self,
        network: Network,
        begin: Callable[..., None],
        step: Callable[..., StepResult],
        after_events: Callable[..., StepResult],
        *,
        straight: bool = False,
        rates_per_step: int = 1,
    ) -> None:
        self._kernels = begin, step, after_events
        self._watch = TriggerWatch.of(network) if straight else None
        self._system = system_of(network)
        cost = rates_per_step * (50 + network.work + network.n_states + network.n_channels)
        self._steps_a_slice = 1 + _OPERATIONS_A_SLICE // cost
        self._has_shared_constants = True
        self.case = Case(
            frame=network.frame(),
            counts=np.zeros(network.n_channels),
            bounds=np.zeros(3 * self._system.size),
            epidemic=np.zeros(3),
            number=np.zeros(1, np.int64),
            output=np.zeros(1, np.int64),
            underflow_times=np.zeros(network.n_states),
        )
        """The case in progress."""

    def explain(self, network: Network) -> CompartmentalError:
        """Say why the case in progress failed. Override this to give reasons of your own.

        Args:
            network: The model.

        Returns:
            The error of the event or rate that failed.
        """
        try:
            raise_fault(network, self.case.frame)
        except CompartmentalError as error:
            return error.with_traceback(None)
        return CompartmentalError(
            f"the solver failed at t = {self.case.frame[0]:.6g}", "Try another backend."
        )

    def on_pause(self, network: Network) -> None:
        """Do the work in Python for which a step has paused, given the `network`."""
        raise NotImplementedError

    def close(self) -> None:
        """Release anything that the solver holds. It is called when its thread has finished."""


def solve_batch(
    network: Network,
    frames: Array,
    options: PathOptions,
    make_solver: Callable[[], Solver],
    *,
    dt: float | None = None,
    max_steps: float = math.inf,
) -> Paths:
    """Solve each case of a batch, on several threads if that takes long.

    Args:
        network: The model.
        frames: Where each case starts. Their time may be past 0, as it is for `resume`.
        options: The horizon, output times and threads.
        make_solver: Gives a solver for one thread.
        dt: The length of a step, if it is fixed.
        max_steps: A `dt` that needs more steps than this is refused at once.

    Returns:
        A path for each case. The cases that failed are in its `failures`.
    """
    paths = allocate_paths(network, options, frames=np.ascontiguousarray(frames, dtype=float))
    horizon = paths.times[-1]
    if dt and horizon / dt > max_steps:
        raise CompartmentalError(
            f"a `dt` of {dt:g} takes {horizon / dt:,.0f} steps to reach {horizon:g}",
            f"Use a larger `dt`, or raise `max_steps` from {max_steps:,}.",
        )
    results = Results.of(paths)
    underflow_times = np.zeros((len(frames), network.n_states))

    def slices(start: int, stop: int) -> Generator[float]:
        with closing(make_solver()) as solver:
            case = solver.case
            is_compact = frames.shape[1] < len(case.frame)
            if is_compact and not solver._has_shared_constants:
                case.frame[:] = network.frame()
            solver._has_shared_constants = is_compact  # full frames overwrite them
            case.number[0] = start
            case.output[0] = _NOT_BEGUN
            advance = _linked_driver(*solver._kernels, len(solver.workspace))
            own = solver._system, case, solver._watch, solver._steps_a_slice
            while True:
                request = advance(*own, results, underflow_times, stop, *solver.workspace)
                if request == StepResult.PAUSE:
                    solver.on_pause(network)
                elif request == StepResult.FAIL:
                    paths.fail(int(case.number[0]), solver.explain(network))
                    case.number[0] += 1
                    case.output[0] = _NOT_BEGUN
                if case.number[0] == stop:
                    return
                part = 0 if case.output[0] == _NOT_BEGUN else case.frame[0] / (horizon or 1)
                yield float(case.number[0] + min(part, 0.999))

    if len(frames):
        in_slices(slices, len(frames), threads=options.threads, label="Solving")
    warn_of_underflow(network, paths, underflow_times)
    return paths


@kernel(inline=True)
def record_output(
    system: System, case: Case, results: Results, states: Array, counts: Array
) -> None:
    """Record a case's next output, whose time is `results.times[case.output[0]]`.

    Args:
        system, case, results: As the step got them.
        states: The states at that time.
        counts: How far each channel has advanced by that time.
    """
    line = case.number[0] * len(results.times) + case.output[0]
    record_values(system, results, line, case.frame, states, counts)
    case.output[0] += 1


@cache
def _linked_driver(begin: Any, step: Any, after_events: Any, items: int) -> Any:
    """The driver with a solver's kernels inlined in it. The workspace's items are separate
    arguments, because Numba is slow to find the type of a tuple."""
    drive = specialise(_drive, _begin=begin, _step=step, _after_events=after_events)
    shared = "system, case, watch, budget, results, underflow_times, stop"
    own = "".join(f"item{k}, " for k in range(items))
    source = (
        "@kernel(compact=True)\n"
        f"def advance({shared}, {own}):\n"
        f"    return drive({shared}, ({own})).value\n"
    )
    return generate(source, drive=drive).advance


# A solver's own kernels take the place of these.
_begin: Any = None
_step: Any = None
_after_events: Any = None


@kernel(inline=True, compact=True)
def _drive(
    system: System,
    case: Case,
    watch: TriggerWatch | None,
    budget: int,
    results: Results,
    underflow_times: Array,
    stop: int,
    workspace: tuple[Any, ...],
) -> StepResult:
    """Take up to `budget` steps, in the cases before `stop`. Return early to pause or to fail."""
    frame = case.frame
    for _ in range(budget):
        if case.output[0] == _NOT_BEGUN:
            _load_case(system, case, results)
            _begin(system, case, results, *workspace)
            request = StepResult.BREAK
        else:
            if watch is not None:
                start_watch(watch, frame)
            request = _step(system, case, results, *workspace)
            if request == StepResult.CONTINUE:
                continue
            if watch is not None:  # noqa: SIM102 (Numba drops this whole branch where it is None)
                if request == StepResult.BREAK:
                    catch_triggers(system, watch, frame)
        while request == StepResult.BREAK:
            fired = _fire_and_observe(system, case)
            if fired < 0:
                return StepResult.FAIL
            request = _after_events(system, case, fired, *workspace)
        if request != StepResult.CONTINUE:
            return request
        if _record_break(system, case, results):
            _finish_case(system, case, results, underflow_times)
            if case.number[0] == stop:
                break
    return StepResult.CONTINUE


@kernel(inline=True)
def _load_case(system: System, case: Case, results: Results) -> None:
    for slot in range(results.frames.shape[1]):
        case.frame[slot] = results.frames[case.number[0], slot]
    for channel in range(system.n_channels):
        case.counts[channel] = 0
    for state in range(system.n_states):
        case.underflow_times[state] = 0
    refresh(system, case.frame)
    case.output[0] = 0
    case.epidemic[PEAK] = -math.inf
    case.epidemic[DURATION] = math.nan
    observe(case, case.frame[0], case.frame[system.infected])


@kernel(inline=True)
def _fire_and_observe(system: System, case: Case) -> int:
    """Fire the events that are due, and return their number, or -1 if one fails."""
    frame = case.frame
    before = frame[system.infected]
    fired = fire_due_events(system, frame, case.epidemic, False, frame)
    after = frame[system.infected]
    # A count that had already underflowed, or dipped below 0, has not been ended by an event.
    if frame[0] == 0 or (after != before and max(before, after) > NEARLY_UNDERFLOWED):
        observe(case, frame[0], after)
    return fired


@kernel(inline=True)
def _record_break(system: System, case: Case, results: Results) -> bool:
    """Record the outputs that are due at the frame's time. True if no outputs remain."""
    while results.times[case.output[0]] <= case.frame[0]:
        record_output(system, case, results, case.frame[system.first_state :], case.counts)
        if case.output[0] == len(results.times):
            return True
    return False


@kernel(inline=True)
def _finish_case(system: System, case: Case, results: Results, underflow_times: Array) -> None:
    row = case.number[0]
    results.peak[row] = case.epidemic[PEAK]
    results.peak_time[row] = case.epidemic[PEAK_TIME]
    results.duration[row] = case.epidemic[DURATION]
    finish(system, results, row, case.frame)
    for state in range(system.n_states):
        underflow_times[row, state] = case.underflow_times[state]
    case.number[0] += 1
    case.output[0] = _NOT_BEGUN
