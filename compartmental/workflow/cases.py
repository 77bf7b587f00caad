"""Solve a model for many *cases*, each a set of values, so that a bad case costs only itself."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmental.compiler.network import Network, compile_model, compile_with, constants_with
from compartmental.errors import CompartmentalError, Place
from compartmental.expressions.evaluation import Array
from compartmental.plugin.contract import Backend
from compartmental.plugin.options import Options
from compartmental.plugin.paths import FINAL, path_arrays
from compartmental.plugin.registry import Registry, discover
from compartmental.running import Job, prepare
from compartmental.spec.definition import Definition
from compartmental.spec.model import Model
from compartmental.spec.values import Values
from compartmental.workflow.opening import placed

if TYPE_CHECKING:
    from xarray import Dataset

_PARTS = 16  # a batch that fails is split into this many, to find the cases that fail


@dataclass
class Solved:
    """The results of one case, with a row for each run, or of a batch, with a row for each case."""

    cases: Array
    """Those that have a result."""
    failures: dict[int, Exception] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)
    timed: set[str] = field(default_factory=set)
    """The arrays whose second axis is time."""
    times: Array | None = None
    of_means: bool = False

    def key(self, name: str) -> str:
        """The key in `arrays` of a compartment, reaction or variable."""
        if self.of_means:
            return f"{name}_mean"
        return name if name in self.timed else name + FINAL

    def one_by_one(self) -> Iterator[Solved]:
        """Each case of a batch on its own."""
        for row in range(len(self.cases)):
            arrays = {name: array[[row]] for name, array in self.arrays.items()}
            yield replace(self, cases=self.cases[[row]], failures={}, arrays=arrays)


class CaseSolver:
    """A backend and the user's options for it. It is pickled by name."""

    def __init__(
        self, name: str, options: dict[str, Any], registry: Registry | None = None
    ) -> None:
        self.registry = registry or discover(quiet=True)
        self.backend, self.options = self.registry.backend(name), options

    def __reduce__(self) -> tuple[Any, ...]:
        return CaseSolver, (self.backend.name, self.options)

    def job(self, model: Model, **more: Any) -> Job:
        """Refuses a model that the backend cannot honour."""
        return prepare(model, self.backend.name, self.options | more, self.registry)

    def checked_options(self, model: Model, place: Place, **more: Any) -> Options:
        """The options of `job`, where an error that has no place of its own is given `place`."""
        try:
            return self.job(model, **more).options
        except CompartmentalError as error:
            raise placed(error, place) from None

    def solve(
        self,
        model: Model,
        options: Options,
        values: Mapping[str, Array],
        cases: Array,
        first_runs: Array | None = None,
    ) -> Iterator[Solved]:
        """Solve the cases: all in one call of the backend where it can, or else one by one.

        Args:
            model: The model that the values change.
            options: Checked options, from `job` or `checked_options`.
            values: For each key of `Model.with_values`, its value in every case.
            cases: The positions in `values` to solve.
            first_runs: The `first_run` of every case, which picks its random streams.
        """
        if can_batch(self.backend, model, values):
            yield from self._in_batches(compile_model(model), options, values, cases)
            return
        for case in cases.tolist():
            more = vars(options).copy()
            if first_runs is not None and "first_run" in more:
                more["first_run"] = int(first_runs[case])
            try:
                changed = compile_with(model, {k: float(v[case]) for k, v in values.items()}).model
                solved = from_dataset(self.job(changed, **more).run(), case, self.backend)
            except Exception as error:
                solved = Solved(cases[:0], {case: error})
            yield solved

    def _in_batches(
        self, network: Network, options: Any, values: Mapping[str, Array], cases: Array
    ) -> Iterator[Solved]:
        frames = None
        try:
            frames = network.frames(
                {key: each[cases] for key, each in values.items()},
                compact=self.backend.compact_frames,
            )
            frames = frames if values else frames.repeat(len(cases), axis=0)
            solved = self._batch(network, options, frames, cases)
        except Exception as error:
            if len(cases) > 1 and (frames is None or self._is_a_case(network, options, error)):
                for part in np.array_split(cases, min(_PARTS, len(cases))):
                    yield from self._in_batches(network, options, values, part)
                return
            solved = Solved(cases[:0], dict.fromkeys(cases.tolist(), error))
        yield solved

    def _batch(self, network: Network, options: Any, frames: Array, cases: Array) -> Solved:
        assert self.backend.batch is not None
        paths = self.backend.batch(network, frames, options)
        with np.errstate(all="ignore"):
            arrays = path_arrays(network, options, paths)
        failed = list(paths.failures)
        succeeded = np.delete(np.arange(len(cases)), failed) if failed else slice(None)
        return Solved(
            cases[succeeded],
            {int(cases[row]): why for row, why in paths.failures.items()},
            {name: array[succeeded] for name, (_, array) in arrays.items()},
            {name for name, (dims, _) in arrays.items() if "time" in dims},
            paths.times[: None if options.times is None else len(options.times)],
        )

    def _is_a_case(self, network: Network, options: Any, error: Exception) -> bool:
        """False if an empty batch raises the same error, so splitting the batch would not help."""
        assert self.backend.batch is not None
        try:
            self.backend.batch(network, network.frames({})[:0], options)
        except Exception as again:
            return repr(again) != repr(error)
        return True


def can_batch(backend: Backend, model: Model, keys: Mapping[str, Any]) -> bool:
    """Whether cases can go in one call. A backend of whole counts must check each case alone."""
    return (
        backend.batch is not None
        and not backend.stochastic
        and "fractions" in backend.supports
        and all(map(compile_model(model).can_vary, keys))
    )


def constants(model: Model, within: Definition, values: Mapping[str, Array]) -> Values:
    """Each parameter and count at time 0 in each case, for expressions of `within`."""
    return constants_with(model, values, within)


def from_dataset(result: Dataset, case: int, backend: Backend) -> Solved:
    solved = Solved(np.array([case]), of_means=backend.gives != "paths")
    for name, variable in result.variables.items():
        if variable.dtype.kind in "fiub" and name not in ("run", "time"):
            leading = [dim for dim in ("run", "time") if dim in variable.dims]
            array = (variable.transpose(*leading, ...) if variable.ndim > 1 else variable).values
            solved.arrays[str(name)] = array if "run" in leading else array[None]
            solved.timed |= {str(name)} if "time" in leading else set()
    solved.times = result["time"].values if "time" in result.dims else None
    return solved
