"""Reachability in a sparse directed graph."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from compartmental.expressions.evaluation import Array


def reached_from(edges: sparse.sparray, sources: Array) -> Array:
    """Whether each node can be reached from any of the `sources`. Edges go from row to column."""
    edges = sparse.csr_array(edges)
    first = np.flatnonzero(sources)
    size = len(sources)
    # An extra node with an edge to every source makes one search enough.
    columns = np.concatenate([edges.indices, first]).astype(np.int32)
    starts = np.append(edges.indptr, len(columns)).astype(np.int32)
    graph = sparse.csr_array((np.ones(len(columns)), columns, starts), (size + 1, size + 1))
    reached = np.zeros(size + 1, bool)
    reached[breadth_first_order(graph, size, return_predecessors=False)] = True
    return reached[:size]
