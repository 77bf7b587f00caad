"""Find a mode by Newton's method, with Hessians from differences of the gradient.

The *cost* is the negative log-density. Points are scaled so that the prior has a width near 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from compartmental.expressions.evaluation import Array

_LEAST_CURVATURE = 0.05
"""Eigenvalues of a Hessian are raised to this, so a flat direction has a finite variance."""
_DAMPINGS = np.array([0, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1, 10])
_LONGEST_STEP = 3.0
"""The limit on the change of any coordinate in one iteration."""
_TOLERANCE = 1e-6
"""Newton's method has converged when it expects to lower the cost by less than this."""
_STALLED_TOLERANCE = 1e-2
"""The same, if it can find no lower cost. The solver's error then hides the rest."""


@dataclass(frozen=True)
class SmoothDensity:
    evaluate: Callable[[Array], tuple[Array, Array]]
    """Gives the log-density of each row of points, and its gradient."""
    step: float = 1e-3
    """The step for differences of the gradient, in standard deviations."""

    def costs(self, points: Array) -> tuple[Array, Array]:
        logs, gradients = self.evaluate(points)
        return -logs, -gradients

    def hessian(self, point: Array, basis: Array, central: bool = False) -> Array:
        """The Hessian of the cost along the columns of `basis`.

        The columns should be about one standard deviation long, and uncorrelated. The error in each
        entry is then small beside 1, however ill-conditioned the density is.
        """
        moves = self.step * basis.T
        backward = -moves if central else np.zeros((1, len(point)))
        costs, gradients = self.costs(point + np.vstack([moves, backward]))
        count = len(moves)
        changes = (gradients[:count] - gradients[count:]) @ basis / self.step / (1 + central)
        # Beside an impossible point there is no difference, so the old curvature is kept.
        failed = ~np.isfinite(costs[:count] + costs[count:])
        changes[failed] = changes[:, failed] = 0
        changes[failed, failed] = 1
        return np.asarray((changes + changes.T) / 2)


@dataclass(frozen=True)
class Curvature:
    """A positive definite Hessian over some of the axes, as eigenvalues and eigenvectors."""

    axes: Array
    eigenvalues: Array
    eigenvectors: Array

    @classmethod
    def of(cls, axes: Array, hessian: Array) -> Curvature:
        eigenvalues, eigenvectors = np.linalg.eigh(hessian)
        return cls(axes, np.maximum(np.abs(eigenvalues), _LEAST_CURVATURE), eigenvectors)

    @classmethod
    def guessed(cls, axes: Array) -> Curvature:
        return cls(axes, np.full(len(axes), 100.0), np.eye(len(axes)))

    def basis(self, size: int) -> Array:
        """Uncorrelated columns that are one standard deviation long, in a space of `size` axes."""
        basis = np.zeros((size, len(self.axes)))
        basis[self.axes] = self.eigenvectors / np.sqrt(self.eigenvalues)
        return basis

    def remeasured(self, density: SmoothDensity, point: Array, central: bool = False) -> Curvature:
        root = self.eigenvectors * np.sqrt(self.eigenvalues)
        whitened = density.hessian(point, self.basis(len(point)), central)
        return Curvature.of(self.axes, root @ whitened @ root.T)

    def steps(self, gradients: Array, dampings: Array | float = 0.0) -> Array:
        """The Newton step for each row of gradients, with a damping for each row or for all."""
        along = gradients[:, self.axes] @ self.eigenvectors
        along = along / (self.eigenvalues + np.reshape(dampings, (-1, 1)))
        steps = np.zeros((len(along), gradients.shape[1]))
        steps[:, self.axes] = -along @ self.eigenvectors.T
        longest = np.abs(steps).max(axis=1, keepdims=True, initial=_LONGEST_STEP)
        return np.asarray(steps * (_LONGEST_STEP / longest))

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.eigenvalues).sum())


@dataclass(frozen=True)
class Mode:
    """The minimum of the cost over `curvature.axes`, with the other axes held fixed."""

    point: Array
    cost: float
    gradient: Array
    curvature: Curvature
    converged: bool


def find_mode(
    density: SmoothDensity, point: Array, curvature: Curvature, max_iterations: int
) -> Mode:
    """Minimise the cost from a point, given a rough curvature there.

    Each iteration tries several dampings at once (Levenberg and Marquardt). It follows each trial
    with a second step by the same Hessian, which returns to the floor of a curved valley.
    """
    (cost,), (gradient,) = density.costs(point[None])
    converged = False
    for _ in range(max_iterations if cost < np.inf else 0):
        curvature = curvature.remeasured(density, point)
        expected_gain = np.sum((gradient @ curvature.basis(len(point))) ** 2) / 2
        if converged := expected_gain < _TOLERANCE:
            break
        dampings = _DAMPINGS * curvature.eigenvalues.max()
        trials = point + curvature.steps(gradient[None], dampings)
        costs, gradients = density.costs(trials)
        corrected = trials + curvature.steps(gradients, dampings)
        corrected_costs, corrected_gradients = density.costs(corrected)
        costs = np.concatenate([costs, corrected_costs])
        best = costs.argmin()
        if not costs[best] < cost - _TOLERANCE / 10:
            converged = expected_gain < _STALLED_TOLERANCE
            break
        point = np.vstack([trials, corrected])[best]
        gradient = np.vstack([gradients, corrected_gradients])[best]
        cost = costs[best]
    return Mode(point, float(cost), gradient, curvature, bool(converged))
