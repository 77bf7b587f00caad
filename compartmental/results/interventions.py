"""When the interventions of a result were in force."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.spec.expansion import expanded
from compartmental.spec.model import Model, definition_of
from compartmental.spec.values import Values

if TYPE_CHECKING:
    from xarray import Dataset


def intervention_spans(model: Model, result: Dataset) -> dict[str, list[tuple[float, float]]]:
    """For each intervention, the (from, to) times at which it was in force in any stratum.

    Scheduled times are exact. Those of a triggered one are output times: in an ensemble, the
    times at which it was in force in at least half of the runs.
    """
    definition, spans = expanded(definition_of(model)), {}
    values = Values.constants(definition)
    for name, each in definition.interventions.items():
        if each.when is None:
            times = [[values.of(time, each.loops) for time in period] for period in each.periods]
            periods: Array = np.moveaxis(np.array(times), 1, -1).reshape(-1, 2)
            pairs = np.unique(periods, axis=0)
            spans[name] = [(float(a), float(b)) for a, b in pairs if a < b]
            continue
        record = result.get(name, result.get(f"{name}_mean"))
        if record is not None and "time" in record.dims:
            record = record.max([dim for dim in record.dims if dim not in ("run", "time")])
            in_force = (record.mean("run") if "run" in record.dims else record).values >= 0.5
            changes = np.flatnonzero(np.diff(in_force, prepend=False, append=False))
            ends = np.append(result["time"].values, np.inf)[changes].reshape(-1, 2)
            spans[name] = [(float(a), float(b)) for a, b in ends]
    return spans
