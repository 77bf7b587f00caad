"""Move individuals from one compartment to another, for an event.

All the moves of an event take their individuals before any delivers them, so nobody moves twice.
`number` is a row of `System.moves`. `row` is the row of the event's table if it fires by row, and
otherwise 0.
"""

from __future__ import annotations

import math

import numpy as np

from compartmental.compiler.timetable import (
    AMOUNT,
    INFECTS,
    IS_CONTINUOUS,
    IS_SHARE,
    KEEPS_STAGE,
    POOL,
    SHARE_GONE,
    SHORTFALL,
    SOURCE,
    SOURCE_SHIFTS,
    STAGES,
    TAKEN,
    TARGET,
    TARGET_SHIFTS,
)
from compartmental.expressions.evaluation import Array
from compartmental.native.jit.intrinsics import as_words, pointer_to
from compartmental.native.jit.kernel import kernel
from compartmental.native.model.faults import BAD_COUNT, BAD_SHARE, NO_STREAM, TOO_MANY_SHARES
from compartmental.native.model.system import System
from compartmental.native.random.samplers import binomial
from compartmental.native.random.streams import uniform

REAL, INTEGER, DRAWN, REPLAYED = range(4)
"""The modes in which counts change. In the first they are real numbers, and in the others integers.
The argument `draws` is a random stream for `DRAWN`, a script of outcomes for `REPLAYED`, and
otherwise unused."""
_SLACK = 1e-9
_MOST_SINGLE_PICKS = 16


@kernel(inline=True)
def source_slot(system: System, number: int, row: int) -> int:
    """The slot of the first stage of a move's source, or -1."""
    move = pointer_to(system.moves[number])
    return int(
        move[SOURCE] + pointer_to(system.shifts)[move[SOURCE_SHIFTS] + row * (move[SOURCE] >= 0)]
    )


@kernel(inline=True)
def target_slot(system: System, number: int, row: int) -> int:
    """The slot of the first stage of a move's target, or -1."""
    move = pointer_to(system.moves[number])
    return int(
        move[TARGET] + pointer_to(system.shifts)[move[TARGET_SHIFTS] + row * (move[TARGET] >= 0)]
    )


@kernel(inline=True)
def add_to_totals(system: System, frame: Array, slot: int, change: float) -> None:
    """Add the change of the state at `slot` to each total that includes it."""
    if not len(system.readers):  # the whole frame is refreshed after each event
        return
    holders, state = system.holders, slot - system.first_state
    for k in range(holders[state], holders[state + 1]):
        frame[holders[k]] += change


@kernel(inline=True)
def forget_shares(system: System, frame: Array, number: int, row: int) -> None:
    """Note that no share of a move's source has been taken yet."""
    if system.moves[number, IS_SHARE]:
        frame[_share_gone_slot(system, number, row)] = 0


@kernel(inline=True)
def take(system: System, frame: Array, number: int, row: int, mode: int, draws: Array) -> int:
    """Take one move's individuals out of their source. Returns 0, or the code of an error."""
    move = pointer_to(system.moves[number])
    if move[IS_CONTINUOUS]:
        mode = REAL
    if move[IS_SHARE]:
        return _take_share(system, frame, number, row, mode, draws)
    if move[POOL] == 0:  # the first move of its pool has taken them
        return 0
    return _take_count(system, frame, number, row, mode, draws)


@kernel(inline=True)
def deliver(system: System, frame: Array, number: int, row: int) -> None:
    """Put those whom a move has taken in its target, and bring the totals up to date."""
    move, slots = pointer_to(system.moves[number]), pointer_to(frame)
    source, target = source_slot(system, number, row), target_slot(system, number, row)
    for stage in range(move[STAGES]):
        moved = slots[move[TAKEN] + stage]
        if source >= 0:
            add_to_totals(system, frame, source + stage, -moved)
        if target >= 0:
            slot = target + stage * move[KEEPS_STAGE]
            slots[slot] += moved
            add_to_totals(system, frame, slot, moved)
        if move[INFECTS]:
            slots[system.moved_in] += moved


@kernel(inline=True)
def _share_gone_slot(system: System, number: int, row: int) -> int:
    shift = source_slot(system, number, row) - system.moves[number, SOURCE]
    return int(system.moves[number, SHARE_GONE] + shift)


@kernel(inline=True)
def _available(count: float, mode: int) -> float:
    """How many can leave a state. A solver may have left it just below 0."""
    return max(count if mode == REAL else np.floor(count), 0.0)


