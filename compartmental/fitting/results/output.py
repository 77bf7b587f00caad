"""The files of a fit."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

from compartmental.files.writing import write_text
from compartmental.fitting.estimate import Draws, Estimate
from compartmental.fitting.read.fit_file import FORMAT, Setup
from compartmental.fitting.results.ensemble import walk_records
from compartmental.fitting.results.tables import estimated_weekdays
from compartmental.results.provenance import versions
from compartmental.spec.model import Model
from compartmental.workflow.output_folder import OutputFolder, digest, output_folder

RECORD, MODEL, WHOLE_MODEL = "fit.json", "model.yaml", "model-whole.yaml"
LATER_STEPS = "forecast_steps.csv"
ENSEMBLE = "ensemble.nc"
FILES = (
    *("estimates.csv", MODEL, WHOLE_MODEL, "fit.png", "predictions.csv", "profiles.csv"),
    *(
        "draws.csv",
        LATER_STEPS,
        "posterior.nc",
        ENSEMBLE,
        "forecast.csv",
        "forecast_samples.csv",
        "nowcast.csv",
    ),
    *("derived.csv", "weekday.csv", "hub.csv", "report.html", RECORD),
)
_KIND = "compartmental fit"
_PENDING = ".compartmental-fit-pending.json"
"""Holds the digests of a fit's files while they are moved into place. If the fit is killed then,
the folder has files that `RECORD` does not list, and this shows that they may be replaced."""
_SAMPLER_LIBRARIES = ("emcee", "arviz-stats")


def checked_folder(setup: Setup, out: str | os.PathLike[str]) -> OutputFolder:
    """The output folder, unless it cannot be written or a file in it would be lost."""
    path = output_folder(out)
    folder = OutputFolder(path, "fit", _written_before(path), setup.inputs)
    unwritten = [name for name, is_written in prediction_files(setup).items() if not is_written]
    if not setup.settings.is_posterior:
        unwritten += ["draws.csv", "posterior.nc"]
    if not (setup.forecast and any(each.walk for each in setup.unknowns)):
        unwritten.append(LATER_STEPS)
    could_draw = setup.needs_draws and not setup.settings.is_posterior
    if not (could_draw or setup.likelihood.has_hidden_state):
        unwritten.append(ENSEMBLE)
    folder.check(name for name in FILES if name not in unwritten)
    return folder


def prediction_files(setup: Setup) -> dict[str, bool]:
    """The tables of predictions that only some fits have, and whether this one has each."""
    return {
        "forecast.csv": bool(setup.forecast),
        "forecast_samples.csv": bool(setup.forecast and setup.forecast.samples),
        "hub.csv": bool(setup.hub),
        "nowcast.csv": setup.has_nowcast,
        "derived.csv": bool(setup.derived),
        "weekday.csv": bool(estimated_weekdays(setup)),
    }


def _written_before(path: Path) -> dict[str, list[str]]:
    """The digests of the files that earlier fits wrote in a folder, by name."""
    written: dict[str, list[str]] = {}
    unreadable = (OSError, ValueError, KeyError, TypeError, AttributeError)
    with suppress(*unreadable):
        pending = json.loads((path / _PENDING).read_text(encoding="utf-8"))
        written = {name: list(digests) for name, digests in pending.items()}
    with suppress(*unreadable):
        earlier = json.loads((path / RECORD).read_text(encoding="utf-8"))
        if earlier["kind"] == _KIND:
            for name, known in {**earlier["files"], RECORD: ""}.items():
                written.setdefault(name, []).append(known)
    return written


def publish(folder: OutputFolder, writers: Mapping[str, Callable[[Path], None]]) -> None:
    """Write the files of a fit, so that a fit can still replace them after a kill at any moment."""

    def note(digests: dict[str, str]) -> None:
        pending = {name: [*folder.written.get(name, ()), new] for name, new in digests.items()}
        write_text(folder.path / _PENDING, json.dumps({**folder.written, **pending}))

    folder.publish(writers, FILES, note)
    (folder.path / _PENDING).unlink(missing_ok=True)


def write_model(setup: Setup, model: Model, path: Path) -> None:
    method = setup.settings.method
    how = f"With the medians of `method: {method}`"
    if not setup.settings.is_posterior:
        how = f"Fitted by {method.replace('-', ' ')}"
    notes = f"# {how}; fit.json says to what data.\n"
    if setup.likelihood.calendar:
        notes += f"# Time 0 is {setup.likelihood.calendar}.\n"
    if path.name == WHOLE_MODEL:
        notes += f"# Unlike {MODEL}, its initial counts are integers, as some backends need.\n"
    write_text(path, notes + model.to_yaml())


def estimates_table(setup: Setup, result: Estimate) -> pd.DataFrame:
    kinds: dict[str, list[str]] = {"": []}
    for warning in result.warnings:
        kinds.setdefault(warning.name, []).append(warning.kind)
    rows = [
        (
            each.key,
            result.values[each.key],
            *result.intervals.get(each.key, (None, None)),
            each.low,
            each.high,
            " ".join(dict.fromkeys([*kinds.get(each.key, ()), *kinds[""]])),
        )
        for each in setup.unknowns
        if not each.is_forecast
    ]
    names = ["name", "estimate", "low", "high", "lower_bound", "upper_bound", "warnings"]
    table = pd.DataFrame(rows, columns=names)
    if (draws := result.draws) and setup.settings.is_posterior:
        values = draws.columns(list(table["name"]))
        table["mean"] = values.mean(axis=(0, 1))
        table["sd"] = values.std(axis=(0, 1), ddof=1)
        for name, by_key in draws.diagnostics.items():
            table[name] = table["name"].map(by_key)
    return table


def draws_table(draws: Draws, keys: list[str]) -> pd.DataFrame:
    """A row for each draw, chain after chain."""
    return pd.DataFrame(draws.columns(keys).reshape(-1, len(keys)), columns=keys)


def write_record(setup: Setup, result: Estimate, path: Path) -> None:
    """Write fit.json. It holds the digests of the files beside it, so it is written last."""
    likelihood = setup.likelihood
    solver = likelihood.solver
    settings = asdict(setup.settings)
    del settings["is_posterior"]
    record = {
        "kind": _KIND,
        "format": FORMAT,
        "name": setup.name,
        "estimates": result.estimates,
        "intervals": result.estimated_intervals,
        "log_likelihood": result.log_likelihood,
        "aic": result.aic,
        "observations": likelihood.count,
        **result.record,
        "warnings": [
            {"kind": each.kind, "name": each.name, "message": each.problem.message}
            for each in result.warnings
        ],
        "start": likelihood.calendar and str(likelihood.calendar),
        "backend": solver.backend.name,
        "options": solver.options,
        "settings": settings,
        "fit": setup.document.plain(),
        "model": likelihood.model.to_yaml(),
        "walks": walk_records(setup),
        "inputs": setup.inputs,
        "versions": fit_versions(setup),
        "files": {name: digest(file) for name in FILES if (file := path.with_name(name)).exists()},
    }
    write_text(path, json.dumps(_finite(record), indent=2, ensure_ascii=False) + "\n")


def fit_versions(setup: Setup) -> dict[str, str]:
    """The versions of the core libraries, the samplers, and the plug-ins that the fit uses."""
    solver = setup.likelihood.solver
    found = versions() | _sampler_versions()
    for offered in (solver.backend.name, f"method {setup.settings.method}"):
        distribution, _, version = solver.registry.origins[offered].rpartition(" ")
        if distribution:
            found[distribution] = version
    return found


@cache
def _sampler_versions() -> dict[str, str]:
    found = dict.fromkeys(_SAMPLER_LIBRARIES, "unknown")
    for name in found:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _finite(value: Any) -> Any:
    """The value, with None in place of infinities and NaN, which JSON lacks."""
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
