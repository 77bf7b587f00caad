"""A sample that comes from a fit's folder, and the checks that the study agrees with that fit."""

from __future__ import annotations

import hashlib
import json
import math
import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmental.compiler.carrying import carried_frames
from compartmental.compiler.network import compile_model, without_equilibrium
from compartmental.errors import CompartmentalError, CompartmentalWarning, warn
from compartmental.expressions.evaluation import Array
from compartmental.files.nodes import Mapping, Node, Scalar
from compartmental.files.tables import open_table
from compartmental.plugin.registry import discover
from compartmental.results.provenance import read_stored
from compartmental.resuming import warn_of_new_starts
from compartmental.spec.changes import with_step_table
from compartmental.spec.model import Model, definition_of
from compartmental.spec.table_cells import split_cell_key
from compartmental.studies.definition import BackendChoice, Scenario
from compartmental.studies.fitted import FittedPast, FittedSample, FittedWalk
from compartmental.studies.read.scenarios import names_in_use, target, with_inputs
from compartmental.workflow.opening import placed
from compartmental.workflow.output_folder import digest
from compartmental.workflow.series.recorded import watching_all

if TYPE_CHECKING:
    from xarray import Dataset

_RECORD, _DRAWS, _ENSEMBLE, _PREDICTIONS = "fit.json", "draws.csv", "ensemble.nc", "predictions.csv"
_USE_FITTED = "Write `model: {}/model.yaml`, which is the model as it was fitted"
_MOST_STEPS = 10_000


@dataclass(frozen=True)
class FitFolder:
    """The files of a fit."""

    node: Scalar
    """The value of `from`."""
    record: dict[str, Any]
    model: Model
    """The model with the fit's `set` applied."""
    resume: bool | None
    """The value of `resume`, if it is given."""

    @property
    def path(self) -> Path:
        return self.node.as_path("`from`")

    @property
    def unknowns(self) -> list[str]:
        """The names that were estimated, without their strata and times."""
        return list(dict.fromkeys(map(_bare_name, self.record["estimates"])))

    @property
    def walks(self) -> tuple[FittedWalk, ...]:
        return tuple(FittedWalk(**each) for each in self.record.get("walks", ()))

    @property
    def has_hidden_state(self) -> bool:
        """Whether the fit followed a random outbreak, whose state the unknowns do not determine."""
        backend = discover(quiet=True).backends.get(self.record.get("backend", ""))
        if backend is None or "series" not in self.record["fit"]:
            return False
        return backend.stochastic or backend.gives != "paths"

    @property
    def has_draws(self) -> bool:
        return (self.path / _DRAWS).exists() or (self.path / _ENSEMBLE).exists()

    @cached_property
    def draws(self) -> dict[str, Array]:
        """Each unknown by draw. A fit that has no draws gives its estimates as one."""
        needs_states = self.resume and self.has_hidden_state
        if (self.path / _DRAWS).exists() and not needs_states:
            table = open_table({"file": Scalar(self.node.place, self.path, _DRAWS)})
            return {name: table.numbers(name, complete=True) for name in table.columns if name}
        if needs_states or self.has_draws:
            unknowns = self.ensemble["_unknowns"]
            return dict(zip(unknowns["_unknown"].values.tolist(), unknowns.values.T, strict=True))
        return {key: np.array([value], float) for key, value in self.record["estimates"].items()}

    @property
    def columns(self) -> dict[str, Array]:
        """The draws, without the steps of walks."""
        walked = {walk.target for walk in self.walks}
        return {k: v for k, v in self.draws.items() if split_cell_key(k)[0] not in walked}

    @cached_property
    def ensemble(self) -> Dataset:
        import xarray

        with suppress(OSError, ValueError):
            dataset = xarray.load_dataset(self.path / _ENSEMBLE, engine="h5netcdf")
            needs_states = self.resume and self.has_hidden_state
            if "_unknowns" in dataset and ("time" in dataset.dims or not needs_states):
                return dataset
        raise CompartmentalError(
            f"the folder '{self.path}' has no fitted states in a readable {_ENSEMBLE}",
            "Run the fit again with this version, which stores them. If its filters lost all their "
            "particles, raise `particles`.",
            self.node.place,
        )

    @cached_property
    def data(self) -> dict[str, tuple[Array, Array]]:
        """The times and values that were observed, by series and stratum."""
        import pandas

        with suppress(OSError, ValueError, KeyError):
            table = pandas.read_csv(self.path / _PREDICTIONS, usecols=["name", "time", "observed"])
            groups = table.groupby("name")
            return {
                str(n): (own["time"].to_numpy(), own["observed"].to_numpy()) for n, own in groups
            }
        return {}


