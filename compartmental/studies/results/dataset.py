"""The results of a study as an `xarray.Dataset`, with a dimension for each thing that varies."""

from __future__ import annotations

import json
import math
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.results.provenance import versions
from compartmental.studies.definition import FORMAT, LOST_MASS, Optimisation, Study, free_name
from compartmental.studies.execute.optimisation import BestValues
from compartmental.studies.results.answers import all_notes
from compartmental.studies.results.arrays import StudyResults
from compartmental.studies.statistics import MEAN, PAIRED, SPREADS
from compartmental.times import Calendar
from compartmental.workflow.series.delays import merged, positions

if TYPE_CHECKING:
    from xarray import Dataset

_DISTRIBUTIONS = {"final_size": ("probability", "size"), "peak": ("peak_probability", "peak_size")}
Variables = dict[str, tuple[tuple[str, ...], Array]]


def columns(results: StudyResults) -> dict[str, Array]:
    """The means of the outcomes under their own names, and then their spreads."""
    own, known = results.study.own, results.columns
    named = {name: known[name, MEAN] for name in results.outcomes}
    if (LOST_MASS, MEAN) in known:
        named[LOST_MASS] = known[LOST_MASS, MEAN]
    for name in results.outcomes:
        named |= {
            own(f"{name}_{each}"): known[name, each] for each in SPREADS if (name, each) in known
        }
    if horizons := results.study.horizons:
        named[own("until")] = np.zeros(results.errors.shape) + np.reshape(horizons, (-1, 1, 1))
    return named


def to_dataset(results: StudyResults) -> Dataset:
    import xarray

    study, own = results.study, results.study.own
    dims = (own("backend"), own("scenario"), *map(_storable, study.sweep), own("draw"))
    coords: dict[str, Any] = {
        dims[0]: np.array([method.name for method in study.methods], object),
        dims[1]: np.array([scenario.name for scenario in study.scenarios], object),
        **{_storable(key): values for key, values in study.sweep.items()},
        dims[-1]: np.arange(study.draws),
        **{_storable(key): (dims[-1], values) for key, values in results.plan.drawn.items()},
    }
    named = columns(results) | {own("error"): results.errors}
    variables: Variables = {name: (dims, each.reshape(study.shape)) for name, each in named.items()}
    for key, values in results.settings(study.grid).items():
        if key not in study.varied:
            same = np.array_equal(values, values[:, :1].repeat(values.shape[1], 1), equal_nan=True)
            full = (dims[1:], values.reshape(study.shape[1:]))
            coords[_storable(key)] = (dims[1], values[:, 0]) if same else full
    for add in (_searches, _optimisations, _economics, _comparisons, _distributions, _paths):
        variables |= add(results, dims, coords)
    dataset = xarray.Dataset(variables, coords, _provenance(results))
    unused = {dims[1]: not study.scenarios[0].name, dims[-1]: not study.sample}
    dataset = dataset.isel({dim: 0 for dim, is_unused in unused.items() if is_unused}, drop=True)
    return dataset.isel({dims[0]: 0}) if len(study.methods) == 1 else dataset


def for_netcdf(dataset: Dataset) -> Dataset:
    """NetCDF lists coordinates with spaces between them, so none can have a space in its name.

    Such a setting is stored as a variable, and again as a coordinate with underscores.
    """
    for name in [str(name) for name in dataset.coords if name not in dataset.dims]:
        if (joined := re.sub(r"\s", "_", name)) != name:
            copy = {free_name(joined, set(map(str, dataset.variables))): dataset[name].variable}
            dataset = dataset.reset_coords(name).assign_coords(copy)
    return dataset


def _storable(key: str) -> str:
    """NetCDF reads a slash, which a label may hold, as a group."""
    return key.replace("/", "\N{DIVISION SLASH}")


