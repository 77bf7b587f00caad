"""The `sample` section: uncertain values, from SciPy's distributions or the rows of a table."""

from __future__ import annotations

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from datetime import date

import numpy as np

from compartmental.compiler.network import compile_model
from compartmental.errors import CompartmentalError, Problems, suggest, warn
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Number
from compartmental.files.nodes import Mapping, Node, Scalar
from compartmental.files.tables import TABLE_KEYS, Table, open_table
from compartmental.schemas.study import SAMPLE_KEYS
from compartmental.spec.calendar import to_time
from compartmental.spec.definition import Quantity
from compartmental.spec.model import Model, definition_of, with_trial_values
from compartmental.spec.numbers import read_count
from compartmental.studies.definition import Sample, Scenario, Study
from compartmental.studies.read.fitted import FitFolder
from compartmental.studies.read.scenarios import target
from compartmental.workflow.cases import constants
from compartmental.workflow.distributions import EXAMPLE, read_distribution
from compartmental.workflow.opening import require_keys

METHODS = SAMPLE_KEYS["method"].choices
_FIT_DRAWS = "draws.csv"


DrawTable = Table | dict[str, Array]
"""A table of draws, or the columns that a fit gives."""


def open_draws(node: Node | None, fit: FitFolder | None) -> DrawTable | None:
    """The table that `from` names: a file, a fit's folder, or the settings of a data file."""
    source = node.entries.get("from") if isinstance(node, Mapping) else None
    if source is None or source.is_null:
        return None
    if fit:
        return fit.columns
    if isinstance(source, Mapping):
        return open_table(source.as_fields("`from`", TABLE_KEYS))
    if (path := source.as_path("`from`")).is_dir():
        if not (path / _FIT_DRAWS).exists():
            source.fail(
                f"the folder '{path}' has no {_FIT_DRAWS} and no fit.json",
                "Name the output folder of a fit, or a table.",
            )
        source = Scalar(source.place, path, _FIT_DRAWS)
    return open_table({"file": source})


def with_observed(model: Model, table: DrawTable, sample: Node, series: Node | None) -> Model:
    """Add a parameter for each column that only series use, such as a fitted reporting fraction.

    It holds the first row's value until a draw replaces that.
    """
    entries = series.entries.values() if isinstance(series, Mapping) else ()
    formulas = (v for each in entries if isinstance(each, Mapping) for v in each.entries.values())
    words = {w for v in formulas if isinstance(v, Scalar) for w in re.findall(r"\w+", v.text)}
    if (listed := sample.as_mapping("`sample`").entries.get("columns")) and not listed.is_null:
        words &= {item.as_text("a column").strip() for item in listed.as_list()}
    own = definition_of(model)
    known = {*own.quantities(), *own.reactions, *own.dimensions, "N", "t"}
    added = {
        name: Quantity((), Number(float(_numbers(table, name, model.start)[0])))
        for name in _names(table)
        if name in words - known and name.isidentifier()
    }
    return Model(replace(own, parameters=own.parameters | added)) if added else model


def read_sample(
    node: Node | None,
    table: DrawTable | None,
    fit: FitFolder | None,
    scenarios: tuple[Scenario, ...],
    start: date | None,
    problems: Problems,
) -> tuple[Sample | None, list[Scalar]]:
    """The sample, and the names that it varies as they are written."""
    if node is None:
        return None, []
    fields: dict[str, Node] = {}
    sample, keys = Sample(1, METHODS[0], {}), []
    with problems.gather():
        fields = node.as_fields("`sample`", SAMPLE_KEYS, problems)
        example = f"{{draws: 200, parameters: {{beta: {EXAMPLE}}}}}"
        needed = ("from",) if fields.keys() & {"from", "columns"} else ("draws", "parameters")
        require_keys(node, fields, needed, "`sample`", example)
    with problems.gather():
        if table is not None and scenarios:
            rows = len(next(iter(fit.draws.values()))) if fit else len(table)
            keys = _columns(fields, table, scenarios, may_be_empty=bool(fit and fit.walks))
            columns = {key.text.strip(): _numbers(table, key, start) for key in keys}
            source = fields["from"].plain()
            source = source.get("file", "") if isinstance(source, dict) else source
            if fit and not fit.has_draws:
                source = f"{source} (its estimates, with no uncertainty)"
            sample = replace(sample, draws=rows, table=columns, source=source, rows=rows)
    with problems.gather():
        if "draws" in fields:
            # The estimates of a fit with no draws are repeated, for the noise of the series.
            most = sample.rows if sample.rows and not (fit and not fit.has_draws) else 2**30
            sample = replace(sample, draws=read_count(fields["draws"], "`draws`", 1, most))
    with problems.gather():
        written = fields.get("parameters")
        if written and not written.as_mapping("`parameters`").entries:
            written.fail("`parameters` is empty", f"Add `beta: {EXAMPLE}`.")
        for key, entry in written.as_mapping("`parameters`").pairs() if written else ():
            keys.append(key)
            with problems.gather():
                sample.distributions[key.text.strip()] = read_distribution(key.text, entry, start)
    with problems.gather():
        if "method" in fields:
            sample = _with_method(sample, fields)
    return sample, keys


def _names(table: DrawTable) -> list[str]:
    return list(table if isinstance(table, dict) else table.columns)


