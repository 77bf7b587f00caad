"""The `states` section: which column gives each compartment."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from compartmental.compiler.network import Network, compile_model
from compartmental.errors import CompartmentalError, Place
from compartmental.expressions.dates import UNKNOWN_START
from compartmental.expressions.evaluation import Array
from compartmental.files.nodes import Mapping as MappingNode
from compartmental.files.nodes import Node
from compartmental.fitting.likelihoods.states import StatesLikelihood
from compartmental.fitting.read.context import CLOCKS, Context, Need, require_counts
from compartmental.fitting.read.timeline import Timeline, read_timeline
from compartmental.fitting.unknowns import feeding_counts
from compartmental.spec.changes import settable
from compartmental.spec.model import Model, definition_of
from compartmental.times import Calendar

NEED = Need("give the probability of moving between states", lambda b: b.transition is not None)


def read_states(node: Node, context: Context) -> StatesLikelihood | None:
    model, problems = context.model, context.problems
    pairs = node.pairs() if isinstance(node, MappingNode) else [(n, n) for n in node.as_list()]
    if not pairs:
        node.fail("`states` names no compartment", "List them, as in `states: [S, I, R]`.")
    timed = model is not None and bool(CLOCKS & compile_model(model).features.keys())
    timeline = read_timeline(context.data, timed, model.start if model else UNKNOWN_START)
    columns: dict[int, Array] = {}
    for key, column in pairs:
        with problems.gather():
            counts = _counts(timeline, column)
            if model is not None:
                columns[_state(key, model, columns)] = counts
    if problems.found or model is None or context.solver is None:
        return None
    _refuse_unseen(node, context, model)
    used = _complete_rows(node, timeline, np.column_stack(list(columns.values())), timed)
    places = [timeline.table.place(row) for row in timeline.rows[used]]
    network = compile_model(model)
    states = _completed(node, network, {k: counts[used] for k, counts in columns.items()}, places)
    _require_conserved(network, states, places)
    model = model.with_values(**network.labels.by_compartment(states[0]))
    times = timeline.times[used]
    # The model starts from the first state, so dated rows count from it.
    dated = timeline.read.calendar
    calendar = Calendar(dated.moment(times[0])) if dated else None
    options = context.solver.checked_options(
        context.generic(model), node.place, times=times - times[0]
    )
    times = times - times[0] if calendar else times
    return StatesLikelihood(model, context.solver, calendar, times, states, places[1:], options)


def _counts(timeline: Timeline, column: Node) -> Array:
    counts = timeline.numbers(column)
    known = timeline.kept & ~np.isnan(counts)
    remedy = "A state is made of integers, 0 or more."
    require_counts(timeline.table, column, counts[known], timeline.rows[known], remedy)
    return counts


def _state(key: Node, model: Model, taken: Mapping[int, object]) -> int:
    """The number of the state that a key such as `S[child]` names."""
    definition, text = definition_of(model), key.as_text("a compartment")
    name, index = settable(definition, text, key.place)
    if name not in definition.compartments:
        key.fail(f"'{name}' is not a compartment", "List compartments; parameters go under `set`.")
    if len(index) != len(definition.compartments[name].loops):
        key.fail(f"'{name}' has strata", f'Give each its column, as in `"{name}[label]": column`.')
    network = compile_model(model)
    state = int(network.labels.by_compartment(np.arange(network.n_states))[name][index])
    if state in taken and not definition.stages:
        key.fail(f"'{text}' is given twice", "Remove one.")
    return state


def _refuse_unseen(node: Node, context: Context, model: Model) -> None:
    if compile_model(model).n_states > sum(map(np.size, model.compartments.values())):
        node.fail(
            "the model has `stages`, which a count of each compartment does not show",
            "Remove them, or fit the counts as `series`.",
        )
    if "triggered-events" in compile_model(model).features:
        node.fail(
            "the model has events triggered by a condition, whose past the counts do not show",
            "Give them a time with `at`, or fit the counts as `series`.",
        )
    if each := next(iter(feeding_counts(model, context.unknowns)), None):
        raise CompartmentalError(
            f"cannot estimate '{each.key}': it sets initial counts, which the first row gives",
            "Remove it from `estimate`.",
            each.place,
        )


def _complete_rows(node: Node, timeline: Timeline, counts: Array, timed: bool) -> Array:
    missing = np.isnan(counts)
    is_partial = timeline.kept & missing.any(axis=1) & ~missing.all(axis=1)
    if is_partial.any():
        timeline.table.fail(
            "this row gives only a part of the state",
            "Fill it in or remove it. Data that are never complete are fitted as `series`.",
            int(timeline.rows[is_partial.argmax()]),
        )
    used = np.flatnonzero(timeline.kept & ~missing.any(axis=1))
    if len(used) < 2:
        node.fail("fewer than two states are observed", "Check the table, `from` and `to`.")
    if timed and timeline.times[used[0]]:
        timeline.table.fail(
            "the model changes with time, and the first state is not at its time 0",
            "Count the model's time, and the table's, from this row.",
            int(timeline.rows[used[0]]),
        )
    return used


def _completed(node: Node, network: Network, seen: dict[int, Array], places: list[Place]) -> Array:
    """Every state by row. Those with no column follow from the model's conserved totals."""
    states = np.zeros((len(places), network.n_states))
    states[:, list(seen)] = np.column_stack(list(seen.values()))
    if unseen := [k for k in range(network.n_states) if k not in seen]:
        laws = network.conservation_laws.toarray()
        if not len(laws) or np.linalg.matrix_rank(laws[:, unseen]) < len(unseen):
            node.fail(
                f"no column gives {', '.join(map(network.labels.state, unseen[:8]))}, and the "
                "model's totals do not determine the rest",
                "Add the columns. A state that is only partly seen is fitted as `series`.",
            )
        lacking = laws @ (network.initial() - states).T
        states[:, unseen] = np.linalg.lstsq(laws[:, unseen], lacking)[0].T
    invalid = np.argwhere((states < -1e-6) | (np.abs(states - states.round()) > 1e-6))
    if len(invalid):
        row, state = invalid[0]
        raise CompartmentalError(
            f"the model's totals leave {network.labels.state(state)} = {states[row, state]:g} here",
            "Give the right population under `set`, or give it a column.",
            places[row],
        )
    return states.round().astype(np.int64)


def _require_conserved(network: Network, states: Array, places: list[Place]) -> None:
    """Refuse totals that differ from the model's, which would rescale a rate such as b*S*I/N."""
    if network.features.keys() & {"timed-events"}:
        return
    laws = network.conservation_laws.toarray()
    totals, wanted = states @ laws.T, laws @ network.initial()
    broken = np.argwhere(np.abs(totals - wanted) > 1e-6)
    if len(broken):
        row, law = broken[0]
        terms = (
            (f"{weight:g} " if weight != 1 else "") + network.labels.state(k)
            for k, weight in enumerate(laws[law])
            if weight
        )
        raise CompartmentalError(
            f"{' + '.join(terms):.80} is {totals[row, law]:g} here, but the model keeps it at "
            f"{wanted[law]:g}",
            "Check the row." if row else "Give the model this population, under `set`.",
            places[row],
        )
