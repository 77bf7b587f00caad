"""Checks of a change to a model: by `with_values`, by `extends`, or by the points of a study."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from compartmental.errors import CompartmentalError, Problem, Problems, warn
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import is_call, refs, walk
from compartmental.files import nodes
from compartmental.spec.advice.timing import timing_problems
from compartmental.spec.assembly import assemble
from compartmental.spec.capacities import refuse_capacities_with_stages
from compartmental.spec.changes import settable
from compartmental.spec.connections import connected_compartments
from compartmental.spec.definition import TOTAL, Definition
from compartmental.spec.expansion import expanded
from compartmental.spec.extends import stem
from compartmental.spec.formulas import formulas_in
from compartmental.spec.order import inputs
from compartmental.spec.values import Values, constants_in_order

_TOLERANCE = 0.01
"""A total within this fraction of its parameter is not worth a warning."""


def advise_on_values(before: Definition, after: Definition, keys: Collection[str]) -> None:
    """Warn of what goes wrong when `keys` get new values, which turn `before` into `after`."""
    given = {after.spelling(stem(key)) for key in keys}
    has_times = after.events or after.interventions
    if not (has_times or after.stages or given & after.compartments.keys()):
        return
    old, new = (Values.constants(expanded(each)) for each in (before, after))
    refuse_capacities_with_stages(new)
    _warn_of_new_problems(old, new, given)


def advise_on_cases(definition: Definition, cases: Mapping[str, Array]) -> None:
    """As `advise_on_values`, for many cases at once. Each key has one value for each case."""
    overrides: dict[str, list[tuple[tuple[int, ...], Array]]] = {}
    for key in sorted(cases, key=lambda key: "[" in key):
        name, index = settable(definition, key)
        overrides.setdefault(name, []).append((index, cases[key]))
    plain = expanded(definition)
    new = Values(plain).compute(constants_in_order(plain), overrides)
    refuse_capacities_with_stages(new)
    _warn_of_new_problems(Values.constants(plain), new, overrides.keys(), overrides.keys())


def advise_on_extension(layers: list[nodes.Mapping], model: Definition) -> None:
    """Warn if the last layer that gives initial counts leaves a total of its bases out of date."""
    with_counts = [k for k, layer in enumerate(layers) if "compartments" in layer.entries]
    if len(with_counts) < 2:
        return
    new = Values.constants(model)
    everyone = _total(new, model.compartments)
    divisors = [name for name in _divisors(model) if isinstance(new[name], np.ndarray)]
    if all(np.allclose(_total(new, [name]), everyone) for name in divisors):
        return
    try:
        base = assemble(layers[: with_counts[-1]], model.name, Problems())
    except CompartmentalError:
        return  # a base need not be a complete model
    given = {
        stem(key)
        for layer in layers[with_counts[-1] :]
        for section in ("parameters", "compartments")
        if isinstance(entries := layer.entries.get(section), nodes.Mapping)
        for key in entries.keys
    }
    for problem in _outdated_totals(Values.constants(expanded(base)), new, given, ()):
        warn(problem.message, problem.remedy, problem.place)


def _warn_of_new_problems(
    old: Values, new: Values, given: Collection[str], replaced: Collection[str] = ()
) -> None:
    known = {problem.place for problem in timing_problems(old)}
    timing = [problem for problem in timing_problems(new) if problem.place not in known]
    for problem in (*timing, *_outdated_totals(old, new, given, replaced)):
        warn(problem.message, problem.remedy, problem.place)


def _outdated_totals(
    old: Values, new: Values, given: Collection[str], replaced: Collection[str]
) -> Iterator[Problem]:
    """Parameters such as `N` that rates divide by, and that were the sum of the initial counts.

    Args:
        old, new: The values before and after the change.
        given: The names that the change gives a value.
        replaced: Those of them whose formulas are still in the definition, but no longer apply.
    """
    before = old.definition
    after = new.definition
    for name in _divisors(after) if after.compartments.keys() & given else ():
        readers = _counts_defined_from(name, before, ()) & after.compartments.keys()
        if not readers or name not in before.parameters:
            continue
        size = _total(old, [name])
        if not np.allclose(_total(old, connected_compartments(before, readers)), size):
            continue
        members = connected_compartments(after, readers)
        total, size = np.broadcast_arrays(_total(new, members), _total(new, [name]))
        following = _counts_defined_from(name, after, replaced)
        if name in given and not following:
            continue
        is_wrong = total > size * (1 + _TOLERANCE)
        # A smaller total may be meant, as when the immune are left out of `S: 0.3 * N`.
        if name not in given and following.isdisjoint(given):
            is_wrong |= total < size * (1 - _TOLERANCE)
        changed = [member for member in members if member in given]
        if changed and is_wrong.any():
            yield Problem(
                f"the parameter '{name}' is {size[is_wrong][0]:,.10g}, but with the new "
                f"'{changed[0]}' the counts that were defined from it add up to "
                f"{total[is_wrong][0]:,.10g}",
                f"The rates still use '{name}'. Change the parameters that the counts are "
                f"defined from, or give '{name}' and the counts values that agree.",
                None if replaced else after.compartments[changed[0]].place,
            )


def _divisors(definition: Definition) -> list[str]:
    """The parameters that rates, variables or parameters divide by, and `N` if a rate reads it."""
    rules = list(formulas_in((definition.reactions, definition.variables)))
    formulas = [*rules, *formulas_in(definition.parameters)]
    quotients = (node for formula in formulas for node in walk(formula) if is_call(node, "/"))
    read = [ref for quotient in quotients for ref in refs(quotient.arguments[1])]
    read += [ref for formula in rules for ref in refs(formula) if ref.name == TOTAL]
    names = dict.fromkeys(ref.name for ref in read if not definition.is_total(ref))
    return [name for name in names if name in definition.parameters]


def _counts_defined_from(name: str, definition: Definition, replaced: Collection[str]) -> set[str]:
    """The compartments whose initial count reads a parameter, directly or not."""
    graph = inputs(definition)
    found = {name}
    for each in constants_in_order(definition):
        if each not in replaced and not found.isdisjoint(graph[each]):
            found.add(each)
    return found & definition.compartments.keys()


def _total(values: Values, names: Collection[str]) -> Array:
    """The sum of some quantities over all their strata, in each case."""
    sums = [values[name].reshape(-1, values[name].shape[-1]).sum(axis=0) for name in names]
    return np.asarray(sum(sums, np.zeros(1)))
