"""The stepper of `ssa`, which records small networks in lockstep and any other by rejection."""

from __future__ import annotations

import math
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from compartmental import CompartmentalError
from compartmental.native import (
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
from compartmental.native._bundled import CROSSING_TIMED, private, run_rows
from compartmental.plugin import Network
from compartmental_plugins.ssa import SsaOptions, lanes, lockstep
from compartmental_plugins.ssa.failures import OVERFLOW, TOO_MANY, reasons
from compartmental_plugins.ssa.inlining import Inlined
from compartmental_plugins.ssa.lanes import LANES
from compartmental_plugins.ssa.rejection import step
from compartmental_plugins.ssa.stops import NOTES, Seats
from compartmental_plugins.ssa.windows import expected_doubts
from compartmental_plugins.ssa.workspace import workspace

_MOST_CHANNELS, _MOST_STATES, _MOST_WORK = 32, 40, 800


def suits(network: Network) -> bool:
    """Beyond these sizes, rejection is about as quick, and much quicker to compile. Lanes cannot
    look for the instant at which a comparison of the state with time turns."""
    return (
        0 < network.n_channels <= _MOST_CHANNELS
        and network.n_states <= _MOST_STATES
        and network.work <= _MOST_WORK
        and not (network.features and system_of(network).crossings[:, CROSSING_TIMED].any())
    )


_loops: WeakKeyDictionary[Network, dict[Any, tuple[Inlined, int]]] = WeakKeyDictionary()


def _compiled(network: Network, system: System | None, loop: Any) -> tuple[Inlined, int]:
    """A model's code for the lanes, and the address of a loop over it. Writing it out can take
    longer than a run, so it is kept with the network."""
    known, key = _loops.setdefault(network, {}), (system is None, loop)
    if key not in known:
        inlined = Inlined(network, system)
        own: Any = specialise(loop, **inlined.kernels())
        known[key] = inlined, address_of(own.py_func)
    return known[key]


class SsaStepper(Stepper):
    def __init__(self, network: Network, options: SsaOptions) -> None:
        limit = self._most_events = options.max_events
        work = partial(workspace, network, limit)
        super().__init__(network, options, step, work, reasons=reasons(limit))
        # Lanes do not watch for counts that are too large to be exact, so there must be none.
        self._room = 2**53 - abs(network.stoichiometry.data).sum() * limit
        self._runs_at_once = LANES if suits(network) and network.initial().sum() < self._room else 1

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
            sweep, options.seed or 0, options.first_run, self._most_events, len(initial),
            network.n_states, network.n_channels, len(results.times), results.times[-1],
            initial, private(LANES * len(initial)), private(3, np.int64), initial * math.nan,
        )  # fmt: skip
        work.lanes[lanes.SEAT : lanes.SEAT + LANES] = np.arange(LANES)
        stops: Any = (system, *self._seats(system, inlined)) if system else (None, None, None)
        stream = private(4, np.uint64)
        lockstep.simulate(stops[0], stops[1], stops[2], work, results, first, last, stream, control)
        if not math.isnan(work.failed[lanes.ROW // LANES]):
            raise self._failure(work.failed, stops[2])

    def _keeps_constants(self, frames: Floats) -> bool:
        """Lanes hold the model's own parameters and conserved totals."""
        if not len(frames):
            return True
        network, own = self.network, self.network.frame(whole=True)
        fixed, states = slice(1, network.setting_slots.start), network.state_slots
        moved = network.conservation_laws @ (frames[:, states] - own[states]).T
        return bool((frames[:, fixed] == own[fixed]).all() and not moved.any())

    def _new_lane(self, inlined: Inlined) -> Floats:
        own = np.zeros(lanes.MODEL // LANES)
        own[[lanes.CHOSEN // LANES, lanes.PEAK // LANES, lanes.LEVEL // LANES]] = -1
        own[[lanes.DURATION // LANES, lanes.HOLDS_UNTIL // LANES]] = math.nan, math.inf
        blank = np.zeros(self.network.n_channels + len(inlined.points) + 2 * len(inlined.ranges))
        constants = list(inlined.constants.values())
        return np.concatenate([own, self.network.initial(whole=True), blank, constants])

    def _seats(self, system: System, inlined: Inlined) -> tuple[Run, Seats]:
        network = self.network
        initial = Runs.at(network.frame(whole=True)[None], network.n_channels).rows[0]
        points, ranges = (np.array(each, np.int64) for each in (inlined.points, inlined.ranges))
        return Run.of(system, math.inf), Seats(
            np.zeros((LANES, len(initial))), np.zeros((LANES, NOTES)), initial, points, ranges,
            np.arange(network.n_channels), expected_doubts(network, system),
        )  # fmt: skip

    def _failure(self, lane: Floats, seats: Seats | None) -> CompartmentalError:
        network = self.network
        t, chosen, row, seat = (
            lane[k // LANES] for k in (lanes.TIME, lanes.CHOSEN, lanes.ROW, lanes.SEAT)
        )
        number, state = (
            self.options.first_run + int(row),
            lane[lanes.MODEL // LANES :][: network.n_states],
        )
        if seats and chosen == lanes.FAILED:
            return self.error(Runs(seats.rows, network.n_channels), int(seat), number)
        if chosen == lanes.HALTED:
            network.propensities(state, t)  # raises the error that names the reaction
        runs = Runs.at(network.frame()[None], network.n_channels)
        runs.frames[0, 0], runs.frames[0, network.state_slots] = t, state
        reason = OVERFLOW if chosen == lanes.HALTED else TOO_MANY
        runs.rows[0, run_rows.STATUS] = run_rows.GAVE_UP + reason
        return self.error(runs, 0, number)
