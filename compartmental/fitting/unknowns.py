"""The `estimate` section: what is estimated, and within which bounds."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property

import numpy as np

from compartmental.errors import CompartmentalWarning, Place, Problems, warn
from compartmental.expressions.dates import DATE
from compartmental.expressions.parser import nowhere, parse_key
from compartmental.expressions.tree import Expr, Number, Ref, refs
from compartmental.files.nodes import Mapping as MappingNode
from compartmental.files.nodes import Node, Scalar, from_python
from compartmental.schemas.inference import UNKNOWN_KEYS
from compartmental.spec.changes import settable
from compartmental.spec.definition import TOTAL
from compartmental.spec.model import Model, definition_of, extend
from compartmental.spec.numbers import read_number
from compartmental.spec.order import in_order, inputs, tabulated
from compartmental.workflow.distributions import read_distribution


@dataclass(frozen=True)
class Prior:
    """A distribution of `scipy.stats`. Its formulas read only numbers, and unknowns by key."""

    family: str
    arguments: Mapping[str, Expr]


@dataclass(frozen=True)
class Walk:
    """How the steps of a random walk follow each other. The formulas are like a `Prior`'s."""

    scale: str
    sd: Expr
    persistence: Expr
    mean: Expr | None
    """None if the persistence is 1."""


@dataclass(frozen=True)
class Unknown:
    key: str
    """A parameter or a compartment, with any stratum."""
    low: float
    high: float
    guess: float | None
    place: Place
    prior: Prior | None = field(default=None, compare=False)
    """It is truncated to the bounds. None is flat between them."""
    is_date: bool = False
    """Whether its bounds were written as dates."""
    walk: Walk | None = None
    previous: str = ""
    """For a step of a walk after the first, the key of the step before it."""

    @cached_property
    def parents(self) -> tuple[str, ...]:
        """The keys of the unknowns on which its prior depends."""
        formulas = list(self.prior.arguments.values()) if self.prior else []
        if self.walk and self.previous:
            formulas = [Ref(self.previous), self.walk.sd, self.walk.persistence]
            formulas += [self.walk.mean] if self.walk.mean else []
        return tuple(dict.fromkeys(ref.name for each in formulas for ref in refs(each)))

    @property
    def name(self) -> str:
        return parse_key(self.key, nowhere).name

    def including(self, value: float) -> Unknown:
        return replace(self, low=min(self.low, value), high=max(self.high, value))

    def between(self, share: float) -> float:
        """The value this far from the lower bound, in ratio if the bounds are positive."""
        if self.low > 0:
            return float(self.low ** (1 - share) * self.high**share)
        return self.low + share * (self.high - self.low)


def read_unknowns(node: Node, start: date | None, problems: Problems) -> list[Unknown]:
    """An entry with faulty bounds is kept, so that its uses are not reported too."""
    unknowns, pairs = [], node.as_mapping("`estimate`").pairs()
    if not pairs:
        node.fail("`estimate` names nothing", "Add a line such as `beta: [0.1, 5]`.")
    for key, entry in pairs:
        low, high, guess, prior = 0.0, 1.0, None, None
        with problems.gather():
            low, high, guess = _bounds(key.text.strip(), entry, start)
            if isinstance(entry, MappingNode) and "prior" in entry.as_fields("", UNKNOWN_KEYS):
                prior = _prior(key.text.strip(), entry.entries["prior"], low, high)
        with problems.gather():
            parse_key(key.text, key.place_at)
            is_date = bool(start and DATE.search(str(entry.plain())))
            unknowns.append(Unknown(key.text.strip(), low, high, guess, key.place, prior, is_date))
    return unknowns


def _prior(key: str, node: Node, low: float, high: float) -> Prior:
    law = read_distribution(key, node)
    if not hasattr(law, "logpdf"):
        node.fail(f"the prior of '{key}' is discrete", "Use a continuous one; counts are rounded.")
    if not (law.cdf(high) > law.cdf(low) or law.sf(low) > law.sf(high)):
        node.fail(f"the prior of '{key}' gives no weight to its bounds", "Change one or the other.")
    return Prior(law.dist.name, {name: Number(float(value)) for name, value in law.kwds.items()})


