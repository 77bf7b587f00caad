"""Resolve `k.column`: the cell that the row `k` of a `rows` dimension has in that column.

As a number it is a parameter over the rows, named `routes.rate`. As a label it is a subscript with
a `LabelColumn`.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from compartmental.errors import CompartmentalError, Place, suggest
from compartmental.expressions.dates import NO_CALENDAR
from compartmental.expressions.tree import (
    NUMBERS_SUFFIX,
    Call,
    Expr,
    LabelColumn,
    Loop,
    Position,
    Ref,
    Subscript,
    over,
    subscripts_of,
    walk,
)
from compartmental.files.tables.cells import NameIndex, quoted
from compartmental.files.tables.row_table import RowColumn, RowTable
from compartmental.spec.definition import Definition, Entries, Quantity
from compartmental.spec.formulas import formulas_in
from compartmental.times import Calendar

_CELL = re.compile(r"([^\W\d]\w*)\.([^\W\d]\w*)")


@dataclass(frozen=True)
class RowCell:
    """A use of `k.column`."""

    text: str
    loop: Loop
    table: RowTable
    heading: str
    place: Place | None

    @property
    def column(self) -> RowColumn:
        return self.table.columns[self.heading]

    @property
    def name(self) -> str:
        return f"{self.loop.dimension}.{_identifier(self.heading)}"

    def as_subscript(self, purpose: str, dimension: str, size: int, codes: list[int]) -> Subscript:
        """The subscript that points to `codes[j]` in each row that has the column's text `j`."""
        positions = np.array(codes, np.int64)[self.column.codes]
        column = LabelColumn(f"#{self.name} {purpose}", self.loop.dimension, positions)
        return Subscript(self.text, dimension, size, self.loop.variable, 0, self.place, column)


def is_column(name: str) -> bool:
    """Whether a parameter stands for a column of a table, or for the numbers of some labels."""
    return _CELL.fullmatch(name) is not None or name.endswith(NUMBERS_SUFFIX)


def column_parameters(name: str, definition: Definition) -> dict[str, Quantity]:
    """A parameter for each column of numbers or dates, if the dimension has a table."""
    if (table := definition.dimensions[name].table) is None:
        return {}
    found = {}
    for heading, column in table.columns.items():
        numbers = column.numbers
        if column.moments and definition.start:
            numbers = np.array([*map(Calendar.of(definition.start).time, column.moments)])
        if numbers is not None:
            loops = (Loop(name, name, len(table)),)
            found[f"{name}.{_identifier(heading)}"] = Quantity(
                loops, Entries(numbers[column.codes])
            )
    return found


def find_cell(
    text: str, place: Place | None, loops: Iterable[Loop], definition: Definition
) -> RowCell | None:
    """The cell that a text such as `k.rate` means, or None if it begins with no index."""
    match = _CELL.fullmatch(text)
    loop = next((each for each in loops if match and each.variable == match[1]), None)
    if match is None or loop is None:
        return None
    if (table := definition.dimensions[loop.dimension].table) is None:
        raise CompartmentalError(
            f"'{loop.variable}' runs over {loop.dimension}, which has no columns",
            "Only a dimension such as `routes: {rows: routes.csv}` has them.",
            place,
        )
    headings = list(table.columns)
    identifiers = [*map(_identifier, headings)]
    if (position := NameIndex(identifiers).find(match[2])) is None:
        raise CompartmentalError(
            f"the table of '{loop.dimension}' has no column '{match[2]}'",
            suggest(match[2], identifiers, "columns"),
            place,
        )
    return RowCell(text, loop, table, headings[position], place)


def cell_number(cell: RowCell, definition: Definition) -> Ref:
    """The cell as a number. A date is the days since the model's `start`."""
    if problem := cell.column.problem:
        remedy = f"{problem.remedy} A formula reads it as `{cell.text}`."
        raise CompartmentalError(problem.message, remedy, problem.place)
    if cell.column.moments and not definition.start:
        raise CompartmentalError(
            f"the column '{cell.heading}' holds dates", NO_CALENDAR, cell.place
        )
    return Ref(cell.name, (over(cell.loop),), cell.place)


