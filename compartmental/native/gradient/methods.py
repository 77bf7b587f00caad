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
from scipy import sparse

from compartmental.expressions.evaluation import Array
from compartmental.native.jit.records import FloatRows, Floats, Integers, Record


@dataclass(frozen=True, eq=False)
class Tableau(Record):
    """The coefficients of a method. The entries of `a` below its subdiagonal are listed twice."""

    final: int
    n_stages: int
    """The number of derivatives in a step with dense output."""
    nodes: Floats
    subdiagonal: Floats
    """a[s, s - 1], followed by a 0."""
    row_starts: Integers
    row_stages: Integers
    row_weights: Floats
    column_starts: Integers
    column_stages: Integers
    column_weights: Floats
    dense: FloatRows
    errors: FloatRows
    """The weights of the error estimates of orders 5 and 3; no rows for a fixed step."""


@cache
def tableau(method: str) -> Tableau:
    """The coefficients of `euler`, `rk4` or `dop853`."""
    a, final, dense, errors = _coefficients(method)
    by_row = sparse.csr_array(np.tril(a, -2))
    by_column = sparse.csc_array(by_row)
    return Tableau(
        final=final,
        n_stages=dense.shape[1],
        nodes=a.sum(axis=1),
        subdiagonal=np.concatenate([[0], np.diag(a, -1), [0]]),
        row_starts=by_row.indptr.astype(np.int64),
        row_stages=by_row.indices.astype(np.int64),
        row_weights=by_row.data,
        column_starts=by_column.indptr.astype(np.int64),
        column_stages=by_column.indices.astype(np.int64),
        column_weights=by_column.data,
        dense=np.ascontiguousarray(dense),
        errors=np.ascontiguousarray(errors),
    )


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
        return np.array([[0.0, 0], [1, 0]]), 1, np.ones((1, 1)), np.zeros((0, 1))
    if method == "rk4":
        a = np.diag([1 / 2, 1 / 2, 1, 0], -1)
        a[4, :4] = 1 / 6, 1 / 3, 1 / 3, 1 / 6
        return a, 4, _dense_weights(a, 4, []), np.zeros((0, 4))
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
