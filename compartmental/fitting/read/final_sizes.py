"""The `final_sizes` section: the columns of sizes and counts, and of what differs by row."""

from __future__ import annotations

import numpy as np

from compartmental.errors import CompartmentalError
from compartmental.files.nodes import Node
from compartmental.files.tables import Table, open_table
from compartmental.fitting.likelihoods.final_sizes import SizeGroup, SizesLikelihood
from compartmental.fitting.read.context import Context, Need, require_counts
from compartmental.schemas.fit import SIZE_KEYS
from compartmental.spec.changes import settable
from compartmental.spec.model import definition_of
from compartmental.spec.numbers import read_count
from compartmental.workflow.opening import placed

NEED = Need(
    "give the distribution of the final size",
    lambda backend: backend.gives == "size-law",
    {"duration": False, "floor": 0.0},  # A log-likelihood needs the far tails too.
)


def read_final_sizes(node: Node, context: Context) -> SizesLikelihood | None:
    problems = context.problems
    at_least = 0
    fields = node.as_fields("`final_sizes`", SIZE_KEYS, problems)
    columns = fields["columns"].as_mapping("`columns`").pairs() if "columns" in fields else []
    for key, _ in columns:
        with problems.gather():
            _check_key(key, context)
    with problems.gather():
        if "at_least" in fields:
            at_least = read_count(fields["at_least"], "`at_least`", 0, 10**9)
    if "size" not in fields:
        node.fail("`final_sizes` has no `size`", "Name the column of final sizes: `size: cases`.")
    table = open_table(context.data)
    groups = _groups(table, fields, {key.text.strip(): column for key, column in columns})
    for group in groups:
        if (group.sizes < at_least).any():
            row = np.argmax(group.sizes < at_least)
            message = f"the size {group.sizes[row]} is below `at_least`"
            problems.add(message, "Lower `at_least`, or leave the row out.", group.places[row])
    if problems.found or context.model is None or context.solver is None:
        return None
    for group in groups:
        try:
            model = context.model.with_values(**group.settings)
            context.solver.job(model)
        except CompartmentalError as error:
            raise placed(error, group.places[0]) from None
        options = context.solver.checked_options(context.generic(model), context.unknowns[0].place)
    return SizesLikelihood(context.model, context.solver, groups, at_least, options)


def _check_key(key: Node, context: Context) -> None:
    if context.model is not None:
        definition, text = definition_of(context.model), key.as_text("a name")
        target = settable(definition, text, key.place)
        if any(settable(definition, each.key, each.place) == target for each in context.unknowns):
            key.fail(f"'{text}' is both estimated and read from a column", "Remove one of the two.")


def _groups(table: Table, fields: dict[str, Node], columns: dict[str, Node]) -> list[SizeGroup]:
    sizes = table.numbers(fields["size"])
    counts = np.ones(len(table))
    rows = np.flatnonzero(~np.isnan(sizes))
    remedy = "Write an integer, 0 or more."
    require_counts(table, fields["size"], sizes[rows], rows, remedy)
    if "count" in fields:
        counts = table.numbers(fields["count"], complete=True)
        require_counts(table, fields["count"], counts[rows], rows, remedy)
    rows = rows[counts[rows] > 0]
    if not len(rows):
        fields["size"].fail("the table holds no outbreak", "Check the columns and `where`.")
    settings = [table.numbers(column, complete=True) for column in columns.values()]
    members: dict[tuple[float, ...], list[int]] = {}
    for row in rows.tolist():
        members.setdefault(tuple(float(column[row]) for column in settings), []).append(row)
    return [
        SizeGroup(
            dict(zip(columns, shared, strict=True)),
            sizes[own].astype(np.int64),
            counts[own],
            [table.place(row) for row in own],
        )
        for shared, own in sorted(members.items())
    ]
