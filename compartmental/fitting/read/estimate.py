"""Turn the entries of `estimate` into unknowns, and give the model a parameter for each."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError

import numpy as np

from compartmental.errors import CompartmentalError, Place, Problems, suggest, warn
from compartmental.expressions.parser import binder
from compartmental.expressions.tree import ONE, Expr, Loop, Number, strata
from compartmental.files.nodes import Mapping, Node, from_python
from compartmental.fitting.priors.coordinates import WALK_SCALES
from compartmental.fitting.priors.families import Distribution, is_number
from compartmental.fitting.priors.joint import JointPrior
from compartmental.fitting.read.entries import EstimateEntry, checked_median
from compartmental.fitting.read.prior_formulas import PriorFormulas, Stratum
from compartmental.fitting.unknowns import Prior, Unknown, Walk, first_guess, with_entries
from compartmental.fitting.walks import MOST_UNKNOWNS, with_next_steps, with_walk_tables
from compartmental.spec.changes import settable
from compartmental.spec.definition import TOTAL, Definition
from compartmental.spec.dimensions import sized
from compartmental.spec.model import Model, definition_of, set_values
from compartmental.spec.order import inputs, tabulated
from compartmental.spec.table_cells import cell_key

_PLAIN_LABEL = re.compile(r"[\w.+-]+( [\w.+-]+)*")
_PRIOR_CHECKS = 32
"""The number of random values of the hyperparameters at which the priors must be valid."""


@dataclass(frozen=True)
class _EntryStratum:
    """One stratum of an entry."""

    entry: EstimateEntry
    key: str
    loops: tuple[Loop, ...]
    where: dict[str, int]
    strata: tuple[tuple[str, str], ...]


def prepare_model(
    model: Model,
    entries: Sequence[EstimateEntry],
    fixed: Mapping,
    names_observed: Collection[str],
    problems: Problems,
) -> tuple[Model, list[Unknown], list[str]]:
    """Apply `set` and `estimate` to a model.

    Args:
        model: The model as the fit file gives it.
        entries: Those of `estimate`.
        fixed: The section `set`.
        names_observed: The names that the series and any derived quantities read.
        problems: Collects the errors after which reading can continue.

    Returns:
        The model with the fit's own parameters; the unknowns, with only the first value of each
        walk; and the new parameters that the model itself does not read.
    """
    known = [*model.parameters, *model.compartments]
    new = _new_parameters(definition_of(model), entries, fixed)
    model = set_values(with_entries(model, "parameters", new), fixed.entries)
    definition = definition_of(model)
    read = {name for names in inputs(definition).values() for name in names}
    extras = {key.partition("[")[0]: place for key, (_, place) in new.items()}
    extras = {name: place for name, place in extras.items() if name not in read}
    used = set(names_observed).union(*(entry.names_read for entry in entries))
    for name in extras.keys() - used:
        remedy = suggest(name, known, "parameters and compartments")
        problems.add(f"the model has no '{name}', and nothing here uses it", remedy, extras[name])

    members = [member for entry in entries for member in _members(entry, definition)]
    targets = _checked_targets(definition, members, fixed.entries, problems)
    members = [member for member in members if member.key in targets]
    keys = {targets[each.key]: each.key for each in members if not each.entry.walk}
    formulas = PriorFormulas(model, keys, {entry.ref.name for entry in entries if entry.walk})
    unknowns = _with_typical_ranges([_unknown(each, formulas) for each in members])
    if not problems.found:
        _warn_of_lost_detail(model, unknowns)
    unknowns = [_first_step(model, each) if each.walk else each for each in unknowns]
    _check_priors(unknowns)
    return with_walk_tables(model, with_next_steps(unknowns)), unknowns, list(extras)


def _new_parameters(
    definition: Definition, entries: Iterable[EstimateEntry], fixed: Mapping
) -> dict[str, tuple[Node, Place]]:
    """The declarations of the names that the model lacks, such as a dispersion."""
    known = {*definition.quantities(), TOTAL}
    values = {
        key: (1.0, written.place)
        for key, written in fixed.keys.items()
        if key.isidentifier() and key not in known
    }
    for entry in entries:
        loops = _loops(entry, definition)
        if entry.ref.name not in known and None not in loops:
            values[entry.key] = entry.placeholder, entry.place
    return {key: (from_python(value, key), place) for key, (value, place) in values.items()}


def _loops(entry: EstimateEntry, definition: Definition) -> list[Loop | None]:
    """For each subscript of the key, its loop; or None if it is one label."""
    loops: list[Loop | None] = []
    quantity = definition.quantity(entry.ref.name)
    labels = {
        label
        for dimension in (quantity.dimensions if quantity else ())
        for label in definition.dimensions[dimension].labels
    }
    for subscript in entry.ref.subscripts:
        loop = binder(subscript)
        if not loop and subscript.text in definition.dimensions.keys() - labels:
            loop = Loop(subscript.text, subscript.text, place=subscript.place)
        loops.append(loop and sized(loop, filter(None, loops), definition.dimensions))
    return loops


def _members(entry: EstimateEntry, definition: Definition) -> list[_EntryStratum]:
    subscripts = _loops(entry, definition)
    loops = tuple(filter(None, subscripts))
    if not loops:
        return [_EntryStratum(entry, entry.key, (), {}, ())]
    if (count := math.prod(loop.size for loop in loops)) > MOST_UNKNOWNS:
        raise CompartmentalError(
            f"'{entry.key}' is {count:,} unknowns, and the limit is {MOST_UNKNOWNS:,}",
            "Let several strata share an unknown, or fit them separately with `each`.",
            entry.place,
        )
    members = []
    for _, where in strata(loops):
        labels = {x: definition.dimensions[x.dimension].labels[where[x.variable]] for x in loops}
        texts = [
            _written_label(labels[loop]) if loop else subscript.text
            for loop, subscript in zip(subscripts, entry.ref.subscripts, strict=True)
        ]
        own = tuple((loop.dimension, label) for loop, label in labels.items())
        members.append(
            _EntryStratum(entry, f"{entry.ref.name}[{', '.join(texts)}]", loops, where, own)
        )
    return members


def _written_label(label: str) -> str:
    if _PLAIN_LABEL.fullmatch(label) and " in " not in label:
        return label
    return f"'{label}'" if '"' in label else f'"{label}"'


def _checked_targets(
    definition: Definition,
    members: Iterable[_EntryStratum],
    fixed: Iterable[str],
    problems: Problems,
) -> dict[str, Stratum]:
    """What each key sets. A key that cannot be set is reported and left out."""
    set_keys = {settable(definition, key): key for key in fixed}
    taken = dict.fromkeys(set_keys, "under `set`")
    targets = {}
    reported: set[str] = set()
    for member in (each for each in members if each.entry.key not in reported):
        key, place = member.key, member.entry.place
        reported.add(member.entry.key)
        with problems.gather():
            name, index = target = settable(definition, key, place)
            if target in taken:
                message = f"'{key}' is also given {taken[target]}"
                raise CompartmentalError(message, "Remove one of the two.", place)
            for (other_name, other_index), other in set_keys.items():
                if other_name == name and other_index and not index:
                    message = (
                        f"'{key}' gives every stratum one value, so `set` cannot fix '{other}'"
                    )
                    problems.add(message, "Estimate the other strata by their labels.", place)
            if member.entry.walk:
                _check_walkable(definition, target, place)
            taken[target] = f"as '{key}'"
            targets[key] = target
            reported.remove(member.entry.key)
    return targets


def _check_walkable(definition: Definition, target: Stratum, place: Place) -> None:
    name, index = target
    if name not in definition.parameters:
        message = f"'{name}' is an initial count, so it cannot follow a walk"
        raise CompartmentalError(message, "Give the walk to a parameter.", place)
    if not index and (dimensions := definition.parameters[name].dimensions):
        raise CompartmentalError(
            f"'{name}' has strata, so its walk needs an index",
            f"Write `{name}[x in {dimensions[0]}]` for a walk in each stratum. For one walk that "
            "they share, multiply it by a new parameter and give the walk to that.",
            place,
        )


def _unknown(member: _EntryStratum, formulas: PriorFormulas) -> Unknown:
    entry = member.entry

    def resolved(nodes: dict[str, Node]) -> dict[str, Expr]:
        return {
            name: formulas.at(formulas.read(node, f"`{name}`", member.loops), member.where)
            for name, node in nodes.items()
        }

    low, high = entry.bounds or (-math.inf, math.inf)
    prior = None
    if entry.prior:
        prior = Prior(entry.prior.name, resolved(entry.prior.arguments))
        numbers = {k: v.value for k, v in prior.arguments.items() if isinstance(v, Number)}
        if len(numbers) == len(prior.arguments) and entry.median is None:
            checked_median(entry.prior, numbers, low, high)
        least, most = _fixed_support(prior)
        low = least if math.isinf(low) else low
        high = most if math.isinf(high) else high
    definition = formulas.definition
    if low < 0 and entry.ref.name in {*definition.compartments} - {*definition.continuous}:
        message = f"the count '{member.key}' has a negative bound"
        raise CompartmentalError(message, "Make the lower bound 0 or more.", entry.place)
    if entry.guess is not None and not low <= entry.guess <= high:
        message = f"the guess for '{member.key}' is outside the support of its prior"
        raise CompartmentalError(message, f"Give {low:g} to {high:g}.", entry.place)
    return Unknown(
        member.key,
        low,
        high,
        entry.guess,
        entry.place,
        prior=prior,
        is_date=entry.is_date,
        entry=entry.key,
        strata=member.strata,
        walk=_walk(entry, resolved(entry.walk.formulas)) if entry.walk else None,
    )


def _fixed_support(prior: Prior) -> tuple[float, float]:
    """The ends of a prior's support. An end that depends on an unknown counts as infinite."""
    arguments = {
        name: np.float64(each.value) if isinstance(each, Number) else np.array([0.5, 1.5])
        for name, each in prior.arguments.items()
    }
    with np.errstate(all="ignore"):
        low, high = Distribution(prior.family, arguments).support()
    return float(low) if is_number(low) else -math.inf, float(high) if is_number(high) else math.inf


