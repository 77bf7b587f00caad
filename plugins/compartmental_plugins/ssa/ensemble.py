"""The stepper of `ssa`.

It simulates small networks in lockstep, those with many independent parts by those parts, and any
other by rejection.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from compartmental import CompartmentalError
from compartmental.native import (
    Discontinuities,
    Floats,
    Integers,
    Results,
    Run,
    Runs,
    Stepper,
    System,
    address_of,
    specialise,
    system_of,
)
from compartmental.native._bundled import can_inline, private, run_rows
from compartmental.plugin import Network
from compartmental_plugins.ssa import SsaOptions, lanes, lockstep
from compartmental_plugins.ssa.failures import OVERFLOW, TOO_MANY, reasons
from compartmental_plugins.ssa.inlining import Inlined
from compartmental_plugins.ssa.lanes import LANES
from compartmental_plugins.ssa.parts.step import step_by_parts
from compartmental_plugins.ssa.parts.workspace import (
    has_suitable_parts,
    parts_workspace,
    without_own_stops,
)
from compartmental_plugins.ssa.rejection import step
from compartmental_plugins.ssa.service import NOTES, FrameStore
from compartmental_plugins.ssa.windows import expected_evaluations
from compartmental_plugins.ssa.workspace import workspace

_MOST_CHANNELS, _MOST_STATES = 32, 40


def fits_in_lanes(network: Network) -> bool:
    """Whether to simulate a network in lanes. For a larger one, rejection is about as quick and
    much quicker to compile. Lanes cannot find when a comparison of the state with time changes."""
    return (
        0 < network.n_channels <= _MOST_CHANNELS
        and network.n_states <= _MOST_STATES
        and can_inline(network)
        and not (network.features and Discontinuities.of(network).stops_follow_state)
    )


_loops: WeakKeyDictionary[Network, dict[Any, tuple[Inlined, int]]] = WeakKeyDictionary()


def _compiled(network: Network, system: System | None, loop: Any) -> tuple[Inlined, int]:
    """A model's code for the lanes, and the address of a loop over it. Writing it out can take
    longer than a run, so it is kept with the network."""
    known = _loops.setdefault(network, {})
    key = (system is None, loop)
    if key not in known:
        inlined = Inlined(network, system)
        own: Any = specialise(loop, **inlined.kernels())
        known[key] = inlined, address_of(own.py_func)
    return known[key]


class SsaStepper(Stepper):
    def __init__(self, network: Network, options: SsaOptions) -> None:
        limit = self._most_events = options.max_events
        self._is_by_parts = not fits_in_lanes(network) and has_suitable_parts(network)
        own_step: Any = step_by_parts if self._is_by_parts else step
        work = partial(parts_workspace if self._is_by_parts else workspace, network, limit)
        super().__init__(network, options, own_step, work, reasons=reasons(limit))
        # Lanes do not watch for counts that are too large to be exact, so there must be none.
        self._room = 2**53 - abs(network.stoichiometry.data).sum() * limit
        self._runs_at_once = (
            LANES if fits_in_lanes(network) and network.initial().sum() < self._room else 1
        )

    def _loop_system(self) -> System:
        return without_own_stops(self.network) if self._is_by_parts else system_of(self.network)

    def _fill(self, results: Results, first: int, last: int, control: Integers) -> None:
        if self._runs_at_once == 1 or not self._keeps_constants(results.frames):
            super()._fill(results, first, last, control)
            return
        network, options = self.network, self.options
        system = system_of(network) if network.features or len(results.frames) else None
        inlined, sweep = _compiled(
            network, system, lanes.sweep if last - first > 1 else lanes.sweep_one
        )
        initial = self._new_lane(inlined)
        work = lockstep.Lanes(
            sweep=sweep,
            seed=options.seed or 0,
            first_run=options.first_run,
            max_events=self._most_events,
            n_rows=len(initial),
            n_states=network.n_states,
            n_channels=network.n_channels,
            n_times=len(results.times),
            until=results.times[-1],
            initial=initial,
            lanes=private(LANES * len(initial)),
            tally=private(3, np.int64),
            failed=np.full(len(initial), math.nan),
        )
        work.lanes[lanes.STORED_ROW : lanes.STORED_ROW + LANES] = np.arange(LANES)
        stops: Any = (system, *self._frame_store(system, inlined)) if system else (None, None, None)
        stream = private(4, np.uint64)
        lockstep.simulate(stops[0], stops[1], stops[2], work, results, first, last, stream, control)
        if not math.isnan(work.failed[lanes.ROW // LANES]):
            raise self._failure(work.failed, stops[2])

    def _keeps_constants(self, frames: Floats) -> bool:
        """Whether the frames have the model's own parameters and conserved totals, which lanes
        take to be constants."""
        if not len(frames):
            return True
        network = self.network
        own = self.network.frame(whole=True)
        fixed = slice(1, network.setting_slots.start)
        states = network.state_slots
        moved = network.conservation_laws @ (frames[:, states] - own[states]).T
        shared = slice(system_of(network).compact_size, frames.shape[1])
        are_equal = all((frames[:, part] == own[part]).all() for part in (fixed, shared))
        return are_equal and not moved.any()

    def _new_lane(self, inlined: Inlined) -> Floats:
        own = np.zeros(lanes.MODEL // LANES)
        own[[lanes.CHOSEN // LANES, lanes.PEAK // LANES, lanes.LEVEL // LANES]] = -1
        own[[lanes.DURATION // LANES, lanes.HOLDS_UNTIL // LANES]] = math.nan, math.inf
        blank = np.zeros(self.network.n_channels + len(inlined.points) + 2 * len(inlined.ranges))
        constants = list(inlined.constants.values())
        return np.concatenate([own, self.network.initial(whole=True), blank, constants])

    def _frame_store(self, system: System, inlined: Inlined) -> tuple[Run, FrameStore]:
        network = self.network
        initial = Runs.at(network.frame(whole=True, compact=True)[None], network.n_channels).rows[0]
        run = Run.of(system, math.inf)
        run.frame[:] = network.frame()
        points, ranges = (np.array(each, np.int64) for each in (inlined.points, inlined.ranges))
        return run, FrameStore(
            rows=np.zeros((LANES, len(initial))),
            notes=np.zeros((LANES, NOTES)),
            initial=initial,
            points=points,
            ranges=ranges,
            channels=np.arange(network.n_channels),
            evaluations=expected_evaluations(network, system),
        )

    def _failure(self, lane: Floats, store: FrameStore | None) -> CompartmentalError:
        network = self.network
        t, chosen, row, stored_row = (
            lane[k // LANES] for k in (lanes.TIME, lanes.CHOSEN, lanes.ROW, lanes.STORED_ROW)
        )
        number = self.options.first_run + int(row)
        state = lane[lanes.MODEL // LANES :][: network.n_states]
        if store and chosen == lanes.FAILED:
            return self.error(Runs(store.rows, network.n_channels), int(stored_row), number)
        if chosen == lanes.HALTED:
            network.propensities(state, t)  # raises the error that names the reaction
        runs = Runs.at(network.frame()[None], network.n_channels)
        runs.frames[0, 0] = t
        runs.frames[0, network.state_slots] = state
        reason = OVERFLOW if chosen == lanes.HALTED else TOO_MANY
        runs.rows[0, run_rows.STATUS] = run_rows.GAVE_UP + reason
        return self.error(runs, 0, number)
