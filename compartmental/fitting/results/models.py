"""The fitted model, and a version with integer counts for the backends that count individuals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from compartmental.compiler.features import is_whole
from compartmental.errors import CompartmentalError
from compartmental.fitting.objective import Objective
from compartmental.fitting.optimise.search import MOST_ITERATIONS, descend
from compartmental.fitting.read.fit_file import Setup
from compartmental.fitting.unknowns import feeding_counts, without_advice
from compartmental.spec.model import Model, definition_of, with_trial_values
from compartmental.spec.writing import to_dict


def fitted_model(setup: Setup, values: Mapping[str, float]) -> Model:
    """The model with these values. Its horizon covers the data and any forecast.

    It keeps the parameters that only a series reads, such as a reporting fraction.
    """
    model, until = setup.likelihood.model, setup.likelihood.until
    content = to_dict(definition_of(model.with_values(**values)))
    content["name"] = f"{model.name.removesuffix('_fitted')}_fitted"
    if setup.calendar and setup.calendar.starts_at_midnight and not model.start:
        content["start"] = str(setup.calendar)
    if until := setup.forecast.until if setup.forecast else until:
        content["until"] = max(until, model.until or 0)
    return _from_dict(content)


def whole_model(setup: Setup, values: Mapping[str, float]) -> Model | None:
    """The fitted model with integer initial counts, or None if they are integers already.

    Each unknown that a count is made from is rounded, never from above 0 to 0, and the others are
    fitted again: one case instead of 0.3 would otherwise bring the whole outbreak forward.
    """
    exact = fitted_model(setup, values)
    if not _fractional(exact):
        return None
    rounded = {
        each.key: float(max(round(values[each.key]), values[each.key] > 0))
        for each in feeding_counts(setup.likelihood.model, setup.unknowns)
        if _is_a_count(setup, values, each.key)
    }
    try:
        model = fitted_model(setup, _refitted(setup, values, rounded))
    except CompartmentalError:
        model = exact
    content = to_dict(definition_of(model))
    fractional = _fractional(model)
    vanishing = not any(np.round(model.compartments[name]).any() for name in model.infected)
    for key, count in content["compartments"].items():
        if (name := key.split("[")[0]) in fractional:
            how = "ceil" if vanishing and name in model.infected else "round"
            content["compartments"][key] = _rounded(count, how)
    return _from_dict(content)


def _fractional(model: Model) -> list[str]:
    continuous = definition_of(model).continuous
    counts = model.compartments.items()
    return [n for n, c in counts if n not in continuous and not is_whole(np.asarray(c)).all()]


def _is_a_count(setup: Setup, values: Mapping[str, float], key: str) -> bool:
    """Whether initial counts change one for one with it. `I0` is a count; a share is not."""
    step = 1e-6 * max(1, abs(values[key]))
    try:
        before, after = (
            with_trial_values(setup.likelihood.model, {**values, key: values[key] + change})
            for change in (0, step)
        )
    except CompartmentalError:
        return False
    moves = [np.ravel(after.compartments[n] - count) for n, count in before.compartments.items()]
    return bool(np.isclose(np.abs(np.concatenate(moves)), step, rtol=0.05, atol=0).any())


def _refitted(
    setup: Setup, values: Mapping[str, float], rounded: Mapping[str, float]
) -> Mapping[str, float]:
    if not rounded or setup.settings.is_posterior or setup.likelihood.has_hidden_state:
        return {**values, **rounded}
    start, held = {**values, **rounded}, [k for k, key in enumerate(values) if key in rounded]
    objective = Objective(setup.likelihood, [u.including(start[u.key]) for u in setup.unknowns])
    point = objective.points(np.array(list(start.values())))
    found = descend(objective, point, setup.settings.max_iterations or MOST_ITERATIONS, held)
    return {**objective.named(found.point), **rounded}


def _rounded(count: Any, how: str) -> Any:
    """Formulas stay formulas, so that a study can still vary what they use."""
    if isinstance(count, list):
        return [_rounded(each, how) for each in count]
    return count if isinstance(count, int) else f"{how}({count})"


def _from_dict(content: dict[str, Any]) -> Model:
    with without_advice():
        return Model.from_dict(content)
