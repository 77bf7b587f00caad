"""Refuse stages on a reaction whose rate has a capacity, such as `min(I, 5)`.

With k stages, people leave the last one at k times the rate per head. A crowd that reaches that
stage together would leave at up to k times the capacity.
"""

from __future__ import annotations

import numpy as np

from compartmental.errors import Problems
from compartmental.expressions.tree import factors, refs
from compartmental.spec.definition import Definition, Reaction
from compartmental.spec.order import formulas_behind
from compartmental.spec.probes import rate_at
from compartmental.spec.values import Values

_HUGE = 1e15
_LARGE_POPULATION = 1e6


def refuse_capacities_with_stages(constants: Values) -> None:
    """Raise an error for each reaction with stages whose capacity the population can fill."""
    definition = constants.definition
    problems = Problems()
    for name, count in definition.stages.items():
        reaction = definition.reactions[name]
        if count == 1 or reaction.source is None or _is_proportional(reaction, definition):
            continue
        if capacity := _capacity(reaction, count, constants):
            source = reaction.source.name
            problems.add(
                f"'{name}' cannot have stages: its rate is at most {capacity:.6g}, and people "
                "would leave its last stage faster than that",
                f"Make two steps: a queue '{source}' that people leave at the limited rate, and "
                "then a compartment with stages that they leave at a constant rate per head.",
                reaction.place,
            )
    problems.raise_any()


def _is_proportional(reaction: Reaction, definition: Definition) -> bool:
    """Whether the rate is plainly its source times something that does not name the source."""
    assert reaction.source is not None
    read = (ref for each in formulas_behind(definition, [reaction.rate]) for ref in refs(each))
    uses = sum(ref.name == reaction.source.name for ref in read)
    return uses == 1 and reaction.source in factors(reaction.rate)[0]


def _capacity(reaction: Reaction, count: int, constants: Values) -> float:
    """The limit of the rate for a huge source, if stages could exceed it; otherwise 0."""
    assert reaction.source is not None
    definition = constants.definition
    crowded = [reaction.source.name]
    if reaction.source in factors(reaction.rate)[0]:
        # S * I / (S + I + R) has a limit as S alone grows, but it is no capacity.
        crowded = list(definition.compartments)
    arrays = (np.abs(constants[name]) for name in definition.compartments)
    population = sum(float(each.max(axis=-1).sum()) for each in arrays)
    if any(sum(each.net_changes.values()) > 0 for each in definition.reactions.values()):
        population = max(population, _LARGE_POPULATION)
    few = 1e-6 * min(population, 1) or 1e-6
    small, full, limit, beyond = (
        rate_at(reaction, constants, dict.fromkeys(crowded, size))
        for size in (few, population, _HUGE, 2 * _HUGE)
    )
    with np.errstate(invalid="ignore"):
        is_bounded = (limit > 0) & (np.abs(beyond - limit) < 0.01 * limit)
        is_reached = (full * few < 0.99 * small * population) & (count * full > limit)
    capacities = limit[is_bounded & is_reached]
    return float(capacities[0]) if len(capacities) else 0.0
