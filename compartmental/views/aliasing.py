"""Warn if the default output step is too long for a cycle, so that a plot would alias it."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from compartmental.errors import warn
from compartmental.expressions.tree import Expr, free_loops, is_call, refs, walk
from compartmental.spec.definition import TIME, Definition
from compartmental.spec.formulas import formulas_in
from compartmental.spec.model import Model, definition_of
from compartmental.spec.values import Values

if TYPE_CHECKING:
    from xarray import Dataset

_FEWEST_POINTS = 5
"""The fewest output times in each period of a cycle that show it faithfully."""


def warn_of_aliasing(model: Model, result: Dataset) -> None:
    """Look for a cycle that the model's formulas impose, and for one that shows in its path."""
    options = json.loads(result.attrs.get("options", "{}"))
    if result.sizes.get("time", 0) < 3 or options.get("step") or options.get("times"):
        return
    step = float(result["time"][1] - result["time"][0])
    # What happens every day or every few days is meant to be seen day by day.
    periods = [p for p in _periods(definition_of(model)) if step != 1 or not p.is_integer()]
    if (period := min(periods, default=math.inf)) < _FEWEST_POINTS * step:
        cycle, better = f"the model's cycle of period {period:g}", period / 20
    elif "run" not in result.dims and any(_zigzags(result, name) for name in model.compartments):
        cycle, better = "the model's oscillations", step / 10
    else:
        return
    warn(
        f"the default output step of {step:g} is too long to show {cycle}",
        f"Lines between the output times may show a false pattern. Run it with a `step` of "
        f"{10.0 ** math.floor(math.log10(better)):g} (on the command line, --step).",
    )


def _periods(definition: Definition) -> Iterator[float]:
    """The periods of repeating events, and of `mod`, `sin`, `cos` and `floor` of time."""
    values = Values.constants(definition)
    values[TIME] = np.array([0.0, 1.0, 2.0])

    def speed(expr: Expr) -> float:
        if any(ref.name != TIME and ref.name not in definition.parameters for ref in refs(expr)):
            return 0
        first, second = (np.diff(values.of(expr, free_loops(expr)) + np.zeros(3))).reshape(-1, 2).T
        return float(np.abs(first).max()) if np.allclose(first, second) else 0

    def least(expr: Expr) -> float:
        is_constant = all(ref.name in definition.parameters for ref in refs(expr))
        return float(np.abs(values.of(expr, free_loops(expr))).min()) if is_constant else math.inf

    yield from (least(each.every) for each in definition.events.values() if each.every)
    for node in (node for formula in formulas_in(definition) for node in walk(formula)):
        if is_call(node, "mod", "sin", "cos", "floor") and (rate := speed(node.arguments[0])):
            turn = 1 if node.function == "floor" else 2 * math.pi
            yield round((least(node.arguments[1]) if node.function == "mod" else turn) / rate, 12)


def _zigzags(result: Dataset, name: str) -> bool:
    """Whether a total turns, by more than a hundredth of its range, at many output times."""
    if name not in result or "time" not in result[name].dims:
        return False
    total = result[name].sum([dim for dim in result[name].dims if dim != "time"]).values
    steps = np.diff(total)
    steps = steps[np.abs(steps) > max(0.01 * np.ptp(total), 1e-4 * np.abs(total).max())]
    turns = np.count_nonzero(np.diff(np.sign(steps)))
    return bool(turns >= 10 and turns > 2 / _FEWEST_POINTS * len(steps))
