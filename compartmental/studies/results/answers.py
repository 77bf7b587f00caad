"""The tables of a study's decisions: the best values, and the most cost-effective scenario."""

from __future__ import annotations

import math

import numpy as np

from compartmental.results.summary import Section, figure
from compartmental.studies.definition import Optimisation, PointGroup, Study
from compartmental.studies.execute.optimisation import BestValues
from compartmental.studies.results.arrays import StudyResults
from compartmental.studies.results.economics import CostEffectiveness
from compartmental.times import Calendar

_MINUTES_A_DAY = 24 * 60


def decisions(results: StudyResults, most: int) -> dict[str, Section]:
    """Each table has about `most` rows at most."""
    study = results.study
    sections = {}
    for goal in study.optimisations:
        title = f"Found: {goal.name}, the {', '.join(goal.bounds)} with the "
        title += f"{'highest' if goal.maximise else 'lowest'} {goal.text}"
        optima = results.optima[goal.name]
        if len(optima) == 1:
            sections[title] = _one_optimum(study, goal, *next(iter(optima.items())))
        else:
            sections[title] = _many_optima(study, goal, optima, most)
        sections[title].notes += _method_notes(study, goal)
    if study.economics:
        sections["Cost-effectiveness"] = _economics(study, results.economics, most)
    return sections


def _best_value(study: Study, name: str, value: float) -> str:
    """A date has its time of day, because the start of that day may break a constraint."""
    if name not in study.dated or not study.model.start or not math.isfinite(value):
        return study.shown(name, value)
    to_minute = round(value * _MINUTES_A_DAY) / _MINUTES_A_DAY
    day, _, time = Calendar.of(study.model.start).text(to_minute).partition(" ")
    return f"{day}T{time[:5]}" if time else day


def bound_messages(study: Study, optimum: BestValues) -> dict[str, str]:
    """For each best value that lies on a bound, a clause that says so."""
    values = optimum.values
    return {
        key: f"the best {key} is on its {side} bound, {_best_value(study, key, values[key])}"
        for key, side in optimum.on_bounds.items()
    }


def all_notes(study: Study, optimum: BestValues) -> list[str]:
    bounds = [f"{text[0].upper()}{text[1:]}." for text in bound_messages(study, optimum).values()]
    return bounds + optimum.notes


def bound_warnings(results: StudyResults) -> dict[str, None]:
    """Warnings of best values that only their range holds back.

    A bound of 0 or 1 is usually all that the value can be, and a problem with constraints on its
    values has deliberate limits. Those cases are only noted beside the answer.
    """
    study = results.study
    messages: dict[str, None] = {}
    for goal in study.optimisations:
        if any(each.is_on_values for each in goal.constraints):
            continue
        for optimum in results.optima[goal.name].values():
            for key, text in bound_messages(study, optimum).items():
                if optimum.values[key] not in (0, 1):
                    remedy = "A wider range may hold a better value."
                    messages[f"in the search '{goal.name}', {text}\n  {remedy}"] = None
    return messages


def _one_optimum(
    study: Study, goal: Optimisation, group: PointGroup, optimum: BestValues
) -> Section:
    """A row for each value, outcome and constraint."""
    section = Section(["", "best", "baseline"], [])
    if optimum.error:
        section.rows.append([goal.text, "not found", "-"])
        return section
    section.rows += [
        [key, _best_value(study, key, value), ""] for key, value in optimum.values.items()
    ]
    section.rows.append([goal.text, _achieved(optimum), figure(optimum.baseline)])
    for name, pair in optimum.outcomes.items():
        if name != goal.text:
            section.rows.append([name, *map(figure, pair)])
    if scenario := study.scenarios[group[1]].name:
        section.notes.append(f"The search is in the scenario '{scenario}'.")
    for each in optimum.constraints:
        state = "binds" if each.binds else "does not bind"
        sides = f"{figure(each.left)} against {figure(each.right)}"
        section.notes.append(f"The constraint `{each.text}` {state}: {sides}.")
    section.notes += all_notes(study, optimum)
    return section