def _walk(entry: EstimateEntry, formulas: dict[str, Expr]) -> Walk:
    written = entry.walk
    assert written is not None
    persistence = formulas.get("persistence", ONE)
    ranges = {"sd": (0.0, math.inf), "mean": WALK_SCALES[written.scale].as_floats()}
    for name, (low, high) in ranges.items():
        formula = formulas.get(name)
        if isinstance(formula, Number) and not low < formula.value < high:
            message = f"the `{name}` of this walk cannot be {formula.value:g}"
            remedy = f"It must be above {low:g}" + (f" and below {high:g}." if high == 1 else ".")
            written.formulas[name].fail(message, remedy)
    if isinstance(persistence, Number) and not -1 <= persistence.value <= 1:
        message = f"`persistence` cannot be {persistence.value:g}"
        written.formulas["persistence"].fail(message, "Give -1 to 1; the usual range is 0 to 1.")
    if persistence != ONE and "mean" not in formulas:
        remedy = "Add the `mean` to which the walk returns."
        written.node.fail(f"the walk of '{entry.key}' has a `persistence` but no `mean`", remedy)
    if persistence == ONE and "mean" in formulas:
        remedy = "Add a `persistence` below 1, or remove `mean`."
        place = written.formulas["mean"].place
        warn(f"the walk of '{entry.key}' never returns to its `mean`", remedy, place)
    mean = None if persistence == ONE else formulas["mean"]
    return Walk(written.start, written.every, written.scale, formulas["sd"], persistence, mean)


