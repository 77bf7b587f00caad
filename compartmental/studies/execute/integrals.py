"""The integral of a formula along each path, whatever the output times are.

The model is extended so that the backend does most of the work.

- On a deterministic backend, the integrand is the rate of an added reaction that changes nothing.
  That reaction's count is the integral.
- On a stochastic backend, the integrand is split into terms, each a function of time times a
  function of the state. An added event integrates the function of the state exactly, from jump
  to jump. The function of time is applied afterwards, by the midpoint rule on a fixed grid.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import (
    ONE,
    ZERO,
    Expr,
    Ref,
    add,
    call,
    multiply,
    negate,
    refs,
)
from compartmental.plugin.contract import Backend
from compartmental.spec.definition import TIME, Assignment, Event, Quantity, Reaction
from compartmental.spec.model import Model, definition_of
from compartmental.studies.integrands import (
    IntegrandTerm,
    reaction_of,
    split_integrand,
    staged_rates,
    unused_name,
    with_rate_names,
    with_written_rates,
)
from compartmental.workflow.series.delays import merged, positions
from compartmental.workflow.series.recorded import RecordedPaths

_LEAST_CELLS = 512
MOST_TIMES = 2 * _LEAST_CELLS + 2
"""The most times at which the integrals of a task record each path, apart from their limits."""


class PathIntegral:
    """One integrand on one backend.

    Attributes:
        model: The given model, with the reaction or the events that this integral needs.
    """

    def __init__(self, formula: Expr, model: Model, backend: Backend, options: Any) -> None:
        self.definition = definition_of(model)
        self.dt = getattr(options, "dt", None) or 0.0
        self.is_random = backend.stochastic
        self.antiderivatives: list[tuple[Expr, Expr]] = []
        """Pairs of a weight and a formula. The integral is that of the weight over the formula."""
        self.sampled: list[Expr] = []
        """The terms that are integrated by the trapezoid rule on the grid."""
        self.stepped: Expr = ZERO
        """The part that a deterministic map adds up once a step."""
        self.reaction = ""
        if backend.stochastic:
            for term in split_integrand(formula, self.definition):
                self._add_random(term, "triggered-events" in backend.supports)
        else:
            self._add_deterministic(formula, is_map=bool(self.dt) and not backend.exact)
        self.model = Model(self.definition)

    @property
    def formulas(self) -> list[Expr]:
        """What it reads from the recorded paths."""
        return [self.stepped, *self.sampled, *(each for _, each in self.antiderivatives)]

    def needs(self, until: float) -> Array:
        """The times at which the paths must be recorded, apart from the limits of the integral."""
        if not self.sampled and all(weight == ONE for weight, _ in self.antiderivatives):
            return np.zeros(0)
        # With a power of 2, the grid meets whole days, where weights often jump.
        step = 2.0 ** math.floor(math.log2(until / _LEAST_CELLS))
        if self.is_random and self.dt:  # an output inside a step would change the paths
            step = self.dt * math.ceil(step / self.dt)
        return np.append(np.arange(0, until, step), until)

    def between(self, paths: RecordedPaths, first: Array, last: Array) -> Array:
        """The integral of each path, from its entry of `first` to its entry of `last`."""
        edges = merged(self.needs(paths.times[-1]), first, last)
        at = positions(paths.times, edges)
        rows = np.arange(len(first))
        start, end = positions(edges, first), positions(edges, last)
        cells = np.zeros((len(rows), len(edges) - 1))
        for weight, antiderivative in self.antiderivatives:
            rises = np.diff(_with_counts(paths, antiderivative, at), axis=1)
            if weight != ONE:
                middles = replace(paths, times=(edges[1:] + edges[:-1]) / 2)
                rises = rises * middles.of(weight)
            cells += rises
        for formula in self.sampled:
            values = paths.of(formula, at=at)
            cells += np.diff(edges) * (values[:, 1:] + values[:, :-1]) / 2
        if self.reaction:
            cells += np.diff(paths.arrays[self.reaction][:, at], axis=1)
        if self.stepped != ZERO:
            # A map adds the value at the start of each step. This makes it the trapezoid rule.
            cells += self.dt / 2 * np.diff(paths.of(self.stepped, at=at), axis=1)
        index = np.arange(cells.shape[1])
        return np.asarray(
            cells.sum(axis=1, where=(start[:, None] <= index) & (index < end[:, None]))
        )

    def _add_deterministic(self, formula: Expr, is_map: bool) -> None:
        has_rates = any(map(reaction_of, refs(formula)))
        if staged_rates(formula, self.definition) or (is_map and has_rates):
            terms = split_integrand(formula, self.definition)
            self.antiderivatives = [(t.weight, t.value) for t in terms if t.kind == "counted"]
            formula = add(*(multiply(t.weight, t.value) for t in terms if t.kind != "counted"))
        own = self.definition
        formula = with_written_rates(formula, own)
        self.reaction = unused_name("integral", own)
        added = {self.reaction: Reaction((), (), (), formula)}
        self.definition = replace(own, reactions=own.reactions | added)
        if is_map:
            self.stepped = formula

    def _add_random(self, term: IntegrandTerm, has_events: bool) -> None:
        if term.kind == "counted":
            self.antiderivatives.append((term.weight, term.value))
            return
        if term.value == ONE:
            self.antiderivatives.append((term.weight, Ref(TIME)))
            return
        own = self.definition
        value = with_written_rates(term.value, own)
        if term.kind == "drifting" or not has_events:
            self.sampled.append(multiply(term.weight, value))
            return
        # If the value jumps by d[j] at times t[j], its integral is t * value - sum(t[j] * d[j]).
        held = Ref(unused_name("held", own))
        moment = Ref(unused_name("moment", own))
        jump = multiply(Ref(TIME), add(value, negate(held)))
        changes = Assignment(moment, (), add(moment, jump)), Assignment(held, (), value)
        event = Event((), (), call("!=", value, held), changes)
        self.definition = replace(
            own,
            parameters=own.parameters | dict.fromkeys((held.name, moment.name), Quantity((), ZERO)),
            events=own.events | {unused_name("integrate", own): event},
        )
        self.antiderivatives.append((term.weight, add(multiply(Ref(TIME), held), negate(moment))))


def _with_counts(paths: RecordedPaths, formula: Expr, at: Array) -> Array:
    """A formula by path and time, with each reaction's count in place of its rate."""
    counts = {ref.name: paths.arrays[reaction_of(ref)] for ref in refs(formula) if reaction_of(ref)}
    scope = with_rate_names(definition_of(paths.model))
    return replace(paths, arrays={**paths.arrays, **counts}).of(formula, at=at, scope=scope)