def _many_optima(
    study: Study, goal: Optimisation, optima: dict[PointGroup, BestValues], most: int
) -> Section:
    """A row for each backend, scenario and swept value."""
    headers = [*study.group_headers(goal.bounds), *goal.bounds, goal.text, "baseline"]
    section = Section(headers, [])
    for group, optimum in list(optima.items())[:most]:
        labels = study.group_labels(group, goal.bounds)
        values = [_best_value(study, key, optimum.values.get(key, math.nan)) for key in goal.bounds]
        achieved = "not found" if optimum.error else _achieved(optimum)
        row = [*labels, *values, achieved, figure(optimum.baseline)]
        if goal.constraints:
            row.append("; ".join(each.text for each in optimum.constraints if each.binds) or "none")
        section.rows.append(row)
        section.notes += [f"{', '.join(labels)}: {note}" for note in all_notes(study, optimum)]
    if goal.constraints:
        section.headers.append("constraints that bind")
    if len(optima) > most:
        section.notes.append(f"The first {most:,} of {len(optima):,}; found.csv has them all.")
    return section


def _achieved(optimum: BestValues) -> str:
    if optimum.standard_error > 0:
        return f"{figure(optimum.achieved, 4)} ± {figure(optimum.standard_error, 2)}"
    return figure(optimum.achieved)


def _method_notes(study: Study, goal: Optimisation) -> list[str]:
    first = study.scenarios[0].name
    notes = [f"The baseline is {repr(first) if first else 'the model'} with nothing varied."]
    if study.sample:
        notes.append(f"One choice serves all {study.draws:,} draws; outcomes are means over them.")
    if any(each.backend.stochastic and each.name in goal.backends for each in study.methods):
        notes.append(
            "Outcomes are from fresh runs that the search did not see, ± a standard error."
        )
    return notes


def _economics(
    study: Study, compared: dict[tuple[int, int], CostEffectiveness], most: int
) -> Section:
    economics = study.economics
    assert economics is not None
    has_threshold = economics.threshold is not None
    section = Section([*study.group_headers(), economics.cost, economics.effect, "ICER"], [])
    if has_threshold:
        section.headers.append("net benefit")
    if has_threshold and study.sample:
        section.headers.append("probability best")
    shown = list(compared.items())[: max(1, most // len(study.scenarios))]
    for (method, position), each in shown:
        for scenario in np.argsort(each.cost, kind="stable").tolist()[:most]:
            icer = {"strong": "dominated", "extended": "dominated by extension"}.get(
                each.dominance[scenario], figure(each.icer[scenario])
            )
            row = study.group_labels((method, scenario, position))
            row += [figure(each.cost[scenario]), figure(each.effect[scenario]), icer]
            if has_threshold:
                row.append(figure(each.net_benefit[scenario]))
            if has_threshold and study.sample:
                row.append(f"{each.probability_best()[scenario]:.3f}")
            section.rows.append(row)
        if has_threshold:
            where = [study.methods[method].name]
            where += [f"{key} = {value}" for key, value in study.swept(position).items()]
            prefix = f"On {', '.join(where)}: " if len(compared) > 1 else ""
            section.notes.append(prefix + _choice(study, each))
    section.notes.append("Each ICER is against the next cheaper scenario that is not dominated.")
    if len(shown) < len(compared) or len(study.scenarios) > most:
        section.notes.append("This is a selection; economics.csv has them all.")
    return section


def _choice(study: Study, each: CostEffectiveness) -> str:
    text = (
        f"At {figure(each.threshold)} for each unit of effect, "
        f"'{study.scenarios[each.best].name}' has the highest net benefit."
    )
    if study.sample:
        text += f" The expected value of perfect information is {figure(each.evpi(), 4)}."
        if missing := study.sample.independent - each.costs.shape[1]:
            text += f" It leaves out {missing:,} draws that lack a value in some scenario."
    return text
