"""One outbreak whose whole state is seen at several times, under the exact Markov chain."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmental.compiler.network import compile_model, compile_with
from compartmental.errors import CompartmentalError, Place, warn
from compartmental.expressions.evaluation import Array
from compartmental.fitting.likelihoods.base import Likelihood, Panel, Terms
from compartmental.running import Job
from compartmental.spec.model import Model, with_trial_values
from compartmental.times import Calendar
from compartmental.workflow.cases import CaseSolver

if TYPE_CHECKING:
    from xarray import Dataset

_CURVE_POINTS = 60


@dataclass
class StatesLikelihood(Likelihood):
    model: Model
    """It starts from the first state."""
    solver: CaseSolver
    calendar: Calendar | None
    times: Array
    states: Array
    places: list[Place]
    options: Any
    axis: str = "time"
    count: int = field(init=False)
    until: float = field(init=False)

    def __post_init__(self) -> None:
        self.count = len(self.places)
        self.until = float(self.times[-1] - self.times[0])

    def terms(self, keys: Sequence[str], points: Array) -> Terms:
        terms = Terms(np.empty((len(points), self.count)))
        transition = self.solver.backend.transition
        assert transition is not None
        spans = np.column_stack([self.times[:-1], self.times[1:]]) - self.times[0]
        for row, point in enumerate(points.tolist()):
            try:
                network = compile_with(self.model, dict(zip(keys, point, strict=True)))
                probabilities = transition(
                    network, self.states[:-1], self.states[1:], spans, self.options
                )
            except CompartmentalError as error:
                terms.fail(row, error)
                continue
            with np.errstate(divide="ignore"):
                terms.logs[row] = np.log(np.maximum(probabilities, 0))
        return terms

    def why_impossible(self, values: Mapping[str, float], column: int) -> str:
        before, after = map(
            compile_model(self.model).labels.describe, self.states[column : column + 2]
        )
        return f"no reactions lead from {before} to {after} in that time"

    def predict(self, values: Mapping[str, float], level: float) -> list[Panel]:
        """The distribution of each compartment over time, from the first state alone."""
        parts = -(-_CURVE_POINTS // self.count)
        steps = np.arange(self.count * parts + 1) / parts
        times = np.interp(steps, np.arange(len(self.times)), self.times)
        job = self.solver.job(with_trial_values(self.model, values), times=times - self.times[0])
        result = _forecast(job)
        labels = job.network.labels
        panels = []
        seen = np.full((len(times), job.network.n_states), np.nan)
        seen[::parts] = self.states
        for name, states in labels.by_compartment(np.arange(job.network.n_states)).items():
            for index, state in np.ndenumerate(states):
                band = np.full((3, len(times)), np.nan)
                if result is not None and f"{name}_law" in result:
                    band = _band(result, name, index, level)
                mean, low, high = band
                title = labels.state(int(state))
                panels.append(Panel(title, times, seen[:, state], mean, low, high, "count"))
        return panels


def _forecast(job: Job) -> Dataset | None:
    """Run the whole outbreak, or warn if it has too many states: the fit needs far fewer."""
    try:
        return job.run()
    except CompartmentalError as error:
        problem = error.problems[0]
        warn(f"the plot shows the data alone, since {problem.message}", problem.remedy)
        return None


def _band(result: Dataset, name: str, index: tuple[int, ...], level: float) -> Array:
    """The mean and the two ends of the central interval, by time."""
    stratum: Any = (slice(None), *index)
    below = result[f"{name}_law"].values[stratum].cumsum(axis=1)
    counts = result[f"{name}_count"].values
    low, high = ((below >= share).argmax(axis=1) for share in ((1 - level) / 2, (1 + level) / 2))
    return np.array([result[f"{name}_mean"].values[stratum], counts[low], counts[high]])
