"""Errors and warnings about a series that can be read, but would not mean what was intended."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from compartmental.compiler.network import Network, compile_model
from compartmental.errors import CompartmentalError, Place, warn
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import ONE, Expr, Loop, Number, Sum, free_loops, refs, walk
from compartmental.files.nodes import Node, Scalar
from compartmental.schemas.series import SIGNAL_KEYS
from compartmental.spec.definition import Definition
from compartmental.spec.model import Model, definition_of
from compartmental.workflow.series.definition import Series
from compartmental.workflow.series.delays import NO_DELAY, Delay
from compartmental.workflow.series.formulas import COLUMN, Dependence, dependence, value_of
from compartmental.workflow.series.observation import Observation, along_paths
from compartmental.workflow.series.recorded import RecordedPaths, watching

_NOTICEABLE = 1e-3
"""The relative difference between two readings of a formula that deserves a warning."""
_MOST_NUMBERS = 5_000_000

RowData = Mapping[str, Array]
"""Columns of the data, by name."""


def check_entry(
    key: Scalar, fields: Mapping[str, Node], series: Series, definition: Definition
) -> None:
    """The checks that need neither the rows nor a backend."""
    _require_valid_parameters(series, fields)
    used = {
        loop.variable for each in (series.formula, series.reporting) for loop in free_loops(each)
    }
    loops = tuple(loop for loop in series.loops if loop.variable in used)
    warn_of_totals(series.formula, loops, definition, key.place)
    _warn_of_unused_index(key, fields, series)
    varying = [ref for ref in refs(series.reporting) if dependence([ref], definition)]
    if series.stay and varying and "read_time" not in fields:
        warn(
            f"'{varying[0].name}' changes over a run, and `reporting` applies its present value "
            f"to all who are in '{series.name}', even those who entered earlier",
            "For a share that is settled on entry, split the reaction in two in the model, and "
            "count one of them. To confirm this reading, add `read_time: end`.",
            fields["reporting"].place,
        )


def _warn_of_unused_index(key: Scalar, fields: Mapping[str, Node], series: Series) -> None:
    """A bare name is the total over its strata, so every stratum would show the same."""
    written = [node.plain() for word, node in fields.items() if word in SIGNAL_KEYS]
    words = re.findall(r"\w+", str(written))
    unused = [loop for loop in series.loops if loop.variable not in words]
    if unused:
        loop = unused[0]
        warn(
            f"the series '{series.name}' does not use its index '{loop.variable}', so it shows the "
            f"total in every stratum of {loop.dimension}",
            f"Write `[{loop.variable}]` after the name that it shows, or remove the index.",
            key.place,
        )


def warn_of_totals(
    formula: Expr, loops: tuple[Loop, ...], definition: Definition, place: Place | None
) -> None:
    """A count without its index, as in `ihr[a] * onset`, gives each stratum the total of all.

    `formula` is resolved against `definition`. `loops` are those that it is known to use.
    """
    sums = [(part.body, part.loop) for part in walk(formula) if isinstance(part, Sum)]
    counts = definition.compartments | definition.reactions
    for body, loop in [*((formula, loop) for loop in loops), *sums]:
        read = [ref for ref in refs(body) if ref.name not in definition.parameters]
        if any(each.dimension == loop.dimension for ref in read for each in ref.subscripts):
            continue
        for ref in (ref for ref in read if ref.name in counts):
            if any(each.dimension == loop.dimension for each in counts[ref.name].loops):
                warn(
                    f"'{ref.name}' has no index here, so each stratum of {loop.dimension} gets the "
                    "total of them all",
                    f"For each stratum's own, give it the index `{loop.variable}`.",
                    ref.place or place,
                )
                return


def _log_density(series: Series, observed: float, expected: float, **given: float) -> float:
    """The density of the noise, with 1 for each parameter that is not given."""
    assert series.family is not None
    names = [*series.noise_parameters, *({"reporting"} & series.family.parameters.keys())]
    values = {name: np.float64(given.get(name, 1)) for name in names}
    with np.errstate(all="ignore"):
        return float(
            series.family.log_density(np.float64(observed), np.float64(expected), **values)
        )


def _require_valid_parameters(series: Series, fields: Mapping[str, Node]) -> None:
    if series.family is None or np.isnan(_log_density(series, 1, 1)):
        return
    for word, formula in series.noise_parameters.items():
        if not isinstance(formula, Number):
            continue
        is_valid = not np.isnan(_log_density(series, 1, 1, **{word: formula.value}))
        # A scale of 0 has no density, but a study can still draw from it.
        if not is_valid and formula.value != 0:
            fields[word].fail(
                f"`{word}` cannot be {formula.value:g}", series.family.parameters[word]
            )


def require_densities(series: Series) -> None:
    """A fit cannot take a parameter of 0 for which the noise has no density."""
    if series.family is None or np.isnan(_log_density(series, 1, 1)):
        return
    for word, formula in series.noise_parameters.items():
        if formula == Number(0.0) and np.isnan(_log_density(series, 1, 1, **{word: 0.0})):
            raise CompartmentalError(
                f"`{word}` cannot be 0", series.family.parameters[word], series.places[word]
            )


def require_integers(series: Series, fractional_backend: str = "") -> None:
    """Refuse a noise that takes an integer expected value, where the series does not give one.

    `fractional_backend` is the name of the backend, if its counts are not integers.
    """
    if series.family is None or not series.family.counts:
        return
    if np.isfinite([_log_density(series, 0, 0.3), _log_density(series, 1, 0.3)]).any():
        return
    needs = f"`noise: {series.noise}` needs whole counts"
    if fractional_backend:
        raise CompartmentalError(
            f"{needs}, which '{fractional_backend}' does not give",
            "Use `noise: poisson`, or a backend that counts individuals, such as `ssa`.",
            series.places["noise"],
        )
    for word, wait in series.waits.items():
        if not wait.is_fixed:
            kind = "a distribution" if isinstance(wait, Delay) else "parameters"
            raise CompartmentalError(
                f"{needs}, and a `{word}` with {kind} gives their mean",
                "Use `noise: poisson`, or write it into the model as a compartment.",
                series.places[word],
            )
    means = {
        "history": series.initial_rate is not None and bool(series.waits),
        "read_time": series.averages and not series.has_periods,
        "weekday": bool(series.weekday),
        "truncation": series.truncation is not None and series.family.exact,
    }
    for word, gives_mean in means.items():
        if gives_mean:
            raise CompartmentalError(
                f"{needs}, and this `{word}` gives their mean",
                f"Use `noise: poisson`, or remove `{word}`.",
                series.places[word],
            )


def require_days(series: Series) -> None:
    if series.weekday and not (series.calendar and series.calendar.starts_at_midnight):
        raise CompartmentalError(
            "`weekday` needs a calendar",
            "Give the day of time 0, as in `start: 2020-02-01`.",
            series.places["weekday"],
        )


def require_finite_stay(series: Series) -> None:
    if isinstance(series.stay, Delay) and not math.isfinite(series.stay.mean):
        raise CompartmentalError(
            "`history: steady` needs a `stay` whose mean is finite",
            "Choose a distribution with a lighter tail.",
            series.places["history"],
        )


def check_rows(
    series: Series,
    model: Model,
    ends: Array,
    starts: Array,
    columns: RowData | None = None,
) -> bool:
    """Warn where a default reading would mislead, judged by the values that `model` has.

    `starts` are the starts of the rows' periods, also where the series does not use them.
    Returns whether there was a warning.
    """
    has_warned = _warn_of_missing_history(series, model, starts)
    by_schedule = series.varies & (Dependence.TIME | Dependence.EVENTS)
    is_unchosen = "read_time" not in series.places and not series.stay
    if by_schedule and is_unchosen and (ends > starts).any():
        with suppress(CompartmentalError):  # a run will report why the model cannot start
            has_warned |= _warn_of_read_time(series, model, ends, starts, columns or {})
    return has_warned


def _warn_of_missing_history(series: Series, model: Model, starts: Array) -> bool:
    if "history" in series.places or not definition_of(model).starts_at_equilibrium:
        return False
    reach = sum(
        wait.lags[np.searchsorted(np.cumsum(wait.probabilities), 0.99)]
        if isinstance(wait, Delay)
        else math.inf
        for wait in series.waits.values()
    )
    if not reach > starts.min(initial=math.inf):
        return False
    word = list(series.waits)[-1]
    warn(
        f"the model starts at an equilibrium, but with its `{word}`, '{series.name}' starts "
        "from 0, as if nothing had happened before",
        "Add `history: steady`, or confirm this with `history: none`.",
        series.places[word],
    )
    return True


def _warn_of_read_time(
    series: Series, model: Model, ends: Array, starts: Array, columns: RowData
) -> bool:
    """Compare the two readings of the formulas, with the state held at its initial value."""
    network = compile_model(watching(model, series.formulas))
    kept = _some_rows(network, np.flatnonzero(ends > starts))
    ends = ends[kept]
    starts = starts[kept]
    columns = {name: values[kept] for name, values in columns.items()}
    formulas = replace(
        series,
        formula=ONE if series.is_incidence else series.formula,
        is_incidence=False,
        delay=NO_DELAY,
        initial_rate=None,
        weekday=(),
        truncation=None,
    )
    readings = []
    for each in (formulas, replace(formulas, averages=True)):
        grid = each.needs(ends, starts)
        observation = Observation.on_grid(each, grid, ends, starts).with_columns(columns)
        expected, parameters = along_paths(observation, _paths_at_rest(network, grid))
        readings.append(np.stack([expected, *parameters.values()]))
    at_end, average = readings
    differs = np.abs(at_end - average) > _NOTICEABLE * np.maximum(abs(at_end), abs(average))
    if not differs.any():
        return False
    first = tuple(np.argwhere(differs)[0])
    default = "prevalence" if not series.is_incidence else "reporting"
    word = [default, *series.noise_parameters, "reporting"][first[0]]
    if word == "prevalence" and dependence([series.reporting], definition_of(model)):
        word = "reporting"
    row = first[2]
    warn(
        f"`{word}` of '{series.name}' is read at the end of each row, but it changes within the "
        f"row from t = {starts[row]:g} to {ends[row]:g} or just as that row ends",
        "Add `read_time: average` to apply it throughout each row, or confirm this with "
        "`read_time: end`.",
        series.places.get(word),
    )
    return True


def _some_rows(network: Network, rows: Array) -> Array:
    """Evenly spaced rows, few enough that the states of a large model at their cells fit."""
    most = max(16, _MOST_NUMBERS // (32 * (network.n_states + network.n_variables)))
    return rows[:: max(1, -(-len(rows) // most))]


def _paths_at_rest(
    network: Network, times: Array, cases: Mapping[str, Array] | None = None
) -> RecordedPaths:
    """Paths that stay at the initial state, while tables and scheduled events take effect."""
    states = np.broadcast_to(network.initial(), (len(times), network.n_states))
    try:
        settings = network.settings_at(times)
    except CompartmentalError:  # they depend on the path
        settings = None
    arrays = network.labels.by_compartment(states)
    arrays |= network.labels.by_reaction(np.zeros((len(times), network.n_channels)))
    arrays |= network.labels.by_variable(network.variables(states, times, None, settings))
    count = max(map(len, (cases or {}).values()), default=1)
    arrays = {name: np.broadcast_to(each, (count, *each.shape)) for name, each in arrays.items()}
    return RecordedPaths(network.model, times, arrays, cases or {})


def largest_reporting(series: Series, paths: RecordedPaths, at: Array, data: RowData) -> Array:
    """The largest `reporting` in each stratum, at these positions of the paths' times."""
    formulas = series.formulas_by_cell

    def recorded(number: int) -> Array:
        values = paths.of(formulas.recorded[number], series.loops, at)
        return values.reshape(*values.shape[:2], -1)

    columns = {name: values[:, None] for name, values in data.items()}
    with np.errstate(all="ignore"):
        values = value_of(formulas.reporting, recorded, columns)
    values = values * np.ones((1, 1, math.prod(loop.size for loop in series.loops)))
    return np.asarray(np.fmax.reduce(values, axis=(0, 1)))