def open_fit(sample: Node | None) -> FitFolder | None:
    """The fit that `from` names. None if it names a table, or a folder with no readable record."""
    entries = sample.entries if isinstance(sample, Mapping) else {}
    source, flag = entries.get("from"), entries.get("resume")
    resume = None if flag is None or flag.is_null else flag.as_flag("`resume`")
    if isinstance(source, Scalar) and not source.is_null:
        with suppress(OSError, ValueError, KeyError, TypeError):
            record = json.loads((source.as_path("`from`") / _RECORD).read_text(encoding="utf-8"))
            if isinstance(record["estimates"], dict) and isinstance(record["fit"], dict):
                with warnings.catch_warnings(action="ignore", category=CompartmentalWarning):
                    return FitFolder(source, record, read_stored(record["model"]), resume)
    if flag is not None and resume:
        flag.fail(
            "`resume` continues a fit, and `from` does not name the folder of one",
            f"Name the folder that holds the fit's {_RECORD}.",
        )
    return None


def fitted_sample(fit: FitFolder, model: Model, methods: Sequence[BackendChoice]) -> FittedSample:
    """`model` is the study's."""
    horizons = [method.horizon(model) for method in methods]
    until = max(filter(math.isfinite, horizons), default=0.0)
    for walk in fit.walks:
        if (until - walk.start) / walk.every > _MOST_STEPS:
            message = f"the walk of '{walk.target}' would have over {_MOST_STEPS:,} steps"
            fit.node.fail(message, "Lower `until`.")
    start = fit.record.get("start")
    is_shifted = bool(start and model.start and start != str(model.start))
    if is_shifted and (fit.resume or fit.walks):
        fit.node.fail(
            f"the fit's times count from {start}, and the study's from {model.start}",
            _USE_FITTED.format(fit.node.text) + ".",
        )
    past = _past(fit, methods, min(horizons, default=math.inf)) if fit.resume else None
    return FittedSample(fit.draws, fit.walks, until, past, {} if is_shifted else fit.data)


def _past(fit: FitFolder, methods: Sequence[BackendChoice], horizon: float) -> FittedPast:
    if "series" not in fit.record["fit"] or not fit.data:
        fit.node.fail(
            f"only a fit to `series` can be resumed, and its folder must hold {_PREDICTIONS}",
            "Remove `resume`.",
        )
    for backend in (method.backend for method in methods):
        if not (backend.stepper or (backend.batch and backend.resumes)):
            fit.node.fail(
                f"the backend '{backend.name}' cannot continue from a fitted state",
                "Use one that gives paths, such as `ode` or `ssa`.",
            )
    identity = [digest(fit.path / _RECORD)]
    histories = None
    time = max(float(times.max()) for times, _ in fit.data.values())
    if fit.has_hidden_state:
        histories = fit.ensemble.drop_dims("_unknown")
        time = float(histories["time"][-1])
        identity.append(digest(fit.path / _ENSEMBLE))
    if horizon <= time:
        fit.node.fail(
            f"the fit's data end at t = {time:g}, and the study's runs at t = {horizon:g}",
            "Give a later `until` under `options`. It counts from time 0.",
        )
    model = with_walks(fit.model, fit.walks, time)
    return FittedPast(
        time=time,
        model=watching_all(model),
        backend=fit.record["backend"],
        options=fit.record.get("options") or {},
        values={key: each for key, each in fit.draws.items() if _is_settable(model, key, time)},
        histories=histories,
        digest=hashlib.sha256(repr(identity).encode()).hexdigest(),
    )


def _is_settable(model: Model, key: str, until: float) -> bool:
    return (split_cell_key(key)[1] or 0) <= until and target(model, key) is not None


def with_walks(model: Model, walks: Sequence[FittedWalk], until: float) -> Model:
    """The model in which each walked parameter has a step for each value before `until`."""
    definition = definition_of(model)
    for name, walk in {_bare_name(walk.target): walk for walk in walks}.items():
        definition = with_step_table(definition, name, list(walk.keys(until).values()))
    return Model(definition) if walks else model


