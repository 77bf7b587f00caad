"""The `sweep` section: the values of each axis of the grid."""

from __future__ import annotations

from datetime import date

import numpy as np

from compartmental.errors import Problems
from compartmental.expressions.evaluation import Array
from compartmental.files.nodes import Mapping, Node
from compartmental.schemas.study import RANGE_KEYS
from compartmental.spec.numbers import read_count, read_number
from compartmental.studies.read.size import BYTES_A_VALUE, require_room
from compartmental.workflow.opening import require_keys

MOST_AXES = 20


def read_sweep(
    node: Node | None, max_points: int, start: date | None, problems: Problems
) -> dict[str, Array]:
    sweep = {}
    with problems.gather():
        entries = node.as_mapping("`sweep`").entries if node else {}
        if node and len(entries) > MOST_AXES:
            node.fail(f"`sweep` has over {MOST_AXES} names", "Use `sample` to vary so many.")
        for key, values in entries.items():
            with problems.gather():
                if isinstance(values, Mapping):
                    sweep[key] = _spaced(key, values, max_points, start, problems)
                else:
                    sweep[key] = _listed(key, values, start)
    return sweep


def _listed(key: str, node: Node, start: date | None) -> Array:
    values: dict[float, None] = {}
    problems = Problems()
    for item in node.as_list():
        with problems.gather():
            value = read_number(item, f"a value of '{key}'", start)
            if value in values:
                item.fail(f"the sweep of '{key}' has {value:g} twice", "Remove one of them.")
            values[value] = None
    problems.raise_any()
    if not values:
        node.fail(
            f"the sweep of '{key}' has no values",
            "Give a list, or a range such as `{from: 0.1, to: 0.5, count: 5}`.",
        )
    return np.array(list(values))


def _spaced(key: str, node: Node, max_points: int, start: date | None, problems: Problems) -> Array:
    what = f"the sweep of '{key}'"
    fields = node.as_fields(what, RANGE_KEYS, problems)
    require_keys(node, fields, RANGE_KEYS.required, what, "{from: 0.1, to: 0.5, count: 5}")
    first, last = (read_number(fields[end], f"`{end}`", start) for end in ("from", "to"))
    count = read_count(fields["count"], "`count`", 1, 10**15)
    scales = RANGE_KEYS["scale"].choices
    scale = fields["scale"].as_choice("`scale`", scales) if "scale" in fields else ""
    if count > max_points:
        fields["count"].fail(
            f"{what} has {count:,} values, over the limit of {max_points:,} points",
            "Use fewer values, or raise the limit with `max_points`.",
        )
    require_room(BYTES_A_VALUE * count, f"the results for {count:,} values", fields["count"])
    if not np.isfinite(last - first) or (scale == "log" and min(first, last) <= 0):
        node.fail(
            f"{what} cannot go from {first:g} to {last:g}",
            "Give finite ends, and on a log scale positive ones. A list may hold `.inf`.",
        )
    values = (np.geomspace if scale == "log" else np.linspace)(first, last, count)
    # So that the second of five values from 0.04 to 0.06 is the 0.045 that a user selects.
    values = np.array([float(f"{value:.14g}") for value in values.tolist()])
    if scale != "log":
        values[np.abs(values) < 1e-14 * abs(last - first)] = 0
    values[0], values[-1] = first, last
    if len(np.unique(values)) < count or (count == 1 and first != last):
        node.fail(
            f"there are not {count:,} different values from {first:g} to {last:g}, ends included",
            "Change `count` or the ends; a single value is written `[0.5]`.",
        )
    return values
