"""ensemble.nc: the draws from which a study continues a fit, where draws.csv cannot serve.

For a stochastic fit it is a result like that of `run`. Each of its runs is the ancestral line of
one particle at the end of a filter, and so a path given all the data. The variable `_unknowns`
holds the unknowns of each run. For a deterministic maximum-likelihood fit it holds only those.
"""

from __future__ import annotations

from typing import Any, cast

import numpy as np
import xarray

from compartmental.compiler.network import Network, compile_model, compile_with, structure_of
from compartmental.compiler.program import Kind
from compartmental.expressions.evaluation import Array
from compartmental.expressions.printer import text
from compartmental.fitting.estimate import Estimate
from compartmental.fitting.likelihoods.genealogy import Genealogy
from compartmental.fitting.likelihoods.particle_filter import ParticleFilter
from compartmental.fitting.likelihoods.series import SeriesLikelihood
from compartmental.fitting.read.fit_file import FORMAT, Setup
from compartmental.fitting.results.predictions import parameter_draws
from compartmental.plugin.options import EnsembleOptions
from compartmental.plugin.paths import Paths, paths_dataset
from compartmental.progress import progress
from compartmental.workflow.series.recorded import watching_all

_RUNS = 1000
_MOST_FILTERS = 200
_MOST_NUMBERS = 5_000_000
"""The most values to store. Runs are reduced to fit, but each filter keeps at least one."""


def has_ensemble(setup: Setup, found: Estimate) -> bool:
    if setup.likelihood.has_hidden_state:
        return not found.is_prior
    return found.draws is not None and not setup.settings.is_posterior


def walk_records(setup: Setup) -> list[dict[str, Any]]:
    """For fit.json: what a study needs to continue each random walk."""
    walks = {each.target: each.walk for each in setup.unknowns if each.walk}
    return [
        {
            "target": target,
            "start": walk.start,
            "every": walk.every,
            "scale": walk.scale,
            "sd": text(walk.sd),
            "persistence": text(walk.persistence),
            "mean": None if walk.mean is None else text(walk.mean),
        }
        for target, walk in walks.items()
    ]


def ensemble(setup: Setup, found: Estimate) -> xarray.Dataset:
    if setup.likelihood.has_hidden_state:
        keys, points = parameter_draws(found, _MOST_FILTERS)
        likelihood = cast(SeriesLikelihood, setup.likelihood).for_trajectories()
        dataset, points = _histories(cast(ParticleFilter, likelihood), keys, points)
    else:
        keys, points = parameter_draws(found, _RUNS)
        dataset = xarray.Dataset()
    dataset["_unknowns"] = (("run", "_unknown"), points)
    return dataset.assign_coords(_unknown=np.array(keys, object)).assign_attrs(format=FORMAT)


def _histories(
    likelihood: ParticleFilter, keys: list[str], points: Array
) -> tuple[xarray.Dataset, Array]:
    """The filtered paths, and the unknowns of each."""
    model = watching_all(likelihood.model)
    network = compile_model(model)
    times = np.union1d([0.0], likelihood.grid)
    width = network.n_states + network.n_channels + network.n_variables
    runs = min(_RUNS, _MOST_NUMBERS // (len(times) * width))
    count = max(1, runs // len(points))
    random = np.random.default_rng(likelihood.seed)
    starts, frames, counts, kept = [], [], [], []
    with progress("storing the fitted states", len(points)) as report:
        for number, point in enumerate(points.tolist()):
            values = dict(zip(keys, point, strict=True))
            genealogy = Genealogy(likelihood.particles)
            if not likelihood.follow(values, number + 1, genealogy=genealogy).reason:
                lines = genealogy.lines(random.integers(likelihood.particles, size=count))
                filtered, first = likelihood.start(values)
                if likelihood.grid[0] > 0:
                    first = np.append(first, np.zeros(network.n_channels))
                    lines = np.hstack([np.tile(first, (count, 1, 1)), lines])
                own = compile_with(model, values)
                starts.append(np.tile(own.frame(likelihood.is_whole, compact=True), (count, 1)))
                frames.append(lines[..., _shared_slots(filtered, own)])
                counts.append(lines[..., len(lines[0, 0]) - network.n_channels :])
                kept.append(number)
            report(number + 1)
    if not kept:  # every filter lost all its particles
        return xarray.Dataset(), points
    paths = _as_paths(network, times, np.concatenate(frames), np.concatenate(counts))
    paths.frames = np.concatenate(starts)
    options = EnsembleOptions(runs=len(paths.states), until=times[-1])
    return paths_dataset(network, options, paths), points[kept].repeat(count, axis=0)


def _shared_slots(filtered: Network, network: Network) -> Array:
    """Where the settings, states and memory of `network` lie in a frame of the filter's network.

    The filter's model is the same but for what it adds to follow the series.
    """
    program, other = structure_of(network).program, structure_of(filtered).program
    blocks = [*program.of_kind(Kind.SETTING), *program.of_kind(Kind.STATE)]
    spans = [other.blocks[block.name].span for block in blocks]
    if structure_of(network).lowered.events:
        spans.append(structure_of(filtered).memory)
    return np.r_[tuple(spans)].astype(int)


def _as_paths(network: Network, times: Array, slots: Array, counts: Array) -> Paths:
    """Make `Paths` from filtered histories. The peak and duration use the recorded times only.

    `slots` and `counts` are indexed by run and time. The last axis of `slots` holds the parameters
    that events change, then the states, then the memory of events. That of `counts` is the channel.
    """
    settings = network.setting_slots.stop - network.setting_slots.start
    states = slots[..., settings : settings + network.n_states]
    infected = states @ network.infected
    paths = Paths(
        times=times,
        states=states,
        counts=counts,
        settings=slots[..., :settings],
        peak=infected.max(axis=1),
        peak_time=times[infected.argmax(axis=1)],
        duration=_durations(times, infected),
        memory=slots[:, -1, settings + network.n_states :],
    )
    if not (states % 1).any() and not (counts % 1).any():
        paths.states, paths.counts = states.astype(np.int64), counts.astype(np.int64)
    return paths


def _durations(times: Array, infected: Array) -> Array:
    """For an outbreak that is over, the first recorded time from which nobody is infected."""
    is_over = np.logical_and.accumulate(infected[:, ::-1] <= 0, axis=1)[:, ::-1]
    return np.where(is_over[:, -1], times[is_over.argmax(axis=1)], np.nan)
