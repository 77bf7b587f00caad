"""The target of every method of inference: a likelihood and a prior over unconstrained points."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmental.errors import CompartmentalError, Problem
from compartmental.expressions.evaluation import Array
from compartmental.fitting.estimate import FitWarning
from compartmental.fitting.likelihoods.base import Gradient, Likelihood, NoGradient
from compartmental.fitting.objective import Objective, search_unit
from compartmental.fitting.priors.joint import JointPrior
from compartmental.fitting.starts import choose_starts
from compartmental.fitting.unknowns import Unknown, first_guess
from compartmental.fitting.work import Work

if TYPE_CHECKING:
    from compartmental.fitting.density import NativeDensity, TracedPrior

_SEARCH_RADIUS = 1000.0
"""The half-width of the box in which a mode is sought. The prior has a width near 1."""
_GRADIENT_CHECKS = 10
_SAME_LOG_LIKELIHOOD = 0.05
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
        return not self.why_no_gradient

    @cached_property
    def why_no_gradient(self) -> str:
        """A clause that says why there is no gradient; empty if there is one."""
        try:
            self.density  # noqa: B018 (compiles it)
        except NoGradient as reason:
            return str(reason)
        return ""

    @cached_property
    def traced_prior(self) -> TracedPrior:
        from compartmental.fitting.density import TracedPrior

        return TracedPrior(self.prior)

    @cached_property
    def density(self) -> NativeDensity:
        """The native log-density and gradient. Raises `NoGradient` if there is none."""
        from compartmental.fitting.density import NativeDensity

        return NativeDensity(self.likelihood_gradient, self.traced_prior)

    @cached_property
    def likelihood_gradient(self) -> Gradient:
        return self.likelihood.differentiate(self.keys)

    @cached_property
    def hyperparameters(self) -> list[int]:
        """The axes of the unknowns that other priors read, apart from the steps of walks.

        A search for the mode must hold them, since the joint density is unbounded as a standard
        deviation falls to zero.
        """
        read = {key for each in self.unknowns for key in each.parents}
        return [k for k, each in enumerate(self.unknowns) if each.key in read and not each.walk]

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
        if self.why_no_gradient:
            raise CompartmentalError(f"there is no gradient: {self.why_no_gradient}")
        return self.density(points)

    def check_gradient(self, values: Array) -> None:
        """Warn if the differentiated likelihood differs from the backend's own at these values."""
        values = values[:: -(-len(values) // _GRADIENT_CHECKS)]
        differentiated = np.array([self.likelihood_gradient(row)[0] for row in values])
        own = self.likelihood.terms(self.keys, values).logs.sum(axis=1)
        with np.errstate(invalid="ignore"):
            difference = np.where(own == differentiated, 0, np.abs(own - differentiated)).max()
        if difference > _SAME_LOG_LIKELIHOOD:
            message = (
                "the solver that gives the gradient disagrees with the backend: their "
                f"log-likelihoods differ by {difference:.2g}"
            )
            self.warn("solvers-disagree", message, "Tighten the tolerances under `options`.")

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
            if each.is_bounded and not each.parents:
                unit = search_unit(each.low, each.high)
                low, high = np.arcsinh(np.array([each.low, each.high]) / unit)
                in_ratio[each.key] = unit * np.sinh(low + first_shares[:, axis] * (high - low))
        values = [
            self.prior.quantiles(medians, guess),
            self.prior.quantiles(np.where(is_dependent, 0.5, first_shares), in_ratio),
            self.prior.quantiles(np.where(is_dependent, 0.5, second_shares)),
        ]
        points = np.clip(self.points(np.vstack(values)), self.low, self.high)
        if not self.hyperparameters or self.is_noisy:
            return points
        # Searches hold the hyperparameters, and can be compared only if those are the same in all.
        common = points.copy()
        common[:, self.hyperparameters] = self._typical_point()[self.hyperparameters]
        return common if np.isfinite(self(common)).any() else points

    def _typical_point(self) -> Array:
        """The point at the guess of each unknown that has one, and otherwise at prior medians."""
        guesses = {each.key: each.guess for each in self.unknowns if each.guess is not None}
        values = self.prior.quantiles(np.full(len(self.keys), 0.5), guesses)
        return self.points(values).clip(-10, 10)

    def warn(self, kind: str, message: str, remedy: str = "", name: str = "") -> None:
        place = next((each.place for each in self.unknowns if each.key == name), None)
        self.warnings.append(FitWarning(kind, name, Problem(message, remedy, place)))
