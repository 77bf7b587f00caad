"""Find rates that switch between no cases and one, so that their derivative at 0 is misleading."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from compartmental.compiler.network import Network, structure_of
from compartmental.compiler.passes.desugaring import desugared
from compartmental.expressions.evaluation import Array
from compartmental.expressions.functions import JUMPS
from compartmental.expressions.printer import text
from compartmental.expressions.tree import Expr, free_loops, is_call, refs, walk
from compartmental.spec.definition import Definition
from compartmental.spec.model import definition_of
from compartmental.spec.order import formulas_behind, in_order, inputs
from compartmental.spec.values import Values


def early_switches(network: Network, few: Array, kinds: Array) -> Iterator[tuple[str, str]]:
    """Each condition or rounding whose value one case changes, with the name of its reaction.

    Args:
        network: The compiled model. Only reactions that change the cases are searched.
        few: A state with almost no cases.
        kinds: The infected states to which a case is added, one at a time.
    """
    switches = list(_switches_on_cases(structure_of(network).definition))
    if not switches:
        return
    definition = desugared(definition_of(network.model))
    states = np.tile(few, (len(kinds) + 1, 1))
    states[1 + np.arange(len(kinds)), kinds] = 1
    values = Values.constants(definition)
    for name in definition.compartments:
        values[name] = states.T[network.labels.state_numbers(name)].sum(axis=-2)
    values.totals.clear()
    values.compute(name for name in in_order(inputs(definition)) if name in definition.variables)
    for reaction, switch in switches:
        outcomes = values.of(switch, free_loops(switch))
        if (np.abs(outcomes - outcomes[..., :1]) > 0).any():
            yield reaction, text(switch)


def reading_cases(definition: Definition) -> set[str]:
    """The infected compartments, and the groups and variables that hold or name any of them."""
    found = set(definition.infected)
    found |= {name for name in definition.dimensions if found & set(definition.group(name))}
    for name in (name for name in in_order(inputs(definition)) if name in definition.variables):
        if any(ref.name in found for f in definition.variables[name].formulas for ref in refs(f)):
            found.add(name)
    return found


def _switches_on_cases(definition: Definition) -> Iterator[tuple[str, Expr]]:
    cases = reading_cases(definition)
    for name, reaction in definition.reactions.items():
        if not any(ref.name in definition.infected for ref in reaction.net_changes):
            continue
        formulas = formulas_behind(definition, [reaction.rate])
        for node in (node for formula in formulas for node in walk(formula)):
            if is_call(node, *JUMPS) and cases & {ref.name for ref in refs(node)}:
                yield name, node
