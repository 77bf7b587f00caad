"""Warn of unknowns that the data cannot inform, because nothing that is observed reads them."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

from compartmental.errors import warn
from compartmental.expressions.tree import refs
from compartmental.fitting.read.entries import EstimateEntry
from compartmental.spec.definition import Definition
from compartmental.spec.formulas import formulas_in
from compartmental.spec.order import inputs


def warn_of_idle_unknowns(
    given: Definition,
    fitted: Definition,
    entries: Sequence[EstimateEntry],
    series_names: Collection[str],
) -> None:
    """Warn of a walk that has no effect, and of an unknown whose effect the fit file removes.

    Any other unknown without an effect may be deliberate: a prior that `derived` reads, for
    example.

    Args:
        given: The model as the fit file names it.
        fitted: That model after `set`, with the fit's own parameters.
        entries: Those of `estimate`.
        series_names: The names that the series read.
    """
    observed = set(series_names).union(*(entry.names_read for entry in entries))
    read_before = _names_read(given, observed | given.compartments.keys())
    read = _names_read(fitted, observed | fitted.compartments.keys())
    read_after_start = _names_read(fitted, observed, skip=fitted.compartments)
    for entry in entries:
        name = entry.ref.name
        if name not in read and (entry.walk or name in read_before):
            remedy = f"Define a rate from it, as in `set: {{beta: {name} * gamma}}`."
            if name in read_before:
                remedy = "`set` replaces the formula that read it. Remove that entry of `set`."
            message = f"no rate, count or series depends on '{name}', so the data cannot inform it"
            warn(message, remedy, entry.place)
        elif entry.walk and name not in read_after_start:
            warn(
                f"only the initial counts depend on '{name}', so the later steps of its walk have "
                "no effect",
                "Remove `walk`, or give it to a parameter that a rate reads.",
                entry.place,
            )


def _names_read(
    definition: Definition, observed: Iterable[str], skip: Collection[str] = ()
) -> set[str]:
    """The names behind the model's rules and `observed`, except by way of the names in `skip`."""
    rules = (
        definition.reactions,
        definition.events,
        definition.interventions,
        definition.noise,
        definition.waiting_times,
    )
    found = {ref.name for formula in formulas_in(rules) for ref in refs(formula)}
    found.update(observed)
    graph = inputs(definition)
    waiting = list(found)
    while waiting:
        name = waiting.pop()
        new = set() if name in skip else set(graph.get(name, ())) - found
        found |= new
        waiting += new
    return found
