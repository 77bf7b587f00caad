"""Find the installed plug-ins, and choose among what they offer."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from importlib import metadata
from typing import TypeVar

import pluggy

from compartmental.compiler.features import warn_of_unit
from compartmental.compiler.network import Network, structure_of
from compartmental.compiler.rounding import warn_of_lost_strata
from compartmental.errors import CompartmentalError, suggest, warn
from compartmental.plugin.contract import PROJECT, Backend, Format, Hooks
from compartmental.plugin.method import Method
from compartmental.plugin.noise import Noise

T = TypeVar("T", Backend, Format, Noise, Method)


@dataclass
class Registry:
    backends: dict[str, Backend] = field(default_factory=dict)
    formats: dict[str, Format] = field(default_factory=dict)
    noises: dict[str, Noise] = field(default_factory=dict)
    methods: dict[str, Method] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    """The distribution and version that offer each item. The key is the name for a backend, and
    the kind and the name, as in `noise poisson`, for anything else."""
    failures: dict[str, str] = field(default_factory=dict)
    """The error of each plug-in that failed to load."""

    def backend(self, name: str) -> Backend:
        if name in self.backends:
            return self.backends[name]
        broken = "".join(f" The plug-in '{n}' failed: {why}" for n, why in self.failures.items())
        remedy = suggest(name, self.backends, "backends") + broken
        raise CompartmentalError(f"there is no backend called '{name}'", remedy)

    def preferred(self, suits: Callable[[Backend], bool], purpose: str) -> Backend:
        """The backend to use for a job when the user names none."""
        suitable = [backend for backend in self.backends.values() if suits(backend)]
        if not suitable:
            raise CompartmentalError(
                f"no installed backend can {purpose}", "`compartmental list` shows what is there."
            )
        return max(suitable, key=lambda backend: backend.preferred)

    def require_support(self, backend: Backend, network: Network) -> None:
        """Refuse a model that the backend cannot honour, naming the backends that can."""
        name = network.model.name
        if missing := _unsupported(backend, network):
            able = [other.name for other in self.backends.values() if can_run(other, network)]
            raise CompartmentalError(
                f"the backend '{backend.name}' cannot honour what '{name}' has: "
                + "; ".join(missing),
                f"Use one that can: {', '.join(able)}." if able else "No installed backend can.",
            )
        if backend.needs_infected and not network.model.infected:
            raise CompartmentalError(
                f"the backend '{backend.name}' needs to know who is infected in '{name}'",
                "Add a line such as `infected: [I]` to the model.",
            )
        if backend.stochastic or backend.gives != "paths":
            warn_of_unit(structure_of(network).written, backend.name)
            if "fractions" not in backend.supports:
                warn_of_lost_strata(network)


def can_run(backend: Backend, network: Network) -> bool:
    has_infected = bool(network.model.infected) or not backend.needs_infected
    return has_infected and not _unsupported(backend, network)


def _unsupported(backend: Backend, network: Network) -> list[str]:
    return [what for feature, what in network.features.items() if feature not in backend.supports]


def discover(quiet: bool = False) -> Registry:
    """What the installed plug-ins offer. One that fails to load is a warning, unless `quiet`."""
    registry = _load(tuple((entry, _modification_time(entry)) for entry in sys.path))
    if quiet:
        return registry
    for name, why in registry.failures.items():
        warn(
            f"the plug-in '{name}' of {registry.origins[name]} did not load: {why}",
            "Repair or uninstall it. The other plug-ins still work.",
        )
    return registry


@lru_cache(maxsize=1)
def _load(path: object) -> Registry:
    """Load every plug-in. That is slow, so it is repeated only when the key `path` changes."""
    registry = Registry()
    manager = pluggy.PluginManager(PROJECT)
    manager.add_hookspecs(Hooks)
    for point, origin in _entry_points():
        try:
            plugin = point.load()
            if manager.is_registered(plugin):
                continue
            manager.register(plugin, f"{origin}: {point.name}")
            manager.check_pending()
            backends = _offered(manager, plugin, Backend)
            formats = _offered(manager, plugin, Format)
            noises = _offered(manager, plugin, Noise)
            methods = _offered(manager, plugin, Method)
        except (Exception, SystemExit) as error:
            registry.failures[point.name] = f"{type(error).__name__}: {error}"
            manager.unregister(name=f"{origin}: {point.name}")
            registry.origins.setdefault(point.name, origin)
            continue
        _add(backends, registry.backends, registry.origins, origin)
        _add(formats, registry.formats, registry.origins, origin)
        _add(noises, registry.noises, registry.origins, origin)
        _add(methods, registry.methods, registry.origins, origin)
    return registry


def _offered(manager: pluggy.PluginManager, plugin: object, kind: type[T]) -> list[T]:
    others = manager.get_plugins() - {plugin}
    hook = manager.subset_hook_caller(f"{PROJECT}_{kind.__name__.lower()}s", others)
    items = [item for result in hook() for item in result]
    if not all(isinstance(item, kind) for item in items):
        raise TypeError(f"its hook must return a list of {kind.__name__}")
    return items


def _add(items: list[T], found: dict[str, T], origins: dict[str, str], origin: str) -> None:
    for item in items:
        kind = type(item).__name__.lower()
        key = item.name if isinstance(item, Backend) else f"{kind} {item.name}"
        if item.name in found:
            raise CompartmentalError(
                f"two plug-ins offer a {kind} called '{item.name}': {origins[key]} and {origin}",
                "Uninstall one of them, or rename it.",
            )
        found[item.name] = item
        origins[key] = origin


def _modification_time(folder: str) -> int:
    try:
        return os.stat(folder or ".").st_mtime_ns if folder else 0  # noqa: PTH116
    except OSError:
        return 0


def _entry_points() -> list[tuple[metadata.EntryPoint, str]]:
    points = list(metadata.entry_points(group=PROJECT))
    origins = {id(d): f"{d.name} {d.version}" for d in {p.dist for p in points} if d is not None}
    return [(point, origins.get(id(point.dist), point.value)) for point in points]