def _numbers(table: DrawTable, column: Scalar | str, start: date | None) -> Array:
    """A column's values, with dates as the days since `start`."""
    if isinstance(table, dict):
        name = column if isinstance(column, str) else column.text.strip()
        if isinstance(column, Scalar) and name not in table:
            column.fail(f"the fit has no unknown '{name}'", suggest(name, table, "unknowns"))
        return table[name]
    if start and not table.has_numbers(column) and (dates := table.dates(column)):
        return np.array([to_time(each, start, "a sampled value") for each in dates])
    return table.numbers(column, complete=True)


def _columns(
    fields: dict[str, Node], table: DrawTable, scenarios: tuple[Scenario, ...], may_be_empty: bool
) -> list[Scalar]:
    if "columns" in fields:
        if not (listed := fields["columns"].as_list()):
            fields["columns"].fail("`columns` is empty", "Name a column, or leave the key out.")
        return [item.as_scalar("a column") for item in listed]
    source = fields["from"]
    used = [name for name in _names(table) if any(target(each.model, name) for each in scenarios)]
    if not (used or may_be_empty):
        source.fail(
            "no column of the table is a parameter or a compartment of the model",
            f"Its columns are: {', '.join(_names(table)[:20])}.",
        )
    is_fit = isinstance(source, Scalar) and source.as_path("`from`").is_dir()
    if (others := [name for name in _names(table) if name and name not in used]) and not is_fit:
        warn(
            f"the model has nothing called {', '.join(map(repr, others[:8]))}, so those columns "
            "of the sample are not used",
            f"Correct their names, or write `columns: [{', '.join(used[:8])}]` beside `from`.",
            source.place,
        )
    return [Scalar(source.place, source.folder, name, True) for name in used]


def _with_method(sample: Sample, fields: dict[str, Node]) -> Sample:
    if (method := fields["method"].as_choice("`method`", METHODS)) != "saltelli":
        return replace(sample, method=method)
    if "from" in fields:
        fields["method"].fail(
            "Sobol indices need independent values, and the rows of a table are not",
            "Give each name a distribution under `parameters`, or remove `method`.",
        )
    if "draws" in fields and sample.draws.bit_count() > 1:
        fields["draws"].fail(
            "for `saltelli`, `draws` must be a power of two",
            f"Write {1 << sample.draws.bit_length()}.",
        )
    return replace(sample, method=method, draws=sample.draws * (len(sample.names) + 2))


def chosen_rows(sample: Sample, seed: int) -> Array:
    """The row of the table that each draw takes."""
    shuffled = np.random.default_rng([seed, sample.rows]).permutation(sample.rows)
    return np.sort(np.resize(shuffled, sample.draws))


def draw(sample: Sample, seed: int) -> dict[str, Array]:
    """The value of each name in each draw."""
    rows = chosen_rows(sample, seed)
    drawn = {name: column[rows] for name, column in sample.table.items()}
    if sample.distributions:
        # The quantile at 0 is infinite, or lies outside the support of a discrete distribution.
        cube = np.clip(_unit_cube(sample, seed), 2.0**-53, 1 - 2.0**-53)
        pairs = zip(sample.distributions.items(), cube.T, strict=True)
        drawn |= {
            name: np.asarray(distribution.ppf(levels), float)
            for (name, distribution), levels in pairs
        }
    return drawn


def with_integer_counts(drawn: dict[str, Array], study: Study) -> dict[str, Array]:
    """Round the draws that are numbers of people, if a backend of the study counts individuals."""
    if all("fractions" in method.backend.supports for method in study.methods):
        return drawn
    return {
        key: np.round(values)
        if any(_is_a_count(each.model, key, float(values[0])) for each in study.scenarios)
        else values
        for key, values in drawn.items()
    }


def with_sampled_counts(scenario: Scenario, sample: Sample) -> Scenario:
    """The scenario with an integer for each count that the sample replaces.

    Otherwise a backend that counts individuals would refuse a count that it never runs.
    """
    if "fractions" not in compile_model(scenario.model).features:
        return scenario
    typical = {key: float(np.median(column)) for key, column in sample.table.items()}
    typical |= {
        key: float(distribution.median()) for key, distribution in sample.distributions.items()
    }
    with suppress(CompartmentalError):
        counts = {k: round(v) for k, v in typical.items() if _is_a_count(scenario.model, k, v)}
        return replace(scenario, model=with_trial_values(scenario.model, counts))
    return scenario


def _is_a_count(model: Model, key: str, value: float) -> bool:
    """Whether initial counts change one for one with it. `I0` is a count; a share is not."""
    definition = definition_of(model)
    step = 1e-3
    if not target(model, key) or definition.starts_at_equilibrium:
        return False
    known = constants(model, definition, {key: np.array([value, value + step])})
    counts = (known[name] for name in definition.compartments if name not in definition.continuous)
    derivatives = np.concatenate([[], *(np.ptp(each, axis=-1).ravel() / step for each in counts)])
    follows = np.abs(derivatives - 1) < 0.01
    return bool(follows.any() and (follows | (derivatives < 0.01)).all())


def _unit_cube(sample: Sample, seed: int) -> Array:
    from scipy.stats import qmc

    size = len(sample.distributions)
    if sample.method == "saltelli":
        a, b = np.hsplit(qmc.Sobol(2 * size, rng=seed).random(sample.base), 2)
        return np.vstack([a, b, *(np.where(np.arange(size) == k, b, a) for k in range(size))])
    engine = qmc.Sobol if sample.method == "sobol" else qmc.LatinHypercube
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        return np.asarray(engine(size, rng=seed).random(sample.draws))
