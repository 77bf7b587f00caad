"""Write out the part of the lockstep loop that depends on the model.

Whatever reads no state, such as a parameter that events set or a function of time, is an *input*:
a lane takes it from its run's frame at each stop. One that drifts is a pair of bounds.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from compartmental.native import System, generate
from compartmental.native._bundled import EVENT_TEST, TABLE_SLOT, assignments, intervals
from compartmental.plugin import Formula, Network
from compartmental_plugins.ssa.lanes import FLOOR, LANES, LEVEL, MODEL, PICK


class Inlined:
    """A model's code for `lanes`. `system` is None if it has no time and no events."""

    def __init__(self, network: Network, system: System | None) -> None:
        self.changes, self.infected = network.stoichiometry, network.infected
        formulas = network.formulas()
        self.states = list(formulas.states)
        self.rates = list(range(network.rate_slots.start, network.rate_slots.stop))
        self.constants, self.steps = formulas.constants, dict[int, Formula]()
        self.ranged = (
            {0, *system.series[:, TABLE_SLOT].tolist()} if system and system.drifts else set()
        )
        for slot, formula in formulas.steps.items():
            if any(k in self.steps or k in formulas.states for k in formula.reads):
                self.steps[slot] = formula
            if not self.ranged.isdisjoint(formula.reads) and slot not in (
                system.switches if system else ()
            ):
                self.ranged.add(slot)
        self.triggers = [
            k for k in (system.events[:, EVENT_TEST].tolist() if system else ()) if k in self.steps
        ]
        read = {k for formula in self.steps.values() for k in formula.reads}.union(self.rates)
        inputs = sorted(read.difference(self.steps, self.states, self.constants))
        if not system:  # nothing moves them, so the lanes compute them like any other
            self.steps = formulas.steps
            inputs = []
        self.points = [k for k in inputs if k not in self.ranged] + self.triggers
        """The slots that a lane takes from the frame. It halts if a trigger leaves that value."""
        self.ranges = [k for k in inputs if k in self.ranged]
        """The slots whose two bounds it takes."""
        slots = [*self.states, *inputs, *self.constants, *self.steps]
        self._name = {slot: f"v{k}" for k, slot in enumerate(slots)}.__getitem__

    def kernels(self) -> dict[str, Any]:
        """What `lanes` leaves to each model. It holds the structure, and none of the values."""
        marks = "".join(f"select(chosen >= {j}.0, 1.0, 0.0), " for j in range(len(self.rates)))
        bodies = {
            "marks_of(chosen)": [f"return {marks}"],
            "fire(lanes, lane, marks)": self._fire(),
            "choose(lanes, lane)": [*self._compute(), *self._choose()],
        }
        heading = "@kernel(inline=True)\ndef {}:".format
        source = "\n".join("\n    ".join([heading(k), *v]) for k, v in bodies.items())
        code = generate(source, intervals=intervals)
        return {name: getattr(code, name) for name in ("marks_of", "fire", "choose")}

    def _fire(self) -> Iterator[str]:
        counts = np.eye(len(self.rates))
        for row, changes in enumerate(np.vstack([self.changes.toarray(), counts])):
            # As arithmetic, since LLVM would turn a choice among the changes into branches.
            steps = np.diff(changes, prepend=0)
            terms = (f"{float(steps[j])} * marks[{j}]" for j in np.flatnonzero(steps))
            yield f"{_cell(row)} = {_sum([_cell(row), *terms])}"

    def _compute(self) -> Iterator[str]:
        name = self._name
        row = len(self.states) + len(self.rates)
        yield from (f"{name(slot)} = {_cell(k)}" for k, slot in enumerate(self.states))
        for slot in self.points:
            yield f"{'held_' if slot in self.triggers else ''}{name(slot)} = {_cell(row)}"
            row += 1
        for slot in self.ranges:
            yield f"{name(slot)} = {_cell(row)}, {_cell(row + 1)}"
            row += 2
        yield from (f"{name(slot)} = {_cell(k)}" for k, slot in enumerate(self.constants, row))
        yield from assignments(self.steps, [*self.rates, *self.triggers], name, self.ranged)

    def _choose(self) -> Iterator[str]:
        name = self._name
        last = len(self.rates) - 1
        yield "goes_on, level = True, -1.0"
        for j, slot in enumerate(self.rates):
            rate = most = name(slot)
            if slot in self.ranged:
                yield f"goes_on &= {rate}[0] >= lanes[{FLOOR} + lane]"
                most = f"select({rate}[1] > 0, {rate}[1], 0.0)"
            else:
                yield f"goes_on &= {rate} >= 0"
            yield f"sum{j} = sum{j - 1} + {most}" if j else f"sum0 = {most}"
        yield from (f"goes_on &= {name(slot)} == held_{name(slot)}" for slot in self.triggers)
        # The target is under the total, so it never meets a channel whose rate is 0.
        yield f"target = lanes[{PICK} + lane] * sum{last}"
        for j, slot in enumerate(self.rates):
            if slot in self.ranged:
                yield f"into = target - sum{j - 1}" if j else "into = target"
                undecided = f"(into >= 0) & (into >= {name(slot)}[0]) & (target < sum{j})"
                yield f"level = select({undecided}, into, level)"
        if self.ranged:
            yield f"lanes[{LEVEL} + lane] = level"
        yield from (f"mark{j} = select(sum{j} <= target, 1.0, 0.0)" for j in range(last))
        chosen = _sum(f"mark{j}" for j in range(last))
        infected = _sum(name(k) for k, mark in zip(self.states, self.infected, strict=True) if mark)
        marks = "".join(f"mark{j}, " for j in range(last))
        yield f"goes_on &= sum{last} < math.inf"
        yield f"return {infected}, sum{last}, goes_on, {chosen}, (1.0, {marks}), level >= 0"


def _cell(row: int) -> str:
    return f"lanes[{MODEL + LANES * row} + lane]"


def _sum(terms: Iterable[str]) -> str:
    """In pairs, so that few additions wait for one another."""
    parts = list(terms)
    if len(parts) < 2:
        return parts[0] if parts else "0.0"
    return f"({_sum(parts[: len(parts) // 2])} + {_sum(parts[len(parts) // 2 :])})"
