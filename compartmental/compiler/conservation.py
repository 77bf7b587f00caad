"""Conservation laws: the weighted sums of states that no reaction changes."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

SparseRow = dict[int, Fraction]


def conservation_laws(stoichiometry: sparse.csc_array) -> sparse.csr_array:
    """A basis of conservation laws with integer weights, one to a row, by exact arithmetic."""
    # A move of one individual forces equal weights at its two ends. Joining those states first
    # leaves little or nothing to eliminate, however many strata there are.
    states = stoichiometry.shape[0]
    is_move = (np.diff(stoichiometry.indptr) == 2) & (stoichiometry.sum(axis=0) == 0)
    moves = abs(stoichiometry[:, np.flatnonzero(is_move)])
    count, group = connected_components(moves @ moves.T, directed=False)
    joined = sparse.csr_array((np.ones(states), (group, np.arange(states))), (count, states))
    rest = sparse.csc_array(joined @ stoichiometry[:, np.flatnonzero(~is_move)])
    rest.eliminate_zeros()
    pivots: dict[int, SparseRow] = {}
    for start, stop in zip(rest.indptr[:-1], rest.indptr[1:], strict=True):
        pairs = zip(rest.indices[start:stop].tolist(), rest.data[start:stop].tolist(), strict=True)
        _eliminate({k: Fraction(v).limit_denominator(10**9) for k, v in pairs}, pivots)
    laws = {free: {free: Fraction(1)} for free in range(count) if free not in pivots}
    for pivot, row in pivots.items():
        for free, weight in row.items():
            laws[free][pivot] = -weight
    basis = sparse.dok_array((len(laws), count))
    for number, law in enumerate(laws.values()):
        scale = math.lcm(*(weight.denominator for weight in law.values()))
        for column, weight in law.items():
            basis[number, column] = float(weight * scale)
    return sparse.csr_array(basis.tocsr() @ joined)


def _eliminate(row: SparseRow, pivots: dict[int, SparseRow]) -> None:
    """Add a row to a reduced echelon form. Its rows are stored without the 1 at their pivot."""
    for pivot in [column for column in row if column in pivots]:
        _subtract(row, row.pop(pivot), pivots[pivot])
    if row:
        lead = row.pop(pivot := min(row))
        row = {column: value / lead for column, value in row.items()}
        for other in pivots.values():
            if pivot in other:
                _subtract(other, other.pop(pivot), row)
        pivots[pivot] = row


def _subtract(row: SparseRow, factor: Fraction, other: SparseRow) -> None:
    for column, value in other.items():
        row[column] = row.get(column, Fraction(0)) - factor * value
        if not row[column]:
            del row[column]
