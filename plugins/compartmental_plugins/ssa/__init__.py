"""Exact stochastic simulation (Gillespie 1977)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from compartmental.plugin import Backend, EnsembleOptions, Network, hookimpl, option

if TYPE_CHECKING:
    from compartmental.native import Stepper


@dataclass(frozen=True, kw_only=True)
class SsaOptions(EnsembleOptions):
    max_events: int = option(100_000_000, "The most events in one run.", least=1, most=2**53)


def stepper(network: Network, options: SsaOptions) -> Stepper:
    from compartmental_plugins.ssa.ensemble import SsaStepper

    return SsaStepper(network, options)


@hookimpl
def compartmental_backends() -> list[Backend]:
    return [
        Backend(
            name="ssa",
            summary="Exact random paths, one event at a time (Gillespie's method).",
            options=SsaOptions,
            run=lambda network, options: stepper(network, options).run(),
            stepper=stepper,
            compact_frames=True,
            stochastic=True,
            exact=True,
            preferred=True,
            supports=("time", "timed-events", "triggered-events", "moves"),
        )
    ]