def cell_label(cell: RowCell, dimensions: list[str], definition: Definition) -> Subscript:
    """The cell as a label of the one of these dimensions that has the column's labels."""
    texts = cell.column.texts
    candidates = [
        name for name in dimensions if not definition.dimensions[name].table
    ] or dimensions
    found = {
        name: [*map(NameIndex(definition.dimensions[name].labels).find, texts)]
        for name in candidates
    }
    complete = [name for name in candidates if None not in found[name]]
    if len(complete) > 1:
        raise CompartmentalError(
            f"the column '{cell.heading}' has labels of both {' and '.join(complete)}",
            "Give a subscript for each dimension, or write the sum out.",
            cell.place,
        )
    dimension = min(candidates, key=lambda name: found[name].count(None))
    labels = definition.dimensions[dimension].labels
    if not complete:
        row = int(np.array([k is None for k in found[dimension]])[cell.column.codes].argmax())
        text = texts[cell.column.codes[row]]
        shown = quoted([text]) if text else "an empty cell"
        remedy = suggest(text, labels, f"labels of {dimension}")
        if not text:
            remedy = "Fill it in, or leave such rows out with `where`."
        message = f"{shown} in column '{cell.heading}' is not a label of {dimension}"
        cell.table.fail(message, remedy, row, cell.place)
    codes = [position or 0 for position in found[dimension]]
    return cell.as_subscript(f"in {dimension}", dimension, len(labels), codes)


def cell_comparison(expr: Call, loops: tuple[Loop, ...], definition: Definition) -> Expr | None:
    """`k.home == a`, `k.kind == "trade"` or `k.home != k.work`; None if numbers are compared."""
    cells = [
        find_cell(side.name, side.place, loops, definition) if isinstance(side, Ref) else None
        for side in expr.arguments
    ]
    if (cell := cells[0] or cells[1]) is None:
        return None
    is_first = cells[0] is not None
    other = expr.arguments[is_first]
    name = other.name if isinstance(other, Ref) and not other.subscripts else ""
    if index := next((loop for loop in loops if loop.variable == name), None):
        sides = cell_label(cell, [index.dimension], definition), over(index)
    elif expr.function not in ("==", "!="):
        return None
    elif is_first and cells[1]:
        if not (cell.column.problem or cells[1].column.problem):
            return None
        sides = _coded_alike(cell, cells[1])
    elif isinstance(other, Position):
        sides = _beside_label(cell, other.subscript.text[1:-1])
    elif name in cell.column.texts and not definition.quantity(name):
        sides = _beside_label(cell, name)
    else:
        return None
    return Call(expr.function, tuple(map(Position, sides if is_first else sides[::-1])))


def _coded_alike(first: RowCell, second: RowCell) -> tuple[Subscript, Subscript]:
    """Two columns as positions among the texts of both."""
    texts = dict.fromkeys(first.column.texts + second.column.texts)
    codes = {text: code for code, text in enumerate(texts)}
    purpose = f"in {first.name} or {second.name}"
    left, right = (
        cell.as_subscript(purpose, "", len(codes), [codes[text] for text in cell.column.texts])
        for cell in (first, second)
    )
    return left, right


def _beside_label(cell: RowCell, label: str) -> tuple[Subscript, Subscript]:
    """A column and a label, as positions among the column's texts."""
    texts = cell.column.texts
    if (position := NameIndex(texts).find(label)) is None:
        raise CompartmentalError(
            f"no row has '{label}' in column '{cell.heading}'",
            suggest(label, texts, "values"),
            cell.place,
        )
    own = cell.as_subscript("as text", "", len(texts), list(range(len(texts))))
    return own, Subscript(f'"{label}"', "", len(texts), offset=position)


def columns_used_as_labels(name: str, definition: Definition) -> list[str]:
    """The headings of a dimension's table that the model reads as labels."""
    table = definition.dimensions[name].table
    nodes = (node for formula in formulas_in(definition) for node in walk(formula))
    used = {s.column.name.split()[0] for node in nodes for s in subscripts_of(node) if s.column}
    return [
        each for each in (table.columns if table else ()) if f"#{name}.{_identifier(each)}" in used
    ]


def _identifier(heading: str) -> str:
    """A heading as a formula writes it: `herd size` is `herd_size`."""
    name = re.sub(r"\W+", "_", heading).strip("_")
    return name if name[:1].isalpha() else f"_{name}"
