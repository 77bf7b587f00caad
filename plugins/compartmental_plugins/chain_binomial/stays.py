"""Warn when a given step makes a stay much longer than the model's rates say."""

from __future__ import annotations

import numpy as np

from compartmental.plugin import Network, warn

_MOST_LONGER, _MOST_LONGER_IN_STAGES = 0.2, 0.1
_ONE_STEP = 5.0
"""At this rate times the step, over 99% leave in their first: the step is meant as the stay."""
_FEWEST_STEPS = 5
"""A shorter run is over before stays matter."""


def warn_of_long_stays(network: Network, dt: float, until: float) -> None:
    """Nobody leaves before the end of a step, so a stay of 1 / r becomes dt / (1 - exp(-r dt))."""
    if until < _FEWEST_STEPS * dt:
        return
    state = np.maximum(network.initial(), 1)
    changes = network.stoichiometry
    with np.errstate(all="ignore"):
        steps = dt * ((changes < 0) @ network.rates(state)) / state
        longer = steps / -np.expm1(-steps) - 1
    is_entered = ((changes > 0).sum(axis=1) > 0) | (network.infected > 0)
    longer = np.where(is_entered & (steps > 0) & (steps < _ONE_STEP), longer, 0)
    for name in network.model.compartments:
        states = network.labels.state_numbers(name).ravel()
        strata = np.size(network.model.compartments[name])
        stages = len(states) // strata
        worst = states[longer[states].argmax()]
        most = _MOST_LONGER_IN_STAGES if stages > 1 else _MOST_LONGER
        if longer[worst] > most:
            meant = stages * dt / steps[worst]
            warn(
                f"with dt = {dt:g} the mean stay in '{name}' is "
                f"{meant * (1 + longer[worst]):.3g}, where its rates mean {meant:.3g}",
                f"Use a `dt` under {1.8 * most * dt / steps[worst]:.2g}, or leave `dt` out. If the "
                "model is meant to move in these steps, a probability p of leaving in one is the "
                "rate -log(1 - p) / dt, and this warning can be ignored.",
            )
            return
