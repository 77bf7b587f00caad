"""Solve a batch of cases, and say why any of them stopped."""

from __future__ import annotations

import threading
from collections.abc import Generator
from contextlib import ExitStack
from weakref import WeakKeyDictionary

import numpy as np

from compartmental import CompartmentalError, native
from compartmental.native._bundled import warn_of_underflow
from compartmental.plugin import Network, Paths, allocate_paths
from compartmental_plugins.ode import workspace
from compartmental_plugins.ode.driver import advance
from compartmental_plugins.ode.options import OdeOptions
from compartmental_plugins.ode.pulses import Pulses, new_pulses
from compartmental_plugins.ode.switching import Tests, new_tests
from compartmental_plugins.ode.workspace import RK4, Array, Scalars, Workspace

_RTOL, _HUGE = 1e-9, 1e100
_SLICE = 500_000
"""Steps times the operations in the rates, between two returns to Python."""

Scratch = tuple[native.System, Workspace, Tests | None, Pulses | None]
_idle: WeakKeyDictionary[Network, list[Scratch]] = WeakKeyDictionary()
"""A fit solves one network thousands of times, and scratch space costs more than a solution."""
_one_integrator = threading.Lock()
"""LSODA has global state in some versions of SciPy, and the others hold the GIL anyway."""


def solve(network: Network, frames: Array, options: OdeOptions) -> Paths:
    paths = allocate_paths(network, options, frames=np.ascontiguousarray(frames, dtype=float))
    if options.dt and (steps := paths.times[-1] / options.dt) > options.max_steps:
        raise CompartmentalError(
            f"a `dt` of {options.dt:g} takes {steps:,.0f} steps to reach {paths.times[-1]:g}",
            f"Use a larger `dt`, or raise `max_steps` from {options.max_steps:,}.",
        )
    results, lost_at = native.Results.of(paths), np.zeros((len(frames), network.n_states))
    idle = _idle.setdefault(network, [])

    def slices(start: int, stop: int) -> Generator[float]:
        try:
            scratch = idle.pop()
        except IndexError:
            scratch = _new_scratch(network)
        system, work, tests, pulses = scratch
        pulses = None if options.dt else pulses
        ode, integrator = _new_scalars(options, paths.times[-1], start, stop), None
        budget = 1 + _SLICE // (50 + network.work + work.size)
        with ExitStack() as held:
            while ode["row"] < stop:
                if advance(system, work, ode, tests, pulses, results, lost_at, budget):
                    if integrator is None:
                        from compartmental_plugins.ode.scipy_steps import Integrator

                        held.enter_context(_one_integrator)
                        integrator = Integrator(network, work, ode, tests, options)
                    integrator.step()
                elif ode["phase"] > workspace.FINISHED:
                    paths.fail(int(ode["row"]), _explain(network, work, ode))
                    ode["row"], ode["phase"], ode["t"] = ode["row"] + 1, workspace.NEW_ROW, 0
                if ode["row"] < stop:
                    yield float(ode["row"] + min(ode["t"] / (ode["horizon"] or 1), 0.999))
        idle.append(scratch)

    native.in_slices(slices, len(frames), threads=options.threads, label="Solving")
    warn_of_underflow(network, paths, lost_at)
    return paths


def _new_scratch(network: Network) -> Scratch:
    system = native.system_of(network)
    if len(system.crossings):
        system = native.system_of(network, compute=True, tangent=True)
    work = workspace.new_workspace(network)
    return system, work, new_tests(network, system), new_pulses(network, system)


def _new_scalars(options: OdeOptions, horizon: float, start: int, stop: int) -> Scalars:
    ode, rtol = np.zeros(1, workspace.SCALARS)[0], options.rtol or _RTOL
    methods = {"auto": workspace.DOP853, "rk4": RK4}
    ode["row"], ode["last_row"], ode["horizon"] = start, stop, horizon
    ode["first_method"] = methods.get(options.method, workspace.SCIPY)
    ode["may_switch"], ode["max_steps"] = options.method == "auto", options.max_steps
    ode["dt"], ode["rtol"], ode["atol"] = options.dt or 0, rtol, options.atol or 0
    ode["undershoot"] = 0.01 if options.dt else 100 * rtol
    return ode


def _explain(network: Network, work: Workspace, ode: Scalars) -> CompartmentalError:
    try:
        native.raise_fault(network, work.frame)
    except CompartmentalError as error:
        return error.with_traceback(None)
    labels, state = network.labels, work.y[workspace.NOW, : network.n_states]
    rates, trial = work.frame[network.rate_slots], work.frame[network.state_slots]
    largest = int(np.abs(state).argmax())
    where = f"t = {ode['t']:.6g}, where {labels.describe(state, [largest])}"
    if ode["phase"] == workspace.CHATTER:
        return CompartmentalError(
            f"a test of the state turns true and false ever faster at {where}",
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