@kernel(inline=True)
def _take_share(
    system: System, frame: Array, number: int, row: int, mode: int, draws: Array
) -> int:
    """Several shares of one source are a multinomial draw: each is drawn among those left."""
    move, slots = pointer_to(system.moves[number]), pointer_to(frame)
    source = source_slot(system, number, row)
    gone = _share_gone_slot(system, number, row)
    share = slots[move[AMOUNT] + row]
    left = 1 - slots[gone]
    if not 0 <= share <= 1 + _SLACK:
        return BAD_SHARE
    if share > left + _SLACK:
        return TOO_MANY_SHARES
    slots[gone] += share
    among_left = 0.0 if share == 0 else 1.0 if share >= left - 1e-15 else share / left
    for stage in range(move[STAGES]):
        there = _available(slots[source + stage], mode)
        moved = there * among_left
        if mode != REAL and 0 < moved < there:
            if mode == INTEGER:
                return NO_STREAM
            moved = _draw(mode, draws, there, among_left, -1.0)
        slots[move[TAKEN] + stage] = moved
        slots[source + stage] -= moved
    return 0


@kernel(inline=True)
def _take_count(system: System, frame: Array, first: int, row: int, mode: int, draws: Array) -> int:
    """Draw without replacement from all the stages of all the sources of a pool."""
    moves = system.moves
    count = frame[moves[first, AMOUNT] + row]
    if not count >= -_SLACK:
        return BAD_COUNT
    pool = range(first, first + moves[first, POOL] if moves[first, SOURCE] >= 0 else first)
    remaining = 0.0
    for number in pool:
        source = source_slot(system, number, row)
        for stage in range(moves[number, STAGES]):
            remaining += _available(frame[source + stage], mode)
    if moves[first, SOURCE] >= 0 and count > remaining:
        if moves[first, SHORTFALL] >= 0 and remaining * (1 + _SLACK) + _SLACK < count < math.inf:
            frame[moves[first, SHORTFALL]] += count - remaining
        count = remaining
    count = max(count, 0.0)
    is_integer = abs(count - np.rint(count)) <= _SLACK + 1e-13 * count
    if not (is_integer or (mode == REAL and math.isfinite(count))):
        return BAD_COUNT
    if mode != REAL:
        count = np.rint(count)
    frame[moves[first, TAKEN]] = count
    for number in pool:
        source = source_slot(system, number, row)
        for stage in range(moves[number, STAGES]):
            there = _available(frame[source + stage], mode)
            moved = (
                0.0 if count <= 0 else there if count >= remaining else count * (there / remaining)
            )
            if mode != REAL and 0 < moved < min(there, count):
                if mode == INTEGER:
                    return NO_STREAM
                moved = _draw(mode, draws, count, there, remaining - there)
            frame[moves[number, TAKEN] + stage] = moved
            frame[source + stage] -= moved
            count -= moved
            remaining -= there
    return 0


@kernel(inner=True)
def _draw(mode: int, draws: Array, n: float, a: float, b: float) -> float:
    """Binomial(n, a) if `b` is negative; else how many of `n`, picked from `a + b`, are of `a`."""
    if mode == DRAWN:
        stream = as_words(draws)
        return binomial(stream, n, a) if b < 0 else _hypergeometric(stream, n, a, b)
    cell = 1 + 4 * int(draws[0])
    draws[0] += 1
    outcome = 0.0
    if cell + 4 <= len(draws):
        outcome = draws[cell]
        draws[cell + 1], draws[cell + 2], draws[cell + 3] = n, a, b
    return min(outcome, n) if b < 0 else min(max(outcome, n - b), n, a)


@kernel(inline=True)
def _hypergeometric(stream: Array, picks: float, good: float, bad: float) -> float:
    """Count the `good` individuals among `picks` that are drawn without replacement.

    Toss a coin for everyone, and pick those with heads first. Either all of them are picked, or
    none of the others is, so each round halves the number undecided. The last few picks are made
    one at a time.
    """
    picked = 0.0
    while picks > 0 and good > 0 and bad > 0:
        if picks <= _MOST_SINGLE_PICKS:
            good_taken = 1.0 if uniform(stream) * (good + bad) < good else 0.0
            bad_taken = 1.0 - good_taken
        else:
            good_taken, bad_taken = binomial(stream, good, 0.5), binomial(stream, bad, 0.5)
        if good_taken + bad_taken <= picks:
            picked += good_taken
            picks -= good_taken + bad_taken
            good, bad = good - good_taken, bad - bad_taken
        else:
            good, bad = good_taken, bad_taken
    return picked + min(picks, good)
