"""The target of every method of inference: a likelihood and a prior over unconstrained points."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from compartmental.errors import CompartmentalError, Problem
from compartmental.expressions.evaluation import Array
from compartmental.fitting.estimate import FitWarning
from compartmental.fitting.likelihoods.base import Likelihood
from compartmental.fitting.objective import Objective, search_unit
from compartmental.fitting.optimise.search import choose_starts
from compartmental.fitting.priors.joint import JointPrior
from compartmental.fitting.unknowns import Unknown, first_guess
from compartmental.fitting.work import Work

_SEARCH_RADIUS = 1000.0
"""The half-width of the box in which a mode is sought. The prior has a width near 1."""
_INSIDE = 1e-4
"""A guess on a bound is moved inside by this share of the distance to the prior's median."""


class FitTarget(Objective):
    """Implements `plugin.Target`, which documents the public members.

    It is also the `Objective` of a search for the posterior mode.

    Attributes:
        prior: The joint prior, which also transforms points to values.
        work: Runs the tasks of the bundled methods. It stays in this process.
        warnings: What the method has reported so far.
    """

    def __init__(
        self, likelihood: Likelihood, unknowns: Sequence[Unknown], work: Work | None = None
    ) -> None:
        self.likelihood = likelihood
        self.unknowns = unknowns
        self.keys = tuple(each.key for each in unknowns)
        self.prior = JointPrior(unknowns)
        self.scales = np.ones(len(unknowns))
        self.low = -_SEARCH_RADIUS * self.scales
        self.high = _SEARCH_RADIUS * self.scales
        self.work = work or Work()
        self.warnings: list[FitWarning] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return FitTarget, (self.likelihood, self.unknowns)

    @property
    def names(self) -> tuple[str, ...]:
        return self.keys

    @property
    def is_noisy(self) -> bool:
        return self.likelihood.is_noisy

    @property
    def has_gradient(self) -> bool:
        return False

    def values(self, points: Array) -> Array:
        return self.prior.evaluate(points)[0]

    def points(self, values: Array) -> Array:
        return self.prior.points(values)

    def log_prior(self, points: Array) -> Array:
        return self.prior.evaluate(points)[1]

    def log_density(self, points: Array) -> Array:
        return self.log_posterior(*self.prior.evaluate(np.atleast_2d(points)))

    def log_posterior(self, values: Array, log_prior: Array) -> Array:
        """Add the log-likelihood of each row. The model is not run where `log_prior` is -inf."""
        logs = np.array(log_prior)
        if (possible := logs > -np.inf).any():
            logs[possible] += self.likelihood.terms(self.keys, values[possible]).logs.sum(axis=1)
        return logs

    def log_likelihood(self, points: Array) -> Array:
        values, log_prior = self.prior.evaluate(np.atleast_2d(points))
        return self.log_posterior(values, np.where(log_prior > -np.inf, 0.0, -np.inf))

    def __call__(self, points: Array) -> Array:
        return -self.log_density(points)

    def gradient(self, points: Array) -> tuple[Array, Array]:
        raise CompartmentalError("this fit has no gradient", "Test `has_gradient` first.")

    def draw_prior(self, count: int, seed: int) -> Array:
        shares = np.random.default_rng(seed).random((count, len(self.keys)))
        return self.points(self.prior.quantiles(shares))

    def starts(self, count: int, seed: int) -> Array:
        return choose_starts(self, count, seed)

    def candidates(self, first_shares: Array, second_shares: Array) -> Array:
        """The guess, points spread evenly in ratio between finite bounds, and draws of the prior.

        Walks are constant in all of them, and random effects are at their medians.
        """
        is_dependent = np.array([bool(each.parents) for each in self.unknowns])
        medians = np.full(len(self.keys), 0.5)
        guess = {}
        in_ratio = {}
        for axis, median in enumerate(self.prior.quantiles(medians).tolist()):
            each = self.unknowns[axis]
            if each.parents and each.guess is None:
                continue
            value = first_guess(self.likelihood.model, each)
            is_inside = each.low < value < each.high
            guess[each.key] = value if is_inside else value + _INSIDE * (median - value)
            if math.isfinite(each.high - each.low) and not each.parents:
                unit = search_unit(each.low, each.high)
                low, high = np.arcsinh(np.array([each.low, each.high]) / unit)
                in_ratio[each.key] = unit * np.sinh(low + first_shares[:, axis] * (high - low))
        values = [
            self.prior.quantiles(medians, guess),
            self.prior.quantiles(np.where(is_dependent, 0.5, first_shares), in_ratio),
            self.prior.quantiles(np.where(is_dependent, 0.5, second_shares)),
        ]
        return np.clip(self.points(np.vstack(values)), self.low, self.high)

    def warn(self, kind: str, message: str, remedy: str = "", name: str = "") -> None:
        place = next((each.place for each in self.unknowns if each.key == name), None)
        self.warnings.append(FitWarning(kind, name, Problem(message, remedy, place)))
