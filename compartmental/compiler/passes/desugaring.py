"""Rewrite a model in terms of parameters, compartments, variables, reactions and events alone."""

from __future__ import annotations

from dataclasses import replace

from compartmental.compiler.passes.interventions import without_interventions
from compartmental.compiler.passes.waiting_times import without_waiting_times
from compartmental.expressions.parser import Term
from compartmental.expressions.tree import ZERO, Ref, over, refs
from compartmental.spec.definition import Definition, Quantity
from compartmental.spec.expansion import expanded, parts
from compartmental.spec.formulas import formulas_in


def desugared(written: Definition) -> Definition:
    """The same model with no groups, interventions, counts of reactions or unequal stages."""
    return without_waiting_times(without_interventions(_with_counters(expanded(written))))


def noise_intensity(reaction: str) -> str:
    """The parameter that holds the intensity of the noise on a reaction."""
    return f"#noise {reaction}"


def with_noise_parameters(definition: Definition, written: Definition) -> Definition:
    """The `desugared` model with a parameter for each noise, so that a frame holds it."""
    intensities = {name: definition.noise[parts(written, name)[0][0]] for name in written.noise}
    added = {noise_intensity(name): Quantity((), value) for name, value in intensities.items()}
    return replace(definition, parameters=definition.parameters | added) if added else definition


def _with_counters(definition: Definition) -> Definition:
    """A reaction whose count is read also fills a compartment of its own name, its *counter*.

    Counters are listed as continuous, which keeps them out of `N`.
    """
    rates = tuple(each.rate for each in definition.reactions.values())
    readers = (definition.variables, rates, definition.events, definition.interventions)
    read = {r.name for each in formulas_in(readers) for r in refs(each) if definition.is_count(r)}
    if not read:
        return definition
    compartments = dict(definition.compartments)
    reactions = dict(definition.reactions)
    counters = [name for name in reactions if name in read]
    for name in counters:
        each = reactions[name]
        counted = Term(1.0, Ref(name, tuple(map(over, each.loops))))
        compartments[name] = Quantity(each.loops, ZERO, each.place)
        reactions[name] = replace(each, products=(*each.products, counted))
    continuous = (*definition.continuous, *counters)
    return replace(
        definition, compartments=compartments, reactions=reactions, continuous=continuous
    )
