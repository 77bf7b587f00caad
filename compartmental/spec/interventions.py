"""The `interventions` section."""

from __future__ import annotations

from compartmental.expressions.tree import Expr, Number
from compartmental.files.nodes import Node
from compartmental.schemas.events import INTERVENTION_KEYS
from compartmental.spec.definition import Intervention
from compartmental.spec.events import read_assignments
from compartmental.spec.names import Names
from compartmental.spec.subscripts import Loops

TIMING = {"from": "start", "to": "end", "when": "when", "stop": "stop", "lasts": "lasts"}
"""The keys that say when an intervention is in force, with their fields in `Intervention`."""
_MEANT = {
    "at": "Write `from`.",
    "start": "Write `from`.",
    "until": "Write `to`.",
    "end": "Write `to`.",
    "duration": "Write `to`, or `lasts` after a `when`.",
    "set": "An intervention multiplies parameters: write `scale`. An event sets them.",
}


def read_intervention(
    name: str, loops: Loops, test: Expr | None, node: Node, names: Names
) -> Intervention:
    """One intervention. `loops` and `test` are the indices and the filter of its key."""
    what, problems = f"intervention '{name}'", names.problems
    mapping = node.as_mapping(what)
    for key in (key for key in _MEANT if key in mapping.keys):
        problems.add(f"unknown key '{key}' in {what}", _MEANT[key], mapping.keys[key].place)
        mapping = mapping.without(key)
    fields = mapping.as_fields(what, INTERVENTION_KEYS, problems)
    timing: dict[str, Expr] = {}
    for key in (key for key in TIMING if key in fields):
        with problems.gather():
            if key in INTERVENTION_KEYS.needs and "when" not in fields:
                fields[key].fail(
                    f"`{key}` goes with `when`",
                    "For fixed times, write `from` and `to`. To begin at once, add `when: t >= 0`.",
                )
            timing[TIMING[key]] = names.formula(fields[key], f"`{key}`", loops)
    start, end = timing.get("start"), timing.get("end")
    if isinstance(start, Number) and isinstance(end, Number) and end.value <= start.value:
        problems.add(
            f"{what} is never in force, as `to` is not after `from`",
            "`to` is the first time at which it no longer holds.",
            fields["to"].place,
        )
    factors = fields["scale"].as_mapping("`scale`").pairs() if "scale" in fields else []
    if not factors:
        problems.add(f"{what} scales nothing", "Add, say, `scale: {beta: 0.4}`.", node.place)
    scales = read_assignments(factors, loops, names, scales=True)
    return Intervention(loops, scales, place=node.place, filter=test, **timing)
