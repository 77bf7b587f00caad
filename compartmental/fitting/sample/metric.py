"""The metric of NUTS: a linear map from its positions to whitened coordinates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from compartmental.expressions.evaluation import Array

_NEGLIGIBLE_STRETCH = 1.25
"""A direction is left alone unless it needs to grow or shrink by more than this factor."""
_PRIOR_DRAWS = 5.0
"""The covariances are shrunk towards the diagonal as if by this many further draws."""


@dataclass(frozen=True)
class Metric:
    """Stretches a position along some orthonormal directions, then scales and shifts each axis."""

    shift: Array
    scales: Array
    directions: Array
    """One in each row."""
    stretches: Array

    @classmethod
    def identity(cls, size: int) -> Metric:
        return cls(np.zeros(size), np.ones(size), np.zeros((0, size)), np.zeros(0))

    def whitened(self, positions: Array) -> Array:
        return self.shift + self.scales * self._stretched(positions, self.stretches)

    def positions(self, whitened: Array) -> Array:
        return self._stretched((whitened - self.shift) / self.scales, 1 / self.stretches)

    def whitened_gradients(self, gradients: Array) -> Array:
        """Convert gradients by the position to gradients by the whitened coordinates."""
        return self._stretched(gradients, 1 / self.stretches) / self.scales

    def _stretched(self, rows: Array, factors: Array) -> Array:
        return np.asarray(rows + (rows @ self.directions.T * (factors - 1)) @ self.directions)


def fit_metric(draws: Array, gradients: Array) -> Metric:
    """Fit a metric to whitened draws and the gradients at them, each by chain, draw and axis.

    For a normal density, the covariance of the draws is the inverse of that of the gradients. The
    metric is the geometric mean of the two estimates. It needs far fewer draws than either, since
    their sampling errors cancel. Each chain is centred on its own mean, in case modes differ.
    """
    size = draws.shape[-1]
    deviations = (draws - draws.mean(axis=1, keepdims=True)).reshape(-1, size)
    gradients = (gradients - gradients.mean(axis=1, keepdims=True)).reshape(-1, size)
    with np.errstate(all="ignore"):
        scales = np.sqrt(deviations.std(axis=0) / gradients.std(axis=0))
    scales = np.where(np.isfinite(scales) & (scales > 0), scales, 1)
    deviations = deviations / scales
    gradients = gradients * scales
    shrinkage = np.diag(_PRIOR_DRAWS * deviations.var(axis=0) + 1e-12)
    covariance = deviations.T @ deviations + shrinkage
    precision = gradients.T @ gradients + shrinkage
    root = _power(precision, 0.5)
    inverse_root = np.linalg.inv(root)
    variances, directions = np.linalg.eigh(
        inverse_root @ _power(root @ covariance @ root, 0.5) @ inverse_root
    )
    stretches = np.sqrt(np.maximum(variances, 1e-12))
    kept = np.abs(np.log(stretches)) > np.log(_NEGLIGIBLE_STRETCH)
    return Metric(draws.mean(axis=(0, 1)), scales, directions.T[kept].copy(), stretches[kept])


def _power(matrix: Array, exponent: float) -> Array:
    """A power of a symmetric positive definite matrix."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    eigenvalues = np.maximum(eigenvalues, 1e-14 * eigenvalues.max())
    return np.asarray(eigenvectors * eigenvalues**exponent @ eigenvectors.T)
