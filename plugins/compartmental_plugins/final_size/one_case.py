"""The final size, computed by following one case at a time (Ludwig 1975; Ball 1986).

Under the conditions of `independence`, the size depends on the total infection pressure that each
case exerts, and not on when it does so. So one case can be followed through its phases while the
others wait in queues.

A *pool* is a group of susceptible people who are alike. A *phase* is a state that a case passes
through. A *queue* holds the waiting cases from all the pools whose cases start in the same way.

The coordinates are the people in each pool, the unfinished cases in each queue, and the finished
ones. The moves are an infection, for each phase and pool, and the end of a case, for each queue.
The phase is not a coordinate, because the move by which a state is reached determines it. With one
pool a level is therefore one row, as for SIR, and a change of phase stays within the inner loop.

With several queues, the next case comes from the one that is furthest behind its share of the
expected size. Nearly all paths then have the same numbers finished, so those coordinates add
almost no states.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from compartmental import CompartmentalError
from compartmental.native import kernel
from compartmental.native._bundled import assignments, needed_slots
from compartmental_plugins.final_size.independence import (
    Courses,
    NotIndependent,
    Reals,
    courses_of,
    prove_independence,
)
from compartmental_plugins.final_size.inner_loop import InnerLoop, compile_loop
from compartmental_plugins.final_size.questions import Question
from compartmental_plugins.final_size.records import LoopInput, Scratch
from compartmental_plugins.final_size.reduction import Counts, DenseNetwork, Flags

_MOST_MOVES = 100
_MOST_PLAIN_QUEUES = 2
"""With more queues than this, each of one phase, the reduction saves nothing at feasible sizes."""


def about_size(structure: DenseNetwork) -> Question | None:
    """Pose the final-size problem for one case at a time, or give None if that saves no work.

    Raises `NotIndependent` if the method does not apply to the model.
    """
    cases = prove_independence(structure)
    courses = courses_of(cases, structure)
    pools, queues = len(courses.pools), len(courses.queues)
    if queues == len(cases.phases) > _MOST_PLAIN_QUEUES:
        return None
    infections = [
        (q, phase, pool)
        for q, queue in enumerate(courses.queues)
        for phase, pool in np.argwhere(courses.weights * queue.phases[:, None]).tolist()
    ]
    if not 0 < len(infections) <= _MOST_MOVES:
        raise NotIndependent(f"there are more than {_MOST_MOVES} pairs of a phase and a group")
    queue_of = {pool: q for q, queue in enumerate(courses.queues) for pool in queue.pools}
    changes = np.zeros((len(infections) + queues, pools + 2 * queues), np.int64)
    for move, (_, _, pool) in enumerate(infections):
        changes[move, [pool, pools + queue_of[pool]]] = -1, 1
    changes[len(infections) :, pools:] = np.kron([-1, 1], np.eye(queues))
    people = structure.initial[[pool.state for pool in courses.pools]]
    waiting = [sum(number for number, _ in queue.first_cases) for queue in courses.queues]
    # A row trades infections of the two largest pools, or with one pool an infection and an ending.
    one_for_each = {pool: move for move, (_, _, pool) in enumerate(infections)}
    largest = tuple(one_for_each[pool] for pool in sorted(one_for_each, key=lambda k: -people[k]))
    coordinates = np.arange(changes.shape[1])
    shares = _shares(courses, structure, people)

    def bad_rate(point: Counts) -> CompartmentalError:
        states, rates = _contacts(courses, structure, point)
        worst = np.where(rates >= 0, rates, np.inf).argmax()
        channel = np.array([courses.pools[worst].channel])
        return structure.bad_rate(channel, structure.reads[channel[0]], states[worst])

    return Question(
        structure=structure,
        subject="final size",
        start=np.array([*people, *waiting, *[0] * queues]),
        changes=changes,
        kept=coordinates >= 0,
        first_count=structure.cases,
        counted=-changes[:, :pools].sum(axis=1),
        stops=[(coordinates >= pools) & (coordinates < pools + queues)],
        trap=coordinates < 0,
        cyclic=False,
        trades=(largest[:1], (*largest[1:], len(changes) - 1)),
        inner_loop=LoopWriter(courses, structure, infections).loop(shares),
        bad_rate=bad_rate,
    )


def _contacts(courses: Courses, structure: DenseNetwork, people: Counts) -> tuple[Counts, Reals]:
    """The model's state for each pool with this many people, and the contact function there."""
    states = np.array([p.base + people[k] * p.per_person for k, p in enumerate(courses.pools)])
    rates = structure.network.rates(states)
    return states, rates[np.arange(len(states)), [pool.channel for pool in courses.pools]]


