"""What the particle filter and the forward algorithm share: many possible states, seen in part."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from compartmental.compiler.network import Network, compile_model, compile_with
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import refs
from compartmental.fitting.likelihoods.base import Terms
from compartmental.fitting.likelihoods.series import (
    Lookup,
    Observed,
    Sample,
    SeriesLikelihood,
)
from compartmental.progress import progress
from compartmental.spec.model import Model, definition_of
from compartmental.spec.order import followers
from compartmental.spec.rules import changing
from compartmental.workflow.series.delays import positions
from compartmental.workflow.series.recorded import RecordedPaths

_CHANNELS_AT_ONCE = 512


@dataclass(frozen=True)
class Row:
    """One row of a series."""

    number: int
    """That of the series."""
    series: Observed
    index: int
    column: int
    """Its place in `Terms.logs`."""

    @cached_property
    def observed(self) -> float:
        return float(self.series.observed[self.index])


@dataclass
class Pass:
    """What one pass through the data found."""

    logs: Array
    """The log-probability of each row, given those before. Rows of one time share one entry."""
    reason: str = ""
    """Why a row was impossible, if one was."""
    samples: list[Sample] = field(default_factory=list)


@dataclass
class HiddenLikelihood(SeriesLikelihood):
    has_hidden_state = True

    def __getstate__(self) -> dict[str, Any]:
        """Compiled code stays behind."""
        return {name: vars(self)[name] for name in ("grid", *(f.name for f in fields(self)))}

    def follow(self, values: Mapping[str, float], seed: int = 0, draws: int = 0) -> Pass:
        """Go through the data once. With `draws`, also draw each row so often before it is seen."""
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

    def simulate(self, keys: Sequence[str], points: Array, count: int, seed: int) -> list[Sample]:
        passes = []
        with progress("predicting", len(points)) as report:
            for number, point in enumerate(points.tolist()):
                passes.append(
                    self.follow(dict(zip(keys, point, strict=True)), seed + number, count)
                )
                report(len(passes))
        if not (sound := [each.samples for each in passes if not each.reason]):
            remedy = "With a particle filter, raise `particles`."
            raise CompartmentalError(f"nothing can be predicted, since {passes[0].reason}", remedy)
        return [
            (np.vstack([mean for mean, _ in own]), np.vstack([seen for _, seen in own]))
            for own in zip(*sound, strict=True)
        ]

    @cached_property
    def rows_at(self) -> list[list[Row]]:
        """The rows at each time of the grid."""
        rows: list[list[Row]] = [[] for _ in self.grid]
        column = 0
        for number, each in enumerate(self.series):
            for index, step in enumerate(positions(self.grid, each.times).tolist()):
                rows[step].append(Row(number, each, index, column))
                column += not np.isnan(each.observed[index])
        return rows

    def channels(self, values: Mapping[str, float]) -> Array:
        """Series by channels: what a firing adds to the incidence."""
        weighing = self.weighs_counts(values)
        return self._channel_weights(values) if weighing else self._fixed_channels

    def weighs_counts(self, keys: Iterable[str]) -> bool:
        """Whether an `incidence` multiplies a count by something that these unknowns change."""
        definition, names = definition_of(self.watched), {key.split("[")[0].strip() for key in keys}
        return bool(self._weights) and not self._weights.isdisjoint(
            {*names, *followers(definition, names)}
        )

    @cached_property
    def _weights(self) -> set[str]:
        counted = (each.signal.formula for each in self.series if each.signal.is_incidence)
        read = {ref.name for formula in counted for ref in refs(formula)}
        return read & definition_of(self.watched).parameters.keys()

    @cached_property
    def _fixed_channels(self) -> Array:
        return self._channel_weights({})

    def _channel_weights(self, values: Mapping[str, float]) -> Array:
        network, cases = compile_model(self.watched), {k: np.array([v]) for k, v in values.items()}
        weights = np.zeros((len(self.series), count := network.n_channels))
        for first in range(0, count, _CHANNELS_AT_ONCE):
            firings = np.eye(min(_CHANNELS_AT_ONCE, count - first), count, first)
            counts = network.labels.by_reaction(firings[:, None])
            paths = RecordedPaths(self.watched, np.zeros(1), counts, cases)
            for own, each in zip(weights, self.series, strict=True):
                if each.signal.is_incidence:
                    own[first : first + len(firings)] = each.counts(paths)[:, 0]
        return weights

    @cached_property
    def constant(self) -> set[str]:
        """Those of the names that the series read which stay the same throughout a run."""
        return {*_constant_variables(self.watched)} & {n for s in self.series for n in s.reads}

    @property
    def is_whole(self) -> bool:
        """Whether the backend counts individuals, so that initial counts are rounded."""
        return "fractions" not in self.solver.backend.supports

    def start(self, values: Mapping[str, float]) -> tuple[Network, Array]:
        """The network and the first frame at a point."""
        network = compile_model(self.watched)
        if all(map(network.can_vary, values)):
            return network, network.frames(values, whole=self.is_whole)[0]
        network = compile_with(self.watched, values)
        return network, network.frame(whole=self.is_whole)

    def constants(self, network: Network, frame: Array) -> dict[str, Array]:
        lookup = reader(network, 0.0, frame[None, network.state_slots], frame[None], {})
        return {name: lookup(name)[0] for name in self.constant}

    def new_pass(self, draws: int) -> Pass:
        shapes = [(draws, len(each.times)) for each in self.series] if draws else []
        return Pass(np.zeros(self.count), "", [(np.empty(s), np.empty(s)) for s in shapes])


def reader(
    network: Network, t: float, states: Array, frames: Array, constants: Mapping[str, Array]
) -> Lookup:
    """Gives a name's value in each of the states. `frames` has a row for each, or one for all."""
    known = dict(constants)

    def lookup(name: str) -> Array:
        if name in known:
            return known[name]
        if name in definition_of(network.model).compartments:
            counts = network.labels.by_compartment(states)[name]
            known[name] = counts.reshape(len(states), -1).sum(axis=1, keepdims=True)
        else:
            values = network.labels.by_variable(network.variables(states, t, frames, None))
            known.update(
                {n: x.reshape(len(states), -1) for n, x in values.items() if n not in known}
            )
        return known[name]

    return lookup


def draw_row(
    found: Pass,
    row: Row,
    law: tuple[Array, Mapping[str, Array]],
    picked: Array,
    random: np.random.Generator,
) -> None:
    """Put in `found.samples` the row's expected value and a draw, for each picked state."""

    def pick(values: Array) -> Array:
        return values[picked] if np.size(values) > 1 else np.resize(values, len(picked))

    means, seen = found.samples[row.number]
    means[:, row.index] = expected = pick(law[0])
    seen[:, row.index] = row.series.draw(random, expected, {k: pick(v) for k, v in law[1].items()})


def _constant_variables(model: Model) -> Iterator[str]:
    definition = definition_of(model)
    fixed = definition.parameters.keys() - changing(definition)
    for name, variable in definition.variables.items():
        read = [ref for formula in variable.formulas for ref in refs(formula)]
        if all(ref.name in fixed and not definition.is_total(ref) for ref in read):
            yield name
