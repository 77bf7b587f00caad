"""The results of a study as tables, and those as CSV files."""

from __future__ import annotations

import math
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from compartmental.expressions.evaluation import Array
from compartmental.studies.definition import Optimisation, free_name
from compartmental.studies.results.answers import all_notes
from compartmental.studies.results.arrays import StudyResults
from compartmental.studies.results.dataset import columns, economics_columns
from compartmental.studies.statistics import PAIRED
from compartmental.times import Calendar, calendar_of
from compartmental.workflow.series.table import series_table

_GROUP = "row of the settings"


def points(results: StudyResults, grid: tuple[int, ...] | None = None) -> pd.DataFrame:
    """The settings of each point."""
    study, grid = results.study, grid or results.study.grid
    table = _labels(results, math.prod(grid))
    if study.sample:
        table[study.own("draw")] = np.arange(len(table[study.own("backend")])) % study.draws
    for key, values in results.settings(grid).items():
        table[key] = _tidy(np.tile(values.ravel(), len(study.methods)))
    return _with_dates(results, pd.DataFrame(table))


def series(results: StudyResults) -> pd.DataFrame:
    """The quantiles of each series, for each backend, scenario and position in the sweep."""
    import xarray

    study = results.study
    groups = _groups(results, 1)
    arrays = {}
    for name, values in results.series.items():
        strata = study.series[name].strata(study.model)
        level = study.own("quantile")
        coords = {"time": study.periods[name][0], **strata, level: list(study.quantiles)}
        array = xarray.DataArray(values.reshape(-1, *values.shape[3:]), coords, [_GROUP, *coords])
        arrays[name] = array.transpose(_GROUP, *strata, "time", level)
    table = series_table(arrays, calendar_of(study.model.start))
    settings = groups.iloc[table.pop(_GROUP)].reset_index(drop=True)
    return pd.concat([settings.rename(columns=lambda n: free_name(n, table)), table], axis=1)


def summary(results: StudyResults) -> pd.DataFrame:
    named = columns(results) | {results.study.own("error"): results.errors}
    outcomes = pd.DataFrame({name: array.ravel() for name, array in named.items()})
    return pd.concat([points(results), outcomes], axis=1)


def found(results: StudyResults) -> pd.DataFrame:
    """The columns `name` and `value` are never renamed; a setting of either name gains `_`."""
    own, tables = results.study.own, []
    for name, each in results.found.items():
        settings = points(results, each.grid)
        if each.search.vary in settings:
            settings[each.search.vary] = each.values.ravel()
            if each.search.vary in results.study.dated:
                del settings[own(f"{each.search.vary}_date")]
        settings = settings.rename(columns={k: free_name(k, settings) for k in ("name", "value")})
        first = pd.DataFrame({"name": name, "value": each.values.ravel()})
        if each.search.vary in results.study.dated and (start := results.study.model.start):
            first[own("date")] = Calendar.of(start).dates(each.values.ravel())
        last = {
            own("vary"): each.search.vary,
            own("where"): each.search.where,
            own("achieved"): each.achieved.ravel(),
            own("error"): each.errors.ravel(),
        }
        table = pd.concat([first, settings, pd.DataFrame(last)], axis=1)
        tables.append(table[each.searched.ravel()])
    tables += [_optima(results, goal) for goal in results.study.optimisations]
    return (
        pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=["name", "value"])
    )


def _optima(results: StudyResults, goal: Optimisation) -> pd.DataFrame:
    """A row for each varied value of each optimum."""
    study = results.study
    own = study.own
    axes = {key: values for key, values in study.sweep.items() if key not in goal.bounds}
    positions = list(product(*axes.values()))
    rows = []
    for (method, scenario, position), optimum in results.optima[goal.name].items():
        for key in goal.bounds:
            value = optimum.values.get(key, np.nan)
            row: dict[str, Any] = {"name": goal.name, "value": value}
            if key in study.dated and study.model.start:
                row[own("date")] = Calendar.of(study.model.start).dates([value])[0]
            row[own("backend")] = study.methods[method].name
            if study.scenarios[scenario].name:
                row[own("scenario")] = study.scenarios[scenario].name
            for name, swept in zip(axes, positions[position], strict=True):
                row[free_name(name, ("name", "value"))] = swept
            ours = {
                "vary": key,
                "maximise" if goal.maximise else "minimise": goal.text,
                "achieved": optimum.achieved,
                "achieved_se": optimum.standard_error,
                "baseline": optimum.baseline,
                "binding": "; ".join(each.text for each in optimum.constraints if each.binds),
                "trials": len(optimum.tried),
                "note": " ".join(all_notes(study, optimum)),
                "error": optimum.error,
            }
            rows.append(row | {own(name): cell for name, cell in ours.items()})
    return pd.DataFrame(rows)


