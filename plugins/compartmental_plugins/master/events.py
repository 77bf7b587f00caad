"""Apply the events of one instant to a whole law.

Moves are random, so a state has many outcomes. They form a tree with a level for each binomial or
hypergeometric draw, which is walked depth first by replaying the events with chosen draws.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from compartmental import native
from compartmental.native import FloatRows, Floats, IntegerRows, Integers, Record, System, kernel
from compartmental.native._bundled import moved_in, replay_events
from compartmental_plugins.master.kernels import load
from compartmental_plugins.master.uniformisation import Law, Uniformiser

_MOST_DRAWS, _AT_ONCE = 10_000, 200_000
_REPLAY_COST = 20
"""One replay takes as long as this many updates of a state's probability."""
_ROW, _DEPTH = range(2)
"""In `_Walk.place`: the row of `states`, and the number of draws that are chosen."""
_HIGHEST, _WEIGHT = range(2)
"""In `_Walk.draws`: a draw's highest outcome, and the probability of the choices down to it."""
_TRIAL, _SOUND, _FAULTY = range(3)
"""In `_Walk.frames`: the replay in hand, the last that was sound, and the likeliest that failed."""
_DROPPED, _FAILED, _WORST, _MOVED_IN = range(4)
"""In `_Walk.tally`: the probability under the floor, that of all failures and of the likeliest,
and the expected cases brought in."""


@dataclass(frozen=True, eq=False)
class _Walk(Record):
    states: IntegerRows
    mass: Floats
    floor: float
    remembers: bool  # whether the last column says that the infection has ended
    place: Integers
    script: Floats  # for `replay_events`
    draws: FloatRows
    frames: FloatRows
    outcomes: IntegerRows
    chances: Floats
    tally: Floats


def fire(uniformiser: Uniformiser, law: Law, tolerance: float) -> tuple[Law, float]:
    """The law after the events that are due in the space's frame, and the expected cases that they
    bring in. An event that fails only in states too unlikely to matter loses their probability."""
    space, likely = uniformiser.space, np.flatnonzero(law.mass)
    if not len(likely) or not _changes_states(space, int(law.mass.argmax())):
        return law, 0.0
    room, width = 1 + _AT_ONCE // len(space.frame), space.states.shape[1]
    walk = _Walk(
        states=space.states[likely],
        mass=law.mass[likely],
        floor=uniformiser.floor,
        remembers=bool(len(space.table.watched)),
        place=np.zeros(2, np.int64),
        script=np.zeros(1 + 4 * _MOST_DRAWS),
        draws=np.zeros((_MOST_DRAWS, 2)),
        frames=np.tile(space.frame, (3, 1)),
        outcomes=np.zeros((room, width), np.int64),
        chances=np.zeros(room),
        tally=np.zeros(4),
    )
    after = Law(np.zeros(0), law.counts, law.dropped, law.escaped)
    while walk.place[_ROW] < len(likely):
        if (found := _next_outcomes(space.system, space.frame, walk)) < 0:
            raise uniformiser.budget.refusal()
        uniformiser.budget.spend(0, _REPLAY_COST * found, uniformiser.pace)
        after = after.plus(space.enter(walk.outcomes[:found]), walk.chances[:found], len(space))
    if walk.tally[_FAILED] > tolerance / 10 or not (after.mass.any() or after.escaped):
        native.raise_fault(space.network, walk.frames[_FAULTY])
    space.frame[:] = walk.frames[_SOUND]
    dropped = law.dropped + walk.tally[_DROPPED] + walk.tally[_FAILED]
    return replace(after, dropped=dropped), walk.tally[_MOVED_IN]


def _changes_states(space: native.StateSpace, number: int) -> bool:
    """Try the events in one state. If they cannot differ in another, keep what they have done."""
    frame = space.frame.copy()
    if _fire_once(space.system, frame, space.states, number, np.zeros(1)) and space.moved_by_events:
        return True
    native.raise_fault(space.network, frame)
    space.frame[:] = frame
    return False


@kernel(compact=True)
def _fire_once(system: System, frame: NDArray, states: NDArray, row: int, script: NDArray) -> int:
    load(system, frame, states, row)
    return replay_events(system, frame, script)


