"""Apply the events of one instant to a distribution of states.

Moves are random, so a state has many outcomes. They form a tree with a level for each binomial or
hypergeometric draw. The tree is searched depth first, by replaying the events with chosen draws.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from compartmental import native
from compartmental.native import FloatRows, Floats, IntegerRows, Integers, Record, System, kernel
from compartmental_plugins.master.kernels import load
from compartmental_plugins.master.uniformisation import StateDistribution, Uniformiser

_MOST_DRAWS = 10_000
_AT_ONCE = 200_000
_REPLAY_COST = 20
"""One replay takes as long as this many updates of a state's probability."""
_ROW, _DEPTH = range(2)
"""Indices into `_OutcomeSearch.place`: the row of `states`, and the number of chosen draws."""
_HIGHEST, _WEIGHT = range(2)
"""In `draws`: a draw's highest outcome, and the probability of the choices down to it."""
_TRIAL, _VALID, _INVALID = range(3)
"""In `frames`: the current replay, the last valid one, and the likeliest that failed."""
_DROPPED, _FAILED, _WORST, _MOVED_IN = range(4)
"""In `tally`: the probability below the floor, that of all failures and of the likeliest
failure, and the expected number of imported cases."""


@dataclass(frozen=True, eq=False)
class _OutcomeSearch(Record):
    states: IntegerRows
    mass: Floats
    floor: float
    remembers: bool  # whether the last column says that the infection has ended
    place: Integers
    script: Floats  # for `replay_events`
    draws: FloatRows
    frames: FloatRows
    outcomes: IntegerRows
    probabilities: Floats
    tally: Floats


def fire(
    uniformiser: Uniformiser, current: StateDistribution, tolerance: float
) -> tuple[StateDistribution, float]:
    """Fire the events that are due in the space's frame.

    If an event fails only in states of negligible probability, that probability is dropped.

    Returns:
        The distribution after the events, and the expected number of cases that they import.
    """
    space = uniformiser.space
    likely = np.flatnonzero(current.mass)
    if not len(likely) or not _changes_states(space, int(current.mass.argmax())):
        return current, 0.0
    room = 1 + _AT_ONCE // len(space.frame)
    width = space.states.shape[1]
    search = _OutcomeSearch(
        states=space.states[likely],
        mass=current.mass[likely],
        floor=uniformiser.floor,
        remembers=bool(len(space.table.watched)),
        place=np.zeros(2, np.int64),
        script=np.zeros(1 + 4 * _MOST_DRAWS),
        draws=np.zeros((_MOST_DRAWS, 2)),
        frames=np.tile(space.frame, (3, 1)),
        outcomes=np.zeros((room, width), np.int64),
        probabilities=np.zeros(room),
        tally=np.zeros(4),
    )
    after = StateDistribution(np.zeros(0), current.counts, current.dropped, current.escaped)
    while search.place[_ROW] < len(likely):
        if (found := _next_outcomes(space.system, space.frame, search)) < 0:
            raise uniformiser.budget.refusal()
        uniformiser.budget.spend(0, _REPLAY_COST * found, uniformiser.pace)
        after = after.plus(
            space.enter(search.outcomes[:found]), search.probabilities[:found], len(space)
        )
    if search.tally[_FAILED] > tolerance / 10 or not (after.mass.any() or after.escaped):
        native.raise_fault(space.network, search.frames[_INVALID])
    space.frame[:] = search.frames[_VALID]
    dropped = current.dropped + search.tally[_DROPPED] + search.tally[_FAILED]
    return replace(after, dropped=dropped), search.tally[_MOVED_IN]


def _changes_states(space: native.StateSpace, number: int) -> bool:
    """Try the events in one state. If they change no compartment, keep their result for all."""
    frame = space.frame.copy()
    if _fire_once(space.system, frame, space.states, number, np.zeros(1)) and space.moved_by_events:
        return True
    native.raise_fault(space.network, frame)
    space.frame[:] = frame
    return False


@kernel(compact=True)
def _fire_once(system: System, frame: NDArray, states: NDArray, row: int, script: NDArray) -> int:
    load(system, frame, states, row)
    return native.replay_events(system, frame, script)


