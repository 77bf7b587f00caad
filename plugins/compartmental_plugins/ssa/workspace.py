"""The workspace of the rejection step: its scratch space, and which slots read which."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from compartmental.native import Floats, Integers, Record, System
from compartmental.native._bundled import (
    EVENT_TEST,
    TABLE_SLOT,
    private,
    reached,
    system_with_enclose,
)
from compartmental.plugin import Network
from compartmental_plugins.ssa.tree import tree_size
from compartmental_plugins.ssa.windows import expected_evaluations

RATE, TRIGGER, TIMED, ENCLOSED = 1, 2, 4, 8
"""The bits of a slot's role. The last two: it depends on time; it depends on time or the state."""
READERS, INPUTS, SOURCES = 0, 2, 4
"""The three lists of a slot. A count (a state or a total) has `READERS`, the slots that depend on
it. A rate or a trigger has `INPUTS` and `SOURCES`: the computed slots, and the counts, on which it
depends."""

MOST_DRAWN_AHEAD = 128
_MOST_EDGES, _MOST_PADDED = 2e7, 4
_SPREAD = 0.4
"""A count x with r readers gets a range of this times sqrt(r x) on each side. A wider range is left
less often, and a narrower one leaves fewer candidates undecided. Both costs are then about
equal."""


@dataclass(frozen=True, eq=False)
class RejectionWorkspace(Record):
    roles: Integers
    lists: Integers
    """Slots, each list in rising order. It starts with all `n_moving` that have to be bounded."""
    n_moving: int
    spans: Integers
    """For each slot, where each of its three lists starts and stops."""
    spreads: Floats
    """For each count x, the reach of its range divided by sqrt(x)."""
    few_sources: int
    """If more ranges than this change at once, it is quicker to bound everything."""
    changed: Integers
    changed_by: Floats
    """As in `System`, with short lists padded to one length by changes of 0."""
    evaluations: float
    channels: Integers
    max_events: float
    tree: Floats
    least: Floats
    """The lower bound of each channel. The upper ones are the leaves of the tree."""
    left: Floats
    window: Floats
    draws: Floats
    queue: Integers
    """The candidates that were prepared ahead: see `candidates`."""
    look_ahead: Floats
    """Scratch space for `next_stop`, which would spoil the run's `bounds`."""


_graphs: WeakKeyDictionary[Network, dict[str, Any]] = WeakKeyDictionary()


def workspace(network: Network, max_events: int) -> RejectionWorkspace:
    system = system_with_enclose(network)
    if network not in _graphs:
        _graphs[network] = _graph(network, system)
    return RejectionWorkspace(
        **_graphs[network],
        evaluations=expected_evaluations(network, system),
        channels=np.arange(network.n_channels),
        max_events=max_events,
        tree=private(tree_size(network.n_channels)),
        least=private(network.n_channels),
        left=private(system.size),
        window=private(3),
        draws=private(3 * MOST_DRAWN_AHEAD),
        queue=private(MOST_DRAWN_AHEAD + 4, np.int64),
        look_ahead=private(3 * system.size),
    )


def _graph(network: Network, system: System) -> dict[str, Any]:
    """The fields of a workspace that depend on the model alone, and that threads can share."""
    size, first = system.size, system.first_state
    counts = np.arange(first, first + system.n_states + system.totals[0] - 1)
    triggers = system.events[:, EVENT_TEST][system.events[:, EVENT_TEST] >= 0]
    roles = np.zeros(size, np.int64)
    roles[network.rate_slots] = RATE
    roles[triggers] = TRIGGER
    wanted = np.flatnonzero(roles)
    is_needed = reached(network.reads.T, wanted)
    is_moving = reached(network.reads, np.concatenate([[0], system.series[:, TABLE_SLOT], counts]))
    is_computed = np.arange(size) > counts[-1]
    roles[is_moving & is_computed] |= ENCLOSED
    roles[np.concatenate([[0], system.series[:, TABLE_SLOT], system.timed])] |= TIMED
    reads = sparse.diags_array(is_needed * 1.0) @ (network.reads + _guards(system)) != 0
    moving = np.flatnonzero(is_needed & is_computed & (is_moving | (np.diff(reads.indptr) > 0)))

    lists = [moving]
    spans = np.zeros((size, 6), np.int64)

    def add(kind: int, slots: Integers, rows: sparse.csr_array) -> None:
        starts = rows.indptr.astype(np.int64) + sum(map(len, lists))
        spans[slots, kind], spans[slots, kind + 1] = starts[:-1], starts[1:]
        lists.append(rows.sorted_indices().indices)

    readers = _closure(sparse.csr_array(reads.T), counts)
    upstream = _closure(reads, wanted)
    if readers is None or upstream is None:  # too many to list, so each stands for them all
        n_inputs = np.searchsorted(moving, system.first_rate)
        spans[:] = 0, len(moving), 0, n_inputs, len(moving), len(moving) + len(counts)
        lists.append(counts)
    else:
        add(READERS, counts, readers)
        for kind, kept in (INPUTS, moving), (SOURCES, counts):
            add(
                kind,
                wanted,
                upstream @ sparse.diags_array(np.isin(np.arange(size), kept) * 1.0) != 0,
            )
    n_readers = spans[counts, READERS + 1] - spans[counts, READERS]
    changes = np.isin(counts, system.changed[system.n_channels + 1 :])
    spreads = _SPREAD * np.sqrt(np.where(n_readers, n_readers, 1e18)) * changes
    few_sources = int(len(moving) / max(n_readers.mean(), 1))
    changed, changed_by = _padded(system)
    return {
        "roles": roles,
        "lists": np.concatenate(lists).astype(np.int64),
        "n_moving": len(moving),
        "spans": spans.ravel(),
        "spreads": spreads,
        "few_sources": few_sources,
        "changed": changed,
        "changed_by": changed_by,
    }


def _padded(system: System) -> tuple[Integers, Floats]:
    """Pad the channels' lists of changes to one length, so that the processor can predict where
    the loop over them ends."""
    starts = system.changed[: system.n_channels + 1]
    lengths = np.diff(starts)
    if not len(lengths) or lengths.min() == 0 or lengths.max() > _MOST_PADDED:
        return system.changed, system.changed_by
    places = np.arange(lengths.max())
    is_real = places < lengths[:, None]
    entries = starts[:-1, None] + places * is_real
    head = len(starts) + len(places) * np.arange(len(starts))
    changes = np.append(0 * head, system.changed_by[entries] * is_real)
    return np.append(head, system.changed[entries]), changes


def _guards(system: System) -> sparse.csr_array:
    """Slots by slots: the reactants that a rate needs, although its formula may not read them."""
    starts = system.guarded[: system.n_channels + 1]
    rates = system.first_rate + np.repeat(np.arange(system.n_channels), np.diff(starts))
    entries = np.ones(len(rates), bool), (rates, system.guarded[len(starts) :])
    return sparse.csr_array(entries, (system.size, system.size))


def _closure(graph: sparse.csr_array, slots: Integers) -> sparse.csr_array | None:
    """For each of these slots, all that a chain of entries leads to; None if that is too many."""
    degrees = np.diff(graph.indptr).astype(np.int64)
    frontier = found = graph[slots]
    while frontier.nnz:
        if found.nnz + degrees[frontier.indices].sum() > _MOST_EDGES:
            return None
        frontier = (frontier @ graph) > found
        found = found + frontier
    return found
