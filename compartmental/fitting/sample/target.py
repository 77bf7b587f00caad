"""The density that a chain samples."""

from __future__ import annotations

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.fitting.objective import Objective


class Posterior(Objective):
    """The likelihood times the priors, on the scale of a search."""

    def log_prior(self, points: Array) -> Array:
        """Up to a constant. The first term is the change of scale, as a value is sinh(point)."""
        logs, values = np.logaddexp(points, -points).sum(axis=1), self.values(points)
        for axis, unknown in enumerate(self.unknowns):
            if unknown.prior is not None:
                logs += unknown.prior.logpdf(values[:, axis])
        return np.where(np.isfinite(logs), logs, -np.inf)


def log_density(objective: Objective, points: Array) -> Array:
    """For each point: -inf outside the bounds, where the model is not run."""
    inside = ((objective.low <= points) & (points <= objective.high)).all(axis=1)
    logs = np.full(len(points), -np.inf)
    if inside.any():
        logs[inside] = -objective(points[inside])
    return logs
