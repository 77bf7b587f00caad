"""The sections of a model's description that are computed: stays, thresholds and equilibria."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from compartmental.analysis.case_rates import CaseRates, network_at_start
from compartmental.analysis.disease_free import (
    disease_free_state,
    fully_susceptible_state,
    origins,
    susceptible_states,
)
from compartmental.analysis.equilibrium import Equilibrium, disease_free_equilibrium, equilibrium
from compartmental.analysis.outbreak import outbreak_probability
from compartmental.analysis.reproduction import number_at
from compartmental.analysis.stays import Stay, stay_in
from compartmental.compiler.network import Network, compile_model
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.results.summary import Section, figure
from compartmental.spec.model import Model, definition_of

_MOST_STATES = 300
"""Equilibria are shown up to this many states. Beyond that they take seconds."""
_MOST_INFECTED_STATES = 1000
_MOST_DERIVATIVES = 5_000_000
"""R0 needs a derivative for each infected state and channel. More than this take seconds."""


def stays(model: Model) -> Section:
    """For each compartment with stages, the mean stay and the share that leaves by each exit."""
    network, rows = compile_model(model), []
    for name in model.compartments:
        has_stages = network.labels.state_numbers(name).shape[-1] > 1
        if not (has_stages and (stay := stay_in(network, name))):
            continue
        strata = [*product(*network.labels.coords(name).values())]
        cells = {f"{name}[{', '.join(s)}]": _stay(stay, [k]) for k, s in enumerate(strata[:9])}
        if len(strata) > 8 or len(set(cells.values())) == 1:
            cells = {name: _stay(stay, [*range(len(strata))])}
        rows += [[title, *own] for title, own in cells.items()]
    note = "At the rates per head of time 0."
    if any(" to " in cell for row in rows for cell in row):
        note += " A range is over the strata."
    return Section(["", "mean stay", "leaves by"], rows, [note])


def _stay(stay: Stay, strata: list[int]) -> tuple[str, str]:
    shares = {name: 100 * each[strata] for name, each in stay.shares.items()}
    exits = (f"{name} {_span(each, '%')}" for name, each in shares.items() if each.max() > 1e-12)
    return _span(stay.mean[strata]), ", ".join(exits)


def _span(values: Array, unit: str = "") -> str:
    return " to ".join(dict.fromkeys(figure(x, 4) + unit for x in (values.min(), values.max())))


def epidemic(model: Model) -> Section:
    """The reproduction numbers and the outbreak probability, or why they are not defined."""
    if not model.infected:
        return Section([], [])
    section = Section([], [["infected", ", ".join(model.infected)]])
    network = compile_model(model)
    kinds = int(np.count_nonzero(network.infected))
    if kinds > _MOST_INFECTED_STATES or kinds * network.n_channels > _MOST_DERIVATIVES:
        section.notes.append(
            f"R0 and the outbreak probability are left out, as they would be slow for {kinds:,} "
            f"infected states and {network.n_channels:,} reactions. In Python, "
            "`reproduction_number` and `outbreak_probability` compute them if memory allows."
        )
        return section
    title = "reproduction number"
    try:
        numbers = _reproduction_numbers(model)
        section.rows += [[name, figure(number, 7)] for name, number in numbers.items()]
        title = "outbreak probability"
        section.rows.append([title, figure(outbreak_probability(model), 7)])
    except CompartmentalError as error:
        section.rows.append([title, "not defined"])
        section.notes.append(f"({error.problems[0].message}. {error.problems[0].remedy})")
    return section


def _reproduction_numbers(model: Model) -> dict[str, float]:
    """The number at the start, then those in other disease-free states where they differ."""
    written, purpose = definition_of(model), "the reproduction number"
    network = network_at_start(model)
    first = number_at(CaseRates(network, purpose), disease_free_state(network))
    if written.interventions:
        network = compile_model(Model(replace(written, interventions={})))
    states: dict[str, Callable[[Network], Array]] = {
        "without the interventions": disease_free_state,
        "R0, with the immune made susceptible": fully_susceptible_state,
    }
    if network.n_states <= _MOST_STATES and _can_be_endemic(network):
        states["at the disease-free equilibrium"] = disease_free_equilibrium
    others: dict[str, float] = {}
    for title, state in states.items():
        with suppress(CompartmentalError):
            number = number_at(CaseRates(network, purpose), state(network))
            if not any(math.isclose(number, n, rel_tol=1e-7) for n in (first, *others.values())):
                others[title] = number
    which = "at the written counts" if written.starts_at_equilibrium else "at the start"
    is_basic = not others and _is_naive(network, disease_free_state(network))
    return {f"reproduction number {'R0' if is_basic else which}": first} | others


def _is_naive(network: Network, free: Array) -> bool:
    """Whether nobody is immune or protected at the start, and no rate depends on the season."""
    susceptible = susceptible_states(network)
    sources = (origins(network, network.infected) > 0) @ (1 * (free > 0))
    return not ("time" in network.features or free[~susceptible].any() or (sources > 1).any())


def equilibria(model: Model) -> Section:
    """For a model in which the infection can persist, the steady states without and with it."""
    definition, network = definition_of(model), compile_model(model)
    if not (_can_be_endemic(network) or definition.starts_at_equilibrium):
        return Section([], [])
    if network.n_states > _MOST_STATES:
        reason = f"they would be slow for {network.n_states:,} states; see `equilibrium` in Python"
        return Section([], [["left out", reason]])
    found: dict[str, Equilibrium] = {}
    notes = []
    for is_free in (True, False) if model.infected else (False,):
        title = "disease-free" if is_free else "endemic" if model.infected else "steady state"
        try:
            steady = equilibrium(model, disease_free=is_free)
        except CompartmentalError as error:
            notes.append([title, error.problems[0].message])
            continue
        if title != "endemic" or any(np.any(steady.state[name]) for name in model.infected):
            found[title] = steady
        elif not found:
            found["disease-free"] = steady
    changes = "time" in network.features or definition.events or definition.interventions
    frozen = ["With time standing at 0, before any event or intervention."] if changes else []
    if not found:
        return Section([], notes, frozen)
    rows = [[n, *(figure(np.sum(e.state[n])) for e in found.values())] for n in model.compartments]
    rows.append(["", *("stable" if each.stable else "unstable" for each in found.values())])
    section = Section(["", *found], rows, [f"({title}: {reason})" for title, reason in notes])
    for title, each in found.items():
        if each.stable and len(waves := each.eigenvalues[each.eigenvalues.imag > 0]):
            period, fading = 2 * math.pi / waves[0].imag, math.log(2) / -waves[0].real
            if fading > period / 20:
                section.notes.append(
                    f"Near the {title} state, waves have period {figure(period, 4)} and halve "
                    f"in {figure(fading, 4)}."
                )
    section.notes += frozen
    return section


def _can_be_endemic(network: Network) -> bool:
    """Whether births or waning immunity bring new susceptibles."""
    definition = definition_of(network.model)
    for event in definition.events.values():
        targets = {each.target.name for each in event.assignments}
        repeats = event.every is not None or (event.when is not None and not event.once)
        if repeats and (event.moves or not targets.issubset(definition.parameters)):
            return False  # a steady state without yearly ageing, say, would be of another model
    renewal = susceptible_states(network) @ network.stoichiometry
    return bool((renewal > 1e-12).any())
