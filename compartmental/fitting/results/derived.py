"""The `derived` quantities of a fit over time, such as the effective reproduction number."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple, cast

import numpy as np

from compartmental.analysis.reproduction import effective_numbers
from compartmental.compiler.network import compile_model, compile_with
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Ref, over
from compartmental.fitting.estimate import Estimate
from compartmental.fitting.likelihoods.series import (
    ObservedSeries,
    RowKind,
    SeriesLikelihood,
    SimulatedRows,
)
from compartmental.fitting.read.derived import REPRODUCTION_NUMBER
from compartmental.fitting.read.fit_file import Setup
from compartmental.fitting.read.series import WatchedVariables
from compartmental.fitting.results.predictions import PredictedRows, simulate
from compartmental.spec.model import Model, definition_of
from compartmental.workflow.series.definition import Series
from compartmental.workflow.series.delays import merged
from compartmental.workflow.series.formulas import dependence

_DRAWS = 2000
_DRAWS_OF_REPRODUCTION_NUMBER = 200
_MOST_DAYS = 2000
_NAME_OF_RT = re.compile(r"R_?(t|e|eff)", re.IGNORECASE)


class Growth(NamedTuple):
    """What a reproduction number says at the end of the data."""

    name: str
    time: float
    draws: Array

    @property
    def probability(self) -> float:
        """The probability that the number is above 1."""
        return float((self.draws > 1).mean())


def is_reproduction_number(series: Series) -> bool:
    """Whether a derived quantity is one, by its formula or by a name such as `Rt`."""
    return series.formula == REPRODUCTION_NUMBER or bool(_NAME_OF_RT.fullmatch(series.name))


def growth(setup: Setup, derived: Sequence[PredictedRows]) -> list[Growth]:
    """Each reproduction number on the last day of the data."""
    until = setup.likelihood.until
    found = []
    for each in derived:
        if is_reproduction_number(each.series.signal):
            # A value that changes just as the data end is one about which they say nothing.
            is_recent = (each.ends < until) & (each.ends >= until - 1)
            row = np.flatnonzero(is_recent if is_recent.any() else each.ends <= until)[-1]
            found.append(Growth(each.series.title, float(each.ends[row]), each.draws[:, row]))
    return found


def derive(setup: Setup, found: Estimate) -> list[PredictedRows]:
    """Draws of each quantity and stratum, from time 0 to the end of any forecast."""
    if not setup.derived:
        return []
    likelihood = cast(SeriesLikelihood, setup.likelihood).for_trajectories()
    times = _times(setup, likelihood)
    seed = setup.settings.seed + 3
    formulas = [each for each in setup.derived if each.formula != REPRODUCTION_NUMBER]
    by_formula = _simulated(likelihood, formulas, times, found, seed, _DRAWS) if formulas else []
    derived = []
    for signal in setup.derived:
        if signal.formula == REPRODUCTION_NUMBER:
            (series,) = _strata(signal, (), likelihood.model, times)
            draws = _reproduction_numbers(likelihood, times, found, seed)
            derived.append(PredictedRows(series, times, times, draws))
        derived += [
            PredictedRows(series, times, times, rows.expected)
            for series, rows in by_formula
            if series.signal is signal
        ]
    return derived


def _times(setup: Setup, likelihood: SeriesLikelihood) -> Array:
    """Time 0, the times of the data and the forecast, and every unit of time between them."""
    times = [each.times for each in likelihood.series]
    if setup.forecast:
        times += [setup.forecast.rows(each).reported[0] for each in likelihood.series]
    until = max(each.max(initial=0) for each in times)
    if until <= _MOST_DAYS and 1 % (likelihood.uncut_step or 1) < 1e-9:
        times.append(np.arange(until))
    return merged(0, *times)


def _strata(
    signal: Series, variables: tuple[str, ...], model: Model, times: Array
) -> list[ObservedSeries]:
    dimensions = signal.strata(model)
    return [
        ObservedSeries(
            signal,
            variables,
            stratum=number,
            strata=dict(zip(dimensions, labels, strict=True)),
            times=times,
            starts=times,
            observed=np.full(len(times), np.nan),
            kinds=np.full(len(times), RowKind.FORECAST),
            as_of=np.full(len(times), np.inf),
        )
        for number, labels in enumerate(product(*dimensions.values()))
    ]


def _simulated(
    likelihood: SeriesLikelihood,
    signals: Sequence[Series],
    times: Array,
    found: Estimate,
    seed: int,
    draws: int,
) -> list[tuple[ObservedSeries, SimulatedRows]]:
    """Follow some formulas as series that are never observed."""
    variables = WatchedVariables()
    watched = likelihood.watched
    added = [
        each
        for signal in signals
        for each in _strata(signal, variables.names(signal, definition_of(watched)), watched, times)
    ]
    # The data tell about a hidden state. A deterministic path needs only the unknowns.
    observed = likelihood.series if likelihood.has_hidden_state else []
    extended = replace(likelihood, watched=variables.added_to(watched), series=observed + added)
    if found.draws and not likelihood.has_hidden_state:
        draws = min(draws, len(found.draws.rows))
    simulated = simulate(extended, found, seed, draws)
    return list(zip(added, simulated[len(observed) :], strict=True))


def _reproduction_numbers(
    likelihood: SeriesLikelihood, times: Array, found: Estimate, seed: int
) -> Array:
    """By draw and time: the spectral radius of the next-generation matrix along each path."""
    model = likelihood.model
    definition = definition_of(model)
    signals = []
    for name, compartment in definition.compartments.items():
        count = Ref(name, tuple(map(over, compartment.loops)))
        varies = dependence([count], definition)
        signals.append(Series(name, name, compartment.loops, count, False, varies=varies))
    counts = _simulated(likelihood, signals, times, found, seed, _DRAWS_OF_REPRODUCTION_NUMBER)
    labels = compile_model(model).labels
    # The number depends only on the sum over stages, so the first stage holds it all.
    columns = [
        labels.state_numbers(each.signal.name)[..., 0].flat[each.stratum] for each, _ in counts
    ]
    keys = list(found.draws.keys if found.draws else found.values)
    numbers = []
    for draw, point in enumerate(counts[0][1].points.tolist()):
        network = compile_with(model, dict(zip(keys, point, strict=True)))
        states = np.zeros((len(times), network.n_states))
        states[:, columns] = np.transpose([rows.expected[draw] for _, rows in counts])
        numbers.append(effective_numbers(network, states, times, network.settings_at(times)))
    return np.array(numbers)
