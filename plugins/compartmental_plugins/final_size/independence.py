"""Prove from the rates that cases can be followed one at a time, or say which condition fails.

A *pool* is a state that infections take from. A *phase* is any other state that matters to the
size. The conditions are:

1. Pools change only by infection, which moves one person from a pool to a phase.
2. Any other reaction moves one case out of its phase, at a constant times the number there.
3. A pool's rate of infection is a function of that pool times a weighted sum of the phases.
4. Every case ends.
5. The course of a case does not depend on who infected it.

`prove_independence` checks the first three, and `courses_of` the other two.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from compartmental_plugins.final_size import polynomials
from compartmental_plugins.final_size.layout import independent_columns
from compartmental_plugins.final_size.polynomials import Polynomial
from compartmental_plugins.final_size.reduction import Counts, DenseNetwork, Flags

Reals = NDArray[np.float64]
ROUNDING = 1e-14
"""Ratios that agree this closely are equal: constants such as `(1 - p) * beta / N` are rounded."""
_MOST_STATES = 400


class NotIndependent(Exception):
    """The message names the condition that fails, in terms of the user's model."""


@dataclass(frozen=True, eq=False)
class SusceptiblePool:
    """A state that infections take from.

    The model's state `base + S * per_person` has S people in the pool and one case. The rate of
    `channel` there is the pool's *contact function* f(S). Every route's rate is a multiple of it.
    """

    state: int
    channel: int
    base: Counts
    per_person: Counts


@dataclass(frozen=True, eq=False)
class Cases:
    """The rates of one case. The last column of both tables is for a case that has ended."""

    phases: list[int]
    pools: list[SusceptiblePool]
    progress: Reals
    """The rate from each phase to each phase."""
    routes: Reals
    """By pool, phase of the source and first phase of the new case: the rate divided by f(S)."""


def prove_independence(structure: DenseNetwork) -> Cases:
    """Check conditions 1 to 3, and raise `NotIndependent` if one fails."""
    if len(structure.initial) > _MOST_STATES:
        raise NotIndependent(f"the model has more than {_MOST_STATES} compartments")
    return _Proof(structure).cases()


