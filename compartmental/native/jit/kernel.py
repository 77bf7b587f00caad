"""Compile kernels, hand-written and generated, through the disk cache."""

from __future__ import annotations

import hashlib
import linecache
import math
import sys
import threading
from collections.abc import Callable
from functools import cached_property, partial
from types import FunctionType, ModuleType
from typing import Any, TypeVar, overload

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

from compartmental.errors import CompartmentalError
from compartmental.native.jit import intrinsics
from compartmental.native.jit.cache import KernelCache, fingerprint
from compartmental.native.jit.pipelines import (
    CompactCompiler,
    CompactFragmentCompiler,
    FragmentCompiler,
)
from compartmental.native.jit.records import Record

F = TypeVar("F", bound=Callable[..., Any])
_lock = threading.RLock()
_specialised: dict[str, Any] = {}
_compiled: dict[Any, Any] = {}


@overload
def kernel(function: F, /) -> F: ...
@overload
def kernel(
    *, inline: bool = False, inner: bool = False, allocates: bool = False, compact: bool = False
) -> Callable[[F], F]: ...
def kernel(
    function: Any = None,
    /,
    *,
    inline: bool = False,
    inner: bool = False,
    allocates: bool = False,
    compact: bool = False,
) -> Any:
    """Compile a function with Numba: cached, without the GIL, and with IEEE division by zero.

    Args:
        function: The function, when this is used as a bare decorator.
        inline: Inline it into its callers. Only other kernels can then call it.
        inner: Only other kernels can call it, as with `inline`, but it remains a function.
        allocates: Allow it to create arrays, at the cost of reference counting.
        compact: Do not unroll its loops. This suits loops with few iterations.

    Returns:
        The kernel, or a decorator that makes it.
    """
    if numba.config.DISABLE_JIT:
        raise CompartmentalError(
            "NUMBA_DISABLE_JIT is set, but the backends run only as compiled code",
            "Unset NUMBA_DISABLE_JIT for this process.",
        )
    if function is None:
        return partial(kernel, inline=inline, inner=inner, allocates=allocates, compact=compact)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": allocates}
    # These are always set, because Numba would otherwise inherit them from the first caller.
    options |= {"forceinline": inline, "no_cpython_wrapper": inline or inner}
    compilers = (
        (FragmentCompiler, CompactFragmentCompiler)
        if inline or inner
        else (Compiler, CompactCompiler)
    )
    dispatcher = numba.njit(**options, pipeline_class=compilers[compact])(function)
    dispatcher.compact = compact
    dispatcher._cache = KernelCache(function, options | ({"compact": 1} if compact else {}))
    dispatcher.get_call_template = partial(_without_literals, dispatcher.get_call_template)
    if not (inline or inner):
        dispatcher.__class__ = _Outer
    return dispatcher


class _Outer(CPUDispatcher):
    """A kernel that Python can call.

    Other kernels call an `inner` copy of it, which avoids generating machine code and a Python
    wrapper that they would never use.
    """

    @cached_property
    def _inner(self) -> Any:
        allocates = self.targetoptions["_nrt"]
        return kernel(inner=True, allocates=allocates, compact=self.compact)(self.py_func)

    @property
    def _numba_type_(self) -> Any:
        return self._inner._numba_type_


def _without_literals(template: Callable[..., Any], arguments: Any, keywords: Any) -> Any:
    """Type arguments as plain values, or Numba compiles a callee again for a literal such as 0."""
    return template(tuple(map(numba.types.unliteral, arguments)), keywords)


def generate(source: str, **names: Any) -> Any:
    """Execute generated `source` as a module. The same text is executed only once.

    The source can use `kernel`, `math`, `np`, the functions that formulas call, and `names`.
    It must not contain any text from a user's file.

    Returns:
        The module.
    """
    digest = hashlib.sha256((source + fingerprint(*names, *names.values())).encode())
    name = f"compartmental_generated_{digest.hexdigest()[:24]}"
    with _lock:
        if name not in sys.modules:
            module = ModuleType(name)
            vars(module).update(intrinsics.IN_FORMULAS, math=math, np=np, kernel=kernel, **names)
            file = f"<{name}>"
            linecache.cache[file] = (len(source), None, source.splitlines(True), file)
            exec(compile(source, file, "exec"), vars(module))
            sys.modules[name] = module
        return sys.modules[name]


def specialise(function: F, **replacements: Any) -> F:
    """Copy the kernel `function`, binding its global names to the values in `replacements`.

    This keeps an algorithm in ordinary source while a model's generated code is inlined in it.

    Returns:
        The copy, which is cached.
    """
    original: Any = getattr(function, "py_func", function)
    tag = fingerprint(original, *replacements, *replacements.values())[:24]
    with _lock:
        if tag not in _specialised:
            namespace = original.__globals__ | replacements
            copy = FunctionType(original.__code__, namespace, None, original.__defaults__)
            # Numba names machine code after the function, and two kernels must not share a name.
            copy.__qualname__ = f"{original.__qualname__}_{tag}"
            options = getattr(function, "targetoptions", {})
            inline = options.get("forceinline", False)
            allocates = options.get("_nrt", False)
            compact = getattr(function, "compact", False)
            _specialised[tag] = kernel(inline=inline, allocates=allocates, compact=compact)(copy)
        specialised: F = _specialised[tag]
        return specialised


def address_of(function: Any, third: Any = None) -> int:
    """Compile a plain `function` so that kernels can `call` it by address.

    Its arguments are two pointers to floats, one of the Numba type `third` (by default a pointer
    to integers) and an integer.

    Returns:
        The address of its machine code.
    """
    with _lock:
        if function not in _compiled:
            floats, integers = (numba.types.CPointer(t) for t in (numba.float64, numba.int64))
            signature = ((floats, floats, third or integers, numba.int64), numba.void)
            options = {"error_model": "numpy", "_nrt": False}
            compiled = CFunc(function, signature, {}, options)
            compiled._cache = KernelCache(function, options)
            compiled.compile()
            _compiled[function] = compiled
        return int(_compiled[function].address)


def step_address(step: Any, *records: type[Record]) -> int:
    """Compile a kernel that takes three records and a float, and return its address."""
    signature = (*(record.native_type() for record in records), numba.types.float64)
    try:
        step.compile(signature)
    except numba.TypingError as error:
        kinds = ", ".join(record.__name__ for record in records)
        first = next((line for line in str(error).splitlines() if "Failed in" not in line), "")
        raise TypeError(
            f"the step does not compile with the arguments ({kinds}, float), in that order: {first}"
        ) from error
    compiled = step.overloads[signature]
    if compiled.signature.return_type != numba.types.none:
        raise TypeError("a step must return nothing")
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
