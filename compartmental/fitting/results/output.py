"""The files of a fit."""

from __future__ import annotations

import json
import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd
import xarray

from compartmental.files.writing import write_text
from compartmental.fitting.estimate import Estimate
from compartmental.fitting.read.fit_file import FORMAT, Setup
from compartmental.results.provenance import versions
from compartmental.spec.model import Model
from compartmental.workflow.output_folder import OutputFolder, digest, output_folder

RECORD, MODEL, WHOLE_MODEL = "fit.json", "model.yaml", "model-whole.yaml"
FILES = (
    *("estimates.csv", MODEL, WHOLE_MODEL, "fit.png", "predictions.csv", "profiles.csv"),
    *("draws.csv", "posterior.nc", "forecast.csv", "report.html", RECORD),
)
_KIND = "compartmental fit"


def checked_folder(setup: Setup, out: str | os.PathLike[str]) -> OutputFolder:
    """Refuses a folder that cannot be written, or in which something would be lost."""
    path = output_folder(out)
    try:
        earlier = json.loads((path / RECORD).read_text(encoding="utf-8"))
        digests = {**earlier["files"], RECORD: ""} if earlier["kind"] == _KIND else {}
    except (OSError, ValueError, KeyError, TypeError):
        digests = {}
    folder = OutputFolder(path, "fit", {name: [d] for name, d in digests.items()}, setup.inputs)
    unwritten = ["forecast.csv"] * (not setup.forecast)
    unwritten += ["draws.csv", "posterior.nc"] * (not setup.settings.is_posterior)
    folder.check(name for name in FILES if name not in unwritten)
    return folder


def write_model(setup: Setup, model: Model, path: Path) -> None:
    how = (
        "With a posterior's medians"
        if setup.settings.is_posterior
        else "Fitted by maximum likelihood"
    )
    notes = f"# {how}; fit.json says to what data.\n"
    if setup.likelihood.calendar:
        notes += f"# Time 0 is {setup.likelihood.calendar}.\n"
    if path.name == WHOLE_MODEL:
        notes += f"# Unlike {MODEL}, it has whole initial counts, for backends that count people.\n"
    write_text(path, notes + model.to_yaml())


def estimates_table(setup: Setup, result: Estimate) -> pd.DataFrame:
    rows = [
        (
            each.key,
            result.values[each.key],
            *result.intervals.get(each.key, (None, None)),
            each.low,
            each.high,
            " ".join(dict.fromkeys(d.kind for d in result.warnings if d.name in (each.key, ""))),
        )
        for each in setup.unknowns
    ]
    names = ["name", "estimate", "low", "high", "lower_bound", "upper_bound", "warnings"]
    table = pd.DataFrame(rows, columns=names)
    if (draws := result.draws) and setup.settings.is_posterior:
        table["mean"], table["sd"] = draws.rows.mean(axis=0), draws.rows.std(axis=0, ddof=1)
        table["r_hat"], table["ess"] = draws.r_hat.values(), draws.ess.values()
    return table


def write_posterior(result: Estimate, path: Path) -> None:
    """In ArviZ's layout: a group `posterior`, with each unknown over `chain` and `draw`."""
    assert result.draws is not None
    values, dims = result.draws.values, ("chain", "draw")
    # NetCDF keeps the slash for groups, and the coordinates have these two names.
    names = (key.replace("/", "_") + "_" * (key in dims) for key in result.draws.keys)
    posterior = xarray.Dataset(
        {name: (dims, values[..., axis]) for axis, name in enumerate(names)},
        {dim: range(size) for dim, size in zip(dims, values.shape, strict=False)},
        {"format": FORMAT, "inference_library": "compartmental"},
    )
    posterior.to_netcdf(path, group="posterior", engine="h5netcdf")


def write_record(setup: Setup, result: Estimate, path: Path) -> None:
    """It is written last, and holds the digests of the files beside it."""
    likelihood, solver = setup.likelihood, setup.likelihood.solver
    distribution, _, version = solver.registry.origins[solver.backend.name].rpartition(" ")
    record = {
        "kind": _KIND,
        "format": FORMAT,
        "name": setup.name,
        "estimates": result.values,
        "intervals": result.intervals,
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
        "settings": asdict(setup.settings),
        "fit": setup.document.plain(),
        "model": likelihood.model.to_yaml(),
        "inputs": setup.inputs,
        "versions": versions() | ({distribution: version} if distribution else {}),
        "files": {name: digest(file) for name in FILES if (file := path.with_name(name)).exists()},
    }
    write_text(path, json.dumps(_finite(record), indent=2, ensure_ascii=False) + "\n")


def _finite(value: Any) -> Any:
    """With null for the numbers that JSON lacks."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
