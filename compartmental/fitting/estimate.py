"""The summary of a method's result, from which a fit's tables, plots and files are made."""

from __future__ import annotations

from collections.abc import Mapping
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


@dataclass(frozen=True)
class Draws:
    keys: tuple[str, ...]
    values: Array
    """By chain, draw and unknown."""
    diagnostics: Diagnostics | None = None
    """None if the draws are independent."""
    sample_stats: Mapping[str, Array] = field(default_factory=dict)
    """The sampler's own statistics, by chain and draw."""

    @property
    def rows(self) -> Array:
        """One row for each draw, chain after chain."""
        return self.values.reshape(-1, len(self.keys))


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

    @property
    def aic(self) -> float:
        return 2 * (len(self.values) - self.log_likelihood)