def with_fitted_walks(scenario: Scenario, fitted: FittedSample, given: Collection[str]) -> Scenario:
    """The scenario with the walks of the parameters that it has, and that nothing else sets."""
    written = [*given, *scenario.keys, *(scenario.changes.get("parameters") or ())]
    free = scenario.model.parameters.keys() - set(map(_bare_name, written))
    walks = [walk for walk in fitted.walks if _bare_name(walk.target) in free]
    steps = tuple(key for walk in walks for key in walk.keys(fitted.until))
    return replace(scenario, model=with_walks(scenario.model, walks, fitted.until), steps=steps)


def check_resuming(
    fit: FitFolder, past: FittedPast, model: Model, scenarios: Sequence[Scenario]
) -> None:
    """Refuse a scenario that lacks a compartment of the fit, and warn of one that sets a count."""
    fitted = without_equilibrium(compile_model(past.model))
    frames = fitted.frame(compact=True)[None].copy()
    frames[:, 0] = past.time
    for scenario in scenarios:
        network = without_equilibrium(compile_model(scenario.model))
        try:
            with warnings.catch_warnings(action="ignore"):  # the runs give these
                carried_frames(fitted, frames, network)
        except CompartmentalError as error:
            raise placed(error, fit.node.place) from None
        if scenario.changes:
            warn_of_new_starts(without_equilibrium(compile_model(model)), network)


def check_against_fit(
    fit: FitFolder, model: Model, sampled: Collection[str], given: Collection[str], sample: Mapping
) -> None:
    """Refuse or warn where the study's model would lose something that the fit estimated or set.

    Args:
        fit: The fit that the sample comes from.
        model: The study's model.
        sampled: The keys that the sample varies.
        given: The keys to which the study's `set` and `sweep` give values.
        sample: The `sample` section.
    """
    walked = [walk.target for walk in fit.walks if _bare_name(walk.target) in model.parameters]
    sampled = {_bare_name(key) for key in (*sampled, *walked)}
    chosen = sampled | {_bare_name(key) for key in given}
    # With `columns`, the user has said which unknowns to leave out.
    unknowns = [name for name in fit.unknowns if name in sampled or "columns" not in sample.entries]
    fitted, own = definition_of(fit.model), definition_of(model)
    for name in dict.fromkeys(map(_bare_name, fit.record["fit"].get("set") or {})):
        if name in chosen or not own.quantity(name):
            continue
        read = [each for each in unknowns if each in with_inputs(fitted, [name], ())]
        if lost := [each for each in read if each not in with_inputs(own, [name], ())]:
            fit.node.fail(
                f"the fit's `set` makes '{name}' follow the unknown '{lost[0]}', but in the "
                "study's model it does not",
                _USE_FITTED.format(fit.node.text) + ".",
            )
        if not with_inputs(fitted, [name], ()) & set(fit.unknowns):
            _warn_of_other_value(fit, model, name)
    used = names_in_use(fitted, ())
    if dropped := [name for name in unknowns if name in used and name not in chosen]:
        warn(
            f"the study's model has nothing called {', '.join(map(repr, dropped[:8]))}, "
            "which the fit estimated",
            _USE_FITTED.format(fit.node.text) + ", or list the `columns` to use.",
            fit.node.place,
        )


def warn_of_restart(fit: FitFolder) -> None:
    if fit.has_hidden_state and fit.resume is None:
        warn(
            "the study runs new outbreaks from time 0, so unlike the fit's forecast they do not "
            "pass through the cases that were observed",
            "Add `resume: true` beside `from` to continue from the fitted state, or "
            "`resume: false` to confirm the restart.",
            fit.node.place,
        )


def _warn_of_other_value(fit: FitFolder, model: Model, name: str) -> None:
    """Warn if the study runs the fit's original model without a constant that the fit set."""
    if model.name != fit.model.name:
        return
    fitted, own = (
        {**each.parameters, **each.compartments}.get(name) for each in (fit.model, model)
    )
    if fitted is None or own is None or np.shape(fitted) != np.shape(own):
        return
    if not np.allclose(fitted, own, rtol=1e-9, atol=0):
        warn(
            f"the fit's `set` gave '{name}' another value than the study's model has",
            _USE_FITTED.format(fit.node.text) + f", or give '{name}' under the study's `set`.",
            fit.node.place,
        )


def _bare_name(key: str) -> str:
    """`R0` for `R0`, `R0[north]` and `R0(21)`."""
    return key.partition("[")[0].partition("(")[0].strip()
