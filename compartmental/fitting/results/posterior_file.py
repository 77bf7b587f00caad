"""Write `posterior.nc`, with the groups that ArviZ reads."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any, cast

import numpy as np
import xarray

from compartmental.expressions.evaluation import Array
from compartmental.fitting.estimate import Draws, Estimate
from compartmental.fitting.likelihoods.series import ObservedSeries, SeriesLikelihood
from compartmental.fitting.read.fit_file import FORMAT, Setup
from compartmental.fitting.unknowns import UnknownFamily, families_of

_SAMPLE = ("chain", "draw")
_MOST_NUMBERS = 20_000_000
"""The limit on draws times observations, beyond which the groups that hold both are left out."""


def write_posterior(setup: Setup, found: Estimate, path: Path) -> None:
    draws = found.draws
    assert draws is not None
    groups = {"posterior": _posterior(setup, draws)}
    if draws.sample_stats:
        statistics = {name: (_SAMPLE, each) for name, each in draws.sample_stats.items()}
        groups["sample_stats"] = xarray.Dataset(statistics)
    groups |= _observation_groups(setup, draws, found.is_prior)
    numbers = {dim: range(size) for dim, size in zip(_SAMPLE, draws.values.shape, strict=False)}
    for name, group in groups.items():
        if "draw" in group.dims:
            groups[name] = group.assign_coords(numbers)
        groups[name].attrs = {"format": FORMAT, "inference_library": "compartmental"}
    xarray.DataTree.from_dict(groups).to_netcdf(path, engine="h5netcdf")


def _free_name(name: str, taken: Iterable[str]) -> str:
    """A name that NetCDF accepts, and that is none of `taken`. It keeps the slash for groups."""
    name = name.replace("/", "_")
    taken = {*_SAMPLE, *taken}
    while name in taken:
        name += "_"
    return name


def _posterior(setup: Setup, draws: Draws) -> xarray.Dataset:
    """One variable for each entry of `estimate`, with a dimension for each index and any walk."""
    families = families_of(each for each in setup.unknowns if not each.is_forecast)
    names = [_free_name(family.name, ()) for family in families]
    coordinates: dict[str, list[Any]] = {}
    variables = {}
    for name, family in zip(names, families, strict=True):
        dims: list[str] = []
        for dim, labels in _axes(family):
            clashes = (key for key, known in coordinates.items() if known != labels)
            dims.append(_free_name(dim, [*names, *dims, *clashes]))
            coordinates[dims[-1]] = labels
        values = draws.columns([each.key for each in family.members])
        shape = [len(coordinates[dim]) for dim in dims]
        variables[name] = (*_SAMPLE, *dims), values.reshape(*values.shape[:2], *shape)
    return xarray.Dataset(variables, coordinates)


def _axes(family: UnknownFamily) -> list[tuple[str, list[Any]]]:
    axes: list[tuple[str, list[Any]]] = [
        (dim, list(dict.fromkeys(each.strata[k][1] for each in family.members)))
        for k, (dim, _) in enumerate(family.members[0].strata)
    ]
    if family.is_walk:
        axes.append(("time", list(dict.fromkeys(each.time for each in family.members))))
    return axes


def _observation_groups(setup: Setup, draws: Draws, is_prior: bool) -> dict[str, xarray.Dataset]:
    """With a hidden state, the rows are not independent given the unknowns. So there is no
    pointwise log-likelihood, and a prediction for every draw would take a whole filter."""
    likelihood = setup.likelihood
    rows = draws.rows.copy()
    for column, each in enumerate(setup.unknowns):
        if each.is_forecast:  # the likelihood was fitted with the last step holding for ever
            rows[:, column] = rows[:, column - 1]
    is_pointwise = not likelihood.has_hidden_state
    is_pointwise &= len(rows) * len(likelihood.places) <= _MOST_NUMBERS
    sample_shape = draws.values.shape[:2]
    groups = {}
    name = "observations"
    if setup.kind == "series":
        likelihood = cast(SeriesLikelihood, likelihood)
        series = likelihood.series
        groups["observed_data"] = _by_series(series, [each.observed for each in series])
        if len(groups["observed_data"]) == 1:
            (name,) = map(str, groups["observed_data"])
        if is_pointwise:
            simulated = likelihood.simulate(draws.keys, rows, 1, setup.settings.seed + 3)
            seen = [each.seen.reshape(*sample_shape, -1) for each in simulated]
            groups["posterior_predictive"] = _by_series(series, seen)
    if is_pointwise and not is_prior:
        # There is one variable for all the series, so that `arviz.loo` need not be told which.
        logs = likelihood.terms(draws.keys, rows).logs.reshape(*sample_shape, -1)
        group = xarray.Dataset({name: ((*_SAMPLE, f"{name}_row"), logs)})
        groups["log_likelihood"] = group.assign_coords({f"{name}_row": range(logs.shape[-1])})
    return groups


def _by_series(series: list[ObservedSeries], arrays: list[Array]) -> xarray.Dataset:
    """One variable for each series, over the observed rows of one stratum after another."""
    parts: dict[str, list[tuple[ObservedSeries, Array]]] = {}
    for each, array in zip(series, arrays, strict=True):
        parts.setdefault(_free_name(each.signal.name, ()), []).append((each, array))
    dataset = xarray.Dataset()
    for name, own in parts.items():
        dim = f"{name}_row"
        is_observed = ~np.isnan(np.concatenate([each.observed for each, _ in own]))
        values = np.concatenate([array for _, array in own], axis=-1)[..., is_observed]
        if own[0][0].noise.counts and (np.abs(values) < 2**63).all():
            values = values.astype(np.int64)  # ArviZ chooses its plots by the type
        dataset[name] = (*_SAMPLE[: values.ndim - 1], dim), values
        dataset.coords[dim] = range(values.shape[-1])
        times = np.concatenate([each.times for each, _ in own])
        dataset.coords[f"{name}_time"] = dim, times[is_observed]
        for stratum in own[0][0].strata:
            labels = [each.strata[stratum] for each, _ in own for _ in each.times]
            dataset.coords[f"{name}_{stratum}"] = dim, np.array(labels, object)[is_observed]
    return dataset