@kernel(compact=True)
def _next_outcomes(system: System, before: NDArray, walk: _Walk) -> int:
    """Walk on until `outcomes` is full. Returns how many it holds, or -1 for too many draws."""
    frame, script, draws, found = walk.frames[_TRIAL], walk.script, walk.draws, 0
    row, depth = walk.place[_ROW], walk.place[_DEPTH]
    while row < len(walk.states) and found < len(walk.chances):
        for slot in range(len(frame)):
            frame[slot] = before[slot]
        fired = _fire_once(system, frame, walk.states, row, script)
        weight = draws[depth - 1, _WEIGHT] if depth else walk.mass[row]
        made = script[0]
        if made > len(draws):
            return -1
        if made > depth:
            _open_draw(walk, depth, weight)
            depth += 1
            continue
        if fired < 0:
            walk.tally[_FAILED] += weight
        else:
            _keep(system, before, walk, row, found, weight)
            found += 1
        if fired >= 0 or weight > walk.tally[_WORST]:
            walk.tally[_WORST] = weight if fired < 0 else walk.tally[_WORST]
            for slot in range(len(frame)):
                walk.frames[_FAULTY if fired < 0 else _SOUND, slot] = frame[slot]
        while depth and script[_outcome_at(depth - 1)] == draws[depth - 1, _HIGHEST]:
            depth -= 1
        if depth:
            draws[depth - 1, _WEIGHT] *= _ratio(script, depth - 1, script[_outcome_at(depth - 1)])
            script[_outcome_at(depth - 1)] += 1
        else:
            row += 1
    walk.place[_ROW], walk.place[_DEPTH] = row, depth
    return found


@kernel(inline=True)
def _keep(system: System, before: NDArray, walk: _Walk, row: int, at: int, weight: float) -> None:
    frame, width = walk.frames[_TRIAL], walk.states.shape[1]
    seeded = moved_in(system, frame) - moved_in(system, before)
    for k in range(width):
        is_count = k < system.n_states
        walk.outcomes[at, k] = frame[system.first_state + k] if is_count else walk.states[row, k]
    if walk.remembers and (seeded or frame[0] == 0):  # the outbreak starts afresh
        walk.outcomes[at, width - 1] = 0
    walk.chances[at] = weight
    walk.tally[_MOVED_IN] += weight * seeded


@kernel(inline=True)
def _outcome_at(draw: int) -> int:
    """Where a script holds a draw's outcome. Its law comes next."""
    return 1 + 4 * draw


@kernel(inline=True)
def _law_of(script: NDArray, draw: int) -> tuple[float, float, float]:
    """`n, p, -1` for a binomial draw, and `picks, good, bad` for a hypergeometric one."""
    at = _outcome_at(draw)
    return script[at + 1], script[at + 2], script[at + 3]


@kernel(inline=True)
def _ratio(script: NDArray, draw: int, k: float) -> float:
    """P(k + 1) / P(k) for one draw of a script."""
    n, a, b = _law_of(script, draw)
    return (n - k) / (k + 1) * (a / (1 - a) if b < 0 else (a - k) / (b - n + k + 1))


@kernel(inline=True)
def _open_draw(walk: _Walk, draw: int, weight: float) -> None:
    """Find the outcomes of a draw that stay above the floor, and choose the lowest. As for the
    Poisson weights, ratios from the mode outwards keep their digits."""
    script, least = walk.script, walk.floor / weight
    n, a, b = _law_of(script, draw)
    first, last = (0.0, n) if b < 0 else (max(0.0, n - b), min(n, a))
    mode = min(np.floor((n + 1) * (a if b < 0 else (a + 1) / (a + b + 2))), last)
    low, high, at_low, total, lost = mode, mode, 1.0, 1.0, 0.0
    for step, end in ((-1, first), (1, last)):
        k, term = mode, 1.0
        while k != end and term > min(least, 1e-17):
            term *= _ratio(script, draw, k) if step > 0 else 1 / _ratio(script, draw, k - 1)
            k, total = k + step, total + term
            if term < least:
                lost += term
            elif step > 0:
                high = k
            else:
                low, at_low = k, term
        lost += term * abs(end - k)
    script[_outcome_at(draw)], walk.draws[draw, _HIGHEST] = low, high
    walk.draws[draw, _WEIGHT] = weight * (at_low / total)
    walk.tally[_DROPPED] += weight * lost / total
