"""What a model says, with every file read, every base merged and every name resolved."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from datetime import date
from typing import Literal
from unicodedata import normalize

import numpy as np

from compartmental.errors import Place
from compartmental.expressions.evaluation import Array
from compartmental.expressions.parser import Term
from compartmental.expressions.sparse import SparseArray, SparsityPattern
from compartmental.expressions.tree import ZERO, Expr, Loop, Number, Ref
from compartmental.files.tables.row_table import RowTable
from compartmental.spec.phase_type import Coxian, erlang

FORMAT = 1
TIME = "t"
TOTAL = "N"


@dataclass(frozen=True)
class Dimension:
    labels: tuple[str, ...]
    ring: bool = False
    """Whether the stratum after the last is the first."""
    group: Literal["", "named", "listed"] = ""
    """Set if the labels are compartments: a group of the `groups` section, or a list in a key."""
    table: RowTable | None = None
    """Set if there is one stratum for each row of this table. The labels count from 1."""


@dataclass(frozen=True, eq=False)
class Entries:
    """A value for each stratum: numbers, with formulas in place of some of them."""

    numbers: Array
    formulas: dict[tuple[int, ...], Expr] = field(default_factory=dict)


class SparseValue(Entries):
    """Numbers that are 0 outside a pattern. `numbers` makes the full array, which may be huge."""

    pattern: SparsityPattern
    data: Array
    """The value of each entry of the pattern."""

    def __init__(self, pattern: SparsityPattern, data: Array) -> None:
        vars(self).update(pattern=pattern, data=data, formulas={})

    @property
    def numbers(self) -> Array:
        return np.asarray(SparseArray(self.pattern, self.data[:, None]))[..., 0]


@dataclass(frozen=True, eq=False)
class NumberTable:
    """A parameter tabulated over time; `values` has the time axis first."""

    times: Array
    values: Array
    interpolate: Literal["step", "linear"]


@dataclass(frozen=True)
class FormulaTable:
    """A table over time that holds parameters. It has one column, or one for each stratum."""

    times: tuple[Expr, ...]
    columns: tuple[tuple[Expr, ...], ...]
    interpolate: Literal["step", "linear"]


@dataclass(frozen=True)
class Quantity:
    """A parameter, a compartment's initial count or a variable."""

    loops: tuple[Loop, ...]
    value: Expr | Entries | NumberTable
    place: Place | None = None
    table: FormulaTable | None = None
    """The table as it is written, where `value` is the same thing as a formula of time."""

    @property
    def is_table(self) -> bool:
        return self.table is not None or isinstance(self.value, NumberTable)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(loop.size for loop in self.loops)

    @property
    def dimensions(self) -> tuple[str, ...]:
        return tuple(loop.dimension for loop in self.loops)

    @property
    def formulas(self) -> list[Expr]:
        if isinstance(self.value, Entries):
            return list(self.value.formulas.values())
        return [] if isinstance(self.value, NumberTable) else [self.value]


@dataclass(frozen=True)
class Reaction:
    loops: tuple[Loop, ...]
    reactants: tuple[Term, ...]
    products: tuple[Term, ...]
    rate: Expr
    place: Place | None = None
    filter: Expr | None = None
    """A condition on indices and constants. The reaction exists only where it holds."""

    @property
    def compartments(self) -> list[Ref]:
        """The compartments on both sides of the arrow."""
        return [term.compartment for term in (*self.reactants, *self.products)]

    @property
    def net_changes(self) -> dict[Ref, float]:
        net: dict[Ref, float] = {}
        for sign, side in ((-1, self.reactants), (1, self.products)):
            for term in side:
                net[term.compartment] = net.get(term.compartment, 0) + sign * term.count
        return {ref: change for ref, change in net.items() if change}

    @property
    def source(self) -> Ref | None:
        """The compartment that it takes from, if it takes exactly one individual from just one."""
        made = {term.compartment.name for term in self.products}
        spent = [term for term in self.reactants if term.compartment.name not in made]
        return spent[0].compartment if len(spent) == 1 and spent[0].count == 1 else None


@dataclass(frozen=True)
class Assignment:
    """One entry of `set` or `scale`. `loops` are its own, beyond those of the key above it."""

    target: Ref
    loops: tuple[Loop, ...]
    value: Expr


@dataclass(frozen=True)
class Move:
    """People that an event moves. It has either a `share` or a `count`."""

    source: Ref | None
    target: Ref | None
    share: Expr | None = None
    """Each individual's probability of moving."""
    count: Expr | None = None
    """How many move, if there are that many."""
    pool: int = 1
    """In a model that has been `expanded`: how many moves, from this one on, draw its `count`
    together. It is 0 for the later moves of such a pool."""

    @property
    def names(self) -> tuple[str, str]:
        """The names of the source and the target; empty for a side that is left out."""
        return self.source.name if self.source else "", self.target.name if self.target else ""


@dataclass(frozen=True)
class Event:
    loops: tuple[Loop, ...]
    at: tuple[Expr, ...]
    when: Expr | None
    assignments: tuple[Assignment, ...]
    once: bool = False
    at_start: bool = True
    """Whether a condition that is already true at time 0 fires."""
    snapshot: bool = False
    """Whether the new values are computed before, not after, other events of the same instant."""
    recheck: bool = False
    """Whether it is dropped if another event of the same instant makes its condition false."""
    place: Place | None = None
    every: Expr | None = None
    """The event repeats at each time of `at` plus integer multiples of this."""
    until: Expr | None = None
    """The last time at which it may repeat."""
    moves: tuple[Move, ...] = ()
    filter: Expr | None = None
    """A condition on indices and constants. The event exists only where it holds."""
    months: int = 0
    """If not 0, the event repeats after this many calendar months, and `every` is their mean
    length. It keeps its day of the month, or takes the last day of a shorter month."""


