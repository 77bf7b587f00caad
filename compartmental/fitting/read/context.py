"""What the readers of `series`, `states` and `final_sizes` share: the model and the backend."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from compartmental.errors import CompartmentalError, Problems
from compartmental.expressions.evaluation import Array
from compartmental.files.nodes import Node
from compartmental.files.tables import Table
from compartmental.fitting.read.settings import FitSettings
from compartmental.fitting.unknowns import Unknown
from compartmental.plugin.contract import Backend
from compartmental.plugin.options import options_from_nodes
from compartmental.plugin.registry import Registry, discover
from compartmental.running import option_names
from compartmental.spec.model import Model
from compartmental.workflow.cases import CaseSolver
from compartmental.workflow.opening import named_backend

CLOCKS = {"time", "timed-events"}
"""The features of a model to which the date of time 0 matters."""
_NOT_OPTIONS = {
    **dict.fromkeys(("until", "step", "times", "record"), "Remove it; the data give the times."),
    **dict.fromkeys(("runs", "first_run"), "Give `particles`, at the top of the file."),
    "seed": "Give `seed` at the top of the file.",
}


@dataclass(frozen=True)
class Need:
    """What a likelihood asks of a backend."""

    purpose: str
    suits: Callable[[Backend], bool]
    defaults: Mapping[str, Any] = field(default_factory=dict)
    """Options that suit a fit, for a backend that has them."""
    usual: Callable[[Backend], bool] | None = None
    """Picks the candidates when the file names no backend. By default `suits` does."""


def read_solver(fields: Mapping[str, Node], need: Need) -> CaseSolver:
    registry = discover()
    if "backend" in fields:
        backend = _named(fields["backend"], need, registry)
    else:
        backend = registry.preferred(need.usual or need.suits, need.purpose)
    options = {k: v for k, v in need.defaults.items() if k in option_names(backend)}
    if "options" not in fields:
        return CaseSolver(backend.name, options, registry)
    written = fields["options"].as_mapping("`options`")
    problems = Problems()
    for name in written.keys.keys() & _NOT_OPTIONS:
        message = f"a fit has no use for the option '{name}'"
        problems.add(message, _NOT_OPTIONS[name], written.keys[name].place)
    nodes = {name: node for name, node in written.entries.items() if name not in _NOT_OPTIONS}
    with problems.gather():
        options |= options_from_nodes(backend.options, nodes)
    problems.raise_any()
    return CaseSolver(backend.name, options, registry)


def _named(node: Node, need: Need, registry: Registry) -> Backend:
    backend = named_backend(node, registry)
    if not need.suits(backend):
        able = ", ".join(each.name for each in registry.backends.values() if need.suits(each))
        node.fail(
            f"the backend '{backend.name}' cannot {need.purpose}",
            f"Use one that can: {able}." if able else "No installed backend can.",
        )
    return backend


@dataclass(frozen=True)
class Context:
    """What is known when the section that describes the observations is read."""

    data: dict[str, Node]
    """The entries of `data`."""
    model: Model | None
    solver: CaseSolver | None
    """This or `model` is None after an error; the data are then checked without them."""
    unknowns: list[Unknown]
    settings: FitSettings
    problems: Problems

    def typical(self, model: Model) -> dict[str, float]:
        """A point inside the bounds with no round number, at which the model is valid."""
        for share in (0.5**0.5, 0.5**2.5, 0.5**10.5):
            values = {each.key: each.between(share) for each in self.unknowns}
            with suppress(CompartmentalError):
                model.with_values(**values)
                return values
        return {}

    def scattered(self, model: Model) -> Model:
        """The model at a point where unknowns with the same bounds have different values."""
        for share in (0.5**0.5, 0.5**2.5):
            values = {
                each.key: each.between(share * (1 - 0.3 * (number * 0.618 % 1)))
                for number, each in enumerate(self.unknowns)
            }
            with suppress(CompartmentalError):
                return model.with_values(**values)
        return model

    def generic(self, model: Model) -> Model:
        """The model at a `typical` point, to see what it needs of a backend."""
        return model.with_values(**self.typical(model))


def require_counts(
    table: Table, column: Node | int, values: Array, rows: Array, remedy: str
) -> None:
    """`values` come from these rows of the table, and must be integers from 0."""
    is_count = (values >= 0) & (values <= 2**53) & (values == np.round(values))
    if not is_count.all():
        odd = int(is_count.argmin())
        table.fail(
            f"{values[odd]:g} in column '{table.columns[table.index(column)]}' is not a count",
            remedy,
            int(rows[odd]),
        )
