"""Rules of the format that span sections: what may use what, and how large a model may be."""

from __future__ import annotations

import math
from collections.abc import Iterator
from graphlib import CycleError
from itertools import chain

from compartmental.errors import Place, Problems
from compartmental.expressions.sparse import sums_over_entries
from compartmental.expressions.tree import ZERO, Expr, Loop, free_loops, refs, work
from compartmental.spec.definition import Definition, Entries
from compartmental.spec.dimensions import MOST_STRATA, check_strata
from compartmental.spec.expansion import radii_in
from compartmental.spec.formulas import formulas_in
from compartmental.spec.order import followers, in_order, inputs, tabulated
from compartmental.spec.settings import settings
from compartmental.spec.sparse_parameters import sparse_patterns
from compartmental.spec.stages import check_stages, stage_counts

MOST_WORK = 300_000_000


def check_rules(definition: Definition, problems: Problems) -> None:
    """Check a definition that has been `expanded`."""
    _check_constants(definition, problems)
    check_stages(definition, problems)
    _check_work(definition, problems)
    try:
        in_order(inputs(definition))
    except CycleError as error:
        cycle = error.args[1][::-1]
        problems.add(
            f"'{cycle[0]}' is defined in terms of itself: {' -> '.join(cycle)}",
            "Give one of them a value that does not depend on the others.",
            definition.quantities()[cycle[0]].place,
        )
    else:
        _check_changes(definition, problems)


def _check_constants(definition: Definition, problems: Problems) -> None:
    for name, quantity in definition.quantities().items():
        is_parameter = name in definition.parameters
        if quantity.is_table and not is_parameter:
            problems.add(
                f"'{name}' is a table over time, which only a parameter can be",
                "Move it to `parameters`. Values by stratum need a key such as `S[age]`.",
                quantity.place,
            )
        if name in definition.variables:
            continue
        table = quantity.table
        written = tuple(chain(table.times, *table.columns)) if table else quantity.formulas
        for ref in (ref for formula in written for ref in refs(formula)):
            if definition.group(ref.name):
                remedy = "Use a parameter for its size at the start."
            elif definition.is_total(ref):
                remedy = "Define `N` under `parameters`."
            elif ref.name in definition.parameters:
                continue
            elif is_parameter:
                remedy = f"Move '{name}' to `variables`."
            elif ref.name not in definition.compartments:
                remedy = "Use parameters and other initial counts."
            else:
                continue
            problems.add(
                f"{'the parameter' if is_parameter else 'the initial count of'} '{name}' "
                f"uses '{ref.name}', which changes during a run",
                remedy,
                ref.place,
            )


def changing(definition: Definition) -> set[str]:
    """The parameters that tables, events or interventions change during a run."""
    held = definition.parameters_set_by(*definition.events.values())
    held |= {
        scale.target.name for each in definition.interventions.values() for scale in each.scales
    }
    return {*tabulated(definition), *held, *(followers(definition, held) if held else ())}


def _check_changes(definition: Definition, problems: Problems) -> None:
    timed = set(tabulated(definition))
    for name, event in definition.events.items():
        moved = {end for move in event.moves for end in move.names}
        for target in (assignment.target for assignment in event.assignments):
            if target.name in timed:
                problems.add(
                    f"an event cannot set '{target.name}', which follows a table over time",
                    "Scale it under `interventions`, or multiply it by a second parameter and set "
                    "that one.",
                    target.place,
                )
            elif target.name in moved:
                problems.add(
                    f"event '{name}' both sets '{target.name}' and moves people into or out of it",
                    "Make two events, in the order in which they should happen.",
                    target.place,
                )
    moving = changing(definition)
    for what, formula, remedy in _must_be_constant(definition):
        for ref in refs(formula):
            if ref.name not in definition.parameters or ref.name in moving:
                problems.add(
                    f"{what} uses '{ref.name}', which changes during a run",
                    remedy.format(ref.name),
                    ref.place,
                )


def _must_be_constant(definition: Definition) -> Iterator[tuple[str, Expr, str]]:
    """Each formula that may read only constants, with what it is and the remedy for a name."""
    remedies = dict.fromkeys(
        ("at", "from"), "Use a constant, or a condition such as `when: t >= {}`."
    )
    remedies["scale"] = "Use a constant. A factor that varies belongs in the rate."
    for each in settings(definition):
        if each.is_constant:
            yield f"`{each.key}`", each.formula, remedies.get(each.key, "Use a constant.")
    for waiting_time in definition.waiting_times.values():
        yield (
            "`stages`",
            waiting_time.value,
            "Use a constant. The rate may change, and with it the mean.",
        )
    for reaction in definition.reactions.values():
        if reaction.filter is not None:
            yield (
                "the filter",
                reaction.filter,
                "Put the condition in the rate: `if(condition, rate, 0)`.",
            )
    for name, quantity in definition.parameters.items():
        for time in quantity.table.times if quantity.table else ():
            yield f"a time of '{name}'", time, "Use a constant."
        for radius in radii_in(quantity.value) if not quantity.loops else ():
            yield (
                "`spectral_radius`",
                radius,
                "Give it a matrix that nothing changes, and define '{}' from that one.",
            )


def _scale_loops(own: tuple[Loop, ...], factor: Expr) -> tuple[Loop, ...]:
    """The loops over which an intervention's factor is computed."""
    return tuple(dict.fromkeys((*own, *free_loops(factor))))


def _check_work(definition: Definition, problems: Problems) -> None:
    formulas: list[tuple[tuple[Loop, ...], Expr, Place | None]] = []
    patterns = sparse_patterns(definition)
    for name, quantity in definition.quantities().items():
        loops = (patterns[name].loop(),) if name in patterns else quantity.loops
        with problems.gather():
            check_strata(loops)
        if math.prod(loop.size for loop in loops) > MOST_STRATA:
            problems.raise_any()
        loops = () if isinstance(quantity.value, Entries) else loops
        formulas += [(loops, formula, quantity.place) for formula in quantity.formulas]
    split = {name: Loop("", "", count) for name, count in stage_counts(definition).items()}
    for name, quantity in definition.compartments.items():
        if name in split:
            formulas.append(((*quantity.loops, split[name]), ZERO, quantity.place))
    for reaction in definition.reactions.values():
        taken = [
            split[t.compartment.name] for t in reaction.reactants if t.compartment.name in split
        ]
        formulas.append(((*reaction.loops, *taken), reaction.rate, reaction.place))
    for event in definition.events.values():
        timing = formulas_in((event.at, event.when, event.every, event.until, event.moves))
        formulas += [(event.loops, formula, event.place) for formula in timing]
        formulas += [(event.loops + a.loops, a.value, event.place) for a in event.assignments]
    for each in definition.interventions.values():
        timing = formulas_in((each.starts, each.ends, each.when, each.stop, each.lasts))
        formulas += [(each.loops, formula, each.place) for formula in timing]
        formulas += [
            (_scale_loops(each.loops, scale.value), scale.value, each.place)
            for scale in each.scales
        ]
    total = 0
    for loops, formula, place in formulas:
        cost = work(sums_over_entries(formula, patterns.get) if patterns else formula)
        total += math.prod(loop.size for loop in loops) * (cost + 20)
        if total > MOST_WORK:
            problems.add(
                f"written out, the model passes the limit of {MOST_WORK:,} operations",
                "Use fewer strata or stages, or compute a repeated sum once under `variables`.",
                place,
            )
            problems.raise_any()
