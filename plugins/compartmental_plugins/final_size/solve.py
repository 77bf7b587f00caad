"""Decide which sweeps a model needs, run them, and gather the result."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

import compartmental as cm
from compartmental.plugin import Network, require_memory, warn
from compartmental_plugins.final_size import one_case, questions
from compartmental_plugins.final_size.cost_estimate import TRIAL, OverLimit
from compartmental_plugins.final_size.independence import NotIndependent, Reals
from compartmental_plugins.final_size.options import FinalSizeOptions
from compartmental_plugins.final_size.questions import Question, Subject
from compartmental_plugins.final_size.reduction import (
    Chain,
    DenseNetwork,
    duration_chain,
    has_cycles,
    size_chain,
)
from compartmental_plugins.final_size.sweep import Sweep

if TYPE_CHECKING:
    from compartmental import MarkovChain

_BRIEF = 1e7
"""This much work is too little for threads or a progress bar to matter."""
_MOST_LISTED = 10_000


def solve(network: Network, options: FinalSizeOptions) -> xr.Dataset:
    structure = DenseNetwork(network)
    if structure.cases > _MOST_LISTED:
        needed = 16 * structure.cases
        require_memory(needed, options.max_memory, "the distribution of the size", "Use `ssa`.")
    try:
        return _within_limits(structure, options)
    except OverLimit as error:
        if not error.question.duration:
            raise
        reason = error.problems[0].message
    result = _within_limits(structure, replace(options, duration=False))
    warn(
        f"the result has no `expected_duration`: {reason}",
        "Simulate the duration with `ssa`, or raise `max_work` or `max_memory`. With "
        "`duration=False` it is not attempted.",
    )
    return result


def _within_limits(structure: DenseNetwork, options: FinalSizeOptions) -> xr.Dataset:
    for_size, for_duration = size_chain(structure), duration_chain(structure)
    asked: list[Question] = []
    listed = None
    # A chain with no moves needs no sweep.
    if options.duration and for_duration.moves:
        # This compiles its loop even if the chain is listed, so that a later run with a larger
        # population finds the loop in the cache.
        question = questions.about_duration(for_duration, for_size)
        if (listed := _listed(for_duration)) is None:
            asked.append(question)
    if for_size.moves and not any(question.subject == "final size" for question in asked):
        asked.append(_about_size(for_size))
    if options.peak and for_size.moves:
        asked.append(questions.about_peak(for_duration))
    sweeps = [Sweep(question, options) for question in asked]
    _run(sweeps)

    distribution = _distribution(sweeps, "final size", structure.cases)
    variables = {"probability": xr.Variable("size", distribution, fastpath=True)}
    coordinates = {"size": np.arange(len(distribution))}
    if options.duration:
        unswept = np.inf if structure.cases else 0.0
        duration = next((sweep.duration for sweep in sweeps if sweep.question.duration), unswept)
        if listed is not None:
            duration = listed.hitting_time(f"{' + '.join(structure.network.model.infected)} == 0")
        variables["expected_duration"] = xr.Variable((), np.array(duration), fastpath=True)
    if options.peak:
        distribution = _distribution(sweeps, "peak", structure.cases)
        variables["peak_probability"] = xr.Variable("peak", distribution, fastpath=True)
        coordinates["peak"] = np.arange(len(distribution))
    lost = max((sweep.lost_mass for sweep in sweeps), default=0.0)
    variables["lost_mass"] = xr.Variable((), np.array(lost), fastpath=True)
    return xr.Dataset(variables, coordinates)


def _about_size(chain: Chain) -> Question:
    """Follow one case at a time, if the model allows it and has more phases than SIR's one."""
    structure = chain.structure
    susceptible = (structure.changes[structure.infections > 0] < 0).any(axis=0)
    if (chain.kept & ~susceptible).sum() <= 1:
        return questions.about_size(chain)
    try:
        return one_case.about_size(structure) or questions.about_size(chain)
    except NotIndependent as failure:
        return replace(questions.about_size(chain), obstacle=str(failure))


def _listed(chain: Chain) -> MarkovChain | None:
    """The fully enumerated chain, if it has cycles and few states.

    A sweep must stop somewhere. The paths that it drops may be very unlikely, yet last long enough
    to dominate the mean, as when an endemic state lies beyond a threshold. Elimination is exact.
    """
    if not has_cycles(chain, np.ones(len(chain.moves), bool)):
        return None
    try:
        return cm.markov_chain(chain.structure.network.model, max_states=_MOST_LISTED)
    except cm.CompartmentalError:
        return None  # too many states, or a bad rate that the sweep will report if it matters


def _run(sweeps: list[Sweep]) -> None:
    for sweep in sweeps:
        sweep.run_here(_BRIEF)
    # Estimate the cost of every sweep before finishing any, so that a refusal comes early.
    for work in (TRIAL, np.inf):
        for sweep in sweeps:
            sweep.run_in_threads(work)


def _distribution(sweeps: list[Sweep], subject: Subject, cases: int) -> Reals:
    """The probabilities of a subject's values, up to the largest value that has any."""
    distribution = next(
        (sweep.store.distribution for sweep in sweeps if sweep.question.subject == subject), None
    )
    if distribution is None:
        return np.append(np.zeros(cases), 1.0)
    return distribution[
        : len(distribution) - (distribution[::-1] > 0).argmax() if distribution.any() else cases + 1
    ]