def economics(results: StudyResults) -> pd.DataFrame:
    """The columns keep their names; a swept value of the same name gains `_`."""
    named = {name: array.ravel() for name, array in economics_columns(results).items()}
    settings = _groups(results, 1).rename(columns=lambda name: free_name(name, named))
    table = pd.concat([settings, pd.DataFrame(named)], axis=1)
    return table[table["cost"].notna()]


def differences(results: StudyResults) -> pd.DataFrame:
    """Each scenario less the first, for each outcome that the backend gives."""
    study, own = results.study, results.study.own
    names = [name for name in results.outcomes if name in results.differences]
    table = _groups(results, len(names))
    table.insert(2, own("baseline"), study.scenarios[0].name)
    table[own("outcome")] = np.resize(np.array(names, object), len(table))
    numbers = np.zeros((0, len(PAIRED)))
    if names:
        numbers = np.stack([results.differences[name] for name in names], axis=-2)
    headers = ("difference", *PAIRED[1:])
    for header, column in zip(headers, numbers.reshape(-1, len(PAIRED)).T, strict=True):
        table[own(header)] = column
    return table[table[own("difference")].notna()].astype({own("pairs"): int})


def sensitivity(results: StudyResults) -> pd.DataFrame:
    """For each outcome, the sampled names in order of their influence."""
    own = results.study.own
    names = results.outcomes
    sampled = list(results.plan.drawn)
    table = _groups(results, len(names) * len(sampled))
    numbers = np.zeros((0, len(sampled)))
    if names:
        numbers = np.stack([results.sensitivity[name] for name in names], axis=-2)
    influence = np.abs(numbers)
    sobol = {"first_order": results.first_order, "total": results.total}
    if results.total:
        influence = np.stack([results.total[name] for name in names], axis=-2)
    order = np.argsort(-influence, axis=-1, kind="stable")
    table[own("outcome")] = np.resize(np.array(names, object).repeat(len(sampled)), len(table))
    table[own("rank")] = np.arange(len(table)) % len(sampled) + 1
    table[own("parameter")] = np.array(sampled, object)[order.ravel()]
    table[own("prcc")] = np.take_along_axis(numbers, order, axis=-1).ravel()
    for column, indices in sobol.items() if results.total else ():
        stacked = np.stack([indices[name] for name in names], axis=-2)
        table[own(column)] = np.take_along_axis(stacked, order, axis=-1).ravel()
    return table[table[own("prcc")].notna()]


def _labels(results: StudyResults, repeats: int) -> dict[str, Array]:
    study = results.study
    backends = np.array([method.name for method in study.methods], object)
    scenarios = np.array([scenario.name for scenario in study.scenarios], object)
    labels = {study.own("backend"): backends.repeat(len(scenarios) * repeats)}
    if scenarios[0]:
        labels[study.own("scenario")] = np.tile(scenarios.repeat(repeats), len(backends))
    return labels


def _groups(results: StudyResults, repeats: int) -> pd.DataFrame:
    """A row, repeated, for each backend, scenario and position in the sweep."""
    study = results.study
    table = _labels(results, math.prod(study.grid[:-1]) * repeats)
    axes = np.meshgrid(*study.sweep.values(), indexing="ij")
    for key, values in zip(study.sweep, axes, strict=True):
        table[key] = _tidy(np.tile(values.ravel().repeat(repeats), math.prod(study.shape[:2])))
    return _with_dates(results, pd.DataFrame(table))


def _with_dates(results: StudyResults, table: pd.DataFrame) -> pd.DataFrame:
    """A setting that is a date stays a number, and gains a column of dates beside it."""
    study = results.study
    for key in (key for key in list(table) if key in study.dated):
        assert study.model.start is not None
        dates = Calendar.of(study.model.start).dates(table[key].to_numpy())
        table.insert(table.columns.get_loc(key) + 1, study.own(f"{key}_date"), dates)
    return table


def _tidy(values: Array) -> Array:
    """Integer settings are shown as they were written: 3, not 3.0."""
    is_integer = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
    return values.astype(np.int64) if is_integer else values
