"""What can have `stages`, and how `stage_shares` spreads an initial count over them."""

from __future__ import annotations

import numpy as np

from compartmental.errors import Problems, suggest
from compartmental.expressions.evaluation import Array, positions
from compartmental.expressions.tree import ONE, refs
from compartmental.files.nodes import Mapping, Node, Sequence
from compartmental.spec.definition import Definition, Reaction
from compartmental.spec.dimensions import by_label
from compartmental.spec.expansion import expanded
from compartmental.spec.numbers import read_number
from compartmental.spec.values import Values


def stage_counts(definition: Definition) -> dict[str, int]:
    """The number of stages of each compartment that has several: the most of any stratum."""
    fewest_first = sorted(definition.stages.items(), key=lambda item: item[1])
    sources = ((definition.reactions[name].source, count) for name, count in fewest_first)
    return {source.name: count for source, count in sources if source and count > 1}


def check_stages(definition: Definition, problems: Problems) -> None:
    """Note each reaction that cannot have its stages, or that cannot take from another's."""
    _check_stage_shares(definition, problems)
    staged: dict[str, list[str]] = {}
    for name, count in definition.stages.items():
        reaction = definition.reactions[name]
        source = reaction.source.name if reaction.source else ""
        if not source and reaction.compartments:
            problems.add(
                f"'{name}' cannot have stages: it does not take one individual out of one "
                "compartment",
                "Give stages to a rule such as `E -> I`.",
                reaction.place,
            )
        others = staged.setdefault(source, []) if source else []
        unlike = (other for other in others if not _is_alike(other, name, definition))
        if first := next((o for o in unlike if _may_meet(o, name, definition)), None):
            problems.add(
                f"'{first}' divides '{source}' into {definition.stages[first]} stages, and "
                f"'{name}' into {count}{' others' if count == definition.stages[first] else ''}",
                "Give both the same entry: they then share one wait, and at its end people "
                "branch in proportion to the two rates. For waits of different shapes, use two "
                "compartments or strata.",
                reaction.place,
            )
        others.append(name)
    for name, reaction in definition.reactions.items():
        for source in staged:
            taken, made = (
                [term.count for term in side if term.compartment.name == source]
                for side in (reaction.reactants, reaction.products)
            )
            if sum(taken) not in (0, 1) or (taken and not all(n.is_integer() for n in made)):
                problems.add(
                    f"'{name}' takes other than one individual from '{source}', which has stages",
                    "Take one at a time, and put any other's part in the rate.",
                    reaction.place,
                )


def _check_stage_shares(definition: Definition, problems: Problems) -> None:
    """A new value of a parameter can change the number of stages that the shares are for."""
    counts = stage_counts(definition)
    for name, shares in definition.stage_shares.items():
        if shares.shape[-1] != counts.get(name, 1):
            problems.add(
                f"'{name}' now has {counts.get(name, 1)} stages, but `stage_shares` gives "
                f"{shares.shape[-1]} shares",
                "Remove its `stage_shares`, or use `initial: equilibrium`.",
                definition.compartments[name].place,
            )


def _is_alike(first: str, second: str, definition: Definition) -> bool:
    one, other = (definition.chosen_stages(name) for name in (first, second))
    return (one.onward, one.out) == (other.onward, other.out)


def _may_meet(first: str, second: str, definition: Definition) -> bool:
    """Whether two reactions may take from the same stratum of their source."""

    def strata(reaction: Reaction) -> set[tuple[int, ...]]:
        assert reaction.source is not None
        # A filter that reads parameters may pass anywhere, once they are changed.
        condition = reaction.filter if reaction.filter and not refs(reaction.filter) else ONE
        passes = Values(definition).of(condition, reaction.loops)[..., 0] != 0
        where = [positions(s, reaction.loops) % s.size for s in reaction.source.subscripts]
        axes = (np.broadcast_to(each, passes.shape)[passes].tolist() for each in where)
        return set(zip(*axes, strict=True)) if where else {()}

    return not strata(definition.reactions[first]).isdisjoint(strata(definition.reactions[second]))


def read_stage_shares(name: str, node: Node, definition: Definition) -> Array:
    """One list of shares for all strata, or a list for each. The result is (*strata, stages)."""
    counts = stage_counts(expanded(definition))
    if name not in counts:
        node.fail(
            f"`stage_shares` names compartments that have stages, and '{name}' is not one",
            suggest(name, counts, "compartments with stages"),
        )
    compartment = definition.compartments[name]
    count = counts[name]
    shares = np.zeros((*compartment.shape, count))

    def fill(index: tuple[int, ...], node: Node) -> None:
        items = node.as_list()
        is_nested = any(isinstance(item, Sequence | Mapping) for item in items)
        if is_nested and len(index) < len(compartment.loops):
            dimension = compartment.dimensions[len(index)]
            labels = definition.dimensions[dimension].labels
            for position, item in enumerate(by_label(name, dimension, labels, node, None)):
                fill((*index, position), item)
            return
        row = [read_number(item, "a share") for item in items]
        if len(row) != count or min(row) < 0 or not abs(sum(row) - 1) < 1e-9:
            node.fail(
                f"'{name}' needs {count} shares that add up to 1, one for each stage",
                f"To spread it evenly, give each 1/{count}; `null` puts everyone in the first.",
            )
        shares[index] = row

    fill((), node)
    shares.flags.writeable = False
    return shares
