"""Formulas and counts that a user gives outside the model file, as arrays over its states."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from compartmental.compiler.network import Network, compile_model, structure_of
from compartmental.errors import CompartmentalError, Place, Problems, suggest
from compartmental.expressions.evaluation import Array
from compartmental.expressions.parser import parse
from compartmental.spec.definition import Quantity
from compartmental.spec.model import Model, definition_of
from compartmental.spec.names import Names

_ASKED = "#asked"


def formula_at(network: Network, text: Any, states: Array, what: str) -> Array:
    """Evaluate a formula of the model at each row of `states`. It may not depend on time."""
    if not isinstance(text, str):
        raise CompartmentalError(f"{what} must be text, not {text!r:.40}", 'Write it as "I >= 20".')
    definition = definition_of(network.model)
    problems = Problems()
    formula = parse(text, lambda offset: Place(what, 1, offset + 1, text))
    formula = Names(definition, problems).expression(formula)
    problems.raise_any()
    variables = definition.variables | {_ASKED: Quantity((), formula)}
    extended = compile_model(Model(replace(definition, variables=variables)))
    if extended.n_states != network.n_states:
        raise CompartmentalError(f"{what} '{text}' counts a reaction", "Use the state alone.")
    if _ASKED in structure_of(extended).program.timed:
        raise CompartmentalError(f"{what} '{text}' depends on time", "Use the state alone.")
    return extended.variables(states, 0.0, None, None)[:, -1]


def bound_rows(network: Network, bounds: Mapping[str, Any] | None) -> tuple[Array, Array]:
    """`{"S + I": 200}` as rows of weights over the states, and the most that each sum may be."""
    bounds = {} if bounds is None else bounds
    size = network.n_states
    example = 'Write `bounds={"I": 50, "S + I + R": 200}`.'
    if not isinstance(bounds, Mapping):
        raise CompartmentalError("`bounds` must map compartments to their largest counts", example)
    # Each bound is evaluated with nobody present, then with one individual in each state in turn,
    # which gives its weights, and last with uneven counts, which checks that it is linear.
    mixture = 1.0 + np.arange(size) * 7 % 11
    probes = np.vstack([np.zeros(size), np.eye(size), mixture]) if bounds else mixture
    rows = np.zeros((len(bounds), size))
    for row, (key, most) in zip(rows, bounds.items(), strict=True):
        values = formula_at(network, key, probes, "the bound")
        row[:] = values[1:-1]
        if values[0] or not row.any() or (row % 1).any() or values[-1] != row @ mixture:
            raise CompartmentalError(
                f"the bound '{key}' is not a compartment or a sum of compartments", example
            )
        _require_count(f"the bound on '{key}'", most)
        if (start := row @ network.initial(whole=True)) > most:
            raise CompartmentalError(
                f"'{key}' starts at {start:.0f}, above its bound of {most:.0f}", "Raise the bound."
            )
    return rows.astype(np.int64), np.array(list(bounds.values()), np.int64)


def counts_by_state(network: Network, counts: Mapping[str, Any]) -> dict[int, int]:
    """`{"S[child]": 5}` by the number of each state. The keys are what `Labels.state` gives."""
    numbers = {network.labels.state(k): k for k in range(network.n_states)}
    packed = {name.replace(" ", ""): k for name, k in numbers.items()}
    found = {}
    for key, count in counts.items():
        number = numbers.get(key, packed.get(str(key).replace(" ", "")))
        if number is None:
            raise CompartmentalError(
                f"a state has no count called '{key}'", suggest(str(key), numbers, "counts")
            )
        _require_count(f"'{key}'", count)
        found[number] = int(count)
    return found


def _require_count(what: str, value: Any) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and 0 <= value <= 2**53 and value == int(value)):
        raise CompartmentalError(f"{what} cannot be {value!r:.40}", "Give an integer from 0.")
