"""The API for plug-ins. It loads no Numba; see `compartmental.native` for kernels."""

from compartmental.compiler.codegen.formulas import Formula, Formulas
from compartmental.compiler.features import AnyFeature, Feature
from compartmental.compiler.network import Network, compile_model
from compartmental.errors import Place, Problems, warn
from compartmental.expressions.tree import Call, Expr, Number, Ref
from compartmental.memory import require_memory
from compartmental.plugin.by_strata import solve_by_strata
from compartmental.plugin.contract import Backend, Format, hookimpl
from compartmental.plugin.flat import FlatEvent, FlatModel, FlatReaction
from compartmental.plugin.flattening import flatten
from compartmental.plugin.flows import flowing_channels
from compartmental.plugin.grid import output_times
from compartmental.plugin.method import FitSettings, Inference, Method, Target
from compartmental.plugin.noise import Noise
from compartmental.plugin.options import EnsembleOptions, Options, PathOptions, TimeOptions, option
from compartmental.plugin.paths import Paths, allocate_paths, paths_dataset
from compartmental.plugin.scheme import Scheme
from compartmental.progress import progress

__all__ = [
    "AnyFeature",
    "Backend",
    "Call",
    "EnsembleOptions",
    "Expr",
    "Feature",
    "FitSettings",
    "FlatEvent",
    "FlatModel",
    "FlatReaction",
    "Format",
    "Formula",
    "Formulas",
    "Inference",
    "Method",
    "Network",
    "Noise",
    "Number",
    "Options",
    "PathOptions",
    "Paths",
    "Place",
    "Problems",
    "Ref",
    "Scheme",
    "Target",
    "TimeOptions",
    "allocate_paths",
    "compile_model",
    "flatten",
    "flowing_channels",
    "hookimpl",
    "option",
    "output_times",
    "paths_dataset",
    "progress",
    "require_memory",
    "solve_by_strata",
    "warn",
]
