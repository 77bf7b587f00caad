"""Fit a normal distribution to a posterior, with its walks and random effects integrated out.

The joint mode of a hierarchical model is misleading: it shrinks a standard deviation towards zero,
or follows the noise. So the *latent* unknowns, which are the walks and random effects, are
integrated out by Laplace's method, and the *outer* unknowns maximise the marginal density that
remains (Tierney and Kadane 1986). Its negative logarithm is the cost at the conditional mode of the
latent unknowns, plus half the log-determinant of their Hessian.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.fitting.laplace.newton import Curvature, Mode, SmoothDensity, find_mode
from compartmental.fitting.target import FitTarget
from compartmental.plugin.method import FitSettings

NEGLIGIBLE = 10.0
"""A mode whose log-density is this far below the best is ignored."""
_MOST_ITERATIONS = 200
_MOST_OUTER_ITERATIONS = 40
_OUTER_TOLERANCE = 0.01
"""The search over the outer unknowns ends when it expects to gain less than this."""
_STENCIL = 0.1
"""The step for differences of the log-determinant, in standard deviations."""
_MOST_PAIRED_AXES = 5
_CHORD_STEPS = 4
_CHORD_TOLERANCE = 2e-3
"""Near a conditional mode, a few steps with its Hessian usually find the next one to within this
many standard deviations. If they do not, Newton's method is run in full."""


@dataclass(frozen=True)
class Approximation:
    """A normal distribution over points."""

    mode: Mode
    """The conditional mode of the latent unknowns, at the best outer ones."""
    outer: Curvature
    """That of the marginal cost."""
    response: Array
    """A column for each outer axis: how the whole conditional mode moves along that axis."""
    converged: bool
    rivals: list[tuple[Array, float]]
    """Other modes that are not negligible, each with how far its log-density is below the best."""

    @property
    def root(self) -> Array:
        """A square root of the covariance. Its first columns belong to the outer unknowns."""
        outer_root = self.outer.eigenvectors / np.sqrt(self.outer.eigenvalues)
        latent_root = self.mode.curvature.basis(len(self.response))
        return np.hstack([self.response @ outer_root, latent_root])


def approximate(
    target: FitTarget, density: SmoothDensity, settings: FitSettings, start: Array | None = None
) -> Approximation:
    """Approximate the posterior at the best mode, from one `start` or from `settings.starts`."""
    axes = np.arange(len(target.keys))
    is_latent = np.array([each.is_latent for each in target.unknowns])
    starts = target.starts(settings.starts, settings.seed) if start is None else start[None]
    guessed = Curvature.guessed(np.delete(axes, target.hyperparameters))
    modes = [find_mode(density, each, guessed, _MOST_ITERATIONS) for each in starts]
    modes.sort(key=lambda each: each.cost)
    best = modes[0]
    rivals = _rivals(modes)
    if not is_latent.any():
        outer = best.curvature.remeasured(density, best.point, central=True)
        point = Mode(best.point, best.cost, best.gradient, Curvature.guessed(axes[:0]), True)
        return Approximation(point, outer, np.eye(len(axes)), best.converged, rivals)
    mode = find_mode(density, best.point, Curvature.guessed(axes[is_latent]), _MOST_ITERATIONS)
    return _maximise_marginal(density, mode, axes[~is_latent], rivals)


def _rivals(modes: list[Mode]) -> list[tuple[Array, float]]:
    """The distinct modes after the first that are not negligible."""
    kept = modes[:1]
    for mode in modes[1:]:
        if not mode.converged or not mode.cost < modes[0].cost + NEGLIGIBLE:
            continue
        if all(_squared_distance(other, mode.point) > 9 for other in kept):
            kept.append(mode)
    return [(each.point, each.cost - modes[0].cost) for each in kept[1:]]


def _squared_distance(mode: Mode, point: Array) -> float:
    """In standard deviations of the normal distribution at the mode."""
    curvature = mode.curvature
    along = (point - mode.point)[curvature.axes] @ curvature.eigenvectors
    return float(along**2 @ curvature.eigenvalues)


def marginal_cost(mode: Mode) -> float:
    return mode.cost + mode.curvature.log_determinant / 2


