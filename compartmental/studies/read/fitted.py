"""A sample that comes from a fit's folder, and the checks that the study agrees with that fit."""

from __future__ import annotations

import json
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from compartmental.errors import CompartmentalError, CompartmentalWarning, warn
from compartmental.files.nodes import Mapping, Node, Scalar
from compartmental.plugin.registry import discover
from compartmental.spec.model import Model, definition_of, loads
from compartmental.studies.read.scenarios import names_in_use, with_inputs

_RECORD = "fit.json"
_USE_FITTED = "Write `model: {}/model.yaml`, which is the model as it was fitted"


@dataclass(frozen=True)
class FitFolder:
    """What a fit recorded about itself."""

    node: Scalar
    """The value of `from`."""
    record: dict[str, Any]
    model: Model
    """The model with the fit's `set` applied."""

    @property
    def path(self) -> Path:
        return self.node.as_path("`from`")

    @property
    def unknowns(self) -> list[str]:
        """The names that were estimated, without their strata and times."""
        return list(dict.fromkeys(map(_bare_name, self.record["estimates"])))

    @property
    def has_hidden_state(self) -> bool:
        """Whether the fit followed a random outbreak, whose state the unknowns do not determine."""
        backend = discover(quiet=True).backends.get(self.record.get("backend", ""))
        if backend is None or "series" not in self.record["fit"]:
            return False
        return backend.stochastic or backend.gives != "paths"


def open_fit(sample: Node | None) -> FitFolder | None:
    """The fit that `from` names. None if it names a table, or a folder with no readable record."""
    source = sample.entries.get("from") if isinstance(sample, Mapping) else None
    if not isinstance(source, Scalar) or source.is_null:
        return None
    try:
        record = json.loads((source.as_path("`from`") / _RECORD).read_text(encoding="utf-8"))
        if not (isinstance(record["estimates"], dict) and isinstance(record["fit"], dict)):
            return None
        with warnings.catch_warnings(action="ignore", category=CompartmentalWarning):
            return FitFolder(source, record, loads(record["model"]))
    except (OSError, ValueError, KeyError, TypeError, CompartmentalError):
        return None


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
    sampled = {_bare_name(key) for key in sampled}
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
    if fit.has_hidden_state:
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
