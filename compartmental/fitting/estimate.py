"""What a method of fitting finds."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

from compartmental.errors import Problem
from compartmental.expressions.evaluation import Array

WarningKind = Literal[
    "on-bound",
    "not-identifiable",
    "not-converged",
    "at-jump",
    "small-outbreak",
    "chains-disagree",
    "noisy-filter",
    "step-matters",
]


@dataclass(frozen=True)
class FitWarning:
    kind: WarningKind
    name: str
    """The unknown that it is about; empty if it is about the whole fit."""
    problem: Problem


@dataclass(frozen=True)
class Draws:
    keys: tuple[str, ...]
    values: Array
    """By chain, draw and unknown."""
    r_hat: dict[str, float]
    ess: dict[str, float]

    @property
    def rows(self) -> Array:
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
