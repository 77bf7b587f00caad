"""The numbers behind a model's formulas: parameters, initial counts, and variables at a state."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from compartmental.expressions.evaluation import Array, evaluate
from compartmental.expressions.sparse import (
    SparseArray,
    SparsityPattern,
    at_entries,
    inherited_pattern,
    sums_over_entries,
)
from compartmental.expressions.tree import Expr, Loop, Number, Ref
from compartmental.spec.definition import (
    TIME,
    Definition,
    Entries,
    NumberTable,
    Quantity,
    SparseValue,
)
from compartmental.spec.order import in_order, inputs
from compartmental.spec.strata import guard_ends

Overrides = Mapping[str, list[tuple[tuple[int, ...], Array]]]
"""For a name, each stratum to replace (an empty index for all) and its value in each case."""


def series_at(series: NumberTable, times: Array) -> Array:
    """A table's values, with the time axis last. It holds its first and last values for ever."""
    columns = series.values.reshape(len(series.times), -1).T
    if series.interpolate == "linear":
        values = np.array([np.interp(times, series.times, column) for column in columns])
    else:
        values = columns[:, np.maximum(np.searchsorted(series.times, times, "right") - 1, 0)]
    return values.reshape(*series.values.shape[1:], len(times))


class Values(dict[str, Array]):
    """Arrays by name, each with its strata axes and then a batch axis.

    A large parameter that is mostly 0 is a `SparseArray`.
    """

    def __init__(self, definition: Definition) -> None:
        super().__init__({TIME: np.zeros(1)})
        self.definition = definition
        self.totals: dict[tuple[str, ...], Array] = {}

    @staticmethod
    def constants(definition: Definition) -> Values:
        """The parameters and initial counts, at time 0."""
        return Values(definition).compute(constants_in_order(definition))

    def lookup(self, ref: Ref) -> Array:
        definition = self.definition
        wanted = [s.dimension for s in ref.subscripts]
        if definition.is_count(ref) and not wanted:
            counts = self[ref.name]
            return np.asarray(counts.reshape(-1, counts.shape[-1]).sum(axis=0))
        own = definition.compartments.get(ref.name)
        if not definition.is_total(ref) and (own is None or len(own.loops) == len(wanted)):
            return self[ref.name]
        key = (ref.name, *wanted)
        if key not in self.totals:
            total = np.zeros(1)
            for member in definition.members(ref):
                kept = [definition.compartments[member].dimensions.index(d) for d in wanted]
                array = np.moveaxis(self[member], kept, list(range(len(kept))))
                total = total + array.sum(axis=tuple(range(len(kept), array.ndim - 1)))
            self.totals[key] = total
        return self.totals[key]

    def of(self, expr: Expr, loops: tuple[Loop, ...] = ()) -> Array:
        return evaluate(self._prepared(expr), loops, self.lookup)

    def pattern_of(self, name: str) -> SparsityPattern | None:
        value: object = self.get(name)
        return value.pattern if isinstance(value, SparseArray) else None

    def _prepared(self, expr: Expr) -> Expr:
        if not self.definition.dimensions or isinstance(expr, Number):
            return expr
        return sums_over_entries(guard_ends(expr, self.definition.dimensions), self.pattern_of)

    def compute(self, names: Iterable[str], overrides: Overrides | None = None) -> Values:
        """Evaluate these quantities, which must come in order of dependence."""
        for name in names:
            quantity = self.definition.quantity(name)
            assert quantity is not None
            value = self._quantity(quantity, name in self.definition.parameters)
            for index, cases in (overrides or {}).get(name, ()):
                value = _with_entry(value, index, cases)
            self[name] = _snapped(value) if name in self.definition.compartments else value
        return self

    def _quantity(self, quantity: Quantity, is_parameter: bool) -> Any:
        value = quantity.value
        if isinstance(value, NumberTable):
            return series_at(value, self[TIME])
        if isinstance(value, SparseValue):
            sparse = SparseArray(value.pattern, value.data[:, None])
            return sparse if is_parameter else np.asarray(sparse)
        if not isinstance(value, Entries):
            pattern = inherited_pattern(value, quantity.loops, self.pattern_of)
            if pattern is None or not is_parameter:
                return self.of(value, quantity.loops)
            formula = at_entries(self._prepared(value), quantity.loops, pattern)
            return SparseArray(pattern, evaluate(formula, [pattern.loop()], self.lookup))
        computed = {index: self.of(formula) for index, formula in value.formulas.items()}
        batch = max((len(cases) for cases in computed.values()), default=1)
        array = np.repeat(value.numbers[..., None], batch, axis=-1)
        for index, cases in computed.items():
            array[index] = cases
        return array


def stored_numbers(value: Any) -> Array:
    """The numbers that an item of `Values` stores, with the batch axis last."""
    return value.data if isinstance(value, SparseArray) else np.asarray(value)


def constants_in_order(definition: Definition) -> list[str]:
    return [name for name in in_order(inputs(definition)) if name not in definition.variables]


def _with_entry(value: Any, index: tuple[int, ...], cases: Array) -> Any:
    if isinstance(value, SparseArray) and index:
        entry, is_listed = value.pattern.find(index)
        if is_listed:
            return SparseArray(value.pattern, _with_entry(value.data, (int(entry),), cases))
    batch = max(value.shape[-1], len(cases))
    value = np.broadcast_to(value, (*value.shape[:-1], batch)).copy()
    value[index] = cases
    return value


def _snapped(counts: Array) -> Array:
    """Undo rounding error, so that 24.999999999999996 is 25 and -1e-15 is 0."""
    with np.errstate(invalid="ignore"):
        nearest = np.round(counts)
        near = np.abs(counts - nearest) <= 1e-13 * np.abs(nearest)
    return np.where(near | ((counts < 0) & (counts > -1e-12)), nearest + 0.0, counts)