def _searches(results: StudyResults, dims: tuple[str, ...], coords: dict[str, Any]) -> Variables:
    study = results.study
    variables = {}
    for name, found in results.found.items():
        kept = [k for k, dim in enumerate(dims) if dim != _storable(found.search.vary)]
        shape = [study.shape[k] for k in kept]
        arrays = {
            name: found.values,
            study.own(f"{name}_achieved"): found.achieved,
            study.own(f"{name}_error"): found.errors,
        }
        for key, array in arrays.items():
            variables[key] = (tuple(dims[k] for k in kept), array.reshape(shape))
    return variables


def _optimisations(
    results: StudyResults, dims: tuple[str, ...], coords: dict[str, Any]
) -> Variables:
    study = results.study
    variables = {}
    for goal in study.optimisations:
        shape = (*study.shape[:2], *results.plan.grid_of(goal.bounds)[:-1])
        varied = set(map(_storable, goal.bounds))
        kept = {dim: size for dim, size in zip(dims, shape, strict=False) if dim not in varied}
        arrays: dict[str, Array] = {}
        for group, optimum in results.optima[goal.name].items():
            for suffix, value in _optimum_entries(study, goal, optimum):
                name = goal.name + _storable(suffix)
                if name not in arrays:
                    blank = np.array("", object) if isinstance(value, str) else np.nan
                    arrays[name] = np.full((*shape[:2], math.prod(shape[2:])), blank)
                arrays[name][group] = value
        for name, array in arrays.items():
            stored = name if name == goal.name else study.own(name)
            variables[stored] = (tuple(kept), array.reshape(list(kept.values())))
    return variables


def _optimum_entries(
    study: Study, goal: Optimisation, optimum: BestValues
) -> list[tuple[str, Any]]:
    """The ending of each variable's name, with its value."""
    entries: dict[str, Any] = {f"_{key}": optimum.values.get(key, np.nan) for key in goal.bounds}
    if goal.is_single:
        (entries[""],) = entries.values()
    ours = {
        "_achieved": optimum.achieved,
        "_baseline": optimum.baseline,
        "_note": " ".join(all_notes(study, optimum)),
        "_error": optimum.error,
    }
    return [*entries.items(), *((free_name(key, entries), each) for key, each in ours.items())]


def economics_columns(results: StudyResults) -> dict[str, Array]:
    """The columns of economics.csv, each by backend, scenario and position in the sweep."""
    study = results.study
    assert study.economics is not None
    shape = (*study.shape[:2], math.prod(study.grid[:-1]))
    names = ["cost", "effect", "icer", "dominated", "dominance", "net_benefit"]
    if study.sample:
        names += ["probability_best", "evpi"]
    table = {name: np.full(shape, np.nan) for name in names}
    table["dominance"] = np.full(shape, "", object)
    for (method, position), each in results.economics.items():
        own = {name: getattr(each, name) for name in ("cost", "effect", "icer", "dominance")}
        own["net_benefit"] = each.net_benefit
        if study.sample:
            own |= {"probability_best": each.probability_best(), "evpi": each.evpi()}
        for name, values in own.items():
            table[name][method, :, position] = values
    return table | {"dominated": table["dominance"] != ""}


def _economics(results: StudyResults, dims: tuple[str, ...], coords: dict[str, Any]) -> Variables:
    study = results.study
    if not study.economics:
        return {}
    return {
        study.own(name): (dims[:-1], array.reshape(study.shape[:-1]))
        for name, array in economics_columns(results).items()
        if name not in ("cost", "effect")  # which are outcomes
    }


