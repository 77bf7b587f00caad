"""The final sizes of many independent outbreaks, under their exact distribution."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from compartmental.compiler.network import compile_with
from compartmental.errors import CompartmentalError, Place
from compartmental.expressions.evaluation import Array
from compartmental.fitting.likelihoods.base import Likelihood, Panel, Terms
from compartmental.plugin.options import Options
from compartmental.spec.model import Model
from compartmental.times import Calendar
from compartmental.workflow.cases import CaseSolver


@dataclass(frozen=True)
class SizeGroup:
    """The rows that share their settings, such as the households of one size."""

    settings: dict[str, float]
    sizes: Array
    counts: Array
    places: list[Place]


@dataclass
class SizesLikelihood(Likelihood):
    model: Model
    solver: CaseSolver
    groups: list[SizeGroup]
    at_least: int
    options: Options
    axis: str = "size"
    calendar: Calendar | None = None
    until: float = 0.0
    count: int = field(init=False)
    places: list[Place] = field(init=False)

    def __post_init__(self) -> None:
        self.places = [place for group in self.groups for place in group.places]
        self.count = int(sum(group.counts.sum() for group in self.groups))

    def terms(self, keys: Sequence[str], points: Array) -> Terms:
        terms = Terms(np.empty((len(points), len(self.places))))
        for row, point in enumerate(points.tolist()):
            values = dict(zip(keys, point, strict=True))
            try:
                terms.logs[row] = np.concatenate([self._logs(g, values) for g in self.groups])
            except CompartmentalError as error:
                terms.fail(row, error)
        return terms

    def _logs(self, group: SizeGroup, values: Mapping[str, float]) -> Array:
        by_size = np.append(self._probabilities(group, values), 0)
        with np.errstate(divide="ignore"):
            return group.counts * np.log(by_size[np.minimum(group.sizes, len(by_size) - 1)])

    def _probabilities(self, group: SizeGroup, values: Mapping[str, float]) -> Array:
        """The probability of each size from 0, given that the outbreak is seen."""
        network = compile_with(self.model, {**values, **group.settings})
        self.solver.registry.require_support(self.solver.backend, network)
        result = self.solver.backend.run(network, self.options)
        by_size = np.bincount(result["size"].values.astype(int), result["probability"].values)
        if self.at_least:
            by_size[: self.at_least] = 0
            # Both parts are sums of positive terms, so a rare outbreak loses no digits.
            by_size = by_size / max(by_size.sum() + float(result.get("lost_mass", 0)), 1e-300)
        return by_size

    def why_impossible(self, values: Mapping[str, float], column: int) -> str:
        size = np.concatenate([group.sizes for group in self.groups])[column]
        return f"no outbreak has the size {size}"

    def predict(self, values: Mapping[str, float], level: float) -> list[Panel]:
        from scipy import stats

        panels = []
        for group in self.groups:
            by_size = self._probabilities(group, values)
            total = int(group.counts.sum())
            last = max(group.sizes.max(), np.flatnonzero(by_size * total > 1e-3).max(initial=0))
            sizes = np.arange(min(np.flatnonzero(by_size)[0], group.sizes.min()), last + 1)
            observed = np.bincount(group.sizes, group.counts, last + 1)[sizes]
            probabilities = np.minimum(by_size[sizes], 1)
            low, high = stats.binom.interval(level, total, probabilities)
            name = ", ".join(f"{k} = {v:g}" for k, v in group.settings.items()) or "all outbreaks"
            panels.append(
                Panel(name, sizes, observed, total * probabilities, low, high, "outbreaks")
            )
        return panels
