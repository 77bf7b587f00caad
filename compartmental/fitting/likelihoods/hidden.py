"""What the particle filter and the forward algorithm share: many possible states, seen in part."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from compartmental.compiler.network import Network, compile_model, compile_with
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Expr, refs
from compartmental.fitting.likelihoods.base import Terms
from compartmental.fitting.likelihoods.series import (
    ObservedSeries,
    RowKind,
    SeriesLikelihood,
    SimulatedRows,
    reads_unknowns,
)
from compartmental.progress import progress
from compartmental.spec.model import definition_of
from compartmental.workflow.series.formulas import Dependence, dependence
from compartmental.workflow.series.observation import (
    Observation,
    RowDistribution,
    cumulative_incidence,
)
from compartmental.workflow.series.recorded import RecordedPaths

_CHANNELS_AT_ONCE = 512

ValueLookup = Callable[[str, int], Array]
"""Gives a variable, or a compartment's total, at a position of the grid: by state and stratum."""


@dataclass(frozen=True)
class ObservedRow:
    """One row of a series."""

    number: int
    """The position of its series among those of the likelihood."""
    series: ObservedSeries
    observation: Observation
    index: int
    column: int
    """Its position in `Terms.logs`."""

    @cached_property
    def observed(self) -> float:
        return float(self.series.observed[self.index])

    @cached_property
    def is_forecast(self) -> bool:
        return bool(self.series.kinds[self.index] >= RowKind.FORECAST)

    @cached_property
    def cells(self) -> slice:
        return self.observation.cells_of(self.index)

    @cached_property
    def read_at(self) -> list[int]:
        """The positions in the grid at which its formulas are read: one, or one for each cell."""
        steps = self.observation.read_at[self.cells].tolist()
        return list(steps if len(set(steps)) > 1 else steps[:1])

    @cached_property
    def rate_variable(self) -> str:
        """The variable that has the initial rate, if this row reaches back before time 0."""
        history = self.observation.history
        number = self.series.signal.formulas_by_cell.initial_rate
        if history is None or number is None or not (history[self.cells] > 1e-12).any():
            return ""
        return self.series.variables[number]

    def distribution(self, lookup: ValueLookup, counts: Array | None) -> RowDistribution:
        """Its distribution in each state. `counts` is its incidence by cell and state."""
        variables = self.series.variables
        stratum = self.series.stratum
        steps = self.read_at

        def recorded(number: int) -> Array:
            if len(steps) == 1:
                return lookup(variables[number], steps[0])[None, :, stratum]
            return np.array([lookup(variables[number], step)[:, stratum] for step in steps])

        rate = lookup(self.rate_variable, 0)[:, stratum] if self.rate_variable else np.zeros(1)
        return self.observation.distribution(recorded, counts, rate, self.index)

    def log_density(self, distribution: RowDistribution) -> Array:
        expected, parameters = distribution
        return np.ravel(self.series.noise.log_density(self.observed, expected, **parameters))


@dataclass
class DataPass:
    """The result of one pass through the data."""

    logs: Array
    """The log-probability of each row, given those before. Rows weighed together share an entry."""
    reason: str = ""
    """Why a row was impossible, if one was."""
    samples: list[SimulatedRows] = field(default_factory=list)
    walks: Array | None = None
    """For a filter with hidden steps: those of each particle at the end."""

    def record_draws(
        self,
        row: ObservedRow,
        distribution: RowDistribution,
        picked: Array,
        random: np.random.Generator,
    ) -> None:
        """Store a row's distribution and a draw from it, for each of the picked states."""

        def pick(values: Array) -> Array:
            return values.ravel()[picked] if values.size > 1 else np.resize(values, len(picked))

        parameters = {name: pick(values) for name, values in distribution.parameters.items()}
        chosen = RowDistribution(pick(distribution.expected), parameters)
        samples = self.samples[row.number]
        samples.expected[:, row.index] = chosen.expected
        samples.seen[:, row.index] = row.series.draw(random, chosen)
        for name, values in parameters.items():
            if name not in samples.parameters:
                samples.parameters[name] = np.empty(samples.seen.shape)
            samples.parameters[name][:, row.index] = values