def _with_typical_ranges(unknowns: list[Unknown]) -> list[Unknown]:
    """Give each unknown that has an infinite bound the range from its prior's 30% to 70% points."""
    if all(each.is_bounded and not each.parents for each in unknowns):
        return unknowns
    try:
        prior = JointPrior(unknowns)
    except CycleError as error:
        circle = [unknowns[axis] for axis in error.args[1]]
        raise CompartmentalError(
            f"these priors read each other in a circle: {' -> '.join(x.key for x in circle)}",
            "Give one of them a prior that reads no unknown.",
            circle[0].place,
        ) from None
    ends = np.sort(prior.quantiles(np.outer([0.3, 0.7], np.ones(len(unknowns)))), axis=0)
    return [
        each if each.is_bounded else replace(each, typical=(low, high))
        for each, (low, high) in zip(unknowns, ends.T.tolist(), strict=True)
    ]


def _first_step(model: Model, unknown: Unknown) -> Unknown:
    assert unknown.walk is not None
    guess = unknown.guess if unknown.parents else first_guess(model, unknown)
    return replace(unknown, key=cell_key(unknown.key, unknown.walk.start), guess=guess)


def _check_priors(unknowns: list[Unknown]) -> None:
    """Refuse a prior or a walk that is invalid for some likely values of the unknowns it reads."""
    unknowns = with_next_steps(unknowns)
    if not any(each.parents for each in unknowns):
        return
    shares = np.random.default_rng(0).uniform(0.001, 0.999, (_PRIOR_CHECKS, len(unknowns)))
    draws = JointPrior(unknowns).quantiles(shares)
    known = dict(zip((each.key for each in unknowns), draws.T, strict=True))
    for each in unknowns:
        parents = [key for key in each.parents if key != each.previous]
        invalid = np.isnan(known[each.key])
        for key in each.parents:
            invalid &= np.isfinite(known[key])
        if invalid.any():
            where = ", ".join(f"{key} = {known[key][invalid.argmax()]:.3g}" for key in parents)
            raise CompartmentalError(
                f"the {'walk' if each.previous else 'prior'} of '{each.target}' is not valid "
                f"where {where}",
                "Give the unknowns that it reads bounds or priors that keep its arguments in "
                "range. A standard deviation or a scale must be positive.",
                each.place,
            )


def _warn_of_lost_detail(model: Model, unknowns: Iterable[Unknown]) -> None:
    """Warn where an unknown replaces a table over time, or strata that have different values."""
    definition = definition_of(model)
    remedy = "To keep its shape, multiply it by a new parameter and estimate that"
    for each in unknowns:
        name, index = settable(definition, each.key)
        values = model.compartments if name in model.compartments else model.parameters
        if name in tabulated(definition):
            what = "a walk" if each.walk else "one number"
            message = f"'{name}' changes over time in the model, but the fit replaces it by {what}"
            warn(message, f"{remedy}.", each.place)
        elif not index and np.ptp(values.get(name, 0)) > 0:
            message = (
                f"'{name}' differs between strata in the model, but the fit replaces it by one "
                "number"
            )
            warn(message, f"{remedy}, or estimate each stratum by its label.", each.place)
