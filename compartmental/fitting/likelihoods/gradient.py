"""The log-likelihood of series on a deterministic path, compiled together with its gradient."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from compartmental.compiler.network import compile_model, structure_of, written_values
from compartmental.compiler.phases.instructions import NoGradient
from compartmental.compiler.phases.rows import RowValues
from compartmental.expressions.evaluation import Array
from compartmental.expressions.special import parse_special
from compartmental.expressions.tree import (
    ZERO,
    Expr,
    Loop,
    Ref,
    Slot,
    Sum,
    call,
    map_refs,
    multiply,
    over,
    transform,
)
from compartmental.fitting.likelihoods.gradient_waits import WaitStages
from compartmental.native.gradient.linking import GradientProgram
from compartmental.native.gradient.workspace import Workspace
from compartmental.spec.definition import Definition, Quantity
from compartmental.spec.model import Model, definition_of
from compartmental.workflow.series.definition import Series
from compartmental.workflow.series.formulas import EXPECTED, PUBLISHED
from compartmental.workflow.series.observation import Observation

if TYPE_CHECKING:
    from compartmental.fitting.likelihoods.series import ObservedSeries, SeriesLikelihood

_COUNT = Ref("#count")


class PathGradient:
    """Implements `Gradient`. It is pickled as its likelihood and keys, and compiled again.

    Raises:
        NoGradient: If the model, the backend or a noise family cannot be differentiated.
    """

    def __init__(self, likelihood: SeriesLikelihood, keys: Sequence[str]) -> None:
        self.likelihood = likelihood
        self.keys = tuple(keys)
        self._local = threading.local()
        backend = likelihood.solver.backend
        if backend.scheme is None:
            raise NoGradient(f"the backend '{backend.name}' has none")
        if (scheme := backend.scheme(likelihood.options)) is None:
            raise NoGradient(f"the backend '{backend.name}' has none with these options")
        signals = {id(each.signal): each.signal for each in likelihood.series}
        model, self._variables = _with_observed(likelihood.watched, signals)
        network = compile_model(model)
        self._typical = np.array([_typical_value(model, key) for key in keys])
        observed = [name for names in self._variables.values() for name in names]
        unknowns = list(zip(self.keys, self._typical.tolist(), strict=True))
        self._program = GradientProgram(network, unknowns, observed, likelihood.grid, scheme)
        logs = list(map(self._log_densities, likelihood.series, likelihood.observations))
        ones = np.ones((1, sum(len(each.slots) for each in logs)))
        self._program.finish(self._program.rows.sum(ones, *logs))

    def __call__(self, values: Array) -> tuple[float, Array]:
        out = self._program.evaluate(values, self._workspace)
        return float(out[-1]), out[:-1]

    def native(self) -> tuple[int, Workspace]:
        return self._program.address, self._program.workspace()

    def __reduce__(self) -> tuple[Any, ...]:
        return PathGradient, (self.likelihood, self.keys)

    def require_usable(self) -> None:
        """Raise `NoGradient` if it fails at the model's own values, where the backend does not."""
        if np.isfinite(self(self._typical)[0]):
            return
        if self._workspace.exhausted[0]:
            raise NoGradient("the model is stiff, and takes too many explicit steps")
        if np.isfinite(self.likelihood.terms(self.keys, self._typical[None]).logs).all():
            raise NoGradient(
                "a derivative is infinite, as that of a root is at an empty compartment"
            )

    @property
    def _workspace(self) -> Workspace:
        if not hasattr(self._local, "workspace"):
            self._local.workspace = self._program.workspace()
        workspace: Workspace = self._local.workspace
        return workspace

    def _log_densities(self, each: ObservedSeries, observation: Observation) -> RowValues:
        """Add the stages that do what `Observation.distribution` and the noise family do."""
        rows, noise = self._program.rows, each.noise
        formulas = each.signal.formulas_by_cell
        text = noise.formula and noise.formula(formulas.parameters.keys())
        if not text:
            raise NoGradient(f"`noise: {noise.name}` has none as '{each.signal.name}' uses it")
        names = self._variables[id(each.signal)]
        on_grid = [self._program.recorded(name, each.stratum) for name in names]
        columns = {name: rows.data(values) for name, values in observation.columns.items()}
        columns |= {_recorded(k): column[observation.read_at] for k, column in enumerate(on_grid)}
        n_cells, n_rows = len(observation.shares), len(each.times)

        def by_cell(formula: Expr) -> RowValues:
            return rows.formula(_with_names(formula), columns, n_cells)

        def constant(formula: Expr) -> RowValues:
            at_first = {_recorded(k): column[:1] for k, column in enumerate(on_grid)}
            return rows.formula(_with_names(formula), at_first, 1)

        def by_row(column: RowValues, weights: Array) -> RowValues:
            if observation.has_one_cell_per_row:
                return column
            parts = weights, np.arange(n_cells), observation.first_cell
            return rows.sum(sparse.csr_array(parts, (n_rows, n_cells)), column)

        waits = WaitStages(rows, observation, constant)
        columns[_COUNT.name] = self._counts(observation, on_grid, waits)
        if observation.ages is not None:
            columns[PUBLISHED] = waits.published()
        reported = by_cell(multiply(formulas.factor, formulas.signal, _COUNT))
        arguments = {"expected": by_row(reported, np.ones(n_cells))}
        least_zero = call("max", Ref(EXPECTED), ZERO) if noise.counts else Ref(EXPECTED)
        columns[EXPECTED] = arguments["expected"][
            np.arange(n_rows).repeat(np.diff(observation.first_cell))
        ]
        for name, formula in formulas.parameters.items():
            formula = map_refs(formula, lambda ref: least_zero if ref.name == EXPECTED else ref)
            arguments[name] = by_row(by_cell(formula), observation.shares)
        seen = np.flatnonzero(~np.isnan(each.observed))
        arguments = {name: column[seen] for name, column in arguments.items()}
        arguments["observed"] = rows.data(each.observed[seen])
        return rows.formula(parse_special(text), arguments, len(seen))

    def _counts(
        self, observation: Observation, on_grid: list[RowValues], waits: WaitStages
    ) -> RowValues:
        """What each cell counts. The cumulative incidence is the last of the recorded columns."""
        rows = self._program.rows
        if observation.weights is None:
            return rows.data(observation.shares)
        rate = observation.series.formulas_by_cell.initial_rate
        if observation.regular is not None:
            return waits.counts(on_grid[-1], None if rate is None else on_grid[rate][:1])
        if observation.history is None:
            return rows.sum(observation.weights, on_grid[-1])
        assert rate is not None
        weights = sparse.hstack(
            [observation.weights, sparse.csr_array(observation.history[:, None])]
        )
        return rows.sum(weights, on_grid[-1], on_grid[rate][:1])


