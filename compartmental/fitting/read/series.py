"""The `series` section: which column shows what, and with what noise."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import chain, product
from typing import Any

import numpy as np

from compartmental.errors import CompartmentalError, Problems
from compartmental.expressions.tree import ONE, ZERO, Call, Expr, Loop, Number, Ref, Sum, refs
from compartmental.files.nodes import Mapping, Node, Scalar
from compartmental.fitting.likelihoods.deterministic import PathLikelihood
from compartmental.fitting.likelihoods.forward import ForwardLikelihood
from compartmental.fitting.likelihoods.particle_filter import ParticleFilter
from compartmental.fitting.likelihoods.series import COLUMN, EXPECTED, Observed, SeriesLikelihood
from compartmental.fitting.read.context import Context, Need
from compartmental.fitting.read.rows import Rows, SeriesTables
from compartmental.plugin.contract import Backend
from compartmental.plugin.noise import Noise
from compartmental.plugin.registry import discover
from compartmental.schemas.series import FIT_SERIES_KEYS, ROW_KEYS, SIGNAL_KEYS
from compartmental.spec.definition import TIME, TOTAL, Definition, Quantity
from compartmental.spec.model import Model, definition_of
from compartmental.spec.names import Names
from compartmental.spec.numbers import read_formula, read_number
from compartmental.workflow.series.definition import Series
from compartmental.workflow.series.read import read_signal, warn_of_unused_index

"""A family of noise adds its parameters."""
_INDEXED = re.compile(r"\[\s*\w+\s+in\s")
_NOT_FORMULAS = ("noise", "delay", "stay", *ROW_KEYS)


def _gives_one_path(backend: Backend) -> bool:
    return backend.batch is not None and not backend.stochastic


NEED = Need(
    "fit time series",
    lambda backend: bool(_gives_one_path(backend) or backend.stepper or backend.forward),
    usual=_gives_one_path,
)


def read_series(node: Node, context: Context) -> SeriesLikelihood | None:
    model, solver = context.model, context.solver
    reader = _Reader(context, SeriesTables.of(context))
    pairs, series = node.as_mapping("`series`").pairs(), []
    if not pairs:
        node.fail("`series` names no column", "Add `cases: {prevalence: I, noise: poisson}`.")
    for key, entry in pairs:
        with context.problems.gather():
            series += reader.series(key, entry)
    if len(reader.tables.calendars) > 1:
        node.fail("the series have different starts", "Give one `start`, under the main `data`.")
    if context.problems.found or model is None or solver is None:
        return None
    definition, backend = definition_of(model), solver.backend
    watched = Model(replace(definition, variables=definition.variables | reader.variables))
    if not (until := max(each.times[-1] for each in series)):
        node.fail(
            "every observation is at time 0", "A fit needs later ones; check `from` and `to`."
        )
    # Where individuals are counted, estimated counts are rounded, which only a search cannot bear.
    rounds = not _gives_one_path(backend) and (backend.stepper or context.settings.is_posterior)
    checked = watched if rounds else context.generic(watched)
    options = solver.checked_options(checked, node.place, times=[float(until)])
    common = model, solver, next(iter(reader.tables.calendars), None), watched, series, options
    if _gives_one_path(backend):
        return PathLikelihood(*common)
    if backend.forward:
        return ForwardLikelihood(*common)
    particles = context.settings.particles or ParticleFilter.particles
    seed, typical = context.settings.seed, context.typical(watched)
    return ParticleFilter(*common, particles=particles, seed=seed, typical=typical)


def names_used(node: Node) -> set[str]:
    """The names in the formulas of a `series` section."""
    entries = node.entries.values() if isinstance(node, Mapping) else ()
    fields = [each.entries for each in entries if isinstance(each, Mapping)]
    # A name in a delay is refused there, and need not be reported as unused too.
    delays = [own[word].plain() for own in fields for word in own.keys() & {"delay", "stay"}]
    return {*chain(*map(_names, fields)), *re.findall(r"\w+", str(delays))}


def _names(fields: dict[str, Node]) -> Iterator[str]:
    for key in fields.keys() - set(_NOT_FORMULAS):
        for item in fields[key].as_list():
            with Problems().gather():
                # Any start will do, since a date is no name.
                yield from (ref.name for ref in refs(read_formula(item, key, date(2000, 1, 1))))


@dataclass
class _Reader:
    context: Context
    tables: SeriesTables
    variables: dict[str, Quantity] = field(default_factory=dict)
    """What the model must compute for the series."""

    def series(self, key: Scalar, node: Node) -> list[Observed]:
        """One for each stratum. Where there is a fault, all that can be is still checked."""
        problems, model = self.context.problems, self.context.model
        noises = discover(quiet=True).noises
        known = [*FIT_SERIES_KEYS, *(name for each in noises.values() for name in each.parameters)]
        fields = node.as_fields(f"the series '{key.text.strip()}'", dict.fromkeys(known), problems)
        faults, noise, signal = len(problems.found), None, None
        with problems.gather():
            noise = _noise(key, fields, noises)
        with problems.gather():
            signal = _signal(key, fields, model) if model else None
        is_unclear = ("prevalence" in fields) == ("incidence" in fields)
        if is_unclear or (signal is None and _INDEXED.search(key.text)):
            return []
        dimensions = signal.strata(model) if signal and model else {}
        strata = [dict(zip(dimensions, x, strict=True)) for x in product(*dimensions.values())]
        name = replace(key, text=signal.name) if signal else key
        rows = self._rows(name, fields, noise is not None and noise.counts, strata)
        if signal is None or noise is None:
            return []
        formulas: dict[str, Expr] = {"reporting": ONE}
        for word in fields.keys() & {"prevalence", "reporting", *noise.parameters}:
            with problems.gather():
                formulas[word] = self._formula(word, fields[word], signal.loops, rows[0].columns)
        if len(problems.found) > faults:
            return []
        parameters = {word: formulas[word] for word in noise.parameters if word in formulas}
        self._check(noise, parameters, fields, signal)
        common = signal, noise.name, formulas.get("prevalence"), formulas["reporting"], parameters
        return [Observed(*common, k, each, **_row_fields(rows[k])) for k, each in enumerate(strata)]

    def _rows(
        self, name: Scalar, fields: dict[str, Node], counts: bool, strata: list[dict[str, str]]
    ) -> list[Rows]:
        definition = definition_of(self.context.model) if self.context.model else Definition()
        others = [each for each in sorted({*_names(fields)}) if not _is_known(each, definition)]
        # With `stay`, a row is a number at its time, and covers no interval.
        own = {k: v for k, v in fields.items() if k != "incidence" or "stay" not in fields}
        return [self.tables.rows(name, own, counts, others, each) for each in strata]

    def _formula(
        self, word: str, node: Node, loops: tuple[Loop, ...], columns: Collection[str]
    ) -> Expr:
        """A name of the model comes before a column, and a column before `expected`."""
        assert self.context.model is not None
        definition, what, faults = definition_of(self.context.model), f"`{word}`", Problems()
        formula = read_formula(node, what, definition.start)
        if not refs(formula) and not loops:
            formula = Number(read_number(node, what, definition.start))
        if word == "reporting" and isinstance(formula, Number) and not 0 < formula.value <= 1:
            remedy = "It is a fraction: above 0, and at most 1."
            node.fail(f"`reporting` cannot be {formula.value:g}", remedy)
        for ref in (ref for ref in refs(formula) if ref.name in definition.reactions):
            raise CompartmentalError(
                f"'{ref.name}' is a reaction, which cannot be part of {what}",
                f"Write `incidence: {ref.name}`; for a running total, add `cumulative: true`.",
                ref.place,
            )
        outside = {name: COLUMN + name for name in columns}
        if word not in SIGNAL_KEYS and not _is_known("expected", definition):
            outside = {"expected": EXPECTED} | outside
        more = dict.fromkeys(outside, Quantity((), ZERO))
        scope = replace(definition, parameters=definition.parameters | more)
        formula = Names(scope, faults).expression(formula, loops)
        faults.raise_any()

        def split(part: Expr) -> Expr:
            """Leave to the model each largest part that reads nothing else."""
            if isinstance(part, Number):
                return part
            if not any(ref.name in outside for ref in refs(part)):
                return Ref(self._variable(part, loops, definition))
            if isinstance(part, Sum):
                node.fail(f"a sum in {what} cannot read a column or `expected`", "Move it outside.")
            if isinstance(part, Call):
                return Call(part.function, tuple(map(split, part.arguments)))
            assert isinstance(part, Ref)
            return Ref(outside[part.name])

        return split(formula)

    def _variable(self, formula: Expr, loops: tuple[Loop, ...], definition: Definition) -> str:
        """The name under which results hold a formula."""
        for name in definition.compartments if not loops else ():
            if formula == Ref(name):
                return name
        name = f"observed_{len(self.variables) + 1}"
        while _is_known(name, definition):
            name += "_"
        self.variables[name] = Quantity(loops, formula)
        return name

    def _check(
        self, noise: Noise, parameters: dict[str, Expr], fields: dict[str, Node], signal: Series
    ) -> None:
        """Try the family's density on the fixed parameters, and on a mean that is no count."""

        def density(observed: float, expected: float, **fixed: float) -> float:
            values = {word: np.float64(fixed.get(word, 1)) for word in parameters}
            with np.errstate(all="ignore"):
                return float(
                    noise.log_density(np.float64(observed), np.float64(expected), **values)
                )

        for word, formula in parameters.items():
            if not isinstance(formula, Number) or word == "reporting" or np.isnan(density(1, 1)):
                continue
            if np.isnan(density(1, 1, **{word: formula.value})):
                fields[word].fail(f"`{word}` cannot be {formula.value:g}", noise.parameters[word])
        if self.context.solver is None:
            return
        backend = self.context.solver.backend
        is_smooth = np.isfinite([density(0, 0.3), density(1, 0.3)]).any()
        if noise.counts and not is_smooth and _gives_one_path(backend):
            fields["noise"].fail(
                f"`noise: {noise.name}` needs whole counts, which '{backend.name}' does not give",
                "Use `noise: poisson`, or a backend that counts individuals, such as `ssa`.",
            )
        for word in fields.keys() & {"delay", "stay"} if backend.forward else ():
            fields[word].fail(
                f"the backend '{backend.name}' cannot fit a series with a `{word}`",
                "Use a stochastic backend, or write it into the model as a compartment.",
            )
        for word, law in (("delay", signal.delay), ("stay", signal.stay)):
            if noise.counts and not is_smooth and law and not law.is_fixed:
                fields[word].fail(
                    f"`noise: {noise.name}` needs whole counts, and a `{word}` with a distribution "
                    "gives their mean",
                    "Use `noise: poisson`, or write it into the model as a compartment.",
                )