def largest_planned_reporting(
    series: Series,
    model: Model,
    ends: Array,
    columns: RowData | None = None,
    cases: Mapping[str, Array] | None = None,
) -> Array:
    """`largest_reporting` without a run. One that reads the state is judged at time 0 alone."""
    unknown = np.zeros(math.prod(loop.size for loop in series.loops))
    if isinstance(series.reporting, Number):
        return unknown
    why = dependence([series.reporting], definition_of(model))
    try:
        network = compile_model(watching(model, [series.reporting]))
        rows = _some_rows(network, np.arange(len(ends)))
        times = np.zeros(len(rows)) if why & Dependence.STATE else ends[rows]
        data = {COLUMN + name: values[rows] for name, values in (columns or {}).items()}
        grid, at = np.unique(times if why else np.zeros(len(rows)), return_inverse=True)
        return largest_reporting(series, _paths_at_rest(network, grid, cases), at, data)
    except CompartmentalError:  # a run will report why the model cannot start
        return unknown


def warn_of_reporting(series: Series, largest: float) -> None:
    if largest > 1 + 1e-9:
        warn(
            f"`reporting` of '{series.name}' reaches {largest:.4g}, but it is a fraction",
            "Keep it at most 1. For a factor that may exceed 1, multiply the `incidence` or the "
            "`prevalence` by it; for days of the week, use `weekday`.",
            series.places["reporting"],
        )


def warn_of_long_first_period(
    series: Series, ends: Array, starts: Array, place: Place | None = None
) -> None:
    """Output times that begin late would make all that came before look like one report."""
    lengths = ends - starts
    if len(ends) > 2 and starts[0] == 0 and lengths[0] > 1.5 * lengths[1:].max():
        warn(
            f"the first value of '{series.name}' counts everything from time 0 to {ends[0]:g}, "
            f"and the next only a period of {lengths[1]:g}",
            "Give the series an `every`, or add earlier output `times`.",
            place,
        )
