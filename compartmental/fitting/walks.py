"""The steps of random walks: those that the data inform, and those that a forecast draws.

A walk makes its parameter a step table, and each value of the table is an unknown. A particle
filter instead draws the steps after the first in its particles, so its target has few unknowns.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.fitting.estimate import Estimate
from compartmental.fitting.likelihoods.base import Likelihood, as_noisy
from compartmental.fitting.priors.coordinates import WALK_SCALES
from compartmental.fitting.priors.hidden_steps import HiddenSteps, draw_step
from compartmental.fitting.unknowns import Unknown, Walk
from compartmental.progress import progress
from compartmental.spec.changes import with_step_table
from compartmental.spec.model import Model, definition_of
from compartmental.spec.table_cells import cell_key
from compartmental.times import time_tolerance

MOST_UNKNOWNS = 2000
"""The Laplace approximation and NUTS hold dense matrices over the unknowns."""
_MOST_STEPS = 10_000


def with_next_steps(unknowns: Sequence[Unknown]) -> list[Unknown]:
    """The unknowns with the second step of each walk, which is enough to check the walk."""
    return _extended(unknowns, lambda walk: 2)


def _extended(
    unknowns: Sequence[Unknown], length: Callable[[Walk], int], is_forecast: bool = False
) -> list[Unknown]:
    """Add steps after the last step of each walk, until it has the given length."""
    continued = {each.previous for each in unknowns}
    extended = []
    for each in unknowns:
        extended.append(each)
        if not each.walk or each.key in continued:
            continue
        walk = each.walk
        if length(walk) > _MOST_STEPS:
            raise CompartmentalError(
                f"the walk of '{each.target}' has {length(walk):,} steps, and the limit is "
                f"{_MOST_STEPS:,}",
                "Raise `every`.",
                each.place,
            )
        low, high = WALK_SCALES[walk.scale].as_floats()
        step = replace(each, low=low, high=high, guess=None, prior=None, is_forecast=is_forecast)
        step = replace(step, typical=each.typical or (each.low, each.high))
        assert each.time is not None
        for number in range(round((each.time - walk.start) / walk.every) + 1, length(walk)):
            key = cell_key(each.target, walk.start + number * walk.every)
            extended.append(replace(step, key=key, previous=extended[-1].key))
    return extended


def _steps_before(walk: Walk, time: float) -> int:
    """How many steps begin before a time."""
    return math.ceil((time - time_tolerance(time) - walk.start) / walk.every)


def with_walk_tables(model: Model, unknowns: Sequence[Unknown]) -> Model:
    """The model in which each walked parameter is a table with a row for each of its steps."""
    walks: dict[str, Walk] = {}
    times: dict[str, set[float]] = {}
    for each in unknowns:
        if each.walk is None or each.time is None:
            continue
        first = walks.setdefault(each.name, each.walk)
        if (first.start, first.every) != (each.walk.start, each.walk.every):
            message = f"the walks of the strata of '{each.name}' step at different times"
            raise CompartmentalError(message, "Give them the same `every` and `from`.", each.place)
        times.setdefault(each.name, set()).add(each.time)
    definition = definition_of(model)
    for name, own in times.items():
        definition = with_step_table(definition, name, sorted(own))
    return Model(definition) if times else model


def add_steps(
    likelihood: Likelihood, unknowns: list[Unknown], method: str
) -> tuple[Likelihood, list[Unknown]]:
    """Give each walk the steps that begin before the last observation.

    Returns:
        The likelihood with those steps in its model, and the unknowns of the fit's target.
    """
    for each in unknowns:
        if each.walk and _steps_before(each.walk, likelihood.until) < 1:
            raise CompartmentalError(
                f"the walk of '{each.target}' begins at t = {each.walk.start:g}, and the data end "
                f"at t = {likelihood.until:g}",
                "Give an earlier `from`.",
                each.place,
            )
    if any(each.walk for each in unknowns):
        extended = _extended(unknowns, lambda walk: _steps_before(walk, likelihood.until))
        likelihood = likelihood.with_models(lambda model: with_walk_tables(model, extended))
        if likelihood.is_noisy and method != "prior":
            return as_noisy(likelihood).with_hidden_steps(HiddenSteps(extended)), unknowns
        unknowns = extended
    if len(unknowns) > MOST_UNKNOWNS:
        raise CompartmentalError(
            f"the fit has {len(unknowns):,} unknowns, and the limit is {MOST_UNKNOWNS:,}",
            "Raise the `every` of a walk, or let several strata share an unknown.",
            unknowns[-1].place,
        )
    return likelihood, unknowns


def complete_walks(
    likelihood: Likelihood,
    unknowns: list[Unknown],
    found: Estimate,
    *,
    horizon: float | None,
    seed: int,
    level: float,
) -> tuple[Likelihood, list[Unknown]]:
    """Add to the draws of `found` the steps that a filter hid, and the steps until a `horizon`.

    Returns:
        A likelihood that takes every step as an unknown, and those unknowns.
    """
    draws = found.draws
    if draws is None or not any(each.walk for each in unknowns):
        return likelihood, unknowns
    random = np.random.default_rng([seed, 2])
    known = dict(zip(draws.keys, draws.rows.T, strict=True))
    if likelihood.is_noisy and (hidden := as_noisy(likelihood).hidden_steps):
        known |= _hidden_paths(likelihood, draws.keys, draws.rows, random)
        unknowns = list(hidden.unknowns)
        likelihood = as_noisy(likelihood).with_hidden_steps(None)
    if horizon is not None:
        unknowns = _extended(unknowns, lambda walk: _steps_before(walk, horizon), is_forecast=True)
        likelihood = likelihood.with_models(lambda model: with_walk_tables(model, unknowns))
        for each in unknowns:
            if each.is_forecast:
                known[each.key] = draw_step(each, known, random)
    keys = tuple(each.key for each in unknowns)
    rows = np.stack([known[key] for key in keys], axis=1)
    found.draws = replace(draws, keys=keys, values=rows.reshape(*draws.values.shape[:2], -1))
    quantiles = np.quantile(rows, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0).T.tolist()
    summary = dict(zip(keys, quantiles, strict=True))
    found.values = {key: found.values.get(key, each[0]) for key, each in summary.items()}
    found.intervals = {key: found.intervals.get(key, (x[1], x[2])) for key, x in summary.items()}
    found.forecast_keys = frozenset(each.key for each in unknowns if each.is_forecast)
    return likelihood, unknowns


def _hidden_paths(
    likelihood: Likelihood, keys: Sequence[str], rows: Array, random: np.random.Generator
) -> dict[str, Array]:
    """For each draw, the steps of one particle at the end of the filter that the chain accepted.

    A filter's random numbers depend only on its values, so running it again repeats it. The draw
    and the particle's steps are then a draw from their joint posterior.
    """
    noisy = as_noisy(likelihood)
    assert noisy.hidden_steps is not None
    steps = noisy.hidden_steps.steps
    paths = np.empty((len(rows), len(steps)))
    distinct, numbers = np.unique(rows, axis=0, return_inverse=True)
    with progress("drawing the walks", len(distinct)) as report:
        for number, row in enumerate(distinct.tolist()):
            particles = noisy.final_steps(dict(zip(keys, row, strict=True)))
            own = np.flatnonzero(numbers == number)
            paths[own] = particles[random.integers(len(particles), size=len(own))]
            report(number + 1)
    return dict(zip((each.key for each in steps), paths.T, strict=True))
