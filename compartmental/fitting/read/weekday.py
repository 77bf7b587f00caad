"""`weekday: estimate`, written out as six unknowns and a list of seven factors.

Each unknown is the ratio of one day's reports to Wednesday's. The factors are those ratios divided
by their mean, so they always have a mean of 1, and the unknowns need no joint constraint.
"""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

from compartmental.files.nodes import Mapping, Node, Scalar, Sequence
from compartmental.plugin.method import FitSettings

DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_REFERENCE = "Wednesday"
_RATIO: dict[str, Any] = {"between": [0.001, 100], "guess": 1}
_PRIOR = {"distribution": "lognorm", "s": 1}


def weekday_unknowns(section: Node | None) -> dict[str, list[str | None]]:
    """For each series with `weekday: estimate`, the unknown of each day; None for Wednesday."""
    entries = section.entries if isinstance(section, Mapping) else {}
    return {key: _names(key) for key, entry in entries.items() if _is_estimated(entry)}


def with_weekday_unknowns(fields: dict[str, Node], settings: FitSettings) -> dict[str, Node]:
    """The keys of a fit file, with the unknowns added to `estimate` and the factors to `series`.

    An unknown that the file itself lists keeps its own bounds and prior.
    """
    section = fields.get("series")
    estimate = fields.get("estimate")
    if not isinstance(section, Mapping) or not isinstance(estimate, Mapping):
        return fields
    description = _RATIO | {"prior": _PRIOR} if settings.is_posterior else _RATIO
    for key, names in weekday_unknowns(section).items():
        entry = section.entries[key].as_mapping("a series")
        word = entry.entries["weekday"]
        ratios = [name or "1" for name in names]
        factors = [f"7 * {ratio} / ({' + '.join(ratios)})" for ratio in ratios]
        section = _with_entry(section, key, _with_entry(entry, "weekday", _node(factors, word)))
        for name in names:
            if name and name not in estimate.entries:
                estimate = _with_entry(estimate, name, _node(description, word))
    return fields | {"series": section, "estimate": estimate}


def _is_estimated(entry: Node) -> bool:
    node = entry.entries.get("weekday") if isinstance(entry, Mapping) else None
    return isinstance(node, Scalar) and node.text.strip() == "estimate"


def _names(key: str) -> list[str | None]:
    stem = re.sub(r"\W|^(?=\d)", "_", re.sub(r"\[\s*\w+\s+in\s.*", "", key).strip())
    return [None if day == _REFERENCE else f"{stem}_{day[:3].lower()}_vs_wed" for day in DAYS]


def _with_entry(mapping: Mapping, key: str, node: Node) -> Mapping:
    keys = {key: Scalar(node.place, node.folder, key)} | mapping.keys
    return replace(mapping, entries=mapping.entries | {key: node}, keys=keys)


def _node(value: Any, like: Node) -> Node:
    """A node for a value, all of whose parts have the place of another node."""
    if isinstance(value, dict):
        entries = {key: _node(item, like) for key, item in value.items()}
        keys = {key: Scalar(like.place, like.folder, key) for key in value}
        return Mapping(like.place, like.folder, entries, keys)
    if isinstance(value, list):
        return Sequence(like.place, like.folder, tuple(_node(item, like) for item in value))
    return Scalar(like.place, like.folder, str(value))
