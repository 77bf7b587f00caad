"""The `series` section of a fit: which column shows what, and with what noise."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np

from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import ZERO, Expr, Loop, Number, Ref
from compartmental.files.nodes import Mapping, Node, Scalar
from compartmental.fitting.likelihoods.deterministic import PathLikelihood
from compartmental.fitting.likelihoods.forward import ForwardLikelihood
from compartmental.fitting.likelihoods.particle_filter import ParticleFilter
from compartmental.fitting.likelihoods.series import (
    ObservedSeries,
    RowKind,
    SeriesLikelihood,
    reads_unknowns,
    warn_of_reporting,
)
from compartmental.fitting.read.context import Context, Need
from compartmental.fitting.read.rows import Rows, SeriesTables
from compartmental.fitting.walks import with_next_steps, with_walk_tables
from compartmental.plugin.contract import Backend
from compartmental.plugin.noise import Noise
from compartmental.plugin.registry import discover
from compartmental.schemas.series import FIT_SERIES_KEYS, ROW_KEYS
from compartmental.spec.definition import Definition, Quantity
from compartmental.spec.model import Model, definition_of
from compartmental.workflow.series import checks
from compartmental.workflow.series.definition import Series
from compartmental.workflow.series.formulas import Dependence, dependence
from compartmental.workflow.series.read import (
    SeriesEntry,
    is_model_name,
    names_in,
    read_name,
    read_noise,
    series_fields,
)

_INDEXED = re.compile(r"\[\s*\w+\s+in\s")
_MOST_JUMPS = 10_000
_WAITS = ("delay", "stay", "truncation")
_NOT_FORMULAS = ("noise", "read_time", "history", *_WAITS, *ROW_KEYS)


def _gives_one_path(backend: Backend) -> bool:
    return backend.batch is not None and not backend.stochastic


NEED = Need(
    "fit time series",
    lambda backend: bool(_gives_one_path(backend) or backend.stepper or backend.forward),
    usual=_gives_one_path,
)


def read_series(node: Node, context: Context) -> SeriesLikelihood | None:
    model = context.model
    solver = context.solver
    reader = _SeriesReader(context, SeriesTables.of(context))
    pairs = node.as_mapping("`series`").pairs()
    if not pairs:
        node.fail("`series` names no column", "Add `cases: {prevalence: I, noise: poisson}`.")
    series = []
    for key, entry in pairs:
        with context.problems.gather():
            series += reader.series(key, entry)
    if len(reader.tables.calendars) > 1:
        node.fail("the series have different starts", "Give one `start`, under the main `data`.")
    if context.problems.found or model is None or solver is None:
        return None
    until = max(each.times[-1] for each in series)
    if not until:
        node.fail(
            "every observation is at time 0", "A fit needs later ones; check `from` and `to`."
        )
    backend = solver.backend
    watched = reader.variables.added_to(model)
    # A backend that counts individuals rounds estimated counts. That makes the likelihood a step
    # function, which samplers and iterated filtering tolerate, but L-BFGS does not.
    rounds = not _gives_one_path(backend) and (backend.stepper or context.settings.is_posterior)
    checked = watched if rounds else context.generic(watched)
    options = solver.checked_options(checked, node.place, times=[float(until)])
    common = model, solver, next(iter(reader.tables.calendars), None), watched, series, options
    if _gives_one_path(backend):
        return PathLikelihood(*common)
    if backend.forward:
        return ForwardLikelihood(*common, typical=context.typical(watched))
    return ParticleFilter(
        *common,
        particles=context.settings.particles or ParticleFilter.particles,
        seed=context.settings.seed,
        typical=context.typical(watched),
    )


def names_used(node: Node) -> set[str]:
    """The names in the formulas of a `series` section."""
    entries = node.entries.values() if isinstance(node, Mapping) else ()
    names: set[str] = set()
    for fields in (each.entries for each in entries if isinstance(each, Mapping)):
        names.update(_names(fields))
        waits = [fields[word].plain() for word in _WAITS if word in fields]
        names.update(re.findall(r"\w+", str(waits)))
    return names


def _names(fields: dict[str, Node]) -> Iterator[str]:
    for word, node in fields.items():
        if word not in _NOT_FORMULAS:
            yield from names_in(node)


class WatchedVariables:
    """The variables that a model needs in order to give the formulas of some series."""

    def __init__(self) -> None:
        self._names: dict[tuple[Expr, tuple[Loop, ...]], str] = {}

    def names(self, signal: Series, definition: Definition) -> tuple[str, ...]:
        """The names under which the watched model will give `signal.formulas`."""
        return tuple(self._name(each, signal.loops, definition) for each in signal.formulas)

    def _name(self, formula: Expr, loops: tuple[Loop, ...], definition: Definition) -> str:
        is_plain = isinstance(formula, Ref) and not formula.subscripts and not loops
        if is_plain and isinstance(formula, Ref) and formula.name in definition.compartments:
            return formula.name
        name = f"observed_{len(self._names) + 1}"
        while is_model_name(name, definition):
            name += "_"
        return self._names.setdefault((formula, loops), name)

    def added_to(self, model: Model) -> Model:
        definition = definition_of(model)
        added = {name: Quantity(loops, formula) for (formula, loops), name in self._names.items()}
        return Model(replace(definition, variables=definition.variables | added))


@dataclass
class _SeriesReader:
    context: Context
    tables: SeriesTables
    variables: WatchedVariables = field(default_factory=WatchedVariables)

    @cached_property
    def _with_walks(self) -> Context:
        """The context with two steps of each walk, which shows that its parameter changes."""
        context = self.context
        if context.model is None or not any(each.walk for each in context.unknowns):
            return context
        unknowns = with_next_steps(context.unknowns)
        return replace(context, model=with_walk_tables(context.model, unknowns), unknowns=unknowns)

    def series(self, key: Scalar, node: Node) -> list[ObservedSeries]:
        """One for each stratum. After an error, whatever can still be checked is checked."""
        problems = self.context.problems
        context = self._with_walks
        model = context.model
        definition = definition_of(model) if model else Definition()
        fields = series_fields(key, node, FIT_SERIES_KEYS, problems)
        errors = len(problems.found)
        noise = None
        with problems.gather():
            noise = _required_noise(key, fields)
        # A key with no index may be the name of any column.
        name = key.text.strip()
        loops: tuple[Loop, ...] = ()
        if _INDEXED.search(key.text):
            if model is None:
                return []
            name, loops = read_name(key, definition)
        dimensions = Series(name, "", loops, ZERO, False).strata(model) if model else {}
        strata = [dict(zip(dimensions, x, strict=True)) for x in product(*dimensions.values())]
        columns = sorted(each for each in {*_names(fields)} if not is_model_name(each, definition))
        rows = []
        if ("prevalence" in fields) != ("incidence" in fields):
            with problems.gather():
                rows = self._rows(replace(key, text=name), fields, noise, columns, strata)
                columns = list(rows[0].columns)
        if model is None:
            return []
        signal = SeriesEntry(key, name, loops, fields, definition, columns).read(noise)
        self._check(signal)
        if len(problems.found) > errors:
            return []
        first = rows[0]
        signal = replace(signal, calendar=first.calendar)
        if signal.averages:
            signal = _with_steps_of_walks(signal, self.context, first.times[-1])
        checks.require_days(signal)
        _check_against_rows(signal, first)
        if signal.varies or signal.waits:
            starts = _period_starts(signal, first)
            scattered = context.scattered(model)
            checks.check_rows(signal, scattered, first.times, starts, first.columns)
        variables = self.variables.names(signal, definition)
        observed = [
            _observed(signal, variables, number, labels, own)
            for number, (labels, own) in enumerate(zip(strata, rows, strict=True))
        ]
        keys = [each.key for each in self.context.unknowns]
        reads_state = Dependence.STATE in dependence([signal.reporting], definition)
        if not reads_state and not reads_unknowns(signal.reporting, definition, keys):
            warn_of_reporting(observed, model)
        return observed

    def _rows(
        self,
        name: Scalar,
        fields: dict[str, Node],
        noise: Noise | None,
        columns: list[str],
        strata: list[dict[str, str]],
    ) -> list[Rows]:
        if "stay" in fields:  # a row is then a number at its time, and covers no interval
            fields = {word: node for word, node in fields.items() if word != "incidence"}
        for word in ("interval", "cumulative", "revisions"):
            if word in fields and "incidence" not in fields:
                fields[word].fail(f"`{word}` is for incidence alone", "Remove it.")
        if "weekday" in fields:  # a slip of one day then matters, as it does beside dated events
            self.tables.is_timed = True
        is_count = noise is not None and noise.counts
        return [self.tables.rows(name, fields, is_count, columns, each) for each in strata]

    def _check(self, signal: Series) -> None:
        """Refuse what the noise or the backend cannot do."""
        checks.require_densities(signal)
        if self.context.solver is None:
            return
        backend = self.context.solver.backend
        if backend.forward:
            _require_markov(signal, backend)
        is_filter = not _gives_one_path(backend)
        if is_filter and signal.is_convolved and signal.initial_rate is not None:
            raise CompartmentalError(
                "a particle filter cannot combine `history: steady` with an estimated wait",
                "Give the wait as numbers, or use a deterministic backend.",
                signal.places["history"],
            )
        checks.require_integers(signal, backend.name if _gives_one_path(backend) else "")


def _require_markov(signal: Series, backend: Backend) -> None:
    """The forward algorithm knows only the present state, and the total of the present row."""
    for word in ("delay", "stay"):
        if word in signal.places:
            raise CompartmentalError(
                f"the backend '{backend.name}' cannot fit a series with a `{word}`",
                "Use a stochastic backend, or write it into the model as a compartment.",
                signal.places[word],
            )
    if signal.averages and signal.varies & ~Dependence.TIME:
        raise CompartmentalError(
            f"the backend '{backend.name}' cannot average a formula that reads the state, or a "
            "parameter that an event changes",
            "Use a stochastic backend, or `read_time: end`.",
            signal.places["read_time"],
        )


def _with_steps_of_walks(signal: Series, context: Context, until: float) -> Series:
    """The series with the time of every step of the walks that it reads among its `jumps`."""
    assert context.model is not None
    definition = definition_of(context.model)
    jumps = set(signal.jumps)
    for each in context.unknowns:
        if each.walk and any(reads_unknowns(f, definition, [each.key]) for f in signal.formulas):
            count = min(int((until - each.walk.start) / each.walk.every) + 1, _MOST_JUMPS)
            jumps.update((each.walk.start + each.walk.every * np.arange(count)).tolist())
    return replace(signal, jumps=tuple(sorted(jumps)))


def _check_against_rows(signal: Series, rows: Rows) -> None:
    if signal.truncation and rows.as_of is None:
        raise CompartmentalError(
            "`truncation` needs the date on which the data were published",
            "Under `data`, add `as_of` with that date, or `vintage` with a column of such dates.",
            signal.places["truncation"],
        )
    is_estimated = not all(isinstance(each, Number) for each in signal.weekday)
    if is_estimated and rows.since is not None and not ((rows.times - rows.since) % 7).any():
        raise CompartmentalError(
            f"the rows of '{signal.name}' are whole weeks, so they say nothing about its days",
            "Remove `weekday`.",
            signal.places["weekday"],
        )


def _required_noise(key: Scalar, fields: dict[str, Node]) -> Noise | None:
    if "noise" not in fields:
        key.fail(
            f"the series '{key.text.strip()}' does not say what `noise` it has",
            f"Choose from: {', '.join(discover(quiet=True).noises)}.",
        )
    return read_noise(fields, FIT_SERIES_KEYS)


def _period_starts(signal: Series, rows: Rows) -> Array:
    """The start of the period that each row stands for, or its time if it stands for none."""
    if rows.since is not None:
        return rows.since
    times = rows.times
    if rows.begins is not None:
        return np.maximum(rows.begins, 0.0)
    if not signal.averages:
        return times
    gaps = np.diff(np.unique(times))
    return np.asarray(np.maximum(times - (gaps.min() if len(gaps) else times[0]), 0))


def _observed(
    signal: Series, variables: tuple[str, ...], number: int, labels: dict[str, str], rows: Rows
) -> ObservedSeries:
    return ObservedSeries(
        signal,
        variables,
        stratum=number,
        strata=labels,
        times=rows.times,
        starts=_period_starts(signal, rows) if signal.covers_periods else rows.times,
        observed=rows.observed,
        kinds=np.full(len(rows.times), RowKind.DATA),
        as_of=np.full(len(rows.times), rows.as_of if signal.truncation else np.inf),
        columns=rows.columns,
        places=rows.places,
        published=rows.as_of,
        period=rows.period,
        later_times=rows.later.times if rows.later else np.zeros(0),
        later_columns=rows.later.columns if rows.later else {},
    )