class _Proof:
    def __init__(self, structure: DenseNetwork) -> None:
        self.structure = structure
        self.labels = structure.network.labels
        self.never_occupied, live = _never_occupied(structure)
        self.changes = structure.changes * live[:, None]
        self.infects = live & (structure.infections > 0)
        self.is_pool: Flags = self.changes[self.infects].min(axis=0, initial=0) < 0
        slots = polynomials.expand(structure.formulas, self._polynomial_of)
        self.rates = [slots[structure.network.rate_slots.start + k] for k in range(len(live))]
        self.kept, self.channels = self._what_matters()
        self.phases: list[int] = (self.kept & ~self.is_pool).nonzero()[0].tolist()

    def cases(self) -> Cases:
        progress = np.zeros((len(self.phases), len(self.phases) + 1))
        infections: dict[int, list[int]] = {}
        for channel in self.channels:
            source, target = self._ends(channel)
            if self.infects[channel]:
                infections.setdefault(source, []).append(channel)
            else:
                progress[self.phases.index(source), target] += self._per_case(channel, source)
        if not infections:
            raise NotIndependent("nobody can be infected")
        pools, routes = zip(*(self._pool(*each) for each in infections.items()), strict=True)
        return Cases(self.phases, list(pools), progress, np.array(routes))

    def _polynomial_of(self, state: int) -> Polynomial:
        """A state such as R is written in terms of the others, so that S + I + R is a constant."""
        if self.never_occupied[state]:
            return {}
        if self.structure.infected[state] or self.is_pool[state]:
            return polynomials.count(state)
        weights = self._conservation[state]
        total = polynomials.constant(int(self._offsets[state]))
        for other in weights.nonzero()[0].tolist():
            total = polynomials.add(total, polynomials.count(other), int(weights[other]))
        return total

    @cached_property
    def _conservation(self) -> Counts:
        """With `_offsets`, each state as a weighted sum of the states.

        A state that no conservation law determines is its own sum.
        """
        changes = self.changes
        weights = np.diag(~self.never_occupied).astype(np.int64)
        free = self.structure.infected | self.is_pool
        order = np.lexsort((~(changes < 0).any(axis=0), ~free))  # states with no way out come last
        basis = order[independent_columns(changes[:, order])]
        found = np.rint(np.linalg.lstsq(changes[:, basis], changes, rcond=None)[0]).astype(np.int64)
        determined = ~free & (changes[:, basis] @ found == changes).all(axis=0)
        weights[determined] = 0
        weights[np.ix_(determined, basis)] = found.T[determined]
        return weights

    @cached_property
    def _offsets(self) -> Counts:
        return self.structure.initial - self._conservation @ self.structure.initial

    def _what_matters(self) -> tuple[Flags, list[int]]:
        """The states and channels that can influence an infection."""
        kept = self.is_pool.copy()
        channels: list[int] = []
        while True:
            matters = (self.infects | self.changes[:, kept].any(axis=1)).nonzero()[0].tolist()
            if (wider := [k for k in matters if self.rates[k]]) == channels:
                return kept, channels
            channels = wider
            for channel in channels:
                kept[list(polynomials.states_in(self.rates[channel]))] = True

    def _ends(self, channel: int) -> tuple[int, int]:
        """The state that a channel takes one person from, and the column of their destination."""
        change = self.changes[channel] * self.kept
        name = self.labels.channel(channel)
        taken, made = (change < 0).nonzero()[0], (change > 0).nonzero()[0]
        touched = made if self.infects[channel] else change.nonzero()[0]
        if len(pools := touched[self.is_pool[touched]]):
            raise NotIndependent(
                f"'{name}' changes {self.labels.state(pools[0])}, and the susceptibles may change "
                "only by being infected"
            )
        several = change[made].sum() > 1 or self.structure.infections[channel] > 1
        if change[taken].sum() != -1 or several:
            if not len(taken):
                self._refuse_readers(made)
            raise NotIndependent(f"'{name}' does not move exactly one person")
        return int(taken[0]), self.phases.index(made[0]) if len(made) else len(self.phases)

    def _refuse_readers(self, states: Counts) -> None:
        """Raise the error of an infection whose rate reads these states: it is the real cause."""
        for channel in self.channels:
            if self.infects[channel] and (self.changes[channel] < 0).sum() == 1:
                self._by_phase(channel, int(self.changes[channel].argmin()))

    def _per_case(self, channel: int, phase: int) -> float:
        rate = self.rates[channel]
        (term,) = polynomials.count(phase)
        if set(rate) != {term} or not 0 < rate[term] < 1e300:
            raise NotIndependent(
                f"the rate of '{self.labels.channel(channel)}' is not a positive constant times "
                f"{self.labels.state(phase)}{self._also_reads(rate, {phase})}, so cases do not "
                "progress independently"
            )
        return float(rate[term])

    def _by_phase(self, channel: int, pool: int) -> dict[int, Polynomial]:
        """An infection's rate for one case in each phase, as a polynomial of the pool alone."""
        parts: dict[int, Polynomial] = {}
        name = self.labels.channel(channel)
        susceptible = self.labels.state(pool)
        for term, weight in self.rates[channel].items():
            others = polynomials.states_in({term: weight}) - {pool}
            if not others:
                raise NotIndependent(f"'{name}' can infect when there are no cases")
            rest = polynomials.without(term, phase := min(others))
            left = {pool} if rest is None else polynomials.states_in({rest: weight})
            if rest is None or left - {pool} or self.is_pool[phase]:
                raise NotIndependent(
                    f"the rate of '{name}' is not a function of {susceptible} times a weighted sum "
                    "of the cases, as when incidence saturates or deaths shrink the population"
                )
            parts.setdefault(phase, {})[rest] = weight
        return parts

    def _pool(self, pool: int, channels: list[int]) -> tuple[SusceptiblePool, Reals]:
        routes = np.zeros((len(self.phases), len(self.phases) + 1))
        source, contact = next(iter(self._by_phase(channels[0], pool).items()))
        for channel in channels:
            for phase, part in self._by_phase(channel, pool).items():
                ratios = [part.get(term, 0) / weight for term, weight in contact.items()]
                low, high = min(ratios), max(ratios)
                in_range = len(part) == len(contact) and 1e-300 < low <= high < 1e300
                if not (in_range and math.isclose(low, high, rel_tol=ROUNDING)):
                    raise NotIndependent(
                        f"infection by {self.labels.state(phase)} in "
                        f"'{self.labels.channel(channel)}' does not depend on "
                        f"{self.labels.state(pool)} in the same way as the other routes"
                    )
                routes[self.phases.index(phase), self._ends(channel)[1]] += float(low)
        base = self._offsets + self._conservation[:, source]
        return SusceptiblePool(pool, channels[0], base, self._conservation[:, pool]), routes

    def _also_reads(self, rate: Polynomial, expected: set[int]) -> str:
        others = sorted(polynomials.states_in(rate) - expected)[:4]
        return f" (it reads {', '.join(map(self.labels.state, others))})" if others else ""


def _never_occupied(structure: DenseNetwork) -> tuple[Flags, Flags]:
    """The states that stay empty with the current values, and the channels that can fire."""
    empty = structure.initial == 0
    while True:
        live = ~structure.silenced(empty)
        if not (fed := empty & (structure.changes[live] > 0).any(axis=0)).any():
            return empty, live
        empty = empty & ~fed


