"""A disk cache for compiled kernels. A stale, damaged or unwritable cache only costs time.

Numba's own cache watches one source file and trusts what it reads. This one names each entry by a
hash of all the code that the kernel can reach, and checks a digest before it loads machine code.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import secrets
import sys
import tempfile
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from compartmental.progress import explain_wait

ENVIRONMENT = "COMPARTMENTAL_CACHE"
_LIBRARIES = ("numba", "numpy", "llvmlite", "math", "builtins")
_LONG_WAIT = 1.0


def cache_folder() -> Path | None:
    """The first writable folder among the user's choice, their cache and a temporary folder."""
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    home = home or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    return _first_writable(os.environ.get(ENVIRONMENT, ""), home)


@cache
def _first_writable(chosen: str, home: str) -> Path | None:
    folders = [Path(chosen)] if chosen else []
    if Path(home).is_absolute():
        folders.append(Path(home, "compartmental"))
    for folder in folders:
        if _can_write(folder):
            return folder
    with suppress(OSError):
        user = os.getuid() if hasattr(os, "getuid") else 0
        folder = Path(tempfile.gettempdir(), f"compartmental-{user}")
        # The cache holds machine code, so a shared folder is safe only if nobody else can write.
        if _can_write(folder) and (status := folder.lstat()).st_uid == user:
            return folder if os.name == "nt" or not status.st_mode & 0o022 else None
    return None


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def _explain_compiling() -> None:
    explain_wait("Compiling native code, which is kept for later runs...")


class KernelCache(NullCache):
    """Replaces the cache of a Numba dispatcher."""

    _first_miss: float | None = None

    def __init__(self, function: FunctionType, options: dict[str, Any]) -> None:
        self.function = function
        self.options = options

    def load_overload(self, signature: Any, context: Any) -> Any:
        loaded = self._load(signature, context)
        if loaded is None:
            KernelCache._first_miss = KernelCache._first_miss or time.monotonic()
            if time.monotonic() - KernelCache._first_miss > _LONG_WAIT:
                _explain_compiling()
        return loaded

    def _load(self, signature: Any, context: Any) -> Any:
        path = self._path(signature, context.codegen())
        try:
            stored = path.read_bytes() if path else b""
            if hashlib.sha256(stored[32:]).digest() != stored[:32]:
                return None
            # Numba's own loader imports every implementation here, which only compiling needs.
            rtsys.initialize(context)
            return CompileResult._rebuild(context, *pickle.loads(stored[32:]))
        except Exception:  # whatever is wrong with the entry, compiling again replaces it
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        path = self._path(signature, result.codegen)
        if path is None or result.library.has_dynamic_globals:
            return
        payload = serialize.dumps(result._reduce())
        scratch = path.with_suffix(f".{secrets.token_hex(6)}")
        try:
            scratch.write_bytes(hashlib.sha256(payload).digest() + payload)
            scratch.replace(path)
        except OSError:
            with suppress(OSError):
                scratch.unlink()

    def _path(self, signature: Any, codegen: Any) -> Path | None:
        folder = cache_folder()
        versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        key = (fingerprint(self.function), self.options, signature, codegen.magic_tuple(), versions)
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:32]
        return folder / f"{self.function.__name__}-{digest}.kernel" if folder else None


def fingerprint(*roots: Any) -> str:
    """A hash of some functions, and of every function and constant that they can reach."""
    digest = hashlib.sha256()
    seen = set()
    pending = list(roots)
    while pending:
        value = pending.pop()
        options = getattr(value, "targetoptions", None)
        value = getattr(value, "py_func", None) or getattr(value, "_defn", None) or value
        if isinstance(value, FunctionType) and not _is_library(value.__module__):
            if value not in seen:
                seen.add(value)
                names = _digest_code(value.__code__, digest, value.__doc__)
                digest.update(repr((value.__module__, value.__qualname__, options)).encode())
                pending += _reached(value, names)
        elif isinstance(value, np.ndarray):
            digest.update(repr((value.dtype, value.shape)).encode() + value.tobytes())
        elif isinstance(value, tuple):
            pending += value
        elif isinstance(value, int | float | str | np.generic):
            digest.update(repr(value).encode())
        else:
            name = getattr(value, "__name__", type(value).__name__)
            digest.update(repr((name, getattr(value, "_fields", ""))).encode())
    return digest.hexdigest()


def _is_library(module: str | None) -> bool:
    return (module or "").split(".")[0] in _LIBRARIES


def _digest_code(code: CodeType, digest: Any, docstring: str | None = None) -> list[str]:
    """Hash a function and those nested in it, and return the global names that they use.

    The docstring is left out, so that editing it does not cause a recompilation.
    """
    names = list(code.co_names)
    digest.update(code.co_code + repr(names).encode())
    for constant in code.co_consts:
        if docstring is not None and constant is docstring:
            continue
        if isinstance(constant, CodeType):
            names += _digest_code(constant, digest)
        else:
            shown = sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant
            digest.update(repr(shown).encode())
    return names


def _reached(function: FunctionType, names: list[str]) -> list[Any]:
    """The values that a function can read: its globals, its closure and its default arguments."""
    found = [function.__globals__[name] for name in names if name in function.__globals__]
    found += [cell.cell_contents for cell in function.__closure__ or ()]
    for module in [v for v in found if isinstance(v, ModuleType) and not _is_library(v.__name__)]:
        found += [vars(module)[name] for name in names if name in vars(module)]
    return [*found, function.__defaults__ or ()]
