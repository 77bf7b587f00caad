"""What a model asks of a backend."""

from __future__ import annotations

from typing import Literal

import numpy as np

from compartmental.compiler.passes.lowering import Lowered, rate_block
from compartmental.errors import warn
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import ZERO
from compartmental.spec.definition import Definition
from compartmental.spec.strata import stratum_name

Feature = Literal["time", "timed-events", "triggered-events", "fractions", "continuous"]
"""What a model of the first release could ask of a backend. It never gains a member, since a
backend may have declared `supports=get_args(Feature)`."""
AnyFeature = Literal[Feature, "moves", "noise"]
"""All that a model can ask of a backend. It may grow, so list what you support one by one."""


def features(
    definition: Definition, lowered: Lowered, counts: dict[str, Array]
) -> dict[AnyFeature, str]:
    """Each feature that the model uses, with the first thing in it that does."""
    found: dict[AnyFeature, str] = {}
    for name, reaction in lowered.definition.reactions.items():
        if rate_block(name) in lowered.program.timed:
            found.setdefault("time", f"rates that depend on time (reaction '{name}')")
        terms = (*reaction.reactants, *reaction.products)
        if not all(
            t.count.is_integer() or t.compartment.name in definition.continuous for t in terms
        ):
            found.setdefault("fractions", f"fractions of an individual (reaction '{name}')")
    for each in lowered.events:
        if each.event.when is None:
            found.setdefault("timed-events", f"events at set times ({each.title})")
        else:
            found.setdefault("triggered-events", f"events triggered by a test ({each.title})")
        if each.moves:
            found.setdefault("moves", f"events that move people ({each.title})")
    for name, intensity in definition.noise.items():
        if intensity != ZERO:
            found.setdefault("noise", f"noise on a rate (reaction '{name}')")
    # An equilibrium is rounded to whole people, unless the counts are shares of a population of 1.
    people = (counts[n].sum() for n in definition.compartments if n not in definition.continuous)
    is_rounded = definition.starts_at_equilibrium and sum(people) >= 2
    for name, quantity in definition.compartments.items():
        if name in definition.continuous:
            found.setdefault("continuous", f"continuous quantities (compartment '{name}')")
        elif is_rounded or (
            definition.rounds_counts and _has_integer_total(name, definition, counts)
        ):
            continue
        elif len(odd := np.argwhere(~is_whole(counts[name]))):
            where = stratum_name(name, quantity.loops, odd[0][:-1], definition.dimensions)
            found.setdefault(
                "fractions",
                f"a count that is not a whole number ({where} = {counts[name][tuple(odd[0])]:.12g}"
                "; `round(...)` makes it one)",
            )
        elif not is_whole(counts[name] * definition.stage_shares.get(name, 1)).all():
            found.setdefault(
                "fractions", f"`stage_shares` that put part of a person in a stage of '{name}'"
            )
    return found


def _has_integer_total(name: str, definition: Definition, counts: dict[str, Array]) -> bool:
    """Whether each stage of a compartment holds an integer, when its strata are added up."""
    by_stage = counts[name] * definition.stage_shares.get(name, 1)
    totals = by_stage.reshape(-1, by_stage.shape[-1]).sum(axis=0)
    return bool(
        np.allclose(totals, np.round(totals), rtol=1e-12, atol=1e-9) and totals.max() <= 2**53
    )


def warn_of_unit(definition: Definition, backend: str) -> None:
    """For a backend whose randomness comes from taking one unit of an amount as one individual."""
    if definition.unit:
        warn(
            f"the amounts of '{definition.name}' are in the unit '{definition.unit}', and the "
            f"backend '{backend}' takes each {definition.unit} for one individual",
            "Convert the amounts and rates to individuals. If they are individuals already, remove "
            "`unit` from the model, or in SBML give the species the unit `item`.",
        )


def is_whole(counts: Array) -> Array:
    """Whole up to rounding error, and small enough to count exactly in a float."""
    return (np.abs(counts - np.round(counts)) <= 1e-9) & (np.abs(counts) <= 2**53)
