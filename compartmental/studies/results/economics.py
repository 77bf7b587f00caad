"""Cost-effectiveness: ICERs, dominance, net benefit, and the value of information."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from compartmental.expressions.evaluation import Array

_SAME = 1e-9
"""Costs, effects or benefits that differ by less than this fraction count as equal."""


@dataclass
class CostEffectiveness:
    """The scenarios compared on one backend, at one position in the sweep.

    Attributes:
        costs, effects: By scenario and draw, for the draws that have a value in every scenario.
        threshold: What one unit of effect is worth, if the study says.
        dominance: For each scenario, "strong", "extended", or "" if it is on the frontier.
        icer: For a scenario on the frontier, its extra cost for each extra unit of effect over
            the one before it. NaN for the cheapest and for dominated scenarios.
        frontier: The scenarios that are not dominated, from the cheapest up.
    """

    costs: Array
    effects: Array
    threshold: float | None

    def __post_init__(self) -> None:
        self.cost = self.costs.mean(axis=1)
        self.effect = self.effects.mean(axis=1)
        self.dominance = np.full(len(self.cost), "", object)
        self.icer = np.full(len(self.cost), np.nan)
        self.frontier: list[int] = []
        self._find_frontier()

    def _find_frontier(self) -> None:
        cost, effect = _merged_ties(self.cost), _merged_ties(self.effect)
        frontier = self.frontier

        def ratio(cheaper: int, dearer: int) -> float:
            return float((cost[dearer] - cost[cheaper]) / (effect[dearer] - effect[cheaper]))

        for scenario in np.lexsort((-effect, cost)).tolist():
            if frontier and effect[scenario] <= effect[frontier[-1]]:
                self.dominance[scenario] = "strong"
                continue
            # The last one is dominated by extension if a mixture of its neighbours does better.
            while len(frontier) > 1:
                if ratio(*frontier[-2:]) <= ratio(frontier[-1], scenario) * (1 + _SAME):
                    break
                self.dominance[frontier.pop()] = "extended"
            frontier.append(scenario)
        for cheaper, dearer in pairwise(frontier):
            self.icer[dearer] = ratio(cheaper, dearer)

    @property
    def net_benefit(self) -> Array:
        """By scenario: the threshold times the effect, less the cost."""
        return np.asarray(self._threshold * self.effect - self.cost)

    @property
    def best(self) -> int:
        """The scenario with the highest net benefit. Of two that tie, the cheaper."""
        return max(self.frontier, key=lambda scenario: self.net_benefit[scenario])

    def probability_best(self, threshold: float | None = None) -> Array:
        """By scenario: the fraction of draws where its net benefit is highest. Ties are split."""
        benefits = self._benefits(threshold)
        is_best = benefits >= benefits.max(axis=0) - _SAME * np.abs(benefits).max(axis=0)
        with np.errstate(invalid="ignore"):
            return np.asarray((is_best / is_best.sum(axis=0)).mean(axis=1))

    def evpi(self, threshold: float | None = None) -> float:
        """The expected value of perfect information: the gain from choosing anew in each draw."""
        benefits = self._benefits(threshold)
        return float((benefits.max(axis=0) - benefits).mean(axis=1).min())

    @property
    def _threshold(self) -> float:
        return np.nan if self.threshold is None else self.threshold

    def _benefits(self, threshold: float | None) -> Array:
        worth = self._threshold if threshold is None else threshold
        return np.asarray(worth * self.effects - self.costs)


def compare_costs(
    costs: Array, effects: Array, threshold: float | None
) -> CostEffectiveness | None:
    """Compare outcomes by scenario and draw. None if no draw has a value in every scenario."""
    valid = np.isfinite(costs).all(axis=0) & np.isfinite(effects).all(axis=0)
    return CostEffectiveness(costs[:, valid], effects[:, valid], threshold) if valid.any() else None


def _merged_ties(values: Array) -> Array:
    """The values, with each that is a rounding error above another replaced by that one."""
    merged = values.copy()
    for lower, higher in pairwise(np.argsort(values)):
        if merged[higher] - merged[lower] <= _SAME * abs(merged[higher]):
            merged[higher] = merged[lower]
    return merged
