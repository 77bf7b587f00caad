"""What a plug-in declares: backends and model formats, and all the hooks that offer them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pluggy

from compartmental.compiler.features import AnyFeature
from compartmental.compiler.network import Network
from compartmental.expressions.evaluation import Array
from compartmental.plugin.method import Method
from compartmental.plugin.noise import Noise
from compartmental.plugin.options import Options
from compartmental.plugin.paths import Paths
from compartmental.plugin.scheme import Scheme
from compartmental.spec.model import Model

if TYPE_CHECKING:
    from xarray import Dataset

PROJECT = "compartmental"
hookimpl = pluggy.HookimplMarker(PROJECT)
_hookspec = pluggy.HookspecMarker(PROJECT)

Gives = Literal["paths", "moments", "size-law"]


@dataclass(frozen=True, kw_only=True)
class Backend:
    """A way to solve or simulate models. Only the first four fields are required."""

    name: str
    """What users write after `--backend`."""
    summary: str
    """One line for `compartmental list`."""
    options: type[Options]
    """The class of its options."""
    run: Callable[[Network, Any], Dataset]
    """`(network, options)` gives the result. The core adds the attributes that reproduce it."""
    gives: Gives = "paths"
    """Paths over time; `X_mean` and `X_sd` over time; or `probability` over `size`."""
    stochastic: bool = False
    """Whether its paths are random. Its options then derive from `EnsembleOptions`."""
    exact: bool = False
    """Whether it follows the Markov chain, or for deterministic paths the ODE, with no bias."""
    supports: Collection[AnyFeature] = ()
    """A model with any other feature is refused before `run` is called."""
    needs_infected: bool = False
    """Whether a model with no `infected` is refused."""
    preferred: bool = False
    """Whether to pick it, among the backends that suit a job, when the user names none."""
    batch: Callable[[Network, Array, Any], Paths] | None = None
    """For deterministic paths: one path for each row of `Network.frames`, all in one call."""
    resumes: bool = False
    """Whether `batch` can start from frames whose time is past 0.

    `resume` needs this or a `stepper`.
    """
    transition: Callable[[Network, Array, Array, Array, Any], Array] | None = None
    """`(network, starts, ends, spans, options)` gives the probability of going from each row of
    `starts` to that row of `ends`, between the two times in that row of `spans`."""
    stepper: Callable[[Network, Any], Any] | None = None
    """For random paths: gives the `native.Stepper` for a network and options.

    `resume` and particle filters use it.
    """
    compact_frames: bool = False
    """Whether `batch` and the stepper take frames without the model's large constants.

    `native.Stepper` and `native.Solver` do. Other backends are given full frames.
    """
    forward: Callable[[Network, Array, Array, Array, Array, Any], Callable[..., Array]] | None = (
        None
    )
    """For partly observed paths: prepares the forward algorithm, as `master` does."""
    scheme: Callable[[Any], Scheme | None] | None = None
    """For deterministic paths: the steps that `batch` takes with these options, if a `Scheme`
    describes them. Fits on this backend then have a gradient."""


@dataclass(frozen=True, kw_only=True)
class Format:
    """Another way to store a model."""

    name: str
    """As `compartmental list` shows it."""
    suffixes: tuple[str, ...]
    """The endings of its files, each with its dot."""
    read: Callable[[Path], Mapping[str, Any]] | None = None
    """Gives what `Model.from_dict` takes."""
    write: Callable[[Model], str] | None = None
    """Gives the text of the file."""


class Hooks:
    @_hookspec
    def compartmental_backends(self) -> list[Backend]:
        """The backends that a plug-in adds."""
        return []

    @_hookspec
    def compartmental_formats(self) -> list[Format]:
        """The model formats that a plug-in adds."""
        return []

    @_hookspec
    def compartmental_noises(self) -> list[Noise]:
        """The families of observation noise that a plug-in adds."""
        return []

    @_hookspec
    def compartmental_methods(self) -> list[Method]:
        """The methods of inference that a plug-in adds."""
        return []
