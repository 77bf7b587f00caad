"""The summary of a method's result, from which a fit's tables, plots and files are made."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from compartmental.errors import Problem
from compartmental.expressions.evaluation import Array


@dataclass(frozen=True)
class FitWarning:
    kind: str
    """A label such as `not-converged`. The manual lists those of the bundled methods."""
    name: str
    """The unknown that it is about; empty if it is about the whole fit."""
    problem: Problem


@dataclass(frozen=True)
class Diagnostics:
    """The convergence diagnostics of Markov chains, each with one entry for each unknown."""

    r_hat: Array
    ess: Array
    """The bulk effective sample size."""
    ess_tail: Array

    def by_name(self, keys: Sequence[str]) -> dict[str, dict[str, float]]:
        """Each diagnostic by the key of its unknown."""
        return {k: dict(zip(keys, v.tolist(), strict=True)) for k, v in vars(self).items()}


@dataclass(frozen=True)
class Draws:
    keys: tuple[str, ...]
    values: Array
    """By chain, draw and unknown."""
    diagnostics: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """`Diagnostics.by_name`, for the unknowns that Markov chains sampled."""
    sample_stats: Mapping[str, Array] = field(default_factory=dict)
    """The sampler's own statistics, by chain and draw."""

    @property
    def rows(self) -> Array:
        """One row for each draw, chain after chain."""
        return self.values.reshape(-1, len(self.keys))

    def columns(self, keys: Sequence[str]) -> Array:
        """The draws of some unknowns, by chain, draw and key."""
        numbers = {key: number for number, key in enumerate(self.keys)}
        return self.values[..., [numbers[key] for key in keys]]


@dataclass
class Estimate:
    values: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    log_likelihood: float
    warnings: list[FitWarning] = field(default_factory=list)
    record: dict[str, Any] = field(default_factory=dict)
    """What the method adds to fit.json."""
    profiles: list[tuple[str, float, float]] = field(default_factory=list)
    """An unknown, a value of it, and the highest log-likelihood with that value."""
    draws: Draws | None = None
    is_prior: bool = False
    """Whether the draws ignore the data, so that predictions must ignore them too."""
    forecast_keys: frozenset[str] = frozenset()
    """The steps of walks after the data. They are drawn for the forecast, and are no estimates."""

    @property
    def estimates(self) -> dict[str, float]:
        """`values`, without the `forecast_keys`."""
        return {key: each for key, each in self.values.items() if key not in self.forecast_keys}

    @property
    def estimated_intervals(self) -> dict[str, tuple[float, float]]:
        return {key: each for key, each in self.intervals.items() if key not in self.forecast_keys}

    @property
    def aic(self) -> float:
        return 2 * (len(self.estimates) - self.log_likelihood)
