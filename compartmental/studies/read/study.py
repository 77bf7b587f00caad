"""A study file to a `Study`, with every error in the file reported at once."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from compartmental.errors import Problems
from compartmental.expressions.dates import UNKNOWN_START
from compartmental.expressions.tree import Ref
from compartmental.files.nodes import Mapping, Node
from compartmental.schemas.study import STUDY_KEYS
from compartmental.spec.bundled import find
from compartmental.spec.extends import check_format
from compartmental.spec.model import Model, definition_of
from compartmental.spec.numbers import read_count
from compartmental.studies.definition import (
    FORMAT,
    QUANTILES,
    REPRODUCTION_NUMBER,
    BackendChoice,
    Optimisation,
    Sample,
    Scenario,
    Search,
    Study,
)
from compartmental.studies.read.backends import check_methods, read_methods, read_seed
from compartmental.studies.read.economics import read_economics
from compartmental.studies.read.find import read_searches
from compartmental.studies.read.fitted import (
    FitFolder,
    check_against_fit,
    check_resuming,
    fitted_sample,
    open_fit,
    warn_of_restart,
    with_fitted_walks,
)
from compartmental.studies.read.outcomes import read_outcomes
from compartmental.studies.read.paths import check_paths, read_quantiles
from compartmental.studies.read.sample import (
    open_draws,
    read_sample,
    with_observed,
    with_sampled_counts,
)
from compartmental.studies.read.scenarios import check_varied, read_scenarios, warn_of_lost_values
from compartmental.studies.read.size import check_size
from compartmental.studies.read.sweep import read_sweep
from compartmental.studies.read.varied_values import warn_of_varied_values
from compartmental.workflow.opening import Opened, Source, open_source

MAX_POINTS = 1_000_000


def read_study(source: Source) -> Study:
    """Check a study, given by path, bundled name or content, and run nothing."""
    problems = Problems()
    opened = open_source(source, "study", lambda name: find(name, Path(), "studies"), problems)
    document = opened.document
    check_format(document, FORMAT)
    fields = document.as_fields("the study", STUDY_KEYS, problems)
    max_points = MAX_POINTS
    quantiles = QUANTILES
    model = seed = table = fit = None
    words = {"name": opened.name, "description": ""}
    for key in words.keys() & fields.keys():
        with problems.gather():
            words[key] = fields[key].as_text(f"`{key}`")
    with problems.gather():
        if "max_points" in fields:
            max_points = read_count(fields["max_points"], "`max_points`", 1, 10**10)
    with problems.gather():
        model = _read_model(opened)
    with problems.gather():
        seed = read_seed(fields)
    with problems.gather():
        if "quantiles" in fields:
            quantiles = read_quantiles(fields["quantiles"])
    with problems.gather():
        fit = open_fit(fields.get("sample"))
        if (table := open_draws(fields.get("sample"), fit)) and model:
            model = with_observed(model, table, fields["sample"], fields.get("series"))
    # An invalid model may have a calendar, so dates are then not reported as further errors.
    start = model.start if model else UNKNOWN_START
    methods = read_methods(fields, start, problems)
    sweep = read_sweep(fields.get("sweep"), max_points, start, problems)
    scenarios = read_scenarios(model, fields, problems) if model else ()
    sample, sampled = read_sample(fields.get("sample"), table, fit, scenarios, start, problems)
    swept = axes.keys if isinstance(axes := fields.get("sweep"), Mapping) else {}
    varied = [*swept.values(), *sampled]
    with problems.gather():
        if model and fit and sample and sample.rows:
            scenarios, sample = _with_fit(fit, model, scenarios, sample, methods, fields)
    check_varied(varied, scenarios, fields.get("set"), problems)
    if sample and any("fractions" not in method.backend.supports for method in methods):
        scenarios = tuple(with_sampled_counts(each, sample) for each in scenarios)
    check_methods(
        methods, scenarios, fields.get("backend") or fields.get("model", document), problems
    )
    scopes, outcomes = read_outcomes(
        fields.get("outcomes"), fields.get("series"), scenarios, problems
    )
    economics = None
    with problems.gather():
        if "economics" in fields and scenarios:
            economics = read_economics(fields["economics"], scenarios, scopes, methods, problems)
            outcomes += economics.added
    searches = read_searches(fields.get("find"), scenarios, scopes, methods, varied, problems)
    problems.raise_any()
    for scope in scopes.values():
        for name in scope.computed:  # recorded if it is used, unless an outcome already is just it
            if Ref(name) not in scope.columns.values():
                scope.columns.setdefault(REPRODUCTION_NUMBER, Ref(name))
    assert model is not None
    warn_of_lost_values(varied, model, scenarios, fields)
    study = Study(
        **words,
        text=opened.text,
        model=model,
        scenarios=scenarios,
        scopes=scopes,
        methods=methods,
        sweep=sweep,
        sample=sample,
        outcomes=outcomes,
        searches=tuple(each for each in searches if isinstance(each, Search)),
        optimisations=tuple(each for each in searches if isinstance(each, Optimisation)),
        economics=economics,
        seed=seed,
        quantiles=quantiles,
        dated=_dated(scenarios, fields),
    )
    check_paths(study, fields)
    check_size(study, max_points, fields)
    warn_of_varied_values(study)
    return study


def _with_fit(
    fit: FitFolder,
    model: Model,
    scenarios: tuple[Scenario, ...],
    sample: Sample,
    methods: Sequence[BackendChoice],
    fields: dict[str, Node],
) -> tuple[tuple[Scenario, ...], Sample]:
    """Check the study against the fit that it samples, and add that fit's walks and past."""
    sections = (fields.get("set"), fields.get("sweep"))
    given = [key for each in sections if isinstance(each, Mapping) for key in each.entries]
    given += sample.distributions
    check_against_fit(fit, model, sample.table, given, fields["sample"].as_mapping("`sample`"))
    warn_of_restart(fit)
    fitted = fitted_sample(fit, model, methods)
    if fitted.past:
        check_resuming(fit, fitted.past, model, scenarios)
    scenarios = tuple(with_fitted_walks(each, fitted, given) for each in scenarios)
    return scenarios, replace(sample, fitted=fitted)


def _read_model(opened: Opened) -> Model:
    node = opened.document.entries.get("model")
    if node is None or node.is_null:
        opened.document.fail(
            "the study names no model",
            "Add a line such as `model: sir`, with a bundled name or the path of a model file.",
        )
    return opened.model()


def _dated(scenarios: tuple[Scenario, ...], fields: dict[str, Node]) -> frozenset[str]:
    """The names that are given a date somewhere, and the time of the peak."""
    if scenarios[0].model.start is None:
        return frozenset()
    written = {name: fields[name].plain() for name in ("sweep", "sample", "find") if name in fields}
    given = [*written.get("sweep", {}).items()]
    given += (written.get("sample", {}).get("parameters") or {}).items()
    for search in written.get("find", {}).values():
        vary = search["vary"]
        given += vary.items() if isinstance(vary, dict) else [(vary, search["between"])]
    names = {name.strip() for name, value in given if re.search(r"\d{4}-\d\d-\d\d", str(value))}
    for scenario in scenarios:
        parameters = definition_of(scenario.model).parameters.items()
        names |= {name for name, each in parameters if getattr(each.value, "date", "")}
    return frozenset({"peak_time", *names})
