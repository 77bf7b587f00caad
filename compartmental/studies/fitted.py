"""What a study takes from a fit besides plain draws: its walks, its fitted past and its data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmental.expressions.evaluation import Array, evaluate
from compartmental.expressions.parser import parse
from compartmental.expressions.printer import text
from compartmental.expressions.tree import Ref, map_refs
from compartmental.spec.model import Model
from compartmental.spec.table_cells import cell_key
from compartmental.times import time_tolerance

if TYPE_CHECKING:
    from xarray import Dataset


@dataclass(frozen=True)
class FittedWalk:
    """A random walk that a fit estimated. The last three fields are formulas of its unknowns."""

    target: str
    """The parameter, with any stratum."""
    start: float
    every: float
    scale: str
    sd: str
    persistence: str
    mean: str | None

    def keys(self, until: float) -> dict[str, float]:
        """The key and the time of each step that begins before `until`."""
        count = max(1, math.ceil((until - time_tolerance(until) - self.start) / self.every))
        times = (self.start + number * self.every for number in range(count))
        return {cell_key(self.target, time): time for time in times}

    def continued(
        self, draws: Mapping[str, Array], until: float, random: np.random.Generator
    ) -> dict[str, Array]:
        """Each step before `until`, by draw. Those that `draws` lacks are drawn from the walk."""
        from scipy.special import expit, logit

        scales: dict[str, Any] = {"log": (np.log, np.exp), "logit": (logit, expit)}
        forward, back = scales.get(self.scale, (np.positive, np.positive))
        sd = _value_of(self.sd, draws)
        persistence, mean = np.ones(1), np.zeros(1)
        if self.mean is not None:
            persistence = _value_of(self.persistence, draws)
            mean = forward(_value_of(self.mean, draws))
        first, *later = self.keys(until)
        steps = {first: (last := draws[first])}
        for key in later:
            if key in draws:
                last = draws[key]
            else:
                expected = mean + persistence * (forward(last) - mean)
                last = back(expected + sd * random.standard_normal(len(last)))
            steps[key] = last
        return steps


def _value_of(formula: str, draws: Mapping[str, Array]) -> Array:
    """A formula in which each name, with any stratum, is a column of the draws."""
    columns = map_refs(parse(formula, lambda offset: None), lambda ref: Ref(text(ref)))
    return evaluate(columns, (), lambda ref: draws[ref.name])


@dataclass(frozen=True)
class FittedPast:
    """How each draw of a fit reached the last observation."""

    time: float
    model: Model
    """The model that was fitted."""
    backend: str
    options: dict[str, Any]
    """With `backend`, how the past is solved again if there are no `histories`."""
    values: Mapping[str, Array]
    """The unknowns of the model, by draw."""
    histories: Dataset | None
    """For a stochastic fit, a result whose runs are the filtered paths of the draws."""
    digest: str
    """It changes whenever the fit's record or histories do."""
    counts_in_peak: bool = True
    """Whether the epidemic quantities of a continued run include its past."""

    def only(self, draws: Array) -> FittedPast:
        histories = None if self.histories is None else self.histories.isel(run=draws)
        values = {key: each[draws] for key, each in self.values.items()}
        return replace(self, values=values, histories=histories)


@dataclass(frozen=True)
class FittedSample:
    draws: Mapping[str, Array]
    """Every unknown of the fit, by row."""
    walks: tuple[FittedWalk, ...]
    until: float
    """The latest horizon of the study, up to which the walks go on."""
    past: FittedPast | None
    """With `resume: true`, the past of each row."""
    data: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    """The times and values of each observed series and stratum, as in `cases[old]`."""

    def steps(self, rows: Array, seed: int) -> dict[str, Array]:
        """The value of each step of each walk in these rows."""
        draws = {key: each[rows] for key, each in self.draws.items()}
        steps: dict[str, Array] = {}
        for number, walk in enumerate(self.walks):
            steps |= walk.continued(draws, self.until, np.random.default_rng([seed, 1, number]))
        return steps
