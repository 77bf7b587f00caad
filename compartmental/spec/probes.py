"""Evaluate rates at trial states, to learn how they depend on a compartment or a parameter."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.spec.definition import Reaction
from compartmental.spec.order import in_order, inputs, variables_behind
from compartmental.spec.values import Values

A_FEW = 3.0


def rate_at(reaction: Reaction, constants: Values, trial: Mapping[str, Array | float]) -> Array:
    """A reaction's rate by stratum and case, at time 0.

    Args:
        reaction: A reaction of the definition of `constants`.
        constants: The parameters and initial counts.
        trial: Values that replace those in every stratum of these names. Each compartment that is
            left out holds `A_FEW`.
    """
    definition = constants.definition
    values = Values(definition)
    values.update(constants)
    for name, value in (dict.fromkeys(definition.compartments, A_FEW) | dict(trial)).items():
        values[name] = np.zeros_like(constants[name]) + value
    for name, each in definition.reactions.items():
        values.setdefault(name, np.zeros((*(loop.size for loop in each.loops), 1)))
    if needed := variables_behind(definition, [reaction.rate]):
        values.compute(name for name in in_order(inputs(definition)) if name in needed)
    return values.of(reaction.rate, reaction.loops)