@dataclass(frozen=True)
class Intervention:
    """Factors on parameters, in force for some periods or from when a condition becomes true."""

    loops: tuple[Loop, ...]
    scales: tuple[Assignment, ...]
    """Each parameter that is scaled, with its factor as the value."""
    starts: tuple[Expr, ...] = ()
    """The start of each period. It is empty if `from` is left out."""
    ends: tuple[Expr, ...] = ()
    """The end of each period. It is empty if `to` is left out."""
    when: Expr | None = None
    stop: Expr | None = None
    lasts: Expr | None = None
    place: Place | None = None
    filter: Expr | None = None
    """A condition on indices and constants. The intervention exists only where it holds."""

    @property
    def periods(self) -> list[tuple[Expr, Expr]]:
        """The start and the end of each period. By default they are 0 and infinity."""
        return list(zip(self.starts or [ZERO], self.ends or [Number(math.inf)], strict=True))


@dataclass(frozen=True)
class WaitingTime:
    """An entry of `stages` that is a distribution, or a number of stages given by a formula."""

    value: Expr
    """The `cv` of the distribution, or without one the number of stages."""
    distribution: str = ""
    tolerance: float = 0.02
    place: Place | None = None
    chosen: Coxian | None = None
    """The stages that the present value gives."""


@dataclass(frozen=True, eq=False)
class Definition:
    name: str = "model"
    description: str = ""
    dimensions: dict[str, Dimension] = field(default_factory=dict)
    parameters: dict[str, Quantity] = field(default_factory=dict)
    compartments: dict[str, Quantity] = field(default_factory=dict)
    variables: dict[str, Quantity] = field(default_factory=dict)
    reactions: dict[str, Reaction] = field(default_factory=dict)
    events: dict[str, Event] = field(default_factory=dict)
    stages: dict[str, int] = field(default_factory=dict)
    infected: tuple[str, ...] = ()
    continuous: tuple[str, ...] = ()
    until: float | None = None
    start: date | None = None
    """The date of time 0."""
    interventions: dict[str, Intervention] = field(default_factory=dict)
    noise: dict[str, Expr] = field(default_factory=dict)
    """For a reaction, the intensity of the gamma white noise on its rate."""
    starts_at_equilibrium: bool = False
    stage_shares: dict[str, Array] = field(default_factory=dict)
    """For a compartment with stages, the share of each at time 0, shaped (*strata, stages)."""
    unit: str = ""
    """What the compartments are measured in, if not in individuals."""
    waiting_times: dict[str, WaitingTime] = field(default_factory=dict)
    """The entries of `stages` that are more than a number. `stages` holds how many each has."""
    rounds_counts: bool = False
    """Whether a backend that counts individuals rounds the strata of the initial counts."""

    def chosen_stages(self, reaction: str) -> Coxian:
        """The stages of a reaction that is listed under `stages`."""
        written = self.waiting_times.get(reaction)
        return written.chosen if written and written.chosen else erlang(self.stages[reaction])

    @property
    def has_sparse_parts(self) -> bool:
        """Whether a loop over many combinations of strata may cost much less than their number."""
        has_rows = any(each.table for each in self.dimensions.values())
        return has_rows or any(isinstance(q.value, SparseValue) for q in self.parameters.values())

    def quantity(self, name: str) -> Quantity | None:
        return self.parameters.get(name) or self.compartments.get(name) or self.variables.get(name)

    def quantities(self) -> dict[str, Quantity]:
        return self.parameters | self.compartments | self.variables

    def parameters_set_by(self, *events: Event) -> set[str]:
        return {a.target.name for each in events for a in each.assignments} & self.parameters.keys()

    def brings_cases(self, move: Move) -> bool:
        """Whether a move leads into the infected compartments from outside them."""
        source, target = move.names
        return target in self.infected and source not in self.infected

    def spelling(self, name: str) -> str:
        """A name as the model spells it. Python reads the micro sign as a Greek mu."""
        if self.quantity(name) or name in self.reactions or name in self.dimensions:
            return name
        if (plain := normalize("NFKC", name)) in (TIME, TOTAL):
            return name
        known = (*self.quantities(), *self.reactions, *self.dimensions)
        return next((own for own in known if normalize("NFKC", own) == plain), name)

    def group(self, name: str) -> tuple[str, ...]:
        """The compartments of a group; none if the name is not that of a group."""
        dimension = self.dimensions.get(name)
        return dimension.labels if dimension and dimension.group else ()

    def is_total(self, ref: Ref) -> bool:
        """Whether a reference is a group or the built-in `N`, with or without subscripts."""
        if ref.name != TOTAL or self.group(TOTAL):
            return bool(self.group(ref.name))
        own = self.quantity(TOTAL)
        return own is None or (bool(ref.subscripts) and not own.loops)

    def is_count(self, ref: Ref) -> bool:
        """Whether a reference is the number of times that a reaction has fired so far."""
        name = ref.name
        return name in self.reactions and not self.quantity(name) and not self.is_total(ref)

    def members(self, ref: Ref) -> list[str]:
        """The compartments that a reference counts; none if it is not a population."""
        if not self.is_total(ref):
            return [ref.name] if ref.name in self.compartments else []
        wanted = {subscript.dimension for subscript in ref.subscripts}
        names = self.group(ref.name) or [n for n in self.compartments if n not in self.continuous]
        known = self.compartments
        return [name for name in names if name in known and wanted <= set(known[name].dimensions)]
