"""The `interventions` section."""

from __future__ import annotations

from compartmental.expressions.tree import Expr, Number
from compartmental.files.nodes import Mapping, Node, Sequence
from compartmental.schemas.events import INTERVENTION_KEYS
from compartmental.spec.definition import Intervention
from compartmental.spec.events import read_assignments
from compartmental.spec.names import Names
from compartmental.spec.subscripts import Loops

_SEVERAL_PERIODS = "For several periods, give two lists: `from: [10, 50], to: [20, 60]`."
_MEANT = {
    "at": "Write `from`.",
    "start": "Write `from`.",
    "until": "Write `to`.",
    "end": "Write `to`.",
    "duration": "Write `to`, or `lasts` after a `when`.",
    "set": "An intervention multiplies parameters: write `scale`. An event sets them.",
} | dict.fromkeys(("periods", "during", "every"), _SEVERAL_PERIODS)
"""The remedy for each key that users may expect an intervention to have."""


def read_intervention(
    name: str, loops: Loops, condition: Expr | None, node: Node, names: Names
) -> Intervention:
    """Read one intervention. `loops` and `condition` are the indices and the filter of its key."""
    what = f"intervention '{name}'"
    problems = names.problems
    mapping = node.as_mapping(what)
    for key in _MEANT.keys() & mapping.keys.keys():
        problems.add(f"unknown key '{key}' in {what}", _MEANT[key], mapping.keys[key].place)
        mapping = mapping.without(key)
    fields = mapping.as_fields(what, INTERVENTION_KEYS, problems)
    starts: tuple[Expr, ...] = ()
    ends: tuple[Expr, ...] = ()
    with problems.gather():
        starts, ends = _periods(what, fields, loops, names)
    trigger: dict[str, Expr] = {}
    for key in (key for key in ("when", "stop", "lasts") if key in fields):
        with problems.gather():
            if "when" not in fields:
                fields[key].fail(
                    f"`{key}` goes with `when`",
                    "For fixed times, write `from` and `to`. To begin at once, add `when: t >= 0`.",
                )
            trigger[key] = names.formula(fields[key], f"`{key}`", loops)
    factors = fields["scale"].as_mapping("`scale`").pairs() if "scale" in fields else []
    if not factors:
        problems.add(f"{what} scales nothing", "Add, say, `scale: {beta: 0.4}`.", node.place)
    scales = read_assignments(factors, loops, names, scales=True)
    return Intervention(loops, scales, starts, ends, place=node.place, filter=condition, **trigger)


def _periods(
    what: str, fields: dict[str, Node], loops: Loops, names: Names
) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
    """The times under `from` and under `to`."""
    written = {key: fields[key].as_list() if key in fields else () for key in ("from", "to")}
    times: dict[str, list[Expr]] = {"from": [], "to": []}
    for key, items in written.items():
        if key in fields and not items:
            fields[key].fail(f"`{key}` has no times", "Give one, or leave the key out.")
        for item in items:
            if isinstance(item, Mapping | Sequence):
                item.fail(f"`{key}` must be a time or a list of times", _SEVERAL_PERIODS)
            with names.problems.gather():
                times[key].append(names.formula(item, f"`{key}`", loops))
    counts = len(written["from"]), len(written["to"])
    if max(counts) > 1 and counts[0] != counts[1]:
        fields["to" if "to" in fields else "from"].fail(
            f"{what} has {counts[0]} times under `from` and {counts[1]} under `to`",
            "Give each period a start and an end. A period with `.inf` as its end never ends.",
        )
    for start, end, item in zip(times["from"], times["to"], written["to"], strict=False):
        if isinstance(start, Number) and isinstance(end, Number) and end.value <= start.value:
            subject = f"a period of {what}" if max(counts) > 1 else what
            item.fail(
                f"{subject} is never in force, as `to` is not after `from`",
                "`to` is the first time at which it no longer holds.",
            )
    return tuple(times["from"]), tuple(times["to"])
