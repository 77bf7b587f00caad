"""The `discrete` backend: the deterministic difference map."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from compartmental.plugin import (
    Backend,
    Network,
    PathOptions,
    Paths,
    Scheme,
    hookimpl,
    option,
    paths_dataset,
)

if TYPE_CHECKING:
    from xarray import Dataset


@dataclass(frozen=True, kw_only=True)
class DiscreteOptions(PathOptions):
    dt: float = option(1.0, "The step of the map.", above=0)
    max_steps: int = option(100_000_000, "The most steps in one path.", least=1, most=2**53)


def batch(network: Network, frames: Any, options: DiscreteOptions) -> Paths:
    from compartmental_plugins.discrete.solver import solve

    return solve(network, frames, options, options.dt, options.max_steps)


def run(network: Network, options: DiscreteOptions) -> Dataset:
    paths = batch(network, network.frame(compact=True)[None], options)
    if paths.failures:
        raise paths.failures[0]
    return paths_dataset(network, options, paths)


@hookimpl
def compartmental_backends() -> list[Backend]:
    return [
        Backend(
            name="discrete",
            summary="The difference map: each step adds `dt` times the rates.",
            options=DiscreteOptions,
            run=run,
            batch=batch,
            scheme=lambda options: Scheme(method="euler", dt=options.dt),
            resumes=True,
            compact_frames=True,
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
