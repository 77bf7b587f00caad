"""The `ode` backend: the rate equations of a model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from compartmental.plugin import (
    Backend,
    Network,
    Paths,
    Scheme,
    hookimpl,
    paths_dataset,
    solve_by_strata,
    warn,
)
from compartmental_plugins.ode.options import DEFAULT_RTOL, OdeOptions

if TYPE_CHECKING:
    from xarray import Dataset

_NOTICEABLE = 1e-6


def batch(network: Network, frames: Any, options: OdeOptions) -> Paths:
    from compartmental_plugins.ode.solver import solve

    if options.dt:
        return solve(network, frames, options)
    return solve_by_strata(solve, network, frames, options)


def scheme(options: OdeOptions) -> Scheme | None:
    """The implicit methods have none, because explicit steps would fail on a stiff model."""
    if options.method == "rk4":
        return Scheme(method="rk4", dt=options.dt)
    if options.method in ("LSODA", "BDF", "Radau"):
        return None
    rtol = options.rtol or DEFAULT_RTOL
    return Scheme(method="dop853", rtol=rtol, atol=options.atol, max_steps=options.max_steps)


def run(network: Network, options: OdeOptions) -> Dataset:
    paths = batch(network, network.frame(compact=True)[None], options)
    if paths.failures:
        raise paths.failures[0]
    _warn_of_negative_counts(network, paths)
    return paths_dataset(network, options, paths)


def _warn_of_negative_counts(network: Network, paths: Paths) -> None:
    states = paths.states[0]
    beyond_error = _NOTICEABLE * np.maximum(states.max(axis=0), -states.min(axis=0))
    beyond_error = np.maximum(beyond_error, _NOTICEABLE**2 * beyond_error.max())
    negative = np.argwhere((states < -beyond_error) & (network.continuous == 0))
    if len(negative):
        output, state = negative[0]
        warn(
            f"'{network.labels.state(state)}' is {states[output, state]:.6g} "
            f"at t = {paths.times[output]:.6g}",
            "Look for a negative rate, or one that stays positive when its source is empty. "
            "A quantity that may be negative belongs under `continuous`.",
        )


@hookimpl
def compartmental_backends() -> list[Backend]:
    return [
        Backend(
            name="ode",
            summary="The rate equations, by adaptive, stiff or fixed-step integrators.",
            options=OdeOptions,
            run=run,
            batch=batch,
            scheme=scheme,
            resumes=True,
            compact_frames=True,
            exact=True,
            preferred=True,
            supports=(
                "time",
                "timed-events",
                "triggered-events",
                "moves",
                "fractions",
                "continuous",
                "noise",
            ),
        )
    ]
