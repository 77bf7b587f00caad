"""The series of one result."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmental.analysis.result_states import ResultStates
from compartmental.compiler.network import compile_model
from compartmental.errors import CompartmentalError, Problems, warn
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Number, refs
from compartmental.files.nodes import from_python
from compartmental.plugin.grid import output_times
from compartmental.plugin.options import TimeOptions
from compartmental.results.provenance import model_of
from compartmental.spec.model import Model, definition_of
from compartmental.spec.rules import changing
from compartmental.times import Calendar
from compartmental.workflow.series import checks
from compartmental.workflow.series.definition import Series
from compartmental.workflow.series.delays import Delay, merged, positions
from compartmental.workflow.series.observation import Observation, values_along
from compartmental.workflow.series.read import read_series
from compartmental.workflow.series.recorded import RecordedPaths, watching

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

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
        CompartmentalError: An entry is not valid, or the result lacks an output time that it needs.
    """
    import xarray

    model = model_of(result)
    if model is None or "time" not in result.dims:
        raise CompartmentalError("this result does not hold the paths of one model", _REMEDY)
    output = result["time"].values.astype(float)
    if not len(output) or not (np.diff(output) > 0).all():
        raise CompartmentalError("this result has no times, or they are out of order", _REMEDY)
    problems = Problems()
    chosen = read_series(from_python(series, "series"), model, problems)
    problems.raise_any()
    watched = watching(model, (formula for each in chosen.values() for formula in each.formulas))
    paths = _paths(result, model, watched)
    arrays = [_evaluated(each, result, model, paths) for each in chosen.values()]
    found = xarray.merge(arrays, join="outer", compat="no_conflicts").assign_attrs(result.attrs)
    found.attrs.pop("long_name", None)
    if model.start and arrays:
        dates = Calendar.of(model.start).dates(found["time"].values)
        found = found.assign_coords(date=("time", dates))
    if "run" in result.dims:
        return found.assign_coords(run=result["run"])
    return found.isel(run=0, missing_dims="ignore")


def _evaluated(series: Series, result: Dataset, model: Model, paths: RecordedPaths) -> DataArray:
    import xarray

    ends, starts = _rows(series, result, model)
    _check_times(series, ends, paths.times)
    checks.warn_of_long_first_period(series, ends, starts)
    checks.check_rows(series, model, ends, starts)
    if series.averages or series.is_convolved:
        # The edges of the rows must be output times. The times inside them are interpolated.
        positions(paths.times, merged(ends, starts))
        if not series.is_convolved:
            Observation.on_grid(replace(series, averages=False), paths.times, ends, starts)
        paths = _inside_rows(series, result, model, series.needs(ends, starts))
    observation = Observation.on_grid(series, paths.times, ends, starts)
    if not isinstance(series.reporting, Number):
        largest = checks.largest_reporting(series, paths, observation.read_at, {})
        checks.warn_of_reporting(series, largest.max())
    seed = None
    runs = np.zeros(1, int)
    if "run" in result.coords:
        seed = int(result.attrs.get("seed", 0))
        runs = result["run"].values.ravel()
        if series.family and not series.family.exact:
            checks.require_integers(series)
    strata = series.strata(model)
    values = values_along(observation, paths, seed, runs)
    array = xarray.DataArray(values, {"time": ends, **strata}, ["run", "time", *strata])
    return array.rename(series.name).assign_attrs(long_name=series.label)


def _rows(series: Series, result: Dataset, model: Model) -> tuple[Array, Array]:
    """The ends and starts of the rows that the result covers."""
    output = result["time"].values.astype(float)
    ends, starts = series.periods(output, _step(result, model))
    if output[0] == 0:
        return ends, starts
    # It is a resumed run, or has chosen times. Keep the rows that do not reach further back.
    if series.initial_rate is not None:
        raise CompartmentalError(
            f"the `history` of '{series.name}' needs the state at time 0, which this result lacks",
            "Give a result whose output times begin at 0.",
        )
    needed = [series.needs(ends[[k]], starts[[k]]) for k in range(len(ends))]
    kept = (ends >= output[0]) & np.array(
        [((times >= output[0]) | (times == 0)).all() for times in needed], bool
    )
    if series.covers_periods and not series.every and not _is_first_output(result, output[0]):
        kept[0] = False  # it would hold all that happened since time 0
    return ends[kept], starts[kept]


def _inside_rows(series: Series, result: Dataset, model: Model, times: Array) -> RecordedPaths:
    """Interpolated paths, along which the variables that a series reads are computed again."""
    result = _interpolated(result, model, times)
    read = {ref.name for formula in series.formulas for ref in refs(formula)}
    watched = watching(model, series.formulas)
    recompute = not read.isdisjoint({*model.variables, *changing(definition_of(model))})
    return _paths(result, model, watched, recompute)


def _interpolated(result: Dataset, model: Model, times: Array) -> Dataset:
    """The result with these times too. Counts are joined by straight lines, and the rest holds."""
    output = result["time"].values.astype(float)
    times = merged(output, times[times > output[0]]).clip(max=output[-1])
    before = np.searchsorted(output, times, "right") - 1
    after = np.minimum(before + 1, len(output) - 1)
    result = result.drop_vars("date", errors="ignore")
    held = result.isel(time=before).assign_coords(time=times)
    following = result.isel(time=after).assign_coords(time=times)
    steps = output[after] - output[before]
    share = held["time"].copy(data=(times - output[before]) / np.where(steps > 0, steps, 1))
    for name in (*model.compartments, *model.reactions):
        held[name] = held[name] + (following[name] - held[name]) * share
    return held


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


def _paths(result: Dataset, model: Model, watched: Model, recompute: bool = False) -> RecordedPaths:
    labels = compile_model(model).labels
    leading = [dim for dim in ("run", "time") if dim in result.dims]
    arrays = {}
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
    if recompute:
        arrays |= _variables(result, watched)
    elif watched is not model:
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
    for delay in series.waits.values():
        if isinstance(delay, Delay) and 0 < delay.spread < step:
            warn(
                f"output times {step:g} apart are too far for the delays of '{series.name}'",
                f"Run the model with a `step` of {delay.spread / 4:.1g} or less.",
            )
