"""Recover the network's states, times and settings from a result."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from compartmental.compiler.network import (
    Network,
    compile_model,
    fill_counters,
    structure_of,
    written_frame,
)
from compartmental.compiler.program import Kind
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import Ref, refs
from compartmental.plugin.hidden_state import ATTRIBUTE, unpack
from compartmental.results.provenance import model_of
from compartmental.spec.definition import TIME, Definition, Event
from compartmental.spec.formulas import formulas_in
from compartmental.spec.model import Model, definition_of
from compartmental.spec.order import followers

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_REMEDY = "Give what `run` returns for a backend that gives paths; select only times and runs."


class ResultStates:
    """`states`, `times` and `settings` have one row for each run and time."""

    def __init__(self, result: Dataset) -> None:
        self.result = result
        model = model_of(result)
        if model is None or "time" not in result.coords:
            raise CompartmentalError("this result does not hold the paths of one model", _REMEDY)
        self.network = network = compile_model(model)
        names = network.labels.reported
        own = {"run", "time", "date", *(dim for name in names for dim in network.labels.dims(name))}
        if missing := [name for name in model.compartments if name not in result]:
            raise CompartmentalError(f"this result has no path of '{missing[0]}'", _REMEDY)
        if foreign := [name for name in (*result.dims, *result.coords) if name not in own]:
            raise CompartmentalError(
                f"this result has '{foreign[0]}', along which the model may differ", _REMEDY
            )
        self.dims = [dim for dim in ("run", "time") if dim in result.dims]
        self.shape = [result.sizes[dim] for dim in self.dims]
        self.times = np.broadcast_to(result["time"].values, self.shape).astype(float).ravel()
        self.states = self._states()
        self.settings = self._settings()
        if "resumed_at" in result.attrs and self.settings.size:
            self._require_settings_as_stored()

    def labelled(self, values: Array, name: str) -> DataArray:
        import xarray

        coords = {dim: self.result[dim] for dim in ("run", "time") if dim in self.result.coords}
        return xarray.DataArray(values.reshape(self.shape), coords, self.dims, name)

    def _rows(self, name: str) -> Array:
        strata = self.network.labels.coords(name)
        try:
            array = self.result[name].sel(strata).transpose(*self.dims, *strata)
        except (KeyError, ValueError):
            raise CompartmentalError(f"this result has only part of '{name}'", _REMEDY) from None
        return array.values.reshape(len(self.times), int(np.prod(array.shape[len(self.dims) :])))

    def _states(self) -> Array:
        """The states, with everyone in stage 1. Formulas read only the sum over the stages."""
        labels, model = self.network.labels, self.network.model
        states = np.zeros((len(self.times), self.network.n_states))
        for name in model.compartments:
            states[:, labels.state_numbers(name)[..., 0].ravel()] = self._rows(name)

        def counts_of(name: str) -> Array:
            return self._rows(name).reshape(-1, *map(len, labels.coords(name).values()))

        fill_counters(self.network, states, counts_of)
        return states

    def _settings(self) -> Array:
        """The settings, from the timetable, or from recorded variables if they differ by path."""
        network = self.network
        written = definition_of(network.model)
        in_force = {name: self._rows(name) for name in written.interventions}
        try:
            return network.settings_at(self.times, in_force)
        except CompartmentalError as error:
            reason = error.problems[0].message
        plain = structure_of(network).definition
        events, unknown = _scheduled_events(written, plain)
        scheduled = compile_model(
            Model(replace(written, events=events, starts_at_equilibrium=False))
        )
        values = _by_name(scheduled, scheduled.settings_at(self.times, in_force))
        copies = {
            value.name: self._rows(name)
            for name, variable in plain.variables.items()
            if isinstance(value := variable.value, Ref) and name in self.result
            if value.name in unknown
            if [(s.variable, s.offset) for s in value.subscripts]
            == [(loop.variable, 0) for loop in variable.loops]
        }
        values |= copies
        unknown -= copies.keys()
        settings = np.tile(written_frame(network)[network.setting_slots], (len(self.times), 1))
        columns = _by_name(network, settings)
        tables = [each for name, each in plain.parameters.items() if name not in columns]
        read = formulas_in((plain.variables, plain.reactions, *tables))
        if missing := unknown & columns.keys() & {r.name for each in read for r in refs(each)}:
            names = sorted(name.removeprefix("#scaled ") for name in missing)
            lines = ", ".join(f"{name}_now: {name}" for name in names)
            raise CompartmentalError(
                f"{reason}, and the result does not record it",
                f"Add `variables: {{{lines}}}` to the model (with any strata), and run it again.",
            )
        for name in columns.keys() & values.keys():
            columns[name][:] = values[name]
        return settings

    def _require_settings_as_stored(self) -> None:
        """Refuse a resumed result whose parameters were set by events that its model lacks."""
        at_end = self.times == json.loads(self.result.attrs["options"])["until"]
        stored = unpack(self.result.attrs[ATTRIBUTE])[1][: self.settings.shape[1]].T
        actual, assumed = (_by_name(self.network, each) for each in (stored, self.settings[at_end]))
        for name in (name for name in actual if name in self.network.model.parameters):
            pairs = np.unique(assumed[name], axis=0)[:, None], np.unique(actual[name], axis=0)
            if not np.isclose(*pairs, atol=0).all(axis=2).any(axis=1).all():
                raise CompartmentalError(
                    f"'{name}' has a value from before this result was resumed, which its own "
                    "model does not give",
                    "Run one model with all the events from the start.",
                )


def _by_name(network: Network, settings: Array) -> dict[str, Array]:
    blocks = structure_of(network).program.of_kind(Kind.SETTING)
    columns = np.split(settings, np.cumsum([block.size for block in blocks], dtype=int), axis=1)
    return {block.name: own for block, own in zip(blocks, columns, strict=False)}


def _scheduled_events(written: Definition, plain: Definition) -> tuple[dict[str, Event], set[str]]:
    """The events that change parameters alike on every path, and the parameters that may differ.

    `plain` is the same model with its interventions written as parameters.
    """
    events = {
        name: replace(event, assignments=own, moves=())
        for name, event in written.events.items()
        if (own := tuple(a for a in event.assignments if a.target.name in written.parameters))
    }
    unknown: set[str] = set()
    while True:
        known = {TIME, *written.parameters} - unknown
        dropped = [
            events.pop(name)
            for name, event in list(events.items())
            if event.when is not None
            or any(ref.name not in known for a in event.assignments for ref in refs(a.value))
        ]
        if not dropped:
            return events, unknown
        targets = [each.target.name for event in dropped for each in event.assignments]
        unknown.update(targets, followers(plain, targets))
