"""Iterate a batch of cases, and say what went wrong."""

from __future__ import annotations

from collections.abc import Generator
from fractions import Fraction

import numpy as np

from compartmental import CompartmentalError
from compartmental.native import Results, in_slices, raise_fault, system_of
from compartmental.native._bundled import TriggerWatch, warn_of_underflow
from compartmental.plugin import Network, PathOptions, Paths, allocate_paths, warn
from compartmental_plugins.discrete.steps import SCALARS, Array, Workspace, advance

_SLICE = 5_000_000
"""Steps times the operations in the rates, between two returns to Python."""


def solve(
    network: Network, frames: Array, options: PathOptions, dt: float, max_steps: int
) -> Paths:
    frames = np.ascontiguousarray(frames, dtype=float)
    paths = allocate_paths(network, options, frames=frames)
    if (steps := paths.times[-1] / dt) > max_steps:
        raise CompartmentalError(
            f"a `dt` of {dt:g} takes {steps:,.0f} steps to reach {paths.times[-1]:g}",
            f"Use a larger `dt`, or raise `max_steps` from {max_steps:,}.",
        )
    negative, lost_at = np.zeros((2, len(frames), network.n_states))
    results = Results.of(paths)
    fraction = Fraction(dt).limit_denominator(10**6)
    ticks, per = fraction.as_integer_ratio() if float(fraction) == dt else (dt, 1)
    budget = 1 + _SLICE // (50 + network.work + frames.shape[1])

    def slices(start: int, stop: int) -> Generator[float]:
        work, case = _new_work(network, negative, lost_at), np.zeros(1, SCALARS)[0]
        watch, system = TriggerWatch.of(network), system_of(network)
        case["row"], case["last_row"], case["ticks"], case["per"] = start, stop, ticks, per
        while case["row"] < stop:
            if not advance(system, work, case, watch, results, budget):
                paths.fail(int(case["row"]), _explain(network, work, dt))
                case["row"], case["begun"] = case["row"] + 1, False
            if case["row"] < stop:
                yield float(case["row"] + case["begun"] * min(case["steps"] / (steps + 1), 1))

    in_slices(slices, len(frames), threads=options.threads, label="Iterating")
    warn_of_underflow(network, paths, lost_at)
    negative[list(paths.failures)] = 0
    _warn_of_negatives(network, negative * ~network.continuous, dt)
    return paths


def _new_work(network: Network, negative: Array, lost_at: Array) -> Workspace:
    frame, (rates, counts) = network.frame(), np.zeros((2, network.n_channels))
    return Workspace(
        frame, np.zeros(3 * len(frame)), network.initial(), rates, counts, negative, lost_at
    )


def _explain(network: Network, work: Workspace, dt: float) -> CompartmentalError:
    state = work.before
    largest = int(np.abs(state).argmax())
    try:
        if abs(state[largest]) < 1e100:
            raise_fault(network, work.frame)
    except CompartmentalError as error:
        return error.with_traceback(None)
    return CompartmentalError(
        f"'{network.labels.state(largest)}' grows without bound by t = {work.frame[0]:.6g}, "
        f"where {network.labels.describe(state, [largest])}",
        f"Use a `dt` under {dt:g}, or look for growth that nothing limits.",
    )


def _warn_of_negatives(network: Network, negative: Array, dt: float) -> None:
    if not len(rows := np.flatnonzero(negative.any(axis=1))):
        return
    times = negative[rows[0]]
    state = int(np.where(times > 0, times, np.inf).argmin())
    others = f" (and so in {len(rows) - 1:,} more cases)" if len(rows) > 1 else ""
    name = network.labels.state(state)
    warn(
        f"the step to t = {times[state]:.6g} drives '{name}' below 0{others}",
        f"The values are left as the map gives them. Use a `dt` under {dt:g}, so that no step "
        "takes more from a compartment than it holds.",
    )
