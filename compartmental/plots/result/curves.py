"""From the names that a user asks for to values over time."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from compartmental.compiler.network import compile_model
from compartmental.errors import CompartmentalError, suggest
from compartmental.spec.model import Model

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Unit = Literal["count", "incidence", "value"]
INFECTED, INFECTIONS = "infected", "infections"
"""The totals that can be asked for, unless the model uses these names itself."""

_REQUEST = re.compile(r"\s*(cumulative\()?\s*([^\[\]()]+?)\s*(?:\[(.*)\])?\s*(?(1)\))\s*")
_LABEL = re.compile(r'\s*(?:"([^"]*)"|([^,]+?))\s*(?:,|$)')


@dataclass(frozen=True)
class Curve:
    label: str
    unit: Unit
    values: DataArray
    """Over `time`, and any `run` and strata."""
    sd: DataArray | None = None

    @property
    def strata(self) -> list[str]:
        return [str(dim) for dim in self.values.dims if dim not in ("run", "time")]

    def in_stratum(self, where: dict[str, Any]) -> Curve:
        sd = None if self.sd is None else self.sd.sel(where)
        return replace(self, values=self.values.sel(where), sd=sd)

    def total(self) -> Curve:
        """The sum over strata. It has no `sd`, since the strata are not independent."""
        if not self.strata:
            return self
        return replace(self, values=self.values.sum(self.strata, skipna=False), sd=None)


@dataclass(frozen=True)
class CurveRequest:
    """`I`, `I[child]` or `cumulative(onset)`."""

    name: str
    labels: list[str]
    is_cumulative: bool

    @staticmethod
    def read(text: Any, known: list[str]) -> CurveRequest:
        parts = _REQUEST.fullmatch(text) if isinstance(text, str) else None
        if not parts or parts[2] not in known:
            name = parts[2] if parts else str(text)
            raise CompartmentalError(
                f"there is no series '{name:.60}' to plot", suggest(name, known, "series")
            )
        labels = [quoted or bare for quoted, bare in _LABEL.findall(parts[3] or "")]
        return CurveRequest(parts[2], labels, bool(parts[1]))


def names_in(model: Model) -> list[str]:
    """What can be plotted over time, once the model has been run."""
    totals = [INFECTED, INFECTIONS] if model.infected else []
    return [*model.compartments, *model.variables, *model.reactions, *totals]


def is_dimension(dim: str, model: Model) -> bool:
    """In a result, a dimension that is used twice is also called `age_2`."""
    return dim in model.dimensions or dim.rpartition("_")[0] in model.dimensions


class Curves:
    """The curves of one result."""

    def __init__(self, result: Dataset, model: Model | None) -> None:
        self.result, self.model = result, model
        self.own = [
            str(name)
            for name, array in result.data_vars.items()
            if "time" in array.dims and not str(name).startswith("_")
        ]

    def has(self, name: str) -> bool:
        return name in self.own or f"{name}_mean" in self.own

    @property
    def has_compartments(self) -> bool:
        """True for the result of `run`. False for that of `series`, even if one is called `I`."""
        names = self.model.compartments if self.model else ()
        return any(self.has(name) and self.named(name).unit == "count" for name in names)

    def known(self) -> list[str]:
        model, listed = self.model, []
        if model is not None:
            has_all = all(map(self.has, (*model.infected, *model.reactions)))
            totals = (INFECTED, INFECTIONS) if has_all else ()
            listed = [name for name in names_in(model) if self.has(name) or name in totals]
        return list(dict.fromkeys([*listed, *self.own]))

    def get(self, text: Any, known: list[str]) -> Curve:
        request = CurveRequest.read(text, known)
        name, model = request.name, self.model
        if self.has(name):
            curve = self.named(name)
        else:
            curve = self.infected() if name == INFECTED else self.infections()
        if request.is_cumulative and curve.unit != "incidence":
            raise CompartmentalError(
                f"'{name}' is not a reaction, so it has no cumulative count",
                suggest("", model.reactions if model else (), "reactions"),
            )
        curve = replace(curve.in_stratum(_stratum(curve, request)), label=text.strip())
        return replace(curve, unit="count") if request.is_cumulative else per_unit_time(curve)

    def named(self, name: str) -> Curve:
        """A reaction's curve is its count so far; see `per_unit_time`."""
        result, model = self.result, self.model
        values = result[name if name in self.own else f"{name}_mean"]
        for dim in (str(dim) for dim in values.dims if dim not in ("run", "time")):
            is_own = model is None or is_dimension(dim, model)
            if not (is_own and values[dim].dtype.kind in "UOT"):
                raise CompartmentalError(
                    f"'{name}' varies along '{dim}', which is not a stratum to sum over",
                    f"Select one value of it first, as in `result.isel({dim}=0)`.",
                )
        unit: Unit = "value"
        if model is not None and "long_name" not in values.attrs:  # only a series has one
            is_count = name in model.compartments
            unit = "count" if is_count else "incidence" if name in model.reactions else "value"
        sd = None if name in self.own else result.get(f"{name}_sd")
        return Curve(name, unit, values.dropna("time", how="all"), sd)

    def infected(self) -> Curve:
        assert self.model is not None
        return _added(INFECTED, "count", [self.named(name) for name in self.model.infected])

    def infections(self) -> Curve:
        assert self.model is not None
        network, parts = compile_model(self.model), []
        channels = network.labels.by_reaction(np.ones(network.n_channels))
        for name, cases in network.labels.by_reaction(network.infections).items():
            if cases.any() and self.has(name):
                curve, strata = self.named(name), network.labels.coords(name)
                weights = type(curve.values)(
                    cases / np.maximum(channels[name], 1), strata, [*strata]
                )
                kept = {dim: curve.values[dim] for dim in strata if dim in curve.values.coords}
                parts.append(replace(curve, values=curve.values * weights.sel(kept)))
        nobody = replace(infected := self.infected(), values=0 * infected.values)
        return _added(INFECTIONS, "incidence", parts or [nobody])


def per_unit_time(curve: Curve) -> Curve:
    """A running count as its rise per unit of time, in the middle of each output step."""
    if curve.unit != "incidence":
        return curve
    time = curve.values["time"]
    rise = curve.values.diff("time") / time.diff("time")
    rise = rise.drop_vars("date", errors="ignore") if "date" not in rise.dims else rise
    middles = (time.values[1:] + time.values[:-1]) / 2
    return replace(curve, values=rise.assign_coords(time=middles), sd=None)


def _added(label: str, unit: Unit, curves: list[Curve]) -> Curve:
    """The sum of curves, by the strata that they all have."""
    shared = set.intersection(*(set(curve.strata) for curve in curves))
    first, *rest = (c.values.sum([d for d in c.strata if d not in shared]) for c in curves)
    return Curve(label, unit, sum(rest, first), None if rest else curves[0].sd)


def _stratum(curve: Curve, request: CurveRequest) -> dict[str, str]:
    """Each label picks from the first remaining dimension that has it."""
    where: dict[str, str] = {}
    for label in request.labels:
        left = {d: curve.values[d].values.tolist() for d in curve.strata if d not in where}
        dim = next((dim for dim, labels in left.items() if label in labels), None)
        if dim is None:
            choices = [str(each) for labels in left.values() for each in labels]
            raise CompartmentalError(
                f"'{request.name}' has no stratum '{label}'", suggest(label, choices, "strata")
            )
        where[dim] = label
    return where
