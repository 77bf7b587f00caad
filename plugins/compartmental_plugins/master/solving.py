"""Solve the master equation and build the result. A run that loses too much is repeated."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from compartmental import CompartmentalError
from compartmental.native import StateSpace
from compartmental.plugin import Network, output_times, progress, require_memory, warn
from compartmental_plugins.master.evolution import LOWEST_FLOOR, Evolution
from compartmental_plugins.master.options import MasterOptions
from compartmental_plugins.master.transitions import probabilities
from compartmental_plugins.master.uniformisation import StateDistribution

_MARGIN = 1e-8
"""The floor over the tolerance. It is small, as each state at the edge loses some at each tick."""


def solve(network: Network, options: MasterOptions) -> xarray.Dataset:
    times = output_times(network.model, options)
    evolution = Evolution(network, options, remember=bool(network.model.infected))
    target = None if options.target is None else evolution.space.state_of(options.target)
    floor = options.tolerance * _MARGIN
    moments, current = _follow(evolution, times, floor)
    while current.dropped > options.tolerance and floor > LOWEST_FLOOR:
        floor *= 0.01 * options.tolerance / current.dropped
        moments, current = _follow(evolution, times, floor)
    if current.escaped > options.tolerance:
        warn(
            f"a probability of {current.escaped:.3g} passed `bounds`, and is in `lost_mass`",
            "Raise the bounds, or leave them out so that the states follow the probability.",
        )
    result = moments.dataset()
    if target is not None:
        start = network.initial(whole=True)
        evolution = Evolution(network, options)
        result["probability"] = "time", probabilities(evolution, start, target, 0.0, times, True)
    return result


def _follow(
    evolution: Evolution, times: NDArray, floor: float
) -> tuple[Moments, StateDistribution]:
    moments = Moments(evolution.space, times, evolution.options)
    start = evolution.network.initial(whole=True)
    with progress("master equation", float(times[-1])) as report:
        distributions = evolution.distributions(start, 0.0, times, floor, fresh=True, report=report)
        for time, current in zip(times, distributions, strict=True):
            moments.record(current, time, evolution.moved_in)
    return moments, current


class Moments:
    """Reduces the distribution at each output time to the arrays of the result."""

    def __init__(self, space: StateSpace, times: NDArray, options: MasterOptions) -> None:
        self.space = space
        self.network = space.network
        self.times = times
        self.options = options
        self.rows: dict[str, list[Any]] = defaultdict(list)
        self.owners: dict[str, str] = {}
        self.marginals: dict[str, list[tuple[int, NDArray]]] = defaultdict(list)
        """At each time, the least count and the probabilities from there on."""
        self.ranges: dict[str, tuple[int, int]] = {}
        self._refuse_clashes()

    def record(self, current: StateDistribution, time: float, moved_in: float) -> None:
        network, labels = self.network, self.network.labels
        likely = np.flatnonzero(current.mass)
        if not len(likely):
            raise CompartmentalError(
                f"by t = {time:g}, all the probability has passed `bounds`", "Raise them."
            )
        rows, mass = np.take(self.space.states, likely, axis=0), current.mass[likely]
        states = rows[:, : network.n_states]
        share = mass / mass.sum()
        compartments = labels.by_compartment(states)
        for name, values in (compartments | self._variables(states, time)).items():
            with np.errstate(invalid="ignore"):
                mean = _weighted(share, values)
                spread = np.sqrt(_weighted(share, (values - mean) ** 2))
            self._add(name, mean=mean, sd=spread)
        for name, counts in compartments.items():
            self._add_marginal(name, counts, mass)
        for name, count in labels.by_reaction(current.counts).items():
            self._add(name, mean=count)
        for name, value in labels.by_intervention(self.space.frame[network.setting_slots]).items():
            self._add(name, mean=value.copy())
        self.rows["lost_mass"].append(current.dropped + current.escaped)
        if network.model.infected:
            first = network.initial(whole=True) @ network.infected
            self.rows["final_size_mean"].append(
                first + moved_in + current.counts @ network.infections
            )
            self.rows["extinct"].append(
                min(1.0, mass[~states[:, network.infected > 0].any(axis=1)].sum())
            )
            self.rows["duration_cdf"].append(min(1.0, mass[rows[:, -1] > 0].sum()))

    def dataset(self) -> xarray.Dataset:
        labels = self.network.labels
        arrays = {}
        coords: dict[str, Any] = {"time": self.times}
        for name, rows in self.rows.items():
            strata = labels.coords(self.owners[name]) if name in self.owners else {}
            arrays[name] = (("time", *strata), np.array(rows))
            coords |= strata
        for name, marginals in self.marginals.items():
            least, most = self.ranges[name]
            current = np.zeros((len(self.times), *marginals[0][1].shape[:-1], most + 1 - least))
            for row, (first, part) in zip(current, marginals, strict=True):
                row[..., first - least : first - least + part.shape[-1]] = part
            coords[f"{name}_count"] = np.arange(least, most + 1)
            arrays[f"{name}_law"] = (("time", *labels.dims(name), f"{name}_count"), current)
        return xarray.Dataset(arrays, coords)

    def _add(self, owner: str, **values: NDArray) -> None:
        for suffix, value in values.items():
            self.rows[f"{owner}_{suffix}"].append(value)
            self.owners[f"{owner}_{suffix}"] = owner

    def _variables(self, states: NDArray, time: float) -> dict[str, NDArray]:
        network = self.network
        if not network.n_variables:
            return {}
        values = network.variables(states, time, self.space.frame[None], None)
        return network.labels.by_variable(values)

    def _add_marginal(self, name: str, counts: NDArray, mass: NDArray) -> None:
        least, most = int(counts.min()), int(counts.max())
        before = self.ranges.get(name, (least, most))
        # Counts start at 0, so that they can serve as indices, unless most would be empty.
        start = 0 if least <= 10_000 else least
        self.ranges[name] = min(start, before[0]), max(most, before[1])
        if self.ranges[name] != before:
            width = sum(high + 1 - low for low, high in self.ranges.values())
            needed = 16.0 * len(self.times) * width * counts[0].size
            what = "the marginal distributions"
            require_memory(needed, self.options.max_memory, what, "Use fewer times.")
        columns = (counts - least).reshape(len(mass), -1).T
        part = np.array([np.bincount(column, mass, most + 1 - least) for column in columns])
        self.marginals[name].append((least, part.reshape(*counts.shape[1:], -1)))

    def _refuse_clashes(self) -> None:
        """Every name in the result has a suffix, so only a dimension can clash with one."""
        model = self.network.model
        names = (*self.network.labels.reported, "final_size")
        made = {f"{name}_{end}" for name in names for end in ("mean", "sd", "law", "count")}
        if clashes := (made | {"duration_cdf"}) & set(model.dimensions):
            raise CompartmentalError(
                f"the dimension '{min(clashes)}' has a name that the result of `master` uses",
                "Rename the dimension.",
            )


def _weighted(weights: NDArray, values: NDArray) -> NDArray:
    """A matrix product would start the threads of BLAS, which costs more than this work."""
    return np.einsum("i,i...", weights, values)