def _bounds(key: str, node: Node, start: date | None) -> tuple[float, float, float | None]:
    fields = {"between": node}
    if isinstance(node, MappingNode):
        fields = node.as_fields(f"the entry for '{key}'", UNKNOWN_KEYS)
    ends = fields["between"].as_list() if "between" in fields else ()
    if len(ends) != 2:
        node.fail(
            f"'{key}' needs a lower and an upper bound",
            "Write `[0.1, 5]` or `{between: [0.1, 5], guess: 1}`, with a point for decimals.",
        )
    low, high = (read_number(end, f"a bound of '{key}'", start) for end in ends)
    if not math.isfinite(high - low):
        node.fail(f"a bound of '{key}' is infinite", "Give finite bounds; they may be wide.")
    if high - low <= 1e-9 * abs(high):
        node.fail(
            f"the bounds of '{key}' leave no room: {low:g} to {high:g}",
            "Put the lower one first. To fix a value, move it to `set`.",
        )
    guess = read_number(fields["guess"], "`guess`", start) if "guess" in fields else None
    if guess is not None and not low <= guess <= high:
        fields["guess"].fail(
            f"the guess for '{key}' is outside its bounds", f"Give {low:g} to {high:g}."
        )
    return low, high, guess


def with_entries(model: Model, section: str, entries: Mapping[str, tuple[Node, Place]]) -> Model:
    """The model with more entries in a section, each given with the place of its name."""
    if not entries:
        return model
    top = from_python({section: {}}, model.name).as_mapping("a model")
    added = top.entries[section].as_mapping(section)
    for name, (node, place) in entries.items():
        added.keys[name], added.entries[name] = Scalar(place, node.folder, name), node
    with without_advice():
        return extend(model, top)


def without_advice() -> warnings.catch_warnings[None]:
    """For a model made from the user's, whose warnings were given when it was loaded."""
    return warnings.catch_warnings(action="ignore", category=CompartmentalWarning)


def new_parameters(
    model: Model, unknowns: Iterable[Unknown], fixed: MappingNode
) -> dict[str, tuple[Node, Place]]:
    """The names that the model does not have, such as a dispersion, each with a first value."""
    values = {key: (1.0, written.place) for key, written in fixed.keys.items()}
    for each in unknowns:
        values[each.key] = each.between(0.5) if each.guess is None else each.guess, each.place
    known = {*definition_of(model).quantities(), TOTAL}
    return {
        key: (from_python(value, key), place)
        for key, (value, place) in values.items()
        if key.isidentifier() and key not in known
    }


def check_keys(
    model: Model, unknowns: Iterable[Unknown], fixed: Iterable[str], problems: Problems
) -> None:
    """Each unknown must be something of its own that can be set."""
    definition = definition_of(model)
    targets = {key: settable(definition, key) for key in fixed}
    taken = dict.fromkeys(targets.values(), "under `set`")
    for each in unknowns:
        with problems.gather():
            target = settable(definition, each.key, each.place)
            if target in taken:
                message = f"'{each.key}' is also given {taken[target]}"
                problems.add(message, "Remove one of the two.", each.place)
            for key in (
                key for key, (name, index) in targets.items() if index and target == (name, ())
            ):
                message = f"'{each.key}' gives every stratum one value, so `set` cannot fix '{key}'"
                problems.add(message, "Estimate the other strata by their labels.", each.place)
            taken[target] = f"as '{each.key}'"
            if each.low < 0 and target[0] in {*definition.compartments} - {*definition.continuous}:
                message = f"the count '{each.key}' has a negative bound"
                problems.add(message, "Make the lower bound 0 or more.", each.place)


def warn_of_lost_detail(model: Model, unknowns: Iterable[Unknown]) -> None:
    """An unknown is one number, which replaces a table over time or the values of all strata."""
    definition, values = definition_of(model), {**model.parameters, **model.compartments}
    for each in unknowns:
        name, index = settable(definition, each.key)
        if name in tabulated(definition):
            lost, other = "changes over time", ""
        elif not index and np.ptp(values[name]) > 0:
            lost, other = "differs between strata", ", or estimate each stratum by its label"
        else:
            continue
        warn(
            f"'{name}' {lost} in the model, but the fit replaces it by one number",
            f"To keep its shape, multiply it by a new parameter and estimate that{other}.",
            each.place,
        )


def feeding_counts(model: Model, unknowns: Iterable[Unknown]) -> list[Unknown]:
    """The unknowns that are initial counts, or that one is made from."""
    definition = definition_of(model)
    graph, feeding = inputs(definition), {*definition.compartments} - {*definition.continuous}
    for name in reversed(in_order(graph)):
        if name in feeding:
            feeding.update(graph[name])
    return [each for each in unknowns if each.name in feeding]


def first_guess(model: Model, unknown: Unknown) -> float:
    """Its `guess`, or else the model's value if that is within the bounds, or else their middle."""
    if unknown.guess is not None:
        return unknown.guess
    name, index = settable(definition_of(model), unknown.key)
    value = float(np.mean(np.asarray({**model.parameters, **model.compartments}[name])[index]))
    return value if unknown.low <= value <= unknown.high else unknown.between(0.5)
