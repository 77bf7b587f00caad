"""Explicit Runge-Kutta methods, in the form that the kernels of a gradient take.

A step of length h from (t, y) has the points x[s] = y + h sum(a[s, j] k[j]) and the derivatives
k[s] = f(t + c[s] h, x[s]). The point of the stage `final` is the new y. Any later stages serve
only the dense output, y + h sum(theta ^ (d + 1) dense[d, s] k[s]) at the fraction theta of a step.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial

from compartmental.expressions.evaluation import Array
from compartmental.native.jit.intrinsics import pointer_to
from compartmental.native.jit.kernel import kernel
from compartmental.native.jit.pointers import advanced, load_lanes, multiply_add_lanes, store_lanes
from compartmental.native.jit.records import FloatRows, Floats, Integers, Record

LANES = 8
"""Vectors of states are padded with zeros to a multiple of this length."""
ROW, WEIGHT = range(2)
"""The columns of a list of terms, for `add_rows`."""


@dataclass(frozen=True, eq=False)
class Tableau(Record):
    """The coefficients of a method, as lists of terms."""

    final: int
    n_stages: int
    """The number of derivatives in a step with dense output."""
    nodes: Floats
    row_starts: Integers
    rows: FloatRows
    """The entries of `a` that are not 0, row by row."""
    column_starts: Integers
    columns: FloatRows
    """The same, column by column and from the last row up."""
    every_stage: FloatRows
    degrees: int
    dense_rows: FloatRows
    dense_columns: FloatRows
    """Every entry of `dense`: row by row, and column by column."""
    fifth_order_error: FloatRows
    third_order_error: FloatRows


@cache
def tableau(method: str) -> Tableau:
    """The coefficients of `euler`, `rk4` or `dop853`."""
    a, final, dense, errors = _coefficients(method)
    rows = [_terms(row) for row in a]
    columns = [_terms(column)[::-1] for column in a.T]
    return Tableau(
        final=final,
        n_stages=dense.shape[1],
        nodes=a.sum(axis=1),
        row_starts=np.cumsum([0, *map(len, rows)]),
        rows=np.vstack(rows),
        column_starts=np.cumsum([0, *map(len, columns)]),
        columns=np.vstack(columns),
        every_stage=_terms(np.ones(len(a))),
        degrees=len(dense),
        dense_rows=np.array([term for row in dense for term in enumerate(row)]),
        dense_columns=np.array([term for column in dense.T for term in enumerate(column)]),
        fifth_order_error=_terms(errors[0]),
        third_order_error=_terms(errors[1]),
    )


def plain_coefficients(method: str) -> dict[str, tuple[float, ...]]:
    """`inlined.WEIGHTS` and `inlined.NODES` for a fixed-step method."""
    a, final, _, _ = _coefficients(method)
    nodes = a.sum(axis=1)[:final]
    return {"WEIGHTS": tuple(a[final, :final].tolist()), "NODES": (*nodes.tolist(), 0.0)}


@kernel(inline=True)
def add_rows(
    out: Array, base: Array, scale: float, terms: Array, matrix: Array, stride: int, width: int
) -> None:
    """out = base + scale * (a weighted sum of rows of a matrix). All but `terms` are pointers."""
    listed = pointer_to(terms)
    for i in range(0, width, LANES):
        total = load_lanes(advanced(base, i))
        for term in range(len(terms)):
            row = advanced(matrix, int(listed[2 * term + ROW]) * stride + i)
            total = multiply_add_lanes(scale * listed[2 * term + WEIGHT], row, total)
        store_lanes(advanced(out, i), total)


def _terms(weights: Array) -> Array:
    rows = np.flatnonzero(weights)
    return np.column_stack([rows, weights[rows]])


@cache
def longest_step(rtol: float) -> float:
    """The largest h |lambda| at which DOP853 follows y' = lambda y to `rtol` in one step.

    Error control sees only the solution. A perturbation, and so the gradient, also moves along
    directions in which the solution is at rest, and needs steps that are short beside their rates.
    """
    a, final, _, _ = _coefficients("dop853")
    directions = np.exp(1j * np.linspace(0, np.pi, 5))

    def error(z: complex) -> float:
        points = np.linalg.solve(np.eye(len(a)) - z * a, np.ones(len(a)))
        return float(abs(points[final] - np.exp(z)) / max(abs(np.exp(z)), 1))

    size = 4.0
    while max(error(size * each) for each in directions) > max(rtol, 1e-13):
        size /= math.sqrt(math.sqrt(2))
    return size


def _coefficients(method: str) -> tuple[Array, int, Array, Array]:
    """The matrix `a`, the final stage, the weights of the dense output, and those of the errors."""
    if method == "euler":
        return np.array([[0.0, 0], [1, 0]]), 1, np.ones((1, 1)), np.zeros((2, 1))
    if method == "rk4":
        a = np.diag([1 / 2, 1 / 2, 1, 0], -1)
        a[4, :4] = 1 / 6, 1 / 3, 1 / 3, 1 / 6
        return a, 4, _dense_weights(a, 4, []), np.zeros((2, 4))
    from scipy.integrate import DOP853

    final = DOP853.n_stages
    a = np.zeros((final + 4, final + 4))
    a[: final + 1, :final] = [*DOP853.A, DOP853.B]
    a[final + 1 :] = DOP853.A_EXTRA
    errors = np.array([DOP853.E5[:final], DOP853.E3[:final]])
    return a, final, _dense_weights(a, final, list(DOP853.D)), errors


def _dense_weights(a: Array, final: int, corrections: list[Array]) -> Array:
    """The cubic that has the values and derivatives of both ends, with any higher terms.

    Term d is multiplied by theta and 1 - theta in turn, d + 1 times. The result is by powers.
    """
    first, last = np.eye(len(a))[[0, final]]
    terms = [a[final], first - a[final], 2 * a[final] - first - last, *corrections]
    weights = np.zeros((len(terms), len(a)))
    factor = Polynomial([1.0])
    for degree, term in enumerate(terms):
        factor *= Polynomial([1, -1] if degree % 2 else [0, 1])
        weights[: degree + 1] += np.outer(factor.coef[1:].astype(float), term)
    return weights
