"""Spreads, paired differences and sensitivities. The last axis runs over runs or draws."""

from __future__ import annotations

import numpy as np

from compartmental.expressions.evaluation import Array

MEAN = ""
SPREADS = ("sd", "se", "q025", "q975")
PAIRED = ("mean", "low", "high", "q025", "q975", "pairs")
TAILS = (0.025, 0.975)
_EXPLAINED = 1e-9
"""A residual below this, per draw, means that the other inputs explain everything."""


def spread(values: Array) -> dict[str, Array]:
    """The mean and `SPREADS`. One NaN makes them NaN, since leaving it out would bias them."""
    count = values.shape[-1]
    with np.errstate(invalid="ignore"):
        found = {MEAN: values.mean(axis=-1)}
        if count > 1:
            sd = values.std(axis=-1, ddof=1)
            low, high = np.quantile(values, TAILS, axis=-1)
            found |= {"sd": sd, "se": sd / np.sqrt(count), "q025": low, "q975": high}
    return found


def exact_spread(values: Array, probabilities: Array) -> dict[str, float]:
    """The mean and `SPREADS` of a discrete distribution."""
    if not len(values):
        return {MEAN: np.nan}
    mean = values @ probabilities
    order = np.argsort(values, kind="stable")
    tails = np.searchsorted(np.cumsum(probabilities[order]), TAILS)
    low, high = np.append(values[order], np.nan)[tails]
    sd = np.sqrt((values - mean) ** 2 @ probabilities)
    return {MEAN: mean, "sd": sd, "se": 0.0, "q025": low, "q975": high}


def paired(differences: Array, valid: Array | None = None) -> Array:
    """`PAIRED` on a new last axis: the mean, its 95% Student interval, and the middle 95%.

    Pairs that are not `valid`, because one side failed, are left out.
    """
    from scipy.special import stdtrit

    count = differences.shape[-1]
    found = spread(differences)
    result = np.full((*differences.shape[:-1], len(PAIRED)), np.nan)
    result[..., 0] = found[MEAN]
    result[..., 5] = count
    if count > 1:
        margin = stdtrit(count - 1, TAILS[1]) * found["se"]
        ends = found[MEAN] - margin, found[MEAN] + margin, found["q025"], found["q975"]
        result[..., 1:5] = np.stack(ends, axis=-1)
    if valid is not None:
        result[~valid.any(axis=-1)] = (*[np.nan] * 5, 0)
        for index in map(tuple, np.argwhere(valid.any(axis=-1) & ~valid.all(axis=-1))):
            result[index] = paired(differences[index][valid[index]])
    return result


def sensitivities(inputs: Array, outcomes: Array, valid: Array) -> Array:
    """Partial rank correlations (Marino et al. 2008) of each row of `outcomes` with each input."""
    result = _partial_rank_correlations(inputs, outcomes)
    for row in np.flatnonzero(~valid.all(axis=1)):
        kept = valid[row]
        result[row] = _partial_rank_correlations(inputs[:, kept], outcomes[row, kept][None])[0]
    return result


def sobol_indices(blocks: Array) -> tuple[Array, Array]:
    """First-order and total indices (Saltelli et al. 2010), each by row and input.

    `blocks` is an outcome by row, block of Saltelli's design and draw. A row that is constant, or
    that lacks a value, has no indices.
    """
    from scipy import stats

    first_order, total = np.full((2, len(blocks), blocks.shape[1] - 2), np.nan)
    if len(rows := np.flatnonzero(_varies(blocks.reshape(len(blocks), -1)))):
        rows = rows.repeat(2) if len(rows) == 1 else rows  # SciPy fails on one row of one input
        a, b, *mixed = blocks[rows].swapaxes(0, 1)
        found = stats.sobol_indices(
            func={"f_A": a, "f_B": b, "f_AB": np.array(mixed)}, n=a.shape[1]
        )
        first_order[rows] = found.first_order.reshape(len(rows), -1)
        total[rows] = found.total_order.reshape(len(rows), -1)
    return first_order, total


def _varies(rows: Array) -> Array:
    """Whether each row is finite, and moves by more than rounding error."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.ptp(rows, axis=1) > 1e-12 * np.abs(rows).max(axis=1))


def _partial_rank_correlations(inputs: Array, outcomes: Array) -> Array:
    from scipy.stats import rankdata

    count, draws = inputs.shape
    result = np.full((len(outcomes), count), np.nan)
    if draws < count + 2:
        return result
    moves = _varies(outcomes)
    x, y = rankdata(inputs, axis=1), rankdata(outcomes[moves], axis=1)
    for k in range(count):
        others = np.vstack([np.ones(draws), np.delete(x, k, axis=0)])
        inverse = np.linalg.pinv(others)
        # The residuals of this input and of the outcomes, after regression on the other inputs.
        own = x[k] - x[k] @ inverse @ others
        rest = y - y @ inverse @ others
        own_size = np.linalg.norm(own)
        rest_size = np.linalg.norm(rest, axis=1)
        if own_size > _EXPLAINED * draws:
            left = rest_size > _EXPLAINED * draws
            result[moves, k] = left * (rest @ own) / (own_size * np.where(left, rest_size, 1))
    return np.clip(result, -1, 1) + 0.0
