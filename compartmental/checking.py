"""Check a model, study or fit file without running it."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import numpy as np

from compartmental.compiler.network import compile_model
from compartmental.errors import CompartmentalError, Problems, warn
from compartmental.files.documents import read_document
from compartmental.loading import load
from compartmental.plugin.registry import can_run, discover
from compartmental.spec.bundled import find
from compartmental.spec.model import Model

_TELLING_KEYS = {
    "model": {"compartments", "extends"},
    "fit": {"estimate", "data", "states", "final_sizes"},
    "study": {"model", "scenarios", "sweep", "sample", "find"},
}


def check_file(name: str) -> str:
    """Raise an error that lists every problem, or return a line on what the file holds."""
    path = find(name, Path())
    kind = kind_of(path)
    if kind == "fit":
        from compartmental.fitting.api import check_fit

        return f"{name} is valid: {check_fit(path)}."
    if kind == "study":
        from compartmental.studies.read.study import read_study
        from compartmental.studies.results.overview import describe

        return f"{name} is valid: a study of {describe(read_study(path))}."
    return _check_model(load(path))


def kind_of(path: Path) -> str:
    """'model', 'study' or 'fit', by the file's keys, or '' if they are unclear or unreadable."""
    with suppress(CompartmentalError):
        if path.suffix.lower() in (".yaml", ".yml"):
            keys = set(read_document(path, Problems()).as_mapping("the file").entries)
            return next((kind for kind, telling in _TELLING_KEYS.items() if keys & telling), "")
    return ""


def _check_model(model: Model) -> str:
    network = compile_model(model)
    state = network.initial()
    rates = network.rates(state)
    if not np.isfinite(rates).all():
        channel = int(np.argmin(np.isfinite(rates)))
        raise network.labels.bad_rate(channel, rates[channel], 0.0, state)
    if (rates < 0).any():
        channel = int(np.argmax(rates < 0))
        problem = network.labels.bad_rate(channel, rates[channel], 0.0, state).problems[0]
        warn(problem.message, "Only a deterministic backend will run it, backwards.", problem.place)
    able = sorted(name for name, each in discover().backends.items() if can_run(each, network))
    return (
        f"{model.name} is valid: {_count(network.n_states, 'compartment')}, "
        f"{_count(network.n_channels, 'reaction')}.\n"
        f"Backends that support its features: {', '.join(able)}."
    )


def _count(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
