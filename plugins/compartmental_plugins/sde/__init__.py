"""The chemical Langevin equation (Gillespie 2000): real-valued counts with Gaussian noise."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from compartmental.plugin import Backend, EnsembleOptions, Network, hookimpl, option

if TYPE_CHECKING:
    from compartmental.native import Stepper


@dataclass(frozen=True, kw_only=True)
class SdeOptions(EnsembleOptions):
    dt: float | None = option(None, "The time step; by default it follows the rates.", above=0)
    max_events: float = option(1e14, "Reactions allowed in one run.", above=0)
    max_steps: int = option(10**7, "Steps allowed in one run.", least=1, most=2**53)


def stepper(network: Network, options: SdeOptions) -> Stepper:
    from compartmental.native import Stepper
    from compartmental_plugins.sde.langevin import step, workspace

    work = partial(workspace, network, options.dt)
    events, steps = options.max_events, options.max_steps
    return Stepper(network, options, step, work, whole=False, max_events=events, max_steps=steps)


@hookimpl
def compartmental_backends() -> list[Backend]:
    return [
        Backend(
            name="sde",
            summary="The chemical Langevin equation: Gaussian noise, for large counts.",
            options=SdeOptions,
            run=lambda network, options: stepper(network, options).run(),
            stepper=stepper,
            compact_frames=True,
            stochastic=True,
            supports=("time", "timed-events", "triggered-events", "moves", "fractions"),
        )
    ]