def _with_names(formula: Expr) -> Expr:
    """A member of `CellFormulas`, with a name in place of each slot."""
    return transform(formula, lambda n: Ref(_recorded(n.index)) if isinstance(n, Slot) else n)


def _recorded(number: int) -> str:
    return f"#recorded {number}"


def _typical_value(model: Model, key: str) -> float:
    network = compile_model(model)
    if (target := structure_of(network).target(key)) is None:
        raise NoGradient(f"the model must be compiled again for each value of '{key}'")
    name, index = target
    return float(np.mean(written_values(network)[name][index]))


def _with_observed(model: Model, signals: dict[int, Series]) -> tuple[Model, dict[int, list[str]]]:
    """The model with a variable for each formula that a series records, and their names."""
    definition = definition_of(model)
    # A formula of an incidence means the reaction, where a parameter has the same name.
    renamed = {name: f"#count {name}" for name in definition.reactions if definition.quantity(name)}
    variables = dict(definition.variables)
    names: dict[int, list[str]] = {}
    for key, signal in signals.items():
        formulas = list(signal.formulas_by_cell.recorded)
        if signal.is_incidence:
            formulas.append(map_refs(signal.formula, lambda ref: _count(ref, definition, renamed)))
        names[key] = [f"#observed {len(variables) + k}" for k in range(len(formulas))]
        for name, formula in zip(names[key], formulas, strict=True):
            variables[name] = Quantity(signal.loops, formula)
    sections: dict[str, Any] = {
        section: {
            renamed.get(name, name): each for name, each in getattr(definition, section).items()
        }
        for section in ("reactions", "stages", "noise")
    }
    return Model(replace(definition, variables=variables, **sections)), names


def _count(ref: Ref, definition: Definition, renamed: dict[str, str]) -> Expr:
    """A reaction's count with a subscript for every dimension, or for none, as a model needs."""
    if ref.name not in definition.reactions:
        return ref
    loops = definition.reactions[ref.name].loops
    count = replace(ref, name=renamed.get(ref.name, ref.name))
    if len(ref.subscripts) in (0, len(loops)):
        return count
    named = {subscript.dimension: subscript for subscript in ref.subscripts}
    own = [Loop(f"#c{k}", loop.dimension, loop.size) for k, loop in enumerate(loops)]
    summed = []
    subscripts = []
    for loop in own:
        if loop.dimension not in named:
            summed.append(loop)
        subscripts.append(named.pop(loop.dimension, over(loop)))
    total: Expr = replace(count, subscripts=tuple(subscripts))
    for loop in summed:
        total = Sum(total, loop)
    return total