@dataclass(eq=False)
class CaseQueue:
    """The waiting cases from all the pools whose new cases start in the same way."""

    entry: Reals
    """The probability that a new case first infects in each phase. Last: that it never does."""
    phases: Flags
    """The phases that its cases can reach."""
    pools: list[int] = field(default_factory=list)
    first_cases: list[tuple[int, Reals]] = field(default_factory=list)
    """The groups of initial cases: the number in each, and its own entry probabilities."""


@dataclass(frozen=True, eq=False)
class Courses:
    """How a case passes through the infectious phases.

    A phase that infects nobody only delays a case. That cannot change the final size, so the phase
    is eliminated. Equivalent phases are merged.
    """

    pools: list[SusceptiblePool]
    progress: Reals
    """The rate from each infectious phase to each other. The last column is the case's end."""
    weights: Reals
    """By phase and pool: the rate at which one case infects, divided by the contact function."""
    queues: list[CaseQueue]


def courses_of(cases: Cases, structure: DenseNetwork) -> Courses:
    """Reduce the cases to their infectious phases, and group the pools into queues.

    Raises:
        NotIndependent: A case can be infectious for ever, or the order in which cases are followed
            would decide how the new ones start.
    """
    name = structure.network.labels.state
    count = len(cases.phases)
    weights = cases.routes.sum(axis=2).T
    infectious = weights.any(axis=1)
    # One table of every way into a phase: from other phases, as an initial case, by infection.
    table = np.vstack([cases.progress, np.eye(count, count + 1), *cases.routes])
    for phase in (~infectious).nonzero()[0]:
        _bypass(table, phase)
    rest = table[:count].copy()
    for phase in infectious.nonzero()[0]:
        if not _bypass(rest, phase):
            raise NotIndependent(f"a case in {name(cases.phases[phase])} is infectious for ever")
    into = table[:, np.append(infectious, True)]
    members = _lumped(into[:count][infectious], weights[infectious])
    progress, starts, *routes = np.split(into @ members, len(table) // count)
    leaders = infectious.nonzero()[0][members[:, :-1].argmax(axis=0)]
    progress = progress[leaders]
    queues: list[CaseQueue] = []
    np.fill_diagonal(progress, 0)

    for number, pool in enumerate(cases.pools):
        sources = weights[:, number] > 0
        entries = routes[number][sources] / weights[sources, number, None]
        if not _alike(entries, entries[0]):
            raise NotIndependent(
                f"the course of a case from {name(pool.state)} depends on who infected it"
            )
        if (queue := next((q for q in queues if _alike(q.entry, entries[0])), None)) is None:
            queues.append(queue := CaseQueue(entries[0], _reached(entries[0], progress)))
        queue.pools.append(number)

    for people, entry in zip(structure.initial[cases.phases].tolist(), starts, strict=True):
        if people and (phases := _reached(entry, progress)).any():
            queue = min(queues, key=lambda each: (phases & ~each.phases).sum())
            queue.phases = queue.phases | phases
            queue.first_cases.append((people, entry))
    return Courses(cases.pools, progress, weights[leaders], queues)


def _bypass(table: Reals, phase: int) -> bool:
    """Redirect every flow into a phase to where the phase leads. False if it has no exit.

    Nothing is subtracted, as in the elimination of Grassmann, Taksar and Heyman (1985).
    """
    table[phase, phase] = 0
    total = table[phase].sum()
    onward = table[phase] / total if total else np.arange(table.shape[1]) == table.shape[1] - 1
    table += np.outer(table[:, phase], onward)
    table[:, phase] = 0
    return bool(total)


def _lumped(progress: Reals, weights: Reals) -> Flags:
    """Group equivalent phases. The result is phases by classes, with the case's end last in both.

    The phases of a class infect at the same rates and lead to each other class at the same rate.
    Age groups that differ only in susceptibility are an example.
    """
    count = len(weights)
    leaders = np.append(np.zeros(count, int), count)
    while True:
        members = leaders[:, None] == np.unique(leaders)
        traits = np.hstack([weights, (progress @ members) * ~members[:-1]])
        finer = np.arange(count + 1)
        for k in range(count):
            peers = ((leaders == leaders[k]) & (finer == np.arange(count + 1))).nonzero()[0]
            finer[k] = next(peer for peer in peers if _alike(traits[k], traits[peer]))
        if (finer == leaders).all():
            return members
        leaders = finer


def _alike(first: Reals, second: Reals) -> bool:
    return bool((abs(first - second) <= ROUNDING * second).all())


def _reached(entry: Reals, progress: Reals) -> Flags:
    phases = entry[:-1] > 0
    while ((wider := phases | progress[phases, :-1].any(axis=0)) != phases).any():
        phases = wider
    return phases
