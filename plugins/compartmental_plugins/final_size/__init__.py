"""The exact distributions of the final size and the peak, and the expected duration.

The method, derived here from any model's reactions, is that of A. J. Black and J. V. Ross (2015),
Computation of epidemic final size distributions, Journal of Theoretical Biology 367, 159-165,
doi:10.1016/j.jtbi.2014.11.029. Read `solve` first, then `levels` for the recursion, and then
`one_case` for the reduction that makes any course of disease cost about as much as SIR.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from compartmental.plugin import Backend, Network, hookimpl
from compartmental_plugins.final_size.options import FinalSizeOptions

if TYPE_CHECKING:
    from xarray import Dataset


def run(network: Network, options: FinalSizeOptions) -> Dataset:
    from compartmental_plugins.final_size.solve import solve

    return solve(network, options)


@hookimpl
def compartmental_backends() -> list[Backend]:
    return [
        Backend(
            name="final-size",
            summary="The exact distributions of the final size and peak, and the mean duration.",
            options=FinalSizeOptions,
            run=run,
            gives="size-law",
            exact=True,
            supports=(),  # none: no time, events, moves, noise, fractions or continuous states
            needs_infected=True,
            preferred=True,
        )
    ]
