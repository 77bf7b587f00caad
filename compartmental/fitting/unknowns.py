"""The unknowns of a fit: each is one number, with its bounds and its prior."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from compartmental.errors import CompartmentalWarning, Place
from compartmental.expressions.tree import Expr, Ref, refs
from compartmental.files.nodes import Node, Scalar, from_python
from compartmental.spec.changes import settable
from compartmental.spec.model import Model, definition_of, extend
from compartmental.spec.order import in_order, inputs
from compartmental.spec.table_cells import split_cell_key


@dataclass(frozen=True)
class Prior:
    """A distribution of `scipy.stats`. Its formulas read only numbers, and unknowns by key."""

    family: str
    arguments: Mapping[str, Expr]


@dataclass(frozen=True)
class Walk:
    """How the steps of a random walk follow each other. The formulas are like a `Prior`'s."""

    start: float
    every: float
    scale: str
    sd: Expr
    persistence: Expr
    mean: Expr | None
    """None if the persistence is 1."""


@dataclass(frozen=True)
class Unknown:
    key: str
    """A parameter or a compartment with any stratum, and for a walk the time: `R0[north](21)`."""
    low: float
    high: float
    """The bounds, which may be infinite if there is a prior."""
    guess: float | None
    place: Place
    prior: Prior | None = field(default=None, compare=False)
    """It is truncated to the bounds. None is flat between them."""
    is_date: bool = False
    """Whether its bounds were written as dates."""
    entry: str = ""
    """The key under `estimate` that it comes from, such as `rho[r in region]`."""
    strata: tuple[tuple[str, str], ...] = ()
    """Each dimension that its entry runs over, with its own label there."""
    walk: Walk | None = None
    previous: str = ""
    """For a step of a walk after the first, the key of the step before it."""
    is_forecast: bool = False
    """Whether it is a step of a walk that begins after the data, and so is only drawn."""
    typical: tuple[float, float] | None = None
    """If a bound is infinite, a range of values that are typical of the prior."""

    @property
    def target(self) -> str:
        """The key without the time of a step."""
        return split_cell_key(self.key)[0]

    @property
    def time(self) -> float | None:
        """The time at which a step of a walk begins."""
        return split_cell_key(self.key)[1]

    @property
    def name(self) -> str:
        return self.target.partition("[")[0].strip()

    @cached_property
    def parents(self) -> tuple[str, ...]:
        """The keys of the unknowns on which its prior depends."""
        formulas = list(self.prior.arguments.values()) if self.prior else []
        if self.walk and self.previous:
            formulas = [Ref(self.previous), self.walk.sd, self.walk.persistence]
            formulas += [self.walk.mean] if self.walk.mean else []
        return tuple(dict.fromkeys(ref.name for each in formulas for ref in refs(each)))

    @property
    def is_latent(self) -> bool:
        """Whether it belongs to a walk or is a random effect, whose prior reads other unknowns."""
        return bool(self.walk or self.parents)

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.high - self.low)

    def including(self, value: float) -> Unknown:
        """A copy whose bounds are wide enough for a value."""
        return replace(self, low=min(self.low, value), high=max(self.high, value))

    def between(self, share: float) -> float:
        """The value this far through the bounds or the `typical` range, in ratio if positive."""
        low, high = self.typical or (self.low, self.high)
        if low > 0:
            return float(low ** (1 - share) * high**share)
        return low + share * (high - low)


def with_entries(model: Model, section: str, entries: Mapping[str, tuple[Node, Place]]) -> Model:
    """The model with more entries in a section, each given with the place of its name."""
    if not entries:
        return model
    top = from_python({section: {}}, model.name).as_mapping("a model")
    added = top.entries[section].as_mapping(section)
    for name, (node, place) in entries.items():
        added.keys[name] = Scalar(place, node.folder, name)
        added.entries[name] = node
    with without_advice():
        return extend(model, top)


def without_advice() -> warnings.catch_warnings[None]:
    """Silence the warnings of a model made from the user's, which were given when it was loaded."""
    return warnings.catch_warnings(action="ignore", category=CompartmentalWarning)


def feeding_counts(model: Model, unknowns: Iterable[Unknown]) -> list[Unknown]:
    """The unknowns that are initial counts, or from which one is computed."""
    definition = definition_of(model)
    graph = inputs(definition)
    feeding = {*definition.compartments} - {*definition.continuous}
    for name in reversed(in_order(graph)):
        if name in feeding:
            feeding.update(graph[name])
    return [each for each in unknowns if each.name in feeding and not each.previous]


def first_guess(model: Model, unknown: Unknown) -> float:
    """Its `guess`, or else the model's value if that is within the bounds, or else their middle."""
    if unknown.guess is not None:
        return unknown.guess
    name, index = settable(definition_of(model), unknown.key)
    values = model.compartments if name in model.compartments else model.parameters
    value = float(np.mean(np.asarray(values[name])[index])) if name in values else math.nan
    return value if unknown.low <= value <= unknown.high else unknown.between(0.5)


@dataclass(frozen=True)
class UnknownFamily:
    """The unknowns that one entry of `estimate` stands for, stratum by stratum and step by step."""

    name: str
    members: list[Unknown]

    def __str__(self) -> str:
        if self.is_single or len(self.members) == 1:
            return self.name
        return f"{self.name} ({len(self.members):,} values)"

    @property
    def is_walk(self) -> bool:
        return self.members[0].walk is not None

    @property
    def is_single(self) -> bool:
        return not self.is_walk and not self.members[0].strata

    def walks(self) -> dict[str, list[Unknown]]:
        """The steps of the walk of each stratum, by its key without a time."""
        walks: dict[str, list[Unknown]] = {}
        for each in self.members:
            walks.setdefault(each.target, []).append(each)
        return walks


def families_of(unknowns: Iterable[Unknown]) -> list[UnknownFamily]:
    """A family over strata has the name of its parameter, unless another entry shares that."""
    entries: dict[str, list[Unknown]] = {}
    for each in unknowns:
        entries.setdefault(each.entry or each.target, []).append(each)
    names = [members[0].name for members in entries.values()]
    return [
        UnknownFamily(name if members[0].strata and names.count(name) == 1 else entry, members)
        for name, (entry, members) in zip(names, entries.items(), strict=True)
    ]
