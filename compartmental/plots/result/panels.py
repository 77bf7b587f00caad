"""Which curves go in which panel."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from compartmental.errors import CompartmentalError, suggest
from compartmental.expressions.evaluation import Array
from compartmental.plots.result.curves import INFECTED, Curve, Curves, per_unit_time
from compartmental.results.summary import figure

MOST_LINES = 20
_MOST_PANELS = 6
_MOST_STRATA = 48
_HIGHEST_LINES = 8
_HIGHEST_PANELS = 12
"""A dimension with too many strata is shown by those with the highest peaks."""
_SMALLEST_SEEN = 0.02
"""A curve that stays below this share of a panel's height is taken for a flat line."""


@dataclass(frozen=True)
class Line:
    """A curve with its strata summed."""

    curve: Curve

    @cached_property
    def bands(self) -> Array:
        """Rows over time for `draw_bands`: the line between the edges of any bands."""
        total = self.curve.total()
        values = total.values.transpose(..., "time").values
        if total.values.sizes.get("run", 1) > 1:
            return np.quantile(values, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
        middle = values.ravel()
        if total.sd is None:
            return middle[None]
        floor = 0 if self.curve.unit == "count" else -np.inf
        return np.array([np.maximum(middle - total.sd.values, floor), middle, middle + total.sd])

    @property
    def height(self) -> float:
        return float(np.abs(self.bands).max(initial=0, where=np.isfinite(self.bands)))


@dataclass
class LinePanel:
    lines: list[Line]
    title: str = ""
    notes: list[str] = field(default_factory=list)


class PanelLayout:
    """Makes panels for the times from `span[0]` to `span[1]`."""

    def __init__(self, curves: Curves, span: tuple[float, float], log: bool) -> None:
        self.curves, self.span, self.log = curves, span, log

    def default(self) -> list[LinePanel]:
        """Panels for the infected and for new infections, and then for the other compartments."""
        curves, model = self.curves, self.curves.model
        known = curves.known()
        if model is None or not curves.has_compartments:
            return [
                LinePanel([self.line(curves.named(name))]) for name in curves.own[:_MOST_PANELS]
            ]
        names = [name for name in model.compartments if curves.has(name)]
        if INFECTED not in known or not all(map(curves.has, model.infected)):
            panels = self.chosen([curves.named(name) for name in names])
            panels += self.by_label(curves.named(names[0]))
            panels += self.chosen([curves.named(n) for n in model.variables if curves.has(n)])
            return panels[:_MOST_PANELS]
        infected = LinePanel([self.line(curves.named(name)) for name in model.infected], "infected")
        new = LinePanel([self.line(per_unit_time(curves.infections()))], "new infections")
        others = [self.line(curves.named(name)) for name in names if name not in model.infected]
        steady = [line for line in others if np.ptp(line.bands) <= _SMALLEST_SEEN * line.height]
        rest = self.by_height([line for line in others if all(line is not s for s in steady)])
        panels = [infected, new, *self.by_label(curves.infected()), *rest][:_MOST_PANELS]
        panels[-1].notes += [
            f"{line.curve.label} stays at about {figure(np.median(line.bands, axis=0).mean(), 3)}"
            for line in steady[:3]
        ]
        return panels

    def chosen(self, curves: list[Curve]) -> list[LinePanel]:
        """A panel for each unit. On a linear scale, much smaller curves get their own panel."""
        units = dict.fromkeys(curve.unit for curve in curves)
        groups = ([self.line(curve) for curve in curves if curve.unit == unit] for unit in units)
        return [panel for lines in groups for panel in self.by_height(lines)]

    def by_stratum(self, curves: list[Curve], dim: str) -> list[LinePanel]:
        dims = dict.fromkeys(each for curve in curves for each in curve.strata)
        if lacking := [curve for curve in curves if dim not in curve.strata]:
            raise CompartmentalError(
                f"'{lacking[0].label}' has no dimension '{dim}' to make panels by",
                "Leave it out of the series." if dim in dims else suggest(dim, dims, "dimensions"),
            )
        labels = curves[0].values[dim].values.tolist()
        count = len(labels)
        if count > _MOST_STRATA:
            labels = self._highest(curves, dim, _HIGHEST_PANELS)
        panels = []
        for rank, label in enumerate(labels, 1):
            lines = [self.line(curve.in_stratum({dim: label})) for curve in curves]
            notes = [f"rank {rank} of {count:,} by peak"] if len(labels) < count else []
            panels.append(LinePanel(lines, f"{dim}: {label}", notes))
        return panels

    def by_label(self, curve: Curve) -> list[LinePanel]:
        """A panel by the first dimension that has few strata, and by the first that has many."""
        sizes = {dim: curve.values.sizes[dim] for dim in curve.strata}
        few = [dim for dim, size in sizes.items() if 1 < size <= MOST_LINES]
        many = [dim for dim, size in sizes.items() if size > MOST_LINES]
        panels = []
        for dim in few[:1] + many[:1]:
            labels = curve.values[dim].values.tolist()
            notes = []
            if dim in many:
                labels = self._highest([curve], dim, _HIGHEST_LINES)
                notes.append(f"the {len(labels)} highest peaks of {sizes[dim]:,}")
            strata = [replace(curve.in_stratum({dim: x}), label=str(x)) for x in labels]
            lines = [self.line(each) for each in strata]
            panels.append(LinePanel(lines, f"{curve.label} by {dim}", notes))
        return panels

    def _highest(self, curves: list[Curve], dim: str, count: int) -> list[str]:
        """The labels at which any curve peaks highest within the span, on average over the runs."""
        peaks = []
        for curve in curves:
            values = self.line(curve).curve.values
            peak = values.sum([other for other in curve.strata if other != dim]).max("time")
            peaks.append((peak.mean("run") if "run" in peak.dims else peak).values)
        order = np.argsort(-np.max(peaks, axis=0), kind="stable")
        return list(curves[0].values[dim].values[order[:count]].tolist())

    def by_height(self, lines: list[Line]) -> list[LinePanel]:
        panels = []
        while lines:
            least = 0 if self.log else _SMALLEST_SEEN * max(line.height for line in lines)
            panels.append(LinePanel([line for line in lines if not 0 < line.height < least]))
            lines = [line for line in lines if 0 < line.height < least]
        return panels

    def line(self, curve: Curve) -> Line:
        """The curve within the span, and one point more at each end to reach its edges."""
        times = curve.values["time"].values
        first = max(int(np.searchsorted(times, self.span[0], "right")) - 1, 0)
        within = {"time": slice(first, int(np.searchsorted(times, self.span[1])) + 1)}
        sd = None if curve.sd is None else curve.sd.isel(within)
        return Line(replace(curve, values=curve.values.isel(within), sd=sd))
