"""Integer counts in discrete time, with competing exits (He, Ionides and King 2010)."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from compartmental.plugin import (
    Backend,
    Network,
    hookimpl,
    output_times,
    warn,
)
from compartmental_plugins.chain_binomial.options import ChainBinomialOptions
from compartmental_plugins.chain_binomial.stays import warn_of_long_stays

if TYPE_CHECKING:
    from xarray import Dataset

    from compartmental.native import Stepper


def stepper(network: Network, options: ChainBinomialOptions) -> Stepper:
    from compartmental_plugins.chain_binomial.ensemble import BlockStepper

    return BlockStepper(network, _with_outputs_on_steps(network, options))


def run(network: Network, options: ChainBinomialOptions) -> Dataset:
    if options.dt:
        warn_of_long_stays(network, options.dt, options.until or 0.0)
    return stepper(network, options).run()


def _with_outputs_on_steps(network: Network, options: ChainBinomialOptions) -> ChainBinomialOptions:
    """A given `dt` can be part of the model, so the output must not shorten it unnoticed."""
    if options.dt is None or options.record != "paths":
        return options
    times = output_times(network.model, options)
    if options.step is None and options.times is None:
        return replace(options, step=options.dt * max(1, math.ceil(times[1] / options.dt - 1e-6)))
    steps = times[times != options.until] / options.dt
    if len(between := steps[np.abs(steps - np.rint(steps)) > 1e-6]):
        splits = options.read_time == "middle"
        effect = (
            "which is taken as two shorter steps" if splits else "and shows the state before it"
        )
        warn(
            f"the output at t = {between[0] * options.dt:g} falls inside a step of "
            f"dt = {options.dt:g}, {effect}",
            "Ask for output at multiples of `dt`.",
        )
    return options


@hookimpl
def compartmental_backends() -> list[Backend]:
    return [
        Backend(
            name="chain-binomial",
            summary="Random paths in discrete time, with competing exits (Euler-multinomial).",
            options=ChainBinomialOptions,
            run=run,
            stepper=stepper,
            compact_frames=True,
            stochastic=True,
            supports=("time", "timed-events", "triggered-events", "moves", "noise"),
        )
    ]
