"""A model in plain text, as `show` prints it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.expressions.printer import number_text, text
from compartmental.expressions.sparse import SparseArray
from compartmental.expressions.tree import ZERO, Expr, Number, call, is_call, operands
from compartmental.results.summary import Section, figure, moment
from compartmental.spec import prose
from compartmental.spec.definition import Definition, Entries, FormulaTable, NumberTable, Quantity
from compartmental.spec.equations import covariance, equations
from compartmental.spec.expansion import expanded
from compartmental.spec.model import Model, constants_of, definition_of
from compartmental.spec.prose import MOST_LISTED, listed
from compartmental.spec.row_cells import is_column
from compartmental.spec.writing import key
from compartmental.views.measures import epidemic, equilibria, stays


def describe(model: Model) -> dict[str, Section]:
    """The sections that have anything to say, by title."""
    d = definition_of(model)
    dimensions = [[n, listed(v.labels)] for n, v in d.dimensions.items() if not v.group]
    groups = [[n, listed(v.labels)] for n, v in d.dimensions.items() if v.group == "named"]
    sections = {
        "Calendar": _calendar(model),
        "Dimensions": Section([], dimensions),
        "Groups": Section([], groups),
        "Parameters": _values(d.parameters, model.parameters, model),
        f"Initial counts{f', in {d.unit}' if d.unit else ''}": _initial(model),
        "Transitions": _transitions(d),
        "Waiting times": _waiting_times(d),
        "Interventions": Section([], [*map(list, prose.interventions(d).items())]),
        "Events": Section([], [*map(list, prose.events(d).items())]),
        "Equations": _equations(d),
        "Stays": stays(model),
        "Epidemic": epidemic(model),
        "Equilibria": equilibria(model),
        "Noise covariance per unit time": _noise(d),
    }
    return {title: section for title, section in sections.items() if section.rows}


def _waiting_times(definition: Definition) -> Section:
    written = definition.waiting_times.items()
    return Section(
        [], [[n, prose.waiting_time_text(each)] for n, each in written if each.distribution]
    )


def _calendar(model: Model) -> Section:
    rows = [["start", f"t = 0 is {model.start}, and time is in days"]] if model.start else []
    if model.start and model.until:
        rows.append(["until", f"t = {figure(model.until)} is {moment(model.until, model)}"])
    return Section([], rows)


def _initial(model: Model) -> Section:
    definition = definition_of(model)
    section = _values(definition.compartments, model.compartments, model)
    for name, shares in definition.stage_shares.items():
        section.notes.append(f"{name} starts in its stages in the shares {_numbers(shares, 4)}.")
    if definition.starts_at_equilibrium:
        section.notes.append("Runs start at the steady state that these counts lead to.")
    return section


def _values(quantities: dict[str, Quantity], values: Mapping[str, Any], model: Model) -> Section:
    rows = []
    dimensions = definition_of(model).dimensions
    for name, quantity in quantities.items():
        if is_column(name):
            continue
        title = key(name, quantity.loops, None, dimensions)
        value = constants_of(model)[name]
        if isinstance(value, SparseArray) and max(value.shape) > MOST_LISTED:
            rows.append([title, f"= {_sparse(value)}"])
            continue
        written, array = quantity.value, np.asarray(values[name])
        is_plain = isinstance(written, Number) and not written.date
        parts = [] if is_plain or isinstance(written, Entries | NumberTable) else [text(written)]
        labels = [dimensions[dimension].labels for dimension in quantity.dimensions]
        by_row = array.ndim == 2 and max(array.shape) <= MOST_LISTED and np.ptp(array) > 0
        if quantity.is_table:
            parts, by_row = [_table(quantity, model)], False
        elif by_row:
            parts.append(f"by columns {', '.join(labels[1])}")
        elif array.size > 1 and (array == array.flat[0]).all():
            parts.append(f"{figure(array.flat[0], 9)} in each")
        else:
            parts.append(_numbers(array))
        rows.append([title, "= " + " = ".join(parts)])
        if by_row:
            rows += [
                ["", f"  {x}: {_numbers(row)}"] for x, row in zip(labels[0], array, strict=True)
            ]
    return Section([], rows)


def _sparse(value: SparseArray) -> str:
    entries = value.data[value.data != 0]
    if not len(entries):
        return "0 in each"
    span = " to ".join(dict.fromkeys(figure(x, 9) for x in (entries.min(), entries.max())))
    return f"{span} in {len(entries):,} of {value.size:,} strata, and 0 in the others"


def _table(quantity: Quantity, model: Model) -> str:
    table = quantity.table or quantity.value
    if isinstance(table, NumberTable):
        first, last = (moment(time, model) for time in table.times[[0, -1]])
        return f"a {table.interpolate} table of {len(table.times):,} times from {first} to {last}"
    assert isinstance(table, FormulaTable)
    entries = zip(table.times, zip(*table.columns, strict=True), strict=True)
    pairs = [f"{' | '.join(map(text, row))} at {text(time)}" for time, row in entries]
    return f"a {table.interpolate} table: {listed(pairs)}"


def _numbers(array: Array, digits: int = 9) -> str:
    return listed([figure(x, digits) for x in array.flat[:MOST_LISTED]], array.size)


def _transitions(definition: Definition) -> Section:
    rows = []
    for name, reaction in definition.reactions.items():
        changes = (
            f"{text(ref)} {'+' if change > 0 else '-'} {number_text(float(abs(change)))}"
            for ref, change in reaction.net_changes.items()
        )
        title = key(name, reaction.loops, reaction.filter, definition.dimensions)
        rows.append([title, ", ".join(changes) or "none", text(reaction.rate)])
    return Section(["reaction", "change", "rate"], rows)


def _signed(expr: Expr) -> str:
    """`-a * b + c`, without the brackets that the printer puts around a product after a minus."""
    if not is_call((terms := operands(expr, "+"))[0], "neg"):
        return text(expr)
    return text(call("+", ZERO, *terms)).replace("0 - ", "-", 1)


def _equations(definition: Definition) -> Section:
    found = equations(definition)
    rows = [
        [f"d{text(e.left)}/dt" if e.is_derivative else text(e.left), f"= {_signed(e.right)}"]
        for e in found
    ]
    return Section([], rows, prose.equation_notes(definition))


def _noise(definition: Definition) -> Section:
    entries = covariance(definition).items()
    rows = [[f"cov({text(a)}, {text(b)})", f"= {_signed(value)}"] for (a, b), value in entries]
    notes = []
    if any(each.loops for each in expanded(definition).reactions.values()):
        notes.append("Each line adds its terms for every value of the indices in it.")
    if definition.noise:
        notes.append("The gamma noise on rates comes on top of this.")
    return Section([], rows, notes)