@dataclass
class HiddenLikelihood(SeriesLikelihood):
    has_hidden_state = True

    def __getstate__(self) -> dict[str, Any]:
        """Cached properties are left out, since some hold compiled code."""
        return {name: vars(self)[name] for name in ("grid", *(f.name for f in fields(self)))}

    def follow(self, values: Mapping[str, float], seed: int = 0, draws: int = 0) -> DataPass:
        """Go through the data once. Also draw each row `draws` times, before it is weighed."""
        raise NotImplementedError

    def terms(self, keys: Sequence[str], points: Array) -> Terms:
        terms = Terms(np.empty((len(points), self.count)))
        for row, point in enumerate(points.tolist()):
            try:
                terms.logs[row] = self.follow(dict(zip(keys, point, strict=True))).logs
            except CompartmentalError as error:
                terms.fail(row, error)
        return terms

    def why_impossible(self, values: Mapping[str, float], column: int) -> str:
        return self.follow(values).reason

    def simulate(
        self, keys: Sequence[str], points: Array, count: int, seed: int
    ) -> list[SimulatedRows]:
        passes = []
        with progress("predicting", len(points)) as report:
            for number, point in enumerate(points.tolist()):
                values = dict(zip(keys, point, strict=True))
                passes.append(self.follow(values, seed + number, count))
                report(len(passes))
        finished = [each.samples for each in passes if not each.reason]
        if not finished:
            remedy = "With a particle filter, raise `particles`."
            raise CompartmentalError(f"nothing can be predicted, since {passes[0].reason}", remedy)
        return [SimulatedRows.stacked(own) for own in zip(*finished, strict=True)]

    @cached_property
    def rows(self) -> list[ObservedRow]:
        """The rows of all the series, one series after another."""
        rows = []
        column = 0
        for number, (each, observation) in enumerate(
            zip(self.series, self.observations, strict=True)
        ):
            for index, observed in enumerate(each.observed):
                rows.append(ObservedRow(number, each, observation, index, column))
                column += not np.isnan(observed)
        return rows

    def channels(self, values: Mapping[str, float]) -> Array:
        """Series by channels: what one firing adds to the incidence."""
        if self.weighs_counts(values):
            return self._channel_weights(values)
        return self._fixed_channels

    def weighs_counts(self, keys: Collection[str]) -> bool:
        """Whether these unknowns change the weight with which a firing counts in any row."""
        if not self._weighted:
            return False
        definition = definition_of(self.watched)
        return any(reads_unknowns(formula, definition, keys) for formula in self._weighted)

    @cached_property
    def _weighted(self) -> set[Expr]:
        """The incidences, and the arguments of delays and stays, that read a parameter."""
        parameters = definition_of(self.watched).parameters
        counted = {each.signal.formula for each in self.series if each.signal.is_incidence}
        for each in self.series:
            for word, wait in each.signal.parametric_waits.items():
                counted.update(wait.arguments.values() if word != "truncation" else ())
        return {each for each in counted if any(ref.name in parameters for ref in refs(each))}

    @cached_property
    def _fixed_channels(self) -> Array:
        return self._channel_weights({})

    def _channel_weights(self, values: Mapping[str, float]) -> Array:
        network = compile_model(self.watched)
        cases = {key: np.array([value]) for key, value in values.items()}
        count = network.n_channels
        weights = np.zeros((len(self.series), count))
        for first in range(0, count, _CHANNELS_AT_ONCE):
            # Each "path" is a single firing of one channel.
            firings = np.eye(min(_CHANNELS_AT_ONCE, count - first), count, first)
            counts = network.labels.by_reaction(firings[:, None])
            paths = RecordedPaths(self.watched, np.zeros(1), counts, cases)
            signals = {id(each.signal): each.signal for each in self.series}
            added = {
                key: cumulative_incidence(signal, paths).reshape(len(firings), -1)
                for key, signal in signals.items()
                if signal.is_incidence
            }
            for own, each in zip(weights, self.series, strict=True):
                if each.signal.is_incidence:
                    own[first : first + len(firings)] = added[id(each.signal)][:, each.stratum]
        return weights

    @cached_property
    def dependences(self) -> dict[str, Dependence]:
        """For each name that the series read, why it can change during a run."""
        definition = definition_of(self.watched)
        formulas = {
            name: formula
            for each in self.series
            for name, formula in zip(each.variables, each.signal.formulas, strict=True)
        }
        return {name: dependence([formula], definition) for name, formula in formulas.items()}

    @cached_property
    def path_dependent(self) -> set[str]:
        """The names that the series read whose values may differ between paths."""
        return {name for name, why in self.dependences.items() if why & ~Dependence.TIME}

    @property
    def is_whole(self) -> bool:
        """Whether the backend counts individuals, so that initial counts are rounded."""
        return "fractions" not in self.solver.backend.supports

    @property
    def takes_compact_frames(self) -> bool:
        return self.is_noisy and self.solver.backend.compact_frames

    def start(self, values: Mapping[str, float]) -> tuple[Network, Array]:
        """The network and the first frame at a point."""
        network = compile_model(self.watched)
        compact = self.takes_compact_frames
        if all(map(network.can_vary, values)):
            return network, network.frames(values, whole=self.is_whole, compact=compact)[0]
        network = compile_with(self.watched, values)
        return network, network.frame(whole=self.is_whole, compact=compact)

    def common_values(self, network: Network, frame: Array) -> dict[str, Array]:
        """The names that are the same on every path: by time of the grid, and stratum."""
        names = self.dependences.keys() - self.path_dependent
        if not names:
            return {}
        times = self.grid if any(self.dependences[name] for name in names) else self.grid[:1]
        states = np.broadcast_to(frame[network.state_slots], (len(times), network.n_states))
        values = StateValues(network, times, states, frame[None])
        shape = (len(self.grid), 1)
        return {name: values[name] * np.ones(shape) for name in names}

    def new_pass(self, values: Mapping[str, float], draws: int) -> DataPass:
        shapes = [(draws, len(each.times)) for each in self.series] if draws else []
        points = np.tile(list(values.values()), (draws, 1))
        samples = [SimulatedRows(np.empty(shape), np.empty(shape), {}, points) for shape in shapes]
        return DataPass(np.zeros(self.count), samples=samples)


class StateValues(dict[str, Array]):
    """Variables and the totals of compartments, by state and stratum, computed when first read.

    `frames` has a row for each state, or one for all.
    """

    def __init__(self, network: Network, t: Array | float, states: Array, frames: Array) -> None:
        super().__init__()
        self._network = network
        self._time = t
        self._states = states
        self._frames = frames

    def __missing__(self, name: str) -> Array:
        network = self._network
        count = len(self._states)
        if name in definition_of(network.model).compartments:
            counts = network.labels.by_compartment(self._states)[name]
            self[name] = counts.reshape(count, -1).sum(axis=1, keepdims=True)
        else:
            variables = network.variables(self._states, self._time, self._frames, None)
            for each, values in network.labels.by_variable(variables).items():
                self[each] = values.reshape(count, -1)
        return self.get(name, np.empty(0))
