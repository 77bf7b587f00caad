"""The values of formulas along recorded paths."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import ZERO, Expr, Loop, Ref, over, refs
from compartmental.spec.definition import TIME, Definition, Quantity
from compartmental.spec.model import Model, definition_of
from compartmental.spec.rules import changing
from compartmental.spec.values import Values
from compartmental.workflow.cases import constants


@dataclass
class RecordedPaths:
    """Paths on a grid of times. `watching` prepares a model so that it records what is needed."""

    model: Model
    times: Array
    arrays: Mapping[str, Array]
    """Compartments, variables and reaction counts: by row, time and strata."""
    values: Mapping[str, Array] = field(default_factory=dict)
    """The values that differ from the model's, each with one number or one for each row."""

    @property
    def count(self) -> int:
        """The number of paths."""
        return len(next(iter(self.arrays.values())))

    def of(
        self,
        formula: Expr,
        loops: tuple[Loop, ...] = (),
        at: Array | slice = slice(None),
        scope: Definition | None = None,
        **more: Array,
    ) -> Array:
        """A formula by row, time and the strata of `loops`.

        Args:
            formula: A resolved formula.
            loops: Its free indices.
            at: The positions in `times` that are wanted.
            scope: What it was resolved against, if not the model.
            more: Further names, each by row and time.
        """
        definition = definition_of(self.model)
        times = self.times[at]
        known = Values(scope or definition)
        copies = _copies(definition)
        rows = self.count
        known[TIME] = np.tile(times, rows)
        known.update({name: array.ravel() for name, array in more.items()})
        read = {n for ref in refs(formula) for n in known.definition.members(ref) or [ref.name]}
        for name in read - known.keys():
            is_parameter = name in known.definition.parameters
            if is_parameter and name not in copies:
                value = self._constants[name]
                known[name] = value.repeat(len(times), axis=-1) if value.shape[-1] > 1 else value
            else:
                array = self.arrays[copies[name] if is_parameter else name][:, at].astype(float)
                known[name] = np.moveaxis(array.reshape(-1, *array.shape[2:]), 0, -1)
        strata = [loop.size for loop in loops]
        value = np.broadcast_to(known.of(formula, loops), (*strata, rows * len(times)))
        return np.moveaxis(value, -1, 0).reshape(rows, len(times), *strata)

    @cached_property
    def _constants(self) -> Values:
        return constants(self.model, definition_of(self.model), self.values)


def watching(model: Model, formulas: Iterable[Expr]) -> Model:
    """The model with a variable that records each changing parameter that the formulas read."""
    definition = definition_of(model)
    read = {ref.name for formula in formulas for ref in refs(formula)}
    variables = dict(definition.variables)
    for name in sorted(read & set(changing(definition)) - _copies(definition).keys()):
        loops = definition.parameters[name].loops
        copy = f"{name}_now"
        while copy in (*definition.quantities(), *definition.reactions, *definition.interventions):
            copy += "_"
        variables[copy] = Quantity(loops, Ref(name, tuple(map(over, loops))))
    is_same = len(variables) == len(definition.variables)
    return model if is_same else Model(replace(definition, variables=variables))


def watching_all(model: Model) -> Model:
    """The model with a variable for every parameter that changes."""
    return watching(model, map(Ref, changing(definition_of(model))))


def counting(definition: Definition) -> Definition:
    """The scope of an incidence, in which reactions' counts add up over strata as people do."""
    counts = {name: Quantity(each.loops, ZERO) for name, each in definition.reactions.items()}
    return Definition(
        dimensions={n: replace(each, group="") for n, each in definition.dimensions.items()},
        parameters={n: each for n, each in definition.parameters.items() if n not in counts},
        compartments=counts,
        start=definition.start,
    )


def _copies(definition: Definition) -> dict[str, str]:
    """Maps each parameter that a variable merely repeats to the name of that variable."""
    return {
        value.name: name
        for name, variable in definition.variables.items()
        if isinstance(value := variable.value, Ref) and value.name in definition.parameters
        if [(s.variable, s.offset, s.column) for s in value.subscripts]
        == [(loop.variable, 0, None) for loop in variable.loops]
    }
