"""What depends on what, among a model's parameters, initial counts and variables."""

from __future__ import annotations

from collections.abc import Iterable
from graphlib import TopologicalSorter
from weakref import WeakKeyDictionary

from compartmental.expressions.tree import Expr, refs
from compartmental.spec.definition import TIME, Definition, Quantity

_readers: WeakKeyDictionary[Definition, dict[str, list[tuple[int, str]]]] = WeakKeyDictionary()
"""For each name, the parameters that read it, with their places in the order of dependence. It is
cached because `followers` is called for every event."""


def inputs(definition: Definition) -> dict[str, list[str]]:
    """For each quantity, the names that it reads. `N` and a group are their compartments."""
    graph = {}
    for name, quantity in definition.quantities().items():
        # The first time of a step table is in none of its formulas, but must still be checked.
        formulas = [*quantity.formulas, *(quantity.table.times[:1] if quantity.table else ())]
        read = dict.fromkeys(ref for formula in formulas for ref in refs(formula))
        names = (n for ref in read for n in definition.members(ref) or [ref.name])
        graph[name] = [
            n
            for n in dict.fromkeys(names)
            if n == TIME or definition.quantity(n) or n in definition.reactions
        ]
    return graph


def in_order(graph: dict[str, list[str]]) -> list[str]:
    """The quantities, each after its inputs. Raises `graphlib.CycleError`."""
    return [name for name in TopologicalSorter(graph).static_order() if name in graph]


def followers(definition: Definition, names: Iterable[str]) -> list[str]:
    """The parameters whose formulas read any of these, directly or not, in order."""
    if definition not in _readers:
        graph = inputs(definition)
        readers: dict[str, list[tuple[int, str]]] = {}
        for rank, name in enumerate(in_order(graph)):
            for read in graph[name] if name in definition.parameters else ():
                readers.setdefault(read, []).append((rank, name))
        _readers[definition] = readers
    waiting = list(names)
    found = []
    changed = set(waiting)
    while waiting:
        for rank, name in _readers[definition].get(waiting.pop(), ()):
            if name not in changed:
                changed.add(name)
                waiting.append(name)
                found.append((rank, name))
    return [name for _, name in sorted(found)]


def variables_behind(definition: Definition, formulas: Iterable[Expr]) -> dict[str, Quantity]:
    """Every variable that these formulas read, directly or not."""
    waiting = list(formulas)
    found = {}
    for formula in waiting:
        for name in (ref.name for ref in refs(formula)):
            if name in definition.variables and name not in found:
                found[name] = definition.variables[name]
                waiting += found[name].formulas
    return found


def formulas_behind(definition: Definition, formulas: list[Expr]) -> list[Expr]:
    """These formulas, and those of the `variables_behind` them."""
    variables = variables_behind(definition, formulas).values()
    return formulas + [formula for each in variables for formula in each.formulas]


def tabulated(definition: Definition) -> list[str]:
    """The parameters that are tables over time, then those that follow them."""
    tables = [name for name, q in definition.parameters.items() if q.is_table]
    return tables + followers(definition, tables) if tables else []
