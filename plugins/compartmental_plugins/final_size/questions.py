"""What one sweep computes, and on which chain: the final size, the duration or the peak."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from compartmental import CompartmentalError
from compartmental_plugins.final_size import reduction
from compartmental_plugins.final_size.inner_loop import ANY_GAP, InnerLoop, loop_of_chain
from compartmental_plugins.final_size.reduction import Chain, Counts, DenseNetwork, Flags

Subject = Literal["final size", "duration", "peak"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Question:
    """A chain on integer coordinates, with a counter whose final distribution is wanted."""

    structure: DenseNetwork
    subject: Subject
    duration: bool = False
    """Whether the sweep gives the expected duration, alone or beside the size."""
    start: Counts
    changes: Counts
    """What each move adds to each coordinate."""
    kept: Flags
    """The coordinates that distinguish states."""
    first_count: int
    counted: Counts
    """What each move adds to the counter."""
    stops: list[Flags] | list[Counts]
    """A path ends when any of these weighted sums of the coordinates falls to 0."""
    trap: Flags
    """It also ends, with an infinite duration, when any of these coordinates is positive."""
    cyclic: bool
    trades: tuple[tuple[int, ...], tuple[int, ...]]
    """Two lists of moves, best first. Along a row, one of the first replaces one of the second."""
    inner_loop: InnerLoop
    bad_rate: Callable[[Counts], CompartmentalError]
    """Makes the error for a point at which the inner loop met an invalid rate."""
    obstacle: str = ""
    """Why the size cannot be computed one case at a time. A refusal includes this."""


def about_size(chain: Chain) -> Question:
    return _about_states(chain, "final size", reduction.siphons(chain), duration=False)


def about_duration(chain: Chain, for_size: Chain) -> Question:
    """The question of the duration. Its subject is the final size if one sweep can give both."""
    structure = chain.structure
    both = chain.moves == for_size.moves and not reduction.trap(structure).any()
    both = both and reduction.ends_with_last_case(structure)
    subject: Subject = "final size" if both else "duration"
    return _about_states(chain, subject, [structure.infected], duration=True)


def _about_states(chain: Chain, subject: Subject, stops: list[Flags], duration: bool) -> Question:
    structure = chain.structure
    counts = subject == "final size"
    return Question(
        structure=structure,
        subject=subject,
        duration=duration,
        start=structure.initial,
        changes=structure.changes[chain.leaders],
        kept=chain.kept,
        first_count=structure.cases * counts,
        counted=structure.infections[chain.leaders] * counts,
        stops=stops,
        trap=np.zeros_like(chain.kept) if counts else reduction.trap(structure),
        cyclic=reduction.has_cycles(chain, chain.live),
        trades=_busiest(chain),
        inner_loop=loop_of_chain(chain),
        bad_rate=partial(structure.bad_rate, chain.channels, chain.kept),
    )


def about_peak(chain: Chain) -> Question:
    """The question of the peak. Its counter is the largest number infected so far.

    One more coordinate, the *gap*, is how far the current number infected is below the counter.

    A move that infects r people becomes r + 1 moves: one for a gap of r or more, which narrows it,
    and one for each smaller gap, which closes it and raises the peak by the rest.
    """
    structure = chain.structure
    rises = (structure.changes[chain.leaders] @ structure.infected).tolist()
    parts = [(j, max(rise, 0), ANY_GAP, 0) for j, rise in enumerate(rises)]
    parts += [(j, gap, gap, rise - gap) for j, rise in enumerate(rises) for gap in range(rise)]
    moves, least, most, raised = zip(*parts, strict=True)
    split = Chain(structure, chain.kept, tuple(chain.moves[j] for j in moves))
    changes = structure.changes[split.leaders]
    stops = [np.append(siphon, 0) for siphon in reduction.siphons(chain)]
    if (at_risk := reduction.at_risk(chain)) is not None:
        stops.append(np.append(at_risk, -1))  # too few are left to close the gap and pass it
    return Question(
        structure=structure,
        subject="peak",
        start=np.append(structure.initial, 0),
        changes=np.column_stack([changes, raised - changes @ structure.infected]),
        kept=np.append(chain.kept, True),
        first_count=structure.cases,
        counted=np.array(raised),
        stops=stops,
        trap=np.zeros(len(chain.kept) + 1, bool),
        cyclic=reduction.has_cycles(chain, chain.live),
        trades=_busiest(chain),
        inner_loop=loop_of_chain(split, tuple(zip(least, most, strict=True))),
        bad_rate=lambda point: structure.bad_rate(chain.channels, chain.kept, point[:-1]),
    )


def _busiest(chain: Chain) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Rank the moves twice: with infections first, and with removals first.

    Ties are ranked by how many people could take the move, because rows are longest where they
    trade two frequent moves.
    """
    structure = chain.structure
    changes = structure.changes[chain.leaders]
    supply = structure.initial.astype(float)
    live = chain.live
    while True:
        traffic = np.where(changes < 0, supply, supply.max()).min(axis=1) * live
        more = np.maximum(supply, ((changes > 0) * traffic[:, None]).max(axis=0))
        if (more == supply).all():
            break
        supply = more
    effect = np.sign(changes @ structure.infected) * live
    rising, falling = (np.lexsort((-traffic, ~live, effect != sign)) for sign in (1, -1))
    return tuple(rising.tolist()), tuple(falling.tolist())
