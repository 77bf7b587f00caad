"""The key `hub` of a forecast, which says how a forecasting hub names its series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from compartmental.errors import suggest
from compartmental.files.nodes import Mapping, Node
from compartmental.fitting.likelihoods.series import ObservedSeries
from compartmental.schemas.fit import HUB_KEYS
from compartmental.times import Calendar


@dataclass(frozen=True)
class Hub:
    targets: dict[str, str]
    """For each series that is submitted, the hub's name for it."""
    location: str | None
    """The hub's code for the place, if the file or `each` gives one."""


def read_hub(
    document: Mapping, series: Sequence[ObservedSeries], calendar: Calendar | None, label: str
) -> Hub | None:
    """`label` is this fit's key under `each`, or empty. None if the file asks for no hub.csv."""
    node = _entry(_entry(document, "forecast"), "hub")
    if node is None:
        return None
    fields = node.as_fields("`hub`", HUB_KEYS) if isinstance(node, Mapping) else {"target": node}
    if "target" not in fields:
        node.fail("`hub` has no `target`", "Give the hub's name for it: `target: wk inc flu hosp`.")
    if calendar is None:
        node.fail("a hub names its forecasts by date", "Give the model or the data a `start`.")
    if label and "location" in fields:
        fields["location"].fail("the key of `each` is already the location", "Remove `location`.")
    chosen = _entry(_entry(_entry(document, "data"), "where"), "location")
    location = fields.get("location") or (chosen if chosen and len(chosen.as_list()) == 1 else None)
    code = location.as_list()[0].as_text("`location`") if location else None
    names = list(dict.fromkeys(each.signal.name for each in series))
    return Hub(_targets(fields["target"], names), label or code)


def _targets(node: Node, names: list[str]) -> dict[str, str]:
    if not isinstance(node, Mapping):
        if len(names) > 1:
            node.fail(
                "the fit has several series, so it is unclear which one is the target",
                f"Name each that is submitted, as in `target: {{{names[0]}: {node.plain()}}}`.",
            )
        return {names[0]: node.as_text("`target`")}
    targets: dict[str, str] = {}
    for key, target in node.pairs():
        if key.text not in names:
            key.fail(f"there is no series '{key.text}'", suggest(key.text, names, "series"))
        if target.as_text("a target") in targets.values():
            target.fail("two series have this target", "Give each its own.")
        targets[key.text] = target.as_text("a target")
    if not targets:
        node.fail("`target` names no series", f"Write `target: {{{names[0]}: wk inc flu hosp}}`.")
    return targets


def _entry(node: Node | None, key: str) -> Node | None:
    found = node.entries.get(key) if isinstance(node, Mapping) else None
    return None if found is None or found.is_null else found
