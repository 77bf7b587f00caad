"""What every likelihood offers."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any, ClassVar, Protocol, cast

import numpy as np

from compartmental.compiler.phases.instructions import NoGradient as NoGradient
from compartmental.errors import CompartmentalError, Place
from compartmental.expressions.evaluation import Array
from compartmental.fitting.priors.hidden_steps import HiddenSteps
from compartmental.spec.model import Model
from compartmental.times import Calendar
from compartmental.workflow.cases import CaseSolver


@dataclass
class Terms:
    """The log-probability of each observation (columns) at each point (rows)."""

    logs: Array
    failures: dict[int, CompartmentalError] = field(default_factory=dict)
    """Why the model could not be run at a point. Its row is then -inf."""

    def fail(self, row: int, error: CompartmentalError) -> None:
        self.logs[row], self.failures[row] = -np.inf, error


@dataclass(frozen=True)
class Panel:
    """One set of observations beside what the fitted model expects of it."""

    name: str
    x: Array
    observed: Array
    """NaN where there is no observation."""
    expected: Array
    low: Array
    high: Array
    label: str
    """What is counted."""


class Gradient(Protocol):
    """A log-likelihood as a differentiable function of some keys. It can be pickled."""

    def __call__(self, values: Array) -> tuple[float, Array]:
        """The log-likelihood and its gradient; -inf and zeros where the model cannot be run."""

    def native(self) -> tuple[int, Any]:
        """The address of the same function as native code, and a new workspace for one thread.

        A kernel runs it as `call(address, values, out, record_address(workspace), 0)`. `out` gets
        the gradient and then the log-likelihood. `workspace.exhausted[0]` counts the points that
        were refused because the model was too stiff there.
        """


class Likelihood:
    """Data, and how a model gives rise to them.

    Other code uses only these members, and never tests which subclass it has.
    """

    is_noisy: ClassVar[bool] = False
    """Whether `terms` is a Monte Carlo estimate. The object is then also a `NoisyLikelihood`."""
    has_hidden_state: ClassVar[bool] = False
    """Whether the state is random and only partly observed."""
    is_batched: ClassVar[bool] = False
    """Whether `terms` costs much less for each point when it is given many points."""

    model: Model
    solver: CaseSolver
    axis: str
    """What `Panel.x` is: `time` or `size`."""
    count: int
    """The number of observations."""
    places: list[Place]
    """Where each column of `Terms.logs` comes from."""
    until: float
    """The model's time at the last observation; 0 if the data have no times."""
    calendar: Calendar | None
    """Relates times to dates, if the model or the data have a `start`."""

    def terms(self, keys: Sequence[str], points: Array) -> Terms:
        """Evaluate the likelihood. Each row of `points` holds a value for each of `keys`."""
        raise NotImplementedError

    def differentiate(self, keys: Sequence[str]) -> Gradient:
        """Compile the log-likelihood with its gradient by these keys.

        Raises:
            NoGradient: If there is none. Its message completes "There is no gradient: ...".
        """
        raise NoGradient(f"the likelihood from the backend '{self.solver.backend.name}' has none")

    def why_impossible(self, values: Mapping[str, float], column: int) -> str:
        """The reason why a column of `Terms.logs` is -inf at a point."""
        raise NotImplementedError

    def predict(self, values: Mapping[str, float], level: float) -> list[Panel]:
        """The data beside their expected values, with a band of probability `level`."""
        raise NotImplementedError

    @property
    def method_note(self) -> str:
        """How the likelihood is computed, if the name of the backend does not say enough."""
        return ""

    def dates_covered(self, start: date) -> str:
        """A clause that says which dates the first and last rows of incidence cover, if any."""
        return ""

    def outbreak_size(self, values: Mapping[str, float]) -> float:
        """The number of cases whose randomness this likelihood ignores; 0 if it ignores none."""
        return 0.0

    def check_estimate(self, values: Mapping[str, float]) -> None:
        """Warn if the description of the data makes no sense at the estimates."""

    @property
    def time_step(self) -> float | None:
        """The fixed time step of the backend, if it has one."""
        return None

    def with_models(self, change: Callable[[Model], Model]) -> Likelihood:
        """A copy whose models have other rows in their tables, as `change` gives them."""
        raise NotImplementedError

    def with_time_step(self, step: float) -> Likelihood:
        """A copy with another `time_step`."""
        raise NotImplementedError


class NoisyLikelihood(Protocol):
    """The further members of a likelihood that `is_noisy`, such as a particle filter."""

    count: int
    particles: int
    threads: int | None
    """The number of cores that it may use; None for all."""
    watched: Model
    """The model that the particles run."""
    hidden_steps: HiddenSteps | None
    """The steps of random walks that each particle draws for itself."""

    @property
    def is_whole(self) -> bool:
        """Whether initial counts are rounded to integers."""

    @property
    def takes_compact_frames(self) -> bool:
        """Whether particles may leave out the model's large constants."""

    @property
    def n_weighings(self) -> int:
        """The number of times at which the particles are weighed."""

    def with_particles(self, particles: int) -> Likelihood:
        """A copy with another number of particles."""

    def with_hidden_steps(self, steps: HiddenSteps | None) -> Likelihood:
        """A copy with other `hidden_steps`."""

    def final_steps(self, values: Mapping[str, float]) -> Array:
        """The hidden steps of each particle at the end of the filter that `terms` runs."""

    def repeats(self, values: Mapping[str, float], count: int, first: int = 1) -> Array:
        """`count` independent estimates of the log-likelihood. `first` picks the random numbers."""

    def can_walk(self, keys: Sequence[str]) -> bool:
        """Whether each particle can have its own value of these unknowns."""

    def walk(self, walk: Any, seed: int) -> None:
        """Run one pass of iterated filtering."""


def as_noisy(likelihood: Likelihood) -> NoisyLikelihood:
    """The same object, with the type that its `is_noisy` promises."""
    assert likelihood.is_noisy
    return cast(NoisyLikelihood, likelihood)


def why_impossible(likelihood: Likelihood, values: Mapping[str, float], column: int) -> str:
    """The reason with its point, to end a sentence."""
    point = ", ".join(f"{key} = {value:.4g}" for key, value in values.items())
    return f": at {point}, {likelihood.why_impossible(values, column)}"
