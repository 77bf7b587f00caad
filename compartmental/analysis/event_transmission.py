"""Refuse a reproduction number where the infection is passed on by events, which it cannot see."""

from __future__ import annotations

from typing import NoReturn

from compartmental.analysis.thresholds import reading_cases
from compartmental.errors import CompartmentalError
from compartmental.expressions.tree import refs
from compartmental.spec.definition import Definition, Event
from compartmental.spec.expansion import expanded
from compartmental.spec.formulas import formulas_in
from compartmental.spec.order import followers, variables_behind
from compartmental.spec.probes import rate_at
from compartmental.spec.values import Values


def refuse_transmission_by_events(written: Definition) -> None:
    """Raise an error if an event makes new cases, or a force of infection, from the present cases.

    An event that only responds to the cases, as a lockdown does, is allowed.
    """
    if not (written.events and written.infected):
        return
    definition = expanded(written)
    setters = _parameters_set_from_cases(definition)
    driven = reading_cases(definition) | setters.keys()
    infections = {
        name: each
        for name, each in definition.reactions.items()
        if sum(n for ref, n in each.net_changes.items() if ref.name in definition.infected) > 0
    }
    for name, event in definition.events.items():
        amounts = [(m.share, m.count) for m in event.moves if definition.brings_cases(m)]
        new_counts = [a.value for a in event.assignments if a.target.name in definition.infected]
        if _reads(tuple(amounts), driven, definition) or (
            not infections and _reads(tuple(new_counts), driven, definition)
        ):
            _refuse(f"event '{name}' makes new cases from the present ones", event)
    constants = Values.constants(definition) if setters else Values(definition)
    no_cases = dict.fromkeys(definition.infected, 0.0)
    for parameter, event_name in setters.items():
        raised = Values(definition)
        raised.update(constants | {parameter: abs(constants[parameter]) + 1})
        raised.compute(followers(definition, [parameter]))
        for name, each in infections.items():
            if (rate_at(each, raised, no_cases) > rate_at(each, constants, no_cases)).any():
                _refuse(
                    f"'{name}' infects through '{parameter}', which event '{event_name}' sets "
                    "from the cases",
                    definition.events[event_name],
                )


def _parameters_set_from_cases(definition: Definition) -> dict[str, str]:
    """Each parameter whose new value reads the cases, directly or not, with the event."""
    cases = reading_cases(definition)
    found: dict[str, str] = {}
    while True:
        driven = cases | found.keys() | set(followers(definition, found))
        new = {
            each.target.name: name
            for name, event in definition.events.items()
            for each in event.assignments
            if each.target.name in definition.parameters and each.target.name not in found
            if _reads((each.value, event.when), driven, definition)
        }
        if not new:
            return found
        found |= new


def _reads(holder: object, names: set[str], definition: Definition) -> bool:
    """Whether some formulas read any of these names, directly or through variables."""
    formulas = list(formulas_in(holder))
    formulas += formulas_in(variables_behind(definition, formulas))
    return any(ref.name in names for formula in formulas for ref in refs(formula))


def _refuse(reason: str, event: Event) -> NoReturn:
    raise CompartmentalError(
        f"the reproduction number is not defined: {reason}",
        "It counts only what reactions do. Write the transmission as reactions, with any "
        "reservoir as a compartment that is listed under `infected`.",
        event.place,
    )
