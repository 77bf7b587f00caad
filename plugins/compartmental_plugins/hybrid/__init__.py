"""Continuous compartments flow, and individuals jump at rates that follow the flow.

This is a piecewise-deterministic Markov process (Davis 1984).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from compartmental.plugin import Backend, EnsembleOptions, Network, hookimpl, option

if TYPE_CHECKING:
    from compartmental.native import Stepper


@dataclass(frozen=True, kw_only=True)
class HybridOptions(EnsembleOptions):
    rtol: float = option(1e-8, "The relative error of a step of the flow.", least=1e-12, most=0.01)
    max_events: int = option(10**7, "Jumps allowed in one run.", least=1, most=2**52)
    max_steps: int = option(10**7, "Steps allowed in one run, besides jumps.", least=1, most=2**52)


def stepper(network: Network, options: HybridOptions) -> Stepper:
    from compartmental.native import Stepper
    from compartmental_plugins.hybrid.step import REASONS, step
    from compartmental_plugins.hybrid.workspace import workspaces

    return Stepper(
        network,
        options,
        step,
        workspaces(network, options.rtol),
        max_events=options.max_events,
        max_steps=options.max_steps + options.max_events,
        reasons=REASONS,
    )


@hookimpl
def compartmental_backends() -> list[Backend]:
    return [
        Backend(
            name="hybrid",
            summary="Exact random jumps of individuals, while continuous compartments flow.",
            options=HybridOptions,
            run=lambda network, options: stepper(network, options).run(),
            stepper=stepper,
            stochastic=True,
            exact=True,
            compact_frames=True,
            supports=("time", "timed-events", "triggered-events", "moves", "continuous"),
        )
    ]
