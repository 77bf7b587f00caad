"""Warnings about compartments that are probably added up wrongly, in `N` or as the infected."""

from __future__ import annotations

import numpy as np

from compartmental.errors import warn
from compartmental.expressions.tree import Expr, factors, refs
from compartmental.spec.connections import connected_compartments, net_changes_by_name
from compartmental.spec.definition import TOTAL, Definition
from compartmental.spec.order import formulas_behind
from compartmental.spec.probes import rate_at
from compartmental.spec.values import Values

_ROUNDING = 1e-9


def warn_of_tallies_in_the_total(definition: Definition) -> None:
    """Warn if a counter or a reservoir adds to the built-in `N`, and so lowers the rates."""
    read = formulas_behind(definition, [each.rate for each in definition.reactions.values()])
    totals = {ref for formula in read for ref in refs(formula) if ref.name == TOTAL}
    if definition.group(TOTAL) or not (totals := set(filter(definition.is_total, totals))):
        return
    counted = {name for ref in totals for name in definition.members(ref)}
    tallies = {name: by for name, by in _tallies(definition).items() if name in counted}
    people = [name for name in definition.compartments if name in counted and name not in tallies]
    for name, reaction in tallies.items():
        warn(
            f"'{name}' is part of `N`, so `N` grows each time '{reaction}' fires",
            f"To count, remove '{name}': in results and formulas, '{reaction.partition('[')[0]}' "
            f"is that reaction's count so far. To keep it out of `N`, write "
            f"`groups: {{N: [{', '.join(people)}]}}`.",
            definition.compartments[name].place,
        )


def warn_of_infected_reservoirs(definition: Definition) -> None:
    """What the infected shed is counted as cases if it is listed under `infected`."""
    if len(definition.infected) < 2:
        return
    infected = set(definition.infected)
    reservoirs = {name: by for name, by in _tallies(definition).items() if name in infected}
    if not infected <= set(definition.continuous):
        for own, each in definition.reactions.items():
            made = (name for name, change in net_changes_by_name(each).items() if change > 0)
            for name in (infected & set(definition.continuous)).intersection(made):
                reservoirs.setdefault(name, own)
    for name, reaction in reservoirs.items():
        people = infected - reservoirs.keys()
        infections = (
            own.partition("[")[0]
            for own, each in definition.reactions.items()
            if sum(n for other, n in net_changes_by_name(each).items() if other in people) > 0
        )
        warn(
            f"`final_size` and `peak` count '{name}' as people, as it is `infected` and "
            f"'{reaction}' adds to it without infecting anyone",
            f"The people infected are the count of their own reaction, such as "
            f"'{next(infections, 'infection')}'. List '{name}' only where you need the "
            "reproduction number or the duration.",
            definition.compartments[name].place,
        )


def warn_of_gaps_in_the_infected(definition: Definition) -> None:
    """Whoever leaves `infected` for an infectious stage, and comes back, is counted twice."""
    infected = set(definition.infected)
    steps = [
        (name, each.source.name, target)
        for name, each in definition.reactions.items()
        if each.source and infected
        for target, change in net_changes_by_name(each).items()
        if change > 0
    ]
    # Walk back from the infected, through infectious compartments that people leave unprompted.
    exits: dict[str, str] = {}
    waiting = list(definition.infected)
    for later in waiting:
        for name, source, target in steps:
            if target != later or source in waiting:
                continue
            read = formulas_behind(definition, [definition.reactions[name].rate])
            counted = {n for each in read for ref in refs(each) for n in definition.members(ref)}
            if not counted & infected and _is_infectious(source, definition):
                exits[source] = name
                waiting.append(source)
    reached = list(definition.infected)
    for earlier in reached:
        following = {target for _, source, target in steps if source == earlier}
        reached += [name for name in exits if name in following and name not in reached]
    if gaps := reached[len(definition.infected) :]:
        # The remedy also lists infectious branches, without which R0 would be too low.
        branches = (t for _, source, t in steps if source in reached and t not in reached)
        gaps += [name for name in dict.fromkeys(branches) if _is_infectious(name, definition)]
        listed = [name for name in definition.compartments if name in infected or name in gaps]
        warn(
            f"`final_size` counts people twice: they leave `infected` for '{gaps[0]}', which is "
            f"infectious but not listed, and '{exits[gaps[0]]}' leads them back",
            f"Add {' and '.join(map(repr, gaps))}: `infected: [{', '.join(listed)}]`.",
            definition.compartments[gaps[0]].place,
        )


