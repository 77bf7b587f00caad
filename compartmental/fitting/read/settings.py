"""The keys of a fit file that say how to fit, and what to forecast."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

from compartmental.errors import Problems
from compartmental.files.nodes import Mapping as MappingNode
from compartmental.files.nodes import Node
from compartmental.plugin.method import FitSettings
from compartmental.plugin.registry import discover
from compartmental.schemas.fit import FORECAST_KEYS
from compartmental.schemas.inference import SETTING_KEYS
from compartmental.spec.field_values import read_field
from compartmental.spec.numbers import read_number

_MOST_ROWS = 10_000


@dataclass(frozen=True)
class Forecast:
    until: float
    every: float | None = None
    quantiles: tuple[float, ...] = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)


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


def read_forecast(node: Node, start: date | None, last: float) -> Forecast:
    """`last` is the time of the last observation."""
    fields = {"until": node}
    if isinstance(node, MappingNode):
        fields = node.as_fields("`forecast`", FORECAST_KEYS)
    if "until" not in fields:
        node.fail(
            "`forecast` has no `until`", "Give its last time or date: `forecast: {until: 90}`."
        )
    forecast = Forecast(read_number(fields["until"], "`until`", start))
    if not last < forecast.until < float("inf"):
        fields["until"].fail(
            f"the forecast ends at t = {forecast.until:g}, and the data at t = {last:g}",
            "Give a later time. To forecast what is already known, end the data with `to`.",
        )
    if "every" in fields:
        every = read_number(fields["every"], "`every`")
        if not (span := forecast.until - last) / _MOST_ROWS <= every <= span:
            remedy = f"Give {span / _MOST_ROWS:g} to {span:g}, the length of the forecast."
            fields["every"].fail(f"`every` cannot be {every:g}", remedy)
        forecast = replace(forecast, every=every)
    if "quantiles" in fields:
        shares = sorted({read_number(item, "a quantile") for item in fields["quantiles"].as_list()})
        if not shares or not 0 <= shares[0] <= shares[-1] <= 1:
            remedy = "List numbers from 0 to 1, as in `[0.05, 0.5, 0.95]`."
            fields["quantiles"].fail("these are not quantiles", remedy)
        forecast = replace(forecast, quantiles=tuple(shares))
    return forecast
