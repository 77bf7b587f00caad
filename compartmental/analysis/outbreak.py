"""The probability of a large outbreak, from the multitype branching process of the first cases."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from compartmental.analysis.case_rates import CaseRates, network_at_start
from compartmental.analysis.disease_free import disease_free_state
from compartmental.analysis.graphs import reached_from
from compartmental.analysis.reproduction import class_numbers
from compartmental.compiler.features import is_whole
from compartmental.compiler.network import Network, compile_model, structure_of, written_initial
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.loading import ModelLike, as_model
from compartmental.spec.model import definition_of

_CRITICAL = 1 + 1e-14
"""A reproduction number up to this equals 1 within rounding error."""
_ALMOST_SURE = 1 - 2.0**-53
_MOST_ROUNDS = 200


def outbreak_probability(model: ModelLike, state: Mapping[str, Any] | None = None) -> float:
    """Compute the probability that the initial cases start a large outbreak.

    Args:
        model: A model, or its name or path.
        state: Counts that replace those of the disease-free state, as in `reproduction_number`.

    Returns:
        The probability that transmission never stops, if all else stays as it is at time 0.

    Raises:
        CompartmentalError: The reproduction number is not defined, or the cases are fractional.
    """
    model = as_model(model)
    _require_independent_cases(compile_model(model))
    network = network_at_start(model)
    cases = CaseRates(network, "the outbreak probability")
    is_rounded = definition_of(model).rounds_counts and "fractions" not in network.features
    first = (network.initial(whole=True) if is_rounded else written_initial(network))[cases.kinds]
    rates = cases.at_start(disease_free_state(network, state))
    _require_individuals(cases, first, rates)
    growing = np.zeros(len(first), bool)
    for members, number in class_numbers(cases, rates[None]):
        growing[members] = number[0] > _CRITICAL
    live = reached_from(cases.gained @ sparse.csr_array(rates), growing)
    if not first[live].any():
        return 0.0
    keeps = cases.lost.sum(axis=0) == 0
    survival = _survival(rates[:, live], sparse.csr_array(cases.gained[live].T), keeps)
    if (survival[first[live] > 0] == _ALMOST_SURE).any():
        return 1.0
    return float(-np.expm1(np.round(first[live]) @ np.log1p(-survival)))


def _require_independent_cases(network: Network) -> None:
    """Refuse the features with which the first cases do not form one branching process."""
    definition = structure_of(network).definition
    reasons = []
    if "noise" in network.features:
        reasons.append(network.features["noise"])
    for name, event in definition.events.items():
        if any(map(definition.brings_cases, event.moves)):
            reasons.append(f"cases that an event adds (event '{name}')")
    if network.counters.any():
        changes_cases = network.infected @ abs(network.stoichiometry) > 0
        for state in np.flatnonzero((changes_cases @ network.influence > 0) & network.counters):
            reasons.append(f"a rate that reads the count of '{network.labels.state(int(state))}'")
    if reasons:
        raise CompartmentalError(
            f"the outbreak probability cannot honour {reasons[0]}",
            "Simulate many runs, and take the share of them with a large final size.",
        )


def _require_individuals(cases: CaseRates, first: Array, rates: Array) -> None:
    network = cases.network
    if continuous := set(network.model.infected) & set(definition_of(network.model).continuous):
        raise CompartmentalError(
            f"the outbreak probability needs whole cases, and '{min(continuous)}' is continuous",
            "Take it out of `continuous`, so that it is counted.",
        )
    if not is_whole(first).all():
        odd = np.argmin(is_whole(first))
        raise CompartmentalError(
            "the outbreak probability needs whole cases, and "
            f"{network.labels.state(cases.kinds[odd])} is {first[odd]:g}",
            "Write the model in individuals, not in fractions of the population.",
        )
    needs = network.reactants[cases.kinds][:, cases.channels].T.toarray()
    alone = (needs.sum(axis=1, keepdims=True) == needs) & np.isin(needs, (0, 1))
    in_integers = is_whole(cases.gained.T.toarray()).all(axis=1, keepdims=True)
    invalid = ((rates > 0) & ~(alone & in_integers)).any(axis=1)
    if invalid.any():
        channel = invalid.argmax()
        raise CompartmentalError(
            "the outbreak probability is not defined: one case alone cannot bring about "
            f"'{network.labels.channel(cases.channels[channel])}' as a whole number of cases",
            "Let the reaction take at most the case that drives it, and make whole cases.",
        )


def _survival(rates: Array, offspring: sparse.csr_array, keeps: Array) -> Array:
    """For one case of each kind, the probability that its line of descent never dies out.

    Newton's method converges to it monotonically from 1 (Hautphenne, Latouche and Remiche 2008).
    Solving for survival, and not for extinction, preserves precision near the threshold.
    """
    survival = np.full(rates.shape[1], _ALMOST_SURE)
    for _ in range(_MOST_ROUNDS):
        logs = offspring @ np.log1p(-survival)
        lasts = -np.expm1(logs)  # whether any line that a channel starts lasts
        # The rate at which a case either ends or starts a line that lasts.
        decides = np.where(keeps, lasts, 1) @ rates
        derivatives = sparse.diags_array(np.exp(logs)) @ offspring
        derivatives = derivatives @ sparse.diags_array(1 / (1 - survival))
        weights = rates * (1 - keeps[:, None] * survival)
        jacobian = np.diag(decides) - (derivatives.T @ weights).T
        step = np.linalg.solve(jacobian, survival * decides - lasts @ rates)
        before = survival
        survival = np.clip(survival - step, 0, _ALMOST_SURE)
        # The iterates decrease until only rounding error is left.
        if (step <= 1e-14 * before).all() or survival.sum() >= before.sum():
            return survival
    raise CompartmentalError(
        "the outbreak probability did not converge", "Check for rates of extreme size."
    )