@kernel(compact=True)
def _next_outcomes(system: System, before: NDArray, search: _OutcomeSearch) -> int:
    """Search until `outcomes` is full. Returns how many it holds, or -1 for too many draws."""
    frame = search.frames[_TRIAL]
    script, draws = search.script, search.draws
    found = 0
    row, depth = search.place[_ROW], search.place[_DEPTH]
    while row < len(search.states) and found < len(search.probabilities):
        for slot in range(len(frame)):
            frame[slot] = before[slot]
        fired = _fire_once(system, frame, search.states, row, script)
        weight = draws[depth - 1, _WEIGHT] if depth else search.mass[row]
        made = script[0]
        if made > len(draws):
            return -1
        if made > depth:
            _open_draw(search, depth, weight)
            depth += 1
            continue
        if fired < 0:
            search.tally[_FAILED] += weight
        else:
            _keep(system, before, search, row, found, weight)
            found += 1
        if fired >= 0 or weight > search.tally[_WORST]:
            search.tally[_WORST] = weight if fired < 0 else search.tally[_WORST]
            for slot in range(len(frame)):
                search.frames[_INVALID if fired < 0 else _VALID, slot] = frame[slot]
        while depth and script[_outcome_at(depth - 1)] == draws[depth - 1, _HIGHEST]:
            depth -= 1
        if depth:
            draws[depth - 1, _WEIGHT] *= _ratio(script, depth - 1, script[_outcome_at(depth - 1)])
            script[_outcome_at(depth - 1)] += 1
        else:
            row += 1
    search.place[_ROW], search.place[_DEPTH] = row, depth
    return found


@kernel(inline=True)
def _keep(
    system: System, before: NDArray, search: _OutcomeSearch, row: int, at: int, weight: float
) -> None:
    frame = search.frames[_TRIAL]
    width = search.states.shape[1]
    seeded = native.moved_in(system, frame) - native.moved_in(system, before)
    for k in range(width):
        is_count = k < system.n_states
        search.outcomes[at, k] = (
            frame[system.first_state + k] if is_count else search.states[row, k]
        )
    if search.remembers and (seeded or frame[0] == 0):  # the outbreak starts afresh
        search.outcomes[at, width - 1] = 0
    search.probabilities[at] = weight
    search.tally[_MOVED_IN] += weight * seeded


@kernel(inline=True)
def _outcome_at(draw: int) -> int:
    """The index of a draw's outcome in a script. The parameters of its distribution follow."""
    return 1 + 4 * draw


@kernel(inline=True)
def _parameters_of(script: NDArray, draw: int) -> tuple[float, float, float]:
    """`n, p, -1` for a binomial draw, and `picks, good, bad` for a hypergeometric one."""
    at = _outcome_at(draw)
    return script[at + 1], script[at + 2], script[at + 3]


@kernel(inline=True)
def _ratio(script: NDArray, draw: int, k: float) -> float:
    """P(k + 1) / P(k) for one draw of a script."""
    n, a, b = _parameters_of(script, draw)
    return (n - k) / (k + 1) * (a / (1 - a) if b < 0 else (a - k) / (b - n + k + 1))


@kernel(inline=True)
def _open_draw(search: _OutcomeSearch, draw: int, weight: float) -> None:
    """Find the outcomes of a draw that stay above the floor, and choose the lowest.

    Probabilities are computed as ratios from the mode outwards, which preserves their precision.
    """
    script = search.script
    least = search.floor / weight
    n, a, b = _parameters_of(script, draw)
    first, last = (0.0, n) if b < 0 else (max(0.0, n - b), min(n, a))
    mode = min(np.floor((n + 1) * (a if b < 0 else (a + 1) / (a + b + 2))), last)
    low = high = mode
    at_low = total = 1.0
    lost = 0.0
    for step, end in ((-1, first), (1, last)):
        k = mode
        term = 1.0
        while k != end and term > min(least, 1e-17):
            term *= _ratio(script, draw, k) if step > 0 else 1 / _ratio(script, draw, k - 1)
            k += step
            total += term
            if term < least:
                lost += term
            elif step > 0:
                high = k
            else:
                low, at_low = k, term
        lost += term * abs(end - k)
    script[_outcome_at(draw)], search.draws[draw, _HIGHEST] = low, high
    search.draws[draw, _WEIGHT] = weight * (at_low / total)
    search.tally[_DROPPED] += weight * lost / total