def _row_fields(rows: Rows) -> dict[str, Any]:
    kept = {key: getattr(rows, key) for key in ("times", "observed", "since", "places", "columns")}
    is_uneven = rows.period and rows.period.name in ("month", "year")
    return kept | {"calendar": (rows.period, rows.calendar) if is_uneven else None}


def _noise(key: Scalar, fields: dict[str, Node], noises: dict[str, Noise]) -> Noise:
    if "noise" not in fields:
        key.fail(
            f"the series '{key.text.strip()}' does not say what `noise` it has",
            f"Choose from: {', '.join(noises)}.",
        )
    noise = noises[fields["noise"].as_choice("`noise`", noises)]
    takes = [word for word in noise.parameters if word not in FIT_SERIES_KEYS]
    for other in fields.keys() - {*FIT_SERIES_KEYS, *takes}:
        remedy = f"It takes `{'`, `'.join(takes)}`." if takes else "Remove it, or change `noise`."
        fields[other].fail(f"{noise.name} noise has no `{other}`", remedy)
    for word in (word for word in takes if word not in (*fields, *noise.optional)):
        fields["noise"].fail(
            f"{noise.name} noise needs `{word}`",
            f"Give a number, or write `{word}: k` and put `k: [0.1, 1000]` under `estimate`.",
        )
    return noise


