"""The `native.Solver` of `ode`: its memory, its settings, and the reasons why a case failed."""

from __future__ import annotations

import threading
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from compartmental import CompartmentalError, native
from compartmental.native import Floats
from compartmental.plugin import Network, Paths
from compartmental_plugins.ode import workspace
from compartmental_plugins.ode.options import DEFAULT_RTOL, OdeOptions
from compartmental_plugins.ode.pulses import new_pulses
from compartmental_plugins.ode.stepping import after_events, begin, step
from compartmental_plugins.ode.switching import new_conditions
from compartmental_plugins.ode.workspace import RK4, OdeWorkspace, Scalars

if TYPE_CHECKING:
    from compartmental_plugins.ode.scipy_steps import Integrator

_HUGE = 1e100
_METHODS = {"auto": workspace.DOP853, "rk4": RK4}

_idle: WeakKeyDictionary[Network, list[OdeSolver]] = WeakKeyDictionary()
"""Solvers to use again. A fit solves one network thousands of times, and making a solver costs
more than a solution."""
_one_integrator = threading.Lock()
"""LSODA has global state in some versions of SciPy, and the others hold the GIL anyway."""


def solve(network: Network, frames: Floats, options: OdeOptions) -> Paths:
    idle = _idle.setdefault(network, [])

    def make_solver() -> OdeSolver:
        try:
            solver = idle.pop()
        except IndexError:
            solver = OdeSolver(network, idle)
        solver.configure(options)
        return solver

    return native.solve_batch(
        network, frames, options, make_solver, dt=options.dt, max_steps=options.max_steps
    )


class OdeSolver(native.Solver):
    """When it is closed, it returns to the list `idle`."""

    def __init__(self, network: Network, idle: list[OdeSolver]) -> None:
        jumps = native.Discontinuities.of(network)
        has_conditions = len(jumps.conditions) > 0
        system = native.system_of(network, compute=has_conditions, tangent=has_conditions)
        super().__init__(network, begin, step, after_events, rates_per_step=12)
        self._idle = idle
        self._work = workspace.new_workspace(network, self.case)
        self._ode = np.zeros(1, workspace.SCALARS)[0]
        self._conditions = new_conditions(network, jumps, system.size)
        self._pulses = new_pulses(network, system, jumps)
        self._integrator: Integrator | None = None

    def configure(self, options: OdeOptions) -> None:
        ode = self._ode
        rtol = options.rtol or DEFAULT_RTOL
        ode["first_method"] = _METHODS.get(options.method, workspace.SCIPY)
        ode["may_switch"] = options.method == "auto"
        ode["max_steps"] = options.max_steps
        ode["dt"] = options.dt or 0
        ode["rtol"] = rtol
        ode["atol"] = options.atol or 0
        ode["undershoot"] = 0.01 if options.dt else 100 * rtol
        self._options = options
        self.workspace = self._work, ode, self._conditions, None if options.dt else self._pulses

    def on_pause(self, network: Network) -> None:
        if self._integrator is None:
            from compartmental_plugins.ode.scipy_steps import Integrator

            integrator = Integrator(network, self._work, self._ode, self._conditions, self._options)
            _one_integrator.acquire()
            self._integrator = integrator
        self._integrator.step()

    def close(self) -> None:
        if self._integrator is not None:
            self._integrator = None
            _one_integrator.release()
        self._idle.append(self)

    def explain(self, network: Network) -> CompartmentalError:
        try:
            native.raise_fault(network, self.case.frame)
        except CompartmentalError as error:
            return error.with_traceback(None)
        return _explain(network, self._work, self._ode)


def _explain(network: Network, work: OdeWorkspace, ode: Scalars) -> CompartmentalError:
    labels = network.labels
    state = work.y[workspace.NOW, : network.n_states]
    rates, trial = work.frame[network.rate_slots], work.frame[network.state_slots]
    largest = int(np.abs(state).argmax())
    where = f"t = {ode['t']:.6g}, where {labels.describe(state, [largest])}"
    if ode["phase"] == workspace.CHATTER:
        return CompartmentalError(
            f"a condition on the state turns true and false ever faster at {where}",
            "Time cannot pass there. Give an event `once: true` or a gap between its thresholds, "
            "or replace a switch by a steep ramp such as `1 / (1 + exp((I - cap) / width))`.",
        )
    if ode["phase"] == workspace.TOO_MANY_STEPS:
        return CompartmentalError(
            f"{ode['max_steps']:,} steps reached only {where}",
            "Raise `max_steps` or `rtol`. A model with very fast reactions is stiff, and needs "
            "the method `auto`, `LSODA`, `BDF` or `Radau`.",
        )
    if abs(state[largest]) > _HUGE or (ode["method"] == RK4 and not np.abs(trial).max() < _HUGE):
        unstable = "Use a smaller `dt`, or the method `auto`. " if ode["method"] == RK4 else ""
        return CompartmentalError(
            f"'{labels.state(largest)}' grows without bound by {where}",
            f"{unstable}Look for growth that nothing limits, or stop earlier with `until`.",
        )
    if ode["phase"] == workspace.BAD_RATE and len(bad := np.flatnonzero(~np.isfinite(rates))):
        return labels.bad_rate(int(bad[0]), rates[bad[0]], work.frame[0], trial)
    i = int(ode["culprit"])
    if i >= len(state):  # a state that the channel changes says more than the channel's count
        changed = network.stoichiometry[:, [i - len(state)]].indices
        i = int(max(changed, key=lambda k: abs(state[k]), default=i))
    name = labels.state(i) if i < len(state) else labels.channel(i - len(state))
    return CompartmentalError(
        f"'{name}' grows without bound, or too fast for any step, at {where}",
        "Look for growth faster than exponential, or a division by something that reaches 0.",
    )
