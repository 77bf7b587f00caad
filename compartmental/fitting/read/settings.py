"""The keys of a fit file that say how to fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from compartmental.errors import Problems
from compartmental.files.nodes import Node
from compartmental.plugin.method import FitSettings
from compartmental.plugin.registry import discover
from compartmental.schemas.inference import SETTING_KEYS
from compartmental.spec.field_values import read_field
from compartmental.spec.numbers import read_number


def _level(node: Node) -> float:
    level = read_number(node, "`level`")
    if not 0.5 <= level <= 0.9999:
        node.fail(f"`level` cannot be {level:g}", "Give 0.5 to 0.9999; 95% is written 0.95.")
    return level


def read_settings(fields: Mapping[str, Node], problems: Problems) -> FitSettings:
    settings = FitSettings()
    methods = discover(quiet=True).methods
    if "method" in fields:
        with problems.gather():
            method = methods[fields["method"].as_choice("`method`", methods)]
            settings = FitSettings(method=method.name, is_posterior=method.gives == "draws")
    for key in (SETTING_KEYS.keys() - {"method"}) & fields.keys():
        with problems.gather():
            node = fields[key]
            value: Any = _level(node) if key == "level" else read_field(SETTING_KEYS[key], node)
            settings = replace(settings, **{key: value})
    return settings