def _is_known(name: str, definition: Definition) -> bool:
    sections = definition.reactions, definition.events, definition.interventions
    return name in (
        TIME,
        TOTAL,
        *definition.quantities(),
        *definition.dimensions,
        *chain(*sections),
    )


def _signal(key: Scalar, fields: dict[str, Node], model: Model) -> Series:
    """Its formulas that may read columns are left out. A key with no index is any column's name."""
    one, is_indexed = Scalar(key.place, key.folder, "1"), _INDEXED.search(key.text)
    plain = {k: one if k in ("prevalence", "reporting") else v for k, v in fields.items()}
    if is_indexed or key.text.strip().isidentifier():
        signal = read_signal(key, plain, model)
    else:
        signal = replace(
            read_signal(replace(key, text="series"), plain, model), name=key.text.strip()
        )
    warn_of_unused_index(key, fields, signal)
    for misplaced in fields.keys() & {"interval", "cumulative", "revisions"}:
        if not signal.has_periods:
            fields[misplaced].fail(f"`{misplaced}` is for incidence alone", "Remove it.")
    if "prevalence" not in fields:
        return signal
    label = f"prevalence of {fields['prevalence'].as_text('`prevalence`')}"
    return replace(signal, label=f"reported {label}" if "reporting" in fields else label)
