"""Run a model on a backend, after checking that the backend supports it and the options."""

from __future__ import annotations

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

from compartmental.compiler.network import Network, compile_model
from compartmental.errors import CompartmentalError
from compartmental.files.nodes import Node
from compartmental.interrupts import safe_interrupts
from compartmental.loading import ModelLike, as_model
from compartmental.plugin.contract import Backend
from compartmental.plugin.grid import horizon
from compartmental.plugin.options import (
    EnsembleOptions,
    Options,
    TimeOptions,
    build_options,
    options_from_nodes,
    without_dates,
)
from compartmental.plugin.registry import Registry, discover
from compartmental.results.provenance import provenance
from compartmental.resuming import Ending, ending_of, resume
from compartmental.spec.model import Model, definition_of
from compartmental.spec.settings import refuse_endless_repeats
from compartmental.times import Calendar

if TYPE_CHECKING:
    from xarray import Dataset


@safe_interrupts()
def run(
    model: ModelLike,
    backend: str | None = None,
    *,
    set: Mapping[str, Any] | None = None,
    resume: Dataset | None = None,
    **options: Any,
) -> Dataset:
    """Run a model on a backend.

    Args:
        model: A `Model`, a bundled name or a path.
        backend: Its name; by default `ode`.
        set: Other parameters or initial counts, as `Model.with_values` takes them.
        resume: An earlier result. Each of its runs continues from its end to a later `until`.
        **options: Those of the backend, such as `until`, `step`, `runs` and `seed`.

    Returns:
        The result, with attributes that say how it was made.

    Raises:
        CompartmentalError: The model or an option is invalid, or the run fails.
    """
    if not isinstance(set, Mapping | None):
        raise CompartmentalError("`set` must be a mapping", 'Write `set={"beta": 0.4}`.')
    model = as_model(model)
    if set:
        model = model.with_values(**{str(key): value for key, value in set.items()})
    job = prepare(model, backend, options, discover())
    return (job if resume is None else _resuming(job, resume, options)).run()


def _resuming(job: Job, result: Dataset, given: Mapping[str, Any]) -> Job:
    """A job that continues `result`. By default it continues every run, under the same number."""
    if "resume" in option_names(job.backend):  # a plug-in's own option of that name comes first
        return prepare(job.network.model, job.backend.name, {**given, "resume": result}, discover())
    ending = ending_of(result, job.network)
    options = job.options
    if isinstance(options, EnsembleOptions) and "runs" not in given:
        options = replace(options, runs=len(ending.frames))
    if isinstance(options, EnsembleOptions) and "run" in result.coords and "first_run" not in given:
        options = replace(options, first_run=int(result["run"].min()))
    return replace(job, options=options, ending=ending)


@dataclass(frozen=True)
class Job:
    """A run that has passed every check that can be made before it starts."""

    network: Network
    backend: Backend
    options: Options
    origin: str
    ending: Ending | None = None

    @safe_interrupts()
    def run(self) -> Dataset:
        import typeguard
        import xarray

        if self.ending:
            result = resume(self.network, self.backend, self.options, self.ending)
        else:
            result = self.backend.run(self.network, self.options)
        try:
            typeguard.check_type(result, xarray.Dataset)
        except typeguard.TypeCheckError:
            raise CompartmentalError(
                f"the backend '{self.backend.name}' returned {type(result).__name__}, "
                "not an xarray.Dataset",
                f"This is a bug in the plug-in ({self.origin}); tell its author.",
            ) from None
        if (start := self.network.model.start) and "time" in result.dims and "date" not in result:
            result.coords["date"] = ("time", Calendar.of(start).dates(result["time"].values))
        result.attrs |= provenance(self.network.model, self.backend.name, self.origin, self.options)
        return result


def prepare(model: Model, name: str | None, values: Mapping[str, Any], registry: Registry) -> Job:
    backend = default_backend(registry) if name is None else registry.backend(str(name))
    network = compile_model(model)
    registry.require_support(backend, network)
    _refuse_misplaced_options(model, backend, values, registry)
    nodes = {name: value for name, value in values.items() if isinstance(value, Node)}
    values = without_dates(values, model.start)
    values |= options_from_nodes(backend.options, nodes, model.start)
    options: Any = build_options(backend.options, values, backend.name)
    if getattr(options, "seed", 0) is None:
        options = replace(options, seed=secrets.randbits(48))
    if isinstance(options, TimeOptions):
        options = replace(options, until=horizon(model, options) or None)
        refuse_endless_repeats(definition_of(model), options.until)
    return Job(network, backend, options, registry.origins[backend.name])


def default_backend(registry: Registry) -> Backend:
    return registry.preferred(
        lambda backend: backend.gives == "paths" and not backend.stochastic, "solve an ODE"
    )


def option_names(backend: Backend) -> list[str]:
    return [each.name for each in fields(backend.options)]


def _refuse_misplaced_options(
    model: Model, backend: Backend, values: Mapping[str, Any], registry: Registry
) -> None:
    for name in (name for name in values if name not in option_names(backend)):
        if name in model.parameters or name in model.compartments:
            raise CompartmentalError(
                f"'{name}' belongs to the model, and is not an option",
                f'Write `set={{"{name}": ...}}`, or on the command line `--set {name}=...`.',
            )
        if takers := [b.name for b in registry.backends.values() if name in option_names(b)]:
            raise CompartmentalError(
                f"the backend '{backend.name}' has no use for the option '{name}'",
                f"Leave it out, or use a backend that has it: {', '.join(takers)}.",
            )