def conditional_mode(density: SmoothDensity, near: Mode, point: Array) -> Mode:
    """The conditional mode at the outer coordinates of `point`, from the better of two starts."""
    unmoved = point.copy()
    unmoved[near.curvature.axes] = near.point[near.curvature.axes]
    starts = np.array([point, unmoved])
    start = starts[density.costs(starts)[0].argmin()]
    return find_mode(density, start, near.curvature, _MOST_ITERATIONS)


def _maximise_marginal(
    density: SmoothDensity, mode: Mode, axes: Array, rivals: list[tuple[Array, float]]
) -> Approximation:
    """Newton's method over the outer `axes`, with a backtracking line search."""
    response = np.eye(len(mode.point))[:, axes]
    sds = np.full(len(axes), 0.1)
    outer = Curvature.guessed(np.arange(len(axes)))
    converged = not len(axes)
    for _ in range(_MOST_OUTER_ITERATIONS if len(axes) else 0):
        response, hessian = _profile(density, mode, response, sds)
        gradient, more = _log_determinant_derivatives(density, mode, response, _STENCIL * sds)
        gradient += mode.gradient @ response
        outer = Curvature.of(outer.axes, hessian + more)
        sds = np.minimum(np.abs(np.diagonal(hessian + more)), 1e16).clip(1) ** -0.5
        step = outer.steps(gradient[None])[0]
        converged = -gradient @ step / 2 < _OUTER_TOLERANCE
        step /= max(np.abs(step).max(), 1)
        for shrinkage in 0.4 ** np.arange(1 if converged else 6):
            trial = conditional_mode(density, mode, mode.point + response @ (shrinkage * step))
            if marginal_cost(trial) < marginal_cost(mode) + _OUTER_TOLERANCE:
                mode = trial
                break
        else:
            break
        if converged:
            break
    return Approximation(mode, outer, response, bool(converged and mode.converged), rivals)


def _profile(
    density: SmoothDensity, mode: Mode, response: Array, sds: Array
) -> tuple[Array, Array]:
    """Correct the response, and give the Hessian of the cost along it: a Schur complement."""
    latent = mode.curvature.basis(len(mode.point))
    count = len(sds)
    # The old response may point off the valley, so the differences are repeated along the new one.
    for _ in range(2):
        moves = density.step * (response * sds).T
        costs, gradients = density.costs(mode.point + np.vstack([moves, -moves]))
        products = (gradients[:count] - gradients[count:]).T / (2 * density.step * sds)
        products[:, ~np.isfinite(costs[:count] + costs[count:])] = 0
        coupling = latent.T @ products
        hessian = response.T @ products - coupling.T @ coupling
        response = response - latent @ coupling
    return response, (hessian + hessian.T) / 2


def _log_determinant_derivatives(
    density: SmoothDensity, mode: Mode, response: Array, steps: Array
) -> tuple[Array, Array]:
    """The gradient and Hessian of half the latent log-determinant, along the conditional mode."""
    basis = mode.curvature.basis(len(mode.point))

    def at(moves: Array) -> Array:
        points = mode.point + moves @ response.T
        starts = points.copy()
        for _ in range(_CHORD_STEPS):
            points += mode.curvature.steps(density.costs(points)[1])
        distances = np.linalg.norm(density.costs(points)[1] @ basis, axis=1)
        for row in np.flatnonzero(~(distances < _CHORD_TOLERANCE)):
            points[row] = conditional_mode(density, mode, starts[row]).point
        return np.array([np.linalg.slogdet(density.hessian(x, basis))[1] / 2 for x in points])

    count = len(steps)
    moves = np.diag(steps)
    values = at(np.vstack([np.zeros(count), moves, -moves]))
    up, down = values[1:].reshape(2, count) - values[0]
    hessian = np.diag(up + down)
    # Each mixed derivative costs a Hessian, so only those among the most influential axes are made.
    paired = np.argsort(-np.abs(up) - np.abs(down))[:_MOST_PAIRED_AXES]
    for i, j in combinations(paired, 2):
        both = at((moves[i] + moves[j])[None])[0] - values[0]
        hessian[i, j] = hessian[j, i] = both - up[i] - up[j]
    return (up - down) / (2 * steps), hessian / np.outer(steps, steps)
