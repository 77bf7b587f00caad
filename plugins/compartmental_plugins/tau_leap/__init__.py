"""Adaptive tau-leaping: many reactions at a time at large counts, and exact at small ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from compartmental.plugin import Backend, EnsembleOptions, Network, hookimpl, option

if TYPE_CHECKING:
    from compartmental.native import Stepper


@dataclass(frozen=True, kw_only=True)
class TauLeapOptions(EnsembleOptions):
    tolerance: float = option(0.03, "The relative change of a count in a leap.", above=0, most=0.2)
    max_events: int = option(10**14, "Reactions allowed in one run.", least=1, most=2**53)
    max_steps: int = option(10**7, "Steps allowed in one run.", least=1, most=2**53)


def stepper(network: Network, options: TauLeapOptions) -> Stepper:
    from compartmental.native import Stepper
    from compartmental_plugins.tau_leap.leaps import step
    from compartmental_plugins.tau_leap.workspace import workspaces

    work = workspaces(network, options.tolerance)
    events, steps = options.max_events, options.max_steps
    return Stepper(network, options, step, work, max_events=events, max_steps=steps)


@hookimpl
def compartmental_backends() -> list[Backend]:
    return [
        Backend(
            name="tau-leap",
            summary="Fast approximate simulation of large populations, exact at small counts.",
            options=TauLeapOptions,
            run=lambda network, options: stepper(network, options).run(),
            stepper=stepper,
            compact_frames=True,
            stochastic=True,
            supports=("time", "timed-events", "triggered-events", "moves"),
        )
    ]
