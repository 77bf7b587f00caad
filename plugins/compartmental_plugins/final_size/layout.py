"""Arrange the states of a chain in levels and rows, and make the plan that the kernels follow.

Every move leads to a higher level. A *row* is the states `base + t * direction` of one level, for a
range of integers `t`. A few *key* coordinates identify a row; conservation laws, the level and `t`
determine the other coordinates. Moves and coordinates are the rows and columns of `effects`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from compartmental_plugins.final_size.questions import Question
from compartmental_plugins.final_size.records import RowEntry, SweepPlan
from compartmental_plugins.final_size.reduction import Counts

MoveEffects = tuple[tuple[int, ...], ...]
_LONGEST_DELAY = 64
_PAIRS_TRIED = 8
_ROW_COST = 150
"""For each move, merging a row takes about as long as this many transitions."""
_LEAST_FLOOR = 1e-300
"""Smaller numbers soon become denormal, which is slow on many processors and loses precision."""


@dataclass(frozen=True, eq=False)
class LevelLayout:
    delays: Counts
    """How many levels each move climbs."""
    along: Counts
    """How much each move adds to `t`."""
    pivot: Counts
    """`t` as a weighted sum of the coordinates."""
    mixture: Counts
    """The direction of the rows, as an integer combination of the moves."""
    keys: Counts

    @property
    def dimension(self) -> int:
        return len(self.keys) + bool(self.pivot.any())


@lru_cache(maxsize=256)
def lay_out(effects: MoveEffects, rising: tuple[int, ...], falling: tuple[int, ...]) -> LevelLayout:
    """Along a row, one `rising` move replaces one `falling` move. Earlier moves are preferred."""
    matrix = np.array(effects, np.int64)
    delays = _delays(matrix)
    mixture, pivot = _direction(matrix, delays, rising, falling)
    along = matrix @ pivot
    independent = independent_columns(np.column_stack([delays, along, matrix]))
    keys = np.array([k - 2 for k in independent if k >= 2], np.int64)
    return LevelLayout(delays, along, pivot, mixture, keys)


def _delays(effects: Counts) -> Counts:
    """The levels that each move climbs. Where possible they make the level a function of the state,
    so that no state is visited twice.

    One shortcut, such as I -> R beside I -> Q -> R, would otherwise cost a whole dimension.
    """
    moves, coordinates = effects.shape
    ones = np.ones(moves, np.int64)
    if coordinates not in independent_columns(np.column_stack([effects, ones])):
        return ones
    from scipy import optimize

    is_delay = np.arange(coordinates + moves) >= coordinates
    found = optimize.milp(
        is_delay * 1.0,
        integrality=is_delay,
        bounds=optimize.Bounds(
            np.where(is_delay, 1, -np.inf), np.where(is_delay, _LONGEST_DELAY, np.inf)
        ),
        constraints=optimize.LinearConstraint(np.hstack([effects, -np.eye(moves)]), 0, 0),
        options={"node_limit": 1000},
    )
    # Any positive delays give the right answer, so the solver's rounding cannot harm it.
    return ones if found.x is None else np.rint(found.x[is_delay]).astype(np.int64)


def _direction(
    effects: Counts, delays: Counts, rising: tuple[int, ...], falling: tuple[int, ...]
) -> tuple[Counts, Counts]:
    """The `mixture` and `pivot` of a direction in which some coordinate takes steps of 1.

    If there is no such direction, both are zero and each row is a single state.
    """
    mixture = np.zeros_like(delays)
    pivot = np.zeros_like(effects[0])
    for up in rising[:_PAIRS_TRIED]:
        for down in (move for move in falling if move != up):
            common = math.gcd(delays[up], delays[down])
            times = np.array([delays[down], -delays[up]]) // common
            direction = times @ effects[[up, down]]
            if len(units := (abs(direction) == 1).nonzero()[0]):
                mixture[[up, down]] = times
                pivot[units[0]] = direction[units[0]]
                return mixture, pivot
    return mixture, pivot


def independent_columns(matrix: Counts) -> list[int]:
    """The columns that are linearly independent of earlier ones, by exact integer elimination."""
    found = []
    columns = matrix.T.astype(object)
    for number, column in enumerate(columns):
        if len(leads := column.nonzero()[0]):
            found.append(number)
            for later in columns[number + 1 :][:, leads[0]].nonzero()[0] + number + 1:
                rest = columns[later] * column[leads[0]] - column * columns[later, leads[0]]
                columns[later] = rest // (math.gcd(*rest) or 1)
    return found


def make_plan(question: Question, floor: float) -> tuple[SweepPlan, LevelLayout, Counts]:
    """The plan, its layout, and the row that holds the initial state."""
    changes, kept, inner_loop = question.changes, question.kept, question.inner_loop
    effects = np.column_stack([changes[:, kept], question.counted])
    layout = lay_out(tuple(map(tuple, effects.tolist())), *question.trades)
    # A row also holds the dropped states, so that totals such as N remain correct.
    sums = np.column_stack([question.trap, np.eye(len(kept), dtype=int), *question.stops])
    unmoved = np.zeros((len(changes), RowEntry.SIZE), int)
    moves = np.column_stack([unmoved, question.counted, changes @ sums])
    direction = layout.mixture @ moves
    shifts = moves - np.outer(layout.along, direction)
    shifts[:, RowEntry.LOW] = shifts[:, RowEntry.HIGH] = layout.along
    start = np.concatenate([[0, 1, 0, question.first_count], question.start @ sums])
    columns = np.append(RowEntry.STATES + kept.nonzero()[0], RowEntry.SIZE)
    first_stop = RowEntry.STATES + len(kept)
    plan = SweepPlan(
        shifts=np.ascontiguousarray(shifts),
        direction=direction,
        delays=layout.delays,
        keys=columns[layout.keys],
        first_stop=first_stop,
        floor=max(floor, _LEAST_FLOOR),
        inner_loop=inner_loop.address,
        values=np.append(direction[RowEntry.STATES : first_stop], inner_loop.constants),
        state_cost=inner_loop.cost,
        row_cost=(_ROW_COST + len(layout.keys)) * len(changes) + 4 * len(start),
    )
    return plan, layout, start