def _shares(courses: Courses, structure: DenseNetwork, people: Counts) -> Reals:
    """The approximate number of cases in each queue in a large outbreak.

    They affect only the amount of work. Any positive numbers give the same distribution.
    """
    queues, progress = courses.queues, courses.progress
    if len(queues) == 1:
        return np.ones(1)
    members = np.array([np.isin(np.arange(len(people)), queue.pools) for queue in queues])
    first = np.array([sum(number for number, _ in queue.first_cases) for queue in queues])
    with np.errstate(all="ignore"):
        stays = np.linalg.pinv(np.diag(progress.sum(axis=1)) - progress[:, :-1])
        pressure = np.array([queue.entry[:-1] for queue in queues]) @ stays @ courses.weights
        pressure *= _contacts(courses, structure, people)[1] / np.maximum(people, 1)
        shares = first + members @ people
        for _ in range(100):
            shares = first - members @ (people * np.expm1(-shares @ pressure))
    return np.where(shares > 1e-3, shares, 1e-3)


@kernel(inline=True)
def _alike_until(
    values: Any, row: int, width: int, finished: float, step: float
) -> tuple[int, float]:
    """The row of a queue's table for its next case, and for how many consecutive states it applies.

    Each row starts with the least and the greatest number of finished cases to which it applies.
    """
    while finished > values[row + 1]:
        row += width
    if step == 0:
        return row, math.inf
    return row, np.floor((values[row + (step > 0)] - finished) / step) + 1


