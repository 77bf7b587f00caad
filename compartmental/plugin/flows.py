"""The part of a network that flows, in a run that mixes integer and continuous states."""

from __future__ import annotations

from compartmental.compiler.network import Network
from compartmental.expressions.evaluation import Array


def flowing_channels(network: Network) -> Array:
    """Find the channels of a `network` that change `continuous` compartments and no others.

    Returns:
        For each channel, whether it flows. Its count is then a real number in every run.
    """
    changes = abs(network.stoichiometry)
    individuals = ~(network.continuous | network.counters)
    return (network.continuous @ changes > 0) & (individuals @ changes == 0)


def real_states(network: Network) -> Array:
    """For each state, whether it is `continuous` or counts a channel that flows."""
    if not network.continuous.any():
        return network.continuous
    return network.continuous | (abs(network.stoichiometry) @ flowing_channels(network) > 0)