def _is_infectious(name: str, definition: Definition) -> bool:
    """Whether a compartment raises the rate at which others are infected, and not through `N`."""
    for each in definition.reactions.values():
        net = net_changes_by_name(each)
        if not each.source or name in net or sum(net.get(n, 0) for n in definition.infected) <= 0:
            continue
        read = (
            ref for formula in formulas_behind(definition, [each.rate]) for ref in refs(formula)
        )
        if any(ref.name != TOTAL and name in definition.members(ref) for ref in read):
            constants = Values.constants(definition)
            no_cases = dict.fromkeys(definition.infected, 0.0)
            few, many = (rate_at(each, constants, no_cases | {name: n}) for n in (3.0, 6.0))
            if (many > few + _ROUNDING * np.abs(few)).any():
                return True
    return False


def _tallies(definition: Definition) -> dict[str, str]:
    """The compartments that people never enter or leave, but that grow with what people do.

    Each comes with a reaction that adds to it.
    """
    nets = {name: net_changes_by_name(reaction) for name, reaction in definition.reactions.items()}
    moving = {definition.reactions[name].rate for name, net in nets.items() if len(net) > 1}
    makers: dict[str, str] = {}
    people: set[str] = set()
    for name, net in nets.items():
        taken = [each for each, change in net.items() if change < 0]
        made = [each for each, change in net.items() if change > 0]
        if made:
            people.update(taken)
        if taken:
            is_side_effect = len(made) > 1 and sum(net.values()) > _ROUNDING
        else:
            is_side_effect = _follows_cases(definition.reactions[name].rate, moving, definition)
        if is_side_effect:
            makers = dict.fromkeys(made, name) | makers
        else:
            people.update(made)
        if is_side_effect and taken and (carrier := _carrier(made, nets, definition)):
            people.add(carrier)
    tallies = {name: reaction for name, reaction in makers.items() if name not in people}
    return tallies | _chains_of_tallies(makers, nets, definition)


def _chains_of_tallies(
    makers: dict[str, str], nets: dict[str, dict[str, float]], definition: Definition
) -> dict[str, str]:
    """Tallies with several states, as when what is shed into water ages: `-> W1`, `W1 -> W2`.

    Nothing in such a chain comes from outside it, and what fills it is driven from outside it.
    """
    shed = {name: by for name, by in makers.items() if min(nets[by].values()) > 0}
    chains = {name: connected_compartments(definition, [name]) for name in shed}
    candidates = {member for chain in chains.values() for member in chain}
    found: dict[str, str] = {}
    for name, chain in chains.items():
        formulas = formulas_behind(definition, [definition.reactions[shed[name]].rate])
        drivers = {ref.name for each in formulas for ref in refs(each)}
        if not candidates.isdisjoint(drivers):
            continue
        for member in chain:
            adding = (own for own, net in nets.items() if net.get(member, 0) > 0)
            found[member] = next(adding, shed[name])
    return found


def _follows_cases(rate: Expr, moving: set[Expr], definition: Definition) -> bool:
    """Whether a rate is that of a reaction that moves people, or goes with the infected."""
    sources = [refs(factor) for factor in factors(rate)[0]]
    names = [{r.name for r in each if r.name in definition.compartments} for each in sources]
    return (rate in moving and bool(refs(rate)) and any(names)) or any(
        each and each <= set(definition.infected) for each in names
    )


def _carrier(made: list[str], nets: dict[str, dict[str, float]], definition: Definition) -> str:
    """Of the products of `S -> I + C`, the one that the person becomes."""
    left = {name for net in nets.values() for name, change in net.items() if change < 0}
    return max(made, key=lambda name: (name in definition.infected, name in left))
