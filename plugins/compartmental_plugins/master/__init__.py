"""The forward Kolmogorov equation: the exact distribution of the state over time."""

from __future__ import annotations

from typing import TYPE_CHECKING

from compartmental.plugin import Backend, Network, hookimpl
from compartmental_plugins.master.options import MasterOptions

if TYPE_CHECKING:
    from numpy.typing import NDArray
    from xarray import Dataset

    from compartmental_plugins.master.forward import Forward


def _run(network: Network, options: MasterOptions) -> Dataset:
    from compartmental_plugins.master.solving import solve

    return solve(network, options)


def _transition(
    network: Network, starts: NDArray, ends: NDArray, spans: NDArray, options: MasterOptions
) -> NDArray:
    from compartmental_plugins.master.transitions import transition

    return transition(network, starts, ends, spans, options)


def _forward(
    network: Network,
    times: NDArray,
    counted: NDArray,
    most: NDArray,
    reset: NDArray,
    options: MasterOptions,
) -> Forward:
    from compartmental_plugins.master.forward import Forward

    return Forward(network, times, counted, most, reset, options)


@hookimpl
def compartmental_backends() -> list[Backend]:
    return [
        Backend(
            name="master",
            summary="The exact distribution of the state over time, for small populations.",
            options=MasterOptions,
            run=_run,
            gives="moments",
            exact=True,
            supports=("time", "timed-events", "moves"),
            preferred=True,
            transition=_transition,
            forward=_forward,
        )
    ]
