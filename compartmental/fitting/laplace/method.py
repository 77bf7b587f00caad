"""`method: laplace`: draws from a normal approximation, corrected for skewness, and checked."""

from __future__ import annotations

import numpy as np

from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.fitting.laplace.approximation import (
    Approximation,
    approximate,
    conditional_mode,
    marginal_cost,
)
from compartmental.fitting.laplace.newton import Mode, SmoothDensity
from compartmental.fitting.laplace.whitening import fit_whitening
from compartmental.fitting.target import FitTarget
from compartmental.plugin.method import FitSettings, Inference
from compartmental.progress import steady_progress

_PROBE = 2.0
"""The distance, in standard deviations, at which the marginal density is compared with a normal."""
_MOST_RESCALING = 2.5
"""The approximation is poor if a side of it must be stretched or shrunk by more than this."""
_MOST_EXCESS = 1.0
"""It is also poor if its draws have a lower log-density than a normal's, by this much for each
unknown. Such draws fit the data worse than the posterior's do."""
_MOST_IMPOSSIBLE = 0.02
_COMPARABLE_MODE = 3.0
_DIFFERENCE = 0.3
"""The step for second differences of the gradient, in standard deviations."""
_MOST_DIFFERENCED = 20
"""The limit on the unknowns if the gradient must come from finite differences."""


def laplace(target: FitTarget, settings: FitSettings) -> Inference:
    density = _smooth_density(target)
    random = np.random.default_rng(settings.seed)
    with steady_progress("approximating", None):
        found = approximate(target, density, settings)
        rescalings = _rescalings(density, found)
        normals = random.standard_normal((settings.draws, len(target.keys)))
        points = _points(target, found, rescalings, normals, random)
        if len(found.mode.curvature.axes):
            points += _mean_correction(density, found.mode)
        logs = target.gradient(points)[0] if target.has_gradient else target.log_density(points)
    possible = logs > -np.inf
    if not possible.any():
        raise CompartmentalError(
            "the model cannot give the data at any draw of the Laplace approximation",
            "Use `method: posterior`.",
        )
    excess = -logs - found.mode.cost - (normals**2).sum(axis=1) / 2
    checks = {
        "rescaling": float(np.exp(np.abs(np.log(rescalings)).max(initial=0))),
        "excess": float(np.median(excess[possible]) / len(target.keys)),
        "impossible": float(1 - possible.mean()),
    }
    for reason in _doubts(found, **checks):
        message = f"the Laplace approximation is poor: {reason}"
        target.warn("poor-approximation", message, "Use `method: posterior`.")
    values = target.values(points[possible])
    if target.has_gradient:
        target.check_gradient(values)
    return Inference(
        draws=values[None],
        independent=True,
        sample_stats={"lp": logs[possible][None]},
        record={"laplace": {"log_evidence": _log_evidence(found, rescalings), **checks}},
    )


def _smooth_density(target: FitTarget) -> SmoothDensity:
    if target.has_gradient:
        return SmoothDensity(target.gradient)
    size = len(target.keys)
    if size > _MOST_DIFFERENCED:
        raise CompartmentalError(
            f"`method: laplace` needs a gradient for more than {_MOST_DIFFERENCED} unknowns, and "
            f"there is none: {target.why_no_gradient}",
            "Estimate fewer unknowns, or fit a model that has a gradient.",
        )
    step = 1e-4
    moves = step * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

    def evaluate(points: Array) -> tuple[Array, Array]:
        logs = target.log_density((points[:, None] + moves).reshape(-1, size))
        logs = logs.reshape(len(points), -1)
        possible = np.isfinite(logs).all(axis=1)
        logs[~possible] = 0
        gradients = (logs[:, 1 : size + 1] - logs[:, size + 1 :]) / (2 * step)
        return np.where(possible, logs[:, 0], -np.inf), gradients

    return SmoothDensity(evaluate, step=0.02)


def _rescalings(density: SmoothDensity, found: Approximation) -> Array:
    """For each outer direction, the factors on its sd below and above the mode.

    Each makes a normal density fall as much as the marginal density does at `_PROBE` (Geweke 1989).
    """
    moves = _PROBE * found.root[:, : len(found.outer.axes)].T
    points = found.mode.point + np.vstack([-moves, moves])
    if len(found.mode.curvature.axes):
        modes = [conditional_mode(density, found.mode, point) for point in points]
        drops = np.array([marginal_cost(each) for each in modes]) - marginal_cost(found.mode)
    else:
        drops = density.costs(points)[0] - found.mode.cost
    return np.asarray(_PROBE / np.sqrt(2 * drops.clip(0.1, 50))).reshape(2, -1)


def _points(
    target: FitTarget,
    found: Approximation,
    rescalings: Array,
    normals: Array,
    random: np.random.Generator,
) -> Array:
    """Draws whose outer part is a split normal, and whose latent part follows its dispersions."""
    below, above = rescalings
    count = len(below)
    scaled = normals.copy()
    is_above = random.random((len(normals), count)) < above / (below + above)
    scaled[:, :count] = np.abs(normals[:, :count]) * np.where(is_above, above, -below)
    root = found.root
    moves = scaled @ root.T
    if not any(each.parents for each in target.unknowns):
        return np.asarray(found.mode.point + moves)
    whitening = fit_whitening(target, found.mode.point, root @ root.T)
    small = 1e-5  # the whitening is linear this close to the mode
    whitened = whitening.whitened(target, found.mode.point + small * moves) / small
    return whitening.points(target, whitened)


def _mean_correction(density: SmoothDensity, mode: Mode) -> Array:
    """The distance from the conditional mode of the latent unknowns to their conditional mean.

    Growth compounds, so a walk whose draws are centred on its mode overshoots the data on average.
    To second order, the mean is one Newton step away along the mean gradient of the normal
    distribution. That mean gradient is a sum of second differences, one along each axis.
    """
    moves = _DIFFERENCE * mode.curvature.basis(len(mode.point)).T
    costs, gradients = density.costs(mode.point + np.vstack([moves, -moves]))
    if not np.isfinite(costs).all():
        return np.zeros(len(mode.point))
    mean_gradient = (gradients - mode.gradient).sum(axis=0) / (2 * _DIFFERENCE**2)
    return np.asarray(mode.curvature.steps(mean_gradient[None])[0])


def _doubts(found: Approximation, rescaling: float, excess: float, impossible: float) -> list[str]:
    doubts = []
    if not found.converged:
        doubts.append("the search for the mode has not converged")
    if any(drop < _COMPARABLE_MODE for _, drop in found.rivals):
        doubts.append("the posterior has several modes, and it covers only one")
    if rescaling > _MOST_RESCALING:
        doubts.append(
            f"on one side of its mode, the posterior's width is off by a factor of {rescaling:.1f}"
        )
    if excess > _MOST_EXCESS:
        doubts.append("the posterior is curved, so the draws fit the data worse than they should")
    if impossible > _MOST_IMPOSSIBLE:
        doubts.append(f"{impossible:.0%} of its draws cannot give the data, and were left out")
    return doubts


def _log_evidence(found: Approximation, rescalings: Array) -> float:
    """The approximation's estimate of the log marginal likelihood."""
    volume = len(found.mode.point) * np.log(2 * np.pi) - found.outer.log_determinant
    return float(volume / 2 + np.log(rescalings.mean(axis=0)).sum() - marginal_cost(found.mode))