def _comparisons(results: StudyResults, dims: tuple[str, ...], coords: dict[str, Any]) -> Variables:
    study = results.study
    own = study.own
    variables = {}
    tables = (
        ("difference", results.differences, "statistic", PAIRED),
        ("sensitivity", results.sensitivity, "parameter", tuple(results.plan.drawn)),
        ("first_order", results.first_order, "parameter", tuple(results.plan.drawn)),
        ("total", results.total, "parameter", tuple(results.plan.drawn)),
        ("prediction", results.predicted, "tail", ("q025", "q975")),
    )
    for name, by_outcome, last, labels in tables:
        if by_outcome:
            coords[own("outcome")] = np.array(results.outcomes, object)
            coords[own(last)] = np.array(labels, object)
            blank = np.full_like(next(iter(by_outcome.values())), np.nan)
            array = np.stack([by_outcome.get(each, blank) for each in results.outcomes], axis=-2)
            shape = (*study.shape[:-1], *array.shape[-2:])
            variables[own(name)] = ((*dims[:-1], own("outcome"), own(last)), array.reshape(shape))
    return variables


def _distributions(
    results: StudyResults, dims: tuple[str, ...], coords: dict[str, Any]
) -> Variables:
    study = results.study
    variables = {}
    if results.runs:
        coords["run"] = np.arange(max(study.methods[method].runs for method, _ in results.runs))
        for name in results.outcomes:
            array = np.full((*study.shape[:2], len(coords["run"])), np.nan)
            for which, runs in results.runs.items():
                if name in runs:
                    array[which][: len(runs[name])] = runs[name]
            variables[study.own(f"{name}_runs")] = ((*dims[:2], "run"), array)
    for quantity, (name, dim) in _DISTRIBUTIONS.items():
        exact = results.distributions.items()
        if distributions := {which: each[quantity] for which, each in exact if quantity in each}:
            sizes = np.unique(np.concatenate([sizes for sizes, _ in distributions.values()]))
            array = np.full((*study.shape[:2], len(sizes)), np.nan)
            for which, (own_sizes, probabilities) in distributions.items():
                array[which] = 0
                array[which][np.searchsorted(sizes, own_sizes)] = probabilities
            coords[study.own(dim)] = sizes.astype(int)
            variables[study.own(name)] = ((*dims[:2], study.own(dim)), array)
    return variables


def _paths(results: StudyResults, dims: tuple[str, ...], coords: dict[str, Any]) -> Variables:
    """The mean paths and the series, on one axis of all their times."""
    study = results.study
    own = study.own
    variables = {}
    grids: list[Any] = [ends for ends, _ in study.periods.values()]
    if results.paths:
        grids.append(results.times)
    if not grids:
        return {}
    coords["time"] = times = merged(*grids)
    if study.model.start:
        coords[own("date")] = ("time", Calendar.of(study.model.start).dates(times))

    def spread_out(array: Array, leading: tuple[int, ...], own_times: Any) -> Array:
        full = np.full((*array.shape[:3], len(times), *array.shape[4:]), np.nan)
        full[:, :, :, positions(times, own_times)] = array
        return full.reshape(*leading, *full.shape[3:])

    for name, array in results.paths.items():
        padded = spread_out(array, study.shape, results.times)
        variables[own(f"{name}_mean")] = ((*dims, "time"), padded)
    for name, array in results.series.items():
        strata = study.series[name].strata(study.model)
        coords |= {dim: np.array(labels, object) for dim, labels in strata.items()}
        coords[own("quantile")] = np.array(study.quantiles)
        padded = spread_out(array, study.shape[:-1], study.periods[name][0])
        variables[name] = ((*dims[:-1], "time", *strata, own("quantile")), padded)
    return variables


def _provenance(results: StudyResults) -> dict[str, Any]:
    study = results.study
    scenarios = {each.name: each.model.to_yaml() for each in study.scenarios if each.name}
    return {
        "format": FORMAT,
        "name": study.name,
        "study": study.text,
        "model": study.model.to_yaml(),
        "scenarios": json.dumps(scenarios),
        "options": json.dumps({each.name: each.options for each in study.methods}, default=str),
        **({"seed": results.plan.seed} if study.is_random else {}),
        "versions": json.dumps(all_versions(study)),
    }


def all_versions(study: Study) -> dict[str, str]:
    origins = (method.origin.rpartition(" ") for method in study.methods)
    return versions() | {name: version for name, _, version in origins if name}
