"""The basic reproduction number, and the effective one along a path."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, cast, overload

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from compartmental.analysis.case_rates import CaseRates, network_at_start
from compartmental.analysis.disease_free import disease_free_state, without_cases
from compartmental.analysis.event_transmission import refuse_transmission_by_events
from compartmental.analysis.graphs import reached_from
from compartmental.analysis.result_states import ResultStates
from compartmental.compiler.network import Network
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.loading import ModelLike, as_model
from compartmental.progress import progress
from compartmental.spec.model import definition_of

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_NUMBERS_AT_ONCE = 1_000_000


@overload
def reproduction_number(model: ModelLike, state: Mapping[str, Any] | None = None) -> float: ...
@overload
def reproduction_number(model: Dataset) -> DataArray: ...
def reproduction_number(
    model: ModelLike | Dataset, state: Mapping[str, Any] | None = None
) -> float | DataArray:
    """Compute R0, or the effective reproduction number along a path.

    R0 is the spectral radius of the next-generation matrix, at time 0: before any event, with the
    interventions scheduled for then, and with the infected counted as susceptible.

    Args:
        model: A model, or its name or path; or a result, for the effective number.
        state: Counts that replace those of the disease-free state, such as `{"S": 221, "R": 0}`.

    Returns:
        The number, or for a result an array over its `time` and `run`.

    Raises:
        CompartmentalError: The model has no `infected`, or rates for which it is not defined.
    """
    if hasattr(state, "data_vars") or (hasattr(model, "data_vars") and state is not None):
        raise CompartmentalError(
            "a result holds its own model and states",
            "For the effective number, write `reproduction_number(result)`.",
        )
    if hasattr(model, "data_vars"):
        return _effective(ResultStates(cast("Dataset", model)))
    network = network_at_start(as_model(model))
    cases = CaseRates(network, "the reproduction number")
    return number_at(cases, disease_free_state(network, state))


def number_at(cases: CaseRates, free: Array) -> float:
    """The reproduction number in a disease-free state, at time 0."""
    return float(_spectral_radii(cases, cases.at_start(free)[None])[0])


def _effective(path: ResultStates) -> DataArray:
    with progress("reproduction number", len(path.times)) as report:
        numbers = effective_numbers(path.network, path.states, path.times, path.settings, report)
    return path.labelled(numbers, "reproduction_number")


def effective_numbers(
    network: Network,
    states: Array,
    times: Array,
    settings: Array,
    report: Callable[[int], object] | None = None,
) -> Array:
    """The effective reproduction number in each state. `report` is told how many are done."""
    refuse_transmission_by_events(definition_of(network.model))
    cases = CaseRates(network, "the reproduction number")
    numbers = np.full(len(times), np.nan)
    cases.require_valid_rates(disease_free_state(network))
    known = np.flatnonzero(np.isfinite(states).all(axis=1))
    batch = max(1, _NUMBERS_AT_ONCE // cases.size)
    for start in range(0, len(known), batch):
        rows = known[start : start + batch]
        free = without_cases(network, states[rows])
        rates = cases.during_epidemic(states[rows], free, times[rows], settings[rows])
        numbers[rows] = _spectral_radii(cases, rates)
        if report:
            report(start + len(rows))
    return numbers


def _spectral_radii(cases: CaseRates, rates: Array) -> Array:
    """Each row's radius of the next-generation matrix (Diekmann, Heesterbeek and Roberts 2010)."""
    patterns = np.packbits((rates > 0).reshape(len(rates), -1), axis=1)
    alike: dict[bytes, list[int]] = {}
    for row, pattern in enumerate(patterns):
        alike.setdefault(pattern.tobytes(), []).append(row)
    result = np.zeros(len(rates))
    for rows in alike.values():
        for _, numbers in class_numbers(cases, rates[rows]):
            result[rows] = np.maximum(result[rows], numbers)
    return result


def class_numbers(cases: CaseRates, rates: Array) -> Iterator[tuple[Array, Array]]:
    """Each strongly connected set of kinds, with its reproduction number in each row.

    All rows of `rates` must have their zeros in the same places.
    """
    births = _by_kind(cases.gained.multiply(cases.is_infection), rates)
    moves = _by_kind(cases.gained.multiply(~cases.is_infection), rates)
    departures = (rates * cases.lost.T.toarray()).sum(axis=1)
    _, labels = connected_components(
        sparse.csr_array((births[0] > 0) | (moves[0] > 0)), connection="strong"
    )
    for label in np.unique(labels[((births[0] > 0) & (labels[:, None] == labels)).any(axis=1)]):
        members = np.flatnonzero(labels == label)
        block = np.s_[:, members[:, None], members]
        stays = (labels == label) @ cases.gained.multiply(~cases.is_infection)
        leaves = (cases.lost.sum(axis=0) > stays + 1e-12) @ rates[0][:, members] > 0
        if not reached_from(sparse.csr_array(moves[block][0]), leaves).all():
            yield members, np.full(len(rates), np.inf)
            continue
        transitions = departures[:, members, None] * np.eye(len(members)) - moves[block]
        # Only the kinds in which a new case can start matter, which keeps the eigenproblem small.
        new = births[block][0].any(axis=1)
        dwell = np.linalg.solve(transitions, np.eye(len(members))[None, :, new])
        yield members, np.abs(np.linalg.eigvals(births[block][:, new] @ dwell)).max(axis=1)


def _by_kind(gained: sparse.sparray, rates: Array) -> Array:
    """The per-case rates as an array of rows, by the kind gained, by the kind that causes it."""
    rows, channels, kinds = rates.shape
    flat = rates.transpose(1, 0, 2).reshape(channels, rows * kinds)
    return (sparse.csr_array(gained) @ flat).reshape(kinds, rows, kinds).transpose(1, 0, 2)
