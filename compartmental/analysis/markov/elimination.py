"""Linear systems on a set of a chain's states, solved class by class."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from compartmental.analysis.markov import gth
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.memory import require_memory
from compartmental.progress import progress

SMALLEST = 1e-290
"""Floats below this, or above its inverse, are close to losing precision."""
_WORK_AT_ONCE = 1e8


def out_of_range(what: str) -> CompartmentalError:
    return CompartmentalError(
        f"{what} cannot be computed accurately: it needs numbers outside 1e-290 to 1e290",
        "The event is too rare for floating point. Use a smaller population.",
    )


def ranked_classes(edges: sparse.csr_array) -> tuple[Array, Array]:
    """Sort the communicating classes topologically.

    Returns:
        The class of each state, numbered so that no jump leads to an earlier class; and for each
        class, the largest number of classes that a path can pass through before it.
    """
    count, labels = connected_components(edges, connection="strong")
    sources = labels[np.repeat(np.arange(len(labels)), np.diff(edges.indptr))]
    targets = labels[edges.indices]
    between = sources != targets
    links = sparse.csr_array((between[between], (sources[between], targets[between])), (count,) * 2)
    waiting = np.bincount(links.indices, minlength=count)
    queue, depth = np.zeros((2, count), np.int64)
    gth.depths(links.indptr.astype(np.int64), links.indices.astype(np.int64), waiting, queue, depth)
    return np.argsort(queue)[labels], depth[queue]


class Elimination:
    """The factorised chain on the states marked `inside`.

    The chain ends when it leaves those states, and also at the rate `ending` in each of them. A
    jump in `edges` goes from row to column. Vectors are over all of the chain's states.
    """

    def __init__(
        self, edges: sparse.csr_array, inside: Array, max_memory: float | None, ending: float = 0.0
    ) -> None:
        self.size = len(inside)
        members = np.flatnonzero(inside)
        rows = edges[members]
        exits = rows @ (~inside * 1.0) + ending
        own = sparse.csr_array(rows[:, members])
        labels = ranked_classes(own)[0]
        order = _narrow_order(own, labels)
        self.members, self.exits, self.labels = members[order], exits[order], labels[order]
        self.factors = _lay_out(own[order][:, order].tocoo(), self.labels, self.exits, max_memory)
        work = np.cumsum(np.diff(self.factors.starts) ** 2.0 + 1)
        stops = np.unique(np.searchsorted(work, np.arange(0, work[-1], _WORK_AT_ONCE)))
        with progress("elimination", work[-1]) as report:
            for first, stop in zip(stops, [*stops[1:], len(work)], strict=True):
                gth.eliminate(self.factors, first, stop)
                report(work[stop - 1])

    def occupancy(self, entering: Array, what: str) -> Array:
        """The expected time in each state, given the probability that starts there."""
        times = entering[self.members]
        total = times.sum()
        gth.occupy(self.factors, times)
        # The outflow must equal the inflow, unless something has overflowed or underflowed.
        with np.errstate(all="ignore"):
            if not (times.sum() < 1 / SMALLEST and abs(times @ self.exits - total) <= 1e-9 * total):
                raise out_of_range(what)
        return self._spread_out(times)

    def require_range(self, what: str) -> None:
        """Raise an error if the expected time from any state overflows.

        Such a state can dominate a mean even if the probability of entering it underflows to 0.
        """
        self.occupancy(np.ones(self.size), what)

    def stationary(self) -> Array:
        """The stationary distribution within each class. Every class must be closed."""
        logs = np.zeros(len(self.members))
        firsts = self.factors.classes[:-1]
        gth.balance(self.factors, logs)
        is_last = np.diff(self.factors.starts) == 0
        if not (np.isfinite(logs).all() and (self.factors.pivots[~is_last] > SMALLEST).all()):
            raise out_of_range("the stationary distribution")
        weights = np.exp(logs - np.maximum.reduceat(logs, firsts)[self.labels])
        return self._spread_out(weights / np.add.reduceat(weights, firsts)[self.labels])

    def _spread_out(self, values: Array) -> Array:
        result = np.zeros(self.size)
        result[self.members] = values
        return result


def _narrow_order(edges: sparse.csr_array, labels: Array) -> Array:
    """Order the states by class, and within each class so that the matrix has a narrow band."""
    jumps = edges.tocoo()
    within = labels[jumps.row] == labels[jumps.col]
    order = np.arange(len(labels))
    if within.any():
        ends = (jumps.row[within], jumps.col[within])
        order = reverse_cuthill_mckee(sparse.csr_array((jumps.data[within], ends), edges.shape))
    return order[np.argsort(labels[order], kind="stable")]


def _lay_out(
    jumps: sparse.coo_array, labels: Array, exits: Array, max_memory: float | None
) -> gth.Factors:
    """Store the rates within each class as a band, and those between classes as sparse rows."""
    size = len(labels)
    within = labels[jumps.row] == labels[jumps.col]
    rows, columns, rates = jumps.row[within], jumps.col[within], jumps.data[within]
    low, high = np.minimum(rows, columns), np.maximum(rows, columns)
    reach = np.arange(size)
    np.maximum.at(reach, low, high)
    starts = np.concatenate([[0], np.cumsum(np.maximum.accumulate(reach) - np.arange(size))])
    what = f"solving a class of {np.bincount(labels).max():,} states that all lead to each other"
    require_memory(16.0 * starts[-1], max_memory, what, "Use a smaller population or lower bounds.")
    band = np.zeros((2, starts[-1]))
    band[(rows > columns) * 1, starts[low] + high - low - 1] = rates
    ends = (jumps.row[~within], jumps.col[~within])
    between = sparse.csr_array((jumps.data[~within], ends), jumps.shape)
    return gth.Factors(
        starts=starts,
        onward=band[0],
        back=band[1],
        leaks=exits + between.sum(axis=1),
        pivots=np.zeros(size),
        classes=np.searchsorted(labels, np.arange(labels[-1] + 2)),
        jump_starts=between.indptr.astype(np.int64),
        jump_targets=between.indices.astype(np.int64),
        jump_rates=between.data,
    )
