"""The `derived` section of a fit file: formulas to report over time, with bands."""

from __future__ import annotations

import numpy as np

from compartmental.analysis.reproduction import effective_numbers
from compartmental.compiler.network import compile_model
from compartmental.errors import CompartmentalError, Problems
from compartmental.expressions.tree import Ref, refs
from compartmental.files.nodes import Node
from compartmental.spec.model import Model, definition_of
from compartmental.spec.numbers import read_formula
from compartmental.workflow.opening import placed
from compartmental.workflow.series.definition import Series
from compartmental.workflow.series.read import SeriesEntry, is_model_name, read_name

REPRODUCTION_NUMBER = Ref("#reproduction number")
"""The formula of a derived quantity that is the effective reproduction number."""
_WORD = "reproduction_number"


def read_derived(node: Node, model: Model, problems: Problems) -> tuple[Series, ...]:
    """Each quantity as a prevalence without noise. Errors are added to `problems`."""
    definition = definition_of(model)
    found: dict[str, Series] = {}
    for key, entry in node.as_mapping("`derived`").pairs():
        with problems.gather():
            name, loops = read_name(key, definition)
            if name in found:
                key.fail(f"the name '{name}' is taken", "Pick another for this quantity.")
            formula = read_formula(entry, f"'{name}'", definition.start)
            if is_model_name(_WORD, definition) or Ref(_WORD) not in refs(formula):
                fields = {"prevalence": entry}
                found[name] = SeriesEntry(key, name, loops, fields, definition).read(None)
                continue
            if formula != Ref(_WORD) or loops:
                entry.fail(
                    f"`{_WORD}` cannot be part of a formula here, or have strata",
                    f"Write `Rt: {_WORD}`.",
                )
            _require_reproduction_number(entry, model)
            found[name] = Series(
                name, "effective reproduction number", (), REPRODUCTION_NUMBER, False
            )
    return tuple(found.values())


def _require_reproduction_number(node: Node, model: Model) -> None:
    """Try it on the initial state, so that a model without one is refused before the fit."""
    network = compile_model(model)
    if network.counters.any():
        node.fail(
            f"`{_WORD}` cannot be derived for a model whose formulas read a reaction's count",
            "Write its formula instead, as in `Rt: R0 * S / N`.",
        )
    try:
        times = np.zeros(1)
        effective_numbers(network, network.initial()[None], times, network.settings_at(times))
    except CompartmentalError as error:
        raise placed(error, node.place) from None
