"""The attributes that let a result be repeated."""

from __future__ import annotations

import json
import platform
from dataclasses import asdict
from functools import cache, lru_cache
from importlib import metadata
from typing import Any

from compartmental.plugin.options import Options
from compartmental.spec.model import Model, definition_of, stored_model

FORMAT = 1
DISTRIBUTION = "compartmental-models"


@cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in (DISTRIBUTION, "numpy", "scipy", "numba"):
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "unknown"
    return found


def provenance(model: Model, backend: str, origin: str, options: Options) -> dict[str, Any]:
    """Text and numbers only, so that every file format can hold them.

    `run(loads(model), backend, **json.loads(options))` repeats the run.
    """
    distribution, _, version = origin.rpartition(" ")
    seed = getattr(options, "seed", None)
    return {
        "format": FORMAT,
        "name": model.name,
        "compartments": " ".join(definition_of(model).compartments),
        "model": model.to_yaml(),
        "backend": backend,
        "options": json.dumps(asdict(options), default=str),
        **({} if seed is None else {"seed": seed}),
        "versions": json.dumps(versions() | ({distribution: version} if distribution else {})),
    }


def model_of(result: Any) -> Model | None:
    """The model that a result was run with, if it holds one. Its warnings are not repeated."""
    text = getattr(result, "attrs", {}).get("model")
    if not isinstance(text, str):
        return None
    return read_stored(text)


@lru_cache(maxsize=2)
def read_stored(text: str) -> Model:
    """A result's model. It is cached, as a large one takes longer to read than to plot."""
    return stored_model(text)
