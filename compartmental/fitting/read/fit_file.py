"""A fit file as a checked `Setup`, with every error reported at once."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import cast

from compartmental.errors import Problems
from compartmental.expressions.dates import UNKNOWN_START
from compartmental.files.nodes import Mapping, Node, from_python
from compartmental.files.tables import read_once
from compartmental.files.tables.data_frames import with_frames_as_text
from compartmental.fitting.likelihoods.base import Likelihood
from compartmental.fitting.likelihoods.series import SeriesLikelihood
from compartmental.fitting.read import final_sizes, series, states
from compartmental.fitting.read.context import Context, Need, read_solver
from compartmental.fitting.read.derived import read_derived
from compartmental.fitting.read.each import has_each
from compartmental.fitting.read.entries import EstimateEntry, read_entries
from compartmental.fitting.read.estimate import prepare_model
from compartmental.fitting.read.forecast import Forecast, read_forecast
from compartmental.fitting.read.hub import Hub, read_hub
from compartmental.fitting.read.influence import warn_of_idle_unknowns
from compartmental.fitting.read.method import check_method
from compartmental.fitting.read.settings import FitSettings, read_settings
from compartmental.fitting.read.weekday import with_weekday_unknowns
from compartmental.fitting.unknowns import Unknown
from compartmental.fitting.walks import add_steps
from compartmental.schemas.fields import FieldTable
from compartmental.schemas.fit import FIT_KEYS
from compartmental.schemas.tables import DATA_KEYS, TABLE_KEYS
from compartmental.spec.extends import check_format
from compartmental.spec.model import Model, definition_of
from compartmental.times import Calendar
from compartmental.workflow.opening import Opened, Source, open_source
from compartmental.workflow.output_folder import at_home, digest
from compartmental.workflow.series.definition import Series
from compartmental.workflow.series.read import names_in

FORMAT = 1


@dataclass(frozen=True)
class _DataKind:
    read: Callable[[Node, Context], Likelihood | None]
    need: Need
    data_keys: FieldTable


_KINDS = {
    "series": _DataKind(series.read_series, series.NEED, DATA_KEYS),
    "states": _DataKind(states.read_states, states.NEED, DATA_KEYS),
    "final_sizes": _DataKind(final_sizes.read_final_sizes, final_sizes.NEED, TABLE_KEYS),
}
_REQUIRED = {
    "model": "Add `model:` with a bundled name or a path.",
    "estimate": "Add `estimate:` and below it a line such as `beta: [0.1, 5]`.",
    "data": "Add `data: {file: cases.csv}`.",
}


@dataclass(frozen=True)
class Setup:
    name: str
    kind: str
    document: Mapping
    unknowns: list[Unknown]
    likelihood: Likelihood
    settings: FitSettings
    forecast: Forecast | None
    extras: tuple[str, ...]
    """The names that only the observations use, which are no part of the fitted model."""
    inputs: dict[str, str]
    """The SHA-256 of each file that was read."""
    derived: tuple[Series, ...] = ()
    hub: Hub | None = None

    @property
    def has_nowcast(self) -> bool:
        """Whether any series has a `truncation`."""
        return self.kind == "series" and any(
            each.signal.truncation for each in cast(SeriesLikelihood, self.likelihood).series
        )

    @property
    def needs_draws(self) -> bool:
        """Whether any result has bands that carry the uncertainty of the unknowns."""
        return bool(self.forecast or self.derived or self.has_nowcast)

    @property
    def calendar(self) -> Calendar | None:
        return self.likelihood.calendar

    @property
    def start(self) -> date | None:
        """The day of time 0."""
        return _start(self.likelihood)


def read_fit(source: Source, to_fit: bool = True) -> Setup:
    """Without `to_fit`, only the likelihood is wanted, so the method need not suit it."""
    problems = Problems()
    opened = open_fit(source, problems)
    if has_each(opened.document):
        opened.document.entries["each"].fail(
            "with `each`, the file describes many fits, and only one is wanted here",
            "Remove it, and choose the rows of one with `where` under `data`.",
        )
    return read_opened(opened, problems, to_fit)


def open_fit(source: Source, problems: Problems) -> Opened:
    return open_source(with_frames_as_text(source), "fit", at_home, problems)


def read_opened(opened: Opened, problems: Problems, to_fit: bool = True, label: str = "") -> Setup:
    """As `read_fit`. For one of the fits of `each`, `label` is its key."""
    document, name = opened.document, opened.name
    check_format(document, FORMAT)
    fields = document.as_fields("a fit file", FIT_KEYS, problems)
    kind = _kind(document, fields, problems)
    settings = read_settings(fields, problems)
    entries: list[EstimateEntry] = []
    unknowns: list[Unknown] = []
    extras: list[str] = []
    fields = with_weekday_unknowns(fields, settings)
    with problems.gather():
        name = fields["name"].as_text("`name`") if "name" in fields else name
    given = model = None
    with problems.gather():
        given = opened.model() if "model" in fields else None
    with problems.gather():
        if "estimate" in fields:
            start = given.start if given else UNKNOWN_START
            entries = read_entries(fields["estimate"], start, problems)
            for each in entries:
                if each.walk and kind in ("states", "final_sizes"):
                    each.walk.node.fail("a walk is for fits of `series`", "Remove it.")
    with problems.gather():
        if given is not None:
            fixed = fields.get("set", from_python({}, "set")).as_mapping("`set`")
            observed_names = _names_observed(fields)
            model, unknowns, extras = prepare_model(given, entries, fixed, observed_names, problems)
    likelihood = _likelihood(kind, fields, model, unknowns, settings, problems) if kind else None
    forecast = None
    with problems.gather():
        if "forecast" in fields and likelihood is not None:
            forecast = _forecast(fields["forecast"], kind, likelihood)
    derived: tuple[Series, ...] = ()
    with problems.gather():
        if "derived" in fields and likelihood is not None:
            if kind != "series":
                fields["derived"].fail("`derived` is for fits of `series`", "Remove it.")
            derived = read_derived(fields["derived"], likelihood.model, problems)
    problems.raise_any()
    assert likelihood is not None and given is not None and model is not None
    series_names = series.names_used(fields["series"]) if kind == "series" else set()
    warn_of_idle_unknowns(definition_of(given), definition_of(model), entries, series_names)
    likelihood, unknowns = add_steps(likelihood, unknowns, settings.method)
    files = _inputs(document, given)
    setup = Setup(
        name,
        kind,
        document,
        unknowns,
        likelihood,
        settings,
        forecast,
        tuple(extras),
        files,
        derived,
    )
    if kind == "series":
        observed = cast(SeriesLikelihood, likelihood).series
        setup = replace(setup, hub=read_hub(document, observed, likelihood.calendar, label))
    if to_fit:
        check_method(settings, likelihood, unknowns, fields)
    return setup


def _kind(document: Mapping, fields: dict[str, Node], problems: Problems) -> str:
    for key in _REQUIRED.keys() - fields.keys():
        problems.add(f"the fit has no `{key}`", _REQUIRED[key], document.place)
    given = [key for key in fields if key in _KINDS]
    if not given:
        remedy = "Add `series`, `states` or `final_sizes`."
        problems.add("nothing says what the data show", remedy, document.place)
    for key in given[1:]:
        message = f"both `{given[0]}` and `{key}` are given"
        problems.add(message, "A fit has one kind of data.", document.keys[key].place)
    return given[0] if given else ""


def _forecast(node: Node, kind: str, likelihood: Likelihood) -> Forecast:
    if kind != "series":
        node.fail("only `series` can be forecast", "Remove it, and run the fitted model instead.")
    return read_forecast(node, cast(SeriesLikelihood, likelihood))


def _start(likelihood: Likelihood) -> date | None:
    """The date of time 0."""
    return likelihood.calendar.start if likelihood.calendar else None


def _names_observed(fields: dict[str, Node]) -> set[str]:
    """The names that the series and the derived quantities read."""
    names = series.names_used(fields["series"]) if "series" in fields else set()
    if isinstance(derived := fields.get("derived"), Mapping):
        names.update(name for node in derived.entries.values() for name in names_in(node))
    return names


def _likelihood(
    kind: str,
    fields: dict[str, Node],
    model: Model | None,
    unknowns: list[Unknown],
    settings: FitSettings,
    problems: Problems,
) -> Likelihood | None:
    solver = None
    with problems.gather():
        solver = read_solver(fields, _KINDS[kind].need)
    if "data" not in fields:
        return None
    with problems.gather():
        data = {"file": fields["data"]}
        if isinstance(fields["data"], Mapping):
            data = fields["data"].as_fields("`data`", _KINDS[kind].data_keys, problems)
        if "file" not in data:
            fields["data"].fail("no file is named", "Add `file:` and the path of the table.")
        return _KINDS[kind].read(
            fields[kind], Context(data, model, solver, unknowns, settings, problems)
        )
    return None


def _inputs(document: Mapping, model: Model) -> dict[str, str]:
    """The files that were read: this one, its tables, and the model with its bases."""
    definition, waiting = definition_of(model), [document]
    places = [quantity.place for quantity in definition.quantities().values()]
    places += [reaction.place for reaction in definition.reactions.values()]
    files = [Path(document.place.file)]
    for key in ("model", "data"):
        if not isinstance(node := document.entries[key], Mapping):
            files.append(node.as_path(key))
    section = document.entries.get("series")
    for entry in section.entries.values() if isinstance(section, Mapping) else ():
        own = entry.entries.get("data") if isinstance(entry, Mapping) else None
        if own is not None and isinstance(own.plain(), str):
            files.append(own.as_path("data"))
    while waiting:
        for key, node in waiting.pop().entries.items():
            if isinstance(node, Mapping):
                waiting.append(node)
            elif key == "file" and isinstance(node.plain(), str):
                files.append(node.as_path(key))
    files += [Path(place.file) for place in places if place]
    return {str(p): read_once(digest, p) for p in dict.fromkeys(files) if os.path.isfile(p)}  # noqa: PTH113