class LoopWriter:
    """Generates the source of the loop that passes probability along one row of states.

    The source depends on which rates are 0 and on no other value, so it is seldom compiled again.

    For each state, the loop takes the probability that arrives in each phase, by an infection there
    or with the next case. It follows the changes of phase until the case infects somebody or ends.

    The moves (transitions between states) are numbered. The first are the `infections`, each given
    as (queue of the infector, its phase, pool of the person infected). One move for each queue
    follows, which ends that queue's current case. The module's docstring defines these terms.
    """

    def __init__(
        self, courses: Courses, structure: DenseNetwork, infections: list[tuple[int, int, int]]
    ) -> None:
        self.courses = courses
        self.structure = structure
        self.infections = infections
        self.pools = len(courses.pools)
        self.queues = len(courses.queues)
        self.moves = len(infections) + self.queues
        self.coordinates = self.pools + 2 * self.queues
        self.constants: list[float] = []
        self.before: list[str] = []
        self.each_part: list[str] = []
        self.each_state: list[str] = []

    def loop(self, shares: Reals) -> InnerLoop:
        for pool in range(self.pools):
            self._contact(pool)
        self._next_case(shares)
        for queue in range(self.queues):
            self._course(queue)
        table = self._entries()
        numbers = range(self.coordinates)
        first = LoopInput.SOURCES + self.moves
        body = [
            *(f"step{k} = values[{k}]" for k in numbers),
            *self.before,
            "start, check, valid = 0, 0.0, True",
            "while start < count:",
            "    stop = count",
            *(f"    x{k} = job[{first + k}] + start * step{k}" for k in numbers),
            *("    " + line for line in self.each_part),
            "    for i in range(start, stop):",
            *("        " + line for line in self.each_state),
            *(f"        x{k} = accumulate(x{k}, step{k})" for k in numbers),
            "    start = stop",
            f"scratch[{Scratch.TIME}] = 0.0",
            f"scratch[{Scratch.VALID}] = flag(valid & (check < math.inf))",
        ]
        address = compile_loop(tuple(body), self.moves, _alike_until)
        return InnerLoop(address, np.append(self.constants, table), self.moves)

    def _constant(self, value: float) -> str:
        name = f"c{len(self.constants)}"
        self.before.append(f"{name} = values[{self.coordinates + len(self.constants)}]")
        self.constants.append(value)
        return name

    def _contact(self, number: int) -> None:
        """Write the pool's contact function, from the formula of one of its infections."""
        pool = self.courses.pools[number]
        formulas = self.structure.formulas
        rate = self.structure.network.rate_slots.start + pool.channel
        needed = needed_slots(formulas.steps, {rate})
        name = f"v{number}_{{}}".format
        for slot in sorted(needed & formulas.constants.keys()):
            self.before.append(f"{name(slot)} = {self._constant(formulas.constants[slot])}")
        for state, slot in enumerate(formulas.states):
            if slot in needed:
                weight = pool.per_person[state]
                terms = [f"{weight}.0 * x{number}"] if weight else []
                if state != pool.state:
                    terms.append(self._constant(pool.base[state]))
                self.each_state.append(f"{name(slot)} = {' + '.join(terms)}")
        most = self._constant(self.courses.weights[:, number].sum())
        self.each_state += [
            *assignments(formulas.steps, [rate], name),
            f"contact{number} = {name(rate)}",
            f"check = accumulate(check, contact{number} * {most})",  # NaN or infinite if a rate is
        ]
        if not formulas.ranges()(rate)[0] >= 0:
            self.each_state.append(f"valid &= contact{number} >= 0")

    def _next_case(self, shares: Reals) -> None:
        """Write `fresh`, the probability that a case has just ended and this queue goes next."""
        ended = " + ".join(f"read(source{j}, i)" for j in range(len(self.infections), self.moves))
        self.each_state.append(f"ended = {ended}")
        queues = range(self.queues)
        if self.queues > 1:
            for q in queues:
                waiting, finished = f"x{self.pools + q}", f"x{self.pools + self.queues + q}"
                ahead = f"({finished} + 0.5) * {self._constant(1 / shares[q])}"
                self.each_state.append(f"ahead{q} = select({waiting} > 0, {ahead}, math.inf)")
        for q in queues:
            is_first = [f"(ahead{q} {'<' if k < q else '<='} ahead{k})" for k in queues if k != q]
            fresh = f"select({' & '.join(is_first)}, ended, 0.0)" if is_first else "ended"
            self.each_state.append(f"fresh{q} = {fresh}")

    def _course(self, q: int) -> None:
        """Write the flow from each phase to the next infection or to the end of the case."""
        progress, weights = self.courses.progress, self.courses.weights
        lines = self.each_state
        order = _in_order(self.courses.queues[q].phases, progress)
        end = len(progress)
        inflow = {p: [f"fresh{q} * entry{q}_{p}"] for p in (*order, end)}
        # The exits of each phase, with their rates. An exit's key is a phase, the end, or -1 - j
        # for the infection that is move j.
        exits = {
            p: {k: self._constant(progress[p, k]) for k in progress[p].nonzero()[0].tolist()}
            for p in order
        }
        for j, (queue, p, pool) in enumerate(self.infections):
            if queue == q:
                lines.append(f"rate{j} = {self._constant(weights[p, pool])} * contact{pool}")
                exits[p][-1 - j] = f"rate{j}"
                inflow[-1 - j] = []
                inflow[p].append(f"read(source{j}, i)")
        for p in order:
            ways = exits.pop(p)
            total, stay = f"total{q}_{p}", f"stay{q}_{p}"
            lines.append(f"{total} = {' + '.join(ways.values())}")
            lines.append(f"{stay} = ({' + '.join(inflow.pop(p))}) / {total}")
            for k, rate in ways.items():
                inflow[k].append(f"{stay} * {rate}")
            # A later phase that leads back to this one inherits its exits, in proportion.
            for later, own in exits.items():
                back = own.pop(p, None)
                if not back:
                    continue
                for k in ways.keys() - {later}:
                    name = f"onward{len(lines)}"
                    lines.append(f"{name} = {own.get(k, 0.0)} + {back} / {total} * {ways[k]}")
                    own[k] = name
        for k, terms in inflow.items():
            j = len(self.infections) + q if k == end else -1 - k
            lines.append(f"write(target{j}, i, {' + '.join(terms)}, {j})")

    def _entries(self) -> Reals:
        """A table of the phase in which each queue's next case starts, by the number finished.

        The initial cases go first. The loop splits a row of states into parts, within each of
        which the same entry applies.
        """
        queues = self.courses.queues
        width = 3 + len(self.courses.progress)
        table = np.zeros((1 + max(len(queue.first_cases) for queue in queues), len(queues), width))
        for q, queue in enumerate(queues):
            least = -np.inf
            kinds = [*queue.first_cases, (np.inf, queue.entry)]
            finished = 0.0
            for row, (number, entry) in enumerate(kinds):
                finished += number
                table[row, q] = [least, finished - 1, *entry]
                least = finished
            first = self.coordinates + len(self.constants) + q * width
            k = self.pools + len(queues) + q
            self.each_part += [
                f"row, length = _alike_until(values, {first}, {table[0].size}, x{k}, step{k})",
                "stop = int(min(stop, start + length))",
                *(f"entry{q}_{p} = values[row + {2 + p}]" for p in range(width - 2)),
            ]
        return table


def _in_order(phases: Flags, progress: Reals) -> list[int]:
    """Sort the phases topologically, as far as cycles allow."""
    left = phases.nonzero()[0].tolist()
    order = []
    while left:
        order.append(left.pop(int((progress[np.ix_(left, left)] > 0).sum(axis=0).argmin())))
    return order
