"""The series of one result."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmental.analysis.result_states import ResultStates
from compartmental.compiler.network import compile_model
from compartmental.errors import CompartmentalError, Problems, warn
from compartmental.expressions.evaluation import Array
from compartmental.files.nodes import from_python
from compartmental.plugin.grid import output_times
from compartmental.plugin.options import TimeOptions
from compartmental.plugin.registry import discover
from compartmental.results.provenance import model_of
from compartmental.spec.model import Model
from compartmental.times import Calendar
from compartmental.workflow.series.definition import Series
from compartmental.workflow.series.read import read_series
from compartmental.workflow.series.recorded import RecordedPaths, watching

if TYPE_CHECKING:
    from xarray import Dataset

_REMEDY = "Give what `run` returns for a backend that gives paths; select only times and runs."


def series(result: Dataset, series: Mapping[str, Any]) -> Dataset:
    """What would be observed or reported of a result's paths, such as weekly cases.

    Args:
        result: What `run` returns for a backend that gives paths.
        series: The entries of a study's `series`, such as
            `{"cases": {"incidence": "onset", "every": 7}}`.

    Returns:
        A variable for each series, over any `run`, `time` and its strata. The time of an incidence
        is the end of its period. Where series differ in their times, each is NaN at the others'.

    Raises:
        CompartmentalError: An entry is faulty, or the result lacks an output time that it needs.
    """
    import xarray

    model, problems = model_of(result), Problems()
    if model is None or "time" not in result.dims:
        raise CompartmentalError("this result does not hold the paths of one model", _REMEDY)
    output = result["time"].values.astype(float)
    if not len(output) or not (np.diff(output) > 0).all():
        raise CompartmentalError("this result has no times, or they are out of order", _REMEDY)
    chosen = read_series(from_python(series, "series"), model, problems)
    problems.raise_any()
    paths, arrays = _paths(result, model, [*chosen.values()]), []
    for each in chosen.values():
        ends, starts = each.periods(output, _step(result, model))
        if output[0] > 0:  # a resumed run, or chosen times: keep what does not reach further back
            needed = [each.needs(ends[[k]], starts[[k]]) for k in range(len(ends))]
            kept = (ends >= output[0]) & [((t >= output[0]) | (t == 0)).all() for t in needed]
            if each.has_periods and not each.every and not _is_first_output(result, output[0]):
                kept[0] = False  # it would hold all that happened since time 0
            ends, starts = ends[kept], starts[kept]
        _check_times(each, ends, paths.times)
        each.warn_of_long_first_period(ends, starts)
        values, strata = each.expected(paths, ends, starts), each.strata(model)
        if each.noise and "run" in result.coords:
            noise, runs = discover(quiet=True).noises[each.noise], result["run"].values.ravel()
            values = each.drawn(noise, values, paths, ends, int(result.attrs.get("seed", 0)), runs)
        array = xarray.DataArray(values, {"time": ends, **strata}, ["run", "time", *strata])
        arrays.append(array.rename(each.name).assign_attrs(long_name=each.label))
    found = xarray.merge(arrays, join="outer", compat="no_conflicts").assign_attrs(result.attrs)
    found.attrs.pop("long_name", None)
    if model.start and arrays:
        found = found.assign_coords(
            date=("time", Calendar.of(model.start).dates(found["time"].values))
        )
    if "run" in result.dims:
        return found.assign_coords(run=result["run"])
    return found.isel(run=0, missing_dims="ignore")


def _step(result: Dataset, model: Model) -> float | None:
    """The spacing of the run's output times, unless they were listed."""
    options = json.loads(result.attrs.get("options", "{}"))
    if options.get("times") or not (until := options.get("until")):
        return None
    return float(output_times(model, TimeOptions(until=until, step=options.get("step")))[1])


def _is_first_output(result: Dataset, time: float) -> bool:
    """Whether a run from time 0 was asked for `times` that begin with this one."""
    times = json.loads(result.attrs.get("options", "{}")).get("times") or [0]
    return times[0] == time and "resumed_at" not in result.attrs


def _paths(result: Dataset, model: Model, chosen: list[Series]) -> RecordedPaths:
    labels, arrays = compile_model(model).labels, {}
    leading = [dim for dim in ("run", "time") if dim in result.dims]
    for name in (*model.compartments, *model.variables, *model.reactions):
        strata = labels.coords(name)
        try:
            array = result[name].sel(strata).transpose(*leading, *strata).values
        except (KeyError, ValueError):
            raise CompartmentalError(
                f"this result has no whole path of '{name}'", _REMEDY
            ) from None
        arrays[name] = array if "run" in leading else array[None]
    times = result["time"].values.astype(float)
    watched = watching(model, (formula for each in chosen for formula in each.formulas))
    if watched is not model:
        arrays = _variables(result, watched) | arrays
    if times[0] > 0:  # nothing has fired at time 0, and no other value is read there
        arrays = {name: np.insert(array, 0, 0, axis=1) for name, array in arrays.items()}
        times = np.append(0.0, times)
    return RecordedPaths(watched, times, arrays)


def _variables(result: Dataset, watched: Model) -> dict[str, Array]:
    recorded = ResultStates(result.assign_attrs(model=watched.to_yaml()))
    values = recorded.network.variables(recorded.states, recorded.times, None, recorded.settings)
    return recorded.network.labels.by_variable(
        values.reshape(-1, result.sizes["time"], values.shape[-1])
    )


def _check_times(series: Series, ends: Array, grid: Array) -> None:
    if not len(ends):
        raise CompartmentalError(
            f"the result covers no whole period of the series '{series.name}'",
            "Run the model for longer and from time 0, or shorten `every`.",
        )
    step = np.diff(grid).max(initial=0)
    for delay in filter(None, (series.delay, series.stay)):
        if 0 < delay.spread < step:
            warn(
                f"output times {step:g} apart are too far for the delays of '{series.name}'",
                f"Run the model with a `step` of {delay.spread / 4:.1g} or less.",
            )
