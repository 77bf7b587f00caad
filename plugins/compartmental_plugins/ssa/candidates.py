"""Prepare the candidates of the rejection step ahead of time, in short loops without branches.

Random numbers are drawn a batch at a time, so that their logarithms vectorise. Channels are chosen
for several candidates at a time, so that the processor overlaps the searches of the tree. A change
of the tree discards those choices but keeps the numbers, which no decision has yet depended on. So
a path does not depend on how far ahead the choices were made.
"""

from __future__ import annotations

from compartmental.native import Run, kernel, next_words, select
from compartmental.native._bundled import (
    bits_of_float,
    float_of_bits,
    minus_log,
    pointer_to,
    uniform_of_bits,
)
from compartmental_plugins.ssa.tree import TOTAL, choose
from compartmental_plugins.ssa.workspace import MOST_DRAWN_AHEAD, RejectionWorkspace

_PICKS, WAITS, LEVELS = (row * MOST_DRAWN_AHEAD for row in range(3))
"""The rows of `work.draws`, with a column for each candidate: a uniform number; an exponential
number; and how far the first lies into the chosen channel's upper bound, or -1 if that is under the
lower bound."""
CURRENT, CHOSEN, _DRAWN, _RUN_LENGTH = range(MOST_DRAWN_AHEAD, MOST_DRAWN_AHEAD + 4)
"""`work.queue` holds each candidate's channel, and then these: the candidate in hand; the ends of
those that have a channel, and that have numbers; and the choices made since the tree changed."""
_FIRST_BATCH = 2
"""Batches start small and then double, because a stop or an event discards the rest of one."""
_FIRST_CHOICES, _MOST_CHOICES = 4, 32


@kernel(inline=True)
def discard_all(work: RejectionWorkspace) -> None:
    queue = pointer_to(work.queue)
    queue[CURRENT] = queue[CHOSEN] = queue[_DRAWN] = queue[_RUN_LENGTH] = 0


@kernel(inline=True)
def discard_choices(work: RejectionWorkspace) -> None:
    """Call this when the tree has changed."""
    queue = pointer_to(work.queue)
    queue[CHOSEN] = queue[_RUN_LENGTH] = 0


@kernel(inline=True)
def take_next(run: Run, work: RejectionWorkspace) -> float:
    """Move on to the next candidate, and return the wait until it arrives."""
    queue = pointer_to(work.queue)
    queue[CURRENT] += 1
    if queue[CURRENT] >= queue[CHOSEN]:
        if queue[CURRENT] >= queue[_DRAWN]:
            _draw_batch(run, work)
        _choose_channels(work)
    mean_wait = 1 / pointer_to(work.tree)[TOTAL]
    return float(pointer_to(work.draws)[WAITS + queue[CURRENT]] * mean_wait)


@kernel(inner=True)
def _draw_batch(run: Run, work: RejectionWorkspace) -> None:
    draws, queue, stream = pointer_to(work.draws), pointer_to(work.queue), pointer_to(run.stream)
    count = min(max(2 * queue[_DRAWN], _FIRST_BATCH), MOST_DRAWN_AHEAD)
    a, b, c, d = stream[0], stream[1], stream[2], stream[3]
    for k in range(count):
        wait, a, b, c, d = next_words(a, b, c, d)
        pick, a, b, c, d = next_words(a, b, c, d)
        draws[_PICKS + k], draws[WAITS + k] = float_of_bits(pick), float_of_bits(wait)
    stream[0], stream[1], stream[2], stream[3] = a, b, c, d
    for k in range(count):
        draws[_PICKS + k] = uniform_of_bits(bits_of_float(draws[_PICKS + k]))
        draws[WAITS + k] = minus_log(uniform_of_bits(bits_of_float(draws[WAITS + k])))
    queue[CURRENT] = 0
    queue[_DRAWN] = count


@kernel(inner=True, compact=True)
def _choose_channels(work: RejectionWorkspace) -> None:
    """Choose for the candidate in hand, and for more of them the longer the tree has lasted."""
    draws, queue = pointer_to(work.draws), pointer_to(work.queue)
    first = queue[CURRENT]
    end = min(first + min(_FIRST_CHOICES + queue[_RUN_LENGTH], _MOST_CHOICES), queue[_DRAWN])
    queue[CHOSEN] = end
    queue[_RUN_LENGTH] += end - first
    if pointer_to(work.tree)[TOTAL] > 0:  # otherwise the wait is infinite
        for k in range(first, end):
            channel, level = choose(work.tree, draws[_PICKS + k])
            queue[k] = channel
            draws[LEVELS + k] = select(level < pointer_to(work.least)[channel], -1.0, level)
