"""A tree of partial sums with eight branches at each node, to choose a channel in logarithmic time.

One array holds the total at `TOTAL`, then the sum of each branch, and then for each branch the sum
of those before it at its node. Node `n` has the branches `8 n` to `8 n + 7`, and branch `b` leads
to node `b + 1`. The branches of the last nodes are the channels. A sum is always made afresh from
its parts and never corrected by a difference, so rounding cannot build up, and the tree depends on
the present rates alone.
"""

from __future__ import annotations

from compartmental.native import Floats, kernel
from compartmental.native._bundled import pointer_to, pointers

TOTAL, _SUMS = 0, 8


def tree_size(channels: int) -> int:
    branches = last = 8
    while last < channels:
        branches = branches + 8 * last
        last = 8 * last
    return _SUMS + 2 * branches


@kernel(inline=True)
def put(tree: Floats, channel: int, rate: float) -> None:
    cells = pointer_to(tree)
    branches = (len(tree) - _SUMS) >> 1
    branch = (branches >> 3) - 1 + channel
    while branch >= 0:
        cells[_SUMS + branch] = rate
        first = _SUMS + (branch & -8)
        rate = cells[first]
        for k in range(1, 8):
            cells[first + branches + k] = rate
            rate += cells[first + k]
        branch = (branch >> 3) - 1
    cells[TOTAL] = rate


@kernel(inline=True)
def choose(tree: Floats, fraction: float) -> tuple[int, float]:
    """The channel at some fraction of a positive total, and how far into its rate that lies."""
    cells = pointer_to(tree)
    branches = (len(tree) - _SUMS) >> 1
    branch = -1
    first_channel = (branches >> 3) - 1
    target = fraction * cells[TOTAL]
    while branch < first_channel:
        branch = 8 * (branch + 1)
        # Counted and not searched, since a jump here could not be predicted. The first sum is 0.
        branch += pointers.count_at_most(cells, _SUMS + branches + branch, target) - 1
        while cells[_SUMS + branch] == 0:  # rounding can overshoot the last that has a rate
            branch -= 1
        target -= cells[_SUMS + branches + branch]
    return branch - first_channel, target
