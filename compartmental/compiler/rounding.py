"""Warn when `initial: rounded` leaves a strain without any cases."""

from __future__ import annotations

import numpy as np

from compartmental.compiler.network import Network, structure_of
from compartmental.errors import warn


def warn_of_lost_strata(network: Network) -> None:
    """Look at the dimensions that only infected compartments have, whose strata may never meet."""
    definition = structure_of(network).written
    if not definition.rounds_counts:
        return
    shapes = {name: each.dimensions for name, each in definition.compartments.items()}
    others = {d for name, own in shapes.items() if name not in definition.infected for d in own}
    strains = [d for name in definition.infected for d in shapes[name] if d not in others]
    for dimension in dict.fromkeys(strains):
        labels = definition.dimensions[dimension].labels
        exact, rounded = np.zeros((2, len(labels)))
        for cases, whole in ((exact, False), (rounded, True)):
            counts = network.labels.by_compartment(network.initial(whole))
            for name in (name for name in definition.infected if dimension in shapes[name]):
                by_label = np.moveaxis(counts[name], shapes[name].index(dimension), 0)
                cases += by_label.reshape(len(labels), -1).sum(axis=1)
        if len(lost := np.flatnonzero((exact > 0) & (rounded == 0))):
            warn(
                f"the initial cases of {dimension} '{labels[lost[0]]}' are rounded down to none",
                "Start with more cases, or give the count of each stratum. To bring it in later, "
                "give it a `split` of 0 and add an event.",
            )
