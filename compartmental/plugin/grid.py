"""The horizon and the output times of a run."""

from __future__ import annotations

import math

import numpy as np

from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.memory import require_memory
from compartmental.plugin.options import TimeOptions
from compartmental.spec.model import Model


def horizon(model: Model, options: TimeOptions) -> float:
    if options.times is not None:
        times = np.array(options.times, dtype=float)
        if options.step is not None:
            raise CompartmentalError("both `step` and `times` are given", "Give one of them.")
        if not (len(times) and times[0] >= 0 and (np.diff(times) > 0).all() and times[-1] < np.inf):
            raise CompartmentalError(
                "`times` must be finite, increase, and start at 0 or later",
                "List each output time once, earliest first.",
            )
        if options.until is not None and options.until < times[-1]:
            raise CompartmentalError(
                f"`times` goes to {times[-1]:g}, past `until` ({options.until:g})",
                "Leave `until` out; the run then ends at the last output time.",
            )
        return options.until or float(times[-1])
    until = options.until or model.until
    if until is None:
        raise CompartmentalError(
            f"'{model.name}' does not say how long to run",
            "Give `until` (on the command line, --until), or add `until: 100` to the model.",
        )
    return until


def output_times(model: Model, options: TimeOptions) -> Array:
    """Give the grid that some `options` ask for, with the horizon of `model` as the default.

    Returns:
        `times`, or else each `step` from 0 and then the horizon. The default step is 1, or the
        power of ten that gives from 20 to 2,000 steps.
    """
    until = horizon(model, options)
    if options.times is not None:
        return np.array(options.times, dtype=float)
    step = options.step or 10.0 ** np.clip(
        0, math.ceil(math.log10(until / 2000)), math.floor(math.log10(until / 20))
    )
    require_memory(
        24 * until / step, options.max_memory, "the output times", "Use a larger `step`."
    )
    times = np.arange(math.ceil(until / step * (1 - 1e-12)), dtype=float) * step
    # So that three steps of 0.1 are the 0.3 that a user selects, and meet an event at 0.3.
    digits = next((d for d in range(16) if round(step, d) == step), None)
    if digits is not None and until * 10**digits < 2**52:
        times = np.round(times, digits)
    return np.append(times[times < until], until)
